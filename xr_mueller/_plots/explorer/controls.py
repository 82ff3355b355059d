"""The widgets, and what they are set to."""

from collections.abc import Callable, Hashable
from typing import Any

import panel as pn

from xr_mueller._ops.realizability import MARGIN
from xr_mueller._plots.explorer.chart import plain
from xr_mueller._plots.explorer.menu import M00, menu
from xr_mueller._plots.explorer.subject import Judgement, Subject

_LEVELS = [0.0, *(float(f"{n}e{k}") for k in range(-7, 0) for n in (1, 2, 5))]
_NUMBERS = ("tol", "noise")


class Controls:
    def __init__(self, subject: Subject) -> None:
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
