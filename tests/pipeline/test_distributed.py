"""A real scheduler and real workers, on loopback."""

import json
import os
import re
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import dask
import distributed
import psutil
import pytest
import xarray as xr

import xr_mueller
from tests.io.stores import cube, verdicts
from tests.pipeline import victim
from tests.pipeline.checks import (
    CHECKPOINT,
    FRAMES,
    assert_filtered,
    compute,
    frames,
    is_checkpoint,
    snapshot,
    touched,
)
from tests.systems import IS_WINDOWS
from xr_mueller import MuellerError, filter_store, open_mueller
from xr_mueller._pipeline import distributed as cluster
from xr_mueller._pipeline.batch import Batch
from xr_mueller._pipeline.bundles import bundle_blocks
from xr_mueller._pipeline.write import _PageWriter

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
kills_scheduler = pytest.mark.skipif(
    IS_WINDOWS, reason="under Wine, a client misses that its scheduler was killed"
)


@contextmanager
def dask_command(*args):
    command = [sys.executable, "-m", "dask", *args, *LOOPBACK]
    process = subprocess.Popen(command, cwd=Path(__file__).parents[2], stderr=subprocess.DEVNULL)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def worker(address, name, *args):
    return dask_command("worker", address, "--no-nanny", "--nthreads", "1", "--name", name, *args)


@contextmanager
def scheduler(folder):
    file = folder / "scheduler.json"
    with dask_command("scheduler", "--port", "0", "--scheduler-file", str(file)) as process:
        while not (file.exists() and file.read_text().endswith("}")):
            assert process.poll() is None
            time.sleep(0.05)
        yield process, json.loads(file.read_text())["address"]


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """A client that nothing uses unless it is told to, of a cluster with one worker."""
    with (
        scheduler(tmp_path_factory.mktemp("dask")) as (_, address),
        worker(address, "steady"),
        distributed.Client(address, set_as_default=False) as client,
    ):
        client.wait_for_workers(1, timeout=120)
        yield client


@contextmanager
def second_worker(client, *args):
    with worker(client.scheduler.address, "second", *args) as process:
        client.wait_for_workers(2, timeout=120)
        yield process
    while len(client.nthreads()) > 1:
        time.sleep(0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["out.zarr", "out.nc"])
def test_workers_read_and_write_the_chunks(client, scan, tmp_path, name):
    with touched() as seen, distributed.get_task_stream(client) as stream:
        counts = filter_store(scan, tmp_path / name, chunks=FRAMES, scheduler=client.scheduler.address)
    opened = seen["read"] + seen["read back"] + seen["write"]
    assert frames(opened) == []
    assert not [path for path in opened if "/pieces/" in path]
    results = [task["nbytes"] for task in stream.data if "mueller-" in str(task["key"])]
    assert len(results) >= 3
    assert max(results) < 100
    assert_filtered(tmp_path / name, counts)


@pytest.mark.slow
def test_the_active_client_is_used_unless_threads_are_asked_for(client, tmp_path):
    cube().assign(gain=("t", [1, 2, 3])).to_netcdf(tmp_path / "scan.nc")
    with distributed.Client(client.scheduler.address):
        for name, workers in [("a.zarr", None), ("b.zarr", 2), ("c.nc", None), ("d.nc", 2)]:
            with touched() as seen:
                counts = filter_store(tmp_path / "scan.nc", tmp_path / name, workers=workers)
            assert any(is_checkpoint(path) for path in seen["rename"]) == bool(workers)
            assert_filtered(tmp_path / name, counts)


@pytest.mark.slow
def test_compute_on_the_cluster_with_a_bar(client, scan, capsys):
    summary, seven = compute(xr_mueller.summary(open_mueller([scan])), 7, scheduler=client, progress=True)
    assert (summary.physical, seven) == ((verdicts(cube().M) == 1).sum(), 7)
    assert "100%" in capsys.readouterr().err


@pytest.mark.slow
def test_a_corrupt_chunk_is_named_across_processes(client, scan, out):
    (scan / "M/c/2/0/0/0/0").write_bytes(b"noise")
    with pytest.raises(MuellerError, match=r"Cannot read 'M' of .* at t=2:3"):
        filter_store(scan, out, chunks=FRAMES, scheduler=client)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "at", "where"), [("out.zarr", 1, "/M/c/"), ("out.nc", 1, CHECKPOINT)])
def test_a_worker_that_is_killed_changes_nothing(client, tmp_path, name, at, where):
    ds = cube(t=40)
    ds.to_zarr(tmp_path / "scan.zarr", encoding={"M": {"chunks": (1, 10, 12, 4, 4)}})
    known = set(client.nthreads())
    with second_worker(client) as doomed:
        client.run(victim.signal_at, at, where, workers=list(set(client.nthreads()) - known))
        counts = filter_store(tmp_path / "scan.zarr", tmp_path / name, chunks=FRAMES, scheduler=client)
        assert doomed.wait(10) == victim.KILLED
    assert_filtered(tmp_path / name, counts, ds)
    assert not list(tmp_path.rglob("*.partial"))


@pytest.mark.slow
def test_a_worker_without_the_package_is_named(client, scan, out):
    hide = "import sys; sys.modules['xr_mueller'] = None"
    cause = r"worker tcp://127\.0\.0\.1:\d+ cannot import xr_mueller.*Install"
    with second_worker(client, "--preload", hide), pytest.raises(MuellerError, match=cause):
        filter_store(scan, out, scheduler=client)
    assert list(out.parent.iterdir()) == [scan]


@pytest.mark.slow
def test_another_version_is_refused(client, scan, out, monkeypatch):
    monkeypatch.setattr(cluster, "__version__", "0.0.1")
    with pytest.raises(MuellerError, match=r"this is 0\.0\.1"):
        filter_store(scan, out, scheduler=client)


@pytest.mark.slow
def test_other_code_under_the_same_version_is_refused(client, scan, out, monkeypatch):
    monkeypatch.setattr(cluster, "hash_source_code", lambda: str(os.getpid()))
    with pytest.raises(MuellerError, match="source code differs"):
        filter_store(scan, out, scheduler=client)


@pytest.mark.slow
def test_a_path_that_workers_cannot_see_is_refused(client, tmp_path):
    with pytest.raises(MuellerError, match=r"cannot see .*elsewhere"):
        cluster.DistributedExecutor(client).check_paths_visible([str(tmp_path), str(tmp_path / "elsewhere")])


@pytest.mark.slow
@pytest.mark.parametrize("listening", [True, False])
def test_a_scheduler_that_does_not_answer(scan, out, monkeypatch, listening):
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT_S", 0.5)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        if listening:
            silent.listen()
        with pytest.raises(MuellerError, match=r"No dask scheduler answers at .*--scheduler"):
            filter_store(scan, out, scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")
    assert list(out.parent.iterdir()) == [scan]


@pytest.mark.slow
@kills_scheduler
def test_a_run_waits_for_workers_and_ends_when_the_scheduler_dies(scan, out, tmp_path, monkeypatch, recwarn):
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT_S", 2)
    with ThreadPoolExecutor(1) as thread, scheduler(tmp_path) as (process, address):
        run = thread.submit(filter_store, scan, out, scheduler=address)
        with distributed.Client(address, set_as_default=False) as onlooker:
            while not run.done() and not onlooker.run_on_scheduler(
                lambda dask_scheduler: len(dask_scheduler.tasks)
            ):
                time.sleep(0.05)
        process.kill()
        with pytest.raises(MuellerError, match="scheduler went away"):
            run.result()
    assert any("no workers yet" in str(warning.message) for warning in recwarn)
    assert_filtered(out, filter_store(scan, out))


@pytest.mark.slow
@kills_scheduler
def test_a_run_ends_if_the_scheduler_dies_while_a_batch_is_being_made(tmp_path, recwarn):
    """The client has then cancelled its futures already, and it would try to connect again for a minute."""
    with (
        scheduler(tmp_path) as (process, address),
        distributed.Client(address, timeout=60, set_as_default=False) as client,
    ):

        def make_batches(_):
            yield Batch({"early": (abs, -1)}, {"early": 1})
            process.kill()
            while client.status == "running":
                time.sleep(0.05)
            yield Batch({"late": (abs, -1)}, {"late": 1})

        with pytest.raises(MuellerError, match="scheduler went away"):
            cluster.DistributedExecutor(client).run(make_batches, print)
        assert client.status == "connecting"


def labelled_sources(folder):
    """Two stores with all that is read before the blocks: text, labels, and a large variable to compare."""
    for k in range(2):
        ds = cube(seed=k).assign(note="film", who=("t", list("abc")), dark=("pixel", [0.5] * 140_000))
        ds.assign_coords(
            row=list("IQUV"), side=("col", [1, 2, 3, 4]), t=[3 * k, 3 * k + 1, 3 * k + 2], wavelength=550
        ).to_zarr(folder / f"{k}.zarr")
    return f"{folder}/?.zarr", xr.concat([cube(seed=0), cube(seed=1)], "t")


@pytest.mark.slow
def test_with_local_threads_nothing_goes_to_the_default_scheduler(tmp_path, out):
    paths, whole = labelled_sources(tmp_path)
    lazy = xr.open_mfdataset(paths, engine="zarr", data_vars="minimal", compat="override", coords="minimal")
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("it would wait for a cluster")):
        for source, options in [(paths, {}), (paths, {"var": "M", "dims": ["row", "col"]}), (lazy, {})]:
            counts = filter_store(source, out, workers=2, overwrite=True, repair=False, **options)
    assert_filtered(out, counts, whole)


def in_a_task(source, target, address):
    distributed.get_client()  # as any task before this one may have done
    return filter_store(source, target, scheduler=address)


@pytest.mark.slow
@pytest.mark.parametrize("nested", [False, True], ids=["on its thread", "on the same cluster"])
def test_a_run_as_a_task_of_the_only_worker(client, tmp_path, out, nested):
    paths, whole = labelled_sources(tmp_path)
    future = client.submit(in_a_task, paths, out, client.scheduler.address if nested else None)
    assert_filtered(out, future.result(timeout=120), whole)


@pytest.mark.slow
def test_threads_beside_an_active_client_rearrange_chunks_themselves(client, tmp_path, out):
    ds, chunks = cube(t=64, y=64, x=2), {"t": -1, "y": 1}
    ds.assign(twice=ds.M[..., 0, 0]).to_zarr(
        tmp_path / "scan.zarr", encoding={"M": {"chunks": (1, 64, 2, 4, 4)}, "twice": {"chunks": (1, 64, 2)}}
    )
    with distributed.Client(client.scheduler.address):
        for source in (tmp_path / "scan.zarr", xr.open_zarr(tmp_path / "scan.zarr")):
            assert_filtered(out, filter_store(source, out, chunks=chunks, workers=2, overwrite=True), ds)
        for source in (
            xr.open_zarr(tmp_path / "scan.zarr").chunk(chunks),
            ds.assign(note=("t", ["a"] * 64)).chunk(t=32).persist(),
        ):
            with pytest.warns(UserWarning, match="used instead of workers="):
                assert_filtered(out, filter_store(source, out, workers=2, overwrite=True), ds)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "where"), [("out.zarr", "/M/c/"), ("out.nc", "/pieces/")])
def test_a_client_that_is_killed_resumes_and_its_worker_writes_nowhere(client, scan, tmp_path, name, where):
    target, (address,) = tmp_path / name, client.nthreads()
    worker = psutil.Process(client.run(os.getpid)[address])
    client.run(victim.signal_at, 1, f"{re.escape(tmp_path.as_posix())}.*{where}", "SIGSTOP")
    first = victim.start(scan, target, scheduler=client.scheduler.address, workers=None)
    try:
        while not victim.has_stopped(worker.pid) and first.is_alive():
            time.sleep(0.02)
        first.kill()
        first.join()
        with touched() as seen:
            counts = filter_store(scan, target, chunks=FRAMES)
        before = snapshot(tmp_path), sorted(tmp_path.rglob("*"))
    finally:
        worker.resume()
    client.submit(int, pure=False).result(timeout=60)  # its one thread is through with the late block
    assert (snapshot(tmp_path), sorted(tmp_path.rglob("*"))) == before
    assert len(frames(seen["read"])) == (2 if name == "out.zarr" else 3)
    assert_filtered(target, counts)


@pytest.mark.slow
def test_eight_workers_of_which_some_join_and_leave(client, tmp_path, monkeypatch):
    """Five begin, three join, one is killed and one retires. The scheduler holds a few pages at a time."""
    monkeypatch.setattr("xr_mueller._pipeline.tasks.BLOCKS_PER_PAGE", 16)
    monkeypatch.setattr(cluster, "_MIN_QUEUED_BLOCKS", 16)
    monkeypatch.setattr(cluster, "MAX_BUNDLE_BLOCKS", 1)
    ds, address, held = cube(t=240, y=2, x=3), client.scheduler.address, []
    ds.to_zarr(tmp_path / "scan.zarr", encoding={"M": {"chunks": (1, 2, 3, 4, 4)}})
    steady, advance = set(client.nthreads()), _PageWriter._report_task
    with ExitStack() as stack:

        def join(count):
            known = set(client.nthreads())
            processes = [stack.enter_context(victim.worker(address)) for _ in range(count)]
            client.wait_for_workers(len(known) + count, timeout=120)
            return processes, set(client.nthreads()) - known

        def meanwhile(*args):
            held.append(client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
            if len(held) == 60:
                late.update(join(3)[1])
            elif len(held) == 120:
                early[0].kill()
            elif len(held) == 150:
                client.retire_workers([min(late)], close_workers=True)
            advance(*args)

        (early, _), late = join(4), set()
        monkeypatch.setattr(_PageWriter, "_report_task", meanwhile)
        with distributed.get_task_stream(client) as stream:
            counts = filter_store(
                tmp_path / "scan.zarr", tmp_path / "out.zarr", chunks=FRAMES, scheduler=client
            )
    while set(client.nthreads()) != steady:
        time.sleep(0.05)
    assert_filtered(tmp_path / "out.zarr", counts, ds)
    busy = {task["worker"] for task in stream.data if "mueller-filter" in str(task["key"])}
    assert len(busy) >= 6
    assert busy & late
    assert max(held) < 120


@pytest.fixture
def _full_bundles(monkeypatch):
    """Lets a short run have bundles."""
    monkeypatch.setattr(cluster, "_MIN_TASKS_LEFT", 1)
    monkeypatch.setattr(cluster, "_MIN_TASKS_LEFT_PER_THREAD", 1)


def write_series(folder, kind, ds):
    """Return a source that has a chunk for each frame."""
    if kind == "files":
        for t in range(ds.sizes["t"]):
            ds.isel(t=[t]).to_zarr(folder / f"frame{t:02}.zarr")
        return str(folder / "frame*.zarr")
    (ds.mueller.to_elements() if kind == "sixteen variables" else ds).chunk(t=1).to_zarr(folder / "scan.zarr")
    return xr.open_zarr(folder / "scan.zarr") if kind == "object" else folder / "scan.zarr"


@pytest.mark.slow
@pytest.mark.usefixtures("_full_bundles")
@pytest.mark.parametrize("kind", ["store", "files", "sixteen variables", "object"])
@pytest.mark.parametrize(
    "options", [{"repair": "nearest", "add": ["purity"]}, {"coarsen": {"x": 2}, "smooth": {"y": 3}}]
)
def test_a_task_runs_several_blocks(client, tmp_path, kind, options):
    source = write_series(tmp_path, kind, cube(t=32, y=3, x=4))
    expected = filter_store(source, tmp_path / "threads.zarr", chunks=FRAMES, workers=2, **options)
    with distributed.get_task_stream(client) as stream:
        counts = filter_store(source, tmp_path / "out.zarr", chunks=FRAMES, scheduler=client, **options)
    assert len([task for task in stream.data if "mueller-filter" in str(task["key"])]) == 2
    assert len(stream.data) <= 2 + 16 + 2  # the arrays that are read, and the end of the run
    xr.testing.assert_equal(counts, expected)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "out.zarr"), xr.open_zarr(tmp_path / "threads.zarr"))


@pytest.mark.slow
@pytest.mark.usefixtures("_full_bundles")
def test_blocks_that_share_chunks_or_use_futures_stay_right(client, tmp_path):
    ds = cube(t=32, y=3, x=4)
    filter_store(ds.chunk(t=3), tmp_path / "a.zarr", chunks=FRAMES, smooth={"t": 3}, scheduler=client)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "a.zarr").M, ds.mueller.smooth(t=3).mueller.filter().M)
    counts = filter_store(client.persist(ds.chunk(t=8)), tmp_path / "b.zarr", chunks=FRAMES, scheduler=client)
    assert_filtered(tmp_path / "b.zarr", counts, ds)


@pytest.mark.slow
@pytest.mark.usefixtures("_full_bundles")
def test_a_bundle_that_fails_keeps_its_finished_blocks(client, tmp_path, out):
    source = write_series(tmp_path, "store", cube(t=16, y=3, x=4))
    (source / "M/c/9/0/0/0/0").write_bytes(b"noise")
    with pytest.raises(MuellerError, match=r"Cannot read 'M' of .* at t=9:10"):
        filter_store(source, out, chunks=FRAMES, scheduler=client)
    assert len(list(tmp_path.glob("*.unfinished/*/c/0-*"))) == 9


@pytest.mark.slow
def test_a_bundle_stops_when_its_run_has_ended(client, tmp_path):
    def block(number):
        (tmp_path / str(number)).touch()
        time.sleep(1)

    graph = {("block", number): (block, number) for number in range(16)}
    bundled = bundle_blocks(Batch(graph, dict.fromkeys(graph, 1)), 16)
    (future,) = client.get(bundled.graph, list(bundled.weights), sync=False)
    while not (tmp_path / "0").exists():
        assert not future.done()
        time.sleep(0.01)
    future.release()
    client.submit(int, pure=False).result(timeout=60)  # the one thread of the worker is free again
    assert len(list(tmp_path.iterdir())) < 8


def test_append_and_each_on_a_cluster(client, scan, out, tmp_path):
    filter_store(cube().isel(t=[0]), out, chunks={"t": 2}, append="t")
    with touched() as seen:
        filter_store(scan, out, append="t", scheduler=client)
    assert frames(path for path in seen["rename"] if ".unfinished/" in path) == []
    assert_filtered(out)
    table = filter_store([scan, out], tmp_path / "all", each=True, scheduler=client.scheduler.address)
    assert_filtered(tmp_path / "all/scan.zarr", table.isel(source=0))


@pytest.mark.slow
def test_export_of_what_lives_on_the_cluster(client, tmp_path):
    with distributed.Client(client.scheduler.address) as default:
        xr_mueller.export(default.persist(cube().chunk(t=1)), tmp_path / "a.csv")
    xr_mueller.export(cube(), tmp_path / "b.csv")
    assert (tmp_path / "a.csv").read_text() == (tmp_path / "b.csv").read_text()
