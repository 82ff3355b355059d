"""The explorer: its first picture, a step of its slider, and what follows."""

from collections.abc import Iterable
from itertools import count, cycle
from typing import Any

import panel as pn

import xr_mueller
from benchmarks.measure import Row, best_times

FRAME = {"y": 600, "x": 700}
TERABYTE = {"time": 12_500, "wavelength": 3, **FRAME}


def widget(explorer: Any, label: str) -> Any:
    return next(each for each in explorer.select(pn.widgets.Widget) if each.label.startswith(label))


def rows() -> Iterable[Row]:
    cube, frame = xr_mueller.phantom(TERABYTE), xr_mueller.phantom(FRAME)
    explorer = cube.mueller.explore()
    frame.mueller.explore()
    whole, one = best_times(cube.mueller.explore, frame.mueller.explore)
    detail = f"{whole:.2f} s against {one:.2f} s"
    yield Row(
        "The first picture of 1 TB, in 37,500 chunks, against that of one frame",
        whole / one,
        at_most=2,
        detail=detail,
    )

    time, level = widget(explorer, "time"), widget(explorer, "of m00")
    new, seen, levels = count(100, 1000), cycle([1, 0]), cycle([0.01, 0.02])
    step, read = best_times(lambda: setattr(time, "value", next(new)), frame.mueller_matrix.compute)
    detail = f"{step:.2f} s against {read:.2f} s"
    yield Row("A step of the slider there, against reading one frame", step / read, detail=detail)
    (back,) = best_times(lambda: setattr(time, "value", next(seen)))
    yield Row("A step back to a frame that was seen", 1e3 * back, "ms")
    (test,) = best_times(lambda: setattr(level, "value", next(levels)))
    yield Row("A change of the tolerance", 1e3 * test, "ms")
