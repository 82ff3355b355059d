"""The Mueller matrices of ideal optical elements, in numpy. Angles are in degrees, and arrays broadcast."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from xr_mueller._math.algebra import Matrix, Real, flatten


def ideal_polarizer(angle: float | np.ndarray) -> np.ndarray:
    """Return the linear polarizer ½ v vᵀ, with v = (1, cos 2θ, sin 2θ, 0) for the `angle` θ."""
    v = stack_components([1, *cos_sin(2 * angle), 0])
    return v[..., :, None] * v[..., None, :] / 2 + 0.0  # adding zero turns −0.0 into 0.0


def ideal_retarder(retardance: float | np.ndarray, angle: float | np.ndarray) -> np.ndarray:
    """Return the linear retarder L(δ, θ), for the `retardance` δ and the `angle` θ of its fast axis."""
    return _mueller_from_rotation(linear_retarder(*cos_sin(2 * angle), *cos_sin(retardance)))


def ideal_rotator(angle: float | np.ndarray) -> np.ndarray:
    """Return the rotator Q(ψ), which turns the plane of polarization by the `angle` ψ."""
    c, s = cos_sin(2 * angle)
    return _mueller_from_rotation([[c, -s, 0], [s, c, 0], [0, 0, 1]])


def linear_retarder(c: Real, s: Real, cos: Real, sin: Real) -> Matrix:
    """Return the 3 × 3 rotation L(δ, θ) of the Poincaré sphere, from cos 2θ, sin 2θ, cos δ and sin δ."""
    return [
        [c * c + s * s * cos, c * s * (1 - cos), -s * sin],
        [c * s * (1 - cos), s * s + c * c * cos, c * sin],
        [s * sin, -c * sin, cos],
    ]


def cos_sin(angle: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return the cosine and the sine. They are exact at multiples of 90°, so that zero elements are exactly zero."""
    with np.errstate(invalid="ignore"):
        radians = np.radians(np.fmod(angle, 360, dtype=float))
    cos, sin = np.cos(radians), np.sin(radians)
    return cos * (abs(cos) > 1e-15), sin * (abs(sin) > 1e-15)


def stack_components(parts: Iterable[ArrayLike]) -> np.ndarray:
    """Broadcast numbers and arrays, and stack them as floats along a new last axis. −0.0 becomes 0.0."""
    return np.stack(np.broadcast_arrays(*parts), -1) + 0.0


def _mueller_from_rotation(rotation: Matrix) -> np.ndarray:
    """Return the Mueller matrix with m00 = 1 and a 3 × 3 rotation as its lower right block."""
    elements = stack_components([1, 0, 0, 0, *flatten([0, *row] for row in rotation)])
    return elements.reshape(*elements.shape[:-1], 4, 4)
