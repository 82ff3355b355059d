"""The files that a desktop leaves in a folder are ignored everywhere."""

import ntpath
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import fsspec
import numpy as np
import pytest
import xarray as xr

from tests.io.files import NAMES, found, physical, planes_of
from tests.io.stores import cube
from tests.pipeline.checks import assert_filtered, is_checkpoint, load, watching
from tests.pipeline.nights import assert_as_one_run, lapse, save_frames
from tests.systems import add_system_files
from xr_mueller import MuellerError, filter_store, open_frames, open_mueller
from xr_mueller._fs.glob import expand_paths
from xr_mueller._fs.names import explain_windows_refusal, fold_name
from xr_mueller._fs.path import FsPath

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Consolidated metadata")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("glob", ["night/*", "night/**/*", "night/*.nc", "night/**"])
def test_a_glob_matches_none(glob):
    os.mkdir("night")
    save_frames(lapse(3), Path("night"), range(3))
    for name in ("System Volume Information", "$RECYCLE.BIN", "__MACOSX"):
        os.mkdir(f"night/{name}")
        shutil.copy("night/t0.nc", f"night/{name}/t9.nc")
    add_system_files("night")
    assert expand_paths(glob) == ["night/t0.nc", "night/t1.nc", "night/t2.nc"]


def test_a_list_that_a_shell_has_expanded_loses_them():
    save_frames(lapse(2), Path(), range(2))
    add_system_files(".")
    assert expand_paths(sorted(os.listdir())) == ["t0.nc", "t1.nc"]
    with pytest.raises(MuellerError, match=r"Thumbs\.db"):
        open_mueller("Thumbs.db")


def test_frames_and_element_images():
    m = physical(3, 5)
    for folder in ("liver", "scan"):
        os.mkdir(folder)
    for name, plane in zip(NAMES, planes_of(m), strict=True):
        np.save(f"liver/{name}.npy", plane)
        np.save(f"scan/{name}.npy", plane)
    add_system_files(".")
    np.testing.assert_array_equal(found("liver"), m)
    np.testing.assert_array_equal(found("liver/*"), m)
    assert open_frames("scan/{frame}").frame.values.tolist() == [f"{name}.npy" for name in NAMES]


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("place", ["folder", "zip", "remote"])
def test_a_store_is_read_in_silence(zarr_format, place, tmp_path):
    cube().to_zarr("scan.zarr", zarr_format=zarr_format, consolidated=False)
    add_system_files("scan.zarr")
    source = "scan.zarr"
    if place == "zip":
        source = shutil.make_archive("scan", "zip", "scan.zarr")
    elif place == "remote":
        source = f"memory://{tmp_path.name}/scan.zarr"
        fsspec.filesystem("memory").put("scan.zarr", source, recursive=True)
    xr.testing.assert_equal(open_mueller(source).compute(), cube())


def test_a_variable_may_have_such_a_name():
    cube().assign({"~$cost": 1.5, "._x": 2}).to_zarr("scan.zarr", consolidated=False)
    assert set(open_mueller("scan.zarr").data_vars) == {"M", "~$cost", "._x"}


def test_a_remote_folder_is_removed_with_them(tmp_path):
    folder = FsPath.from_path(f"memory://{tmp_path.name}/T[K]")
    for name in ("0", ".DS_Store"):
        folder.write_child(name, b"1")
    assert folder.listdir() == folder.list_files() == ["0"]
    folder.remove_tree()
    assert not folder.exists()


def test_a_target_is_replaced_and_appended_to(tmp_path):
    os.mkdir("out.zarr")
    add_system_files("out.zarr")
    ds = lapse(4)
    for overwrite in (False, True):
        filter_store(ds.isel(time=[0, 1]), "out.zarr", overwrite=overwrite)
        add_system_files("out.zarr")
    filter_store(ds, "out.zarr", append="time")
    with pytest.warns(UserWarning, match="not recognized as a component"):  # Zarr's own reader
        assert_as_one_run(tmp_path / "out.zarr", ds)


def test_a_look_into_the_staging_folder_leaves_nothing_behind():
    def look(action, path):
        if action == "rename" and is_checkpoint(path) and not os.path.exists("out.zarr.unfinished/Thumbs.db"):
            add_system_files("out.zarr.unfinished")

    with watching(look):
        counts = filter_store(cube(), "out.zarr", chunks={"t": 1}, workers=1)
    assert_filtered("out.zarr", counts)
    assert os.listdir() == ["out.zarr"]
    assert load("out.zarr").sizes["t"] == 3


@pytest.mark.parametrize(
    "name", ["aux", "AUX.zarr", "nul .txt", "com1", "LPT²", "a:b", "T?", "a.", "a ", "a\tb"]
)
def test_names_that_windows_forbids(name):
    assert explain_windows_refusal(name).startswith("Windows")
    if hasattr(ntpath, "isreserved"):  # from Python 3.13
        assert ntpath.isreserved(f"folder/{name}")


@pytest.mark.parametrize("name", ["auxiliary", "com10", "com0", "T[K]", ".hidden", "a b", "Ψ", "my.con"])
def test_names_that_windows_allows(name):
    assert explain_windows_refusal(name) is None


def test_names_that_a_disk_may_take_as_one():
    assert fold_name("Δ") == fold_name("δ")
    assert fold_name("\u00e9") == fold_name("E\u0301") != fold_name("e")


def test_on_a_mac_a_typed_accent_matches_one_that_finder_has_stored(monkeypatch):
    monkeypatch.setattr("xr_mueller._fs.names.sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr("xr_mueller._fs.local.IS_WINDOWS", False)
    for k in range(2):
        np.save(f"Mu\u0308ller_{k}.npy", np.full((2, 3), k))
    assert len(expand_paths("M\u00fcller_*.npy")) == len(expand_paths("**/M\u00fcller_*.npy")) == 2
    assert open_frames("M\u00fcller_{k}.npy").k.values.tolist() == [0, 1]
