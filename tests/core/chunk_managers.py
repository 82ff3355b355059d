"""Run by `test_chunk_managers.py` in a process of its own, since registering dask-array cannot be undone."""

import sys
import tempfile
import warnings

import numpy as np
import xarray as xr

import xr_mueller
from tests.io.stores import cube, sixteen

ANGLES = xr.DataArray(np.arange(0.0, 180, 5), dims="frame")
INSTRUMENT = xr_mueller.Polarimeter.rotating_retarders(
    ANGLES, 5 * ANGLES, xr.DataArray([88.0, 90, 92], dims="t")
)
TOL = xr.DataArray([0.0, 0.1, 0.3], {"t": [2, 0, 1]})


def rechunk(ds):
    for variable in ds.data_vars.variables.values():
        if variable.chunks:
            variable.data = variable.data.rechunk({1: 1})
    return ds


CALLS = {
    "mask": lambda ds: ds.mueller.physical_mask(),
    "times the mask": lambda ds: ds * ds.mueller.physical_mask(tol=TOL).astype("float32"),
    "repair": lambda ds: ds.mueller.repair(),
    "lu_chipman": lambda ds: ds.mueller.lu_chipman(),
    "eigenvalues": lambda ds: ds.mueller.eigenvalues(),
    "summary": lambda ds: ds.mueller.summary("t"),
    "regions": lambda ds: ds.mueller.summary(ds.mueller.status()),
    "coarsen": lambda ds: ds.mueller.coarsen(y=3, x=2),
    "smooth": lambda ds: ds.mueller.smooth(y=3),
    "to_matrix": lambda ds: ds.mueller.to_matrix(),
    "to_elements": lambda ds: ds.mueller.to_elements(),
    "noise": lambda ds: ds.mueller.estimate_noise(),
    "jones": lambda ds: xr_mueller.from_jones(ds.mueller.to_jones()),
    "product": lambda ds: xr_mueller.product(ds.mueller.to_matrix(), xr_mueller.rotator(30)),
    "frames": lambda ds: INSTRUMENT.reduce(INSTRUMENT.simulate(ds)),
}
# The package dask-array moves a selection or a rechunk in front of the operations before it.
CHAINED_CALLS = {
    "wide smooth": lambda ds: ds.mueller.smooth(y=9, x=3).isel(y=slice(3, 6)),
    "a slice of coarsen": lambda ds: ds.mueller.coarsen(y=2).isel(y=slice(1, 4)),
    "new chunks": lambda ds: rechunk(ds.mueller.smooth(y=3).mueller.coarsen(y=2).mueller.lu_chipman()),
    "a list of rows": lambda ds: ds.mueller.smooth(y=3).mueller.coarsen(y=2).isel(y=[4, 0, 1], t=1),
    "an element": lambda ds: ds.mueller.repair().mueller.to_matrix()[..., 1, 2:],
    "regions of each frame": lambda ds: ds.mueller.summary([ds.mueller.status(), "t"]).isel(t=slice(1, 3)),
}


def list_kinds(result):
    variables = result.data_vars.values() if isinstance(result, xr.Dataset) else [result]
    return {type(variable.data).__module__.partition(".")[0] for variable in variables}


def check_operations(kind, chunk, calls):
    for layout in (cube(), sixteen(cube())):
        for name, call in calls.items():
            found = call(chunk(layout))
            assert list_kinds(found) == {kind}, (name, list_kinds(found))
            xr.testing.assert_allclose(found.compute(), call(layout), atol=1e-5)


def check_whole_job(folder):
    source = f"{folder}/scan.zarr"
    cube().chunk(t=1).to_zarr(source)
    opened = xr_mueller.open_mueller(source)
    assert list_kinds(opened) == list_kinds(xr_mueller.phantom({"y": 5, "x": 5})) == {"dask_array"}
    (opened.M + xr.open_zarr(source).M).compute()

    expected = cube().mueller.smooth(y=3).mueller.filter(tol=TOL)
    for number, given in enumerate([source, opened, cube().chunk(y=4) * 1, sixteen(cube()).chunk(y=4)]):
        target = f"{folder}/{number}.zarr"
        xr_mueller.filter_store(given, target, smooth={"y": 3}, tol=TOL.chunk(t=1), add="purity", append="t")
        np.testing.assert_array_equal(xr.load_dataset(target).mueller.to_matrix(), expected.M)
    assert xr_mueller.filter_store(
        source, f"{folder}/0.zarr", smooth={"y": 3}, tol=TOL, add="purity", append="t"
    )
    frames = INSTRUMENT.simulate(opened)
    assert (
        xr_mueller.filter_store(frames, f"{folder}/frames.zarr", instrument=INSTRUMENT, noise="auto").total
        == 360
    )
    assert xr_mueller.export(opened.mueller.purity(), f"{folder}/purity.csv", var="p1") == ["p1"]
    assert opened.mueller.diagnose() == cube().mueller.diagnose()
    assert opened.mueller.plot.status(by="t").axes
    assert opened.isel(t=0, y=0).mueller.plot.status().axes
    assert opened.mueller.explore()


def main(kind):
    warnings.simplefilter("ignore")
    if kind != "dask_array":
        check_operations(kind, lambda ds: ds.chunk(y=6, chunked_array_type=kind), CALLS)
        return
    from dask_array.xarray import register

    register()
    check_operations(kind, lambda ds: ds.chunk(t=1, y=4), CALLS | CHAINED_CALLS)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        check_whole_job(folder)


if __name__ == "__main__":
    main(sys.argv[1])
