"""Applying a kernel to any layout through `xr.apply_ufunc`."""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._errors import MuellerError
from xr_mueller._kernels.results import result_dtype, working_dtype
from xr_mueller._kernels.runner import run
from xr_mueller._kernels.table import KERNELS, SAME_LAYOUT
from xr_mueller._labelled.arrays import Out, apply_to_array, as_matrices
from xr_mueller._labelled.blockwise import blockwise
from xr_mueller._labelled.cube import Cube
from xr_mueller._labelled.dimensions import NATURAL, Order
from xr_mueller._labelled.elements import is_lazy, is_split, planes, stacked
from xr_mueller._labelled.find import DimsOption
from xr_mueller._labelled.tolerance import aligned, checked
from xr_mueller._labelled.variables import attrs_of

_BY_COLUMNS: Order = tuple(4 * (k % 4) + k // 4 for k in range(16))


def apply(
    job: str,
    obj: Any,
    var: Hashable | None,
    dims: DimsOption,
    out: Out,
    tol: Any = None,
    attrs: Mapping[str, Mapping[str, Any]] | None = None,
) -> Any:
    """Run the kernel named `job`. `attrs` overrides attributes, by the name of the result."""
    if not isinstance(obj, xr.Dataset | xr.DataArray):
        return apply_to_array(KERNELS[job], as_matrices(obj, var, dims), tol, out)
    if out is not None:
        raise MuellerError(
            "out= is for numpy input. Leave it out, or pass the (..., 4, 4) array: to_matrix().values."
        )
    return apply_to_cube(job, Cube(obj, var, dims), tol, attrs or {})


def apply_to_cube(job: str, cube: Cube, tol: Any, attrs: Mapping[str, Mapping[str, Any]]) -> Any:
    layout = cube.layout
    if layout.order[0] is None and f"{job} normalised" in KERNELS:
        job += " normalised"
    kernel = KERNELS[job]
    same_layout = kernel.results[0] is SAME_LAYOUT
    tol = aligned(tol, cube, may_add_dims=not same_layout) if kernel.tolerant else None

    whole = bool(layout.matrix_dims) and not is_split(cube)
    inputs = cube.variables if whole else planes(cube)
    core = list(layout.matrix_dims) if whole else []
    dtype = working_dtype([variable.dtype for variable in inputs])
    new_dims: dict[str, str] = {}
    if same_layout:
        out_dims, dtypes = [core] * len(inputs), [dtype] * len(inputs)
    else:
        by_rank = {rank: cube.new_dims(rank) if rank else {} for rank in {r.rank for r in kernel.results}}
        new_dims = by_rank[max(by_rank)]
        out_dims = [list(by_rank[result.rank].values()) for result in kernel.results]
        dtypes = [result_dtype(result, dtype) for result in kernel.results]

    results = _through_ufunc(job, layout.order, inputs, tol, core, out_dims, dtypes)
    if same_layout:
        if job.startswith("filter") and len({variable.dtype for variable in inputs}) > 1:
            # Nothing was computed, so a float32 element among wider ones can stay what it was.
            results = [r.astype(working_dtype([v.dtype])) for r, v in zip(results, inputs, strict=True)]
        if layout.matrix_dims and not whole:
            results = [stacked(results, layout.matrix_dims)]
        return cube.replaced(results, attrs.get(SAME_LAYOUT.name, {}))
    for result, variable in zip(kernel.results, results, strict=True):
        variable.attrs = attrs_of(result.name, cube.units) | dict(attrs.get(result.name, {}))
    named = {result.name: variable for result, variable in zip(kernel.results, results, strict=True)}
    return cube.labelled(named, new_dims, dataset=len(named) > 1)


def _through_ufunc(
    job: str,
    order: Order,
    inputs: list[xr.Variable],
    tol: Any,
    core: list[Hashable],
    out_dims: list[Any],
    dtypes: list[np.dtype],
) -> list[xr.Variable]:
    varying = [tol] if isinstance(tol, xr.Variable) else []
    operands = [*inputs, *varying]
    cores = [core] * len(inputs) + [[]] * len(varying)
    function = partial(_block, job=job, order=order, axes=len(core), tol=None if varying else tol)
    if any(map(is_lazy, operands)):
        shapes = [tuple(inputs[0].sizes[d] if dims is core else 4 for d in dims) for dims in out_dims]
        forms = list(zip(shapes, dtypes, strict=True))
        function = partial(blockwise, function, job.split()[0], [len(dims) for dims in cores], forms)
    elif not core and len({variable.dims for variable in operands}) == 1:
        # There is nothing to broadcast, and apply_ufunc would take long to see that in sixteen variables.
        arrays = _as_list(function(*(variable.data for variable in operands)))
        return [xr.Variable((*inputs[0].dims, *d), a) for d, a in zip(out_dims, arrays, strict=True)]
    options: dict[str, Any] = {"input_core_dims": cores, "output_core_dims": out_dims, "keep_attrs": False}
    return _as_list(xr.apply_ufunc(function, *operands, dask="allowed", **options))


def _as_list(results: Any) -> list[Any]:
    return list(results) if isinstance(results, tuple) else [results]


def _block(*arrays: Any, job: str, order: Order, axes: int, tol: float | None) -> Any:
    """What goes into a dask graph: a plain function, which names its kernel and so pickles by reference.

    The matrix is in the last `axes` axes of one array, or in an array for each element. A tolerance that
    varies comes last.
    """
    kernel = KERNELS[job]
    if kernel.tolerant and tol is None:
        arrays, tol = arrays[:-1], checked(arrays[-1])
    stored = [np.asarray(array) for array in arrays]
    dtype = working_dtype([array.dtype for array in stored])
    matrix = _row_by_row(stored, order, axes, np.ones((), dtype))
    if kernel.results[0] is not SAME_LAYOUT:
        results = run(kernel, matrix, tol)
    elif axes:
        results = [np.empty_like(stored[0], dtype)]
        run(kernel, matrix, tol, _row_by_row(results, order, axes, None), disjoint=True)
    else:
        by_place = dict(zip(order, run(kernel, matrix, tol), strict=True))
        results = [by_place[place] for place in range(len(stored))]
    return tuple(results) if len(results) > 1 else results[0]


def _row_by_row(stored: list[np.ndarray], order: Order, axes: int, absent: Any) -> list[Any]:
    """Views for a kernel: one of shape (..., 4, 4) if strides can express the order, or else sixteen."""
    if axes:
        (array,) = stored
        if order in (NATURAL, _BY_COLUMNS):
            square = array if axes == 2 else array.reshape(*array.shape[:-1], 4, 4)
            return [square if order == NATURAL else square.swapaxes(-1, -2)]
        stored = [array[(..., *place)] for place in np.ndindex(array.shape[-axes:])]
    return [absent if place is None else stored[place] for place in order]
