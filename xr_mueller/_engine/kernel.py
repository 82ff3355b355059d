"""The description of a kernel, and the allocation of its results.

A kernel is a formula with the shapes and dtypes of its inputs and results. The "core" shape is that of the numbers
of one pixel, as for numpy's gufuncs. The "working" dtype is float32 or float64, and follows from the first input.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cache
from itertools import repeat
from operator import is_
from typing import Any, NamedTuple

import numpy as np

Axes = tuple[int, ...]  # one integer for each axis: a shape, strides, or an order of the axes

# The two orders of the elements of a 4 × 4 matrix that strides can express.
ROW_MAJOR = tuple(range(16))
COLUMN_MAJOR = tuple(4 * row + column for column in range(4) for row in range(4))

FLOAT32 = np.dtype(np.float32)
FLOAT64 = np.dtype(np.float64)

CACHE_LINE_BYTES = 64
# From this size on, a copy uses non-temporal stores, which bypass the CPU cache.
MIN_NONTEMPORAL_BYTES = 2**21
_MEMORY_PAGE_BYTES = 4096
# Values between two planes of one array. Planes with equal offsets in a page would compete for one cache set.
_PLANE_PADDING = 16


class KernelProfile(Enum):
    """What limits the speed of a formula, and therefore how it is compiled and run.

    Attributes
    ----------
    lane_bytes
        The size of the numbers that the formula mostly computes on, or 0 for the size of its input's numbers.
        The smaller they are, the more pixels fit in a register.
    is_memory_bound
        The formula takes about as long as reading its input. It gets a loop of its own for dense arrays.
    is_heavy
        The formula has much arithmetic. Threads pay off on fewer pixels, and it may use `defer_lanes`.
    """

    LIGHT = 8, False, False  # little arithmetic, in float64
    LIGHT_INPUT_DTYPE = 0, False, False  # little arithmetic, in the dtype of the input
    COPY = 0, True, False  # almost no arithmetic
    TEST = 4, True, False  # a test that tries float32 first, whatever the dtype of the input
    TEST_AND_REPAIR = 4, True, True  # such a test, and much arithmetic for the pixels that fail it
    HEAVY = 8, False, True  # much arithmetic, in float64
    HEAVY_INPUT_DTYPE = 0, False, True  # much arithmetic, in the dtype of the input

    def __init__(self, lane_bytes: int, is_memory_bound: bool, is_heavy: bool) -> None:
        self.lane_bytes = lane_bytes
        self.is_memory_bound = is_memory_bound
        self.is_heavy = is_heavy


class CoreSpec(NamedTuple):
    """The numbers of one pixel, in an input or a result of a kernel."""

    shape: Axes = ()
    dtype: str | None = None  # None for the working dtype, and "complex" for complex numbers of its precision
    is_packed: bool = False  # for a result: whether its numbers lie together in memory, and not in planes


@dataclass(frozen=True, eq=False)
class Kernel:
    """A formula, with all that is needed to compile it."""

    # Takes a value for each input, and returns one for each result. A value with a core shape is a flat list.
    # A complex result is a pair: its real part and its imaginary part. Only the first input may be complex. It is
    # a flat list in which real and imaginary parts alternate.
    formula: Callable[..., Sequence[Any]]
    inputs: tuple[CoreSpec, ...]  # one for each argument of the formula
    results: tuple[CoreSpec, ...]  # one for each value that the formula returns
    profile: KernelProfile  # how the formula is compiled and run
    # Whether the first result has the layout of the first input: one array, or one array for each component.
    rewrites_input: bool
    # The name and the options of the formula. None if its source is not ours, so that it cannot be cached on disk.
    cache_key: str | None
    # With this message, the formula returns one more value: a mask. If it is True for any pixel, the call raises.
    error_message: str | None


class Operand(NamedTuple):
    """An input or an output of a compiled loop."""

    dtype: np.dtype
    shape: tuple[Any, ...] = ()  # the core shape. A letter stands for a size that is known only at the call
    array_count: int = 1  # above 1 if each component is an array of its own
    per_pixel: bool = True  # False for an array without pixel axes, such as a table

    def gufunc_dims(self) -> tuple[int | str, ...]:
        """Return the core dimensions in the signature of the gufunc. They include the run of pixels, "n"."""
        return ("n", *self.shape) if self.per_pixel else self.shape

    def split_complex(self) -> list["Operand"]:
        """Return the real and the imaginary part of a complex operand, and any other operand as it is."""
        if self.dtype.kind != "c":
            return [self]
        part = self._replace(dtype=np.finfo(self.dtype).dtype)
        return [part, part]


def working_dtype(dtypes: Iterable[np.dtype]) -> np.dtype:
    """Return float32 if all dtypes are float16, float32 or complex64, and otherwise float64."""
    for dtype in dtypes:
        if dtype.char not in "efF":
            return FLOAT64
    return FLOAT32


@cache
def resolve_dtype(spec: CoreSpec, working: np.dtype) -> np.dtype:
    """Return the dtype that `spec` stands for, given the `working` dtype."""
    if spec.dtype == "complex":
        return np.result_type(working, np.complex64)
    return np.dtype(spec.dtype) if spec.dtype else working


def allocate_results(
    kernel: Kernel,
    array_count: int,
    working: np.dtype,
    template: np.ndarray,
    order: Axes,
    out: Sequence[Any] | None,
) -> list[np.ndarray]:
    """Return an array for each result: the one in `out`, or a new one where `out` has None.

    The first input consists of `array_count` arrays, and `template` is one of them. New arrays have its pixel
    shape, and their pixel axes lie in memory in the given `order`.
    """
    if out and not any(map(is_, out, repeat(None))):  # no item is None; a generator would be slower
        return list(out)
    if not kernel.rewrites_input:
        results = []
        other_specs = kernel.results
    else:
        if array_count > 1:
            results = _allocate_planes(array_count, working, template, order)
        else:
            results = [allocate_like_input(template, working)]
        other_specs = kernel.results[1:]
    results += [allocate_result(spec, working, template, order) for spec in other_specs]
    if not out:
        return results
    return [new if given is None else given for new, given in zip(results, out, strict=True)]


def allocate_like_input(template: np.ndarray, working: np.dtype) -> np.ndarray:
    """Return an empty array with the layout of `template`, placed so that a large copy runs at full speed.

    Non-temporal stores need whole cache lines, so a large C-contiguous array starts on a line. It also starts half
    a page from the template, because a load waits for an earlier store to the same offset in any page.
    """
    if template.size * working.itemsize < MIN_NONTEMPORAL_BYTES or not template.flags.c_contiguous:
        return np.empty_like(template, working)
    buffer = np.empty(template.size + _MEMORY_PAGE_BYTES // working.itemsize, working)
    template_line = template.ctypes.data & -CACHE_LINE_BYTES
    offset_bytes = (template_line + _MEMORY_PAGE_BYTES // 2 - buffer.ctypes.data) % _MEMORY_PAGE_BYTES
    start = offset_bytes // working.itemsize
    return buffer[start : start + template.size].reshape(template.shape)


def allocate_result(spec: CoreSpec, working: np.dtype, template: np.ndarray, order: Axes) -> np.ndarray:
    """Return an empty result with the pixel shape of `template`, whose pixel axes lie in memory in that `order`.

    The core axes come last in the shape. Unless the result is packed, they come first in memory. Each component is
    then a contiguous plane, which is fastest to write.
    """
    core_ndim = len(spec.shape)
    pixel_ndim = len(order)
    dtype = resolve_dtype(spec, working)
    if not core_ndim and order == tuple(range(pixel_ndim)):
        return np.empty(template.shape[:pixel_ndim], dtype)
    pixel_shape = tuple(template.shape[axis] for axis in order)
    if spec.is_packed:
        array = np.empty(pixel_shape + spec.shape, dtype)
        return array.transpose(*map(order.index, range(pixel_ndim)), *range(pixel_ndim, array.ndim))
    pixel_axes = [core_ndim + order.index(axis) for axis in range(pixel_ndim)]
    return np.empty(spec.shape + pixel_shape, dtype).transpose(*pixel_axes, *range(core_ndim))


def stack_planes(planes: list[np.ndarray], core: Axes, dtype: np.dtype) -> np.ndarray:
    """Return one array from a plane for each component, with the `core` shape last. The planes are broadcast.

    The list is emptied, so that each plane can be freed as soon as it has been copied.
    """
    pixel_shape = np.broadcast_shapes(*(plane.shape for plane in planes))
    stack = np.empty((len(planes), *pixel_shape), dtype)
    for k in range(len(stack)):
        stack[k] = planes.pop(0)
    return np.moveaxis(stack.reshape(core + pixel_shape), range(len(core)), range(-len(core), 0))


def _allocate_planes(count: int, working: np.dtype, template: np.ndarray, order: Axes) -> list[np.ndarray]:
    """Return `count` empty arrays with the shape of `template`, whose axes lie in memory in that `order`.

    They are views of one padded array. Separate arrays would all start at the same offset in a page.
    """
    planes = np.empty((count, template.size + _PLANE_PADDING), working)[:, : template.size]
    shape_in_memory = [template.shape[axis] for axis in order]
    inverse_order = [order.index(axis) for axis in range(len(order))]
    return [plane.reshape(shape_in_memory).transpose(inverse_order) for plane in planes]
