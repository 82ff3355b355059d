"""Choose chunks that are worth a task, fit in memory, and cut no stored chunk."""

from collections.abc import Collection, Hashable, Mapping
from math import prod
from numbers import Integral
from typing import Any

from xr_mueller._cube.order import Sizes
from xr_mueller._errors import MuellerError, is_count, listing

AIM = 16 * 2**20  # bytes to which small chunks are joined
MOST = 128 * 2**20  # bytes above which a chunk is cut, where it can be

Shape = dict[Hashable, int]
Names = Collection[Hashable]


def join(sizes: Sizes, unit: Sizes, itemsize: int, *, whole: Names = (), fixed: Names = ()) -> Shape:
    """Join chunks of shape `unit` up to about `AIM`: along `whole` first, then the last dimension first.

    >>> join({"t": 100, "y": 512, "x": 512}, {"t": 1, "y": 16, "x": 16}, 16)
    {'t': 4, 'y': 512, 'x': 512}
    """
    shape = {dim: max(1, min(unit.get(dim, 1), size)) for dim, size in sizes.items()}
    joined = shape | {dim: sizes[dim] for dim in whole if dim not in fixed}
    if prod(joined.values()) * itemsize <= MOST:
        shape = joined
    for dim in reversed([dim for dim in sizes if dim not in fixed]):
        room = AIM // (prod(shape.values()) * itemsize)
        if room > 1 and sizes[dim] > shape[dim]:
            shape[dim] = min(sizes[dim], shape[dim] * _even(-(-sizes[dim] // shape[dim]), room))
    return shape


def cut(shape: Sizes, itemsize: int, *, fixed: Names = ()) -> Shape:
    """Cut a chunk larger than `MOST` down to about `AIM`, the first dimension first.

    >>> cut({"t": 10, "y": 4000, "x": 1000}, 64)
    {'t': 1, 'y': 250, 'x': 1000}
    """
    shape = dict(shape)
    if prod(shape.values()) * itemsize > MOST:
        for dim in shape:
            if dim not in fixed:
                slab = prod(shape.values()) // shape[dim] * itemsize
                shape[dim] = _even(shape[dim], max(1, AIM // slab))
    return shape


def _even(total: int, most: int) -> int:
    """The size of the fewest, nearly equal pieces of at most `most` that cover `total`."""
    pieces = -(-total // most)
    return -(-total // pieces)


def check_chunks(chunks: Any, sizes: Sizes) -> Shape:
    """The chunk sizes that the user asks for, with -1 for a whole dimension resolved."""
    if chunks is None or (isinstance(chunks, str) and chunks == "auto"):
        return {}
    if not isinstance(chunks, Mapping):
        raise MuellerError(f"chunks must map dimensions to sizes, as in {{'y': 512}}, not be {chunks!r}.")
    shape = {}
    for dim, size in chunks.items():
        if dim not in sizes:
            raise MuellerError(f"Cannot chunk {dim!r}: the dimensions are {listing(sizes) or 'none'}.")
        if isinstance(size, str) and size == "auto":
            continue
        if not (is_count(size) or (isinstance(size, Integral) and size == -1)):
            raise MuellerError(
                f"The chunk size of {dim!r} is {size!r}. Give a whole number above 0, or -1 for all of it."
            )
        shape[dim] = max(1, sizes[dim] if size == -1 else min(int(size), sizes[dim]))
    return shape
