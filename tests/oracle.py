"""Independent answers, from numpy and exact fractions, and matrices to ask about."""

from fractions import Fraction
from itertools import combinations

import numpy as np
import scipy.stats

SIGMA = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
BASIS = np.array([[np.kron(a, b.T) for b in SIGMA] for a in SIGMA])
METHODS = ["eigenvalues", "cholesky", "sylvester", "charpoly", "pauli"]

MIRROR = np.diag([1.0, 1, -1, -1])
IMPOSSIBLE = np.diag([1.0, 1, 1, -1])


def coherency(m):
    return np.einsum("...ij,ijab->...ab", np.asarray(m, float), BASIS) / 4


def mueller(h):
    return np.einsum("...ab,ijba->...ij", h, BASIS).real


def eigenvalues(m):
    return np.linalg.eigvalsh(coherency(m))[..., ::-1]


def margin(m):
    return eigenvalues(m)[..., -1] / np.asarray(m, float)[..., 0, 0]


def exactly_physical(m, tol):
    """Whether H + tol m00 I is positive semi-definite, by elimination on its real 8 × 8 form in fractions."""
    exact = np.array([Fraction(float(x)) for x in np.ravel(m)], object)
    re, im = (
        np.dot(exact, part.reshape(16, 16).astype(int).astype(object)).reshape(4, 4)
        for part in (BASIS.real, BASIS.imag)
    )
    re = re + np.eye(4, dtype=int).astype(object) * (4 * Fraction(tol) * exact[0])
    a = np.block([[re, -im], [im, re]])
    while len(a):
        if a[0, 0] < 0 or (a[0, 0] == 0 and any(a[0])):
            return False
        a = a[1:, 1:] - (np.outer(a[0, 1:] / a[0, 0], a[0, 1:]) if a[0, 0] else 0)
    return exact[0] > 0


def with_eigenvalues(rng, values):
    """Mueller matrices whose coherency matrices have these eigenvalues, and random eigenvectors."""
    shape = (*np.shape(values)[:-1], 4, 4)
    u = np.linalg.qr(rng.standard_normal(shape) + 1j * rng.standard_normal(shape))[0]
    return mueller((u * np.asarray(values)[..., None, :]) @ u.conj().swapaxes(-1, -2))


def with_close_rates(rng, count):
    """Where the closed form is hardest: its rates a, b and c nearly meet, or b or c is about as small as it may be."""
    a = rng.uniform(0.3, 2.1, count)
    shares = rng.choice([1, 1, 1 / 3, 1 / 4, 1 / 16], (2, count))
    b, c = a * shares * (1 + rng.choice([-1, 1], (2, count)) * 10 ** rng.uniform(-18, -1, (2, count)))
    c *= rng.choice([-1, 1], count)
    return with_eigenvalues(
        rng, np.stack([1 + a + b + c, 1 + a - b - c, 1 - a + b - c, 1 - a - b + c], 1) / 4
    )


def of_rank(rng, rank, count):
    values = rng.uniform(0.05, 1, (count, 4)) * (np.arange(4) < rank)
    return with_eigenvalues(rng, values / values.sum(-1, keepdims=True))


def noisy_pure(rng, noise, count):
    return of_rank(rng, 1, count) + noise * rng.standard_normal((count, 4, 4))


def mixed(*shape, seed=0):
    """About half of these are physical."""
    m = 0.2 * np.random.default_rng(seed).standard_normal((*shape, 4, 4))
    m[..., 0, 0] = 1.15
    return m


def elementary_symmetric(values, k):
    return sum(np.prod(values[..., list(chosen)], axis=-1) for chosen in combinations(range(4), k))


def bordered(block):
    m = np.zeros((*np.shape(block)[:-2], 4, 4))
    m[..., 0, 0], m[..., 1:, 1:] = 1, block
    return m


def retarder(delta, theta, psi=0.0):
    """L(δ, θ) Q(ψ), with angles in degrees."""
    d, t, p = np.radians(np.broadcast_arrays(delta, theta, psi))
    c, s, zero = np.cos(2 * t), np.sin(2 * t), 0 * d
    linear = [
        [c * c + s * s * np.cos(d), c * s * (1 - np.cos(d)), -s * np.sin(d)],
        [c * s * (1 - np.cos(d)), s * s + c * c * np.cos(d), c * np.sin(d)],
        [s * np.sin(d), -c * np.sin(d), np.cos(d)],
    ]
    turn = [
        [np.cos(2 * p), -np.sin(2 * p), zero],
        [np.sin(2 * p), np.cos(2 * p), zero],
        [zero, zero, zero + 1],
    ]
    return bordered(np.einsum("ij...,jk...->...ik", linear, turn))


def diattenuator(d):
    d = np.asarray(d, float)
    a = np.sqrt(np.maximum(1 - (d * d).sum(-1), 0))[..., None, None]
    m = bordered(a * np.eye(3) + d[..., :, None] * d[..., None, :] / (1 + a))
    m[..., 0, 1:] = m[..., 1:, 0] = d
    return m


def polarizer(theta):
    t = np.radians(2 * np.asarray(theta, float))
    stokes = np.stack([1 + 0 * t, np.cos(t), np.sin(t), 0 * t], -1)
    return stokes[..., :, None] * stokes[..., None, :] / 2


def stokes_margin(m):
    """The least (1, a) · M · (1, s) / (4 m00), by bisection on m00. M passes if Mᵀ G M − μ G has no negative
    eigenvalue for some μ (the S-lemma), and the least eigenvalue is concave in μ."""
    g, corner = np.diag([1, -1, -1, -1]), np.diag([1, 0, 0, 0])
    m = m / m[:, :1, :1]
    low, high = np.full(len(m), -4.0), 1 - np.linalg.norm(m[:, 0, 1:], axis=1)
    for _ in range(28):
        middle = (low + high) / 2
        lowered = m - middle[:, None, None] * corner
        n, mu = lowered.swapaxes(1, 2) @ g @ lowered, np.full(len(m), 16.0)
        for step in 8 * 0.5 ** np.arange(54):
            values, vectors = np.linalg.eigh(n - mu[:, None, None] * g)
            mu -= step * np.sign(2 * vectors[:, 0, 0] ** 2 - 1)
        low, high = np.where(values[:, 0] >= 0, [middle, high], [low, middle])
    return low / 4


def partial_margin(rows):
    """The same for three rows, by a search: a lies on a circle, and for each a the best s is known."""

    def least(angles):
        w = np.stack([1 + 0 * angles, np.cos(angles), np.sin(angles)], -1) @ rows
        return w[..., 0] - np.linalg.norm(w[..., 1:], axis=-1)

    # Many arcs are narrowed down, each on its own. Beside the darkest a, the valleys can be sharp.
    offsets = np.r_[np.geomspace(1e-6, 0.3, 32), np.linspace(0.4, np.pi, 32)]
    offsets = np.r_[offsets, -offsets]
    best, step = np.arctan2(-rows[:, 2, :1], -rows[:, 1, :1]) + offsets, np.minimum(abs(offsets) / 4, 0.05)
    for _ in range(36):
        best = best + step * (np.argmin([least(best - step), least(best), least(best + step)], 0) - 1)
        step /= 2
    return least(best).min(1) / (4 * rows[:, 0, 0])


def elliptic_polarizers(rng, count):
    """Pure matrices of rank one, with any two states."""
    u, v = rng.standard_normal((2, count, 3))
    u, v = (np.c_[np.ones(count), x / np.linalg.norm(x, axis=-1, keepdims=True)] for x in (u, v))
    return u[:, :, None] * v[:, None, :]


def statistics(values, period=None):
    """The count, mean, deviation and median of the finite values."""
    values = np.asarray(values, float)
    values = values[np.isfinite(values)]
    if not values.size:
        return [0, np.nan, np.nan, np.nan]
    if period is None:
        return [values.size, values.mean(), values.std(), np.median(values)]
    return [values.size, scipy.stats.circmean(values, period), scipy.stats.circstd(values, period), np.nan]
