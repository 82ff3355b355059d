"""How far Gaussian noise pushes a pure matrix outside."""

import math

import numpy as np


def margin_quantile(confidence: float) -> float:
    """That quantile of −λ_min / (s m00), for noise of deviation s m00 on each element of a pure matrix.

    The noise on H is a matrix of the Gaussian unitary ensemble with deviation s m00 / 2. To first order,
    the three zero eigenvalues become those of a 3 × 3 block of it, whose distribution is known exactly.
    """
    low, high = 0.0, 12.0
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if _all_below(middle) < confidence else (low, middle)
    return low / 2


def _all_below(x: float) -> float:
    """The chance that all three eigenvalues are below x: a Hankel determinant of truncated normal moments."""
    density = math.exp(-x * x / 2) / math.sqrt(2 * math.pi)
    moments = [math.erfc(-x / math.sqrt(2)) / 2, -density]
    for k in range(2, 5):
        moments.append((k - 1) * moments[k - 2] - x ** (k - 1) * density)
    return float(np.linalg.det([moments[k : k + 3] for k in range(3)])) / 2
