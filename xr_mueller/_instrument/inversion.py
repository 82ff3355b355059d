"""The least squares of an instrument, as a program of the engine, with its weights at each point."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from math import prod, sqrt
from typing import Any, NamedTuple, Protocol

import numpy as np

from xr_mueller._engine import runner
from xr_mueller._engine.linear import UNKNOWN, Program, Slots, packed
from xr_mueller._errors import MuellerError, warn
from xr_mueller._instrument.states import Model, States, place_of
from xr_mueller._math.coherency import LEXICOGRAPHIC, of_moments
from xr_mueller._ops.diagnose import evenly
from xr_mueller._ops.noise import noise_tolerance

# ---
# How much wider a pixel's noise is stated because it comes from few spare frames.
#
# An estimate from k spare frames scatters as χ_k / √k, so that it is often too small. How often that makes a pure
# sample fail also depends on how the instrument spreads its noise over the elements.


_FAILING = 0.001  # of the measurements of the worst pure sample, as `noise_tolerance` has it
_DIRECTIONS = 384


def allowance(covariance: np.ndarray, spare: int) -> float:
    """The factor, at least 1. `covariance` is that of the sixteen elements, with a largest variance of 1."""
    directions, blocks = _trials()
    variances, axes = np.linalg.eigh(covariance)
    root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
    # To first order, the three zero eigenvalues of a pure sample become those of the noise on their subspace.
    noise = np.einsum("de,seab->sdab", directions @ root, blocks, optimize=True)
    depths = np.maximum(-np.linalg.eigvalsh(noise)[..., 0], 0)
    low, high = 1.0, 1e4
    if _failing(depths, low, spare) <= _FAILING:
        return low
    while high > 1.002 * low:
        middle = (low * high) ** 0.5
        low, high = (middle, high) if _failing(depths, middle, spare) > _FAILING else (low, middle)
    return float(f"{high:.3g}")


def _failing(depths: np.ndarray, factor: float, spare: int) -> float:
    """The length of the noise over its estimate is an F variable with 16 and `spare` degrees, whose tail is a sum."""
    y = depths**2 / (depths**2 + noise_tolerance(factor) ** 2 / spare)
    term = tail = y ** (spare / 2)
    for k in range(1, 8):
        term = term * (1 - y) * (spare / 2 + k - 1) / k
        tail = tail + term
    return float(tail.mean(1).max())


@cache
def _trials() -> tuple[np.ndarray, np.ndarray]:
    """Unit directions of the noise; and for each pure sample, what each element adds to H on its null space."""
    rng = np.random.RandomState(0)  # its stream is the same in every version of numpy
    directions = np.concatenate(
        [np.linalg.qr(rng.normal(size=(16, 16)))[0] for _ in range(_DIRECTIONS // 16)]
    )
    null = np.linalg.svd(_jones_matrices().reshape(-1, 4, 1))[0][..., 1:]
    pairs = np.einsum("sib,sja->sabij", null, null.conj())
    real, imaginary = (of_moments(part, LEXICOGRAPHIC[4], pairs.dtype) for part in (pairs, -1j * pairs))
    return directions, np.moveaxis((real + 1j * imaginary).reshape(-1, 3, 3, 16), -1, 1) / 2


def _jones_matrices() -> np.ndarray:
    """Sixty pure samples, evenly spread: the polarizers between the six basic states, and the retarders among them.

    Air, mirrors and wave plates are among them, and are often the worst.
    """
    states = np.array([[2**0.5, 0], [0, 2**0.5], [1, 1], [1, -1], [1, 1j], [1, -1j]])
    polarizers = [np.outer(out, into) for out in states for into in states]
    retarders = [[e, 1j**k * np.conj([-e[1], e[0]])] for e in states for k in range(4)]
    return np.array([*polarizers, *retarders])


# ---
# Ways to solve A m = I by least squares. All give one result, and the states decide which takes the least work.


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


# ---
# The least squares of an instrument, as a program of the engine, with its weights at each point.


_LOOKED_AT, _ALLOWED_FOR = 1024, 4  # points, of an instrument that has more
_AT_ONCE = 2**20  # numbers in the designs that are factored together
_ROUNDING = 4  # epsilons of a frame's value, below which no noise is stated


class Inversion:
    """`shape` is the part of the matrix that the states determine. It holds nothing that grows with the points."""

    def __init__(self, states: States) -> None:
        self.model, self.count = states.model, states.frames.size
        table = states.table.values.reshape(-1, states.table.shape[-1])
        if not (known := np.flatnonzero(np.isfinite(table).all(-1))).size:
            raise MuellerError(
                "The states hold NaN or an infinity, or are empty. Give numbers for every frame."
            )
        rows = table[numbers := known[evenly(len(known), min(_LOOKED_AT, 4 * self._at_once))]]
        self.shape = _measured_part(self.model, rows)
        self.spare = self.count - self.shape[0] * self.shape[1]
        self._scheme = scheme_for(self.model, self.shape, rows if len(rows) == len(known) else None)
        good = self._scheme.factors(rows).condition < WORST_CONDITION
        if not good.any():
            raise _too_little(self.model.design(rows[0]))
        if not good.all():
            warn(
                f"The states determine too little{place_of(states.points, numbers[good.argmin()])}, as when a "
                "retardance is near 0° or 180°. Such points give no data."
            )
        self._typical = rows[good][evenly(int(good.sum()), _ALLOWED_FOR)]
        self.program, unknowns = Program(self.count), np.full((4, 4), UNKNOWN)
        elements, residuals = self._scheme.write(self.program)
        unknowns[: self.shape[0], : self.shape[1]] = np.reshape(elements, self.shape)
        self.program.finish(unknowns.ravel().tolist(), residuals)

    @property
    def _at_once(self) -> int:
        return max(1, _AT_ONCE // (16 * self.count))

    def _at_each_point(
        self, work: Callable[[np.ndarray], Any], table: np.ndarray, size: int, dtype: Any
    ) -> Any:
        """`work` makes `size` numbers of each row. Each of them gets a plane of its own."""
        rows, step = table.reshape(-1, table.shape[-1]), self._at_once
        planes = np.empty((size, len(rows)), dtype)

        def fill(start: int) -> None:
            with np.errstate(all="ignore"):
                planes[:, start : start + step] = work(rows[start : start + step]).T

        runner.share(fill, range(0, max(1, len(rows)), step), runner.available())
        return np.moveaxis(planes.reshape(size, *table.shape[:-1]), 0, -1)

    def _inverses(self, rows: np.ndarray) -> np.ndarray:
        factors = Whole(self.model, self.shape).factors(rows)
        return np.where(factors.condition[:, None, None] < WORST_CONDITION, factors.matrices[0], np.nan)

    def solved(self, rows: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """For a calibration, in numpy: the measured part of a matrix for each row of the table, or NaN."""
        return (self._inverses(rows) @ frames[..., None]).reshape(-1, *self.shape)

    def condition_number(self, table: np.ndarray) -> np.ndarray:
        def of(rows: np.ndarray) -> np.ndarray:
            found = np.linalg.cond(self.model.design(np.nan_to_num(rows, True, 0, 0, 0), self.shape))
            return np.where(np.isfinite(rows).all(-1), found, np.nan)

        return self._at_each_point(of, table, 1, float)[..., 0]

    @cached_property
    def allowance(self) -> float:
        """One for all points, since it takes long to find and varies little."""
        measured, found = np.arange(16).reshape(4, 4)[: self.shape[0], : self.shape[1]].ravel(), [1.0]
        for inverse in self._inverses(self._typical) if self.spare else ():
            covariance = np.zeros((16, 16))
            covariance[np.ix_(measured, measured)] = inverse @ inverse.T
            found += (
                [allowance(covariance / covariance.max(), self.spare)] if np.isfinite(inverse).all() else []
            )
        return max(found)

    def weights(self, table: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Along the last axis. NaN where the states are not enough."""
        spread = self.allowance / np.sqrt(max(1, self.spare))

        def of(rows: np.ndarray) -> np.ndarray:
            matrices, variance, condition = self._scheme.factors(rows)
            generator, analyzer = (abs(side[..., 0]).max(-1) for side in self.model.distinct(rows))
            rounding = _ROUNDING * np.finfo(dtype).eps * generator * analyzer
            weights = packed(np.sqrt(variance) * spread, np.sqrt(variance) * rounding, matrices)
            return np.where(condition[:, None] < WORST_CONDITION, weights, np.nan)

        return self._at_each_point(of, table, self.program.weights, dtype)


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
