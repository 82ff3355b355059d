"""Conversions between a Mueller matrix and its coherency matrix H = 1/4 Σ m_ij (σ_i ⊗ σ_jᵀ).

Radar data stores H in another basis, as the second moments ⟨k kᴴ⟩ = 2 B H Bᴴ of a vector k = B v. There,
v = (Shh, Shv, Svh, Svv) is the Jones matrix, row by row.
"""

from collections.abc import Sequence

import numpy as np

from xr_mueller._engine import Mask, largest_magnitude
from xr_mueller._math.algebra import UPPER_INDICES, Complex, Hermitian, Real, Vector, flatten, split_complex

_SIGMA = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
_SQRT_HALF = np.sqrt(0.5)
_PAULI_ROWS = _SQRT_HALF * np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0], [0, 1j, -1j, 0]])

# The matrices B, by the length of k.
PAULI_BASES = {3: _PAULI_ROWS[:3], 4: _PAULI_ROWS}
LEXICOGRAPHIC_BASES = {
    3: np.array([[1, 0, 0, 0], [0, _SQRT_HALF, _SQRT_HALF, 0], [0, 0, 0, 1]]),
    4: np.eye(4),
}
# For products of the channels themselves. With three, k = (Shh, Shv, Svv) has no factor √2, and v = Bᴴ k.
CHANNEL_BASES = {3: np.array([[1, 0, 0, 0], [0, 1, 1, 0], [0, 0, 0, 1]]), 4: np.eye(4)}

MAX_ASYMMETRY = 1e-4  # of a matrix that counts as Hermitian, relative to its largest entry


def four_h(m: Vector) -> Hermitian:
    """Return 4 H, which takes only additions."""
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


def mueller_from_h(h: Hermitian) -> list[Real]:
    """Return the elements m_ij = tr(H (σ_i ⊗ σ_jᵀ)), row by row."""
    h00, h11, h22, h33 = h.diagonal
    h01, h02, h03, h12, h13, h23 = (h[index] * 2 for index in UPPER_INDICES)
    return [
        *((h00 + h11) + (h22 + h33), (h00 - h11) + (h22 - h33), h01.re + h23.re, h01.im + h23.im),
        *((h00 + h11) - (h22 + h33), (h00 - h11) - (h22 - h33), h01.re - h23.re, h01.im - h23.im),
        *(h02.re + h13.re, h02.re - h13.re, h03.re + h12.re, h03.im - h12.im),
        *(-(h02.im + h13.im), h13.im - h02.im, -(h03.im + h12.im), h03.re - h12.re),
    ]


def mueller_from_jones(v: Sequence[Complex]) -> list[Real]:
    """Return the Mueller matrix of H = ½ v vᴴ, with v = (J00, J01, J10, J11)."""
    moments = Hermitian([z.abs2() for z in v], [v[i] * v[j].conj() for i, j in UPPER_INDICES])
    return [value / 2 for value in mueller_from_h(moments)]


def mueller_from_eigenpairs(weights: Vector, vectors: Sequence[Sequence[Complex]]) -> list[Real]:
    """Return the Mueller matrix of H = Σ λ_k u_k u_kᴴ, from the `weights` λ_k and the `vectors` u_k."""
    h = Hermitian([0] * 4, [Complex(0)] * 6)
    for weight, u in zip(weights, vectors, strict=True):
        weighted = [z * weight for z in u]
        for i in range(4):
            h.diagonal[i] = h.diagonal[i] + weighted[i].re * u[i].re + weighted[i].im * u[i].im
        for i, j in UPPER_INDICES:
            h[i, j] = h[i, j].add_product(weighted[i], u[j].conj())
    return mueller_from_h(h)


def moments_from_mueller(m: Vector, basis: np.ndarray) -> list[list[Complex]]:
    """Return the second moments 2 B H Bᴴ in the `basis` B. This is a formula, for one pixel."""
    weights = compute_element_weights(basis)

    def weighted_sum(factors: np.ndarray) -> Real:
        return sum(value * float(factor) for value, factor in zip(m, factors, strict=True) if factor)

    return [[Complex(weighted_sum(entry.real), weighted_sum(entry.imag)) for entry in row] for row in weights]


def mueller_from_moments(moments: Sequence[Sequence[Complex]], basis: np.ndarray) -> list[Real]:
    """Return the elements m_ij = tr(H (σ_i ⊗ σ_jᵀ)) with H = Bᴴ · moments · B / 2, for the `basis` B."""
    parts = split_complex(flatten(moments))
    elements = []
    for weights in compute_element_weights(basis).T:
        # Re(w z) = Re w · Re z − Im w · Im z
        factors = np.stack([weights.real, -weights.imag], -1).ravel()
        total: Real = 0
        # Parts with weights of the same size are added first, so that equal parts cancel exactly.
        for size in np.unique(abs(factors[factors != 0])):
            positive = sum(part for part, factor in zip(parts, factors, strict=True) if factor == size)
            negative = sum(part for part, factor in zip(parts, factors, strict=True) if factor == -size)
            total = total + (positive - negative) * float(size)
        elements.append(total)
    return elements


def is_not_hermitian(matrix: Sequence[Sequence[Complex]]) -> Mask:
    """Test whether a matrix differs from its conjugate transpose by more than rounding. It is False for NaN."""
    pairs = [(matrix[i][j], matrix[j][i]) for i in range(len(matrix)) for j in range(i + 1)]
    asymmetry = largest_magnitude(split_complex(a - b.conj() for a, b in pairs))
    return asymmetry > MAX_ASYMMETRY * largest_magnitude(split_complex(flatten(matrix)))


def compute_element_weights(basis: np.ndarray) -> np.ndarray:
    """Return B (σ_i ⊗ σ_jᵀ) Bᴴ / 2: what each element m_ij contributes to the second moments.

    The last axis has the sixteen elements, row by row.
    """
    products = [basis @ np.kron(_SIGMA[i], _SIGMA[j].T) @ basis.conj().T for i, j in np.ndindex(4, 4)]
    weights = np.stack(products, -1) / 2
    # The square roots of two leave a rounding error on weights that should be exactly 0, 1/2 or 1.
    rounded = weights.round(1)
    return np.where(abs(weights - rounded) < 1e-15, rounded, weights)
