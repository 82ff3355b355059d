"""Keep results in the user's kind of chunked array. xarray cannot mix two kinds in one operation.

Graphs are built with `dask.array`, or with the package dask-array, which has the same functions. Arrays of cubed are
wrapped in dask for that, and the results are wrapped in cubed again.
"""

import sys
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import xarray as xr

from xr_mueller._compat.dask import get_empty_chunk
from xr_mueller._core.duck_arrays import get_array_library, is_chunked, is_dask

_DASK_ARRAY_PACKAGE = "dask_array"
_CUBED_PACKAGE = "cubed"

XarrayT = TypeVar("XarrayT", xr.Dataset, xr.DataArray)


def get_dask_module(*arrays: object) -> Any:
    """Return the module that builds graphs on these arrays: that of the package dask-array, or `dask.array`."""
    if any(get_array_library(array) == _DASK_ARRAY_PACKAGE for array in arrays):
        return sys.modules[_DASK_ARRAY_PACKAGE]
    import dask.array

    return dask.array


def as_dask(array: Any, module: Any = None) -> Any:
    """Return an array as one of a module from `get_dask_module`. By default, a dask array stays as it is.

    A chunked array keeps its chunks, and any other becomes one chunk.
    """
    module = module or get_dask_module(array)
    if isinstance(array, module.Array):
        return array
    if not is_dask(array):
        return module.from_array(array, array.chunks if is_chunked(array) else -1)
    if module.__name__ == _DASK_ARRAY_PACKAGE:
        return _chunk_with_xarray(array)
    return module.Array(dict(array.__dask_graph__()), array.name, array.chunks, meta=get_empty_chunk(array))


def rechunk_variable(variable: xr.Variable, chunks: Mapping[Any, Any], like: object = None) -> xr.Variable:
    """Do what `Variable.chunk` does, but keep the kind of array, or else use the kind of `like`."""
    data = variable.data
    if not is_chunked(data):
        data = as_dask(data, get_dask_module(like))
    by_axis = {axis: chunks[dim] for axis, dim in enumerate(variable.dims) if dim in chunks}
    return variable.copy(deep=False, data=data.rechunk(by_axis))


def with_classic_dask(variable: xr.Variable) -> xr.Variable:
    """Return a chunked variable on `dask.array`, from whose graphs single tasks can be taken."""
    if variable.chunks is None:
        return variable
    return variable.copy(deep=False, data=as_dask(variable.data, get_dask_module()))


def with_classic_dask_variables(obj: XarrayT) -> XarrayT:
    """Apply `with_classic_dask` to each variable."""
    return _convert_arrays(obj, lambda array: as_dask(array, get_dask_module()))


def with_registered_dask(obj: XarrayT) -> XarrayT:
    """Return an object of our making with the kind of dask array that the user's xarray makes."""
    integration = sys.modules.get(f"{_DASK_ARRAY_PACKAGE}.xarray")
    is_registered = integration is not None and integration.isactive()
    return _convert_arrays(obj, _chunk_with_xarray) if is_registered else obj


def restore_array_kind(result: Any, *inputs: Any) -> Any:
    """Return a dask array as an array of cubed, if one of the inputs from which it was made is."""
    for array in inputs:
        if get_array_library(array) == _CUBED_PACKAGE:
            return sys.modules[_CUBED_PACKAGE].from_array(result, result.chunksize, spec=array.spec)
    return result


def call_on_dask(function: Callable[..., Any], obj: Any, *args: object, **kwargs: object) -> Any:
    """Call a function of an xarray object. If that holds arrays of cubed, wrap them in dask for the call."""
    if _CUBED_PACKAGE in sys.modules:
        arrays = [variable.data for variable in _list_chunked_variables(obj)]
        if _CUBED_PACKAGE in map(get_array_library, arrays):
            result = function(with_classic_dask_variables(obj), *args, **kwargs)
            return _convert_arrays(result, lambda array: restore_array_kind(array, *arrays))
    return function(obj, *args, **kwargs)


def _list_chunked_variables(obj: xr.Dataset | xr.DataArray) -> list[xr.Variable]:
    variables = obj.variables.values() if isinstance(obj, xr.Dataset) else [obj.variable]
    return [variable for variable in variables if variable.chunks is not None]


def _convert_arrays(obj: XarrayT, convert: Callable[[Any], Any]) -> XarrayT:
    """Return a copy with each chunked array converted. Closing the copy closes the object."""
    result = obj.copy(deep=False)
    for variable in _list_chunked_variables(result):
        variable.data = convert(variable.data)
    result.set_close(obj.close)
    return result


def _chunk_with_xarray(array: Any) -> Any:
    return xr.Variable([f"dim_{axis}" for axis in range(array.ndim)], array).chunk({}).data
