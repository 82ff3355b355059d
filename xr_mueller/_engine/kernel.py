"""What a kernel takes and gives, and how its results lie in memory."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cache, lru_cache
from itertools import product, repeat
from operator import attrgetter, is_
from typing import Any, NamedTuple

import numpy as np

# ---
# Viewing arrays of any strides as few long runs of pixels, without a copy.


Axes = tuple[int, ...]
# The two orders of a 4 × 4 block that strides can express.
BY_ROWS, BY_COLUMNS = tuple(range(16)), tuple(4 * (k % 4) + k // 4 for k in range(16))

# Below this, a run spends more time starting and ending than in full registers.
_SHORT = 48
# Runs across a short last axis pass over the same memory several times. This many pixels stay in the cache.
_BLOCK = 48
_STRIDES = attrgetter("strides")


class Runs(NamedTuple):
    """Views of all the operands, and the shape of their pixel axes. The last of these is the run."""

    views: list[np.ndarray]
    shape: Axes


@lru_cache(256)
def memory_order(strides: Axes) -> Axes:
    """The axes, from the slowest in memory to the fastest."""
    return tuple(sorted(range(len(strides)), key=lambda axis: -(abs(strides[axis]) or math.inf)))


def as_runs(arrays: list[np.ndarray], order: Axes) -> list[Runs]:
    """Merge the pixel axes that follow each other in all the arrays, and put a long one last."""
    ndim, shape = len(order), arrays[0].shape
    merged, in_order = _merged(shape, order, *map(_STRIDES, arrays))
    if not in_order:
        arrays = [array.transpose(*order, *range(ndim, array.ndim)) for array in arrays]
    if merged != arrays[0].shape[:ndim]:
        arrays = [
            array.reshape(merged + array.shape[ndim:] if array.ndim > ndim else merged) for array in arrays
        ]
    if merged[-1] >= _SHORT or merged[-1] == max(merged):
        return [Runs(arrays, merged)]

    axis = max(range(len(merged)), key=lambda axis: (min(merged[axis], _SHORT), axis))
    whole = merged[axis] - merged[axis] % _BLOCK
    parts = []
    for span, length in ((slice(whole), _BLOCK), (slice(whole, None), merged[axis] - whole)):
        views = [array[(slice(None),) * axis + (span,)] for array in arrays]
        if views[0].size:
            views = [v.reshape(*v.shape[:axis], -1, length, *v.shape[axis + 1 :]) for v in views]
            views = [np.moveaxis(view, axis + 1, len(merged)) for view in views]
            parts.append(Runs(views, views[0].shape[: len(merged) + 1]))
    return parts


@lru_cache(256)
def _merged(shape: Axes, order: Axes, *all_strides: Axes) -> tuple[Axes, bool]:
    """The merged shape, and whether the axes are in their `order` already."""
    merged: list[int] = []
    outer = None
    for axis in (axis for axis in order if shape[axis] > 1):
        if outer is not None and all(s[outer] == s[axis] * shape[axis] for s in all_strides):
            merged[-1] *= shape[axis]
        else:
            merged.append(shape[axis])
        outer = axis
    return tuple(merged) or (1,), list(order) == sorted(order)


def pieces(shape: tuple[int, ...], pixels: int) -> Iterator[tuple[slice, ...]]:
    """Indices that cut a shape into blocks of at most about that many pixels."""
    axis = 0
    while math.prod(shape[axis + 1 :]) > pixels:
        axis += 1
    step = pixels // math.prod(shape[axis + 1 :])
    if axis == len(shape) - 1:
        step += -step % 64
    for *outer, start in product(*map(range, shape[:axis]), range(0, shape[axis], step)):
        yield (*(slice(k, k + 1) for k in outer), slice(start, start + step))


# ---
# What a kernel takes and gives, and how its results lie in memory.


SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
LINE, LARGE = 64, 2**21  # bytes: of a line of the cache, and of a copy that goes past the cache
_PAGE = 4096


class KernelProfile(Enum):
    """What limits a formula, and so how it is run.

    `lane_bytes` is the size of the numbers that it mostly computes on, or 0 for that of its data: the smaller,
    the more pixels fit in a register. If it `streams`, it takes about as long as its memory does, and gets a loop
    of its own for dense arrays. If it is `heavy`, threads pay off on fewer pixels.
    """

    MEMORY = 8, False, False
    COPY = 0, True, False
    TEST = 4, True, False  # in float32 first, whatever the data
    MEND = 4, True, True  # a test, and much arithmetic for what fails it
    HEAVY = 8, False, True
    HEAVY_AS_GIVEN = 0, False, True
    NUMPY = None, False, False  # not compiled: the formula takes and gives whole arrays

    def __init__(self, lane_bytes: int | None, streams: bool, heavy: bool) -> None:
        self.lane_bytes, self.streams, self.heavy = lane_bytes, streams, heavy


class CoreSpec(NamedTuple):
    """The numbers of one pixel. Without a `dtype` they have the working one; "complex" has its precision."""

    shape: Axes = ()
    dtype: str | None = None


class Operand(NamedTuple):
    """An input or output of a formula: `arrays` arrays, each with that `shape` after the pixels.

    A letter in the shape stands for a size that is known only at the call.
    """

    dtype: np.dtype
    shape: tuple[Any, ...] = ()
    arrays: int = 1
    per_pixel: bool = True

    def axes(self) -> tuple[int | str, ...]:
        return ("n", *self.shape) if self.per_pixel else self.shape

    def reals(self) -> list["Operand"]:
        """Complex numbers are written as two real arrays."""
        return [self._replace(dtype=np.finfo(self.dtype).dtype)] * 2 if self.dtype.kind == "c" else [self]


@dataclass(frozen=True, eq=False)
class Kernel:
    """The formula takes a value for each input, and returns one for each result.

    With a core shape, a value is a flat list. A complex one is a pair: its real and its imaginary part.
    """

    formula: Callable[..., Sequence[Any]]
    inputs: tuple[CoreSpec, ...]
    results: tuple[CoreSpec, ...]
    pace: KernelProfile
    rewrites: bool  # whether the first result is laid out as the first input: in one array, or many
    identity: str | None  # its name and options; None if its source is not ours, so that it cannot be cached


def working_dtype(dtypes: Iterable[np.dtype]) -> np.dtype:
    """float32 if all have that precision or less, and otherwise float64."""
    for dtype in dtypes:
        if dtype.char not in "efF":
            return DOUBLE
    return SINGLE


@cache
def dtype_of(form: CoreSpec, working: np.dtype) -> np.dtype:
    if form.dtype == "complex":
        return np.result_type(working, np.complex64)
    return np.dtype(form.dtype) if form.dtype else working


def allocate(
    kernel: Kernel, count: int, working: np.dtype, model: np.ndarray, order: Axes, out: Sequence[Any] | None
) -> list[np.ndarray]:
    """The results that `out` lacks, their pixels in the `order` of `model`, one of `count` input arrays."""
    if out and not any(map(is_, out, repeat(None))):
        return list(out)
    if kernel.rewrites and count > 1:
        # Planes of one array, a little apart: separate arrays would all compete for one place in the cache.
        planes = np.empty((count, model.size + 16), working)[:, : model.size]
        shape, back = [model.shape[axis] for axis in order], [order.index(axis) for axis in range(len(order))]
        fresh = [plane.reshape(shape).transpose(back) for plane in planes]
    else:
        fresh = [rewritten_like(model, working)] if kernel.rewrites else []
    fresh += [empty(form, working, model, order) for form in kernel.results[kernel.rewrites :]]
    return [new if given is None else given for new, given in zip(fresh, out, strict=True)] if out else fresh


def rewritten_like(model: np.ndarray, working: np.dtype) -> np.ndarray:
    """Laid out as the `model`, and placed so that dense matrices go past the cache at full speed.

    That takes whole lines, and a start half a page from the model's: a load waits for an earlier store
    to the same place in any page.
    """
    if model.size * working.itemsize < LARGE or not model.flags.c_contiguous:
        return np.empty_like(model, working)
    room = np.empty(model.size + _PAGE // working.itemsize, working)
    start = ((model.ctypes.data & -LINE) + _PAGE // 2 - room.ctypes.data) % _PAGE // working.itemsize
    return room[start : start + model.size].reshape(model.shape)


def empty(form: CoreSpec, working: np.dtype, model: np.ndarray, order: Axes) -> np.ndarray:
    """Components lie plane by plane, which is fastest to write."""
    rank, ndim, dtype = len(form.shape), len(order), dtype_of(form, working)
    if not rank and order == tuple(range(ndim)):
        return np.empty(model.shape[:ndim], dtype)
    array = np.empty(form.shape + tuple(model.shape[axis] for axis in order), dtype)
    return array.transpose(*(rank + order.index(axis) for axis in range(ndim)), *range(rank))


def joined(planes: list[np.ndarray], core: Axes, dtype: np.dtype) -> np.ndarray:
    """One array with the `core` shape last. The list is emptied, so that each plane is freed as it is moved."""
    whole = np.empty((len(planes), *np.broadcast_shapes(*(plane.shape for plane in planes))), dtype)
    for k in range(len(whole)):
        whole[k] = planes.pop(0)
    return np.moveaxis(whole.reshape(core + whole.shape[1:]), range(len(core)), range(-len(core), 0))
