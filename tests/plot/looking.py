"""Inputs with known verdicts, and what a reader sees in a figure."""

import io

import numpy as np
import xarray as xr
from matplotlib.colors import to_rgb
from matplotlib.image import imread
from matplotlib.text import Text

GOOD = np.diag([1, 0.5, 0.4, 0.3]).astype("float32")
BAD = np.diag([1, 1, 1, -1]).astype("float32")


def uniform(matrix=GOOD, coords=None, **sizes):
    values = np.tile(matrix, (*sizes.values(), 1, 1))
    return xr.DataArray(values, coords, (*sizes, "i", "j"))


def rendered(figure, dpi=60):
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=dpi)
    file.seek(0)
    return imread(file)[..., :3]


def dots_of(colour, ax, dpi=60):
    """Where that colour is within the axes, as fractions of them from the left and from the top."""
    figure = ax.figure.figure  # the whole, if the axes lie in a part
    picture = rendered(figure, dpi)
    rows, columns = np.nonzero(np.abs(picture - to_rgb(colour)).max(-1) < 0.01)
    box = ax.bbox.transformed(figure.transFigure.inverted())
    across = ((columns + 0.5) / picture.shape[1] - box.x0) / box.width
    down = (box.y1 - 1 + (rows + 0.5) / picture.shape[0]) / box.height
    places = np.stack([across, down], -1)
    return places[(np.abs(places - 0.5) < 0.51).all(-1)]


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text) if text.get_visible() and text.get_text()]
