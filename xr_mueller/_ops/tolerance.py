"""The tolerance of the realizability test, from the noise level of an instrument.

A pure matrix lies on the boundary of the physical matrices, so noise pushes nearly all of its measurements outside.
`noise_tolerance` computes how far. The `resolve_` functions turn the arguments `tol` and `noise` into one tolerance.
"""

import math
from functools import lru_cache
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xr_mueller._core.duck_arrays import as_plain_ratio, is_chunked
from xr_mueller._core.operation import DEFAULT_TOL, TOL_OUTPUT, Tolerance, check_tolerance
from xr_mueller._errors import MuellerError

# The value of `noise` that tells a pipeline or a command to take the noise level from the data.
AUTO_NOISE = "auto"

NoiseLevel = TypeVar("NoiseLevel", float, np.ndarray, xr.DataArray)


def noise_tolerance(sigma: NoiseLevel, confidence: float = 0.999) -> NoiseLevel:
    """The `tol` that lets noisy measurements of a valid sample pass.

    Pure samples are the worst case, so at least the share `confidence` of any valid sample passes.

    Parameters
    ----------
    sigma
        The standard deviation of independent Gaussian noise on each element, as a fraction of m00.
        A DataArray (one value per wavelength, say) gives a DataArray.
    confidence
        Between 0 and 1.

    Examples
    --------
    >>> import xr_mueller
    >>> round(xr_mueller.noise_tolerance(0.01), 3)
    0.022
    """
    if not (isinstance(confidence, Real) and 0 < confidence < 1):
        raise MuellerError(f"confidence is {confidence!r}. Give a fraction between 0 and 1, such as 0.999.")
    factor = _margin_quantile(float(confidence))
    if not isinstance(sigma, xr.DataArray):
        return check_tolerance(sigma, "The noise level") * factor
    data = as_plain_ratio(sigma.data, "The noise level")
    if not is_chunked(data):
        check_tolerance(np.asarray(data), "The noise level")
    tol = (sigma.copy(deep=False, data=data) * factor).rename("tol")
    tol.attrs = TOL_OUTPUT.attrs()
    return tol


def resolve_tolerance(tol: Tolerance, noise: Tolerance | None, default: float = DEFAULT_TOL) -> Tolerance:
    """Return `tol`, or the tolerance for `noise` if that is given. Raise if both are given.

    `default` is the default of `tol` in the signature of the public function. That object counts as not given.
    """
    if noise is None:
        return tol
    _check_tol_not_given(tol, default)
    return noise_tolerance(noise)  # type: ignore[type-var]  # mypy does not match a union with `NoiseLevel`


def resolve_tolerance_or_auto(tol: Tolerance | None, noise: Tolerance | str | None) -> Any:
    """Return the tolerance for a pipeline or a command, or the string "auto" if `noise` is "auto".

    Here a `tol` of None stands for the default tolerance. Raise if both arguments are given.
    """
    if noise is None:
        return DEFAULT_TOL if tol is None else tol
    _check_tol_not_given(tol, DEFAULT_TOL)
    if isinstance(noise, str) and noise == AUTO_NOISE:
        return AUTO_NOISE
    return noise_tolerance(noise)  # type: ignore[type-var]  # it raises for any other string


def tolerance_for_auto_noise(noise: NoiseLevel) -> Tolerance:
    """Return the tolerance for a noise level that was taken from the data.

    It is at least the default tolerance, because data without noise still has rounding errors.
    """
    tol: Tolerance = noise_tolerance(noise)
    return max(tol, DEFAULT_TOL) if isinstance(tol, float) else np.maximum(tol, DEFAULT_TOL)


def _check_tol_not_given(tol: object, default: float) -> None:
    """Raise if the user gave `tol` beside `noise`."""
    if tol is not None and tol is not default:
        raise MuellerError("The noise sets the tolerance. Give tol= or noise=, --tol or --noise, not both.")


@lru_cache(16)
def _margin_quantile(confidence: float) -> float:
    """Return a quantile of −λ_min / (s m00), for noise of deviation s m00 on each element of a pure matrix.

    The noise on H is a matrix of the Gaussian unitary ensemble with deviation s m00 / 2. To first order, the three
    zero eigenvalues of H become the eigenvalues of a 3 × 3 block of that matrix. Their distribution is known
    exactly, and bisection inverts it.
    """
    low, high = 0.0, 12.0
    for _ in range(50):
        middle = (low + high) / 2
        if _largest_eigenvalue_cdf(middle) < confidence:
            low = middle
        else:
            high = middle
    return low / 2


def _largest_eigenvalue_cdf(x: float) -> float:
    """Return the probability that all eigenvalues of a 3 × 3 matrix of the Gaussian unitary ensemble are below x.

    It is half the Hankel determinant of the moments 0 to 4 of the standard normal density, truncated at x.
    """
    density = math.exp(-x * x / 2) / math.sqrt(2 * math.pi)
    moments = [math.erfc(-x / math.sqrt(2)) / 2, -density]
    for k in range(2, 5):
        moments.append((k - 1) * moments[k - 2] - x ** (k - 1) * density)
    hankel = [moments[k : k + 3] for k in range(3)]
    return float(np.linalg.det(hankel)) / 2
