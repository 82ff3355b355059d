"""What `coarsen` and `smooth` share: their windows, and the mean over the matrices that have data."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._cube.applying import apply_to_cube
from xr_mueller._cube.arrays import check_out, labelled_array
from xr_mueller._cube.calling import refuse_out
from xr_mueller._cube.declare import MUELLER, Output, operation
from xr_mueller._cube.dimensions import with_positions
from xr_mueller._cube.kinds import plain, units_of, with_units
from xr_mueller._cube.labelled import Cube, Result
from xr_mueller._cube.windows import Windows
from xr_mueller._engine import Lanes, Mask, Pace, largest_magnitude
from xr_mueller._engine.kernel import working_dtype
from xr_mueller._errors import MuellerError, is_count, listing
from xr_mueller._math.realizability import has_data

Sums = Callable[[xr.Variable, Windows], xr.Variable]
MEAN = MUELLER._replace(rewrites=True)


@operation(Output("present", "has data", dtype="bool"), pace=Pace.COPY)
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
        check_out(MEAN.name, out := plain(out), result.shape, result.dtype)
        out[...], result = result, out
    return with_units(result, units_of(obj))


def _checked(windows: Mapping[Hashable, Any], cube: Cube, name: str) -> Windows:
    sizes = cube.pixel_sizes()
    if not windows or not windows.keys() <= sizes.keys():
        cause = (
            f"The pixels have no dimension {listing(windows.keys() - sizes, 'or')}"
            if windows
            else "No window"
        )
        if not sizes:
            raise MuellerError(f"There is one matrix, and so nothing to {name}. Give several.")
        raise MuellerError(f"{cause}. Choose among {listing(sizes)}, as in {name}({list(sizes)[-1]}=3).")
    for dim, size in windows.items():
        if not is_count(size) or size > (sizes[dim] or np.inf):
            raise MuellerError(
                f"The window along {dim!r} is {size!r}. Give a whole number from 1 to {sizes[dim]}."
            )
    return {dim: int(windows[dim]) for dim in sizes if dim in windows}
