import dask
import numpy as np
import pytest
import xarray as xr

import xr_mueller as xm
from tests import oracle
from tests.core.cubes import M, refuse, separate, square


@pytest.fixture
def jones(rng):
    return rng.standard_normal((6, 5, 2, 2)) + 1j * rng.standard_normal((6, 5, 2, 2))


def by_definition(j):
    return np.einsum("iab,...bc,jcd,...ad->...ij", oracle.SIGMA, j, oracle.SIGMA, j.conj()).real / 2


def test_from_jones(jones):
    np.testing.assert_allclose(xm.from_jones(jones), by_definition(jones), atol=1e-14)
    assert (xm.from_jones(np.diag([1, 1j])) @ [1, 0, 1, 0]).tolist() == [1, 0, 0, 1]
    assert xm.from_jones(jones.astype("complex64")).dtype == "float32"


@pytest.mark.parametrize("kind", ["T3", "T4", "C3", "C4"])
def test_radar_matrices_give_the_mean_of_their_looks(jones, kind):
    if kind[1] == "3":
        jones[..., 1, 0] = jones[..., 0, 1]
    hh, hv, vh, vv = jones.reshape(6, 5, 4).transpose(2, 0, 1)
    k = {
        "T3": np.array([hh + vv, hh - vv, 2 * hv]) / np.sqrt(2),
        "T4": np.array([hh + vv, hh - vv, hv + vh, 1j * (hv - vh)]) / np.sqrt(2),
        "C3": np.array([hh, np.sqrt(2) * hv, vv]),
        "C4": np.array([hh, hv, vh, vv]),
    }[kind]
    moments = np.einsum("apl,bpl->pab", k, k.conj()) / 5
    convert = xm.from_coherency if kind[0] == "T" else xm.from_covariance
    expected = by_definition(jones).mean(1)
    np.testing.assert_allclose(convert(moments), expected, atol=1e-14)

    labelled = xr.DataArray(
        moments, dims=("x", "row", "col"), coords={"x": np.arange(6), "row": np.arange(len(k))}
    )
    with dask.config.set(scheduler=refuse):
        lazy = convert(labelled.transpose("col", "x", "row").chunk(x=4, row=1))
    assert (lazy.name, lazy.dims, lazy.dtype) == ("mueller_matrix", ("x", "row", "col"), "float64")
    assert lazy.row.values.tolist() == [0, 1, 2, 3]
    np.testing.assert_array_equal(lazy, convert(moments))


def test_labelled_jones_matrices_in_an_image_of_rows_and_columns(jones):
    result = xm.from_jones(xr.DataArray(jones.swapaxes(2, 3), dims=("row", "col", "a", "b")), dims=("b", "a"))
    assert result.dims == ("row", "col", "mueller_row", "mueller_col")
    np.testing.assert_array_equal(result, xm.from_jones(jones))


def test_back_from_our_coherency_matrix():
    np.testing.assert_allclose(xm.from_covariance(2 * square().mueller.coherency())[2:], M[2:], atol=1e-15)


def test_from_kennaugh_in_any_layout():
    k = M * np.array([[1], [1], [1], [-1]])
    for obj in (k, square(k).chunk(), separate(k, "K{}{}", 1)):
        np.testing.assert_array_equal(xm.from_kennaugh(obj), M)
    assert xm.from_kennaugh(np.ones((4, 4), "uint8"))[3, 0] == -1
