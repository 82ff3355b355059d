"""A synthetic cube with known answers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xr_mueller._core.cube import axis_coordinate, free_dims
from xr_mueller._core.operation import MUELLER, SIDES
from xr_mueller._engine.kernel import pieces
from xr_mueller._errors import MuellerError, format_names
from xr_mueller._math.optics import linear_retarder

# ---
# The phantom's model: birefringent, depolarizing tissue, with glints that are not physical.
#
# Every value is a function of the pixel's index alone, so a cube does not depend on its chunks.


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


# ---
# A synthetic cube with known answers.


_SIZES = {"wavelength": 3, "y": 600, "x": 700}
_CHUNK_PIXELS = 2**19
# The model's temporaries stay in the processor's cache.
_STEP_PIXELS = 2**14
_LONGEST, _MOST_CHUNKS = 10**8, 10**8


def phantom(
    sizes: Mapping[str, int] | None = None,
    dtype: DTypeLike = "float32",
    chunks: Mapping[str, int] | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """A lazy, synthetic cube of tissue-like Mueller matrices, with known nonphysical pixels.

    A ring of birefringent fibres lies in depolarizing tissue, with a little noise. About 2 pixels in 1,000 are
    glints, with a margin below −0.003; all others are physical. The values do not depend on `chunks`.

    Parameters
    ----------
    sizes
        Dimensions and their sizes, by default ``{"wavelength": 3, "y": 600, "x": 700}``. Along "wavelength"
        the optical properties change; along "time" and other dimensions the retardance fades.
    dtype
        "float32" or "float64".
    chunks
        Chunk sizes by dimension. By default a chunk has up to half a million pixels.
    seed
        Chooses the noise and the glints.

    Returns
    -------
    Dataset of `mueller_matrix` (..., row, col), and the truth, `nonphysical`

    Examples
    --------
    >>> import xr_mueller
    >>> cube = xr_mueller.phantom({"y": 60, "x": 70})
    >>> bool((cube.mueller.physical_mask() == ~cube.nonphysical).all())
    True
    """
    import dask.array as da
    from dask.base import tokenize

    sizes = _counts("sizes", _SIZES if sizes is None else sizes, 0)
    if not sizes or max(sizes.values()) > _LONGEST:
        raise MuellerError(
            f"sizes is {sizes}. Give at least one dimension, and none longer than {_LONGEST:,}."
        )
    if not any(dtype == known and dtype is not None for known in (np.dtype("float32"), np.dtype("float64"))):
        raise MuellerError(f"dtype is {dtype!r}. Choose 'float32' or 'float64'.")
    if not isinstance(seed, Integral):
        raise MuellerError(f"seed is {seed!r}. Give a whole number.")
    steps = _chunk_sizes(sizes, _counts("chunks", chunks or {}, -1))

    def lazy(kind: DTypeLike) -> Any:
        source = _Source(tuple(sizes.items()), int(seed), np.dtype(kind))
        shape = (*(steps[dim] for dim in sizes), 4, 4)[: source.ndim]
        name, meta = f"phantom-{tokenize(repr(source), shape)}", np.empty((0,) * source.ndim, kind)
        return da.from_array(source, shape, name, asarray=False, fancy=False, meta=meta, inline_array=True)

    sides = {dim: axis_coordinate(axis, dim)[0] for axis, dim in free_dims(SIDES, sizes).items()}
    truth = {"long_name": "made nonphysical on purpose", "units": "1"}
    matrix = ((*sizes, *sides), lazy(dtype), MUELLER.attrs())
    coords = {dim: _coordinate(dim, size) for dim, size in sizes.items()} | sides
    attrs = {"title": "Synthetic tissue phantom", "source": "xr_mueller.phantom"}
    return xr.Dataset({MUELLER.name: matrix, "nonphysical": (tuple(sizes), lazy(bool), truth)}, coords, attrs)


def _counts(name: str, given: Any, least: int) -> dict[str, int]:
    if not isinstance(given, Mapping) or not all(
        isinstance(n, Integral) and int(n) >= least for n in given.values()
    ):
        raise MuellerError(
            f'{name} is {given!r}. Give whole numbers by dimension, such as {{"y": 600, "x": 700}}.'
        )
    return {dim: int(n) for dim, n in given.items()}


def _chunk_sizes(sizes: dict[str, int], asked: dict[str, int]) -> dict[str, int]:
    if unknown := [dim for dim in asked if dim not in sizes]:
        raise MuellerError(f"chunks names {format_names(unknown)}. Choose among {format_names(sizes)}.")
    steps, room, count = {}, _CHUNK_PIXELS, 1
    for dim in [*asked, *(dim for dim in reversed(sizes) if dim not in asked)]:
        wanted = asked.get(dim, room)
        steps[dim] = max(1, min(sizes[dim], wanted) if wanted > 0 else sizes[dim])
        room, count = max(1, room // steps[dim]), count * -(-sizes[dim] // steps[dim])
    if count > _MOST_CHUNKS:
        raise MuellerError(
            f"That would be {count:,} chunks, and the limit is {_MOST_CHUNKS:,}. Give larger chunks."
        )
    return steps


def _coordinate(dim: str, size: int) -> tuple[Any, ...]:
    if dim == "wavelength":
        return dim, np.linspace(450, 650, size) if size > 1 else np.full(size, 550.0), {"units": "nm"}
    return dim, np.arange(size)


@dataclass(frozen=True)
class _Source:
    """An array whose values are made as they are read: the matrices, or the glints if its dtype is bool."""

    sizes: tuple[tuple[str, int], ...]
    seed: int
    dtype: np.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(size for _, size in self.sizes) + (() if self.dtype == bool else (4, 4))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: tuple[int | slice, ...]) -> np.ndarray:
        key, pixels = (*key, *[slice(None)] * (self.ndim - len(key))), len(self.sizes)
        chosen = [range(size)[part] for (_, size), part in zip(self.sizes, key, strict=False)]
        indices = [np.array(each, int, ndmin=1) for each in chosen]
        shape = tuple(map(len, indices))
        block = np.empty(shape + self.shape[pixels:], self.dtype)
        for piece in pieces(shape, _STEP_PIXELS) if block.size else []:
            part = [index[cut] for index, cut in zip(indices, piece, strict=False)] + indices[len(piece) :]
            scene = Scene(part, dict(self.sizes), self.seed)
            block[piece] = glints(scene) if self.dtype == bool else matrices(scene, self.dtype)
        return block[(*(slice(None) if isinstance(each, range) else 0 for each in chosen), *key[pixels:])]
