"""Each matrix finds its own tolerance."""

import dask
import numpy as np
import pytest
import xarray as xr

import xr_mueller
from tests.core.cubes import refuse
from xr_mueller import MuellerError

# H has the eigenvalues (1 + d) / 4, three times, and (1 - 3 d) / 4. So it passes from a tolerance of 0.05.
NEEDS_5_PERCENT = np.diag([1, 0.4, 0.4, -0.4])
WAVELENGTHS = np.array([400.0, 500, 600, 400, 500, 600])
TOL = xr.DataArray([0.01, 0.06, 0.04, 0.07], {"wavelength": [600.0, 400, 500, 700]})
EXPECTED = [True, False, False, True, False, False]
PHYSICAL, NONPHYSICAL, NO_DATA = 1, 2, 3


def table():
    m = np.tile(NEEDS_5_PERCENT, (6, 1, 1))
    labels = {"wavelength": ("point", WAVELENGTHS), "angle": ("point", [50, 50, 50, 70, 70, 70])}
    return xr.Dataset({"M": (("point", "row", "col"), m)}, labels)


def image():
    m = np.tile(NEEDS_5_PERCENT, (2, 3, 1, 1))
    return xr.Dataset(
        {"M": (("y", "x", "row", "col"), m)}, {"wavelength": (("y", "x"), WAVELENGTHS.reshape(2, 3))}
    )


LABELLED = {
    "coordinate": table,
    "lazy coordinate": lambda: table().chunk(point=4),
    "variable": lambda: table().reset_coords("wavelength"),
    "level": lambda: table().set_index(point=["angle", "wavelength"]),
    "coordinate of an image": image,
    "lazy coordinate of an image": lambda: image().chunk(x=2),
}


@pytest.mark.parametrize("tol", [TOL, TOL.chunk(2), TOL.swap_dims(wavelength="band")])
@pytest.mark.parametrize("kind", LABELLED)
def test_by_a_label_that_is_no_dimension(kind, tol):
    ds = LABELLED[kind]()
    with dask.config.set(scheduler=refuse):
        mask, counts = ds.mueller.physical_mask(tol=tol), ds.mueller.summary(tol=tol)
    assert mask.dims == ds.M.dims[:-2]
    assert mask.values.ravel().tolist() == EXPECTED
    assert (counts.total.values.tolist(), counts.physical.values.tolist()) == (6, 2)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("kind", [kind for kind in LABELLED if kind != "level"])
def test_in_a_store_and_a_figure(kind, tmp_path):
    ds = LABELLED[kind]()
    assert xr_mueller.filter_store(ds, tmp_path / "out.zarr", tol=TOL).physical == 2
    stored = xr_mueller.open_mueller(tmp_path / "out.zarr")
    assert stored.mueller_tolerance.values.ravel().tolist() == [0.06, 0.04, 0.01] * 2
    assert (stored.mueller_status.values.ravel() == PHYSICAL).tolist() == EXPECTED
    assert ("wavelength" in stored.coords) == ("wavelength" in ds.coords)
    legend = ds.mueller.plot.status(tol=TOL).legends[0]
    assert any(text.get_text().lower().startswith("physical: 2") for text in legend.get_texts())


def test_after_a_selection():
    masks = [table().isel(point=k).mueller.physical_mask(tol=TOL) for k in range(6)]
    assert [mask.values.tolist() for mask in masks] == EXPECTED


def test_by_two_labels():
    tol = TOL + xr.DataArray([0.02, 0], {"angle": [70, 50]})
    assert table().mueller.physical_mask(tol=tol).values.tolist() == [True, False, False, True, True, False]


@pytest.mark.parametrize("kind", LABELLED)
def test_a_label_without_exactly_one_tolerance_is_refused(kind):
    for tol in (TOL[1:], TOL[[0, 1, 2, 2]]):
        with pytest.raises(
            MuellerError, match=r"exactly one value.*tol\.interp\(wavelength=ds\.wavelength\)"
        ):
            LABELLED[kind]().mueller.physical_mask(tol=tol).compute()


def test_the_cure_for_other_labels_works():
    ds, near = table(), TOL.assign_coords(wavelength=TOL.wavelength + 1).sortby("wavelength")
    tol = near.sel(wavelength=ds.wavelength, method="nearest")
    assert ds.mueller.physical_mask(tol=tol).values.tolist() == EXPECTED


def test_a_tolerance_without_labels_is_not_broadcast_against_them():
    with pytest.raises(MuellerError, match="no labels along 'wavelength'"):
        table().mueller.physical_mask(tol=TOL.drop_vars("wavelength"))


def test_a_dimension_that_the_matrices_lack_is_a_sweep():
    tol = xr.DataArray([0.01, 0.1], {"level": ["strict", "loose"]})
    assert table().mueller.summary(tol=tol).physical.values.tolist() == [0, 6]


HOLES = np.array([np.nan, 0.1, 0.01] * 2)


def with_holes(dtype="float64"):
    """The last three are deep inside the physical ones."""
    m = np.stack([NEEDS_5_PERCENT] * 3 + [np.diag([1, 0.1, 0.1, 0.1])] * 3).astype(dtype)
    return xr.DataArray(m, dims=("point", "row", "col"), name="M"), xr.DataArray(HOLES, dims="point")


FLAGS = [NO_DATA, PHYSICAL, NONPHYSICAL, NO_DATA, PHYSICAL, PHYSICAL]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("method", ["cholesky", "eigenvalues", "sylvester", "charpoly", "pauli"])
def test_nan_makes_that_matrix_no_data(method, dtype):
    array, tol = with_holes(dtype)
    masked = np.ma.masked_array(np.nan_to_num(HOLES, nan=-1), np.isnan(HOLES))
    for obj, holes in (
        (array, tol),
        (array.chunk(point=4), tol.chunk(2)),
        (array.data, HOLES),
        (array.data, masked),
    ):
        assert np.asarray(xr_mueller.status(obj, method, holes)).tolist() == FLAGS


@pytest.mark.parametrize("name", ["physical_mask", "passive_mask", "filter", "repair", "purity"])
def test_nan_gives_what_a_matrix_without_data_gives(name):
    function, (array, tol) = getattr(xr_mueller, name), with_holes()
    expected = function(array.where(tol.notnull()), tol=tol.fillna(0))
    xr.testing.assert_identical(function(array, tol=tol), expected)


@pytest.mark.parametrize("keyword", ["tol", "noise"])
def test_nan_in_a_store(keyword, tmp_path):
    array, tol = with_holes()
    counts = xr_mueller.filter_store(
        array, tmp_path / "out.zarr", repair=True, add="purity", **{keyword: tol}
    )
    stored = xr_mueller.open_mueller(tmp_path / "out.zarr")
    assert counts.no_data == 2
    for name in ("M", "p1"):
        assert stored[name].isnull().values.reshape(6, -1).all(1).tolist() == np.isnan(HOLES).tolist()


def test_nan_for_the_one_label_that_was_selected(tmp_path):
    ds, tol = table().isel(point=[0, 3]).assign_coords(wavelength=400.0), TOL.where(TOL.wavelength != 400)
    assert ds.mueller.summary(tol=tol).no_data == 2
    assert xr_mueller.filter_store(ds, tmp_path / "out.zarr", tol=tol).no_data == 2


def test_nan_for_all_is_a_mistake():
    with pytest.raises(MuellerError, match="tol is nan"):
        table().mueller.physical_mask(tol=np.nan)
