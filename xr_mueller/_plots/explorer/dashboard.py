"""The page: what each control and each click asks for, and where the answers go."""

import operator
from collections.abc import Hashable, Iterator
from functools import partial
from typing import Any

import panel as pn

from xr_mueller._plots.explorer import markup
from xr_mueller._plots.explorer.chart import Chart
from xr_mueller._plots.explorer.closeup import Closeup, closeup, nearest_failure
from xr_mueller._plots.explorer.controls import Controls
from xr_mueller._plots.explorer.curve_chart import Curve
from xr_mueller._plots.explorer.errands import Courier, Errand
from xr_mueller._plots.explorer.hosts import Explorer, courier_for
from xr_mueller._plots.explorer.map_chart import Map
from xr_mueller._plots.explorer.snippets import Origin, command_line, python_line
from xr_mueller._plots.explorer.subject import Subject
from xr_mueller._plots.explorer.survey import Picture, View, survey
from xr_mueller._plots.explorer.tiles import Place, Window, window_of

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

    def __init__(self, subject: Subject, origin: Origin, width: int = 420) -> None:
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
            name: Errand(show, partial(self._fail, name), self._courier) for name, show in shows.items()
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
