"""Rows that are no measurement are not counted as one, and rows that are stay."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.sources.files import NAMES, PLAIN, Style, found, physical, write_sentech, write_workbook
from xr_mueller import open_mueller

M = physical(6)
ROWS = M.reshape(6, 16)
WAVELENGTHS = 400.0 + np.arange(6)
STYLES = [Style(","), Style(";", ","), Style("\t", quoted=True)]

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("first", [0, 1, "V"])
@pytest.mark.parametrize("values", [ROWS, np.c_[WAVELENGTHS, ROWS], M[0]], ids=["16", "17", "4"])
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_header_that_numbers_the_columns(tmp_path, values, first, index, suffix):
    columns = [f"V{k + 1}" if first == "V" else k + first for k in range(values.shape[1])]
    frame, path = pd.DataFrame(values, columns=columns), tmp_path / f"a.{suffix}"
    (frame.to_csv if suffix == "csv" else frame.to_excel)(path, index=index)
    assert_allclose(found(path), M[0] if len(values) == 4 else M)


@pytest.mark.parametrize("form", ["{}", "({})"])
def test_numbers_below_the_names(tmp_path, form):
    head = [" ".join(["nm", *NAMES]), " ".join(form.format(k + 1) for k in range(17))]
    assert_allclose(found(PLAIN.write(tmp_path / "a", head, np.c_[WAVELENGTHS, ROWS])), M)


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("headed", [False, True])
@pytest.mark.parametrize(
    "labels", [["Mean"], ["TOTAL:"], ["min", "max"], ["Average of 6", "Std. dev."], ["Mittelwert"]]
)
def test_a_word_in_place_of_the_axis(tmp_path, style, headed, labels):
    rows = [*np.c_[WAVELENGTHS, ROWS], *([label, *ROWS.mean(0)] for label in labels)]
    assert_allclose(found(style.write(tmp_path / "a", [style.row(["nm", *NAMES])] * headed, rows)), M)


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize(
    ("label", "statistic"), [("mean", np.mean), ("Sum", np.sum), ("Max", np.max), ("", np.mean)]
)
def test_a_word_among_the_names_of_samples(tmp_path, style, label, statistic):
    rows = [*([f"film{k}", *row] for k, row in enumerate(ROWS)), [label, *statistic(ROWS, axis=0)]]
    assert_allclose(found(style.write(tmp_path / "a", [style.row(["sample", *NAMES])], rows)), M)


@pytest.mark.parametrize("form", ["{}", "# {}:", "{},,,"])
@pytest.mark.parametrize("statistics", [{"Average": np.mean}, {"MINIMA": np.min, "MAXIMA": np.max}])
def test_a_word_on_the_line_above_its_row(tmp_path, form, statistics):
    path = STYLES[0].write(tmp_path / "a", [",".join(NAMES)], ROWS)
    more = [
        line for word, f in statistics.items() for line in (form.format(word), STYLES[0].row(f(ROWS, axis=0)))
    ]
    path.write_text(path.read_text() + "\n".join([*more, ""]))
    assert_allclose(found(path), M)


def test_a_named_index_beside_numbered_columns(tmp_path):
    pd.DataFrame(ROWS, pd.Index(WAVELENGTHS, name="Lambda (nm)")).to_csv(tmp_path / "a.csv")
    assert_allclose(open_mueller(tmp_path / "a.csv").mueller_matrix.sel(wavelength=WAVELENGTHS), M)


def test_what_pandas_describes(tmp_path):
    frame = pd.DataFrame(ROWS, columns=NAMES, index=list("abcdef"))
    pd.concat([frame, frame.describe()]).to_csv(tmp_path / "a.csv", index_label="sample")
    assert_allclose(found(tmp_path / "a.csv"), M)


def test_subtotals_between_the_rows(tmp_path):
    rows = [["sample", "nm", *NAMES]]
    for name, part in [("film", slice(3)), ("glass", slice(3, 6))]:
        rows += [[name, 400 + k, *row] for k, row in enumerate(ROWS[part])]
        rows += [[f"{name} Average", None, *ROWS[part].mean(0)]]
    rows += [["Grand Total", None, *(f"=SUM({column}2:{column}9)" for column in "CDEFGHIJKLMNOPQR")]]
    assert_allclose(found(write_workbook(tmp_path / "a.xlsx", {"data": rows})), M.reshape(2, 3, 4, 4))


def test_a_mean_under_a_sentech_export(tmp_path):
    path = write_sentech(tmp_path / "a", M[:, None])
    path.write_text(path.read_text() + PLAIN.row(["mean", *ROWS.mean(0)]))
    assert_allclose(found(path), M)


def named(path, labels):
    rows = [[label, *row] for label, row in zip(labels, ROWS, strict=True)]
    return found(STYLES[0].write(path, [",".join(["kind", *NAMES])], rows))


@pytest.mark.parametrize(
    "labels",
    [
        ["specular", "diffuse", "total"] * 2,
        ["mean"] * 6,
        ["1", "std", "2", "std 2", "3", "4"],
        ["30 s", "45 s", "1 min", "2 min", "3 min", "4 min"],
        ["film", "", "", "glass", "", ""],
        ["Max", *"abcde"],
        [*"abcde", "total reflection"],
        [*"abcde", ""],
    ],
)
def test_measurements_with_such_words_stay(tmp_path, labels):
    assert_allclose(named(tmp_path / "a", labels), M)


@pytest.mark.parametrize("label", ["Max", "std"])
def test_a_last_row_that_does_not_add_up_stays_with_a_warning(tmp_path, label):
    with pytest.warns(UserWarning, match=f"line 7: '{label}' is taken for a measurement"):
        assert_allclose(named(tmp_path / "a", [*"abcde", label]), M)
