"""The last stage of a run: a store is built in a staging folder, and replaces the target only when it is complete.

    clean.zarr.unfinished/
        claim-9c2e...   the lease of the one run that may work here (see `locks`)
        lock            also held by that run, on a disk that has locks
        run.json        the `TransactionRecord`
        ~k3x/           the work folder, which has another name in each run
            r           the result: the store, at first without the metadata that would let it open
            c/          a checkpoint for each finished block
            o           the old target, from the moment that it is replaced

The names in the work folder are short, because Windows allows only 259 characters in a path.
A run can be killed at any moment. So the record is written before each step, and every step can be repeated.
"""

import json
import os
import re
import secrets
import string
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any, Self

from xr_mueller._errors import MuellerError, logger, quote_path, warn
from xr_mueller._fs import atomic
from xr_mueller._fs.errors import NOT_FOUND_ERRORS, wrap_errors
from xr_mueller._fs.path import ZARR_METADATA_FILES, ZARR_ROOT_FILES, FsPath
from xr_mueller._pipeline.append.commit import AppendCommit, commit_append, copy_in_batches
from xr_mueller._pipeline.blocks import CheckpointFolder
from xr_mueller._pipeline.locks import LOCK_FILE_NAMES, TargetLock, lock_target
from xr_mueller._pipeline.manifest import hash_root_metadata
from xr_mueller._pipeline.source import Source
from xr_mueller._pipeline.target import Target, check_no_overlap, check_replaceable
from xr_mueller._pipeline.writers import RESULT_NAME, wrap_write_errors

RECORD_FILE = "run.json"
_CHECKPOINTS_NAME = "c"
_OLD_TARGET_NAME = "o"
_WORK_FOLDER_CHARS = string.digits + string.ascii_lowercase
# Earlier releases named the work folder in this way, and the result in it "result". Their commits are finished too.
_EARLIER_WORK_FOLDER = re.compile(r"run-[0-9a-f]{32}")
_WORK_FOLDER = re.compile(rf"~[0-9a-z]{{3}}|{_EARLIER_WORK_FOLDER.pattern}")
_ALLOWED_NAME = re.compile(rf"{_WORK_FOLDER.pattern}|{LOCK_FILE_NAMES.pattern}|run\.json|\..*")

# The states of a transaction, in order. From COMPLETE on, the next run finishes the commit, whatever its own job is.
WRITING = "writing"
COMPLETE = "complete"  # the result is whole
REPLACING = "replacing"  # the target is being changed, file by file
PUBLISHED = "published"  # only the staging folder is left to remove


@dataclass(frozen=True)
class TransactionRecord:
    """The content of run.json. The names of the fields are its keys, which earlier releases have written too."""

    job: str | None  # a digest of all that decides the chunks; None if the run cannot be resumed
    folder: str  # the name of the work folder
    state: str
    since: int  # when the first run of this job took the fingerprint of the source, in nanoseconds
    before: str | None = None  # the name of the work folder before it was last renamed
    counts: list[int] | None = None  # of each status flag, once the result is whole
    files: int = 0  # in a remote result, once it is whole
    graft: AppendCommit | None = None  # if the result is a new part of the target

    @classmethod
    def from_json(cls, text: bytes) -> Self:
        content = json.loads(text)
        values = {field.name: content[field.name] for field in fields(cls) if field.name in content}
        if values.get("graft"):
            values["graft"] = AppendCommit(**values["graft"])
        return cls(**values)

    def to_json(self) -> bytes:
        content = {key: value for key, value in asdict(self).items() if value is not None or key == "job"}
        return json.dumps(content).encode()


class WriteTransaction:
    """The staging folder of one target. Call `begin` and then `commit`, both inside `lock`."""

    target_lock: TargetLock

    def __init__(self, target: Target, source: Source) -> None:
        self.target = target
        self.source = source
        self.staging = target.path.staging_path
        self._record: TransactionRecord | None = None  # None until this run has taken up a record
        self._used_folder_names: set[str] = set()
        self.is_resumed = False  # whether the work folder may hold checkpoints of an earlier run

    @property
    def record(self) -> TransactionRecord:
        assert self._record is not None
        return self._record

    @property
    def folder(self) -> FsPath:
        return self.staging / self.record.folder

    @property
    def result(self) -> FsPath:
        return self.folder / ("result" if _EARLIER_WORK_FOLDER.fullmatch(self.record.folder) else RESULT_NAME)

    @property
    def checkpoints(self) -> CheckpointFolder:
        return CheckpointFolder(self.folder / _CHECKPOINTS_NAME)

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Keep other runs out. Afterwards, remove the staging folder, unless a later run can resume from it."""
        name = self.target.path.display_name
        if not self.staging.can_rename_or_copy:
            raise MuellerError(
                f"Cannot write {quote_path(name)}: a finished store can be neither renamed nor copied on this "
                "kind of file system. Mount it as a disk, or write to a disk and copy the result."
            )
        with ExitStack() as stack:
            with wrap_write_errors(name):
                names = self.staging.listdir()
                self._used_folder_names.update(names)
                if self.staging.is_file() or not all(map(_ALLOWED_NAME.fullmatch, names)):
                    raise MuellerError(
                        f"{self.staging.quoted_name} is needed for the work in progress, but holds something else. "
                        "Move it away, or choose another target."
                    )
                self.target_lock = stack.enter_context(lock_target(self.staging, name))
            try:
                yield
            except BaseException as error:
                with suppress(Exception):  # the first error is the one to show, and the next run tries again
                    self._clean_up_after_error()
                if isinstance(error, MuellerError) and self.staging.has_directories:
                    # A run that takes over renames the work folder. Report that, and not the failed write.
                    with suppress(OSError):
                        self.target_lock.check()
                raise
            self._clean_up_after_commit()

    def begin(
        self, job: str | None, since: int, is_unchanged_since: Callable[[int], bool], *, is_append: bool
    ) -> None:
        """Resume `job` if the staging folder holds it, and otherwise start afresh.

        `since` is when the source's fingerprint was taken. If an earlier run has completed this very job, it is
        committed, and `record.counts` is set.
        """
        with wrap_write_errors(self.target.path.display_name):
            earlier = self._record = self._read_record()
            is_same_job = earlier is not None and job is not None and earlier.job == job
            if earlier is not None and earlier.state != WRITING:
                is_same_job = is_same_job and is_unchanged_since(earlier.since)
                if is_same_job and self._is_complete_and_unmoved():
                    self._update_record(state=WRITING, counts=None)  # so that its blocks are verified
                    earlier = self.record
                else:
                    self._publish()
                    if is_same_job and self.target.path.exists():
                        return
                    self._clear()
                    earlier = None

            self._record = None  # if the next check fails, the earlier work is left as it is
            if not is_append:
                check_replaceable(self.target)
            if earlier is not None and is_same_job:
                self._resume(earlier)
            else:
                self._start(job, since, discards_work=earlier is not None and earlier.job is not None)

    def restart(self, since: int) -> None:
        """Discard all checkpoints, because the source has changed since they were written."""
        with wrap_write_errors(self.target.path.display_name):
            self._start(self.record.job, since, discards_work=True)

    def commit(self, counts: list[int], append: AppendCommit | None) -> None:
        """Declare the result whole, and put it in place. On a disk, it must have been synced."""
        if append is not None:
            append = replace(append, after=hash_root_metadata(self.result))
        if self.staging.is_local:
            atomic.sync_path(self.folder.path)
            self._update_record(state=COMPLETE, counts=counts, graft=append)
        else:
            self._update_record(
                state=COMPLETE, counts=counts, graft=append, files=len(self.result.list_files())
            )
        self._publish()

    def recover_interrupted_commit(self) -> None:
        """Finish the commit of an earlier run, so that the target can be read as it will stay."""
        with wrap_write_errors(self.target.path.display_name):
            earlier = self._read_record()
            if earlier is not None and earlier.state != WRITING:
                self._record = earlier
                self._publish()
                self._clear()

    def remove_staging_folder(self) -> None:
        """Remove what a run has left beside a finished target, if it was killed at the very end."""
        with self.lock():
            pass

    def make_unused_path(self) -> FsPath:
        """Return a path in the staging folder that does not exist. What a killed run leaves there is cleaned up."""
        return self.staging / self._choose_folder_name()

    # Starting and resuming

    def _choose_folder_name(self) -> str:
        """Return a name that no earlier run is known to have used, since its workers may still be writing."""
        while True:
            name = "~" + "".join(secrets.choice(_WORK_FOLDER_CHARS) for _ in range(3))
            if name not in self._used_folder_names:
                self._used_folder_names.add(name)
                return name

    def _is_complete_and_unmoved(self) -> bool:
        return (
            self.record.state == COMPLETE
            and self.staging.is_local
            and self.folder.listdir() == [_CHECKPOINTS_NAME, RESULT_NAME]
        )

    def _start(self, job: str | None, since: int, *, discards_work: bool) -> None:
        if discards_work:
            warn(
                f"The unfinished run for {self.target.path.quoted_name} had another source, other options "
                "or another version. Starting again."
            )
        self._record = None
        self.is_resumed = False
        self._write_record(TransactionRecord(job, self._choose_folder_name(), WRITING, since))
        self._prepare_work_folder()

    def _resume(self, earlier: TransactionRecord) -> None:
        """Rename the work folder. Workers of the killed run still use the old path, so their writes fail.

        An object store cannot rename. There, those workers write the same chunks as this run.
        """
        logger.info("Resuming the unfinished run in %s", self.staging.display_name)
        self._record = earlier
        self.is_resumed = True
        old_folder = self.folder
        if old_folder.has_directories and old_folder.exists():
            self._update_record(folder=self._choose_folder_name(), before=earlier.folder)
            try:
                old_folder.rename(self.folder)
            except PermissionError:  # on Windows, while one of those workers has a file open
                self._update_record(folder=earlier.folder)
        self._prepare_work_folder()

    def _prepare_work_folder(self) -> None:
        self._remove_leftovers(keep=self.record.folder)
        self.checkpoints.path.makedirs()

    # The record

    def _read_record(self) -> TransactionRecord | None:
        """Return the record, or None if it is absent or damaged."""
        try:
            record = TransactionRecord.from_json((self.staging / RECORD_FILE).read_bytes())
            old_folder = record.before or record.folder
            if not (_WORK_FOLDER.fullmatch(record.folder) and _WORK_FOLDER.fullmatch(old_folder)):
                return None
        except (*NOT_FOUND_ERRORS, ValueError, LookupError, TypeError):
            return None
        self._used_folder_names.update((record.folder, old_folder))
        # A run may have died after it recorded the new name, and before it renamed the folder.
        if old_folder != record.folder and (self.staging / old_folder).exists():
            return replace(record, folder=old_folder)
        return record

    def _update_record(self, **changes: Any) -> None:
        self._write_record(replace(self.record, **changes))

    def _write_record(self, record: TransactionRecord) -> None:
        self.target_lock.check()
        self.staging.write_child(RECORD_FILE, record.to_json(), atomic.fsync)
        if self.staging.is_local:
            atomic.sync_path(self.staging.path)
        self._record = record

    # Putting the result in place

    def _publish(self) -> None:
        """Put the finished result in its place, in the way that the target needs. Do nothing if that is done."""
        if self.record.state == PUBLISHED:
            return
        logger.info("Committing %s", self.target.path.display_name)
        if self.record.graft is not None:
            self._append_result(self.record.graft)
        elif not self.staging.has_directories:
            self._copy_result()
        elif self.result.exists():
            self._rename_result()
        self._update_record(state=PUBLISHED)

    def _append_result(self, append: AppendCommit) -> None:
        """Join the result to the target. Raise, and drop the result, if the target has changed meanwhile."""
        target = self.target.path
        current = hash_root_metadata(target)
        # Where the metadata cannot be replaced in one step, the root is absent for a moment.
        is_root_being_replaced = current is None and self.record.state == REPLACING and target.exists()
        if current not in (append.before, append.after) and not is_root_being_replaced:
            self._clear()
            raise MuellerError(
                f"{target.quoted_name} has changed since a new part was made for it, so that is dropped. Run again."
            )
        names = self._list_intact_result()
        self._update_record(state=REPLACING)
        commit_append(self.result, names, target, append.replaced, self.target_lock.check)

    def _rename_result(self) -> None:
        """Rename the result to the target. An old target folder is first moved into the work folder."""
        target = self.target.path
        if not target.is_local:
            self._list_intact_result()
        if target.exists():
            check_no_overlap(self.source, target)  # now through every link of the source, which can take long
            check_replaceable(self.target)
        self.target_lock.check()
        old_target = self.folder / _OLD_TARGET_NAME
        if target.is_dir() or (target.exists() and self.result.is_dir()):  # only a file can replace a file
            old_target.remove_tree()  # left by a killed commit, if the target has been made again since
            target.rename(old_target)
        try:
            self.result.rename(target)
        except OSError:
            with suppress(OSError):  # on Windows, while a program has a file of the result open
                if not target.exists():
                    old_target.rename(target)
            raise
        if target.is_local:
            _sync_all_ancestors(target.path)

    def _copy_result(self) -> None:
        """Copy within an object store, which cannot rename. The root metadata is removed first and copied last."""
        target = self.target.path
        names = self._list_intact_result()
        if self.record.state == COMPLETE:
            check_replaceable(self.target)
            self._update_record(state=REPLACING)
        if target.exists():
            self.target_lock.check()
            for name in ZARR_METADATA_FILES:
                (target / name).remove_file()
            self.target_lock.check()
            target.remove_tree()
        others = [name for name in names if name not in ZARR_METADATA_FILES]
        copy_in_batches(self.result, others, target, self.target_lock.check)
        for name in reversed(ZARR_METADATA_FILES):
            if name in names:
                copy_in_batches(self.result, [name], target, self.target_lock.check)

    def _list_intact_result(self) -> list[str]:
        """Return the files of the result. Raise if some have gone since it was declared whole."""
        result = self.result
        names = result.listdir() if result.is_local else result.list_files()
        is_partly_moved = result.has_directories and self.record.state == REPLACING
        n_expected = 0 if is_partly_moved else self.record.files
        if len(names) < n_expected or not set(names) & set(ZARR_ROOT_FILES):
            self._update_record(state=WRITING, counts=None)
            raise MuellerError(
                f"Files have gone from {self.staging.quoted_name}, so {self.target.path.quoted_name} is left "
                "as it is. Check that nothing else uses that folder, and run again."
            )
        return names

    # Cleaning up

    def _remove_leftovers(self, keep: str | None = None) -> None:
        """Remove what earlier runs left in the staging folder, except for the name `keep`."""
        for name in filter(_WORK_FOLDER.fullmatch, self.staging.listdir()):
            if name == keep:
                continue
            self.target_lock.check()
            leftover = self.staging / name
            if leftover.has_directories and leftover.is_dir():
                # Rename it, so that no worker adds to it meanwhile.
                renamed = self.make_unused_path()
                leftover.rename(renamed)
                leftover = renamed
            leftover.remove_tree()

    def _clear(self) -> None:
        self._remove_leftovers()
        self.target_lock.check()
        (self.staging / RECORD_FILE).remove_file()
        self._record = None

    def _clean_up_after_error(self) -> None:
        """Remove what no later run can use."""
        record = self._record
        if record is None:
            return
        if self.target_lock.is_lost:
            current = self._read_record()
            if current is None or current.folder != record.folder:  # the new owner does not use our folder
                self.folder.remove_tree()
        elif record.state == PUBLISHED or (record.state == WRITING and record.job is None):
            self._clear()

    def _clean_up_after_commit(self) -> None:
        failure = (
            f"{self.target.path.quoted_name} is complete, but {self.staging.quoted_name} cannot be removed"
        )
        try:
            with wrap_errors(failure, "Delete it, or run again."):
                self._clear()
        except MuellerError as error:
            if not self.staging.is_local:
                raise
            warn(str(error))  # a network disk keeps a file for as long as it is open


def _sync_all_ancestors(path: str) -> None:
    """Sync each folder up to the top of the disk, since this run may have made any of them."""
    for folder in Path(path).parents:
        with suppress(PermissionError):
            atomic.sync_path(str(folder))
        if os.path.ismount(folder):
            break
