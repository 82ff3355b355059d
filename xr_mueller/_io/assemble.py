"""Assemble decoded variables into one lazy array of shape (..., 4, 4), whose chunks are cheap to read.

On the way, the matrix is completed from what the names of its elements say: a name may have a sign or be a ratio,
and a scattering code leaves out the elements that follow from a symmetry. An element's index counts row by row,
from 0 to 15.
"""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_mueller._compat.xarray import SliceKey, as_lazy_array
from xr_mueller._core import chunking
from xr_mueller._core.coding import Storage
from xr_mueller._core.cube import find_free_dims, view_row_by_row
from xr_mueller._core.layout import Layout
from xr_mueller._core.names import (
    ELEMENT_NAMES,
    MISSING_ELEMENTS_ATTR,
    lacks_only_edge,
    list_missing_elements,
    parse_terms,
)
from xr_mueller._core.operation import MATRIX_AXES, MUELLER_OUTPUT
from xr_mueller._core.order import Dims, Order, find_element_labels
from xr_mueller._engine.kernel import stack_planes
from xr_mueller._errors import format_names, quote_path, warn
from xr_mueller._io.lazy import get_preferred_chunks

FILLED_ELEMENTS_ATTR = "filled_elements"
"""The attribute that names the elements that were filled in from a symmetry."""
SCATTERING_PREFIX = re.compile(r"(?:.*/)?[sfpz]?")
"""Matches the prefixes that scattering codes give to elements, as in S11, F11, P11 and Z11."""

_MATRIX_CHUNK_BYTES = 32 * 2**20  # the size to aim at for a chunk of assembled matrices
_MAX_SAMPLED_PIXELS = 4096  # of the line of pixels that shows whether the matrices are normalized

_DIAGONAL_INDICES = {0, 5, 10, 15}
_UPPER_TRIANGLE = list(combinations(range(4), 2))  # as (row, column)
_UPPER_BLOCK_DIAGONAL = [(0, 1), (2, 3)]  # the part of it that is not zero for a mirror-symmetric ensemble

BlockConverter = Callable[[list[np.ndarray]], np.ndarray]
"""Makes matrices of shape (..., 4, 4) from one block of each variable."""


class _FillRule(NamedTuple):
    """The element with the index `target` is `factor` times the element with the index `source`."""

    target: int
    factor: int
    source: int


_SPHERE_DIAGONAL = (_FillRule(5, 1, 0), _FillRule(15, 1, 10))  # spheres have S22 = S11 and S44 = S33


@dataclass(frozen=True)
class Completion:
    """The steps that turn the stored numbers into the elements. It is false if there are no steps."""

    # The indices of the elements that are stored with a minus sign, as in "-F12".
    negated: tuple[int, ...]
    # The indices of the elements that are stored divided by the first element, as in "F12/F11".
    relative: tuple[int, ...]
    # How to fill the elements that follow from a symmetry.
    fill_rules: tuple[_FillRule, ...]

    @classmethod
    def from_names(cls, names: Sequence[str | None], *, symmetric: bool) -> "Completion":
        """Work out the steps from the sixteen names of the elements, with None for an absent element.

        With `symmetric`, absent elements are filled by symmetry if the names are those of a scattering code.
        """
        parsed = parse_terms(names)
        given = {index: parsed[name] for index, name in enumerate(names) if name}
        fill_rules: list[_FillRule] = []
        if symmetric and all(SCATTERING_PREFIX.fullmatch(term.element.prefix) for term in given.values()):
            fill_rules = _fill_by_reciprocity({0, *given}) or _fill_for_spheres(set(given))
        has_absolute_first = 0 in given and not given[0].is_ratio
        return cls(
            negated=tuple(index for index, term in given.items() if term.sign < 0),
            relative=tuple(index for index, term in given.items() if term.is_ratio and has_absolute_first),
            fill_rules=tuple(fill_rules),
        )

    def __bool__(self) -> bool:
        return bool(self.negated or self.relative or self.fill_rules)

    @property
    def assumes_spheres(self) -> bool:
        return set(_SPHERE_DIAGONAL) <= set(self.fill_rules)

    @property
    def attrs(self) -> dict[str, str]:
        """The attributes that record which elements were filled."""
        if not self.fill_rules:
            return {}
        return {
            FILLED_ELEMENTS_ATTR: " ".join(ELEMENT_NAMES[rule.target] for rule in sorted(self.fill_rules))
        }

    def apply(self, matrices: np.ndarray) -> np.ndarray:
        """Return a completed copy of matrices of shape (..., 4, 4)."""
        flat = np.array(matrices, order="C").reshape(*matrices.shape[:-2], 16)
        with np.errstate(all="ignore"):
            flat[..., list(self.negated)] *= -1
            flat[..., list(self.relative)] *= flat[..., :1]
        for target, factor, source in self.fill_rules:
            flat[..., target] = factor * flat[..., source] if factor else 0
        return flat.reshape(matrices.shape)


class MatrixArray:
    """A lazy array of shape (..., 4, 4) that reads a block of each of its variables, and converts the blocks.

    The `variables` are decoded, and `storage` has the same keys. `convert` gets the blocks with the axes of
    `matrix_dims` last. A pixel becomes NaN where one of the `masks` is not above 0.
    """

    def __init__(
        self,
        variables: Mapping[Hashable, xr.Variable],
        matrix_dims: Dims,
        dtype: np.dtype,
        convert: BlockConverter,
        storage: Mapping[Hashable, Storage],
        masks: Sequence[xr.Variable],
    ) -> None:
        self.variables = list(variables.values())
        self.matrix_dims = matrix_dims
        self.dtype = dtype
        self.convert = convert
        # The variable with the most dimensions sets their order, the chunks and the attributes.
        widest = max(variables, key=lambda name: variables[name].ndim)
        self.template = variables[widest]
        self.storage = storage.get(widest, Storage())
        self.pixel_dims = tuple(dim for dim in self.template.dims if dim not in matrix_dims)
        self.shape = (*(self.template.sizes[dim] for dim in self.pixel_dims), 4, 4)
        self.masks = [mask for mask in masks if set(mask.dims) <= set(self.pixel_dims)]

    def __getitem__(self, key: SliceKey) -> np.ndarray:
        pixels = dict(zip(self.pixel_dims, key, strict=False))
        dims = (*self.pixel_dims, *self.matrix_dims)
        matrices = self.convert([_read_block(variable, pixels, dims) for variable in self.variables])
        for mask in self.masks:
            is_measured = _read_block(mask, pixels, self.pixel_dims) > 0
            # A matrix of zeros counts as "no data" already, and stays as it is.
            is_invalid = ~is_measured & matrices.any(axis=(-2, -1))
            matrices = np.where(is_invalid[..., None, None], np.nan, matrices)
        return matrices[..., key[-2], key[-1]].astype(self.dtype, copy=False)

    def to_dataset(self, source: xr.Dataset) -> xr.Dataset:
        """Return a Dataset of these matrices, with the attributes of `source` and its coordinates of the pixels."""
        coords = {
            name: coord.variable
            for name, coord in source.coords.items()
            if set(coord.dims) <= set(self.pixel_dims)
        }
        row_and_col = list(find_free_dims(MATRIX_AXES, {*self.pixel_dims, *coords}).values())
        stated = self.template.attrs
        attrs = {"long_name": MUELLER_OUTPUT.long_name}
        attrs |= {key: stated[key] for key in ("units", "grid_mapping") if key in stated}
        matrix = xr.Variable((*self.pixel_dims, *row_and_col), as_lazy_array(self), attrs)
        matrix.encoding["preferred_chunks"] = self._choose_chunks() | dict.fromkeys(row_and_col, 4)
        labels = dict.fromkeys(row_and_col, np.arange(4))
        return xr.Dataset({MUELLER_OUTPUT.name: matrix}, coords | labels, source.attrs)

    def _choose_chunks(self) -> chunking.ChunkShape:
        """Merge the stored chunks, along the fastest axis first, so that a chunk is one stretch of the file."""
        variable, storage = self.template, self.storage
        slowest_first = self.pixel_dims[::-1] if storage.is_column_major else self.pixel_dims
        sizes = {dim: variable.sizes[dim] for dim in slowest_first}
        stored = get_preferred_chunks(variable) or dict(
            zip(variable.dims, storage.chunks or (), strict=False)
        )
        # `merge_chunks` aims at TARGET_CHUNK_BYTES. Scaling the size of a pixel makes it aim at our size.
        pixel_bytes = 16 * self.dtype.itemsize * chunking.TARGET_CHUNK_BYTES // _MATRIX_CHUNK_BYTES
        return chunking.merge_chunks(sizes, stored, max(1, pixel_bytes))


def assemble_matrix(
    ds: xr.Dataset,
    layout: Layout,
    file: str,
    *,
    sparse: bool = False,
    storage: Mapping[Hashable, Storage] = {},
    masks: Sequence[xr.Variable] = (),
) -> xr.Dataset:
    """Return a Dataset with the completed matrices that `layout` locates in the decoded `ds`, as one variable.

    Elements that are separate variables in memory are removed from `ds` and moved into one array, so that a chunk
    is a view. A `sparse` source lists only the elements that it has: no symmetry is assumed for the others, and
    no warning is given about them. `file` is for warnings. For `storage` and `masks`, see `RawDataset`.
    """
    fits_float32 = all(np.can_cast(ds.variables[name].dtype, np.float32) for name in layout.names)
    dtype = np.dtype(np.float32 if fits_float32 else np.float64)
    element_names = list_element_names(ds, layout)

    convert: BlockConverter
    if layout.matrix_dims or any(_is_lazy(ds, name, storage) for name in layout.names):
        variables = {name: ds.variables[name] for name in layout.names}
        matrix_dims = layout.matrix_dims
        convert = partial(_arrange_blocks, order=layout.order, matrix_ndim=len(matrix_dims), dtype=dtype)
    else:
        stacked = _move_into_one_variable(ds, layout, dtype)
        variables = {MUELLER_OUTPUT.name: stacked}
        matrix_dims = stacked.dims[-2:]
        convert = itemgetter(0)

    completion = Completion.from_names(element_names, symmetric=not sparse)
    if completion:
        convert = partial(_convert_and_complete, convert, completion, dtype)
    if completion.assumes_spheres:
        warn(
            f"{quote_path(file)} has only the elements {format_names(filter(None, element_names))}. They are "
            "taken as those of spheres, for which S22 = S11 and S44 = S33. If the others were just not "
            "measured, name these M11, M12 and so on."
        )

    matrices = MatrixArray(variables, matrix_dims, dtype, convert, storage, masks)
    result = matrices.to_dataset(ds).assign_attrs(completion.attrs)
    if None in layout.order[1:] and not completion.fill_rules:
        absent = " ".join("".join(name.split()) for name in list_missing_elements(element_names))
        result.attrs[MISSING_ELEMENTS_ATTR] = absent
        if not (sparse or lacks_only_edge(layout.order)):
            warn(f"{quote_path(file)} lacks the elements {absent}. They are taken as not measured.")
    if layout.order[0] is None and 0 not in matrices.shape:
        _warn_unless_normalized(matrices, file)
    return result


def list_element_names(ds: xr.Dataset, layout: Layout) -> list[str | None]:
    """Return the source's name for each of the sixteen elements, row by row, with None for an absent element.

    Where the source has no names for its elements, they are "m00" to "m33".
    """
    stated: Sequence[str] | None = None
    if not layout.matrix_dims:
        stated = layout.names
    elif len(layout.matrix_dims) == 1:
        stated = find_element_labels(layout.matrix_dims[0], ds.coords.variables)

    names: list[str | None] = []
    for index, position in enumerate(layout.order):
        if position is None:
            names.append(None)
        else:
            names.append(stated[position] if stated else ELEMENT_NAMES[index])
    return names


def _is_lazy(ds: xr.Dataset, name: Hashable, storage: Mapping[Hashable, Storage]) -> bool:
    """Return True if a reader has left a variable on disk, or xarray has opened or decoded it."""
    return storage.get(name, Storage()).chunks is not None or "dtype" in ds.variables[name].encoding


def _move_into_one_variable(ds: xr.Dataset, layout: Layout, dtype: np.dtype) -> xr.Variable:
    """Remove the elements from `ds`, and return them as one variable with two matrix dimensions last."""
    attrs = ds.variables[layout.names[0]].attrs
    # `stack_planes` frees each element once it is copied, so nothing else may refer to the elements.
    elements = view_row_by_row([_pop_values(ds, name) for name in layout.names], layout.order, 0, dtype)
    matrices = stack_planes(elements, (4, 4), dtype)
    return xr.Variable((*layout.pixel_dims, "mueller_row", "mueller_col"), matrices, attrs)


def _pop_values(ds: xr.Dataset, name: Hashable) -> np.ndarray:
    values = ds.variables[name].values
    del ds[name]
    return values


def _read_block(variable: xr.Variable, pixels: Mapping[Hashable, slice], dims: Dims) -> np.ndarray:
    """Read a variable at those pixels. The result has an axis for each of `dims`, of size 1 if it lacks one."""
    values = variable.isel(pixels, missing_dims="ignore").values
    values = values.transpose([variable.dims.index(dim) for dim in dims if dim in variable.dims])
    return np.expand_dims(values, tuple(axis for axis, dim in enumerate(dims) if dim not in variable.dims))


def _arrange_blocks(blocks: list[np.ndarray], order: Order, matrix_ndim: int, dtype: np.dtype) -> np.ndarray:
    """Return the blocks as matrices of shape (..., 4, 4): a view if strides can express the order, else a copy."""
    views = view_row_by_row(blocks, order, matrix_ndim, dtype)
    return views[0] if len(views) == 1 else stack_planes(views, (4, 4), dtype)


def _convert_and_complete(
    convert: BlockConverter, completion: Completion, dtype: np.dtype, blocks: list[np.ndarray]
) -> np.ndarray:
    return completion.apply(convert(blocks).astype(dtype, copy=False))


def _fill_by_reciprocity(given: set[int]) -> list[_FillRule]:
    """Return the rules that complete a matrix from the elements with the `given` indices, or none if they cannot.

    Reciprocity makes the matrix symmetric, except for the sign of the third row and column. The whole diagonal
    must be given, and one element of each mirrored pair: either of all six pairs, or of the two pairs in the
    diagonal blocks. In the second case, the other four pairs are zero.
    """
    counts = {(i, j): len({4 * i + j, 4 * j + i} & given) for i, j in _UPPER_TRIANGLE}
    if not given >= _DIAGONAL_INDICES or 2 in counts.values():
        return []
    given_once = [pair for pair, count in counts.items() if count == 1]
    if given_once not in (_UPPER_TRIANGLE, _UPPER_BLOCK_DIAGONAL):
        return []

    rules = []
    for i, j in _UPPER_TRIANGLE:
        sign = -1 if 2 in (i, j) else 1
        upper, lower = 4 * i + j, 4 * j + i
        for target, source in ((upper, lower), (lower, upper)):
            if target not in given:
                rules.append(_FillRule(target, sign if source in given else 0, source))
    return rules


def _fill_for_spheres(given: set[int]) -> list[_FillRule]:
    """Return the rules for spheres, if exactly their four independent elements are given: 11, 12, 33 and 34."""
    if len(given) != 4:
        return []
    off_diagonal = _fill_by_reciprocity({5, 15, *given})
    return [*_SPHERE_DIAGONAL, *off_diagonal] if off_diagonal else []


def _warn_unless_normalized(matrices: MatrixArray, file: str) -> None:
    """Warn if matrices without a first element do not look normalized, judged by one line of pixels.

    An absent first element is 1 by convention. If the other elements are much larger, it was more likely lost.
    """
    middle = [slice(size // 2, size // 2 + 1) for size in matrices.shape[:-3]]
    line = matrices[(*middle, slice(_MAX_SAMPLED_PIXELS), slice(None), slice(None))]
    largest_median = 0.0
    for element in line.reshape(-1, 16).T:
        magnitudes = np.abs(element[np.isfinite(element)].astype(float))
        if magnitudes.size:
            largest_median = max(largest_median, float(np.median(magnitudes)))
    if largest_median > 2:
        warn(
            f"The first element is absent from {quote_path(file)} and is taken as 1, but others are around "
            f"{largest_median:.3g}. Add it, unless the matrices are divided by it."
        )
