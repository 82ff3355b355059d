"""Lu and Chipman's decomposition M = M_Δ M_R M_D, into a depolarizer, a retarder and a diattenuator.

1. The first row of M gives the diattenuator M_D.
2. m′ is the lower right 3 × 3 block of M M_D⁻¹.
3. The polar decomposition m′ = m_Δ m_R gives the blocks of the other two factors. m_Δ is symmetric and has the sign
   of det m′, and m_R is a rotation. With ``negative="smallest"``, only the smallest eigenvalue of m_Δ has that sign.

The reverse decomposition M = M_D M_R M_Δ is the decomposition of Mᵀ, with each factor transposed back.
"""

import math
from typing import Literal, NamedTuple

from xr_mueller._core.operation import (
    AZIMUTH_RANGE,
    INPUT_UNITS,
    MATRIX_AXES,
    SIGNED_RANGE,
    Output,
    operation,
)
from xr_mueller._core.signatures import (
    DatasetResult,
    DimsOption,
    Matrices,
    OutArrays,
    VarOption,
    returns_dataset,
)
from xr_mueller._engine import (
    InputLanes,
    KernelProfile,
    Lanes,
    Mask,
    largest_magnitude,
    maximum,
    minimum,
    sqrt,
    when,
    where,
)
from xr_mueller._math.algebra import (
    Matrix,
    Vector,
    add,
    dot,
    flatten,
    join_blocks,
    multiply,
    norm2,
    scale_by,
    to_rows,
    trace_of,
    transpose,
)
from xr_mueller._math.rotations import (
    IDENTITY_3X3,
    closed_form_polar_rotation,
    half_angle,
    polar_rotation,
    remove_mirror,
    retarder_angles,
    shortest_rotation,
    turn_about_smallest_axis,
    unit_vector,
)
from xr_mueller._ops.gaps import decompose

NegativeSingularValues = Literal["all", "smallest"]

# How far a matrix that is physical at the default tolerance can miss the conditions of an ideal polarizer.
_POLARIZER_TOLERANCE = 1e-5
# How far float32 arithmetic may take a ratio, and an angle, from the result in float64.
_MAX_RATIO_ERROR = 1e-5
_MAX_ANGLE_ERROR_DEG = 0.01
# The number of roundings assumed in m′. With this value, the worst of millions of hard cases stays within a third
# of the two bounds above.
_ROUNDINGS_IN_M_PRIME = 1.5

_PARAMETER_OUTPUTS = (
    Output("diattenuation", "diattenuation"),
    Output("linear_diattenuation", "linear diattenuation"),
    Output("circular_diattenuation", "circular diattenuation", color_range=SIGNED_RANGE),
    Output("diattenuation_azimuth", "azimuth of greatest transmission", "degree", color_range=AZIMUTH_RANGE),
    Output("polarizance", "polarizance"),
    Output("depolarization", "depolarization"),
    Output("retardance", "total retardance", "degree"),
    Output("linear_retardance", "linear retardance", "degree"),
    Output("azimuth", "fast-axis azimuth", "degree", color_range=AZIMUTH_RANGE),
    Output("optical_rotation", "optical rotation", "degree", color_range=SIGNED_RANGE),
)
_FACTOR_OUTPUTS = (
    Output("depolarizer", "depolarizer of the Lu-Chipman decomposition", "1", MATRIX_AXES),
    Output("retarder", "retarder of the Lu-Chipman decomposition", "1", MATRIX_AXES),
    Output("diattenuator", "diattenuator of the Lu-Chipman decomposition", INPUT_UNITS, MATRIX_AXES),
)

_Results = list[Lanes | list[Lanes]]
"""A value for each output: one number for a parameter, and sixteen for a factor."""


class _Terms(NamedTuple):
    """The terms of steps 1 and 2, for M / m00 = [[1, dᵀ], [p, m]].

    The diattenuator's block is a I + d dᵀ / (1 + a), so m′ solves  e = a m′ (I − d dᵀ / (1 + a)).
    """

    m00: Lanes  # NaN unless it is positive and all elements are finite
    d: Vector  # the diattenuation vector, of length D
    p: Vector  # the polarizance vector
    e: Matrix  # m − p dᵀ
    a2: Lanes  # a² = 1 − D²
    m_prime: Matrix  # m′, which is not valid where D is 1 within rounding


def _lu_chipman_outputs(*, factors: bool, **_: object) -> tuple[Output, ...]:
    return _PARAMETER_OUTPUTS + _FACTOR_OUTPUTS if factors else _PARAMETER_OUTPUTS


def _lu_chipman_profile(*, factors: bool, **_: object) -> KernelProfile:
    return KernelProfile.HEAVY if factors else KernelProfile.HEAVY_INPUT_DTYPE


@operation(_lu_chipman_outputs, profile=_lu_chipman_profile)
def _lu_chipman(
    m: InputLanes,
    *,
    factors: bool = False,
    reflection: bool = False,
    reverse: bool = False,
    negative: NegativeSingularValues = "all",
) -> _Results:
    """Compute the ten parameters of the decomposition, and with `factors` also its three matrices.

    Without `factors`, float32 data is computed in float32. The pixels for which that may be inaccurate are
    repeated in float64.
    """
    elements = remove_mirror(m) if reflection else m
    if reverse:
        elements = _transpose_elements(elements)

    def compute_in_float64() -> _Results:
        return _decompose_in_float64(elements, factors=factors, reverse=reverse, negative=negative)

    if factors or not m[0].is_float32:
        return compute_in_float64()
    in_float32, inaccurate = _decompose_in_float32(elements, reverse=reverse, negative=negative)
    return m.defer_lanes(inaccurate, compute_in_float64, in_float32)


@returns_dataset
def lu_chipman(
    obj: Matrices,
    factors: bool = False,
    *,
    reflection: bool = False,
    reverse: bool = False,
    negative: NegativeSingularValues = "all",
    var: VarOption = None,
    dims: DimsOption = None,
    out: OutArrays = None,
) -> DatasetResult:
    """Lu and Chipman's decomposition M = depolarizer · retarder · diattenuator.

    Nonphysical matrices are decomposed too, unless their diattenuation exceeds 1. An azimuth is NaN where
    there is no linear retardance or diattenuation for it to describe.

    Without `factors`, the ratios of float32 data are within 1e-5 of what float64 gives, and the angles within 0.01°.

    Parameters
    ----------
    factors
        Whether to return the matrices `depolarizer`, `retarder` and `diattenuator` too. The last carries m00.
    reflection
        Take out the plain mirror, diag(1, 1, −1, −1), first. It would count as a half-wave plate. Leave this off
        if the calibration has taken the mirror out already.
    reverse
        Decompose as M = diattenuator · retarder · depolarizer.
    negative
        Which singular values of the depolarizer take the sign of a negative determinant. "all" is Lu and Chipman's
        rule. "smallest" suits tissue, where noise decides that sign: the retardance then does not jump towards 180°.
        The depolarization is the same for both.

    Returns
    -------
    Dataset of `diattenuation`, `linear_diattenuation`, `circular_diattenuation`, `diattenuation_azimuth`,
    `polarizance`, `depolarization`, `retardance`, `linear_retardance`, `azimuth` and `optical_rotation`,
    with angles in degrees

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> quarter_wave = np.array([[1, 0, 0, 0], [0, 0, 0, -1], [0, 0, 1, 0], [0, 1, 0, 0]])
    >>> result = xr_mueller.lu_chipman(quarter_wave)
    >>> round(result["linear_retardance"]), round(result["azimuth"])
    (90, 45)
    """
    return decompose(
        _lu_chipman,
        obj,
        var=var,
        dims=dims,
        out=out,
        factors=factors,
        reflection=reflection,
        reverse=reverse,
        negative=negative,
    )


def _decompose_in_float64(
    m: list[Lanes], *, factors: bool, reverse: bool, negative: NegativeSingularValues
) -> _Results:
    """Compute the parameters, and with `factors` the three matrices. This also handles singular matrices.

    With `reverse`, `m` is the transpose of the user's matrix.
    """
    epsilon = m[0].epsilon  # of the data, not of the arithmetic
    threshold = _zero_threshold(epsilon)
    terms = _remove_diattenuator([value.to_float64() for value in m])
    is_polarizer = terms.a2 < threshold
    regular = [sqrt(terms.a2), *flatten(terms.m_prime)]
    a, *m_prime_elements = when(is_polarizer, lambda: _solve_for_polarizer(terms, threshold), regular)
    m_prime = to_rows(m_prime_elements, 3)

    one = where(a >= 0, a.like(1), math.nan)  # NaN where there is no decomposition
    m_r: Matrix = [scale_by(row, one) for row in polar_rotation(m_prime, epsilon)]
    m_delta = multiply(m_prime, transpose(m_r))
    trace = trace_of(m_delta)  # ± (σ1 + σ2 + σ3), with the sign of det m′
    if negative == "smallest":
        turned = when(
            trace < 0, lambda: flatten(turn_about_smallest_axis(m_prime, m_r, trace < 0)), flatten(m_r)
        )
        m_r = to_rows(turned, 3)
        m_delta = multiply(m_prime, transpose(m_r))
    parameters = _compute_parameters(terms, trace, m_r, epsilon, reverse=reverse)
    if not factors:
        return [*parameters]

    d, p = terms.d, terms.p
    zeros = [0.0 * one] * 3
    p_delta = [p[i] - dot(m_prime[i], d) for i in range(3)]
    n = unit_vector(d, [0, 0, 0])
    m_d = [add(scale_by(IDENTITY_3X3[i], a), n, (1 - a) * n[i]) for i in range(3)]  # a I + (1 − a) n nᵀ
    depolarizer = join_blocks(one, zeros, p_delta, m_delta)
    retarder = join_blocks(one, zeros, zeros, m_r)
    diattenuator = scale_by(join_blocks(one, d, d, m_d), terms.m00 * one)
    if reverse:  # the diattenuator is symmetric
        depolarizer = _transpose_elements(depolarizer)
        retarder = _transpose_elements(retarder)
    return [*parameters, depolarizer, retarder, diattenuator]


def _decompose_in_float32(
    m: list[Lanes], *, reverse: bool, negative: NegativeSingularValues
) -> tuple[list[Lanes], Mask]:
    """Compute the parameters in float32 arithmetic, and a mask of the pixels that need float64.

    The mask is True where the error may exceed `_MAX_RATIO_ERROR` or `_MAX_ANGLE_ERROR_DEG`.
    """
    epsilon = m[0].epsilon
    terms = _remove_diattenuator(m)
    # With the singular values σ of m′: trace = σ1 + σ2 + σ3, and z = (σ1 + σ2) (σ1 + σ3) (σ2 + σ3).
    m_r, trace, det, z = closed_form_polar_rotation(terms.m_prime)
    parameters = _compute_parameters(terms, trace, m_r, epsilon, reverse=reverse)
    diattenuation, linear_diattenuation, *_, delta, theta, psi = parameters

    # Upper estimates of the errors of m′ and of m_R. No singular value of m′ exceeds the trace.
    polarizance = sqrt(norm2(terms.p))
    error = _ROUNDINGS_IN_M_PRIME * epsilon * (trace + polarizance * diattenuation) / terms.a2
    condition = trace * trace / z
    rotation_error = condition * (error + epsilon / 8 * condition * trace * trace)
    accurate = (error < _MAX_RATIO_ERROR) & (polarizance < 4)
    # The error must not be able to change the sign of det m′. Only float64 has the rule "smallest".
    accurate &= (abs(det) if negative == "all" else det) > error * trace * trace
    # θ becomes ill-conditioned as δ goes to 0°, and both θ and ψ as δ goes to 180°.
    angle_conditioning = minimum(minimum(delta, 180 - delta) / 60, 1)
    accurate &= rotation_error < math.radians(_MAX_ANGLE_ERROR_DEG) * angle_conditioning
    # Near a discontinuity, float32 and float64 could land on different sides of it. θ and ψ wrap around, and the
    # azimuth of the diattenuation becomes NaN below a threshold.
    far_from_wrap = maximum(abs(theta - 90), abs(psi)) < 90 - _MAX_ANGLE_ERROR_DEG
    far_from_threshold = abs(linear_diattenuation / _zero_threshold(epsilon) - 1) > 1e-3
    accurate &= far_from_wrap & far_from_threshold
    # The estimates hold only far from underflow and overflow.
    accurate &= (trace > 1e-6) & (terms.m00 > 1e-30) & (terms.m00 < 1e30)
    # A pixel whose m00 is NaN gives NaN in both precisions.
    return parameters, ~accurate & (terms.m00 > 0)


def _remove_diattenuator(m: list[Lanes]) -> _Terms:
    """Normalize the matrix, and compute m′ = e / a + e d dᵀ / (a² (1 + a))."""
    m00 = where((m[0] > 0) & (largest_magnitude(m) < math.inf), m[0], math.nan)
    first_row, *lower_rows = to_rows(scale_by(m, 1 / m00), 4)
    d = first_row[1:]
    p = [row[0] for row in lower_rows]
    e = [add(row[1:], d, -row[0]) for row in lower_rows]
    a2 = 1 - norm2(d)
    a = sqrt(a2)
    inverse = 1 / (a2 * (1 + a))  # one division serves both terms: 1 / a = a (1 + a) · inverse
    m_prime = [add(scale_by(row, a * (1 + a) * inverse), d, dot(row, d) * inverse) for row in e]
    return _Terms(m00, d, p, e, a2, m_prime)


def _solve_for_polarizer(terms: _Terms, threshold: float) -> list[Lanes]:
    """Return a and the nine elements of m′ where D is 1 within rounding, so that M_D has no inverse.

    Along the polarizer's axis n, m′ n = p. Across the axis, m′ follows from the light that leaks through. If the
    leak is below `threshold`, m′ is Lu and Chipman's choice: the smallest rotation from d to p, times the
    polarizance. All values are NaN if no factors exist.
    """
    d, p, e = terms.d, terms.p, terms.e
    n = unit_vector(d, IDENTITY_3X3[0])
    polarizance = sqrt(norm2(p))
    leak = sqrt(norm2(flatten(e)) / 2)
    is_ideal = leak < threshold
    a = where(is_ideal, 0, minimum(leak / polarizance, 1))
    rotation = shortest_rotation(n, unit_vector(p, n))
    across = to_rows(
        where(is_ideal, scale_by(flatten(rotation), polarizance), scale_by(flatten(e), 1 / a)), 3
    )
    m_prime = [add(across[i], n, p[i] - dot(across[i], n)) for i in range(3)]

    # Factors exist only if D ≤ 1 and e n = 0.
    d_is_possible = norm2(d) < 1 + _POLARIZER_TOLERANCE
    e_is_possible = norm2([dot(row, n) for row in e]) < _POLARIZER_TOLERANCE**2
    has_factors = d_is_possible & e_is_possible
    return [where(has_factors, value, math.nan) for value in (a, *flatten(m_prime))]


def _compute_parameters(
    terms: _Terms, trace: Lanes, m_r: Matrix, epsilon: float, *, reverse: bool
) -> list[Lanes]:
    """Compute the values of `_PARAMETER_OUTPUTS`. `trace` is tr m_Δ, and `epsilon` the precision of the data."""
    d = terms.d
    linear_diattenuation = sqrt(norm2(d[:2]))
    diattenuation = sqrt(norm2(d))
    circular_diattenuation = d[2]
    has_azimuth = linear_diattenuation > _zero_threshold(epsilon)
    diattenuation_azimuth = where(has_azimuth, half_angle(d[1], d[0], epsilon), math.nan)
    # With `reverse`, the terms come from Mᵀ, so d is the first column of the user's matrix.
    polarizance = sqrt(norm2(d if reverse else terms.p))
    depolarization = 1 - abs(trace) / 3
    retardance, delta, theta, psi = retarder_angles(transpose(m_r) if reverse else m_r, epsilon)
    return [
        diattenuation,
        linear_diattenuation,
        circular_diattenuation,
        diattenuation_azimuth,
        polarizance,
        depolarization,
        retardance,
        delta,
        theta,
        psi,
    ]


def _zero_threshold(epsilon: float) -> float:
    """Return the size below which a term of M / m00 is only rounding error, for data of precision `epsilon`."""
    return max(1e-14, 8 * epsilon)


def _transpose_elements(m: list[Lanes]) -> list[Lanes]:
    """Return the sixteen elements of Mᵀ, row by row."""
    return flatten(transpose(to_rows(m, 4)))
