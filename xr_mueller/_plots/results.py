"""The derived quantities to be drawn: those that the user has computed, or those that we compute for a figure."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import xarray as xr

from xr_mueller._core.apply import DimsOption
from xr_mueller._core.coding import decoded
from xr_mueller._core.duck_arrays import dequantified
from xr_mueller._core.operation import COMPONENT, DEFAULT_TOL
from xr_mueller._core.order import Dims
from xr_mueller._errors import MuellerError, NoMatrix, check_choice, listing
from xr_mueller._io.geo import is_crs
from xr_mueller._ops import derive, operations
from xr_mueller._plots.drawn import one_dataset
from xr_mueller._plots.pixels import Pixels
from xr_mueller._plots.reduce import Steps, loaded
from xr_mueller._plots.scales import Scale, derived
from xr_mueller._plots.scene import Scene

Names = str | Sequence[str]


class Results(Protocol):
    """`scales` has one for each panel, under the name that `limits` gives it."""

    scales: dict[Hashable, Scale]

    @property
    def pixels(self) -> Pixels: ...

    def whole(self) -> dict[Hashable, xr.Variable]:
        """Lazy, if the source is."""

    def sample(self, steps: Steps, order: Dims) -> dict[Hashable, np.ndarray]:
        """Every n-th value."""


class Given:
    """Results that are the variables of a Dataset."""

    def __init__(self, obj: Any, quantities: Names | None = None) -> None:
        ds = dequantified(_as_results(obj))
        numbers = [
            name
            for name, v in ds.data_vars.variables.items()
            if v.dtype.kind in "biuf" and not is_crs(name, v)
        ]
        if quantities is None:
            names = [name for name in numbers if name in derived()] or _plainest(ds, numbers)
        else:
            names = _chosen(quantities, numbers)
        variables: dict[Hashable, xr.Variable] = {}
        self.scales: dict[Hashable, Scale] = {}
        for name in names:
            variable = decoded(ds.variables[name], ds.attrs)
            scale = Scale.for_variable(name, variable.attrs)
            if name in derived() and derived()[name].axes and COMPONENT.name in variable.dims:
                for k, label in enumerate(ds[COMPONENT.name].values):
                    variables[part := f"{name} {label}"] = variable[{COMPONENT.name: k}]
                    self.scales[part] = scale._replace(title=part)
            else:
                variables[name], self.scales[name] = variable, scale
        dims = max((variable.dims for variable in variables.values()), key=len)
        if odd := [name for name, variable in variables.items() if {*variable.dims} != {*dims}]:
            raise MuellerError(
                f"{listing(odd)} does not lie along {listing(dims)}, as the other quantities do. Draw it on its own."
            )
        coords = {name: c for name, c in ds.coords.variables.items() if {*c.dims} <= {*dims}}
        self.pixels = Pixels(xr.Dataset(variables, coords), dims)

    def whole(self) -> dict[Hashable, xr.Variable]:
        return dict(self.pixels.thinned({}).data_vars.variables)

    def sample(self, steps: Steps, order: Dims) -> dict[Hashable, np.ndarray]:
        variables: Any = self.pixels.thinned(steps).data_vars.variables
        found = loaded({name: variable.transpose(*order) for name, variable in variables.items()})
        return {name: values.astype(np.result_type(values, np.float32)) for name, values in found.items()}


class Decomposed:
    """What an operation gives for the matrices. A sample is taken first, and only that is decomposed."""

    def __init__(self, scene: Scene, operation: str, quantities: Names, **options: Any) -> None:
        self.pixels, self._op, self._options = scene, operations()[operation], options
        outputs = {output.name: output for output in self._op.outputs()}
        self.scales: dict[Hashable, Scale] = {
            name: Scale.of(outputs[name]) for name in _chosen(quantities, list(outputs))
        }

    def _of(self, matrices: Any, dims: DimsOption = None) -> dict[Hashable, Any]:
        results = derive(self._op, matrices, DEFAULT_TOL, dims, **self._options)
        return {name: results[name] for name in self.scales}

    def whole(self) -> dict[Hashable, xr.Variable]:
        results = self._of(self.pixels.thinned({}), self.pixels.matrix_dims)
        return {name: array.variable for name, array in results.items()}

    def sample(self, steps: Steps, order: Dims) -> dict[Hashable, np.ndarray]:
        results = self._of(loaded({"matrices": self.pixels.matrices(steps, order)})["matrices"])
        return {name: np.asarray(values) for name, values in results.items()}


def results_of(
    obj: Any, var: Hashable | None, dims: DimsOption, operation: str, quantities: Names, **options: Any
) -> Results:
    """From the matrices; or where there are none, from what that operation has given before."""
    try:
        return Decomposed(Scene(obj, var, dims), operation, quantities, **options)
    except NoMatrix:
        if not isinstance(obj, xr.Dataset) or not any(name in derived() for name in obj.data_vars):
            raise
    if given := [name for name, value in options.items() if value]:
        raise MuellerError(
            f"These are results, which {listing(given)} cannot change. Give it to {operation}(), or draw the matrices."
        )
    return Given(obj, quantities)


def _chosen(quantities: Names, choices: list[Any]) -> list[Any]:
    names = [quantities] if isinstance(quantities, str) else list(quantities)
    for name in names or [""]:
        check_choice("quantity", name, choices or ["none"])
    return list(dict.fromkeys(names))


def _plainest(ds: xr.Dataset, names: list[Hashable]) -> list[Hashable]:
    """Of variables that we do not know, those that are no matrices."""
    plain = [name for name in names if not {"row", "col"} <= {*ds[name].dims}]
    if not plain:
        raise MuellerError(
            "There are no derived quantities to draw. Compute some: plot.maps(ds.mueller.lu_chipman()), say."
        )
    rank = max(ds[name].ndim for name in plain)
    return [name for name in plain if ds[name].ndim == rank]


def _as_results(obj: Any) -> xr.Dataset:
    if isinstance(obj, xr.Dataset | xr.DataArray | xr.DataTree):
        return one_dataset(
            obj,
            "values",
            "variables",
            lambda tree: {n.path: n.to_dataset() for n in tree.subtree if n.data_vars},
        )
    if isinstance(obj, Mapping):  # what the functions give for numpy input
        return xr.Dataset({name: xr.DataArray(values) for name, values in obj.items()})
    raise MuellerError(
        f"results is {obj!r:.60}. Give a Dataset, such as that of lu_chipman(), and names as quantities=."
    )
