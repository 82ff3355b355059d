"""Every text format gives the same numbers however it was saved, and damage gives only our own errors."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tests.io import files
from tests.io.files import detect_format, matrices, styles, values
from xr_mueller import MuellerError, open_mueller
from xr_mueller._io.text.tokenize import parse_number

seeds = st.integers(0, 1000)


def with_gaps(m, seed):
    m = m.copy()
    m.flat[np.random.default_rng(seed).integers(0, m.size, 3 * (seed % 2))] = np.nan
    return m


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("spellings")


@pytest.mark.slow
@given(styles, st.integers(1, 4), st.integers(2, 5), seeds)
def test_images(folder, style, height, width, seed):
    m = with_gaps(matrices(height + 1, width, seed=seed), seed)
    assert_array_equal(values(files.write_images(folder / "images", m, style)), m)


@given(styles, st.integers(1, 5), st.permutations(range(17)), seeds)
def test_table(folder, style, length, order, seed):
    m = with_gaps(matrices(length, seed=seed), seed)
    ds = open_mueller(files.write_table(folder / "table.txt", m, style, order))
    assert_array_equal(ds.mueller_matrix, m)
    assert_array_equal(ds.wavelength, 400.5 + np.arange(length))
    assert ds.wavelength.units == "nm"


@given(styles, st.integers(1, 5), st.sampled_from([(70.2,), (50, 60.5)]), seeds)
def test_sentech(folder, style, length, angles, seed):
    m = with_gaps(matrices(length, len(angles), seed=seed), seed)
    path = files.write_sentech(folder / "sentech.txt", m, style, angles)
    assert detect_format(path) == "sentech"
    ds = open_mueller(path)
    assert_array_equal(ds.mueller_matrix.values.reshape(len(angles), length, 4, 4), m.swapaxes(0, 1))
    assert_array_equal(np.ravel(ds.angle), angles)


@pytest.mark.slow
@given(styles, st.booleans(), st.sampled_from([(), (45.0,)]), seeds)
def test_woollam(folder, style, by_element, azimuth, seed):
    m = with_gaps(matrices(2, 3, seed=seed), seed)
    m[..., 0, 0] = 1
    path = files.write_woollam(folder / "woollam.dat", m, style, by_element, azimuth=azimuth)
    assert detect_format(path) == "woollam"
    ds = open_mueller(path)
    assert_array_equal(ds.mueller_matrix, m)
    assert (ds.angle.values.tolist(), ds.wavelength.values.tolist()) == ([65, 70], [400.5, 401.5, 402.5])


def write_any(kind, folder, style):
    """The source, and the file of it that is to be damaged."""
    if kind == "images":
        return files.write_images(folder / "damaged", matrices(3, 4), style), folder / "damaged" / "MM_11.dat"
    shape = {"table": (3,), "sentech": (3, 1), "woollam": (2, 2)}[kind]
    return (getattr(files, f"write_{kind}")(folder / "damaged.txt", matrices(*shape), style),) * 2


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("kind", ["images", "table", "sentech", "woollam"])
@settings(max_examples=30)
@given(styles, st.floats(0, 1), st.sampled_from([0, 1, 7, 10**6]), st.binary(max_size=3) | st.just(b'"'))
def test_damage_gives_only_our_errors(folder, kind, style, where, lost, noise):
    source, victim = write_any(kind, folder, style)
    data = victim.read_bytes()
    at = int(where * len(data))
    victim.write_bytes(data[:at] + noise + data[at + lost :])
    message, cause = victim.name, None
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            assert values(source).shape[-2:] == (4, 4)
    except MuellerError as error:
        message, cause = str(error), error.__cause__
    assert victim.name in message
    assert cause is None  # foreseen, and not an accident in a wrapper


@pytest.mark.parametrize("delimiter", [" ", ","])
def test_a_cut_anywhere_in_the_last_row_changes_no_number(tmp_path, delimiter):
    m = matrices(4)
    path = files.write_table(tmp_path / "cut.txt", m, files.Style(delimiter, number="{:.5e}"))
    data = path.read_bytes()
    for lost in range(2, 30):
        path.write_bytes(data[:-lost])
        if data[:-lost].endswith(b",") and lost < 15:  # an empty last cell
            assert np.isnan(values(path)[-1, 3, 3])
        else:
            assert "cut.txt', line 5" in files.refusal(path)


@pytest.mark.parametrize(
    ("cell", "number"),
    [
        *[
            ("-1.5D+02", -150),
            ("+.5", 0.5),
            ("5.", 5),
            ("1.25-101", 1.25e-101),
            ("−2", -2),
            ("\uff11.5", 1.5),
        ],
        *[("-Infinity", -np.inf), ("1.#INF", np.inf), ("1,234.5", 1234.5), ("1\u00a0234.5", 1234.5)],
        *[(word, np.nan) for word in ("", "NaN", "-nan(ind)", "-1.#IND00", "#N/A", "#DIV/0!", "n/a", "NA")],
        *[
            (word, None)
            for word in ("1e", "1.2.3", "1_0", "0x10", "True", "12-100", "1 2", "-", "(1.5)", "1,5")
        ],
    ],
)
def test_cells(tmp_path, cell, number):
    assert_array_equal(parse_number(cell, "."), number)
    path = files.put(tmp_path / "a.csv", ";".join(files.NAMES), ";".join([cell] + ["0.5"] * 15))
    if number is None:
        assert f"a.csv', line 2: {cell!r} in column 1" in files.refusal(path)
    else:
        assert_array_equal(values(path)[0, 0, 0], number)


def test_every_digit_counts(tmp_path):
    m = np.random.default_rng(0).normal(size=(3000, 4, 4)) * np.logspace(-100, 100, 3000)[:, None, None]
    assert_array_equal(values(files.write_table(tmp_path / "a.txt", m, files.Style(number="{:.17g}"))), m)
