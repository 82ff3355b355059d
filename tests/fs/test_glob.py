"""Which files a glob, a pattern or a list stands for."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
import zarr

from tests.io.files import NAMES, found, physical, planes_of
from tests.systems import needs_posix_names, only_windows
from xr_mueller import MuellerError, export, filter_store, open_frames, open_mueller
from xr_mueller._fs.glob import expand_paths

M = physical(3, 5)
DS = xr.Dataset({"M": (("y", "x", "row", "col"), M)})


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(*names):
    """An image for each name, filled with its place in the list."""
    for k, name in enumerate(names):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        with open(name, "wb") as file:
            np.save(file, np.full((5, 6), k))


@pytest.mark.parametrize(
    "glob", ["day/run[1]/t*.nc", "*/run[1]/t*.nc", "**/run[1]/t*.nc", "day/run[1]/**/*.nc", "day/run[[]1]/*"]
)
def test_a_folder_that_exists_is_taken_literally(glob):
    save("day/run[1]/t0.nc", "day/run1/t1.nc", "night/run1/t2.nc")
    assert expand_paths(glob) == ["day/run[1]/t0.nc"]
    shutil.make_archive("a", "zip")
    archive = Path("a.zip").resolve()
    assert expand_paths(f"zip://{glob}::{archive}") == [f"zip://day/run[1]/t0.nc::{archive}"]


def test_a_real_folder_without_matches_does_not_give_way_to_its_neighbour():
    save("run[1]/other.txt", "run1/t0.nc")
    for glob in ("run[1]/t*.nc", "run[1]/t0.nc"):
        with pytest.raises(FileNotFoundError, match="Nothing matches"):
            expand_paths(glob)


def test_brackets_are_a_glob_where_no_such_name_exists():
    save("run1/t[0].nc", "run2/t[0].nc", "run2/t0.nc", "run3/t[0].nc")
    assert expand_paths("run[12]/t[0].nc") == ["run1/t[0].nc", "run2/t[0].nc"]


@pytest.mark.parametrize(
    ("folder", "neighbour"),
    [
        ("run[1]", "run1"),
        ("{run}", "other"),
        ("{3F25-04E0}/set {a}", "{3F25-04E0}/set b"),
        pytest.param("why?[1]", "why_[1]", marks=needs_posix_names),
    ],
)
def test_a_folder_that_exists_is_taken_literally_in_a_pattern(folder, neighbour):
    save(f"{folder}/0.npy", f"{folder}/1.npy", f"{neighbour}/0.npy", f"{neighbour}/1.npy")
    shutil.make_archive("a", "zip")
    for pattern in (folder + "/{k}.npy", f"zip://{folder}/{{k}}.npy::{Path('a.zip').resolve()}"):
        frames = open_frames(pattern)
        assert frames.dims == ("k", "y", "x")
        assert frames[:, 0, 0].values.tolist() == [0, 1]
    assert open_frames(f"{folder}/1*.npy")[0, 0] == 1


@needs_posix_names
def test_a_stray_file_named_like_a_glob_hides_no_frames():
    save("0.npy", "1.npy", "*.npy")
    assert open_frames("{k:d}.npy").k.values.tolist() == [0, 1]


@pytest.mark.parametrize("suffix", ["tif", "TIF"])
@pytest.mark.parametrize(
    ("pattern", "name"), [("R{k:d}", "R{}"), ("{k}/frame", "{}/frame"), ("**/R{k}", "deep/R{}")]
)
def test_the_suffix_of_frames_matches_in_any_case(pattern, name, suffix):
    save(*(f"{name.format(k)}.{end}" for k, end in enumerate(["tif", "TIF", "Tif"])))
    assert open_frames(f"{pattern}.{suffix}")[:, 0, 0].values.tolist() == [0, 1, 2]


def test_the_exact_suffix_is_chosen_where_both_exist():
    save("0.tif", "0.TIF", "1.TIF")
    if len(os.listdir()) < 3:
        pytest.skip("this disk does not tell the case")
    assert expand_paths("*.tif") == ["0.tif", "1.TIF"]


@pytest.mark.parametrize("source", [".", "M*.tif", "*.TIF"])
def test_the_suffix_of_element_images_matches_in_any_case(source):
    for k, (name, plane) in enumerate(zip(NAMES, planes_of(M), strict=True)):
        tifffile.imwrite(f"{name}.{'tif' if k < 12 else 'TIF'}", plane)
    np.testing.assert_array_equal(found(source), M)


NO_PATHS = {
    "Dataset": DS,
    "DataArray": xr.DataArray(["a.nc"]),
    "DataTree": xr.DataTree.from_dict({"scan": DS}),
    "Variable": DS.M.variable,
    "ndarray": np.array(1.0),
    "Array": DS.chunk().M.data,
    "DataFrame": pd.DataFrame({"a.nc": [1]}),
    "dict": {"a.nc": M},
    "Group": zarr.open_group({}),
}


@pytest.mark.parametrize("name", NO_PATHS)
@pytest.mark.parametrize("function", [open_mueller, open_frames, lambda data: open_mueller(["a.nc", data])])
def test_data_is_not_taken_for_paths(name, function):
    if function is open_mueller and name in ("Dataset", "DataArray", "DataTree"):
        function = lambda data: open_mueller([data])  # noqa: E731  alone, it is a source
    with pytest.raises(MuellerError, match=rf"^Cannot open {name}: .*is not a path") as caught:
        function(NO_PATHS[name])
    assert not isinstance(caught.value, FileNotFoundError)


@pytest.mark.parametrize(("function", "target"), [(filter_store, "a.zarr"), (export, "a.csv")])
def test_a_mapping_is_no_source(function, target):
    with pytest.raises(MuellerError, match="Cannot open dict: it is not a path"):
        function({"M": M}, target)


@pytest.mark.parametrize(
    "kind", [np.array, pd.Series, pd.Index, iter, lambda names: dict.fromkeys(names).keys()]
)
def test_any_sequence_of_paths_is_a_list(kind):
    assert expand_paths(kind(["b.nc", "a.nc"])) == ["b.nc", "a.nc"]


def spell_on_windows(folder):
    """The ways to write a folder on Windows."""
    plain = str(folder)
    drive, rest = os.path.splitdrive(plain)
    return {
        "backslashes": plain + "\\",
        "slashes": folder.as_posix() + "/",
        "mixed": folder.as_posix() + "\\",
        "lower case": plain.lower() + "\\",
        "without a drive": rest + "\\",
        "only a drive": drive,
        "relative": ".\\",
        "extended": f"\\\\?\\{plain}\\",
        "UNC": f"\\\\localhost\\{drive[:1]}$" + rest + "\\",
        "UNC with slashes": f"//localhost/{drive[:1]}$" + rest.replace("\\", "/") + "/",
        "URL": f"file:///{folder.as_posix()}/",
    }


@only_windows
@pytest.mark.parametrize("spelling", spell_on_windows(Path("C:/a")))
def test_globs_and_patterns_in_every_spelling_of_windows(tmp_path, spelling):
    start = spell_on_windows(tmp_path)[spelling]
    if "UNC" in spelling and not os.path.isdir(start):
        pytest.skip("this machine does not share its drive")
    for folder in ("night", "scan/1", "scan/2"):
        os.makedirs(folder)
    for hour in range(3):
        DS.assign_coords(time=hour).to_netcdf(f"night/t{hour}.nc")
    save("scan/1/a0.npy", "scan/1/a1.npy", "scan/2/A0.npy", "scan/2/a1.NPY")

    for glob in ("night\\t?.nc", "night/t[0-2].nc", "NIGHT\\T*.NC", "n*\\*.nc", "**\\T*.nc"):
        with open_mueller(start + glob) as ds:
            assert ds.time.values.tolist() == [0, 1, 2]
    for pattern in ("scan\\{g}\\a{a}.npy", "scan/{g:d}/A{a:d}.npy"):
        assert open_frames(start + pattern)[..., 0, 0].values.tolist() == [[0, 1], [2, 3]]
    assert (
        filter_store(start + "night\\*.nc", start + "out", each=True).result.values.tolist()
        == ["written"] * 3
    )
    assert filter_store(start + "night\\*.nc", start + "lapse.zarr", append="time").appended == 3
    assert filter_store(start + "night\\t0.nc", start + "out.nc").physical == 15
    assert sorted(os.listdir("out")) == ["t0.zarr", "t1.zarr", "t2.zarr"]
    with pytest.raises(MuellerError, match="would destroy"):
        filter_store(start + "night\\t0.nc", "night/t0.nc", overwrite=True)


def test_matches_and_messages_keep_the_separator_of_the_system():
    os.mkdir("night")
    DS.to_netcdf("night/t0.nc")
    table = filter_store(os.path.join("night", "*.nc"), "out", each=True)
    assert table.source.item() == os.path.join("night", "t0.nc")
    assert table.target.item() == os.path.join("out", "t0.zarr")
    for name in (r"night\absent.nc", r"night\absent*.nc", r"night\{g}.png"):
        with pytest.raises(MuellerError, match=re.escape(f"'{name}'")):
            (open_frames if "{" in name else open_mueller)(name)
