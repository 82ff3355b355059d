"""Cloude and Pottier's entropy, anisotropy and alpha angle."""

import math

from xr_mueller._core.apply import (
    ArrayResult,
    DatasetResult,
    DimsOption,
    Matrices,
    Out,
    Outs,
    Var,
    apply,
    gives_array,
    gives_dataset,
)
from xr_mueller._core.operation import (
    AS_INPUT,
    COMPONENT,
    DEFAULT_TOL,
    SIDES,
    SIGNED,
    TESTED,
    ColorRange,
    Output,
    Tolerance,
    operation,
)
from xr_mueller._engine import KernelProfile, Lanes, Loaded, maximum, minimum, sqrt, when, where
from xr_mueller._math.algebra import (
    Complex,
    Matrix,
    atan2_degrees,
    dot,
    entropy,
    flat,
    negligible,
    norm2,
    pair,
    rows,
    scaled,
    split,
)
from xr_mueller._math.coherency import PAULI, mixture, moments_of
from xr_mueller._math.jacobi import descending, diagonalise_real
from xr_mueller._math.logarithm import traceless_logarithm
from xr_mueller._math.realizability import SLACK, is_given, physical
from xr_mueller._math.rotations import direction, half_angle, unmirrored
from xr_mueller._math.spectrum import Spectrum, dominant, of_order_one, single_spectrum, spectrum
from xr_mueller._ops.noise import resolve_tolerance

# ---
# The eigenvalues of the coherency matrix.


_VALUES = Output("eigenvalues", "eigenvalues of the coherency matrix", AS_INPUT, (COMPONENT,))


@operation(_VALUES, pace=KernelProfile.HEAVY_AS_GIVEN)
def _eigenvalues(m: Loaded) -> list[Lanes]:
    if not m[0].single:
        return _sorted(spectrum(m))
    rough, doubtful = single_spectrum(m)
    return m.defer_lanes(doubtful, lambda: _sorted(spectrum(m)), _sorted(rough))


def _sorted(s: Spectrum) -> list[Lanes]:
    return scaled(descending(s.values)[0], s.unit)


@gives_array
def eigenvalues(obj: Matrices, *, var: Var = None, dims: DimsOption = None, out: Out = None) -> ArrayResult:
    """The eigenvalues of H along `component`: largest first, signs kept, summing to m00. NaN for no data.

    Those of float32 data are within 2e-6 m00 of what float64 gives. `margin` is always computed in float64.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.eigenvalues(np.diag([1, 1, 1, -1]))
    array([ 0.5,  0.5,  0.5, -0.5])
    """
    return apply(_eigenvalues, obj, var=var, dims=dims, out=out)


# ---
# Cloude's decomposition into pure matrices.


_CLOUDE_OUTPUTS = (
    Output("weight", "weight of the pure component", axes=(COMPONENT,)),
    Output("mueller_matrix", "pure component of the Mueller matrix", axes=(COMPONENT, *SIDES)),
)


@operation(_CLOUDE_OUTPUTS, pace=KernelProfile.HEAVY)
def _cloude(m: list[Lanes]) -> tuple[list[Lanes], list[Lanes]]:
    s = spectrum(m, vectors=True)
    values, vectors = descending(s.values, s.vectors)
    one = where(abs(s.m00) > 0, s.m00.like(1), math.nan)
    components = [[one, *scaled(mixture([1], [u])[1:], one)] for u in vectors]
    return scaled(values, one / s.m00), flat(components)


@gives_dataset
def cloude(obj: Matrices, *, var: Var = None, dims: DimsOption = None, out: Outs = None) -> DatasetResult:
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
    return apply(_cloude, obj, var=var, dims=dims, out=out)


# ---
# The indices of polarimetric purity, and the entropy.


_PURITY_OUTPUTS = (
    Output("p1", "first index of polarimetric purity"),
    Output("p2", "second index of polarimetric purity"),
    Output("p3", "third index of polarimetric purity"),
    Output("depolarization_index", "depolarization index"),
    Output("entropy", "polarization entropy"),
)


@operation(_PURITY_OUTPUTS, TESTED, KernelProfile.HEAVY)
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
    return apply(_purity, obj, resolve_tolerance(tol, noise), var=var, dims=dims, out=out)


# ---
# Cloude and Pottier's entropy, anisotropy and alpha angle.


_H_A_ALPHA_OUTPUTS = (
    Output("radar_entropy", "Cloude-Pottier entropy", span=ColorRange((0, 1))),
    Output("anisotropy", "Cloude-Pottier anisotropy", span=ColorRange((0, 1))),
    Output("alpha", "mean Cloude-Pottier alpha angle", "degree", span=ColorRange((0, 90))),
)


def _real(t: list[list[Complex]]) -> Matrix:
    """T3 on the same first axis, and on two others, v and w, that make it real. v lies along its first column."""
    column = split([t[1][0], t[2][0]])
    v = pair(direction(column, [1, 0, 0, 0]))
    tv = [t[k][1] * v[0] + t[k][2] * v[1] for k in (1, 2)]
    first, vv = sqrt(norm2(column)), dot(split(v), split(tv))
    wv = sqrt((v[0] * tv[1] - v[1] * tv[0]).abs2())
    return [[t[0][0].re, first, 0], [first, vv, wv], [0, wv, t[1][1].re + t[2][2].re - vv]]


@operation(_H_A_ALPHA_OUTPUTS, pace=KernelProfile.HEAVY)
def _h_a_alpha(m: list[Lanes]) -> list[Lanes]:
    noise = negligible(m[0].epsilon)
    m, _ = of_order_one(m)
    values, firsts = diagonalise_real(_real(moments_of(m, PAULI[3])), [[1], [0], [0]])
    valid = (minimum(*values) >= -2 * DEFAULT_TOL * m[0]) & (sum(values) > noise)
    values = [maximum(value, 0) for value in values]
    a, b, c = shares = scaled(values, where(valid, 1 / sum(values), math.nan))
    p2, p3 = maximum(minimum(a, b), minimum(maximum(a, b), c)), minimum(a, b, c)
    # The first components of the three eigenvectors make a unit vector, so the other two give each sine.
    u = [first for (first,) in firsts]
    angles = [atan2_degrees(sqrt(norm2([u[k - 1], u[k - 2]])), abs(u[k])) for k in range(3)]
    anisotropy = where(p2 > noise, (p2 - p3) / (p2 + p3), math.nan)
    return [minimum(abs(entropy(shares)), 1), anisotropy, minimum(dot(shares, angles), 90)]


@gives_dataset
def h_a_alpha(obj: Matrices, *, var: Var = None, dims: DimsOption = None, out: Outs = None) -> DatasetResult:
    """Cloude and Pottier's entropy, anisotropy and mean alpha angle, of the coherency matrix T3.

    All are NaN where T3 has a negative eigenvalue beyond the default tolerance. The anisotropy is NaN for a pure
    target, such as a single look: average first, with `smooth` or `coarsen`.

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
    return apply(_h_a_alpha, obj, var=var, dims=dims, out=out)


# ---
# The angles of ellipsometry.


_PSI_DELTA_OUTPUTS = tuple(
    Output(angle.lower() + suffix, f"{angle} of {element} / J11", "degree", span=span)
    for suffix, element in (("", "J00"), ("_ps", "J01"), ("_sp", "J10"))
    for angle, span in (("Psi", ColorRange()), ("Delta", ColorRange((0, 360), cyclic=True)))
)


@operation(_PSI_DELTA_OUTPUTS, pace=KernelProfile.HEAVY)
def _psi_delta(m: list[Lanes]) -> list[Lanes]:
    """J / J11 = tan Ψ exp(iΔ)"""
    (*others, ss), _ = dominant(m)
    below, results = sqrt(ss.abs2()), []
    for element in others:
        above, ratio = sqrt(element.abs2()), element * ss.conj()
        psi, delta = atan2_degrees(above, below), 2 * half_angle(ratio.im, ratio.re, m[0].epsilon)
        results.append(where(maximum(above, below) > negligible(m[0].epsilon), psi, math.nan))
        results.append(where(minimum(above, below) > negligible(m[0].epsilon), delta, math.nan))
    return results


@gives_dataset
def psi_delta(obj: Matrices, *, var: Var = None, dims: DimsOption = None, out: Outs = None) -> DatasetResult:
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
    return apply(_psi_delta, obj, var=var, dims=dims, out=out)


# ---
# The differential decomposition, which takes all effects as simultaneous.


_DIFFERENTIAL_OUTPUTS = tuple(
    Output(name.format(effect), about.format(effect), units, span=span)
    for effect, units, span in (
        ("dichroism", "1", SIGNED),
        ("birefringence", "degree", SIGNED),
        ("depolarization", "1", ColorRange()),
    )
    for name, about in (
        ("linear_{}", "linear {}"),
        ("linear_{}_45", "linear {} at 45 degrees"),
        ("circular_{}", "circular {}"),
    )
)


@operation(_DIFFERENTIAL_OUTPUTS, pace=KernelProfile.HEAVY)
def _differential(m: list[Lanes], *, reflection: bool = False) -> list[Lanes]:
    """Of L = log(M / m00) and Lm = (L − G Lᵀ G) / 2. A multiple of I in L changes none of them."""
    a, _ = of_order_one(unmirrored(m) if reflection else m)
    a[0] = where(a[0] > 0, a[0], math.nan)
    L = traceless_logarithm(rows(a, 4), m[0].epsilon)
    return [
        *((L[0][k] + L[k][0]) / 2 for k in (1, 2, 3)),
        *scaled([(L[i][j] - L[j][i]) / 2 for i, j in ((2, 3), (3, 1), (2, 1))], 180 / math.pi),
        *(L[0][0] - L[k][k] for k in (1, 2, 3)),
    ]


@gives_dataset
def differential(
    obj: Matrices, *, reflection: bool = False, var: Var = None, dims: DimsOption = None, out: Outs = None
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
    return apply(_differential, obj, var=var, dims=dims, out=out, reflection=reflection)
