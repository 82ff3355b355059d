"""Time the explorer: its first picture, a step of a slider, and a change of the tolerance."""

from collections.abc import Callable, Iterable, Iterator
from itertools import count, cycle

import panel as pn

import xr_mueller
from benchmarks.measure import Row, best_times

FRAME_SIZES = {"y": 600, "x": 700}
TERABYTE_SIZES = {"time": 12_500, "wavelength": 3, **FRAME_SIZES}


def make_widget_setter(explorer: pn.Column, label: str, values: Iterator[object]) -> Callable[[], None]:
    """Return a function that sets the widget whose label starts with `label` to the next of the values."""
    widget = next(widget for widget in explorer.select(pn.widgets.Widget) if widget.label.startswith(label))

    def set_next_value() -> None:
        widget.value = next(values)

    return set_next_value


def rows() -> Iterable[Row]:
    """Measure on a lazy phantom of 1 TB, and compare with a phantom of one frame."""
    cube = xr_mueller.phantom(TERABYTE_SIZES)
    frame = xr_mueller.phantom(FRAME_SIZES)
    # The first calls import Panel and compile the kernels.
    explorer = cube.mueller.explore()
    frame.mueller.explore()

    cube_s, frame_s = best_times(cube.mueller.explore, frame.mueller.explore)
    yield Row(
        "The first picture of 1 TB, in 37,500 chunks, against that of one frame",
        cube_s / frame_s,
        at_most=2,
        detail=f"{cube_s:.2f} s against {frame_s:.2f} s",
    )

    step_to_new_frame = make_widget_setter(explorer, "time", count(100, 1000))
    step_s, read_s = best_times(step_to_new_frame, frame.mueller_matrix.compute)
    detail = f"{step_s:.2f} s against {read_s:.2f} s"
    yield Row("A step of the slider there, against reading one frame", step_s / read_s, detail=detail)

    (step_back_s,) = best_times(make_widget_setter(explorer, "time", cycle([1, 0])))
    yield Row("A step back to a frame that was seen", 1e3 * step_back_s, "ms")

    (retest_s,) = best_times(make_widget_setter(explorer, "of m00", cycle(["0.01", "0.02"])))
    yield Row("A change of the tolerance", 1e3 * retest_s, "ms")
