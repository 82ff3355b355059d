"""The noise of an element, from the scatter between neighbours."""

import math
import sys
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core.apply import ArrayResult, DimsOption, Matrices, Var, blockwise, gives_array
from xr_mueller._core.cube import Cube
from xr_mueller._core.matrix_dims import with_positions
from xr_mueller._core.numpy_arrays import labelled_array
from xr_mueller._core.operation import Output, register_results
from xr_mueller._errors import MuellerError, listing
from xr_mueller._ops.neighbours import VARYING, Compute, Neighbours, classify_triples, compute_checksums
from xr_mueller._ops.noise_tolerance import automatic_tolerance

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
            f"The pixels have no dimension {dim!r}. Choose {listing(sizes, 'or') or 'none'} for dim."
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


def automatic(cube: Cube, compute: Compute) -> tuple[Any, float | None]:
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
