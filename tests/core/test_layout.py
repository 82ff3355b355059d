import numpy as np
import pytest
import xarray as xr

import xr_mueller as xm
from tests import oracle
from tests.core.cubes import FUNCTIONS, LAYOUTS, SAME_LAYOUT, M, flat, separate, square


@pytest.mark.quick_cases(8)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_results_of_the_plain_array(layout):
    obj = LAYOUTS[layout](M)
    before = obj.copy(deep=True)
    for name in FUNCTIONS:
        result, expected = getattr(obj.mueller, name)(), getattr(xm, name)(M)
        if name in SAME_LAYOUT:
            xr.testing.assert_identical(xr.Dataset(coords=result.coords), xr.Dataset(coords=obj.coords))
            assert type(result) is type(obj)
            assert result.sizes == obj.sizes
            # An m00 that is not stored cannot become NaN.
            result, expected = (
                m.reshape(-1, 16)[:, "fifteen" in layout :] for m in (xm.to_matrix(result).values, expected)
            )
        if isinstance(expected, dict):
            result = {name: variable.values for name, variable in result.items()}
        np.testing.assert_equal(result if isinstance(result, dict) else np.asarray(result), expected, name)
    xr.testing.assert_identical(obj, before)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_filter_is_where(layout):
    obj = LAYOUTS[layout](M)
    expected = obj.where(obj.mueller.physical_mask())
    if "intensity" in getattr(obj, "data_vars", ()):
        expected["intensity"] = obj.intensity
    found = obj.mueller.filter()
    xr.testing.assert_identical(found, expected.assign_attrs(history=found.history))


@pytest.mark.parametrize("method", ["clip", "dominant"])
@pytest.mark.parametrize("layout", ["fifteen", "flat, fifteen"])
def test_a_repair_keeps_an_implied_m00_at_one(layout, method):
    repaired = LAYOUTS[layout](M).mueller.repair(method).mueller.to_matrix().values
    np.testing.assert_allclose(repaired[2:], xm.normalize(xm.repair(M[2:], method)), atol=1e-14)


@pytest.mark.parametrize(
    ("dims", "matrix"),
    [
        (("wavelength", "x", "row", "col"), ("row", "col")),
        (("col", "band", "row", "a"), ("row", "col")),
        (("j", "i", "time", "b"), ("i", "j")),
        (("a", "wavelength", "b", "x"), ("a", "b")),
        (("StokesIn", "StokesOut", "y", "c"), ("StokesOut", "StokesIn")),
        (("row", "col", "mueller_row", "mueller_col"), ("mueller_row", "mueller_col")),
    ],
)
def test_names_tell_among_dimensions_of_size_four(dims, matrix):
    array = xr.DataArray(np.arange(256.0).reshape(4, 4, 4, 4), dims=dims)
    np.testing.assert_array_equal(array.mueller.to_matrix(), array.transpose(..., *matrix))


@pytest.mark.parametrize("shape", [(5, 6), (4, 6), (16, 16), (16, 3)])
def test_an_image_with_axes_called_row_and_col(shape):
    m = oracle.mixed(*shape)
    array = xr.DataArray(m, dims=("row", "col", "a", "b"))
    ours = array.mueller.to_matrix()
    assert ours.dims == array.mueller.coherency().dims == ("row", "col", "mueller_row", "mueller_col")
    np.testing.assert_array_equal(ours.mueller.physical_mask(), oracle.margin(m) >= -1e-6)


def test_results_give_way_to_the_input_s_own_names():
    array = square().rename(x="azimuth")
    result = array.mueller.lu_chipman()
    xr.testing.assert_identical(result.azimuth, array.azimuth)
    np.testing.assert_array_equal(result.mueller_azimuth, xm.lu_chipman(M)["azimuth"])
    assert array.mueller.cloude().mueller.eigenvalues().dims == (
        "y",
        "azimuth",
        "component",
        "mueller_component",
    )


def test_choosing_leaves_no_state():
    ds = xr.Dataset({"A": square(), "B": square(-M)})
    assert ds.mueller(var="A").physical_mask().any()
    assert not ds.mueller(var="B").physical_mask().any()
    np.testing.assert_array_equal(ds.mueller(var="A")(dims=("col", "row")).to_matrix(), M.swapaxes(2, 3))
    with pytest.raises(xm.MuellerError, match="'A' or 'B'"):
        ds.mueller.physical_mask()


def test_choosing_among_families_by_prefix():
    ds = separate().merge(separate(M / 9, "raw_m{}{}"))
    with pytest.raises(xm.MuellerError, match="'m' or 'raw_m'"):
        ds.mueller.to_matrix()
    np.testing.assert_array_equal(ds.mueller(var="raw_m").to_matrix(), M / 9)


def test_stronger_evidence_wins():
    ds = xr.Dataset({"M": square(), "calibration": (("a", "b"), np.eye(4)), "flag": square() > 0})
    np.testing.assert_array_equal(ds.mueller.to_matrix(), M)
    np.testing.assert_array_equal(ds.assign(mueller_matrix=flat(2 * M)).mueller.to_matrix(), 2 * M)
    samples = square(dims=("a", "b")).isel(x=slice(16)).assign_coords(x=[f"s{k:02}" for k in range(1, 17)])
    np.testing.assert_array_equal(samples.mueller.to_matrix(), M[:, :16])


def test_elements_of_mixed_types_and_dimensions():
    ds = separate().assign(m00=1, m03=lambda ds: ds.m03.isel(x=0, drop=True).astype("float32"))
    m = M.copy()
    m[..., 0, 3] = M[:, :1, 0, 3].astype("float32")
    np.testing.assert_array_equal(ds.mueller.to_matrix(), m)
    np.testing.assert_array_equal(ds.mueller.margin(), xm.margin(m))
    np.testing.assert_array_equal(ds.mueller.filter().mueller.to_matrix(), xm.filter(m))
    assert ds.mueller.filter().m03.dtype == "float32"


@pytest.mark.parametrize("layout", ["square", "flat, shuffled", "sixteen"])
@pytest.mark.parametrize("pixels", [{"y": 0, "x": 0}, {"x": slice(0)}])
def test_one_matrix_or_none(layout, pixels):
    obj = LAYOUTS[layout](M)
    for name in set(FUNCTIONS) - {"summary"}:
        xr.testing.assert_identical(
            getattr(obj.isel(pixels).mueller, name)(), getattr(obj.mueller, name)().isel(pixels)
        )
    assert obj.isel(pixels).mueller.summary().total == obj.isel(pixels).x.size


def test_values_that_were_not_decoded():
    packed = np.nan_to_num((M - 0.5) / 1e-4, nan=-32768).round().astype("int16")
    raw = square(packed).assign_attrs(scale_factor=1e-4, add_offset=0.5, _FillValue=-32768).to_dataset()
    xr.testing.assert_identical(raw.mueller.filter(), xr.decode_cf(raw).mueller.filter())
    assert raw.mueller.summary().no_data == 1
