"""What does not count as a change of the source, and what still does beside it."""

import os
import time
from pathlib import Path

import numpy as np
import pytest

from tests.io.files import NAMES, physical, planes_of
from tests.pipeline.checks import FRAMES, assert_filtered, frames, is_checkpoint, touched, watching
from tests.systems import add_system_files
from xr_mueller import MuellerError, filter_store
from xr_mueller._pipeline import fingerprint

pytestmark = pytest.mark.filterwarnings("error::xr_mueller.MuellerWarning")

HOUR_NS = 3600 * 10**9


@pytest.fixture(params=["small", "large"])
def source(request, scan, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr(fingerprint, "MAX_LISTED_FILES", 3)
    return scan


def run_with(event, source, out, **options):
    """Call `event` after the first block."""
    waiting = [event]

    def watcher(action, path):
        if action == "rename" and is_checkpoint(path) and waiting:
            waiting.pop()()

    with watching(watcher):
        counts = filter_store(source, out, workers=1, **options)
    assert not waiting
    return counts


def interrupt(source, out):
    checkpoints = []

    def watcher(action, path):
        if action == "rename" and is_checkpoint(path):
            checkpoints.append(path)
            if len(checkpoints) > 1:
                raise MuellerError("interrupted")

    with watching(watcher), pytest.raises(MuellerError, match="interrupted"):
        filter_store(source, out, chunks=FRAMES, workers=1)


def rewrite(chunk):
    time.sleep(0.03)  # file times are coarse
    chunk.write_bytes(chunk.read_bytes())


def test_a_look_into_a_store_during_a_run(source, out):
    assert_filtered(out, run_with(lambda: add_system_files(source), source, out, chunks=FRAMES))


def test_a_look_into_a_folder_of_images_during_a_run(tmp_path, out):
    (tmp_path / "liver").mkdir()
    for name, plane in zip(NAMES, planes_of(physical(3, 5)), strict=True):
        np.save(tmp_path / "liver" / f"{name}.npy", plane)
    (tmp_path / "liver" / "Thumbs.db").write_bytes(b"old")
    assert run_with(lambda: add_system_files(tmp_path / "liver"), tmp_path / "liver", out).physical == 15


def test_a_look_between_two_runs_keeps_the_finished_blocks(source, out):
    interrupt(source, out)
    add_system_files(source)
    with touched() as seen:
        assert_filtered(out, filter_store(source, out, chunks=FRAMES))
    assert len(frames(seen["rename"])) == 2


def test_a_look_between_two_batches(source, tmp_path):
    filter_store(source, tmp_path / "out", each=True)
    add_system_files(tmp_path)
    assert filter_store(source, tmp_path / "out", each=True).result.item() == "unchanged"


def test_a_look_hides_no_changed_chunk(source, out):
    def look_and_change():
        rewrite(source / "M/c/1/0/0/0/0")
        add_system_files(source)

    with pytest.raises(MuellerError, match="changed while it was read"):
        run_with(look_and_change, source, out, chunks=FRAMES)


def test_an_earlier_look_hides_no_chunk_that_was_away(source, out, tmp_path):
    add_system_files(source)
    time.sleep(0.03)
    interrupt(source, out)
    time.sleep(0.03)
    chunk = source / "M/c/1/0/0/0/0"
    chunk.rename(tmp_path / "away").rename(chunk)
    time.sleep(0.03)
    with pytest.warns(UserWarning, match="Starting again"):
        assert_filtered(out, filter_store(source, out, chunks=FRAMES))


@pytest.fixture
def _file_server_is_ahead(monkeypatch):
    """No program can set the ctime, so our own clock is put back by an hour."""
    time_ns = time.time_ns
    monkeypatch.setattr(time, "time_ns", lambda: time_ns() - HOUR_NS)


@pytest.mark.usefixtures("_file_server_is_ahead")
def test_a_source_from_a_clock_that_is_ahead(source, out, tmp_path):
    interrupt(source, out)
    assert_filtered(out, filter_store(source, out, chunks=FRAMES))
    assert filter_store(source, tmp_path / "lapse.zarr", append="t").appended == 3
    results = [filter_store(source, tmp_path / "each", each=True).result.item() for _ in range(2)]
    assert results == ["written", "unchanged"]


@pytest.mark.usefixtures("_file_server_is_ahead")
def test_a_change_is_still_seen_there(source, out):
    with pytest.raises(MuellerError, match="changed while it was read"):
        run_with(lambda: rewrite(source / "M/c/1/0/0/0/0"), source, out, chunks=FRAMES)


@pytest.mark.parametrize("files", ["**/*", "M/c/1/**/*"])
def test_a_copy_that_has_kept_modification_times_in_the_future(source, out, files):
    future_ns = time.time_ns() + HOUR_NS
    for path in Path(source).glob(files):
        os.utime(path, ns=(future_ns, future_ns))
    time.sleep(0.03)
    assert_filtered(out, filter_store(source, out))
    assert filter_store(source, out.with_name("lapse.zarr"), append="t").appended == 3
