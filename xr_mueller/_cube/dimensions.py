"""Which dimensions of one variable hold the matrix, and in which order their labels put the elements."""

import re
from collections.abc import Hashable, Mapping, Sequence
from enum import IntEnum
from functools import lru_cache
from itertools import combinations
from typing import Any

import xarray as xr

from xr_mueller._cube import names as elements
from xr_mueller._cube.axes import AXES, name_and_unit
from xr_mueller._cube.declare import Input
from xr_mueller._engine.runs import BY_ROWS
from xr_mueller._errors import MuellerError, NoMatrix, listing

Dims = tuple[Hashable, ...]
Order = tuple[int | None, ...]
"""For each element, row by row, its flat position along the matrix dimensions. An absent one, None, is 1 if
it is m00, and otherwise NaN."""

_PAIRS = [
    ("row", "col"), ("row", "column"), ("rows", "cols"), ("rows", "columns"), ("i", "j"), ("out", "in"),
    ("output", "input"), ("outgoing", "incoming"), ("psa", "psg"), ("analyzer", "generator"),
    ("analyser", "generator"), ("receive", "transmit"), ("rx", "tx"),
]  # fmt: skip
_ROWS, _COLS = ({pair[side] for pair in _PAIRS} for side in (0, 1))
_FLAT = {"element", "elements", "elem", "mueller", "mm", "ij"}
_PIXELS = {
    *AXES, "lat", "latitude", "lon", "longitude", "range", "frame", "pixel", "height", "width", "depth",
    "component", "mueller_component",
} - {"row", "col"}  # fmt: skip
_SIDE_LABELS = [
    list(labels) for labels in ("0123", "1234", "iquv", ["s0", "s1", "s2", "s3"], ["s1", "s2", "s3", "s4"])
]


class Evidence(IntEnum):
    """Why some dimensions or variables are taken for the matrix. Stronger evidence wins, and a tie is an error."""

    SHAPE = 0
    SIZE = 1
    NAME = 2
    OURS = 3


class Unnamed(str):
    """A name such as dim_0, which stands in where a file gives an axis none."""


@lru_cache(1024)
def _is_pixel_name(dim: Hashable) -> bool:
    return name_and_unit(str(dim))[0] in _PIXELS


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
    return _is_pixel_name(dim)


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


def candidates(
    sizes: Mapping[Hashable, int], coords: Mapping[Any, xr.Variable]
) -> list[tuple[Evidence, Dims]]:
    """All dimensions that could hold a Mueller matrix: as a square, or its elements one after another."""
    found = squares(sizes, 4)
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


def matrix_like(sizes: Mapping[Hashable, int]) -> list[Hashable]:
    """The dimensions that could hold a matrix, judged by their sizes alone.

    >>> matrix_like({"y": 9, "i": 4, "j": 4}), matrix_like({"band": 4, "y": 9})
    (['i', 'j'], [])
    """
    fours = [dim for dim, size in sizes.items() if size == 4]
    return fours if len(fours) > 1 else [dim for dim, size in sizes.items() if size == 16]


def may_be_matrix(name: Hashable, sizes: Mapping[Hashable, int]) -> bool:
    """Whether some choice of `var` and `dims` would take this array for the matrix, or for an element."""
    return bool(elements.parse(name) or matrix_like(sizes))


def only(best: list[Dims], sizes: Mapping[Hashable, int], where: str, call: str) -> Dims:
    """The one candidate, or an error that lists them. `call` is the start of the call that takes `dims`."""
    if len(best) == 1:
        return best[0]
    involved = [dim for dim in sizes if any(dim in candidate for candidate in best)]
    lengths = " or ".join(map(str, sorted({sizes[dim] for dim in involved})))
    example = [str(dim) for dim in best[-1]]
    cure = f"dims={tuple(example) if len(example) == 2 else example[0]!r}"
    cure = call + cure.replace("'", '"') + ")" if call else cure
    raise MuellerError(
        f"Cannot tell which dimensions of {where} hold the matrix: {listing(involved)} all have size {lengths}. "
        f"Name them, row first: {cure}{'' if 'array' in call else ', or --dims ' + ','.join(example)}."
    )


def with_positions(chosen: Dims, dims: Dims) -> Dims:
    """The dimensions that are meant. One may be given by its position: 2, "-1" or "dim_2"."""
    places = {str(word): dim for k, dim in enumerate(dims) for word in (k, k - len(dims), f"dim_{k}")}
    return tuple(dims[dims.index(each)] if each in dims else places.get(str(each), each) for each in chosen)


def spanned(chosen: Dims, sizes: Mapping[Hashable, int], where: str, wanted: Input | None) -> Dims:
    """The dimensions that the user has chosen, if they are there and have the shape that is `wanted`."""
    dims, cannot = with_positions(chosen, tuple(sizes)), f"The matrix cannot lie along {listing(chosen)}"
    if absent := [dim for dim in dims if dim not in sizes]:
        raise NoMatrix(
            f"{cannot}: there is no dimension {listing(absent, 'or')} in {where}. Choose among {listing(sizes)}."
        )
    if wanted and not wanted.fits(shape := tuple(sizes[dim] for dim in dict.fromkeys(dims))):
        have = " × ".join(map(str, shape))
        raise MuellerError(
            f"{cannot} of {where}: they span {have}. Name dimensions that span {wanted.spans()}."
        )
    return dims


def order_of(
    dims: Dims,
    sizes: Mapping[Hashable, int],
    coords: Mapping[Any, xr.Variable],
    where: str,
    gaps: elements.Gaps,
) -> Order:
    if len(dims) == 2:
        rows, cols = (_side_order(dim, coords) for dim in dims)
        return tuple(4 * row + col for row in rows for col in cols)
    (dim,) = dims
    if labels := _element_labels(dim, coords):
        names = elements.arrange(labels, f"the labels on {dim!r} of {where}", gaps)
        if strays := [label for label in labels if label not in names]:
            raise MuellerError(
                f"Among the labels on {dim!r} of {where}, {listing(strays)} name no element. "
                "Correct them, or select the elements alone."
            )
        return tuple(None if name is None else labels.index(name) for name in names)
    if sizes[dim] != 16:
        raise MuellerError(
            f"The matrix cannot lie along {dim!r} of {where}, which has size {sizes[dim]}, not 16. "
            "Name a dimension of size 16, or two of size 4."
        )
    numbers = _labels(coords[dim]) if dim in coords else []
    for first in (0, 1):
        if set(numbers) == set(wanted := [str(first + k) for k in range(16)]):
            return tuple(map(numbers.index, wanted))
    return BY_ROWS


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
        elif _name_elements(labels):
            return labels
    return None


def _worth_reading(dim: Hashable, name: Hashable, coord: xr.Variable) -> bool:
    """A lazy coordinate is computed only if the order of the elements may depend on it."""
    if not is_lazy(coord):
        return True
    telling = coord.dtype.kind in "OSUT" or not (_ROWS | _COLS | _FLAT).isdisjoint(_words(name))
    return telling and coord.size in (15, 16) and not _is_pixel_name(dim)


def is_lazy(variable: xr.Variable) -> bool:
    # Asking for the chunks of a numpy array takes as long as a small mask.
    return not variable._in_memory and variable.chunks is not None


def _name_elements(labels: list[str]) -> bool:
    """Nearly all do, with one prefix ("s01" to "s16" has only nine that could); or all sixteen are there."""
    places = {element[1:] for label in labels if (element := elements.parse(label))}
    whole = len(labels) == len(places) == 16 and len({digit for place in places for digit in place}) == 4
    families = elements.families(labels).values()
    return whole or any(len(f) >= len(labels) - 2 and len({name[:-1] for name in f}) >= 3 for f in families)
