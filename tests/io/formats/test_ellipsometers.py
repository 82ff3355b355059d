"""The text exports of Horiba, Sentech and Woollam ellipsometers."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal

from tests.io import files
from tests.io.files import found, matrices, put, refusal, styles
from xr_mueller import open_mueller

M = matrices(2, 5)
SPECTRUM = matrices(6)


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


def test_sentech_with_named_columns_first(tmp_path):
    rows = [[400 + k, -20.5, 130, *matrix.ravel()] for k, matrix in enumerate(SPECTRUM)]
    ds = open_mueller(files.PLAIN.write(tmp_path / "a.txt", ["; WAVELENGTH PSI DELTA" + " 70.0" * 16], rows))
    assert_array_equal(ds.mueller_matrix, SPECTRUM)
    assert (ds.psi.values.tolist(), ds.wavelength.units) == ([-20.5] * 6, "nm")


def test_exports_of_psi_and_delta_are_refused(tmp_path):
    assert "line 1: 2 columns" in refusal(put(tmp_path / "a.txt", "; WAVELENGTH 70.0 70.0", "400 20 130"))
    path = put(tmp_path / "b.dat", "Film", "VASEmethod[]", "nm", "400\t70\t20\t130\t0.1\t0.1")
    assert "not Psi and Delta" in refusal(path)


@pytest.mark.parametrize(
    ("word", "axis", "unit"),
    [("Angstroms", "wavelength", "angstrom"), ("eV", "energy", "eV"), ("1/cm", "wavenumber", "cm-1")],
)
def test_woollam_units_and_azimuth(tmp_path, word, axis, unit):
    path = files.write_woollam(
        tmp_path / "a.dat", SPECTRUM.reshape(2, 3, 4, 4), files.Style("\t"), unit=word, azimuth=[30]
    )
    assert "0.01000\t30" in path.read_text()
    path.write_text(path.read_text().replace("0.01000\t30", "Infinity\t30", 1))
    ds = open_mueller(path)
    assert (ds[axis].units, ds.azimuth.item(), ds.title) == (unit, 30, "Film 7")
    assert "missing_elements" not in ds.attrs


@pytest.mark.parametrize("by_element", [True, False])
def test_woollam_rows_that_are_lost_or_doubled(tmp_path, by_element):
    path = files.write_woollam(tmp_path / "a.dat", SPECTRUM.reshape(2, 3, 4, 4), by_element=by_element)
    lines = path.read_text().splitlines()
    for damaged in (lines[:-1], lines[:20] + lines[21:], lines[:21] + lines[20:]):
        assert "to go with it" in refusal(put(path, *damaged))
    path.write_text("\n".join([*lines, "mm"]))
    assert f"line {len(lines) + 1}: the last row is truncated" in refusal(path)


def test_spectra_join_along_what_differs(tmp_path):
    for name, angle in (("a.txt", 70), ("b.txt", 50)):
        files.write_sentech(tmp_path / name, SPECTRUM[:, None] * (angle == 50), angles=[angle])
    ds = open_mueller(tmp_path / "*.txt")
    assert_array_equal(ds.mueller_matrix.sel(angle=50), SPECTRUM)
    assert not ds.mueller_matrix.sel(angle=70).any()
