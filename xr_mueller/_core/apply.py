"""Apply an operation to numpy or xarray input in any layout, lazily if the input is chunked.

`apply` hands numpy input to `numpy_arrays`. For xarray input it builds a `Cube`, and then:

1. `apply_to_cube` chooses the kernel, and aligns the further inputs.
2. `_apply_ufunc` broadcasts the variables, and calls `_run_kernel` on their arrays or on each of their blocks.
3. The cube gives the results their labels.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from operator import getitem
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xr_mueller._core.align import align_input
from xr_mueller._core.chunked_arrays import as_dask, get_dask_module, restore_array_kind
from xr_mueller._core.cube import (
    Cube,
    DimsAndArray,
    get_stored_elements,
    has_split_matrices,
    restore_core_sizes,
    stack_elements,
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

ResultSpec = tuple[Axes, np.dtype]
"""The core shape and the dtype of a result. dask needs them before anything is computed."""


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
    layout = cube.layout
    if "normalised" in op.options:
        options["normalised"] = layout.order[0] is None

    variables = cube.variables
    core_dims = layout.matrix_dims
    if op.inputs[0] is MATRIX_INPUT:
        core_shape: Axes = (4, 4)
        if not core_dims or has_split_matrices(cube):  # the kernel gets one array for each element
            variables = get_stored_elements(cube)
            core_dims = ()
    else:
        core_shape = tuple(variables[0].sizes[dim] for dim in core_dims)
    bound = op.bind((core_shape, *map(get_core_shape, op.inputs[1:], others)), options)
    bound.check_units(cube.pint_units)
    aligned = [
        align_input(value, spec, cube, may_add_dims=not bound.rewrites_input)
        for value, spec in zip(others, op.inputs[1:], strict=True)
    ]

    # An output that replaces the matrices comes first, with one result for each of their variables.
    n_replaced = len(variables) if bound.rewrites_input else 0
    new_outputs = bound.outputs[1:] if bound.rewrites_input else bound.outputs
    new_dims = cube.name_new_dims(axis for output in new_outputs for axis in output.axes)
    result_dims = [core_dims] * n_replaced
    result_dims += [tuple(new_dims[axis] for axis in output.axes) for output in new_outputs]
    results = _apply_kernel(bound, cube, variables, core_dims, aligned, result_dims)

    new_variables = {
        output.name: cube.attach_attrs(result, output)
        for output, result in zip(new_outputs, results[n_replaced:], strict=True)
    }
    if not bound.rewrites_input:
        return cube.wrap_results(new_variables, new_dims, as_dataset=len(new_variables) > 1)
    obj = _replace_matrices(cube, variables, results[:n_replaced], bound.outputs[0])
    if not new_variables:
        return obj
    return obj.assign(cube.wrap_results(new_variables, new_dims, as_dataset=True).data_vars.variables)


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


def apply_blockwise(
    function: Callable[..., object],
    name: str,
    ranks: list[int],
    results: Sequence[ResultSpec],
    *arrays: object,
) -> Any:
    """Apply a function of numpy blocks to arrays, lazily. Return a chunked array, or a tuple of them.

    Each array ends in as many core axes as `ranks` says, and its other axes are broadcast. `results` describes what
    the function returns. The tasks are called `name`.

    xarray's ``dask="parallelized"`` does the same, but it copies every block to join it along the core dimensions,
    although they have one chunk already. That copy takes longer than computing a mask.
    """
    da = get_dask_module(*arrays)
    dask_arrays = [as_dask(array, da) for array in arrays]
    n_pixel_axes = max(array.ndim - rank for array, rank in zip(dask_arrays, ranks, strict=True))
    pixel_axes = list(range(n_pixel_axes))
    arguments: list[object] = [function, None]  # to dask, an index of None marks a constant
    n_core_axes = 0
    for array, rank in zip(dask_arrays, ranks, strict=True):
        first_core_axis = array.ndim - rank
        if any(n_blocks > 1 for n_blocks in array.numblocks[first_core_axis:]):
            array = array.rechunk(dict.fromkeys(range(first_core_axis, array.ndim), -1))
        # Each core axis gets an index of its own (-1, -2, ...), because those of two inputs may differ in size.
        core_axes = [-1 - n_core_axes - axis for axis in range(rank)]
        n_core_axes += rank
        arguments += [array, [*pixel_axes[n_pixel_axes - first_core_axis :], *core_axes]]

    def make_array(spec: ResultSpec, task_function: Callable[..., object], *task_arguments: object) -> Any:
        core_shape, dtype = spec
        new_axes = dict(enumerate(core_shape, n_pixel_axes))
        meta = np.empty((0,) * (n_pixel_axes + len(core_shape)), dtype)
        return da.blockwise(
            task_function, [*pixel_axes, *new_axes], *task_arguments, new_axes=new_axes, meta=meta, token=name
        )

    if len(results) == 1:
        return restore_array_kind(make_array(results[0], _call_on_blocks, *arguments), *arrays)
    # One task computes the tuple of all results for a block, and a further task picks each result from it.
    tuples = make_array(((), np.dtype(object)), _call_on_blocks, *arguments)
    picked = [
        make_array(spec, getitem, tuples, pixel_axes, index, None) for index, spec in enumerate(results)
    ]
    return tuple(restore_array_kind(array, *arrays) for array in picked)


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
    if len(variables) > len(cube.variables):  # one variable was taken apart into its elements
        joined = stack_elements([xr.Variable(*result) for result in results], cube.layout.matrix_dims)
        results = [(joined.dims, joined.data)]
    return cube.replace_matrices(results, output)


def _apply_kernel(
    bound: BoundOperation,
    cube: Cube,
    variables: list[xr.Variable],
    core_dims: Dims,
    others: list[Any],
    result_dims: Sequence[Dims],
) -> list[DimsAndArray]:
    """Apply a kernel to the `variables` of its first input, and to its further inputs, which have been aligned.

    `core_dims` are those of each of the `variables`, and `result_dims` has the core dimensions of each result.
    """
    operands = list(variables)
    input_dims = [core_dims] * len(variables)
    constants: list[object] = []  # for each further input, its value, or None if it is among the operands
    is_lazy = cube.is_lazy
    for position, value in enumerate(others, 1):
        if isinstance(value, xr.Variable):
            operands.append(value)
            input_dims.append(value.dims[value.ndim - bound.operation.inputs[position].core_ndim :])
            constants.append(None)
            is_lazy = is_lazy or is_chunked(value.data)
        else:
            constants.append(value)
    function = partial(
        _run_kernel,
        bound=bound,
        order=cube.layout.order,
        core_ndim=len(core_dims),
        constants=tuple(constants),
    )
    result_specs = _predict_results(bound, variables, core_dims) if is_lazy else None
    return _apply_ufunc(function, bound.operation.name, operands, input_dims, result_dims, result_specs)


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


def _call_on_blocks(function: Callable[..., object], *blocks: object) -> object:
    return function(*map(_unnest_block, blocks))


def _unnest_block(block: object) -> object:
    """Return a block without the lists around it. dask adds one list for each core axis, here with one item."""
    while isinstance(block, list):
        block = block[0]
    return block


def _as_list(results: object) -> list[Any]:
    return list(results) if isinstance(results, tuple) else [results]
