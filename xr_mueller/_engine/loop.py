"""Compiling a kernel: emitting the loop over a run of pixels around its formula, and building a numba gufunc."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial, reduce
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from xr_mueller._compat.numba import (
    ArrayStruct,
    TargetContext,
    allocate_on_stack,
    for_range,
    for_slice,
    processor,
    unpack_arrays,
    unpack_tuple,
    unwrap_gufunc,
    void_value,
)
from xr_mueller._engine.cache import FunctionSource, load_or_compile
from xr_mueller._engine.kernel import CACHE_LINE_BYTES, MIN_NONTEMPORAL_BYTES, Kernel, Operand
from xr_mueller._engine.lanes import InputLanes, Lanes, Mask, MaskedCopy
from xr_mueller._engine.memory import Component, InputAccess, OperandAccess, OutputAccess, register_bytes
from xr_mueller._engine.registers import INT64, PackedPixels, PlanarPixels

# A loop that only reads gets more bandwidth from memory if it reads in several places in turn. So a run is cut
# into blocks, and each block into several streams.
_STREAMS_PER_BLOCK = 3
# With these lengths, the streams do not compete for the same cache sets. A heavy kernel has short streams,
# because it may defer pixels, and returns to them after each block.
_STREAM_PIXELS = 16112
_STREAM_PIXELS_IF_HEAVY = 1008
_DENSE_PREFETCH_BYTES = 3072  # for all streams together
# These processors read fastest from one stream, if it is prefetched this many bytes ahead.
_SINGLE_STREAM_PREFETCH_BYTES = {"znver5": 8192}

_Access = TypeVar("_Access", bound=OperandAccess)
# Emits a loop over one run, given a builder and the arrays of all inputs and outputs.
_EmitLoop = Callable[[ir.IRBuilder, list[ArrayStruct]], None]


class _Accesses(NamedTuple):
    """The access to all operands, for one width of vectors."""

    inputs: list[InputAccess]
    outputs: list[OutputAccess]  # two for a complex output
    width: int  # the number of lanes


class _ScalarTarget(NamedTuple):
    """The place for one vector of an output that has one number for each pixel, in any layout."""

    vector_type: ir.VectorType
    store: Callable[[ir.Value], None]  # emits the code that writes the vector

    def write(self, vectors: Sequence[ir.Value]) -> None:
        (vector,) = vectors
        self.store(vector)


_Target = PlanarPixels | PackedPixels | _ScalarTarget


def compile_kernel(kernel: Kernel, inputs: list[Operand], outputs: list[Operand]) -> Callable[..., object]:
    """Return the gufunc of a kernel for these operands. It is cached on disk if the kernel has a cache key."""
    width = register_bytes() // (kernel.profile.lane_bytes or inputs[0].dtype.itemsize)

    def emit_loop(builder: ir.IRBuilder, arrays: list[ArrayStruct]) -> None:
        _FormulaLoop(kernel, inputs, outputs, width, builder, arrays).emit()

    cache_key = (kernel.cache_key, width) if kernel.cache_key else None
    return build_gufunc(emit_loop, inputs, outputs, cache_key)


def build_gufunc(
    emit_loop: _EmitLoop, inputs: list[Operand], outputs: list[Operand], cache_key: object
) -> Callable[..., object]:
    """Return a gufunc whose body is the code of `emit_loop`.

    The gufunc takes all input arrays and then all output arrays. Their last pixel axis, the run, is a core
    dimension. Together with the operands, `cache_key` must identify the code. With None, it is not cached on disk.
    """
    input_arrays = _list_arrays(inputs)
    output_arrays = _list_arrays(outputs)
    arrays = input_arrays + output_arrays

    # A gufunc learns the size of a core dimension only from an input. So a dummy first input has all fixed sizes.
    fixed_sizes = {size for array in arrays for size in array.shape if isinstance(size, int)}
    dummy_shape = tuple(sorted({1, *fixed_sizes}))
    dummy = Operand(np.dtype(np.uint8), dummy_shape, per_pixel=False)
    types = numba.void(*map(_to_numba_type, [dummy, *arrays]))
    layout = f"{_format_core_dims([dummy, *input_arrays])}->{_format_core_dims(output_arrays)}"

    # The body of a gufunc must have a fixed number of parameters, so it is made from text.
    names = ", ".join(f"a{k}" for k in range(len(arrays)))
    source = FunctionSource(
        parameters=f"sizes, {names}",
        body=f"run_loop(({names},))",
        namespace={"run_loop": _make_loop_intrinsic(emit_loop)},
        make_decorator=partial(numba.guvectorize, [types], layout, target="cpu"),
    )
    gufunc = load_or_compile(source, None if cache_key is None else (cache_key, inputs, outputs))
    call = partial(unwrap_gufunc(gufunc), np.zeros(dummy.shape, dummy.dtype))
    # Lanes that hold NaN, or whose result is discarded, set the floating-point flags. numpy must not warn of them.
    return np.errstate(all="ignore")(call)


@contextmanager
def for_each_vector(
    builder: ir.IRBuilder, begin: ir.Value, end: ir.Value, width: int
) -> Iterator[tuple[ir.Value, ir.Value]]:
    """Emit a loop over the pixels from `begin` to `end`. Yield the first pixel of a vector, and its pixel count.

    `begin` may be a little below zero. The first vector then starts at zero, and is shorter.
    """
    with for_slice(builder, begin, end, INT64(width)) as index:
        start = builder.select(builder.icmp_signed("<", index, INT64(0)), INT64(0), index)
        stop = _emit_min(builder, builder.add(index, INT64(width)), end)
        yield start, builder.sub(stop, start)


class _FormulaLoop:
    """Emits the loop of a kernel over one run of pixels.

    The run is cut into blocks. The code for a block has up to three loops, each with its own copy of the formula:

    1. The dense loop, for the full vectors of dense matrices. A memory-bound kernel has no time to test the
       layout for each vector.
    2. The strided loop, for any strides and for the ends of the run.
    3. The deferred loop, for the pixels that the formula has passed to `defer_lanes`.
    """

    def __init__(
        self,
        kernel: Kernel,
        inputs: list[Operand],
        outputs: list[Operand],
        width: int,
        builder: ir.IRBuilder,
        arrays: list[ArrayStruct],
    ) -> None:
        """Emit the code before the loop: the tests of the layouts, and the variables on the stack."""
        self.kernel = kernel
        self.inputs = inputs
        self.outputs = outputs
        self.builder = builder
        self.arrays = arrays
        profile = kernel.profile
        itemsize = inputs[0].dtype.itemsize

        strided_width = width
        if profile.is_memory_bound and kernel.rewrites_input:
            # Planes are copied fastest in whole lines.
            strided_width = max(width, CACHE_LINE_BYTES // itemsize)
        self.strided = self._create_accesses(strided_width)
        self.dense = self.strided if strided_width == width else self._create_accesses(width)

        self.block_pixels = _STREAMS_PER_BLOCK * (
            _STREAM_PIXELS_IF_HEAVY if profile.is_heavy else _STREAM_PIXELS
        )
        # The indices of the deferred pixels: up to one block, and less than a vector from the block before.
        self.deferred = (
            allocate_on_stack(builder, INT64, self.block_pixels + width) if profile.is_heavy else None
        )
        self.deferred_count = allocate_on_stack(builder, INT64)
        builder.store(INT64(0), self.deferred_count)
        self.formula_defers = False  # known once the formula has run

        self.run_length = builder.extract_value(arrays[0].shape, 0)
        min_large_pixels = MIN_NONTEMPORAL_BYTES // (16 * itemsize)
        self.is_large = builder.icmp_signed(">=", self.run_length, INT64(min_large_pixels))

    def emit(self) -> None:
        """Emit the loop over the blocks."""
        b = self.builder
        has_dense_loop = (
            self.kernel.profile.is_memory_bound
            and self.inputs[0].shape == (4, 4)
            and all(access.is_scalar for access in self.dense.inputs[1:])
        )
        first = self.strided.inputs[0].aligned_loop_start(self.run_length)
        with for_slice(b, first, self.run_length, INT64(self.block_pixels)) as begin:
            end = _emit_min(b, b.add(begin, INT64(self.block_pixels)), self.run_length)
            if has_dense_loop:
                begin = self._emit_dense_loop(begin, end)
            self._emit_strided_loop(begin, end)
            if self.formula_defers:
                self._emit_deferred_loop(is_last_block=b.icmp_signed("==", end, self.run_length))
        with b.if_then(self.is_large):
            b.fence("seq_cst")  # non-temporal stores are not ordered with other stores

    def _create_accesses(self, width: int) -> _Accesses:
        """Return the access to each operand, for vectors of `width` lanes."""
        remaining_arrays = iter(self.arrays)

        def create(access_type: type[_Access], operand: Operand) -> _Access:
            components = []
            for array in islice(remaining_arrays, operand.array_count):
                components += _locate_components(self.builder, array, operand.shape)
            return access_type(self.builder, components, operand.shape, operand.dtype, width)

        inputs = [create(InputAccess, operand) for operand in self.inputs]
        outputs = [create(OutputAccess, part) for operand in self.outputs for part in operand.split_complex()]
        return _Accesses(inputs, outputs, width)

    def _emit_dense_loop(self, begin: ir.Value, end: ir.Value) -> ir.Value:
        """Emit the loop for dense matrices, and return the index of the first pixel that it leaves undone.

        The loop does nothing unless the other inputs are shared, rewritten matrices are dense too, and the other
        outputs are planar.
        """
        b = self.builder
        (matrices, *other_inputs), outputs, width = self.dense
        dense_outputs = outputs[:1] if self.kernel.rewrites_input else []
        planar_outputs = outputs[len(dense_outputs) :]
        conditions = [access.is_dense for access in (matrices, *dense_outputs)]
        conditions += [access.is_shared() for access in other_inputs]
        conditions += [access.is_planar for access in planar_outputs]

        single_stream_bytes = _SINGLE_STREAM_PREFETCH_BYTES.get(processor().name)
        streams = 1 if dense_outputs or single_stream_bytes else _STREAMS_PER_BLOCK
        prefetch_bytes = single_stream_bytes or _DENSE_PREFETCH_BYTES // streams
        vectors_per_stream = b.udiv(b.sub(end, begin), INT64(streams * width))
        applies = reduce(b.and_, conditions)
        stream_pixels = b.select(applies, b.mul(vectors_per_stream, INT64(width)), INT64(0))
        stop = b.add(begin, b.mul(stream_pixels, INT64(streams)))
        prefetch_distance = INT64(max(prefetch_bytes, 16 * matrices.itemsize * width))
        shared_values = [access.load_shared() for access in other_inputs]

        # The outer loop moves along the first stream, and the inner loop takes one vector from each stream.
        with (
            for_slice(b, begin, b.add(begin, stream_pixels), INT64(width)) as start_in_first_stream,
            for_slice(b, start_in_first_stream, stop, stream_pixels) as start,
        ):
            pixels = matrices.dense_pixels(start)
            if self.kernel.profile.lane_bytes == 4:
                # Prefetch between the loads. All lines at once would stall the arithmetic.
                pixels.prefetch_distance = prefetch_distance
            else:
                pixels.prefetch(prefetch_distance)
            targets: list[_Target] = [access.dense_target(start, self.is_large) for access in dense_outputs]
            targets += [access.planar_pixels(start) for access in planar_outputs]
            self._emit_formula(
                [pixels, *shared_values],
                [nullcontext(target) for target in targets],
                partial(self._record_deferred, start, INT64(width)),
            )
        return stop

    def _emit_strided_loop(self, begin: ir.Value, end: ir.Value) -> None:
        """Emit the loop for any strides, which tests the layouts for each vector."""
        with for_each_vector(self.builder, begin, end, self.strided.width) as (start, count):
            sources = [
                access.load_scalars(start, count) if access.is_scalar else access.stage_pixels(start, count)
                for access in self.strided.inputs
            ]
            targets: list[AbstractContextManager[_Target]] = []
            for output in self.strided.outputs:
                if output.is_scalar:
                    store = partial(output.store_scalars, start, count)
                    targets.append(nullcontext(_ScalarTarget(output.vector_type, store)))
                else:
                    targets.append(output.open_target(start, count, self.is_large))
            self._emit_formula(sources, targets, partial(self._record_deferred, start, count))

    def _record_deferred(self, start: ir.Value, count: ir.Value, condition: Mask) -> None:
        """Emit code that appends the pixels of a vector for which `condition` holds to the deferred pixels."""
        if self.deferred is None:
            raise TypeError("This formula calls defer_lanes(). Declare it with a heavy KernelProfile.")
        b = self.builder
        self.formula_defers = True
        with b.if_then(condition.any(), likely=False):
            bits = b.zext(condition.to_bits(), INT64)
            # Every lane stores its index, but only a deferred lane advances the count. So there is no branch
            # that the processor could mispredict.
            with for_range(b, count) as lane:
                position = b.load(self.deferred_count)
                b.store(b.add(start, lane), b.gep(self.deferred, [position]))
                is_deferred = b.and_(b.lshr(bits, lane), INT64(1))
                b.store(b.add(position, is_deferred), self.deferred_count)

    def _emit_deferred_loop(self, is_last_block: ir.Value) -> None:
        """Emit the second pass over the deferred pixels, with as many lanes as a register has float64 values.

        Pixels that do not fill a vector wait for the next block, if there is one.
        """
        b = self.builder
        inputs, outputs, width = self._create_accesses(register_bytes() // 8)
        total = b.load(self.deferred_count)
        left_over = b.select(is_last_block, INT64(0), b.urem(total, INT64(width)))
        b.store(left_over, self.deferred_count)
        with for_each_vector(b, left_over, total, width) as (start, count):

            def pixel_index(lane: ir.Value) -> ir.Value:
                return b.load(b.gep(self.deferred, [b.add(start, lane)]))

            for access in inputs:
                access.gather(pixel_index, count)
            sources = [
                access.tile_pixels().read()[0] if access.is_scalar else access.tile_pixels()
                for access in inputs
            ]
            targets = [nullcontext(output.tile_pixels()) for output in outputs]
            self._emit_formula(sources, targets, record_deferred=None)
            for output in outputs:
                output.scatter(pixel_index, count)

    def _emit_formula(
        self,
        sources: Sequence[ir.Value | PlanarPixels | PackedPixels],
        targets: Sequence[AbstractContextManager[_Target]],
        record_deferred: Callable[[Mask], None] | None,
    ) -> None:
        """Run the formula, which emits its instructions, and emit the stores of its results.

        A source is a vector for a scalar input, and the memory of the pixels for any other input.
        """
        b = self.builder
        arguments = [
            Lanes(b, source) if isinstance(source, ir.Value) else InputLanes(b, source, record_deferred)
            for source in sources
        ]
        real_results = []
        for operand, result in zip(self.outputs, self.kernel.formula(*arguments), strict=True):
            if operand.dtype.kind == "c":
                real_results.extend(result)
            else:
                real_results.append(result)
        for target_context, result in zip(targets, real_results, strict=True):
            with target_context as target:
                _write_result(target, result)


def _write_result(target: _Target, result: MaskedCopy | Lanes | Mask | Sequence[Lanes]) -> None:
    """Emit the stores of one result of a formula."""
    if not isinstance(result, MaskedCopy):
        values = [result] if isinstance(result, Lanes | Mask) else result
        target.write([_convert_for_output(value, target.vector_type) for value in values])
        return
    result.source.force_new_loads()
    source = result.source.pixels
    if isinstance(target, PackedPixels) and isinstance(source, PackedPixels):
        target.copy_from(source, result.condition)
    else:
        assert isinstance(target, PlanarPixels)
        assert isinstance(source, PlanarPixels)
        target.copy_from(source, result.condition)


def _convert_for_output(value: Lanes | Mask, vector_type: ir.VectorType) -> ir.Value:
    """Return a value in the type of an output array: booleans as bytes, integers, or floats."""
    if isinstance(value, Mask):
        return value.builder.zext(value.value, vector_type)
    if isinstance(vector_type.element, ir.IntType):
        return value.builder.fptosi(value.value, vector_type)
    return Lanes(value.builder, vector_type(None)).like(value).value


def _locate_components(builder: ir.IRBuilder, array: ArrayStruct, shape: tuple[int, ...]) -> list[Component]:
    """Return where each component of an array with that core `shape` lies, row by row."""
    pixel_stride, *core_strides = unpack_tuple(builder, array.strides)
    addresses = [builder.ptrtoint(array.data, INT64)]
    for stride, size in zip(core_strides, shape, strict=True):
        addresses = [
            builder.add(address, builder.mul(stride, INT64(k))) for address in addresses for k in range(size)
        ]
    return [Component(address, pixel_stride) for address in addresses]


def _emit_min(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(builder.icmp_signed("<", a, b), a, b)


def _make_loop_intrinsic(emit_loop: _EmitLoop) -> Callable[..., object]:
    """Return a function of a tuple of arrays, for each call of which numba inserts the code of `emit_loop`."""

    @intrinsic
    def run_loop(
        typing_context: object, tuple_type: numba.types.Tuple
    ) -> tuple[Any, Callable[..., ir.Value]]:
        """Return the signature of the intrinsic and its code generator, as numba requires."""

        def generate(
            context: TargetContext, builder: ir.IRBuilder, signature: object, arguments: list[ir.Value]
        ) -> ir.Value:
            emit_loop(builder, unpack_arrays(context, builder, tuple_type, arguments[0]))
            return void_value(context)

        return numba.void(tuple_type), generate

    return run_loop


def _list_arrays(operands: list[Operand]) -> list[Operand]:
    """Return one operand for each array that the gufunc takes. A complex operand is two real arrays."""
    arrays = []
    for operand in operands:
        arrays += operand.split_complex() * operand.array_count
    return arrays


def _to_numba_type(array: Operand) -> numba.types.Array:
    """Return numba's type for the core dimensions of an array, with any strides."""
    return numba.types.Array(numba.from_dtype(array.dtype), len(array.gufunc_dims()), "A")


def _format_core_dims(arrays: list[Operand]) -> str:
    """Return one side of a gufunc's signature, such as "(in,i4,i4),(in)". The "i" turns a size into a name."""
    groups = [",".join(f"i{size}" for size in array.gufunc_dims()) for array in arrays]
    return ",".join(f"({group})" for group in groups)
