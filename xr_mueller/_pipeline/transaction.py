"""Build a store beside its target, and put it in place when it is complete.

clean.zarr.unfinished/
    claim-9c2e...   the sign of life of the one run that may work here
    lock            also held by that run, on a disk that has locks
    run.json        which job this is, in which folder, and how far it has come
    run-1f3a.../    a new name for each run, and on an object store for each job, so that the workers of
                    a killed run cannot write into the next
        result      the store, without the metadata that would let it open
        done/       a receipt for each finished block
"""

import json
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from xr_mueller._errors import MuellerError, warn
from xr_mueller._fs import atomic
from xr_mueller._fs.errors import NOT_FOUND_ERRORS, wrap_errors
from xr_mueller._fs.path import ZARR_METADATA, ZARR_ROOTS, FsPath
from xr_mueller._pipeline import locks
from xr_mueller._pipeline.append.commit import copy_in_batches, graft
from xr_mueller._pipeline.fingerprint import Stamps
from xr_mueller._pipeline.manifest import root_digest
from xr_mueller._pipeline.target import Target

_FOLDER = re.compile(r"run-[0-9a-f]{32}")
_LEFTOVER = re.compile(rf"{_FOLDER.pattern}|run\.json\.\w+{atomic.PARTIAL_SUFFIX}")
_OURS = re.compile(rf"{_LEFTOVER.pattern}|{locks.NAMES.pattern}|run\.json|\..*")

# The states of a run, in order. From COMPLETE on, the next run finishes the move whatever its own job is.
WRITING, COMPLETE, REPLACING, PUBLISHED = "writing", "complete", "replacing", "published"


def wrap_write_errors(name: str) -> AbstractContextManager[None]:
    """Explain a failure to write the target of this name."""
    return wrap_errors(
        f"Cannot write {name!r}",
        "Check the path, and run again.",
        value_hint="The format cannot hold that. Change or drop it in the source, or choose the other format.",
    )


def _new_folder() -> str:
    return f"run-{uuid.uuid4().hex}"


class Staging:
    """The work in progress for one target."""

    claim: locks.Claim

    def __init__(self, target: Target) -> None:
        self.target = target
        self.place = target.place.staging_path
        self.record: dict[str, Any] = {}

    @property
    def folder(self) -> FsPath:
        return self.place / self.record["folder"]

    @property
    def counts(self) -> list[int] | None:
        """What the job found, once it is complete."""
        return self.record.get("counts")

    @property
    def since(self) -> int:
        """When the first of the runs that share this job took its stamps."""
        return int(self.record["since"])

    @contextmanager
    def taken(self) -> Iterator[None]:
        """Keep other runs out."""
        name = self.target.place.name
        if not self.place.can_hold_target:
            raise MuellerError(
                f"Cannot write {name!r}: a finished store can be neither renamed nor copied on this kind of file "
                "system. Mount it as a disk, or write to a disk and copy the result."
            )
        with ExitStack() as stack:
            with wrap_write_errors(name):
                if self.place.is_file() or not all(map(_OURS.fullmatch, self.place.listdir())):
                    raise MuellerError(
                        f"{self.place.name!r} is needed for the work in progress, but holds something else. "
                        "Move it away, or choose another target."
                    )
                self.claim = stack.enter_context(locks.claimed(self.place, name))
            try:
                yield
            except BaseException as error:
                with suppress(Exception):  # the first error is the one to show, and the next run tries again
                    self._give_up()
                if isinstance(error, MuellerError) and self.place.has_directories:
                    with suppress(OSError):
                        self.claim.check()  # a run that takes over renames the folder, so that our writes fail
                raise
            self._tidy()

    def begin(self, job: str | None, stamps: Stamps, *, growing: bool) -> None:
        """Take up what is left of `job`. A job without a name starts afresh."""
        with wrap_write_errors(self.target.place.name):
            self.record = earlier = self._read()
            same = job is not None and earlier.get("job") == job
            if same and earlier["state"] != WRITING:
                same = not stamps.outdates(self.since)
            at_hand = same and earlier["state"] == COMPLETE and self.place.is_local
            if at_hand and self.folder.listdir() == ["done", "result"]:
                self._note(state=WRITING, counts=None)  # nothing has moved yet, so its blocks can be checked
                earlier = self.record
            elif earlier and earlier["state"] != WRITING:
                self.publish()
                if same and self.target.place.exists():
                    return
                self._clear()
                earlier, same = {}, False
            self.record = {}
            if not growing:
                self.target.refuse_loss()
            if same:
                self.record = earlier
                self._fence()
                self._make_room()
            else:
                self._start(job, stamps.start, again=bool(earlier.get("job")))

    def start_again(self, since: int) -> None:
        with wrap_write_errors(self.target.place.name):
            self._start(self.record["job"], since, again=True)

    def _start(self, job: str | None, since: int, *, again: bool) -> None:
        if again:
            warn(
                f"The unfinished run for {self.target.place.name!r} had another source, other options "
                "or another version. Starting again."
            )
        self.record = {}
        self._note(job=job, folder=_new_folder(), state=WRITING, since=since)
        self._make_room()

    def _make_room(self) -> None:
        self._remove_leftovers(but=self.record["folder"])
        (self.folder / "done").mkdir()

    def finish_earlier(self) -> None:
        """Put in place what an earlier run has completed, so that the target is what it will stay."""
        with wrap_write_errors(self.target.place.name):
            if (earlier := self._read()) and earlier["state"] != WRITING:
                self.record = earlier
                self.publish()
                self._clear()

    def tidy_up(self) -> None:
        """Remove what a run has left beside a finished target, if it was killed at the very end."""
        with self.taken():
            pass

    def _fence(self) -> None:
        """Rename the folder, so that what the workers of a killed run still write goes nowhere."""
        old = self.folder
        if old.has_directories and old.exists():
            self._note(folder=_new_folder(), before=self.record["folder"])
            try:
                old.rename(self.folder)
            except PermissionError:  # on Windows, while one of them has a file open
                self._note(folder=self.record["before"])

    def _read(self) -> dict[str, Any]:
        try:
            record = json.loads((self.place / "run.json").read_bytes())
            folder = record["folder"]
            before = record.get("before", folder)
            if not all(map(_FOLDER.fullmatch, (folder, before))) or "state" not in record:
                return {}
        except (*NOT_FOUND_ERRORS, ValueError, LookupError, TypeError):
            return {}
        # A run may have died between noting the new name and giving it.
        if before != folder and (self.place / before).exists():
            record["folder"] = before
        return record

    def _note(self, **news: Any) -> None:
        self.claim.check()
        record = self.record | news
        self.place.write_bytes("run.json", json.dumps(record).encode(), atomic.fsync)
        if self.place.is_local:
            atomic.sync_path(self.place.path)
        self.record = record

    def _remove_leftovers(self, but: str | None = None) -> None:
        for name in filter(_LEFTOVER.fullmatch, self.place.listdir()):
            if name != but:
                self.claim.check()
                leftover = self.place / name
                if leftover.has_directories and leftover.is_dir():  # so that nobody adds to it meanwhile
                    renamed = self.place / _new_folder()
                    leftover.rename(renamed)
                    leftover = renamed
                leftover.remove()

    def _clear(self) -> None:
        self._remove_leftovers()
        self.claim.check()
        (self.place / "run.json").remove()
        self.record = {}

    def _give_up(self) -> None:
        """After an error, remove what no later run can use."""
        state = self.record.get("state")
        if self.claim.lost:
            if state and self._read().get("folder") != self.record["folder"]:
                self.folder.remove()
        elif state == PUBLISHED or (state == WRITING and self.record["job"] is None):
            self._clear()

    def _tidy(self) -> None:
        failure = f"{self.target.place.name!r} is complete, but {self.place.name!r} cannot be removed"
        try:
            with wrap_errors(failure, "Delete it, or run again."):
                self._clear()
        except MuellerError as error:
            if not self.place.is_local:
                raise
            warn(str(error))  # a network disk keeps a file for as long as it is open

    def complete(self, counts: list[int], graft: dict[str, Any] | None) -> None:
        """Declare the result whole, and put it in place. On a disk, it must have been synced.

        With `graft`, it is a new part: of the target whose root is `before`, and that gets the `replaced` arrays.
        """
        result = self.folder / "result"
        news = {"graft": graft | {"after": root_digest(result)}} if graft else {}
        if self.place.is_local:
            atomic.sync_path(self.folder.path)
            self._note(state=COMPLETE, counts=counts, **news)
        else:
            self._note(state=COMPLETE, counts=counts, files=len(result.list_files()), **news)
        self.publish()

    def publish(self) -> None:
        """Replace the target. Every step may be repeated, since a run can die between any two."""
        if self.record["state"] != PUBLISHED:
            result = self.folder / "result"
            if "graft" in self.record:
                self._graft(result, **self.record["graft"])
            elif not self.place.has_directories:
                self._copy(result)
            elif result.exists():
                self._move(result)
            self._note(state=PUBLISHED)

    def _graft(self, result: FsPath, before: str, after: str, replaced: list[str]) -> None:
        target = self.target.place
        now = root_digest(target)
        # Where the files cannot be switched in one step, the root may be away for a moment.
        if now not in (before, after) and not (
            now is None and self.record["state"] == REPLACING and target.exists()
        ):
            self._clear()
            raise MuellerError(
                f"{target.name!r} has changed since a new part was made for it, so that is dropped. Run again."
            )
        self._refuse_gaps(result)
        self._note(state=REPLACING)
        graft(result, target, replaced, self.claim.check)

    def _refuse_gaps(self, result: FsPath) -> list[str]:
        """Returns the files of the result."""
        names = result.listdir() if result.is_local else result.list_files()
        partly_moved = result.has_directories and self.record["state"] == REPLACING
        expected = 0 if partly_moved else self.record.get("files", 0)
        if len(names) < expected or not set(names) & set(ZARR_ROOTS):
            self._note(state=WRITING, counts=None)
            raise MuellerError(
                f"Files have gone from {self.place.name!r}, so {self.target.place.name!r} is left as it is. "
                "Check that nothing else uses that folder, and run again."
            )
        return names

    def _move(self, result: FsPath) -> None:
        target = self.target.place
        if not target.is_local:
            self._refuse_gaps(result)
        self.target.refuse_loss(thoroughly=True)
        self.claim.check()
        if target.is_dir() or (target.exists() and result.is_dir()):
            target.rename(self.folder / f"old-{uuid.uuid4().hex}")
        result.rename(target)
        for folder in (
            Path(target.path).parents if target.is_local else ()
        ):  # this run may have made any of them
            with suppress(PermissionError):
                atomic.sync_path(str(folder))
            if os.path.ismount(folder):
                break

    def _copy(self, result: FsPath) -> None:
        """An object store cannot rename. A store there opens by its root, which goes first and comes last."""
        target, names = self.target.place, self._refuse_gaps(result)
        if self.record["state"] == COMPLETE:
            self.target.refuse_loss()
            self._note(state=REPLACING)
        for old in (*(target / name for name in ZARR_METADATA), target):
            self.claim.check()
            old.remove()
        rest = [name for name in names if name not in ZARR_METADATA]
        for part in (rest, *([name] for name in reversed(ZARR_METADATA) if name in names)):
            copy_in_batches(result, part, target, self.claim.check)
