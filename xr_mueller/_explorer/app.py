"""The page: what each control and each click asks for, and where the answers go."""

import operator
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any

import panel as pn

from xr_mueller._explorer import markup
from xr_mueller._explorer.charts import Chart, Curve, Map, plain
from xr_mueller._explorer.model import (
    ExplorerModel,
    Judgement,
    Origin,
    Place,
    Window,
    command_line,
    python_line,
    window_of,
)
from xr_mueller._explorer.survey import M00, Closeup, Picture, View, closeup, menu, nearest_failure, survey
from xr_mueller._explorer.worker import Courier, LatestOnlyWorker, running_loop
from xr_mueller._ops.realizability import MARGIN

# ---
# How a layout, and each change of it, gets into a notebook or to a server's page.


class Explorer(pn.Column):
    """A Panel layout like any other, which needs no call of ``pn.extension()`` before it."""

    def _repr_mimebundle_(self, include: Any = None, exclude: Any = None) -> Any:
        # With its scripts within the notebook, it needs no internet, and no other cell to be run first.
        with pn.config.set(inline=True):
            pn.extension()
            return super()._repr_mimebundle_(include, exclude)


def courier_for(layout: Any, model: Any) -> Courier | None:
    """None as long as no browser shows that model of the layout."""
    document = model.document or pn.state.curdoc
    if document is not None and document.session_context is not None:
        return document.add_next_tick_callback
    if model.document is None or (loop := running_loop()) is None:
        return None

    def pushed(change: Callable[[], None]) -> None:
        change()
        pn.io.push_notebook(layout)

    return lambda change: loop.call_soon_threadsafe(pushed, change)


# ---
# The widgets, and what they are set to.


_LEVELS = [0.0, *(float(f"{n}e{k}") for k in range(-7, 0) for n in (1, 2, 5))]
_NUMBERS = ("tol", "noise")


class Controls:
    def __init__(self, subject: ExplorerModel) -> None:
        self._scene, self._first = subject.scene, subject.first
        groups: dict[str, list[str]] = {}
        for name, quantity in menu().items():
            groups.setdefault(quantity.group, []).append(name)
        bright = len(subject.over) == 2 and subject.scene.layout.order[0] is not None
        widgets, first = pn.widgets, subject.first
        self.quantity = widgets.Select(
            label="Quantity", groups=groups, value=M00 if bright else MARGIN.name, width=190
        )
        self.sliders = {
            dim: widgets.IntSlider(start=0, end=self._scene.ds.sizes[dim] - 1, show_value=False, width=200)
            for dim in subject.others
        }
        self.by = widgets.Select(label="Test by", options=subject.ways, value=first.by, width=90)
        self.level = widgets.FloatInput(label="of m00", value=first.level, start=0, step=0.001, width=100)
        self.rough = widgets.IntSlider(
            label="strict to lenient", end=len(_LEVELS) - 1, show_value=False, width=150
        )
        self.marked = widgets.Checkbox(label="Mark failures", value=True)
        self.partial = widgets.Checkbox(label="Partial matrices", value=first.partial)
        self.hold = widgets.Checkbox(label="Hold the scale", visible=bool(subject.over))
        self.reflection = widgets.Checkbox(label="Reflection")
        longest = sorted(
            subject.others, key=lambda dim: (dim in self._scene.spectral(), self._scene.ds.sizes[dim])
        )
        self._courses = longest[::-1]
        self.along = widgets.Select(
            options={plain(f"Along {dim}"): k for k, dim in enumerate(self._courses)}, width=190
        )
        self._tidy()

    def watch(self, changed: Callable[[], None]) -> None:
        def tidied(_: Any) -> None:
            self._tidy()
            changed()

        def dragged(event: Any) -> None:
            if self.level.value is None or event.new != self._nearest_level():
                self.level.value = _LEVELS[event.new]

        self.rough.param.watch(dragged, "value")
        boxes = self.marked, self.partial, self.hold, self.reflection
        for widget in (self.quantity, self.by, self.level, self.along, *boxes, *self.sliders.values()):
            widget.param.watch(tidied, "value")

    def _nearest_level(self) -> int:
        return sum(level <= self.level.value for level in _LEVELS[1:])

    def _tidy(self) -> None:
        for slider, label in zip(self.sliders.values(), self._scene.settings(self.place()), strict=True):
            slider.label = plain(label)
        self.level.visible = self.rough.visible = self.by.value in _NUMBERS
        self.reflection.visible = menu()[self.quantity.value].reflects
        if self.level.value is not None:
            self.rough.value = self._nearest_level()

    def place(self) -> dict[Hashable, int]:
        return {dim: slider.value for dim, slider in self.sliders.items()}

    def course(self) -> Hashable | None:
        return self._courses[self.along.value] if self._courses else None

    def judgement(self) -> Judgement:
        """An empty field stands for the level that the slider has."""
        level = _LEVELS[self.rough.value] if self.level.value is None else float(self.level.value)
        return self._first._replace(by=self.by.value, level=level, partial=self.partial.value)

    def layout(self) -> Any:
        test = pn.Row(self.by, self.level, self.rough)
        boxes = pn.FlexBox(self.marked, self.partial, self.hold, self.reflection)
        return pn.Column(
            pn.FlexBox(self.quantity, *self.sliders.values(), test), boxes, sizing_mode="stretch_width"
        )


# ---
# The page: what each control and each click asks for, and where the answers go.


COURSE_BYTES, _COURSE_CHUNKS = 2**32, (8, 2000)  # that a click may have read for the course of a pixel
_IN_VIEW, _IN_BOX, _PIXEL, _COURSE = "In view", "In the box", "pixel", "course"


def _html(name: str, content: str = "", **options: Any) -> Any:
    options = {"sizing_mode": "stretch_width", "margin": (2, 10)} | options
    return pn.pane.HTML(
        content, name=name, css_classes=[name], stylesheets=[markup.STYLE], disable_math=True, **options
    )


def _pane(chart: Chart) -> Any:
    """Panel's own dispatch of a figure's events leaves the widgets of a notebook deaf."""
    return pn.pane.Bokeh(chart.figure, autodispatch=False)


class Dashboard:
    """The default `width` of the chart leaves room beside it in JupyterLab on a laptop."""

    def __init__(self, subject: ExplorerModel, origin: Origin, width: int = 420) -> None:
        self.subject, self.origin, scene, over = subject, origin, subject.scene, subject.over
        self.controls = Controls(subject)
        self.chart = (
            Map(scene, over, width) if len(over) == 2 else Curve(scene, over[0], width) if over else None
        )
        # All from the start: changes to a figure that is added later can reach the browser before it does.
        self.courses = {dim: Curve(scene, dim) for dim in subject.others}
        self.pixel: Place | None = None if over else {}
        self.box: Window | None = None
        self._aim: Window | None = None  # where the mark lies that was clicked
        self._wanted: View | None = None
        self._pictures: dict[str, Picture] = {}
        self._errors: dict[str, list[str]] = {}

        self._panes = {name: _html(name) for name in ("counts", "errors", "code")}
        self._panes[_PIXEL] = _html(_PIXEL, markup.hint(len(over) == 2))
        self._course_panes = {dim: pn.Column(_pane(each)) for dim, each in self.courses.items()}
        self.layout = self._laid_out()

        shows: dict[str, Any] = {
            _IN_VIEW: self._show_view,
            _IN_BOX: self._show_box,
            _PIXEL: self._show_pixel,
            _COURSE: self._show_course,
        }
        self._errands = {
            name: LatestOnlyWorker(show, partial(self._fail, name), self._courier)
            for name, show in shows.items()
        }
        self.controls.watch(self.refresh)
        if self.chart:
            self.chart.watch(*map(self._soon, (self.refresh, self.click, self.draw_box)))
        for course in self.courses.values():
            course.watch(*map(self._soon, (self._ask_for_course, self._slide)))
        self.refresh()

    def _laid_out(self) -> Explorer:
        scene, panes = self.subject.scene, self._panes
        names = [self.origin.name, scene.given.attrs.get("title"), scene.matrix_attrs.get("long_name")]
        columns = [pn.Column(panes[_PIXEL], self.controls.along, *self._course_panes.values(), width=352)]
        if self.chart:
            width = max(self.chart.figure.frame_width, 300) + 150
            columns.insert(0, pn.Column(_pane(self.chart), panes["counts"], width=width))
        return Explorer(
            _html("heading", markup.heading(scene, names)),
            self.controls.layout(),
            panes["errors"],
            pn.FlexBox(*columns),
            panes["code"],
            sizing_mode="stretch_width",
            styles={"background": "white", "color": "#222"},
        )

    def _courier(self) -> Courier | None:
        return courier_for(self.layout, self.chart.figure) if self.chart else None

    def _soon(self, handler: Any) -> Any:
        """What a chart's own callback changes would not reach a notebook."""
        return lambda *arguments: (self._courier() or operator.call)(partial(handler, *arguments))

    def stop(self) -> None:
        for errand in self._errands.values():
            errand.stop()

    def _view(self, window: Window, room: Any = (), place: Place | None = None) -> View:
        controls = self.controls
        place = controls.place() if place is None else place
        return View(
            place, window, controls.judgement(), controls.quantity.value, controls.reflection.value, room
        )

    def _survey(self, name: str, view: View) -> None:
        self._errands[name].ask(view, partial(survey, self.subject, view))

    def refresh(self) -> None:
        """Bring everything into line with the controls. What has not changed is not computed again."""
        judgement = self.controls.judgement()
        lines = (
            python_line(self.origin, judgement, self.subject.keyword),
            command_line(self.origin, judgement),
        )
        self._panes["code"].object = markup.code(*lines)
        if self.chart and (window := self.chart.window()):
            self._wanted = self._view(window, self.chart.room)
            self._count()
            self._survey(_IN_VIEW, self._wanted)
        if self.box:
            self._survey(_IN_BOX, View(self.controls.place(), self.box, judgement))
        if self.pixel is not None:
            view, aim = self._view(window_of(self.pixel)), self._aim
            self._errands[_PIXEL].ask((view, aim), partial(self._look_closely, view, aim))
        self._ask_for_course()
        for chart in filter(None, (self.chart, *self.courses.values())):
            for renderer in chart.marks:
                renderer.visible = self.controls.marked.value

    def click(self, pixel: Place) -> None:
        assert self.chart
        self.pixel, self._aim = pixel, self.chart.marks_near(pixel) if self.controls.marked.value else None
        self.refresh()

    def draw_box(self, window: Window | None) -> None:
        assert self.chart
        self.box = window
        self.chart.outline(window)
        self._errands[_IN_BOX].stop()
        self._pictures.pop(_IN_BOX, None)
        self._report(_IN_BOX, [])
        self.refresh()

    def _slide(self, place: Place) -> None:
        for dim, index in place.items():
            self.controls.sliders[dim].value = index

    def _look_closely(self, view: View, aim: Window | None) -> Iterator[tuple[View, Closeup]]:
        pixel = nearest_failure(self.subject, view._replace(window=aim), view.corner) if aim else view.corner
        yield view, closeup(self.subject, view._replace(window=window_of(pixel)))

    def _ask_for_course(self) -> None:
        along = None if self.pixel is None else self.controls.course()
        self.controls.along.visible = along is not None and len(self.courses) > 1
        for dim, pane in self._course_panes.items():
            pane.visible = dim == along
        if along is None or self.pixel is None or self._aim:
            return
        course, place = self.courses[along], self.controls.place()
        here = place.pop(along)
        if course.pointed != (pointed := {along: here}):
            course.point_at(pointed)
            if course.picture is None or here not in course.picture.view.window[along]:
                course.look_at(self._affordable(along, here))
        if window := course.window():
            self._survey(_COURSE, self._view(window, course.room, {**place, **self.pixel}))

    def _affordable(self, dim: Hashable, here: int) -> range:
        """A course meets a chunk at every few points, and could so have a whole store read."""
        tiles, size, (least, most) = self.subject.tiles, self.subject.scene.ds.sizes[dim], _COURSE_CHUNKS
        length = min(size, tiles.chunk_length(dim) * min(most, max(least, COURSE_BYTES // tiles.chunk_bytes)))
        start = min(max(0, here - length // 2), size - length)
        return range(start, start + length)

    def _report(self, name: str, errors: list[str]) -> None:
        self._errors[name] = errors
        self._panes["errors"].object = markup.errors(
            [each for found in self._errors.values() for each in found]
        )
        self._count()

    def _count(self) -> None:
        pictures = {name: self._pictures[name] for name in (_IN_VIEW, _IN_BOX) if name in self._pictures}
        waiting = (
            pictures[_IN_VIEW].view != self._wanted
            if _IN_VIEW in pictures
            else not self._errors.get(_IN_VIEW)
        )
        self._panes["counts"].object = markup.counts(self.subject.scene, pictures, waiting)

    def _fail(self, name: str, error: str) -> None:
        """What was shown before would pass for the answer."""
        self._pictures.pop(name, None)
        if name == _PIXEL:
            self._panes[_PIXEL].object, self._aim = "", None
        self._report(name, [error])

    def _show_view(self, picture: Picture) -> None:
        assert self.chart
        self.chart.show(picture, self.controls.hold.value)
        self._pictures[_IN_VIEW] = picture
        self._report(_IN_VIEW, picture.errors)

    def _show_box(self, picture: Picture) -> None:
        if picture.view.window == self.box:
            self._pictures[_IN_BOX] = picture
            self._report(_IN_BOX, picture.errors)

    def _show_pixel(self, found: tuple[View, Closeup]) -> None:
        asked, seen = found
        pixel = seen.view.corner
        self._panes[_PIXEL].object = markup.pixel(self.subject.scene, seen)
        self._report(_PIXEL, [])
        if self.chart:
            self.chart.point_at(pixel)
        if self._aim and asked.window == window_of(self.pixel or {}):
            self.pixel, self._aim = pixel, None
            self.refresh()

    def _show_course(self, picture: Picture) -> None:
        self.courses[next(iter(picture.view.window))].show(picture, False)
        self._report(_COURSE, picture.errors)
