"""Real processes are killed, stopped and starved of disk space."""

import itertools
import os
import shutil
import time

import numpy as np
import psutil
import pytest
import xarray as xr

from tests.command import convert
from tests.io.stores import cube
from tests.pipeline import victim
from tests.pipeline.checks import FRAMES, assert_filtered, frames, load, snapshot, touched
from tests.pipeline.victim import CHECKPOINT, KILLED, killed_after_two_blocks
from xr_mueller import MuellerError, filter_store, open_mueller


def assert_unfinished(target):
    with pytest.raises(MuellerError, match="unfinished"):
        open_mueller([target])
    for folder in (target, *target.parent.glob("*.unfinished/*/r")):
        with pytest.raises(FileNotFoundError):
            xr.open_zarr(folder)


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.slow
def test_a_kill_at_any_moment_loses_neither_the_old_target_nor_the_result(scan, out, tmp_path):
    filter_store(scan, tmp_path / "reference.zarr", chunks=FRAMES)
    reference, source = snapshot(tmp_path / "reference.zarr"), snapshot(scan)
    cube(seed=5).to_zarr(tmp_path / "old.zarr")
    old, met = snapshot(tmp_path / "old.zarr"), set()
    # Every change of state, and a sample of the other steps.
    moments = [(r"run\.json$", 1), (r"/o(/|$)", 1), ("out.zarr", 9), ("/lock", 1)]
    for where, stride in moments:
        for at in itertools.count(0, stride):
            shutil.rmtree(out, ignore_errors=True)
            shutil.copytree(tmp_path / "old.zarr", out)
            if (code := victim.run(scan, out, at=at, where=where, overwrite=True)) == 0:
                break
            assert code == KILLED
            if snapshot(out) == old:
                met.add("old")
            elif out.exists():
                assert_filtered(out)
                met.add("new")
            else:  # between the two renames
                assert snapshot(next(tmp_path.glob("*.unfinished/*/o"))) == old
            assert_filtered(out, filter_store(scan, out, chunks=FRAMES, overwrite=True))
            result = snapshot(out)
            assert result.keys() == reference.keys()
            assert all(result[name] == reference[name] for name in result if name != "zarr.json")
            assert names(tmp_path) == ["old.zarr", "out.zarr", "reference.zarr", "scan.zarr"]
    assert met == {"old", "new"}
    assert snapshot(scan) == source


@pytest.mark.slow
def test_a_kill_between_the_two_renames_is_mended_without_reading_again(scan, out):
    cube(seed=5).to_zarr(out)
    assert victim.run(scan, out, at=0, where="out.zarr$", overwrite=True) == KILLED
    assert not out.exists()
    with touched() as seen:
        counts = filter_store(scan, out, chunks=FRAMES, overwrite=True)
    assert frames(seen["read"]) == []
    assert_filtered(out, counts)


@pytest.mark.slow
def test_a_target_that_was_deleted_after_a_late_kill_is_made_again(scan, out):
    assert victim.run(scan, out, at=3, where=r"run\.json$") == KILLED
    shutil.rmtree(out)
    assert_filtered(out, filter_store(scan, out, chunks=FRAMES))


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("send", "code"), [("SIGKILL", KILLED), ("SIGINT", victim.INTERRUPTED)])
@pytest.mark.parametrize("frame", [0, 1, 2])
def test_the_same_call_redoes_only_the_unfinished_blocks(scan, out, send, code, frame):
    assert victim.run(scan, out, at=0, where=f"/M/c/{frame}/", send=send) == code
    assert_unfinished(out)
    done = [int(path.name.split("_")[0][-1]) for path in out.parent.glob("*.unfinished/*/c/0-*")]
    with touched() as seen:
        counts = filter_store(scan, out, chunks=FRAMES)
    assert frames(seen["read"]) == frames(seen["rename"]) == sorted({0, 1, 2} - set(done))
    # Ctrl-C lets the block in hand finish.
    assert (frame in done) == (send == "SIGINT")
    assert_filtered(out, counts)


@pytest.mark.slow
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_finished_chunks_are_kept_and_a_lost_one_is_written_again(scan, out, zarr_format):
    killed_after_two_blocks(scan, out, zarr_format=zarr_format)
    assert_unfinished(out)
    frame = next(out.parent.glob("*.unfinished/*/c/*_*")).name.split("_")[0][-1]
    chunk = f"c/{frame}/0/0/0/0" if zarr_format == 3 else f"{frame}.0.0.0.0"
    next(out.parent.glob(f"*.unfinished/*/r/M/{chunk}")).write_bytes(b"")
    with touched() as seen:
        counts = filter_store(scan, out, chunks=FRAMES, zarr_format=zarr_format, workers=2)
    assert len(frames(seen["read"])) == 2
    assert_filtered(out, counts)


@pytest.mark.slow
def test_a_full_disk_is_explained_and_the_run_resumes(tmp_path, out):
    ds = cube(t=6)
    ds.M[[0, 1, 2, 4, 5]] = np.eye(4)  # these compress to little
    ds.to_zarr(tmp_path / "scan.zarr", encoding={"M": {"chunks": (1, 10, 12, 4, 4)}})
    assert victim.run(tmp_path / "scan.zarr", out, file_limit=5000) == victim.REFUSED
    assert "Cannot write" in (message := (tmp_path / "error.txt").read_text())
    assert "free space" in message
    assert_unfinished(out)
    with touched() as seen:
        counts = filter_store(tmp_path / "scan.zarr", out, chunks=FRAMES)
    assert 3 in frames(seen["rename"])
    assert len(frames(seen["rename"])) < 6
    assert_filtered(out, counts, ds)


@pytest.mark.slow
@pytest.mark.parametrize("fate", [{"file_limit": 20_000}, {"at": 1, "where": CHECKPOINT}])
def test_a_netcdf_target_starts_again_and_the_old_one_stays_whole(scan, tmp_path, fate):
    target = tmp_path / "out.nc"
    cube(seed=5).to_netcdf(target)
    assert victim.run(scan, target, overwrite=True, **fate) == (KILLED if "at" in fate else victim.REFUSED)
    xr.testing.assert_identical(load(target), cube(seed=5))
    assert_filtered(target, filter_store(scan, target, overwrite=True))
    assert not list(tmp_path.glob("*.unfinished"))


@pytest.mark.slow
@pytest.mark.parametrize("change", [{"tol": 0.5}, {"compression": "zstd"}, {"chunks": {"t": 2}}])
def test_other_options_start_again(scan, out, change):
    killed_after_two_blocks(scan, out)
    with pytest.warns(UserWarning, match="Starting again"), touched() as seen:
        counts = filter_store(scan, out, **{"chunks": FRAMES} | change)
    assert frames(seen["read"]) == [0, 1, 2]
    assert_filtered(out, counts, tol=change.get("tol", 1e-6))


@pytest.mark.slow
def test_other_values_of_a_tolerance_array_start_again(scan, out):
    killed_after_two_blocks(scan, out, tol=xr.DataArray([0.5, 0.5, 0.5], dims="t"))
    with pytest.warns(UserWarning, match="Starting again"):
        counts = filter_store(scan, out, chunks=FRAMES, tol=xr.DataArray([1e-6] * 3, dims="t"))
    assert_filtered(out, counts)


@pytest.mark.slow
def test_a_changed_source_starts_again(scan, out):
    killed_after_two_blocks(scan, out)
    cube(seed=1)[["M"]].drop_vars(["t", "y", "x"]).to_zarr(scan, region={"t": slice(0, 3)})
    with pytest.warns(UserWarning, match="Starting again"):
        counts = filter_store(scan, out, chunks=FRAMES)
    assert_filtered(out, counts, cube(seed=1))


@pytest.mark.slow
def test_a_conversion_does_not_take_up_the_chunks_of_a_filter(scan, out):
    killed_after_two_blocks(scan, out)
    with pytest.warns(UserWarning, match="Starting again"):
        convert(scan, out, chunks=FRAMES)
    xr.testing.assert_equal(load(out), cube())


@pytest.fixture
def stopped(scan, out):
    """A run that is frozen in its second block."""
    process = victim.start(scan, out, at=1, where=CHECKPOINT, send="SIGSTOP")
    while not victim.has_stopped(process.pid):
        time.sleep(0.01)

    def finish():
        psutil.Process(process.pid).resume()
        process.join(60)
        return process.exitcode

    yield finish
    process.kill()


@pytest.mark.slow
def test_a_second_run_is_turned_away_and_harms_nothing(scan, out, stopped):
    for _ in range(2):
        with pytest.raises(MuellerError, match="Another run is writing"):
            filter_store(scan, out, tol=0.5, overwrite=True)
    assert stopped() == 0
    assert_filtered(out)


@pytest.mark.slow
def test_of_racing_runs_one_wins_whole(scan, out):
    runs = {tol: victim.start(scan, out, tol=tol) for tol in (1e-6, 0.2, 0.3, 0.5)}
    for process in runs.values():
        process.join(60)
    assert sorted(process.exitcode for process in runs.values()) == [0] + [victim.REFUSED] * 3
    assert_filtered(out, tol=next(tol for tol, process in runs.items() if process.exitcode == 0))


@pytest.mark.slow
def test_a_source_that_changes_during_the_run_gives_no_target(scan, out, stopped):
    os.utime(scan / "M/c/0/0/0/0/0", (0, 0))
    assert stopped() == victim.REFUSED
    assert "source changed" in (out.parent / "error.txt").read_text()
    assert not out.exists()


@pytest.mark.slow
def test_what_appears_at_the_target_during_the_run_is_kept(scan, out, stopped):
    out.mkdir()
    (out / "thesis.tex").write_text("three years")
    assert stopped() == victim.REFUSED
    assert snapshot(out) == {"thesis.tex": b"three years"}
    out.rename(out.with_name("thesis"))
    assert_filtered(out, filter_store(scan, out, chunks=FRAMES))
