"""Declare an operation: a formula, with its inputs, its options and its outputs.

The decorator `operation` turns a formula into an `Operation`. Binding that to options and core shapes gives a
`BoundOperation`, which is the kernel that the engine compiles and runs. The inputs and outputs that many operations
share, the Mueller matrix and the tolerance, are declared here too.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping
from copy import copy
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, get_args

import numpy as np
import xarray as xr

from xr_mueller._core.duck_arrays import as_plain_ratio, check_unscaled, masked_to_nan
from xr_mueller._core.order import Basis
from xr_mueller._engine.kernel import Axes, CoreSpec, Kernel, KernelProfile
from xr_mueller._errors import MuellerError, check_choice, check_flag

if TYPE_CHECKING:
    from pint import Unit

INPUT_UNITS = None
"""As the `units` of an `Output`: the output has the units of the first input."""

DEFAULT_TOL = 1e-6

Tolerance = float | np.ndarray | xr.DataArray

PERIOD_ATTR = "period"
"""The attribute of a cyclic quantity, such as 180 for an azimuth in degrees."""

# Each declared output that is not a matrix, by its name and its long name. The search for a matrix skips these.
_known_results: dict[tuple[str, str], Output] = {}


class Axis(NamedTuple):
    """A dimension that a result gains. Its labels count from 0."""

    name: str  # if the input uses this name already, the dimension gets the prefix "mueller_"
    long_name: str  # of its coordinate
    size: int = 4
    partner: str = ""  # the other dimension of the same matrix. If either needs the prefix, both get it


class Input(NamedTuple):
    """An input of an operation. The first input gives the results their labels and their precision."""

    # What error messages call the input.
    name: str
    # The core shapes that it may have, all with the same number of axes. None stands for any size.
    shapes: tuple[tuple[int | None, ...], ...] = ((),)
    # As in `CoreSpec`: None is the working precision, and "complex" is complex numbers of that precision.
    dtype: str | None = None
    # For every input but the first: a function that validates the value and returns it as numbers.
    check: Callable[[Any], Any] = np.asarray
    # For the first input: the labels that its core dimensions may have. They give the order of its rows and columns.
    basis: Basis | None = None

    @property
    def core_ndim(self) -> int:
        """The number of core axes."""
        return len(self.shapes[0])

    def fits(self, core_shape: Axes) -> bool:
        """Return whether the input may have this core shape."""
        if len(core_shape) != self.core_ndim:
            return False
        for shape in self.shapes:
            if all(allowed in (None, size) for allowed, size in zip(shape, core_shape, strict=True)):
                return True
        return False

    def format_shapes(self) -> str:
        """Format the allowed core shapes for a message: "3 × 3 or 4 × 4"."""
        return " or ".join(" × ".join(str(size or "n") for size in shape) for shape in self.shapes)


class ColorRange(NamedTuple):
    """How a figure maps a quantity to colours."""

    limits: tuple[float, float] | None = None  # the lowest and the highest value. None: follow the data
    cyclic: bool = False  # the lowest and the highest value mean the same, as 0° and 180° of an azimuth do
    signed: bool = False  # zero belongs in the middle of the scale


class Output(NamedTuple):
    """A variable in the result of an operation."""

    name: str
    long_name: str
    # The `units` attribute, or `INPUT_UNITS`.
    units: str | None = "1"
    # The dimensions that it has in addition to those of the pixels.
    axes: tuple[Axis, ...] = ()
    # None is the dtype of the first input, as a float.
    dtype: str | None = None
    # Further attributes.
    extra_attrs: Mapping[str, Any] = {}
    # For the first output only: it takes the place of the input matrices, in their layout.
    replaces_matrices: bool = False
    # For matrices that are made from something else: a new array is (..., row, col) in memory too, as a store is.
    is_packed: bool = False
    # Each value is either the value of the input or NaN, so each variable may keep its own precision.
    copies_values: bool = False
    # If this is not 0, the output has the pint units of the input to this power, whatever `units` says.
    units_power: float = 0
    # The formula compares the input with 1, so an input in percent is refused.
    compares_with_one: bool = False
    # How figures show it.
    color_range: ColorRange = ColorRange()

    @property
    def period(self) -> float | None:
        """The period of a cyclic quantity, whose colours run once around it. None for any other."""
        limits = self.color_range.limits
        return float(limits[1] - limits[0]) if self.color_range.cyclic and limits else None

    def pint_units(self, input_units: Unit | None) -> Any:
        """Return the pint units that follow from those of the input, or None if the output is no Quantity."""
        if input_units is None:
            return None
        if self.units_power:
            return input_units**self.units_power
        return input_units if self.units is INPUT_UNITS else None

    def attrs(self, input_units: object = "1") -> dict[str, Any]:
        """Return the attributes of the variable. They are copies, so that no two results share a value."""
        further = {key: copy(value) for key, value in self.extra_attrs.items()}
        if self.period:
            further[PERIOD_ATTR] = self.period
        return {"long_name": self.long_name, "units": self.units or input_units, **further}


DeclaredOutputs = Output | tuple[Output, ...]

MATRIX_AXES = (
    Axis("row", "outgoing Stokes component", partner="col"),
    Axis("col", "incoming Stokes component", partner="row"),
)
"""The two dimensions of a Mueller matrix."""

COMPONENT_AXIS = Axis("component", "rank of the eigenvalue, largest first")
SIGNED_RANGE = ColorRange(signed=True)
AZIMUTH_RANGE = ColorRange((0, 180), cyclic=True)

MATRIX_INPUT = Input("obj", ((4, 4),))
"""As the first input: Mueller matrices in any layout. The formula gets their elements, row by row."""

MUELLER_OUTPUT = Output("mueller_matrix", "Mueller matrix", INPUT_UNITS, MATRIX_AXES)
PACKED_MUELLER_OUTPUT = MUELLER_OUTPUT._replace(is_packed=True)


def operation(
    outputs: DeclaredOutputs | Callable[..., DeclaredOutputs],
    inputs: tuple[Input, ...] = (MATRIX_INPUT,),
    profile: KernelProfile | Callable[..., KernelProfile] = KernelProfile.LIGHT,
    error_message: str | None = None,
) -> Callable[[Callable[..., Any]], Operation]:
    """Return a decorator that turns a formula into an `Operation`.

    The formula takes a value for each of the `inputs`. It returns the value of its one output, or a list with a value
    for each of the `outputs`; `Kernel` describes these values. `outputs` and `profile` may be functions, which are
    called with the options as keywords. With an `error_message`, the formula returns a list that ends with one more
    value: a mask of the pixels that are invalid.
    """

    def decorate(formula: Callable[..., Any]) -> Operation:
        return Operation(formula, inputs, outputs, profile, error_message)

    return decorate


class Operation:
    """A formula, with all that is needed to run it on any array and to label its results.

    The options of an operation are the keyword-only parameters of its formula, each a `bool` or a `Literal`. They
    are constants in the compiled kernel. An option called `normalised` is set by `apply`: it is True if m00 is not
    stored, and so is 1.
    """

    def __init__(
        self,
        formula: Callable[..., Any],
        inputs: tuple[Input, ...],
        outputs: DeclaredOutputs | Callable[..., DeclaredOutputs],
        profile: KernelProfile | Callable[..., KernelProfile],
        error_message: str | None = None,
    ) -> None:
        self.formula = formula
        self.error_message = error_message
        self.inputs = inputs
        self.name = formula.__name__.lstrip("_")
        self.__module__ = formula.__module__  # where pickle looks the operation up
        # The default of each option.
        self.defaults: dict[str, Any] = formula.__kwdefaults__ or {}
        # The choices of each option. A bool has an empty tuple.
        self.options = {name: get_args(formula.__annotations__[name]) for name in self.defaults}
        self._outputs = outputs
        self._profile = profile
        self._bound_cache: dict[tuple[object, ...], BoundOperation] = {}
        register_results(*self.outputs())

    @property
    def is_conversion(self) -> bool:
        """Whether its results are the matrix in another form, and not quantities that are derived from it."""
        return self.name.startswith(("to_", "from_"))

    def __reduce__(self) -> str:
        """Pickle by reference: the decorator has put the operation in its module, under the name of the formula."""
        return self.formula.__name__

    def outputs(self, **options: object) -> tuple[Output, ...]:
        """Return the outputs for these options. An option that is not given has its default."""
        outputs = self._outputs(**self.defaults | options) if callable(self._outputs) else self._outputs
        return (outputs,) if isinstance(outputs, Output) else outputs

    def bind(self, core_shapes: tuple[Axes, ...], options: Mapping[str, object]) -> BoundOperation:
        """Return the kernel for these options, and for inputs with these core shapes. Raise on an invalid option.

        Equal arguments give the same object, so that each kernel is compiled once.
        """
        options = {**self.defaults, **options}
        try:
            return self._bound_cache[core_shapes, *options.values()]
        except (KeyError, TypeError):  # TypeError: an invalid value that has no hash
            pass
        for name, choices in self.options.items():
            if choices:
                check_choice(name, options[name], choices)
            else:
                options[name] = check_flag(name, options[name])
        bound = self._make_bound(core_shapes, options)
        # With setdefault, threads that arrive together all get the same kernel.
        return self._bound_cache.setdefault((core_shapes, *options.values()), bound)

    def _make_bound(self, core_shapes: tuple[Axes, ...], options: dict[str, Any]) -> BoundOperation:
        """Build the kernel for options that have been checked."""
        outputs = self.outputs(**options)

        def formula(*inputs: object) -> Any:
            results = self.formula(*inputs, **options)
            return results if len(outputs) > 1 or self.error_message else [results]

        input_specs = tuple(
            CoreSpec(shape, spec.dtype) for shape, spec in zip(core_shapes, self.inputs, strict=True)
        )
        result_specs = tuple(
            CoreSpec(tuple(axis.size for axis in output.axes), output.dtype, output.is_packed)
            for output in outputs
        )
        profile = self._profile(**options) if callable(self._profile) else self._profile
        # The cache on disk sees changes only in our own source, so a formula from elsewhere gets no key.
        is_ours = self.__module__.startswith("xr_mueller.")
        cache_key = f"{self.__module__}.{self.name} {options}" if is_ours else None
        return BoundOperation(
            formula,
            input_specs,
            result_specs,
            profile,
            outputs[0].replaces_matrices,
            cache_key,
            self.error_message,
            self,
            options,
            outputs,
        )


@dataclass(frozen=True, eq=False)
class BoundOperation(Kernel):
    """An operation with fixed options and core shapes. It goes into dask graphs, and pickles by reference."""

    operation: Operation  # from which it was made
    options: dict[str, Any]  # the value of every option
    outputs: tuple[Output, ...]  # for these options

    def check_units(self, units: Unit | None) -> None:
        """Raise if the input is in a scaled ratio, such as percent, and the formula compares it with 1."""
        if units is not None and any(output.compares_with_one for output in self.outputs):
            check_unscaled(units, f"{self.operation.name} compares it with 1")

    def __reduce__(self) -> tuple[Callable[..., BoundOperation], tuple[object, ...]]:
        core_shapes = tuple(spec.shape for spec in self.inputs)
        return self.operation.bind, (core_shapes, self.options)


def make_square_axes(kind: str, size: int) -> tuple[Axis, Axis]:
    """Return the row and the column of another `kind` of matrix, such as "Jones".

    They have names of their own, so that this matrix and a Mueller matrix fit in one Dataset.
    """
    row, col = f"{kind.lower()}_row", f"{kind.lower()}_col"
    return (
        Axis(row, f"row of the {kind} matrix", size, partner=col),
        Axis(col, f"column of the {kind} matrix", size, partner=row),
    )


def register_results(*outputs: Output) -> None:
    """Record outputs, so that the search for a matrix skips them. An `Operation` does this for its own outputs."""
    _known_results.update({(each.name, each.long_name): each for each in outputs if len(each.axes) < 2})


def is_known_result(name: Hashable, attrs: Mapping[Hashable, object]) -> bool:
    return find_known_result(name, attrs) is not None


def find_known_result(name: Hashable, attrs: Mapping[Hashable, object]) -> Output | None:
    """Return our output, other than a matrix, of which a variable has both the name and the long name.

    One of the two is not enough: arithmetic can pass the attributes of a result on to a matrix.
    """
    if name == MUELLER_OUTPUT.name or not attrs:  # the usual cases, which need no search
        return None
    long_name = str(attrs.get("long_name"))
    for (known_name, known_long_name), output in _known_results.items():
        if long_name == known_long_name and _has_result_name(name, known_name):
            return output
    return None


def is_name_of_cyclic_result(name: Hashable) -> bool:
    return any(output.period and _has_result_name(name, output.name) for output in _known_results.values())


def resembles_known_result(name: Hashable, attrs: Mapping[Hashable, object]) -> bool:
    """Return whether a variable has the name or the long name of one of our results that is not a matrix."""
    long_name = str(attrs.get("long_name"))
    return any(
        long_name == known_long_name or _has_result_name(name, known_name)
        for known_name, known_long_name in _known_results
    )


def _has_result_name(name: Hashable, result_name: str) -> bool:
    """Return whether a variable is called `result_name`, also in a group or with the prefix that avoids a clash."""
    base_name = str(name).rpartition("/")[2]
    return result_name in (base_name, base_name.removeprefix("mueller_"))


def check_tolerance(value: object, name: str = "tol") -> Any:
    """Return a tolerance as a float or a numpy array. Raise unless its values are finite and not negative.

    An array may hold NaN, which stands for no data. A single number may not be NaN.
    """
    if type(value) is float and 0 <= value < math.inf:
        return value
    plain = as_plain_ratio(value, name)
    is_number = isinstance(plain, Real) and not isinstance(plain, bool)
    values = masked_to_nan(float(plain) if is_number else plain)
    if values.dtype.kind not in "iuf":
        raise MuellerError(f"{name} is {plain!r:.60}. Give a number, or a DataArray of numbers.")
    if values.size and not (values.min() >= 0 and values.max() < math.inf):
        invalid = values if is_number else values[(values < 0) | (values == math.inf)]
        if invalid.size:
            raise MuellerError(
                f"{name} {'holds' if values.ndim else 'is'} {invalid.flat[0]}. "
                "It is relative to m00: give finite numbers from 0 up."
            )
    return values if values.ndim else float(values)


def get_tolerance_values(tol: object) -> Any:
    """Return the values of a tolerance without labels or units. A lazy tolerance stays lazy."""
    return as_plain_ratio(tol.data if isinstance(tol, xr.DataArray) else tol, "tol")


TOL_INPUT = Input("tol", dtype="float64", check=check_tolerance)

MATRIX_AND_TOL_INPUTS = (MATRIX_INPUT, TOL_INPUT)
"""The inputs of an operation that tests the matrices."""

TOL_OUTPUT = Output("tol", "tolerance on the smallest eigenvalue over m00")
register_results(TOL_OUTPUT)
