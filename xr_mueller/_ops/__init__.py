"""The operations on Mueller matrices, grouped by subject.

Most operations have three parts, which stand together in their module:

1. the `Output`s, which declare the variables of the result;
2. the formula, a function under `@operation`. It computes the result for one matrix, and gives the operation its
   name. Its argument `m` is the list of the sixteen elements, row by row;
3. the public function, which passes the formula and the user's data to `apply`.

This module lists the declared operations, for code that chooses an operation by name.
"""

import importlib
import pkgutil
from functools import cache
from typing import Any

from xr_mueller._core.apply import apply
from xr_mueller._core.operation import MATRIX_AND_TOL_INPUTS, MATRIX_INPUT, TOL_INPUT, Operation, Tolerance
from xr_mueller._core.signatures import Matrices


@cache
def operations() -> dict[str, Operation]:
    """Return every operation that a module of this package declares, by name."""
    by_name = {}
    for module_info in pkgutil.iter_modules(__path__):
        module = importlib.import_module(f"{__name__}.{module_info.name}")
        for value in vars(module).values():
            if isinstance(value, Operation):
                by_name[value.name] = value
    return by_name


def get_addable_operations() -> dict[str, Operation]:
    """Return the operations that give a Dataset of scalars for each matrix, by name, with the fewest outputs first."""
    addable = [op for op in operations().values() if _is_addable(op)]
    addable.sort(key=lambda op: len(op.outputs()))
    return {op.name: op for op in addable}


def apply_addable_operation(
    op: Operation, obj: Matrices, tol: Tolerance, dims: Any = None, **options: Any
) -> Any:
    """Apply an operation of Mueller matrices. It gets `tol` and each of the `options` only if it takes them."""
    other_inputs = [tol] if TOL_INPUT in op.inputs else []
    known_options = {name: value for name, value in options.items() if name in op.options}
    return apply(op, obj, *other_inputs, dims=dims, **known_options)


def _is_addable(op: Operation) -> bool:
    """Return True if the operation analyses Mueller matrices, and gives a Dataset of scalars for each matrix."""
    if op.inputs not in ((MATRIX_INPUT,), MATRIX_AND_TOL_INPUTS):
        return False
    outputs = op.outputs()
    return len(outputs) > 1 and not op.is_conversion and not any(output.axes for output in outputs)
