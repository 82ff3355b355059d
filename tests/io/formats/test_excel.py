"""Excel workbooks, .xlsx and .xls."""

import datetime
import sys

import numpy as np
import pandas as pd
import xlwt
from numpy.testing import assert_array_equal

from tests.io.files import NAMES, found, matrices, refusal, write_workbook
from xr_mueller import open_mueller

M = matrices(2, 5)
ROWS = [[400 + k, *m.ravel().tolist()] for k, m in enumerate(M[0])]
HEADER = ["Wavelength (nm)", *NAMES]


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
