"""Tell whether a user's function is the same as in an earlier run, also in another process.

The digest covers the function's bytecode and every value that it refers to: defaults, closures, the arguments of a
`functools.partial`, global variables, and the user's other functions and classes. It ignores file names, line numbers,
comments and docstrings. Installed libraries count by their names alone, so that an upgrade is no change.

`dask.base.tokenize` does not serve here. It knows an importable function only by its name, and any other function
also by its line numbers.
"""

import copyreg
import dis
import hashlib
import importlib.util
import site
import sys
import sysconfig
from collections.abc import Callable, Collection, Iterator
from functools import cache, partial
from pathlib import Path
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core.duck_arrays import is_chunked, is_in_memory

MAX_HASHED_OBJECTS = 10**6
MAX_HASHED_BYTES = 2**30  # of one array

_PLAIN_TYPES = (type(None), type(...), bool, int, float, complex, str, bytes, range, slice)
# These count as libraries wherever they are installed.
_KNOWN_LIBRARIES = ("xr_mueller", "xarray", "numpy")


class UnknownIdentityError(Exception):
    """The function refers to something whose value cannot be compared. The text says what that is."""


def hash_function(function: Callable[..., object]) -> str:
    """Return a digest that changes with the function. Bytecode also differs between versions of Python."""
    inner = function
    while isinstance(inner, partial):
        inner = inner.func
    own_package = str(getattr(inner, "__module__", "")).partition(".")[0]
    try:
        return _Hasher(own_package).hash(function)
    except RecursionError:
        raise UnknownIdentityError("objects that are nested too deeply") from None


class _Hasher:
    """Hashes objects by their content. `own_package` counts as the user's code, even if it is installed."""

    def __init__(self, own_package: str) -> None:
        self.own_package = own_package
        # By id. The object is kept, so that no other one gets its id.
        self._digests: dict[int, tuple[object, str]] = {}

    def hash(self, obj: object) -> str:
        if type(obj) in _PLAIN_TYPES:
            return repr(obj)
        if id(obj) not in self._digests:
            if len(self._digests) >= MAX_HASHED_OBJECTS:
                raise UnknownIdentityError(f"more than {MAX_HASHED_OBJECTS:,} objects")
            self._digests[id(obj)] = obj, "cycle"
            digest = hashlib.sha256(type(obj).__name__.encode())
            for part in self._list_parts(obj):
                digest.update(self.hash(part).encode(errors="backslashreplace") + b"\0")
            self._digests[id(obj)] = obj, digest.hexdigest()
        return self._digests[id(obj)][1]

    def _list_parts(self, obj: Any) -> Collection[object]:
        """Return the values that make up an object."""
        if type(obj) in (tuple, list):
            return obj
        if type(obj) is dict:
            return list(obj.items())
        if type(obj) in (set, frozenset):  # their order differs from process to process
            return sorted(map(self.hash, obj))
        if isinstance(obj, CodeType):
            return _list_code_parts(obj)
        if isinstance(obj, FunctionType):
            return self._list_function_parts(obj)
        if isinstance(obj, type):
            return self._list_class_parts(obj)
        if isinstance(obj, ModuleType):
            if not self._is_library(obj.__name__):
                raise UnknownIdentityError(f"the whole module {obj.__name__!r}")
            return [obj.__name__]
        if isinstance(obj, xr.Dataset | xr.DataArray | xr.Variable | np.ndarray):
            return _list_array_parts(obj)
        return self._list_object_parts(obj)

    def _list_function_parts(self, function: FunctionType) -> list[object]:
        is_library_code = self._is_library(function.__globals__.get("__name__", ""))
        # A library's decorator puts the user's function into the closure of a function of its own.
        is_wrapper = "<locals>" in function.__qualname__ or not self._is_library(function.__module__ or "")
        if is_library_code and not is_wrapper:
            return [_get_library_name(function)]

        code = function.__code__
        names = sorted({name for each in _walk_code(code) for name in each.co_names})
        values = [_get_cell_value(cell) for cell in function.__closure__ or ()]
        if not is_library_code:
            values += self._list_global_values(function)
        references = [self._narrow_module(value, names) for value in values]
        return [code, function.__defaults__, function.__kwdefaults__, *references]

    def _list_global_values(self, function: FunctionType) -> Iterator[object]:
        """Yield the global variables that a function reads, and the user's modules that it imports."""
        for code in _walk_code(function.__code__):
            instructions = _list_instructions(code)
            for position, (operation, name) in enumerate(instructions):
                if operation in ("LOAD_GLOBAL", "LOAD_NAME") and name in function.__globals__:
                    yield function.__globals__[name]
                elif operation == "IMPORT_NAME":
                    (_, level), (_, members) = instructions[position - 2 : position]
                    if level or not self._is_library(name):
                        try:
                            yield __import__(name, function.__globals__, None, members, level)
                        except ImportError:
                            raise UnknownIdentityError(f"the module {name!r}, which is not here") from None

    def _narrow_module(self, value: object, names: list[str], parents: tuple[object, ...] = ()) -> object:
        """Return the members with these names in place of a module of the user's. Return other values as they are."""
        if not isinstance(value, ModuleType) or self._is_library(value.__name__):
            return value
        members = {name: vars(value)[name] for name in names if name in vars(value)}
        return {
            name: self._narrow_module(member, names, (*parents, value))
            for name, member in members.items()
            if not any(member is parent for parent in (*parents, value))
        }

    def _list_class_parts(self, cls: type) -> list[object]:
        if self._is_library(cls.__module__):
            return [_get_library_name(cls)]
        # Python keeps its own records, such as line numbers, under special names.
        members = {
            name: member
            for name, member in vars(cls).items()
            if isinstance(member, FunctionType) or not name.startswith(("__", "_abc_"))
        }
        return [cls.__name__, cls.__bases__, members]

    def _list_object_parts(self, obj: Any) -> list[object]:
        """Return what a wrapper wraps, and for any other object what pickle would store."""
        if isinstance(obj, MethodType):
            return [obj.__func__, obj.__self__]
        if isinstance(obj, property):
            return [obj.fget]
        if isinstance(obj, BuiltinFunctionType) and isinstance(obj.__self__, ModuleType | None):
            return [_get_library_name(obj)]
        try:
            # Such as a function under `numba.njit` or `functools.cache`, whose own state changes with each call.
            if self._is_library(type(obj).__module__) and hasattr(obj, "__wrapped__"):
                return [obj.__wrapped__]
            if is_chunked(obj):
                raise UnknownIdentityError("a lazy array")
            reduce = copyreg.dispatch_table.get(type(obj))
            reduced = reduce(obj) if reduce else obj.__reduce_ex__(4)
        except UnknownIdentityError:
            raise
        except Exception:
            raise UnknownIdentityError(f"an object of the type {type(obj).__name__}") from None
        if isinstance(reduced, str):
            return [reduced]
        return [list(part) if isinstance(part, Iterator) else part for part in reduced]

    def _is_library(self, module_name: str) -> bool:
        package = module_name.partition(".")[0]
        return package in _KNOWN_LIBRARIES or (package != self.own_package and _is_installed(package))


def _list_instructions(code: CodeType) -> list[tuple[str, Any]]:
    """Return the name and the argument of each instruction that does something."""
    instructions = dis.get_instructions(code)
    return [(each.opname, each.argval) for each in instructions if each.opname not in ("NOP", "EXTENDED_ARG")]


def _list_code_parts(code: CodeType) -> list[object]:
    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    return [arguments, code.co_exceptiontable, *_list_instructions(code)]


def _walk_code(code: CodeType) -> Iterator[CodeType]:
    """Yield the code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _walk_code(constant)


def _get_cell_value(cell: Any) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # the variable has not been assigned
        return None


def _list_array_parts(array: xr.Dataset | xr.DataArray | xr.Variable | np.ndarray) -> list[object]:
    if isinstance(array, xr.Dataset):
        return [dict(array.variables), array.attrs]
    if isinstance(array, xr.DataArray):
        return [array.name, array.variable, dict(array.coords.variables)]
    if array.nbytes > MAX_HASHED_BYTES:
        raise UnknownIdentityError(f"an array of more than {MAX_HASHED_BYTES // 2**30} GiB")
    if isinstance(array, xr.Variable):
        if array.chunks is not None or not (array.ndim < 2 or is_in_memory(array)):
            raise UnknownIdentityError("a lazy array")
        return [array.dims, array.data, array.attrs]
    if array.dtype.hasobject or isinstance(array, np.ma.MaskedArray):
        return [array.tolist()]
    return [str(array.dtype), array.shape, hashlib.sha256(array.tobytes()).digest()]


def _get_library_name(obj: Any) -> str:
    """Leave out the submodule, which may change from version to version."""
    return f"{str(obj.__module__).partition('.')[0]}.{obj.__qualname__}"


@cache
def _is_installed(package: str) -> bool:
    """Return True for the standard library, and for a package that lies in a folder of installed packages."""
    if package in sys.stdlib_module_names:
        return True
    if package in ("", "__main__"):
        return False
    try:
        spec = importlib.util.find_spec(package)
    except (ImportError, ValueError):
        return False
    if spec is None:
        return False
    locations = [spec.origin] if spec.origin else list(spec.submodule_search_locations or ())
    folders = [sysconfig.get_path("purelib"), *site.getsitepackages(), site.getusersitepackages()]
    return any(Path(location).is_relative_to(folder) for location in locations for folder in folders)
