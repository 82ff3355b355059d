"""What a type checker says of a user's code is true."""

import subprocess
import sys
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
import xarray as xr

import xr_mueller
from tests.core.cubes import FUNCTIONS, M, square
from xr_mueller._pipeline.additions import OPERATION_BY_NAME, AdditionName

ROOT = Path(__file__).parents[1]


def script_of_what_happens():
    """Each function and method on each kind of input, with the type that it really gives."""
    ds = square().to_dataset()
    inputs = {"ds": ds, "array": ds.M, "tree": xr.DataTree(ds), "m": M}
    yield "from typing import assert_type"
    yield "import xr_mueller as xm"
    yield "from numpy import ndarray"
    yield "from xarray import DataArray, Dataset, DataTree"
    yield from (f"{name}: {type(obj).__name__}" for name, obj in inputs.items())
    for function in FUNCTIONS:
        for name, obj in inputs.items():
            kind = type(getattr(xr_mueller, function)(obj)).__name__.replace("dict", "dict[str, ndarray]")
            yield f"assert_type(xm.{function}({name}), {kind})"
            if obj is not M:
                yield f"assert_type(xm.MuellerAccessor({name}).{function}(), {kind})"


@pytest.mark.slow
def test_a_users_script_under_mypy_strict(tmp_path):
    (tmp_path / "observed.py").write_text("\n".join(script_of_what_happens()))
    # As for an installed package, whose own code is not the user's concern.
    options = ["--strict", "--config-file=", "--follow-imports=silent", f"--cache-dir={tmp_path}"]
    if np.lib.NumpyVersion(np.__version__) < "2.3.0":
        options.append("--allow-any-generics")  # for a bare ndarray
    scripts = [ROOT / "tests" / "typed_script.py", tmp_path / "observed.py"]
    done = subprocess.run(
        [sys.executable, "-m", "mypy", *options, *scripts], cwd=ROOT, capture_output=True, text=True
    )
    assert done.stdout.startswith("Success: no issues found in 2 source files"), done.stdout + done.stderr


def test_the_additions_that_a_checker_knows_are_those_that_there_are():
    assert set(get_args(AdditionName)) == set(OPERATION_BY_NAME)
