"""A synthetic cube with known answers."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xr_mueller._core.cube import axis_coordinate, free_dims
from xr_mueller._core.operation import MUELLER, SIDES
from xr_mueller._engine.kernel import pieces
from xr_mueller._errors import MuellerError, listing
from xr_mueller._math import tissue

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
        raise MuellerError(f"chunks names {listing(unknown)}. Choose among {listing(sizes)}.")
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
            scene = tissue.Scene(part, dict(self.sizes), self.seed)
            block[piece] = tissue.glints(scene) if self.dtype == bool else tissue.matrices(scene, self.dtype)
        return block[(*(slice(None) if isinstance(each, range) else 0 for each in chosen), *key[pixels:])]
