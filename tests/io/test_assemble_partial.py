"""A matrix that was measured in part, or of which a symmetry gives the rest."""

import numpy as np
import pytest
import tifffile
import xarray as xr
from numpy.testing import assert_allclose

from tests.command import convert
from tests.io.containers import AS_VARIABLES, EVERY, saved
from tests.io.files import NAMES, found, physical, planes_of, put, refusal
from tests.io.test_formats_binary import save_hdf5
from xr_mueller import MuellerError, filter_store, open_mueller

M = physical(5, 7)
PLANES = planes_of(M)
SIX, TEN = [0, 1, 5, 10, 11, 15], [0, 1, 2, 3, 5, 6, 7, 10, 11, 15]


def only(places, m=M):
    return np.where(np.isin(np.arange(16), [0, *places]).reshape(4, 4), m, np.nan)


@pytest.mark.quick_cases(12)
@pytest.mark.parametrize("container", EVERY)
@pytest.mark.parametrize(
    "places", [range(12), [1, 2, 4, 5, 6, 8, 9, 10, 12, 13, 14]], ids=["rows", "columns"]
)
def test_without_the_last_row_or_column(tmp_path, container, places):
    source = saved(tmp_path, container, {NAMES[k]: PLANES[k] for k in places})
    with open_mueller(source) as ds:
        assert_allclose(ds.mueller_matrix, only(places), atol=1e-6)
        assert ds.missing_elements.split() == [NAMES[k] for k in range(1, 16) if k not in places]


@pytest.mark.quick_cases(8)
@pytest.mark.parametrize("container", EVERY)
def test_a_few_chosen_elements(tmp_path, container):
    source = saved(tmp_path, container, {NAMES[k]: PLANES[k] for k in SIX})
    with pytest.warns(UserWarning, match="lacks the elements M13 M14 M21"):
        assert_allclose(found(source), only(SIX), atol=1e-6)


@pytest.mark.parametrize("container", AS_VARIABLES)
@pytest.mark.parametrize(
    "places", [[k for k in range(16) if k != 6], [0, 1, 4, 5]], ids=["one lost", "Jones"]
)
def test_what_looks_like_an_accident_is_refused(tmp_path, container, places):
    with pytest.raises(MuellerError):
        found(saved(tmp_path, container, {NAMES[k]: PLANES[k] for k in places}))


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("container", AS_VARIABLES)
@pytest.mark.parametrize("form", ["{}_err", "d{}", "std_{}"])
@pytest.mark.parametrize("count", [12, 16])
def test_error_bars_do_no_harm(tmp_path, container, form, count):
    bars = {form.format(name): 0.01 + 0 * PLANES[0] for name in NAMES[:count]}
    source = saved(tmp_path, container, bars | dict(zip(NAMES[:count], PLANES, strict=False)))
    assert_allclose(found(source), only(range(count)))


@pytest.mark.parametrize("form", ["{} (err)", "{} err", "{}_sigma", "σ{}", "err"])
def test_columns_of_error_bars(tmp_path, form):
    header = ",".join(f"{name},{form.format(name)}" for name in NAMES[:12])
    source = put(tmp_path / "a.csv", header, *(",".join(f"{x},0.01" for x in m.flat[:12]) for m in M[0]))
    assert_allclose(found(source), only(range(12))[0])


@pytest.mark.parametrize(("rows", "cols"), [(3, 4), (4, 3), (3, 3)])
def test_an_array_with_three_rows_or_columns(tmp_path, rows, cols):
    part, places = M[..., :rows, :cols], [4 * i + j for i in range(rows) for j in range(cols)]
    np.save(tmp_path / "a.npy", part)
    save_hdf5(tmp_path / "a.h5", {"M": part.transpose(2, 3, 0, 1), "M_err": 0 * part})
    labels = {"row": np.arange(rows) + 1, "col": list("IQUV"[:cols])}
    ds = xr.Dataset(
        {"M": (("y", "x", "row", "col"), part), "M_err": (("y", "x", "row", "col"), 0 * part)}, labels
    )
    ds.isel(col=slice(None, None, -1)).transpose("col", ...).to_netcdf(tmp_path / "a.nc")
    for name in ("a.npy", "a.h5", "a.nc"):
        assert_allclose(found(tmp_path / name), only(places))
    with open_mueller(tmp_path / "a.nc") as opened:
        assert opened.M_err.size == part.size


def test_axes_of_a_part_that_leave_a_doubt(tmp_path):
    np.save(tmp_path / "a.npy", M[0, :3, :3])
    assert "dims=" in refusal(tmp_path / "a.npy")
    assert_allclose(found(tmp_path / "a.npy", dims=(1, 2)), only(range(12))[0, :3])
    tifffile.imwrite(tmp_path / "a.tif", PLANES[:12])
    assert "label its pages" in refusal(tmp_path / "a.tif")


def test_a_store_with_a_part_keeps_its_variables_through_a_run(tmp_path):
    source = saved(tmp_path, "netcdf", dict(zip(NAMES[:12], PLANES, strict=False)))
    convert(source, tmp_path / "copy.zarr")
    assert_allclose(found(tmp_path / "copy.zarr"), only(range(12)))
    assert filter_store(source, tmp_path / "out.nc", var="M").no_data == 35
    assert_allclose(xr.load_dataset(tmp_path / "out.nc").M34, PLANES[11])


def symmetric(places):
    """By van de Hulst's rule: the matrix equals its transpose, with the third row and column negated."""
    upper, flip = np.nan_to_num(only(places, 20 * M)), np.diag([1, 1, -1, 1])
    return upper + flip @ np.triu(upper, 1).swapaxes(-1, -2) @ flip


@pytest.mark.quick_cases(7)
@pytest.mark.parametrize("container", EVERY)
@pytest.mark.parametrize(("prefix", "places"), [("S_", SIX), ("P", TEN)])
def test_six_or_ten_elements_of_a_scattering_code(tmp_path, container, prefix, places):
    with open_mueller(
        saved(tmp_path, container, {prefix + NAMES[k][1:]: 20 * PLANES[k] for k in places})
    ) as ds:
        assert_allclose(ds.mueller_matrix, symmetric(places), atol=1e-5)
        assert len(ds.filled_elements.split()) == 16 - len(places)
        assert "missing_elements" not in ds.attrs


def report(path, places, *, titles=(" scattering matrix elements",), between=(), names=None, runs=1):
    rows = [" ".join(map(str, [10.0 * k, 20, *m.flat[places[1:]]])) for k, m in enumerate(M[0])]
    header = " theta " + " ".join(names or [NAMES[k][1:] for k in places])
    run = [
        *titles,
        header,
        *rows[:3],
        *between,
        *rows[3:],
        " expansion coefficients",
        " n a11 a22 a33",
        " 0 1 0 0",
    ]
    return put(path, " sphere positions", *[" 1.0 2.0 3.0 0.5"] * 1200, *run * runs)


@pytest.mark.parametrize("places", [SIX, TEN])
def test_the_report_of_mstm(tmp_path, places):
    ds = open_mueller(report(tmp_path / "a.dat", places))
    assert_allclose(ds.mueller_matrix, symmetric(places)[0])
    assert ds.angle.values.tolist() == [0, 10, 20, 30, 40, 50, 60]
    assert_allclose(
        found(report(tmp_path / "b.dat", places, runs=2)), np.concatenate([symmetric(places)[0]] * 2)
    )


def test_the_lower_triangle_tells_as_much(tmp_path):
    whole, lower = symmetric(TEN), [4 * (k % 4) + k // 4 for k in TEN]
    assert_allclose(
        found(saved(tmp_path, "npz", {f"F{NAMES[k][1:]}": planes_of(whole)[k] for k in lower})), whole
    )


def test_bare_places_outside_a_report_are_the_elements_themselves(tmp_path):
    assert_allclose(found(report(tmp_path / "a.dat", TEN, titles=[" my table"]))[:, 1, 1], M[0, :, 1, 1])


def test_a_remark_does_not_end_the_table(tmp_path):
    assert len(found(report(tmp_path / "a.dat", TEN, between=["# lamp changed"]))) == 7
    assert "line 1207: this stands between rows" in refusal(
        report(tmp_path / "b.dat", TEN, between=["lamp changed"])
    )


def test_ddscat_assumes_no_symmetry(tmp_path):
    names = [f"S_{NAMES[k][1:]}" for k in SIX]
    ds = open_mueller(
        report(tmp_path / "w000r000.avg", SIX, titles=[" DDSCAT --- DDSCAT 7.3.3"], names=names)
    )
    assert_allclose(ds.mueller_matrix.values.reshape(7, 16)[:, 1:], only(SIX)[0].reshape(7, 16)[:, 1:])
    assert "S_21" in ds.missing_elements
