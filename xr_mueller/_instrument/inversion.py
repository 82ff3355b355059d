"""The least squares of an instrument, as a program of the engine, with its weights at each point."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xr_mueller._engine import threads
from xr_mueller._engine.linear import UNKNOWN, Program, Slots, packed
from xr_mueller._errors import MuellerError, warn
from xr_mueller._instrument.allowance import allowance
from xr_mueller._instrument.states import Model, States, place_of

WORST_CONDITION = 1e6
_LOOKED_AT, _ALLOWED_FOR = 1024, 4  # points, of an instrument that has more
_AT_ONCE = 2**20  # numbers in the designs that are factored together
_ROUNDING = 4  # epsilons of a frame's value, below which no noise is stated

Solver = Callable[[Slots], tuple[Slots, Slots]]


class _Factors(NamedTuple):
    """Of a design X = Q R. `rest` gives the residuals, in the way that `_solver` has it."""

    inverse: np.ndarray
    rest: list[np.ndarray]
    triangle: np.ndarray
    variance: np.ndarray  # the largest diagonal element of (Xᵀ X)⁻¹
    condition: np.ndarray  # an upper bound; infinite where X is singular or not finite


def _by_complement(count: int, rank: int) -> bool:
    """With few spare values, their components outside the fit cost less than all the residuals."""
    return count < 2 * rank


def _factored(design: np.ndarray) -> _Factors:
    count, rank = design.shape[-2:]
    sound = np.isfinite(design).all((-1, -2), keepdims=True)
    q, r = np.linalg.qr(np.where(sound, design, 0), "complete" if _by_complement(count, rank) else "reduced")
    diagonal = abs(np.diagonal(r := r[..., :rank, :], 0, -2, -1))
    regular = diagonal.min(-1) * WORST_CONDITION > diagonal.max(-1)
    undone = np.linalg.inv(np.where(regular[..., None, None], r, np.eye(rank)))
    variances = (undone**2).sum(-1)
    condition = np.where(regular, np.sqrt((r**2).sum((-1, -2)) * variances.sum(-1)), np.inf)
    rest = [q[..., rank:].mT if _by_complement(count, rank) else -design] * (count > rank)
    return _Factors(undone @ q[..., :rank].mT, rest, r, variances.max(-1), condition)


def _solver(program: Program, count: int, rank: int) -> Solver:
    """Gives the solution for a vector of values, and numbers whose squares add up to those of the residuals."""
    inverse = program.matrix(rank, count)
    if count == rank:
        return lambda values: (program.times(inverse, values), [])
    if _by_complement(count, rank):
        complement = program.matrix(count - rank, count)
        return lambda values: (program.times(inverse, values), program.times(complement, values))
    negated = program.matrix(count, rank)
    return lambda values: (found := program.times(inverse, values), program.times(negated, found, values))


class Inversion:
    """`shape` is the part of the matrix that the states determine. It holds nothing that grows with the points.

    Where each state of the generator meets each of the analyzer once, the frames are B = A M W, and solving for
    one side after the other takes a third of the products.
    """

    def __init__(self, states: States) -> None:
        self.model, self.count = states.model, states.frames.size
        rows, numbers = _sample(states)
        self.shape = _measured_part(self.model, rows)
        self.rank = self.shape[0] * self.shape[1]
        self.spare = self.count - self.rank
        of_generator, of_analyzer = self.model.picks
        grid = np.full((of_generator.max() + 1, of_analyzer.max() + 1), -1) if self._may_be_grid() else None
        if grid is not None:
            grid[of_generator, of_analyzer] = np.arange(self.count)
        self.grid = grid if grid is not None and grid.min() >= 0 else None
        good = self._determines(rows)
        if not good.any():
            raise _too_little(self.model.design(rows[0]))
        if not good.all():
            warn(
                f"The states determine too little{place_of(states.points, numbers[good.argmin()])}, as when a "
                "retardance is near 0° or 180°. Such points give no data."
            )
        self._typical = rows[good][np.unique(np.linspace(0, good.sum() - 1, _ALLOWED_FOR).astype(int))]
        self.program = self._program()

    def _may_be_grid(self) -> bool:
        return self.count == int(np.prod([picks.max() + 1 for picks in self.model.picks]))

    def _program(self) -> Program:
        program, (rows, columns) = Program(self.count), self.shape
        if self.grid is None:
            elements, residuals = _solver(program, self.count, self.rank)(program.values)
        else:
            by_analyzer = _solver(program, self.grid.shape[1], rows)
            by_generator = _solver(program, len(self.grid), columns)
            light, first = zip(*map(by_analyzer, np.take(program.values, self.grid).tolist()), strict=True)
            elements, second = zip(*map(by_generator, zip(*light, strict=True)), strict=True)
            # What the second step leaves over are Stokes vectors. R gives them the length that they have as frames.
            triangle = program.matrix(rows, rows)
            weighted = [program.times(triangle, vector) for vector in zip(*second, strict=True)]
            residuals = [slot for slots in (*first, *weighted) for slot in slots]
        unknowns = np.full((4, 4), UNKNOWN)
        unknowns[:rows, :columns] = np.reshape(elements, self.shape)
        program.finish(unknowns.ravel().tolist(), residuals)
        return program

    def _designs(self, table: np.ndarray) -> list[np.ndarray]:
        if self.grid is None:
            return [self.model.design(table, self.shape)]
        generator, analyzer = self.model.distinct(table)
        return [analyzer[..., : self.shape[0]], generator[..., : self.shape[1]]]

    def _pieces(self, count: int) -> list[slice]:
        step = max(1, _AT_ONCE // (16 * self.count))
        return [slice(start, start + step) for start in range(0, count, step)]

    def _determines(self, rows: np.ndarray) -> np.ndarray:
        """Whether each of these rows of the table gives states that are enough."""
        designs = self._designs(rows)
        if any(design.shape[-2] < design.shape[-1] for design in designs):
            return np.zeros(len(rows), bool)
        return np.prod([_factored(design).condition for design in designs], 0) < WORST_CONDITION

    def solved(self, rows: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """For a calibration, in numpy: the measured part of a matrix for each row of the table, or NaN."""
        factors = _factored(self.model.design(rows, self.shape))
        elements = (factors.inverse @ frames[..., None])[..., 0]
        return np.where(factors.condition[:, None] < WORST_CONDITION, elements, np.nan).reshape(
            -1, *self.shape
        )

    def condition_number(self, table: np.ndarray) -> np.ndarray:
        rows = table.reshape(-1, table.shape[-1])
        found = np.full(len(rows), np.nan)
        for piece in self._pieces(len(rows)):
            known = np.isfinite(rows[piece]).all(-1)
            found[piece][known] = np.prod([np.linalg.cond(x) for x in self._designs(rows[piece][known])], 0)
        return found.reshape(table.shape[:-1])

    @cached_property
    def allowance(self) -> float:
        """One for all points, since it takes long to find and varies little."""
        if not self.spare:
            return 1.0
        measured, found = np.arange(16).reshape(4, 4)[: self.shape[0], : self.shape[1]].ravel(), []
        for inverse in _factored(self.model.design(self._typical, self.shape)).inverse:
            covariance = np.zeros((16, 16))
            covariance[np.ix_(measured, measured)] = inverse @ inverse.T
            found.append(allowance(covariance / covariance.max(), self.spare))
        return max(found)

    def weights(self, table: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Along the last axis, each in a plane of its own. NaN where the states are not enough."""
        rows = table.reshape(-1, table.shape[-1])
        planes = np.empty((self.program.weights, len(rows)), dtype)
        allowed, epsilon = self.allowance, float(np.finfo(dtype).eps)

        def fill(piece: slice) -> None:
            with np.errstate(all="ignore"):
                planes[:, piece] = self._weights(rows[piece], allowed, epsilon).T

        if len(rows):
            threads.share(fill, self._pieces(len(rows)), threads.available())
        return np.moveaxis(planes.reshape(len(planes), *table.shape[:-1]), 0, -1)

    def _weights(self, rows: np.ndarray, allowed: float, epsilon: float) -> np.ndarray:
        designs = self._designs(rows)
        factors = list(map(_factored, designs))
        matrices = [matrix for each in factors for matrix in (each.inverse, *each.rest)]
        matrices += [factors[0].triangle] * (self.grid is not None)
        deviation = np.sqrt(np.prod([each.variance for each in factors], 0))
        gain = deviation * allowed / np.sqrt(max(1, self.spare))
        brightest = np.prod([abs(design[..., 0]).max(-1) for design in designs], 0)
        weights = packed(gain, _ROUNDING * epsilon * brightest * deviation, matrices)
        weights[~(np.prod([each.condition for each in factors], 0) < WORST_CONDITION)] = np.nan
        return weights


def _sample(states: States) -> tuple[np.ndarray, np.ndarray]:
    """Rows of the table that are known, evenly spread, and their numbers."""
    rows = states.table.values.reshape(-1, states.table.shape[-1])
    if not (known := np.flatnonzero(np.isfinite(rows).all(-1))).size:
        raise MuellerError("The states hold NaN or an infinity, or are empty. Give numbers for every frame.")
    most = max(1, min(_LOOKED_AT, 4 * _AT_ONCE // (16 * states.frames.size)))
    numbers = known[np.unique(np.linspace(0, len(known) - 1, most).astype(int))]
    return rows[numbers], numbers


def _measured_part(model: Model, rows: np.ndarray) -> tuple[int, int]:
    """A side that has no circular part anywhere leaves out the last row, or the last column."""
    columns, height = (
        3 + int(abs(side[..., 3]).max() * WORST_CONDITION > abs(side).max()) for side in model.distinct(rows)
    )
    return height, columns


def _too_little(design: np.ndarray) -> MuellerError:
    values = np.linalg.svd(design, compute_uv=False)
    rank = int((values * WORST_CONDITION > 16 * values[0]).sum())
    return MuellerError(
        f"The states determine too little: {len(design)} frames of rank {rank}. A whole matrix takes rank 16; with "
        "only linear states on one side it takes 12, and on both 9. Give each side four independent states, and "
        "combine them all. Retarders that turn at 1 : 5 need 25 even steps over half a turn."
    )
