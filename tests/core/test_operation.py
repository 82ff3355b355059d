"""An operation that is declared here gets all that ours have: any inputs, any core shapes, numpy and xarray."""

import pickle
from typing import Literal

import dask
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tests.core.cubes import LAYOUTS, M, refuse
from xr_mueller import MuellerError
from xr_mueller._core.apply import apply
from xr_mueller._core.operation import MATRIX_INPUT, MUELLER_OUTPUT, Axis, Input, Output, operation
from xr_mueller._math.algebra import dot, to_rows
from xr_mueller._ops import get_addable_operations, operations

STOKES = Axis("stokes", "Stokes component")
SUM = Output("sum", "of the frames", None)


@operation(
    (MUELLER_OUTPUT, SUM), (Input("frames", ((None,),)), Input("weights", ((16, None),)), Input("dark"))
)
def _reduce(frames, weights, dark):
    frames = [frame - dark for frame in frames]
    return [[dot(row, frames) for row in to_rows(weights, len(frames))], sum(frames)]


@operation(Output("light", "what comes out", None, (STOKES,)), (MATRIX_INPUT, Input("light", ((4,),))))
def _send(m, light, *, way: Literal["forth", "back"] = "forth"):
    return [dot(m[4 * k : 4 * k + 4] if way == "forth" else m[k::4], light) for k in range(4)]


@operation(
    Output("pair", "", axes=(Axis("a", "", 8), Axis("b", "", 2)), dtype="complex"), (Input("z", ((2, 8),)),)
)
def _turn(z):
    turned = [z[8 * j + i] for i in range(8) for j in range(2)]
    return turned, [-value for value in turned]


@pytest.mark.slow
@pytest.mark.parametrize(("count", "dtype"), [(3, "float64"), (16, "float32"), (20, "float64")])
def test_several_inputs_of_any_core_shape(rng, count, dtype):
    frames = rng.random((5, 23, count)).astype(dtype)
    weights, dark = rng.random((23, 16, count)), rng.random((5, 1))
    for stored in (frames, np.asfortranarray(frames), np.repeat(frames, 2, -1)[..., ::2]):
        result = apply(_reduce, stored, weights, dark)
        expected = np.einsum("xen,yxn->yxe", weights, frames - dark[..., None]).reshape(5, 23, 4, 4)
        assert result["mueller_matrix"].dtype == dtype
        assert_allclose(result["mueller_matrix"], expected, atol=2e-5 if dtype == "float32" else 1e-13)
    again = apply(_reduce, 0 * frames, weights, 0.0, out=result)
    assert again["sum"] is result["sum"]
    assert not again["sum"].any()


@pytest.mark.parametrize("lazy", [False, True])
def test_labelled_inputs_are_matched_by_their_labels(rng, lazy):
    frames, weights, x = rng.random((5, 23, 3)), rng.random((23, 16, 3)), np.arange(23)
    cube = xr.DataArray(frames, {"x": x}, ("y", "x", "frame"), attrs={"units": "V"}).transpose("frame", ...)
    each = xr.DataArray(weights, {"x": x}, ("x", "element", "frame")).isel(x=slice(None, None, -1))
    if lazy:
        cube, each = cube.chunk(frame=1, x=10), each.chunk(element=4)
    with dask.config.set(scheduler=refuse):
        result = apply(_reduce, cube, each, 0.25, dims="frame")
    assert bool(result.chunks) == lazy
    assert (result.mueller_matrix.dims, result["sum"].units) == (("y", "x", "row", "col"), "V")
    result = pickle.loads(pickle.dumps(result))
    assert_array_equal(result.mueller_matrix, apply(_reduce, frames, weights, 0.25)["mueller_matrix"])


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_further_input_and_an_option_in_every_layout(layout):
    light = np.array([1, 0.5, 0.25, 0])
    result = apply(_send, LAYOUTS[layout](M), light, way="back")
    assert (result.name, result.stokes.values.tolist()) == ("light", [0, 1, 2, 3])
    assert_allclose(result.transpose("y", "x", "stokes"), light @ M, atol=1e-15)


def test_sixteen_numbers_that_are_no_square_keep_their_order(rng):
    z = rng.random((70, 2, 8))
    for stored in (z, z.swapaxes(1, 2).copy().swapaxes(1, 2)):
        assert_array_equal(apply(_turn, stored), z.swapaxes(1, 2) * (1 - 1j))


def test_wrong_inputs_are_named():
    with pytest.raises(MuellerError, match=r"light has shape \(3,\). Give 4 in its last axes"):
        apply(_send, M, np.ones(3))
    with pytest.raises(MuellerError, match=r"light has shape \(7, 4\).*\(5, 23\)"):
        apply(_send, M, np.ones((7, 4)))
    with pytest.raises(MuellerError, match=r"Unknown way 'up'. Choose 'forth' or 'back'"):
        apply(_send, M, np.ones(4), way="up")
    with pytest.raises(MuellerError, match="Name its dims"):
        apply(_reduce, xr.DataArray(np.ones((5, 3))), np.ones((16, 3)), 0.0)


def test_a_job_goes_into_a_graph_by_reference():
    job = operations()["physical_mask"].bind(((4, 4), ()), {"method": "pauli"})
    assert pickle.loads(pickle.dumps(job)) is job
    assert len(pickle.dumps(job)) < 300


def test_those_that_give_a_dataset_of_scalars_can_be_added():
    assert list(get_addable_operations()) == [
        "h_a_alpha",
        "purity",
        "symmetric",
        "psi_delta",
        "differential",
        "lu_chipman",
        "mmt",
    ]
