"""In which order their labels put the elements."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import xarray as xr

from xr_mueller._cube import names as elements
from xr_mueller._cube.axes import COLS, FLAT, ROWS, is_pixel_name, row_first, words
from xr_mueller._cube.headings import are_foreign, spellings
from xr_mueller._cube.kinds import values_of
from xr_mueller._engine.runs import BY_ROWS
from xr_mueller._errors import MuellerError, NoMatrix, listing

Dims = tuple[Hashable, ...]
Sizes = Mapping[Hashable, int]
Variables = Mapping[Any, xr.Variable]
Order = tuple[int | None, ...]
"""For each element, row by row, its flat position along the matrix dimensions. An absent one, None, is 1 if
it is m00, and otherwise NaN."""

_SIDE_LABELS = [
    list(labels) for labels in ("0123", "1234", "iquv", ["s0", "s1", "s2", "s3"], ["s1", "s2", "s3", "s4"])
]


def order_of(dims: Dims, sizes: Sizes, coords: Variables, where: str, gaps: elements.Gaps) -> Order:
    if len(dims) == 2:
        rows, cols = (_side_order(dim, sizes[dim], coords) for dim in dims)
        return tuple(None if i is None or j is None else sizes[dims[1]] * i + j for i in rows for j in cols)
    (dim,) = dims
    if labels := element_labels(dim, coords):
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
    for labels in labels_along(dim, coords).values():
        if are_foreign(labels):
            raise NoMatrix(
                f"The labels on {dim!r} of {where} are {listing(labels, most=4)}, so it holds no Mueller matrix. "
                "Export the matrix itself; for radar data, convert with from_coherency or from_covariance."
            )
    numbers = _labels(coords[dim]) if dim in coords else []
    for first in (0, 1):
        if set(numbers) == set(wanted := [str(first + k) for k in range(16)]):
            return tuple(map(numbers.index, wanted))
    return BY_ROWS


def _labels(coord: xr.Variable) -> list[str]:
    return as_text(values_of(coord))


def as_text(labels: Any) -> list[str]:
    values = labels.tolist()
    if labels.dtype.kind == "f":
        return [f"{value:g}" for value in values]
    return [(v.decode(errors="replace") if isinstance(v, bytes) else str(v)).strip() for v in values]


def _side_order(dim: Hashable, size: int, coords: Variables) -> Sequence[int | None]:
    if dim in coords and values_of(coords[dim]).tolist() != [0, 1, 2, 3]:
        labels = [label.lower() for label in _labels(coords[dim])]
        if places := _places(labels):
            if len(set(places)) < size:
                raise MuellerError(
                    f"The labels on {dim!r} are {listing(labels)}, so one is doubled and one missing. "
                    "Correct them, or drop them to take the matrix as it lies."
                )
            return [places.index(k) if k in places else None for k in range(4)]
    return (0, 1, 2, 3 if size == 4 else None)


def _places(labels: list[str]) -> list[int] | None:
    """0 to 3 for labels such as 1 to 4, or I, Q, U and V."""
    fitting = [[known.index(x) for x in labels] for known in _SIDE_LABELS if set(labels) <= set(known)]
    return min(fitting, key=lambda places: 0 not in places, default=None)


def labels_along(dim: Hashable, coords: Variables) -> dict[Hashable, list[str]]:
    return {
        name: _labels(coord)
        for name, coord in coords.items()
        if coord.dims == (dim,) and _worth_reading(dim, name, coord)
    }


def element_labels(dim: Hashable, coords: Variables) -> list[str] | None:
    """Names of elements along a dimension: from a coordinate, or from the two that `stack` leaves."""
    along = labels_along(dim, coords)
    sides = {
        name: places for name, labels in along.items() if (places := _places([x.lower() for x in labels]))
    }
    if len(sides) == 2 and all(len(set(places)) == 4 for places in sides.values()):
        rows, cols = (sides[name] for name in row_first(*sides))
        return [f"m{row}{col}" for row, col in zip(rows, cols, strict=True)]
    for name, labels in sorted(along.items(), key=lambda item: item[0] != dim):
        if coords[name].dtype.kind in "iuf":
            # Numbers name elements only if they are the whole set, 11 to 44 or 0 to 33, or are called so.
            labels = [label.zfill(2) for label in labels]
            part = len(labels) < 16 and not FLAT.isdisjoint(words(name))
            for whole in ({f"{i + b}{j + b}" for i in range(4) for j in range(4)} for b in (0, 1)):
                if set(labels) == whole or (part and set(labels) < whole and len(labels) >= elements.SEVERAL):
                    return labels
        elif named := as_elements(labels):
            return named
    return None


def as_elements(labels: list[str]) -> list[str] | None:
    """The labels as names of elements, if they are such."""
    return next(filter(_name_elements, spellings(labels)), None)


def _worth_reading(dim: Hashable, name: Hashable, coord: xr.Variable) -> bool:
    """A lazy coordinate is computed only if the order of the elements may depend on it."""
    if coord.chunks is None:
        return True
    telling = coord.dtype.kind in "OSUT" or not (ROWS | COLS | FLAT).isdisjoint(words(name))
    return telling and coord.size in (15, 16) and not is_pixel_name(dim)


def _name_elements(labels: list[str]) -> bool:
    """Nearly all do, with one prefix ("s01" to "s16" has only nine that could); or all sixteen are there."""
    found = elements.terms(labels)
    places = {term.place for term in found.values()}
    whole = len(labels) == len(places) == 16 and len({digit for place in places for digit in place}) == 4
    return whole or any(
        len(family) >= len(labels) - 2 and len({found[name].element.row for name in family}) >= 3
        for family in elements.families(labels).values()
    )
