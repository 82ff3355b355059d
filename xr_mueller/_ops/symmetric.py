"""Ossikovski's symmetric decomposition M = M_D2 M_R2 diag(d0, d1, d2, d3) M_R1 M_D1.

1. The eigenvector s of N = G Mᵀ G M with the largest eigenvalue gives the input diattenuator M_D1.
2. t = M s gives the output diattenuator M_D2.
3. M_D2⁻¹ M M_D1⁻¹ is block diagonal. The singular values of its 3 × 3 block are d1, d2 and d3, and the singular
   vectors are the two retarders.
"""

import math

from xr_mueller._core.operation import INPUT_UNITS, MATRIX_AXES, SIGNED_RANGE, Output, operation
from xr_mueller._core.signatures import (
    DatasetResult,
    DimsOption,
    Matrices,
    OutArrays,
    VarOption,
    returns_dataset,
)
from xr_mueller._engine import KernelProfile, Lanes, Mask, iterate, maximum, minimum, sqrt, where
from xr_mueller._math.algebra import (
    Matrix,
    Real,
    Vector,
    add,
    dot,
    flatten,
    join_blocks,
    minkowski,
    multiply,
    norm2,
    scale_by,
    symmetric_from_upper,
    to_rows,
    transpose,
    upper_half,
    zero_threshold,
)
from xr_mueller._math.rotations import IDENTITY_3X3
from xr_mueller._math.spectrum import scale_to_order_one
from xr_mueller._math.svd import choose_smallest_rotations, signed_svd
from xr_mueller._ops.gaps import decompose

_MAX_SQUARINGS = 50
# The rounding error, relative to d0, above which a matrix counts as a polarizer.
_MAX_ROUNDING = 1e-2
# Values that differ by less than this many times their rounding error count as equal.
_ROUNDINGS_WHEN_EQUAL = 16

_PARAMETER_OUTPUTS = (
    Output("symmetric_d1", "largest depolarization factor"),
    Output("symmetric_d2", "middle depolarization factor"),
    Output("symmetric_d3", "smallest depolarization factor", color_range=SIGNED_RANGE),
    Output("input_diattenuation", "input diattenuation"),
    Output("output_diattenuation", "output diattenuation"),
)
_FACTOR_OUTPUTS = (
    Output("output_diattenuator", "output diattenuator of the symmetric decomposition", "1", MATRIX_AXES),
    Output("output_retarder", "output retarder of the symmetric decomposition", "1", MATRIX_AXES),
    Output("symmetric_depolarizer", "depolarizer of the symmetric decomposition", INPUT_UNITS, MATRIX_AXES),
    Output("input_retarder", "input retarder of the symmetric decomposition", "1", MATRIX_AXES),
    Output("input_diattenuator", "input diattenuator of the symmetric decomposition", "1", MATRIX_AXES),
)


def _symmetric_outputs(*, factors: bool) -> tuple[Output, ...]:
    return _PARAMETER_OUTPUTS + _FACTOR_OUTPUTS if factors else _PARAMETER_OUTPUTS


@operation(_symmetric_outputs, profile=KernelProfile.HEAVY)
def _symmetric(elements: list[Lanes], *, factors: bool = False) -> list[Lanes | list[Lanes]]:
    """Compute the five parameters of the decomposition, and with `factors` also its five matrices."""
    epsilon = elements[0].epsilon
    scaled, _ = scale_to_order_one(elements)
    m = to_rows(scale_by(scaled, 1 / where(scaled[0] > 0, scaled[0], math.nan)), 4)

    d_in = _find_input_diattenuation(m, epsilon)
    t = _apply_to_eigenvector(m, d_in)
    d_out = scale_by(t[1:], 1 / t[0])
    a2_in, a2_out = 1 - norm2(d_in), 1 - norm2(d_out)
    # The inverse of a diattenuator is the one with the opposite vector, divided by a² = 1 − D².
    # If s or t lies outside the Stokes cone, a² is negative, and all that follows is NaN.
    core = multiply(multiply(_diattenuator(scale_by(d_out, -1)), m), _diattenuator(scale_by(d_in, -1)))
    first_row, *lower_rows = (scale_by(row, 1 / core[0][0]) for row in core)
    u, d, v = signed_svd([row[1:] for row in lower_rows], epsilon)

    rounding = _estimate_rounding(t, epsilon)
    tolerance = _ROUNDINGS_WHEN_EQUAL * rounding
    is_eigenvector = (norm2(first_row[1:]) < tolerance * tolerance) & (t[0] > 0) & (rounding < _MAX_ROUNDING)
    is_unique = is_eigenvector & (d[0] < 1 - tolerance)
    # A repeated eigenvalue may have a single eigenvector, on the cone. Rounding moves that inside by about √epsilon.
    is_clearly_inside_cone = a2_in > 6 * math.sqrt(zero_threshold(epsilon))
    exists = is_unique | (is_eigenvector & (d[0] < 1 + tolerance) & is_clearly_inside_cone)
    parameters = [
        *_keep_where(exists, [maximum(minimum(value, 1), -1) for value in d]),
        *_keep_where(is_unique, [sqrt(norm2(d_in)), sqrt(norm2(d_out))]),
    ]
    if not factors:
        return [*parameters]

    u, v = choose_smallest_rotations(u, d, v, rounding)
    d0 = elements[0].to_float64() * (core[0][0] / (a2_in * a2_out))
    zeros = [0, 0, 0]
    matrices = [
        flatten(_diattenuator(d_out)),
        join_blocks(1, zeros, zeros, u),
        join_blocks(d0, zeros, zeros, [scale_by(IDENTITY_3X3[k], d0 * d[k]) for k in range(3)]),
        join_blocks(1, zeros, zeros, transpose(v)),
        flatten(_diattenuator(d_in)),
    ]
    return [*parameters, *(_keep_where(is_unique, [d0.like(value) for value in each]) for each in matrices)]


@returns_dataset
def symmetric(
    obj: Matrices,
    factors: bool = False,
    *,
    var: VarOption = None,
    dims: DimsOption = None,
    out: OutArrays = None,
) -> DatasetResult:
    """Ossikovski's symmetric decomposition: a diagonal depolarizer, with a retarder and a diattenuator on each side.

    Where d1 is 1, as for a pure matrix, the factors are not unique. They and the diattenuations are then NaN. All is
    NaN where there is no such decomposition: for a polarizer, and for many nonphysical matrices. So `repair` first.

    Parameters
    ----------
    factors
        Whether to return the five matrices too. M is `output_diattenuator` · `output_retarder` ·
        `symmetric_depolarizer` · `input_retarder` · `input_diattenuator`. The depolarizer has the units of M.

    Returns
    -------
    Dataset of `symmetric_d1` ≥ `symmetric_d2` ≥ |`symmetric_d3`|, the diagonal of the depolarizer over its first
    element; and `input_diattenuation` and `output_diattenuation`

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> result = xr_mueller.symmetric(np.diag([1, 0.3, -0.5, 0.1]))
    >>> [round(float(result[f"symmetric_d{k}"]), 6) for k in (1, 2, 3)]
    [0.5, 0.3, -0.1]
    """
    return decompose(_symmetric, obj, var=var, dims=dims, out=out, factors=factors)


def _find_input_diattenuation(m: Matrix, epsilon: float) -> list[Lanes]:
    """Return the vector d of the eigenvector s = (1, −d), by squaring N again and again.

    Nⁿ (1, 0, 0, 0) tends to s, also if the largest eigenvalue is repeated. n stays below 2 / rounding error, so that
    eigenvalues which differ only by rounding count as one. If there is no such s, the result has no meaning.
    """

    # G Nⁿ is symmetric, and its first row is a multiple of (1, d). The state is its upper half, d, the squared
    # change of d in the last step, and n.
    def create_state(vectors: Matrix, previous_d: Vector, n: Real) -> list[Lanes]:
        power = upper_half(4, lambda i, j: minkowski(vectors[i], vectors[j]))
        power = scale_by(power, 1 / power[0])
        d = power[1:4]
        return [*power, norm2(add(d, previous_d, -1)), n]

    def square(state: list[Lanes]) -> list[Lanes]:
        return create_state(symmetric_from_upper(4, state[:10]), state[1:4], 2 * state[11])

    def is_unfinished(state: list[Lanes]) -> Mask:
        change2, n = state[10:]
        rounding = _estimate_rounding(_apply_to_eigenvector(m, state[1:4]), epsilon)
        return (change2 > 1e-28) & (n * rounding < 1)

    start = create_state(transpose(m), [2, 2, 2], 1)  # no valid d is near this one, so there is a first step
    return iterate(square, start, is_unfinished, _MAX_SQUARINGS)[1:4]


def _apply_to_eigenvector(m: Matrix, d: Vector) -> list[Lanes]:
    """Return t = M s, for s = (1, −d)."""
    return [row[0] - dot(row[1:], d) for row in m]


def _estimate_rounding(t: Vector, epsilon: float) -> Lanes:
    """Return the rounding error of M_D2⁻¹ M M_D1⁻¹ / d0. It grows as either diattenuator nears a polarizer.

    The first term comes from the data, whose machine `epsilon` may be that of float32, and the second from forming N.
    """
    return (zero_threshold(epsilon) * abs(t[0]) + 1e-15) / abs(minkowski(t, t))


def _diattenuator(d: Vector) -> Matrix:
    """Return the diattenuator with the vector d and m00 = 1. Its block is a I + d dᵀ / (1 + a)."""
    a = sqrt(1 - norm2(d))
    scaled = scale_by(d, 1 / (1 + a))
    block = [add(scale_by(IDENTITY_3X3[k], a), scaled, d[k]) for k in range(3)]
    return to_rows(join_blocks(1, d, d, block), 4)


def _keep_where(condition: Mask, values: list[Lanes]) -> list[Lanes]:
    return [where(condition, value, math.nan) for value in values]
