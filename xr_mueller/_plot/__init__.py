"""Static figures, drawn with matplotlib. matplotlib is optional, and is imported with the first figure.

- `accessor`: ``ds.mueller.plot``, the public methods.
- `options`: the keywords that all of them take.
- `data`: finds the matrices to draw, and reduces them to the size of a figure while they are still lazy.
- `quantities`: does the same for derived quantities.
- `scales`: the style of our figures, and the color scale of each quantity.
- `layout`: makes the panels, and fits the figure around them.
- `panels`: draws an image, a map of verdicts or curves on one Axes. `scale_bar` adds the bar.
- `elements`, `verdicts`, `maps`, `fast_axis`, `h_alpha` and `pauli`: the figures.
- `page`: the quality page of ``xr-mueller check --plot``.

`accessor`, `options` and `data` do not import matplotlib.
"""

import importlib

from xr_mueller._errors import MuellerImportError


def require_matplotlib() -> None:
    """Import matplotlib, or raise an error that says how to install it."""
    try:
        importlib.import_module("matplotlib.figure")
    except ImportError as error:
        raise MuellerImportError("Plots need matplotlib. Install it: pip install matplotlib") from error
