"""Excel, Horiba, NeXus, pBSDF, and the intensity rows of CompleteEASE."""

import datetime
import json
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xlwt
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal

from tests.io import files
from tests.io.files import NAMES, found, matrices, put, refusal, styles, write_workbook
from xr_mueller import open_mueller

M = matrices(2, 5)
ROWS = [[400 + k, *m.ravel().tolist()] for k, m in enumerate(M[0])]
HEADER = ["Wavelength (nm)", *NAMES]


@pytest.mark.parametrize("name", ["horiba.spe", "spectralon.pbsdf"])
def test_the_real_samples(measured, name):
    (expected,) = json.loads((measured / "expected_more.json").read_text())[name].values()
    counts = open_mueller(measured / name).mueller.summary().compute()
    assert {key: int(counts[key]) for key in expected} == expected


def test_the_real_horiba_file_keeps_its_own_angles(measured):
    ds = open_mueller(measured / "horiba.spe")
    assert (ds.mueller_matrix.dims[0], ds.wavelength.units, ds.angle) == ("wavelength", "nm", 65)
    # For an isotropic sample, m01 = -cos 2Ψ.
    assert_allclose(ds.mueller_matrix[:, 0, 1], -np.cos(2 * np.radians(ds.psi)), atol=0.03)


@pytest.mark.slow
@given(styles)
def test_horiba_however_it_was_saved(tmp_path_factory, style):
    style = replace(style, between=None, case="as is")
    ds = open_mueller(files.write_horiba(tmp_path_factory.mktemp("horiba") / "a.spe", M, style))
    assert_array_equal(ds.mueller_matrix, M)
    assert (ds.angle.values.tolist(), ds.psi.values[:, 0].tolist()) == ([65, 70], [30, 31])


def test_horiba_spectra_at_one_angle(tmp_path):
    ds = open_mueller(files.write_horiba(tmp_path / "a.spe", M, angles=(65, 65)))
    assert_array_equal(ds.mueller_matrix.transpose("spectrum", "wavelength", ...), M)


@pytest.mark.parametrize(
    ("lines", "words"), [(16, "number of spectrum"), (-8, "number of points"), (-11, "Mueller11")]
)
def test_a_truncated_horiba_file(tmp_path, lines, words):
    path = files.write_horiba(tmp_path / "a.spe", M)
    assert words in refusal(put(path, *path.read_text("utf-8").splitlines()[:lines]))


@pytest.mark.parametrize("row", ["mm11\t{}\t{}\t0.31\t0.01", "mm11\t{}\t{}\t0.31\t0.31\tInfinity\tInfinity"])
def test_the_intensity_of_completeease_is_no_element(tmp_path, row):
    path = files.write_woollam(tmp_path / "a.dat", M, files.Style("\t"))
    expected = found(path)
    put(path, path.read_text(), *(row.format(400.5 + w, 65 + 5 * a) for a, w in np.ndindex(2, 5)))
    assert_array_equal(found(path), expected)


def test_nexus(tmp_path):
    m = matrices(16, 4)  # sizes that could hold the matrix too
    ds = open_mueller(files.write_nexus(tmp_path / "a.nxs", m))
    assert_array_equal(ds.mueller_matrix.transpose("angle", "wavelength", ...), m)
    assert (ds.angle.units, ds.wavelength.units, ds.angle[-1]) == ("degree", "nm", 65)


def test_nexus_with_several_entries(tmp_path):
    path = files.write_nexus(tmp_path / "a.nxs", M, kind="Psi/Delta")
    assert "holds 'Psi/Delta', and no Mueller matrix" in refusal(path)
    assert_array_equal(found(files.write_nexus(path, 2 * M, entry="second", angles=70.0)), 2 * M)
    assert open_mueller(path).angle == 70
    assert "several matrices" in refusal(files.write_nexus(path, 3 * M, entry="third"))
    assert_array_equal(found(path, group="third"), 3 * M)


def test_pbsdf(tmp_path):
    m = matrices(2, 4, 4, 3)
    ds = open_mueller(path := files.write_pbsdf(tmp_path / "a.pbsdf", m))
    assert_allclose(
        ds.mueller_matrix.transpose("phi_d", "theta_d", "theta_h", "wavelength", ...), m, rtol=1e-6
    )
    assert (ds.wavelength.values.tolist(), ds.theta_d.units, "phi_d" in ds.coords) == (
        [450, 500, 550],
        "rad",
        False,
    )
    data = path.read_bytes()
    for keep in (20, 60, -1):
        path.write_bytes(data[:keep])
        assert "truncated" in refusal(path)


def test_a_table_anywhere_on_its_sheet(tmp_path):
    rows = [["Film 7, measured at 20 °C"], [], *([None, None, *row] for row in [HEADER, *ROWS])]
    ds = open_mueller(write_workbook(tmp_path / "a", {"notes": [["Lamp", 3]], "empty": [], "film": rows}))
    assert_array_equal(ds.mueller_matrix, M[0])
    assert ds.wavelength.units == "nm"


def test_cells_of_every_kind(tmp_path):
    start = datetime.datetime(2024, 1, 31, 12)
    rows = [[start + datetime.timedelta(hours=k), 'a "b"\tc', *row[1:]] for k, row in enumerate(ROWS)]
    rows[1][3], rows[2][4], rows[3][17], rows[4][5] = None, "#DIV/0!", None, str(rows[4][5])
    ds = open_mueller(write_workbook(tmp_path / "a.xlsx", {"film": [["time", "note", *NAMES], *rows]}))
    expected = M[0].copy()
    expected[1, 0, 1] = expected[2, 0, 2] = expected[3, 3, 3] = np.nan
    assert_array_equal(ds.mueller_matrix, expected)
    assert_array_equal(ds.time, pd.date_range(start, periods=5, freq="h"))


def test_a_formula_that_was_never_computed_is_no_missing_value(tmp_path):
    path = write_workbook(tmp_path / "a.xlsx", {"film": [HEADER, *ROWS, [405, "=B2/2", *ROWS[0][2:]]]})
    assert "a.xlsx:film', line 7: '=B2/2'" in refusal(path)


def test_several_sheets_with_a_matrix(tmp_path):
    path = write_workbook(tmp_path / "a.xlsx", {"film": [HEADER, *ROWS], "air": np.eye(4).tolist()})
    assert "'film' and 'air'. Choose one with group=" in refusal(path)
    assert_array_equal(found(path, group="air"), np.eye(4))
    assert "has no sheet 'glass'" in refusal(path, group="glass")


def test_the_old_format_of_excel(tmp_path, monkeypatch):
    book = xlwt.Workbook()
    sheet = book.add_sheet("film")
    for (i, j), cell in np.ndenumerate(np.array([HEADER, *ROWS], object)):
        sheet.write(i + 2, j + 1, cell)
    book.save(tmp_path / "a.xls")
    assert_array_equal(found(tmp_path / "a.xls"), M[0])
    monkeypatch.setitem(sys.modules, "xlrd", None)
    assert "pip install xlrd" in refusal(tmp_path / "a.xls")
