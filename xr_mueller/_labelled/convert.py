"""Mueller matrices from other descriptions of polarization."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xr_mueller._errors import MuellerError
from xr_mueller._kernels import conversions
from xr_mueller._kernels.results import working_dtype
from xr_mueller._labelled.arrays import as_array
from xr_mueller._labelled.cube import Cube
from xr_mueller._labelled.dimensions import NATURAL, squares, strongest
from xr_mueller._labelled.dispatch import Matrices, gives_array
from xr_mueller._labelled.find import DimsOption, Layout, as_dims, check_dims, describe, only
from xr_mueller._labelled.reshape import to_matrix
from xr_mueller._labelled.variables import attrs_of

Array = TypeVar("Array", xr.DataArray, np.ndarray)


def from_jones(obj: Array, dims: DimsOption = None) -> Array:
    """The pure Mueller matrices m_ij = ½ tr(σ_i J σ_j Jᴴ) of Jones, or radar scattering, matrices.

    Parameters
    ----------
    obj
        A DataArray with two dimensions of size 2, or a numpy array of shape (..., 2, 2).
    dims
        Those dimensions, row first, where they are ambiguous.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.from_jones(np.diag([1, 1j])) @ [1, 0, 1, 0]
    array([1., 0., 0., 1.])
    """
    return _convert(conversions.from_jones, obj, dims, "jones", (2,))


def from_coherency(obj: Array, dims: DimsOption = None) -> Array:
    """Mueller matrices from radar coherency matrices in the Pauli basis, T3 or T4, with m00 = tr T / 2.

    T4 is the coherency of (Shh + Svv, Shh − Svv, Shv + Svh, i (Shv − Svh)) / √2, and T3 that of the first three.
    Arguments as for `from_jones`, with sizes 3 or 4.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.from_coherency(np.diag([2, 0, 0])).diagonal()
    array([1., 1., 1., 1.])
    """
    if isinstance(obj, xr.DataArray) and obj.attrs.get("basis") == "jones":
        raise MuellerError(
            "This is the H of coherency(), in the basis of the Jones elements, not in the Pauli basis. "
            "The way back is from_covariance(2 * H)."
        )
    return _convert(
        partial(conversions.from_second_moments, kind="coherency"), obj, dims, "coherency", (3, 4)
    )


def from_covariance(obj: Array, dims: DimsOption = None) -> Array:
    """Mueller matrices from radar covariance matrices, C3 or C4, with m00 = tr C / 2.

    C3 is the covariance of (Shh, √2 Shv, Svv), and C4 that of (Shh, Shv, Svh, Svv). Arguments as for
    `from_jones`, with sizes 3 or 4.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.from_covariance(np.diag([2, 0, 0]))[:2, :2]
    array([[1., 1.],
           [1., 1.]])
    """
    return _convert(
        partial(conversions.from_second_moments, kind="covariance"), obj, dims, "covariance", (3, 4)
    )


@gives_array
def from_kennaugh(obj: Matrices, dims: DimsOption = None, *, var: Hashable | None = None) -> Any:
    """Mueller matrices M = diag(1, 1, 1, −1) K from Kennaugh matrices in any layout, in ours.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.from_kennaugh(np.diag([1, 1, 1, -1])).diagonal()
    array([1., 1., 1., 1.])
    """
    k = to_matrix(obj, var=var, dims=dims)
    signs = np.array([[1], [1], [1], [-1]], working_dtype([k.dtype]))
    values = k.data if isinstance(k, xr.DataArray) else k
    m = values.astype(signs.dtype, copy=False) * signs
    return k.copy(deep=False, data=m) if isinstance(k, xr.DataArray) else m


def _convert(
    function: Callable[[np.ndarray], np.ndarray],
    obj: Any,
    dims: DimsOption,
    kind: str,
    lengths: tuple[int, ...],
) -> Any:
    name, spans = f"from_{kind}", " or ".join(f"{n} × {n}" for n in lengths)
    if isinstance(obj, xr.Dataset | xr.DataTree):
        raise MuellerError(f'{name} takes one array of {spans} matrices. Select it: {name}(ds["name"]).')
    if not isinstance(obj, xr.DataArray):
        obj = as_array(obj)
    if obj.dtype.kind not in "iufc":
        raise MuellerError(f"{name} takes numbers, not {obj.dtype} values. Convert with .astype(complex).")
    if isinstance(obj, np.ndarray):
        if dims is not None or obj.shape[-2:] not in [(n, n) for n in lengths]:
            raise MuellerError(
                f"{name} takes {spans} matrices in the last two axes of a numpy array, and no dims; "
                f"this one has shape {obj.shape}. Move the axes with np.moveaxis."
            )
        return function(obj)

    where = describe(obj.name)
    if chosen := as_dims(dims):
        check_dims(chosen, obj.sizes, where, lengths)
    elif best := strongest([found for length in lengths for found in squares(obj.sizes, length)]):
        chosen = only(best, obj.sizes, where, "matrix", name + "(array, dims={dims})")
    else:
        raise MuellerError(
            f"Found no {spans} matrix in {where}, with sizes {dict(obj.sizes)}. Name its dims, row first."
        )
    pixel_dims = tuple(dim for dim in obj.dims if dim not in chosen)
    cube = Cube(obj, layout=Layout((obj.name,), chosen, pixel_dims, NATURAL))
    new_dims = cube.new_dims(2)
    # New names for the old dimensions, which may be called row and col and have another size.
    source = cube.variables[0].transpose(..., *chosen)
    source = xr.Variable((*pixel_dims, "_from_row", "_from_col"), source.data)
    matrix = xr.apply_ufunc(
        function,
        source,
        input_core_dims=[source.dims[-2:]],
        output_core_dims=[list(new_dims.values())],
        dask="parallelized",
        dask_gufunc_kwargs={
            "output_sizes": dict.fromkeys(new_dims.values(), 4),
            "allow_rechunk": True,
            "meta": np.empty(0, conversions.real_dtype(obj.dtype)),
        },
    )
    matrix.attrs = attrs_of("mueller_matrix", "1" if kind == "jones" else cube.units)
    return cube.labelled({"mueller_matrix": matrix}, new_dims, dataset=False)
