"""Large input is reduced before it is loaded, and no bad pixel is lost on the way."""

import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

from tests.plot.looking import BAD, GOOD, dots_of, texts, uniform
from xr_mueller._plot.data import coarsen_to_severity, count_verdicts_along
from xr_mueller._plot.scales import VERDICT_COLORS


def large(side, odd):
    """Good matrices but for those in `odd`, as sixteen variables. Only the last takes memory."""
    last = np.full((side, side), GOOD[3, 3])
    for place, value in odd.items():
        last[place] = value
    constant = {f"m{i}{j}": GOOD[i, j] for i in range(4) for j in range(4)}
    planes = {k: da.full(last.shape, value, chunks=(333, side)) for k, value in constant.items()}
    planes["m33"] = da.from_array(last, chunks=(333, side), name=False)
    return xr.Dataset({name: (("y", "x"), plane) for name, plane in planes.items()})


@pytest.mark.slow
def test_lone_pixels_of_4000_by_4000_are_in_the_rendered_figure():
    bad = [(0, 0), (3999, 3999), (0, 3999), (3999, 0), (1332, 2001), (2777, 613)]
    ds = large(4000, dict.fromkeys(bad, -1) | {(1999, 1999): np.nan})
    (ax,) = ds.mueller.plot.status().axes
    assert "nonphysical: 6 (0.000037 %)" in texts(ax.figure)
    assert sorted(len(ring.get_xdata()) for ring in ax.lines) == [1, 6]
    for ring in ax.lines:
        ring.set_visible(False)  # so that only the pixels themselves can pass
    for dpi in (37, 72, 100, 300):
        for colour, places in ((VERDICT_COLORS[2], bad), (VERDICT_COLORS[1], [(1999, 1999)])):
            dots = dots_of(colour, ax, dpi)
            for y, x in places:
                assert np.abs(dots - [x / 4000, y / 4000]).max(-1).min() < 0.02, (dpi, y, x)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", ["status", "margin", "lu_chipman"])
def test_a_store_opened_without_chunks_is_not_loaded(name, store, monkeypatch):
    monkeypatch.setattr("xr_mueller._plot.data.MAX_IMAGE_SIDE_CELLS", 100)
    monkeypatch.setattr("xr_mueller._core.chunking.TARGET_CHUNK_BYTES", 2**20)
    with dask.config.set(scheduler="synchronous"), xr.open_dataset(store, engine="zarr") as ds:
        getattr(ds.isel(y=slice(9), x=slice(9)).mueller.plot, name)()  # compiles, and imports
        tracemalloc.start()
        try:
            getattr(ds.mueller.plot, name)()
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert peak < ds.nbytes / 3


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("plots") / "large.zarr"
    uniform(y=1000, x=1000).chunk(y=50).to_dataset(name="M").to_zarr(path, zarr_format=2)
    return path


def test_a_long_series_keeps_its_lone_pixel():
    data = uniform(t=100_003)
    data[70_001] = BAD
    (ax,) = data.chunk(t=9_999).mueller.plot.status().axes
    assert np.abs(dots_of(VERDICT_COLORS[2], ax)[:, 0] - 0.7).max() < 0.02
    (curve,) = data.mueller.plot.lu_chipman("depolarization").axes[0].lines
    assert len(curve.get_xdata()) <= 20_000


@pytest.mark.parametrize("chunks", [{}, {"y": 1, "x": 5}, {"y": (3, 11, 9), "x": 30}])
def test_reductions_do_not_depend_on_the_chunks(chunks):
    flags = np.random.default_rng(0).choice(np.uint8([1, 2, 3]), (23, 31), p=[0.9, 0.05, 0.05])
    status = xr.Variable(("y", "x"), flags)
    status = status.chunk(chunks) if chunks else status
    cells = [[set(flags[y : y + 4, x : x + 3].flat) for x in range(0, 31, 3)] for y in range(0, 23, 4)]
    expected = [[2 if 2 in cell else int(3 in cell) for cell in row] for row in cells]
    assert coarsen_to_severity(status, {"y": 4, "x": 3}).values.tolist() == expected
    halves = [[(part == flag).sum() for part in (flags[:, :16], flags[:, 16:])] for flag in (1, 3, 2)]
    assert count_verdicts_along(status, "x", 2).values.tolist() == halves
