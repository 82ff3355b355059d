"""How many matrices are physical."""

from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core.apply import DatasetResult, DimsOption, Matrices, Var, apply_to_cube, gives_dataset
from xr_mueller._core.counts import FIGURES, Regions, count, groupings, regions_of
from xr_mueller._core.cube import Cube
from xr_mueller._core.operation import DEFAULT_TOL, Tolerance
from xr_mueller._errors import MuellerError
from xr_mueller._math.realizability import DEFAULT_METHOD, Method
from xr_mueller._ops.noise_tolerance import tolerance_of
from xr_mueller._ops.status import _status, status

By = Hashable | xr.DataArray | np.ndarray | Sequence[Any] | None


@gives_dataset
def summary(
    obj: Matrices,
    by: By = None,
    method: Method = DEFAULT_METHOD,
    tol: Tolerance = DEFAULT_TOL,
    *,
    noise: Tolerance | None = None,
    partial: bool = False,
    var: Var = None,
    dims: DimsOption = None,
) -> DatasetResult:
    """Count the matrices of each status. Other arguments as for `physical_mask`.

    Parameters
    ----------
    by
        What to keep apart, or a list of such: a dimension; a named DataArray of labels, for counts by region;
        or the name of a coordinate or variable that holds labels. A matrix whose label is NaN is not counted.
        For numpy input, axes or arrays of labels. A dimension that only `tol` has is always kept.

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
    tol = tolerance_of(tol, noise)
    if not isinstance(obj, xr.Dataset | xr.DataArray):
        return _of_array(np.asarray(status(obj, method, tol, partial=partial, var=var, dims=dims)), by)
    cube = Cube(obj, var, dims)
    flags = apply_to_cube(_status, cube, tol, method=method, partial=partial).variable
    wanted = groupings(by, cube, flags.dims)
    kept = [each for each in wanted if not isinstance(each, Regions)]
    wanted += [dim for dim in flags.dims if dim not in (*cube.layout.pixel_dims, *kept)]
    keep, codes = [], {}
    for each in wanted:
        if isinstance(each, Regions):
            dim = cube.add_labels(each.name, each.labels, each.attrs, [*kept, *FIGURES])
            codes[dim] = each.codes, len(each.labels)
        keep.append(dim if isinstance(each, Regions) else each)
    return cube.labelled(count(flags, keep, codes), {}, dataset=True, on_grid=len(keep) - len(codes) > 1)


def _of_array(flags: np.ndarray, by: Any) -> dict[str, np.ndarray]:
    """Regions come in the order of their sorted labels."""
    keep: list[Any] = []
    codes = {}
    for each in [] if by is None else by if isinstance(by, list | tuple) else [by]:
        if isinstance(each, np.ndarray) and each.shape == flags.shape:
            regions = regions_of("by", xr.Variable(tuple(range(flags.ndim)), each))
            codes[key := f"by {len(keep)}"] = regions.codes, len(regions.labels)
            keep.append(key)
        elif isinstance(each, Integral) and each in range(-flags.ndim, flags.ndim):
            keep.append(int(each) % flags.ndim)
        else:
            what = f"labels of shape {np.shape(each)}" if np.ndim(each) else repr(each)
            raise MuellerError(
                f"Cannot count by {what}: the pixels have shape {flags.shape}. Give an axis, or labels of that shape."
            )
    counts = count(xr.Variable(tuple(range(flags.ndim)), flags), list(dict.fromkeys(keep)), codes)
    return {name: values[()] for name, (_, values, _) in counts.items()}
