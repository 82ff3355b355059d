"""Radar coherency matrices from Mueller matrices."""

from typing import Literal

import numpy as np

from xr_mueller._core.apply import ArrayResult, DimsOption, Matrices, Out, Var, apply, gives_array
from xr_mueller._core.operation import AS_INPUT, Output, operation, square_axes
from xr_mueller._engine import Lanes
from xr_mueller._math.algebra import flat
from xr_mueller._math.coherency import PAULI, moments_of
from xr_mueller._math.spectrum import of_order_one

Size = Literal[3, 4]


def radar_output(kind: str, basis: str, size: int) -> Output:
    axes = square_axes(kind, size)
    return Output(f"{kind}_matrix", f"radar {kind} matrix", AS_INPUT, axes, "complex", {"basis": basis})


def in_basis(m: list[Lanes], basis: np.ndarray) -> tuple[list[Lanes], list[Lanes]]:
    m, unit = of_order_one(m)
    entries = flat(moments_of(m, basis))
    return [z.re * unit for z in entries], [unit.like(z.im) * unit for z in entries]


@operation(lambda size: radar_output("coherency", "pauli", size))
def _to_coherency(m: list[Lanes], *, size: Size = 3) -> tuple[list[Lanes], list[Lanes]]:
    return in_basis(m, PAULI[size])


@gives_array
def to_coherency(
    obj: Matrices, size: Size = 3, *, var: Var = None, dims: DimsOption = None, out: Out = None
) -> ArrayResult:
    """The radar coherency matrix T3 or T4, in the Pauli basis: the inverse of `from_coherency`.

    T3 leaves out what is not reciprocal, of which a monostatic radar has nothing.

    Examples
    --------
    >>> import numpy as np, xr_mueller
    >>> xr_mueller.to_coherency(np.eye(4)).real.diagonal()
    array([2., 0., 0.])
    """
    return apply(_to_coherency, obj, var=var, dims=dims, out=out, size=size)
