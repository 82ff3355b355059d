"""Cloude and Pottier's entropy, anisotropy and alpha angle."""

import math

from xr_mueller._core.apply import DatasetResult, DimsOption, Matrices, Outs, Var, apply, gives_dataset
from xr_mueller._core.operation import DEFAULT_TOL, Output, Span, operation
from xr_mueller._engine import Lanes, Pace, maximum, minimum, sqrt, where
from xr_mueller._math.algebra import (
    Complex,
    Matrix,
    atan2_degrees,
    dot,
    entropy,
    negligible,
    norm2,
    pair,
    scaled,
    split,
)
from xr_mueller._math.coherency import PAULI, moments_of
from xr_mueller._math.jacobi import diagonalise_real
from xr_mueller._math.rotations import direction
from xr_mueller._math.spectrum import of_order_one

_H_A_ALPHA_OUTPUTS = (
    Output("radar_entropy", "Cloude-Pottier entropy", span=Span((0, 1))),
    Output("anisotropy", "Cloude-Pottier anisotropy", span=Span((0, 1))),
    Output("alpha", "mean Cloude-Pottier alpha angle", "degree", span=Span((0, 90))),
)


def _real(t: list[list[Complex]]) -> Matrix:
    """T3 on the same first axis, and on two others, v and w, that make it real. v lies along its first column."""
    column = split([t[1][0], t[2][0]])
    v = pair(direction(column, [1, 0, 0, 0]))
    tv = [t[k][1] * v[0] + t[k][2] * v[1] for k in (1, 2)]
    first, vv = sqrt(norm2(column)), dot(split(v), split(tv))
    wv = sqrt((v[0] * tv[1] - v[1] * tv[0]).abs2())
    return [[t[0][0].re, first, 0], [first, vv, wv], [0, wv, t[1][1].re + t[2][2].re - vv]]


@operation(_H_A_ALPHA_OUTPUTS, pace=Pace.HEAVY)
def _h_a_alpha(m: list[Lanes]) -> list[Lanes]:
    noise = negligible(m[0].epsilon)
    m, _ = of_order_one(m)
    values, firsts = diagonalise_real(_real(moments_of(m, PAULI[3])), [[1], [0], [0]])
    valid = (minimum(*values) >= -2 * DEFAULT_TOL * m[0]) & (sum(values) > noise)
    values = [maximum(value, 0) for value in values]
    a, b, c = shares = scaled(values, where(valid, 1 / sum(values), math.nan))
    p2, p3 = maximum(minimum(a, b), minimum(maximum(a, b), c)), minimum(a, b, c)
    # The first components of the three eigenvectors make a unit vector, so the other two give each sine.
    u = [first for (first,) in firsts]
    angles = [atan2_degrees(sqrt(norm2([u[k - 1], u[k - 2]])), abs(u[k])) for k in range(3)]
    anisotropy = where(p2 > noise, (p2 - p3) / (p2 + p3), math.nan)
    return [minimum(abs(entropy(shares)), 1), anisotropy, minimum(dot(shares, angles), 90)]


@gives_dataset
def h_a_alpha(obj: Matrices, *, var: Var = None, dims: DimsOption = None, out: Outs = None) -> DatasetResult:
    """Cloude and Pottier's entropy, anisotropy and mean alpha angle, of the coherency matrix T3.

    All are NaN where T3 has a negative eigenvalue beyond the default tolerance. The anisotropy is NaN for a pure
    target, such as a single look: average first, with `smooth` or `coarsen`.

    Returns
    -------
    Dataset of `radar_entropy` and `anisotropy`, from 0 to 1, and `alpha`, from 0° to 90°

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> result = xr_mueller.h_a_alpha(xr_mueller.from_coherency(np.diag([2, 1, 1])))
    >>> round(float(result["radar_entropy"]), 3), round(result["alpha"])
    (0.946, 45)
    """
    return apply(_h_a_alpha, obj, var=var, dims=dims, out=out)
