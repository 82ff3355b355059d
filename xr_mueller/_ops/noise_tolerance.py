"""How far Gaussian noise pushes a pure matrix outside."""

import math
from functools import lru_cache
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xr_mueller._core.duck_arrays import as_number, is_chunked
from xr_mueller._core.operation import DEFAULT_TOL, TOL_VARIABLE, checked
from xr_mueller._errors import MuellerError

AUTO = "auto"  # as the noise of a pipeline or a command
Level = TypeVar("Level", float, np.ndarray, xr.DataArray)


@lru_cache(16)
def _margin_quantile(confidence: float) -> float:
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


def noise_tolerance(sigma: Level, confidence: float = 0.999) -> Level:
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
        return checked(sigma, "The noise level") * factor
    if not is_chunked(data := as_number(sigma.data, "The noise level")):
        checked(np.asarray(data), "The noise level")
    tol = (sigma.copy(deep=False, data=data) * factor).rename("tol")
    tol.attrs = TOL_VARIABLE.attrs()
    return tol


def tolerance_of(tol: Any, noise: Any, default: float = DEFAULT_TOL) -> Any:
    """From the two arguments, of which one at the most is given. The `default` itself counts as not given."""
    if noise is None:
        return tol
    if tol is not None and tol is not default:
        raise MuellerError("The noise sets the tolerance. Give tol= or noise=, --tol or --noise, not both.")
    return noise_tolerance(noise)


def tolerance_or_auto(tol: Any, noise: Any) -> Any:
    """The same for a pipeline or a command, where None is the default, and the noise may be AUTO."""
    auto = isinstance(noise, str) and noise == AUTO
    tol = tolerance_of(DEFAULT_TOL if tol is None else tol, 0.0 if auto else noise)
    return AUTO if auto else tol


def automatic_tolerance(noise: Any) -> Any:
    """Data without noise is still rounded."""
    tol = noise_tolerance(noise)
    return max(tol, DEFAULT_TOL) if isinstance(tol, float) else np.maximum(tol, DEFAULT_TOL)
