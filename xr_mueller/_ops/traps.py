"""Advice on matrices that may pass the test, and would still mislead an analysis.

Each function takes a sample of the matrices, with the shape (n, 4, 4).
"""

from typing import NamedTuple

import numpy as np

from xr_mueller._ops.lu_chipman import lu_chipman
from xr_mueller._ops.realizability import physical_mask

# Matrices look unnormalized if m00 is at least this, and the largest of the other elements is typically in this range.
_MIN_COUNTS = 10
_MIN_TYPICAL_NORMALIZED, _MAX_NORMALIZED = 0.05, 1.2

_MIN_MIRROR_RETARDANCE_DEG = 135
_MIN_NEGATIVE_FRACTION = 0.01
# Storing a singular matrix as float32 gives it a determinant of up to this, relative to the size of its rows.
_DETERMINANT_ROUNDING = 1e-7


class Advice(NamedTuple):
    """One finding of `diagnose`."""

    kind: str  # such as "noise" or "mirror". The manual has a table of all kinds
    message: str  # the cause and the remedy, for the user
    options: tuple[str, ...] = ()  # the command-line arguments that apply the remedy


def find_mirror(matrices: np.ndarray) -> Advice | None:
    """Return advice if the typical matrix is close to a half-wave plate, as a plain mirror is."""
    # With the other rule, negative determinants alone would give a large retardance.
    retardance = lu_chipman(matrices, negative="smallest")["retardance"]
    retardance = retardance[np.isfinite(retardance)]
    if not retardance.size or np.median(retardance) <= _MIN_MIRROR_RETARDANCE_DEG:
        return None
    return Advice(
        "mirror",
        f"The median retardance is {np.median(retardance):.0f}°, and that of a plain mirror is 180°. If you measured "
        "in reflection, the matrices still contain the mirror. To get the sample's own retardance, give --reflection "
        "to xr-mueller filter, or reflection=True to lu_chipman() and differential(). Ψ, Δ and the parameters of "
        "radar need no such option.",
        ("--reflection",),
    )


def find_negative_determinants(matrices: np.ndarray, tol: float) -> Advice | None:
    """Return advice if more than a few of the physical matrices have a negative determinant."""
    physical = matrices[physical_mask(matrices, tol=tol)]
    if not len(physical):
        return None
    normalized = physical / physical[:, :1, :1]
    rounding = _DETERMINANT_ROUNDING * np.linalg.norm(normalized[:, 1:], axis=(1, 2)) ** 3
    fraction = np.mean(np.linalg.det(normalized) < -rounding)
    if fraction <= _MIN_NEGATIVE_FRACTION:
        return None
    return Advice(
        "negative_determinant",
        f"{100 * fraction:.1f} % of the physical matrices have a negative determinant. That is no fault, but it makes "
        "Lu and Chipman's retardance jump towards 180°. In tissue, noise usually causes the sign. To avoid the jumps, "
        "give --add lu_chipman:negative=smallest to xr-mueller filter, or negative='smallest' to lu_chipman().",
        ("--add", "lu_chipman:negative=smallest"),
    )


def find_unnormalized(matrices: np.ndarray) -> Advice | None:
    """Return advice if m00 holds counts, while the other elements have been divided by it."""
    elements = matrices.reshape(-1, 16)
    elements = elements[np.isfinite(elements[:, :3]).all(1) & (elements[:, 0] > 0)]
    if not len(elements):
        return None
    m00, largest = elements[:, 0], np.nanmax(np.abs(elements[:, 1:]), axis=1)
    typical_m00 = np.median(m00)
    are_normalized = (
        np.quantile(largest, 0.9) <= _MAX_NORMALIZED and np.median(largest) >= _MIN_TYPICAL_NORMALIZED
    )
    if typical_m00 < _MIN_COUNTS or not are_normalized:
        return None
    # In a true depolarizer, the other elements grow with m00.
    if m00.std() > 0.1 * typical_m00 and largest.std() > 0 and np.corrcoef(m00, largest)[0, 1] > 0.8:
        return None
    return Advice(
        "unnormalized",
        f"m00 is about {typical_m00:.3g}, and the other elements lie within ±1. So they seem to be divided by m00, "
        "which still holds the intensity. Every matrix then looks physical, and like an ideal depolarizer. Set m00 to "
        "1, or multiply the other elements by it.",
    )
