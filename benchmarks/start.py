"""Whole processes, from their start to their end."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from benchmarks import cubes
from benchmarks.measure import Row, best_times, python

_OURS = """
import sys, xarray, xr_mueller
print(int(xarray.load_dataarray(sys.argv[1]).mueller.physical_mask().sum()))
"""
_NUMPY = """
import sys, numpy as np, xarray
m = xarray.load_dataarray(sys.argv[1]).values
sigma = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
basis = np.array([[np.kron(a, b.T) for b in sigma] for a in sigma]) / 4
values = np.linalg.eigvalsh(np.einsum("...ij,ijab->...ab", m, basis, optimize=True))
print(int((values[..., 0] >= -1e-6 * m[..., 0, 0]).sum()))
"""


def _write_inputs(spectrum: str, frame: str) -> None:
    m = cubes.tissue("float64")[4]
    cubes.packed(m).to_netcdf(frame)
    noisy = cubes.pure(m, 0.002).reshape(-1, 16)[:2209]
    labels = {
        "element": [f"M{i}{j}" for i in "1234" for j in "1234"],
        "wavelength": np.linspace(190, 3500, 2209),
    }
    xr.DataArray(noisy.T, labels, name="mm").to_netcdf(spectrum)


def _row(what: str, ours: Callable[[], object], theirs: Callable[[], object], at_most: float | None) -> Row:
    ours(), theirs()
    mine, other = best_times(ours, theirs, rounds=3)
    return Row(what, mine / other, at_most=at_most, detail=f"{mine:.2f} s against {other:.2f} s")


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        spectrum, frame, target, cache = (str(Path(folder, n)) for n in ("a.nc", "b.nc", "c.zarr", "kernels"))
        _write_inputs(spectrum, frame)
        # An installed package has its bytecode on disk.
        run = partial(python, XR_MUELLER_CACHE=cache, PYTHONDONTWRITEBYTECODE="")
        imports = partial(run, "-c", "import xarray, dask.array, numba")
        check = partial(run, "-m", "xr_mueller", "check", spectrum)
        yield _row("`xr-mueller check`, against the imports", check, imports, 1.6)
        options = "--repair", "--add", "purity,lu_chipman"
        filtering = partial(run, "-m", "xr_mueller", "filter", spectrum, target, "--overwrite", *options)
        yield _row(f"`xr-mueller filter {' '.join(options)}`, against the imports", filtering, imports, 2)
        ours, theirs = (partial(run, "-c", script, frame) for script in (_OURS, _NUMPY))
        if ours() != theirs():
            raise RuntimeError("The two scripts count differently.")
        yield _row("The script, against the same with `eigvalsh`", ours, theirs, 0.85)
        yield _row(
            "The first `filter`, which fills the cache, against one without it",
            lambda: filtering(XR_MUELLER_CACHE=tempfile.mkdtemp(dir=folder)),
            partial(filtering, XR_MUELLER_CACHE=""),
            None,
        )
