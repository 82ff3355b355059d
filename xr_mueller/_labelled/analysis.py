"""What is derived from the matrices: eigenvalue metrics and decompositions."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from xr_mueller._labelled.apply import apply
from xr_mueller._labelled.dispatch import Matrices, gives_array, gives_dataset
from xr_mueller._labelled.find import DimsOption
from xr_mueller._labelled.tolerance import DEFAULT_TOL, Tolerance


@gives_array
def margin(
    obj: Matrices, *, var: Hashable | None = None, dims: DimsOption = None, out: np.ndarray | None = None
) -> Any:
    """λ_min / m00: how far inside (positive) or outside (negative) a matrix lies.

    A matrix is physical where this is at least −tol. A negative m00 counts by its magnitude, so that this
    stays true; no data gives NaN.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.margin(np.array([np.diag([1, 0, 0, 0]), np.diag([1, 1, 1, -1])]))
    array([ 0.25, -0.5 ])
    """
    return apply("margin", obj, var, dims, out)


@gives_array
def eigenvalues(
    obj: Matrices, *, var: Hashable | None = None, dims: DimsOption = None, out: np.ndarray | None = None
) -> Any:
    """The eigenvalues of H along `component`: largest first, signs kept, summing to m00. NaN for no data.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.eigenvalues(np.diag([1, 1, 1, -1]))
    array([ 0.5,  0.5,  0.5, -0.5])
    """
    return apply("eigenvalues", obj, var, dims, out)


@gives_array
def coherency(
    obj: Matrices, *, var: Hashable | None = None, dims: DimsOption = None, out: np.ndarray | None = None
) -> Any:
    """The complex coherency matrix H = 1/4 Σ m_ij (σ_i ⊗ σ_jᵀ), along `row` and `col`.

    Its basis is that of the Jones elements, so the way back is ``from_covariance(2 * H)``.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.coherency(np.eye(4)).real[0]
    array([0.5, 0. , 0. , 0.5])
    """
    labels = {"coherency": {"basis": "jones"}}
    return apply("coherency", obj, var, dims, out, attrs=labels)


@gives_dataset
def cloude(
    obj: Matrices,
    *,
    var: Hashable | None = None,
    dims: DimsOption = None,
    out: Mapping[str, np.ndarray] | None = None,
) -> Any:
    """Cloude's decomposition into four pure matrices: M = m00 Σ weight · mueller_matrix.

    Returns
    -------
    Dataset along `component`, largest first, of `weight` (λ / m00) and `mueller_matrix` (pure, m00 = 1)

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.cloude(np.diag([1, 0.6, 0.6, 0.6]))["weight"]
    array([0.7, 0.1, 0.1, 0.1])
    """
    labels = {"mueller_matrix": {"long_name": "pure component of the Mueller matrix", "units": "1"}}
    return apply("cloude", obj, var, dims, out, attrs=labels)


@gives_dataset
def purity(
    obj: Matrices,
    tol: Tolerance = DEFAULT_TOL,
    *,
    var: Hashable | None = None,
    dims: DimsOption = None,
    out: Mapping[str, np.ndarray] | None = None,
) -> Any:
    """The indices of polarimetric purity, the depolarization index and the entropy, all from 0 to 1.

    They are NaN where the matrix is not physical at `tol`. Eigenvalues that are negative within `tol` count
    as zero.

    Returns
    -------
    Dataset of `p1`, `p2`, `p3`, `depolarization_index` and `entropy`

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.purity(np.array([np.eye(4), np.diag([1, 0, 0, 0]), -np.eye(4)]))["entropy"]
    array([ 0.,  1., nan])
    """
    return apply("purity", obj, var, dims, out, tol)


@gives_dataset
def lu_chipman(
    obj: Matrices,
    factors: bool = False,
    *,
    var: Hashable | None = None,
    dims: DimsOption = None,
    out: Mapping[str, np.ndarray] | None = None,
) -> Any:
    """Lu and Chipman's decomposition M = depolarizer · retarder · diattenuator.

    Nonphysical matrices are decomposed too, unless their diattenuation exceeds 1. An azimuth is NaN where
    there is no linear retardance or diattenuation for it to describe.

    Parameters
    ----------
    factors
        Whether to return the matrices `depolarizer`, `retarder` and `diattenuator` too. The last carries m00.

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
    return apply("lu_chipman factors" if factors else "lu_chipman", obj, var, dims, out)
