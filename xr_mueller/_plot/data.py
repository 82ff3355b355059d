"""The dimensions of what is drawn, and which of them goes where."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from xr_mueller._core import counts as counting
from xr_mueller._core.align import find_required_labels
from xr_mueller._core.apply import DimsOption, nodes_with_matrices
from xr_mueller._core.axes import is_spectral, named_image
from xr_mueller._core.cube import without_pint
from xr_mueller._core.duck_arrays import is_in_memory
from xr_mueller._core.formatting import literal, setting
from xr_mueller._core.layout import find_layout
from xr_mueller._core.numpy_arrays import labelled_array
from xr_mueller._core.order import Dims
from xr_mueller._errors import MuellerError, check_flag, format_names
from xr_mueller._io.geo import is_crs
from xr_mueller._io.lazy import chunk_dataset
from xr_mueller._math.realizability import NO_DATA, NONPHYSICAL, PHYSICAL, Method
from xr_mueller._ops.conversions import to_matrix
from xr_mueller._ops.realizability import margin, status
from xr_mueller._options import thread_limit

# ---
# Shrinking arrays to what a figure can show. What is lazy stays lazy, and is reduced chunk by chunk.


Steps = Mapping[Hashable, int]

VERDICTS = {PHYSICAL: "physical", NO_DATA: "no data", NONPHYSICAL: "nonphysical"}
"""From the best to the worst. A verdict's place here is its severity."""

_SEVERITY = np.zeros(max(VERDICTS) + 1, np.uint8)
_SEVERITY[list(VERDICTS)] = range(len(VERDICTS))

_IMAGE_SIDE, _CURVE_POINTS = 1024, 20_000

# Fixed bins need no first pass to find the range: twenty a decade, on either side of zero.
_MAGNITUDES = 10.0 ** (np.arange(-340, 61) / 20)
EDGES = np.concatenate([-_MAGNITUDES[::-1], [0], _MAGNITUDES])


def steps_for(sizes: Mapping[Hashable, int], dims: tuple[Hashable, ...]) -> Steps:
    """How many pixels along each of `dims` make one cell of an image, or one point of a curve."""
    most = _IMAGE_SIDE if len(dims) > 1 else _CURVE_POINTS
    return {dim: -(-sizes[dim] // most) for dim in dims}


def worst(status: xr.Variable, steps: Steps) -> xr.Variable:
    """The severity of the worst verdict in each cell."""
    data, along = status.data, tuple(steps.get(dim, 1) for dim in status.dims)
    if status.chunks is None:
        return xr.Variable(status.dims, _worst(data, along))
    data = data.rechunk({k: -(-data.chunksize[k] // n) * n for k, n in enumerate(along) if n > 1})
    chunks = [tuple(-(-size // n) for size in sizes) for sizes, n in zip(data.chunks, along, strict=True)]
    return xr.Variable(
        status.dims, data.map_blocks(_worst, along, chunks=chunks, meta=np.empty((0,) * data.ndim, np.uint8))
    )


def _worst(status: np.ndarray, steps: tuple[int, ...]) -> np.ndarray:
    return pooled(status, [np.arange(0, size, step) for size, step in zip(status.shape, steps, strict=True)])


def pooled(status: np.ndarray, starts: Sequence[np.ndarray]) -> np.ndarray:
    """The same for cells that start at these indices along each axis."""
    severity = _SEVERITY[status]
    for axis, indices in enumerate(starts):
        if len(indices) < severity.shape[axis]:
            severity = np.maximum.reduceat(severity, indices, axis)
    return severity


def tally(status: xr.Variable, along: Hashable | None = None, windows: int = 1) -> xr.Variable:
    """The counts of the verdicts, from the best to the worst; with `along`, in that many windows of it."""
    if along is None:
        return _summed(partial(_tally, 1), (len(VERDICTS), 1), status, xr.Variable((), 0))[:, 0]
    size = status.sizes[along]
    places = dask.array.arange(size, chunks=(status.chunksizes[along],)) if status.chunks else np.arange(size)
    window = xr.Variable((along,), places * windows // size)
    return _summed(partial(_tally, windows), (len(VERDICTS), windows), status, window)


def _tally(windows: int, status: np.ndarray, window: np.ndarray) -> Any:
    counts = counting.count_flags(
        status, tuple(k for k, size in enumerate(window.shape) if size == 1), list(VERDICTS)
    )
    return [np.bincount(window.ravel(), count, windows) for count in counts.reshape(-1, len(VERDICTS)).T]


def histogram(margin: xr.Variable, status: xr.Variable) -> xr.Variable:
    """The counts between `EDGES` of the physical matrices, and of the nonphysical ones."""
    return _summed(_histogram, (2, len(EDGES) - 1), status, margin)


def _histogram(status: np.ndarray, margin: np.ndarray) -> Any:
    inside = np.clip(np.asarray(margin, np.float64), EDGES[0], EDGES[-1])
    return [np.histogram(inside[status == flag], EDGES)[0] for flag in (PHYSICAL, NONPHYSICAL)]


def _summed(count: Any, shape: tuple[int, int], status: xr.Variable, other: xr.Variable) -> xr.Variable:
    return xr.Variable(
        ("verdict", "bin"), counting.summed(count, shape, tuple(range(status.ndim)), status, other)
    )


def computed(*arrays: Any) -> tuple[Any, ...]:
    """As `dask.compute`. Unless the user has told dask how many threads to use, our limit holds."""
    return dask.compute(*arrays, num_workers=dask.config.get("num_workers", None) or thread_limit())


def loaded(lazy: Mapping[Any, xr.Variable], compute: Any = computed) -> dict[Any, np.ndarray]:
    """Compute side by side, so that each chunk of the source is read once."""
    # As bare arrays: of a Dataset, dask.compute loses a variable that another one is derived from.
    results = compute(*(variable.data for variable in lazy.values()))
    return {name: np.asarray(result) for name, result in zip(lazy, results, strict=True)}


# ---
# The dimensions of what is drawn, and which of them goes where.


MOST_LABELS = 24  # panels, or curves in a panel
_NARROW = 8  # a dimension this short is no side of an image, unless its name says so
_SMALL = 2**20  # bytes that are not worth chunks


class Pixels:
    """The variables of `ds` lie along `dims`, and along further ones of length 1, which do not count."""

    def __init__(self, ds: xr.Dataset, dims: Dims) -> None:
        if empty := [dim for dim in dims if not ds.sizes[dim]]:
            raise MuellerError(f"There is nothing to plot: {format_names(empty)} has length 0. Select more.")
        self.ds, self.single = on_demand(ds), {dim: 0 for dim in dims if ds.sizes[dim] == 1}
        self.dims = tuple(dim for dim in dims if dim not in self.single)

    def thinned(self, steps: Steps) -> xr.Dataset:
        """Every n-th pixel, along `dims` alone."""
        every = {dim: slice(None, None, step) for dim, step in steps.items() if step > 1}
        return self.ds.isel({**self.single, **every})

    def image_dims(self, among: Dims | None = None) -> Dims:
        """The two dimensions that are most like an image, the vertical one first; or all, if they are fewer."""
        among = self.dims if among is None else among
        if named := named_image(self.ds, among):
            return named
        longest = sorted(among, key=self.ds.sizes.__getitem__)[-2:]
        return tuple(dim for dim in among if dim in longest)

    def picture_dims(self, among: Dims | None = None) -> Dims:
        """The same, but the longer alone where they make no image."""
        dims, sizes = self.image_dims(among), self.ds.sizes
        if len(dims) == 2 and not named_image(self.ds, dims) and min(sizes[dim] for dim in dims) <= _NARROW:
            return (max(dims, key=sizes.__getitem__),)
        return dims

    def spectral(self) -> Dims:
        """The dimensions that run through a spectrum."""
        return tuple(dim for dim in self.dims if is_spectral(self.ds, dim))

    def curve_dim(self) -> Hashable:
        """The longest spectrum, or else the longest dimension."""
        return sorted(self.spectral() or self.dims, key=self.ds.sizes.__getitem__)[-1]

    def split(self, figure: str, by: Hashable | None, most: int) -> Dims:
        """The dimensions beside `by`, of which a panel of that figure can show `most`."""
        if by is not None and by not in (*self.dims, *self.single):
            cure = (
                f"Choose {format_names(self.dims, 'or')}"
                if self.dims
                else "There is one matrix: leave it out"
            )
            raise MuellerError(f"by is {by!r}, which is no dimension of the pixels. {cure}.")
        image = self.image_dims()
        rest = [dim for dim in (*(d for d in self.dims if d not in image), *image) if dim != by]
        if extra := rest[:-most]:
            sizes = ", ".join(f"{dim}: {self.ds.sizes[dim]}" for dim in self.dims)
            raise MuellerError(
                f"plot.{figure}() cannot show so many dimensions ({sizes}). "
                f"Select first: ds.isel({_keywords(dict.fromkeys(extra, '0'))}).mueller.plot.{figure}()."
            )
        if by is not None and (size := self.ds.sizes.get(by, 1)) > MOST_LABELS:
            fewer = _keywords({by: f"slice(None, None, {-(-size // MOST_LABELS)})"})
            raise MuellerError(
                f"plot.{figure}() shows up to {MOST_LABELS} labels of {by!r}, and there are {size}. "
                f"Select some first: ds.isel({fewer})."
            )
        return tuple(rest)

    def settings(self, place: Mapping[Hashable, int]) -> list[str]:
        """Such as "wavelength = 550 nm", for these indices."""
        return [setting(dim, self.ds[dim].variable[k]) for dim, k in place.items()]

    def selection(self) -> list[str]:
        """The same for what has been selected."""
        return [
            setting(name, coord.squeeze())
            for name, coord in self.ds.coords.variables.items()
            if {*coord.dims} <= {*self.single} and not is_crs(name, coord)
        ]

    def label(self, place: Mapping[Hashable, int]) -> str:
        """The name of one panel or curve."""
        return ", ".join(map(literal, self.settings(place)))

    def title(self) -> str:
        return literal(", ".join(self.selection()), 80)


def on_demand(ds: xr.Dataset) -> xr.Dataset:
    """A store that was opened without chunks is lazy too, but would be loaded whole."""
    if all(v.chunks or is_in_memory(v) for v in ds.data_vars.variables.values()):
        return ds
    return chunk_dataset(ds, {}, least=_SMALL)


def _keywords(values: Mapping[Hashable, str]) -> str:
    if all(isinstance(dim, str) and dim.isidentifier() for dim in values):
        return ", ".join(f"{dim}={value}" for dim, value in values.items())
    return "{" + ", ".join(f"{dim!r}: {value}" for dim, value in values.items()) + "}"


# ---
# The one Dataset that a figure draws, of whatever kind of object it is given.


def one_dataset(
    obj: xr.Dataset | xr.DataArray | xr.DataTree,
    name: str,
    held: str,
    nodes_of: Callable[[xr.DataTree], Mapping[str, xr.Dataset]],
) -> xr.Dataset:
    """An array without a name of its own gets `name`. `nodes_of` gives the nodes in which something is `held`."""
    if isinstance(obj, xr.Dataset):
        return obj
    if isinstance(obj, xr.DataArray):
        return obj.to_dataset(name=name if obj.name in (None, *obj.coords) else obj.name)
    nodes = nodes_of(obj)
    if len(nodes) > 1:
        raise MuellerError(
            f"A figure shows one node, and {format_names(nodes)} hold {held}. "
            f"Select one: tree[{next(iter(nodes))!r}].to_dataset().mueller.plot."
        )
    return next(iter(nodes.values()), xr.Dataset())


# ---
# The matrices to be drawn.


class Scene(Pixels):
    """`ds` has the matrices alone, and `given` all that came with them. `partial` is that of `physical_mask`."""

    def __init__(
        self, obj: Any, var: Hashable | None = None, dims: DimsOption = None, partial: bool = False
    ) -> None:
        self._partial = check_flag("partial", partial)
        self.given = without_pint(_as_dataset(obj, var, dims), var, dims)
        self.layout = layout = find_layout(self.given, var, dims)
        super().__init__(self.given[list(layout.names)], layout.pixel_dims)
        self.matrix_dims = layout.matrix_dims or None
        self.matrix_attrs = self.ds[layout.names[0]].attrs if layout.order[0] is not None else {}

    def status(self, method: Method, tol: Any) -> xr.Variable:
        labelled = self.ds.assign_coords(find_required_labels(tol, self.given))
        flags = status(labelled, method, tol, partial=self._partial, dims=self.matrix_dims).variable.squeeze()
        if extra := [dim for dim in flags.dims if dim not in self.dims]:
            raise MuellerError(
                f"tol varies along {format_names(extra)}, and the matrices do not. Select one value for a figure."
            )
        return flags

    def margin(self) -> xr.Variable:
        return margin(self.ds, partial=self._partial, dims=self.matrix_dims).variable.squeeze()

    def matrices(self, steps: Steps, order: Dims) -> xr.Variable:
        """Every n-th matrix, as (*order, 4, 4). A mean would be more depolarizing than any of its parts."""
        return to_matrix(self.thinned(steps), dims=self.matrix_dims).variable.transpose(*order, ...)


def _as_dataset(obj: Any, var: Hashable | None, dims: DimsOption) -> xr.Dataset:
    if not isinstance(obj, xr.Dataset | xr.DataArray | xr.DataTree):
        obj = labelled_array(obj, var, dims)
    return one_dataset(obj, "mueller_matrix", "matrices", lambda tree: nodes_with_matrices(tree, var, dims))
