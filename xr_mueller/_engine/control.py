"""Branches and loops across lanes. A pixel's result never depends on its neighbours in the register."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir

from xr_mueller._engine.lanes import Lanes, Mask, where


class Loaded(list[Lanes]):
    """An input of a formula."""

    def __init__(self, load: Callable[[], list[Lanes]]) -> None:
        super().__init__(load())
        self._load = load

    def again(self) -> list[Lanes]:
        """The same values, read anew. A rare branch asks for these, so as not to keep registers from the rest."""
        self[0].builder.fence("acquire")  # or LLVM would keep the first values after all
        return self._load()


def when(condition: Mask, compute: Callable[[], Any], otherwise: Any) -> Any:
    """``where(condition, compute(), otherwise)``, which skips `compute` if no lane needs it."""
    if not isinstance(otherwise, list):
        return when(condition, lambda: [compute()], [otherwise])[0]
    builder = condition.builder
    skipped = builder.block
    with builder.if_then(condition.any(), likely=False):
        chosen = where(condition, compute(), otherwise)
        taken = builder.block
    merged = [_phi(value, skipped) for value in otherwise]
    for result, value in zip(merged, chosen, strict=True):
        result.value.add_incoming(value.value, taken)
    return merged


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
    state = [_phi(model.like(value), before) for value in state]
    count = builder.phi(ir.IntType(32))
    count.add_incoming(count.type(0), before)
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


def _phi(first: Any, block: ir.Block) -> Any:
    node = first.builder.phi(first.value.type)
    node.add_incoming(first.value, block)
    return type(first)(first.builder, node)
