"""What has gone, or is out of reach, is an error. Only what was never written is "no data"."""

import os
import shutil
import tarfile
import threading
import time
from collections import Counter

import h5py
import numpy as np
import pytest
import xarray as xr

from tests.fs import servers
from tests.io.stores import WRITERS, cube, matrices, sixteen
from tests.systems import needs_links
from xr_mueller import MuellerError, open_mueller
from xr_mueller._fs import retry
from xr_mueller._io.formats import zarr_store

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

ZARRS = [kind for kind in WRITERS if "zarr" in kind]
FRAMES = {"M": {"chunks": (1, 10, 12, 4, 4)}}


@pytest.fixture(autouse=True)
def _in_a_folder_and_in_a_hurry(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(retry, "FIRST_RETRY_DELAY_S", 0.01)


@pytest.mark.parametrize("kind", ZARRS)
@pytest.mark.parametrize("part", ["a.zarr", "a.zarr/M", "a chunk"])
def test_what_goes_away_after_opening_is_named_and_may_come_back(tmp_path, kind, part):
    WRITERS[kind](cube(), "a.zarr")
    if part == "a chunk":
        part = max(path for path in tmp_path.glob("a.zarr/M/**/[0-9]*") if path.is_file())
    ds = open_mueller("a.zarr")
    os.rename(part, "elsewhere")
    with pytest.raises(MuellerError, match=r"'M' of 'a\.zarr' at t=.*has gone"):
        ds.mueller.summary().compute()
    os.rename("elsewhere", part)
    xr.testing.assert_identical(ds.compute(), cube())


@pytest.mark.parametrize("part", ["a.zarr", "a.zarr/M/c"])
@pytest.mark.parametrize("written", [[0, 1, 2], [1]])
def test_an_array_too_large_to_list_is_missed_too(monkeypatch, part, written):
    monkeypatch.setattr(zarr_store, "MAX_LISTED_CHUNKS", 2)
    cube().where(cube().t.isin(written)).to_zarr("a.zarr", encoding=FRAMES, write_empty_chunks=False)
    ds = open_mueller("a.zarr", chunks={"t": 1})
    shutil.rmtree(part)
    if part == "a.zarr":
        os.mkdir(part)  # a disk that is not mounted
    with pytest.raises(MuellerError, match="has gone"):
        ds.M[1].compute()


@pytest.mark.parametrize("census", [2, 512])
@pytest.mark.parametrize("options", [{"zarr_format": 2}, {}, {"shards": (2, 10, 12, 4, 4)}])
@pytest.mark.parametrize("empty", [[0], [2, 3], [0, 1, 2, 3]])
def test_what_was_never_written_is_no_data(monkeypatch, census, options, empty):
    monkeypatch.setattr(zarr_store, "MAX_LISTED_CHUNKS", census)
    ds, encoding = cube(t=4), {"M": FRAMES["M"] | {k: v for k, v in options.items() if k == "shards"}}
    ds.M[empty] = np.nan
    ds.to_zarr("a.zarr", encoding=encoding, zarr_format=options.get("zarr_format"), write_empty_chunks=False)
    xr.testing.assert_identical(open_mueller("a.zarr", chunks={"t": 1}).compute(), ds)


@pytest.mark.slow
def test_a_store_that_comes_and_goes_never_gives_wrong_values():
    cube(t=20).to_zarr("a.zarr", encoding=FRAMES)
    ds, ended, outcomes = open_mueller("a.zarr", chunks={"t": 1}), threading.Event(), Counter()

    def flap():
        while not ended.wait(0.002):
            os.rename("a.zarr", "elsewhere")
            time.sleep(0.002)
            os.rename("elsewhere", "a.zarr")

    (thread := threading.Thread(target=flap)).start()
    try:
        for k in range(200):
            try:
                outcomes[np.array_equal(ds.M[k % 20].values, cube(t=20).M[k % 20], equal_nan=True)] += 1
            except MuellerError:
                outcomes["error"] += 1
    finally:
        ended.set()
        thread.join()
    assert set(outcomes) == {True, "error"}


@pytest.mark.parametrize("part", ["a.zarr/M/c/1/0/0/0/0", "a.zarr/M/c", "a.zarr/M", "a.zarr/x"])
@needs_links
def test_a_link_to_nothing_is_not_taken_for_an_unwritten_chunk(part):
    cube().to_zarr("a.zarr", encoding=FRAMES, consolidated=False)
    os.rename(part, "elsewhere")
    os.symlink("/not/mounted", part)
    with pytest.raises(MuellerError, match="leads to nothing"):
        open_mueller("a.zarr").compute()


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_an_array_that_the_store_still_lists_is_missed(zarr_format):
    sixteen(cube()).assign(note=1).to_zarr("a.zarr", zarr_format=zarr_format)
    shutil.rmtree("a.zarr/note")
    with pytest.warns(UserWarning, match=r"'note' of 'a\.zarr' has gone"):
        open_mueller("a.zarr")
    shutil.rmtree("a.zarr/m00")  # without which the others would count as normalized
    with pytest.raises(MuellerError, match=r"'m00' of 'a\.zarr' has gone"):
        open_mueller("a.zarr")


@needs_links
def test_an_element_image_behind_a_broken_link_is_missed(tmp_path):
    os.mkdir("images")
    for i, j in np.ndindex(4, 4):
        np.save(f"images/m{i}{j}.npy", np.eye(3))
    os.remove("images/m00.npy")
    os.symlink("/not/mounted", "images/m00.npy")
    with pytest.raises(MuellerError, match=r"m00\.npy' leads to nothing"):
        open_mueller("images")


@pytest.mark.parametrize("pattern", ["day*/a.npy", "*/[a].np?", "**/a.npy"])
@needs_links
def test_a_glob_does_not_pass_over_a_folder_that_is_out_of_reach(pattern):
    for day in (1, 2, 10):
        os.mkdir(f"day{day}")
        np.save(f"day{day}/a.npy", np.eye(4) * day)
    assert open_mueller(pattern).mueller_matrix[:, 0, 0].values.tolist() == [1, 2, 10]
    os.symlink("/not/mounted", "day3")
    with pytest.raises(MuellerError, match=r"Cannot list.*day3"):
        open_mueller(pattern)


@pytest.mark.slow
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_store_on_the_web_that_cannot_be_listed(tmp_path, zarr_format):
    cube().to_zarr("a.zarr", consolidated=False, zarr_format=zarr_format)
    cube().to_zarr("b.zarr", zarr_format=zarr_format)
    with servers.web(tmp_path) as server:
        xr.testing.assert_identical(open_mueller(f"{server.url}/a.zarr").compute(), cube())
        server.interfere = lambda method, path: path.endswith("zarr") and (200, "Welcome")
        with pytest.raises(MuellerError, match="cannot be listed"):
            open_mueller(f"{server.url}/a.zarr")
    with servers.web(tmp_path, listings=False) as server:
        xr.testing.assert_identical(open_mueller(f"{server.url}/b.zarr").compute(), cube())
        with pytest.raises(MuellerError, match=r"a\.zarr.*cannot be listed"):
            open_mueller(f"{server.url}/a.zarr")


def web_sources():
    m = matrices((3, 10, 12))
    WRITERS["zarr 3, sharded"](cube(), "a.zarr")
    np.save("a.npy", m)
    with h5py.File("a.h5", "w") as file:
        file["M"] = m
    return m


@pytest.mark.slow
@pytest.mark.parametrize("status", [429, 500, 503])
@pytest.mark.parametrize("name", ["a.zarr", "a.npy", "a.h5"])
def test_passing_faults_of_a_web_server_are_waited_out(tmp_path, name, status):
    m, asked = web_sources(), Counter()

    def at_first(method, path):
        asked[method, path] += 1
        return asked[method, path] in (1, 2, 4, 6) and status

    with servers.web(tmp_path) as server:
        server.interfere = at_first
        np.testing.assert_array_equal(open_mueller(f"{server.url}/{name}").mueller.to_matrix(), m)


@pytest.mark.slow
@pytest.mark.parametrize(("status", "tries"), [(503, retry.MAX_ATTEMPTS), (403, 1)])
def test_a_lasting_fault_is_named_after_a_few_tries(tmp_path, status, tries):
    cube().to_zarr("a.zarr", encoding=FRAMES)
    with servers.web(tmp_path) as server:
        ds, asked = open_mueller(f"{server.url}/a.zarr", chunks={"t": 1}), []
        server.interfere = lambda method, path: asked.append(path) or status
        with pytest.raises(MuellerError, match=rf"a\.zarr' at t=1.*{status}"):
            ds.M[1].compute()
        assert len(asked) == tries
        with pytest.raises(MuellerError, match=str(status)):
            open_mueller(f"{server.url}/a.zarr")


@pytest.mark.slow
def test_a_time_out_is_tried_again_and_a_server_that_is_down_is_no_absence(tmp_path):
    import aiohttp

    cube().to_zarr("a.zarr", encoding=FRAMES)
    options, slow = {"client_kwargs": {"timeout": aiohttp.ClientTimeout(total=1)}}, [1.2]
    with servers.web(tmp_path) as server:
        ds = open_mueller(f"{server.url}/a.zarr", storage_options=options)
        server.interfere = lambda method, path: slow and time.sleep(slow.pop())
        xr.testing.assert_identical(ds.compute(), cube())
        assert not slow
    with pytest.raises(MuellerError, match=r"(?i)connect"):
        open_mueller(f"{server.url}/a.zarr")


@pytest.mark.slow
def test_a_server_that_sends_all_for_a_range(tmp_path):
    web_sources()
    with servers.web(tmp_path, ranges=False) as server:
        xr.testing.assert_identical(open_mueller(f"{server.url}/a.zarr", chunks={"y": 5}).compute(), cube())


def test_a_tar_file_that_was_cut_between_its_members():
    cube().to_zarr("a.zarr", encoding=FRAMES)
    os.rename("a.zarr/M", "a.zarr/zz")  # so that its chunks come last
    with tarfile.open("a.tar", "w") as archive:
        archive.add("a.zarr")
    with tarfile.open("a.tar") as archive:
        os.truncate("a.tar", archive.getmember("a.zarr/zz/c/2").offset)
    with pytest.raises(MuellerError, match="truncated"):
        open_mueller("tar://a.zarr::a.tar")
