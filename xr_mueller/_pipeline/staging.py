"""Build a store beside its target, and put it in place when it is complete.

clean.zarr.unfinished/
    lock            held by the one run that may work here
    run.json        which job this is, in which folder, and how far it has come
    run-1f3a.../    a new folder for each job, so that a straggling task cannot write into the next job
        result      the store, without the metadata that would let it open
        done/       a receipt for each finished block
"""

import json
import os
import re
import uuid
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

from xr_mueller._errors import MuellerError
from xr_mueller._pipeline.target import Target
from xr_mueller._stores.place import PARTIAL, ZARR_METADATA, Place, explained

_FOLDER = re.compile(r"run-[0-9a-f]{32}")
_LEFTOVER = re.compile(rf"{_FOLDER.pattern}|run\.json\.\w+{PARTIAL}")
_OURS = re.compile(rf"{_LEFTOVER.pattern}|lock|run\.json|\..*")

# The states of a run, in order. From COMPLETE on, the next run finishes the move whatever its own job is.
WRITING, COMPLETE, REPLACING, PUBLISHED = "writing", "complete", "replacing", "published"


def writing(name: str) -> AbstractContextManager[None]:
    """Explain a failure to write the target of this name."""
    return explained(
        f"Cannot write {name!r}", "Check the free space and the right to write there, and run again."
    )


class Staging:
    """The work in progress for one target."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self.place = target.place.unfinished
        self.fs = self.place.fs
        self.record: dict[str, Any] = {}

    @property
    def folder(self) -> Place:
        return self.place / self.record["folder"]

    @property
    def counts(self) -> list[int] | None:
        """What the job found, once it is complete."""
        return self.record.get("counts")

    @contextmanager
    def claim(self, job: str | None) -> Iterator[None]:
        """Keep other runs out, and take up what is left of `job`. A job without a name starts afresh."""
        with self._locked():
            try:
                with writing(self.target.place.name):
                    self._begin(job)
                yield
            finally:
                state = self.record.get("state")
                if state == PUBLISHED or (state == WRITING and self.record["job"] is None):
                    with suppress(OSError):  # the next run tries again
                        self._clear()

    @contextmanager
    def _locked(self) -> Iterator[None]:
        with writing(self.target.place.name):
            if self.fs.isfile(self.place.path) or not all(map(_OURS.fullmatch, self.place.children())):
                raise MuellerError(
                    f"{self.place.name!r} is needed for the work in progress, but holds something else. "
                    "Move it away, or choose another target."
                )
            lock = self._lock() if self.place.local else None
        try:
            yield
        finally:
            if lock is not None:
                # Windows refuses to remove a file that is open; there, release() does it.
                with suppress(OSError):
                    os.remove(lock.lock_file)
                lock.release()
                with suppress(OSError):
                    os.rmdir(self.place.path)

    def _lock(self) -> Any:
        import filelock

        lock = filelock.FileLock((self.place / "lock").path)
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise MuellerError(
                f"Another run is writing {self.target.place.name!r}. Wait for it, or choose another target."
            ) from None
        return lock

    def _begin(self, job: str | None) -> None:
        earlier = self._read()
        same = job is not None and earlier.get("job") == job
        if earlier and earlier["state"] != WRITING:
            self.record = earlier
            self.publish()
            if same and self.target.place.exists():
                return
            self._clear()
            earlier, same = {}, False
        self.target.refuse_loss()
        if same:
            self.record = earlier
        else:
            if earlier.get("job"):
                warnings.warn(
                    f"The unfinished run for {self.target.place.name!r} had another source, other options "
                    "or another version. Starting again.",
                    stacklevel=2,
                )
            self._note(job=job, folder=f"run-{uuid.uuid4().hex}", state=WRITING)
        self._remove_leftovers(but=self.record["folder"])

    def _read(self) -> dict[str, Any]:
        try:
            record = json.loads(self.fs.cat_file((self.place / "run.json").path))
            return record if _FOLDER.fullmatch(record["folder"]) and "state" in record else {}
        except (FileNotFoundError, ValueError, LookupError, TypeError):
            return {}

    def _note(self, **news: Any) -> None:
        record = self.record | news
        self.place.put("run.json", json.dumps(record).encode())
        self.record = record

    def _remove_leftovers(self, but: str | None = None) -> None:
        for name in filter(_LEFTOVER.fullmatch, self.place.children()):
            if name != but:
                (self.place / name).remove()

    def _clear(self) -> None:
        self._remove_leftovers()
        (self.place / "run.json").remove()
        self.record = {}

    def complete(self, counts: list[int]) -> None:
        """Declare the result whole, and put it in place."""
        self._note(state=COMPLETE, counts=counts)
        self.publish()

    def publish(self) -> None:
        """Replace the target. Every step may be repeated, since a run can die between any two."""
        if self.record["state"] != PUBLISHED:
            result = self.folder / "result"
            if not self.place.local:
                self._copy(result)
            elif result.exists():
                self._move(result)
            self._note(state=PUBLISHED)

    def _move(self, result: Place) -> None:
        self.target.refuse_loss()
        path = self.target.place.path
        if os.path.isdir(path) or (os.path.exists(path) and os.path.isdir(result.path)):
            os.rename(path, (self.folder / f"old-{uuid.uuid4().hex}").path)
        os.replace(result.path, path)

    def _copy(self, result: Place) -> None:
        """An object store cannot rename. A store there opens by its root, which goes first and comes last."""
        target = self.target.place
        if self.record["state"] == COMPLETE:
            self.target.refuse_loss()
            self._note(state=REPLACING)
        for name in ZARR_METADATA:
            (target / name).remove()
        target.remove()
        names = list(result.files())
        rest = [name for name in names if name not in ZARR_METADATA]
        for batch in (rest, *([name] for name in reversed(ZARR_METADATA) if name in names)):
            result.copy(batch, target)
