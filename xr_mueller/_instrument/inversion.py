"""The least squares of an instrument, as a program of the engine, with its weights at each point."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from xr_mueller._engine import runner
from xr_mueller._engine.linear import UNKNOWN, Program, packed
from xr_mueller._errors import MuellerError, warn
from xr_mueller._instrument.allowance import allowance
from xr_mueller._instrument.schemes import WORST_CONDITION, Whole, scheme_for
from xr_mueller._instrument.states import Model, States, place_of
from xr_mueller._ops.diagnose import evenly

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
