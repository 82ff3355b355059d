"""Jones matrices from Mueller matrices."""

from xr_mueller._core.apply import ArrayResult, DimsOption, Matrices, Out, Var, apply, gives_array
from xr_mueller._core.operation import Output, operation, square_axes
from xr_mueller._engine import Lanes, Pace, sqrt, where
from xr_mueller._math.algebra import Complex
from xr_mueller._math.spectrum import dominant

_JONES = Output(
    "jones_matrix",
    "Jones matrix of the dominant component",
    "1",
    square_axes("Jones", 2),
    "complex",
    power=0.5,
)
_SIZEABLE = 1e-3  # of the norm. The phase of a smaller element is too easily that of noise.


@operation(_JONES, pace=Pace.HEAVY)
def _to_jones(m: list[Lanes]) -> tuple[list[Lanes], list[Lanes]]:
    u, amplitude = dominant(m)
    first = [u[3].re, u[3].im]
    for z in u[2::-1]:
        first = where(z.abs2() > _SIZEABLE**2, [z.re, z.im], first)
    phase = Complex(*first).conj()
    jones = [z * phase * (amplitude / sqrt(phase.abs2())) for z in u]
    return [z.re for z in jones], [z.im for z in jones]


@gives_array
def to_jones(obj: Matrices, *, var: Var = None, dims: DimsOption = None, out: Out = None) -> ArrayResult:
    """The complex 2 × 2 Jones matrix of the dominant pure component. `from_jones` takes it back.

    Its common phase is free: the first element above a thousandth of the norm is made real and positive. It is
    NaN where no component dominates, as for an ideal depolarizer.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.to_jones(np.diag([4, 4, -4, -4])).real.diagonal()
    array([ 2., -2.])
    """
    return apply(_to_jones, obj, var=var, dims=dims, out=out)
