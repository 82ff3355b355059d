"""Tests of physical realizability: masks, status flags, the filter, counts and the margin.

A matrix is physical if λ_min(H) ≥ −tol · m00. The criteria that decide this are in `_math.realizability`.
"""

from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core.apply import apply, apply_for_reduction
from xr_mueller._core.counts import (
    SUMMARY_LONG_NAMES,
    VERDICT_FLAGS,
    Regions,
    find_regions,
    make_status_output,
    resolve_groupings,
    summarize_status,
)
from xr_mueller._core.cube import Cube
from xr_mueller._core.operation import (
    DEFAULT_TOL,
    MATRIX_AND_TOL_INPUTS,
    MUELLER_OUTPUT,
    SIGNED_RANGE,
    Output,
    Tolerance,
    operation,
)
from xr_mueller._core.signatures import (
    ArrayResult,
    DatasetResult,
    DimsOption,
    Matrices,
    OutArray,
    VarOption,
    returns_array,
    returns_dataset,
    returns_same_type,
)
from xr_mueller._engine import InputLanes, KernelProfile, Lanes, Mask, MaskedCopy, minimum, sqrt, when
from xr_mueller._errors import MuellerError
from xr_mueller._math.algebra import flatten, norm2, to_rows
from xr_mueller._math.realizability import (
    DEFAULT_METHOD,
    TOL_SLACK,
    Method,
    choose_test_profile,
    find_measured_part,
    is_physical,
    m00_gain,
    status_flags,
)
from xr_mueller._math.spectrum import compute_eigensystem, scale_to_order_one
from xr_mueller._math.stokes import min_intensity, passes_stokes_test
from xr_mueller._ops.tolerance import resolve_tolerance

By = Hashable | xr.DataArray | np.ndarray | Sequence[Any] | None
"""What `summary` groups its counts by."""


@operation(
    Output("physical", "physically realizable", dtype="bool"), MATRIX_AND_TOL_INPUTS, choose_test_profile
)
def _physical_mask(
    m: InputLanes, tol: Lanes, *, method: Method = DEFAULT_METHOD, partial: bool = False
) -> Mask:
    """Test λ_min(H) ≥ −tol · m00 with the criterion `method`."""
    return is_physical(m, tol, method, partial=partial)


@returns_array
def physical_mask(
    obj: Matrices,
    method: Method = DEFAULT_METHOD,
    tol: Tolerance = DEFAULT_TOL,
    *,
    noise: Tolerance | None = None,
    partial: bool = False,
    var: VarOption = None,
    dims: DimsOption = None,
    out: OutArray = None,
) -> ArrayResult:
    """True where the matrix is physically realizable: λ_min(H) ≥ −tol · m00.

    A matrix with a NaN or an infinity, or of all zeros, has no data, and its mask is False.

    Parameters
    ----------
    obj
        A Dataset, DataArray or DataTree in any layout, or a numpy array of shape (..., 4, 4).
    method
        "cholesky" (the fastest), "eigenvalues", "sylvester", "charpoly" or "pauli". All give the same mask.
    tol
        A number, or a DataArray that is matched by its labels: one per wavelength, say. Where that holds
        NaN, the matrix has no data. See `noise_tolerance`.
    noise
        In place of `tol`: the standard deviation of an element relative to m00, as a number or a DataArray.
    partial
        Also test a matrix that lacks its whole last row, last column or both. It passes if some values for the
        missing elements make it physical.
    var, dims
        The variable (or the prefix of sixteen) and its matrix dimensions, row first, where these are
        ambiguous.
    out
        For numpy input, where to put the result.

    Returns
    -------
    bool DataArray, without the matrix dimensions

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.physical_mask(np.array([np.eye(4), np.diag([1, 1, 1, -1])]))
    array([ True, False])
    """
    tol = resolve_tolerance(tol, noise)
    return apply(_physical_mask, obj, tol, var=var, dims=dims, out=out, method=method, partial=partial)


@operation(make_status_output(VERDICT_FLAGS), MATRIX_AND_TOL_INPUTS, choose_test_profile)
def _status(m: InputLanes, tol: Lanes, *, method: Method = DEFAULT_METHOD, partial: bool = False) -> Lanes:
    """Compute the status flag: physical, nonphysical or no data."""
    passed = is_physical(m, tol, method, partial=partial)
    return status_flags(m, tol, passed, partial=partial)


@returns_array
def status(
    obj: Matrices,
    method: Method = DEFAULT_METHOD,
    tol: Tolerance = DEFAULT_TOL,
    *,
    noise: Tolerance | None = None,
    partial: bool = False,
    var: VarOption = None,
    dims: DimsOption = None,
    out: OutArray = None,
) -> ArrayResult:
    """CF flags as uint8: 1 physical, 2 nonphysical, 3 no data. Arguments as for `physical_mask`.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.status(np.array([np.eye(4), -np.eye(4), np.zeros((4, 4))]))
    array([1, 2, 3], dtype=uint8)
    """
    tol = resolve_tolerance(tol, noise)
    return apply(_status, obj, tol, var=var, dims=dims, out=out, method=method, partial=partial)


FILTERED_OUTPUT = MUELLER_OUTPUT._replace(replaces_matrices=True, copies_values=True)


@operation(FILTERED_OUTPUT, MATRIX_AND_TOL_INPUTS, choose_test_profile)
def _filter(
    m: InputLanes, tol: Lanes, *, method: Method = DEFAULT_METHOD, partial: bool = False
) -> MaskedCopy:
    """Copy the matrix if it is physical, and otherwise give NaN for all its elements."""
    return m.masked_copy(~is_physical(m, tol, method, partial=partial))


@returns_same_type
def filter(
    obj: Matrices,
    method: Method = DEFAULT_METHOD,
    tol: Tolerance = DEFAULT_TOL,
    *,
    noise: Tolerance | None = None,
    partial: bool = False,
    var: VarOption = None,
    dims: DimsOption = None,
    out: OutArray = None,
) -> Matrices:
    """Set every matrix that is not physical to NaN, and leave all else bit for bit as it was.

    Integers come back as float64. Arguments as for `physical_mask`; `out` may be the input itself.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.filter(np.array([np.eye(4), -np.eye(4)]))[:, 0]
    array([[ 1.,  0.,  0.,  0.],
           [nan, nan, nan, nan]])
    """
    tol = resolve_tolerance(tol, noise)
    return apply(_filter, obj, tol, var=var, dims=dims, out=out, method=method, partial=partial)


@returns_dataset
def summary(
    obj: Matrices,
    by: By = None,
    method: Method = DEFAULT_METHOD,
    tol: Tolerance = DEFAULT_TOL,
    *,
    noise: Tolerance | None = None,
    partial: bool = False,
    var: VarOption = None,
    dims: DimsOption = None,
) -> DatasetResult:
    """Count the matrices of each status. Other arguments as for `physical_mask`.

    Parameters
    ----------
    by
        What to group the counts by, or a list of such: a dimension; a named DataArray of labels, for counts by
        region; or the name of a coordinate or variable that holds labels. A matrix whose label is NaN is not
        counted. For numpy input, axes or arrays of labels. A dimension that only `tol` has is always kept.

    Returns
    -------
    Dataset of `total`, `physical`, `nonphysical`, `no_data`, and `nonphysical_fraction` of those with data

    Examples
    --------
    >>> import xr_mueller
    >>> cube = xr_mueller.phantom({"wavelength": 2, "y": 60, "x": 70})
    >>> xr_mueller.summary(cube, by="wavelength").total.values
    array([4200, 4200])
    """
    tol = resolve_tolerance(tol, noise)
    if not isinstance(obj, xr.Dataset | xr.DataArray):
        statuses = status(obj, method, tol, partial=partial, var=var, dims=dims)
        return _summarize_array(np.asarray(statuses), by)
    cube = Cube(obj, var, dims)
    return _summarize_cube(cube, apply_for_reduction(_status, cube, tol, method=method, partial=partial), by)


def _summarize_cube(cube: Cube, statuses: xr.Variable, by: By) -> xr.Dataset:
    """Count the status flags of a cube. Each set of region labels in `by` becomes a dimension of the result."""
    dims = tuple(dim for dim in statuses.dims if dim not in cube.layout.matrix_dims)
    groups = resolve_groupings(by, cube, dims)
    kept_dims = [group for group in groups if not isinstance(group, Regions)]
    tol_only_dims = [dim for dim in dims if dim not in (*cube.layout.pixel_dims, *kept_dims)]

    result_dims = []
    region_codes = {}
    for group in [*groups, *tol_only_dims]:
        if isinstance(group, Regions):
            dim = cube.add_labelled_dim(
                group.name, group.labels, group.attrs, [*kept_dims, *SUMMARY_LONG_NAMES]
            )
            region_codes[dim] = (group.codes, len(group.labels))
            result_dims.append(dim)
        else:
            result_dims.append(group)

    counts = summarize_status(statuses, result_dims, region_codes)
    # A grid mapping can apply only to a result that keeps at least two dimensions of the input.
    on_grid = len(result_dims) - len(region_codes) > 1
    return cube.wrap_results(counts, {}, as_dataset=True, keep_grid_mapping=on_grid)


def _summarize_array(statuses: np.ndarray, by: By) -> dict[str, np.ndarray]:
    """Count the status flags of numpy input. Regions come in the order of their sorted labels."""
    groups: Sequence[Any] = []
    if by is not None:
        groups = by if isinstance(by, list | tuple) else [by]

    axes = tuple(range(statuses.ndim))  # the axis numbers serve as dimension names
    result_dims: list[Hashable] = []
    region_codes: dict[Hashable, tuple[xr.Variable, int]] = {}
    for group in groups:
        if isinstance(group, np.ndarray) and group.shape == statuses.shape:
            regions = find_regions("by", xr.Variable(axes, group))
            dim = f"by {len(result_dims)}"
            region_codes[dim] = (regions.codes, len(regions.labels))
            result_dims.append(dim)
        elif isinstance(group, Integral) and group in range(-statuses.ndim, statuses.ndim):
            result_dims.append(int(group) % statuses.ndim)
        else:
            what = f"labels of shape {np.shape(group)}" if np.ndim(group) else repr(group)
            raise MuellerError(
                f"Cannot count by {what}: the pixels have shape {statuses.shape}. "
                "Give an axis, or labels of that shape."
            )

    unique_dims = list(dict.fromkeys(result_dims))
    counts = summarize_status(xr.Variable(axes, statuses), unique_dims, region_codes)
    return {name: values[()] for name, (_, values, _) in counts.items()}


MARGIN_OUTPUT = Output(
    "margin", "smallest eigenvalue of the coherency matrix over m00", color_range=SIGNED_RANGE
)


@operation(MARGIN_OUTPUT, profile=KernelProfile.HEAVY)
def _margin(m: InputLanes, *, partial: bool = False) -> Lanes:
    """Compute λ_min / |m00|.

    With `partial`, a matrix that lacks its last row or column gets its Stokes margin instead: the minimum of
    (1, a) · M · (1, s) / (4 |m00|) over unit vectors a and s, with zeros for the missing elements. That is the
    largest margin that any completion reaches.
    """
    eigen = compute_eigensystem(m)
    eigenvalue_margin = minimum(*eigen.values) / abs(eigen.m00)
    if not partial:
        return eigenvalue_margin
    part = find_measured_part(m.reload())

    def stokes_margin() -> Lanes:
        measured, _ = scale_to_order_one(flatten(part.three_rows()))
        return min_intensity(to_rows(measured, 4)) / (4 * abs(measured[0]))

    return when(part.is_partial(), stokes_margin, eigenvalue_margin)


@returns_array
def margin(
    obj: Matrices,
    *,
    partial: bool = False,
    var: VarOption = None,
    dims: DimsOption = None,
    out: OutArray = None,
) -> ArrayResult:
    """λ_min / m00: how far inside (positive) or outside (negative) a matrix lies.

    A matrix is physical where this is at least −tol. A negative m00 counts by its magnitude, so that this
    stays true; no data gives NaN. With `partial`, a matrix that lacks its last row or column gets the largest
    margin that any values for the missing elements reach.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.margin(np.array([np.diag([1, 0, 0, 0]), np.diag([1, 1, 1, -1])]))
    array([ 0.25, -0.5 ])
    """
    return apply(_margin, obj, var=var, dims=dims, out=out, partial=partial)


_STOKES_OUTPUT = Output("stokes", "maps Stokes vectors to Stokes vectors", dtype="bool")


@operation(_STOKES_OUTPUT, MATRIX_AND_TOL_INPUTS, KernelProfile.HEAVY)
def _stokes_mask(m: list[Lanes], tol: Lanes) -> Mask:
    """Test that M maps every Stokes vector to a Stokes vector, after m00 is multiplied by 1 + 4 tol."""
    m64 = [value.to_float64() for value in m]
    return passes_stokes_test(to_rows(m64, 4), m00_gain(tol))


@returns_array
def stokes_mask(
    obj: Matrices,
    tol: Tolerance = DEFAULT_TOL,
    *,
    noise: Tolerance | None = None,
    var: VarOption = None,
    dims: DimsOption = None,
    out: OutArray = None,
) -> ArrayResult:
    """True where the matrix maps every Stokes vector to a Stokes vector: the test of Givens and Kostinski.

    It is weaker than realizability, so every physical matrix passes. Arguments as for `physical_mask`.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.stokes_mask(np.array([np.diag([1, 1, 1, -1]), np.diag([1, 1.1, 0, 0])]))
    array([ True, False])
    """
    return apply(_stokes_mask, obj, resolve_tolerance(tol, noise), var=var, dims=dims, out=out)


@operation(
    Output("passive", "physically realizable and passive", dtype="bool", compares_with_one=True),
    MATRIX_AND_TOL_INPUTS,
)
def _passive_mask(m: InputLanes, tol: Lanes) -> Mask:
    """Test that M is physical, and that m00 + √D and m00 + √F are at most 1 + tol.

    D = Σ m_0i² and F = Σ m_i0², for i from 1 to 3.
    """
    m64 = [value.to_float64() for value in m]
    forward_gain = m64[0] + sqrt(norm2(m64[1:4]))
    reverse_gain = m64[0] + sqrt(norm2(m64[4::4]))
    max_gain = tol + (1 + TOL_SLACK)
    return is_physical(m, tol) & (forward_gain <= max_gain) & (reverse_gain <= max_gain)


@returns_array
def passive_mask(
    obj: Matrices,
    tol: Tolerance = DEFAULT_TOL,
    *,
    noise: Tolerance | None = None,
    var: VarOption = None,
    dims: DimsOption = None,
    out: OutArray = None,
) -> ArrayResult:
    """True where the matrix is physical and amplifies no input, forwards or backwards.

    This is for data in absolute units, where m00 is a transmittance or reflectance. The gain may exceed 1
    by `tol`. Arguments as for `physical_mask`.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.passive_mask(np.array([np.eye(4), 1.1 * np.eye(4)]))
    array([ True, False])
    """
    return apply(_passive_mask, obj, resolve_tolerance(tol, noise), var=var, dims=dims, out=out)
