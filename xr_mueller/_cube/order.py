"""In which order their labels put the elements."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import xarray as xr

from xr_mueller._cube import names as elements
from xr_mueller._cube.axes import COLS, FLAT, ROWS, is_pixel_name, row_first, words
from xr_mueller._engine.runs import BY_ROWS
from xr_mueller._errors import MuellerError, listing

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
        rows, cols = (_side_order(dim, coords) for dim in dims)
        return tuple(4 * row + col for row in rows for col in cols)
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


def _side_order(dim: Hashable, coords: Variables) -> Sequence[int]:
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


def element_labels(dim: Hashable, coords: Variables) -> list[str] | None:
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
    telling = coord.dtype.kind in "OSUT" or not (ROWS | COLS | FLAT).isdisjoint(words(name))
    return telling and coord.size in (15, 16) and not is_pixel_name(dim)


def is_lazy(variable: xr.Variable) -> bool:
    # Asking for the chunks of a numpy array takes as long as a small mask.
    return not variable._in_memory and variable.chunks is not None


def _name_elements(labels: list[str]) -> bool:
    """Nearly all do, with one prefix ("s01" to "s16" has only nine that could); or all sixteen are there."""
    places = {element[1:] for label in labels if (element := elements.parse(label))}
    whole = len(labels) == len(places) == 16 and len({digit for place in places for digit in place}) == 4
    families = elements.families(labels).values()
    return whole or any(len(f) >= len(labels) - 2 and len({name[:-1] for name in f}) >= 3 for f in families)
