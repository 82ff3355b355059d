"""A curve of the explorer as a CSV file."""

import io
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

from xr_mueller._core.cube import find_free_name
from xr_mueller._core.names import ELEMENT_NAMES
from xr_mueller._errors import MuellerError
from xr_mueller._explorer.compute import MAX_FULL_PIXELS, ViewRequest, scan_view
from xr_mueller._explorer.model import NO_TEST, ExplorerModel
from xr_mueller._export.api import export
from xr_mueller._math.realizability import REPAIRED
from xr_mueller._plot.data import STATUS_BY_SEVERITY


def make_curve_csv(model: ExplorerModel, request: ViewRequest) -> io.BytesIO:
    """Return every point of a curve with its coordinates and its status flag, as `export` writes them."""
    request = request.with_every_pixel()
    if not request.resolution:
        raise MuellerError(
            f"The curve has over {MAX_FULL_PIXELS:,} points. Zoom in, or use xr_mueller.export."
        )
    *_, result = scan_view(model, request)
    assert result
    if result.errors:
        raise MuellerError(result.errors[0])

    ((dim, span),) = request.window.items()
    index = {**model.data.squeezed, **request.fixed_index, dim: slice(span.start, span.stop)}
    axes = xr.Dataset(coords={name: model.data.ds[name].variable for name in index}).isel(index)
    name = request.quantity
    if name in ELEMENT_NAMES[1:]:
        name += "_over_m00"
    table = axes.assign(
        {
            find_free_name(name, axes.variables): (
                dim,
                result.values,
                {"units": result.quantity.scale.units or "1"},
            )
        }
    )
    if request.settings.mode != NO_TEST:
        flags = np.array([*STATUS_BY_SEVERITY, REPAIRED])[result.marks]
        table[find_free_name("status", table.variables)] = dim, flags
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "curve.csv")
        export(table, path, var=list(map(str, table.data_vars)), progress=False)
        return io.BytesIO(path.read_bytes())
