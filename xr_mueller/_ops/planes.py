"""`to_planes`: Mueller matrices as the images that other radar software reads."""

from typing import Literal

import numpy as np

from xr_mueller._core.apply import apply
from xr_mueller._core.operation import INPUT_UNITS, Output, operation
from xr_mueller._core.signatures import (
    DatasetResult,
    DimsOption,
    Matrices,
    OutArrays,
    VarOption,
    returns_dataset,
)
from xr_mueller._engine import Lanes
from xr_mueller._math.coherency import LEXICOGRAPHIC_BASES, PAULI_BASES, moments_from_mueller
from xr_mueller._math.spectrum import scale_to_order_one

PlanesKind = Literal["T3", "C3", "T4", "C4"]
"""A radar coherency or covariance matrix, with its number of rows."""


def _list_outputs(kind: PlanesKind) -> tuple[Output, ...]:
    """Return the planes of the upper triangle, row by row."""
    letter, size = kind[0], int(kind[1])
    matrix = "radar coherency matrix" if letter == "T" else "radar covariance matrix"
    outputs = []
    for i, j in zip(*np.triu_indices(size), strict=True):
        name = f"{letter}{i + 1}{j + 1}"
        if i == j:
            outputs.append(Output(name, f"{name} of the {matrix}", INPUT_UNITS))
        else:
            outputs.append(Output(f"{name}_real", f"real part of {name} of the {matrix}", INPUT_UNITS))
            outputs.append(Output(f"{name}_imag", f"imaginary part of {name} of the {matrix}", INPUT_UNITS))
    return tuple(outputs)


@operation(_list_outputs)
def _to_planes(m: list[Lanes], *, kind: PlanesKind = "T3") -> list[Lanes]:
    """Compute the upper triangle of 2 B H Bᴴ, where B is the Pauli or the lexicographic basis."""
    size = int(kind[1])
    m, unit = scale_to_order_one(m)
    moments = moments_from_mueller(m, (PAULI_BASES if kind[0] == "T" else LEXICOGRAPHIC_BASES)[size])
    planes = []
    for i in range(size):
        planes.append(moments[i][i].re)
        for j in range(i + 1, size):
            planes += [moments[i][j].re, moments[i][j].im]
    return [plane * unit for plane in planes]


@returns_dataset
def to_planes(
    obj: Matrices,
    kind: PlanesKind = "T3",
    *,
    var: VarOption = None,
    dims: DimsOption = None,
    out: OutArrays = None,
) -> DatasetResult:
    """The radar matrix T3, C3, T4 or C4 as real images, named as PolSARpro, SNAP and polsartools name them.

    The values are those of `to_coherency` and `to_covariance`. `export` writes them as GeoTIFF.

    Returns
    -------
    Dataset of the upper triangle: `T11`, `T12_real`, `T12_imag` and so on

    Examples
    --------
    >>> import xr_mueller
    >>> list(xr_mueller.to_planes(xr_mueller.phantom(), "C3"))[:4]
    ['C11', 'C12_real', 'C12_imag', 'C13_real']
    """
    return apply(_to_planes, obj, var=var, dims=dims, out=out, kind=kind)
