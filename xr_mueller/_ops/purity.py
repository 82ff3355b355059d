"""The indices of polarimetric purity, and the entropy."""

import math

from xr_mueller._core.apply import DatasetResult, DimsOption, Matrices, Outs, Var, apply, gives_dataset
from xr_mueller._core.operation import DEFAULT_TOL, TESTED, Output, Tolerance, operation
from xr_mueller._engine import Lanes, Loaded, Pace, maximum, minimum, sqrt, when, where
from xr_mueller._math.algebra import entropy, scaled
from xr_mueller._math.jacobi import descending
from xr_mueller._math.realizability import SLACK, is_given, physical
from xr_mueller._math.spectrum import spectrum
from xr_mueller._ops.noise_tolerance import tolerance_of

_PURITY_OUTPUTS = (
    Output("p1", "first index of polarimetric purity"),
    Output("p2", "second index of polarimetric purity"),
    Output("p3", "third index of polarimetric purity"),
    Output("depolarization_index", "depolarization index"),
    Output("entropy", "polarization entropy"),
)


@operation(_PURITY_OUTPUTS, TESTED, Pace.HEAVY)
def _purity(m: Loaded, tol: Lanes) -> list[Lanes]:
    """Eigenvalues that are negative within the tolerance count as zero, which keeps all five within [0, 1]."""
    s = spectrum(m)
    values = descending(s.values)[0]
    inside = (values[3] > SLACK * abs(s.m00)) & is_given(tol)
    valid = when(~inside, lambda: physical(m, tol), inside)
    values = [maximum(value, 0) for value in values]
    l0, l1, l2, l3 = shares = scaled(values, where(valid, 1 / sum(values), math.nan))
    p1 = l0 - l1
    p2 = l0 + l1 - 2 * l2
    p3 = l0 + l1 + l2 - 3 * l3
    index = sqrt((2 * p1**2 + 2 / 3 * p2**2 + 1 / 3 * p3**2) / 3)
    return [minimum(abs(value), 1) for value in (p1, p2, p3, index, entropy(shares))]


@gives_dataset
def purity(
    obj: Matrices,
    tol: Tolerance = DEFAULT_TOL,
    *,
    noise: Tolerance | None = None,
    var: Var = None,
    dims: DimsOption = None,
    out: Outs = None,
) -> DatasetResult:
    """The indices of polarimetric purity, the depolarization index and the entropy, all from 0 to 1.

    They are NaN where the matrix is not physical at `tol`. Eigenvalues that are negative within `tol` count
    as zero. Arguments as for `physical_mask`.

    Returns
    -------
    Dataset of `p1`, `p2`, `p3`, `depolarization_index` and `entropy`

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.purity(np.array([np.eye(4), np.diag([1, 0, 0, 0]), -np.eye(4)]))["entropy"]
    array([ 0.,  1., nan])
    """
    return apply(_purity, obj, tolerance_of(tol, noise), var=var, dims=dims, out=out)
