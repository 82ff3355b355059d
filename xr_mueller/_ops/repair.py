"""Repairs: replace the eigenvalues of H and rebuild the matrix."""

import math
from itertools import accumulate
from typing import Any, Literal, get_args

from xr_mueller._core.apply import DimsOption, Matrices, Out, Var, apply, gives_same
from xr_mueller._core.counts import FLAGS, VERDICTS, flag_output
from xr_mueller._core.operation import DEFAULT_TOL, MUELLER, TESTED, Output, Tolerance, operation
from xr_mueller._engine import KernelProfile, Lanes, Loaded, Mask, largest_magnitude, maximum, when, where
from xr_mueller._math.algebra import scaled
from xr_mueller._math.coherency import mixture
from xr_mueller._math.jacobi import descending
from xr_mueller._math.realizability import (
    DEFAULT_METHOD,
    REPAIRED,
    SLACK,
    Method,
    flags,
    has_data,
    is_given,
    pace_of,
    physical,
)
from xr_mueller._math.spectrum import of_order_one, reweighted, spectrum
from xr_mueller._ops.noise import resolve_tolerance
from xr_mueller._ops.realizability import FILTERED

# ---
# Repairs: replace the eigenvalues of H and rebuild the matrix.


Repair = Literal["nearest", "clip", "dominant"]
REPAIRS = get_args(Repair)
MENDED = MUELLER._replace(rewrites=True)


def _nearest(values: list[Lanes], m00: Lanes) -> list[Lanes]:
    """max(λ − θ, 0), with θ chosen to keep the sum."""
    # Counted from the largest eigenvalue, so that a small m00 is not lost beside large ones.
    top = maximum(*values)
    below = [value - top for value in values]
    sums = accumulate(descending(below)[0])
    theta = maximum(*((total - m00) / count for count, total in enumerate(sums, 1)))
    return [maximum(value - theta, 0) for value in below]


def _clip(values: list[Lanes], _: Lanes) -> list[Lanes]:
    return [maximum(value, 0) for value in values]


def mended(m: Loaded, tol: Lanes, passed: Mask, method: str, normalised: bool) -> tuple[Any, Mask]:
    """The matrices, and where one that failed has been replaced.

    `normalised` keeps m00 at 1, for data that does not store it.
    """

    def stored(repaired: list[Lanes], old_m00: Lanes, unit: Lanes) -> tuple[list[Lanes], Mask]:
        m00, *others = repaired
        unit = where((old_m00 > 0) & is_given(tol), 1 / m00 if normalised else unit, math.nan)
        # Under a tolerance finer than float32, step inside the boundary by as much as storing can move.
        inward = 1 - 4 * maximum(m[0].epsilon - tol, 0) if m[0].single else 1
        new = [m[0].like(value) for value in (m00 * unit, *scaled(others, unit * inward))]
        return new, ~passed & has_data(largest_magnitude(new))

    def rebuilt() -> tuple[list[Lanes], Mask]:
        old, unit = of_order_one(m)
        if method == "clip":
            return stored(reweighted(old, _clip), old[0], unit)
        return stored([old[0], *reweighted(old, _nearest)[1:]], old[0], unit)

    if method != "dominant":
        failed = when(~passed, lambda: has_data(largest_magnitude(m.reload())), passed.never())
        return m.defer_lanes(failed, rebuilt, (m.blanked(~(passed | failed)), passed.never()))
    # What is pure to its last digits stays as it is, so that a second repair changes nothing. So does a
    # partial matrix that has passed.
    s = spectrum(m, vectors=True)
    values, vectors = descending(s.values, s.vectors)
    mixed = largest_magnitude(values[1:]) >= max(2 * m[0].epsilon, SLACK) * s.m00
    new, replaced = stored(mixture(values[:1], vectors[:1]), s.m00, s.unit)
    return where(passed & ~mixed, m, new), replaced


def pace_of_repair(repair: str, **_: Any) -> KernelProfile:
    return KernelProfile.HEAVY if repair == "dominant" else KernelProfile.MEND


@operation(MENDED, TESTED, pace_of_repair)
def _repair(m: Loaded, tol: Lanes, *, repair: Repair = "nearest", normalised: bool = False) -> Any:
    return mended(m, tol, physical(m, tol), repair, normalised)[0]


@gives_same
def repair(
    obj: Matrices,
    method: Repair = "nearest",
    tol: Tolerance = DEFAULT_TOL,
    *,
    noise: Tolerance | None = None,
    var: Var = None,
    dims: DimsOption = None,
    out: Out = None,
) -> Matrices:
    """Replace each nonphysical matrix by a physical one close to it.

    Physical matrices pass bit for bit, except under "dominant". What has no repair (no data, m00 ≤ 0) becomes
    NaN. Where m00 is not stored, it stays 1. Other arguments as for `filter`.

    Parameters
    ----------
    method
        "nearest": the closest physical matrix with the same m00. "clip": Cloude's filter, the closest
        physical matrix, which raises m00. "dominant": the closest pure matrix, for every pixel.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.repair(np.diag([1, 1, 1, -1])).diagonal().round(3)
    array([ 1.   ,  0.333,  0.333, -0.333])
    """
    return apply(_repair, obj, resolve_tolerance(tol, noise), var=var, dims=dims, out=out, repair=method)


# ---
# The verdict and the filtered or repaired matrix from one test, for `filter_store`.


def _outputs(repair: str, **_: Any) -> tuple[Output, ...]:
    return (FILTERED, flag_output(VERDICTS)) if repair == "none" else (MENDED, flag_output(list(FLAGS)))


def _pace(method: Method, repair: str, partial: bool, **_: Any) -> KernelProfile:
    pace = pace_of(method, partial)
    return pace if repair == "none" or pace.heavy else pace_of_repair(repair)


@operation(_outputs, TESTED, _pace)
def screen(
    m: Loaded,
    tol: Lanes,
    *,
    method: Method = DEFAULT_METHOD,
    repair: Literal["none", Repair] = "none",
    normalised: bool = False,
    partial: bool = False,
) -> list[Any]:
    passed = physical(m, tol, method, partial)
    status = flags(m, tol, passed, partial)
    if repair == "none":
        return [m.blanked(~passed), status]
    new, replaced = mended(m, tol, passed, repair, normalised)
    return [new, where(replaced, REPAIRED, status)]
