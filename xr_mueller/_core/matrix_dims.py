"""Find the dimensions of one variable that hold the matrix.

The `find_*_candidates` functions list the dimensions that could hold it, each with the `Evidence` for it. The
strongest evidence wins. A tie is an error, which asks the user for `dims`:

=================================  ===========================================================
Sizes                              Result
=================================  ===========================================================
``y: 4, x: 4, row: 4, col: 4``     row and col, by their names
``y: 4, x: 4, a: 4, b: 4``         a and b, by their sizes: y and x are known to be pixels
``y: 4, x: 4``                     y and x, by the shape: the array has no other dimensions
``a: 4, b: 4, c: 4``               an error: three pairs have the same evidence
=================================  ===========================================================
"""

from collections.abc import Hashable, Sequence
from enum import IntEnum
from itertools import combinations
from typing import TypeVar

from xr_mueller._core.axes import (
    has_element_word,
    is_pixel_name,
    is_row_col_pair,
    sort_row_first,
    split_words,
)
from xr_mueller._core.names import (
    MIN_ELEMENTS,
    MIN_PREFIXED_ELEMENTS,
    group_families,
    is_matrix_family,
    parse_element,
)
from xr_mueller._core.operation import Input
from xr_mueller._core.order import Dims, Sizes, Variables, find_element_labels
from xr_mueller._errors import MuellerError, NoMatrixError, format_names

# A dimension with a few other labels among the elements is still a candidate, so that the error can name those labels.
_MAX_LABELLED_SIZE = 20

_Item = TypeVar("_Item")


class Evidence(IntEnum):
    """Why some dimensions or variables are taken for the matrix, from the weakest reason to the strongest."""

    SHAPE = 0  # the sizes fit, but something speaks against a matrix, such as dimensions called y and x
    SIZE = 1  # the sizes fit, and the names say nothing
    NAME = 2  # the names or the labels say so: row and col, or M11 to M44
    OURS = 3  # the names are those that our results have: mueller_matrix, or mueller_row and mueller_col


DimsCandidates = list[tuple[Evidence, Dims]]
"""Dimensions that could hold the matrix: one dimension, or two with the row first."""


class UnnamedDim(str):
    """A placeholder name, such as "dim_0", for an axis that has no name in its file."""


def is_placeholder_dim(dim: Hashable) -> bool:
    """Return whether a name is that of an `UnnamedDim`, also after it has been stored."""
    prefix, _, number = str(dim).partition("_")
    return prefix == "dim" and number.isdecimal()


def find_matrix_candidates(sizes: Sizes, coords: Variables) -> DimsCandidates:
    """Return all dimensions that could hold a Mueller matrix: two of size 4, or one with all elements."""
    candidates = find_square_candidates(sizes, 4)
    for dim, size in sizes.items():
        if size == 16 and has_element_word(dim):
            candidates.append((Evidence.NAME, (dim,)))
        elif MIN_ELEMENTS <= size <= _MAX_LABELLED_SIZE and find_element_labels(dim, coords):
            # A stacked image of 4 × 4 pixels has the same labels as a stacked matrix, but on coordinates like y and x.
            non_pixel = {
                name: coord for name, coord in coords.items() if name == dim or not is_pixel_name(name)
            }
            evidence = Evidence.NAME if find_element_labels(dim, non_pixel) else Evidence.SHAPE
            candidates.append((evidence, (dim,)))
        elif size == 16 and not _is_pixel_dim(dim, sizes):
            candidates.append((Evidence.SIZE, (dim,)))
    return candidates


def find_square_candidates(sizes: Sizes, length: int) -> DimsCandidates:
    """Return all pairs of dimensions that could hold a matrix with `length` rows and columns."""
    candidates = []
    for first, second in combinations([dim for dim, size in sizes.items() if size == length], 2):
        pair = sort_row_first(first, second)
        if is_row_col_pair(*pair):
            candidates.append((Evidence.OURS if "mueller" in split_words(first) else Evidence.NAME, pair))
        elif not (_is_pixel_dim(first, sizes) or _is_pixel_dim(second, sizes)):
            candidates.append((Evidence.SIZE, pair))
        elif len(sizes) == 2:
            candidates.append((Evidence.SHAPE, pair))
    return candidates


def _is_pixel_dim(dim: Hashable, sizes: Sizes) -> bool:
    """Return whether a dimension is known not to hold the matrix.

    Usually its name tells. A pair such as row and col belongs to an image if the two sizes differ, or are 16.
    """
    partners = [other for other in sizes if is_row_col_pair(dim, other) or is_row_col_pair(other, dim)]
    if partners:
        return sizes[dim] == 16 or all(sizes[other] != sizes[dim] for other in partners)
    return is_pixel_name(dim)


def find_partial_candidates(sizes: Sizes, coords: Variables) -> DimsCandidates:
    """Return all dimensions that could hold a part of a matrix: three rows or columns, or a few labelled elements.

    Nobody has said that there is such a part, so sizes alone count only for two adjacent axes without names.
    """
    dims = list(sizes)
    candidates = []
    for first, second in combinations([dim for dim in dims if sizes[dim] in (3, 4)], 2):
        pair = sort_row_first(first, second)
        are_unnamed = isinstance(first, UnnamedDim) and isinstance(second, UnnamedDim)
        if is_row_col_pair(*pair):
            candidates.append((Evidence.NAME, pair))
        elif are_unnamed and len(dims) > 2 and dims.index(second) == dims.index(first) + 1:
            candidates.append((Evidence.SIZE, pair))
    for dim in dims:
        if MIN_PREFIXED_ELEMENTS <= sizes[dim] < MIN_ELEMENTS:
            by_prefix = group_families(find_element_labels(dim, coords) or ())
            if any(is_matrix_family(prefix, family) for prefix, family in by_prefix.items()):
                candidates.append((Evidence.NAME, (dim,)))
    return candidates


def find_edgeless_candidates(sizes: Sizes) -> DimsCandidates:
    """Return all pairs of dimensions that could hold 3 × 4, 4 × 3 or 3 × 3 elements.

    This is for `from_partial`, where the user has said that the last row or column may be missing.
    """
    candidates = []
    for first, second in combinations([dim for dim, size in sizes.items() if size in (3, 4)], 2):
        if sizes[first] == sizes[second] == 4:
            continue
        pair = sort_row_first(first, second)
        if is_row_col_pair(*pair):
            candidates.append((Evidence.NAME, pair))
        elif len(sizes) == 2 or not (is_pixel_name(first) or is_pixel_name(second)):
            candidates.append((Evidence.SIZE, pair))
    return candidates


def select_strongest(candidates: Sequence[tuple[Evidence, _Item]]) -> list[_Item]:
    """Return all candidates that have the strongest evidence."""
    strongest = max((evidence for evidence, _ in candidates), default=None)
    return [candidate for evidence, candidate in candidates if evidence == strongest]


def require_one_candidate(
    candidates: list[Dims], sizes: Sizes, where: str, *, call_start: str, has_flag: bool
) -> Dims:
    """Return the only candidate. If there are several, raise an error that shows how to choose one.

    `call_start` is the call in that example, up to its `dims` argument: "ds.mueller(". It is empty to show only the
    argument. `has_flag` says whether the command line has ``--dims`` for the same purpose.
    """
    if len(candidates) == 1:
        return candidates[0]
    involved = [dim for dim in sizes if any(dim in candidate for candidate in candidates)]
    lengths = " or ".join(map(str, sorted({sizes[dim] for dim in involved})))
    example = [str(dim) for dim in candidates[-1]]
    hint = f"dims={tuple(example) if len(example) == 2 else example[0]!r}"
    if call_start:
        hint = call_start + hint.replace("'", '"') + ")"
    if has_flag:
        hint += f", or --dims {','.join(example)}"
    raise MuellerError(
        f"Cannot tell which dimensions of {where} hold the matrix: {format_names(involved)} all have size {lengths}. "
        f"Name them, row first: {hint}."
    )


def normalize_dims(dims: object) -> Dims:
    """Return the user's `dims` argument as a tuple of one or two dimensions. None gives an empty tuple."""
    if dims is None:
        return ()
    chosen = tuple(dims) if isinstance(dims, list | tuple) else (dims,)
    if len(chosen) not in (1, 2) or len(set(chosen)) < len(chosen):
        raise MuellerError(
            f"The matrix cannot lie along {dims!r}. Name two different dimensions, row first, or one of size 16."
        )
    return chosen


def resolve_dim_positions(chosen: Dims, dims: Dims) -> Dims:
    """Return `chosen` with each position replaced by the dimension at that position in `dims`.

    A position is written as 2, "-1" or "dim_2". A real name comes first, and an unknown name stays as it is.

    >>> resolve_dim_positions(("x", -1, "dim_0", "z"), ("y", "x", "k"))
    ('x', 'k', 'y', 'z')
    """
    dim_by_position = {}
    for position, dim in enumerate(dims):
        for spelling in (position, position - len(dims), f"dim_{position}"):
            dim_by_position[str(spelling)] = dim
    # A name is taken from `dims`, so that it keeps its type if it is an `UnnamedDim`.
    return tuple(
        dims[dims.index(name)] if name in dims else dim_by_position.get(str(name), name) for name in chosen
    )


def check_chosen_dims(chosen: Dims, sizes: Sizes, where: str, spec: Input | None) -> Dims:
    """Return the dimensions that the user has chosen. Raise unless they exist and have a shape that `spec` allows."""
    dims = resolve_dim_positions(chosen, tuple(sizes))
    absent = [dim for dim in dims if dim not in sizes]
    if absent:
        raise NoMatrixError(
            f"The matrix cannot lie along {format_names(chosen)}: there is no dimension {format_names(absent, 'or')} "
            f"in {where}. Choose among {format_names(sizes)}."
        )
    if spec is None:
        return dims
    # A name and a position may mean the same dimension.
    shape = tuple(sizes[dim] for dim in dict.fromkeys(dims))
    if not spec.fits(shape):
        raise MuellerError(
            f"The matrix cannot lie along {format_names(chosen)} of {where}: they span {' × '.join(map(str, shape))}. "
            f"Name dimensions that span {spec.format_shapes()}."
        )
    return dims


def find_matrix_sized_dims(sizes: Sizes) -> list[Hashable]:
    """Return the dimensions that could hold a matrix, judged by their sizes alone.

    >>> find_matrix_sized_dims({"y": 9, "i": 4, "j": 4}), find_matrix_sized_dims({"band": 4, "y": 9})
    (['i', 'j'], [])
    """
    of_size_4 = [dim for dim, size in sizes.items() if size == 4]
    return of_size_4 if len(of_size_4) > 1 else [dim for dim, size in sizes.items() if size == 16]


def may_be_matrix(name: Hashable, sizes: Sizes) -> bool:
    """Return whether some choice of `var` and `dims` would take this array for the matrix, or for an element."""
    return bool(parse_element(name) or find_matrix_sized_dims(sizes))
