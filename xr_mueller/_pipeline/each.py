"""``each=True``: run a job on every source separately, into a folder of stores."""

import os
import posixpath
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile
from pathlib import Path
from typing import Any, cast

import numpy as np
import xarray as xr

from xr_mueller._core.counts import SUMMARY_LONG_NAMES
from xr_mueller._errors import (
    MuellerError,
    SourceFailedWarning,
    format_error,
    logger,
    quote_path,
    redact,
    warn,
)
from xr_mueller._fs.errors import wrap_errors
from xr_mueller._fs.glob import PathSource, expand_paths_keeping_failures
from xr_mueller._fs.names import fold_name
from xr_mueller._fs.nested import is_within
from xr_mueller._fs.path import FsPath, is_local_path
from xr_mueller._fs.patterns import FIELD_REGEX
from xr_mueller._fs.remote import url_basename
from xr_mueller._fs.store_objects import find_store_paths
from xr_mueller._io.api import AnySource
from xr_mueller._io.objects import XarrayObject
from xr_mueller._ops.noise import NOISE_OUTPUT
from xr_mueller._pipeline.executors import ExecutorOptions, share_connection
from xr_mueller._pipeline.manifest import Manifest, read_manifest
from xr_mueller._pipeline.options import PathLike
from xr_mueller._pipeline.run import APPENDED, Job, Run, execute_run, prepare_run, summary_to_dict
from xr_mueller._pipeline.source import SourceListing
from xr_mueller._pipeline.transaction import WriteTransaction
from xr_mueller._pipeline.writers import wrap_write_errors

WRITTEN = "written"
UNCHANGED = "unchanged"
FAILED = "failed"


@dataclass(frozen=True)
class Outcome:
    """What happened to one source."""

    result: str  # WRITTEN, UNCHANGED or FAILED
    counts: Mapping[str, Any] = field(default_factory=dict)
    error: str = ""


def run_each(job: Job, sources: AnySource, folder: PathLike, executor_options: ExecutorOptions) -> xr.Dataset:
    """Return the counts along a dimension `source`. A source that fails gives a warning, and the others go on."""
    if isinstance(sources, XarrayObject) or find_store_paths(sources):
        raise MuellerError("With each=True, give the sources by their paths, which name the targets.")
    names = expand_paths_keeping_failures(cast(PathSource, sources), job.storage_options)
    targets = _choose_targets(
        names, job.resolve_target_path(folder, SourceListing(job.storage_options, names))
    )
    _check_unique_targets(names, targets)
    _check_no_source_in_other_target(names, targets)

    outcomes = []
    with share_connection(executor_options) as shared_options:
        for name, target in zip(names, targets, strict=True):
            try:
                outcome = _run_unless_done(prepare_run(job, name, target), shared_options)
            except Exception as error:
                outcome = Outcome(FAILED, error=format_error(error))
            if outcome.error:
                warn(SourceFailedWarning(name, outcome.error))
            outcomes.append(outcome)
    return _collect_outcomes(names, targets, outcomes)


def _run_unless_done(run: Run, executor_options: ExecutorOptions) -> Outcome:
    """Skip a source whose target is up to date. Replace a target that the same request made from an older source."""
    if run.job.options.append:
        counts = summary_to_dict(execute_run(run, executor_options))
        return Outcome(WRITTEN if counts[APPENDED] else UNCHANGED, counts)

    run = replace(run, is_recorded=True)
    path = run.target.path
    with wrap_write_errors(path.display_name):
        manifest = read_manifest(path)
        earlier = manifest.run if _is_same_request(manifest, run) else None
        has_staging_folder = earlier is not None and path.staging_path.exists()
        is_unedited = earlier is not None and manifest.is_current(path)

    if earlier is not None:
        fingerprint = run.fingerprint
        if (
            fingerprint.has_digest(earlier.stamps)
            and fingerprint.find_last_chunk_change(earlier.since) is None
        ):
            logger.info("Skipping %s: %s is up to date", run.source.name, path.display_name)
            if has_staging_folder:
                WriteTransaction(run.target, run.source).remove_staging_folder()
            return Outcome(UNCHANGED, earlier.counts)
    if is_unedited:
        run = replace(run, target=replace(run.target, overwrite=True))
    return Outcome(WRITTEN, summary_to_dict(execute_run(run, executor_options)))


def _is_same_request(manifest: Manifest, run: Run) -> bool:
    """Return True if the target was written from the same paths, with the same options."""
    if manifest.run is None or manifest.run.order is None:
        return False
    if manifest.version == 1:
        from xr_mueller._pipeline.manifest_v1 import hash_request_v1

        return manifest.run.order == hash_request_v1(run.source, is_filter=run.job.is_filter)
    return manifest.run.order == run.request_digest


def _choose_targets(names: Sequence[str], folder: FsPath) -> list[FsPath]:
    with wrap_errors(f"Cannot use {folder.quoted_name}", "Check the path."):
        has_store_suffix = folder.display_name.rstrip("/\\").lower().endswith((".nc", ".zarr"))
        if folder.is_file() or folder.is_zarr() or has_store_suffix:
            raise MuellerError(
                f"{folder.quoted_name} names a file or a store. With each=True, or --each, the target is a folder "
                "that gets a store for each source. Name one after the last source."
            )
        return [folder / f"{stem}.zarr" for stem in name_sources(names)]


def name_sources(names: Sequence[str]) -> list[str]:
    """Return the stem of each source. If two have the same, name all by the parts of their paths that differ.

    >>> name_sources(["study/a/550nm/MM.npz", "study/b/550nm/MM.npz"]), name_sources(["a/x.nc", "a/y.nc", "b/x.nc"])
    (['a', 'b'], ['a_x', 'a_y', 'b_x'])
    """
    stems = [get_source_stem(name) for name in names]
    if len(set(map(fold_name, stems))) == len(stems):
        return stems
    paths = [[*_list_folders(name), stem] for name, stem in zip(names, stems, strict=True)]
    n_shared = len(list(takewhile(lambda parts: len(set(parts)) == 1, zip(*paths, strict=False))))
    paths = [path[n_shared:] for path in paths]
    # The rest is compared from its end, since the paths may differ in depth.
    shared_ends = {k for k in range(1, min(map(len, paths)) + 1) if len({path[-k] for path in paths}) == 1}
    parts = [[part for k, part in enumerate(path) if len(path) - k not in shared_ends] for path in paths]
    return ["_".join(each) or stem for each, stem in zip(parts, stems, strict=True)]


def _list_folders(name: str) -> list[str]:
    """Return the folders on the way to a source, in a form that can be a part of a file name."""
    path = (
        os.path.abspath(os.path.expanduser(name)) if is_local_path(name) else redact(name).partition("?")[0]
    )
    *folders, _ = path.replace(os.sep, "/").rstrip("/").split("/")
    return [re.sub(r'[<>:"|?*{}]', "", folder) for folder in folders]


def get_source_stem(name: str) -> str:
    """Return the name of a source without its suffix.

    A folder that is not a store keeps its whole name. A pattern of frames has the name of its folder.

    >>> [get_source_stem(name) for name in ("day 1/liver.v2.nc", "s3://lab/liver.zarr/", "liver/{g}_{a}.png")]
    ['liver.v2', 'liver', 'liver']
    >>> get_source_stem("simplecache::https://example.org/liver.nc?a=b")
    'liver'
    >>> get_source_stem("zip://liver.nc::s3://lab/all.zip")
    'liver'
    """
    if "://" in name:  # of a chained URL, take the first link that has a path
        links = name.split("::")
        name = next((link for link in links if link.partition("://")[2].strip("/")), links[-1])
    if name.startswith(("http://", "https://")):
        return posixpath.splitext(url_basename(name))[0]

    path = name
    is_folder = False
    placeholder = FIELD_REGEX.search(path)
    if placeholder and not os.path.exists(path):
        path = posixpath.dirname(path[: placeholder.start()].replace(os.sep, "/"))
        is_folder = True
    if is_local_path(name):
        path = os.path.abspath(os.path.expanduser(path.removeprefix("file://"))).replace(os.sep, "/")
        is_folder = is_folder or (os.path.isdir(path) and not FsPath.from_path(path).is_zarr())
    basename = path.rstrip("/").rpartition("/")[2]
    return basename if is_folder else posixpath.splitext(basename)[0]


def _check_unique_targets(names: Sequence[str], targets: Sequence[FsPath]) -> None:
    """Raise if two sources would be written to the same target."""
    source_by_target: dict[str, str] = {}
    for name, target in zip(names, targets, strict=True):
        key = fold_name(target.path)
        if key in source_by_target:
            raise MuellerError(
                f"{quote_path(source_by_target[key])} and {quote_path(name)} have one stem, and both would be "
                f"written to {target.quoted_name}. Rename one, or run them into two folders."
            )
        source_by_target[key] = name


def _check_no_source_in_other_target(names: Sequence[str], targets: Sequence[FsPath]) -> None:
    """Raise if one source's target contains another source. Each run checks its own source."""
    writers: dict[str, tuple[str, FsPath]] = {}  # by the folded path that each replaces
    for name, target in zip(names, targets, strict=True):
        if target.is_local:
            for path in (target, target.staging_path):
                writers[fold_name(os.path.realpath(path.path))] = name, path

    for name in filter(is_local_path, names):
        source = FsPath.from_path(name)
        for ancestor in (Path(source.path), *Path(source.path).parents):
            if fold_name(str(ancestor)) in writers:
                other_name, path = writers[fold_name(str(ancestor))]
                # The disk may tell the two spellings apart.
                if other_name != name and is_within(source, path):
                    raise MuellerError(
                        f"Writing {path.quoted_name} would destroy the source {quote_path(name)}. "
                        "Choose another folder."
                    )


def _collect_outcomes(
    names: Sequence[str], targets: Sequence[FsPath], outcomes: Sequence[Outcome]
) -> xr.Dataset:
    """A source that has failed has the counts 0, and NaN for its fraction and its noise."""
    ds = xr.Dataset(coords={"source": [redact(name) for name in names]})
    for name in dict.fromkeys(
        [*SUMMARY_LONG_NAMES, *(name for outcome in outcomes for name in outcome.counts)]
    ):
        default = np.nan if name in ("nonphysical_fraction", NOISE_OUTPUT.name) else 0
        found = [outcome.counts.get(name) for outcome in outcomes]
        values = [default if value is None else value for value in found]
        ds[name] = "source", values, {"long_name": SUMMARY_LONG_NAMES.get(name, name), "units": "1"}
    ds["target"] = "source", [target.display_name for target in targets]
    ds["result"] = "source", [outcome.result for outcome in outcomes]
    ds["error"] = "source", [outcome.error for outcome in outcomes]
    return ds
