"""Which matrices are physical."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._errors import MuellerError, check_choice, listing
from xr_mueller._kernels.verdict import CRITERIA
from xr_mueller._labelled.apply import apply, apply_to_cube
from xr_mueller._labelled.cube import Cube
from xr_mueller._labelled.dispatch import Matrices, gives_array, gives_dataset
from xr_mueller._labelled.find import DimsOption
from xr_mueller._labelled.tolerance import DEFAULT_TOL, Tolerance
from xr_mueller._labelled.variables import COUNTS, NO_DATA, NONPHYSICAL, PHYSICAL

METHODS = tuple(CRITERIA)
DEFAULT_METHOD = "cholesky"


def job_of(task: str, method: str) -> str:
    check_choice("method", method, METHODS)
    return f"{task} {method}"


@gives_array
def physical_mask(
    obj: Matrices,
    method: str = DEFAULT_METHOD,
    tol: Tolerance = DEFAULT_TOL,
    *,
    var: Hashable | None = None,
    dims: DimsOption = None,
    out: np.ndarray | None = None,
) -> Any:
    """True where the matrix is physically realizable: λ_min(H) ≥ −tol · m00.

    A matrix with a NaN or an infinity, or of all zeros, has no data, and its mask is False.

    Parameters
    ----------
    obj
        A Dataset, DataArray or DataTree in any layout, or a numpy array of shape (..., 4, 4).
    method
        "cholesky" (the fastest), "eigenvalues", "sylvester", "charpoly" or "pauli". All give the same mask.
    tol
        A number, or a DataArray that broadcasts: one per wavelength, say. See `noise_tolerance`.
    var, dims
        The variable (or the prefix of sixteen) and its matrix dimensions, row first, where these are
        ambiguous.
    out
        For numpy input, where to put the result.

    Returns
    -------
    bool DataArray, without the matrix dimensions

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.physical_mask(np.array([np.eye(4), np.diag([1, 1, 1, -1])]))
    array([ True, False])
    """
    return apply(job_of("mask", method), obj, var, dims, out, tol)


@gives_array
def status(
    obj: Matrices,
    method: str = DEFAULT_METHOD,
    tol: Tolerance = DEFAULT_TOL,
    *,
    var: Hashable | None = None,
    dims: DimsOption = None,
    out: np.ndarray | None = None,
) -> Any:
    """CF flags as uint8: 1 physical, 2 nonphysical, 3 no data. Arguments as for `physical_mask`.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.status(np.array([np.eye(4), -np.eye(4), np.zeros((4, 4))]))
    array([1, 2, 3], dtype=uint8)
    """
    return apply(job_of("status", method), obj, var, dims, out, tol)


@gives_array
def passive_mask(
    obj: Matrices,
    tol: Tolerance = DEFAULT_TOL,
    *,
    var: Hashable | None = None,
    dims: DimsOption = None,
    out: np.ndarray | None = None,
) -> Any:
    """True where the matrix is physical and amplifies no input, forwards or backwards.

    This is for data in absolute units, where m00 is a transmittance or reflectance. The gain may exceed 1
    by `tol`. Arguments as for `physical_mask`.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.passive_mask(np.array([np.eye(4), 1.1 * np.eye(4)]))
    array([ True, False])
    """
    return apply("passive_mask", obj, var, dims, out, tol)


@gives_dataset
def summary(
    obj: Matrices,
    by: Hashable | Sequence[Hashable] | None = None,
    method: str = DEFAULT_METHOD,
    tol: Tolerance = DEFAULT_TOL,
    *,
    var: Hashable | None = None,
    dims: DimsOption = None,
) -> Any:
    """Count the matrices of each status. Other arguments as for `physical_mask`.

    Parameters
    ----------
    by
        The dimensions to keep; for numpy input, the axes. One that only `tol` has is always kept.

    Returns
    -------
    Dataset of `total`, `physical`, `nonphysical`, `no_data`, and `nonphysical_fraction` of those with data

    Examples
    --------
    >>> import xr_mueller
    >>> cube = xr_mueller.phantom({"wavelength": 2, "y": 60, "x": 70})
    >>> xr_mueller.summary(cube, by="wavelength").total.values
    array([4200, 4200])
    """
    keep = [] if by is None else list(dict.fromkeys(by)) if isinstance(by, list | tuple) else [by]
    if not isinstance(obj, xr.Dataset | xr.DataArray):
        flags = np.asarray(status(obj, method, tol, var=var, dims=dims))
        keep = [axis + flags.ndim if isinstance(axis, int) and axis < 0 else axis for axis in keep]
        counts = _count(xr.Variable(tuple(range(flags.ndim)), flags), keep)
        return {name: count.values[()] for name, count in counts.items()}
    cube = Cube(obj, var, dims)
    variable = apply_to_cube(job_of("status", method), cube, tol, {}).variable
    keep += [dim for dim in variable.dims if dim not in (*cube.layout.pixel_dims, *keep)]
    return cube.labelled(_count(variable, keep), {}, dataset=True, on_grid=len(keep) > 1)


def _count(flags: xr.Variable, keep: list[Any]) -> dict[str, xr.Variable]:
    if unknown := [dim for dim in keep if dim not in flags.dims]:
        cure = f"Choose among {listing(flags.dims)}" if flags.dims else "There is one matrix, so leave it out"
        raise MuellerError(f"Cannot count by {listing(unknown)}: the pixels have no such dimension. {cure}.")
    axes = tuple(k for k, dim in enumerate(flags.dims) if dim not in keep)
    if flags.chunks is None:
        tally: Any = _tally(flags.values, axes)
    else:
        # One small task a chunk, not one for each comparison and each sum.
        chunks = [(1,) * len(sizes) if k in axes else sizes for k, sizes in enumerate(flags.chunks)]
        tally = flags.data.map_blocks(
            _tally, axes, chunks=(*chunks, (3,)), new_axis=flags.ndim, meta=np.empty(0, np.int64)
        )
    # A wide tree, since the tallies are tiny and each task costs more than adding them.
    tally = tally.sum(axes) if flags.chunks is None else tally.sum(axes, split_every=256)
    kept = [dim for dim in flags.dims if dim in keep]
    counts = {}
    for name, long_name in COUNTS.items():
        if flags.chunks is None:
            data = _figure(tally, name)
        else:
            meta = _figure(np.empty((0, 3), np.int64), name)
            data = tally.map_blocks(_figure, name, drop_axis=len(kept), meta=meta)
        counts[name] = xr.Variable(kept, data, {"long_name": long_name, "units": "1"}).transpose(*keep)
    return counts


def _figure(tally: np.ndarray, name: str) -> np.ndarray:
    physical, nonphysical, no_data = np.moveaxis(tally, -1, 0)
    with np.errstate(invalid="ignore"):
        fraction = nonphysical / (physical + nonphysical)
    figures = [physical + nonphysical + no_data, physical, nonphysical, no_data, fraction]
    return np.asarray(dict(zip(COUNTS, figures, strict=True))[name])


def _tally(flags: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    # Without an axis, numpy counts several times faster.
    over = None if all(size == 1 or k in axes for k, size in enumerate(flags.shape)) else axes
    shape = [1 if k in axes else size for k, size in enumerate(flags.shape)]
    counts = [
        np.reshape(np.count_nonzero(flags == flag, over), shape) for flag in (PHYSICAL, NONPHYSICAL, NO_DATA)
    ]
    return np.stack(counts, -1).astype(np.int64)
