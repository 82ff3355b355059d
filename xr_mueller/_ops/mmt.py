"""The parameters of the Mueller matrix transformation (MMT), which follow directly from the elements.

Turning the sample about the beam changes only the angles.
"""

import math

from xr_mueller._core.apply import apply
from xr_mueller._core.operation import AZIMUTH_RANGE, SIGNED_RANGE, ColorRange, Output, operation
from xr_mueller._core.signatures import (
    DatasetResult,
    DimsOption,
    Matrices,
    OutArrays,
    VarOption,
    returns_dataset,
)
from xr_mueller._engine import KernelProfile, Lanes, sqrt, where
from xr_mueller._math.algebra import cross4, dot, norm2, scale_by, to_rows, zero_threshold
from xr_mueller._math.rotations import half_angle

_MMT_OUTPUTS = (
    Output("mmt_b", "MMT b"),
    Output("mmt_beta", "MMT β", color_range=SIGNED_RANGE),
    Output("mmt_t1", "MMT t1"),
    Output("mmt_a", "MMT A"),
    Output("mmt_dl", "MMT DL"),
    Output("mmt_pl", "MMT PL"),
    Output("mmt_rl", "MMT rL"),
    Output("mmt_ql", "MMT qL"),
    Output("mmt_cd", "MMT CD", color_range=SIGNED_RANGE),
    Output("mmt_det_b", "MMT det B"),
    Output("mmt_norm_b", "MMT norm of B"),
    Output("mmt_alpha1", "MMT α1", "degree", color_range=ColorRange((0, 90), cyclic=True)),
    Output("mmt_alpha_d", "MMT αD", "degree", color_range=AZIMUTH_RANGE),
    Output("mmt_alpha_p", "MMT αP", "degree", color_range=AZIMUTH_RANGE),
    Output("mmt_alpha_r", "MMT αr", "degree", color_range=AZIMUTH_RANGE),
    Output("mmt_alpha_q", "MMT αq", "degree", color_range=AZIMUTH_RANGE),
    Output("determinant", "normalized determinant", color_range=SIGNED_RANGE),
)


@operation(_MMT_OUTPUTS, profile=KernelProfile.HEAVY)
def _mmt(elements: list[Lanes]) -> list[Lanes]:
    """Compute the parameters from m = M / m00. B is the block of m11, m12, m21 and m22.

    An element that is not finite makes only those parameters NaN in whose formula it stands.
    """
    epsilon = elements[0].epsilon
    threshold = zero_threshold(epsilon)
    finite = [where(abs(value) < math.inf, value, math.nan).to_float64() for value in elements]
    m = to_rows(scale_by(finite, 1 / where(finite[0] > 0, finite[0], math.nan)), 4)

    def to_polar(x: Lanes, y: Lanes) -> tuple[Lanes, Lanes]:
        """Return the length of (x, y), and half of its angle. A vector of length zero has no angle."""
        length = sqrt(x * x + y * y)
        return length, where(length > threshold, half_angle(y, x, epsilon), math.nan)

    b = (m[1][1] + m[2][2]) / 2
    beta = (m[1][2] - m[2][1]) / 2
    t1, two_alpha1 = to_polar((m[1][1] - m[2][2]) / 2, (m[1][2] + m[2][1]) / 2)
    b2_plus_t12 = b * b + t1 * t1
    a = where(b2_plus_t12 > threshold**2, 2 * b * t1 / b2_plus_t12, math.nan)
    dl, alpha_d = to_polar(m[0][1], m[0][2])
    pl, alpha_p = to_polar(m[1][0], m[2][0])
    rl, alpha_r = to_polar(m[2][3], -m[1][3])
    ql, alpha_q = to_polar(-m[3][2], m[3][1])
    cd = m[0][3] + m[3][0]
    det_b = m[1][1] * m[2][2] - m[1][2] * m[2][1]
    norm_b = sqrt(norm2([m[1][1], m[1][2], m[2][1], m[2][2]]))
    determinant = dot(m[3], cross4(m[0], m[1], m[2]))
    angles = [two_alpha1 / 2, alpha_d, alpha_p, alpha_r, alpha_q]
    return [b, beta, t1, a, dl, pl, rl, ql, cd, det_b, norm_b, *angles, determinant]


@returns_dataset
def mmt(
    obj: Matrices, *, var: VarOption = None, dims: DimsOption = None, out: OutArrays = None
) -> DatasetResult:
    """The parameters of the Mueller matrix transformation (MMT), of M / m00. The manual has their formulas.

    A partial matrix gives the parameters that its elements determine. An angle is NaN where the magnitude that it
    belongs to is zero, and all are NaN where m00 is not positive.

    Returns
    -------
    Dataset of `mmt_b`, `mmt_beta`, `mmt_t1`, `mmt_a`, `mmt_dl`, `mmt_pl`, `mmt_rl`, `mmt_ql`, `mmt_cd`, `mmt_det_b`,
    `mmt_norm_b` and `determinant`, which stay the same when the sample is turned; `mmt_alpha1` in [0°, 90°); and
    `mmt_alpha_d`, `mmt_alpha_p`, `mmt_alpha_r` and `mmt_alpha_q` in [0°, 180°)

    Examples
    --------
    >>> import xr_mueller
    >>> result = xr_mueller.mmt(xr_mueller.retarder(40, 25))
    >>> round(float(result["mmt_t1"]), 6), round(float(result["mmt_alpha1"]))
    (0.116978, 25)
    """
    return apply(_mmt, obj, var=var, dims=dims, out=out)
