"""Disks without `flock`, and disks on which only some machines have it."""

import errno
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import filelock
import pytest

from tests.pipeline.checks import FRAMES, assert_filtered, frames, touched, watching
from tests.pipeline.victim import killed_after_two_blocks
from tests.systems import IS_WINDOWS
from xr_mueller import MuellerError, filter_store
from xr_mueller._fs.path import FsPath
from xr_mueller._pipeline import locks


@pytest.fixture(autouse=True)
def _short_waits(monkeypatch):
    monkeypatch.setattr(locks, "HEARTBEAT_S", 0.05)


@contextmanager
def machine(name, locks, code=errno.ENOLCK):
    """Act as a machine whose `locks` are "shared" with others, "private" to it, or "none"."""

    def refuse(*_):
        raise OSError(code, os.strerror(code))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("socket.gethostname", lambda: name)
        if IS_WINDOWS and locks == "none":
            patch.setattr(filelock.FileLock, "_acquire", refuse)
        elif IS_WINDOWS and locks == "private":
            pytest.skip("a share of Windows has no locks that only one machine sees")
        elif locks != "shared":
            patch.setattr("fcntl.flock", refuse if locks == "none" else lambda *_: None)
        yield


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS], ids=errno.errorcode.get)
def test_a_disk_without_locks_takes_a_target(scan, out, code):
    with machine("a", "none", code):
        assert_filtered(out, filter_store(scan, out))
    assert sorted(os.listdir(out.parent)) == ["out.zarr", "scan.zarr"]


def test_another_failure_to_lock_is_an_error(scan, out):
    with machine("a", "none", errno.EIO), pytest.raises(MuellerError, match="Cannot write"):
        filter_store(scan, out)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("first", "second"), [("none", "none"), ("shared", "none"), ("none", "shared"), ("private", "private")]
)
def test_live_runs_on_two_machines_exclude_each_other(scan, out, first, second):
    with ExitStack() as stack:
        with machine("a", first):
            claim = stack.enter_context(locks.lock_target(FsPath.from_path(out).staging_path, "out.zarr"))
        for _ in range(2):
            with machine("b", second), pytest.raises(MuellerError, match="Another run is writing"):
                filter_store(scan, out)
        claim.check()
    assert os.listdir(out.parent) == ["scan.zarr"]


def test_of_runs_that_start_together_without_locks_one_is_granted(out):
    def is_granted(decided):
        try:
            with locks.lock_target(FsPath.from_path(out).staging_path, "out.zarr"):
                decided.wait(60)
                return True
        except MuellerError:
            decided.wait(60)
            return False

    with machine("a", "none"), ThreadPoolExecutor(3) as threads:
        for _ in range(5):
            assert sum(threads.map(is_granted, [threading.Barrier(3)] * 3)) == 1


@pytest.mark.slow
@pytest.mark.parametrize("file_locks", ["none", "shared"])
def test_a_killed_run_resumes_on_another_machine(scan, out, monkeypatch, file_locks):
    monkeypatch.setattr(locks, "LEASE_TIMEOUT_S", 0.5)
    killed_after_two_blocks(scan, out)
    (out.with_name("out.zarr.unfinished") / f"claim-{'0' * 32}.1234.partial").touch()
    with machine("another", file_locks), touched() as seen:
        counts = filter_store(scan, out, chunks=FRAMES)
    assert len(frames(seen["read"])) == 1
    assert_filtered(out, counts)
    assert sorted(os.listdir(out.parent)) == ["out.zarr", "scan.zarr"]


@pytest.mark.slow
def test_the_next_holder_of_the_lock_does_not_wait_for_a_killed_run(scan, out, monkeypatch):
    monkeypatch.setattr(locks, "LEASE_TIMEOUT_S", 100)
    killed_after_two_blocks(scan, out)
    start = time.monotonic()
    assert_filtered(out, filter_store(scan, out, chunks=FRAMES))
    assert time.monotonic() - start < locks.LEASE_TIMEOUT_S


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1e-6, 0.5], ids=["the same job", "another"])
@pytest.mark.filterwarnings("ignore:The unfinished run")
def test_a_stalled_run_without_a_lock_stops_when_it_was_taken_over(scan, out, monkeypatch, tol):
    monkeypatch.setattr(locks, "LEASE_TIMEOUT_S", 0.3)
    monkeypatch.setattr(locks.TargetLock, "_run_heartbeat", lambda *_: None)
    stalled, go = threading.Event(), threading.Event()

    def stall(action, path):
        if action == "rename" and "/M/c/" in path and not stalled.is_set():
            stalled.set()
            go.wait(60)

    with machine("a", "none"), watching(stall), ThreadPoolExecutor(1) as thread:
        first = thread.submit(filter_store, scan, out, chunks=FRAMES, overwrite=True, workers=1)
        assert stalled.wait(60)
        try:
            counts = filter_store(scan, out, chunks=FRAMES, tol=tol)
        finally:
            go.set()
        with pytest.raises(MuellerError, match="taken over"):
            first.result()
    assert_filtered(out, counts, tol=tol)
    assert sorted(os.listdir(out.parent)) == ["out.zarr", "scan.zarr"]
