"""Results that happen to have the shape of a matrix are not taken for one."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xr_mueller as xm
from xr_mueller import MuellerError

SIZES = [{"y": 4, "x": 4}, {"a": 4, "b": 4}, {"site": 16}, {"time": 2, "i": 4, "j": 4}]
RESULTS = {
    "margin": lambda cube: cube.margin(),
    "status": lambda cube: cube.status(),
    "counts": lambda cube: cube.summary(by=list(cube.margin().dims)).nonphysical,
}


def scan(sizes):
    m = np.diag([1, 0.5, 0.4, 0.3]) + np.random.default_rng(0).normal(0, 0.2, (*sizes.values(), 4, 4))
    return xr.DataArray(m, dims=(*sizes, "row", "col"), name="M")


@pytest.mark.parametrize("sizes", SIZES, ids=str)
@pytest.mark.parametrize("kind", RESULTS)
def test_a_result_is_refused_as_a_matrix_and_exported_as_it_is(tmp_path, kind, sizes):
    result = RESULTS[kind](scan(sizes).mueller(dims=("row", "col")))
    with pytest.raises(MuellerError, match="This is a result"):
        result.mueller.physical_mask()
    assert xm.export(result, tmp_path / "a.csv") == [result.name]
    assert_allclose(pd.read_csv(tmp_path / "a.csv")[result.name], result.values.ravel(), rtol=1e-12)


@pytest.mark.parametrize("sizes", SIZES[:3], ids=str)
def test_a_store_of_verdicts(tmp_path, sizes):
    xm.filter_store(scan(sizes), tmp_path / "mask.zarr", mask_only=True)
    assert xm.export(tmp_path / "mask.zarr", tmp_path / "a.csv") == ["mueller_status"]
    with pytest.raises(MuellerError, match="Found no Mueller matrix"):
        xm.filter_store(tmp_path / "mask.zarr", tmp_path / "again.zarr")


def test_results_do_not_compete_with_their_matrix():
    m = scan({"a": 4, "b": 4}).rename(row="c", col="d")
    ds = m.isel(a=0).to_dataset().rename(b="x").assign(margin=m.mueller(dims=("c", "d")).margin())
    assert_array_equal(ds.mueller.to_matrix(), m[0])


def test_an_image_is_known_by_its_labels_or_by_the_name_of_a_result(tmp_path):
    image = xr.DataArray(np.eye(4), dims=("y", "x"), name="contrast")
    for table in (image.assign_coords(x=[-30, -10, 10, 30]), image.rename("margin")):
        with pytest.raises(MuellerError, match="Found no Mueller matrix"):
            table.mueller.physical_mask()
        assert table.mueller(dims=("y", "x")).physical_mask()
    assert xm.export(image, tmp_path / "a.csv") == ["contrast"]


def test_matrices_without_labels_stay_matrices(tmp_path):
    lone = xr.DataArray(np.eye(4), dims=("y", "x"))
    inherited = scan({}).assign_attrs(scan({}).mueller.margin().attrs)
    for matrix in (lone, lone.assign_coords(x=range(4)), scan({}).rename("total"), inherited):
        assert_array_equal(matrix.mueller.to_matrix(), matrix)
    assert len(xm.export(xr.DataArray(np.eye(4)), tmp_path / "a.csv")) == 16
    assert scan({"y": 4, "x": 4}).mueller.lu_chipman(factors=True).retarder.mueller.to_matrix().ndim == 4
