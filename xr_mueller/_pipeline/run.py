"""One run, from the source to the committed target: open, plan, write, commit."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import xarray as xr

from xr_mueller._core.counts import FLAG_NAMES, compute_totals
from xr_mueller._core.operation import MUELLER_OUTPUT
from xr_mueller._errors import MuellerError, check_flag, logger, warn
from xr_mueller._fs.path import FsPath
from xr_mueller._io.api import AnySource
from xr_mueller._io.raw import SourceData
from xr_mueller._ops.noise import NOISE_OUTPUT
from xr_mueller._pipeline.array_names import check_array_names
from xr_mueller._pipeline.cautions import warn_of_empty_additions
from xr_mueller._pipeline.executors import Executor, ExecutorOptions, start_executor
from xr_mueller._pipeline.fingerprint import SourceFingerprint, hash_values
from xr_mueller._pipeline.manifest import Manifest, RunRecord, read_current_manifest, write_manifest
from xr_mueller._pipeline.options import (
    CanonicalOptions,
    FilterOptions,
    PathLike,
    StorageOptions,
    find_options_without_digest,
    to_json,
)
from xr_mueller._pipeline.plan import Planner
from xr_mueller._pipeline.provenance import drop_redundant_layout_options, make_options_attr
from xr_mueller._pipeline.source import (
    Source,
    SourceListing,
    describe_source,
    fingerprint_source,
    list_source,
    open_source,
    resolve_source,
)
from xr_mueller._pipeline.target import Target, parse_target_path, resolve_target
from xr_mueller._pipeline.transaction import RECORD_FILE, WriteTransaction
from xr_mueller._pipeline.write import WritePlan, count_written_flags, make_task_batches, write_missing_blocks
from xr_mueller._pipeline.writers import wrap_write_errors
from xr_mueller._version import __version__, hash_source_code

APPENDED = "appended"  # the variable of the result that has the number of new frames


@dataclass(frozen=True)
class Job:
    """All that a user asks for, except the source and the target."""

    command: Literal["filter", "convert"]
    options: FilterOptions
    overwrite: bool = False
    storage_options: StorageOptions = None
    target_options: StorageOptions = None

    def __post_init__(self) -> None:
        if check_flag("overwrite", self.overwrite) and self.options.append:
            raise MuellerError(
                "Appending keeps what the target holds. Give append= or overwrite=, --append or --overwrite, not both."
            )

    @property
    def is_filter(self) -> bool:
        return self.command == "filter"

    def resolve_target_path(self, path: PathLike | FsPath, listing: SourceListing) -> FsPath:
        options = listing.get_storage_options(path) if self.target_options is None else self.target_options
        return parse_target_path(path, options)


@dataclass(frozen=True)
class Run:
    """A job whose source has been checked against its target. Nothing has been opened or written."""

    job: Job
    source: Source
    target: Target
    fingerprint: SourceFingerprint
    canonical_options: CanonicalOptions  # with the calibration and the dark signal by their values
    # A digest of the command, the source's paths and the options. None if an option has no digest.
    request_digest: str | None
    is_recorded: bool = False  # whether the manifest gets a `RunRecord`, by which `each` can skip this source


def prepare_run(job: Job, given_source: AnySource, given_target: PathLike | FsPath) -> Run:
    """Find the files of the source and check the target. This reads no matrix, and writes nothing."""
    listing = list_source(given_source, job.options, job.storage_options, for_filter=job.is_filter)
    target_path = job.resolve_target_path(given_target, listing)
    source = resolve_source(listing, job.options, known_ids=_find_known_file_ids(job, listing, target_path))
    target = resolve_target(target_path, source, overwrite=bool(job.overwrite))

    options = job.options
    if source.camera:
        options = replace(options, **source.camera.load_option_values(options.append))
    canonical = options.to_canonical()
    if target.format.is_resumable:
        _warn_of_unknown_functions(options)
    return Run(
        job, source, target, fingerprint_source(source), canonical, _hash_request(job, source, canonical)
    )


def execute_run(run: Run, executor_options: ExecutorOptions) -> xr.Dataset:
    """Write the target. Return what `filter_store` returns."""
    transaction = WriteTransaction(run.target, run.source)
    with ExitStack() as stack:
        data = open_source(run.source, for_filter=run.job.is_filter)
        stack.enter_context(data.ds)
        executor = stack.enter_context(
            start_executor(executor_options, needs_cluster=run.source.needs_cluster)
        )
        if executor.client is not None:
            _check_sendable(run)
        planner = _make_planner(run, data, executor)

        if run.job.options.append:
            from xr_mueller._pipeline.append.plan import plan_append

            # This plan depends on the target, which therefore must not change any more.
            stack.enter_context(transaction.lock())
            transaction.recover_interrupted_commit()
            write_plan = plan_append(planner, data, run.source, run.target)
        else:
            write_plan = WritePlan.for_new_target(planner.make_plan(data), run.target)
            stack.enter_context(transaction.lock())
        chunks = {name: shapes.chunks for name, shapes in write_plan.plan.shapes.items()}
        logger.info("Planned %s, with the chunks %s", run.target.path.display_name, chunks)
        if write_plan.is_up_to_date:
            return _summarize(run, write_plan, [0] * len(FLAG_NAMES))

        _check_array_names(run, write_plan, transaction)
        if write_plan.plan.filter is not None:
            warn_of_empty_additions(write_plan.plan.filter, executor.compute)
        is_unchanged_since = partial(run.fingerprint.check_unchanged, is_unread=write_plan.is_unread)
        is_append = write_plan.append_commit is not None
        transaction.begin(
            _hash_job(run, write_plan), run.fingerprint.taken_at_ns, is_unchanged_since, is_append=is_append
        )
        if transaction.record.counts is not None:  # an earlier run had done all the work
            return _summarize(run, write_plan, transaction.record.counts)

        paths = [*run.source.given_paths, transaction.staging / RECORD_FILE]
        executor.check_paths_visible([path.path for path in paths if path.is_local])
        write = partial(
            _write_result, run, write_plan, transaction, executor, executor_options.shows_progress
        )
        counts = write()
        while counts is None:
            transaction.restart(run.fingerprint.taken_at_ns)
            counts = write()
        data.ds.close()  # Windows cannot move a folder while a file in it is open

        summary = _summarize(run, write_plan, counts)
        with wrap_write_errors(run.target.path.display_name):
            if run.target.format.has_manifest and (run.job.is_filter or run.is_recorded):
                write_manifest(
                    transaction.result, _make_manifest(run, write_plan, summary, transaction.record.since)
                )
            transaction.commit(counts, write_plan.append_commit)
        return summary


def summary_to_dict(summary: xr.Dataset) -> dict[str, Any]:
    """Return the result of a run as Python's numbers."""
    numbers = compute_totals(summary) if summary.data_vars else {}
    return numbers | {
        name: summary[name].item() for name in (NOISE_OUTPUT.name, APPENDED) if name in summary.data_vars
    }


def _find_known_file_ids(job: Job, listing: SourceListing, target: FsPath) -> list[str] | None:
    """Return the ids of the files that need not be opened. Return None if the target records no ids."""
    options, dim = job.options, job.options.append
    if not job.is_filter or not listing.names or listing.grid is not None or listing.study is not None:
        return None
    # A file of which only some frames are taken must not count as held.
    if dim in options.selection.dims or (dim is None and options.selection.dims):
        return None
    if dim is None:  # a later append may continue a target that was made from several files
        return [] if len(listing.names) > 1 else None
    # An option that is an array along the dimension needs the whole series beside it.
    needs_all_files = any(dim in array.dims for array in options.array_options.values())
    if needs_all_files or options.concat_dim not in (None, dim):
        return []
    manifest = read_current_manifest(target)
    # Without labels, only the position of a file in the list tells which frames it holds.
    return manifest.files if dim in manifest.labelled else []


def _warn_of_unknown_functions(options: FilterOptions) -> None:
    for function in options.functions:
        if function.obstacle:
            warn(
                f"Cannot tell whether the function {function.name!r} changes, since it refers to "
                f"{function.obstacle}. So an interrupted run will start again. To let it resume, create that inside "
                "the function."
            )


def _check_sendable(run: Run) -> None:
    """Raise if the user's functions or store objects cannot be sent to the workers of a cluster."""
    from xr_mueller._pipeline.distributed import check_picklable

    for function in run.job.options.functions:
        check_picklable(
            function.function, f"the function {function.name!r}", "Create that object inside the function."
        )
    for path in run.source.given_paths:
        if path.is_store_object:
            check_picklable(
                path, path.quoted_name, "For Icechunk, commit, and give the store of a read-only session."
            )


def _check_array_names(run: Run, write_plan: WritePlan, transaction: WriteTransaction) -> None:
    target = run.target
    if target.format.has_array_folders:
        names = [str(name) for name in write_plan.plan.template.variables]
        if write_plan.append_commit is not None:  # an attribute may have become an array
            names += [name for name in write_plan.append_commit.replaced if name not in names]
        with wrap_write_errors(target.path.display_name):
            check_array_names(names, write_plan.existing_names, target.path, transaction.make_unused_path())


def _hash_request(job: Job, source: Source, canonical: CanonicalOptions) -> str | None:
    # An option that was given as a file may stay lazy, since the fingerprint shows a change to that file.
    given_as_files = set(source.camera.file_names) if source.camera else set()
    if find_options_without_digest(canonical) - given_as_files:
        return None
    paths = [path.path for path in source.paths]
    return hash_values(job.command, paths, source.pattern_labels, to_json(canonical))


def _hash_job(run: Run, write_plan: WritePlan) -> str | None:
    """Return a digest of all that decides the chunks, or None if the run cannot be resumed.

    A run uses the checkpoints of an earlier one only if their digests are equal.
    """
    if not run.target.format.is_resumable or run.request_digest is None:
        return None
    source_digest = run.fingerprint.digest()
    if source_digest is None:  # nothing shows that the source is unchanged
        return None
    plan = write_plan.plan
    return hash_values(
        __version__,
        hash_source_code(),
        run.request_digest,
        source_digest,
        plan.filter.recipe.format_history_entry() if plan.filter else None,  # it has the estimated tolerance
        {name: tuple(shapes) for name, shapes in plan.shapes.items()},
        [tuple(step) for step in plan.copies],
        write_plan.append_commit.before if write_plan.append_commit else None,
    )


def _make_planner(run: Run, data: SourceData, executor: Executor) -> Planner:
    """Return a planner with the options that are left to apply to the opened data."""
    options, canonical = run.job.options, run.canonical_options
    if run.job.is_filter and (run.source.camera or options.var is not None or options.dims is not None):
        if data.needs_layout:
            canonical = drop_redundant_layout_options(canonical, data.ds, options)
        else:  # the reader or the instrument has applied `var` and `dims`
            options = replace(options, var=MUELLER_OUTPUT.name if run.source.camera else None, dims=None)
    cluster_client = executor.client if run.source.needs_cluster else None
    return Planner(
        options=options,
        is_filter=run.job.is_filter,
        tolerance=options.tolerance,
        complete_at_noise=options.complete and options.noise is not None,
        chunks=options.chunks,
        shards=options.shards,
        source_history=describe_source(run.source),
        options_attr=make_options_attr(canonical),
        executor=executor,
        scheduler="synchronous" if cluster_client is None else cluster_client,
    )


def _write_result(
    run: Run, write_plan: WritePlan, transaction: WriteTransaction, executor: Executor, progress: bool
) -> list[int] | None:
    """Make the result whole, and return the counts of all blocks. Return None if earlier checkpoints are stale."""
    on_cluster = executor.client is not None
    with ExitStack() as stack:
        with wrap_write_errors(run.target.path.display_name):
            writer = stack.enter_context(
                closing(write_plan.open_writer(transaction.folder, on_cluster=on_cluster))
            )
            single_graph = on_cluster and run.source.needs_single_graph
            batches = make_task_batches(
                write_plan.plan, writer, transaction, on_cluster=on_cluster, single_graph=single_graph
            )
        write_missing_blocks(batches, transaction, executor, progress=progress)
        if not run.fingerprint.check_unchanged(transaction.record.since, write_plan.is_unread):
            return None
        with wrap_write_errors(run.target.path.display_name):
            transaction.target_lock.check()
            counts = count_written_flags(batches, writer, transaction)
            writer.finish(executor.call)
    return counts


def _make_manifest(run: Run, write_plan: WritePlan, summary: xr.Dataset, since: int) -> Manifest:
    """Return what the target must record for a later append, and for `each` to skip this source."""
    record = None
    if run.is_recorded:
        record = RunRecord(run.request_digest, run.fingerprint.digest(), since, summary_to_dict(summary))
    template = write_plan.plan.template
    return Manifest(
        files=list(dict.fromkeys([*write_plan.known_file_ids, *filter(None, run.source.files.ids)])),
        labelled=sorted(str(dim) for dim in template.dims if dim in template.variables),
        run=record,
        records_options=run.job.is_filter,
        last_frame=write_plan.last_frame,
    )


def _summarize(run: Run, write_plan: WritePlan, counts: Sequence[int]) -> xr.Dataset:
    """Return the Dataset that `filter_store` returns. It is empty for `convert`."""
    step = write_plan.plan.filter
    if step is None:
        return xr.Dataset()
    summary = step.summarize(counts)
    if step.noise_estimate is not None:
        summary[NOISE_OUTPUT.name] = (), step.noise_estimate, NOISE_OUTPUT.attrs()
    dim = run.job.options.append
    if dim:
        n_appended = 0 if write_plan.is_up_to_date else write_plan.plan.template.sizes[dim]
        summary[APPENDED] = (), n_appended, {"long_name": f"number of labels added along {dim}", "units": "1"}
    return summary
