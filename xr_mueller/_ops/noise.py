"""Estimate the noise of the matrix elements from the scatter between neighbouring matrices.

The estimate comes from the second differences within *triples*: three neighbouring matrices that all have data.
A triple is *varying* if none of its matrices equals another matrix within two positions of it, and *constant*
otherwise. Constant triples, as in the background of a masked image, say nothing about the noise.

To bound the cost, the cube is cut into *boxes*, and only a random sample of boxes is read. If that sample holds too
few varying triples, the whole cube is searched for better boxes. The choice of boxes does not depend on the chunks.
"""

import math
import random
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xr_mueller._core.apply import apply_over_pixels
from xr_mueller._core.blockwise import apply_blockwise
from xr_mueller._core.chunked_arrays import as_dask
from xr_mueller._core.chunking import Region, Tiling, full_region
from xr_mueller._core.cube import Cube
from xr_mueller._core.matrix_dims import resolve_dim_positions
from xr_mueller._core.numpy_arrays import wrap_numpy_matrices
from xr_mueller._core.operation import Output, register_results
from xr_mueller._core.signatures import ArrayResult, DimsOption, Matrices, VarOption, returns_array
from xr_mueller._core.workers import get_from_distributed
from xr_mueller._engine.windows import count_in_windows
from xr_mueller._errors import MuellerError, format_names
from xr_mueller._ops.conversions import cube_to_matrix
from xr_mueller._ops.tolerance import (
    tolerance_for_auto_noise,
)

if TYPE_CHECKING:
    import dask.array as da

NOISE_OUTPUT = Output("noise", "noise of an element relative to m00")
register_results(NOISE_OUTPUT)

# The kinds of triple. They are in ascending order, so that the kind of a triple is the minimum over its matrices.
_NO_TRIPLE, _CONSTANT, _VARYING = 0, 1, 2
_MAX_TRIPLE_DISTANCE = 4  # the kind of a triple depends on the matrices up to this far from its first matrix
_MAX_SAMPLE_BOXES = 64
_MAX_BOX_MATRICES = 2048
_MIN_VARYING_TRIPLES = 1024  # with fewer in the random sample, the whole cube is searched
_HALF_NORMAL_MEDIAN = 0.6745  # the median of |x| for a standard normal x

ComputeArrays = Callable[..., tuple[Any, ...]]
"""A function like `dask.compute`: it takes arrays that may be lazy, and returns a numpy array for each."""


@returns_array
def estimate_noise(
    obj: Matrices, dim: Hashable | None = None, *, var: VarOption = None, dims: DimsOption = None
) -> ArrayResult:
    """The noise of an element relative to m00, as `noise=` takes it, from the scatter between neighbours.

    Smooth structure, edges and texture in the brightness do not count. It is one number, from a sample of up to
    131,072 matrices, and NaN if no three neighbours have data. Partial matrices contribute the elements that they
    have. In a masked image, a background of NaN or of one constant matrix is left out.

    Parameters
    ----------
    dim
        Along which the matrices are neighbours; for numpy, the axis. The default is the longest.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> noisy = np.eye(4) + np.random.default_rng(0).normal(0, 0.01, (1000, 4, 4))
    >>> round(float(xr_mueller.estimate_noise(noisy)), 3)
    0.01
    """
    if not isinstance(obj, xr.Dataset | xr.DataArray):
        cube = Cube(wrap_numpy_matrices(obj, var, dims))
        (dim,) = resolve_dim_positions((dim,), cube.layout.pixel_dims)
        return _estimate_as_array(cube, dim)[()]
    cube = Cube(obj, var, dims)
    noise = cube.attach_attrs(((), _estimate_as_array(cube, dim)), NOISE_OUTPUT)
    return cube.wrap_results({NOISE_OUTPUT.name: noise}, {}, as_dataset=False, keep_grid_mapping=False)


def compute_noise(cube: Cube, compute: ComputeArrays) -> float:
    """Estimate the noise now, along the longest dimension. `compute` reads the lazy arrays."""
    sampler = _make_sampler(cube, None)
    if sampler is None:
        return math.nan
    (first_estimate,) = compute(_estimate_from_random_sample(sampler))
    return float(_refine_estimate(first_estimate, sampler, compute))


def resolve_auto_noise(cube: Cube, compute: ComputeArrays) -> tuple[Any, float | None]:
    """Return the tolerance for ``noise="auto"``, and the estimated noise.

    If the source has a variable `noise`, the tolerance is a DataArray made from it, and the estimate is None.
    """
    stored_noise = cube.get_label(NOISE_OUTPUT.name)
    if stored_noise is None:
        estimate = compute_noise(cube, compute)
        if math.isnan(estimate):
            raise MuellerError(
                "Cannot estimate the noise: no three neighbours have data. Give it as a number."
            )
        return tolerance_for_auto_noise(estimate), estimate
    units = str(stored_noise.attrs.get("units", "1"))
    if units not in ("1", "", "dimensionless"):
        raise MuellerError(
            f"The variable 'noise' is in {units!r}, not relative to m00. "
            "Divide it by m00, or give the noise as a number."
        )
    return tolerance_for_auto_noise(xr.DataArray(stored_noise.data, dims=stored_noise.dims)), None


class _BoxSampler:
    """Chooses and reads the boxes of a cube. A small cube is a single box.

    Triples lie along the dimension `dim`. In the arrays that this class returns, `dim` is the last pixel axis.
    """

    def __init__(self, cube: Cube, dim: Hashable) -> None:
        self.dim = dim
        self.is_lazy = cube.is_lazy
        self.sizes = cube.pixel_sizes()
        self._ds = xr.Dataset(dict(zip(cube.layout.names, cube.variables, strict=True)))
        self._layout = cube.layout
        self.boxes = Tiling(full_region(self.sizes), self._choose_box_shape())

    def __dask_tokenize__(self) -> tuple[object, ...]:
        """Identify lazy arrays by their names. dask would otherwise hash all values that their graphs hold."""
        names = [getattr(variable.data, "name", variable.data) for variable in self._ds.variables.values()]
        return names, self._layout, self.dim

    def pick_random_boxes(self) -> "list[np.ndarray | da.Array]":
        """Return the matrices of some boxes, lazily if the cube is lazy. The cost does not grow with the cube."""
        n_boxes = len(self.boxes)
        chosen = random.Random(0).sample(range(n_boxes), min(n_boxes, _MAX_SAMPLE_BOXES))
        return [self._select(self.boxes[number]).data for number in chosen]

    def search_boxes(self, compute: ComputeArrays) -> list[np.ndarray]:
        """Return the matrices of some boxes that hold varying triples, or else any triples.

        This reads the whole cube. A box with more triples is more likely to be chosen.
        """
        n_varying, n_triples = self._count_with_dask(compute) if self.is_lazy else self._count_by_tiles()
        counts = np.ravel(n_varying if n_varying.any() else n_triples)
        (chosen,) = np.nonzero(counts)
        if len(chosen) > _MAX_SAMPLE_BOXES:
            weights = counts[chosen] / counts.sum()
            chosen = np.random.default_rng(0).choice(chosen, _MAX_SAMPLE_BOXES, replace=False, p=weights)
        # A triple belongs to the box in which it starts, so it can end two matrices after the box.
        regions = [self._extend(self.boxes[int(number)], before=0, after=2) for number in chosen]
        boxes = [self._select(region).data for region in regions]
        return list(compute(*boxes)) if self.is_lazy else boxes

    def _choose_box_shape(self) -> dict[Hashable, int]:
        if math.prod(self.sizes.values()) <= _MAX_SAMPLE_BOXES * _MAX_BOX_MATRICES:
            return self.sizes
        # Grow from the last dimension, as chunks do. A box that is long in time would touch a chunk for each frame.
        one_triple = dict.fromkeys(self.sizes, 1) | {self.dim: 3}
        return self._grow_shape(one_triple, _MAX_BOX_MATRICES)

    def _grow_shape(self, shape: dict[Hashable, int], max_matrices: int) -> dict[Hashable, int]:
        """Return the shape enlarged to about `max_matrices`, starting with the last dimension."""
        shape = dict(shape)
        for dim in reversed(self.sizes):
            shape[dim] = min(self.sizes[dim], max_matrices * shape[dim] // math.prod(shape.values()))
        return shape

    def _count_with_dask(self, compute: ComputeArrays) -> tuple[np.ndarray, ...]:
        """Return the numbers of varying triples and of all triples in each box of a lazy cube."""
        matrices = self._select({})
        operand = (matrices, matrices.dims[-2:])
        ((dims, checksums),) = apply_over_pixels(_compute_checksums, "checksums", [operand], [({}, float)])
        depth = {len(dims) - 1: min(_MAX_TRIPLE_DISTANCE, self.sizes[self.dim])}
        meta = np.empty((0,) * len(dims), np.uint8)
        kinds = as_dask(checksums).map_overlap(_classify_triples, depth, "none", meta=meta)
        n_varying, n_triples = self._count_in_boxes(xr.Variable(dims, kinds))
        return compute(n_varying.data, n_triples.data)

    def _count_by_tiles(self) -> tuple[np.ndarray, ...]:
        """Return the numbers of varying triples and of all triples in each box of a cube that is not lazy.

        This reads a tile of a few boxes at a time, since the cube may be a memory map, or a file that was opened
        without chunks.
        """
        box_shape = dict(self.boxes.shape)
        largest = self._grow_shape(box_shape, _MAX_SAMPLE_BOXES * _MAX_BOX_MATRICES)
        tile_shape = {dim: max(1, largest[dim] // side) * side for dim, side in box_shape.items()}
        n_varying = np.zeros(tuple(self.boxes.tile_counts.values()))
        n_triples = np.zeros_like(n_varying)
        for tile in Tiling(full_region(self.sizes), tile_shape):
            boxes_in_tile = tuple(
                slice(tile[dim].start // side, math.ceil(tile[dim].stop / side))
                for dim, side in box_shape.items()
            )
            varying_in_tile, triples_in_tile = self._count_in_boxes(self._classify_tile(tile))
            n_varying[boxes_in_tile] = varying_in_tile.values
            n_triples[boxes_in_tile] = triples_in_tile.values
        return n_varying, n_triples

    def _classify_tile(self, tile: Region) -> xr.Variable:
        """Return the kind of the triple that starts at each pixel of a tile."""
        extended = self._extend(tile, before=_MAX_TRIPLE_DISTANCE, after=_MAX_TRIPLE_DISTANCE)
        matrices = self._select(extended)
        kinds = xr.Variable(matrices.dims[:-2], _classify_triples(_compute_checksums(matrices.values)))
        offset = extended[self.dim].start
        return kinds[..., tile[self.dim].start - offset : tile[self.dim].stop - offset]

    def _count_in_boxes(self, kinds: xr.Variable) -> tuple[xr.Variable, xr.Variable]:
        """Return the numbers of varying triples and of all triples in each box, from the kinds of the triples."""
        sizes = {axis: self.boxes.shape[dim] for axis, dim in enumerate(kinds.dims)}
        n_varying, n_triples = (
            xr.Variable(kinds.dims, count_in_windows("bins", kinds.values >= kind, sizes))
            for kind in (_VARYING, _CONSTANT)
        )
        return n_varying.transpose(*self.sizes), n_triples.transpose(*self.sizes)

    def _extend(self, region: Region, *, before: int, after: int) -> Region:
        """Return the region extended along `dim` by these numbers of matrices."""
        span = region[self.dim]
        return region | {self.dim: slice(max(0, span.start - before), span.stop + after)}

    def _select(self, region: Region) -> xr.Variable:
        """Return the matrices of a region, with the dimensions (..., dim, row, col)."""
        matrices = cube_to_matrix(Cube(self._ds.isel(region), layout=self._layout)).variable
        return matrices.transpose(..., self.dim, *matrices.dims[-2:])


def _make_sampler(cube: Cube, dim: Hashable | None) -> _BoxSampler | None:
    """Return a sampler for triples along `dim`, or None if the cube is empty. Raise if `dim` cannot hold a triple.

    The default is the longest dimension, and the last of them if several are equally long.
    """
    sizes = cube.pixel_sizes()
    if dim is None:
        dim = max(reversed(sizes), key=sizes.__getitem__, default=None)
    elif not isinstance(dim, Hashable) or dim not in sizes:
        choices = format_names(sizes, "or") or "none"
        raise MuellerError(f"The pixels have no dimension {dim!r}. Choose {choices} for dim.")
    if 0 in sizes.values():
        return None
    if sizes.get(dim, 1) < 3:
        found = f"along {dim!r} there are {sizes[dim]}" if sizes else "there is one"
        raise MuellerError(
            f"Estimating the noise takes three neighbouring matrices, and {found}. "
            "Choose a longer dimension, or give the noise as a number."
        )
    return _BoxSampler(cube, dim)


def _estimate_as_array(cube: Cube, dim: Hashable | None) -> "np.ndarray | da.Array":
    """Return the noise as an array without dimensions, which is lazy if the cube is lazy."""
    sampler = _make_sampler(cube, dim)
    if sampler is None:
        return np.array(math.nan)
    first_estimate = _estimate_from_random_sample(sampler)
    if isinstance(first_estimate, np.ndarray):
        return _refine_estimate(first_estimate, sampler, _compute_within_task)
    if len(sampler.boxes) == 1:
        return first_estimate[0]
    # A dask graph cannot branch, and a search in every graph would read every cube whole. So the last task decides
    # whether to search, and starts that computation itself.
    return first_estimate.map_blocks(
        _refine_estimate, sampler, _compute_within_task, drop_axis=0, meta=np.empty(())
    )


def _estimate_from_random_sample(sampler: _BoxSampler) -> "np.ndarray | da.Array":
    """Return the result of `_estimate_from_boxes` for a random sample, lazily if the cube is lazy."""
    boxes = sampler.pick_random_boxes()
    if not sampler.is_lazy:
        return _estimate_from_boxes(*map(np.asarray, boxes))
    core_ndims = [box.ndim for box in boxes]  # one task gets all boxes whole
    return apply_blockwise(
        _estimate_from_boxes, NOISE_OUTPUT.name, core_ndims, [((2,), np.dtype(float))], *boxes
    )


def _refine_estimate(first_estimate: np.ndarray, sampler: _BoxSampler, compute: ComputeArrays) -> np.ndarray:
    """Return the final estimate, given the noise and the number of varying triples in the random sample.

    The random sample can miss the data, as in a masked image. Then the estimate comes from a search of the cube.
    """
    noise, n_varying = first_estimate
    if n_varying < _MIN_VARYING_TRIPLES and len(sampler.boxes) > 1:
        boxes = sampler.search_boxes(compute)
        noise = _estimate_from_boxes(*boxes)[0] if boxes else math.nan
    return np.array(noise)


def _compute_within_task(*arrays: "da.Array") -> tuple[np.ndarray, ...]:
    """Compute from within a dask task: on the cluster if a worker runs the task, and otherwise in this thread."""
    import dask

    worker = get_from_distributed("get_worker")
    scheduler = "synchronous" if worker is None else worker.client
    return dask.compute(*arrays, scheduler=scheduler)


def _estimate_from_boxes(*boxes: np.ndarray) -> np.ndarray:
    """Return an array of two numbers: the noise, and the number of varying triples.

    Each box has the shape (..., n, 4, 4), with neighbours along n. The noise is the root mean square of the
    deviations of the elements.
    """
    differences = np.concatenate([_second_differences(np.asarray(box, np.float64)) for box in boxes], axis=1)
    kinds = np.concatenate([_classify_triples(_compute_checksums(box))[..., :-2].ravel() for box in boxes])
    is_varying = kinds == _VARYING
    if is_varying.any():  # leave out a background that was filled with a constant
        differences = differences[:, is_varying]
    deviations = np.array([_robust_deviation(values[np.isfinite(values)]) for values in differences])

    # An element that was filled in, and not measured, has no noise. It must not lower the mean.
    positive = deviations[deviations > 0]
    if positive.size:
        noise = np.sqrt(np.mean(positive**2))
    elif (deviations == 0).any():
        noise = 0.0
    else:
        noise = math.nan
    return np.array([noise, is_varying.sum()])


def _second_differences(matrices: np.ndarray) -> np.ndarray:
    """Return the absolute second differences of m_ij / m00, in an array of shape (15, number of triples).

    A linear ramp cancels in a second difference. Dividing by m00 cancels a texture in the brightness. The
    differences are scaled so that noise of deviation s on each element gives them the deviation s.
    """
    m00, *others = np.moveaxis(matrices.reshape(*matrices.shape[:-2], 16), -1, 0)
    with np.errstate(all="ignore"):
        ratios = others / np.where((m00 > 0) & (m00 < math.inf), m00, math.nan)
        before, middle, after = ratios[..., :-2], ratios[..., 1:-1], ratios[..., 2:]
        # The weights 1, −2 and 1 give a variance of 6. The division adds the noise of m00, unless m00 is constant.
        m00_varies = m00[..., :-2] != m00[..., 2:]
        variance = 6 * (1 + np.minimum(middle**2, 1) * m00_varies)
        return (abs(before - 2 * middle + after) / np.sqrt(variance)).reshape(15, -1)


def _robust_deviation(magnitudes: np.ndarray) -> float:
    """Return the standard deviation of a normal variable from its absolute values, or NaN if there are none.

    It comes from the median of the values within three deviations, which leaves out edges and spikes.
    """
    if not magnitudes.size:
        return math.nan
    magnitudes = np.sort(magnitudes)
    n_inliers = len(magnitudes)
    for _ in range(8):
        deviation = magnitudes[n_inliers // 2] / _HALF_NORMAL_MEDIAN
        n_inliers = int(np.searchsorted(magnitudes, 3 * deviation, "right"))
    return float(deviation)


def _compute_checksums(matrices: np.ndarray) -> np.ndarray:
    """Return a number for each matrix, which is the same for matrices with the same M / m00. NaN for no data."""
    matrices = np.asarray(matrices)
    m00 = matrices[..., 0, 0].astype(np.float64)
    checksums = np.zeros(m00.shape)
    any_finite = np.zeros(m00.shape, bool)
    with np.errstate(all="ignore"):
        for k in range(1, 16):
            ratio = matrices[..., k // 4, k % 4] / m00
            is_finite = np.isfinite(ratio)
            # The weights are irrational, so that the changes of several elements do not cancel.
            checksums += np.where(is_finite, ratio * math.exp(k / 16), 0)
            any_finite |= is_finite
    return np.where(any_finite & (m00 > 0) & (m00 < math.inf), checksums, math.nan)


def _classify_triples(checksums: np.ndarray) -> np.ndarray:
    """Return the kind of the triple that starts at each position along the last axis."""
    is_repeated = np.zeros(checksums.shape, bool)
    for distance in (1, 2):
        equal = checksums[..., distance:] == checksums[..., :-distance]
        is_repeated[..., distance:] |= equal
        is_repeated[..., :-distance] |= equal
    per_matrix = np.select([np.isnan(checksums), is_repeated], [_NO_TRIPLE, _CONSTANT], _VARYING)
    kinds = np.full(checksums.shape, _NO_TRIPLE, np.uint8)
    kinds[..., :-2] = np.minimum.reduce([per_matrix[..., :-2], per_matrix[..., 1:-1], per_matrix[..., 2:]])
    return kinds
