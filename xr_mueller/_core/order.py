"""In which order their labels put the elements."""

import re
import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xr_mueller._core import names as elements
from xr_mueller._core.axes import COLS, FLAT, ROWS, is_pixel_name, row_first, words
from xr_mueller._core.duck_arrays import get_values
from xr_mueller._core.names import are_foreign, spellings
from xr_mueller._engine.kernel import BY_ROWS
from xr_mueller._errors import MuellerError, NoMatrixError, format_names, warn

# ---
# The labels that the rows and the columns of each kind of matrix may have, and the place that each label means.


class Basis(NamedTuple):
    """`spellings` are the known sets of labels, each in the order of the rows. `example` is for error messages.

    With `partial`, fewer labels than the matrix has rows may be any of one set.
    """

    example: str
    spellings: tuple[tuple[str, ...], ...]
    partial: bool = False


# Separators, brackets, and the factor √2 of the radar bases.
_DECORATION = re.compile(r"/\s*(?:√|sqrt)[\s(]*2|sqrt|[\s_()\[\]*·√°]|-(?=pol)")
_LONGEST_LABEL = 40

_POLARIZATIONS = (
    ("h", "v"), ("p", "s"), ("x", "y"), ("tm", "te"), ("horizontal", "vertical"), ("parallel", "perpendicular"),
    ("0", "90"),
)  # fmt: skip
_CHANNELS = [
    tuple(receive + transmit for receive, transmit in product(pair, repeat=2))
    for pair in ("hv", "ps", "xy", "01", "12")
]
# C3 has one cross-polarized channel, under the name of either.
_RECIPROCAL_CHANNELS = [
    (hh, cross, vv) for hh, hv, vh, vv in _CHANNELS for cross in (hv, vh, f"2{hv}", f"2{vh}", f"{hv}+{vh}")
]
_PAULI_3 = [("hh+vv", "hh-vv", cross) for cross in ("hv+vh", "vh+hv", "hv", "vh", "2hv", "2vh")]

STOKES = Basis("I, Q, U, V", (tuple("iquv"), tuple("imcs")), partial=True)
ELEMENTS = Basis("m00 to m33", ())  # along one dimension of size 16; `names` reads the names of elements
JONES = Basis("H, V or p, s or x, y", _POLARIZATIONS)
COVARIANCE = Basis("HH, HV, VH, VV, or three of these", (*_CHANNELS, *_RECIPROCAL_CHANNELS))
COHERENCY = Basis(
    "HH+VV, HH-VV, HV+VH and, as the fourth, HV-VH",
    (*_PAULI_3, *((*three, last) for three in _PAULI_3 for last in ("hv-vh", "ihv-vh", "jhv-vh"))),
)


def find_label_positions(labels: Sequence[str], basis: Basis) -> list[int] | None:
    """The row that each label means, counted from 0. None if the labels are not of a known set.

    Every basis also takes numbers from 0 or from 1, with or without a common prefix.

    >>> find_label_positions(["V", "H"], JONES), find_label_positions(["S_vv", "S_hh", "√2 S_hv"], COVARIANCE)
    ([1, 0], [2, 0, 1])
    >>> find_label_positions(["S1", "S2", "S3"], STOKES), find_label_positions(["L", "R"], JONES)
    ([0, 1, 2], None)
    """
    if any(len(label) > _LONGEST_LABEL for label in labels):
        return None
    size = 4 if basis.partial else len(labels)
    spellings = [known for known in basis.spellings if len(known) == size]
    spellings += [tuple(str(first + k) for k in range(size)) for first in (0, 1)]
    for bare in _readings(labels):
        fitting = [[known.index(label) for label in bare] for known in spellings if set(bare) <= set(known)]
        if fitting:
            # 1, 2, 3 are the first three rows, not the last three.
            return min(fitting, key=lambda places: 0 not in places)
    return None


def _readings(labels: Sequence[str]) -> list[list[str]]:
    """The labels in lower case: as they are, and without what is written around the name of a component."""
    folded = [unicodedata.normalize("NFKC", label).casefold().replace("−", "-") for label in labels]
    bare = [_DECORATION.sub("", label) for label in folded]
    readings = [bare, [re.sub(r"s(?=[hv]{2})", "", label) for label in bare]]
    # Letters that all labels share, as in "S0", "row 1", "Ex", "Stokes I" or "H pol".
    prefix, suffix = _count_shared_letters(bare), _count_shared_letters([label[::-1] for label in bare])
    for start, stop in product(range(prefix + 1), range(suffix + 1)):
        cores = [label[start : len(label) - stop] for label in bare]
        readings += [cores, [str(int(core)) if core.isdecimal() else core for core in cores]]
    return readings


def _count_shared_letters(labels: Sequence[str]) -> int:
    """How many letters all labels have in common at their start."""
    count = 0
    for characters in zip(*labels, strict=False):
        if len(set(characters)) > 1 or not characters[0].isalpha():
            break
        count += 1
    return count


# ---
# In which order their labels put the elements.


Dims = tuple[Hashable, ...]
Sizes = Mapping[Hashable, int]
Variables = Mapping[Any, xr.Variable]
Order = tuple[int | None, ...]
"""For each element, row by row, its flat position along the matrix dimensions. An absent one, None, is 1 if
it is m00, and otherwise NaN."""


def order_of(dims: Dims, sizes: Sizes, coords: Variables, where: str, gaps: elements.Gaps) -> Order:
    if len(dims) == 2:
        rows, cols = (_side_order(dim, sizes[dim], coords) for dim in dims)
        return tuple(None if i is None or j is None else sizes[dims[1]] * i + j for i in rows for j in cols)
    (dim,) = dims
    if labels := element_labels(dim, coords):
        names = elements.arrange(labels, f"the labels on {dim!r} of {where}", gaps)
        if strays := [label for label in labels if label not in names]:
            raise MuellerError(
                f"Among the labels on {dim!r} of {where}, {format_names(strays)} name no element. "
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
            raise NoMatrixError(
                f"The labels on {dim!r} of {where} are {format_names(labels, most=4)}, so it holds no Mueller matrix. "
                "Export the matrix itself; for radar data, convert with from_coherency or from_covariance."
            )
    labels = _labels(coords[dim]) if dim in coords else []
    places = find_label_positions(labels, ELEMENTS) if labels else None
    if places is not None and len(set(places)) == 16:
        return tuple(map(places.index, range(16)))
    if any(labels) and _is_text(coords[dim]):
        warn(
            f"The labels on {dim!r} of {where} are {format_names(labels, most=4)}, which name no elements, so the "
            f"elements are taken row by row. To give their order, label them {ELEMENTS.example}."
        )
    return BY_ROWS


def _labels(coord: xr.Variable) -> list[str]:
    return as_text(get_values(coord))


def as_text(labels: Any) -> list[str]:
    values = labels.tolist()
    if labels.dtype.kind == "f":
        return [f"{value:g}" for value in values]
    return [(v.decode(errors="replace") if isinstance(v, bytes) else str(v)).strip() for v in values]


def _is_text(coord: xr.Variable) -> bool:
    return coord.dtype.kind in "OSUT"


def _side_order(dim: Hashable, size: int, coords: Variables) -> Sequence[int | None]:
    places = _component_places(dim, size, coords, STOKES, strict=False)
    return [places.index(k) if k in places else None for k in range(4)]


def in_basis_order(array: xr.DataArray, dims: Dims, basis: Basis) -> xr.DataArray:
    """Sort an array along `dims`, so that its components are in the order of the basis."""
    for dim in dims:
        places = _component_places(dim, array.sizes[dim], array.coords.variables, basis)
        if places != sorted(places):
            array = array.isel({dim: np.argsort(places)})
    return array


def _component_places(
    dim: Hashable, size: int, coords: Variables, basis: Basis, *, strict: bool = True
) -> list[int]:
    """Which component of the basis lies at each position of a dimension.

    The labels are those of the dimension's own coordinate, and of any other coordinate along it that holds text.
    Unknown labels are an error if `strict`, and otherwise a warning.
    """
    along = {
        name: coord
        for name, coord in coords.items()
        if coord.dims == (dim,) and (name == dim or _is_text(coord))
    }
    as_stored = list(range(size))
    if all(get_values(coord).tolist() == as_stored for coord in along.values()):
        return as_stored
    labels = {name: _labels(coord) for name, coord in along.items()}
    along = {name: coord for name, coord in along.items() if any(labels[name])}  # blanks are no labels
    readings = {name: find_label_positions(labels[name], basis) for name in along}
    known = {name: places for name, places in readings.items() if places is not None}
    remedy = "or drop them to take the matrix as it lies"
    if not known:
        for name, coord in along.items():
            if _is_text(coord) or _is_shuffled(get_values(coord)):
                cause = (
                    f"The labels on {dim!r} are {format_names(labels[name])}, which do not tell the order of the "
                    "components"
                )
                if strict:
                    raise NoMatrixError(f"{cause}. Use {basis.example}, or numbers from 0 or 1; {remedy}.")
                warn(f"{cause}, so the matrix is taken as it lies. To state the order, use {basis.example}.")
        return as_stored
    name, places = next(iter(known.items()))
    if len(set(places)) < size:
        raise MuellerError(
            f"The labels on {dim!r} are {format_names(labels[name])}, so one is doubled and one missing. "
            f"Correct them, {remedy}."
        )
    if any(other != places for other in known.values()):
        raise MuellerError(
            f"The coordinates {format_names(known)} give different orders along {dim!r}. Drop the one that is wrong."
        )
    return places


def _is_shuffled(numbers: np.ndarray) -> bool:
    """Whether numbers that count in an unknown way, such as 10, 20, 30, 40, are out of order."""
    return bool((numbers[1:] < numbers[:-1]).any())


def may_label_side(coord: xr.Variable) -> bool:
    """Whether the labels are those of the rows, or of the columns, of a Mueller matrix."""
    return find_label_positions(_labels(coord), STOKES) is not None


def labels_along(dim: Hashable, coords: Variables) -> dict[Hashable, list[str]]:
    return {
        name: _labels(coord)
        for name, coord in coords.items()
        if coord.dims == (dim,) and _worth_reading(dim, name, coord)
    }


def element_labels(dim: Hashable, coords: Variables) -> list[str] | None:
    """Names of elements along a dimension: from a coordinate, or from the two that `stack` leaves."""
    along = labels_along(dim, coords)
    readings = {name: find_label_positions(labels, STOKES) for name, labels in along.items()}
    sides = {name: places for name, places in readings.items() if places}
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
    telling = _is_text(coord) or not (ROWS | COLS | FLAT).isdisjoint(words(name))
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
