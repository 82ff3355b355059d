"""Find the data that a figure draws, and reduce it to the size of the figure.

The reductions keep lazy data lazy and work chunk by chunk, so that only their small results are loaded.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import TypeAlias, TypeVar

import dask
import numpy as np
import xarray as xr

from xr_mueller._core.align import find_required_labels
from xr_mueller._core.apply import find_matrix_nodes
from xr_mueller._core.axes import find_image_dims, is_spectral, is_time
from xr_mueller._core.block_counts import sum_block_counts
from xr_mueller._core.chunked_arrays import get_dask_module
from xr_mueller._core.counts import count_flags
from xr_mueller._core.cube import dequantify_matrices
from xr_mueller._core.duck_arrays import is_in_memory
from xr_mueller._core.formatting import format_for_matplotlib, format_scalar_coord, format_units
from xr_mueller._core.grid import is_crs_variable
from xr_mueller._core.layout import find_layout
from xr_mueller._core.numpy_arrays import wrap_numpy_matrices
from xr_mueller._core.operation import Tolerance, get_tolerance_values
from xr_mueller._core.order import Dims
from xr_mueller._core.radar_planes import use_radar_planes
from xr_mueller._core.signatures import DimsOption, Matrices, VarOption
from xr_mueller._errors import MuellerError, check_flag, format_names
from xr_mueller._io.lazy import chunk_dataset
from xr_mueller._math.realizability import NO_DATA, NONPHYSICAL, PHYSICAL, Method
from xr_mueller._ops.conversions import to_matrix
from xr_mueller._ops.noise import ComputeArrays
from xr_mueller._ops.realizability import margin, status
from xr_mueller._options import thread_limit

MAX_IMAGE_SIDE_CELLS = 1024
MAX_CURVE_POINTS = 20_000
MAX_BY_LABELS = 24  # each label of `by` gets a panel or a curve
_METHODS_WITH_FACETS = ("lu_chipman", "maps", "psi_delta")
MAX_NARROW_DIM_SIZE = 8  # a dimension this short is not a side of an image, unless `_core.axes` says so
MAX_UNCHUNKED_BYTES = 2**20  # a variable this small is not worth chunks

# A verdict's severity ranks it from the best to the worst. Where pixels share a cell, the highest severity shows.
SEVERITY_PHYSICAL, SEVERITY_NO_DATA, SEVERITY_NONPHYSICAL = 0, 1, 2
STATUS_BY_SEVERITY = (PHYSICAL, NO_DATA, NONPHYSICAL)
VERDICT_NAMES = ("physical", "no data", "nonphysical")  # by severity
_SEVERITY_BY_STATUS = np.zeros(max(STATUS_BY_SEVERITY) + 1, np.uint8)
_SEVERITY_BY_STATUS[list(STATUS_BY_SEVERITY)] = range(len(STATUS_BY_SEVERITY))

# The bins of the margin's histogram: twenty per decade on both sides of zero. They are fixed, so that no first pass
# over the data is needed to find its range.
_POSITIVE_BIN_EDGES = 10.0 ** (np.arange(-340, 61) / 20)
MARGIN_BIN_EDGES = np.concatenate([-_POSITIVE_BIN_EDGES[::-1], [0], _POSITIVE_BIN_EDGES])

Strides: TypeAlias = Mapping[Hashable, int]
"""For each dimension, the number of pixels that make one cell of an image or one point of a curve."""

PixelIndex: TypeAlias = Mapping[Hashable, int]
"""An index along each of some dimensions, as `isel` takes it."""

_NameT = TypeVar("_NameT", bound=Hashable)


class PixelData:
    """A Dataset to draw, and the dimensions of its pixels.

    Attributes
    ----------
    ds
        The variables. Those that are not in memory are chunked.
    dims
        The dimensions of the pixels that are longer than 1.
    squeezed
        The index 0 for each dimension of the pixels that has length 1. A figure ignores these dimensions.
    """

    def __init__(self, ds: xr.Dataset, dims: Dims) -> None:
        empty_dims = [dim for dim in dims if ds.sizes[dim] == 0]
        if empty_dims:
            raise MuellerError(
                f"There is nothing to plot: {format_names(empty_dims)} has length 0. Select more."
            )
        self.ds = chunk_if_not_in_memory(ds)
        self.squeezed = {dim: 0 for dim in dims if ds.sizes[dim] == 1}
        self.dims = tuple(dim for dim in dims if dim not in self.squeezed)

    def dim_size(self, dim: Hashable) -> int:
        return self.ds.sizes[dim]

    def subsample(self, strides: Strides) -> xr.Dataset:
        """Return every n-th pixel, without the dimensions of length 1."""
        slices = {dim: slice(None, None, stride) for dim, stride in strides.items() if stride > 1}
        return self.ds.isel({**self.squeezed, **slices})

    def choose_image_dims(self, candidates: Dims) -> Dims:
        """Return the two dimensions to draw as an image, the vertical one first; or all, if there are fewer.

        If `_core.axes` knows of no image among the candidates, the two longest are drawn.
        """
        image_dims = find_image_dims(self.ds, candidates)
        if image_dims:
            return image_dims
        longest_two = sorted(candidates, key=self.dim_size)[-2:]
        return tuple(dim for dim in candidates if dim in longest_two)

    def choose_image_or_curve_dims(self, candidates: Dims) -> Dims:
        """Return the same as `choose_image_dims`, but only the longer dimension if the other is very short."""
        dims = self.choose_image_dims(candidates)
        if len(dims) < 2 or find_image_dims(self.ds, dims):
            return dims
        if min(map(self.dim_size, dims)) <= MAX_NARROW_DIM_SIZE:
            return (max(dims, key=self.dim_size),)
        return dims

    def choose_curve_dim(self) -> Hashable:
        """Return the dimension to draw a curve along: the longest spectral one, or else the longest."""
        spectral_dims = [dim for dim in self.dims if is_spectral(self.ds, dim)]
        return sorted(spectral_dims or self.dims, key=self.dim_size)[-1]

    def choose_chart_dims(self) -> Dims:
        """Return the explorer's default: an image that leaves out the spectrum and the time, or else a curve."""
        spatial_dims = tuple(
            dim for dim in self.dims if not is_spectral(self.ds, dim) and not is_time(self.ds, dim)
        )
        image_dims = find_image_dims(self.ds, self.dims) or self.choose_image_or_curve_dims(spatial_dims)
        if len(image_dims) == 2:
            return image_dims
        return (self.choose_curve_dim(),) if self.dims else ()

    def choose_panel_dims(self, method_name: str, by: Hashable | None, *, max_dims: int) -> Dims:
        """Return the dimensions that each panel shows: all but `by`, with those of the image last.

        Raise if they are more than `max_dims`, or if `by` is unknown or too long. `method_name` is the method of
        ``ds.mueller.plot`` that the messages name.
        """
        if by is not None:
            self._check_is_dim(by)
        image_dims = self.choose_image_dims(self.dims)
        other_dims = [dim for dim in self.dims if dim not in image_dims]
        panel_dims = tuple(dim for dim in (*other_dims, *image_dims) if dim != by)
        excess_dims = panel_dims[:-max_dims]
        if excess_dims:
            # It is better to give up `by` than a side of the image.
            if by in other_dims and not set(excess_dims).isdisjoint(image_dims):
                excess_dims = tuple(other_dims)
            indexers = _format_indexers(dict.fromkeys(excess_dims, "0"))
            takes_by = by is None and len(excess_dims) == 1 and method_name in _METHODS_WITH_FACETS
            grid_hint = f" Or give by={excess_dims[0]!r}, for a map at each label." if takes_by else ""
            raise MuellerError(
                f"plot.{method_name}() cannot show so many dimensions ({self.format_sizes()}). "
                f"Select first: ds.isel({indexers}).mueller.plot.{method_name}().{grid_hint}"
            )
        if by is not None:
            self._check_label_count(method_name, by)
        return panel_dims

    def _check_is_dim(self, by: Hashable) -> None:
        if by in self.dims or by in self.squeezed:
            return
        hint = f"Choose {format_names(self.dims, 'or')}" if self.dims else "There is one matrix: leave it out"
        raise MuellerError(f"by is {by!r}, which is not a dimension of the pixels. {hint}.")

    def _check_label_count(self, method_name: str, by: Hashable) -> None:
        size = self.dim_size(by)
        if size > MAX_BY_LABELS:
            indexers = _format_indexers({by: f"slice(None, None, {math.ceil(size / MAX_BY_LABELS)})"})
            raise MuellerError(
                f"plot.{method_name}() shows up to {MAX_BY_LABELS} labels of {by!r}, and there are {size}. "
                f"Select some first: ds.isel({indexers})."
            )

    def format_sizes(self) -> str:
        """Return text such as "y: 60, x: 70"."""
        return ", ".join(f"{dim}: {self.dim_size(dim)}" for dim in self.dims)

    def format_coords(self, index: PixelIndex) -> list[str]:
        """Return text such as "wavelength = 550 nm" for each dimension of the index."""
        return [format_scalar_coord(dim, self.ds[dim].variable[k]) for dim, k in index.items()]

    def format_scalar_coords(self) -> list[str]:
        """Return the same kind of text for each coordinate with one value, as a selection leaves behind."""
        return [
            format_scalar_coord(name, coord.squeeze())
            for name, coord in self.ds.coords.variables.items()
            if set(coord.dims) <= set(self.squeezed) and not is_crs_variable(name, coord)
        ]

    def format_panel_label(self, index: PixelIndex, *, with_names: bool = True) -> str:
        """Return the name of the panel or curve at this index, escaped for matplotlib.

        Without `with_names`, a label that has a unit stands alone, as in "550 nm".
        """
        texts = []
        for dim, text in zip(index, self.format_coords(index), strict=True):
            speaks_for_itself = format_units(self.ds[dim].attrs) or self.ds[dim].dtype.kind not in "iuf"
            texts.append(text.removeprefix(f"{dim} = ") if speaks_for_itself and not with_names else text)
        return ", ".join(map(format_for_matplotlib, texts))

    def format_title(self) -> str:
        """Return the title of the figure, escaped for matplotlib."""
        return format_for_matplotlib(", ".join(self.format_scalar_coords()), 80)


class MatrixData(PixelData):
    """Mueller matrices to draw. `partial` is the argument of `physical_mask`.

    Attributes
    ----------
    ds
        Only the variables that hold the matrices.
    full_ds
        The matrices and all other variables that came with them.
    has_m00
        False if the matrices are normalized and m00 is not stored.
    """

    def __init__(
        self, obj: Matrices, var: VarOption = None, dims: DimsOption = None, *, partial: bool = False
    ) -> None:
        self._partial = check_flag("partial", partial)
        obj, var = use_radar_planes(obj, var, dims)
        self.full_ds = dequantify_matrices(_matrices_to_dataset(obj, var, dims), var, dims)
        self.layout = find_layout(self.full_ds, var, dims)
        super().__init__(self.full_ds[list(self.layout.names)], self.layout.pixel_dims)
        self.matrix_dims = self.layout.matrix_dims or None
        self.has_m00 = self.layout.order[0] is not None
        self.matrix_attrs = self.ds[self.layout.names[0]].attrs if self.has_m00 else {}

    def status(self, method: Method, tol: Tolerance) -> xr.Variable:
        """Return the status flag of each matrix. Raise if `tol` has a dimension that the matrices lack."""
        ds = self.ds.assign_coords(find_required_labels(tol, self.full_ds))
        flags = status(ds, method, tol, partial=self._partial, dims=self.matrix_dims).variable.squeeze()
        extra_dims = [dim for dim in flags.dims if dim not in self.dims]
        if extra_dims:
            raise MuellerError(
                f"tol varies along {format_names(extra_dims)}, and the matrices do not. "
                "Select one value for a figure."
            )
        return flags

    def margin(self) -> xr.Variable:
        return margin(self.ds, partial=self._partial, dims=self.matrix_dims).variable.squeeze()

    def subsample_matrices(self, strides: Strides, dim_order: Dims) -> xr.Variable:
        """Return every n-th matrix, with the shape (*dim_order, 4, 4).

        The matrices are not averaged, because a mean is more depolarizing than any of its parts.
        """
        matrices = to_matrix(self.subsample(strides), dims=self.matrix_dims)
        return matrices.variable.transpose(*dim_order, ...)


def to_single_dataset(
    obj: xr.Dataset | xr.DataArray | xr.DataTree,
    *,
    default_name: str,
    find_nodes: Callable[[xr.DataTree], Mapping[str, xr.Dataset]],
    contents: str,
) -> xr.Dataset:
    """Return the one Dataset that a figure draws.

    A DataArray without a usable name gets `default_name`. Of a tree, `find_nodes` returns the nodes that could be
    drawn, by path. Several are an error, whose message calls what they hold `contents`.
    """
    if isinstance(obj, xr.Dataset):
        return obj
    if isinstance(obj, xr.DataArray):
        has_usable_name = obj.name is not None and obj.name not in obj.coords
        return obj.to_dataset(name=obj.name if has_usable_name else default_name)
    nodes = find_nodes(obj)
    if len(nodes) > 1:
        raise MuellerError(
            f"A figure shows one node, and {format_names(nodes)} hold {contents}. "
            f"Select one: tree[{next(iter(nodes))!r}].to_dataset().mueller.plot."
        )
    return next(iter(nodes.values()), xr.Dataset())


def _matrices_to_dataset(obj: Matrices, var: VarOption, dims: DimsOption) -> xr.Dataset:
    if not isinstance(obj, xr.Dataset | xr.DataArray | xr.DataTree):
        obj = wrap_numpy_matrices(obj, var, dims)
    return to_single_dataset(
        obj,
        default_name="mueller_matrix",
        find_nodes=lambda tree: find_matrix_nodes(tree, var, dims),
        contents="matrices",
    )


def chunk_if_not_in_memory(ds: xr.Dataset) -> xr.Dataset:
    """Give dask the variables of a store that was opened without chunks. xarray would load them whole."""
    if all(variable.chunks or is_in_memory(variable) for variable in ds.data_vars.variables.values()):
        return ds
    return chunk_dataset(ds, {}, min_bytes=MAX_UNCHUNKED_BYTES)


def _format_indexers(indexers: Mapping[Hashable, str]) -> str:
    """Return the arguments of `isel` as source code: keywords if the names allow it, or else a dict."""
    if all(isinstance(dim, str) and dim.isidentifier() for dim in indexers):
        return ", ".join(f"{dim}={code}" for dim, code in indexers.items())
    return "{" + ", ".join(f"{dim!r}: {code}" for dim, code in indexers.items()) + "}"


def choose_strides(sizes: Mapping[Hashable, int], dims: Dims, max_cells: float = math.inf) -> Strides:
    """Return the strides that shrink an image or a curve over `dims` to what a figure can show, or to `max_cells`."""
    max_size = min(max_cells, MAX_IMAGE_SIDE_CELLS if len(dims) > 1 else MAX_CURVE_POINTS)
    return {dim: math.ceil(sizes[dim] / max_size) for dim in dims}


def coarsen_to_severity(flags: xr.Variable, strides: Strides) -> xr.Variable:
    """Return the highest severity of the status flags in each cell of `strides` pixels."""
    data = flags.data
    cell_shape = tuple(strides.get(dim, 1) for dim in flags.dims)
    if flags.chunks is None:
        return xr.Variable(flags.dims, _coarsen_block(data, cell_shape))

    # Round the chunks up to whole cells, so that no cell spans two chunks.
    aligned_chunks = {
        axis: math.ceil(data.chunksize[axis] / stride) * stride
        for axis, stride in enumerate(cell_shape)
        if stride > 1
    }
    data = data.rechunk(aligned_chunks)
    result_chunks = []
    for chunk_sizes, stride in zip(data.chunks, cell_shape, strict=True):
        result_chunks.append(tuple(math.ceil(size / stride) for size in chunk_sizes))
    meta = np.empty((0,) * data.ndim, np.uint8)
    return xr.Variable(
        flags.dims, data.map_blocks(_coarsen_block, cell_shape, chunks=result_chunks, meta=meta)
    )


def _coarsen_block(flags: np.ndarray, cell_shape: tuple[int, ...]) -> np.ndarray:
    starts = [np.arange(0, size, stride) for size, stride in zip(flags.shape, cell_shape, strict=True)]
    return pool_severity(flags, starts)


def pool_severity(flags: np.ndarray, cell_starts: Sequence[np.ndarray]) -> np.ndarray:
    """Return the highest severity of the status flags in the cells that start at these indices of each axis."""
    severity = _SEVERITY_BY_STATUS[flags]
    for axis, starts in enumerate(cell_starts):
        if len(starts) < severity.shape[axis]:
            severity = np.maximum.reduceat(severity, starts, axis)
    return severity


def count_verdicts(flags: xr.Variable) -> xr.Variable:
    """Return the number of matrices of each severity."""
    return _count_verdicts_by_bin(flags, xr.Variable((), 0), n_bins=1)[:, 0]


def count_verdicts_along(flags: xr.Variable, dim: Hashable, n_bins: int) -> xr.Variable:
    """Return the number of matrices of each severity in equal bins of `dim`, with the shape (3, n_bins)."""
    size = flags.sizes[dim]
    indices = np.arange(size)
    if flags.chunks:
        indices = get_dask_module(flags.data).arange(size, chunks=(flags.chunksizes[dim],))
    return _count_verdicts_by_bin(flags, xr.Variable((dim,), indices * n_bins // size), n_bins)


def _count_verdicts_by_bin(flags: xr.Variable, bin_numbers: xr.Variable, n_bins: int) -> xr.Variable:
    count_block = partial(_count_verdicts_in_block, n_bins)
    return _sum_over_blocks(count_block, (len(STATUS_BY_SEVERITY), n_bins), flags, bin_numbers)


def _count_verdicts_in_block(n_bins: int, flags: np.ndarray, bin_numbers: np.ndarray) -> list[np.ndarray]:
    """Return the counts by severity and bin. `bin_numbers` has length 1 along all but the binned axis."""
    other_axes = tuple(axis for axis, size in enumerate(bin_numbers.shape) if size == 1)
    counts = count_flags(flags, other_axes, STATUS_BY_SEVERITY).reshape(-1, len(STATUS_BY_SEVERITY))
    return [np.bincount(bin_numbers.ravel(), weights=column, minlength=n_bins) for column in counts.T]


def count_margins(margins: xr.Variable, flags: xr.Variable) -> xr.Variable:
    """Return two histograms over `MARGIN_BIN_EDGES`: of the physical matrices, and of the nonphysical ones."""
    return _sum_over_blocks(_count_margins_in_block, (2, len(MARGIN_BIN_EDGES) - 1), flags, margins)


def _count_margins_in_block(flags: np.ndarray, margins: np.ndarray) -> list[np.ndarray]:
    # A margin beyond the outermost edges counts in the outermost bin.
    clipped = np.clip(np.asarray(margins, np.float64), MARGIN_BIN_EDGES[0], MARGIN_BIN_EDGES[-1])
    return [np.histogram(clipped[flags == flag], MARGIN_BIN_EDGES)[0] for flag in (PHYSICAL, NONPHYSICAL)]


def _sum_over_blocks(
    count_block: Callable[[np.ndarray, np.ndarray], list[np.ndarray]],
    shape: tuple[int, int],
    flags: xr.Variable,
    other: xr.Variable,
) -> xr.Variable:
    """Add up the tables of this shape that `count_block` returns for each block of the two variables."""
    all_axes = tuple(range(flags.ndim))
    return xr.Variable(("verdict", "bin"), sum_block_counts(count_block, shape, all_axes, flags, other))


def find_tolerance_range(tol: Tolerance) -> xr.Variable:
    """Return the smallest and the largest tolerance, or zeros if all are NaN.

    The result is lazy if `tol` is. Each pixel may have its own tolerance, computed in the same pass as the data.
    """
    values = np.atleast_1d(get_tolerance_values(tol))
    smallest = np.where(np.isnan(values), math.inf, values).min()
    largest = np.where(np.isnan(values), -math.inf, values).max()
    return xr.Variable("end", np.where(smallest < math.inf, np.stack([smallest, largest]), 0))


def compute_with_thread_limit(*arrays: object) -> tuple[np.ndarray, ...]:
    """Call `dask.compute`. Our thread limit applies unless the user has set dask's `num_workers`."""
    return dask.compute(*arrays, num_workers=dask.config.get("num_workers", None) or thread_limit())


def compute_variables(
    variables: Mapping[_NameT, xr.Variable], compute: ComputeArrays = compute_with_thread_limit
) -> dict[_NameT, np.ndarray]:
    """Compute the variables together, so that each chunk of the source is read once."""
    # Pass bare arrays: given a Dataset, dask.compute loses a variable that another one is derived from.
    results = compute(*(variable.data for variable in variables.values()))
    return {name: np.asarray(result) for name, result in zip(variables, results, strict=True)}
