"""Ways to solve A m = I by least squares. All give one result, and the states decide which takes the least work."""

from collections.abc import Callable, Sequence
from math import prod, sqrt
from typing import NamedTuple, Protocol

import numpy as np

from xr_mueller._engine.linear import Program, Slots
from xr_mueller._instrument.states import Model

WORST_CONDITION = 1e6
Shape = tuple[int, int]


class Factors(NamedTuple):
    """Of one design or of a whole scheme, at each point."""

    matrices: list[np.ndarray]  # as the program takes them, the pseudo-inverse first
    variance: np.ndarray  # the largest diagonal element of (Aᵀ A)⁻¹
    condition: np.ndarray  # an upper bound; infinite where A is singular or not finite


class Scheme(Protocol):
    def write(self, program: Program) -> tuple[Slots, Slots]:
        """Gives the elements, and numbers whose squares add up to those of the residuals."""

    def factors(self, table: np.ndarray) -> Factors: ...


def scheme_for(model: Model, shape: Shape, all_rows: np.ndarray | None) -> Scheme:
    """`all_rows` are those of the table, if they are few."""
    of_generator, of_analyzer = model.picks
    count, sizes = len(of_generator), (of_generator.max() + 1, of_analyzer.max() + 1)
    if count == prod(sizes):
        (frames := np.full(sizes, -1))[of_generator, of_analyzer] = np.arange(count)
        if frames.min() >= 0:
            return Grid(model, shape, frames)
    if all_rows is not None and shape == (4, 4):
        design = model.design(all_rows)
        for turns in (turns for turns in (1, 2) if not count % (2 * turns) and count >= 20):
            first, second = np.arange(count).reshape(turns, 2, -1).swapaxes(0, 1).reshape(2, -1)
            if abs(design[:, first] * _SIGNS - design[:, second]).max() < 1e-14 * abs(design).max():
                return Halves(model, first, second)
    return Whole(model, shape)


class Whole(NamedTuple):
    """Any states."""

    model: Model
    shape: Shape

    def write(self, program: Program) -> tuple[Slots, Slots]:
        return _solver(program, len(program.values), prod(self.shape))(program.values)

    def factors(self, table: np.ndarray) -> Factors:
        return _factored(self.model.design(table, self.shape))[0]


class Grid(NamedTuple):
    """Each state of the generator meets each of the analyzer once, in these `frames`.

    They are then B = A M W. Solving for one side after the other takes a third of the products.
    """

    model: Model
    shape: Shape
    frames: np.ndarray

    def write(self, program: Program) -> tuple[Slots, Slots]:
        rows, columns = self.shape
        by_analyzer = _solver(program, self.frames.shape[1], rows)
        by_generator = _solver(program, len(self.frames), columns)
        light, first = zip(*map(by_analyzer, np.take(program.values, self.frames).tolist()), strict=True)
        elements, second = zip(*map(by_generator, zip(*light, strict=True)), strict=True)
        # What the second step leaves over are Stokes vectors. R gives them the length that they have as frames.
        triangle = program.matrix(rows, rows)
        weighted = [program.times(triangle, vector) for vector in zip(*second, strict=True)]
        return _joined(elements), _joined([*first, *weighted])

    def factors(self, table: np.ndarray) -> Factors:
        generator, analyzer = self.model.distinct(table)
        (a, triangle), (g, _) = (
            _factored(analyzer[..., : self.shape[0]]),
            _factored(generator[..., : self.shape[1]]),
        )
        return Factors(
            [*a.matrices, *g.matrices, triangle], a.variance * g.variance, a.condition * g.condition
        )


_SIGNS = np.outer([1, 1, 1, -1], [1, 1, 1, -1]).ravel()
_PARTS = np.flatnonzero(_SIGNS > 0), np.flatnonzero(_SIGNS < 0)
_SUM_AND_DIFFERENCE = np.array([[1, 1], [1, -1]]) / sqrt(2)


class Halves(NamedTuple):
    """The `second` frames are the `first` with left and right swapped, as when both retarders have turned by 90°.

    Their sums tell ten elements and their differences the other six, in half of the products.
    """

    model: Model
    first: np.ndarray
    second: np.ndarray

    def write(self, program: Program) -> tuple[Slots, Slots]:
        turn, pairs = program.matrix(2, 2), np.take(program.values, [self.first, self.second]).T.tolist()
        halves = zip(*(program.times(turn, pair) for pair in pairs), strict=True)
        solved = [
            _solver(program, len(pairs), len(part))(half) for part, half in zip(_PARTS, halves, strict=True)
        ]
        elements, residuals = map(_joined, zip(*solved, strict=True))
        return np.take(elements, np.argsort(np.concatenate(_PARTS))).tolist(), residuals

    def factors(self, table: np.ndarray) -> Factors:
        design = self.model.design(table)
        even, odd = (_factored(sqrt(2) * design[..., self.first[:, None], part])[0] for part in _PARTS)
        turn = np.broadcast_to(_SUM_AND_DIFFERENCE, (*table.shape[:-1], 2, 2))
        variance = np.maximum(even.variance, odd.variance)
        across = np.sqrt(
            variance * (design**2).sum((-1, -2))
        )  # one half may be regular, and yet all but zero
        condition = np.maximum.reduce([even.condition, odd.condition, across])
        return Factors([turn, *even.matrices, *odd.matrices], variance, condition)


def _joined(vectors: Sequence[Slots]) -> Slots:
    return [slot for vector in vectors for slot in vector]


def _by_complement(count: int, rank: int) -> bool:
    """With few spare values, their components outside the fit cost less than all the residuals."""
    return count < 2 * rank


def _solver(program: Program, count: int, rank: int) -> Callable[[Slots], tuple[Slots, Slots]]:
    """For one design, whose matrices `_factored` gives."""
    inverse = program.matrix(rank, count)
    if count == rank:
        return lambda values: (program.times(inverse, values), [])
    if _by_complement(count, rank):
        complement = program.matrix(count - rank, count)
        return lambda values: (program.times(inverse, values), program.times(complement, values))
    negated = program.matrix(count, rank)
    return lambda values: (found := program.times(inverse, values), program.times(negated, found, values))


def _factored(design: np.ndarray) -> tuple[Factors, np.ndarray]:
    """With the R of design = Q R."""
    count, rank = design.shape[-2:]
    if count < rank:  # too few, which rows of zeros do not change
        return _factored(np.pad(design, [*[(0, 0)] * (design.ndim - 2), (0, rank - count), (0, 0)]))
    sound = np.isfinite(design).all((-1, -2), keepdims=True)
    q, r = np.linalg.qr(np.where(sound, design, 0), "complete" if _by_complement(count, rank) else "reduced")
    diagonal = abs(np.diagonal(r := r[..., :rank, :], 0, -2, -1))
    regular = diagonal.min(-1) * WORST_CONDITION > diagonal.max(-1)
    undone = np.linalg.inv(np.where(regular[..., None, None], r, np.eye(rank)))
    variances = (undone**2).sum(-1)
    condition = np.where(regular, np.sqrt((r**2).sum((-1, -2)) * variances.sum(-1)), np.inf)
    rest = [q[..., rank:].mT if _by_complement(count, rank) else -design] * (count > rank)
    return Factors([undone @ q[..., :rank].mT, *rest], variances.max(-1), condition), r
