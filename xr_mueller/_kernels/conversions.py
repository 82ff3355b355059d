"""Mueller matrices from Jones, coherency and covariance matrices."""

import numpy as np

from xr_mueller._errors import MuellerError

_SIGMA = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
_HALF = np.sqrt(0.5)

# Each basis as a matrix B that takes v = (Shh, Shv, Svh, Svv) to the vector k whose ⟨k kᴴ⟩ is stored.
_PAULI = _HALF * np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0], [0, 1j, -1j, 0]])
BASES = {
    "coherency": {4: _PAULI, 3: _PAULI[:3]},
    "covariance": {4: np.eye(4), 3: np.array([[1, 0, 0, 0], [0, _HALF, _HALF, 0], [0, 0, 0, 1]])},
}


def real_dtype(dtype: np.dtype) -> np.dtype:
    single = dtype.itemsize <= {"f": 4, "c": 8}.get(dtype.kind, 0)
    return np.dtype(np.float32 if single else np.float64)


def from_jones(jones: np.ndarray) -> np.ndarray:
    v = jones.reshape(*jones.shape[:-2], 4).astype(np.complex128)
    with np.errstate(invalid="ignore"):
        return _mueller(v[..., :, None] * v[..., None, :].conj(), np.eye(4), real_dtype(jones.dtype))


def from_second_moments(matrix: np.ndarray, kind: str) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        skew = np.abs(matrix - matrix.swapaxes(-1, -2).conj()).max(axis=(-1, -2))
        if (skew > 1e-4 * np.abs(matrix).max(axis=(-1, -2))).any():
            raise MuellerError(
                f"A {kind} matrix is Hermitian, and these are not. If only one triangle is filled, "
                "set the other to its complex conjugate."
            )
        return _mueller(matrix, BASES[kind][matrix.shape[-1]], real_dtype(matrix.dtype))


def _mueller(moments: np.ndarray, basis: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """m_ij = tr(H (σ_i ⊗ σ_jᵀ)) with H = Bᴴ moments B / 2.

    Summed term by term: a matrix product would round differently from one chunk size to the next.
    """
    planes = np.empty((4, 4, *moments.shape[:-2]), dtype)
    for i, j in np.ndindex(4, 4):
        weights = basis @ np.kron(_SIGMA[i], _SIGMA[j].T) @ basis.conj().T / 2
        # The square roots of two leave a rounding error on weights that are exactly 0, 1/2 or 1.
        weights = np.where(abs(weights - weights.round(1)) < 1e-15, weights.round(1), weights)
        planes[i, j] = sum((weights[b, a] * moments[..., a, b]).real for b, a in np.argwhere(weights))
    return np.moveaxis(planes, (0, 1), (-2, -1))
