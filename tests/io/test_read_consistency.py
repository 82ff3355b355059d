"""The same content gives the same answer in memory, in a store and in any lab's file."""

import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from tests.io.files import NAMES, matrices, refusal, values
from tests.io.test_formats_binary import CONTAINERS
from xr_mueller import MuellerError, open_mueller

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
M = matrices(6, 5)
PLANES = dict(zip(NAMES, np.moveaxis(M.reshape(6, 5, 16), -1, 0), strict=True))


def dataset(arrays):
    return xr.Dataset({name: (("y", "x", "row", "col")[: a.ndim], a) for name, a in arrays.items()})


def save_folder(path, arrays):
    path.mkdir()
    for name, array in arrays.items():
        np.save(path / f"{name}.npy", array)


def save_table(path, arrays):
    y, x = np.indices((6, 5)).reshape(2, -1)
    pd.DataFrame({"y": y, "x": x} | {k: a.ravel() for k, a in arrays.items()}).to_csv(path, index=False)


STORES = {
    "netcdf": lambda path, arrays: dataset(arrays).to_netcdf(path, engine="netcdf4"),
    "zarr": lambda path, arrays: dataset(arrays).to_zarr(path),
}
OF_ELEMENTS = {"folder": save_folder, "table": save_table}
SAVERS = STORES | CONTAINERS | OF_ELEMENTS


def found(kind, path, arrays):
    if kind == "memory":
        return dataset(arrays).mueller.to_matrix().values
    SAVERS[kind](path / "a", arrays)
    with open_mueller(path / "a") as ds:
        return ds.mueller.to_matrix().values


@pytest.mark.parametrize("kind", ["memory", *STORES, *CONTAINERS])
@pytest.mark.parametrize("name", ["M_err", "dM", "stdev", "MuellerErrors", "M_sig", "uncertainty"])
def test_error_bars_beside_the_matrix(tmp_path, kind, name):
    assert_array_equal(found(kind, tmp_path, {name: 0 * M + 0.01, "M": M}), M)


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize("kind", ["memory", *SAVERS])
@pytest.mark.parametrize("prefix", ["err_", "d", "std"])
def test_error_bars_beside_sixteen_elements(tmp_path, kind, prefix):
    bars = {prefix + name: 0 * plane + 0.01 for name, plane in PLANES.items()}
    assert_array_equal(found(kind, tmp_path, bars | PLANES), M)


@pytest.mark.parametrize("kind", ["memory", *SAVERS])
@pytest.mark.parametrize("prefix", ["signal", "uncorrected", "kerr", "sig"])
def test_data_is_not_taken_for_error_bars(tmp_path, kind, prefix):
    arrays = {f"{own}_{name[1:]}": plane for own in (prefix, "dark") for name, plane in PLANES.items()}
    with pytest.raises(MuellerError, match="--var"):
        found(kind, tmp_path, arrays)


@pytest.mark.parametrize("kind", [*CONTAINERS, *OF_ELEMENTS])
def test_a_matrix_that_was_measured_in_part(tmp_path, kind):
    SAVERS[kind](tmp_path / "a", {name: PLANES[name] for name in NAMES[:12]})
    ds = open_mueller(tmp_path / "a")
    assert ds.missing_elements == "M41 M42 M43 M44"
    assert_array_equal(ds.mueller_matrix, np.where(np.arange(4)[:, None] < 3, M, np.nan))


@pytest.mark.parametrize("sixteen", [False, True])
@pytest.mark.parametrize(
    "attrs",
    [
        {"missing_value": np.int16(-999)},
        {"missing_value": np.array([-999, -998], "i2")},
        {"_FillValue": np.int16(-999), "scale_factor": 0.5, "add_offset": 2.0},
    ],
)
def test_missing_and_packed_values(tmp_path, attrs, sixteen):
    stored = np.arange(480, dtype="i2").reshape(6, 5, 4, 4)
    stored[1, 2] = -999
    expected = np.where(
        stored < 0, np.nan, stored * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
    )
    planes = np.moveaxis(stored.reshape(6, 5, 16), -1, 0)
    ds = dataset(dict(zip(NAMES, planes, strict=True)) if sixteen else {"M": stored})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, variable in ds.variables.items():
            variable.attrs = attrs
            file.create_dataset(name, data=variable.values).attrs.update(attrs)
    ds.to_netcdf(tmp_path / "a.nc")
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):  # of two missing values
        for source in (ds, open_mueller(tmp_path / "a.h5"), open_mueller(tmp_path / "a.nc")):
            assert_array_equal(source.mueller.to_matrix(), expected)
            assert source.mueller.summary().no_data == 1


@pytest.mark.parametrize("labels", [NAMES, [f"{k}_{name}" for k, name in enumerate(NAMES)]])
def test_labels_give_the_order(tmp_path, labels):
    backwards, labels = M.reshape(6, 5, 16)[..., ::-1], labels[::-1]
    array = xr.DataArray(backwards, {"k": labels}, ("y", "x", "k"))
    np.savez(tmp_path / "a.npz", M=backwards, names=labels)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["M"], file["axes/k"] = backwards, labels
        file["axes/k"].make_scale()
        file["M"].dims[2].attach_scale(file["axes/k"])
    for source in (array, open_mueller(tmp_path / "a.npz"), open_mueller(tmp_path / "a.h5")):
        assert_array_equal(source.mueller.to_matrix(), M)


def test_the_empty_scales_of_netcdf_are_no_labels(tmp_path):
    dataset({"M": M}).to_netcdf(tmp_path / "a.nc")
    ds = open_mueller(tmp_path / "a.nc", format="hdf5")
    assert_array_equal(ds.mueller_matrix, M)
    assert (ds.mueller_matrix.dims, set(ds.coords)) == (("y", "x", "row", "col"), {"row", "col"})


def test_names_do_not_outweigh_an_array_that_has_none(tmp_path):
    np.savez(tmp_path / "a.npz", corrected=M, **PLANES)
    assert "'m' and 'corrected'" in refusal(tmp_path / "a.npz")


def test_dimensions_by_their_position(tmp_path):
    array = xr.DataArray(M[:4, :4], dims=("a", "b", "c", "d"), name="M")
    array.to_netcdf(tmp_path / "a.nc")
    np.save(tmp_path / "a.npy", array)
    assert_array_equal(array.mueller(dims=(3, 2)).to_matrix(), M[:4, :4].swapaxes(2, 3))
    for name in ("a.nc", "a.npy"):
        assert_array_equal(values(tmp_path / name, dims="-1,2"), M[:4, :4].swapaxes(2, 3))


@pytest.mark.parametrize("kind", [*STORES, "npz"])
def test_one_source_gains_the_dimension_of_many(tmp_path, kind):
    SAVERS[kind](tmp_path / "t0", {"mueller_matrix": M})
    with open_mueller(tmp_path / "t*", concat_dim="time") as ds:
        assert ds.time.values.tolist() == ["t0"]
        assert_array_equal(ds.mueller_matrix, M[None])


def test_an_export_of_one_element(tmp_path):
    rows = [f"mm33\t{wavelength}\t70\t0.5\t0.5\t0.01\t0.01" for wavelength in (400, 500)]
    (tmp_path / "a.dat").write_text("\n".join(["Film", "VASEmethod[]", "nm", *rows, ""]))
    expected = np.full((2, 4, 4), np.nan)
    expected[:, 0, 0], expected[:, 2, 2] = 1, 0.5
    assert_array_equal(values(tmp_path / "a.dat"), expected)
