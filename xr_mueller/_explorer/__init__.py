"""The interactive explorer, built on Panel and Bokeh. They are optional, and are imported with the first explorer.

The data, without Panel or Bokeh:

- `model`: the matrices and their test. `stored` finds the other variables, and what a filtered store records.
- `tiles`: reads windows of the cube on demand, and caches them.
- `quantities`: the menu of what can be shown.
- `compute`: the values, verdicts and counts of a window, or the details of one pixel.
- `worker`: runs that computation in a background thread.
- `snippets`: the code at the foot of the page. `caller` finds the user's names for it.
- `download`: a curve as CSV.

The page:

- `display`: the stretch, the limits and the colors of the values.
- `charts`, `map_chart`, `curve_chart`: the Bokeh figures.
- `markup`: the text, as HTML.
- `controls`: the widgets. `page` lays them out with the charts.
- `connection`: delivers updates to a server's session or to a notebook.
- `app`: the dashboard, which connects all parts.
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
    from xr_mueller._explorer.caller import find_expressions
    from xr_mueller._explorer.model import ExplorerModel
    from xr_mueller._explorer.snippets import DataOrigin
    from xr_mueller._pipeline.options import FilterOptions

    options = FilterOptions(**keywords)
    # The model comes first, so that a bad argument is reported without the wait for Panel's import.
    model = ExplorerModel(obj, options, over=over)

    from xr_mueller._explorer.app import Dashboard

    code = find_expressions({"obj": obj, model.given_keyword: keywords[model.given_keyword]})
    return Dashboard(model, DataOrigin(options, code=code)).layout
