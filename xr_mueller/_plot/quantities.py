"""Find the derived quantities of a figure, and other arrays over the same pixels.

A figure takes its values from a `QuantitySource`: either results that the user has computed before, or an operation
that runs on the matrices for this figure.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
import xarray as xr

from xr_mueller._core.align import merge_aligned
from xr_mueller._core.coding import decode_variable
from xr_mueller._core.duck_arrays import dequantify
from xr_mueller._core.formatting import format_units
from xr_mueller._core.grid import is_crs_variable
from xr_mueller._core.layout import find_layout
from xr_mueller._core.operation import COMPONENT_AXIS, DEFAULT_TOL, MATRIX_AXES
from xr_mueller._core.order import Dims
from xr_mueller._core.signatures import DimsOption, Matrices, VarOption
from xr_mueller._errors import MuellerError, NoMatrixError, check_choice, format_names
from xr_mueller._math.realizability import NONPHYSICAL, PHYSICAL, REPAIRED
from xr_mueller._ops import apply_addable_operation, operations
from xr_mueller._pipeline.recipe import STATUS
from xr_mueller._plot.data import (
    SEVERITY_NONPHYSICAL,
    MatrixData,
    PixelData,
    Strides,
    chunk_if_not_in_memory,
    coarsen_to_severity,
    compute_variables,
    to_single_dataset,
)
from xr_mueller._plot.scales import Scale, normalize_element, plottable_outputs

INTENSITY = "m00"  # the name under which `ComputedQuantities` gives that element

Layer: TypeAlias = str | xr.DataArray | np.ndarray
"""An array over the pixels, or the name of a variable."""


class QuantitySource(Protocol):
    """The derived quantities of a figure."""

    scales: dict[Hashable, Scale]  # one for each panel, under the name by which `limits` refers to it
    full_ds: xr.Dataset  # all that the user gave

    @property
    def pixels(self) -> PixelData: ...

    def full_variables(self) -> dict[Hashable, xr.Variable]:
        """Return each quantity at every pixel. The variables are lazy if the data is."""

    def load_subsample(self, strides: Strides, dim_order: Dims) -> dict[Hashable, np.ndarray]:
        """Return each quantity at every n-th pixel."""


class StoredQuantities:
    """Quantities that were computed before, and are the variables of a Dataset. Each component gets a panel."""

    def __init__(self, results: object, names: str | Sequence[str] | None = None) -> None:
        self.full_ds = ds = dequantify(_results_to_dataset(results))
        variables: dict[Hashable, xr.Variable] = {}
        self.scales: dict[Hashable, Scale] = {}
        for name in _select_variables(ds, names):
            variable = decode_variable(ds.variables[name], ds.attrs)
            scale = Scale.from_variable(name, variable.attrs)
            output = plottable_outputs().get(name)
            if output is not None and output.axes and COMPONENT_AXIS.name in variable.dims:
                for k, label in enumerate(ds[COMPONENT_AXIS.name].values):
                    component_name = f"{name} {label}"
                    variables[component_name] = variable[{COMPONENT_AXIS.name: k}]
                    self.scales[component_name] = scale._replace(title=component_name)
            else:
                variables[name] = variable
                self.scales[name] = scale

        dims = max((variable.dims for variable in variables.values()), key=len)
        mismatched = [name for name, variable in variables.items() if set(variable.dims) != set(dims)]
        if mismatched:
            raise MuellerError(
                f"{format_names(mismatched)} does not lie along {format_names(dims)}, "
                "as the other quantities do. Draw it on its own."
            )
        coords = {name: coord for name, coord in ds.coords.variables.items() if set(coord.dims) <= set(dims)}
        self.pixels = PixelData(xr.Dataset(variables, coords), dims)

    def full_variables(self) -> dict[Hashable, xr.Variable]:
        return dict(self.pixels.subsample({}).data_vars.variables)

    def load_subsample(self, strides: Strides, dim_order: Dims) -> dict[Hashable, np.ndarray]:
        variables = self.pixels.subsample(strides).data_vars.variables
        arrays = compute_variables(
            {name: variable.transpose(*dim_order) for name, variable in variables.items()}
        )
        return {name: values.astype(np.result_type(values, np.float32)) for name, values in arrays.items()}


class ComputedQuantities:
    """Outputs of an operation on the matrices. The matrices are subsampled first, so that few are decomposed.

    `INTENSITY` may be among the names too.
    """

    def __init__(
        self, data: MatrixData, operation: str, names: str | Sequence[str], options: Mapping[str, object]
    ) -> None:
        self.pixels = data
        self.full_ds = data.full_ds
        self._operation = operations()[operation]
        self._options = options
        scales = {output.name: Scale.from_output(output) for output in self._operation.outputs()}
        scales[INTENSITY] = Scale("intensity", format_units(data.matrix_attrs), is_intensity=True)
        self.scales: dict[Hashable, Scale] = {
            name: scales[name] for name in _parse_quantity_names(names, list(scales))
        }

    def full_variables(self) -> dict[Hashable, xr.Variable]:
        matrices = self.pixels.subsample({})
        results = apply_addable_operation(
            self._operation, matrices, DEFAULT_TOL, self.pixels.matrix_dims, **self._options
        )
        return {name: results[name].variable for name in self.scales}

    def load_subsample(self, strides: Strides, dim_order: Dims) -> dict[Hashable, np.ndarray]:
        matrices = compute_variables({"matrices": self.pixels.subsample_matrices(strides, dim_order)})[
            "matrices"
        ]
        results = apply_addable_operation(self._operation, matrices, DEFAULT_TOL, None, **self._options)
        results[INTENSITY] = normalize_element(matrices, 0, 0)
        return {name: np.asarray(results[name]) for name in self.scales}


def _holds_only_results(obj: Matrices, var: VarOption, dims: DimsOption) -> bool:
    """Return True for a Dataset with results of ours and without Mueller matrices. It may have radar planes."""
    if not isinstance(obj, xr.Dataset):
        return False
    if not any(name in plottable_outputs() for name in obj.data_vars):
        return False
    try:
        find_layout(obj, var, dims)
    except NoMatrixError:
        return True
    return False


def find_quantities(
    obj: Matrices,
    var: VarOption,
    dims: DimsOption,
    operation: str,
    names: str | Sequence[str],
    options: Mapping[str, object],
) -> QuantitySource:
    """Return the source of these outputs of an operation: the matrices in `obj`, or else the results in `obj`."""
    if not _holds_only_results(obj, var, dims):
        return ComputedQuantities(MatrixData(obj, var, dims), operation, names, options)
    changed = [name for name, value in options.items() if value != operations()[operation].defaults[name]]
    if changed:
        raise MuellerError(
            f"These are results, which {format_names(changed)} cannot change. "
            f"Give it to {operation}(), or draw the matrices."
        )
    assert isinstance(obj, xr.Dataset)
    if INTENSITY in names and INTENSITY not in obj:
        raise MuellerError(
            "These results have no matrices, and so no intensity. Give it as an array instead."
        )
    return StoredQuantities(obj, names)


def _results_to_dataset(results: object) -> xr.Dataset:
    """Convert an xarray object, or the dict that an operation returns for numpy input."""
    if isinstance(results, xr.Dataset | xr.DataArray | xr.DataTree):
        return to_single_dataset(
            results, default_name="values", find_nodes=_find_nodes_with_variables, contents="variables"
        )
    if isinstance(results, Mapping):
        return xr.Dataset({name: xr.DataArray(values) for name, values in results.items()})
    raise MuellerError(
        f"results is {results!r:.60}. Give a Dataset, such as that of lu_chipman(), and names as quantities=."
    )


def _find_nodes_with_variables(tree: xr.DataTree) -> dict[str, xr.Dataset]:
    return {node.path: node.to_dataset() for node in tree.subtree if node.data_vars}


def _select_variables(ds: xr.Dataset, names: str | Sequence[str] | None) -> Sequence[Hashable]:
    """Return the variables to draw: those named, or else our own outputs, or else the user's other arrays."""
    numeric_names = [
        name
        for name, variable in ds.data_vars.variables.items()
        if variable.dtype.kind in "biuf" and not is_crs_variable(name, variable)
    ]
    if names is not None:
        return _parse_quantity_names(names, numeric_names)
    output_names = [name for name in numeric_names if name in plottable_outputs()]
    if output_names:
        return output_names

    matrix_dims = {side.name for side in MATRIX_AXES}
    other_names = [name for name in numeric_names if not matrix_dims <= set(ds[name].dims)]
    if not other_names:
        raise MuellerError(
            "There are no derived quantities to draw. Compute some first, as in plot.maps(ds.mueller.lu_chipman())."
        )
    max_ndim = max(ds[name].ndim for name in other_names)
    return [name for name in other_names if ds[name].ndim == max_ndim]


def _parse_quantity_names(names: str | Sequence[str], choices: list[Any]) -> list[str]:
    """Return the names without duplicates. Raise if one is unknown, or if there is none."""
    names = [names] if isinstance(names, str) else list(names)
    for name in names or [""]:
        check_choice("quantity", name, choices or ["none"])
    return list(dict.fromkeys(names))


def find_layer(source: QuantitySource, layer: Layer, argument: str) -> xr.Variable:
    """Return an array that the user gave as `argument`, decoded and with the dimensions of the pixels."""
    pixels = source.pixels
    if isinstance(layer, str):
        check_choice(argument, layer, [str(name) for name in source.full_ds.variables])
        layer = source.full_ds[layer]
    elif not isinstance(layer, xr.DataArray):
        shape = tuple(map(pixels.dim_size, pixels.dims))
        if np.shape(layer) != shape:
            raise MuellerError(
                f"{argument} has the shape {np.shape(layer)}, and the pixels are ({pixels.format_sizes()}). "
                "Give an array of that shape, or a DataArray."
            )
        layer = xr.DataArray(layer, dims=pixels.dims)

    array = layer.squeeze(drop=True).reset_coords(drop=True)
    if array.dtype.kind not in "biuf" or not set(array.dims) <= set(pixels.dims):
        raise MuellerError(
            f"{argument} has {array.dtype} values along ({', '.join(map(str, array.dims))}), and the pixels are "
            f"({pixels.format_sizes()}). Give one number for each pixel."
        )
    sizes = {dim: pixels.dim_size(dim) for dim in pixels.dims}
    labels = {dim: pixels.ds[dim].variable for dim in sizes if dim in pixels.ds.indexes}
    template = xr.DataArray(np.broadcast_to(0, tuple(sizes.values())), labels, pixels.dims)
    merged = merge_aligned({argument: array, "the data": template})[[argument]]
    return decode_variable(chunk_if_not_in_memory(dequantify(merged)).variables[argument], {}).set_dims(sizes)


def load_layer(variable: xr.Variable, strides: Strides, dim_order: Dims) -> np.ndarray:
    """Return every n-th pixel of a result of `find_layer`, as floats."""
    subsample = variable.isel({dim: slice(None, None, stride) for dim, stride in strides.items()})
    return compute_variables({"values": subsample.transpose(*dim_order)})["values"].astype(float)


def find_status(source: QuantitySource, obj: object) -> xr.Variable:
    """Return the flags that a filtered store records: those beside the quantities, or else those of `obj`."""
    for ds in (source.full_ds, obj):
        if isinstance(ds, xr.Dataset) and STATUS in ds.variables:
            return find_layer(source, ds[STATUS], STATUS)
    raise MuellerError(
        f"mark_repaired needs the variable {STATUS!r}, and there is none. Draw the whole Dataset that filter_store "
        "has written with a repair, and choose what to show with quantities=."
    )


def load_repaired(status: xr.Variable, strides: Strides, dim_order: Dims) -> np.ndarray:
    """Return, for each cell of `strides` pixels, whether any of them was repaired."""
    flags = xr.where(status == REPAIRED, np.uint8(NONPHYSICAL), np.uint8(PHYSICAL))
    severity = coarsen_to_severity(flags, strides).transpose(*dim_order)
    return compute_variables({"severity": severity})["severity"] == SEVERITY_NONPHYSICAL
