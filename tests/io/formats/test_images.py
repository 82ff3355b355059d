import shutil

import numpy as np
import pandas as pd
import pytest
import tifffile
from numpy.testing import assert_array_equal

from tests.io.files import PAIRS, Style, matrices, put, refusal, values, write_images
from xr_mueller import MuellerError, open_mueller
from xr_mueller._io import api

M = matrices(3, 5)


@pytest.fixture
def folder(tmp_path):
    return write_images(tmp_path / "scan", M)


def save_each(folder, save, suffix, m=M):
    for i, j in PAIRS:
        save(folder / f"m{i}{j}{suffix}", m[..., i, j])
    return folder


def edit(path, line, change):
    lines = path.read_text().splitlines()
    lines[line - 1] = change(lines[line - 1])
    put(path, *lines)


@pytest.mark.parametrize(("name", "base"), [("m{}{}.txt", 0), ("cervix 550nm_M{}_{}.CSV", 1), ("{}{}", 1)])
def test_names(tmp_path, name, base):
    ds = open_mueller(write_images(tmp_path, M, name=name, base=base))
    assert ds.mueller_matrix.dims == ("y", "x", "row", "col")
    assert_array_equal(ds.mueller_matrix, M)


@pytest.mark.parametrize(
    ("save", "suffix"),
    [
        (np.save, ".npy"),
        (lambda path, image: np.save(path, np.asfortranarray(image)), ".npy"),
        (tifffile.imwrite, ".tif"),
        (lambda path, image: tifffile.imwrite(path, image, compression="zlib", rowsperstrip=2), ".TIFF"),
        (np.savetxt, ".dat"),
        (lambda path, image: pd.DataFrame(image).to_csv(path), ".csv"),
        (lambda path, image: pd.DataFrame(image).to_csv(path, index=False), ".csv"),
        (lambda path, image: np.savetxt(path, image, header="3 5", comments=""), ".dat"),
    ],
)
def test_writers(tmp_path, save, suffix):
    assert_array_equal(values(save_each(tmp_path, save, suffix)), M)


def test_coordinates_in_the_margins(tmp_path):
    y, x = [9.5, 8, 7], np.arange(5) / 4
    ds = open_mueller(save_each(tmp_path, lambda path, image: pd.DataFrame(image, y, x).to_csv(path), ".csv"))
    assert_array_equal(ds.mueller_matrix, M)
    assert (ds.y.values.tolist(), ds.x.values.tolist()) == (y, list(x))


def test_other_files_do_no_harm(folder):
    for name in ("notes.txt", "MM_11.png", "._MM_11.dat", "MM_12.dat.bak", "dark_00.dat", "run_12.txt"):
        put(folder / name, "something else")
    (folder / "MM_13").mkdir()
    write_images(folder, 0 * M, name="MM_std_{}{}.dat")
    assert_array_equal(values(folder), M)


def test_two_sets_need_a_choice(folder):
    write_images(folder, M / 10, Style(number="{:.17g}"), name="raw{}{}.dat")
    assert "'mm' and 'raw'. Choose one with var=" in refusal(folder)
    assert_array_equal(values(folder, var="raw"), M / 10)
    assert_array_equal(values(folder / "MM_*.dat"), M)
    assert "Choose 'mm' or 'raw'" in refusal(folder, var="cooked")


def test_the_first_element_may_be_absent(tmp_path, folder):
    (folder / "MM_11.dat").unlink()
    assert_array_equal(values(folder)[..., 0, 0], np.ones((3, 5)))
    (write_images(tmp_path, 1000 * M) / "MM_11.dat").unlink()
    with pytest.warns(UserWarning, match="taken as 1"):
        open_mueller(tmp_path)


def test_missing_and_doubled_files(folder):
    shutil.copy(folder / "MM_23.dat", folder / "MM_23.csv")
    assert "MM_23.csv" in refusal(folder)
    (folder / "MM_23.csv").rename(folder / "mm23.dat")
    assert "doubled" in refusal(folder)
    (folder / "mm23.dat").unlink()
    (folder / "MM_23.dat").unlink()
    for source in (folder, folder / "MM_*"):
        assert "'MM_23'" in refusal(source)


@pytest.mark.parametrize(
    ("line", "change", "words"),
    [
        (2, lambda row: row + " 1", "line 2: the row has 6 cells"),
        (1, lambda row: row + " 1", "line 1: the row has 6 cells"),
        (1, lambda row: row[9:], "line 1: the row has 4 cells"),
        (3, lambda row: row[:12], "line 3: the row has 2 cells"),
        (1, lambda row: "oops" + row, "line 1: 'oops"),
        (2, lambda row: row + "\0\0", "line 2: there is a zero byte"),
        (3, lambda row: "", "is 2 × 5, but"),
        (1, lambda row: f"4 5\n{row}", "line 1: the size is given as 4 by 5"),
    ],
)
def test_damage_is_located(folder, line, change, words):
    edit(folder / "MM_32.dat", line, change)
    assert "MM_32.dat" in refusal(folder)
    assert words in refusal(folder)


def test_a_row_too_long_does_not_make_up_for_one_too_short(folder):
    put(folder / "MM_32.dat", "1 2 3 4 5", "1 2 3 4", "1 2 3 4 5 6", "1 2 3 4 5")
    assert "line 2: the row has 4 cells" in refusal(folder)


def test_an_empty_file_and_an_empty_folder(tmp_path, folder):
    (folder / "MM_44.dat").write_text("")
    assert "MM_44.dat' is empty" in refusal(folder)
    assert "give a glob" in refusal(tmp_path)
    assert "give its folder" in refusal(folder / "MM_11.dat")


@pytest.mark.parametrize("trailing", [False, True])
def test_a_masked_border_is_kept(tmp_path, trailing):
    m = np.pad(M, [(1, 1), (1, 1), (0, 0), (0, 0)], constant_values=np.nan)
    assert_array_equal(values(write_images(tmp_path, m, Style(",", trailing=trailing))), m)


def test_a_title_has_no_say_in_the_delimiter(tmp_path):
    m = matrices(2, 2)
    assert_array_equal(
        values(write_images(tmp_path, m, Style(decimal=",", titles=("Film, 20 °C; run 3",)))), m
    )


def test_a_comma_between_two_integers_is_ambiguous(tmp_path):
    write_images(tmp_path, np.full((2, 1, 4, 4), 1.5), Style(decimal=",", number="{:g}"))
    assert "line 1: '1,5' could be two numbers" in refusal(tmp_path)
    assert values(tmp_path, decimal=",")[..., 0, 0].tolist() == [[1.5], [1.5]]
    assert values(tmp_path, delimiter=",")[..., 0, 0].tolist() == [[1, 5], [1, 5]]


def test_folders_stack_in_natural_order(tmp_path):
    cube = matrices(3, 3, 5)
    for name, m in zip(("t2", "t9", "t10"), cube, strict=True):
        write_images(tmp_path / name, m)
    ds = open_mueller(tmp_path / "t*")
    assert ds.file.values.tolist() == ["t2", "t9", "t10"]
    assert_array_equal(ds.mueller_matrix, cube)
    ds = open_mueller([tmp_path / "t10", tmp_path / "t2"], concat_dim="time", chunks={"time": 2, "y": 1})
    assert ds.mueller_matrix.data.chunksize == (2, 1, 5, 4, 4)
    assert_array_equal(ds.mueller_matrix, cube[[2, 0]])
    assert_array_equal(values(tmp_path / "t*", concat_dim="y"), np.concatenate(cube))
    write_images(tmp_path / "t11", matrices(4, 5))
    assert "t11" in refusal(tmp_path / "t*")


def test_a_long_series_of_text_is_not_held_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(api, "_MAX_PARSED_BYTES", 1)
    ds = open_mueller([write_images(tmp_path / name, M) for name in "ab"])
    assert_array_equal(ds.mueller_matrix, [M, M])
    put(tmp_path / "b" / "MM_11.dat", "1 2 3")
    with pytest.raises(MuellerError, match=r"MM_11\.dat.*has changed"):
        ds.load()
