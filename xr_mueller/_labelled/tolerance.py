"""The tolerance: checking it, aligning it with the data, and deriving it from noise."""

import math
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xr_mueller._errors import MuellerError, listing
from xr_mueller._kernels.noise import margin_quantile
from xr_mueller._labelled.cube import Cube
from xr_mueller._labelled.variables import attrs_of

DEFAULT_TOL = 1e-6

Tolerance = float | np.ndarray | xr.DataArray
Level = TypeVar("Level", float, np.ndarray, xr.DataArray)


def checked(value: Any, name: str = "tol") -> Any:
    """A number or a numpy array of them, finite and not negative."""
    if type(value) is float and 0 <= value < math.inf:
        return value
    values = np.asarray(float(value) if isinstance(value, Real) and not isinstance(value, bool) else value)
    if values.dtype.kind not in "iuf":
        raise MuellerError(f"{name} is {value!r:.60}. Give a number, or a DataArray of numbers.")
    if values.size and not (values.min() >= 0 and values.max() < math.inf):
        bad = values[~((values >= 0) & (values < math.inf))].flat[0]
        raise MuellerError(
            f"{name} {'holds' if values.ndim else 'is'} {bad}. It is relative to m00: give finite numbers from 0 up."
        )
    return values if values.ndim else float(values)


def aligned(tol: Any, cube: Cube, may_add_dims: bool) -> float | xr.Variable:
    """A number, or a variable in the order of the cube's labels. A lazy one is checked as it is computed."""
    if not isinstance(tol, xr.DataArray):
        if np.ndim(tol := checked(tol)):
            raise MuellerError(
                "tol is an array without dimension names, which could be matched to the wrong axis. "
                'Name them: xr.DataArray(tol, dims="wavelength"), say.'
            )
        return tol
    obj, pixel_dims = cube.obj, cube.layout.pixel_dims
    extra = [dim for dim in tol.dims if dim not in pixel_dims]
    if refused := [dim for dim in extra if dim in obj.dims or not may_add_dims]:
        raise MuellerError(
            f"tol varies along {listing(refused)}, and the matrices do not. "
            f"Select one value there, or rename it to a dimension of theirs: {listing(pixel_dims, 'or')}."
        )
    for dim in set(tol.dims) - set(extra):
        if dim in tol.indexes and dim in obj.indexes and not tol.indexes[dim].equals(obj.indexes[dim]):
            have, wanted = tol.indexes[dim], obj.indexes[dim]
            if not have.is_unique or (places := have.get_indexer(wanted)).min(initial=0) < 0:
                raise MuellerError(
                    f"tol does not have exactly one value for each label on {dim!r}. "
                    'Match them with tol.interp_like(ds), or tol.reindex_like(ds, method="nearest").'
                )
            tol = tol.isel({dim: places})
        if tol.sizes[dim] != obj.sizes[dim]:
            raise MuellerError(
                f"tol has {tol.sizes[dim]} values along {dim!r}, and the data {obj.sizes[dim]}. Give one for each."
            )
    cube.extra_coords = {dim: tol[dim] for dim in extra if dim in tol.coords}
    if tol.chunks is None:
        checked(tol.values)
    return tol.variable


def noise_tolerance(sigma: Level, confidence: float = 0.999) -> Level:
    """The `tol` that lets noisy measurements of a valid sample pass.

    Pure samples are the worst case, so at least the share `confidence` of any valid sample passes.

    Parameters
    ----------
    sigma
        The standard deviation of independent Gaussian noise on each element, as a fraction of m00.
        A DataArray (one value per wavelength, say) gives a DataArray.
    confidence
        Between 0 and 1.

    Examples
    --------
    >>> import xr_mueller
    >>> round(xr_mueller.noise_tolerance(0.01), 3)
    0.022
    """
    if not (isinstance(confidence, Real) and 0 < confidence < 1):
        raise MuellerError(f"confidence is {confidence!r}. Give a fraction between 0 and 1, such as 0.999.")
    factor = margin_quantile(float(confidence))
    if not isinstance(sigma, xr.DataArray):
        return checked(sigma, "The noise level") * factor
    if sigma.chunks is None:
        checked(sigma.values, "The noise level")
    tol = (sigma * factor).rename("tol")
    tol.attrs = attrs_of("tol")
    return tol
