"""The menu of the explorer: what can be computed from the matrices, and what is stored beside them."""

from collections.abc import Callable, Collection, Mapping
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_mueller._core.maps import get_period
from xr_mueller._core.operation import SIGNED_RANGE, TOL_INPUT, ColorRange, Operation
from xr_mueller._explorer.stored import Layer
from xr_mueller._ops import apply_addable_operation, get_addable_operations
from xr_mueller._ops.decompositions import eigenvalues
from xr_mueller._ops.realizability import MARGIN_OUTPUT, margin
from xr_mueller._plot.scales import Scale, normalize_element

M00_QUANTITY = "m00"
STORED_GROUP = "stored variables"


class Quantity(NamedTuple):
    """An entry of the menu. It has either `compute` or `layer`."""

    name: str
    group: str  # its heading in the menu
    scale: Scale
    # Takes the matrices, the tolerance, and `partial` and the `options` as keywords. It returns one value for each.
    compute: Callable[..., np.ndarray] | None = None
    options: Collection[str] = ()  # the names of the options of its operation
    layer: Layer | None = None
    needs_physical: bool = False  # whether it is NaN for a matrix that fails the test


def create_menu(ds: xr.Dataset, layers: Mapping[str, Layer], *, has_matrices: bool) -> dict[str, Quantity]:
    """Return the quantities by name, with the stored ones first. One of these gives way to a computed name."""
    computed = _list_computed_quantities() if has_matrices else {}
    menu = {}
    for label, layer in layers.items():
        name = f"{label} (stored)" if label in computed else label
        menu[name] = Quantity(name, STORED_GROUP, _choose_layer_scale(ds, label, layer), layer=layer)
    return menu | computed


def _choose_layer_scale(ds: xr.Dataset, label: str, layer: Layer) -> Scale:
    variable = ds.variables[layer.name]
    scale = Scale.from_variable(layer.name, variable.attrs)
    period = get_period(layer.name, variable)
    if period != (scale.period or None):
        scale = scale._replace(color_range=ColorRange((0, period), cyclic=True) if period else ColorRange())
    return scale._replace(title=label) if layer.indexers else scale


@cache
def _list_computed_quantities() -> dict[str, Quantity]:
    quantities = []
    for i, j in np.ndindex(4, 4):
        name = f"m{i}{j}"
        scale = Scale(f"{name} / m00", "", SIGNED_RANGE, magnitude=1)
        if name == M00_QUANTITY:
            scale = Scale(name, "", is_intensity=True)
        quantities.append(Quantity(name, "elements", scale, partial(_compute_element, i, j)))
    margin_scale = Scale.from_output(MARGIN_OUTPUT)._replace(title="margin, λ min / m00")
    quantities.append(Quantity(MARGIN_OUTPUT.name, "eigenvalues", margin_scale, _compute_margin))
    for rank in range(4):
        name = f"eigenvalue {rank}"
        quantities.append(Quantity(name, "eigenvalues", Scale(name, ""), partial(_compute_eigenvalue, rank)))
    for operation in get_addable_operations().values():
        for output in operation.outputs():
            quantity = Quantity(
                output.name,
                operation.name,
                Scale.from_output(output),
                partial(_compute_output, operation, output.name),
                options=operation.options,
                needs_physical=TOL_INPUT in operation.inputs,
            )
            quantities.append(quantity)
    return {quantity.name: quantity for quantity in quantities}


def _compute_element(
    i: int, j: int, matrices: np.ndarray, tol: float | np.ndarray, **_: object
) -> np.ndarray:
    return normalize_element(matrices, i, j)


def _compute_margin(
    matrices: np.ndarray, tol: float | np.ndarray, *, partial: bool, **_: object
) -> np.ndarray:
    return margin(matrices, partial=partial)


def _compute_eigenvalue(rank: int, matrices: np.ndarray, tol: float | np.ndarray, **_: object) -> np.ndarray:
    return eigenvalues(matrices)[..., rank]


def _compute_output(
    operation: Operation, name: str, matrices: np.ndarray, tol: float | np.ndarray, **options: object
) -> np.ndarray:
    return apply_addable_operation(operation, matrices, tol, None, **options)[name]
