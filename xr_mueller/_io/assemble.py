"""Decoded variables as one lazy array in our layout, of which a chunk is one read."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from operator import itemgetter
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._compat.xarray import Key, as_lazy_array
from xr_mueller._core import chunking
from xr_mueller._core.cube import free_dims, row_by_row
from xr_mueller._core.layout import Layout
from xr_mueller._core.names import MISSING_ELEMENTS_ATTR, NAMES, is_edge, missing, terms
from xr_mueller._core.operation import MUELLER, SIDES
from xr_mueller._core.order import Dims, element_labels
from xr_mueller._engine.kernel import joined
from xr_mueller._errors import format_names, warn
from xr_mueller._io.arrays import REVERSED, UNIT, VALID
from xr_mueller._io.lazy import preferred_chunks

# ---
# What the names of the elements leave to be worked out: ratios, signs, and what follows from a symmetry.


FILLED = "filled_elements"  # the attribute that names those that were taken from a symmetry

SCATTERING = re.compile(r"(?:.*/)?[sfpz]?")  # the prefixes of scattering codes
_PAIRS = list(combinations(range(4), 2))
_BLOCKS = [(0, 1), (2, 3)]  # the pairs that a mirror-symmetric ensemble does not have zero
_SPHERE_DIAGONAL = ((5, 1, 0), (15, 1, 10))  # spheres have S22 = S11 and S44 = S33


@dataclass(frozen=True)
class Completion:
    """`scaled` are multiplied by the first element. `filled` is a factor times another element, by their places."""

    negated: tuple[int, ...]
    scaled: tuple[int, ...]
    filled: tuple[tuple[int, int, int], ...]

    @classmethod
    def of(cls, spelled: Sequence[str | None], *, symmetric: bool) -> "Completion":
        """For these sixteen names. Unless the format rules it out, a scattering code's elements are `symmetric`."""
        known = terms(spelled)
        found = {k: known[name] for k, name in enumerate(spelled) if name}
        scattering = symmetric and all(SCATTERING.fullmatch(term.element.prefix) for term in found.values())
        filled = (_by_symmetry({0, *found}) or _of_spheres(set(found))) if scattering else []
        return cls(
            tuple(k for k, term in found.items() if term.sign < 0),
            tuple(k for k, term in found.items() if term.relative and 0 in found and not found[0].relative),
            tuple(filled),
        )

    def __bool__(self) -> bool:
        return bool(self.negated or self.scaled or self.filled)

    @property
    def assumes_spheres(self) -> bool:
        return set(_SPHERE_DIAGONAL) <= set(self.filled)

    def attrs(self) -> dict[str, str]:
        return {FILLED: " ".join(NAMES[k] for k, _, _ in sorted(self.filled))} if self.filled else {}

    def __call__(self, matrices: np.ndarray) -> np.ndarray:
        flat = np.array(matrices, order="C").reshape(*matrices.shape[:-2], 16)
        with np.errstate(all="ignore"):
            flat[..., list(self.negated)] *= -1
            flat[..., list(self.scaled)] *= flat[..., :1]
        for place, factor, source in self.filled:
            flat[..., place] = factor * flat[..., source] if factor else 0
        return flat.reshape(matrices.shape)


def _of_spheres(given: set[int]) -> list[tuple[int, int, int]]:
    """Fill the matrix of spheres, if exactly its four independent elements are given: 11, 12, 33 and 34."""
    if len(given) != 4:
        return []
    off_diagonal = _by_symmetry({5, 15, *given})
    return [*_SPHERE_DIAGONAL, *off_diagonal] if off_diagonal else []


def _by_symmetry(given: set[int]) -> list[tuple[int, int, int]]:
    """Reciprocity makes the matrix symmetric, but for the sign of the third row and column."""
    counts = {(i, j): (4 * i + j in given) + (4 * j + i in given) for i, j in _PAIRS}
    once = [pair for pair, count in counts.items() if count == 1]
    if not given >= {0, 5, 10, 15} or 2 in counts.values() or once not in (_PAIRS, _BLOCKS):
        return []
    mirrored = [(4 * a + b, 4 * b + a, 2 in (a, b)) for i, j in _PAIRS for a, b in ((i, j), (j, i))]
    return [
        (place, (-1 if odd else 1) * (other in given), other)
        for place, other, odd in mirrored
        if place not in given
    ]


# ---
# Decoded variables as one lazy array in our layout, of which a chunk is one read.


Convert = Callable[[Any], np.ndarray]
CHUNK_BYTES = 32 * 2**20


class Matrices:
    """`convert` makes a block of shape (..., 4, 4) from those of the variables, with their `sides` last."""

    def __init__(self, variables: list[xr.Variable], sides: Dims, dtype: Any, convert: Convert) -> None:
        self.variables, self.sides, self.dtype, self.convert = variables, sides, dtype, convert
        self.like = max(variables, key=lambda variable: variable.ndim)
        self.pixel_dims = tuple(dim for dim in self.like.dims if dim not in sides)
        self.shape = (*(self.like.sizes[dim] for dim in self.pixel_dims), 4, 4)
        self.masks: list[xr.Variable] = []

    def __getitem__(self, key: Key) -> np.ndarray:
        pixels, dims = dict(zip(self.pixel_dims, key, strict=False)), (*self.pixel_dims, *self.sides)
        matrices = self.convert([_block(each, pixels, dims) for each in self.variables])
        for mask in self.masks:
            invalid = ~(_block(mask, pixels, self.pixel_dims) > 0) & matrices.any(axis=(-2, -1))
            matrices = np.where(invalid[..., None, None], np.nan, matrices)  # zeros are "no data" as they are
        return matrices[..., key[-2], key[-1]].astype(self.dtype, copy=False)

    def in_place_of(self, ds: xr.Dataset) -> xr.Dataset:
        """A Dataset with the attributes of `ds`, and the coordinates of its pixels."""
        like = self.like
        coords = {name: c.variable for name, c in ds.coords.items() if {*c.dims} <= {*self.pixel_dims}}
        self.masks = [coords.pop(name) for name in list(coords) if str(name).startswith(VALID)]
        sides = list(free_dims(SIDES, {*self.pixel_dims, *coords}).values())
        matrix = xr.Variable(
            (*self.pixel_dims, *sides), as_lazy_array(self), {"long_name": MUELLER.long_name}
        )
        matrix.attrs |= {key: like.attrs[key] for key in ("units", "grid_mapping") if key in like.attrs}
        # Cut across the axis that is stored slowest, so that a chunk is one stretch of the file.
        sizes = {dim: like.sizes[dim] for dim in self.pixel_dims[:: -1 if like.encoding.get(REVERSED) else 1]}
        weight = max(1, 16 * self.dtype.itemsize * chunking.TARGET_CHUNK_BYTES // CHUNK_BYTES)
        unit = preferred_chunks(like) or dict(zip(like.dims, like.encoding.get(UNIT, ()), strict=False))
        chunks = chunking.merge_chunks(sizes, unit, weight)
        matrix.encoding["preferred_chunks"] = chunks | dict.fromkeys(sides, 4)
        return xr.Dataset({MUELLER.name: matrix}, coords | dict.fromkeys(sides, np.arange(4)), ds.attrs)


def _block(variable: xr.Variable, pixels: dict[Any, slice], dims: Dims) -> np.ndarray:
    """Its values at those pixels, with an axis for each of the `dims`."""
    values = variable.isel(pixels, missing_dims="ignore").values
    values = values.transpose([variable.dims.index(dim) for dim in dims if dim in variable.dims])
    return np.expand_dims(values, tuple(k for k, dim in enumerate(dims) if dim not in variable.dims))


def spelled(ds: xr.Dataset, layout: Layout) -> list[str | None]:
    """What the source calls each element, row by row."""
    sides, names = layout.matrix_dims, list(layout.names)
    if sides:
        names = (len(sides) == 1 and element_labels(sides[0], ds.coords.variables)) or []
    return [k if k is None else names[k] if names else NAMES[n] for n, k in enumerate(layout.order)]


def in_our_layout(ds: xr.Dataset, layout: Layout, file: str, *, sparse: bool = False) -> xr.Dataset:
    """Elements that are in memory are moved out of `ds`, into one array, so that a chunk is a view.

    A `sparse` source lists just the elements that it has, and says nothing about the others.
    """
    names, sides, order = layout.names, layout.matrix_dims, layout.order
    narrow = all(np.can_cast(ds.variables[name].dtype, np.float32) for name in names)
    dtype, called = np.dtype(np.float32 if narrow else np.float64), spelled(ds, layout)
    if sides or any({UNIT, "dtype"} & ds.variables[name].encoding.keys() for name in names):
        convert: Any = partial(_square, order=order, axes=len(sides), dtype=dtype)
        variables = [ds.variables[name] for name in names]
    else:
        attrs, sides = ds.variables[names[0]].attrs, ("mueller_row", "mueller_col")
        whole = joined(row_by_row([_taken(ds, name) for name in names], order, 0, dtype), (4, 4), dtype)
        variables, convert = [xr.Variable((*layout.pixel_dims, *sides), whole, attrs)], itemgetter(0)
    if completion := Completion.of(called, symmetric=not sparse):
        convert = partial(_completed, convert, completion, dtype)
    if completion.assumes_spheres:
        warn(
            f"{file!r} has only the elements {format_names(filter(None, called))}. They are taken as those of "
            "spheres, for which S22 = S11 and S44 = S33. If the others were just not measured, name these "
            "M11, M12 and so on."
        )
    matrices = Matrices(variables, sides, dtype, convert)
    result = matrices.in_place_of(ds).assign_attrs(completion.attrs())
    if None in order[1:] and not completion.filled:
        result.attrs[MISSING_ELEMENTS_ATTR] = " ".join("".join(name.split()) for name in missing(called))
        if not (sparse or is_edge(order)):
            warn(
                f"{file!r} lacks the elements {result.attrs[MISSING_ELEMENTS_ATTR]}. They are taken as not measured."
            )
    if order[0] is None and 0 not in matrices.shape:
        _warn_unless_normalized(matrices, file)
    return result


def _completed(convert: Convert, completion: Completion, dtype: Any, blocks: list[np.ndarray]) -> np.ndarray:
    return completion(convert(blocks).astype(dtype, copy=False))


def _taken(ds: xr.Dataset, name: str) -> np.ndarray:
    values = ds.variables[name].values
    del ds[name]
    return values


def _square(blocks: list[np.ndarray], order: Any, axes: int, dtype: Any) -> np.ndarray:
    views = row_by_row(blocks, order, axes, dtype)
    return views[0] if len(views) == 1 else joined(views, (4, 4), dtype)


def _warn_unless_normalized(matrices: Matrices, file: str) -> None:
    """An absent first element is 1 by convention. Where the others dwarf that, it was more likely lost."""
    middle = [slice(size // 2, size // 2 + 1) for size in matrices.shape[:-3]]
    line = matrices[(*middle, slice(4096), slice(None), slice(None))].reshape(-1, 16).T
    finite = [np.abs(values[np.isfinite(values)].astype(float)) for values in line]
    if (typical := max((float(np.median(values)) for values in finite if values.size), default=0)) > 2:
        warn(
            f"The first element is absent from {file!r} and is taken as 1, but others are around "
            f"{typical:.3g}. Add it, unless the matrices are divided by it."
        )
