"""How an operation is declared: its inputs, its options and its outputs, around its formula."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, get_args

import numpy as np
import xarray as xr

from xr_mueller._core.duck_arrays import as_number, masked_to_nan, require_unscaled
from xr_mueller._core.order import Basis
from xr_mueller._engine.kernel import Axes, CoreSpec, Kernel, KernelProfile
from xr_mueller._errors import MuellerError, check_choice, check_flag

# ---
# How an operation is declared: its inputs, its options and its outputs, around its formula.


AS_INPUT = None  # the units of the first input


class Axis(NamedTuple):
    """A dimension that a result gains, labelled from 0. Where its name is taken, its `partner` gives way too."""

    name: str
    long_name: str
    size: int = 4
    partner: str = ""


_ROW = Axis("row", "outgoing Stokes component", partner="col")
SIDES = (_ROW, Axis("col", "incoming Stokes component", partner="row"))


def square_axes(kind: str, size: int) -> tuple[Axis, Axis]:
    """Those of another matrix than Mueller's. With names of their own, it can lie beside that in a Dataset."""
    row, col = f"{kind.lower()}_row", f"{kind.lower()}_col"
    return Axis(row, f"row of the {kind} matrix", size, col), Axis(
        col, f"column of the {kind} matrix", size, row
    )


COMPONENT = Axis("component", "rank of the eigenvalue, largest first")


class Input(NamedTuple):
    """`shapes` are the core shapes that it may have, all of one length; None in them stands for any size.

    The first input gives the results their labels and their precision. Each other one goes through `check`.
    With a `basis`, the labels on the core dimensions of the first input give the order of its rows and columns.
    """

    name: str
    shapes: tuple[tuple[int | None, ...], ...] = ((),)
    dtype: str | None = None
    check: Callable[[Any], Any] = np.asarray
    basis: Basis | None = None

    @property
    def rank(self) -> int:
        return len(self.shapes[0])

    def fits(self, core: Axes) -> bool:
        return len(core) == self.rank and any(
            all(size in (None, n) for size, n in zip(shape, core, strict=True)) for shape in self.shapes
        )

    def spans(self) -> str:
        return " or ".join(" × ".join(str(size or "n") for size in shape) for shape in self.shapes)


MATRIX = Input("obj", ((4, 4),))
"""As the first input: Mueller matrices in any layout. The formula gets their elements, row by row."""


class ColorRange(NamedTuple):
    """How a quantity is put on a scale. Without `ends`, the scale follows the values."""

    ends: tuple[float, float] | None = None
    cyclic: bool = False  # the two ends are one
    signed: bool = False  # zero belongs in the middle


SIGNED = ColorRange(signed=True)


class Output(NamedTuple):
    """A variable of the result. Without a `dtype` it has that of the first input, as a float."""

    name: str
    long_name: str
    units: str | None = "1"
    axes: tuple[Axis, ...] = ()
    dtype: str | None = None
    more: Mapping[str, Any] = {}  # further attributes
    rewrites: bool = False  # for a first output: it takes the place of the matrices, in their layout
    copies: bool = False  # its values are the input's or NaN, so each variable may keep its precision
    power: float = 0  # with `units` of its own: it still has those of a pint input, to this power
    absolute: bool = False  # it compares the input with 1, so that 50 % is not 50
    span: ColorRange = ColorRange()

    def pint_units(self, of_input: Any) -> Any:
        """None for a result that is no Quantity."""
        if of_input is None or not (self.units is AS_INPUT or self.power):
            return None
        return of_input ** (self.power or 1)

    def attrs(self, input_units: Any = "1") -> dict[str, Any]:
        more = {key: copy(value) for key, value in self.more.items()}
        return {"long_name": self.long_name, "units": self.units or input_units, **more}


MUELLER = Output("mueller_matrix", "Mueller matrix", AS_INPUT, SIDES)

RESULTS: set[tuple[str, str]] = set()
"""The name and the long name of each declared output that is no matrix. The search for a matrix skips them."""


def register_results(*outputs: Output) -> None:
    """Add outputs to RESULTS. An `Operation` does this for its own."""
    RESULTS.update((output.name, output.long_name) for output in outputs if len(output.axes) < 2)


class Operation:
    """A formula, with all that is needed to run it on any array and to label what it gives.

    Its options are the keyword-only parameters of the formula, each a `bool` or a `Literal`. They are fixed
    when it is compiled. One called `normalised` is told whether m00 is 1 and not stored.
    """

    def __init__(self, formula: Any, inputs: tuple[Input, ...], outputs: Any, pace: Any) -> None:
        self.formula, self.inputs, self._outputs, self._pace = formula, inputs, outputs, pace
        self.name, self.__module__ = formula.__name__.lstrip("_"), formula.__module__
        self.defaults: dict[str, Any] = formula.__kwdefaults__ or {}
        self.options = {name: get_args(formula.__annotations__[name]) for name in self.defaults}
        self._jobs: dict[Any, BoundOperation] = {}
        register_results(*self.outputs())

    def __reduce__(self) -> str:
        return self.formula.__name__

    def outputs(self, **options: Any) -> tuple[Output, ...]:
        outputs = self._outputs(**self.defaults | options) if callable(self._outputs) else self._outputs
        return (outputs,) if isinstance(outputs, Output) else outputs

    def job(self, cores: tuple[Axes, ...], options: Mapping[str, Any]) -> BoundOperation:
        """The operation for these options, and for inputs with these core shapes."""
        options = {**self.defaults, **options}
        try:
            return self._jobs[cores, *options.values()]
        except (KeyError, TypeError):  # new choices, or an invalid one that has no hash
            pass
        for name, choices in self.options.items():
            if choices:
                check_choice(name, options[name], choices)
            else:
                options[name] = check_flag(name, options[name])
        # setdefault, so that threads that race get one kernel, which is compiled once.
        return self._jobs.setdefault((cores, *options.values()), self._new_job(cores, options))

    def _new_job(self, cores: tuple[Axes, ...], options: dict[str, Any]) -> BoundOperation:
        outputs = self.outputs(**options)

        def formula(*inputs: Any) -> Any:
            results = self.formula(*inputs, **options)
            return results if len(outputs) > 1 else [results]

        inputs = tuple(CoreSpec(core, each.dtype) for core, each in zip(cores, self.inputs, strict=True))
        results = tuple(CoreSpec(tuple(axis.size for axis in each.axes), each.dtype) for each in outputs)
        pace = self._pace(**options) if callable(self._pace) else self._pace
        ours = self.__module__.startswith("xr_mueller.")
        identity = f"{self.__module__}.{self.name} {options}" if ours else None
        return BoundOperation(
            formula, inputs, results, pace, outputs[0].rewrites, identity, self, options, outputs
        )


@dataclass(frozen=True, eq=False)
class BoundOperation(Kernel):
    """An operation with all its choices made. It goes into a dask graph, and pickles by reference."""

    operation: Operation
    options: dict[str, Any]
    outputs: tuple[Output, ...]

    def check_units(self, units: Any) -> None:
        if units is not None and any(output.absolute for output in self.outputs):
            require_unscaled(units, f"{self.operation.name} compares it with 1")

    def __reduce__(self) -> Any:
        return self.operation.job, (tuple(form.shape for form in self.inputs), self.options)


def operation(
    outputs: Any, inputs: tuple[Input, ...] = (MATRIX,), pace: Any = KernelProfile.MEMORY
) -> Callable[[Any], Operation]:
    """Declare an operation by its formula. `outputs`, one or a tuple, and `pace` may be functions of the options.

    The formula takes a value for each input, and returns that of the output, or a list of them: see `Kernel`.
    """
    return lambda formula: Operation(formula, inputs, outputs, pace)


# ---
# The tolerance, as an input of operations.


DEFAULT_TOL = 1e-6
Tolerance = float | np.ndarray | xr.DataArray


def checked(value: Any, name: str = "tol") -> Any:
    """A number or a numpy array of them, finite and not negative. In an array, NaN stands for no data."""
    if type(value) is float and 0 <= value < math.inf:
        return value
    value = as_number(value, name)
    values = masked_to_nan(float(value) if isinstance(value, Real) and not isinstance(value, bool) else value)
    if values.dtype.kind not in "iuf":
        raise MuellerError(f"{name} is {value!r:.60}. Give a number, or a DataArray of numbers.")
    if values.size and not (values.min() >= 0 and values.max() < math.inf):
        bad = values[(values < 0) | (values == math.inf) | isinstance(value, Real)]
        if bad.size:
            raise MuellerError(
                f"{name} {'holds' if values.ndim else 'is'} {bad.flat[0]}. "
                "It is relative to m00: give finite numbers from 0 up."
            )
    return values if values.ndim else float(values)


def numbers_of(tol: Any) -> Any:
    """Without labels or units; lazy, if it is."""
    return as_number(tol.data if isinstance(tol, xr.DataArray) else tol, "tol")


TOL = Input("tol", dtype="float64", check=checked)
TESTED = (MATRIX, TOL)
"""The inputs of an operation that tests the matrices."""
TOL_VARIABLE = Output("tol", "tolerance on the smallest eigenvalue over m00")
register_results(TOL_VARIABLE)
