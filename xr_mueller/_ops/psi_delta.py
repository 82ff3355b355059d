"""The angles of ellipsometry."""

import math

from xr_mueller._core.apply import DatasetResult, DimsOption, Matrices, Outs, Var, apply, gives_dataset
from xr_mueller._core.operation import Output, Span, operation
from xr_mueller._engine import Lanes, Pace, maximum, minimum, sqrt, where
from xr_mueller._math.algebra import atan2_degrees, negligible
from xr_mueller._math.rotations import half_angle
from xr_mueller._math.spectrum import dominant

_PSI_DELTA_OUTPUTS = tuple(
    Output(angle.lower() + suffix, f"{angle} of {element} / J11", "degree", span=span)
    for suffix, element in (("", "J00"), ("_ps", "J01"), ("_sp", "J10"))
    for angle, span in (("Psi", Span()), ("Delta", Span((0, 360), cyclic=True)))
)


@operation(_PSI_DELTA_OUTPUTS, pace=Pace.HEAVY)
def _psi_delta(m: list[Lanes]) -> list[Lanes]:
    """J / J11 = tan Ψ exp(iΔ)"""
    (*others, ss), _ = dominant(m)
    below, results = sqrt(ss.abs2()), []
    for element in others:
        above, ratio = sqrt(element.abs2()), element * ss.conj()
        psi, delta = atan2_degrees(above, below), 2 * half_angle(ratio.im, ratio.re, m[0].epsilon)
        results.append(where(maximum(above, below) > negligible(m[0].epsilon), psi, math.nan))
        results.append(where(minimum(above, below) > negligible(m[0].epsilon), delta, math.nan))
    return results


@gives_dataset
def psi_delta(obj: Matrices, *, var: Var = None, dims: DimsOption = None, out: Outs = None) -> DatasetResult:
    """Ψ in [0°, 90°] and Δ in [0°, 360°), of J00 / J11 = tan Ψ exp(iΔ), with J as `to_jones` gives it.

    Index 0 is p, and 1 is s. Δ is NaN where either element is zero, and Ψ where both are.

    Returns
    -------
    Dataset of `psi` and `delta`; for anisotropic samples, `psi_ps` and `delta_ps` of J01 / J11, and `psi_sp`
    and `delta_sp` of J10 / J11

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> angles = xr_mueller.psi_delta(xr_mueller.from_jones(np.diag([1j, 3**0.5])))
    >>> round(angles["psi"]), round(angles["delta"])
    (30, 90)
    """
    return apply(_psi_delta, obj, var=var, dims=dims, out=out)
