"""Run a user's function from `add` on each block, and check what it returns.

The metadata of a target is made before any block is read. So the function first gets a trial block of a few made-up
matrices. Every real block must then give the same variables, with the same dimensions and dtypes.
"""

import sys
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
import xarray as xr

from xr_mueller._core.chunking import ChunkShape, Region
from xr_mueller._core.coding import CODING_ATTRS
from xr_mueller._core.cube import find_free_name
from xr_mueller._core.duck_arrays import dequantify, masked_to_nan
from xr_mueller._core.layout import Layout, find_layout
from xr_mueller._core.order import Dims, Sizes
from xr_mueller._errors import MuellerError, format_error, format_names
from xr_mueller._pipeline.identity import UnknownIdentityError, hash_function

BlockFunction: TypeAlias = Callable[[xr.Dataset], xr.Dataset | xr.DataArray]

UNKNOWN_IDENTITY = "unknown"
_TRIAL_SIZE = 3  # pixels along a dimension
_TRIAL_MATRIX = np.diag([1.0, 0.5, 0.4, 0.3])  # physical, and not on the boundary
_PYTHON_VERSION = f"{sys.version_info.major}.{sys.version_info.minor}"


class UserFunction:
    """A function in `add`, with its name and its identity."""

    def __init__(self, function: BlockFunction) -> None:
        self.function = function
        inner: object = function
        while isinstance(inner, partial):
            inner = inner.func
        self.name = str(getattr(inner, "__name__", type(inner).__name__))

    def __str__(self) -> str:
        return self.name

    @property
    def identity(self) -> str:
        """The name, the version of Python and a digest: "contrast@3.11-9c2e...". Or else "contrast@unknown"."""
        digest, _ = self._digest_or_obstacle
        return f"{self.name}@{f'{_PYTHON_VERSION}-{digest[:16]}' if digest else UNKNOWN_IDENTITY}"

    @property
    def obstacle(self) -> str | None:
        """What keeps the identity from being known, if anything does."""
        return self._digest_or_obstacle[1]

    @cached_property
    def _digest_or_obstacle(self) -> tuple[str | None, str | None]:
        # It is computed once, since a function may change the values that it refers to.
        try:
            return hash_function(self.function), None
        except UnknownIdentityError as error:
            return None, str(error)


def is_same_function(identity: str, other: str) -> bool | None:
    """Compare two values of `UserFunction.identity`. Return None if they do not tell."""
    (name, _, code), (other_name, _, other_code) = identity.partition("@"), other.partition("@")
    if name != other_name:
        return False
    is_other_python = code.partition("-")[0] != other_code.partition("-")[0]
    if UNKNOWN_IDENTITY in (code, other_code) or (code and other_code and is_other_python):
        return None
    return code == other_code


@dataclass(frozen=True)
class BlockSchema:
    """How the matrices and the coordinates of a block become the Dataset that a function gets."""

    layout: Layout
    attrs: Mapping[Hashable, Mapping[Hashable, object]]  # of the matrices and the coordinates, by name
    new_dims: Mapping[Hashable, Hashable]  # for dimensions of the matrix that the accessor might not find

    def make_dataset(self, matrices: xr.Dataset, coords: Mapping[Hashable, xr.Variable]) -> xr.Dataset:
        """Return a copy, so that a function cannot change what is written."""
        # The labels of the matrix have no index in a block. The constructor gives them one.
        all_coords = {**matrices.coords.variables, **coords}
        ds = xr.Dataset(matrices.data_vars.variables, all_coords, matrices.attrs).copy(deep=True)
        for name, variable in ds.variables.items():
            variable.attrs = dict(self.attrs.get(name, {}))
        return ds.rename(self.new_dims)


@dataclass(frozen=True)
class TriedFunction:
    """A function, and what it has returned for the trial block."""

    function: UserFunction
    schema: BlockSchema
    trial_result: xr.Dataset  # with the pixel dimensions first, and with the coordinates of any others

    def apply(
        self, matrices: xr.Dataset, coords: Mapping[Hashable, xr.Variable], region: Region
    ) -> xr.Dataset:
        """Return the function's variables for one block. Raise if it fails, or returns something else than before."""
        pixel_dims = self.schema.layout.pixel_dims
        spans = [f"{dim}={region[dim].start}:{region[dim].stop}" for dim in pixel_dims]
        where = f"the block {', '.join(spans)}" if spans else "the matrix"
        result = _call(self.function, self.schema, matrices, coords, where)
        expected, found = (_describe_variables(each, pixel_dims) for each in (self.trial_result, result))
        if found != expected:
            raise MuellerError(
                f"The function {self.function.name!r} in add= has returned {format_names(found)} for {where}, but "
                f"{format_names(expected)} for a trial block. Return the same variables and dtypes for any block."
            )
        return result


def make_block_schema(
    matrices: xr.Dataset, layout: Layout, coords: Mapping[Hashable, xr.Variable]
) -> BlockSchema:
    """Keep the source's layout. Call the matrix's dimensions row and col if a small block would hide them."""
    attrs = {name: dict(variable.attrs) for name, variable in {**matrices.variables, **coords}.items()}
    schema = BlockSchema(layout, attrs, {})
    try:
        is_found = all(
            find_layout(_make_trial_matrices(matrices, layout, dict.fromkeys(layout.pixel_dims, size)))
            == layout
            for size in (1, 4)
        )
    except MuellerError:
        is_found = False
    if is_found or not layout.matrix_dims:
        return schema
    names = ("mueller_row", "mueller_col") if len(layout.matrix_dims) == 2 else ("mueller_element",)
    return BlockSchema(layout, attrs, dict(zip(layout.matrix_dims, names, strict=True)))


def choose_trial_sizes(pixel_sizes: Sizes, block_shape: Sizes, requested: Sizes) -> ChunkShape:
    """Return a few pixels of a block. A function may rely on a dimension that the user has asked to have whole."""
    sizes = {}
    for dim, size in pixel_sizes.items():
        is_whole = requested.get(dim, 0) == -1 or requested.get(dim, 0) >= size
        sizes[dim] = size if is_whole else min(_TRIAL_SIZE, size, block_shape[dim], requested.get(dim, size))
    return sizes


def try_function(
    function: UserFunction,
    schema: BlockSchema,
    matrices: xr.Dataset,
    sizes: Sizes,
    coords: Mapping[Hashable, xr.Variable],
    call_on_worker: Callable[..., xr.Dataset],
) -> TriedFunction:
    """Call the function on a trial block. `matrices` gives its form, and its pixels have these sizes and coords."""
    trial = _make_trial_matrices(matrices, schema.layout, sizes)
    result = call_on_worker(_call, function, schema, trial, coords, "a trial block of made-up matrices")
    return TriedFunction(function, schema, result)


def _make_trial_matrices(matrices: xr.Dataset, layout: Layout, pixel_sizes: Sizes) -> xr.Dataset:
    """Return `_TRIAL_MATRIX` in each pixel, in the layout and the dtype of `matrices`."""
    n_stored = sum(position is not None for position in layout.order)
    stored = np.empty(n_stored)
    for value, position in zip(_TRIAL_MATRIX.flat, layout.order, strict=True):
        if position is not None:
            stored[position] = value

    matrix_sizes = {dim: matrices.sizes[dim] for dim in layout.matrix_dims}
    variables = {}
    for name, values in zip(layout.names, stored.reshape(-1, *matrix_sizes.values()), strict=True):
        template = matrices.variables[name]
        sizes = {dim: {**pixel_sizes, **matrix_sizes}[dim] for dim in template.dims}
        variables[name] = xr.Variable(layout.matrix_dims, values.astype(template.dtype)).set_dims(sizes)
    return xr.Dataset(variables, matrices.coords)


def _call(
    function: UserFunction,
    schema: BlockSchema,
    matrices: xr.Dataset,
    coords: Mapping[Hashable, xr.Variable],
    where: str,
) -> xr.Dataset:
    """Return what a function gives for a block, in memory and without the coordinates of the pixels."""
    subject = f"The function {function.name!r} in add="
    block = schema.make_dataset(matrices, coords)
    given_arrays = {name: block.variables[name].data for name in block.data_vars}
    sizes = {dim: block.sizes[dim] for dim in schema.layout.pixel_dims}
    labels = {dim: block.variables[dim] for dim in sizes if dim in block.coords}
    try:
        result = function.function(block)
        if isinstance(result, xr.Dataset | xr.DataArray):
            result = result.compute(scheduler="synchronous") if result.chunks else result
    except Exception as error:
        raise MuellerError(
            f"{subject} has failed for {where}: {format_error(error).rstrip('.')}. Correct that, and run again."
        ) from error

    if isinstance(result, xr.DataArray) and result.name is not None:
        result = result.drop_vars(
            [result.name], errors="ignore"
        ).to_dataset()  # a coordinate may have its name
    if not isinstance(result, xr.Dataset):
        found = "a DataArray without a name" if isinstance(result, xr.DataArray) else type(result).__name__
        raise MuellerError(
            f"{subject} has returned {found} for {where}. "
            "Return a Dataset, or a DataArray with a name: result.rename('contrast')."
        )

    result = dequantify(result)
    variables = {}
    for name, variable in result.data_vars.variables.items():
        # As after `ds.assign(contrast=...)`, the matrices may have come along unchanged.
        if variable.data is given_arrays.get(name) and variable.equals(block.variables[name]):
            continue
        problem = _find_problem(variable, sizes)
        if problem:
            raise MuellerError(f"{subject} has returned {name!r} for {where} {problem}")
        variable = variable.transpose(*sizes, ...)
        # The values are stored as they are, so no attribute may tell a reader to unpack them.
        attrs = {key: value for key, value in variable.attrs.items() if key not in CODING_ATTRS}
        free_name = find_free_name(str(name), variable.dims)
        variables[free_name] = xr.Variable(variable.dims, masked_to_nan(variable.data), attrs)
    if not variables:
        raise MuellerError(f"{subject} has returned no new variable for {where}. Return at least one.")
    for dim, given_labels in labels.items():
        if dim in result.coords and not result.variables[dim].to_base_variable().equals(given_labels):
            raise MuellerError(
                f"{subject} has returned other labels along {dim!r} for {where}. Keep the pixels and their order."
            )
    new_dims = {dim for variable in variables.values() for dim in variable.dims} - sizes.keys()
    return xr.Dataset(variables, {dim: result.variables[dim] for dim in new_dims if dim in result.coords})


def _find_problem(variable: xr.Variable, pixel_sizes: Sizes) -> str | None:
    """Return the end of a message, if the target cannot hold this variable beside the matrices."""
    if any(variable.sizes.get(dim) != size for dim, size in pixel_sizes.items()):
        return (
            f"with the sizes {dict(variable.sizes)}, but the pixels have {dict(pixel_sizes)}. "
            "Return a value for each pixel."
        )
    if variable.dtype.kind not in "biufc":
        return f"as {variable.dtype}. Return numbers or booleans."
    return None


def _describe_variables(result: xr.Dataset, pixel_dims: Dims) -> list[str]:
    """Return the name, the dtype and the further dimensions of each variable."""
    descriptions = []
    for name, variable in result.data_vars.variables.items():
        further = [f", {dim}: {size}" for dim, size in variable.sizes.items() if dim not in pixel_dims]
        descriptions.append(f"{name} ({variable.dtype}{''.join(further)})")
    return sorted(descriptions)
