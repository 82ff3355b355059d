"""From any layout to sixteen variables."""

import xarray as xr

from xr_mueller._core.apply import DatasetResult, DimsOption, Matrices, Var, gives_dataset
from xr_mueller._core.cube import Cube, in_order
from xr_mueller._core.duck_arrays import units_of, with_units
from xr_mueller._core.names import NAMES
from xr_mueller._core.numpy_arrays import as_matrices
from xr_mueller._core.operation import AS_INPUT, Output


@gives_dataset
def to_elements(obj: Matrices, *, var: Var = None, dims: DimsOption = None) -> DatasetResult:
    """The matrices as a Dataset of sixteen variables, `m00` to `m33`.

    Examples
    --------
    >>> import xr_mueller
    >>> xr_mueller.to_elements(xr_mueller.phantom()).m23.dims
    ('wavelength', 'y', 'x')
    """
    if not isinstance(obj, xr.Dataset | xr.DataArray):
        matrices = with_units(as_matrices(obj, var, dims), units_of(obj))
        return {name: matrices[..., k // 4, k % 4] for k, name in enumerate(NAMES)}
    cube = Cube(obj, var, dims)
    outputs = [Output(name, f"Mueller matrix element {name}", AS_INPUT) for name in NAMES]
    elements = {
        o.name: cube.described((e.dims, e.data), o) for o, e in zip(outputs, in_order(cube), strict=True)
    }
    return cube.labelled(elements, {}, dataset=True)
