"""Mueller matrices and the second moments of Jones matrices. From these in numpy, which has nothing to compile."""

from collections.abc import Sequence

import numpy as np

from xr_mueller._engine.kernel import working_dtype
from xr_mueller._errors import MuellerError
from xr_mueller._math.algebra import UPPER, Complex, Hermitian, Real, Vector

# ---
# From a Mueller matrix to its coherency matrix H = 1/4 Σ m_ij (σ_i ⊗ σ_jᵀ), and back.
#
# Here and in all formulas, `m` is the list of the sixteen elements, row by row.


def four_h(m: Vector) -> Hermitian:
    """4 H, which takes nothing but sums."""
    m00, m01, m02, m03, m10, m11, m12, m13, m20, m21, m22, m23, m30, m31, m32, m33 = m
    diagonal = [
        (m00 + m01) + (m10 + m11),
        (m00 - m01) + (m10 - m11),
        (m00 + m01) - (m10 + m11),
        (m00 - m01) - (m10 - m11),
    ]
    h01, h23 = Complex(m02 + m12, m03 + m13), Complex(m02 - m12, m03 - m13)
    h02, h13 = Complex(m20 + m21, -(m30 + m31)), Complex(m20 - m21, m31 - m30)
    h03, h12 = Complex(m22 + m33, m23 - m32), Complex(m22 - m33, -(m23 + m32))
    return Hermitian(diagonal, [h01, h02, h03, h12, h13, h23])


def mueller(h: Hermitian) -> list[Real]:
    """m_ij = tr(H (σ_i ⊗ σ_jᵀ))"""
    h00, h11, h22, h33 = h.diagonal
    h01, h02, h03, h12, h13, h23 = (h[index] * 2 for index in UPPER)
    return [
        *((h00 + h11) + (h22 + h33), (h00 - h11) + (h22 - h33), h01.re + h23.re, h01.im + h23.im),
        *((h00 + h11) - (h22 + h33), (h00 - h11) - (h22 - h33), h01.re - h23.re, h01.im - h23.im),
        *(h02.re + h13.re, h02.re - h13.re, h03.re + h12.re, h03.im - h12.im),
        *(-(h02.im + h13.im), h13.im - h02.im, -(h03.im + h12.im), h03.re - h12.re),
    ]


def mixture(weights: Vector, vectors: Sequence[Sequence[Complex]]) -> list[Real]:
    """The Mueller matrix of H = Σ λ_k u_k u_kᴴ."""
    h = Hermitian([0] * 4, [Complex(0)] * 6)
    for weight, u in zip(weights, vectors, strict=True):
        weighted = [z * weight for z in u]
        for i in range(4):
            h.diagonal[i] = h.diagonal[i] + weighted[i].re * u[i].re + weighted[i].im * u[i].im
        for i, j in UPPER:
            h[i, j] = h[i, j].plus(weighted[i], u[j].conj())
    return mueller(h)


# ---
# Mueller matrices and the second moments of Jones matrices. From these in numpy, which has nothing to compile.


_SIGMA = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
_HALF = np.sqrt(0.5)
# By its size, each basis as a matrix B that takes v = (Shh, Shv, Svh, Svv) to the k whose ⟨k kᴴ⟩ is stored.
PAULI = {
    n: _HALF * np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0], [0, 1j, -1j, 0]])[:n] for n in (3, 4)
}
LEXICOGRAPHIC = {4: np.eye(4), 3: np.array([[1, 0, 0, 0], [0, _HALF, _HALF, 0], [0, 0, 0, 1]])}


def _weights(basis: np.ndarray, i: int, j: int) -> np.ndarray:
    """B (σ_i ⊗ σ_jᵀ) Bᴴ / 2"""
    weights = basis @ np.kron(_SIGMA[i], _SIGMA[j].T) @ basis.conj().T / 2
    # The square roots of two leave a rounding error on weights that are exactly 0, 1/2 or 1.
    return np.where(abs(weights - weights.round(1)) < 1e-15, weights.round(1), weights)


def moments_of(m: Vector, basis: np.ndarray) -> list[list[Complex]]:
    """2 B H Bᴴ, for a formula."""
    weights = np.stack([_weights(basis, i, j) for i, j in np.ndindex(4, 4)], -1)

    def combined(factors: np.ndarray) -> Real:
        return sum(value * float(factor) for value, factor in zip(m, factors, strict=True) if factor)

    return [[Complex(combined(each.real), combined(each.imag)) for each in row] for row in weights]


def of_hermitian(matrix: np.ndarray, basis: np.ndarray, kind: str) -> np.ndarray:
    skew = np.abs(matrix - matrix.swapaxes(-1, -2).conj()).max(axis=(-1, -2))
    if (skew > 1e-4 * np.abs(matrix).max(axis=(-1, -2))).any():
        raise MuellerError(
            f"A {kind} matrix is Hermitian, and these are not. If only one triangle is filled, "
            "set the other to its complex conjugate."
        )
    return of_moments(matrix, basis, matrix.dtype)


def of_moments(moments: np.ndarray, basis: np.ndarray, precision: np.dtype) -> np.ndarray:
    """m_ij = tr(H (σ_i ⊗ σ_jᵀ)) with H = Bᴴ moments B / 2.

    Summed term by term: a matrix product would round differently from one chunk size to the next.
    """
    planes = np.empty((4, 4, *moments.shape[:-2]), working_dtype([precision]))
    for i, j in np.ndindex(4, 4):
        weights = _weights(basis, i, j)
        planes[i, j] = sum((weights[b, a] * moments[..., a, b]).real for b, a in np.argwhere(weights))
    return np.moveaxis(planes, (0, 1), (-2, -1))
