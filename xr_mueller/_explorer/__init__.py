"""The interactive explorer, built on Panel and Bokeh. They are optional, and are imported with the first explorer.

- `model`: the data and its test. It reads tiles of the cube on demand, and caches them.
- `compute`: computes what is shown from those tiles: the values, verdicts and counts of a window, or one pixel.
- `worker`: runs that computation in a background thread.
- `charts`: the Bokeh figures, a map and a curve.
- `markup`: the text on the page, as HTML.
- `app`: the widgets, and the dashboard that connects all parts.
- `server`: the web server of ``xr-mueller view``.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from xr_mueller._core.signatures import Matrices
from xr_mueller._errors import MuellerImportError, format_names

if TYPE_CHECKING:
    from panel import Column


def require_explorer() -> None:
    """Raise if a package that the explorer needs is missing. This imports none of them, which would take seconds."""
    missing = [name for name in ("panel", "bokeh", "matplotlib") if find_spec(name) is None]
    if missing:
        raise MuellerImportError(
            f"The explorer needs {format_names(missing)}. Install the extra 'explore' of xr-mueller, "
            "or: pip install panel matplotlib"
        )


def create_explorer(
    obj: Matrices, keywords: Mapping[str, Any], over: Hashable | Sequence[Hashable] | None
) -> Column:
    """Return the layout of ``ds.mueller.explore()``. `keywords` are fields of `FilterOptions`."""
    require_explorer()
    from xr_mueller._explorer.model import DataOrigin, ExplorerModel
    from xr_mueller._pipeline.options import FilterOptions

    options = FilterOptions(**keywords)
    # The model comes first, so that a bad argument is reported without the wait for Panel's import.
    model = ExplorerModel(obj, options, over=over)

    from xr_mueller._explorer.app import Dashboard

    return Dashboard(model, DataOrigin(options)).layout
