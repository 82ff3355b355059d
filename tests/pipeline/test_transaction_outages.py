"""The source goes away during a run, or the power does."""

import os
import shutil

import pytest
import xarray as xr

from tests.command import convert
from tests.io.stores import cube
from tests.pipeline import victim
from tests.pipeline.checks import (
    FRAMES,
    assert_filtered,
    frames,
    is_checkpoint,
    load,
    snapshot,
    touched,
    watching,
)
from tests.pipeline.victim import KILLED, killed_after_two_blocks
from tests.systems import IS_WINDOWS
from xr_mueller import MuellerError, filter_store


def after_first_block(*actions):
    waiting = list(actions)
    return watching(
        lambda action, path: action == "rename" and is_checkpoint(path) and waiting and waiting.pop(0)()
    )


@pytest.mark.parametrize("function", [filter_store, convert])
@pytest.mark.parametrize("part", ["", "M"])
def test_a_source_that_goes_away_keeps_the_old_target_and_the_finished_blocks(scan, out, part, function):
    cube(seed=5).to_zarr(out)
    before, away = snapshot(out), scan.with_name("away")
    options = {"chunks": FRAMES, "workers": 1, "overwrite": True}
    with (
        after_first_block(lambda: (scan / part).rename(away)),
        pytest.raises(MuellerError, match=r"scan\.zarr.*gone"),
    ):
        function(scan, out, **options)
    assert snapshot(out) == before
    away.rename(scan / part)
    with touched() as seen:
        function(scan, out, **options)
    assert len(frames(seen["read"])) == 2
    assert_filtered(out) if function is filter_store else xr.testing.assert_equal(load(out), cube())


def test_chunks_of_a_large_array_that_were_away_for_a_moment(tmp_path, out, monkeypatch):
    monkeypatch.setattr("xr_mueller._io.formats.zarr_store.MAX_LISTED_CHUNKS", 2)
    ds, scan = cube(t=5), tmp_path / "scan.zarr"
    ds.to_zarr(scan, encoding={"M": {"chunks": (1, 10, 12, 4, 4)}})
    moves = [(scan / f"M/c/{k}", tmp_path / str(k)) for k in (1, 2, 3)]
    leave, come_back = (lambda: [a.rename(b) for a, b in moves]), (lambda: [b.rename(a) for a, b in moves])
    with after_first_block(leave, int, int, come_back), pytest.raises(MuellerError, match="source changed"):
        filter_store(scan, out, chunks=FRAMES, workers=1)
    with pytest.warns(UserWarning, match="Starting again"):
        assert_filtered(out, filter_store(scan, out, chunks=FRAMES), ds)


@pytest.mark.parametrize("chunks", [None, {}])
@pytest.mark.parametrize("when", ["before", "during"])
def test_a_store_that_the_user_has_opened_is_watched_too(scan, out, when, chunks):
    ds = xr.open_zarr(scan, chunks=chunks)
    if when == "before":
        shutil.rmtree(scan)
    with (
        after_first_block(lambda: shutil.rmtree(scan)),
        pytest.raises(MuellerError, match=r"scan\.zarr.*gone"),
    ):
        filter_store(ds, out, chunks=FRAMES, workers=1)
    assert not out.exists()


HARMS = {
    "cut": lambda data: data[:-7],
    "zeroed": lambda data: bytes(len(data)),
    "a hole": lambda data: data[:20] + bytes(20) + data[40:],
}


@pytest.mark.slow
@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize(
    ("variable", "compression"), [("M", "lz4"), ("M", "none"), ("mueller_status", "zlib")]
)
def test_a_chunk_that_did_not_reach_the_disk_is_written_again(scan, out, harm, variable, compression):
    killed_after_two_blocks(scan, out, compression=compression)
    frame = int(next(out.parent.glob("*.unfinished/*/c/*_*")).name.split("_")[0][-1])
    chunk = next(p for p in out.parent.glob(f"*.unfinished/*/r/{variable}/c/{frame}/**/0") if p.is_file())
    chunk.write_bytes(HARMS[harm](chunk.read_bytes()))
    with touched() as seen:
        counts = filter_store(scan, out, chunks=FRAMES, compression=compression)
    assert len(frames(seen["read"])) == 2
    assert frame in frames(seen["read"])
    assert_filtered(out, counts)


@pytest.mark.slow
def test_a_complete_result_is_checked_before_it_is_moved(scan, out):
    assert victim.run(scan, out, at=0, where="out.zarr$") == KILLED
    for file in out.parent.glob("*.unfinished/*/r/**/*"):
        if file.is_file():
            file.write_bytes(HARMS["zeroed"](file.read_bytes()))
    assert_filtered(out, filter_store(scan, out, chunks=FRAMES))


@pytest.mark.slow
def test_a_kill_while_resuming_loses_no_block(scan, out):
    killed_after_two_blocks(scan, out)
    assert victim.run(scan, out, at=0, where=r"/~\w+$") == KILLED
    with touched() as seen:
        counts = filter_store(scan, out, chunks=FRAMES)
    assert_filtered(out, counts)
    assert len(frames(seen["read"])) == 1


@pytest.mark.parametrize("name", ["out.zarr", "out.nc"])
def test_all_of_a_target_is_synced_before_it_gets_its_name_and_the_name_after(
    scan, tmp_path, name, monkeypatch
):
    target, fsync, synced = tmp_path / "new" / name, os.fsync, {False: set(), True: set()}

    def noting(descriptor):
        fsync(descriptor)
        synced[target.exists()].add(os.fstat(descriptor).st_ino)

    monkeypatch.setattr(os, "fsync", noting)
    filter_store(scan, target, chunks=FRAMES)
    paths = [target, *target.glob("**/*")]
    assert {path.stat().st_ino for path in paths if path.is_file()} <= synced[False]
    if not IS_WINDOWS:  # which cannot sync a folder
        assert {path.stat().st_ino for path in paths} <= synced[False]
        assert {path.stat().st_ino for path in (target.parent, tmp_path)} <= synced[True]
