"""The phantom's model: birefringent, depolarizing tissue, with glints that are not physical.

Every value is a function of the pixel's index alone, so a cube does not depend on its chunks.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from xr_mueller._math.optics import linear_retarder

# Noise moves an eigenvalue by 2 × this at most, which neither spoils tissue nor mends a glint.
_NOISE = 0.004


class Scene:
    """The places of some pixels in a cube, each coordinate running from 0 to 1."""

    def __init__(self, indices: Sequence[np.ndarray], sizes: dict[Any, int], seed: int) -> None:
        grids = dict(zip(sizes, np.ix_(*indices), strict=True))
        self.shape = tuple(map(len, indices))
        place = {dim: (grid + 0.5) / sizes[dim] for dim, grid in grids.items()}
        self.wavelength = place.pop("wavelength", 0.5)
        self.x, self.y = (place.pop(dim, None) for dim in "xy")
        others = [place.pop(dim) for dim in list(place) if dim != "time"]
        if self.x is None:
            self.x = others.pop() if others else 0.7
        if self.y is None:
            self.y = others.pop() if others else 0.5
        self.time = sum([*others, *place.values()], 0.0)
        self.key = np.full((*self.shape, 1), seed % 2**64, np.uint64)
        for grid in grids.values():
            self.key = _scramble(self.key) + grid[..., None].astype(np.uint64)

    def uniform(self, first: int, count: int) -> np.ndarray:
        """4 × count numbers between 0 and 1 for each pixel."""
        words = _scramble(_scramble(self.key) + np.arange(first, first + count, dtype=np.uint64))
        return words.astype("<u8", copy=False).view("<u2") * np.float32(2**-16)


def _scramble(x: np.ndarray) -> np.ndarray:
    """One step of the SplitMix64 generator."""
    x = x + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x ^= x >> np.uint64(shift)
        x *= np.uint64(factor)
    return x ^ (x >> np.uint64(31))


def glints(scene: Scene) -> np.ndarray:
    """Scattered pixels and three wet spots, more of them at the ends of the spectrum: about 2 in 1,000."""
    wet = sum(
        np.exp(-((scene.x - x) ** 2 + (scene.y - y) ** 2) / size**2)
        for x, y, size in ((0.3, 0.28, 0.02), (0.71, 0.62, 0.015), (0.45, 0.8, 0.012))
    )
    chance = (0.0004 + 0.5 * wet) * (1 + 5 * (scene.wavelength - 0.5) ** 2)
    return scene.uniform(0, 1)[..., 0] < chance


def matrices(scene: Scene, dtype: np.dtype) -> np.ndarray:
    """Depolarizer × linear retarder × diattenuator, with fibres that circle an opening as in a cervix."""
    x, y = scene.x - 0.5, scene.y - 0.5
    radius, angle = np.hypot(x, y), np.arctan2(y, x)
    ring = np.exp(-(((radius - 0.27 - 0.025 * np.sin(3 * angle)) / 0.13) ** 2))
    texture = np.sin(23 * x + 3 * np.sin(11 * y)) * np.cos(19 * y + 2 * np.sin(13 * x))
    axis = 2 * angle + np.pi + 0.25 * texture
    delay = (0.15 + 1.3 * ring * (1 + 0.12 * texture)) * (1.2 - 0.4 * scene.wavelength) / (1 + scene.time)
    c, s = np.cos(axis), np.sin(axis)
    retarder = linear_retarder(c, s, np.cos(delay), np.sin(delay))
    d = 0.015 + 0.06 * ring
    axis_d, a = [d * c, d * s, 0], np.sqrt(1 - d * d)

    # A glint gives out more polarization than came in.
    kept = 0.36 + 0.2 * ring + 0.04 * texture - 0.16 * (scene.wavelength - 0.5)
    glint, excess = glints(scene), 1.05 + 0.15 * scene.uniform(1, 1)[..., 0]
    depolarizer = [np.where(glint, excess, kept * share) for share in (1, 0.95, 0.7)]

    m = (scene.uniform(2, 4).astype(dtype, copy=False) - 0.5) * (2 * _NOISE)
    m[..., 0] = 1
    for i in range(3):
        # The retarder leaves the diattenuator's axis where it is, since it is its own.
        m[..., 1 + i] += axis_d[i]
        m[..., 4 + 4 * i] += depolarizer[i] * axis_d[i]
        for j in range(3):
            m[..., 5 + 4 * i + j] += depolarizer[i] * (a * retarder[i][j] + axis_d[i] * axis_d[j] / (1 + a))
    intensity = (0.3 + 0.25 * ring + 0.03 * texture) * (1 - 0.8 * np.exp(-((radius / 0.06) ** 2)))
    m *= np.asarray(intensity * (0.8 + 0.4 * scene.wavelength), dtype)[..., None]
    return m.reshape(*scene.shape, 4, 4)
