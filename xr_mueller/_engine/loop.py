"""The loop over a run of pixels, around the instructions of a formula."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial, reduce
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from xr_mueller._compat import numba as reuse
from xr_mueller._engine.kernel import LARGE, LINE, Kernel, Operand
from xr_mueller._engine.lanes import Blanked, Lanes, Loaded, Mask
from xr_mueller._engine.memory import Component, Input, Output, register_bytes
from xr_mueller._engine.registers import INT

# ---
# The loop over a run of pixels, around the instructions of a formula.


# Memory gives more to a loop that only reads, if it does so in several places by turns. So a block has several
# stretches of pixels, of a length that keeps them from competing in the cache. A heavy kernel has short ones: it may
# postpone pixels, and comes back to them after each block.
_STREAMS, _STRETCH, _STRETCH_IF_HEAVY = 3, 16112, 1008
_AHEAD_BYTES = 3072  # of all streams together


class _Ports(NamedTuple):
    sources: list[Input]
    targets: list[Output]
    width: int


class _Stored(NamedTuple):
    """Where one number for each pixel goes, in any layout."""

    kind: ir.VectorType
    store: Callable[[ir.Value], None]

    def write(self, values: Sequence[ir.Value]) -> None:
        self.store(*values)


class Loop:
    """Writes the loop as it is made. The formula goes into it up to three times:

    for the whole vectors of dense arrays, where a kernel that streams has no time to ask how its arrays lie;
    for any strides, and the ends of a run;
    for the pixels that it has postponed, on as many lanes as a register has doubles.
    """

    def __init__(
        self,
        kernel: Kernel,
        inputs: list[Operand],
        outputs: list[Operand],
        width: int,
        builder: Any,
        views: list[Any],
    ) -> None:
        self.kernel, self.inputs, self.outputs = kernel, inputs, outputs
        self.builder, self.views = builder, views
        size, streams = inputs[0].dtype.itemsize, kernel.pace.streams
        # Planes are copied fastest in whole lines of the cache.
        wide = max(width, LINE // size) if streams and kernel.rewrites else width
        strided = self._ports(wide)
        dense = strided if wide == width else self._ports(width)
        block = _STREAMS * (_STRETCH_IF_HEAVY if kernel.pace.heavy else _STRETCH)
        self.postponed = cgutils.alloca_once(builder, INT, block + width) if kernel.pace.heavy else None
        self.waiting = cgutils.alloca_once_value(builder, INT(0))
        self.postpones = False

        length = builder.extract_value(views[0].shape, 0)
        self.large = builder.icmp_signed(">=", length, INT(LARGE // (16 * size)))
        first = strided.sources[0].first_index(length)
        with cgutils.for_range_slice(builder, first, length, INT(block)) as (begin, _):
            end = _least(builder, builder.add(begin, INT(block)), length)
            if streams and inputs[0].shape == (4, 4) and all(port.scalar for port in dense.sources[1:]):
                begin = self._dense(dense, begin, end)
            self._strided(strided, begin, end)
            if self.postpones:
                self._catch_up(builder.icmp_signed("==", end, length))
        with builder.if_then(self.large):
            builder.fence("seq_cst")  # Stores past the cache are not ordered with the others.

    def _ports(self, width: int) -> _Ports:
        remaining = iter(self.views)

        def port(kind: type[Any], operand: Operand) -> Any:
            own = itertools.islice(remaining, operand.arrays)
            components = [c for view in own for c in _components(self.builder, view, operand.shape)]
            return kind(self.builder, components, operand.shape, operand.dtype, width)

        sources = [port(Input, operand) for operand in self.inputs]
        return _Ports(sources, [port(Output, part) for each in self.outputs for part in each.reals()], width)

    def _dense(self, ports: _Ports, begin: ir.Value, end: ir.Value) -> ir.Value:
        """Matrices that follow each other by rows, with one value of each other input. Gives where it stopped."""
        b, (matrices, *others) = self.builder, ports.sources
        rewritten, planes = ports.targets[: self.kernel.rewrites], ports.targets[self.kernel.rewrites :]
        conditions = [port.is_dense for port in (matrices, *rewritten)]
        conditions += [port.is_shared() for port in others] + [port.is_planar for port in planes]
        streams = 1 if rewritten else _STREAMS
        rounds = b.udiv(b.sub(end, begin), INT(streams * ports.width))
        stretch = b.select(reduce(b.and_, conditions), b.mul(rounds, INT(ports.width)), INT(0))
        stop = b.add(begin, b.mul(stretch, INT(streams)))
        ahead = INT(max(_AHEAD_BYTES // streams, 16 * matrices.size * ports.width))
        shared = [port.shared() for port in others]
        with (
            cgutils.for_range_slice(b, begin, b.add(begin, stretch), INT(ports.width)) as (first, _),
            cgutils.for_range_slice(b, first, stop, stretch) as (start, _),
        ):
            pixels = matrices.dense(start)
            if self.kernel.pace.lane_bytes == 4:
                pixels.ahead = ahead  # all lines at once would hold up the arithmetic
            else:
                pixels.prefetch(ahead)
            places: list[Any] = [port.dense_room(start, self.large) for port in rewritten]
            places += [port.planar(start) for port in planes]
            self._apply([pixels, *shared], list(map(nullcontext, places)), partial(self._postpone, start))
        return stop

    def _strided(self, ports: _Ports, begin: ir.Value, end: ir.Value) -> None:
        with vectors(self.builder, begin, end, ports.width) as (start, count):
            given = [
                port.load(start, count) if port.scalar else port.fetch(start, count) for port in ports.sources
            ]
            places = [
                nullcontext(_Stored(port.vector, partial(port.store, start, count)))
                if port.scalar
                else port.room(start, count, self.large)
                for port in ports.targets
            ]
            self._apply(given, places, partial(self._postpone, start, count=count))

    def _postpone(self, start: ir.Value, condition: Mask, count: ir.Value | None = None) -> None:
        """Each lane is noted, and the next note overwrites that of a lane that needs none: no branch is guessed."""
        if self.postponed is None:
            raise TypeError("Only a formula of a heavy pace can set pixels apart.")
        b, self.postpones = self.builder, True
        with b.if_then(condition.any(), likely=False):
            bits = b.zext(condition.bits(), INT)
            with cgutils.for_range(b, INT(condition.value.type.count) if count is None else count) as lane:
                waiting = b.load(self.waiting)
                b.store(b.add(start, lane.index), b.gep(self.postponed, [waiting]))
                b.store(b.add(waiting, b.and_(b.lshr(bits, lane.index), INT(1))), self.waiting)

    def _catch_up(self, finally_: ir.Value) -> None:
        """Run the formula on full registers of postponed pixels, and `finally_` on the rest."""
        b, width = self.builder, register_bytes() // 8
        sources, targets, _ = self._ports(width)
        waiting = b.load(self.waiting)
        kept = b.select(finally_, INT(0), b.urem(waiting, INT(width)))
        b.store(kept, self.waiting)
        with vectors(b, kept, waiting, width) as (start, count):

            def pixel(lane: ir.Value) -> ir.Value:
                return b.load(b.gep(self.postponed, [b.add(start, lane)]))

            for source in sources:
                source.gather(pixel, count)
            given = [port.tiled().read()[0] if port.scalar else port.tiled() for port in sources]
            self._apply(given, [nullcontext(port.tiled()) for port in targets], None)
            for target in targets:
                target.scatter(pixel, count)

    def _apply(
        self, given: list[Any], places: Sequence[AbstractContextManager[Any]], postpone: Callable | None
    ) -> None:
        b = self.builder
        arguments = [Lanes(b, x) if isinstance(x, ir.Value) else Loaded(b, x, postpone) for x in given]
        results = zip(self.outputs, self.kernel.formula(*arguments), strict=True)
        parts = [
            part for each, result in results for part in (result if each.dtype.kind == "c" else [result])
        ]
        for place, part in zip(places, parts, strict=True):
            with place as target:
                _write(target, part)


@contextmanager
def vectors(builder: Any, begin: ir.Value, end: ir.Value, width: int) -> Iterator[tuple[ir.Value, ir.Value]]:
    """A loop that gives the first pixel of each vector, and how many it has. It may begin a little below zero."""
    with cgutils.for_range_slice(builder, begin, end, INT(width)) as (index, _):
        start = builder.select(builder.icmp_signed("<", index, INT(0)), INT(0), index)
        yield start, builder.sub(_least(builder, builder.add(index, INT(width)), end), start)


def _least(builder: Any, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(builder.icmp_signed("<", a, b), a, b)


def _components(builder: ir.IRBuilder, view: Any, shape: tuple[int, ...]) -> list[Component]:
    stride, *inner = cgutils.unpack_tuple(builder, view.strides)
    addresses = [builder.ptrtoint(view.data, INT)]
    for step, size in zip(inner, shape, strict=True):
        addresses = [
            builder.add(address, builder.mul(step, INT(k))) for address in addresses for k in range(size)
        ]
    return [Component(address, stride) for address in addresses]


def _write(target: Any, result: Any) -> None:
    if isinstance(result, Blanked):
        result.given.forget()
        target.copy(result.given.memory, result.condition)
    else:
        values = [result] if isinstance(result, Lanes | Mask) else result
        target.write([_stored(value, target.kind) for value in values])


def _stored(value: Lanes | Mask, kind: ir.VectorType) -> ir.Value:
    if isinstance(value, Mask):
        return value.builder.zext(value.value, kind)
    if isinstance(kind.element, ir.IntType):
        return value.builder.fptosi(value.value, kind)
    return Lanes(value.builder, kind(None)).like(value).value


# ---
# The numba gufunc around a loop over pixels.


def compile_gufunc(kernel: Kernel, inputs: list[Operand], outputs: list[Operand]) -> Any:
    """With an `identity`, which tells the kernel from all others in the package, it is kept on disk."""
    width = register_bytes() // (kernel.pace.lane_bytes or inputs[0].dtype.itemsize)
    loop = partial(Loop, kernel, inputs, outputs, width)
    return gufunc_around(loop, inputs, outputs, kernel.identity and (kernel.identity, width))


def gufunc_around(
    loop: Callable[[Any, list[Any]], object], inputs: list[Operand], outputs: list[Operand], identity: object
) -> Any:
    """`loop` writes the instructions, given a builder and a view of each array.

    The result takes all input arrays, then all output arrays. Their last pixel axis is a core dimension, the run.
    """

    @intrinsic
    def sweep(typing_context: Any, arrays: Any) -> Any:
        def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: list[ir.Value]) -> Any:
            values = cgutils.unpack_tuple(builder, arguments[0])
            views = [
                context.make_array(kind)(context, builder, v) for kind, v in zip(arrays, values, strict=True)
            ]
            loop(builder, views)
            return context.get_dummy_value()

        return numba.void(arrays), generate

    sides = [[part for each in side for part in each.reals() * each.arrays] for side in (inputs, outputs)]
    operands = list(itertools.chain(*sides))
    types = [numba.types.Array(numba.from_dtype(each.dtype), len(each.axes()), "A") for each in operands]
    before, after = (",".join(_core(*each.axes()) for each in side) for side in sides)
    # A gufunc's body has a fixed number of arguments, and it learns the size of an axis only from an input.
    sizes = sorted({1, *(size for each in operands for size in each.shape if isinstance(size, int))})
    names = ", ".join(f"a{k}" for k in range(len(types)))
    signature = numba.void(numba.types.Array(numba.uint8, len(sizes), "A"), *types)
    guvectorize = partial(numba.guvectorize, [signature], f"{_core(*sizes)},{before}->{after}", target="cpu")
    facts = identity and (identity, inputs, outputs)
    made = reuse.compiled(guvectorize, f"(sizes, {names}): sweep(({names},))", {"sweep": sweep}, facts)
    # Lanes that hold NaN, or whose result is thrown away, raise the processor's flags.
    return np.errstate(all="ignore")(partial(made.ufunc, np.zeros(sizes, np.uint8)))


def _core(*sizes: int | str) -> str:
    return f"({','.join(f'i{size}' for size in sizes)})"
