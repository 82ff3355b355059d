"""The second stage of a run: decide what the target holds, in which chunks, and in which blocks it is written."""

from __future__ import annotations

import uuid
from collections import defaultdict
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from math import prod
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from xr_mueller._core import chunking
from xr_mueller._core.align import align_input, find_required_labels
from xr_mueller._core.chunking import ChunkShape
from xr_mueller._core.coding import FORMAT_ATTR, OPTIONS_ATTR, RawVariable, Storage
from xr_mueller._core.counts import make_summary_variables
from xr_mueller._core.cube import Cube, find_free_name
from xr_mueller._core.layout import find_layout
from xr_mueller._core.matrix_dims import find_matrix_sized_dims
from xr_mueller._core.names import MISSING_ELEMENTS_ATTR
from xr_mueller._core.operation import TOL_INPUT, TOL_OUTPUT
from xr_mueller._core.order import Dims
from xr_mueller._io.lazy import MAX_LABEL_SIZE, chunk_dataset, get_chunk_shape, load_variable
from xr_mueller._io.raw import SourceData
from xr_mueller._ops.noise import resolve_auto_noise
from xr_mueller._ops.tolerance import AUTO_NOISE
from xr_mueller._pipeline import encoding
from xr_mueller._pipeline.executors import Executor
from xr_mueller._pipeline.options import FilterOptions, Level
from xr_mueller._pipeline.recipe import FORMAT_VERSION, STATUS, TOLERANCE, Recipe
from xr_mueller._version import __version__

if TYPE_CHECKING:
    from distributed import Client

MAX_EAGER_BYTES = 2**20  # a variable up to this size is written with the metadata, unless dask has it already
_GROWING_CHUNK_BYTES = 2**15  # of a small variable along the append dimension


@dataclass(frozen=True)
class FilterStep:
    """The variables that are computed from the matrices."""

    recipe: Recipe
    cube: Cube  # the matrices of the source
    inputs: xr.Dataset  # what a block needs: the matrices, their labels, and the tolerance if it varies
    output_names: Sequence[Hashable]
    block_shape: ChunkShape
    noise_estimate: float | None  # if the tolerance comes from an estimate

    def summarize(self, counts: Sequence[int]) -> xr.Dataset:
        """Return what `summary` gives for the source, and `repaired`, from the number of each status flag."""
        variables = make_summary_variables(np.array(counts, np.int64))
        return self.cube.wrap_results(variables, {}, as_dataset=True, keep_grid_mapping=False)


class CopyStep(NamedTuple):
    """Lazy variables that have the same dimensions, and are copied together."""

    names: Sequence[Hashable]
    block_shape: ChunkShape


@dataclass(frozen=True)
class Plan:
    """What a run writes."""

    template: xr.Dataset  # the target, with nothing computed
    chunks: Mapping[Hashable, tuple[int, ...]]  # in the target, for the variables whose chunks we choose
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
    options_attr: str | None  # the value of the root attribute that records the options
    executor: Executor  # estimates the noise
    scheduler: str | Client  # loads labels and text
    # The dimension along which a new target will grow. A chunk may be longer than this dimension.
    growing_dim: str | None = None
    # Whether a scalar variable `noise` is that of each frame along the append dimension.
    noise_per_frame: bool = False

    def make_plan(self, data: SourceData) -> Plan:
        """Return the plan for a source: what the target holds, and how each variable gets there."""
        requested = self._check_chunks(data.ds)
        rest = encoding.to_storable_dataset(data.ds).copy()
        for name, variable in rest.variables.items():
            if name in rest.coords and variable.size <= MAX_LABEL_SIZE:  # it may label the matrix
                self._load_in_place(variable)

        step = None
        outputs: dict[Hashable, xr.Variable] = {}
        chunks = {}
        raw = data.raw
        if self.is_filter:
            step, outputs, rest = self._plan_filter(rest, requested)
            output_chunks = step.block_shape | requested
            chunks = {name: tuple(output_chunks[dim] for dim in each.dims) for name, each in outputs.items()}
            if step.recipe.tol is None:  # the variable TOLERANCE is this run's, and not the source's
                raw = {name: each for name, each in raw.items() if name != TOLERANCE}

        raw = {name: encoding.prepare_raw_variable(raw[name]) for name in rest.variables if name in raw}
        rest = _use_raw_variables(chunk_dataset(rest, requested, min_bytes=MAX_EAGER_BYTES), raw)
        copies, copy_chunks = self._plan_copies(rest, requested)

        template = rest.assign(outputs)
        self._record_provenance(template, data.ds, step)
        return Plan(
            template=template,
            chunks=chunks | copy_chunks,
            raw_storage={name: each.storage for name, each in raw.items()},
            unlimited_dims=_find_unlimited_dims(data.ds, template),
            filter=step,
            copies=copies,
        )

    def _check_chunks(self, ds: xr.Dataset) -> ChunkShape:
        requested = chunking.check_chunks(self.chunks, ds.sizes)
        if self.chunks and self.growing_dim and self.growing_dim in requested:
            requested[self.growing_dim] = max(requested[self.growing_dim], int(self.chunks[self.growing_dim]))
        return requested

    def load(self, variable: xr.Variable) -> xr.Variable:
        return load_variable(variable, self.scheduler)

    def _load_in_place(self, variable: xr.Variable) -> None:
        if variable.chunks is not None:
            variable.data = self.load(variable).data

    def _plan_filter(
        self, ds: xr.Dataset, requested: ChunkShape
    ) -> tuple[FilterStep, dict[Hashable, xr.Variable], xr.Dataset]:
        """Return the step, placeholders for its outputs, and the variables of the source that are kept beside them."""
        options = self.options
        tolerance, noise_estimate = self._resolve_tolerance(ds)
        layout = find_layout(ds, options.var, options.dims)
        matrices = ds[list(layout.names)].assign_coords(find_required_labels(tolerance, ds))
        cube = Cube(chunk_dataset(matrices, requested), layout=layout)
        labels = {
            name: coord
            for name, coord in ds.coords.variables.items()
            if coord.dims and set(coord.dims) <= set(layout.matrix_dims)
        }
        inputs = xr.Dataset(dict(zip(layout.names, cube.variables, strict=True)), labels)

        earlier_results = [STATUS, TOLERANCE] if FORMAT_ATTR in ds.attrs else [STATUS]
        rest = ds.drop_vars([*layout.names, *earlier_results], errors="ignore")
        if options.mask_only:
            used_dims = {dim for array in rest.data_vars.values() for dim in array.dims}
            rest = rest.drop_dims(set(layout.matrix_dims) - used_dims, errors="ignore")

        tol: Any = align_input(tolerance, TOL_INPUT, cube, may_add_dims=False)
        is_variable = np.ndim(tol) > 0 or np.isnan(float(tol))  # only a variable may hold NaN, for "no data"
        if is_variable:
            inputs[TOLERANCE] = rest[TOLERANCE] = (tol.dims, tol.data, TOL_OUTPUT.attrs())
        inputs = chunk_dataset(inputs, requested)

        recipe = Recipe(
            options=options.drop_data(),
            tol=None if is_variable else float(tol),
            matrix_dims=layout.matrix_dims or None,
            complete_at_noise=self.complete_at_noise,
        )
        outputs = _make_output_placeholders(recipe, inputs)
        new_names, rest = _resolve_name_clashes(outputs, rest)
        outputs = {new_names.get(name, name): variable for name, variable in outputs.items()}

        rest = rest.assign_attrs({FORMAT_ATTR: FORMAT_VERSION})
        if options.complete:
            rest.attrs.pop(MISSING_ELEMENTS_ATTR, None)
        block_shape = choose_block_shape(
            list(inputs.data_vars.variables.values()), layout.matrix_dims, requested
        )
        step = FilterStep(
            replace(recipe, output_names=new_names), cube, inputs, list(outputs), block_shape, noise_estimate
        )
        return step, outputs, rest

    def _resolve_tolerance(self, ds: xr.Dataset) -> tuple[Level, float | None]:
        """Return the tolerance, and the estimate of the noise if it comes from one."""
        if self.tolerance is not AUTO_NOISE:
            return self.tolerance, None
        tolerance, estimate = resolve_auto_noise(
            Cube(ds, self.options.var, self.options.dims), self.executor.compute
        )
        if self.noise_per_frame and estimate is None and not tolerance.ndim:
            tolerance = tolerance.expand_dims({self.options.append: ds.sizes[self.options.append]})
        return tolerance, estimate

    def _plan_copies(
        self, rest: xr.Dataset, requested: ChunkShape
    ) -> tuple[list[CopyStep], dict[Hashable, tuple[int, ...]]]:
        """Return the steps and the chunks for the unchanged variables. Those that no step copies are loaded."""
        chunks = {}
        names_by_dims: dict[Dims, list[Hashable]] = defaultdict(list)
        for name, variable in rest.variables.items():
            if self.growing_dim in variable.dims and (
                variable.chunks is None or variable.nbytes <= MAX_EAGER_BYTES
            ):
                self._load_in_place(variable)
                chunks[name] = choose_growing_chunks(variable, self.growing_dim)
            if variable.chunks is not None and variable.size and variable.dtype.kind in "biufcmM":
                names_by_dims[variable.dims].append(name)
            else:
                self._load_in_place(variable)  # how text is stored depends on all its values
                encoding.check_storable(name, variable)

        copies = []
        for names in names_by_dims.values():
            variables = [rest.variables[name] for name in names]
            matrix_dims = [
                dim for dim in find_matrix_sized_dims(variables[0].sizes)[-2:] if dim not in requested
            ]
            block_shape = choose_block_shape(variables, matrix_dims, requested)
            copies.append(CopyStep(names, block_shape))
            chunks |= dict.fromkeys(
                names, tuple(requested.get(dim, size) for dim, size in block_shape.items())
            )
        return copies, chunks

    def _record_provenance(self, template: xr.Dataset, source: xr.Dataset, step: FilterStep | None) -> None:
        """Add this run to the template's `history`, and record its options."""
        earlier = source.attrs.get("history") or []
        lines = (
            [str(line) for line in earlier]
            if isinstance(earlier, list | tuple)
            else [str(earlier).rstrip("\n")]
        )
        entry = step.recipe.format_history_entry() if step else "convert"
        lines.append(f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}: xr-mueller {__version__} {entry}")
        template.attrs["history"] = "\n".join(lines)
        if step:
            template.attrs.pop(OPTIONS_ATTR, None)
            if self.options_attr:
                template.attrs[OPTIONS_ATTR] = self.options_attr


def choose_block_shape(
    variables: Sequence[xr.Variable], whole_dims: Collection[Hashable], requested: ChunkShape
) -> ChunkShape:
    """Return a regular shape in which variables are processed side by side, close to their own chunks.

    The `whole_dims` are never split.
    """
    sizes = {dim: size for variable in variables for dim, size in variable.sizes.items()}
    pixel_sizes = {dim: size for dim, size in sizes.items() if dim not in whole_dims}
    bytes_per_pixel = sum(
        v.dtype.itemsize * prod(v.sizes.get(dim, 1) for dim in whole_dims) for v in variables
    )
    itemsize = max(1, bytes_per_pixel)
    unit = get_chunk_shape(max(variables, key=lambda variable: variable.size)) | requested
    shape = chunking.merge_chunks(pixel_sizes, unit, itemsize, fixed_dims=requested)
    shape = chunking.split_chunks(shape, itemsize, fixed_dims=requested)
    return {dim: shape.get(dim, max(1, size)) for dim, size in sizes.items()}


def choose_growing_chunks(variable: xr.Variable, dim: Hashable) -> tuple[int, ...]:
    """Return chunks that hold many frames of a small variable, so that it has few files however long it grows."""
    shape = {name: max(1, size) for name, size in variable.sizes.items()}
    shape[dim] = 1
    frame_bytes = max(1, variable.dtype.itemsize) * prod(shape.values())
    shape[dim] = max(1, _GROWING_CHUNK_BYTES // frame_bytes)
    return tuple(shape.values())


def _make_output_placeholders(recipe: Recipe, inputs: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """Return the outputs with their dimensions, dtypes and attributes, without building their real graph."""
    empty_inputs = inputs.assign(
        {name: _make_placeholder(inputs.variables[name]) for name in inputs.data_vars}
    )
    outputs = {name: _make_placeholder(variable) for name, variable in recipe.apply(empty_inputs).items()}
    for name, variable in outputs.items():
        if name in inputs.data_vars:
            variable.encoding = inputs[name].encoding
        encoding.reset_encoding(variable)
    return outputs


def _make_placeholder(variable: xr.Variable) -> xr.Variable:
    """Return a variable of the same form, in one lazy chunk that is never computed."""
    import dask.array

    name = f"placeholder-{uuid.uuid4().hex}"  # without a name, dask would pickle and hash a function
    return variable.copy(
        deep=False, data=dask.array.empty(variable.shape, dtype=variable.dtype, chunks=-1, name=name)
    )


def _resolve_name_clashes(
    outputs: Mapping[Hashable, xr.Variable], rest: xr.Dataset
) -> tuple[dict[Hashable, str], xr.Dataset]:
    """Return new names for outputs, and the source without the variables that the outputs replace.

    An output overwrites one of the same name from an earlier run. On any other clash it gets the prefix `mueller_`.
    """
    new_names = {}
    for name, output in outputs.items():
        long_name = output.attrs.get("long_name")
        earlier_outputs = set()
        if FORMAT_ATTR in rest.attrs and long_name:
            earlier_outputs = {key for key, old in rest.items() if old.attrs.get("long_name") == long_name}
        free_name = find_free_name(str(name), {*rest.variables, *rest.dims} - earlier_outputs)
        rest = rest.drop_vars([free_name], errors="ignore")
        if free_name != str(name):
            new_names[name] = free_name
    return new_names, rest


def _use_raw_variables(ds: xr.Dataset, raw: Mapping[Hashable, RawVariable]) -> xr.Dataset:
    """Return the Dataset with each variable in its raw form if it has one, and otherwise with a fresh encoding."""
    variables = dict(ds.variables)
    for name, variable in variables.items():
        if name in raw:
            variables[name] = raw[name].variable
        else:
            encoding.reset_encoding(variable)
    coords = xr.Coordinates({name: variables.pop(name) for name in ds.coords}, indexes={})
    return xr.Dataset(variables, coords, ds.attrs)


def _find_unlimited_dims(source: xr.Dataset, template: xr.Dataset) -> list[Hashable]:
    unlimited = source.encoding.get("unlimited_dims") or ()
    if isinstance(unlimited, str):
        unlimited = [unlimited]
    return [dim for dim in template.dims if dim in unlimited]
