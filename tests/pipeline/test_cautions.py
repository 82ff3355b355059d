"""The entropy of single looks is not written without a word."""

import numpy as np
import pytest
import xarray as xr

import xr_mueller
from tests.io.formats.test_nisar import looks
from xr_mueller import MuellerWarning, filter_store

pytestmark = pytest.mark.filterwarnings("error::xr_mueller.MuellerWarning")


def scene(count):
    """Only the last of its chunks has data."""
    s = xr.DataArray(looks(count).astype("c8"), dims=("look", "y", "x", "i", "j"))
    return xr_mueller.from_jones(s).mean("look").where(xr.DataArray(np.arange(9) > 5, dims="y")).chunk(y=3)


@pytest.mark.parametrize("options", [{"add": "h_a_alpha"}, {"add": "anisotropy", "coarsen": {"y": 1}}])
@pytest.mark.parametrize("form", ["to_matrix", "to_planes"])
def test_single_looks_get_a_warning(out, form, options):
    with pytest.warns(MuellerWarning, match="single looks.*--coarsen"):
        filter_store(getattr(scene(1).mueller, form)(), out, **options)


@pytest.mark.parametrize(
    ("count", "options"),
    [(2, {}), (1, {"coarsen": {"x": 2}}), (1, {"smooth": {"x": 3}}), (1, {"add": "alpha"})],
)
def test_others_get_none(out, count, options):
    assert filter_store(scene(count), out, **{"add": "h_a_alpha"} | options).physical > 0
