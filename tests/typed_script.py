"""A user's script, for mypy --strict. That reports an ignore which is not needed, so each one here is an error."""

from pathlib import Path
from typing import assert_type

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import xr_mueller as xm


def functions(ds: xr.Dataset, array: xr.DataArray, tree: xr.DataTree, m: np.ndarray) -> None:
    assert_type(xm.physical_mask(ds, method="pauli", tol=0.01), xr.DataArray)
    assert_type(xm.physical_mask(array, tol=xm.noise_tolerance(array)), xr.DataArray)
    assert_type(xm.physical_mask(tree), xr.DataTree)
    assert_type(xm.physical_mask(m, out=m), np.ndarray)
    assert_type(xm.repair(ds, "clip"), xr.Dataset)
    assert_type(xm.repair(array), xr.DataArray)
    assert_type(xm.repair(tree), xr.DataTree)
    assert_type(xm.repair(np.eye(4, dtype=np.float32)), np.ndarray)
    assert_type(xm.lu_chipman(array, factors=True), xr.Dataset)
    assert_type(xm.lu_chipman(m), dict[str, np.ndarray])
    assert_type(xm.summary(tree, by="wavelength"), xr.DataTree)
    assert_type(xm.from_jones(array), xr.DataArray)
    assert_type(xm.from_jones([[1, 0], [0, -1]]), np.ndarray)
    assert_type(xm.noise_tolerance(0.01), float)
    assert_type(xm.smooth(xm.coarsen(ds, x=2), y=3), xr.Dataset)
    assert_type(xm.summary(ds, by=[array, "time"], noise=xm.estimate_noise(ds), partial=True), xr.Dataset)
    assert_type(xm.diagnose(ds)[0].options, tuple[str, ...])


def accessor(ds: xr.Dataset, array: xr.DataArray, tree: xr.DataTree) -> None:
    assert_type(xm.MuellerAccessor(ds).physical_mask("sylvester"), xr.DataArray)
    assert_type(xm.MuellerAccessor(ds)(var="M").filter(), xr.Dataset)
    assert_type(xm.MuellerAccessor(array).repair(), xr.DataArray)
    assert_type(xm.MuellerAccessor(array).purity(), xr.Dataset)
    assert_type(xm.MuellerAccessor(tree).status(), xr.DataTree)
    assert_type(xm.MuellerAccessor(ds).plot.status(by="wavelength"), Figure)
    assert_type(xm.MuellerAccessor(ds).plot.maps(xm.purity(ds), ax=Figure().subplots(2, 3)), Figure)
    xm.MuellerAccessor(ds).explore(noise="auto", over=("y", "x"))


def files() -> None:
    ds = assert_type(xm.open_mueller(Path("a.csv"), format="table", decimal=","), xr.Dataset)
    with xm.set_options(threads=1, cache=False):
        counts = xm.filter_store(ds, "b.zarr", repair="clip", add=["purity"], encoding="cp1252")
    assert_type(counts, xr.Dataset)
    xm.filter_store("t*.nc", "all", append="time", each=True)
    assert_type(xm.export("b.zarr", Path("b.csv"), var=["p1"]), list[str])


def instruments(array: xr.DataArray, m: np.ndarray) -> None:
    frames = assert_type(xm.open_frames("scan/{g}_{a}.png"), xr.DataArray)
    instrument = xm.Polarimeter.rotating_retarders(array, [0, 5], 127).calibrate_air(frames, dark=100)
    instrument = xm.Polarimeter.calibrate_references(frames, {0: frames, 90: frames}, {30: frames})
    assert_type(xm.Polarimeter.open(Path("cal.nc")), xm.Polarimeter)
    assert_type(instrument.reduce(frames, saturation=4095), xr.Dataset)
    assert_type(instrument.reduce(m, out=instrument.reduce(m)), dict[str, np.ndarray])
    assert_type(instrument.simulate(xm.product(xm.retarder(90, array), xm.polarizer())), xr.DataArray)
    xm.filter_store("scan/{g}_{a}.png", "b.zarr", instrument=instrument, dark="dark.png", noise="auto")


def mistakes(ds: xr.Dataset) -> None:
    xm.physical_mask(ds, method="choleski")  # type: ignore[call-overload]
    xm.physical_mask(ds, tolerance=0.1)  # type: ignore[call-overload]
    xm.repair(ds, method="cholesky")  # type: ignore[call-overload]
    xm.MuellerAccessor(ds).physical_mask(method="choleski")  # type: ignore[arg-type]
    xm.MuellerAccessor(ds).physical_masks()  # type: ignore[attr-defined]
    xm.MuellerAccessor(ds).plot.status(method="choleski")  # type: ignore[arg-type]
    xm.MuellerAccessor(ds).plot.element()  # type: ignore[attr-defined]
    xm.open_mueller("a.csv", format="csv")  # type: ignore[arg-type]
    xm.filter_store(ds, "b.zarr", method="choleski")  # type: ignore[arg-type]
    xm.filter_store(ds, "b.zarr", repair="closest")  # type: ignore[arg-type]
    xm.filter_store(ds, "b.zarr", add=["purety"])  # type: ignore[list-item]
    xm.filter_store(ds, "b.zarr", compression="gzip")  # type: ignore[arg-type]
    xm.filter_store(ds, "b.zarr", delimeter=";")  # type: ignore[call-arg]
