"""From any layout to sixteen variables."""

from typing import Any

import xarray as xr

from xr_mueller._cube.arrays import as_matrices
from xr_mueller._cube.calling import DimsOption, Matrices, Var, gives_dataset
from xr_mueller._cube.labelled import Cube
from xr_mueller._cube.names import NAMES
from xr_mueller._cube.planes import in_order


@gives_dataset
def to_elements(obj: Matrices, *, var: Var = None, dims: DimsOption = None) -> Any:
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
    attrs = [{"long_name": f"Mueller matrix element {name}", "units": cube.units} for name in NAMES]
    elements = {NAMES[k]: xr.Variable(e.dims, e.data, attrs[k]) for k, e in enumerate(in_order(cube))}
    return cube.labelled(elements, {}, dataset=True)
