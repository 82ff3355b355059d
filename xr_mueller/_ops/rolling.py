"""What `coarsen` and `smooth` share: their windows, and the mean over the matrices that have data."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_mueller._core.apply import DimsOption, Matrices, Out, Var, apply_to_cube, gives_same, refuse_out
from xr_mueller._core.cube import Cube, Result
from xr_mueller._core.duck_arrays import as_dask, get_pint_units, is_chunked, strip_units, with_units
from xr_mueller._core.layout import split_variables
from xr_mueller._core.matrix_dims import with_positions
from xr_mueller._core.numpy_arrays import check_out, labelled_array
from xr_mueller._core.operation import MUELLER, Output, operation
from xr_mueller._engine import KernelProfile, Lanes, Mask, largest_magnitude
from xr_mueller._engine.kernel import working_dtype
from xr_mueller._errors import MuellerError, format_names, is_positive_int
from xr_mueller._math.realizability import has_data

# ---
# What `coarsen` and `smooth` share: their windows, and the mean over the matrices that have data.


# ---
# Sums over windows of pixels. The order of the additions depends on neither the chunks nor the strides.


Windows = Mapping[Hashable, int]


def bin_sums(variable: xr.Variable, windows: Windows) -> xr.Variable:
    """In float64. The last bin along a dimension takes what is left."""
    data, sizes = variable.data, _by_axis(variable, windows)
    if not is_chunked(data):
        return xr.Variable(variable.dims, _binned(np.asarray(data), sizes))
    data = as_dask(data)
    data = data.rechunk({axis: _whole_bins(data.chunks[axis], size) for axis, size in sizes.items()})
    chunks = [tuple(-(-n // sizes.get(axis, 1)) for n in own) for axis, own in enumerate(data.chunks)]
    return xr.Variable(
        variable.dims, data.map_blocks(partial(_binned, sizes=sizes), chunks=chunks, meta=_meta(data))
    )


def moving_sums(variable: xr.Variable, windows: Windows) -> xr.Variable:
    """In float64, over centred windows, which end where the data ends."""
    data, sizes = variable.data, _by_axis(variable, windows)
    if not is_chunked(data):
        return xr.Variable(variable.dims, _moving(np.asarray(data), sizes))
    data, depth = as_dask(data), {axis: size // 2 for axis, size in sizes.items()}
    sums = data.map_overlap(partial(_moving, sizes=sizes), depth, "none", meta=_meta(data))
    return xr.Variable(variable.dims, sums.rechunk(data.chunks))


def _by_axis(variable: xr.Variable, windows: Windows) -> dict[int, int]:
    return {variable.dims.index(dim): size for dim, size in windows.items() if dim in variable.dims}


def _meta(data: Any) -> np.ndarray:
    return np.empty((0,) * data.ndim)


def _whole_bins(chunks: tuple[int, ...], size: int) -> tuple[int, ...]:
    """Regular ones, so that the result can go to Zarr."""
    length = size * max(1, round(max(chunks) / size))
    count, rest = divmod(sum(chunks), length)
    return (length,) * count + (rest,) * bool(rest or not count)


def _binned(array: np.ndarray, sizes: Mapping[int, int]) -> np.ndarray:
    for axis, size in sizes.items():
        values = np.moveaxis(array, axis, 0)
        sums = values[::size].astype(np.float64)
        for k in range(1, size):
            sums[: len(values[k::size])] += values[k::size]
        array = np.moveaxis(sums, 0, axis)
    return np.asarray(array, np.float64)


def _moving(array: np.ndarray, sizes: Mapping[int, int]) -> np.ndarray:
    """A window is made of runs of 1, 2, 4, ... pixels, so that a wide one costs little more than a narrow one."""
    for axis, size in sizes.items():
        shape = [n + (size - 1) * (k == axis) for k, n in enumerate(array.shape)]
        runs, length = np.moveaxis(np.zeros_like(array, np.float64, shape=shape), axis, 0), array.shape[axis]
        runs[size // 2 :][:length] = np.moveaxis(array, axis, 0)
        sums, start = runs[:length].copy("K"), 1
        for bit in range(1, size.bit_length()):
            runs = runs[: -(2 ** (bit - 1))] + runs[2 ** (bit - 1) :]
            if size >> bit & 1:
                sums += runs[start:][:length]
                start += 2**bit
        array = np.moveaxis(sums, 0, axis)
    return np.asarray(array, np.float64)


# ---
# What `coarsen` and `smooth` share: their windows, and the mean over the matrices that have data.


Sums = Callable[[xr.Variable, Windows], xr.Variable]
MEAN = MUELLER._replace(rewrites=True)


@operation(Output("present", "has data", dtype="bool"), pace=KernelProfile.COPY)
def _averaging(m: list[Lanes]) -> Mask:
    return has_data(largest_magnitude(m))


def means(cube: Cube, sums: Sums, windows: Windows) -> list[Result]:
    """Of each variable of the matrix."""
    present = apply_to_cube(_averaging, cube).variable
    counts = sums(present, windows)
    counts, found = counts.where(counts > 0), []
    for variable in cube.variables:
        mean = sums(variable.where(present, 0), windows) / counts
        found.append((mean.dims, mean.astype(working_dtype([variable.dtype]), copy=False).data))
    return found


def joined_windows(name: str, windows: Any, named: Any) -> dict[Any, int]:
    if not isinstance(windows, Mapping | None):
        raise MuellerError(
            f"Give each window with its dimension: {name}(y=3, x=3), or for numpy {{0: 3, 1: 3}}."
        )
    return {**(windows or {}), **named}


def averaged(
    average: Callable[[Cube, Windows], Any],
    name: str,
    obj: Any,
    windows: Any,
    named: Any,
    var: Any,
    dims: Any,
    out: Any,
) -> Any:
    """Check the windows, and call `average`. A numpy array goes there with its axes for dimensions."""
    windows = joined_windows(name, windows, named)
    if isinstance(obj, xr.Dataset | xr.DataArray):
        refuse_out(out)
        cube = Cube(obj, var, dims)
        return average(cube, _checked(windows, cube, name))
    cube = Cube(labelled_array(obj, var, dims))
    windows = dict(zip(with_positions(tuple(windows), cube.layout.pixel_dims), windows.values(), strict=True))
    result = average(cube, _checked(windows, cube, name)).data
    if out is not None:
        check_out(MEAN.name, out := strip_units(out), result.shape, result.dtype)
        out[...], result = result, out
    return with_units(result, get_pint_units(obj))


def _checked(windows: Mapping[Hashable, Any], cube: Cube, name: str) -> Windows:
    sizes = cube.pixel_sizes()
    if not windows or not windows.keys() <= sizes.keys():
        cause = (
            f"The pixels have no dimension {format_names(windows.keys() - sizes, 'or')}"
            if windows
            else "No window"
        )
        if not sizes:
            raise MuellerError(f"There is one matrix, and so nothing to {name}. Give several.")
        raise MuellerError(f"{cause}. Choose among {format_names(sizes)}, as in {name}({list(sizes)[-1]}=3).")
    for dim, size in windows.items():
        if not is_positive_int(size) or size > (sizes[dim] or np.inf):
            raise MuellerError(
                f"The window along {dim!r} is {size!r}. Give a whole number from 1 to {sizes[dim]}."
            )
    return {dim: int(windows[dim]) for dim in sizes if dim in windows}


# ---
# Binning.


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
    values = xr.Variable(variable.dims, strip_units(variable.data))
    if variable.dtype.kind in "cmM":
        own = {dim: size for dim, size in windows.items() if dim in variable.dims}
        mean = values.coarsen(own, "mean", boundary="pad")
    else:
        counts = bin_sums(values.notnull(), windows)
        mean = bin_sums(values.fillna(0), windows) / counts.where(counts > 0)
        mean = mean.astype(variable.dtype if variable.dtype.kind == "f" else np.float64)
    return xr.Variable(variable.dims, with_units(mean.data, get_pint_units(variable.data)), variable.attrs)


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


# ---
# A moving mean.


def _smoothed(cube: Cube, windows: Windows) -> Any:
    for dim, size in windows.items():
        if not size % 2:
            raise MuellerError(
                f"The window along {dim!r} is {size}, which has no centre. Give an odd number, such as {size - 1}."
            )
    return cube.replaced(means(cube, moving_sums, windows), MEAN)


@gives_same
def smooth(
    obj: Matrices,
    windows: Mapping[Any, int] | None = None,
    *,
    var: Var = None,
    dims: DimsOption = None,
    out: Out = None,
    **named: int,
) -> Matrices:
    """The mean over a window around each matrix, of those in it that have data. Arguments as for `coarsen`.

    The windows are odd, and shrink at the edges. A gap that is smaller than the window is filled.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.smooth(np.multiply.outer([1, 2, 6], np.eye(4)), {0: 3})[:, 0, 0]
    array([1.5, 3. , 4. ])
    """
    return averaged(_smoothed, "smooth", obj, windows, named, var, dims, out)
