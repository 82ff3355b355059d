"""The quantities that the explorer offers."""

from collections.abc import Callable
from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from xr_mueller._core.operation import SIGNED, Operation
from xr_mueller._ops import additions, derive
from xr_mueller._ops.decompositions import eigenvalues
from xr_mueller._ops.realizability import MARGIN, margin
from xr_mueller._plots.scales import Scale, over_m00

M00 = "m00"


class Quantity(NamedTuple):
    """`of` takes matrices, their tolerance, and the options `partial` and `reflection`."""

    group: str
    scale: Scale
    of: Callable[..., np.ndarray]
    reflects: bool = False


def _element(i: int, j: int, matrices: np.ndarray, tol: Any, **_: bool) -> np.ndarray:
    return over_m00(matrices, i, j)


def _margin(matrices: np.ndarray, tol: Any, partial: bool, **_: bool) -> np.ndarray:
    return margin(matrices, partial=partial)


def _eigenvalue(k: int, matrices: np.ndarray, tol: Any, **_: bool) -> np.ndarray:
    return eigenvalues(matrices)[..., k]


def _derived(op: Operation, name: str, matrices: np.ndarray, tol: Any, **options: bool) -> np.ndarray:
    return derive(op, matrices, tol, **options)[name]


@cache
def menu() -> dict[str, Quantity]:
    found = {}
    for i, j in product(range(4), repeat=2):
        scale = Scale(f"m{i}{j} / m00", "", SIGNED, 1) if i or j else Scale(M00, "")
        found[f"m{i}{j}"] = Quantity("elements", scale, partial(_element, i, j))
    found[MARGIN.name] = Quantity(
        "eigenvalues", Scale.of(MARGIN)._replace(title="margin, λ min / m00"), _margin
    )
    for k in range(4):
        found[f"eigenvalue {k}"] = Quantity(
            "eigenvalues", Scale(f"eigenvalue {k}", ""), partial(_eigenvalue, k)
        )
    for op in additions().values():
        for output in op.outputs():
            of = partial(_derived, op, output.name)
            found[output.name] = Quantity(op.name, Scale.of(output), of, "reflection" in op.options)
    return found
