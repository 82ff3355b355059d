"""Tables with a column for each element."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.io import files
from tests.io.files import NAMES, PAIRS, Style, matrices, put, refusal, values
from xr_mueller import open_mueller

M = matrices(6)


def table(tmp_path, names=NAMES, m=M, **columns):
    frame = pd.DataFrame(columns | dict(zip(names, m.reshape(-1, 16).T, strict=True)))
    frame.to_csv(tmp_path / "a.csv", index=False)
    return tmp_path / "a.csv"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))
    return path


@pytest.mark.parametrize("form", ["m{}{}", "MM_{}{}", "M({},{})", "m[{}][{}]", "M{}{} (a.u.)", "M{}{}/M00"])
def test_names_of_elements(tmp_path, form):
    ds = open_mueller(table(tmp_path, [form.format(i, j) for i, j in PAIRS]))
    assert ds.mueller_matrix.dims == ("point", "row", "col")
    assert_array_equal(ds.mueller_matrix, M)


def test_a_header_that_savetxt_wrote(tmp_path):
    rows = np.column_stack([np.arange(6.0), M.reshape(-1, 16)])
    np.savetxt(tmp_path / "a", rows, delimiter=",", header=f"The columns are {NAMES}.\nt_s {' '.join(NAMES)}")
    ds = open_mueller(tmp_path / "a")
    assert (ds.mueller_matrix.dims[0], ds.time.units) == ("time", "s")
    assert_array_equal(ds.mueller_matrix, M)


def test_rows_that_fill_a_grid_become_a_cube(tmp_path):
    shuffle = [4, 0, 5, 2, 1, 3]
    axes = {"lambda/nm": [400, 500, 600] * 2, "AOI [deg]": [50] * 3 + [60] * 3, "time": range(6)}
    ds = open_mueller(table(tmp_path, m=M[shuffle], **{k: np.array(v)[shuffle] for k, v in axes.items()}))
    ds = ds.sortby("angle")
    assert_array_equal(ds.mueller_matrix, M.reshape(2, 3, 4, 4))
    assert_array_equal(ds.time, [[0, 1, 2], [3, 4, 5]])
    assert (ds.wavelength.values.tolist(), ds.angle.units) == ([400, 500, 600], "degree")


@pytest.mark.parametrize("wavelength", [[1, 2, 3, 1, 2, 4], [1, 1, 2, 2, 3, 3], [1, 2, np.nan, 4, 5, 6]])
def test_other_rows_are_all_kept(tmp_path, wavelength):
    ds = open_mueller(table(tmp_path, wavelength=wavelength, angle=[5, 5, 5, 6, 6, 6]))
    assert_array_equal(ds.mueller_matrix, M)
    assert_array_equal(ds.wavelength, wavelength)


def test_image_axes_called_row_and_col(tmp_path):
    ds = open_mueller(table(tmp_path, row=[0, 0, 0, 1, 1, 1], col=[0, 1, 2] * 2))
    assert ds.mueller_matrix.dims == ("row", "col", "mueller_row", "mueller_col")


def test_dates_words_and_error_bars(tmp_path):
    times = pd.date_range("2024-03-01", periods=6, freq="h")
    notes = ["a, b", 'say "no"', "two\nlines", "", "µ", "7"]
    errors = {f"{name}_err": 0.1 for name in NAMES} | {f"d{name}": 0.1 for name in NAMES}
    ds = open_mueller(table(tmp_path, Time=times, **{"Note/remark": notes}, angle=70, **errors))
    assert_array_equal(ds.mueller_matrix, M)
    assert_array_equal(ds.time, times)
    assert ds.note_remark.values.tolist() == [note.replace("\n", " ") for note in notes]
    assert ds.angle.item() == 70
    ds.to_netcdf(tmp_path / "a.nc")


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y %I:%M %p", "%d.%m.%Y", "%d %b %Y", "%Y/%m/%d %H:%M"])
def test_dates(tmp_path, form):
    dates = pd.date_range("2024-02-10", periods=6)
    assert_array_equal(open_mueller(table(tmp_path, date=dates.strftime(form))).time, dates)


def test_a_date_in_doubt_stays_text(tmp_path):
    dates = [f"0{day}/02/2024" for day in range(1, 7)]
    with pytest.warns(UserWarning, match="day or the month"):
        assert open_mueller(table(tmp_path, date=dates)).time.values.tolist() == dates


def test_a_heading_of_two_words_does_not_shift_the_columns(tmp_path):
    header = " ".join(["stage position", *NAMES, "gain"])
    path = Style("\t", trailing=True).write(tmp_path / "a.txt", [header], [[1, *m.ravel(), 2] for m in M])
    assert "line 1: the header has 19 words, but the rows have 18" in refusal(path)


def test_labels_in_a_code_page(tmp_path):
    path = table(tmp_path, sample=[f"Проба {k}" for k in range(6)])
    path.write_bytes(path.read_bytes().decode().encode("cp1251"))
    with pytest.warns(UserWarning, match="encoding="):
        assert_array_equal(values(path), M)
    assert open_mueller(path, encoding="cp1251")["sample"][0] == "Проба 0"
    assert "is not utf-8 text" in refusal(path, encoding="utf-8")


def test_a_row_of_units_and_an_appended_run(tmp_path):
    path = table(tmp_path, energy=range(6))
    header, *rows = path.read_text().splitlines()
    ds = open_mueller(put(path, header, "eV" + ",-" * 16, *rows[:2], header, *rows[2:], "," * 16))
    assert ds.energy.units == "eV"
    assert_array_equal(ds.mueller_matrix, M)


def test_an_instrument_without_the_last_row(tmp_path):
    ds = open_mueller(files.write_table(tmp_path / "a.txt", M, order=[0, *range(2, 13)]))
    assert ds.missing_elements == "M41 M42 M43 M44"
    expected = M.copy()
    expected[:, 0, 0], expected[:, 3] = 1, np.nan
    assert_array_equal(ds.mueller_matrix, expected)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("M23", "M2e", "line 1: 'M23'"),
        ("M23", "m22", "doubled"),
        ("\n3,", "\n3,0,", "line 5: the row has 18 cells, but the header names 17"),
        ("\n3,", "\n", "line 5: the row has 16 cells"),
        ("\n3,", "\nabout 3,", "line 5: 'about 3' in column 1 is not a number"),
        ("\n3,", '\n"3,', "line 5: a quotation mark is not closed"),
        ("wl,", "", "line 2: the row has 17 cells"),
    ],
)
def test_damage_is_located(tmp_path, old, new, words):
    assert words in refusal(edit(table(tmp_path, wl=range(6)), old, new))


def test_a_trailing_separator_does_not_hide_a_lost_cell(tmp_path):
    path = files.write_table(tmp_path / "a.csv", M, Style(",", trailing=True))
    assert "line 3: the row has 16 cells" in refusal(edit(path, "401.50000,", ""))


def test_a_label_that_looks_like_a_comment(tmp_path):
    assert "line 3: this could be a row" in refusal(table(tmp_path, sample=["a", "#2", "c", "d", "e", "f"]))


def test_thousands_or_fraction(tmp_path):
    path = put(tmp_path / "a.csv", ";".join(NAMES), ";".join(["1,250"] * 16))
    assert "line 2: '1,250' in column 1 could be a fraction, or thousands" in refusal(path)
    assert (values(path, decimal=",") == 1.25).all()
    assert (values(path, decimal=".") == 1250).all()


def test_a_comma_cannot_serve_twice(tmp_path):
    assert "cannot be both" in refusal(table(tmp_path), decimal=",")


def test_tables_without_a_header(tmp_path):
    m = M.copy()
    m[:, 0, 0] = 1
    rows, axis, path = m.reshape(-1, 16), np.arange(400, 406), tmp_path / "a.txt"
    for block, expected in [(m[0], m[0]), (rows, m), (np.column_stack([axis, rows]), m)]:
        np.savetxt(path, block)
        assert_array_equal(values(path), expected)
    pd.DataFrame(rows).to_csv(path, index=False)
    assert_array_equal(values(path), m)
    for block in (np.column_stack([axis, rows[:, 1:]]), np.column_stack([rows, axis])):
        np.savetxt(path, block)
        assert "Add a header line" in refusal(path)
    np.savetxt(path, rows, header=" ".join("abcdefghijklmnop"), comments="")
    assert "Add a header line" in refusal(path)
