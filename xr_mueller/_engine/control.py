"""Branches and loops across lanes. A pixel's result never depends on its neighbours in the register."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from llvmlite import ir

from xr_mueller._engine.lanes import Lanes, Mask, where


class Loaded(list[Lanes]):
    """An input of a formula, which can be read more than once.

    `memory` has the values. `postpone` takes note of pixels for a second pass, and is None in that pass.
    """

    def __init__(self, builder: ir.IRBuilder, memory: Any, postpone: Callable[[Mask], None] | None) -> None:
        self._builder, self.memory, self._postpone = builder, memory, postpone
        super().__init__(self._read(False))

    def again(self) -> "Loaded":
        """The same values, read anew. A rare branch asks for these, so as not to keep registers from the rest."""
        self.forget()
        return Loaded(self._builder, self.memory, self._postpone)

    def forget(self) -> None:
        """Without this, LLVM would keep the values that it has read, in place of reading them again."""
        if self._postpone:  # In the second pass, it would only keep code alive whose result is known.
            stay_in_order(self._builder)

    def single(self) -> list[Lanes]:
        """The values read anew as float32, for less than it takes to round them one by one."""
        return self._read(True)

    def blanked(self, condition: Mask) -> "Blanked":
        """A result that takes their place: a copy, with NaN where the condition holds."""
        return Blanked(self, condition)

    def apart(self, condition: Mask, compute: Callable[[], Any], otherwise: Any) -> Any:
        """``where(condition, compute(), otherwise)`` for work that is long, rare and in float64. Once in a formula.

        The pixels that need it are gathered until they fill a register. The formula then runs again on them alone,
        and its results replace the first.
        """
        if not self._postpone:
            return compute()
        self._postpone(condition)
        return otherwise

    def _read(self, single: bool) -> list[Lanes]:
        return [Lanes(self._builder, value) for value in self.memory.read(single)]


class Blanked(NamedTuple):
    given: Loaded
    condition: Mask


def when(condition: Mask, compute: Callable[[], Any], otherwise: Any) -> Any:
    """``where(condition, compute(), otherwise)``, which skips `compute` if no lane needs it."""
    if not isinstance(otherwise, list):
        return when(condition, lambda: [compute()], [otherwise])[0]
    return _branch(condition.any(), False, lambda: where(condition, compute(), otherwise), otherwise)


def unless(rare: Mask, compute: Callable[[], list[Any]], otherwise: list[Any]) -> list[Any]:
    """`otherwise` in all lanes if any is `rare`. So this is only for a choice that no result depends on."""
    return _branch(rare.builder.not_(rare.any()), True, compute, otherwise)


def _branch(condition: ir.Value, likely: bool, compute: Callable[[], Any], otherwise: list[Any]) -> list[Any]:
    builder = otherwise[0].builder
    skipped = builder.block
    with builder.if_then(condition, likely=likely):
        chosen = compute()
        taken = builder.block
    arrivals = [
        ([each.value for each in values], block) for values, block in ((otherwise, skipped), (chosen, taken))
    ]
    return [
        type(each)(builder, node) for each, node in zip(otherwise, merged(builder, arrivals), strict=True)
    ]


def stay_in_order(builder: ir.IRBuilder) -> None:
    """LLVM moves no access to memory across this. It costs no instruction."""
    builder.fence("acquire", "singlethread")


def merged(builder: ir.IRBuilder, arrivals: Sequence[tuple[Sequence[ir.Value], ir.Block]]) -> list[ir.Value]:
    """At the start of a block: the values of whichever block it was reached from."""
    nodes = [builder.phi(value.type) for value in arrivals[0][0]]
    for values, block in arrivals:
        for node, value in zip(nodes, values, strict=True):
            node.add_incoming(value, block)
    return nodes


def iterate(
    step: Callable[[list[Lanes]], list[Any]],
    state: list[Any],
    unfinished: Callable[[list[Lanes]], Mask],
    most: int,
) -> list[Lanes]:
    """Apply `step` to each lane while it is unfinished, `most` times at the most.

    All but the first value of a state may be constants.
    """
    builder, model = state[0].builder, state[0]
    before = builder.block
    head, body, after = (builder.append_basic_block(name) for name in ("test", "step", "finished"))
    builder.branch(head)

    builder.position_at_end(head)
    count, *nodes = merged(builder, [([ir.IntType(32)(0), *(model.like(x).value for x in state)], before)])
    state = [Lanes(builder, node) for node in nodes]
    active = unfinished(state)
    builder.cbranch(
        builder.and_(active.any(), builder.icmp_signed("<", count, count.type(most))), body, after
    )

    builder.position_at_end(body)
    for old, new in zip(state, where(active, step(state), state), strict=True):
        old.value.add_incoming(new.value, builder.block)
    count.add_incoming(builder.add(count, count.type(1)), builder.block)
    builder.branch(head)

    builder.position_at_end(after)
    return state
