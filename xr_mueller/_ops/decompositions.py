"""Quantities that follow from the eigenvalues and eigenvectors of the coherency matrix H, or from log M.

These are Cloude's decomposition, the indices of purity, the radar parameters H/A/alpha, the ellipsometric angles
and the differential decomposition. Lu and Chipman's decomposition is in the module `lu_chipman`.
"""

import math

from xr_mueller._core.operation import (
    COMPONENT_AXIS,
    DEFAULT_TOL,
    INPUT_UNITS,
    MATRIX_AND_TOL_INPUTS,
    MATRIX_AXES,
    SIGNED_RANGE,
    ColorRange,
    Output,
    Tolerance,
    operation,
)
from xr_mueller._core.signatures import (
    ArrayResult,
    DatasetResult,
    DimsOption,
    Matrices,
    OutArray,
    OutArrays,
    VarOption,
    returns_array,
    returns_dataset,
)
from xr_mueller._engine import InputLanes, KernelProfile, Lanes, maximum, minimum, sqrt, when, where
from xr_mueller._math.algebra import (
    Complex,
    Matrix,
    atan2_degrees,
    dot,
    entropy,
    flatten,
    join_complex,
    norm2,
    scale_by,
    split_complex,
    to_rows,
    zero_threshold,
)
from xr_mueller._math.coherency import PAULI_BASES, moments_from_mueller, mueller_from_eigenpairs
from xr_mueller._math.jacobi import diagonalise_real, sort_descending
from xr_mueller._math.logarithm import traceless_logarithm
from xr_mueller._math.realizability import TOL_SLACK, has_tolerance, is_physical
from xr_mueller._math.rotations import half_angle, remove_mirror, unit_vector
from xr_mueller._math.spectrum import (
    Eigensystem,
    compute_eigensystem,
    compute_eigenvalues_float32,
    dominant_jones_vector,
    scale_to_order_one,
)
from xr_mueller._ops.gaps import decompose
from xr_mueller._ops.tolerance import resolve_tolerance

_EIGENVALUES_OUTPUT = Output(
    "eigenvalues", "eigenvalues of the coherency matrix", INPUT_UNITS, (COMPONENT_AXIS,)
)


@operation(_EIGENVALUES_OUTPUT, profile=KernelProfile.HEAVY_INPUT_DTYPE)
def _eigenvalues(m: InputLanes) -> list[Lanes]:
    """Compute the eigenvalues of H, largest first.

    float32 data is computed in float32. The pixels for which that may be inaccurate are repeated in float64.
    """

    def compute_in_float64() -> list[Lanes]:
        return _sort_eigenvalues(compute_eigensystem(m))

    if not m[0].is_float32:
        return compute_in_float64()
    in_float32, inaccurate = compute_eigenvalues_float32(m)
    return m.defer_lanes(inaccurate, compute_in_float64, _sort_eigenvalues(in_float32))


def _sort_eigenvalues(eigen: Eigensystem) -> list[Lanes]:
    """Return the eigenvalues in the units of the input, largest first."""
    values, _ = sort_descending(eigen.values)
    return scale_by(values, eigen.unit)


@returns_array
def eigenvalues(
    obj: Matrices, *, var: VarOption = None, dims: DimsOption = None, out: OutArray = None
) -> ArrayResult:
    """The eigenvalues of H along `component`: largest first, signs kept, summing to m00. NaN for no data.

    For float32 data they are within 2e-6 m00 of what float64 gives. `margin` is always computed in float64.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.eigenvalues(np.diag([1, 1, 1, -1]))
    array([ 0.5,  0.5,  0.5, -0.5])
    """
    return decompose(_eigenvalues, obj, var=var, dims=dims, out=out)


_CLOUDE_OUTPUTS = (
    Output("weight", "weight of the pure component", axes=(COMPONENT_AXIS,)),
    Output("mueller_matrix", "pure component of the Mueller matrix", axes=(COMPONENT_AXIS, *MATRIX_AXES)),
)


@operation(_CLOUDE_OUTPUTS, profile=KernelProfile.HEAVY)
def _cloude(m: list[Lanes]) -> tuple[list[Lanes], list[Lanes]]:
    """Compute the weights λ_k / m00 and the Mueller matrices of u_k u_kᴴ, from H = Σ λ_k u_k u_kᴴ."""
    eigen = compute_eigensystem(m, vectors=True)
    values, vectors = sort_descending(eigen.values, eigen.vectors)
    one_or_nan = where(abs(eigen.m00) > 0, eigen.m00.like(1), math.nan)
    components = []
    for u in vectors:
        pure = mueller_from_eigenpairs([1], [u])
        # The m00 of a component is 1 within rounding. Make it exactly 1.
        components.append([one_or_nan, *scale_by(pure[1:], one_or_nan)])
    weights = scale_by(values, one_or_nan / eigen.m00)
    return weights, flatten(components)


@returns_dataset
def cloude(
    obj: Matrices, *, var: VarOption = None, dims: DimsOption = None, out: OutArrays = None
) -> DatasetResult:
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
    return decompose(_cloude, obj, var=var, dims=dims, out=out)


_PURITY_OUTPUTS = (
    Output("p1", "first index of polarimetric purity"),
    Output("p2", "second index of polarimetric purity"),
    Output("p3", "third index of polarimetric purity"),
    Output("depolarization_index", "depolarization index"),
    Output("entropy", "polarization entropy"),
)


@operation(_PURITY_OUTPUTS, MATRIX_AND_TOL_INPUTS, KernelProfile.HEAVY)
def _purity(m: InputLanes, tol: Lanes) -> list[Lanes]:
    """Compute P1, P2, P3, the depolarization index and the entropy. They are NaN unless the matrix is physical.

    l0 ≥ l1 ≥ l2 ≥ l3 are the eigenvalues of H, divided by their sum. An eigenvalue that is negative within the
    tolerance counts as zero, which keeps all five results within [0, 1].
    """
    eigen = compute_eigensystem(m)
    values, _ = sort_descending(eigen.values)
    # A matrix whose smallest eigenvalue is clearly positive needs no further test.
    clearly_physical = (values[3] > TOL_SLACK * abs(eigen.m00)) & has_tolerance(tol)
    valid = when(~clearly_physical, lambda: is_physical(m, tol), clearly_physical)
    values = [maximum(value, 0) for value in values]
    shares = scale_by(values, where(valid, 1 / sum(values), math.nan))

    l0, l1, l2, l3 = shares
    p1 = l0 - l1
    p2 = l0 + l1 - 2 * l2
    p3 = l0 + l1 + l2 - 3 * l3
    depolarization_index = sqrt((2 * p1**2 + 2 / 3 * p2**2 + 1 / 3 * p3**2) / 3)
    results = (p1, p2, p3, depolarization_index, entropy(shares))
    return [minimum(abs(value), 1) for value in results]  # rounding can leave a result just outside [0, 1]


@returns_dataset
def purity(
    obj: Matrices,
    tol: Tolerance = DEFAULT_TOL,
    *,
    noise: Tolerance | None = None,
    var: VarOption = None,
    dims: DimsOption = None,
    out: OutArrays = None,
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
    return decompose(_purity, obj, resolve_tolerance(tol, noise), var=var, dims=dims, out=out)


_H_A_ALPHA_OUTPUTS = (
    Output("radar_entropy", "Cloude-Pottier entropy", color_range=ColorRange((0, 1))),
    Output("anisotropy", "Cloude-Pottier anisotropy", color_range=ColorRange((0, 1))),
    Output("alpha", "mean Cloude-Pottier alpha angle", "degree", color_range=ColorRange((0, 90))),
)


@operation(_H_A_ALPHA_OUTPUTS, MATRIX_AND_TOL_INPUTS, KernelProfile.HEAVY)
def _h_a_alpha(m: list[Lanes], tol: Lanes) -> list[Lanes]:
    """Compute the entropy, the anisotropy and alpha from the eigenvalues and eigenvectors u_k of T3.

    With the eigenvalues as shares p1 ≥ p2 ≥ p3 of their sum:

        radar_entropy = −Σ p_k log3 p_k      anisotropy = (p2 − p3) / (p2 + p3)      alpha = Σ p_k arccos |u_k[0]|
    """
    rounding = zero_threshold(m[0].epsilon)
    m, _ = scale_to_order_one(m)
    t3 = _to_real_tridiagonal(moments_from_mueller(m, PAULI_BASES[3]))
    # Projecting the first axis on the eigenvectors gives u_k[0], without the other components.
    values, projections = diagonalise_real(t3, [[1], [0], [0]])
    u0 = [projection[0] for projection in projections]

    # The eigenvalues of T3 are on the scale of 2 H, since tr T3 is up to 2 m00.
    is_within_tolerance = minimum(*values).to_float64() >= -2 * tol * m[0].to_float64()
    valid = is_within_tolerance & (sum(values) > rounding)
    values = [maximum(value, 0) for value in values]
    shares = scale_by(values, where(valid, 1 / sum(values), math.nan))
    a, b, c = shares  # in no order
    p2 = maximum(minimum(a, b), minimum(maximum(a, b), c))  # the median
    p3 = minimum(a, b, c)

    angles = []
    for k in range(3):
        # The three u_k[0] form a unit vector, so the other two give the sine of arccos |u_k[0]|.
        sine = sqrt(norm2([u0[k - 1], u0[k - 2]]))
        angles.append(atan2_degrees(sine, abs(u0[k])))

    anisotropy = where(p2 > rounding, (p2 - p3) / (p2 + p3), math.nan)
    radar_entropy = minimum(abs(entropy(shares)), 1)
    alpha = minimum(dot(shares, angles), 90)
    return [radar_entropy, anisotropy, alpha]


def _to_real_tridiagonal(t: list[list[Complex]]) -> Matrix:
    """Return the Hermitian matrix T3 in a basis that makes it real and tridiagonal.

    The first axis stays, so the eigenvalues and each |u_k[0]| stay too. The second axis v lies along the first
    column of T3 below the diagonal. The third axis w is perpendicular to v.
    """
    column = split_complex([t[1][0], t[2][0]])
    v = join_complex(unit_vector(column, [1, 0, 0, 0]))
    tv = [t[k][1] * v[0] + t[k][2] * v[1] for k in (1, 2)]  # the lower right 2 × 2 block times v
    t_v0 = sqrt(norm2(column))
    t_vv = dot(split_complex(v), split_complex(tv))
    t_wv = sqrt((v[0] * tv[1] - v[1] * tv[0]).abs2())
    t_ww = t[1][1].re + t[2][2].re - t_vv  # the trace does not change
    return [[t[0][0].re, t_v0, 0], [t_v0, t_vv, t_wv], [0, t_wv, t_ww]]


@returns_dataset
def h_a_alpha(
    obj: Matrices,
    tol: Tolerance = DEFAULT_TOL,
    *,
    noise: Tolerance | None = None,
    var: VarOption = None,
    dims: DimsOption = None,
    out: OutArrays = None,
) -> DatasetResult:
    """Cloude and Pottier's entropy, anisotropy and mean alpha angle, of the coherency matrix T3.

    All are NaN where T3 has an eigenvalue that is negative beyond `tol`, and others count as zero. A product whose
    mantissas were cut needs a larger `tol`. Arguments as for `physical_mask`. A pure target, such as a single look,
    has no entropy and no anisotropy: average first, with `coarsen` or `smooth`.

    Returns
    -------
    Dataset of `radar_entropy` and `anisotropy`, from 0 to 1, and `alpha`, from 0° to 90°

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> result = xr_mueller.h_a_alpha(xr_mueller.from_coherency(np.diag([2, 1, 1])))
    >>> round(float(result["radar_entropy"]), 3), round(result["alpha"])
    (0.946, 45)
    """
    return decompose(_h_a_alpha, obj, resolve_tolerance(tol, noise), var=var, dims=dims, out=out)


_DELTA_RANGE = ColorRange((0, 360), cyclic=True)
_PSI_DELTA_OUTPUTS = (
    Output("psi", "Psi of J00 / J11", "degree"),
    Output("delta", "Delta of J00 / J11", "degree", color_range=_DELTA_RANGE),
    Output("psi_ps", "Psi of J01 / J11", "degree"),
    Output("delta_ps", "Delta of J01 / J11", "degree", color_range=_DELTA_RANGE),
    Output("psi_sp", "Psi of J10 / J11", "degree"),
    Output("delta_sp", "Delta of J10 / J11", "degree", color_range=_DELTA_RANGE),
)


@operation(_PSI_DELTA_OUTPUTS, profile=KernelProfile.HEAVY)
def _psi_delta(m: list[Lanes]) -> list[Lanes]:
    """Compute Ψ and Δ of j / J11 = tan Ψ exp(iΔ), for j = J00, J01 and J10 of the dominant Jones matrix."""
    rounding = zero_threshold(m[0].epsilon)
    (j00, j01, j10, j11), _ = dominant_jones_vector(m)
    abs_j11 = sqrt(j11.abs2())
    results = []
    for j in (j00, j01, j10):
        abs_j = sqrt(j.abs2())
        phasor = j * j11.conj()  # has the phase of j / J11
        psi = atan2_degrees(abs_j, abs_j11)
        delta = 2 * half_angle(phasor.im, phasor.re, m[0].epsilon)
        results.append(where(maximum(abs_j, abs_j11) > rounding, psi, math.nan))
        results.append(where(minimum(abs_j, abs_j11) > rounding, delta, math.nan))
    return results


@returns_dataset
def psi_delta(
    obj: Matrices, *, var: VarOption = None, dims: DimsOption = None, out: OutArrays = None
) -> DatasetResult:
    """Ψ in [0°, 90°] and Δ in [0°, 360°), of J00 / J11 = tan Ψ exp(iΔ), with J as `to_jones` gives it.

    Index 0 is p, and 1 is s. Δ is NaN where either element is zero, and Ψ where both are.

    Returns
    -------
    Dataset of `psi` and `delta`; for anisotropic samples, `psi_ps` and `delta_ps` of J01 / J11, and `psi_sp`
    and `delta_sp` of J10 / J11

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> angles = xr_mueller.psi_delta(xr_mueller.from_jones(np.diag([1j, 3**0.5])))
    >>> round(angles["psi"]), round(angles["delta"])
    (30, 90)
    """
    return decompose(_psi_delta, obj, var=var, dims=dims, out=out)


_DIFFERENTIAL_OUTPUTS = (
    Output("linear_dichroism", "linear dichroism", color_range=SIGNED_RANGE),
    Output("linear_dichroism_45", "linear dichroism at 45 degrees", color_range=SIGNED_RANGE),
    Output("circular_dichroism", "circular dichroism", color_range=SIGNED_RANGE),
    Output("linear_birefringence", "linear birefringence", "degree", color_range=SIGNED_RANGE),
    Output(
        "linear_birefringence_45", "linear birefringence at 45 degrees", "degree", color_range=SIGNED_RANGE
    ),
    Output("circular_birefringence", "circular birefringence", "degree", color_range=SIGNED_RANGE),
    Output("linear_depolarization", "linear depolarization"),
    Output("linear_depolarization_45", "linear depolarization at 45 degrees"),
    Output("circular_depolarization", "circular depolarization"),
)


@operation(_DIFFERENTIAL_OUTPUTS, profile=KernelProfile.HEAVY)
def _differential(m: list[Lanes], *, reflection: bool = False) -> list[Lanes]:
    """Compute the differential decomposition from L = log(M / m00) and Lm = (L − G Lᵀ G) / 2.

    The dichroism is Lm01, Lm02 and Lm03, the birefringence is Lm23, Lm31 and Lm21, and the depolarization is
    L00 − Lkk. A multiple of I in L changes none of them, so M may have any scale, and L may be traceless.
    """
    if reflection:
        m = remove_mirror(m)
    elements, _ = scale_to_order_one(m)
    elements[0] = where(elements[0] > 0, elements[0], math.nan)
    L = traceless_logarithm(to_rows(elements, 4), m[0].epsilon)
    dichroism = [(L[0][k] + L[k][0]) / 2 for k in (1, 2, 3)]
    birefringence_rad = [(L[i][j] - L[j][i]) / 2 for i, j in ((2, 3), (3, 1), (2, 1))]
    birefringence = scale_by(birefringence_rad, 180 / math.pi)
    depolarization = [L[0][0] - L[k][k] for k in (1, 2, 3)]
    return [*dichroism, *birefringence, *depolarization]


@returns_dataset
def differential(
    obj: Matrices,
    *,
    reflection: bool = False,
    var: VarOption = None,
    dims: DimsOption = None,
    out: OutArrays = None,
) -> DatasetResult:
    """Dichroism, birefringence and depolarization from the logarithm of the matrix, as if they acted at once.

    All are NaN where there is no real principal logarithm: for an eigenvalue that is zero, as a polarizer's, or
    real and negative, as a half-wave plate's.

    Parameters
    ----------
    reflection
        Take out the plain mirror, diag(1, 1, −1, −1), first.

    Returns
    -------
    Dataset of `linear_dichroism`, `linear_dichroism_45` and `circular_dichroism`, and the same three of
    birefringence, in degrees, and of depolarization

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> quarter_wave = np.array([[1, 0, 0, 0], [0, 0, 0, -1], [0, 0, 1, 0], [0, 1, 0, 0]])
    >>> round(xr_mueller.differential(quarter_wave)["linear_birefringence_45"])
    90
    """
    return decompose(_differential, obj, var=var, dims=dims, out=out, reflection=reflection)
