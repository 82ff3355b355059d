"""The types in the signatures of our public functions, and the decorators that give those functions their overloads.

A public function returns the same kind of object as it gets: xarray for xarray, and numpy for numpy. Its decorator
tells type checkers so. It also maps the function over the nodes of a DataTree, and records the call on the result.
"""

# xarray's objects are ArrayLike too, so the overload for ArrayLike always comes last.
# mypy: disable-error-code="overload-overlap"

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar, cast, overload

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_mueller._core.chunked_arrays import call_on_dask
from xr_mueller._core.provenance import CallFormatter, record_call, record_history
from xr_mueller._core.radar_planes import use_radar_planes
from xr_mueller._errors import MuellerError, NoMatrixError

# The first argument: Mueller matrices, or one array of something else, such as Jones matrices.
Matrices = xr.Dataset | xr.DataArray | xr.DataTree | np.ndarray
AnyArray = xr.DataArray | np.ndarray

# The keywords `var` and `dims`.
VarOption = Hashable | None
DimsOption = str | Sequence[Hashable] | None

# The keyword `out` and the result, for an operation with one output.
OutArray = np.ndarray | None
ArrayResult = xr.DataArray | xr.DataTree | np.ndarray

# The keyword `out` and the result, for an operation with several outputs.
OutArrays = Mapping[str, np.ndarray] | None
DatasetResult = xr.Dataset | xr.DataTree | dict[str, np.ndarray]

P = ParamSpec("P")
XarrayT = TypeVar("XarrayT", xr.Dataset, xr.DataArray, xr.DataTree)


class ReturnsArray(Protocol[P]):
    """A function of Mueller matrices that has one output."""

    @overload
    def __call__(self, obj: xr.DataTree, /, *args: P.args, **kwargs: P.kwargs) -> xr.DataTree: ...
    @overload
    def __call__(
        self, obj: xr.Dataset | xr.DataArray, /, *args: P.args, **kwargs: P.kwargs
    ) -> xr.DataArray: ...
    @overload
    def __call__(self, obj: ArrayLike, /, *args: P.args, **kwargs: P.kwargs) -> np.ndarray: ...


class ReturnsDataset(Protocol[P]):
    """A function of Mueller matrices that has several outputs."""

    @overload
    def __call__(self, obj: xr.DataTree, /, *args: P.args, **kwargs: P.kwargs) -> xr.DataTree: ...
    @overload
    def __call__(
        self, obj: xr.Dataset | xr.DataArray, /, *args: P.args, **kwargs: P.kwargs
    ) -> xr.Dataset: ...
    @overload
    def __call__(self, obj: ArrayLike, /, *args: P.args, **kwargs: P.kwargs) -> dict[str, np.ndarray]: ...


class ReturnsSameType(Protocol[P]):
    """A function that returns its input with new values in the matrices."""

    @overload
    def __call__(self, obj: XarrayT, /, *args: P.args, **kwargs: P.kwargs) -> XarrayT: ...
    @overload
    def __call__(self, obj: ArrayLike, /, *args: P.args, **kwargs: P.kwargs) -> np.ndarray: ...


class TakesMaps(Protocol[P]):
    """A function of maps, such as the results of a decomposition."""

    def __call__(self, obj: XarrayT, /, *args: P.args, **kwargs: P.kwargs) -> XarrayT: ...


class ConvertsArray(Protocol[P]):
    """A function of one array that holds something else than Mueller matrices."""

    @overload
    def __call__(self, obj: xr.DataArray, /, *args: P.args, **kwargs: P.kwargs) -> xr.DataArray: ...
    @overload
    def __call__(self, obj: ArrayLike, /, *args: P.args, **kwargs: P.kwargs) -> np.ndarray: ...


def returns_array(function: Callable[Concatenate[Matrices, P], ArrayResult]) -> ReturnsArray[P]:
    """Decorate a function of Mueller matrices that has one output."""
    return _map_over_tree(function, record_call, keep_other_nodes=False)


def returns_dataset(function: Callable[Concatenate[Matrices, P], DatasetResult]) -> ReturnsDataset[P]:
    """Decorate a function of Mueller matrices that has several outputs."""
    return _map_over_tree(function, record_call, keep_other_nodes=False)


def returns_same_type(function: Callable[Concatenate[Matrices, P], Matrices]) -> ReturnsSameType[P]:
    """Decorate a function that returns its input with new values in the matrices."""
    return _map_over_tree(function, record_history, keep_other_nodes=True)


def averages_maps_too(
    for_maps: Callable[..., Any],
) -> Callable[[Callable[Concatenate[Matrices, P], Matrices]], ReturnsSameType[P]]:
    """Like `returns_same_type`. An xarray object without matrices goes to `for_maps`, with the same arguments.

    That function returns None if the object has no maps either.
    """
    return lambda function: _map_over_tree(function, record_history, keep_other_nodes=True, for_maps=for_maps)


def takes_maps(function: Callable[Concatenate[Any, P], Any]) -> TakesMaps[P]:
    """Decorate a function of maps, which raises `NoMatrixError` for an object without any."""
    on_xarray = _map_over_tree(function, record_history, keep_other_nodes=False, takes_planes=False)

    @wraps(function)
    def wrapper(obj: object, *args: object, **kwargs: object) -> object:
        if not isinstance(obj, xr.Dataset | xr.DataArray | xr.DataTree):
            raise MuellerError(
                f"{function.__name__} takes maps with named dimensions. Give a Dataset, or "
                'xr.DataArray(values, dims=("y", "x")).'
            )
        return on_xarray(obj, *args, **kwargs)

    return cast(TakesMaps[P], wrapper)


def converts_array(function: Callable[Concatenate[AnyArray, P], AnyArray]) -> ConvertsArray[P]:
    """Decorate a function of one array that holds no Mueller matrices. Such a function takes no DataTree."""
    return cast(ConvertsArray[P], function)


def _map_over_tree(
    function: Callable[..., Any],
    record: Callable[[Any, str], None],
    *,
    keep_other_nodes: bool,
    takes_planes: bool = True,
    for_maps: Callable[..., Any] | None = None,
) -> Any:
    """Return a wrapper that applies the function to each node if its first argument is a DataTree.

    A node without matrices keeps its variables if `keep_other_nodes`, and otherwise only its attributes.
    If the function has options, `record` notes its call on each xarray result.
    """
    formatter = CallFormatter(function)
    takes_planes = takes_planes and not function.__name__.startswith("from_")  # those convert something else

    def call_with_fallbacks(obj: Any, *args: object, **kwargs: Any) -> Any:
        """Call the function. If it finds no Mueller matrix, take the radar planes in `obj`, or else its maps."""
        try:
            return function(obj, *args, **kwargs)
        except NoMatrixError:
            converted, var = use_radar_planes(obj, kwargs.get("var"), kwargs.get("dims"))
            if converted is obj:
                result = None if for_maps is None else for_maps(obj, *args, **kwargs)
                if result is None:
                    raise
                return result
        return function(converted, *args, **kwargs | {"var": var})

    def call_on_xarray(
        obj: Any, args: Sequence[object], kwargs: Mapping[str, object], *, fallbacks: bool
    ) -> Any:
        result = call_on_dask(
            call_with_fallbacks if fallbacks and takes_planes else function, obj, *args, **kwargs
        )
        if formatter.has_options:
            record(result, formatter.format(args, kwargs))
        return result

    @wraps(function)
    def wrapper(obj: object, *args: object, **kwargs: object) -> object:
        # The test for a numpy array is much quicker than isinstance with xarray's classes.
        if type(obj) is np.ndarray or not isinstance(obj, xr.Dataset | xr.DataArray | xr.DataTree):
            return function(obj, *args, **kwargs)
        if not isinstance(obj, xr.DataTree):
            return call_on_xarray(obj, args, kwargs, fallbacks=True)
        try:
            return call_on_tree(obj, args, kwargs, fallbacks=False)
        except NoMatrixError:  # as in a Dataset, planes and maps count only where there is no Mueller matrix
            return call_on_tree(obj, args, kwargs, fallbacks=True)

    def call_on_tree(
        obj: xr.DataTree, args: Sequence[object], kwargs: Mapping[str, object], *, fallbacks: bool
    ) -> xr.DataTree:
        results: dict[str, Any] = {}
        failures = []  # for each node without matrices: whether it has variables, and the error
        for path, node in obj.subtree_with_keys:
            ds = node.to_dataset()
            try:
                result = call_on_xarray(ds, args, kwargs, fallbacks=fallbacks)
            except NoMatrixError as error:
                failures.append((bool(ds.data_vars), f"In {node.path!r}: {error}"))
                result = ds if keep_other_nodes else xr.Dataset(attrs=ds.attrs)
            except MuellerError as error:
                raise MuellerError(f"In {node.path!r}: {error}") from error
            results[path] = result.to_dataset() if isinstance(result, xr.DataArray) else result
        if len(failures) == len(results):
            _, example = max(failures)  # a node with variables has the more useful error
            raise NoMatrixError(f"No node of the tree holds a Mueller matrix. {example}")
        return xr.DataTree.from_dict(results, name=obj.name)

    return wrapper
