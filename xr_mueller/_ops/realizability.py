"""How many matrices are physical."""

from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core.apply import (
    ArrayResult,
    DatasetResult,
    DimsOption,
    Matrices,
    Out,
    Var,
    apply,
    apply_to_cube,
    gives_array,
    gives_dataset,
    gives_same,
)
from xr_mueller._core.counts import (
    SUMMARY_NAMES,
    VERDICTS,
    Regions,
    count,
    flag_output,
    groupings,
    regions_of,
)
from xr_mueller._core.cube import Cube
from xr_mueller._core.operation import DEFAULT_TOL, MUELLER, SIGNED, TESTED, Output, Tolerance, operation
from xr_mueller._engine import Blanked, KernelProfile, Lanes, Loaded, Mask, minimum, sqrt, when
from xr_mueller._errors import MuellerError
from xr_mueller._math.algebra import flat, norm2, rows
from xr_mueller._math.realizability import (
    DEFAULT_METHOD,
    SLACK,
    Method,
    flags,
    gain_of,
    pace_of,
    part_of,
    physical,
)
from xr_mueller._math.spectrum import of_order_one, spectrum
from xr_mueller._math.stokes import keeps_stokes, least_intensity
from xr_mueller._ops.noise import resolve_tolerance

# ---
# Which matrices are physical.


@operation(Output("physical", "physically realizable", dtype="bool"), TESTED, pace_of)
def _physical_mask(m: Loaded, tol: Lanes, *, method: Method = DEFAULT_METHOD, partial: bool = False) -> Mask:
    return physical(m, tol, method, partial)


@gives_array
def physical_mask(
    obj: Matrices,
    method: Method = DEFAULT_METHOD,
    tol: Tolerance = DEFAULT_TOL,
    *,
    noise: Tolerance | None = None,
    partial: bool = False,
    var: Var = None,
    dims: DimsOption = None,
    out: Out = None,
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
        Judge a matrix that lacks its whole last row, last column or both: it is physical if some values for
        them make it so.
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
    return apply(
        _physical_mask,
        obj,
        resolve_tolerance(tol, noise),
        var=var,
        dims=dims,
        out=out,
        method=method,
        partial=partial,
    )


# ---
# Which matrices are physical, which are not, and which have no data.


@operation(flag_output(VERDICTS), TESTED, pace_of)
def _status(m: Loaded, tol: Lanes, *, method: Method = DEFAULT_METHOD, partial: bool = False) -> Lanes:
    return flags(m, tol, physical(m, tol, method, partial), partial)


@gives_array
def status(
    obj: Matrices,
    method: Method = DEFAULT_METHOD,
    tol: Tolerance = DEFAULT_TOL,
    *,
    noise: Tolerance | None = None,
    partial: bool = False,
    var: Var = None,
    dims: DimsOption = None,
    out: Out = None,
) -> ArrayResult:
    """CF flags as uint8: 1 physical, 2 nonphysical, 3 no data. Arguments as for `physical_mask`.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.status(np.array([np.eye(4), -np.eye(4), np.zeros((4, 4))]))
    array([1, 2, 3], dtype=uint8)
    """
    return apply(
        _status,
        obj,
        resolve_tolerance(tol, noise),
        var=var,
        dims=dims,
        out=out,
        method=method,
        partial=partial,
    )


# ---
# How far inside or outside a matrix lies.


MARGIN = Output("margin", "smallest eigenvalue of the coherency matrix over m00", span=SIGNED)


@operation(MARGIN, pace=KernelProfile.HEAVY)
def _margin(m: Loaded, *, partial: bool = False) -> Lanes:
    s = spectrum(m)
    whole = minimum(*s.values) / abs(s.m00)
    if not partial:
        return whole
    part = part_of(m.reload())

    def best_completion() -> Lanes:
        measured, _ = of_order_one(flat(part.three_rows()))
        return least_intensity(rows(measured, 4)) / (4 * abs(measured[0]))

    return when(part.is_partial(), best_completion, whole)


@gives_array
def margin(
    obj: Matrices, *, partial: bool = False, var: Var = None, dims: DimsOption = None, out: Out = None
) -> ArrayResult:
    """λ_min / m00: how far inside (positive) or outside (negative) a matrix lies.

    A matrix is physical where this is at least −tol. A negative m00 counts by its magnitude, so that this
    stays true; no data gives NaN. With `partial`, a matrix that lacks its last row or column gets the largest
    margin that any values for them reach.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.margin(np.array([np.diag([1, 0, 0, 0]), np.diag([1, 1, 1, -1])]))
    array([ 0.25, -0.5 ])
    """
    return apply(_margin, obj, var=var, dims=dims, out=out, partial=partial)


# ---
# Which matrices map every Stokes vector to a Stokes vector.


@operation(
    Output("stokes", "maps Stokes vectors to Stokes vectors", dtype="bool"), TESTED, KernelProfile.HEAVY
)
def _stokes_mask(m: list[Lanes], tol: Lanes) -> Mask:
    return keeps_stokes(rows([value.to_float64() for value in m], 4), gain_of(tol))


@gives_array
def stokes_mask(
    obj: Matrices,
    tol: Tolerance = DEFAULT_TOL,
    *,
    noise: Tolerance | None = None,
    var: Var = None,
    dims: DimsOption = None,
    out: Out = None,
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


# ---
# Which matrices amplify no light.


@operation(Output("passive", "physically realizable and passive", dtype="bool", absolute=True), TESTED)
def _passive_mask(m: Loaded, tol: Lanes) -> Mask:
    wide = [value.to_float64() for value in m]
    forward, reverse = (wide[0] + sqrt(norm2(others)) for others in (wide[1:4], wide[4::4]))
    limit = tol + (1 + SLACK)
    return physical(m, tol) & (forward <= limit) & (reverse <= limit)


@gives_array
def passive_mask(
    obj: Matrices,
    tol: Tolerance = DEFAULT_TOL,
    *,
    noise: Tolerance | None = None,
    var: Var = None,
    dims: DimsOption = None,
    out: Out = None,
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


# ---
# NaN in place of the matrices that are not physical.


FILTERED = MUELLER._replace(rewrites=True, copies=True)


@operation(FILTERED, TESTED, pace_of)
def _filter(m: Loaded, tol: Lanes, *, method: Method = DEFAULT_METHOD, partial: bool = False) -> Blanked:
    return m.blanked(~physical(m, tol, method, partial))


@gives_same
def filter(
    obj: Matrices,
    method: Method = DEFAULT_METHOD,
    tol: Tolerance = DEFAULT_TOL,
    *,
    noise: Tolerance | None = None,
    partial: bool = False,
    var: Var = None,
    dims: DimsOption = None,
    out: Out = None,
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
    return apply(
        _filter,
        obj,
        resolve_tolerance(tol, noise),
        var=var,
        dims=dims,
        out=out,
        method=method,
        partial=partial,
    )


# ---
# How many matrices are physical.


By = Hashable | xr.DataArray | np.ndarray | Sequence[Any] | None


@gives_dataset
def summary(
    obj: Matrices,
    by: By = None,
    method: Method = DEFAULT_METHOD,
    tol: Tolerance = DEFAULT_TOL,
    *,
    noise: Tolerance | None = None,
    partial: bool = False,
    var: Var = None,
    dims: DimsOption = None,
) -> DatasetResult:
    """Count the matrices of each status. Other arguments as for `physical_mask`.

    Parameters
    ----------
    by
        What to keep apart, or a list of such: a dimension; a named DataArray of labels, for counts by region;
        or the name of a coordinate or variable that holds labels. A matrix whose label is NaN is not counted.
        For numpy input, axes or arrays of labels. A dimension that only `tol` has is always kept.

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
        return _of_array(np.asarray(status(obj, method, tol, partial=partial, var=var, dims=dims)), by)
    cube = Cube(obj, var, dims)
    flags = apply_to_cube(_status, cube, tol, method=method, partial=partial).variable
    wanted = groupings(by, cube, flags.dims)
    kept = [each for each in wanted if not isinstance(each, Regions)]
    wanted += [dim for dim in flags.dims if dim not in (*cube.layout.pixel_dims, *kept)]
    keep, codes = [], {}
    for each in wanted:
        if isinstance(each, Regions):
            dim = cube.add_labels(each.name, each.labels, each.attrs, [*kept, *SUMMARY_NAMES])
            codes[dim] = each.codes, len(each.labels)
        keep.append(dim if isinstance(each, Regions) else each)
    return cube.labelled(count(flags, keep, codes), {}, dataset=True, on_grid=len(keep) - len(codes) > 1)


def _of_array(flags: np.ndarray, by: Any) -> dict[str, np.ndarray]:
    """Regions come in the order of their sorted labels."""
    keep: list[Any] = []
    codes = {}
    for each in [] if by is None else by if isinstance(by, list | tuple) else [by]:
        if isinstance(each, np.ndarray) and each.shape == flags.shape:
            regions = regions_of("by", xr.Variable(tuple(range(flags.ndim)), each))
            codes[key := f"by {len(keep)}"] = regions.codes, len(regions.labels)
            keep.append(key)
        elif isinstance(each, Integral) and each in range(-flags.ndim, flags.ndim):
            keep.append(int(each) % flags.ndim)
        else:
            what = f"labels of shape {np.shape(each)}" if np.ndim(each) else repr(each)
            raise MuellerError(
                f"Cannot count by {what}: the pixels have shape {flags.shape}. Give an axis, or labels of that shape."
            )
    counts = count(xr.Variable(tuple(range(flags.ndim)), flags), list(dict.fromkeys(keep)), codes)
    return {name: values[()] for name, (_, values, _) in counts.items()}
