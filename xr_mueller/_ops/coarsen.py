"""Binning."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_mueller._core.apply import DimsOption, Matrices, Out, Var, gives_same
from xr_mueller._core.cube import Cube
from xr_mueller._core.duck_arrays import plain, units_of, with_units
from xr_mueller._core.layout import split_variables
from xr_mueller._ops.averaging import MEAN, Windows, averaged, bin_sums, means


def _coarsened(cube: Cube, windows: Windows) -> Any:
    obj, (data, coords) = cube.obj, split_variables(cube.obj)
    firsts = obj.isel({dim: slice(None, None, size) for dim, size in windows.items()})
    others = {name: v for name, v in data.items() if name not in cube.layout.names and {*v.dims} & {*windows}}
    if stale := [name for name, variable in others.items() if _has_no_mean(variable)]:
        firsts = firsts.drop_vars(stale)
    for name, variable in others.items():
        if variable.dtype.kind in "fc" and name not in stale:
            firsts[name] = _mean(variable, windows)
    centres: dict[Hashable, xr.Variable] = {}
    for name, variable in coords.items():
        level = name in obj.xindexes and variable.dims != (name,)
        if (
            {*variable.dims} & {*windows}
            and not level
            and variable.dtype.kind in "fmM" + "iu" * (name in windows)
        ):
            centres[name] = _mean(variable, windows)
    return Cube(firsts.assign_coords(centres), layout=cube.layout).replaced(
        means(cube, bin_sums, windows), MEAN
    )


def _has_no_mean(variable: xr.Variable) -> bool:
    """Verdicts, and angles: 1° and 179° may be neighbours."""
    return "flag_values" in variable.attrs or str(variable.attrs.get("units")) in ("degree", "degrees")


def _mean(variable: xr.Variable, windows: Windows) -> xr.Variable:
    """Of what labels or accompanies the matrices."""
    if isinstance(variable.dtype, pd.DatetimeTZDtype):  # numpy has no dates with a zone
        in_utc = pd.DatetimeIndex(variable.data).tz_convert(None)
        means_in_utc = _mean(xr.Variable(variable.dims, in_utc), windows).values
        zoned = pd.DatetimeIndex(means_in_utc, tz="UTC").tz_convert(variable.dtype.tz)
        return xr.Variable(variable.dims, zoned, variable.attrs)
    values = xr.Variable(variable.dims, plain(variable.data))
    if variable.dtype.kind in "cmM":
        own = {dim: size for dim, size in windows.items() if dim in variable.dims}
        mean = values.coarsen(own, "mean", boundary="pad")
    else:
        counts = bin_sums(values.notnull(), windows)
        mean = bin_sums(values.fillna(0), windows) / counts.where(counts > 0)
        mean = mean.astype(variable.dtype if variable.dtype.kind == "f" else np.float64)
    return xr.Variable(variable.dims, with_units(mean.data, units_of(variable.data)), variable.attrs)


@gives_same
def coarsen(
    obj: Matrices,
    windows: Mapping[Any, int] | None = None,
    *,
    var: Var = None,
    dims: DimsOption = None,
    out: Out = None,
    **named: int,
) -> Matrices:
    """Bin the matrices as they are, not normalized: the mean of those in each bin that have data.

    The last bin along a dimension takes what is left. Other arguments as for `filter`.

    Parameters
    ----------
    windows, **named
        The number of pixels in a bin, by dimension: ``coarsen(y=2, x=2)``. For numpy, by axis: ``{0: 2, 1: 2}``.

    Examples
    --------
    >>> import xr_mueller
    >>> xr_mueller.coarsen(xr_mueller.phantom({"y": 60, "x": 70}), y=2, x=2).mueller_matrix.shape
    (30, 35, 4, 4)
    """
    return averaged(_coarsened, "coarsen", obj, windows, named, var, dims, out)
