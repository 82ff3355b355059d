"""The second stage of a run: decide what the target holds, in which chunks, and in which blocks it is written."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from xr_mueller._core.align import align_input, find_required_labels
from xr_mueller._core.chunked_arrays import with_classic_dask
from xr_mueller._core.chunking import ChunkShape
from xr_mueller._core.coding import FORMAT_ATTR, OPTIONS_ATTR, RawVariable, Storage
from xr_mueller._core.counts import make_summary_variables
from xr_mueller._core.cube import Cube
from xr_mueller._core.formatting import escape_control_chars
from xr_mueller._core.grid import copy_transform, is_crs_variable
from xr_mueller._core.layout import Layout, find_layout
from xr_mueller._core.matrix_dims import find_matrix_sized_dims
from xr_mueller._core.names import MISSING_ELEMENTS_ATTR
from xr_mueller._core.operation import TOL_INPUT, TOL_OUTPUT
from xr_mueller._core.order import Dims, Sizes
from xr_mueller._core.provenance import extend_history, format_call, record_call
from xr_mueller._io.lazy import MAX_LABEL_SIZE, chunk_dataset, load_variable
from xr_mueller._io.raw import SourceData
from xr_mueller._ops.noise import NOISE_OUTPUT, resolve_auto_noise
from xr_mueller._ops.partial import DEFAULT_MAX_MISFIT, misfit_for_tolerance
from xr_mueller._ops.tolerance import AUTO_NOISE
from xr_mueller._pipeline import encoding
from xr_mueller._pipeline.chunks import ChunkRequest, StoredShapes, choose_growing_chunks
from xr_mueller._pipeline.executors import Executor
from xr_mueller._pipeline.functions import choose_trial_sizes
from xr_mueller._pipeline.options import FilterOptions
from xr_mueller._pipeline.outputs import Trial, plan_outputs, with_placeholders
from xr_mueller._pipeline.recipe import FORMAT_VERSION, SOURCE_TOLERANCE, STATUS, TOLERANCE, Recipe
from xr_mueller._pipeline.windows import Averaging
from xr_mueller._version import __version__

if TYPE_CHECKING:
    from distributed import Client

MAX_EAGER_BYTES = 2**20  # a variable up to this size is written with the metadata, unless dask has it already


class _Tolerance(NamedTuple):
    value: float | xr.Variable
    noise_estimate: float | None  # if it comes from one


@dataclass(frozen=True)
class FilterStep:
    """The variables that are computed from the matrices."""

    recipe: Recipe
    cube: Cube  # the matrices of the source
    # What the recipe needs: on the pixels of the source, and on those of the target.
    inputs: xr.Dataset
    extras: Mapping[Hashable, xr.Variable]
    output_names: Sequence[Hashable]
    block_shape: ChunkShape  # in the target
    noise_estimate: float | None  # if the tolerance comes from an estimate

    def summarize(self, counts: Sequence[int]) -> xr.Dataset:
        """Return what `summary` gives for the source, and `repaired`, from the number of each status flag."""
        variables = make_summary_variables(np.array(counts, np.int64))
        summary = self.cube.wrap_results(variables, {}, as_dataset=True, keep_grid_mapping=False)
        record_call(summary, format_call("summary", self.recipe.get_test_options(self.extras)))
        return summary


class CopyStep(NamedTuple):
    """Lazy variables that have the same dimensions, and are copied together."""

    names: Sequence[Hashable]
    block_shape: ChunkShape


@dataclass(frozen=True)
class Plan:
    """What a run writes."""

    template: xr.Dataset  # the target, with nothing computed
    shapes: Mapping[Hashable, StoredShapes]  # for the variables whose chunks we choose
    # The storage of each variable of the template that is raw, and so is not encoded again.
    raw_storage: Mapping[Hashable, Storage]
    unlimited_dims: Sequence[Hashable]
    filter: FilterStep | None  # None for `convert`
    copies: Sequence[CopyStep]
    # For an append: where the template starts in the target, and the target's order of each variable's dimensions.
    offset: ChunkShape = field(default_factory=dict)
    stored_dims: Mapping[Hashable, Dims] = field(default_factory=dict)

    def get_stored_dims(self, name: Hashable) -> Dims:
        return self.stored_dims[name] if name in self.stored_dims else self.template.variables[name].dims


@dataclass(frozen=True)
class Planner:
    """Makes the plan for a source, or for some of its frames."""

    options: FilterOptions  # `var` and `dims` refer to the opened source
    is_filter: bool  # False for `convert`
    tolerance: Any  # a number, a DataArray, or AUTO_NOISE
    complete_at_noise: bool  # see `Recipe`
    chunks: Mapping[str, int] | None  # as the user asks for them
    shards: Sizes | None
    options_attr: str | None  # the value of the root attribute that records the options
    source_history: str  # the words in `history` that name the source, and what was selected of it
    executor: Executor  # estimates the noise, and tries the user's functions
    scheduler: str | Client  # loads labels and text
    # The dimension along which a new target will grow. A chunk may be longer than this dimension.
    growing_dim: str | None = None
    # Whether a scalar variable `noise` is that of each frame along the append dimension.
    noise_per_frame: bool = False
    # For an append, the variables that the target has already.
    existing: Mapping[Hashable, xr.Variable] | None = None

    def make_plan(self, data: SourceData) -> Plan:
        """Return the plan for a source: what the target holds, and how each variable gets there."""
        rest = encoding.to_storable_dataset(data.ds).copy()
        for name, variable in rest.variables.items():
            if name in rest.coords and variable.size <= MAX_LABEL_SIZE:  # it may label the matrix
                self._load_in_place(variable)

        step = None
        outputs: dict[Hashable, xr.Variable] = {}
        shapes = {}
        raw = data.raw
        if self.is_filter:
            layout = find_layout(rest, self.options.var, self.options.dims)
            pixel_sizes = {dim: rest.sizes[dim] for dim in layout.pixel_dims}
            averaging = Averaging.for_source(self.options.coarsen, self.options.smooth, pixel_sizes)
            request = self._check_request({**rest.sizes, **averaging.target_sizes})
            step, outputs, rest = self._plan_filter(rest, layout, averaging, request)
            shapes = request.choose_shapes(step.block_shape, outputs)
            # A binned variable, and the variable TOLERANCE, are this run's and not the source's.
            binned_dims = averaging.coarsen.keys()
            raw = {name: each for name, each in raw.items() if binned_dims.isdisjoint(each.variable.dims)}
            if step.recipe.tol is None:
                raw.pop(TOLERANCE, None)
        else:
            request = self._check_request(rest.sizes)

        raw = {name: encoding.prepare_raw_variable(raw[name]) for name in rest.variables if name in raw}
        rest = _use_raw_variables(chunk_dataset(rest, request.block_sizes, min_bytes=MAX_EAGER_BYTES), raw)
        copies, copy_shapes = self._plan_copies(rest, request)

        template = rest.assign(outputs)
        self._record_provenance(template, data.ds, step)
        return Plan(
            template=template,
            shapes=shapes | copy_shapes,
            raw_storage={name: each.storage for name, each in raw.items()},
            unlimited_dims=_find_unlimited_dims(data.ds, template),
            filter=step,
            copies=copies,
        )

    def _check_request(self, target_sizes: Sizes) -> ChunkRequest:
        return ChunkRequest.check(self.chunks, self.shards, target_sizes, self.growing_dim)

    def load(self, variable: xr.Variable) -> xr.Variable:
        return load_variable(variable, self.scheduler)

    def _load_in_place(self, variable: xr.Variable) -> None:
        if variable.chunks is not None:
            variable.data = self.load(variable).data

    def _plan_filter(
        self, ds: xr.Dataset, layout: Layout, averaging: Averaging, request: ChunkRequest
    ) -> tuple[FilterStep, dict[Hashable, xr.Variable], xr.Dataset]:
        """Return the step, placeholders for its outputs, and the variables of the source that are kept beside them."""
        has_earlier_results = FORMAT_ATTR in ds.attrs
        ds = ds.drop_vars([STATUS, TOLERANCE] if has_earlier_results else [STATUS], errors="ignore")
        source_chunks = averaging.to_source_shape(request.block_sizes)
        chunk = partial(chunk_dataset, chunks=source_chunks, bins=averaging.coarsen)
        cube = Cube(chunk(ds[list(layout.names)]), layout=layout)
        inputs = xr.Dataset(
            dict(zip(layout.names, cube.variables, strict=True)), _get_matrix_labels(ds, layout)
        )
        recipe = Recipe(
            self.options.drop_data(), None, DEFAULT_MAX_MISFIT, layout.matrix_dims or None, averaging
        )

        # The completion needs the tolerance before the averaging, and the test needs it afterwards.
        if self.complete_at_noise or not averaging:
            tolerance = self._resolve_tolerance(ds, layout)
        if self.complete_at_noise:
            recipe, inputs = _complete_at_tolerance(recipe, inputs, tolerance.value, source_chunks)
        if averaging:
            # The blocks average their own matrices. Here, only the other variables are averaged.
            ds = with_placeholders(chunk(ds, min_bytes=MAX_EAGER_BYTES), layout.names)
            ds = averaging.apply_to_labels(Cube(ds, layout=layout), self.existing, self.options.append)
            tolerance = self._resolve_tolerance(ds, layout, partial(recipe.prepare, inputs))

        rest = _drop_matrices(ds, layout, self.options)
        extras = _get_pixel_coords(ds, layout.pixel_dims) if self.options.functions else {}
        if isinstance(tolerance.value, float):
            recipe = replace(recipe, tol=tolerance.value)
        else:
            rest[TOLERANCE] = tolerance.value
            extras |= chunk_dataset(xr.Dataset({TOLERANCE: tolerance.value}), request.block_sizes).variables

        variables = list(inputs.data_vars.variables.values())
        block_shape = request.choose_block_shape(variables, layout.matrix_dims, averaging)
        trial_sizes = choose_trial_sizes(averaging.target_sizes, block_shape, self.options.get_block_sizes())
        trial = Trial(trial_sizes, self.load, self.executor.call)
        recipe, outputs, rest = plan_outputs(recipe, inputs, extras, rest, has_earlier_results, trial)
        step = FilterStep(recipe, cube, inputs, extras, list(outputs), block_shape, tolerance.noise_estimate)
        return step, outputs, rest

    def _resolve_tolerance(
        self, ds: xr.Dataset, layout: Layout, get_matrices: Callable[[], xr.Dataset] | None = None
    ) -> _Tolerance:
        """Return the tolerance for the pixels of `ds`. If its matrices are placeholders, give `get_matrices`."""
        tolerance, estimate = self.tolerance, None
        if tolerance is AUTO_NOISE:
            cube = Cube(ds, layout=layout)
            if get_matrices is not None and cube.get_label(NOISE_OUTPUT.name) is None:
                cube = Cube(ds.assign(get_matrices().data_vars.variables), layout=layout)
            tolerance, estimate = resolve_auto_noise(cube, self.executor.compute)
            if self.noise_per_frame and estimate is None and not tolerance.ndim:
                tolerance = tolerance.expand_dims({self.options.append: ds.sizes[self.options.append]})

        matrices = ds[list(layout.names)].assign_coords(find_required_labels(tolerance, ds))
        cube = Cube(with_placeholders(matrices, layout.names), layout=layout)
        tol: Any = align_input(tolerance, TOL_INPUT, cube, may_add_dims=False)
        if np.ndim(tol) > 0 or np.isnan(float(tol)):  # only a variable may hold NaN, for "no data"
            return _Tolerance(
                with_classic_dask(xr.Variable(tol.dims, tol.data, TOL_OUTPUT.attrs())), estimate
            )
        return _Tolerance(float(tol), estimate)

    def _plan_copies(
        self, rest: xr.Dataset, request: ChunkRequest
    ) -> tuple[list[CopyStep], dict[Hashable, StoredShapes]]:
        """Return the steps and the chunks for the unchanged variables. Those that no step copies are loaded."""
        shapes = {}
        names_by_dims: dict[Dims, list[Hashable]] = defaultdict(list)
        for name, variable in rest.variables.items():
            if self.growing_dim in variable.dims and (
                variable.chunks is None or variable.nbytes <= MAX_EAGER_BYTES
            ):
                self._load_in_place(variable)
                shapes[name] = choose_growing_chunks(variable, self.growing_dim)
            if variable.chunks is not None and variable.size and variable.dtype.kind in "biufcmM":
                names_by_dims[variable.dims].append(name)
            else:
                self._load_in_place(variable)  # how text is stored depends on all its values
                encoding.check_storable(name, variable)

        copies = []
        for names in names_by_dims.values():
            variables = {name: rest.variables[name] for name in names}
            matrix_sized = find_matrix_sized_dims(variables[names[0]].sizes)[-2:]
            matrix_dims = [dim for dim in matrix_sized if dim not in request.block_sizes]
            block_shape = request.choose_block_shape(list(variables.values()), matrix_dims, Averaging())
            copies.append(CopyStep(names, block_shape))
            shapes |= request.choose_shapes(block_shape, variables)
        return copies, shapes

    def _record_provenance(self, template: xr.Dataset, source: xr.Dataset, step: FilterStep | None) -> None:
        """Add this run to the template's `history`, and record its options."""
        entry = step.recipe.format_history_entry() if step else "convert"
        line = (
            f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}: xr-mueller {__version__} {entry} {self.source_history}"
        )
        template.attrs["history"] = extend_history(source.attrs, escape_control_chars(line.rstrip()))
        if step:
            template.attrs.pop(OPTIONS_ATTR, None)
            if self.options_attr:
                template.attrs[OPTIONS_ATTR] = self.options_attr


def _complete_at_tolerance(
    recipe: Recipe, inputs: xr.Dataset, tolerance: float | xr.Variable, chunks: ChunkShape
) -> tuple[Recipe, xr.Dataset]:
    """Return the recipe and its inputs, with the largest misfit of the completion following from the tolerance."""
    if isinstance(tolerance, float):
        return replace(recipe, max_misfit=float(misfit_for_tolerance(tolerance))), inputs
    return replace(recipe, max_misfit=None), chunk_dataset(
        inputs.assign({SOURCE_TOLERANCE: tolerance}), chunks
    )


def _drop_matrices(ds: xr.Dataset, layout: Layout, options: FilterOptions) -> xr.Dataset:
    """Return what the target has beside the outputs, with the root attributes of a target."""
    rest = ds.drop_vars(layout.names).assign_attrs({FORMAT_ATTR: FORMAT_VERSION})
    if options.complete:
        rest.attrs.pop(MISSING_ELEMENTS_ATTR, None)
    if options.mask_only:
        used_dims = {dim for array in rest.data_vars.values() for dim in array.dims}
        rest = rest.drop_dims(set(layout.matrix_dims) - used_dims, errors="ignore")
    return rest


def _get_matrix_labels(ds: xr.Dataset, layout: Layout) -> dict[Hashable, xr.Variable]:
    coords = ds.coords.variables
    return {
        name: coord
        for name, coord in coords.items()
        if coord.dims and set(coord.dims) <= set(layout.matrix_dims)
    }


def _get_pixel_coords(ds: xr.Dataset, pixel_dims: Dims) -> dict[Hashable, xr.Variable]:
    """Return the coordinates that a user's function gets with each block. Large ones are read with the block."""
    coords = chunk_dataset(ds.coords.to_dataset(), {}, min_bytes=MAX_EAGER_BYTES).variables
    return {
        name: coord.to_base_variable() for name, coord in coords.items() if set(coord.dims) <= set(pixel_dims)
    }


def _use_raw_variables(ds: xr.Dataset, raw: Mapping[Hashable, RawVariable]) -> xr.Dataset:
    """Return the Dataset with each variable in its raw form if it has one, and otherwise with a fresh encoding."""
    variables = dict(ds.variables)
    for name, variable in variables.items():
        if name in raw:
            variables[name] = raw[name].variable
            if is_crs_variable(name, variable):  # selecting and binning change the transform
                variables[name] = copy_transform(variable, raw[name].variable)
        else:
            encoding.reset_encoding(variable)
    coords = xr.Coordinates({name: variables.pop(name) for name in ds.coords}, indexes={})
    return xr.Dataset(variables, coords, ds.attrs)


def _find_unlimited_dims(source: xr.Dataset, template: xr.Dataset) -> list[Hashable]:
    unlimited = source.encoding.get("unlimited_dims") or ()
    if isinstance(unlimited, str):
        unlimited = [unlimited]
    return [dim for dim in template.dims if dim in unlimited]
