"""The planner for an append: from a source and the target that it continues to the plan for the new frames."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from math import lcm

import numpy as np
import xarray as xr

from xr_mueller._core.chunking import check_chunks
from xr_mueller._errors import format_names, logger, warn
from xr_mueller._fs.errors import wrap_errors
from xr_mueller._io.formats.ome_zarr import OME_SOURCE_ATTRS
from xr_mueller._io.pixel_size import is_position_coord
from xr_mueller._io.raw import SourceData
from xr_mueller._ops.noise import NOISE_OUTPUT
from xr_mueller._ops.partial import DEFAULT_MAX_MISFIT
from xr_mueller._ops.tolerance import AUTO_NOISE, noise_tolerance
from xr_mueller._pipeline.append import select
from xr_mueller._pipeline.append.commit import AppendCommit
from xr_mueller._pipeline.append.schema import MergedSchema, merge_schemas
from xr_mueller._pipeline.append.select import ExistingStore
from xr_mueller._pipeline.append.verify import FrameVerifier, sample_frame
from xr_mueller._pipeline.append.writer import AppendWriter
from xr_mueller._pipeline.encoding import convert_attrs, to_json_value
from xr_mueller._pipeline.fingerprint import PathFilter
from xr_mueller._pipeline.manifest import Manifest, read_current_manifest
from xr_mueller._pipeline.options import FilterOptions
from xr_mueller._pipeline.plan import CopyStep, Plan, Planner
from xr_mueller._pipeline.provenance import compare_options
from xr_mueller._pipeline.recipe import STATUS, TOLERANCE
from xr_mueller._pipeline.source import Source, open_source
from xr_mueller._pipeline.target import Target
from xr_mueller._pipeline.write import WritePlan
from xr_mueller._pipeline.writers.zarr_chunks import get_compression_name


def plan_append(planner: Planner, data: SourceData, source: Source, target: Target) -> WritePlan:
    """Plan the frames that the target lacks. If there is no target yet, plan one that can grow."""
    dim = planner.options.append
    assert dim is not None
    with wrap_errors(f"Cannot use {target.path.quoted_name}", "Check the path."):
        has_store = target.path.is_zarr()
    store = select.open_existing_store(target.path, dim) if has_store else None
    if store is not None:
        data = _read_as_for_target(data, source, store)
    data = select.add_append_dim(data, dim, source.name)
    selection = planner.options.selection.only([dim])
    if selection.dims:
        # The files' extents no longer hold. A single label must not take the dimension away.
        data = replace(selection.apply(data, keep_dims=True), extents=())
    if store is not None:
        return _plan_new_frames(planner, data, source, target, store)
    return _plan_first_frames(planner, data, source, target, dim)


def _read_as_for_target(data: SourceData, source: Source, store: ExistingStore) -> SourceData:
    """Return the source as it was read for the target. Earlier releases did not read a microscope's metadata."""
    ome_attrs = OME_SOURCE_ATTRS.items()
    is_ome, was_ome = (
        all(str(ds.attrs.get(key)) == value for key, value in ome_attrs) for ds in (data.ds, store.raw)
    )
    if is_ome and not was_ome and not data.is_store and source.given_paths:
        # Zarr leaves no file open, so nothing needs to close this.
        return open_source(replace(source, use_ome_metadata=False), for_filter=True)
    coords = data.ds.coords.variables
    new_positions = [
        name for name in coords if is_position_coord(coords[name]) and name not in store.raw.variables
    ]
    if not new_positions:
        return data
    rest = replace(data, ds=data.ds.drop_vars(new_positions))
    return rest.drop_raw_except(rest.ds.variables)


def _plan_first_frames(
    planner: Planner, data: SourceData, source: Source, target: Target, dim: str
) -> WritePlan:
    """Plan a new target to which later runs will append along `dim`."""
    select.is_labelled_by_file_names(data.ds, source, dim)  # for its error, which a later append would meet
    size, options = data.ds.sizes[dim], planner.options
    source_chunks = {name: each for name, each in options.get_source_chunks().items() if name in data.ds.dims}
    frames = select.select_frames(data, dim, np.arange(size), source_chunks, options.coarsen, source.name)
    # The one noise value of a single frame is the first of many.
    plan = replace(planner, growing_dim=dim, noise_per_frame=size == 1).make_plan(frames)

    step = plan.filter
    if step is not None and step.noise_estimate is not None:
        level = (
            f"noise {step.noise_estimate!r}" if planner.options.complete else f"tolerance {step.recipe.tol!r}"
        )
        warn(f"The noise was estimated. To append to this target, give the {level}.")
    return replace(WritePlan.for_new_target(plan, target), last_frame=_sample_last_frame(planner, plan, dim))


def _plan_new_frames(
    planner: Planner, data: SourceData, source: Source, target: Target, store: ExistingStore
) -> WritePlan:
    """Plan the frames that the target lacks. Raise if they do not fit it, or if an old frame has changed."""
    ds, dim = data.ds, store.dim
    manifest = read_current_manifest(store.path, store.root_digest)
    _check_skipped_files_are_held(source, store, manifest)
    target = _adopt_storage(target, planner.options, ds, store)
    planner = _adopt_test(planner, ds, store)
    size = ds.sizes[dim]
    if not size:
        raise store.make_error(f"the source is empty along {dim!r}", "Check the source.")

    def plan_frames(frames: np.ndarray) -> Plan:
        part = select.select_frames(data, dim, frames, None, planner.options.coarsen, source.name)
        tolerance = select.select_tolerance(planner.tolerance, ds, part.ds, dim, frames)
        return replace(planner, tolerance=tolerance).make_plan(part)

    positions = select.find_frames_in_target(ds, store)
    new_frames = np.flatnonzero(positions < 0)
    n_new = len(new_frames)
    logger.info(
        "%s holds %d frames along %s, and %d are new", store.path.display_name, store.length, dim, n_new
    )
    by_file_names = select.is_labelled_by_file_names(ds, source, dim)

    # If nothing is new, the last frame is planned instead, so that the options and the schema are still checked.
    plan = plan_frames(new_frames if n_new else np.array([size - 1]))
    unchecked_options = _check_same_options(plan, store, manifest)
    schema = merge_schemas(
        plan,
        store,
        planner.load,
        is_whole_series=not source.files.n_skipped and size - n_new == store.length,
        single_frames=size == max(1, len(source.given_paths)),
    )
    FrameVerifier(source, data, store, manifest, positions, plan_frames, planner.load, by_file_names).verify()
    if unchecked_options and n_new:
        warn(
            f"{store.path.quoted_name} does not record the values of {format_names(unchecked_options)}. "
            "They are taken to be those of this run. If they were not, write the target anew."
        )

    plan = _fit_plan_to_store(plan, schema, store)
    return WritePlan(
        plan=plan,
        open_writer=partial(AppendWriter, schema, store, plan, target),
        append_commit=AppendCommit(store.root_digest, [str(name) for name in schema.replaced]),
        is_up_to_date=not n_new,
        is_unread=_make_unread_filter(source, ds, dim, int(new_frames[0]) if n_new else size),
        known_file_ids=manifest.files,
        existing_names=[str(name) for name in store.raw.variables],
        last_frame=_sample_last_frame(planner, plan, dim) if n_new else {},
    )


def _check_skipped_files_are_held(source: Source, store: ExistingStore, manifest: Manifest) -> None:
    """The files were chosen by the manifest before the target was locked. Raise if that choice is out of date."""
    if not set(source.files.known_ids) <= set(manifest.files):
        raise store.make_error("it has been replaced a moment ago", "Run again.")
    if source.files.n_skipped and store.read_consolidated_length() != store.length:
        raise store.make_error(
            "its consolidated metadata is out of date", "Run zarr.consolidate_metadata on it."
        )


def _adopt_storage(target: Target, options: FilterOptions, ds: xr.Dataset, store: ExistingStore) -> Target:
    """Return the target with the store's compression and Zarr version. Raise if an option asks for something else."""
    hint = "Leave that option out."
    status = store.raw.variables[STATUS]
    compression = get_compression_name(status.encoding.get("compressors"))
    if options.compression not in (None, compression):
        raise store.make_error(f"its compression is {compression}, not {options.compression}", hint)
    if target.zarr_format < store.zarr_format:  # 3 is the default, so it is no request
        raise store.make_error(f"it is Zarr {store.zarr_format}, not {target.zarr_format}", hint)
    if options.shards and not store.get_shards(STATUS):
        raise store.make_error("it has no shards", hint)

    sizes = {**ds.sizes, **store.raw.sizes}
    for name, stored_shape in (("chunks", store.get_chunks(STATUS)), ("shards", store.get_shards(STATUS))):
        requested = getattr(options, name)
        for dim, size in check_chunks(requested, sizes).items():
            if dim in status.dims:
                # A run without `append` limits the requested sizes to the length that the series has then.
                stored = min(stored_shape[dim], sizes[dim])
                if size < stored or (size > stored and dim != store.dim):
                    raise store.make_error(f"its {name} have {dim}={stored}, not {requested[dim]}", hint)
    return replace(target, compression=compression, zarr_format=store.zarr_format)


def _adopt_test(planner: Planner, ds: xr.Dataset, store: ExistingStore) -> Planner:
    """Return a planner that tests the new frames as the target's were tested, and leaves the chunks to the target."""
    status_attrs = store.raw[STATUS].attrs
    # Some releases completed at the default misfit, whatever the noise. Such a target goes on in that way.
    complete_at_noise = planner.complete_at_noise and status_attrs.get("complete") != DEFAULT_MAX_MISFIT
    if planner.tolerance is AUTO_NOISE and NOISE_OUTPUT.name not in ds.variables:
        tol = status_attrs.get("tolerance")
        if complete_at_noise and isinstance(tol, float):
            hint = f"Give its noise, {tol / noise_tolerance(1.0)}, with noise=, or --noise."
        else:
            hint = f"Give its tolerance, {tol}, with tol=, or --tol."
        raise store.make_error("the estimate of noise='auto' would change with each part", hint)
    noise_per_frame = TOLERANCE in store.raw.variables
    return replace(
        planner,
        complete_at_noise=complete_at_noise,
        noise_per_frame=noise_per_frame,
        existing=store.ds.variables,
        chunks=None,
        shards=None,
    )


def _check_same_options(plan: Plan, store: ExistingStore, manifest: Manifest) -> list[str]:
    """Raise if the target was written with other options. Return the options that could not be compared."""
    part = convert_attrs(plan.template[[STATUS]], to_json_value)
    comparison = compare_options(store.raw, part, store.dim, records_all=manifest.records_options)
    if comparison.difference:
        raise store.make_error(comparison.difference, "Give the same options as before.")
    return comparison.unchecked


def _fit_plan_to_store(plan: Plan, schema: MergedSchema, store: ExistingStore) -> Plan:
    """Return the plan with blocks that consist of the target's chunks or shards, and that start at its end."""
    step = plan.filter
    assert step is not None
    names_by_chunks: dict[tuple[tuple[Hashable, int], ...], list[Hashable]] = defaultdict(list)
    for name, variable in schema.extended.items():
        if variable.chunks is not None and variable.size and name not in step.output_names:
            names_by_chunks[tuple(store.get_file_shape(name).items())].append(name)

    output_chunks = [store.get_file_shape(name) for name in step.output_names]
    block_shape = dict(step.block_shape)
    for dim in plan.template[STATUS].dims:  # the dimensions of the matrix stay whole
        block_shape[dim] = lcm(*(chunks.get(dim, 1) for chunks in output_chunks))
    return replace(
        plan,
        filter=replace(step, block_shape=block_shape),
        copies=[CopyStep(names, dict(chunks)) for chunks, names in names_by_chunks.items()],
        offset={store.dim: store.length},
        stored_dims={name: variable.dims for name, variable in schema.extended.items()},
    )


def _make_unread_filter(source: Source, ds: xr.Dataset, dim: str, first_new_frame: int) -> PathFilter | None:
    """Of a single Zarr source, only the new frames and the one before them are watched for changes."""
    if len(source.given_paths) != 1 or dim in source.options.selection.dims:
        return None
    group_folder = "/".join(filter(None, [source.paths[0].path, *(source.options.group or "").split("/")]))
    return select.make_unread_filter(ds, dim, max(0, first_new_frame - 1), group_folder)


def _sample_last_frame(planner: Planner, plan: Plan, dim: str) -> dict[str, list[float]]:
    """If the target lacks the matrices, return values by which the next append recognises the same series."""
    if plan.filter is None or not planner.options.mask_only or not plan.template.sizes[dim]:
        return {}
    return {dim: sample_frame(plan.filter.cube, dim, -1, planner.load)}
