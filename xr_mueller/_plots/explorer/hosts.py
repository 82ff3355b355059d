"""How a layout, and each change of it, gets into a notebook or to a server's page."""

from collections.abc import Callable
from typing import Any

import panel as pn

from xr_mueller._plots.explorer.errands import Courier, running_loop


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
