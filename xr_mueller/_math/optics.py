"""Ideal optical elements, in numpy. Angles are in degrees."""

from typing import Any

import numpy as np

from xr_mueller._math.algebra import Matrix, Real, flat


def cos_sin(angle: Any) -> tuple[np.ndarray, np.ndarray]:
    """Exact at multiples of 90°, so that an element that should vanish does."""
    with np.errstate(invalid="ignore"):
        radians = np.radians(np.fmod(angle, 360, dtype=float))
    cos, sin = np.cos(radians), np.sin(radians)
    return cos * (abs(cos) > 1e-15), sin * (abs(sin) > 1e-15)


def linear_retarder(c: Real, s: Real, cos: Real, sin: Real) -> Matrix:
    """The rotation L(δ, θ) of the Poincaré sphere, from the cosines and sines of 2θ and of δ."""
    return [
        [c * c + s * s * cos, c * s * (1 - cos), -s * sin],
        [c * s * (1 - cos), s * s + c * c * cos, c * sin],
        [s * sin, -c * sin, cos],
    ]


def vector_of(parts: Any) -> np.ndarray:
    """Numbers and arrays that broadcast, along a new last axis."""
    return np.stack(np.broadcast_arrays(*parts), -1) + 0.0


def _of_rotation(rotation: Matrix) -> np.ndarray:
    elements = vector_of([1, 0, 0, 0, *flat([0, *row] for row in rotation)])
    return elements.reshape(*elements.shape[:-1], 4, 4)


def retarder(retardance: Any, angle: Any) -> np.ndarray:
    return _of_rotation(linear_retarder(*cos_sin(2 * angle), *cos_sin(retardance)))


def rotator(angle: Any) -> np.ndarray:
    c, s = cos_sin(2 * angle)
    return _of_rotation([[c, -s, 0], [s, c, 0], [0, 0, 1]])


def polarizer(angle: Any) -> np.ndarray:
    v = vector_of([1, *cos_sin(2 * angle), 0])
    return v[..., :, None] * v[..., None, :] / 2 + 0.0
