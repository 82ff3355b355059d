"""The order of values that have no labels, and the arrays that `keep` opens beside them."""

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xr_mueller
from tests.io.files import physical
from xr_mueller import MuellerError, MuellerWarning, open_mueller

M = physical(6, 7)
NAMES = [f"m{i}{j}" for i in range(4) for j in range(4)]


def flat(m, order):
    return (m.swapaxes(-1, -2) if order == "column" else m).reshape(*m.shape[:-2], -1)


def write_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


ARCHIVES = {
    "a.npz": np.savez,
    "a.mat": lambda path, **arrays: scipy.io.savemat(path, arrays),
    "a.h5": write_hdf5,
}
WRITERS = {
    **{name: lambda path, values, write=write: write(path, M=values) for name, write in ARCHIVES.items()},
    "a.npy": np.save,
    "a.tif": lambda path, values: tifffile.imwrite(path, np.moveaxis(values, -1, 0)),
    "a.nc": lambda path, values: xr.Dataset({"M": (("y", "x", "k"), values)}).to_netcdf(path),
    "a.txt": lambda path, values: np.savetxt(path, values.reshape(-1, 16)),
}


def read(path, **options):
    with open_mueller(path, **options) as ds:
        return ds.mueller.to_matrix().values.reshape(-1, 7, 4, 4), ds.attrs


@pytest.mark.parametrize("order", ["row", "column"])
@pytest.mark.parametrize("name", WRITERS)
def test_a_given_order_is_followed_and_is_no_assumption(tmp_path, name, order, recwarn):
    WRITERS[name](tmp_path / name, flat(M, order))
    values, attrs = read(tmp_path / name, order=order)
    assert_allclose(values, M)
    assert "assumed_element_order" not in attrs
    assert not recwarn


@pytest.mark.parametrize("name", WRITERS)
def test_without_an_order_the_assumption_is_recorded(tmp_path, name, recwarn):
    WRITERS[name](tmp_path / name, flat(M, "row"))
    values, attrs = read(tmp_path / name)
    assert_allclose(values, M)
    assert attrs["assumed_element_order"] == "row"
    assert ["column by column" in str(each.message) for each in recwarn] == (
        [True] if name == "a.mat" else []
    )


def test_labels_decide_whatever_order_says():
    array = xr.DataArray(flat(M, "row"), {"element": NAMES}, ("y", "x", "element"), "M")
    assert_allclose(read(array, order="column")[0], M)
    assert "assumed_element_order" not in read(array)[1]


def test_order_is_refused_for_a_matrix_on_two_axes(tmp_path):
    np.save(tmp_path / "a.npy", M)
    with pytest.raises(MuellerError, match=r"two axes.*dims="):
        open_mueller(tmp_path / "a.npy", order="column")


@pytest.mark.parametrize("order", ["row", "column"])
@pytest.mark.parametrize("name", ["a.npy", "a.mat", "a.nc"])
def test_twelve_values_are_three_rows(tmp_path, name, order):
    WRITERS[name](tmp_path / name, flat(M[..., :3, :], order))
    values, attrs = read(tmp_path / name, order=order)
    assert_allclose(values[..., :3, :], M[..., :3, :])
    assert np.isnan(values[..., 3, :]).all()
    assert attrs["missing_elements"] == "m30 m31 m32 m33"


def test_a_filtered_store_keeps_the_order_and_refuses_another(tmp_path):
    for k in range(2):
        np.save(tmp_path / f"t{k}.npy", flat(M, "column"))
    target = tmp_path / "out.zarr"
    xr_mueller.filter_store(tmp_path / "t0.npy", target, order="column", append="time", concat_dim="time")
    with pytest.raises(MuellerError, match="order"):
        xr_mueller.filter_store(tmp_path / "t1.npy", target, append="time", concat_dim="time")
    xr_mueller.filter_store(tmp_path / "t1.npy", target, order="column", append="time", concat_dim="time")
    assert_allclose(read(target)[0], np.concatenate([M, M]))
    assert_allclose(read(target, order="column")[0], np.concatenate([M, M]))


def write_horao(path, order, diattenuation=None):
    if diattenuation is None:
        diattenuation = np.linalg.norm(M[..., 0, 1:], axis=-1) / M[..., 0, 0]
    ones = np.ones(M.shape[:2])
    np.savez(path, nM=flat(M, order), M11=ones, Msk=ones > 0, totD=diattenuation, linR=ones, totP=ones)


@pytest.mark.parametrize("order", ["row", "column"])
def test_the_diattenuation_of_a_horao_file_shows_its_order(tmp_path, order, recwarn):
    write_horao(tmp_path / "MM.npz", order)
    values, attrs = read(tmp_path / "MM.npz")
    assert_allclose(values, M)
    assert "assumed_element_order" not in attrs
    assert not recwarn


def test_a_horao_file_warns_of_an_order_that_it_contradicts_or_does_not_show(tmp_path):
    write_horao(tmp_path / "MM.npz", "column")
    with pytest.warns(MuellerWarning, match="totD shows that it runs column by column"):
        assert_allclose(read(tmp_path / "MM.npz", order="row")[0], M.swapaxes(-1, -2))
    write_horao(tmp_path / "MM.npz", "row", np.full(M.shape[:2], 2.0))
    with pytest.warns(MuellerWarning, match="does not show"):
        assert_allclose(read(tmp_path / "MM.npz")[0], M)


def test_a_measured_horao_file_gives_its_own_maps(measured):
    with open_mueller(measured / "tissue" / "MM.npz", keep=["totD", "M11"]) as ds:
        assert_allclose(ds.mueller.lu_chipman().diattenuation, ds.totD, atol=1e-6)


@pytest.mark.parametrize("name", ARCHIVES)
def test_keep_opens_arrays_on_the_pixels_and_they_reach_the_store(tmp_path, name, rng):
    counts = rng.uniform(2000, 9000, (6, 7))
    ARCHIVES[name](tmp_path / name, nM=flat(M, "row"), M11=counts, other=np.ones((5, 3)))
    xr_mueller.filter_store(tmp_path / name, tmp_path / "out.zarr", order="row", keep="M11")
    with open_mueller(tmp_path / "out.zarr") as ds:
        assert ds.M11.dims == ds.mueller_status.dims
        assert_array_equal(ds.M11, counts)
    for wrong, cause in [("other", r"shape \(5, 3\)"), ("absent", "M11")]:
        with pytest.raises(MuellerError, match=cause):
            open_mueller(tmp_path / name, order="row", keep=[wrong])
