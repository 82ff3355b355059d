"""Rows that are no measurement are not counted as one, and rows that are stay."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.io.files import (
    NAMES,
    PLAIN,
    Style,
    found,
    physical,
    put,
    refusal,
    write_sentech,
    write_workbook,
)
from xr_mueller import MuellerWarning, open_mueller

M = physical(6)
ROWS = M.reshape(6, 16)
WAVELENGTHS = 400.0 + np.arange(6)
STYLES = [Style(","), Style(";", ","), Style("\t", quoted=True)]

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def without_statistics(path, *labels):
    """The matrices of a file, whose warning must name the rows that were left out."""
    with pytest.warns(MuellerWarning, match="left out as a statistic") as told:
        matrices = found(path)
    (message,) = (str(warning.message) for warning in told)
    assert all(repr(label) in message for label in labels if label)
    return matrices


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
    "labels",
    [
        {"Mean": np.mean},
        {"TOTAL:": np.sum},
        {"min": np.min, "max": np.max},
        {"Average of 6": np.mean, "Std. dev.": np.std},
        {"Mittelwert": np.mean},
    ],
)
def test_a_word_in_place_of_the_axis(tmp_path, style, headed, labels):
    rows = [*np.c_[WAVELENGTHS, ROWS], *([label, *f(ROWS, axis=0)] for label, f in labels.items())]
    path = style.write(tmp_path / "a", [style.row(["nm", *NAMES])] * headed, rows)
    assert_allclose(without_statistics(path, *labels), M)


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize(
    ("label", "statistic"), [("mean", np.mean), ("Sum", np.sum), ("Max", np.max), ("", np.mean)]
)
def test_a_word_among_the_names_of_samples(tmp_path, style, label, statistic):
    rows = [*([f"film{k}", *row] for k, row in enumerate(ROWS)), [label, *statistic(ROWS, axis=0)]]
    path = style.write(tmp_path / "a", [style.row(["sample", *NAMES])], rows)
    assert_allclose(without_statistics(path, label), M)


@pytest.mark.parametrize("form", ["{}", "# {}:", "{},,,"])
@pytest.mark.parametrize("statistics", [{"Average": np.mean}, {"MINIMA": np.min, "MAXIMA": np.max}])
def test_a_word_on_the_line_above_its_row(tmp_path, form, statistics):
    path = STYLES[0].write(tmp_path / "a", [",".join(NAMES)], ROWS)
    more = [
        line for word, f in statistics.items() for line in (form.format(word), STYLES[0].row(f(ROWS, axis=0)))
    ]
    path.write_text(path.read_text() + "\n".join([*more, ""]))
    assert_allclose(without_statistics(path, *statistics), M)


def test_a_named_index_beside_numbered_columns(tmp_path):
    pd.DataFrame(ROWS, pd.Index(WAVELENGTHS, name="Lambda (nm)")).to_csv(tmp_path / "a.csv")
    assert_allclose(open_mueller(tmp_path / "a.csv").mueller_matrix.sel(wavelength=WAVELENGTHS), M)


def test_what_pandas_describes(tmp_path):
    frame = pd.DataFrame(ROWS, columns=NAMES, index=list("abcdef"))
    pd.concat([frame, frame.describe()]).to_csv(tmp_path / "a.csv", index_label="sample")
    assert_allclose(without_statistics(tmp_path / "a.csv", *frame.describe().index), M)


def test_subtotals_between_the_rows(tmp_path):
    rows = [["sample", "nm", *NAMES]]
    for name, part in [("film", slice(3)), ("glass", slice(3, 6))]:
        rows += [[name, 400 + k, *row] for k, row in enumerate(ROWS[part])]
        rows += [[f"{name} Average", None, *ROWS[part].mean(0)]]
    rows += [["Grand Total", None, *(f"=SUM({column}2:{column}9)" for column in "CDEFGHIJKLMNOPQR")]]
    path = write_workbook(tmp_path / "a.xlsx", {"data": rows})
    matrices = without_statistics(path, "film Average", "glass Average", "Grand Total")
    assert_allclose(matrices, M.reshape(2, 3, 4, 4))


def test_a_mean_under_a_sentech_export(tmp_path):
    path = write_sentech(tmp_path / "a", M[:, None])
    path.write_text(path.read_text() + PLAIN.row(["mean", *ROWS.mean(0)]))
    assert_allclose(without_statistics(path, "mean"), M)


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


def save_samples(path, frame, **options):
    if path.suffix == ".xlsx":
        frame.to_excel(path, index_label="sample")
    else:
        frame.to_csv(path, index_label="sample", **options)
    return path


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize(
    "last", [["RMS", "SEM"], ["intima", "media"], ["min", "max"], ["count", "Total"]], ids="-".join
)
def test_samples_that_are_named_like_statistics_stay(tmp_path, suffix, last):
    frame = pd.DataFrame(ROWS, [*"abcd", *last], NAMES)
    with pytest.warns(MuellerWarning, match=f"line 7: '{last[1]}' .* taken for a measurement"):
        ds = open_mueller(save_samples(tmp_path / f"a.{suffix}", frame))
    assert ds["sample"].values.tolist() == frame.index.tolist()
    assert_allclose(ds.mueller_matrix, M)


@pytest.mark.parametrize("form", ["%.2f", "%.6f", "%.3g", "%.2e", None])
def test_statistics_are_recognized_with_any_number_of_digits(tmp_path, rng, form):
    """They are computed before the rows are rounded, as a script does it."""
    frame = pd.DataFrame(
        rng.normal(size=(9, 16)) * np.geomspace(0.1, 300, 16), [f"s{k}" for k in range(9)], NAMES
    )
    statistics = frame.agg(["mean", "median", "sum", "std", "sem", "var"]).rename({"var": "variance"})
    statistics.loc["RMS"] = np.sqrt((frame**2).mean())
    path = save_samples(tmp_path / "a.csv", pd.concat([frame, statistics]), float_format=form)
    assert len(without_statistics(path, *statistics.index)) == 9


@pytest.mark.parametrize("column", [0, 3, 15])
def test_one_number_that_does_not_follow_keeps_the_row(tmp_path, column):
    frame = pd.DataFrame(ROWS, list("abcdef"), NAMES)
    frame.loc["mean"] = frame.mean()
    frame.iloc[-1, column] += 3e-4
    with pytest.warns(MuellerWarning, match="'mean' is taken for a measurement"):
        assert len(found(save_samples(tmp_path / "a.csv", frame, float_format="%.4f"))) == 7


@pytest.mark.parametrize("diagonals", [(0.3, 0.5, 0.5), (1, 0, 1), (0.5, 0.5, 0.5)], ids=str)
def test_round_numbers_do_not_make_a_sample_a_statistic(tmp_path, diagonals):
    frame = pd.DataFrame([np.diag([1, d, d, d]).ravel() for d in diagonals], ["a", "b", "media"], NAMES)
    with pytest.warns(MuellerWarning, match="'media' is taken for a measurement"):
        assert len(found(save_samples(tmp_path / "a.csv", frame))) == 3


def test_a_total_that_takes_in_the_mean_above_it(tmp_path):
    frame = pd.DataFrame(ROWS, list("abcdef"), NAMES)
    frame.loc["mean"] = frame.mean()
    frame.loc["Total"] = frame.sum()
    assert_allclose(without_statistics(save_samples(tmp_path / "a.csv", frame), "mean", "Total"), M)


def test_a_row_without_a_label_stays_where_others_have_none(tmp_path):
    rows = [["film", *ROWS[0]], ["", *ROWS[1]], ["", *ROWS[:2].mean(0)]]
    assert len(found(STYLES[0].write(tmp_path / "a", [",".join(["kind", *NAMES])], rows))) == 3


def test_a_true_mean_below_samples_with_such_names(tmp_path):
    frame = pd.DataFrame(ROWS, [*"abcd", "RMS", "SEM"], NAMES)
    path = save_samples(tmp_path / "a.csv", pd.concat([frame, frame.agg(["mean", "std"])]))
    with pytest.warns(MuellerWarning) as told:
        assert_allclose(found(path), M)
    left_out, kept = (str(warning.message) for warning in told)
    assert "line 8: 'mean' and line 9: 'std' are each left out" in left_out
    assert "line 6: 'RMS' and line 7: 'SEM' are each taken for a measurement" in kept


@pytest.mark.parametrize("headed", [False, True])
@pytest.mark.parametrize("label", ["Mean", "Mean of 6", "Mean value"])
def test_a_label_between_blanks(tmp_path, headed, label):
    rows = [*np.c_[WAVELENGTHS, ROWS], [label, *ROWS.mean(0)]]
    path = PLAIN.write(tmp_path / "a", ["Run 3", " ".join(["nm", *NAMES])][: 1 + headed], rows)
    assert_allclose(without_statistics(path, "Mean"), M)


@pytest.mark.parametrize("head", [[], ["nm " + " ".join(NAMES)], ["; WAVELENGTH" + " 70" * 16]])
def test_a_word_among_wavelengths_whose_numbers_do_not_follow_is_refused(tmp_path, head):
    path = PLAIN.write(tmp_path / "a", head, [*np.c_[WAVELENGTHS, ROWS], ["Mean", *ROWS[0]]])
    with warnings.catch_warnings(action="ignore", category=MuellerWarning):
        message = refusal(path)
    assert "'Mean' in column 1 is not a number" in message
    assert "do not follow from the rows above" in message


def test_a_subtotal_that_does_not_follow_stays_with_a_warning(tmp_path):
    rows = [["film", wavelength, *row] for wavelength, row in zip(WAVELENGTHS, ROWS, strict=True)]
    rows[3][:2] = "film Average", np.nan
    with pytest.warns(MuellerWarning, match="line 5: 'film Average' is taken for a measurement"):
        assert_allclose(found(STYLES[0].write(tmp_path / "a", [",".join(["sample", "nm", *NAMES])], rows)), M)


def test_a_caption_above_a_row_that_does_not_follow(tmp_path):
    lines = [",".join(NAMES), *map(STYLES[0].row, ROWS)]
    with pytest.warns(MuellerWarning, match="line 6: 'Average' is taken for a measurement"):
        assert_allclose(found(put(tmp_path / "a", *lines[:4], "Average", *lines[4:])), M)


def test_many_labels_with_such_a_word_and_a_true_mean(tmp_path):
    frame = pd.DataFrame(physical(400).reshape(-1, 16), [f"{k} min" for k in range(400)], NAMES)
    path = save_samples(tmp_path / "a.csv", pd.concat([frame, frame.agg(["mean"])]))
    assert len(without_statistics(path, "mean")) == 400


@pytest.mark.parametrize("head", [[], [" ".join(NAMES)]])
def test_a_first_row_that_could_be_data_or_the_numbers_of_the_columns(tmp_path, head):
    with pytest.warns(MuellerWarning, match="taken for the numbers of the columns"):
        assert_allclose(found(PLAIN.write(tmp_path / "a", head, [np.arange(16.0), *ROWS])), M)


@pytest.mark.parametrize("headed", [False, True])
def test_a_row_that_is_skipped_as_a_title(tmp_path, headed):
    head = [PLAIN.row(ROWS[0]), " ".join(NAMES)] if headed else [PLAIN.row(["air", *ROWS[0, 2:]])]
    with pytest.warns(MuellerWarning, match="line 1: this row of numbers stands above the table"):
        assert_allclose(found(PLAIN.write(tmp_path / "a", head, ROWS)), M)


@pytest.mark.parametrize("index", [WAVELENGTHS.tolist(), list("abcdef")])
def test_a_column_without_a_heading_is_kept_unless_it_counts_the_rows(tmp_path, index):
    pd.DataFrame(ROWS, index, NAMES).to_csv(tmp_path / "a.csv")
    assert open_mueller(tmp_path / "a.csv").column_1.values.tolist() == index
    pd.DataFrame(ROWS, columns=NAMES).to_csv(tmp_path / "a.csv")
    assert set(open_mueller(tmp_path / "a.csv").coords) == {"row", "col"}


def test_a_damaged_sheet_beside_a_sound_one_is_named(tmp_path):
    damaged = ROWS.tolist()
    damaged[2][5] = "oops"
    sheets = {"film": [NAMES, *ROWS.tolist()], "glass": damaged, "notes": [["n", 1.0], ["Mean", 1.0]]}
    with pytest.warns(MuellerWarning, match="The sheet 'glass' may hold matrices too.*line 3: 'oops'"):
        assert_allclose(found(write_workbook(tmp_path / "a.xlsx", sheets)), M)
