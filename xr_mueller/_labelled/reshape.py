"""From any layout to ours."""

from collections.abc import Hashable
from typing import Any

import xarray as xr

from xr_mueller._elements import NAMES
from xr_mueller._labelled.arrays import as_matrices
from xr_mueller._labelled.cube import Cube
from xr_mueller._labelled.dimensions import NATURAL
from xr_mueller._labelled.dispatch import Matrices, gives_array, gives_dataset
from xr_mueller._labelled.elements import in_order, is_split, stacked
from xr_mueller._labelled.find import DimsOption
from xr_mueller._labelled.variables import attrs_of


@gives_array
def to_matrix(obj: Matrices, *, var: Hashable | None = None, dims: DimsOption = None) -> Any:
    """The matrices as a DataArray `mueller_matrix` with the dimensions (..., row, col), labelled 0 to 3.

    Where the image has taken those names, the dimensions are `mueller_row` and `mueller_col`.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xr_mueller
    >>> xr_mueller.to_matrix(xr.DataArray(np.ones((16, 5)), dims=("element", "x"))).dims
    ('x', 'row', 'col')
    """
    if not isinstance(obj, xr.Dataset | xr.DataArray):
        return as_matrices(obj, var, dims)
    cube = Cube(obj, var, dims)
    layout, new_dims = cube.layout, cube.new_dims(2)
    sides = tuple(new_dims.values())
    if len(layout.matrix_dims) == 2 and layout.order == NATURAL and not is_split(cube):
        data = cube.variables[0].transpose(*layout.pixel_dims, *layout.matrix_dims).data
    else:
        joined = stacked(in_order(cube), sides).transpose(..., *sides)
        data = (joined.chunk(dict.fromkeys(sides, -1)) if joined.chunks else joined).data
    matrix = xr.Variable((*layout.pixel_dims, *sides), data, attrs_of("mueller_matrix", cube.units))
    return cube.labelled({"mueller_matrix": matrix}, new_dims, dataset=False)


@gives_dataset
def to_elements(obj: Matrices, *, var: Hashable | None = None, dims: DimsOption = None) -> Any:
    """The matrices as a Dataset of sixteen variables, `m00` to `m33`.

    Examples
    --------
    >>> import xr_mueller
    >>> xr_mueller.to_elements(xr_mueller.phantom()).m23.dims
    ('wavelength', 'y', 'x')
    """
    if not isinstance(obj, xr.Dataset | xr.DataArray):
        matrices = as_matrices(obj, var, dims)
        return {name: matrices[..., k // 4, k % 4] for k, name in enumerate(NAMES)}
    cube = Cube(obj, var, dims)
    elements = {
        name: xr.Variable(
            e.dims, e.data, {"long_name": f"Mueller matrix element {name}", "units": cube.units}
        )
        for name, e in zip(NAMES, in_order(cube), strict=True)
    }
    return cube.labelled(elements, {}, dataset=True)
