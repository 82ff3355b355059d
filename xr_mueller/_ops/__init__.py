"""One file for each operation: its outputs, its formula, and the typed function that users call."""

import importlib
import pkgutil
from functools import cache
from typing import Any, Literal

from xr_mueller._core.apply import apply
from xr_mueller._core.operation import MATRIX, TESTED, TOL, Operation

Addition = Literal["purity", "lu_chipman", "differential", "psi_delta", "h_a_alpha"]
"""The names of `additions`, for type checkers."""


@cache
def operations() -> dict[str, Operation]:
    """All that the files here declare, by name."""
    modules = (importlib.import_module(f"{__name__}.{file.name}") for file in pkgutil.iter_modules(__path__))
    return {op.name: op for module in modules for op in vars(module).values() if isinstance(op, Operation)}


def additions() -> dict[str, Operation]:
    """Those that give a Dataset of scalars, which `filter_store` can add. The smallest comes first."""
    found = [op for op in operations().values() if op.inputs in ((MATRIX,), TESTED) and len(op.outputs()) > 1]
    found = [op for op in found if not any(output.axes for output in op.outputs())]
    return {op.name: op for op in sorted(found, key=lambda op: len(op.outputs()))}


def derive(op: Operation, obj: Any, tol: Any, dims: Any = None, **options: Any) -> Any:
    """Run one of the `additions`, with the tolerance and those of the options that it takes."""
    others = [tol] if TOL in op.inputs else []
    return apply(op, obj, *others, dims=dims, **{k: v for k, v in options.items() if k in op.options})
