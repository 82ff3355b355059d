"""Which dimensions of one variable hold the matrix, and in which order their labels put the elements."""

import re
from collections.abc import Hashable, Mapping, Sequence
from enum import IntEnum
from functools import lru_cache
from itertools import combinations
from typing import Any

import xarray as xr

from xr_mueller import _elements
from xr_mueller._errors import MuellerError, listing

Dims = tuple[Hashable, ...]
Order = tuple[int | None, ...]
"""For each element, row by row, its flat position along the matrix dimensions; None for an absent m00."""

NATURAL: Order = tuple(range(16))

_PAIRS = [
    ("row", "col"), ("row", "column"), ("rows", "cols"), ("rows", "columns"), ("i", "j"), ("out", "in"),
    ("output", "input"), ("outgoing", "incoming"), ("psa", "psg"), ("analyzer", "generator"),
    ("analyser", "generator"), ("receive", "transmit"), ("rx", "tx"),
]  # fmt: skip
_ROWS, _COLS = ({pair[side] for pair in _PAIRS} for side in (0, 1))
_FLAT = {"element", "elements", "elem", "mueller", "mm", "ij"}
_PIXELS = {
    "x", "y", "z", "t", "time", "wavelength", "wavenumber", "energy", "frequency", "angle", "aoi", "azimuth",
    "lat", "latitude", "lon", "longitude", "range", "frame", "sample", "pixel", "height", "width", "depth",
}  # fmt: skip
_SIDE_LABELS = [
    list(labels) for labels in ("0123", "1234", "iquv", ["s0", "s1", "s2", "s3"], ["s1", "s2", "s3", "s4"])
]


class Evidence(IntEnum):
    """Why some dimensions or variables are taken for the matrix. Stronger evidence wins, and a tie is an error."""

    SHAPE = 0
    SIZE = 1
    NAME = 2
    OURS = 3


@lru_cache(1024)
def _words(dim: Hashable) -> tuple[str, ...]:
    return tuple(word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", str(dim)))


@lru_cache(1024)
def _partners(row: Hashable, col: Hashable) -> bool:
    """Whether the names differ only in a word for row and its word for column."""
    a, b = _words(row), _words(col)
    different = [pair for pair in zip(a, b, strict=False) if pair[0] != pair[1]]
    return len(a) == len(b) and len(different) == 1 and different[0] in _PAIRS


def row_first(a: Hashable, b: Hashable) -> Dims:
    """The order that the names tell, and otherwise the given one."""

    def leaning(dim: Hashable) -> int:
        return (not _COLS.isdisjoint(_words(dim))) - (not _ROWS.isdisjoint(_words(dim)))

    return (b, a) if leaning(a) > leaning(b) else (a, b)


def _of_pixels(dim: Hashable, sizes: Mapping[Hashable, int]) -> bool:
    """Known by its name as no matrix dimension, or the row or column of an image of another shape."""
    partners = [other for other in sizes if _partners(dim, other) or _partners(other, dim)]
    if partners:
        return sizes[dim] == 16 or all(sizes[other] != sizes[dim] for other in partners)
    return str(dim).lower() in _PIXELS or dim in ("component", "mueller_component")


def squares(sizes: Mapping[Hashable, int], length: int) -> list[tuple[Evidence, Dims]]:
    """All pairs of dimensions, row first, that could hold a matrix with sides of that length."""
    found = []
    for a, b in combinations([dim for dim, size in sizes.items() if size == length], 2):
        pair = row_first(a, b)
        if _partners(*pair):
            found.append((Evidence.OURS if "mueller" in _words(a) else Evidence.NAME, pair))
        elif not (_of_pixels(a, sizes) or _of_pixels(b, sizes)):
            found.append((Evidence.SIZE, pair))
        elif len(sizes) == 2:
            found.append((Evidence.SHAPE, pair))
    return found


def flats(sizes: Mapping[Hashable, int], coords: Mapping[Any, xr.Variable]) -> list[tuple[Evidence, Dims]]:
    """All dimensions that could hold the elements one after another."""
    found: list[tuple[Evidence, Dims]] = []
    for dim, size in sizes.items():
        if (8 < size <= 20 and _element_labels(dim, coords)) or (
            size == 16 and not _FLAT.isdisjoint(_words(dim))
        ):
            found.append((Evidence.NAME, (dim,)))
        elif size == 16 and not _of_pixels(dim, sizes):
            found.append((Evidence.SIZE, (dim,)))
    return found


def strongest(found: Sequence[tuple[Evidence, Any]]) -> list[Any]:
    best = max((evidence for evidence, _ in found), default=None)
    return [candidate for evidence, candidate in found if evidence == best]


def order_of(
    dims: Dims, sizes: Mapping[Hashable, int], coords: Mapping[Any, xr.Variable], where: str
) -> Order:
    if len(dims) == 2:
        rows, cols = (_side_order(dim, coords) for dim in dims)
        return tuple(4 * row + col for row in rows for col in cols)
    (dim,) = dims
    if labels := _element_labels(dim, coords):
        names = _elements.arrange(labels, f"the labels on {dim!r} of {where}")
        if strays := [label for label in labels if label not in names]:
            raise MuellerError(
                f"Among the labels on {dim!r} of {where}, {listing(strays)} name no element. "
                "Correct them, or select the elements alone."
            )
        return tuple(None if name is None else labels.index(name) for name in names)
    if sizes[dim] != 16:
        raise MuellerError(
            f"{dim!r} of {where} has size {sizes[dim]}, not 16. Name a dimension of size 16, or two of size 4."
        )
    numbers = _labels(coords[dim]) if dim in coords else []
    for first in (0, 1):
        if set(numbers) == set(wanted := [str(first + k) for k in range(16)]):
            return tuple(map(numbers.index, wanted))
    return NATURAL


def _labels(coord: xr.Variable) -> list[str]:
    values = coord.values.tolist()
    if coord.dtype.kind == "f":
        return [f"{value:g}" for value in values]
    return [(v.decode(errors="replace") if isinstance(v, bytes) else str(v)).strip() for v in values]


def _side_order(dim: Hashable, coords: Mapping[Any, xr.Variable]) -> Sequence[int]:
    if dim in coords and coords[dim].values.tolist() != [0, 1, 2, 3]:
        labels = [label.lower() for label in _labels(coords[dim])]
        if places := _places(labels):
            if len(set(places)) < 4:
                raise MuellerError(
                    f"The labels on {dim!r} are {listing(labels)}, so one is doubled and one missing. "
                    "Correct them, or drop them to take the matrix as it lies."
                )
            return [places.index(k) for k in range(4)]
    return range(4)


def _places(labels: list[str]) -> list[int] | None:
    """0 to 3 for labels such as 1 to 4, or I, Q, U and V."""
    return next(
        ([known.index(x) for x in labels] for known in _SIDE_LABELS if set(labels) <= set(known)), None
    )


def _element_labels(dim: Hashable, coords: Mapping[Any, xr.Variable]) -> list[str] | None:
    """Names of elements along a dimension: from a coordinate, or from the two that `stack` leaves."""
    along = {
        name: _labels(coord)
        for name, coord in coords.items()
        if coord.dims == (dim,) and _worth_reading(dim, name, coord)
    }
    sides = {
        name: places for name, labels in along.items() if (places := _places([x.lower() for x in labels]))
    }
    if len(sides) == 2 and all(len(set(places)) == 4 for places in sides.values()):
        rows, cols = (sides[name] for name in row_first(*sides))
        return [f"m{row}{col}" for row, col in zip(rows, cols, strict=True)]
    for name, labels in sorted(along.items(), key=lambda item: item[0] != dim):
        if coords[name].dtype.kind in "iuf":
            # Numbers name elements only if they are the whole set, 11 to 44 or 0 to 33.
            labels = [label.zfill(2) for label in labels]
            if set(labels) in ({f"{i + b}{j + b}" for i in range(4) for j in range(4)} for b in (0, 1)):
                return labels
        elif any(_looks_like_matrix(family, len(labels)) for family in _elements.families(labels).values()):
            return labels
    return None


def _worth_reading(dim: Hashable, name: Hashable, coord: xr.Variable) -> bool:
    """A lazy coordinate is computed only if the order of the elements may depend on it."""
    if coord._in_memory or coord.chunks is None:
        return True
    telling = coord.dtype.kind in "OSUT" or not (_ROWS | _COLS | _FLAT).isdisjoint(_words(name))
    return telling and coord.size in (15, 16) and str(dim).lower() not in _PIXELS


def _looks_like_matrix(family: list[str], count: int) -> bool:
    """Nearly all the labels name elements; "s01" to "s16" has only nine that could."""
    return len(family) >= count - 2 and len({name[:-1] for name in family}) >= 3
