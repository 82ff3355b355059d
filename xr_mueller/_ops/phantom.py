"""`phantom`: a synthetic cube with known answers, for examples, tests and benchmarks.

The model is birefringent, depolarizing tissue with *glints*: specular spots whose matrices are not physical. Every
value is a function of the pixel's index and the seed alone, so the cube does not depend on its chunks.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xr_mueller._core.chunked_arrays import with_registered_dask
from xr_mueller._core.cube import find_free_dims, get_axis_coord
from xr_mueller._core.operation import MATRIX_AXES, MUELLER_OUTPUT
from xr_mueller._engine.runs import split_into_pieces
from xr_mueller._errors import MuellerError, format_names
from xr_mueller._math.optics import linear_retarder

if TYPE_CHECKING:
    import dask.array as da

_DEFAULT_SIZES = {"wavelength": 3, "y": 600, "x": 700}
_DEFAULT_CHUNK_PIXELS = 2**19
_MAX_DIM_SIZE = 10**8
_MAX_CHUNK_COUNT = 10**8
_PIXELS_PER_PASS = 2**14  # so few that the temporary arrays of the model stay in the processor's cache

# The largest noise on an element, relative to m00. It moves an eigenvalue by at most twice as much, which is too
# little to make tissue nonphysical or a glint physical.
_NOISE_AMPLITUDE = 0.004
_WET_SPOTS = ((0.3, 0.28, 0.02), (0.71, 0.62, 0.015), (0.45, 0.8, 0.012))  # x, y and radius of each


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
    Dataset of `mueller_matrix` (..., row, col), and the ground truth, `nonphysical`

    Examples
    --------
    >>> import xr_mueller
    >>> cube = xr_mueller.phantom({"y": 60, "x": 70})
    >>> bool((cube.mueller.physical_mask() == ~cube.nonphysical).all())
    True
    """
    sizes = _validate_sizes("sizes", _DEFAULT_SIZES if sizes is None else sizes, smallest=0)
    if not sizes or max(sizes.values()) > _MAX_DIM_SIZE:
        raise MuellerError(
            f"sizes is {sizes}. Give at least one dimension, and none longer than {_MAX_DIM_SIZE:,}."
        )
    # numpy takes None as float64.
    if dtype is None or dtype not in (np.dtype("float32"), np.dtype("float64")):
        raise MuellerError(f"dtype is {dtype!r}. Choose 'float32' or 'float64'.")
    if not isinstance(seed, Integral):
        raise MuellerError(f"seed is {seed!r}. Give a whole number.")
    chunk_shape = _choose_chunk_shape(sizes, _validate_sizes("chunks", chunks or {}, smallest=-1))

    matrices = _PhantomArray(tuple(sizes.items()), int(seed), np.dtype(dtype)).to_dask(chunk_shape)
    glints = _PhantomArray(tuple(sizes.items()), int(seed), np.dtype(bool)).to_dask(chunk_shape)
    pixel_coords = {dim: _make_coordinate(dim, size) for dim, size in sizes.items()}
    matrix_coords = {
        dim: get_axis_coord(axis, dim)[0] for axis, dim in find_free_dims(MATRIX_AXES, sizes).items()
    }
    variables = {
        MUELLER_OUTPUT.name: ((*sizes, *matrix_coords), matrices, MUELLER_OUTPUT.attrs()),
        "nonphysical": (tuple(sizes), glints, {"long_name": "made nonphysical on purpose", "units": "1"}),
    }
    attrs = {"title": "Synthetic tissue phantom", "source": "xr_mueller.phantom"}
    return with_registered_dask(xr.Dataset(variables, pixel_coords | matrix_coords, attrs))


def _validate_sizes(argument: str, value: object, *, smallest: int) -> dict[str, int]:
    """Return an argument as a dict of ints by dimension. Raise if it is anything else, or a number is too small."""
    if isinstance(value, Mapping) and all(
        isinstance(size, Integral) and int(size) >= smallest for size in value.values()
    ):
        return {dim: int(size) for dim, size in value.items()}
    raise MuellerError(
        f'{argument} is {value!r}. Give whole numbers by dimension, such as {{"y": 600, "x": 700}}.'
    )


def _choose_chunk_shape(sizes: dict[str, int], requested: dict[str, int]) -> dict[str, int]:
    """Return the chunk size of each dimension. A requested size of 0 or −1 stands for the whole dimension.

    The dimensions without a request fill the chunk up to `_DEFAULT_CHUNK_PIXELS`, the last dimension first.
    """
    unknown_dims = [dim for dim in requested if dim not in sizes]
    if unknown_dims:
        raise MuellerError(f"chunks names {format_names(unknown_dims)}. Choose among {format_names(sizes)}.")

    other_dims = [dim for dim in reversed(sizes) if dim not in requested]
    shape = {}
    pixels_left = _DEFAULT_CHUNK_PIXELS
    for dim in [*requested, *other_dims]:
        wanted = requested.get(dim, pixels_left)
        if wanted <= 0:
            wanted = sizes[dim]
        shape[dim] = max(1, min(sizes[dim], wanted))
        pixels_left = max(1, pixels_left // shape[dim])

    n_chunks = math.prod(math.ceil(size / shape[dim]) for dim, size in sizes.items())
    if n_chunks > _MAX_CHUNK_COUNT:
        raise MuellerError(
            f"That would be {n_chunks:,} chunks, and the limit is {_MAX_CHUNK_COUNT:,}. Give larger chunks."
        )
    return shape


def _make_coordinate(dim: str, size: int) -> tuple[str, np.ndarray, dict[str, str]]:
    """Return the coordinate of a dimension: wavelengths from 450 to 650 nm, or else the indices."""
    if dim != "wavelength":
        return dim, np.arange(size), {}
    wavelengths = np.linspace(450, 650, size) if size > 1 else np.full(size, 550.0)
    return dim, wavelengths, {"units": "nm"}


@dataclass(frozen=True)
class _PhantomArray:
    """An array that computes its values when it is indexed."""

    sizes: tuple[tuple[str, int], ...]  # the name and the size of each pixel dimension
    seed: int  # of the noise and the glints
    dtype: np.dtype  # a float for the matrices (..., 4, 4), or bool for the mask of the glints

    @property
    def shape(self) -> tuple[int, ...]:
        return (*(size for _, size in self.sizes), *self._core_shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def _core_shape(self) -> tuple[int, ...]:
        return () if self.dtype == bool else (4, 4)

    def to_dask(self, chunk_shape: Mapping[str, int]) -> "da.Array":
        import dask.array as da
        from dask.base import tokenize

        chunks = (*(chunk_shape[dim] for dim, _ in self.sizes), *self._core_shape)
        name = f"phantom-{tokenize(repr(self), chunks)}"
        meta = np.empty((0,) * self.ndim, self.dtype)
        return da.from_array(self, chunks, name, asarray=False, fancy=False, meta=meta, inline_array=True)

    def __getitem__(self, key: tuple[int | slice, ...]) -> np.ndarray:
        n_pixel_dims = len(self.sizes)
        key = (*key, *[slice(None)] * (self.ndim - len(key)))
        pixel_key, core_key = key[:n_pixel_dims], key[n_pixel_dims:]
        indices = [
            np.array(range(size)[indexer], int, ndmin=1)
            for (_, size), indexer in zip(self.sizes, pixel_key, strict=True)
        ]
        block = self._compute_block(indices)
        # The block keeps an axis of length 1 for an integer indexer. Drop those axes.
        drop_axes = [slice(None) if isinstance(indexer, slice) else 0 for indexer in pixel_key]
        return block[(*drop_axes, *core_key)]

    def _compute_block(self, indices: list[np.ndarray]) -> np.ndarray:
        """Return the values for all combinations of `indices`, which has one array for each pixel dimension."""
        shape = tuple(map(len, indices))
        block = np.empty(shape + self._core_shape, self.dtype)
        if not block.size:
            return block
        for piece in split_into_pieces(shape, _PIXELS_PER_PASS):
            piece_indices = list(indices)
            for axis, span in enumerate(piece):  # a piece has slices only for the first axes
                piece_indices[axis] = indices[axis][span]
            grid = _PixelGrid(piece_indices, dict(self.sizes), self.seed)
            block[piece] = _compute_glints(grid) if self.dtype == bool else _compute_tissue(grid, self.dtype)
        return block


class _PixelGrid:
    """The positions of a block of pixels in the model, and random numbers for each of these pixels.

    `wavelength`, `x` and `y` run from 0 to 1 across the cube, and broadcast to `shape`. If the cube has no dimension
    "x" or "y", its last dimensions with other names than "wavelength" and "time" take their place. `time` is the sum
    of the positions along all dimensions that are left.
    """

    def __init__(self, indices: Sequence[np.ndarray], sizes: dict[str, int], seed: int) -> None:
        self.shape = tuple(map(len, indices))
        index_grids = dict(zip(sizes, np.ix_(*indices), strict=True))
        positions: dict[str, Any] = {dim: (grid + 0.5) / sizes[dim] for dim, grid in index_grids.items()}

        spare = [positions[dim] for dim in sizes if dim not in ("wavelength", "time", "x", "y")]
        for dim, default in (("x", 0.7), ("y", 0.5)):
            if dim not in positions:
                positions[dim] = spare.pop() if spare else default
        self.x = positions["x"]
        self.y = positions["y"]
        self.wavelength = positions.get("wavelength", 0.5)
        self.time = sum(spare, 0.0) + positions.get("time", 0.0)

        # A hash of the seed and of the pixel's indices.
        self._hash = np.full((*self.shape, 1), seed % 2**64, np.uint64)
        for grid in index_grids.values():
            self._hash = _splitmix64(self._hash) + grid[..., None].astype(np.uint64)

    def draw_uniform(self, first_word: int, n_words: int) -> np.ndarray:
        """Return 4 × `n_words` random numbers in [0, 1) for each pixel, along a new last axis.

        Each pixel has a fixed sequence of 64-bit words, and a word gives four numbers. To get independent numbers,
        ask for different words.
        """
        counters = np.arange(first_word, first_word + n_words, dtype=np.uint64)
        words = _splitmix64(_splitmix64(self._hash) + counters)
        return words.astype("<u8", copy=False).view("<u2") * np.float32(2**-16)


def _splitmix64(x: np.ndarray) -> np.ndarray:
    """Return the output of the SplitMix64 random generator for the state `x`."""
    x = x + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x ^= x >> np.uint64(shift)
        x *= np.uint64(factor)
    return x ^ (x >> np.uint64(31))


def _compute_glints(grid: _PixelGrid) -> np.ndarray:
    """Return True for the glints, which are about 2 pixels in 1,000.

    They are scattered over the image and dense in three wet spots. They are more frequent at the ends of the spectrum.
    """
    wetness = sum(np.exp(-((grid.x - x) ** 2 + (grid.y - y) ** 2) / radius**2) for x, y, radius in _WET_SPOTS)
    probability = (0.0004 + 0.5 * wetness) * (1 + 5 * (grid.wavelength - 0.5) ** 2)
    return grid.draw_uniform(first_word=0, n_words=1)[..., 0] < probability


def _compute_tissue(grid: _PixelGrid, dtype: np.dtype) -> np.ndarray:
    """Return the matrices intensity · (depolarizer · linear retarder · diattenuator + noise).

    The fibres form a ring around a dark opening, as in a cervix.
    """
    x, y = grid.x - 0.5, grid.y - 0.5
    radius, angle = np.hypot(x, y), np.arctan2(y, x)
    ring = np.exp(-(((radius - 0.27 - 0.025 * np.sin(3 * angle)) / 0.13) ** 2))
    texture = np.sin(23 * x + 3 * np.sin(11 * y)) * np.cos(19 * y + 2 * np.sin(13 * x))

    # The retarder L(δ, θ), with its fast axis along the ring.
    two_theta = 2 * angle + np.pi + 0.25 * texture
    delta = (0.15 + 1.3 * ring * (1 + 0.12 * texture)) * (1.2 - 0.4 * grid.wavelength) / (1 + grid.time)
    c, s = np.cos(two_theta), np.sin(two_theta)
    retarder = linear_retarder(c, s, np.cos(delta), np.sin(delta))

    # The diattenuator has the same axis, the vector d, and the block a I + d dᵀ / (1 + a).
    diattenuation = 0.015 + 0.06 * ring
    d = [diattenuation * c, diattenuation * s, 0]
    a = np.sqrt(1 - diattenuation * diattenuation)

    # The depolarizer is diagonal. In a glint it exceeds 1: more polarization comes out than went in.
    tissue_factor = 0.36 + 0.2 * ring + 0.04 * texture - 0.16 * (grid.wavelength - 0.5)
    is_glint = _compute_glints(grid)
    glint_factor = 1.05 + 0.15 * grid.draw_uniform(first_word=1, n_words=1)[..., 0]
    depolarizer = [np.where(is_glint, glint_factor, tissue_factor * share) for share in (1, 0.95, 0.7)]

    # Start from the noise, and add the product. The retarder leaves d unchanged, because d lies along its axis.
    m = (grid.draw_uniform(first_word=2, n_words=4).astype(dtype, copy=False) - 0.5) * (2 * _NOISE_AMPLITUDE)
    m = m.reshape(*grid.shape, 4, 4)
    m[..., 0, 0] = 1
    for i in range(3):
        m[..., 0, 1 + i] += d[i]
        m[..., 1 + i, 0] += depolarizer[i] * d[i]
        for j in range(3):
            m[..., 1 + i, 1 + j] += depolarizer[i] * (a * retarder[i][j] + d[i] * d[j] / (1 + a))

    intensity = (0.3 + 0.25 * ring + 0.03 * texture) * (1 - 0.8 * np.exp(-((radius / 0.06) ** 2)))
    m *= np.asarray(intensity * (0.8 + 0.4 * grid.wavelength), dtype)[..., None, None]
    return m
