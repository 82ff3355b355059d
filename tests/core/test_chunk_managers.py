"""Results stay in the user's kind of chunked array."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "package"), [("dask_array", "dask_array"), ("cubed", "cubed_xarray")])
def test_results_keep_their_kind_of_array(kind, package):
    pytest.importorskip(package)
    if kind == "cubed" and not hasattr(np, "__array_namespace_info__"):
        pytest.skip("cubed needs numpy 2.1")
    command = [sys.executable, "-m", "tests.core.chunk_managers", kind]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
