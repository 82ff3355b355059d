"""The noise of an element, from the scatter between neighbours."""

import math
import random
import sys
from collections.abc import Callable, Hashable
from functools import lru_cache
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xr_mueller._core.apply import ArrayResult, DimsOption, Matrices, Var, blockwise, gives_array, over_pixels
from xr_mueller._core.chunking import Region, Tiling, full_region
from xr_mueller._core.cube import Cube
from xr_mueller._core.duck_arrays import as_dask, as_number, is_chunked
from xr_mueller._core.matrix_dims import with_positions
from xr_mueller._core.numpy_arrays import labelled_array
from xr_mueller._core.operation import DEFAULT_TOL, TOL_VARIABLE, Output, checked, register_results
from xr_mueller._errors import MuellerError, format_names
from xr_mueller._ops.conversions import matrix_of
from xr_mueller._ops.rolling import bin_sums

# ---
# How far Gaussian noise pushes a pure matrix outside.


AUTO = "auto"  # as the noise of a pipeline or a command
Level = TypeVar("Level", float, np.ndarray, xr.DataArray)


@lru_cache(16)
def _margin_quantile(confidence: float) -> float:
    """That quantile of −λ_min / (s m00), for noise of deviation s m00 on each element of a pure matrix.

    The noise on H is a matrix of the Gaussian unitary ensemble with deviation s m00 / 2. To first order,
    the three zero eigenvalues become those of a 3 × 3 block of it, whose distribution is known exactly.
    """
    low, high = 0.0, 12.0
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if _all_below(middle) < confidence else (low, middle)
    return low / 2


def _all_below(x: float) -> float:
    """The chance that all three eigenvalues are below x: a Hankel determinant of truncated normal moments."""
    density = math.exp(-x * x / 2) / math.sqrt(2 * math.pi)
    moments = [math.erfc(-x / math.sqrt(2)) / 2, -density]
    for k in range(2, 5):
        moments.append((k - 1) * moments[k - 2] - x ** (k - 1) * density)
    return float(np.linalg.det([moments[k : k + 3] for k in range(3)])) / 2


def noise_tolerance(sigma: Level, confidence: float = 0.999) -> Level:
    """The `tol` that lets noisy measurements of a valid sample pass.

    Pure samples are the worst case, so at least the share `confidence` of any valid sample passes.

    Parameters
    ----------
    sigma
        The standard deviation of independent Gaussian noise on each element, as a fraction of m00.
        A DataArray (one value per wavelength, say) gives a DataArray.
    confidence
        Between 0 and 1.

    Examples
    --------
    >>> import xr_mueller
    >>> round(xr_mueller.noise_tolerance(0.01), 3)
    0.022
    """
    if not (isinstance(confidence, Real) and 0 < confidence < 1):
        raise MuellerError(f"confidence is {confidence!r}. Give a fraction between 0 and 1, such as 0.999.")
    factor = _margin_quantile(float(confidence))
    if not isinstance(sigma, xr.DataArray):
        return checked(sigma, "The noise level") * factor
    if not is_chunked(data := as_number(sigma.data, "The noise level")):
        checked(np.asarray(data), "The noise level")
    tol = (sigma.copy(deep=False, data=data) * factor).rename("tol")
    tol.attrs = TOL_VARIABLE.attrs()
    return tol


def resolve_tolerance(tol: Any, noise: Any, default: float = DEFAULT_TOL) -> Any:
    """From the two arguments, of which one at the most is given. The `default` itself counts as not given."""
    if noise is None:
        return tol
    if tol is not None and tol is not default:
        raise MuellerError("The noise sets the tolerance. Give tol= or noise=, --tol or --noise, not both.")
    return noise_tolerance(noise)


def resolve_tolerance_or_auto(tol: Any, noise: Any) -> Any:
    """The same for a pipeline or a command, where None is the default, and the noise may be AUTO."""
    auto = isinstance(noise, str) and noise == AUTO
    tol = resolve_tolerance(DEFAULT_TOL if tol is None else tol, 0.0 if auto else noise)
    return AUTO if auto else tol


def automatic_tolerance(noise: Any) -> Any:
    """Data without noise is still rounded."""
    tol = noise_tolerance(noise)
    return max(tol, DEFAULT_TOL) if isinstance(tol, float) else np.maximum(tol, DEFAULT_TOL)


# ---
# Boxes of neighbouring matrices, from which the noise is estimated. The choice does not depend on the chunks.
#
# A *triple* is three neighbours with data. It *varies* if none of the three repeats a matrix within two places of it,
# as the constant background of a masked image does.


Compute = Callable[..., tuple[Any, ...]]
"""Like `dask.compute`: it takes lazy arrays, and returns a numpy array for each."""

NO_TRIPLE, CONSTANT, VARYING = 0, 1, 2
_BOXES, _BOX = 64, 2048  # the boxes in a sample, and the matrices in a box
_REACH = 4  # the kind of a triple depends on matrices up to this far from its first


def compute_checksums(matrices: np.ndarray) -> np.ndarray:
    """A number for each matrix, which is equal for equal ratios. NaN where there is no data."""
    matrices = np.asarray(matrices)
    m00 = matrices[..., 0, 0].astype(np.float64)
    checksums, has_data = np.zeros(m00.shape), np.zeros(m00.shape, bool)
    with np.errstate(all="ignore"):
        for k in range(1, 16):
            ratio = matrices[..., k // 4, k % 4] / m00
            finite = np.isfinite(ratio)
            # With such weights, the changes of several elements do not cancel.
            checksums += np.where(finite, ratio * math.exp(k / 16), 0)
            has_data |= finite
    return np.where(has_data & (m00 > 0) & (m00 < math.inf), checksums, math.nan)


def classify_triples(checksums: np.ndarray) -> np.ndarray:
    """The kind of the triple that starts at each place along the last axis."""
    repeats = np.zeros(checksums.shape, bool)
    for distance in (1, 2):
        equal = checksums[..., distance:] == checksums[..., :-distance]
        repeats[..., distance:] |= equal
        repeats[..., :-distance] |= equal
    single = np.select([np.isnan(checksums), repeats], [NO_TRIPLE, CONSTANT], VARYING)
    kinds = np.full(checksums.shape, NO_TRIPLE, np.uint8)
    kinds[..., :-2] = np.minimum.reduce([single[..., :-2], single[..., 1:-1], single[..., 2:]])
    return kinds


class Neighbours:
    """The matrices of a cube, cut into boxes that hold triples along one dimension. A small cube is one box."""

    def __init__(self, cube: Cube, along: Hashable) -> None:
        self.along, self.lazy, self.sizes = along, cube.lazy, cube.pixel_sizes()
        self._ds = xr.Dataset(dict(zip(cube.layout.names, cube.variables, strict=True)))
        self._layout = cube.layout
        self.boxes = Tiling(full_region(self.sizes), self._box_shape())

    def __dask_tokenize__(self) -> tuple[object, ...]:
        """dask would otherwise hash all values that the graph holds."""
        names = [getattr(variable.data, "name", variable.data) for variable in self._ds.variables.values()]
        return names, self._layout, self.along

    def _box_shape(self) -> dict[Hashable, int]:
        if math.prod(self.sizes.values()) <= _BOXES * _BOX:
            return self.sizes
        # Filled from the last dimension, as chunks are. A box that is long in time would cross a chunk a frame.
        return self._grown(dict.fromkeys(self.sizes, 1) | {self.along: 3}, _BOX)

    def _grown(self, shape: dict[Hashable, int], most: int) -> dict[Hashable, int]:
        """The shape, extended from its last dimension on until it holds about `most` matrices."""
        shape = dict(shape)
        for dim in reversed(self.sizes):
            shape[dim] = min(self.sizes[dim], most * shape[dim] // math.prod(shape.values()))
        return shape

    def random_sample(self) -> list[Any]:
        """The matrices of some boxes, lazy if the cube is. The cost does not grow with the cube."""
        count = len(self.boxes)
        chosen = random.Random(0).sample(range(count), min(count, _BOXES))
        return [self._matrices(self.boxes[number]).data for number in chosen]

    def search_sample(self, compute: Compute) -> list[np.ndarray]:
        """The matrices of some boxes that hold triples, varying ones if there are any. This reads the whole cube."""
        varying, with_data = self._count_lazily(compute) if self.lazy else self._count_by_tiles()
        counts = np.ravel(varying if varying.any() else with_data)
        (candidates,) = np.nonzero(counts)
        if len(candidates) > _BOXES:
            chances = counts[candidates] / counts.sum()
            candidates = np.random.default_rng(0).choice(candidates, _BOXES, replace=False, p=chances)
        # A triple belongs to the box in which it starts.
        parts = [self._matrices(self._widened(self.boxes[int(number)], 0, 2)).data for number in candidates]
        return list(compute(*parts)) if self.lazy else parts

    def _count_lazily(self, compute: Compute) -> tuple[np.ndarray, ...]:
        matrices = self._matrices({})
        ((dims, checksums),) = over_pixels(
            compute_checksums, "checksums", [(matrices, matrices.dims[-2:])], [({}, float)]
        )
        depth = {len(dims) - 1: min(_REACH, self.sizes[self.along])}
        meta = np.empty((0,) * len(dims), np.uint8)
        kinds = as_dask(checksums).map_overlap(classify_triples, depth, "none", meta=meta)
        return compute(*(counts.data for counts in self._count_in_boxes(xr.Variable(dims, kinds))))

    def _count_by_tiles(self) -> tuple[np.ndarray, ...]:
        """A few boxes at a time, since the cube may be a memory map or a file that was opened without chunks."""
        sides = dict(self.boxes.shape)
        largest = self._grown(sides, _BOXES * _BOX)
        shape = {dim: max(1, largest[dim] // side) * side for dim, side in sides.items()}
        totals = np.zeros((2, *self.boxes.counts.values()))
        for tile in Tiling(full_region(self.sizes), shape):
            widened = self._widened(tile, _REACH, _REACH)
            matrices = self._matrices(widened)
            kinds = xr.Variable(matrices.dims[:-2], classify_triples(compute_checksums(matrices.values)))
            span, offset = tile[self.along], widened[self.along].start
            counts = self._count_in_boxes(kinds[..., span.start - offset : span.stop - offset])
            boxes = [
                slice(tile[dim].start // side, -(-tile[dim].stop // side)) for dim, side in sides.items()
            ]
            totals[(slice(None), *boxes)] = [each.values for each in counts]
        return tuple(totals)

    def _count_in_boxes(self, kinds: xr.Variable) -> list[xr.Variable]:
        """How many triples vary in each box, and how many there are."""
        windows = {dim: side for dim, side in self.boxes.shape.items() if side > 1}
        return [bin_sums(kinds >= least, windows).transpose(*self.sizes) for least in (VARYING, CONSTANT)]

    def _widened(self, region: Region, before: int, after: int) -> Region:
        span = region[self.along]
        return region | {self.along: slice(max(0, span.start - before), span.stop + after)}

    def _matrices(self, region: Region) -> xr.Variable:
        """With the neighbours along the last dimension of the pixels."""
        matrices = matrix_of(Cube(self._ds.isel(region), layout=self._layout)).variable
        return matrices.transpose(..., self.along, *matrices.dims[-2:])


# ---
# The noise of an element, from the scatter between neighbours.


NOISE = Output("noise", "noise of an element relative to m00")
register_results(NOISE)
_MEDIAN = 0.6745  # of the magnitude of a normal variable
# With fewer varying triples in the random sample, the whole cube is searched for more.
_ENOUGH_TRIPLES = 1024


def _scatter(*parts: np.ndarray) -> np.ndarray:
    """The estimate, and the number of varying triples. The neighbours lie along the last axis of the pixels."""
    bends = np.concatenate([_bends(np.asarray(part, np.float64)) for part in parts], 1)
    kinds = np.concatenate([classify_triples(compute_checksums(part))[..., :-2].ravel() for part in parts])
    varying = kinds == VARYING
    if varying.any():  # A background that was filled with a constant says nothing about the noise.
        bends = bends[:, varying]
    levels = np.array([_deviation(values[np.isfinite(values)]) for values in bends])
    # An element that was filled in, and not measured, has no noise.
    noisy = levels[levels > 0]
    without_noise = 0.0 if (levels == 0).any() else math.nan
    return np.array([np.sqrt(np.mean(noisy**2)) if noisy.size else without_noise, varying.sum()])


def _bends(m: np.ndarray) -> np.ndarray:
    """The second differences of each element but m00, in which a ramp cancels, scaled to the size of the noise."""
    m00, *others = np.moveaxis(m.reshape(*m.shape[:-2], 16), -1, 0)
    with np.errstate(all="ignore"):
        # Divided by m00, so that a texture in the brightness does not count. That adds the noise of m00, if any.
        ratios = others / np.where((m00 > 0) & (m00 < math.inf), m00, math.nan)
        before, middle, after = ratios[..., :-2], ratios[..., 1:-1], ratios[..., 2:]
        variance = 6 * (1 + np.minimum(middle**2, 1) * (m00[..., :-2] != m00[..., 2:]))
        return (abs(before - 2 * middle + after) / np.sqrt(variance)).reshape(15, -1)


def _deviation(bends: np.ndarray) -> float:
    """By the median of those within three deviations, which leaves out edges and spikes."""
    if not (bends := np.sort(bends)).size:
        return math.nan
    within = len(bends)
    for _ in range(8):
        deviation = bends[within // 2] / _MEDIAN
        within = int(np.searchsorted(bends, 3 * deviation, "right"))
    return float(deviation)


def _neighbours(cube: Cube, dim: Hashable | None) -> Neighbours | None:
    """Along `dim`, by default the longest dimension. None if the cube is empty."""
    sizes = cube.pixel_sizes()
    if dim is None:
        dim = max(reversed(sizes), key=sizes.__getitem__, default=None)
    elif not isinstance(dim, Hashable) or dim not in sizes:
        raise MuellerError(
            f"The pixels have no dimension {dim!r}. Choose {format_names(sizes, 'or') or 'none'} for dim."
        )
    if not all(sizes.values()):
        return None
    if sizes.get(dim, 1) < 3:
        where = f"along {dim!r} there are {sizes[dim]}" if sizes else "there is one"
        raise MuellerError(
            f"Estimating the noise takes three neighbouring matrices, and {where}. "
            "Choose a longer dimension, or give the noise as a number."
        )
    return Neighbours(cube, dim)


def _scatter_of_sample(neighbours: Neighbours) -> Any:
    """`_scatter` of a random sample; lazy, if the cube is."""
    parts = neighbours.random_sample()
    if not neighbours.lazy:
        return _scatter(*parts)
    return blockwise(_scatter, NOISE.name, [part.ndim for part in parts], [((2,), np.dtype(float))], *parts)


def _final_estimate(of_sample: np.ndarray, neighbours: Neighbours, compute: Compute) -> np.ndarray:
    """The estimate from the random sample, unless that has missed the data, as it can in a masked image."""
    estimate, triples = of_sample
    if triples < _ENOUGH_TRIPLES and len(neighbours.boxes) > 1:
        parts = neighbours.search_sample(compute)
        estimate = _scatter(*parts)[0] if parts else math.nan
    return np.array(estimate)


def _compute_in_task(*arrays: Any) -> tuple[Any, ...]:
    """Compute from within a task: on the cluster if a worker runs the task, and otherwise in this thread."""
    import dask

    try:
        scheduler = sys.modules["distributed"].get_worker().client
    except (KeyError, ValueError):
        scheduler = "synchronous"
    return dask.compute(*arrays, scheduler=scheduler)


def compute_noise(cube: Cube, compute: Compute) -> float:
    """Estimate the noise at once. `compute` reads what is lazy."""
    neighbours = _neighbours(cube, None)
    if neighbours is None:
        return math.nan
    (of_sample,) = compute(_scatter_of_sample(neighbours))
    return float(_final_estimate(of_sample, neighbours, compute))


def _noise_array(cube: Cube, dim: Hashable | None) -> Any:
    """An array of one number; lazy, if the cube is."""
    neighbours = _neighbours(cube, dim)
    if neighbours is None:
        return np.array(math.nan)
    of_sample = _scatter_of_sample(neighbours)
    if not cube.lazy:
        return _final_estimate(of_sample, neighbours, _compute_in_task)
    if len(neighbours.boxes) == 1:
        return of_sample[0]
    # A graph has no branches, and searching every cube would read it whole. So the last task starts the search.
    meta = np.empty(())
    return of_sample.map_blocks(_final_estimate, neighbours, _compute_in_task, drop_axis=0, meta=meta)


def resolve_auto_noise(cube: Cube, compute: Compute) -> tuple[Any, float | None]:
    """The tolerance for ``noise="auto"``, and the estimate, unless the source has a variable `noise`."""
    if (own := cube.label(NOISE.name)) is None:
        estimate = compute_noise(cube, compute)
        if math.isnan(estimate):
            raise MuellerError(
                "Cannot estimate the noise: no three neighbours have data. Give it as a number."
            )
        return automatic_tolerance(estimate), estimate
    if (units := str(own.attrs.get("units", "1"))) not in ("1", "", "dimensionless"):
        raise MuellerError(
            f"The variable 'noise' is in {units!r}, not relative to m00. "
            "Divide it by m00, or give the noise as a number."
        )
    return automatic_tolerance(xr.DataArray(own.data, dims=own.dims)), None


@gives_array
def estimate_noise(
    obj: Matrices, dim: Hashable | None = None, *, var: Var = None, dims: DimsOption = None
) -> ArrayResult:
    """The noise of an element relative to m00, as `noise=` takes it, from the scatter between neighbours.

    Smooth structure, edges and texture in the brightness do not count. It is one number, from a sample of up to
    131,072 matrices, and NaN if no three neighbours have data. Partial matrices count with what they have.
    In a masked image, a background of NaN or of one constant matrix is left out.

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
        cube = Cube(labelled_array(obj, var, dims))
        return _noise_array(cube, *with_positions((dim,), cube.layout.pixel_dims))[()]
    cube = Cube(obj, var, dims)
    noise = _noise_array(cube, dim)
    return cube.labelled({NOISE.name: cube.described(((), noise), NOISE)}, {}, dataset=False, on_grid=False)
