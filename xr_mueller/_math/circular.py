"""The mean and the deviation of a cyclic quantity, on numpy or dask arrays.

For values θ with the period P, let z be the mean of exp(2πi θ / P). The circular mean is P · arg z / 2π, and the
circular deviation is P · √(−2 ln |z|) / 2π.
"""

from typing import Any

import numpy as np


def to_unit_vectors(values: Any, period: float) -> tuple[Any, Any]:
    """Return the real and the imaginary part of exp(2πi θ / P), in float64. They are NaN where θ is not finite."""
    phase = np.where(np.isfinite(values), values, np.nan).astype(np.float64) * (2 * np.pi / period)
    return np.cos(phase), np.sin(phase)


def circular_mean(cosine: Any, sine: Any, period: float, dtype: np.dtype | type = np.float64) -> Any:
    """Return the mean, from 0 up to the period, for the two parts of z.

    >>> float(circular_mean(*(part.mean() for part in to_unit_vectors(np.array([1, 179]), 180)), 180).round(6) % 180)
    0.0
    """
    # Rounding can turn a tiny negative angle into the period itself, which the second remainder makes 0.
    return (np.arctan2(sine, cosine) * (period / (2 * np.pi)) % period).astype(dtype) % period


def circular_deviation(cosine: np.ndarray, sine: np.ndarray, period: float) -> np.ndarray:
    """Return the deviation for the two parts of z. It is infinite where the directions cancel exactly."""
    with np.errstate(divide="ignore"):
        return np.sqrt(np.abs(2 * np.log(np.minimum(np.hypot(cosine, sine), 1)))) * (period / (2 * np.pi))
