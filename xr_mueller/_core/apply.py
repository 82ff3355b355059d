"""Applying an operation to any layout through `xr.apply_ufunc`."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from functools import partial, wraps
from itertools import count, islice
from operator import getitem
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar, cast, overload

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_mueller._core.align import align_input
from xr_mueller._core.cube import Cube, Result, is_split, planes, row_by_row, stacked, stand_in
from xr_mueller._core.duck_arrays import as_dask, is_chunked
from xr_mueller._core.layout import find_core, find_layout
from xr_mueller._core.numpy_arrays import apply_to_array, check_numbers, core_of
from xr_mueller._core.operation import MATRIX, BoundOperation, Operation
from xr_mueller._core.order import Dims, Order, in_basis_order
from xr_mueller._engine.kernel import dtype_of, rewritten_like, working_dtype
from xr_mueller._engine.runner import run
from xr_mueller._errors import MuellerError, NoMatrixError

# ---
# A function of numpy blocks, over dask arrays.
#
# ``dask="parallelized"`` would do the same, but it copies every block to join it along the core dimensions,
# though they are whole already. That copy takes longer than a mask.


def blockwise(
    function: Any, name: str, ranks: list[int], results: list[tuple[Any, Any]], *arrays: Any
) -> Any:
    """Each array ends in as many core axes as its rank. A result has a core shape and a dtype."""
    import dask.array as da

    pixels = list(range(max(array.ndim - rank for array, rank in zip(arrays, ranks, strict=True))))
    inputs: list[Any] = []
    core_axes = count(-1, -1)
    for array, rank in zip(arrays, ranks, strict=True):
        own = pixels[len(pixels) - (array.ndim - rank) :]
        array = as_dask(array)
        if any(blocks > 1 for blocks in array.numblocks[len(own) :]):
            array = array.rechunk(dict.fromkeys(range(len(own), array.ndim), -1))
        # Core axes of their own, since those of two inputs need not have one size.
        inputs += [array, [*own, *islice(core_axes, rank)]]

    def result(shape: tuple[int, ...], dtype: np.dtype, call: Any, *arguments: Any) -> Any:
        new_axes = dict(enumerate(shape, len(pixels)))
        meta = np.empty((0,) * (len(pixels) + len(shape)), dtype)
        return da.blockwise(call, [*pixels, *new_axes], *arguments, new_axes=new_axes, meta=meta, token=name)

    if len(results) == 1:
        return result(*results[0], _call, function, None, *inputs)
    together = result((), np.dtype(object), _call, function, None, *inputs)
    return tuple(result(*each, getitem, together, pixels, k, None) for k, each in enumerate(results))


def _call(function: Callable[..., Any], *blocks: Any) -> Any:
    return function(*map(_only, blocks))


def _only(block: Any) -> Any:
    """dask passes a list of the blocks along each core axis."""
    return _only(block[0]) if isinstance(block, list) else block


# ---
# Applying an operation to any layout through `xr.apply_ufunc`.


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
    values = [
        align_input(x, each, cube, not rewritten) for x, each in zip(others, op.inputs[1:], strict=True)
    ]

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
    job: BoundOperation,
    cube: Cube,
    inputs: list[xr.Variable],
    values: list[Any],
    core: Dims,
    out_dims: Sequence[Dims],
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


def _block(*arrays: Any, job: BoundOperation, order: Order, axes: int, constants: tuple[Any, ...]) -> Any:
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


# ---
# What the typed function of an operation is made of: `apply`, the types, and the mapping over a DataTree.


P = ParamSpec("P")
Matrices = xr.Dataset | xr.DataArray | xr.DataTree | np.ndarray
Var = Hashable | None
DimsOption = str | Sequence[Hashable] | None
Out = np.ndarray | None
Outs = Mapping[str, np.ndarray] | None
AnyArray = xr.DataArray | np.ndarray
ArrayResult = xr.DataArray | xr.DataTree | np.ndarray
DatasetResult = xr.Dataset | xr.DataTree | dict[str, np.ndarray]
Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray, xr.DataTree)


def apply(
    op: Operation, obj: Any, *others: Any, var: Var = None, dims: Any = None, out: Any = None, **options: Any
) -> Any:
    """Run an operation on its inputs. xarray gives xarray, lazily on dask, and numpy gives numpy."""
    if type(obj) is np.ndarray or not isinstance(obj, xr.Dataset | xr.DataArray | xr.DataTree):
        return apply_to_array(op, obj, others, var, dims, out, options)
    refuse_out(out)
    if (first := op.inputs[0]) is MATRIX:
        return apply_to_cube(op, Cube(obj, var, dims), *others, **options)
    if not isinstance(obj, xr.DataArray):
        raise MuellerError(f'{op.name} takes one array of {first.spans()}. Select it: {op.name}(ds["name"]).')
    check_numbers(op, obj.dtype)
    obj = stand_in(obj, dims, first)
    layout = find_core(obj, first, dims, op.name)
    if first.basis is not None:
        obj = in_basis_order(obj, layout.matrix_dims, first.basis)
    return apply_to_cube(op, Cube(obj, layout=layout), *others, **options)


def refuse_out(out: object) -> None:
    if out is not None:
        raise MuellerError(
            "out= is for numpy input. Leave it out, or pass the (..., 4, 4) array: to_matrix().values."
        )


def nodes_with_matrices(tree: xr.DataTree, var: Var, dims: DimsOption) -> dict[str, xr.Dataset]:
    """By their paths."""
    nodes = {}
    for node in tree.subtree:
        with suppress(NoMatrixError):
            find_layout(ds := node.to_dataset(), var, dims)
            nodes[node.path] = ds
    if not nodes:
        raise NoMatrixError("No node of the tree holds a Mueller matrix. Check var and dims.")
    return nodes


# xarray's objects are ArrayLike too, so that overload comes last.
# mypy: disable-error-code="overload-overlap"


class GivesArray(Protocol[P]):
    @overload
    def __call__(self, obj: xr.DataTree, /, *args: P.args, **kwargs: P.kwargs) -> xr.DataTree: ...
    @overload
    def __call__(
        self, obj: xr.Dataset | xr.DataArray, /, *args: P.args, **kwargs: P.kwargs
    ) -> xr.DataArray: ...
    @overload
    def __call__(self, obj: ArrayLike, /, *args: P.args, **kwargs: P.kwargs) -> np.ndarray: ...


class GivesDataset(Protocol[P]):
    @overload
    def __call__(self, obj: xr.DataTree, /, *args: P.args, **kwargs: P.kwargs) -> xr.DataTree: ...
    @overload
    def __call__(
        self, obj: xr.Dataset | xr.DataArray, /, *args: P.args, **kwargs: P.kwargs
    ) -> xr.Dataset: ...
    @overload
    def __call__(self, obj: ArrayLike, /, *args: P.args, **kwargs: P.kwargs) -> dict[str, np.ndarray]: ...


class GivesSame(Protocol[P]):
    @overload
    def __call__(self, obj: Labelled, /, *args: P.args, **kwargs: P.kwargs) -> Labelled: ...
    @overload
    def __call__(self, obj: ArrayLike, /, *args: P.args, **kwargs: P.kwargs) -> np.ndarray: ...


class Converts(Protocol[P]):
    @overload
    def __call__(self, obj: xr.DataArray, /, *args: P.args, **kwargs: P.kwargs) -> xr.DataArray: ...
    @overload
    def __call__(self, obj: ArrayLike, /, *args: P.args, **kwargs: P.kwargs) -> np.ndarray: ...


def gives_array(function: Callable[Concatenate[Matrices, P], ArrayResult]) -> GivesArray[P]:
    return _over_trees(function, keep_others=False)


def gives_dataset(function: Callable[Concatenate[Matrices, P], DatasetResult]) -> GivesDataset[P]:
    return _over_trees(function, keep_others=False)


def gives_same(function: Callable[Concatenate[Matrices, P], Matrices]) -> GivesSame[P]:
    return _over_trees(function, keep_others=True)


def converts(function: Callable[Concatenate[AnyArray, P], AnyArray]) -> Converts[P]:
    """For a function of one array that is no Mueller matrix."""
    return cast(Converts[P], function)


def _over_trees(function: Callable[..., Any], keep_others: bool) -> Any:
    """`keep_others` tells whether the nodes without matrices keep their variables."""

    @wraps(function)
    def mapped(obj: Any, *args: Any, **kwargs: Any) -> Any:
        if type(obj) is np.ndarray or not isinstance(obj, xr.DataTree):  # the first is much quicker
            return function(obj, *args, **kwargs)
        nodes, misses = {}, []
        for path, node in obj.subtree_with_keys:
            ds = node.to_dataset()
            try:
                result = function(ds, *args, **kwargs)
            except NoMatrixError as miss:
                misses.append((bool(ds.data_vars), f"In {node.path!r}: {miss}"))
                result = ds if keep_others else xr.Dataset(attrs=ds.attrs)
            except MuellerError as error:
                raise MuellerError(f"In {node.path!r}: {error}") from error
            nodes[path] = result.to_dataset() if isinstance(result, xr.DataArray) else result
        if len(misses) == len(nodes):
            raise NoMatrixError(f"No node of the tree holds a Mueller matrix. {max(misses)[1]}")
        return xr.DataTree.from_dict(nodes, name=obj.name)

    return mapped
