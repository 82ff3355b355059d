"""Every kernel: its formula, and what it returns."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from xr_mueller._kernels import spectrum, verdict
from xr_mueller._kernels.algebra import norm2
from xr_mueller._kernels.coherency import four_h
from xr_mueller._kernels.lu_chipman import FACTORS, PARAMETERS, lu_chipman
from xr_mueller._kernels.repairs import REPAIRS, repair
from xr_mueller._lanes import Lanes, Loaded, sqrt, where


class Result(NamedTuple):
    """One array that a kernel returns, with `rank` axes of length 4 after the pixels.

    Its dtype is that of the matrices unless one is named; "complex" has the precision of the matrices.
    """

    name: str
    rank: int = 0
    dtype: str | None = None


SAME_LAYOUT = Result("mueller_matrix", 2)
"""Matrices that are returned as they came: in one array, or in sixteen."""


@dataclass(frozen=True, eq=False)
class Kernel:
    formula: Callable[..., Sequence[Sequence[Any]]]
    """Takes the elements, and the tolerance if `tolerant`. Returns a flat list for each result."""
    results: tuple[Result, ...]
    tolerant: bool = False
    single: bool = False
    """Whether float32 data is mostly handled in float32, so that twice the pixels fit in a register."""
    heavy: bool = False
    """Whether arithmetic, not memory, sets the pace, so that threads pay off on fewer pixels."""


def _mask(criterion: verdict.Criterion, m: Loaded, tol: Lanes) -> list[list[Any]]:
    return [[verdict.physical(m, tol, criterion)]]


def _status(criterion: verdict.Criterion, m: Loaded, tol: Lanes) -> list[list[Lanes]]:
    return [[verdict.status(m, tol, criterion)]]


def _filter(criterion: verdict.Criterion, m: Loaded, tol: Lanes) -> list[list[Lanes]]:
    return [where(verdict.physical(m, tol, criterion), m, [math.nan] * 16)]


def _repair(method: str, normalised: bool, m: Loaded, tol: Lanes) -> list[list[Lanes]]:
    return [repair(m, tol, method, normalised)]


def _passive(m: Loaded, tol: Lanes) -> list[list[Any]]:
    wide = [value.wide() for value in m]
    forward, reverse = (wide[0] + sqrt(norm2(others)) for others in (wide[1:4], wide[4::4]))
    limit = tol + (1 + verdict.SLACK)
    return [[verdict.physical(m, tol) & (forward <= limit) & (reverse <= limit)]]


def _normalize(m: list[Lanes]) -> list[list[Lanes]]:
    # Dividing by a negative intensity could make an impossible matrix look physical.
    m00 = where((m[0] > 0) & (m[0] < math.inf), m[0], math.nan)
    return [[value / m00 for value in m]]


def _coherency(m: list[Lanes]) -> list[list[Lanes]]:
    quarter = [value.wide() / 4 for value in m]
    h = four_h(quarter)
    entries = [h[i, j] for i in range(4) for j in range(4)]
    return [[z.re for z in entries], [quarter[0].like(z.im) for z in entries]]


PURITY = ("p1", "p2", "p3", "depolarization_index", "entropy")
_PARAMETERS = tuple(map(Result, PARAMETERS))

KERNELS: dict[str, Kernel] = {
    "passive_mask": Kernel(_passive, (Result("passive", dtype="bool"),), tolerant=True),
    "normalize": Kernel(_normalize, (SAME_LAYOUT,), single=True),
    "coherency": Kernel(_coherency, (Result("coherency", 2, "complex"),)),
    "margin": Kernel(lambda m: [[spectrum.margin(m)]], (Result("margin"),), heavy=True),
    "eigenvalues": Kernel(lambda m: [spectrum.eigenvalues(m)], (Result("eigenvalues", 1),), heavy=True),
    "cloude": Kernel(spectrum.cloude, (Result("weight", 1), Result("mueller_matrix", 3)), heavy=True),
    "purity": Kernel(
        lambda m, tol: [[value] for value in spectrum.purity(m, tol)],
        tuple(map(Result, PURITY)),
        tolerant=True,
        heavy=True,
    ),
    "lu_chipman": Kernel(partial(lu_chipman, factors=False), _PARAMETERS, heavy=True),
    "lu_chipman factors": Kernel(
        partial(lu_chipman, factors=True), (*_PARAMETERS, *(Result(name, 2) for name in FACTORS)), heavy=True
    ),
}
KERNELS |= {
    f"{job} {method}": Kernel(
        partial(formula, criterion),
        (result,),
        tolerant=True,
        single=criterion is verdict.by_pivots,
        heavy=criterion is verdict.by_eigenvalues,
    )
    for job, formula, result in [
        ("mask", _mask, Result("physical", dtype="bool")),
        ("status", _status, Result("mueller_status", dtype="uint8")),
        ("filter", _filter, SAME_LAYOUT),
    ]
    for method, criterion in verdict.CRITERIA.items()
}
KERNELS |= {
    f"repair {method}{suffix}": Kernel(
        partial(_repair, method, bool(suffix)), (SAME_LAYOUT,), tolerant=True, heavy=True
    )
    for method in REPAIRS
    for suffix in ("", " normalised")
}
