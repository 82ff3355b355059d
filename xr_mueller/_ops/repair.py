"""Repair of nonphysical matrices: replace the eigenvalues of H = Σ λ_k u_k u_kᴴ, and rebuild M.

    method        new eigenvalues
    "nearest"     max(λ − θ, 0), with θ chosen to keep the sum
    "clip"        max(λ, 0)
    "dominant"    λ_max, 0, 0, 0

This module also has `screen`, the operation that `filter_store` runs on each block.
"""

import math
from itertools import accumulate
from typing import Literal, get_args

from xr_mueller._core.apply import apply
from xr_mueller._core.counts import FLAG_NAMES, VERDICT_FLAGS, make_status_output
from xr_mueller._core.operation import (
    DEFAULT_TOL,
    MATRIX_AND_TOL_INPUTS,
    MUELLER_OUTPUT,
    Output,
    Tolerance,
    operation,
)
from xr_mueller._core.signatures import DimsOption, Matrices, OutArray, VarOption, returns_same_type
from xr_mueller._engine import (
    InputLanes,
    KernelProfile,
    Lanes,
    Mask,
    MaskedCopy,
    largest_magnitude,
    maximum,
    when,
    where,
)
from xr_mueller._math.algebra import scale_by
from xr_mueller._math.coherency import mueller_from_eigenpairs
from xr_mueller._math.jacobi import sort_descending
from xr_mueller._math.realizability import (
    DEFAULT_METHOD,
    REPAIRED,
    TOL_SLACK,
    Method,
    choose_test_profile,
    has_data,
    has_tolerance,
    is_physical,
    status_flags,
)
from xr_mueller._math.spectrum import compute_eigensystem, map_eigenvalues, scale_to_order_one
from xr_mueller._ops.realizability import FILTERED_OUTPUT
from xr_mueller._ops.tolerance import resolve_tolerance

RepairMethod = Literal["nearest", "clip", "dominant"]
REPAIR_METHODS = get_args(RepairMethod)

_Elements = list[Lanes] | MaskedCopy
"""The sixteen elements of a result: computed values, or a copy of the input with NaN for some pixels."""

_REPAIRED_OUTPUT = MUELLER_OUTPUT._replace(replaces_matrices=True)


def _repair_profile(repair: str, **_: object) -> KernelProfile:
    return KernelProfile.HEAVY if repair == "dominant" else KernelProfile.TEST_AND_REPAIR


@operation(_REPAIRED_OUTPUT, MATRIX_AND_TOL_INPUTS, _repair_profile)
def _repair(
    m: InputLanes, tol: Lanes, *, repair: RepairMethod = "nearest", normalised: bool = False
) -> _Elements:
    """Test the matrix, and compute its repair by the method `repair`."""
    elements, _ = _repair_matrix(m, tol, is_physical(m, tol), repair, keep_m00_at_one=normalised)
    return elements


@returns_same_type
def repair(
    obj: Matrices,
    method: RepairMethod = "nearest",
    tol: Tolerance = DEFAULT_TOL,
    *,
    noise: Tolerance | None = None,
    var: VarOption = None,
    dims: DimsOption = None,
    out: OutArray = None,
) -> Matrices:
    """Replace each nonphysical matrix by a physical one close to it.

    Physical matrices pass bit for bit, except under "dominant". A matrix that has no repair (no data, m00 ≤ 0)
    becomes NaN. Where m00 is not stored, it stays 1. Other arguments as for `filter`.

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


def _screen_outputs(repair: str, **_: object) -> tuple[Output, ...]:
    if repair == "none":
        return FILTERED_OUTPUT, make_status_output(VERDICT_FLAGS)
    return _REPAIRED_OUTPUT, make_status_output(list(FLAG_NAMES))


def _screen_profile(*, method: Method, repair: str, partial: bool, **_: object) -> KernelProfile:
    """Return the profile of the test, or that of the repair if the repair is the heavier work."""
    test_profile = choose_test_profile(method, partial=partial)
    if repair == "none" or test_profile.is_heavy:
        return test_profile
    return _repair_profile(repair)


@operation(_screen_outputs, MATRIX_AND_TOL_INPUTS, _screen_profile)
def screen(
    m: InputLanes,
    tol: Lanes,
    *,
    method: Method = DEFAULT_METHOD,
    repair: Literal["none", RepairMethod] = "none",
    normalised: bool = False,
    partial: bool = False,
) -> tuple[_Elements, Lanes]:
    """Compute the filtered or repaired matrix and its status flag, from a single test."""
    passed = is_physical(m, tol, method, partial=partial)
    status = status_flags(m, tol, passed, partial=partial)
    if repair == "none":
        return m.masked_copy(~passed), status
    elements, was_repaired = _repair_matrix(m, tol, passed, repair, keep_m00_at_one=normalised)
    return elements, where(was_repaired, REPAIRED, status)


def _repair_matrix(
    m: InputLanes, tol: Lanes, passed: Mask, method: RepairMethod, *, keep_m00_at_one: bool
) -> tuple[_Elements, Mask]:
    """Return the elements after the repair, and a mask of the matrices that had failed and are now repaired.

    `passed` is the result of the realizability test. `keep_m00_at_one` is for data that does not store m00.
    """

    def convert_back(repaired: list[Lanes], old_m00: Lanes, unit: Lanes) -> tuple[list[Lanes], Mask]:
        """Convert a repaired matrix, given in multiples of `unit`, to the scale and precision of the input."""
        m00, *others = repaired
        has_repair = (old_m00 > 0) & has_tolerance(tol)
        scale = where(has_repair, 1 / m00 if keep_m00_at_one else unit, math.nan)
        # A repaired matrix lies on the boundary. If the tolerance is finer than float32, move the matrix inside
        # by as much as rounding to float32 can move it outside.
        shrink = 1 - 4 * maximum(m[0].epsilon - tol, 0) if m[0].is_float32 else 1
        elements = [m[0].like(value) for value in (m00 * scale, *scale_by(others, scale * shrink))]
        return elements, ~passed & has_data(largest_magnitude(elements))

    def replace_eigenvalues() -> tuple[list[Lanes], Mask]:
        old, unit = scale_to_order_one(m)
        if method == "clip":
            new = map_eigenvalues(old, _clip_eigenvalues)
        else:
            new = [old[0], *map_eigenvalues(old, _shift_and_clip_eigenvalues)[1:]]  # m00 stays exactly
        return convert_back(new, old[0], unit)

    if method == "dominant":
        eigen = compute_eigensystem(m, vectors=True)
        values, vectors = sort_descending(eigen.values, eigen.vectors)
        is_mixed = largest_magnitude(values[1:]) >= max(2 * m[0].epsilon, TOL_SLACK) * eigen.m00
        pure, was_repaired = convert_back(
            mueller_from_eigenpairs(values[:1], vectors[:1]), eigen.m00, eigen.unit
        )
        # A matrix that is pure within rounding stays as it is, so that a second repair changes nothing. A partial
        # matrix that has passed stays too: its eigenvalues are NaN, so `is_mixed` is False.
        return where(passed & ~is_mixed, m, pure), was_repaired

    # Only the matrices that failed and have data need a repair. Of the others, those without data become NaN.
    needs_repair = when(~passed, lambda: has_data(largest_magnitude(m.reload())), passed.all_false())
    unrepaired = m.masked_copy(~(passed | needs_repair))
    return m.defer_lanes(needs_repair, replace_eigenvalues, (unrepaired, passed.all_false()))


def _shift_and_clip_eigenvalues(values: list[Lanes], m00: Lanes) -> list[Lanes]:
    """Return max(λ − θ, 0), with θ chosen so that the sum stays m00.

    θ is the largest of (λ_1 + ... + λ_k − m00) / k over k, with the eigenvalues in descending order.
    """
    # Subtract the largest eigenvalue first, so that a small m00 is not lost in rounding beside large eigenvalues.
    largest = maximum(*values)
    offsets = [value - largest for value in values]
    sorted_offsets, _ = sort_descending(offsets)
    candidates = [(total - m00) / k for k, total in enumerate(accumulate(sorted_offsets), 1)]
    theta = maximum(*candidates)
    return [maximum(offset - theta, 0) for offset in offsets]


def _clip_eigenvalues(values: list[Lanes], _m00: Lanes) -> list[Lanes]:
    """Return max(λ, 0)."""
    return [maximum(value, 0) for value in values]
