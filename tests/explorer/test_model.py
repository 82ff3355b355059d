"""Only what is on the screen is read, nothing there is lost, and what cannot be read is told."""

import asyncio
import threading
import tracemalloc
from typing import NamedTuple

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from bokeh.document import Document
from distributed import Client
from numpy.testing import assert_array_equal

import xr_mueller
from tests.explorer.using import User, counted
from tests.plot.looking import BAD, GOOD, uniform
from tests.plot.test_data import large
from xr_mueller._explorer import compute, tiles, worker


class Watched:
    """An array that notes which of its values are asked for. A read waits until `gate` is set."""

    def __init__(self, values):
        self.values, self.shape, self.dtype, self.ndim = values, values.shape, values.dtype, values.ndim
        self.reads, self.gate = np.zeros(values.shape, int), threading.Event()
        self.gate.set()

    def __getitem__(self, key):
        assert self.gate.wait(60)
        self.reads[key] += 1
        return self.values[key]

    def lazy(self, chunks):
        array = da.from_array(self, (*chunks, 4, 4), name=False, meta=np.empty(0, self.dtype))
        return xr.DataArray(array, dims=("time", "y", "x", "i", "j"))

    def take(self):
        taken, self.reads = self.reads[..., 0, 0], np.zeros_like(self.reads)
        return taken


def test_only_what_is_on_the_screen_is_read_and_that_once(cube):
    source = Watched(cube.mueller_matrix.values)
    user = User(source.lazy((3, 10, 10)).mueller.explore())
    assert_array_equal(source.take(), np.broadcast_to([[[1]], [[0]], [[0]]], (3, 60, 70)))
    user.set("of m00", 0.01)
    user.set("Quantity", "margin")
    user.zoom(range(12, 25), range(30, 38))
    user.box(13, 17, 31, 33)
    assert not source.take().any()

    user.set("time", 1)
    expected = np.zeros((3, 60, 70), int)
    expected[1, 30:40, 10:30] = 1
    assert_array_equal(source.take(), expected)
    user.click(14, 32)
    expected[:] = 0
    expected[:, 32, 14] = 1
    assert_array_equal(source.take(), expected)


@pytest.mark.slow
def test_a_terabyte_costs_one_frame():
    sizes = {"time": 4_000_000, "y": 60, "x": 70}
    frame = xr_mueller.phantom(sizes, chunks={"time": 2000})
    assert frame.mueller_matrix.nbytes > 1e12
    tracemalloc.start()
    try:
        user = User(frame.mueller.explore())
        user.set("time", 3_000_000)
        chunk_bytes = frame.mueller_matrix.nbytes / 2000
        assert tracemalloc.get_traced_memory()[1] < chunk_bytes / 4
    finally:
        tracemalloc.stop()
    assert user.counts() == counted(frame.mueller_matrix[3_000_000])


@pytest.mark.slow
def test_a_pixel_series_through_many_chunks_starts_with_those_about_the_slider(monkeypatch):
    monkeypatch.setattr("xr_mueller._explorer.app.MAX_SERIES_READ_BYTES", 20 * 64 * 81)
    monkeypatch.setattr(tiles, "TARGET_TILE_BYTES", 0)
    source = Watched(np.tile(GOOD, (300, 9, 9, 1, 1)))
    user = User(source.lazy((1, 9, 9)).mueller.explore())
    user.set("time", 100)
    source.take()
    user.click(4, 4)
    assert np.flatnonzero(source.take().any((1, 2))).tolist() == list(range(90, 110))
    user.figures[1].x_range.update(start=0, end=299)
    assert user.data("pixel series", 1)["x"].tolist() == list(range(300))


@pytest.mark.slow
def test_a_lone_bad_pixel_is_marked_at_every_zoom_and_a_click_finds_it():
    bad = [(0, 0), (1499, 1499), (0, 1499), (333, 613), (444, 1001)]
    user = User(large(1500, dict.fromkeys(bad, -1) | {(777, 2): np.nan}).mueller.explore())
    marks = user.image("marks")
    assert user.counts() == [1500**2 - 6, 5, 1]
    assert max(marks.shape) * 3 <= 420
    assert (
        np.abs(np.argwhere(marks == 2) + 0.5 - (np.array(sorted(bad)) + 0.5) * len(marks) / 1500).max() < 0.6
    )
    assert (marks == 1).sum() == 1
    user.click(1001 + 9, 444 - 9)
    assert "y = 444, x = 1001\n" in user.text("pixel")
    user.click(900, 900)
    assert "y = 900, x = 900\n" in user.text("pixel")

    for reach in (330, 200, 71, 20):
        user.zoom(range(613 - reach, 614), range(333, 333 + 2 * reach))
        assert np.argwhere(user.image("marks") == 2).tolist() == [[0, user.image("marks").shape[1] - 1]]
    user.set("Quantity", "m33")
    assert user.image().shape == (40, 21)
    assert user.image()[0, -1] == -1


def test_a_lone_bad_point_of_a_long_curve_is_marked():
    data = uniform(wavelength=30_000)
    data[12_345] = BAD
    user = User(data.mueller.explore())
    assert len(user.data("values")["x"]) <= 5000
    assert user.data("marks of values")["x"] == pytest.approx([12_345], abs=3)


def test_what_is_kept_is_bounded(cube, monkeypatch):
    monkeypatch.setattr(tiles, "MAX_CACHE_BYTES", 2.1 * 64 * 60 * 70)
    source = Watched(cube.mueller_matrix.values)
    user = User(source.lazy((1, 60, 70)).mueller.explore())
    for k in (1, 0, 2, 0, 1):
        user.set("time", k)
    assert source.take().max((1, 2)).tolist() == [1, 2, 1]


def test_a_chunk_that_cannot_be_read_is_told_and_the_rest_is_shown(cube, tmp_path):
    cube[["mueller_matrix"]].chunk(wavelength=1, y=20).to_zarr(tmp_path / "a.zarr", zarr_format=2)
    (tmp_path / "a.zarr/mueller_matrix/1.2.0.0.0").write_bytes(b"<b>junk")
    user = User(
        xr_mueller.open_mueller(tmp_path / "a.zarr", chunks={"wavelength": 1, "y": 20}).mueller.explore()
    )
    user.click(3, 50)
    assert "Cannot read 'mueller_matrix'" in user.text("errors")  # for the pixel series
    user.set("wavelength", 1)
    assert "wavelength=1:2, y=40:60" in user.text("errors")
    assert user.counts() == counted(cube.mueller_matrix[1, :40])
    assert "1,400 could not be read" in user.text("counts")
    assert_array_equal(np.isnan(user.image()).all(1), cube.y >= 40)
    assert user.text("pixel") == ""
    user.click(3, 5)
    assert (user.text("errors").count("Cannot read"), user.table("matrix").shape) == (1, (4, 4))


def test_masked_values_are_no_data():
    values = np.ma.masked_array(np.tile(GOOD, (10, 1, 1)))
    values[3] = np.ma.masked
    data = xr.DataArray(da.from_array(values, (5, 4, 4), asarray=False), dims=("t", "i", "j"))
    assert User(data.mueller.explore()).counts() == [9, 0, 1]


@pytest.mark.slow
def test_data_that_lives_on_a_cluster(cube):
    with Client(processes=False, n_workers=1, dashboard_address=None):
        user = User(cube.chunk(wavelength=1, y=30).persist().mueller.explore())
        user.set("wavelength", 2)
        assert (user.text("errors"), user.counts()) == ("", counted(cube.mueller_matrix[2]))


def test_a_result_that_was_lost_or_cannot_be_shown_does_not_leave_the_page_waiting():
    shown, errors, delivered = [], [], threading.Event()

    class Result(NamedTuple):
        is_complete: bool = True

    def broken_dispatcher(update):
        raise RuntimeError("no connection")

    dispatchers = [broken_dispatcher, lambda update: (update(), delivered.set())]
    runner = worker.LatestOnlyWorker(shown.append, errors.append, lambda: dispatchers.pop(0))
    runner.submit("view", lambda: [Result()])
    assert worker.wait_for_workers(30)
    runner.submit("view", lambda: [Result()])
    assert delivered.wait(30)
    assert (shown, errors) == ([Result()], [])

    worker.LatestOnlyWorker(lambda result: 1 / 0, errors.append, lambda: None).submit(
        "view", lambda: [Result()]
    )
    assert "division by zero" in errors[0]


def test_a_notebook_is_not_held_up_and_only_its_last_wish_counts(cube, monkeypatch):
    monkeypatch.setattr(worker, "MAX_NOTEBOOK_WAIT_S", 0)
    monkeypatch.setattr(compute, "PROGRESS_INTERVAL_S", 0)
    monkeypatch.setattr(tiles, "TARGET_TILE_BYTES", 0)
    source = Watched(cube.mueller_matrix.values)

    async def shown(user, words):
        while words not in user.text("counts") or "to go" in user.text("counts"):
            await asyncio.sleep(0.01)

    async def notebook():
        user = User(source.lazy((1, 10, 70)).mueller.explore())
        assert "3,500 to go" in user.text("counts")
        Document().add_root(user.explorer.get_root())
        user.figures[0].set_from_json("inner_width", 400)
        await shown(user, "time = 0")
        source.gate.clear()
        for k in (1, 0, 1, 2):
            user.set("time", k)
            await asyncio.sleep(0)
        assert "Reading…" in user.text("counts")
        source.gate.set()
        await shown(user, "time = 2")
        assert user.counts() == counted(cube.mueller_matrix[2])
        assert "Reading…" not in user.text("counts")

    asyncio.run(asyncio.wait_for(notebook(), 100))
    assert worker.wait_for_workers(30)
