"""From a Mueller matrix to its coherency matrix H = 1/4 Σ m_ij (σ_i ⊗ σ_jᵀ), and back.

Here and in all formulas, `m` is the list of the sixteen elements, row by row.
"""

from collections.abc import Sequence

from xr_mueller._math.algebra import UPPER, Complex, Hermitian, Real, Vector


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
