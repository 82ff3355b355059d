import pickle

import dask
import numpy as np
import pytest
import xarray as xr

import xr_mueller as xm
from tests import oracle
from tests.core.cubes import FUNCTIONS, LAYOUTS, M, refuse, square, variables

CHUNKED = {
    "square": lambda m: square(m).chunk(y=2, x=(1, 15, 7)),
    "planes apart": lambda m: square(m).chunk(y=3, row=1, col=3),
    "flat, apart": lambda m: LAYOUTS["flat, shuffled"](m).chunk(element=5),
    "flat": lambda m: LAYOUTS["flat, fifteen"](m).chunk(y=3),
    "fifteen": lambda m: LAYOUTS["fifteen"](m).chunk(y=3),
    "unlike chunks": lambda m: LAYOUTS["sixteen"](m).assign(
        m11=lambda ds: ds.m11.chunk(x=12), m33=lambda ds: ds.m33.chunk(x=20)
    ),
}


@pytest.mark.quick_cases(5)
@pytest.mark.parametrize("layout", CHUNKED)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_lazy_with_the_dtype_and_values_of_the_eager_result(layout, name):
    obj = CHUNKED[layout](M.astype("float32"))
    with dask.config.set(scheduler=refuse):
        lazy = getattr(obj.mueller, name)()
    eager, computed = getattr(obj.compute().mueller, name)(), lazy.compute(scheduler="synchronous")
    xr.testing.assert_identical(computed, eager)
    assert any(variable.chunks is not None for variable in variables(lazy))
    assert (
        [v.dtype for v in variables(lazy)]
        == [v.dtype for v in variables(computed)]
        == [v.dtype for v in variables(eager)]
    )
    assert name == "summary" or not any(variable.dtype == "float64" for variable in variables(computed))


def test_the_lazy_dtype_of_integers():
    lazy = square(np.ones(M.shape, "int16")).chunk().mueller.filter()
    assert lazy.dtype == lazy.compute().dtype == "float64"


def test_summary_by_dimensions_across_chunks():
    for by in ("y", ["x", "y"]):
        xr.testing.assert_identical(
            CHUNKED["square"](M).mueller.summary(by).compute(), square().mueller.summary(by)
        )
    assert square().isel(x=0, y=0).chunk().mueller.summary().total.compute() == 1


def test_an_intensity_ramp_chunked_two_ways():
    ramp = square(M * np.logspace(-30, 30, 23)[:, None, None])
    for name in ("status", "repair", "lu_chipman"):
        a, b = (
            getattr(ramp.chunk(chunks).mueller, name)().compute() for chunks in ({"x": 3}, {"y": 2, "col": 1})
        )
        xr.testing.assert_identical(a, b)


def test_planes_chunked_apart_make_no_swollen_chunk():
    data = dask.array.zeros((4, 4, 8000, 4000), chunks=(1, 1, 4000, 4000))
    planes = xr.DataArray(data, dims=("row", "col", "y", "x"))
    for result in (planes.mueller.physical_mask(), planes.mueller.filter(), planes.mueller.to_matrix()):
        assert len(set(result.chunksizes["y"])) == 1
        assert 16 * 8 * result.chunksizes["y"][0] * result.chunksizes["x"][0] <= 2**27


def test_the_graph_is_small_and_holds_no_gufunc():
    lazy = square().chunk(y=1)
    mask = lazy.mueller.physical_mask()
    mask.compute()
    assert b"numba" not in pickle.dumps(mask)
    assert (
        mask.data.name
        == lazy.mueller.physical_mask().data.name
        != lazy.mueller.physical_mask(tol=0.1).data.name
    )
    assert len(dask.optimize(mask.data)[0].dask) <= 3 * 5


@pytest.mark.slow
def test_on_worker_processes():
    distributed = pytest.importorskip("distributed")
    m = oracle.mixed(40, 50)
    lazy = xr.DataArray(m, dims=("y", "x", "row", "col")).chunk(y=5)
    options = {"n_workers": 2, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        for method in ("cholesky", "pauli"):
            np.testing.assert_array_equal(lazy.mueller.physical_mask(method), oracle.margin(m) >= -1e-6)
        from xr_mueller._engine.runner import available_threads

        client.run(xm.set_options, threads=4)
        assert client.submit(available_threads).result() == 1


def test_lazy_coordinates_are_read_only_if_they_may_order_the_elements():
    cube = square().isel(x=slice(16)).assign_coords(gain=("x", np.arange(16.0)), note=("x", ["a"] * 16))
    with dask.config.set(scheduler=refuse):
        assert cube.chunk().mueller.physical_mask().gain.chunks
    shuffled = LAYOUTS["flat, shuffled"](M).swap_dims(element="k").chunk()
    assert shuffled.element.chunks
    np.testing.assert_array_equal(shuffled.mueller.to_matrix(), M)
