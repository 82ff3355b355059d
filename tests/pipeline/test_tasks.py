"""Runs of many pages. Most make the pages small, in place of the source large."""

import json
import time

import dask.array
import numpy as np
import pytest
import xarray as xr

import xr_mueller
from tests.io.stores import cube
from tests.memory import peak_memory
from tests.pipeline.checks import FRAMES, assert_filtered, frames, is_checkpoint, load, touched, watching
from tests.systems import needs_links
from xr_mueller import MuellerError, filter_store


@pytest.fixture
def small_pages(monkeypatch):
    monkeypatch.setattr("xr_mueller._pipeline.tasks.BLOCKS_PER_PAGE", 4)
    monkeypatch.setattr("xr_mueller._pipeline.executors._MIN_TASKS_PER_THREAD", 1)


@pytest.fixture
def large_store(monkeypatch):
    monkeypatch.setattr("xr_mueller._pipeline.fingerprint.MAX_LISTED_FILES", 10)


@pytest.fixture
def series(tmp_path):
    cube(t=18).to_zarr(tmp_path / "scan.zarr", encoding={"M": {"chunks": (1, 10, 12, 4, 4)}})
    return tmp_path / "scan.zarr"


def interrupted(source, target, after, **options):
    """With Ctrl-C just before one more receipt is written."""
    receipts = iter(range(after))

    def stop(action, path):
        if action == "rename" and is_checkpoint(path) and next(receipts, None) is None:
            raise KeyboardInterrupt

    with watching(stop), pytest.raises(KeyboardInterrupt):
        filter_store(source, target, **{"chunks": FRAMES, "workers": 1} | options)


@pytest.mark.slow
def test_a_hundred_million_chunks_start_at_once(tmp_path, out):
    """A store that was never written to. A list of its blocks would not fit in memory."""
    shape, chunks = (1000, 400, 250, 4, 4), (1, 1, 1, 4, 4)
    cube().isel(t=[0], y=[0], x=[0]).drop_vars(["t", "y", "x"]).to_zarr(
        tmp_path / "scan.zarr", encoding={"M": {"chunks": chunks}}, consolidated=False
    )
    metadata = tmp_path / "scan.zarr/M/zarr.json"
    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | {"shape": shape}))
    filter_store(cube(), tmp_path / "warm.zarr")
    for _ in range(2):  # and so does the run that resumes
        given = {"chunks": {"t": 1, "y": 1, "x": 1}}
        assert peak_memory(lambda: interrupted(tmp_path / "scan.zarr", out, 3, **given)) < 20e6  # noqa: B023
    assert len(list(tmp_path.glob("out.zarr.unfinished/*/c/*_*"))) == 6


@pytest.mark.quick_cases(1)
@pytest.mark.usefixtures("small_pages")
@pytest.mark.parametrize("stored", [1, 3, 18])
@pytest.mark.parametrize("asked", [{"t": 1}, {"t": 2, "y": 6}])
def test_each_chunk_of_the_source_is_read_once(tmp_path, out, stored, asked):
    ds = cube(t=18).assign(gain=("t", np.arange(18.0)))
    ds.to_zarr(tmp_path / "scan.zarr", encoding={"M": {"chunks": (stored, 10, 12, 4, 4)}})
    with touched() as seen:
        counts = filter_store(xr.open_zarr(tmp_path / "scan.zarr"), out, chunks=asked)
    assert frames(path for path in seen["read"] if "scan.zarr" in path) == list(range(18 // stored))
    assert_filtered(out, counts, ds)
    assert load(out).gain.equals(ds.gain)


@pytest.mark.usefixtures("small_pages")
def test_frames_are_read_once_for_matrices_and_noise(out):
    angles, reads = np.arange(30) * 6.0, []
    instrument = xr_mueller.Polarimeter.rotating_retarders(angles, 5 * angles)
    recorded = instrument.simulate(cube(t=18).M.fillna(0.1)).chunk(t=1)
    counted = recorded.copy(
        data=recorded.data.map_blocks(lambda a: reads.append(1) or a, meta=recorded.data._meta)
    )
    filter_store(counted, out, instrument=instrument, chunks=FRAMES)
    assert len(reads) == 18
    xr.testing.assert_equal(load(out).noise, instrument.reduce(recorded).noise.compute())


@pytest.mark.usefixtures("small_pages")
def test_a_mean_over_everything_is_not_computed_for_each_page(out):
    ds, reads = cube(t=120, y=1, x=2), []
    data = dask.array.from_array(ds.M.values, (1, -1, -1, -1, -1))
    lazy = ds.M.copy(data=data.map_blocks(lambda a: reads.append(1) or a, meta=data._meta))
    counts = filter_store((lazy + 0 * lazy.mean("t")).rename("M"), out, chunks=FRAMES)
    assert len(reads) == 120
    assert_filtered(out, counts, ds)


@pytest.mark.usefixtures("small_pages")
def test_a_run_goes_on_first_and_checks_the_earlier_pages_afterwards(series, out):
    interrupted(series, out, 13)
    chunk = next(out.parent.glob("*.unfinished/*/r/M/c/2/0/0/0/0"))
    chunk.write_bytes(bytes(chunk.stat().st_size))
    next(out.parent.glob("*.unfinished/*/c/1/0-5_*")).unlink()
    order = []
    with watching(lambda action, path: order.append((action, path))):
        counts = filter_store(series, out, chunks=FRAMES, workers=1)
    first = next(k for k, (action, path) in enumerate(order) if action == "rename" and "/M/c/" in path)
    assert len(frames(path for action, path in order[:first] if ".unfinished" in path)) == 1
    written = frames(path for action, path in order if action == "rename")
    assert (len(written), written[:2]) == (5 + 2, [2, 5])
    assert_filtered(out, counts, cube(t=18))


@pytest.mark.usefixtures("small_pages")
def test_the_bar_of_a_resumed_run_starts_where_that_stopped(series, out, capfd):
    interrupted(series, out, 9)
    filter_store(series, out, chunks=FRAMES, progress=True)
    shares = [
        line.partition("%")[0].strip() for line in capfd.readouterr().err.splitlines() if line[3:4] == "%"
    ]
    assert (shares[0], shares[-1]) == ("50", "100")


@pytest.mark.usefixtures("large_store")
def test_a_large_store_resumes_unless_a_chunk_has_changed(series, out):
    interrupted(series, out, 17)
    with touched() as seen:
        filter_store(series, out, chunks=FRAMES)
    assert len(frames(seen["rename"])) == 1
    interrupted(series, out, 17, overwrite=True)
    chunks = [series / f"M/c/{k}/0/0/0/0" for k in range(18)]
    time.sleep(0.02)  # the clock of a file system goes in steps
    for chunk, data in zip(chunks, [chunk.read_bytes() for chunk in reversed(chunks)], strict=True):
        chunk.write_bytes(data)
    time.sleep(0.02)
    with pytest.warns(UserWarning, match="Starting again"):
        counts = filter_store(series, out, chunks=FRAMES, overwrite=True)
    assert_filtered(out, counts, cube(t=18).isel(t=slice(None, None, -1)))


@pytest.mark.usefixtures("large_store")
@pytest.mark.parametrize(
    "change", [lambda file: file.write_bytes(file.read_bytes()), lambda file: file.unlink()]
)
def test_a_change_to_a_large_store_during_the_run_is_refused(series, out, change):
    waiting = [change]

    def meddle(action, path):
        if action == "rename" and "/c/0-17" in path and waiting:
            waiting.pop()(series / "M/c/17/0/0/0/0")

    with watching(meddle), pytest.raises(MuellerError, match=r"changed while it was read: .*M/c/17"):
        filter_store(series, out, chunks=FRAMES)
    assert not out.exists()


@needs_links
def test_a_link_deep_in_a_large_store_is_found_before_the_target_is_replaced(series, out, monkeypatch):
    monkeypatch.setattr("xr_mueller._pipeline.target._MAX_FILES_SEARCHED", 0)
    filter_store(cube(), out)
    (chunk := series / "M/c/9/0/0/0/0").rename(out / "M/borrowed")
    chunk.symlink_to(out / "M/borrowed")
    with pytest.raises(MuellerError, match="would destroy the source"):
        filter_store(series, out, overwrite=True)
    assert load(series).M.equals(cube(t=18).M)
