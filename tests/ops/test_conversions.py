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


def other_layouts(array):
    """The same matrices in planes, transposed, with gaps, and in the other byte order."""
    planar = np.moveaxis(np.moveaxis(array, (-2, -1), (0, 1)).copy(), (0, 1), (-2, -1))
    by_columns = array.swapaxes(-1, -2).copy().swapaxes(-1, -2)
    return [planar, by_columns, np.repeat(array, 2, 0)[::2], array.astype(array.dtype.newbyteorder())]


def random_moments(rng, size, dtype):
    k = rng.standard_normal((203, size, 5)) + 1j * rng.standard_normal((203, size, 5))
    moments = (k @ k.conj().swapaxes(-1, -2)).astype(dtype)
    return (moments + moments.conj().swapaxes(-1, -2)) / 2


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("from_jones", 2),
        ("from_coherency", 3),
        ("from_coherency", 4),
        ("from_covariance", 3),
        ("from_covariance", 4),
    ],
)
def test_a_conversion_gives_the_same_bits_in_any_layout_and_position(rng, name, size, dtype):
    convert, given = getattr(xm, name), random_moments(rng, size, dtype)
    packed = convert(given)
    assert packed.flags.c_contiguous
    if size > 2:
        back = getattr(xm, name.replace("from", "to"))(packed, size)
        np.testing.assert_allclose(back, given, atol=100 * np.finfo(dtype).eps)
    for other in other_layouts(given):
        np.testing.assert_array_equal(convert(other), packed, strict=True)
    np.testing.assert_array_equal([convert(one) for one in given[:20]], packed[:20])


@pytest.mark.parametrize("position", [0, 100, 202])
def test_one_matrix_that_is_not_hermitian_is_refused(rng, position):
    moments = random_moments(rng, 3, "complex64")
    moments[50] = np.nan
    assert np.isnan(xm.from_coherency(moments)).any((1, 2)).nonzero()[0].tolist() == [50]
    moments[position, 2, 0] = 0
    with pytest.raises(xm.MuellerError, match="coherency matrix is Hermitian"):
        xm.from_coherency(moments)
    with pytest.raises(xm.MuellerError, match="covariance matrix is Hermitian"):
        xm.from_covariance(xr.DataArray(moments, dims=("x", "row", "col")).chunk(x=64)).compute()


@pytest.mark.parametrize("as_complex", [False, True])
@pytest.mark.parametrize("kind", ["T3", "T4", "C3", "C4", "S2"])
def test_radar_planes_give_the_bits_of_their_matrices(rng, kind, as_complex):
    letter, size = kind[0], int(kind[1])
    matrices, planes = random_moments(rng, size, "complex64"), {}
    for i, j in np.ndindex(size, size):
        name, plane = f"{letter}{i + 1}{j + 1}", matrices[:, i, j].copy()
        if letter == "S" or (as_complex and i <= j):
            planes[name] = plane
        elif i == j:
            planes[name] = plane.real.copy()
        elif i < j:
            planes |= {f"{name}_imag": plane.imag.copy(), f"{name}_real": plane.real.copy()}
    ds = xr.Dataset({name: ("x", plane) for name, plane in planes.items()})
    convert = {"T": xm.from_coherency, "C": xm.from_covariance, "S": xm.from_jones}[letter]
    np.testing.assert_array_equal(xm.open_mueller(ds).mueller_matrix, convert(matrices), strict=True)
    if as_complex and letter != "S":
        with pytest.raises(xm.MuellerError, match=f"{letter}22 lies on the diagonal"):
            xm.open_mueller(ds.assign({f"{letter}22": ds[f"{letter}12"]})).compute()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_product_gives_the_same_bits_in_any_layout(rng, dtype):
    a, b = rng.standard_normal((2, 203, 4, 4)).astype(dtype)
    packed = xm.product(a, b)
    np.testing.assert_allclose(packed, a.astype(float) @ b, atol=20 * np.finfo(dtype).eps)
    for other_a, other_b in zip(other_layouts(a), reversed(other_layouts(b)), strict=True):
        np.testing.assert_array_equal(xm.product(other_a, other_b), packed, strict=True)
    np.testing.assert_array_equal(xm.product(a[7], b)[7], packed[7])
    assert not np.shares_memory(xm.product(a), a)
