"""Applying an operation to any layout through `xr.apply_ufunc`."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._cube.align import aligned
from xr_mueller._cube.arrays import core_of
from xr_mueller._cube.blockwise import blockwise
from xr_mueller._cube.declare import MATRIX, Job, Operation
from xr_mueller._cube.kinds import is_chunked
from xr_mueller._cube.labelled import Cube, Result
from xr_mueller._cube.order import Dims, Order
from xr_mueller._cube.planes import is_split, planes, row_by_row, stacked
from xr_mueller._engine.kernel import dtype_of, rewritten_like, working_dtype
from xr_mueller._engine.runner import run


def apply_to_cube(op: Operation, cube: Cube, *others: Any, **options: Any) -> Any:
    layout, found = cube.layout, op.inputs[0] is MATRIX
    if "normalised" in op.options:
        options["normalised"] = layout.order[0] is None
    whole = not found or (bool(layout.matrix_dims) and not is_split(cube))
    inputs, core = (cube.variables, layout.matrix_dims) if whole else (planes(cube), ())
    first = (4, 4) if found else tuple(inputs[0].sizes[dim] for dim in core)
    job = op.job((first, *map(core_of, op.inputs[1:], others)), options)
    job.check_units(cube.pint_units)
    rewritten = len(inputs) * job.rewrites
    values = [aligned(x, each, cube, not rewritten) for x, each in zip(others, op.inputs[1:], strict=True)]

    outputs = job.outputs[job.rewrites :]
    new_dims = cube.new_dims(axis for output in outputs for axis in output.axes)
    out_dims = [core] * rewritten + [tuple(new_dims[axis] for axis in output.axes) for output in outputs]
    results = _through_ufunc(job, cube, inputs, values, core, out_dims)

    named = {o.name: cube.described(r, o) for o, r in zip(outputs, results[rewritten:], strict=True)}
    if not rewritten:
        return cube.labelled(named, new_dims, dataset=len(named) > 1)
    results = results[:rewritten]
    if job.outputs[0].copies and len({variable.dtype for variable in inputs}) > 1:
        results = [(d, a.astype(working_dtype([v.dtype]))) for (d, a), v in zip(results, inputs, strict=True)]
    if layout.matrix_dims and not whole:
        joined = stacked([xr.Variable(*result) for result in results], layout.matrix_dims)
        results = [(joined.dims, joined.data)]
    obj = cube.replaced(results, job.outputs[0])
    return obj.assign(cube.labelled(named, new_dims, dataset=True).data_vars.variables) if named else obj


def _through_ufunc(
    job: Job, cube: Cube, inputs: list[xr.Variable], values: list[Any], core: Dims, out_dims: Sequence[Dims]
) -> list[Result]:
    operands, cores, constants = list(inputs), [core] * len(inputs), list(values)
    for k, value in enumerate(values):
        if isinstance(value, xr.Variable):
            operands.append(value)
            cores.append(value.dims[value.ndim - job.operation.inputs[k + 1].rank :])
            constants[k] = None
    function = partial(_block, job=job, order=cube.layout.order, axes=len(core), constants=tuple(constants))
    forms = None
    if cube.lazy or any(is_chunked(variable.data) for variable in operands[len(inputs) :]):
        dtype, rewrites = working_dtype([variable.dtype for variable in inputs]), job.rewrites
        forms = [(tuple(inputs[0].sizes[dim] for dim in core), dtype)] * (len(inputs) * rewrites)
        forms += [(form.shape, dtype_of(form, dtype)) for form in job.results[rewrites:]]
    return _ufunc(function, job.operation.name, operands, cores, out_dims, forms)


def over_pixels(
    function: Callable[..., Any],
    name: str,
    operands: Sequence[tuple[xr.Variable, Dims]],
    results: Sequence[tuple[Mapping[Any, int], Any]],
) -> list[Result]:
    """Apply a function of numpy arrays, for work that no declared operation can do. It is lazy if an operand is.

    An operand comes with its core dimensions, and a result is told by its core sizes and its dtype.
    """
    variables, cores = map(list, zip(*operands, strict=True))
    lazy = any(is_chunked(variable.data) for variable in variables)
    forms = [(tuple(sizes.values()), np.dtype(dtype)) for sizes, dtype in results] if lazy else None
    return _ufunc(function, name, variables, cores, [tuple(sizes) for sizes, _ in results], forms)


def _ufunc(
    function: Any, name: str, operands: list[Any], cores: list[Any], out_dims: Sequence[Dims], forms: Any
) -> list[Result]:
    """With the `forms` of the results, lazily."""
    if forms is not None:
        function = partial(blockwise, function, name, [len(dims) for dims in cores], forms)
    elif (pixels := _in_step(operands, cores)) is not None:
        # There is nothing to broadcast or transpose, and apply_ufunc would take longer than the work to see it.
        arrays = _as_list(function(*(variable.data for variable in operands)))
        return [(pixels + dims, array) for dims, array in zip(out_dims, arrays, strict=True)]
    options: dict[str, Any] = {"input_core_dims": cores, "output_core_dims": out_dims, "keep_attrs": False}
    # A core dimension of an input may have the name of a result's, and another size.
    resized = {dim for dims in cores for dim in dims}
    results = xr.apply_ufunc(function, *operands, dask="allowed", exclude_dims=resized, **options)
    return [(variable.dims, variable.data) for variable in _as_list(results)]


def _in_step(operands: list[xr.Variable], cores: list[Dims]) -> Dims | None:
    """The dimensions of the pixels, if all have the same ones, followed by those of their core."""
    pixels = operands[0].dims[: operands[0].ndim - len(cores[0])]
    return pixels if all(v.dims == pixels + core for v, core in zip(operands, cores, strict=True)) else None


def _as_list(results: Any) -> list[Any]:
    return list(results) if isinstance(results, tuple) else [results]


def _block(*arrays: Any, job: Job, order: Order, axes: int, constants: tuple[Any, ...]) -> Any:
    """What goes into a dask graph.

    The first input is in the last `axes` axes of one array, or in an array for each element. After it come
    the other inputs, as far as they are None among the `constants`.
    """
    count = len(arrays) - sum(value is None for value in constants)
    stored, varying = [np.asarray(array) for array in arrays[:count]], map(np.asarray, arrays[count:])
    wanted = job.operation.inputs[1:]
    others = [wanted[k].check(next(varying)) if value is None else value for k, value in enumerate(constants)]
    dtype = working_dtype([array.dtype for array in stored])
    first = row_by_row(stored, order, axes, dtype) if order else stored
    if not job.rewrites:
        results = run(job, first, others)
    elif axes:
        results = [rewritten_like(stored[0], dtype)]
        out = [*row_by_row(results, order, axes, None), *[None] * (len(job.results) - 1)]
        results += run(job, first, others, out, disjoint=True)[len(first) :]
    else:
        results = run(job, first, others)
        results[:16] = [results[order.index(place)] for place in range(count)]
    return tuple(results) if len(results) > 1 else results[0]
