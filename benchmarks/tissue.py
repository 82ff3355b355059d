"""The analyses that tissue labs use, on one core."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import xr_mueller
from benchmarks import cubes
from benchmarks.measure import Row, best_times, speed_up

_G = np.array([1, -1, -1, -1])


def _numpy_mmt(matrices: np.ndarray) -> list[np.ndarray]:
    """The formulas on contiguous planes, which makes numpy faster."""
    m = np.ascontiguousarray(np.moveaxis(matrices, (-2, -1), (0, 1)))
    m = m / m[0, 0]
    b, beta = (m[1, 1] + m[2, 2]) / 2, (m[1, 2] - m[2, 1]) / 2
    vectors = [
        ((m[1, 1] - m[2, 2]) / 2, (m[1, 2] + m[2, 1]) / 2),
        (m[0, 1], m[0, 2]),
        (m[1, 0], m[2, 0]),
        (m[2, 3], -m[1, 3]),
        (-m[3, 2], m[3, 1]),
    ]
    lengths = [np.sqrt(x * x + y * y) for x, y in vectors]
    angles = [np.degrees(np.arctan2(y, x)) / 2 % 180 for x, y in vectors]
    t1 = lengths[0]
    det_b = m[1, 1] * m[2, 2] - m[1, 2] * m[2, 1]
    norm_b = np.sqrt(np.square(m[1:3, 1:3]).sum((0, 1)))
    determinant = np.linalg.det(np.moveaxis(m, (0, 1), (-2, -1)))
    others = [b, beta, 2 * b * t1 / (b * b + t1 * t1), m[0, 3] + m[3, 0], det_b, norm_b, determinant]
    return [*lengths, angles[0] / 2, *angles[1:], *others]


def _inverse_diattenuator(d: np.ndarray) -> np.ndarray:
    """Up to a factor."""
    a = np.sqrt(1 - np.square(d).sum(-1))[..., None, None]
    m = np.ones((*d.shape[:-1], 4, 4))
    m[..., 0, 1:] = m[..., 1:, 0] = -d
    m[..., 1:, 1:] = a * np.eye(3) + d[..., :, None] * d[..., None, :] / (1 + a)
    return m


def _numpy_symmetric(m: np.ndarray) -> tuple[np.ndarray, ...]:
    values, vectors = np.linalg.eig((_G[:, None] * m.swapaxes(-1, -2) * _G) @ m)
    s = np.take_along_axis(vectors.real, values.real.argmax(-1)[..., None, None], -1)
    t = m @ s
    d_in, d_out = -s[..., 1:, 0] / s[..., :1, 0], t[..., 1:, 0] / t[..., :1, 0]
    with np.errstate(invalid="ignore"):
        core = _inverse_diattenuator(d_out) @ m @ _inverse_diattenuator(d_in)
    block = np.nan_to_num(core[..., 1:, 1:] / core[..., :1, :1])
    d = np.linalg.svd(block, compute_uv=False)
    d[..., 2] *= np.sign(np.linalg.det(block))
    return d, np.linalg.norm(d_in, axis=-1), np.linalg.norm(d_out, axis=-1)


def _with_negative_determinants(share: float) -> np.ndarray:
    """Strongly depolarizing tissue, in which noise has made this share of scattered determinants negative."""
    rng, shape = np.random.default_rng(0), (600, 700)
    diagonal = np.ones((*shape, 4))
    diagonal[..., 1:3] = rng.uniform(0.1, 0.3, (*shape, 2))
    diagonal[..., 3] = rng.uniform(0, 0.03, shape) * np.where(rng.random(shape) < share, -1, 1)
    retarders = xr_mueller.retarder(rng.uniform(0, 60, shape), rng.uniform(0, 180, shape))
    return diagonal[..., None] * np.asarray(retarders)


def rows() -> Iterator[Row]:
    m = cubes.tissue("float64")[4]
    frame = cubes.packed(m).mueller
    with xr_mueller.set_options(threads=1):
        yield speed_up("`mmt`, speed-up on the same formulas in numpy", partial(_numpy_mmt, m), frame.mmt, 8)
        what = "`symmetric`, speed-up on numpy `eig` + `svd`"
        yield speed_up(what, partial(_numpy_symmetric, m), frame.symmetric, 25)
        for percent, limit in ((2, 1.15), (12, 1.15), (50, None)):
            lu_chipman = cubes.packed(_with_negative_determinants(percent / 100)).mueller.lu_chipman
            default, smallest = best_times(lu_chipman, partial(lu_chipman, negative="smallest"), rounds=30)
            yield Row(
                f'`negative="smallest"` against the default, with {percent} % negative determinants',
                smallest / default,
                at_most=limit,
                detail=f"{1e3 * smallest:.1f} ms against {1e3 * default:.1f} ms",
            )
