"""The reports and tables of scattering codes, and blocks of rows that a line labels."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.io.containers import AS_VARIABLES, saved
from tests.io.files import NAMES, PLAIN, found, physical, put, refusal, write_workbook
from tests.io.text.scattering import (
    ANGLES,
    SIX,
    SIXTEEN,
    coefficients,
    mirror_symmetric,
    report,
    rows_of,
    table,
)
from xr_mueller import MuellerWarning, export, filter_store, open_mueller
from xr_mueller._cli import main

pytestmark = pytest.mark.filterwarnings("error::xr_mueller.MuellerWarning")

M, OTHER = mirror_symmetric(0), mirror_symmetric(1)
GENERAL = physical(len(ANGLES)) * M[:, :1, :1]
F_NAMES = [f"F{place}" for place in SIX]


def assert_same(matrices, expected):
    assert_allclose(matrices, expected, rtol=2e-4)


@pytest.mark.parametrize(("m", "places"), [(M, SIX), (GENERAL, SIXTEEN)], ids=["six", "sixteen"])
@pytest.mark.parametrize("end", [[], coefficients(), coefficients(("22", "33")) * 2], ids=["0", "1", "2"])
def test_one_run(tmp_path, m, places, end):
    results = [" total scattering", *table(m, places, sized=True), *end]
    ds = open_mueller(put(tmp_path / "a.dat", *report(results)))
    assert_same(ds.mueller_matrix, m)
    assert_allclose(ds.indexes["angle"], ANGLES)


def two_runs_with_diffuse_tables(path):
    runs = [
        [*table(k * M, sized=True), " diffuse scattering matrix ", *table(k * OTHER), *coefficients()]
        for k in (1, 2)
    ]
    return put(path, *report(*runs))


def test_runs_and_their_diffuse_tables_are_told_apart(tmp_path):
    ds = open_mueller(two_runs_with_diffuse_tables(tmp_path / "a.dat"))
    cube = ds.mueller_matrix.set_index(point=["run", "part", "angle"])
    for run in (1, 2):
        assert_same(cube.sel(run=run, part="total"), run * M)
        assert_same(cube.sel(run=run, part="diffuse"), run * OTHER)


def test_a_diffuse_ratio_above_one_changes_no_other_row(tmp_path):
    noisy = OTHER.copy()
    noisy[0, 1, 1] = 3 * noisy[0, 0, 0]
    results = [*table(M, sized=True), " diffuse scattering matrix ", *table(noisy)]
    assert_same(found(put(tmp_path / "a.dat", *report(results))), np.concatenate([M, noisy]))


def test_reflection_and_transmission(tmp_path):
    results = [" reflection", *table(M, sized=True), " transmission", *table(OTHER)]
    ds = open_mueller(put(tmp_path / "a.dat", *report(results)))
    assert ds.part.values.tolist() == ["reflection"] * 7 + ["transmission"] * 7
    assert_same(ds.mueller_matrix, np.concatenate([M, OTHER]))


def test_a_map_of_both_hemispheres(tmp_path):
    directions = [f"{kx:9.5f}{-0.5:9.5f}" for kx in np.linspace(-0.6, 0.6, 7)]
    rows = [
        "    kx      ky " + "     ".join(SIXTEEN),
        *rows_of(GENERAL, SIXTEEN, ratios=True, directions=directions),
    ]
    results = [" backward hemisphere scattering", *rows, " forward hemisphere scattering", *rows]
    ds = open_mueller(put(tmp_path / "a.dat", *report(results)))
    assert_same(ds.mueller_matrix, np.concatenate([GENERAL] * 2))
    assert (ds.part.values[[0, -1]].tolist(), ds.kx[0]) == (["backward", "forward"], -0.6)


def test_a_truncated_report(tmp_path):
    lines = report(table(M, sized=True), table(OTHER, sized=True))
    assert "given as 7, but the table has 5 rows" in refusal(put(tmp_path / "a.dat", *lines[:-2]))


def test_a_run_with_other_columns_is_not_lost_in_silence(tmp_path):
    lines = report(table(M, sized=True), table(GENERAL, SIXTEEN, sized=True))
    with pytest.warns(MuellerWarning, match=f"line {len(lines) - 7}: the rows below this line are left out"):
        assert_same(found(put(tmp_path / "a.dat", *lines)), M)


@pytest.mark.parametrize("remark", [["the lamp was changed at this point"], ["new gain", "5"]])
def test_rows_below_a_remark_are_not_lost_in_silence(tmp_path, remark):
    rows = rows_of(M, SIX)
    path = put(tmp_path / "a.dat", " ".join(["theta", *F_NAMES]), *rows[:4], *remark, *rows[4:])
    with pytest.warns(MuellerWarning, match="line 6: the rows below this line are left out"):
        assert_same(found(path), M[:4])


@pytest.mark.parametrize("start", [0, 1], ids=["titled", "bare"])
def test_coefficients_alone_are_no_matrix(tmp_path, start):
    assert "no Mueller matrix" in refusal(put(tmp_path / "a.dat", *coefficients(("22", "33"))[start:]))


@pytest.mark.parametrize(("m", "places"), [(M, SIX), (GENERAL, SIXTEEN)], ids=["six", "sixteen"])
def test_a_table_cut_from_a_report_whose_numbers_can_only_be_ratios(tmp_path, m, places):
    path = put(tmp_path / "a.dat", *table(m, places), *coefficients()[1:])
    with pytest.warns(MuellerWarning, match="does not say .* taken as ratios"):
        assert_same(found(path), m)


def test_a_table_that_can_be_read_both_ways(tmp_path):
    bright = 100 * M
    with pytest.warns(MuellerWarning, match="does not say .* taken as the elements themselves"):
        assert_same(found(put(tmp_path / "a.dat", *table(bright)))[:, 1, 1], M[:, 1, 1] / M[:, 0, 0])
    assert_same(found(put(tmp_path / "a.dat", "# normalized with S11", *table(bright))), bright)


def test_a_table_whose_numbers_cannot_be_ratios(tmp_path):
    lines = [" scattering matrix elements", table(M)[0], *rows_of(M, SIX)]
    assert_same(found(put(tmp_path / "a.dat", *lines)), M)


def test_named_elements_are_never_multiplied_on_suspicion(tmp_path):
    path = put(tmp_path / "a.dat", " ".join(["theta", *F_NAMES]), *rows_of(M, SIX, ratios=True))
    with pytest.warns(MuellerWarning, match="often exceed 'F11'"):
        assert_same(found(path)[:, 1, 1], M[:, 1, 1] / M[:, 0, 0])


SPHERE = {"11": 2.0, "12": -0.6, "33": 1.2, "34": 0.5}


@pytest.mark.parametrize("container", AS_VARIABLES)
def test_the_four_elements_of_spheres(tmp_path, container):
    source = saved(tmp_path, container, {f"S{k}": np.full((5, 7), value) for k, value in SPHERE.items()})
    with pytest.warns(MuellerWarning, match="taken as those of spheres"):
        matrices = found(source)
    expected = [[2, -0.6, 0, 0], [-0.6, 2, 0, 0], [0, 0, 1.2, 0.5], [0, 0, -0.5, 1.2]]
    assert_allclose(matrices, np.broadcast_to(expected, (5, 7, 4, 4)), atol=1e-6)


def test_spheres_as_ratios(tmp_path):
    path = put(tmp_path / "a.dat", "theta S11 -S12/S11 S33/S11 S34/S11", "10 2 0.3 0.6 0.25")
    with pytest.warns(MuellerWarning, match="taken as those of spheres"):
        assert_allclose(found(path)[0, [1, 1, 3, 3], [0, 1, 2, 3]], [-0.6, 2, -0.5, 1.2])


@pytest.mark.parametrize("names", ["M11 M12 M33 M34", "S11 S12 S22 S33", "S11 S12 S22 S33 S34"])
def test_other_elements_are_not_those_of_spheres(tmp_path, names):
    count = len(names.split())
    with pytest.warns(MuellerWarning, match="lacks the elements"):
        matrices = found(put(tmp_path / "a.dat", f"theta {names}", "10" + " 0.5" * count))
    assert np.isfinite(matrices).sum() == count


@pytest.mark.parametrize(
    ("heading", "name", "attrs"),
    [("cos(theta)", "cos_theta", {}), ("gain(theta)", "gain", {}), ("field(T)", "field", {"units": "T"})],
)
def test_the_argument_of_a_function_is_no_unit(tmp_path, heading, name, attrs):
    ds = open_mueller(put(tmp_path / "a.dat", " ".join([heading, *F_NAMES]), *rows_of(M, SIX)))
    assert ds[name].attrs == attrs


def blocks(label, names, *, repeat_header=True, values=("0.4", "0.6")):
    header = " ".join(["Theta[deg]", *names])
    lines = [label.format(values[0]), header, *rows_of(M, names), label.format(values[1])]
    return [*lines, *[header] * repeat_header, *rows_of(OTHER, names)]


@pytest.mark.parametrize("repeat_header", [True, False])
@pytest.mark.parametrize("names", [F_NAMES, NAMES], ids=["F", "M"])
@pytest.mark.parametrize("label", ["# lambda [um] = {}", "Wavelength: {} µm", "% n = 1.5, wl = {} um x = 3"])
def test_blocks_keep_the_wavelength_that_heads_each(tmp_path, label, names, repeat_header):
    ds = open_mueller(put(tmp_path / "a.dat", *blocks(label, names, repeat_header=repeat_header)))
    assert_same(ds.mueller_matrix.sel(wavelength=0.4), M)
    assert_same(ds.mueller_matrix.sel(wavelength=0.6), OTHER)
    assert (ds.wavelength.units, set(ds.coords)) == ("um", {"angle", "wavelength", "row", "col"})


def test_blocks_on_a_sheet(tmp_path):
    rows = [[line] if "=" in line else line.split() for line in blocks("lambda [um] = {}", NAMES)]
    ds = open_mueller(write_workbook(tmp_path / "a.xlsx", {"film": rows}))
    assert_same(ds.mueller_matrix.sel(wavelength=0.6), OTHER)


def test_an_outer_label_holds_for_the_blocks_below_it(tmp_path):
    inner = blocks("# lambda = {}", F_NAMES)
    ds = open_mueller(put(tmp_path / "a.dat", "# temperature = 20", *inner, "# temperature = 30", *inner))
    assert ds.mueller_matrix.dims[:3] == ("temperature", "angle", "wavelength")
    assert_same(ds.mueller_matrix.sel(temperature=30, wavelength=0.4), M)


@pytest.mark.parametrize(
    ("lines", "problem"),
    [
        (blocks("# lambda = {}", F_NAMES)[1:], "is not stated for the first rows"),
        (blocks("# lambda = {}", F_NAMES, values=("400 nm", "0.6 um")), "changes its unit"),
    ],
)
def test_labels_that_make_no_coordinate(tmp_path, lines, problem):
    with pytest.warns(MuellerWarning, match=problem):
        assert "wavelength" not in open_mueller(put(tmp_path / "a.dat", *lines)).coords


def test_a_date_or_a_clock_is_no_value(tmp_path):
    lines = blocks("# date: {0}-01-31, time: {0}:30", F_NAMES, values=(10, 11))
    assert "time" not in open_mueller(put(tmp_path / "a.dat", *lines)).coords


def test_a_mean_below_each_block(tmp_path):
    lines = blocks("# lambda = {}", NAMES)
    means = [PLAIN.row(["Mean", *m.mean(0).flat]) for m in (M, OTHER)]
    with pytest.warns(MuellerWarning, match="line 10: 'Mean' and line 20: 'Mean' are each left out"):
        ds = open_mueller(put(tmp_path / "a.dat", *lines[:9], means[0], *lines[9:], means[1]))
    assert_same(ds.mueller_matrix.sel(wavelength=0.6), OTHER)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["zarr", "nc"])
def test_a_report_is_checked_filtered_and_exported(tmp_path, capsys, suffix):
    source, target = two_runs_with_diffuse_tables(tmp_path / "a.dat"), tmp_path / f"out.{suffix}"
    assert main(["check", str(source)]) == 0
    assert "28" in capsys.readouterr().out
    assert filter_store(source, target).physical == 28
    with xr.open_dataset(target) as stored:
        assert_same(stored.mueller_matrix, np.concatenate([M, OTHER, 2 * M, 2 * OTHER]))
    export(target, tmp_path / "out.csv")
    rows = pd.read_csv(tmp_path / "out.csv").query("run == 2 and part == 'diffuse'")
    assert_allclose(rows.angle, ANGLES)
