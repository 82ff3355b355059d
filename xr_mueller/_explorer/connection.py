"""The connection between the page and Python: deliver updates safely, and tell the user when none can come."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import ParamSpec

import panel as pn
from bokeh import events, models
from bokeh.document import Document
from bokeh.model import Model

from xr_mueller._explorer.worker import Dispatcher, PageUpdate, get_event_loop_if_running

_ANSWER_TIMEOUT_S = 5
_BANNER_STYLESHEET = f"""
:host {{ position: sticky; top: 0; z-index: 100; height: 0; overflow: visible }}
.bk-clearfix {{ display: block !important }}
p {{ margin: 0; padding: 14px; font-size: 14px; color: white; background: #8a1500 }}
.late {{ animation: hidden {_ANSWER_TIMEOUT_S}s step-end }}
@keyframes hidden {{ from {{ visibility: hidden }} }}
"""
_NO_ANSWER = (
    '<p class="late" role="alert">Python does not answer, so the picture and the counts are older than the controls. '
    "It is busy, or has stopped. In a notebook, run the cell again.</p>"
)
_SERVER_GONE = (
    '<p role="alert">The server has gone, so the picture and the counts no longer follow the controls. '
    "Start it again, and open its address.</p>"
)
# Each new copy of the page announces itself until Python clears the tags. The first attempts may find no connection.
_ANNOUNCE_PAGE = """
if (banner.is_announced) return
banner.is_announced = true
const announce = (attempts) => {
    banner.tags = [Math.random()]
    setTimeout(() => attempts > 1 && banner.tags.length && announce(attempts - 1), 1000)
}
announce(30)
"""
# The properties of Bokeh's models that the user or the dashboard changes.
_STATE_PROPERTIES = {
    "value", "active", "text", "title", "placeholder", "step", "visible", "disabled",  # of widgets
    "data", "start", "end", "bounds", "left", "right", "top", "bottom", "axis_label", "ticks", "tags",  # of charts
    "low", "high", "palette", "global_alpha", "line_alpha", "fill_alpha",  # of their colors
}  # fmt: skip

_CallbackArgs = ParamSpec("_CallbackArgs")


class Connection:
    """Knows which document shows a page: that of a server's session, of a notebook, or none.

    Attributes
    ----------
    pane
        The banner. Each action of the user writes `_NO_ANSWER` into it, which stays hidden for some seconds. Python
        clears it at once if it is there to do so.
    """

    def __init__(self) -> None:
        self._banner = models.Div(
            text="", sizing_mode="stretch_width", stylesheets=[_BANNER_STYLESHEET], margin=0
        )
        self._banner.on_change(
            "text", lambda attr, old, new: self.defer(self._clear_banner)() if new else None
        )
        self.pane = create_bokeh_pane(self._banner)
        self._ask_for_answer = f"if (!banner.text) banner.text = {_NO_ANSWER!r}"

        # A notebook that is reloaded shows the page as it was first drawn. So we send again what has changed since.
        self._first_properties: dict[Model, dict[str, object]] | None = None
        self._banner.on_change(
            "tags", lambda attr, old, new: self.defer(self._send_changes_again)() if new else None
        )

        # Panel drops a callback that another thread adds while it writes the page. So updates wait for the browser.
        self._session_document: Document | None = None
        self._held_updates: list[PageUpdate] | None = None
        document = pn.state.curdoc
        if document is not None and document.session_context is not None:
            self._session_document = document
            self._held_updates = []
            pn.state.onload(self._release_updates)
            code = f"banner.text = {_SERVER_GONE!r}"
            document.js_on_event(
                events.ConnectionLost, models.CustomJS(args={"banner": self._banner}, code=code)
            )

    def _clear_banner(self) -> None:
        self._banner.text = ""

    def _send_changes_again(self) -> None:
        self._banner.tags = []
        for model, first_values in (self._first_properties or {}).items():
            for name, value in _read_state(model).items():
                if value is not first_values.get(name) and model is not self._banner:
                    model.trigger(name, value, value)

    def _release_updates(self) -> None:
        updates, self._held_updates = self._held_updates or [], None
        for update in updates:
            update()

    def expect_answers(self, widgets: Iterable[pn.widgets.Widget], figures: Iterable[models.Plot]) -> None:
        """Show the banner if Python does not notice a change of these widgets, or a click or a zoom."""
        arguments = {"banner": self._banner}
        for widget in widgets:
            widget.jscallback(arguments, value=self._ask_for_answer)
        callback = models.CustomJS(args=arguments, code=self._ask_for_answer)
        for figure in figures:
            for event in (events.Tap, events.RangesUpdate, events.SelectionGeometry):
                figure.js_on_event(event, callback)
            figure.js_on_change("inner_width", models.CustomJS(args=arguments, code=_ANNOUNCE_PAGE))

    def get_dispatcher(self) -> Dispatcher | None:
        """Return the dispatcher of the session or the notebook that shows the page, or None if none does yet."""
        document = self._banner.document or self._session_document
        if document is None:
            return None
        if document.session_context is None and self._first_properties is None:
            self._first_properties = {model: _read_state(model) for model in document.models}
        loop = get_event_loop_if_running()
        if loop is None:
            return None if document.session_context is None else document.add_next_tick_callback
        deliver = (
            self._update_notebook
            if document.session_context is None
            else partial(self._update_session, document)
        )
        return lambda update: loop.call_soon_threadsafe(deliver, update)

    def _update_session(self, document: Document, update: PageUpdate) -> None:
        if self._held_updates is not None:
            self._held_updates.append(update)
        elif document.session_context is not None:  # it is None once the tab has been closed
            document.add_next_tick_callback(update)

    def _update_notebook(self, update: PageUpdate) -> None:
        update()
        pn.io.push_notebook(self.pane)

    def defer(self, callback: Callable[_CallbackArgs, None]) -> Callable[_CallbackArgs, None]:
        """Make a callback run through the dispatcher. Changes to a figure inside an event never reach a notebook."""

        def dispatch_callback(*args: _CallbackArgs.args, **kwargs: _CallbackArgs.kwargs) -> None:
            dispatch = self.get_dispatcher()
            if dispatch is None:
                callback(*args, **kwargs)
            else:
                dispatch(partial(callback, *args, **kwargs))

        return dispatch_callback


def _read_state(model: Model) -> dict[str, object]:
    return {
        name: value for name, value in model.properties_with_values().items() if name in _STATE_PROPERTIES
    }


def create_bokeh_pane(model: models.UIElement) -> pn.pane.Bokeh:
    # With Panel's own dispatch of a figure's events, the widgets in a notebook stop responding.
    return pn.pane.Bokeh(model, autodispatch=False, sizing_mode=model.sizing_mode, margin=0)
