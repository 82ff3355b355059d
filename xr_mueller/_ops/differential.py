"""The differential decomposition, which takes all effects as simultaneous."""

import math

from xr_mueller._core.apply import DatasetResult, DimsOption, Matrices, Outs, Var, apply, gives_dataset
from xr_mueller._core.operation import SIGNED, Output, Span, operation
from xr_mueller._engine import Lanes, Pace, where
from xr_mueller._math.algebra import rows, scaled
from xr_mueller._math.logarithm import traceless_logarithm
from xr_mueller._math.rotations import unmirrored
from xr_mueller._math.spectrum import of_order_one

_DIFFERENTIAL_OUTPUTS = tuple(
    Output(name.format(effect), about.format(effect), units, span=span)
    for effect, units, span in (
        ("dichroism", "1", SIGNED),
        ("birefringence", "degree", SIGNED),
        ("depolarization", "1", Span()),
    )
    for name, about in (
        ("linear_{}", "linear {}"),
        ("linear_{}_45", "linear {} at 45 degrees"),
        ("circular_{}", "circular {}"),
    )
)


@operation(_DIFFERENTIAL_OUTPUTS, pace=Pace.HEAVY)
def _differential(m: list[Lanes], *, reflection: bool = False) -> list[Lanes]:
    """Of L = log(M / m00) and Lm = (L − G Lᵀ G) / 2. A multiple of I in L changes none of them."""
    a, _ = of_order_one(unmirrored(m) if reflection else m)
    a[0] = where(a[0] > 0, a[0], math.nan)
    L = traceless_logarithm(rows(a, 4), m[0].epsilon)
    return [
        *((L[0][k] + L[k][0]) / 2 for k in (1, 2, 3)),
        *scaled([(L[i][j] - L[j][i]) / 2 for i, j in ((2, 3), (3, 1), (2, 1))], 180 / math.pi),
        *(L[0][0] - L[k][k] for k in (1, 2, 3)),
    ]


@gives_dataset
def differential(
    obj: Matrices, *, reflection: bool = False, var: Var = None, dims: DimsOption = None, out: Outs = None
) -> DatasetResult:
    """Dichroism, birefringence and depolarization from the logarithm of the matrix, as if they acted at once.

    All are NaN where there is no real principal logarithm: for an eigenvalue that is zero, as a polarizer's, or
    real and negative, as a half-wave plate's.

    Parameters
    ----------
    reflection
        Take out the plain mirror, diag(1, 1, −1, −1), first.

    Returns
    -------
    Dataset of `linear_dichroism`, `linear_dichroism_45` and `circular_dichroism`, and the same three of
    birefringence, in degrees, and of depolarization

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> quarter_wave = np.array([[1, 0, 0, 0], [0, 0, 0, -1], [0, 0, 1, 0], [0, 1, 0, 0]])
    >>> round(xr_mueller.differential(quarter_wave)["linear_birefringence_45"])
    90
    """
    return apply(_differential, obj, var=var, dims=dims, out=out, reflection=reflection)
