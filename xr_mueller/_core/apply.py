"""Apply an operation to numpy or xarray input in any layout, lazily if the input is chunked.

`apply` hands numpy input to `numpy_arrays`. For xarray input it builds a `Cube`, and then:

1. `_prepare_call` chooses the kernel, and aligns the further inputs.
2. `_apply_ufunc` broadcasts the variables, and calls `_run_kernel` on their arrays or on each of their blocks.
3. The cube gives the results their labels.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xr_mueller._core.align import align_input
from xr_mueller._core.blockwise import ResultSpec, apply_blockwise
from xr_mueller._core.cube import (
    Cube,
    DimsAndArray,
    get_kernel_variables,
    join_kernel_results,
    restore_core_sizes,
    view_row_by_row,
)
from xr_mueller._core.duck_arrays import is_chunked
from xr_mueller._core.layout import find_core_layout, find_layout
from xr_mueller._core.numpy_arrays import apply_to_array, check_numeric_input, get_core_shape
from xr_mueller._core.operation import MATRIX_INPUT, BoundOperation, Operation, Output
from xr_mueller._core.order import Dims, Order, sort_by_basis
from xr_mueller._engine.kernel import Axes, allocate_like_input, resolve_dtype, working_dtype
from xr_mueller._engine.runner import run_kernel
from xr_mueller._errors import MuellerError, NoMatrixError


class _Call(NamedTuple):
    """An operation that is ready to run on a cube."""

    bound: BoundOperation
    variables: list[xr.Variable]  # of the first input
    core_dims: Dims  # of each of those variables
    function: Callable[..., Any]  # of the arrays of all operands
    operands: list[xr.Variable]  # the variables, and the further inputs that differ from pixel to pixel
    input_dims: list[Dims]  # the core dimensions of each operand
    is_lazy: bool


def apply(
    op: Operation,
    obj: object,
    *others: object,
    var: Hashable = None,
    dims: object = None,
    out: object = None,
    **options: object,
) -> Any:
    """Run an operation on its first input `obj` and its further inputs `others`.

    xarray input gives xarray results, which are lazy if the input is. numpy input gives numpy results. `var`, `dims`
    and `out` are the user's arguments, and `options` are those of the operation.
    """
    if type(obj) is np.ndarray or not isinstance(obj, xr.Dataset | xr.DataArray | xr.DataTree):
        return apply_to_array(op, obj, others, var, dims, out, options)
    refuse_out(out)
    spec = op.inputs[0]
    if spec is MATRIX_INPUT:
        cube = Cube(obj, var, dims)  # type: ignore[arg-type]  # the decorators take a DataTree apart
        return apply_to_cube(op, cube, *others, **options)

    if not isinstance(obj, xr.DataArray):
        raise MuellerError(
            f'{op.name} takes one array of {spec.format_shapes()}. Select it: {op.name}(ds["name"]).'
        )
    check_numeric_input(op, obj.dtype)
    array = restore_core_sizes(obj, dims, spec)
    layout = find_core_layout(array, spec, dims, op.name)
    if spec.basis is not None:
        array = sort_by_basis(array, layout.matrix_dims, spec.basis)
    return apply_to_cube(op, Cube(array, layout=layout), *others, **options)


def apply_to_cube(op: Operation, cube: Cube, *others: object, **options: object) -> Any:
    """Run an operation on a cube, and return a DataArray or a Dataset with the labels of the cube.

    If the first output replaces the matrices, return the cube's object with the new values and any other outputs.
    """
    matrices, results = apply_and_keep_apart(op, cube, *others, **options)
    if matrices is None:
        return results
    if results is None:
        return matrices
    return matrices.assign(results.data_vars.variables)


def apply_and_keep_apart(op: Operation, cube: Cube, *others: object, **options: object) -> tuple[Any, Any]:
    """Run an operation on a cube. Return the cube's object with new matrices, and the other outputs.

    Either is None if the operation has no such output.
    """
    call = _prepare_call(op, cube, others, options)
    bound, variables, core_dims = call.bound, call.variables, call.core_dims

    # An output that replaces the matrices comes first, with one result for each of their variables.
    n_replaced = len(variables) if bound.rewrites_input else 0
    new_outputs = bound.outputs[1:] if bound.rewrites_input else bound.outputs
    new_dims = cube.name_new_dims(axis for output in new_outputs for axis in output.axes)
    result_dims = [core_dims] * n_replaced
    result_dims += [tuple(new_dims[axis] for axis in output.axes) for output in new_outputs]
    result_specs = _predict_results(bound, variables, core_dims) if call.is_lazy else None
    results = _apply_ufunc(call.function, op.name, call.operands, call.input_dims, result_dims, result_specs)

    new_variables = {
        output.name: cube.attach_attrs(result, output)
        for output, result in zip(new_outputs, results[n_replaced:], strict=True)
    }
    if not bound.rewrites_input:
        return None, cube.wrap_results(new_variables, new_dims, as_dataset=len(new_variables) > 1)
    matrices = _replace_matrices(cube, variables, results[:n_replaced], bound.outputs[0])
    return matrices, cube.wrap_results(new_variables, new_dims, as_dataset=True) if new_variables else None


def apply_for_reduction(op: Operation, cube: Cube, *others: object, **options: object) -> xr.Variable:
    """Run an operation that gives one number for each pixel, for a caller that reduces those numbers.

    A lazy result keeps the dimensions of the matrix, with a length of 1. dask then reads, computes and reduces a block
    in one task: see `apply_blockwise`.
    """
    call = _prepare_call(op, cube, others, options)
    function, result_specs = call.function, None
    result_dims: list[Dims] = [()]
    if call.is_lazy:
        ((_, dtype),) = _predict_results(call.bound, call.variables, call.core_dims)
        core_shape = (1,) * len(call.core_dims)
        function = partial(_append_axes, function, core_shape)
        result_dims, result_specs = [call.core_dims], [(core_shape, dtype)]
    (result,) = _apply_ufunc(function, op.name, call.operands, call.input_dims, result_dims, result_specs)
    return xr.Variable(*result)


def apply_over_pixels(
    function: Callable[..., object],
    name: str,
    operands: Sequence[tuple[xr.Variable, Dims]],
    results: Sequence[tuple[Mapping[Any, int], DTypeLike]],
) -> list[DimsAndArray]:
    """Apply a function of numpy arrays to variables, for work that no declared operation can do.

    `operands` are the variables, each with its core dimensions. `results` holds the core sizes and the dtype of each
    result. The results are lazy if an operand is, and their tasks are called `name`.
    """
    variables = [variable for variable, _ in operands]
    input_dims = [core_dims for _, core_dims in operands]
    if any(is_chunked(variable.data) for variable in variables):
        result_specs = [(tuple(sizes.values()), np.dtype(dtype)) for sizes, dtype in results]
    else:
        result_specs = None
    result_dims = [tuple(sizes) for sizes, _ in results]
    return _apply_ufunc(function, name, variables, input_dims, result_dims, result_specs)


def refuse_out(out: object) -> None:
    """Raise if the user has given `out` with xarray input."""
    if out is not None:
        raise MuellerError(
            "out= is for numpy input. Leave it out, or pass the (..., 4, 4) array: to_matrix().values."
        )


def find_matrix_nodes(tree: xr.DataTree, var: Hashable, dims: object) -> dict[str, xr.Dataset]:
    """Return the nodes of a tree that hold a Mueller matrix, by their paths. Raise if there is none."""
    nodes = {}
    for node in tree.subtree:
        ds = node.to_dataset()
        with suppress(NoMatrixError):
            find_layout(ds, var, dims)
            nodes[node.path] = ds
    if not nodes:
        raise NoMatrixError("No node of the tree holds a Mueller matrix. Check var and dims.")
    return nodes


def _replace_matrices(
    cube: Cube, variables: list[xr.Variable], results: list[DimsAndArray], output: Output
) -> Any:
    """Return the cube's object with new matrices. `results` has one item for each of the kernel's input `variables`."""
    if output.copies_values and len({variable.dtype for variable in variables}) > 1:
        # The kernel has computed in the widest dtype. Each variable gets its own precision back.
        results = [
            (dims, array.astype(working_dtype([variable.dtype])))
            for (dims, array), variable in zip(results, variables, strict=True)
        ]
    return cube.replace_matrices(join_kernel_results(cube, results), output)


def _prepare_call(op: Operation, cube: Cube, others: Sequence[object], options: dict[str, object]) -> _Call:
    """Choose the kernel and the variables that it reads, and align the further inputs with the pixels."""
    layout = cube.layout
    if "normalised" in op.options:
        options["normalised"] = layout.order[0] is None
    if op.inputs[0] is MATRIX_INPUT:
        variables, core_dims = get_kernel_variables(cube)
        core_shape: Axes = (4, 4)
    else:
        variables, core_dims = cube.variables, layout.matrix_dims
        core_shape = tuple(variables[0].sizes[dim] for dim in core_dims)
    bound = op.bind((core_shape, *map(get_core_shape, op.inputs[1:], others)), options)
    bound.check_units(cube.pint_units)

    operands = list(variables)
    input_dims = [core_dims] * len(variables)
    constants: list[object] = []  # for each further input, its value, or None if it is among the operands
    is_lazy = cube.is_lazy
    for other, spec in zip(others, op.inputs[1:], strict=True):
        value = align_input(other, spec, cube, may_add_dims=not bound.rewrites_input)
        if isinstance(value, xr.Variable):
            operands.append(value)
            input_dims.append(value.dims[value.ndim - spec.core_ndim :])
            constants.append(None)
            is_lazy = is_lazy or is_chunked(value.data)
        else:
            constants.append(value)
    function = partial(
        _run_kernel, bound=bound, order=layout.order, core_ndim=len(core_dims), constants=tuple(constants)
    )
    return _Call(bound, variables, core_dims, function, operands, input_dims, is_lazy)


def _predict_results(
    bound: BoundOperation, variables: list[xr.Variable], core_dims: Dims
) -> list[ResultSpec]:
    """Return the core shape and the dtype of each array that `_run_kernel` returns for these variables."""
    dtype = working_dtype([variable.dtype for variable in variables])
    specs = [(result.shape, resolve_dtype(result, dtype)) for result in bound.results]
    if bound.rewrites_input:
        stored_shape = tuple(variables[0].sizes[dim] for dim in core_dims)
        return [(stored_shape, dtype)] * len(variables) + specs[1:]
    return specs


def _apply_ufunc(
    function: Callable[..., object],
    name: str,
    operands: list[xr.Variable],
    input_dims: list[Dims],
    result_dims: Sequence[Dims],
    result_specs: list[ResultSpec] | None,
) -> list[DimsAndArray]:
    """Broadcast the operands, move their core dimensions last, and call a function of their arrays.

    `input_dims` and `result_dims` hold the core dimensions of each operand and of each result. If `result_specs` is
    given, the function is applied lazily, block by block.
    """
    if result_specs is not None:
        function = partial(apply_blockwise, function, name, [len(dims) for dims in input_dims], result_specs)
    else:
        pixel_dims = _find_common_pixel_dims(operands, input_dims)
        if pixel_dims is not None:
            # There is nothing to broadcast or transpose. xarray would take longer to see that than the work takes.
            arrays = _as_list(function(*(variable.data for variable in operands)))
            return [(pixel_dims + dims, array) for dims, array in zip(result_dims, arrays, strict=True)]
    results = xr.apply_ufunc(
        function,
        *operands,
        input_core_dims=input_dims,
        output_core_dims=result_dims,
        # A result may have a core dimension with the same name as one of an input, and with another size.
        exclude_dims={dim for dims in input_dims for dim in dims},
        dask="allowed",
        keep_attrs=False,
    )
    return [(variable.dims, variable.data) for variable in _as_list(results)]


def _find_common_pixel_dims(operands: list[xr.Variable], input_dims: list[Dims]) -> Dims | None:
    """Return the pixel dimensions if every operand has the same ones, followed by its core dimensions, or else None."""
    first = operands[0]
    pixel_dims = first.dims[: first.ndim - len(input_dims[0])]
    for variable, core_dims in zip(operands, input_dims, strict=True):
        if variable.dims != pixel_dims + core_dims:
            return None
    return pixel_dims


def _run_kernel(
    *blocks: object, bound: BoundOperation, order: Order, core_ndim: int, constants: tuple[object, ...]
) -> object:
    """Run a kernel on arrays in memory, and return one array or a tuple. This function goes into dask graphs.

    The `blocks` start with the first input: one array that ends in `core_ndim` core axes or, if `core_ndim` is 0, an
    array for each stored element. They end with one array for each further input that is None in `constants`.
    `order` is that of the layout, and is empty if the first input is not a Mueller matrix.
    """
    n_stored = len(blocks) - sum(constant is None for constant in constants)
    stored = [np.asarray(block) for block in blocks[:n_stored]]
    varying = iter(blocks[n_stored:])
    others: list[Any] = list(constants)
    for position, constant in enumerate(constants):
        if constant is None:
            spec = bound.operation.inputs[1 + position]
            others[position] = spec.check(np.asarray(next(varying)))

    dtype = working_dtype([array.dtype for array in stored])
    first_input = view_row_by_row(stored, order, core_ndim, dtype) if order else stored
    if not bound.rewrites_input:
        results = run_kernel(bound, first_input, others)
    elif core_ndim:
        # The new matrices get the layout of the old ones. The kernel writes them through views, row by row.
        matrices = allocate_like_input(stored[0], dtype)
        out = view_row_by_row([matrices], order, core_ndim, dtype=None) + [None] * (len(bound.results) - 1)
        other_results = run_kernel(bound, first_input, others, out, disjoint=True)[len(first_input) :]
        results = [matrices, *other_results]
    else:
        # The kernel returns all sixteen elements, row by row. Keep those that were stored, in their stored order.
        results = run_kernel(bound, first_input, others)
        results[:16] = [results[order.index(position)] for position in range(n_stored)]
    return tuple(results) if len(results) > 1 else results[0]


def _append_axes(function: Callable[..., np.ndarray], shape: Axes, *blocks: object) -> np.ndarray:
    result = function(*blocks)
    return result.reshape(result.shape + shape)


def _as_list(results: object) -> list[Any]:
    return list(results) if isinstance(results, tuple) else [results]
