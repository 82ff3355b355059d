"""Static figures, drawn with matplotlib. matplotlib is optional, and is imported with the first figure.

- `accessor`: ``ds.mueller.plot``, the public methods.
- `data`: finds what to draw, and reduces it to the size of a figure while it is still lazy.
- `scales`: the style of our figures, and the color scale of each quantity.
- `panels`: draws an image, a map of verdicts or curves on one Axes.
- `figures`: the figures of the matrices themselves: elements, status and margin.
- `maps`: the figures of derived quantities.
- `pauli`: the color composite of a radar scene.
- `page`: the quality page of ``xr-mueller check --plot``.

`accessor` and `data` do not import matplotlib.
"""

import importlib

from xr_mueller._errors import MuellerImportError


def require_matplotlib() -> None:
    """Import matplotlib, or raise an error that says how to install it."""
    try:
        importlib.import_module("matplotlib.figure")
    except ImportError as error:
        raise MuellerImportError("Plots need matplotlib. Install it: pip install matplotlib") from error
