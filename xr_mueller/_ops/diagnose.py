"""The advice of ``xr-mueller check``, in Python."""

import math
import random
from collections.abc import Callable, Hashable, Mapping
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xr_mueller._core.apply import DimsOption, Matrices, Var, nodes_with_matrices
from xr_mueller._core.counts import get_totals
from xr_mueller._core.cube import Cube
from xr_mueller._core.names import MISSING_ELEMENTS_ATTR, NAMES
from xr_mueller._core.numpy_arrays import labelled_array
from xr_mueller._core.operation import DEFAULT_TOL, Tolerance, numbers_of
from xr_mueller._ops.conversions import matrix_of
from xr_mueller._ops.noise import compute_noise, noise_tolerance, resolve_tolerance
from xr_mueller._ops.realizability import margin, status, summary

# ---
# A sample of a cube's matrices, at a cost that does not grow with the cube.


_MATRICES, _CHUNKS = 2**16, 32


def sample_matrices(cube: Cube) -> list[Any]:
    """Lazy matrices on an even grid: over the whole cube, or within some chunks if it has many."""
    sizes, stored = cube.obj.sizes, cube.variables[-1].chunksizes
    chunks = {dim: stored.get(dim, (sizes[dim],)) for dim in cube.layout.pixel_dims}
    if (count := math.prod(grid := [len(own) for own in chunks.values()])) <= _CHUNKS:
        chunks, count, grid = {dim: (sizes[dim],) for dim in chunks}, 1, [1] * len(grid)
    # At random, since every n-th chunk could always be of one wavelength; and seeded, for one answer.
    chosen = random.Random(0).sample(range(count), min(count, _CHUNKS))
    steps = _steps({dim: max(own) for dim, own in chunks.items()}, _MATRICES // len(chosen))
    edges = {dim: [0, *accumulate(own)] for dim, own in chunks.items()}
    regions = [
        {
            dim: slice(edges[dim][k] + steps[dim] // 2, edges[dim][k + 1], steps[dim])
            for dim, k in zip(chunks, np.unravel_index(number, grid), strict=True)
        }
        for number in chosen
    ]
    return [each.data for each in _matrices(cube, regions)]


def _matrices(cube: Cube, regions: list[dict[Hashable, slice]]) -> list[xr.Variable]:
    alone = xr.Dataset(dict(zip(cube.layout.names, cube.variables, strict=True)))
    return [matrix_of(Cube(alone.isel(region), layout=cube.layout)).variable for region in regions]


def _steps(sizes: Mapping[Hashable, int], room: int) -> dict[Hashable, int]:
    """Strides that leave at most `room` places. Short dimensions are taken whole.

    >>> _steps({"y": 1000, "x": 1000, "wavelength": 3}, 300)
    {'wavelength': 1, 'y': 100, 'x': 100}
    """
    steps = {}
    for k, dim in enumerate(sorted(sizes, key=sizes.__getitem__)):
        steps[dim] = -(-sizes[dim] // int(room ** (1 / (len(sizes) - k))))
        room //= -(-sizes[dim] // steps[dim])
    return steps


def evenly(count: int, most: int) -> np.ndarray:
    """The places of that many items: all of them, or `most` from the first to the last."""
    return np.linspace(0, count - 1, min(most, count)).round().astype(int)


# ---
# Why most of the data fails, judged from a sample of it.


MOST = 0.5  # the share of failures from which there is advice
_NEARLY_ALL = 0.9
_LOUDEST = 0.05  # more noise than this, as a fraction of m00, is no explanation
_SHARES = (0.99, 0.95, 0.9, 0.75)  # that noise should explain; the rest would be other faults
_BEYOND_SCATTER = 3  # failures that would take this many times the scatter between neighbours are no noise
_ENOUGH = 8  # neighbours, to tell their scatter

# Signs for the rows. A mirror in any of the last three rows or columns gives one verdict, so one stands for all.
_FLIPS = {"last": (1, 1, 1, -1), "first": (-1, 1, 1, 1), "all": (-1, -1, -1, -1)}


class Advice(NamedTuple):
    """`options` are those of the command line that follow it."""

    kind: str
    message: str
    options: tuple[str, ...] = ()


def advise(
    cube: Cube,
    counts: Mapping[str, Any],
    tol: Any,
    given: str | None,
    compute: Callable[..., Any],
    partial: bool,
) -> list[Advice]:
    """`counts` are the totals of `summary`, and `given` names the option that set `tol`.

    `compute` reads lazy arrays: a sample of the matrices, and only if there is something to explain.
    """

    def sample() -> np.ndarray:
        return np.concatenate([part.reshape(-1, 4, 4) for part in compute(*sample_matrices(cube))])

    def margins_of(matrices: np.ndarray) -> np.ndarray:
        margins = margin(matrices, partial=partial)
        return np.maximum(margins[~np.isnan(margins)].astype(float), -1e30)

    advice = _without_data(sample, counts, str(cube.obj.attrs.get(MISSING_ELEMENTS_ATTR, "")), partial)
    if (counts["nonphysical_fraction"] or 0) < MOST:
        return advice
    tol = float(compute(np.nanmean(numbers_of(tol)))[0])
    margins = margins_of(matrices := sample())
    if not (margins < -tol).any():
        return advice
    noise = _noise(margins, tol)
    for where, signs in _FLIPS.items():
        flipped = margins_of(matrices * np.array(signs, np.float32)[:, np.newaxis])
        if _passing(flipped, tol) >= _NEARLY_ALL:
            return [*advice, _sign(where, f"makes {_about(_passing(flipped, tol))} of them physical")]
        # A pure sample with the wrong sign still fails with the right one, but by far less.
        if (rest := _noise(flipped, tol)) and rest < _level(margins, _passing(flipped, _tol(rest))) / 3:
            effect = f"leaves only failures that noise of {rest:g} (relative to m00) would explain"
            return [*advice, _sign(where, effect)]
    if not noise:
        return [*advice, _large(margins, tol)]
    typical = _rounded_up(_level(margins[margins < -tol], 0.5))
    if max(cube.pixel_sizes().values(), default=0) >= _ENOUGH:
        found = compute_noise(cube, compute)
        if typical > _BEYOND_SCATTER * found:
            return [*advice, _systematic(typical, found)]
    return [*advice, _small(noise, typical, margins, given, partial)]


def _passing(margins: np.ndarray, tol: float) -> float:
    return float(np.mean(margins >= -tol))


def _about(share: float) -> str:
    return f"about {math.floor(100 * share)} %"


def _tol(noise: float) -> float:
    return noise_tolerance(noise)


def _level(margins: np.ndarray, share: float) -> float:
    """The noise at which a pure sample would have that share of its margins where these are."""
    share = min(share, _SHARES[0])
    return float(np.quantile(-margins, share, method="higher")) / noise_tolerance(1.0, share)


def _noise(margins: np.ndarray, tol: float) -> float | None:
    """The noise that explains as many failures as a believable level can, and at least half of them."""
    for share in _SHARES:
        level = _level(margins, share)
        if 0 < level <= _LOUDEST and 2 * (1 - _passing(margins, _tol(level))) <= 1 - _passing(margins, tol):
            return _rounded_up(level)
    return None


def _rounded_up(value: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit) * unit:.2g}")


def _without_data(
    sample: Callable[[], np.ndarray], counts: Mapping[str, Any], missing: str, partial: bool
) -> list[Advice]:
    if not counts["no_data"]:
        return []
    if (partial or not missing) and counts["no_data"] < counts["total"]:
        return []
    names, present = missing.split(), np.isfinite(matrices := sample()).any(0).ravel()
    if not names and 0 < present.sum() < 16:
        names = [name for name, there in zip(NAMES, present, strict=True) if not there]
        names[-1] += " (counted from 0)"
    if not names:
        message = (
            "Every matrix has a NaN or an infinity, or is all zeros. Check the export, --var and --group."
        )
        return [Advice("no_data", message)]
    lacking = (
        f"Missing elements: {', '.join(names)}. The test needs all sixteen, so a matrix without them counts as "
        "no data."
    )
    if not partial and (status(matrices, partial=True) != status(matrices)).any():
        cure = "Give --partial, or partial=True, to test whether some values for them would make it physical."
        return [Advice("missing_elements", f"{lacking} {cure}", ("--partial",))]
    return [
        Advice("missing_elements", f"{lacking} The measured elements can still be converted and plotted.")
    ]


def _sign(where: str, effect: str) -> Advice:
    if where == "last":
        message = (
            f"Changing the sign of the last row {effect}. These look like Kennaugh matrices, or another sign "
            "convention; any other row or column but the first would do the same, so the data cannot tell which. "
            "For Kennaugh matrices, convert in Python: xr_mueller.from_kennaugh(xr_mueller.open_mueller(path))."
        )
    else:
        part = "every element" if where == "all" else "the first row, or of the first column,"
        message = f"Changing the sign of {part} {effect}. This looks like another sign convention: check the export."
    return Advice("sign", f"Many matrices fail. {message}")


def _systematic(needed: float, found: float) -> Advice:
    message = (
        f"Many matrices fail, and noise is not the cause: it would take {needed:g} on each element (relative to m00) "
        f"to explain the typical failure, but neighbours scatter by {found:.2g} only. The error is systematic, and a "
        "larger tolerance would only hide it. Check the calibration, on air or a mirror, and the dark signal. "
        "If the data was smoothed or interpolated, its noise no longer shows between neighbours."
    )
    return Advice("systematic", message)


def _small(noise: float, typical: float, margins: np.ndarray, given: str | None, partial: bool) -> Advice:
    uneven = (
        f" The noise is uneven: {typical:g} would explain the typical failure." if typical < noise / 2 else ""
    )
    instead = f" in place of your {given}" if given else ""
    message = (
        f"Many matrices fail, but by little: noise of {noise:g} on each element (relative to m00) would explain "
        f"it, since a sample that hardly depolarizes lies on the boundary.{uneven} "
        "If your instrument is that noisy, use "
        f"--noise {noise:g}{instead}, and {_about(_passing(margins, _tol(noise)))} pass."
    )
    if not partial:  # those have no repair
        message += " To move the matrices onto the boundary instead, give --repair to xr-mueller filter."
    return Advice("noise", message, ("--noise", f"{noise:g}"))


def _large(margins: np.ndarray, tol: float) -> Advice:
    message = (
        f"Many matrices fail, with a median margin of {np.median(margins[margins < -tol]):.2g}. Neither noise of "
        f"up to {_LOUDEST:g} (relative to m00) nor one wrong sign explains that. Check the calibration, the order "
        "of the elements, and whether all sixteen are in the same units; --plot FILE shows where they fail."
    )
    return Advice("unexplained", message)


# ---
# The advice of ``xr-mueller check``, in Python.


def diagnose(
    obj: Matrices,
    tol: Tolerance = DEFAULT_TOL,
    *,
    noise: Tolerance | None = None,
    partial: bool = False,
    var: Var = None,
    dims: DimsOption = None,
) -> list[Advice]:
    """Why many matrices fail, or have no data: the advice of ``xr-mueller check``. It computes at once.

    Arguments as for `physical_mask`. For a DataTree, each message starts with the path of its node.

    Returns
    -------
    list
        Empty if there is nothing to explain. Each item has a `kind`, such as "noise", "systematic" or "sign", a
        `message`, and the `options` of the command line that follow it.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> miscalibrated = np.diag([1, 1.03, 1, 1]) + np.random.default_rng(0).normal(0, 1e-4, (1000, 4, 4))
    >>> [advice.kind for advice in xr_mueller.diagnose(miscalibrated)]
    ['systematic']
    """
    if isinstance(obj, xr.DataTree):
        return [
            advice._replace(message=f"In {path!r}: {advice.message}")
            for path, ds in nodes_with_matrices(obj, var, dims).items()
            for advice in diagnose(ds, tol, noise=noise, partial=partial, var=var, dims=dims)
        ]
    import dask

    given = "--noise" if noise is not None else None if tol is DEFAULT_TOL else "--tol"
    tol = resolve_tolerance(tol, noise)
    counted: Any = summary(obj, tol=tol, partial=partial, var=var, dims=dims)
    if isinstance(obj, xr.Dataset | xr.DataArray):
        cube, counted = Cube(obj, var, dims), counted.compute()
    else:
        cube = Cube(labelled_array(obj, var, dims))
    return advise(cube, get_totals(counted), tol, given, dask.compute, partial)
