"""Lu and Chipman's decomposition M = M_Δ M_R M_D, into depolarizer, retarder and diattenuator."""

import math
from typing import Any, NamedTuple

from xr_mueller._core.apply import DatasetResult, DimsOption, Matrices, Outs, Var, apply, gives_dataset
from xr_mueller._core.operation import AS_INPUT, SIDES, SIGNED, ColorRange, Output, operation
from xr_mueller._engine import (
    KernelProfile,
    Lanes,
    Loaded,
    Mask,
    largest_magnitude,
    maximum,
    minimum,
    sqrt,
    when,
    where,
)
from xr_mueller._math.algebra import Matrix, Vector, add, dot, flat, norm2, rows, scaled, transposed
from xr_mueller._math.rotations import (
    IDENTITY,
    direct_polar_rotation,
    direction,
    half_angle,
    polar_rotation,
    retarder_angles,
    shortest_turn,
    unmirrored,
)

_ORIENTATION = ColorRange((0, 180), cyclic=True)
PARAMETERS = (
    Output("diattenuation", "diattenuation"),
    Output("linear_diattenuation", "linear diattenuation"),
    Output("circular_diattenuation", "circular diattenuation", span=SIGNED),
    Output("diattenuation_azimuth", "azimuth of greatest transmission", "degree", span=_ORIENTATION),
    Output("polarizance", "polarizance"),
    Output("depolarization", "depolarization"),
    Output("retardance", "total retardance", "degree"),
    Output("linear_retardance", "linear retardance", "degree"),
    Output("azimuth", "fast-axis azimuth", "degree", span=_ORIENTATION),
    Output("optical_rotation", "optical rotation", "degree", span=SIGNED),
)
_FACTORS = (
    Output("depolarizer", "depolarizer of the Lu-Chipman decomposition", "1", SIDES),
    Output("retarder", "retarder of the Lu-Chipman decomposition", "1", SIDES),
    Output("diattenuator", "diattenuator of the Lu-Chipman decomposition", AS_INPUT, SIDES),
)

# How far a matrix that is physical at the default tolerance can miss the conditions of an ideal polarizer.
_POLARIZER_EXCESS = 1e-5
# How far float32 arithmetic may take a ratio, and an angle in degrees, from the result in float64.
_RATIO_BOUND, _ANGLE_BOUND = 1e-5, 0.01
_ROUNDINGS = 1.5  # in m′. With this, the worst of millions of hard cases stays within a third of the bounds


class _Split(NamedTuple):
    """M / m00 with its diattenuator taken out: its vectors d and p, a² = 1 − D², and the block m′ of M M_D⁻¹.

    The diattenuator's block is a I + d dᵀ / (1 + a), so m′ solves  e = m − p dᵀ = a m′ (I − d dᵀ / (1 + a)).
    """

    m00: Lanes
    d: Vector
    p: Vector
    e: Matrix
    a2: Lanes
    m_prime: Matrix


def _split(m: list[Lanes]) -> _Split:
    m00 = where((m[0] > 0) & (largest_magnitude(m) < math.inf), m[0], math.nan)
    top, *lower = rows(scaled(m, 1 / m00), 4)
    d, p = top[1:], [row[0] for row in lower]
    e = [add(row[1:], d, -row[0]) for row in lower]
    a2 = 1 - norm2(d)
    a = sqrt(a2)
    inverse = 1 / (a2 * (1 + a))
    m_prime = [add(scaled(row, a * (1 + a) * inverse), d, dot(row, d) * inverse) for row in e]
    return _Split(m00, d, p, e, a2, m_prime)


@operation(
    lambda factors, **_: PARAMETERS + _FACTORS * factors,
    pace=lambda factors, **_: KernelProfile.HEAVY if factors else KernelProfile.HEAVY_AS_GIVEN,
)
def _lu_chipman(
    m: Loaded, *, factors: bool = False, reflection: bool = False, reverse: bool = False
) -> list[Any]:
    given = _turned(unmirrored(m) if reflection else m, reverse)
    if factors or not m[0].single:
        return _in_double(given, factors, reverse)
    rough, doubtful = _in_single(given, reverse)
    return m.defer_lanes(doubtful, lambda: _in_double(given, factors, reverse), rough)


def _in_double(m: list[Lanes], factors: bool, reverse: bool) -> list[Any]:
    epsilon = m[0].epsilon
    noise = _noise(epsilon)
    m00, d, p, e, a2, m_prime = split = _split([value.to_float64() for value in m])
    a, *elements = when(a2 < noise, lambda: _behind_polarizer(e, d, p, noise), [sqrt(a2), *flat(m_prime)])
    m_prime = rows(elements, 3)

    one = where(a >= 0, a.like(1), math.nan)
    m_r = [scaled(row, one) for row in polar_rotation(m_prime, epsilon)]
    m_delta = [[dot(row, other) for other in m_r] for row in m_prime]
    results: list[Any] = _parameters(
        split, m_delta[0][0] + m_delta[1][1] + m_delta[2][2], m_r, epsilon, reverse
    )
    if factors:
        zeros = [0.0 * one] * 3
        p_delta = [p[i] - dot(m_prime[i], d) for i in range(3)]
        axis = direction(d, [0, 0, 0])
        m_d = [add(scaled(row, a), axis, (1 - a) * along) for row, along in zip(IDENTITY, axis, strict=True)]
        results += [
            _turned(_bordered(one, zeros, p_delta, m_delta), reverse),
            _turned(_bordered(one, zeros, zeros, m_r), reverse),
            scaled(_bordered(one, d, d, m_d), m00 * one),
        ]
    return results


def _in_single(m: list[Lanes], reverse: bool) -> tuple[list[Lanes], Mask]:
    """The parameters in float32 arithmetic, and where they may be further from those in float64 than is promised."""
    epsilon = m[0].epsilon
    split = _split(m)
    m_r, trace, det, z = direct_polar_rotation(split.m_prime)
    results = _parameters(split, trace, m_r, epsilon, reverse)
    diattenuation, linear, *_, delta, theta, psi = results

    # Estimates, from above, of the error of m′ and of m_R. No singular value of m′ exceeds its trace.
    polarizance = sqrt(norm2(split.p))
    error = _ROUNDINGS * epsilon * (trace + polarizance * diattenuation) / split.a2
    condition = trace * trace / z
    turn_error = condition * (error + epsilon / 8 * condition * trace * trace)
    sure = (error < _RATIO_BOUND) & (polarizance < 4) & (det > error * trace * trace)
    # θ is lost as δ goes to 0°, and both θ and ψ as it goes to 180°.
    sure &= turn_error < math.radians(_ANGLE_BOUND) * minimum(minimum(delta, 180 - delta) / 60, 1)
    # Beside a jump, the two precisions could land on different sides of it.
    sure &= (maximum(abs(theta - 90), abs(psi)) < 90 - _ANGLE_BOUND) & (
        abs(linear / _noise(epsilon) - 1) > 1e-3
    )
    sure &= (trace > 1e-6) & (split.m00 > 1e-30) & (split.m00 < 1e30)
    return results, ~sure & (split.m00 > 0)


def _parameters(split: _Split, trace: Lanes, m_r: Matrix, epsilon: float, reverse: bool) -> list[Lanes]:
    """From the trace of m_Δ and the rotation, for data with a precision of `epsilon`."""
    d = split.d
    linear = sqrt(norm2(d[:2]))
    return [
        sqrt(norm2(d)),
        linear,
        d[2],
        where(linear > _noise(epsilon), half_angle(d[1], d[0], epsilon), math.nan),
        sqrt(norm2(d if reverse else split.p)),
        1 - abs(trace) / 3,
        *retarder_angles(transposed(m_r) if reverse else m_r, epsilon),
    ]


def _noise(epsilon: float) -> float:
    return max(1e-14, 8 * epsilon)


def _turned(matrix: list[Any], reverse: bool) -> list[Any]:
    """The reverse decomposition is that of the transpose, with each factor transposed back."""
    return flat(transposed(rows(matrix, 4))) if reverse else matrix


def _behind_polarizer(e: Matrix, d: Vector, p: Vector, noise: float) -> list[Lanes]:
    """`a` and m′ where D is 1 within rounding, so that M_D has no inverse. NaN if no factors exist.

    Along the polarizer's axis m′ gives the polarizance. Across it, m′ follows the light that leaks through;
    if none does, it is Lu and Chipman's choice, the shortest turn from d to p, times the polarizance.
    """
    axis = direction(d, IDENTITY[0])
    polarizance = sqrt(norm2(p))
    leak = sqrt(norm2(flat(e)) / 2)
    ideal = leak < noise
    a = where(ideal, 0, minimum(leak / polarizance, 1))
    turn = shortest_turn(axis, direction(p, axis))
    across = rows(where(ideal, scaled(flat(turn), polarizance), scaled(flat(e), 1 / a)), 3)
    m_prime = [add(row, axis, along - dot(row, axis)) for row, along in zip(across, p, strict=True)]
    possible = (norm2(d) < 1 + _POLARIZER_EXCESS) & (
        norm2([dot(row, axis) for row in e]) < _POLARIZER_EXCESS**2
    )
    return [where(possible, value, math.nan) for value in (a, *flat(m_prime))]


def _bordered(corner: Lanes, top: Vector, left: Vector, block: Matrix) -> list[Lanes]:
    return [corner, *top, *flat([first, *row] for first, row in zip(left, block, strict=True))]


@gives_dataset
def lu_chipman(
    obj: Matrices,
    factors: bool = False,
    *,
    reflection: bool = False,
    reverse: bool = False,
    var: Var = None,
    dims: DimsOption = None,
    out: Outs = None,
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
        Take out the plain mirror, diag(1, 1, −1, −1), first. It would count as a half-wave plate.
    reverse
        Decompose as M = diattenuator · retarder · depolarizer.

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
    return apply(
        _lu_chipman, obj, var=var, dims=dims, out=out, factors=factors, reflection=reflection, reverse=reverse
    )
