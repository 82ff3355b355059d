"""From any layout to ours."""

import xarray as xr

from xr_mueller._core.apply import ArrayResult, DimsOption, Matrices, Var, gives_array
from xr_mueller._core.cube import Cube, in_order, is_split, stacked
from xr_mueller._core.duck_arrays import units_of, with_units
from xr_mueller._core.numpy_arrays import as_matrices
from xr_mueller._core.operation import MUELLER, SIDES
from xr_mueller._engine.kernel import BY_ROWS


@gives_array
def to_matrix(obj: Matrices, *, var: Var = None, dims: DimsOption = None) -> ArrayResult:
    """The matrices as a DataArray `mueller_matrix` with the dimensions (..., row, col), labelled 0 to 3.

    Where the image has taken those names, the dimensions are `mueller_row` and `mueller_col`.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xr_mueller
    >>> xr_mueller.to_matrix(xr.DataArray(np.ones((16, 5)), dims=("element", "x"))).dims
    ('x', 'row', 'col')
    """
    if not isinstance(obj, xr.Dataset | xr.DataArray):
        return with_units(as_matrices(obj, var, dims), units_of(obj))
    return matrix_of(Cube(obj, var, dims))


def matrix_of(cube: Cube) -> xr.DataArray:
    layout, new_dims = cube.layout, cube.new_dims(SIDES)
    sides = tuple(new_dims.values())
    if len(layout.matrix_dims) == 2 and layout.order == BY_ROWS and not is_split(cube):
        data = cube.variables[0].transpose(*layout.pixel_dims, *layout.matrix_dims).data
    else:
        joined = stacked(in_order(cube), sides).transpose(..., *sides)
        data = (joined.chunk(dict.fromkeys(sides, -1)) if joined.chunks else joined).data
    matrix = cube.described(((*layout.pixel_dims, *sides), data), MUELLER)
    return cube.labelled({MUELLER.name: matrix}, new_dims, dataset=False)
