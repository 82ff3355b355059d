"""Every source on its own, into a folder of stores."""

import os
import posixpath
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xr_mueller._core.counts import SUMMARY_NAMES
from xr_mueller._errors import MuellerError, format_error, redact
from xr_mueller._fs import remote
from xr_mueller._fs.errors import wrap_errors
from xr_mueller._fs.glob import expand_paths_keeping_failures
from xr_mueller._fs.path import FsPath, is_local_path
from xr_mueller._fs.patterns import PLACEHOLDER
from xr_mueller._ops.noise import NOISE
from xr_mueller._pipeline import manifest
from xr_mueller._pipeline.executors import Runner
from xr_mueller._pipeline.job import Job
from xr_mueller._pipeline.run import APPENDED, Run, numbers_of
from xr_mueller._pipeline.source import shared_options
from xr_mueller._pipeline.target import place_of
from xr_mueller._pipeline.transaction import wrap_write_errors

# ---
# What has come of each of several sources.


WRITTEN, UNCHANGED, FAILED = "written", "unchanged", "failed"
Done = TypeVar("Done")


@dataclass
class Outcome:
    """`counts` are the numbers that its run has returned."""

    source: str
    target: str
    result: str
    counts: dict[str, Any] = field(default_factory=dict)
    error: str = ""


def attempts(
    names: Iterable[str], work: Callable[[str, Runner], Done], runner: Runner
) -> Iterator[tuple[str, Done | None, str]]:
    """Each name without its secrets, with what `work` gives for it, or with None and the error."""
    with runner.kept() as runner:
        for name in names:
            try:
                done, error = work(name, runner), ""
            except Exception as cause:
                done, error = None, format_error(cause)
            yield redact(name), done, error


def as_dataset(outcomes: Sequence[Outcome]) -> xr.Dataset:
    """The counts along a dimension `source`. One that has failed counts nothing."""
    ds = xr.Dataset(coords={"source": [each.source for each in outcomes]})
    for name in dict.fromkeys([*SUMMARY_NAMES, *(name for each in outcomes for name in each.counts)]):
        blank = np.nan if name in ("nonphysical_fraction", NOISE.name) else 0
        values = [blank if (value := each.counts.get(name)) is None else value for each in outcomes]
        ds[name] = "source", values, {"long_name": SUMMARY_NAMES.get(name, name), "units": "1"}
    return ds.assign(
        {
            name: ("source", [getattr(each, name) for each in outcomes])
            for name in ("target", "result", "error")
        }
    )


# ---
# Every source on its own, into a folder of stores.


def stem_of(name: str) -> str:
    """A folder keeps its whole name, unless it is a store. A pattern of frames has that of its folder.

    >>> stem_of("day 1/liver.v2.nc"), stem_of("s3://lab/liver.zarr/"), stem_of("liver/{g}_{a}.png")
    ('liver.v2', 'liver', 'liver')
    >>> stem_of("simplecache::https://example.org/liver.nc?a=b"), stem_of("zip://liver.nc::s3://lab/all.zip")
    ('liver', 'liver')
    """
    links = name.split("::") if "://" in name else [name]
    name = next((link for link in links if link.partition("://")[2].strip("/")), links[-1])
    if name.startswith(("http://", "https://")):
        return posixpath.splitext(remote.url_basename(name))[0]
    whole, path = False, name
    if (pattern := PLACEHOLDER.search(path)) and not os.path.exists(path):
        whole, path = True, posixpath.dirname(path[: pattern.start()].replace(os.sep, "/"))
    if is_local_path(name):
        path = os.path.abspath(os.path.expanduser(path.removeprefix("file://"))).replace(os.sep, "/")
        whole |= os.path.isdir(path) and not FsPath.from_path(path).is_zarr()
    last = path.rstrip("/").rpartition("/")[2]
    return last if whole else posixpath.splitext(last)[0]


class Batch:
    """Refuses, before any work, what would go wrong between the sources."""

    def __init__(self, sources: Any, folder: Any, job: Job) -> None:
        storage_options, target_options = job.storage_options, job.target_options
        if isinstance(sources, xr.Dataset | xr.DataArray | xr.DataTree):
            raise MuellerError("With each=True, give the sources by their paths, which name the targets.")
        self.sources, self.job = expand_paths_keeping_failures(sources, storage_options), job
        options = (
            shared_options(folder, self.sources, storage_options)
            if target_options is None
            else target_options
        )
        place = place_of(folder, options)
        with wrap_errors(f"Cannot use {place.name!r}", "Check the path."):
            if (
                place.is_file()
                or place.is_zarr()
                or place.name.rstrip("/\\").lower().endswith((".nc", ".zarr"))
            ):
                raise MuellerError(
                    f"{place.name!r} names a file or a store. With each=True, or --each, the target is a folder "
                    "that gets a store for each source. Name one after the last source."
                )
            self.targets = [place / f"{stem_of(name)}.zarr" for name in self.sources]
        self._refuse_clashes()

    def _refuse_clashes(self) -> None:
        first: dict[str, str] = {}
        for name, target in zip(self.sources, self.targets, strict=True):
            if (key := target.path.casefold()) in first:  # as many disks do
                raise MuellerError(
                    f"{first[key]!r} and {name!r} have one stem, and both would be written to {target.name!r}. "
                    "Rename one, or run them into two folders."
                )
            first[key] = name
        written = {
            Path(os.path.realpath(place.path)): (name, target)
            for name, target in zip(self.sources, self.targets, strict=True)
            for place in (target, target.staging_path)
            if target.is_local
        }
        for name in filter(is_local_path, self.sources):
            path = Path(FsPath.from_path(name).path)
            for other, target in filter(None, map(written.get, (path, *path.parents))):
                if other != name:  # its own run refuses that
                    raise MuellerError(
                        f"Writing {target.name!r} would destroy the source {name!r}. Choose another folder."
                    )

    def outcomes(self, runner: Runner) -> Iterator[Outcome]:
        targets = dict(zip(self.sources, self.targets, strict=True))

        def work(name: str, runner: Runner) -> tuple[str, dict[str, Any]]:
            return _done(self.job.run(name, targets[name], remember=True), runner)

        for (name, done, error), target in zip(attempts(targets, work, runner), self.targets, strict=True):
            result, counts = done or (FAILED, {})
            yield Outcome(name, target.name, result, counts, error)


def _done(run: Run, runner: Runner) -> tuple[str, dict[str, Any]]:
    target = run.target
    with wrap_write_errors(target.place.name):
        note = manifest.Note() if target.append else manifest.read_note(target.place)
        earlier = note.run if _has_same_order(note, run) else None
        unfinished = earlier is not None and target.place.staging_path.exists()
        # Such a target is only what the same order has made of an earlier state of the source.
        replaceable = earlier is not None and note.is_current(target.place)
    if earlier:
        stamps = run.stamps.digest()
        if stamps and earlier.stamps == stamps and not run.stamps.changed_since(earlier.since):
            if unfinished:
                run.staging.tidy_up()
            return UNCHANGED, earlier.counts
    target.overwrite |= replaceable
    counts = numbers_of(run.on(runner))
    return UNCHANGED if counts.get(APPENDED) == 0 else WRITTEN, counts


def _has_same_order(note: manifest.Note, run: Run) -> bool:
    """Whether the target was written from the same paths, with the same options."""
    if note.run is None or note.run.order is None:
        return False
    if note.version == 1:
        from xr_mueller._pipeline.manifest_v1 import order_digest_v1

        return note.run.order == order_digest_v1(run.source, filtering=run.recipe is not None)
    return note.run.order == run.order
