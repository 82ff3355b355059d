"""The advice of ``xr-mueller check``, in Python."""

from typing import Any

import xarray as xr

from xr_mueller._core.apply import DimsOption, Matrices, Var, nodes_with_matrices
from xr_mueller._core.counts import totals
from xr_mueller._core.cube import Cube
from xr_mueller._core.numpy_arrays import labelled_array
from xr_mueller._core.operation import DEFAULT_TOL, Tolerance
from xr_mueller._ops.advice import Advice, advise
from xr_mueller._ops.noise_tolerance import tolerance_of
from xr_mueller._ops.summary import summary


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
    tol = tolerance_of(tol, noise)
    counted: Any = summary(obj, tol=tol, partial=partial, var=var, dims=dims)
    if isinstance(obj, xr.Dataset | xr.DataArray):
        cube, counted = Cube(obj, var, dims), counted.compute()
    else:
        cube = Cube(labelled_array(obj, var, dims))
    return advise(cube, totals(counted), tol, given, dask.compute, partial)
