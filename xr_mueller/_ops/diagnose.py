"""Explain why many matrices fail the test or have no data: `diagnose`, and the advice of ``xr-mueller check``.

The advice rests on a sample of the matrices, whose cost does not grow with the cube. For failures, the causes are
tried in this order: a wrong sign convention, a systematic error, and noise. `traps` has the advice that does not
depend on failures.
"""

import math
import random
from collections.abc import Hashable, Mapping, Sequence
from itertools import accumulate
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core.apply import find_matrix_nodes
from xr_mueller._core.counts import FLAG_NAMES, compute_totals
from xr_mueller._core.cube import Cube
from xr_mueller._core.names import MISSING_ELEMENTS_ATTR
from xr_mueller._core.numpy_arrays import wrap_numpy_matrices
from xr_mueller._core.operation import DEFAULT_TOL, Tolerance, get_tolerance_values
from xr_mueller._core.radar_planes import use_radar_planes
from xr_mueller._core.signatures import DimsOption, Matrices, VarOption
from xr_mueller._ops.conversions import cube_to_matrix
from xr_mueller._ops.gaps import list_unmeasured
from xr_mueller._ops.noise import ComputeArrays, compute_noise
from xr_mueller._ops.realizability import margin, status, summary
from xr_mueller._ops.tolerance import noise_tolerance, resolve_tolerance
from xr_mueller._ops.traps import Advice, find_mirror, find_negative_determinants, find_unnormalized

# Failures get advice if at least this fraction of the matrices with data fails.
MIN_FAILED_FRACTION_FOR_ADVICE = 0.5

_MAX_SAMPLE_MATRICES = 2**16
_MAX_SAMPLE_CHUNKS = 32

# A change of sign explains the failures if at least this fraction of the matrices passes after it.
_MIN_PASS_FRACTION_AFTER_FLIP = 0.9
# The signs of the four rows, for each change of sign that is tried. Negating any one of the last three rows or
# columns gives the same verdict, so "last" stands for all six.
_ROW_SIGNS = {"last": (1, 1, 1, -1), "first": (-1, 1, 1, 1), "all": (-1, -1, -1, -1)}

_MAX_PLAUSIBLE_NOISE = 0.05  # relative to m00
# The fractions of the matrices that noise should explain, tried in this order. The rest would have other faults.
_NOISE_QUANTILES = (0.99, 0.95, 0.9, 0.75)
# Failures are systematic if they would need more noise than this many times the scatter between neighbours.
_MAX_NOISE_PER_SCATTER = 3
_MIN_NEIGHBOURS = 8  # along one dimension, to estimate the scatter


def diagnose(
    obj: Matrices,
    tol: Tolerance = DEFAULT_TOL,
    *,
    noise: Tolerance | None = None,
    partial: bool = False,
    var: VarOption = None,
    dims: DimsOption = None,
) -> list[Advice]:
    """Why matrices fail, have no data, or would mislead an analysis: the advice of ``xr-mueller check``. Not lazy.

    Arguments as for `physical_mask`. For a DataTree, each message starts with the path of its node.

    Returns
    -------
    list
        Empty if there is nothing to explain. Each item has a `kind`, such as "noise", "systematic" or "sign", a
        `message`, and the `options` of the command line that apply the advice.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> miscalibrated = np.diag([1, 1.03, 1, 1]) + np.random.default_rng(0).normal(0, 1e-4, (1000, 4, 4))
    >>> [advice.kind for advice in xr_mueller.diagnose(miscalibrated)]
    ['systematic']
    """
    if isinstance(obj, xr.DataTree):
        findings = []
        for path, ds in find_matrix_nodes(obj, var, dims).items():
            for advice in diagnose(ds, tol, noise=noise, partial=partial, var=var, dims=dims):
                findings.append(advice._replace(message=f"In {path!r}: {advice.message}"))
        return findings
    import dask

    tol_option = None
    if noise is not None:
        tol_option = "--noise"
    elif tol is not DEFAULT_TOL:
        tol_option = "--tol"
    tol = resolve_tolerance(tol, noise)

    if isinstance(obj, xr.Dataset | xr.DataArray):
        obj, var = use_radar_planes(obj, var, dims)
        cube = Cube(obj, var, dims)
    else:
        cube = Cube(wrap_numpy_matrices(obj, var, dims))
    counts = summary(obj, tol=tol, partial=partial, var=var, dims=dims)
    lazy_counts = {name: xr.DataArray(counts[name]).data for name in FLAG_NAMES.values() if name in counts}
    # Together, so that a lazy cube is read once.
    computed_counts, sample = dask.compute(lazy_counts, sample_matrices(cube))
    return advise(
        cube, compute_totals(computed_counts), sample, tol, tol_option, dask.compute, partial=partial
    )


def advise(
    cube: Cube,
    totals: Mapping[str, Any],
    sample: Sequence[np.ndarray],
    tol: Tolerance,
    tol_option: str | None,
    compute: ComputeArrays,
    partial: bool,
) -> list[Advice]:
    """Return the advice for a cube that has been tested: on missing data, on failures, and then on other traps.

    `totals` are the totals of `summary`, and `sample` is the computed result of `sample_matrices`. `tol_option` is
    the command-line option with which the user set `tol`, if any. `compute` reads lazy arrays.
    """
    matrices = np.concatenate([np.empty((0, 4, 4)), *(np.reshape(part, (-1, 4, 4)) for part in sample)])
    findings = [_explain_missing_data(cube, totals, matrices, partial=partial)]
    failed_fraction = totals["nonphysical_fraction"] or 0  # None if no matrix has data
    if failed_fraction >= MIN_FAILED_FRACTION_FOR_ADVICE:
        (mean_tol,) = compute(np.nanmean(get_tolerance_values(tol)))
        findings.append(
            _explain_failures(cube, matrices, float(mean_tol), tol_option, compute, partial=partial)
        )
    # The retardance and the determinant have no meaning while the matrices themselves are in doubt.
    if not any(advice and advice.kind in ("sign", "unexplained") for advice in findings):
        # A tolerance for each pixel is not read again for this, since that could take another pass over the data.
        sample_tol = float(tol) if isinstance(tol, Real) else DEFAULT_TOL
        findings += [find_mirror(matrices), find_negative_determinants(matrices, sample_tol)]
    findings.append(find_unnormalized(matrices))
    return [advice for advice in findings if advice is not None]


def _explain_missing_data(
    cube: Cube, totals: Mapping[str, Any], matrices: np.ndarray, *, partial: bool
) -> Advice | None:
    """Return advice if no matrix has data, or if matrices have no data because the source lacks some elements."""
    if not totals["no_data"]:
        return None
    missing_attr = str(cube.obj.attrs.get(MISSING_ELEMENTS_ATTR, ""))
    some_have_data = totals["no_data"] < totals["total"]
    if some_have_data and (partial or not missing_attr):
        return None

    missing = missing_attr.split() or _find_missing_elements(matrices)
    if not missing:
        message = (
            "Every matrix has a NaN or an infinity, or is all zeros. Check the export, --var and --group."
        )
        return Advice("no_data", message)

    cause = (
        f"Missing elements: {', '.join(missing)}. The test needs all sixteen, so a matrix without them counts as "
        "no data."
    )
    if not partial and (status(matrices, partial=True) != status(matrices)).any():
        hint = "Give --partial, or partial=True, to test whether some values for them would make it physical."
        return Advice("missing_elements", f"{cause} {hint}", ("--partial",))
    return Advice("missing_elements", f"{cause} The measured elements can still be converted and plotted.")


def _find_missing_elements(matrices: np.ndarray) -> list[str]:
    """Return the names, for a message, of the elements that are finite in no matrix. Empty if that is all sixteen."""
    names = list_unmeasured(matrices)
    if names:
        names[-1] += " (counted from 0)"
    return names


def _explain_failures(
    cube: Cube,
    matrices: np.ndarray,
    tol: float,
    tol_option: str | None,
    compute: ComputeArrays,
    *,
    partial: bool,
) -> Advice | None:
    """Return the most likely cause of the failures, or None if no matrix in the sample fails."""
    margins = _compute_margins(matrices, partial=partial)
    failed_margins = margins[margins < -tol]
    if not failed_margins.size:
        return None

    sign_advice = _try_sign_changes(matrices, margins, tol, partial=partial)
    if sign_advice is not None:
        return sign_advice
    noise = _find_plausible_noise(margins, tol)
    if noise is None:
        return _make_unexplained_advice(failed_margins)

    typical_noise = _round_up(_infer_noise(failed_margins, 0.5))
    if max(cube.pixel_sizes().values(), default=0) >= _MIN_NEIGHBOURS:
        scatter = compute_noise(cube, compute)
        if typical_noise > _MAX_NOISE_PER_SCATTER * scatter:
            return _make_systematic_advice(typical_noise, scatter)
    return _make_noise_advice(noise, typical_noise, margins, tol_option, partial=partial)


def _try_sign_changes(
    matrices: np.ndarray, margins: np.ndarray, tol: float, *, partial: bool
) -> Advice | None:
    """Return advice if changing the sign of some rows explains the failures. `margins` are those of `matrices`."""
    for flipped_rows, signs in _ROW_SIGNS.items():
        flipped = matrices * np.array(signs, np.float32)[:, np.newaxis]
        new_margins = _compute_margins(flipped, partial=partial)
        passed = _pass_fraction(new_margins, tol)
        if passed >= _MIN_PASS_FRACTION_AFTER_FLIP:
            return _make_sign_advice(flipped_rows, f"makes {_format_percent(passed)} of them physical")

        # A noisy pure sample still fails with the right sign, but far less noise explains its failures then.
        new_noise = _find_plausible_noise(new_margins, tol)
        if new_noise is None:
            continue
        old_noise = _infer_noise(margins, _pass_fraction(new_margins, noise_tolerance(new_noise)))
        if new_noise < old_noise / 3:
            effect = f"leaves only failures that noise of {new_noise:g} (relative to m00) would explain"
            return _make_sign_advice(flipped_rows, effect)
    return None


def _compute_margins(matrices: np.ndarray, *, partial: bool) -> np.ndarray:
    """Return the margins of the matrices that have data, in float64, with −∞ replaced by a finite number."""
    margins = margin(matrices, partial=partial)
    return np.maximum(margins[~np.isnan(margins)].astype(float), -1e30)


def _pass_fraction(margins: np.ndarray, tol: float) -> float:
    return float(np.mean(margins >= -tol))


def _infer_noise(margins: np.ndarray, quantile: float) -> float:
    """Return the noise at which −margin of a pure sample has the same quantile as it has in these margins."""
    quantile = min(quantile, max(_NOISE_QUANTILES))
    return float(np.quantile(-margins, quantile, method="higher")) / noise_tolerance(1.0, quantile)


def _find_plausible_noise(margins: np.ndarray, tol: float) -> float | None:
    """Return the plausible noise level that explains the most failures, or None if none explains half of them."""
    failed_now = 1 - _pass_fraction(margins, tol)
    for quantile in _NOISE_QUANTILES:
        noise = _infer_noise(margins, quantile)
        if 0 < noise <= _MAX_PLAUSIBLE_NOISE:
            failed_at_noise = 1 - _pass_fraction(margins, noise_tolerance(noise))
            if 2 * failed_at_noise <= failed_now:
                return _round_up(noise)
    return None


def _round_up(value: float) -> float:
    """Round a positive number up to two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit) * unit:.2g}")


def _format_percent(fraction: float) -> str:
    return f"about {math.floor(100 * fraction)} %"


def _make_sign_advice(flipped_rows: str, effect: str) -> Advice:
    """Describe a wrong sign. `flipped_rows` is a key of `_ROW_SIGNS`, and `effect` says what changing it does."""
    if flipped_rows == "last":
        message = (
            f"Changing the sign of the last row {effect}. These look like Kennaugh matrices, or another sign "
            "convention; any other row or column but the first would do the same, so the data cannot tell which. "
            "For Kennaugh matrices, convert in Python: xr_mueller.from_kennaugh(xr_mueller.open_mueller(path))."
        )
    else:
        part = "every element" if flipped_rows == "all" else "the first row, or of the first column,"
        message = f"Changing the sign of {part} {effect}. This looks like another sign convention: check the export."
    return Advice("sign", f"Many matrices fail. {message}")


def _make_systematic_advice(typical_noise: float, scatter: float) -> Advice:
    """Describe failures that would need far more noise than the scatter between neighbours shows."""
    message = (
        f"Many matrices fail, and noise is not the cause: it would take {typical_noise:g} on each element "
        f"(relative to m00) to explain the typical failure, but neighbours scatter by {scatter:.2g} only. "
        "The error is systematic, and a larger tolerance would only hide it. "
        "Check the calibration, on air or a mirror, and the dark signal. "
        "If the data was smoothed or interpolated, its noise no longer shows between neighbours."
    )
    return Advice("systematic", message)


def _make_noise_advice(
    noise: float, typical_noise: float, margins: np.ndarray, tol_option: str | None, *, partial: bool
) -> Advice:
    """Recommend ``--noise``. `noise` explains most failures, and `typical_noise` the median failure."""
    sentences = [
        f"Many matrices fail, but by little: noise of {noise:g} on each element (relative to m00) would explain "
        "it, since a sample that hardly depolarizes lies on the boundary."
    ]
    if typical_noise < noise / 2:
        sentences.append(f"The noise is uneven: {typical_noise:g} would explain the typical failure.")
    instead = f" in place of your {tol_option}" if tol_option else ""
    passed = _format_percent(_pass_fraction(margins, noise_tolerance(noise)))
    sentences.append(f"If your instrument is that noisy, use --noise {noise:g}{instead}, and {passed} pass.")
    if not partial:  # partial matrices have no repair
        sentences.append(
            "To move the matrices onto the boundary instead, give --repair to xr-mueller filter."
        )
    return Advice("noise", " ".join(sentences), ("--noise", f"{noise:g}"))


def _make_unexplained_advice(failed_margins: np.ndarray) -> Advice:
    """Describe failures that neither noise nor a wrong sign explains."""
    message = (
        f"Many matrices fail, with a median margin of {np.median(failed_margins):.2g}. "
        f"Neither noise of up to {_MAX_PLAUSIBLE_NOISE:g} (relative to m00) nor one wrong sign explains that. "
        "Check the calibration, the order of the elements, and whether all sixteen are in the same units; "
        "--plot FILE shows where they fail."
    )
    return Advice("unexplained", message)


def sample_matrices(cube: Cube, *, by_chunk: bool = False) -> list[Any]:
    """Return arrays (..., 4, 4) that sample the cube on a regular grid. They are lazy if the cube is lazy.

    The grid covers the whole cube. If the cube has many chunks, it covers only some of them, with one array each.
    With `by_chunk`, each array comes from one chunk also if there are few.
    """
    sizes = cube.pixel_sizes()
    if 0 in sizes.values():
        return []
    stored_chunks = cube.variables[-1].chunksizes
    chunks = {dim: stored_chunks.get(dim, (size,)) for dim, size in sizes.items()}
    if math.prod(map(len, chunks.values())) <= _MAX_SAMPLE_CHUNKS and not by_chunk:
        chunks = {dim: (size,) for dim, size in sizes.items()}  # treat the cube as one chunk

    chunk_grid = [len(lengths) for lengths in chunks.values()]
    n_chunks = math.prod(chunk_grid)
    # Choose at random, because every n-th chunk could always have the same wavelength. The seed is fixed, so that
    # the advice is repeatable.
    chosen = random.Random(0).sample(range(n_chunks), min(n_chunks, _MAX_SAMPLE_CHUNKS))
    chunk_shape = {dim: max(lengths) for dim, lengths in chunks.items()}
    steps = _choose_steps(chunk_shape, _MAX_SAMPLE_MATRICES // len(chosen))
    edges = {dim: [0, *accumulate(lengths)] for dim, lengths in chunks.items()}

    elements = xr.Dataset(dict(zip(cube.layout.names, cube.variables, strict=True)))
    parts = []
    for number in chosen:
        region = {}
        for dim, k in zip(chunks, np.unravel_index(number, chunk_grid), strict=True):
            region[dim] = slice(edges[dim][k] + steps[dim] // 2, edges[dim][k + 1], steps[dim])
        parts.append(cube_to_matrix(Cube(elements.isel(region), layout=cube.layout)).data)
    return parts


def _choose_steps(sizes: Mapping[Hashable, int], max_points: int) -> dict[Hashable, int]:
    """Return a step for each dimension, so that the grid has at most `max_points`. Short dimensions get step 1.

    >>> _choose_steps({"y": 1000, "x": 1000, "wavelength": 3}, 300)
    {'wavelength': 1, 'y': 100, 'x': 100}
    """
    steps = {}
    for k, dim in enumerate(sorted(sizes, key=sizes.__getitem__)):
        # Share the points equally among the dimensions that are left, starting with the shortest.
        points_per_dim = int(max_points ** (1 / (len(sizes) - k)))
        steps[dim] = math.ceil(sizes[dim] / points_per_dim)
        max_points //= math.ceil(sizes[dim] / steps[dim])
    return steps
