"""The explorer, on Panel and Bokeh, which are imported with the first one.

`subject` holds the data, of which `tiles` reads parts. `survey` makes a picture or counts of them, of a quantity
from the `menu`, and `closeup` looks at one pixel. `errands` does that work aside. Each `chart` and `markup` show
it, with the `snippets` of code. `controls` has the widgets, and `dashboard` ties all together. `hosts` gets it to
the browser, and `serving` is the server of the command.
"""

from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

from xr_mueller._errors import MuellerImportError, format_names


def require_explorer() -> None:
    """Without importing anything, which takes seconds."""
    if missing := [name for name in ("panel", "bokeh", "matplotlib") if find_spec(name) is None]:
        raise MuellerImportError(
            f"The explorer needs {format_names(missing)}. Install the extra 'explore' of xr-mueller, "
            "or: pip install panel matplotlib"
        )


def explorer(obj: Any, choice: Mapping[str, Any], **options: Any) -> Any:
    """`choice` is `var` and `dims`."""
    require_explorer()
    from xr_mueller._explorer.model import ExplorerModel

    subject = ExplorerModel(
        obj, **choice, **options
    )  # first, so that a mistake is told without the wait for Panel
    from xr_mueller._explorer.app import Dashboard
    from xr_mueller._explorer.model import Origin

    return Dashboard(subject, Origin(options=choice)).layout
