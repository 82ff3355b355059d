"""Zarr by URL, against an S3 server that the tests start on loopback."""

import threading
import time
import uuid
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import imagecodecs
import numpy as np
import psutil
import pytest
import s3fs

from tests.instrument import bench
from tests.io.stores import CHUNKS, cube
from tests.pipeline import victim
from tests.pipeline.checks import FRAMES, assert_filtered, frames, is_checkpoint, load, touched
from xr_mueller import MuellerError, filter_store, open_mueller
from xr_mueller._fs import retry
from xr_mueller._fs.path import FsPath
from xr_mueller._pipeline import locks

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_from_a_bucket_to_a_bucket(bucket, fs, options, zarr_format):
    ds = cube().assign({"T [K]": ("t", [293.0, 294.0, 295.0])})
    ds.to_zarr(f"{bucket}/scan.zarr", zarr_format=zarr_format, encoding=CHUNKS, storage_options=options)
    target = f"{bucket}/out.zarr"
    counts = filter_store(f"{bucket}/scan.zarr", target, zarr_format=zarr_format, storage_options=options)
    assert_filtered(target, counts, storage_options=options)
    assert load(target, storage_options=options)["T [K]"].equals(ds["T [K]"])
    assert [path.rpartition("/")[2] for path in fs.ls(bucket)] == ["out.zarr", "scan.zarr"]
    with pytest.raises(MuellerError, match="never changed"):
        filter_store(f"{bucket}/scan.zarr", f"{bucket}/scan.zarr/", overwrite=True, storage_options=options)


def test_refusals(bucket, fs, options, scan, out):
    fs.pipe(f"{bucket}/photos/cat.jpg", b"cat")
    with pytest.raises(MuellerError, match="never replaced"):
        filter_store(scan, f"{bucket}/photos", overwrite=True, target_options=options)
    with pytest.raises(MuellerError, match="Cannot write"):
        filter_store(scan, f"{bucket}-absent/out.zarr", target_options=options)
    with pytest.raises(MuellerError, match="does not exist"):
        filter_store(f"{bucket}/absent.zarr", out, storage_options=options)
    assert len(fs.find(bucket)) == 1


@pytest.mark.parametrize("moment", ["/c/0-1", "out.zarr/M/c/1", "out.zarr/zarr.json"])
def test_a_run_that_loses_its_connection_resumes(bucket, fs, options, scan, monkeypatch, moment):
    target = f"{bucket}/out.zarr"
    cube(seed=5).assign(gone=1).drop_vars(["t", "y", "x"]).to_zarr(target, storage_options=options)
    call = s3fs.S3FileSystem._call_s3

    async def failing(self, method, *args, **kwargs):
        if method in ("put_object", "copy_object") and moment in kwargs["Key"]:
            raise ConnectionError("the network is down")
        return await call(self, method, *args, **kwargs)

    arguments = {"chunks": FRAMES, "overwrite": True, "target_options": options, "workers": 1}
    with monkeypatch.context() as patch:
        patch.setattr(s3fs.S3FileSystem, "_call_s3", failing)
        with pytest.raises(MuellerError, match="network is down"):
            filter_store(scan, target, **arguments)
    if moment == "/c/0-1":
        assert load(target, storage_options=options).M.variable.equals(cube(seed=5).M.variable)
    else:
        with pytest.raises(FileNotFoundError):
            load(target, storage_options=options)
    finished = len([path for path in fs.find(bucket) if is_checkpoint(path)])
    with touched() as seen:
        counts = filter_store(scan, target, **arguments)
    assert len(frames(seen["read"])) == 3 - finished
    assert_filtered(target, counts, storage_options=options)
    assert not [path for path in fs.find(bucket) if "gone" in path or "unfinished" in path]


@pytest.mark.parametrize("status", [500, 503])
def test_every_kind_of_request_may_fail_at_first(s3, bucket, fs, options, status):
    cube().to_zarr(f"{bucket}/day1/scan.zarr", encoding=CHUNKS, consolidated=False, storage_options=options)
    cube(seed=5).assign(gone=1).to_zarr(f"{bucket}/out.zarr", storage_options=options)
    asked = Counter()

    def at_first(method, path):
        asked[method, path] += 1
        return asked[method, path] == 1 and status

    s3.interfere = at_first
    counts = filter_store(
        f"{bucket}/*/scan.zarr", f"{bucket}/out.zarr", overwrite=True, storage_options=options
    )
    s3.interfere = None
    assert {method for method, _ in asked} == {"GET", "HEAD", "PUT", "POST", "DELETE"}
    assert_filtered(f"{bucket}/out.zarr", counts, storage_options=options)
    assert not [path for path in fs.find(bucket) if "gone" in path or "unfinished" in path]


@pytest.mark.parametrize(
    ("part", "status"),
    [
        ("/M/c/1/0", 503),
        ("/M/c/1/0", 404),
        ("prefix=scan.zarr", 503),
        ("prefix=scan.zarr", 403),
        ("scan.zarr/x/", 503),
    ],
)
def test_a_lasting_fault_is_neither_an_absent_chunk_nor_an_empty_store(
    s3, bucket, options, out, part, status
):
    cube().to_zarr(f"{bucket}/scan.zarr", encoding=CHUNKS, consolidated=False, storage_options=options)
    asked = Counter()
    s3.interfere = lambda method, path: part in path and (asked.update([(method, path)]) or status)
    with pytest.raises(MuellerError, match=r"s3://\w+/scan\.zarr"):
        filter_store(f"{bucket}/scan.zarr", out, storage_options=options)
    assert max(asked.values()) <= 2 * retry.MAX_ATTEMPTS
    assert not out.exists()


def test_a_bucket_that_goes_away(bucket, fs, options):
    cube().to_zarr(f"{bucket}/scan.zarr", encoding=CHUNKS, storage_options=options)
    ds = open_mueller(f"{bucket}/scan.zarr", storage_options=options)
    fs.rm(bucket, recursive=True)
    with pytest.raises(MuellerError, match="has gone"):
        ds.compute()


def test_a_target_that_cannot_be_listed_is_not_taken_for_empty(s3, bucket, fs, options, scan):
    fs.pipe(f"{bucket}/photos/cat.jpg", b"cat")
    s3.interfere = lambda method, path: "prefix=photos/" in path.replace("%2F", "/") and 503
    with pytest.raises(MuellerError, match="503"):
        filter_store(scan, f"{bucket}/photos", overwrite=True, target_options=options)
    s3.interfere = None
    assert len(fs.find(bucket)) == 1


@pytest.mark.parametrize("existing", [True, False])
def test_a_delete_that_keeps_some_keys_is_a_failure(s3, bucket, fs, options, scan, existing):
    target, given = f"{bucket}/out.zarr", {"overwrite": True, "target_options": options}
    if existing:
        cube(seed=5).assign(gone=1).to_zarr(target, storage_options=options)
    kept = "<DeleteResult><Error><Key>any</Key><Code>AccessDenied</Code></Error></DeleteResult>"
    s3.interfere = lambda method, path: method == "POST" and (200, kept)
    with pytest.raises(MuellerError, match=r"out\.zarr.* could not be deleted"):
        filter_store(scan, target, **given)
    s3.interfere = None
    assert_filtered(target, filter_store(scan, target, **given), storage_options=options)
    assert not [path for path in fs.find(bucket) if "gone" in path or "unfinished" in path]


def test_a_result_that_has_lost_files_does_not_replace_the_target(s3, bucket, fs, options, scan):
    target, given = f"{bucket}/out.zarr", {"overwrite": True, "target_options": options, "chunks": FRAMES}
    cube(seed=5).to_zarr(target, storage_options=options)
    notes = []
    s3.interfere = lambda method, path: (
        method == "PUT" and "run.json" in path and (notes.append(1) or len(notes) > 2) and 403
    )
    with pytest.raises(MuellerError, match="Cannot write"):
        filter_store(scan, target, **given)
    s3.interfere = None
    fs.rm([path for path in fs.find(bucket) if "/r/M/c/1" in path])
    with pytest.raises(MuellerError, match="Files have gone"):
        filter_store(scan, target, **given)
    assert load(target, storage_options=options).M.equals(cube(seed=5).M)
    assert_filtered(target, filter_store(scan, target, **given), storage_options=options)


def test_a_second_run_at_a_url_is_refused_while_the_first_lives(s3, bucket, fs, options, scan):
    target, held, go = f"{bucket}/out.zarr", threading.Event(), threading.Event()

    def hold(method, path):
        if "/c/0-" in path:
            held.set()
            go.wait(60)

    s3.interfere = hold
    with ThreadPoolExecutor(1) as thread:
        first = thread.submit(filter_store, scan, target, target_options=options)
        assert held.wait(60)
        try:
            for tol in (1e-6, 0.5):
                with pytest.raises(MuellerError, match="Another run is writing"):
                    filter_store(scan, target, tol=tol, overwrite=True, target_options=options)
        finally:
            go.set()
        assert_filtered(target, first.result(), storage_options=options)
    assert not [path for path in fs.find(bucket) if "unfinished" in path]


def test_of_runs_that_start_together_at_a_url_at_most_one_wins(bucket, fs, options, scan):
    target = f"{bucket}/out.zarr"
    with ThreadPoolExecutor(3) as threads:
        runs = {
            tol: threads.submit(filter_store, scan, target, tol=tol, target_options=options)
            for tol in (1e-6, 0.2, 0.5)
        }
    losers = [run.exception() for run in runs.values() if run.exception()]
    assert len(losers) == 2
    assert all("Another run" in str(error) or "exists" in str(error) for error in losers)
    assert_filtered(
        target, tol=next(tol for tol, run in runs.items() if not run.exception()), storage_options=options
    )


@pytest.mark.filterwarnings("ignore:The unfinished run")
@pytest.mark.parametrize("tol", [1e-6, 0.5], ids=["the same job", "another"])
def test_a_run_that_was_taken_for_dead_stops_before_it_publishes(s3, bucket, fs, options, scan, tol):
    target, frozen = f"{bucket}/out.zarr", []

    def freeze(method, path):
        if "/c/0-" in path and not frozen:
            frozen.append(psutil.Process(first.pid))
            frozen[0].suspend()

    s3.interfere = freeze
    first = victim.start(scan, target, target_options=options, overwrite=True)
    try:
        while not frozen and first.is_alive():
            time.sleep(0.05)
        counts = filter_store(scan, target, tol=tol, chunks=FRAMES, target_options=options)
        frozen[0].resume()
        first.join(60)
    finally:
        first.kill()
    assert first.exitcode == victim.REFUSED
    assert "taken over" in scan.with_name("error.txt").read_text()
    assert_filtered(target, counts, tol=tol, storage_options=options)
    assert not [path for path in fs.find(bucket) if "unfinished" in path]


def test_a_sign_of_life_that_arrives_late_does_not_undo_a_takeover(s3, bucket, fs, options):
    folder, late, go = (
        FsPath.from_path(f"{bucket}/out.zarr.unfinished", options),
        threading.Event(),
        threading.Event(),
    )

    def delay(method, path):
        if method == "PUT" and not late.is_set():
            late.set()
            go.wait(60)

    with locks.lock_target(folder, "out.zarr") as first:
        s3.interfere = delay
        assert late.wait(60)
        with locks.lock_target(folder, "out.zarr") as second:
            go.set()
            while len(fs.find(bucket)) < 2:
                time.sleep(0.01)
            with pytest.raises(MuellerError, match="taken over"):
                first.check()
            second.check()


def test_frames_and_their_calibration_in_a_bucket(bucket, fs, options, out):
    frames = bench.counts(np.random.default_rng(0), 3, 4, generator=bench.FOUR, analyzer=bench.FOUR)
    for g, a in np.ndindex(4, 4):
        fs.pipe(f"{bucket}/{g}_{a}.png", bytes(imagecodecs.png_encode(frames[g, a])))
    (instrument := bench.gridded(bench.FOUR, bench.FOUR)).save(f"{bucket}/cal.nc", storage_options=options)
    filter_store(bucket + "/{g}_{a}.png", out, instrument=f"{bucket}/cal.nc", tol=1, storage_options=options)
    np.testing.assert_array_equal(load(out).mueller_matrix, instrument.reduce(frames)["mueller_matrix"])


def test_of_claims_that_arrive_in_any_order_exactly_one_is_granted(monkeypatch, rng):
    monkeypatch.setattr(locks, "HEARTBEAT_S", 0.06)
    put = FsPath.write_child
    monkeypatch.setattr(
        FsPath, "write_child", lambda *args: (time.sleep(pauses.pop()), put(*args), time.sleep(pauses.pop()))
    )

    def granted(folder, decided):
        try:
            with locks.lock_target(folder, "out.zarr"):
                decided.wait(60)
                return True
        except MuellerError:
            decided.wait(60)
            return False

    for _ in range(40):
        pauses = rng.uniform(0, 0.02, 1000).tolist()
        folder, decided = FsPath.from_path(f"memory://claims/{uuid.uuid4().hex}"), threading.Barrier(3)
        with ThreadPoolExecutor(3) as threads:
            assert sum(threads.map(granted, [folder] * 3, [decided] * 3)) == 1
