"""Read the order of the elements of a matrix from the labels on its dimensions.

A matrix on two dimensions may have labels such as "I, Q, U, V" or "H, V" on each. A `Basis` lists the labels that one
kind of matrix may have. A matrix on one dimension may have the names of its elements as labels, which `names` reads.
Without labels, a matrix is taken in the stored order, row by row.
"""

import re
import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xr_mueller._core.axes import has_col_word, has_element_word, has_row_word, is_pixel_name, sort_row_first
from xr_mueller._core.duck_arrays import get_values
from xr_mueller._core.names import (
    MIN_ELEMENTS,
    AllowedGaps,
    are_other_quantities,
    group_families,
    iter_label_rewrites,
    order_elements,
    parse_terms,
)
from xr_mueller._core.radar_names import are_plane_names
from xr_mueller._engine.kernel import ROW_MAJOR
from xr_mueller._errors import MuellerError, NoMatrixError, format_names, warn

Dims = tuple[Hashable, ...]
Sizes = Mapping[Hashable, int]
Variables = Mapping[Any, xr.Variable]

Order = tuple[int | None, ...]
"""For each of the sixteen elements, row by row, the flat position at which it is stored.

None marks an absent element. An absent m00 is 1, and any other absent element is NaN.
"""


class Basis(NamedTuple):
    """The labels that the rows and the columns of one kind of matrix may have."""

    example: str  # for error messages
    # The known sets of labels, each in lower case and in the order of the rows.
    spellings: tuple[tuple[str, ...], ...]
    partial: bool = False  # whether a dimension may have only some of the four labels of a set


_MAX_LABEL_CHARS = 40
# What is ignored in a label: separators, brackets, and the factor √2 of the radar bases.
_DECORATION = re.compile(r"/\s*(?:√|sqrt)[\s(]*2|sqrt|[\s_()\[\]*·√°]|-(?=pol)")
# The "S" in front of a radar channel, as in "Shh+Svv".
_SCATTERING_SYMBOL = re.compile(r"s(?=[hv]{2})")
# The sixteen elements as numbers of two digits: 00 to 33, and 11 to 44.
_ELEMENT_NUMBER_SETS = [{row + col for row in digits for col in digits} for digits in ("0123", "1234")]
# The indices of the sixteen elements, row by row: from "00" to "33", and from "11" to "44".
_ROW_MAJOR_INDICES = [[f"{i + base}{j + base}" for i in range(4) for j in range(4)] for base in (0, 1)]
_DROP_LABELS_HINT = "or drop them to take the matrix in the stored order"

_POLARIZATIONS = (
    ("h", "v"), ("p", "s"), ("x", "y"), ("tm", "te"), ("horizontal", "vertical"), ("parallel", "perpendicular"),
    ("0", "90"),
)  # fmt: skip
_RADAR_CHANNELS = [
    tuple(receive + transmit for receive, transmit in product(pair, repeat=2))
    for pair in ("hv", "ps", "xy", "01", "12")
]
# The 3 × 3 covariance matrix has one cross-polarized channel, which may be named after either or both.
_RECIPROCAL_CHANNELS = [
    (hh, cross, vv)
    for hh, hv, vh, vv in _RADAR_CHANNELS
    for cross in (hv, vh, f"2{hv}", f"2{vh}", f"{hv}+{vh}")
]
_PAULI_3 = [("hh+vv", "hh-vv", cross) for cross in ("hv+vh", "vh+hv", "hv", "vh", "2hv", "2vh")]
_PAULI_4 = [(*first_three, last) for first_three in _PAULI_3 for last in ("hv-vh", "ihv-vh", "jhv-vh")]

STOKES = Basis("I, Q, U, V", (tuple("iquv"), tuple("imcs")), partial=True)
JONES = Basis("H, V or p, s or x, y", _POLARIZATIONS)
COVARIANCE = Basis("HH, HV, VH, VV, or three of these", (*_RADAR_CHANNELS, *_RECIPROCAL_CHANNELS))
COHERENCY = Basis("HH+VV, HH-VV, HV+VH and, as the fourth, HV-VH", (*_PAULI_3, *_PAULI_4))
# For one dimension of size 16 whose labels only count the elements: 0 to 15, or 1 to 16.
_FLAT_BASIS = Basis("m00 to m33", ())


def find_element_order(dims: Dims, sizes: Sizes, coords: Variables, where: str, gaps: AllowedGaps) -> Order:
    """Return where each element of a Mueller matrix is stored along `dims`, which are one dimension or two.

    `where` names the variable in errors.
    """
    if len(dims) == 2:
        return _find_square_order(dims, sizes, coords)
    (dim,) = dims
    labels = find_element_labels(dim, coords)
    if labels:
        return _find_named_order(dim, labels, where, gaps)
    if sizes[dim] != 16:
        raise MuellerError(
            f"The matrix cannot lie along {dim!r} of {where}, which has size {sizes[dim]}, not 16. "
            "Name a dimension of size 16, or two of size 4."
        )
    return _find_unnamed_order(dim, coords, where)


def _find_square_order(dims: Dims, sizes: Sizes, coords: Variables) -> Order:
    """Return the order of a matrix on two dimensions, from the Stokes components that label each of them."""
    row_dim, col_dim = dims
    rows = _locate_stokes_components(row_dim, sizes[row_dim], coords)
    cols = _locate_stokes_components(col_dim, sizes[col_dim], coords)
    n_cols = sizes[col_dim]
    return tuple(None if row is None or col is None else n_cols * row + col for row in rows for col in cols)


def _locate_stokes_components(dim: Hashable, size: int, coords: Variables) -> list[int | None]:
    """Return the position along a dimension of each of I, Q, U and V, or None for one that is absent."""
    components = _read_components(dim, size, coords, STOKES, strict=False)
    return [components.index(k) if k in components else None for k in range(4)]


def _find_named_order(dim: Hashable, labels: list[str], where: str, gaps: AllowedGaps) -> Order:
    """Return the order of a matrix on one dimension whose `labels` are the names of its elements."""
    names = order_elements(labels, f"the labels on {dim!r} of {where}", gaps)
    unknown = [label for label in labels if label not in names]
    if unknown:
        raise MuellerError(
            f"Among the labels on {dim!r} of {where}, {format_names(unknown)} name no element. "
            "Correct them, or select the elements alone."
        )
    return tuple(None if name is None else labels.index(name) for name in names)


def _find_unnamed_order(dim: Hashable, coords: Variables, where: str) -> Order:
    """Return the order of sixteen values whose labels, if there are any, are not the names of elements.

    Labels that count from 0 or from 1 give the order. Labels that name other quantities are an error. Otherwise the
    values are taken row by row, with a warning if the labels are text.
    """
    for labels in read_labels_along(dim, coords).values():
        if are_other_quantities(labels) or are_plane_names(labels):
            raise NoMatrixError(
                f"The labels on {dim!r} of {where} are {format_names(labels, max_items=4)}, so it holds no Mueller "
                "matrix. Export the matrix itself; for radar data, convert with from_coherency or from_covariance."
            )
    if dim not in coords:
        return ROW_MAJOR
    positions = find_stored_positions(dim, coords)
    if positions is not None:
        return positions
    labels = _read_labels(coords[dim])
    if any(labels) and _is_text(coords[dim]):
        warn(
            f"The labels on {dim!r} of {where} are {format_names(labels, max_items=4)}, which name no elements, so the "
            f"elements are taken row by row. To give their order, label them {_FLAT_BASIS.example}."
        )
    return ROW_MAJOR


def find_stored_positions(dim: Hashable, coords: Variables) -> tuple[int, ...] | None:
    """Return where the first, the second and each further value lie, if the labels of a dimension count them."""
    numbers = find_label_positions(_read_labels(coords[dim]), _FLAT_BASIS) if dim in coords else None
    if numbers is None or len(set(numbers)) < len(numbers):
        return None
    return tuple(map(numbers.index, range(len(numbers))))


def sort_by_basis(array: xr.DataArray, dims: Dims, basis: Basis) -> xr.DataArray:
    """Sort an array along `dims`, so that its components are in the order of the basis. Raise on unknown labels."""
    for dim in dims:
        components = _read_components(dim, array.sizes[dim], array.coords.variables, basis, strict=True)
        if components != sorted(components):
            array = array.isel({dim: np.argsort(components)})
    return array


def _read_components(dim: Hashable, size: int, coords: Variables, basis: Basis, *, strict: bool) -> list[int]:
    """Return which component of the basis lies at each position along a dimension.

    The labels come from the dimension's own coordinate, and from any other coordinate along it that holds text.
    If none of them has known labels, the stored order is kept; `strict` says whether that can be an error.
    """
    label_coords = {
        name: coord
        for name, coord in coords.items()
        if coord.dims == (dim,) and (name == dim or _is_text(coord))
    }
    stored_order = list(range(size))
    if all(get_values(coord).tolist() == stored_order for coord in label_coords.values()):
        return stored_order

    all_labels = {name: _read_labels(coord) for name, coord in label_coords.items()}
    labels_by_coord = {name: labels for name, labels in all_labels.items() if any(labels)}  # skip blank ones
    components_by_coord = {}
    for name, labels in labels_by_coord.items():
        components = find_label_positions(labels, basis)
        if components is not None:
            components_by_coord[name] = components
    if not components_by_coord:
        for name in labels_by_coord:
            _report_unknown_labels(dim, label_coords[name], basis, strict=strict)
        return stored_order

    name, components = next(iter(components_by_coord.items()))
    if len(set(components)) < size:
        raise MuellerError(
            f"The labels on {dim!r} are {format_names(labels_by_coord[name])}, so one is doubled and one missing. "
            f"Correct them, {_DROP_LABELS_HINT}."
        )
    if any(other != components for other in components_by_coord.values()):
        raise MuellerError(
            f"The coordinates {format_names(components_by_coord)} give different orders along {dim!r}. "
            "Drop the one that is wrong."
        )
    return components


def _report_unknown_labels(dim: Hashable, coord: xr.Variable, basis: Basis, *, strict: bool) -> None:
    """Raise if `strict`, and otherwise warn, that a coordinate does not tell the order of the components.

    Rising numbers, such as 10, 20, 30, 40, are accepted in silence, because they agree with the stored order.
    """
    if not _is_text(coord):
        numbers = get_values(coord)
        if not (numbers[1:] < numbers[:-1]).any():
            return
    labels = format_names(_read_labels(coord))
    cause = f"The labels on {dim!r} are {labels}, which do not tell the order of the components"
    if strict:
        raise NoMatrixError(f"{cause}. Use {basis.example}, or numbers from 0 or 1; {_DROP_LABELS_HINT}.")
    warn(f"{cause}, so the matrix is taken in the stored order. To state the order, use {basis.example}.")


def find_label_positions(labels: Sequence[str], basis: Basis) -> list[int] | None:
    """Return the row that each label means, counted from 0, or None if the labels are not of a known set.

    Every basis also takes numbers from 0 or from 1, with or without a common prefix.

    >>> find_label_positions(["V", "H"], JONES), find_label_positions(["S_vv", "S_hh", "√2 S_hv"], COVARIANCE)
    ([1, 0], [2, 0, 1])
    >>> find_label_positions(["S1", "S2", "S3"], STOKES), find_label_positions(["L", "R"], JONES)
    ([0, 1, 2], None)
    """
    if any(len(label) > _MAX_LABEL_CHARS for label in labels):
        return None
    size = 4 if basis.partial else len(labels)
    known_sets = [known for known in basis.spellings if len(known) == size]
    known_sets += [tuple(str(first + k) for k in range(size)) for first in (0, 1)]
    for simplified in _simplify_labels(labels):
        matches = [
            list(map(known.index, simplified)) for known in known_sets if set(simplified) <= set(known)
        ]
        # Prefer a match that includes the first row: 1, 2, 3 are the first three rows, and not the last three.
        for positions in matches:
            if 0 in positions:
                return positions
        if matches:
            return matches[0]
    return None


def _simplify_labels(labels: Sequence[str]) -> list[list[str]]:
    """Return versions of the labels in lower case, with more and more removed around the name of a component."""
    folded = [unicodedata.normalize("NFKC", label).casefold().replace("−", "-") for label in labels]
    bare = [_DECORATION.sub("", label) for label in folded]
    versions = [bare, [_SCATTERING_SYMBOL.sub("", label) for label in bare]]
    # Remove letters that all labels share, as in "S0", "row 1", "Ex", "Stokes I" or "H pol".
    max_prefix = _count_shared_letters(bare)
    max_suffix = _count_shared_letters([label[::-1] for label in bare])
    for prefix, suffix in product(range(max_prefix + 1), range(max_suffix + 1)):
        trimmed = [label[prefix : len(label) - suffix] for label in bare]
        without_leading_zeros = [str(int(label)) if label.isdecimal() else label for label in trimmed]
        versions += [trimmed, without_leading_zeros]
    return versions


def _count_shared_letters(labels: Sequence[str]) -> int:
    """Return how many letters all labels have in common at their start."""
    count = 0
    for characters in zip(*labels, strict=False):
        if len(set(characters)) > 1 or not characters[0].isalpha():
            break
        count += 1
    return count


def has_stokes_labels(coord: xr.Variable) -> bool:
    """Return whether a coordinate could label the rows, or the columns, of a Mueller matrix."""
    return find_label_positions(_read_labels(coord), STOKES) is not None


def find_element_labels(dim: Hashable, coords: Variables) -> list[str] | None:
    """Return the name of the element at each position along a dimension, or None if its labels name no elements.

    The names come from one coordinate, preferably the dimension's own, or from the two that xarray's `stack` leaves
    of the row and the column.
    """
    labels_by_coord = read_labels_along(dim, coords)
    stacked_names = _name_stacked_elements(labels_by_coord)
    if stacked_names is not None:
        return stacked_names
    own_coord_first = sorted(labels_by_coord, key=lambda name: name != dim)
    for name in own_coord_first:
        if coords[name].dtype.kind in "iuf":
            names = _name_numbered_elements(name, labels_by_coord[name])
        else:
            names = as_element_names(labels_by_coord[name])
        if names:
            return names
    return None


def _name_stacked_elements(labels_by_coord: Mapping[Hashable, list[str]]) -> list[str] | None:
    """Return the names of the elements, if exactly two coordinates label rows and columns, with all four each."""
    components_by_coord = {}
    for name, labels in labels_by_coord.items():
        components = find_label_positions(labels, STOKES)
        if components:
            components_by_coord[name] = components
    if len(components_by_coord) != 2:
        return None
    if any(len(set(components)) != 4 for components in components_by_coord.values()):
        return None
    row_coord, col_coord = sort_row_first(*components_by_coord)
    pairs = zip(components_by_coord[row_coord], components_by_coord[col_coord], strict=True)
    return [f"m{row}{col}" for row, col in pairs]


def _name_numbered_elements(coord_name: Hashable, labels: list[str]) -> list[str] | None:
    """Return numeric labels as names of two digits, if they stand for elements.

    They do if they are the whole set, 11 to 44 or 0 to 33. A part of the set counts only if the coordinate is called
    "element", or the like.
    """
    names = [label.zfill(2) for label in labels]
    may_be_part = MIN_ELEMENTS <= len(names) < 16 and has_element_word(coord_name)
    for whole_set in _ELEMENT_NUMBER_SETS:
        if set(names) == whole_set or (may_be_part and set(names) < whole_set):
            return names
    return None


def as_element_names(labels: list[str]) -> list[str] | None:
    """Return text labels as plain names of elements, such as "M11" for "M11.tif", or None if they name none."""
    for rewritten in iter_label_rewrites(labels):
        if _are_element_names(rewritten):
            return rewritten
    return None


def is_default_order(labels: list[str]) -> bool:
    """Return False if the labels name elements, and do not name all sixteen row by row."""
    elements = as_element_names(labels)
    return not elements or [name[-2:] for name in elements] in _ROW_MAJOR_INDICES


def _are_element_names(labels: list[str]) -> bool:
    """Return whether the labels name all sixteen elements, or nearly all of them belong to one family.

    So "s01" to "s16" are not elements: only nine of them could be.
    """
    term_by_name = parse_terms(labels)
    positions = {term.row_col for term in term_by_name.values()}
    digits = {digit for position in positions for digit in position}
    if len(labels) == len(positions) == 16 and len(digits) == 4:
        return True
    for family in group_families(labels).values():
        rows = {term_by_name[name].element.row for name in family}
        if len(family) >= len(labels) - 2 and len(rows) >= 3:
            return True
    return False


def read_labels_along(dim: Hashable, coords: Variables) -> dict[Hashable, list[str]]:
    """Return the labels of each coordinate along a dimension, as text.

    A lazy coordinate is left out, unless the order of the elements may depend on it.
    """
    return {
        name: _read_labels(coord)
        for name, coord in coords.items()
        if coord.dims == (dim,) and (coord.chunks is None or _may_order_elements(dim, name, coord))
    }


def _may_order_elements(dim: Hashable, name: Hashable, coord: xr.Variable) -> bool:
    """Return whether a coordinate could give the order of the elements, judged without reading its values."""
    is_promising = _is_text(coord) or has_row_word(name) or has_col_word(name) or has_element_word(name)
    return is_promising and coord.size in (15, 16) and not is_pixel_name(dim)


def labels_to_text(labels: ArrayLike) -> list[str]:
    """Return labels as text, without white space around them. The float 1.0 becomes "1"."""
    array = np.asanyarray(labels)
    values = array.tolist()
    if array.dtype.kind == "f":
        return [f"{value:g}" for value in values]
    texts = (value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in values)
    return [text.strip() for text in texts]


def _read_labels(coord: xr.Variable) -> list[str]:
    return labels_to_text(get_values(coord))


def _is_text(coord: xr.Variable) -> bool:
    return coord.dtype.kind in "OSUT"
