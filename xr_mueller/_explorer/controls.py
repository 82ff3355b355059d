"""The widgets of the explorer, and the settings that they stand for."""

import math
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from typing import Any

import panel as pn
from param.parameterized import Event

from xr_mueller._core.axes import is_spectral
from xr_mueller._errors import MuellerError
from xr_mueller._explorer.charts import escape_for_bokeh
from xr_mueller._explorer.display import COLORMAPS, LINEAR, LOG, STRETCHES, Display
from xr_mueller._explorer.model import AS_STORED, NO_TEST, ExplorerModel, VerdictSettings
from xr_mueller._plot.data import PixelIndex
from xr_mueller._plot.scales import Limits

# The stops of the slider for the tolerance or the noise: 0, 1e-7, 2e-7, 5e-7, 1e-6, ..., 0.5.
_SLIDER_LEVELS = [0.0, *(float(f"{digit}e{exponent}") for exponent in range(-7, 0) for digit in (1, 2, 5))]
_CONTRAST_STEPS = 200

widgets = pn.widgets


def parse_number(text: str, what: str) -> float:
    """Return the finite number in a field. The fields take text, since a field for numbers drops a comma unseen."""
    try:
        number = float(text.replace("−", "-"))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise MuellerError(
            f"{what} is {text!r}, which is no number. Write it with a decimal point, as in 0.02."
        )
    return number


class DataControls:
    """The widgets that decide what is computed: the quantity, the sliders and the test.

    Attributes
    ----------
    widgets
        Those that hold a setting, by a short name.
    """

    def __init__(self, model: ExplorerModel) -> None:
        self._model = model
        data, initial = model.data, model.initial_settings
        self._level = initial.level  # the last valid one

        menu_groups: dict[str, list[str]] = {}
        for name, quantity in model.menu.items():
            menu_groups.setdefault(quantity.group, []).append(name)
        self.quantity = widgets.Select(
            label="Quantity", groups=menu_groups, value=model.choose_first_quantity(), width=190
        )
        self._sliders = {
            dim: widgets.IntSlider(start=0, end=data.dim_size(dim) - 1, show_value=False, width=200)
            for dim in model.slider_dims
        }

        self._mode = widgets.Select(
            label="Test by", options=model.modes or [NO_TEST], value=initial.mode, width=100
        )
        self._mode.visible = len(model.modes) > 1
        self._level_field = widgets.TextInput(label="of m00", value=f"{initial.level:.12g}", width=90)
        self._level_slider = widgets.IntSlider(
            label="strict to lenient", end=len(_SLIDER_LEVELS) - 1, show_value=False, width=150
        )
        self._partial = widgets.Checkbox(
            label="Partial matrices", value=initial.partial, visible=model.has_matrices
        )
        was_completed = bool(model.record and model.record.complete)
        self._complete = widgets.Checkbox(
            label="Complete",
            value=initial.complete or was_completed,
            visible=model.has_matrices,
            disabled=not model.can_complete,
        )
        stored = model.record.options if model.record else {}
        self._option_boxes = {
            "reflection": widgets.Checkbox(label="Reflection", value=stored.get("reflection") is True),
            "reverse": widgets.Checkbox(label="Reverse order", value=stored.get("reverse") is True),
            "negative": widgets.Checkbox(
                label='negative="smallest"', value=stored.get("negative") == "smallest"
            ),
        }

        # The menu of the pixel series has spectral dimensions first, and longer ones before shorter ones.
        ranked_dims = sorted(
            model.slider_dims, key=lambda dim: (is_spectral(data.ds, dim), data.dim_size(dim))
        )
        self._series_dims = ranked_dims[::-1]
        series_options = {escape_for_bokeh(f"Along {dim}"): k for k, dim in enumerate(self._series_dims)}
        self.series_menu = widgets.Select(options=series_options, width=190)

        self.widgets = {
            "quantity": self.quantity,
            **{f"slider{k}": slider for k, slider in enumerate(self._sliders.values())},
            "test": self._mode,
            "level": self._level_field,
            "partial": self._partial,
            "complete": self._complete,
            **self._option_boxes,
            "series": self.series_menu,
        }
        self._level_slider.param.watch(self._on_level_slider_change, "value")

    def create_first_line(self) -> pn.FlexBox:
        test_row = pn.Row(self._mode, self._level_field, self._level_slider)
        return pn.FlexBox(self.quantity, *self._sliders.values(), test_row)

    def list_checkboxes(self) -> list[pn.widgets.Checkbox]:
        return [self._partial, self._complete, *self._option_boxes.values()]

    def _on_level_slider_change(self, event: Event) -> None:
        """Copy the slider's level to the field, unless the slider only followed a number that was typed."""
        if event.new != self._find_level_slider_stop():
            self._level_field.value = f"{_SLIDER_LEVELS[event.new]:g}"

    def _find_level_slider_stop(self) -> int:
        """Return the highest stop that does not exceed the level."""
        return sum(level <= self._level for level in _SLIDER_LEVELS[1:])

    def update(self) -> list[str]:
        """Read the level, and update what follows from other widgets. Return the errors in the fields."""
        errors = []
        has_level = self._mode.value in ("tol", "noise")
        try:
            level = parse_number(self._level_field.value, "The level")
            if level < 0:
                raise MuellerError(f"The level is {level:g}. It is relative to m00: give a number from 0 up.")
            self._level = level
        except MuellerError as error:
            errors = [f"{error} The page still uses {self._level:g}."] if has_level else []
        self._level_slider.value = self._find_level_slider_stop()
        self._level_field.visible = self._level_slider.visible = has_level

        labels = self._model.data.format_coords(self.slider_index())
        for slider, label in zip(self._sliders.values(), labels, strict=True):
            slider.label = escape_for_bokeh(label)
        self._partial.disabled = self._mode.value == AS_STORED
        for name, box in self._option_boxes.items():
            box.visible = name in self._model.menu[self.quantity.value].options
        return errors

    def slider_index(self) -> dict[Hashable, int]:
        return {dim: slider.value for dim, slider in self._sliders.items()}

    def move_sliders(self, index: PixelIndex) -> None:
        for dim, k in index.items():
            self._sliders[dim].value = k

    def series_dim(self) -> Hashable | None:
        return self._series_dims[self.series_menu.value] if self._series_dims else None

    def verdict_settings(self) -> VerdictSettings:
        initial = self._model.initial_settings
        return initial._replace(
            mode=self._mode.value,
            level=self._level,
            partial=self._partial.value,
            complete=self._complete.value if self._model.can_complete else initial.complete,
        )

    def operation_options(self) -> dict[str, object]:
        """Return the options that the operation of the chosen quantity takes."""
        options: dict[str, object] = {name: box.value for name, box in self._option_boxes.items()}
        options["negative"] = "smallest" if options["negative"] else "all"
        return {
            name: value
            for name, value in options.items()
            if name in self._model.menu[self.quantity.value].options
        }


class DisplayControls:
    """The widgets that change only how a result looks. All but "Mark failures" are folded away.

    Attributes
    ----------
    widgets
        Those that hold a setting, by a short name.
    """

    def __init__(self, model: ExplorerModel) -> None:
        is_map = len(model.over) == 2
        self.mark_failures = widgets.Checkbox(label="Mark failures", value=True, visible=bool(model.modes))
        self._colormap = widgets.Select(
            label="Colours", options=COLORMAPS, width=90, margin=(5, 5, 5, 10), visible=is_map
        )
        self._stretch = widgets.Select(label="Scale", options=STRETCHES, width=80, margin=(5, 5))
        self._low = widgets.TextInput(label="From", width=78, margin=(5, 5))
        self._high = widgets.TextInput(label="To", width=78, margin=(5, 5))
        # It counts steps over the histogram. With ends that move, a browser would report changes that nobody made.
        self._contrast = widgets.IntRangeSlider(
            label="Contrast",
            start=0,
            end=_CONTRAST_STEPS,
            show_value=False,
            tooltips=False,
            sizing_mode="stretch_width",
            visible=is_map,
        )
        self._hold = widgets.Checkbox(label="Hold the scale", align="end")
        self._opacity = widgets.FloatSlider(
            label="Opacity of the marks",
            start=0.1,
            end=1,
            step=0.1,
            value=1,
            show_value=False,
            width=170,
            visible=bool(model.modes),
        )
        self.widgets = {
            "marks": self.mark_failures,
            "colours": self._colormap,
            "scale": self._stretch,
            "from": self._low,
            "to": self._high,
            "hold": self._hold,
            "opacity": self._opacity,
        }
        self.display = Display()
        self._axis: tuple[str, str] | None = None  # the quantity and the stretch to which the limits belong
        self._contrast_span: Limits = (0, 1)
        self._shown_steps = self._contrast.value
        self._contrast.param.watch(self._on_contrast_change, "value_throttled")

    def create_card(self, histogram: pn.viewable.Viewable | None) -> pn.Card:
        return pn.Card(
            pn.Row(self._colormap, self._stretch, self._low, self._high),
            *([] if histogram is None else [histogram]),
            self._contrast,
            pn.Row(self._opacity, self._hold),
            title="Display",
            collapsed=True,
            sizing_mode="stretch_width",
            margin=(0, 10),
            styles={"box-shadow": "none", "outline": "1px solid #ddd"},
            stylesheets=[".card-title { font-size: 13px; margin: 0 } .card-header { min-height: 0 }"],
        )

    def _on_contrast_change(self, event: Event) -> None:
        """Copy the ends of the slider to the fields, when the user lets go of one."""
        # Some versions of Panel also report what `show_limits` has set.
        if tuple(event.new) == self._shown_steps:
            return
        start, end = self._contrast_span
        low, high = (self._format_limit(start + step / _CONTRAST_STEPS * (end - start)) for step in event.new)
        if float(low) < float(high):
            self._low.value, self._high.value = low, high

    def _format_limit(self, position: float) -> str:
        return f"{self.display.from_axis(position):.5g}"

    def update(self, quantity: str, *, is_cyclic: bool) -> list[str]:
        """Read the widgets into `display`. Return the errors in the fields. Another axis clears the limits."""
        self._stretch.disabled = is_cyclic
        stretch = LINEAR if is_cyclic else self._stretch.value
        previous_axis, self._axis = self._axis, (quantity, stretch)
        if previous_axis not in (None, self._axis):
            self._low.value = self._high.value = ""
        opacity = self._opacity.value if self.mark_failures.value else 0
        self.display = Display(stretch, self._colormap.value, hold=self._hold.value, mark_opacity=opacity)
        try:
            low, high = self._parse_limits(stretch)
        except MuellerError as error:
            return [f"{error} The page uses its own limits."]
        self.display = self.display._replace(low=low, high=high)
        return []

    def _parse_limits(self, stretch: str) -> list[float | None]:
        fields = (self._low, self._high)
        low, high = limits = [
            parse_number(each.value, f"“{each.label}”") if each.value.strip() else None for each in fields
        ]
        if low is not None and high is not None and low >= high:
            raise MuellerError(f"“From” is {low:g}, which is not below “To”.")
        if stretch == LOG and any(limit is not None and limit <= 0 for limit in limits):
            raise MuellerError("The limits of a log scale must be above 0.")
        return limits

    def show_limits(self, limits: Limits, span: Limits) -> None:
        """Show the limits that the chart uses, on a slider over `span`. Both are on the axis of the stretch."""
        self._low.placeholder, self._high.placeholder = map(self._format_limit, limits)
        self._contrast_span = start, end = span
        self._shown_steps = tuple(
            round((limit - start) / (end - start) * _CONTRAST_STEPS) for limit in limits
        )
        self._contrast.value = self._shown_steps


def watch_widgets(by_name: Mapping[str, pn.widgets.Widget], callback: Callable[[], None]) -> None:
    for widget in by_name.values():
        widget.param.watch(lambda event: callback(), "value")


def save_settings(by_name: Mapping[str, pn.widgets.Widget]) -> dict[str, str]:
    """Return the value of each widget as text, for the address of the page."""
    return {name: str(widget.value) for name, widget in by_name.items()}


def restore_settings(by_name: Mapping[str, pn.widgets.Widget], settings: Mapping[str, str]) -> None:
    """Undo `save_settings`. A value that a widget does not take is left out: it may belong to other data."""
    for name, text in settings.items():
        widget = by_name.get(name)
        if widget is not None and not widget.disabled:
            with suppress(ValueError):
                widget.value = _parse_setting(widget, text)


def _parse_setting(widget: pn.widgets.Widget, text: str) -> Any:
    """Return the value of a widget that a text stands for. Raise ValueError if there is none."""
    if isinstance(widget, widgets.TextInput):
        return text
    if isinstance(widget, widgets.IntSlider | widgets.FloatSlider):
        number = int(text) if isinstance(widget, widgets.IntSlider) else float(text)
        if not widget.start <= number <= widget.end:
            raise ValueError(text)
        return number
    choices = [False, True] if isinstance(widget, widgets.Checkbox) else widget.values
    return choices[list(map(str, choices)).index(text)]
