"""Which matrices are physical."""

from xr_mueller._core.apply import ArrayResult, DimsOption, Matrices, Out, Var, apply, gives_array
from xr_mueller._core.operation import DEFAULT_TOL, TESTED, Output, Tolerance, operation
from xr_mueller._engine import Lanes, Loaded, Mask
from xr_mueller._math.realizability import DEFAULT_METHOD, Method, pace_of, physical
from xr_mueller._ops.noise_tolerance import tolerance_of


@operation(Output("physical", "physically realizable", dtype="bool"), TESTED, pace_of)
def _physical_mask(m: Loaded, tol: Lanes, *, method: Method = DEFAULT_METHOD, partial: bool = False) -> Mask:
    return physical(m, tol, method, partial)


@gives_array
def physical_mask(
    obj: Matrices,
    method: Method = DEFAULT_METHOD,
    tol: Tolerance = DEFAULT_TOL,
    *,
    noise: Tolerance | None = None,
    partial: bool = False,
    var: Var = None,
    dims: DimsOption = None,
    out: Out = None,
) -> ArrayResult:
    """True where the matrix is physically realizable: λ_min(H) ≥ −tol · m00.

    A matrix with a NaN or an infinity, or of all zeros, has no data, and its mask is False.

    Parameters
    ----------
    obj
        A Dataset, DataArray or DataTree in any layout, or a numpy array of shape (..., 4, 4).
    method
        "cholesky" (the fastest), "eigenvalues", "sylvester", "charpoly" or "pauli". All give the same mask.
    tol
        A number, or a DataArray that is matched by its labels: one per wavelength, say. Where that holds
        NaN, the matrix has no data. See `noise_tolerance`.
    noise
        In place of `tol`: the standard deviation of an element relative to m00, as a number or a DataArray.
    partial
        Judge a matrix that lacks its whole last row, last column or both: it is physical if some values for
        them make it so.
    var, dims
        The variable (or the prefix of sixteen) and its matrix dimensions, row first, where these are
        ambiguous.
    out
        For numpy input, where to put the result.

    Returns
    -------
    bool DataArray, without the matrix dimensions

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.physical_mask(np.array([np.eye(4), np.diag([1, 1, 1, -1])]))
    array([ True, False])
    """
    return apply(
        _physical_mask,
        obj,
        tolerance_of(tol, noise),
        var=var,
        dims=dims,
        out=out,
        method=method,
        partial=partial,
    )
