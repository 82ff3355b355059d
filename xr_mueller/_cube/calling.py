"""What the typed function of an operation is made of: `apply`, the types, and the mapping over a DataTree."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar, cast, overload

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_mueller._cube.applying import apply_to_cube
from xr_mueller._cube.arrays import apply_to_array, check_numbers
from xr_mueller._cube.declare import MATRIX, Operation
from xr_mueller._cube.find import find_core, find_layout
from xr_mueller._cube.labelled import Cube
from xr_mueller._cube.order import in_basis_order
from xr_mueller._cube.probe import stand_in
from xr_mueller._errors import MuellerError, NoMatrix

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
        with suppress(NoMatrix):
            find_layout(ds := node.to_dataset(), var, dims)
            nodes[node.path] = ds
    if not nodes:
        raise NoMatrix("No node of the tree holds a Mueller matrix. Check var and dims.")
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
            except NoMatrix as miss:
                misses.append((bool(ds.data_vars), f"In {node.path!r}: {miss}"))
                result = ds if keep_others else xr.Dataset(attrs=ds.attrs)
            except MuellerError as error:
                raise MuellerError(f"In {node.path!r}: {error}") from error
            nodes[path] = result.to_dataset() if isinstance(result, xr.DataArray) else result
        if len(misses) == len(nodes):
            raise NoMatrix(f"No node of the tree holds a Mueller matrix. {max(misses)[1]}")
        return xr.DataTree.from_dict(nodes, name=obj.name)

    return mapped
