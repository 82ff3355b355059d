"""Which dimensions of one variable hold the matrix."""

from collections.abc import Hashable, Sequence
from enum import IntEnum
from itertools import combinations, starmap
from typing import Any

from xr_mueller._core import names as elements
from xr_mueller._core.axes import FLAT, is_pixel_name, partners, row_first, words
from xr_mueller._core.operation import Input
from xr_mueller._core.order import Dims, Sizes, Variables, element_labels
from xr_mueller._errors import MuellerError, NoMatrixError, format_names


class Evidence(IntEnum):
    """Why some dimensions or variables are taken for the matrix. Stronger evidence wins, and a tie is an error."""

    SHAPE = 0
    SIZE = 1
    NAME = 2
    OURS = 3


Found = list[tuple[Evidence, Dims]]


class Unnamed(str):
    """A name such as dim_0, which stands in where a file gives an axis none."""


def _of_pixels(dim: Hashable, sizes: Sizes) -> bool:
    """Known by its name as no matrix dimension, or the row or column of an image of another shape."""
    paired = [other for other in sizes if partners(dim, other) or partners(other, dim)]
    if paired:
        return sizes[dim] == 16 or all(sizes[other] != sizes[dim] for other in paired)
    return is_pixel_name(dim)


def squares(sizes: Sizes, length: int) -> Found:
    """All pairs of dimensions, row first, that could hold a matrix with sides of that length."""
    found = []
    for a, b in combinations([dim for dim, size in sizes.items() if size == length], 2):
        pair = row_first(a, b)
        if partners(*pair):
            found.append((Evidence.OURS if "mueller" in words(a) else Evidence.NAME, pair))
        elif not (_of_pixels(a, sizes) or _of_pixels(b, sizes)):
            found.append((Evidence.SIZE, pair))
        elif len(sizes) == 2:
            found.append((Evidence.SHAPE, pair))
    return found


def candidates(sizes: Sizes, coords: Variables) -> Found:
    """All dimensions that could hold a Mueller matrix: as a square, or its elements one after another."""
    found = squares(sizes, 4)
    for dim, size in sizes.items():
        if size == 16 and not FLAT.isdisjoint(words(dim)):
            found.append((Evidence.NAME, (dim,)))
        elif 8 < size <= 20 and element_labels(dim, coords):
            # A stacked image of 4 × 4 pixels has the labels of a stacked matrix, but not its names.
            others = {name: coord for name, coord in coords.items() if name == dim or not is_pixel_name(name)}
            found.append((Evidence.NAME if element_labels(dim, others) else Evidence.SHAPE, (dim,)))
        elif size == 16 and not _of_pixels(dim, sizes):
            found.append((Evidence.SIZE, (dim,)))
    return found


def parts(sizes: Sizes, coords: Variables) -> Found:
    """All dimensions that could hold a part of one: three rows or columns, or a few labelled elements."""
    dims, found = list(sizes), []
    for a, b in combinations([dim for dim in dims if sizes[dim] in (3, 4)], 2):
        if partners(*(pair := row_first(a, b))):
            found.append((Evidence.NAME, pair))
        elif (
            isinstance(a, Unnamed)
            and isinstance(b, Unnamed)
            and len(dims) > 2
            and dims.index(b) == dims.index(a) + 1
        ):
            found.append((Evidence.SIZE, pair))
    for dim in (dim for dim in dims if elements.FEW <= sizes[dim] < elements.SEVERAL):
        if any(starmap(elements.is_meant, elements.families(element_labels(dim, coords) or ()).items())):
            found.append((Evidence.NAME, (dim,)))
    return found


def oblongs(sizes: Sizes) -> Found:
    """All pairs of dimensions that could hold 3 × 4, 4 × 3 or 3 × 3, once the user has said that some do."""
    found = []
    for a, b in combinations([dim for dim, size in sizes.items() if size in (3, 4)], 2):
        if 3 in (sizes[a], sizes[b]) and partners(*(pair := row_first(a, b))):
            found.append((Evidence.NAME, pair))
        elif 3 in (sizes[a], sizes[b]) and (len(sizes) == 2 or not (is_pixel_name(a) or is_pixel_name(b))):
            found.append((Evidence.SIZE, pair))
    return found


def strongest(found: Sequence[tuple[Evidence, Any]]) -> list[Any]:
    best = max((evidence for evidence, _ in found), default=None)
    return [candidate for evidence, candidate in found if evidence == best]


def matrix_like(sizes: Sizes) -> list[Hashable]:
    """The dimensions that could hold a matrix, judged by their sizes alone.

    >>> matrix_like({"y": 9, "i": 4, "j": 4}), matrix_like({"band": 4, "y": 9})
    (['i', 'j'], [])
    """
    fours = [dim for dim, size in sizes.items() if size == 4]
    return fours if len(fours) > 1 else [dim for dim, size in sizes.items() if size == 16]


def may_be_matrix(name: Hashable, sizes: Sizes) -> bool:
    """Whether some choice of `var` and `dims` would take this array for the matrix, or for an element."""
    return bool(elements.parse(name) or matrix_like(sizes))


def only(best: list[Dims], sizes: Sizes, where: str, call: str) -> Dims:
    """The one candidate, or an error that lists them. `call` is the start of the call that takes `dims`."""
    if len(best) == 1:
        return best[0]
    involved = [dim for dim in sizes if any(dim in candidate for candidate in best)]
    lengths = " or ".join(map(str, sorted({sizes[dim] for dim in involved})))
    example = [str(dim) for dim in best[-1]]
    cure = f"dims={tuple(example) if len(example) == 2 else example[0]!r}"
    cure = call + cure.replace("'", '"') + ")" if call else cure
    raise MuellerError(
        f"Cannot tell which dimensions of {where} hold the matrix: {format_names(involved)} all have size {lengths}. "
        f"Name them, row first: {cure}{'' if 'array' in call else ', or --dims ' + ','.join(example)}."
    )


def with_positions(chosen: Dims, dims: Dims) -> Dims:
    """The dimensions that are meant. One may be given by its position: 2, "-1" or "dim_2"."""
    places = {str(word): dim for k, dim in enumerate(dims) for word in (k, k - len(dims), f"dim_{k}")}
    return tuple(dims[dims.index(each)] if each in dims else places.get(str(each), each) for each in chosen)


def spanned(chosen: Dims, sizes: Sizes, where: str, wanted: Input | None) -> Dims:
    """The dimensions that the user has chosen, if they are there and have the shape that is `wanted`."""
    dims, cannot = with_positions(chosen, tuple(sizes)), f"The matrix cannot lie along {format_names(chosen)}"
    if absent := [dim for dim in dims if dim not in sizes]:
        raise NoMatrixError(
            f"{cannot}: there is no dimension {format_names(absent, 'or')} in {where}. Choose among {format_names(sizes)}."
        )
    if wanted and not wanted.fits(shape := tuple(sizes[dim] for dim in dict.fromkeys(dims))):
        have = " × ".join(map(str, shape))
        raise MuellerError(
            f"{cannot} of {where}: they span {have}. Name dimensions that span {wanted.spans()}."
        )
    return dims
