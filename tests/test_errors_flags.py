"""Every boolean argument refuses what is not a bool: "no" must not count as True."""

import inspect
import re

import numpy as np
import pytest
import xarray as xr

import xr_mueller as xm
from xr_mueller import MuellerError

IMAGE = xr.DataArray(np.tile(np.eye(4), (3, 5, 1, 1)), dims=("y", "x", "row", "col"), name="M")
INSTRUMENT = xm.Polarimeter(*np.random.default_rng(0).normal(size=(2, 20, 4)))
OWNERS = {"xm": xm, "mueller": IMAGE.mueller, "plot": IMAGE.mueller.plot, "Polarimeter": INSTRUMENT}
ELSEWHERE = {"filter_store"}  # its options have tests of their own


def flags():
    for prefix, owner in OWNERS.items():
        for name, function in inspect.getmembers(owner, callable):
            is_error = isinstance(function, type) and issubclass(function, Exception)
            if name.startswith("_") or name in ELSEWHERE or is_error:
                continue
            for parameter in inspect.signature(function).parameters.values():
                if isinstance(parameter.default, bool) or re.search(r"\bbool\b", str(parameter.annotation)):
                    yield pytest.param(function, parameter.name, id=f"{prefix}.{name}-{parameter.name}")


def test_the_walk_finds_the_flags():
    found = {flag.id for flag in flags()}
    assert found > {
        "xm.status-partial",
        "xm.export-progress",
        "plot.fast_axis-mirror",
        "Polarimeter.save-overwrite",
    }


@pytest.mark.parametrize(("function", "flag"), list(flags()))
def test_what_is_no_bool_is_refused(function, flag, tmp_path):
    known = {"obj": IMAGE, "source": IMAGE, "target": tmp_path / "a.csv", "path": tmp_path / "a.nc"}
    arguments = [known[name] for name in inspect.signature(function).parameters if name in known]
    for value in ("no", "False", 2, [True]):
        with pytest.raises(MuellerError, match=f"{flag} is .*Give True or False"):
            function(*arguments, **{flag: value})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("value", [np.True_, 1, np.False_, 0, None])
def test_numpy_bools_zero_one_and_none_are_taken(value):
    assert xm.status(xm.from_partial(np.eye(3, 4)), partial=value) == (1 if value else 3)
