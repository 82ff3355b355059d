"""Move a finished new part into its target. Every step can be repeated, since a run can be killed between any two.

The chunks go first. They lie beyond the end of the target, or replace a partly filled last chunk by one that starts
with the same values, so a reader sees no change. Then the metadata is replaced, together with the arrays that are
replaced whole.
"""

import errno
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby, islice

from xr_mueller._fs import atomic, local
from xr_mueller._fs.path import ZARR_METADATA_FILES, FsPath
from xr_mueller._pipeline.manifest import MANIFEST_NAME
from xr_mueller._pipeline.recipe import STATUS

LockCheck = Callable[[], None]  # raises if another run has taken over the target

_FILES_PER_BATCH = 1000  # that are moved between two checks of the lock
_REPLACE_FOLDER = f"{STATUS}/.switch"  # inside the target, for `atomic_replace_many`
_METADATA_NAMES = (*ZARR_METADATA_FILES, MANIFEST_NAME)


@dataclass(frozen=True)
class AppendCommit:
    """What is needed to commit a new part, also by a later run. The names of the fields are keys of run.json."""

    before: str | None  # the digest of the target's root metadata when the part was planned
    replaced: list[str]  # the arrays that are replaced whole
    after: str | None = None  # that digest after the commit


def recover_metadata_replace(target: FsPath) -> None:
    """Clean up the links that a killed commit has left in the target."""
    if target.is_local:
        atomic.recover_replace(target.path, _REPLACE_FOLDER)


def commit_append(
    result: FsPath, names: Sequence[str], target: FsPath, replaced: Collection[str], check_lock: LockCheck
) -> None:
    """Move the files of `result` into the target. `replaced` names the arrays that are replaced whole.

    `names` lists the files of a remote result. A local one may have too many to list at once.
    """

    def is_visible(name: str) -> bool:
        """Return True for a file that changes what a reader sees."""
        return name.partition("/")[0] in replaced or _is_metadata(name)

    if result.is_local:
        _move_local_files(result, target, skip=is_visible)
        names = result.list_files()
    chunks = [name for name in names if not is_visible(name)]
    if target.is_ftp_or_sftp:
        _rename_on_server(result, chunks, target, check_lock)
    else:
        copy_in_batches(result, chunks, target, check_lock)

    visible_names = [name for name in names if is_visible(name)]
    if target.has_directories or replaced:
        files = {name: (result / name).read_bytes() for name in visible_names}
        _replace_visible_files(files, target, result.parent, check_lock)
    else:  # an object store copies the metadata itself, in the same order
        for _, batch in groupby(sorted(visible_names, key=_get_write_order), _get_write_order):
            copy_in_batches(result, list(batch), target, check_lock)
    for array in replaced:
        for old_chunk in set((target / array).listdir()) - set((result / array).listdir()):
            (target / array / old_chunk).remove_tree()


def copy_in_batches(result: FsPath, names: Sequence[str], target: FsPath, check_lock: LockCheck) -> None:
    for start in range(0, len(names), _FILES_PER_BATCH):
        check_lock()
        result.copy_files(names[start : start + _FILES_PER_BATCH], target)


def _is_metadata(name: str) -> bool:
    return name.rpartition("/")[2] in _METADATA_NAMES


def _replace_visible_files(
    files: Mapping[str, bytes], target: FsPath, work_folder: FsPath, check_lock: LockCheck
) -> None:
    """Replace the files that differ: in one step on a disk that has links, and otherwise one by one."""
    old = {name: (target / name).read_bytes_if_exists() for name in files}
    changed = {name: content for name, content in files.items() if content != old[name]}
    if target.is_local and atomic.atomic_replace_many(target.path, _REPLACE_FOLDER, changed):
        return

    if any(old[name] and not _is_metadata(name) for name in changed):
        # The old metadata would misread a chunk that is replaced. So the store must not open until the end.
        for name in ZARR_METADATA_FILES:
            check_lock()
            (target / name).remove_file()
        changed |= {name: files[name] for name in ZARR_METADATA_FILES if name in files}
    for name in sorted(changed, key=_get_write_order):
        check_lock()
        if target.has_directories:
            # Write to the work folder first, so that a kill leaves no partial file in the target.
            work_folder.write_child("next", changed[name], atomic.fsync)
            _move_file(work_folder / "next", target / name)
        else:
            target.write_child(name, changed[name])
        if target.is_local:
            atomic.sync_path((target / name).parent.path)


def _get_write_order(name: str) -> int:
    """Chunks come first, then the metadata of arrays, and then the root. The consolidated metadata comes last."""
    if name in ZARR_METADATA_FILES:
        return 1 + len(ZARR_METADATA_FILES) - ZARR_METADATA_FILES.index(name)
    return 1 if _is_metadata(name) else 0


def _rename_on_server(result: FsPath, names: Sequence[str], target: FsPath, check_lock: LockCheck) -> None:
    for count, name in enumerate(names):
        if count % _FILES_PER_BATCH == 0:
            check_lock()
        _move_file(result / name, target / name)


def _move_local_files(result: FsPath, target: FsPath, skip: Callable[[str], bool]) -> None:
    """Move files in batches. Each batch is listed anew, since not every file system can list a folder that changes."""

    def list_batch() -> list[str]:
        names = (path[len(result.path) + 1 :] for path, is_dir in local.walk(result.path) if not is_dir)
        return list(islice((name for name in names if not skip(name)), _FILES_PER_BATCH))

    for batch in iter(list_batch, []):
        changed_folders = {""}
        for name in batch:
            _move_file(result / name, target / name)
            with suppress(OSError):  # remove empty folders, so that the next listing does not go through them
                os.removedirs((result / name).parent.path)
            folder = os.path.dirname(name)
            while folder:
                changed_folders.add(folder)
                folder = os.path.dirname(folder)
        for folder in changed_folders:
            atomic.sync_path(f"{target.path}/{folder}")


def _move_file(old: FsPath, new: FsPath) -> None:
    """Move one file into the target. Copy it if the two paths lie on different disks."""
    new.parent.makedirs()
    try:
        old.rename(new)
    except OSError as error:
        if error.errno != errno.EXDEV:  # an array of the target may be a link to another disk
            raise
        new.parent.write_child(new.basename, old.read_bytes(), atomic.fsync)
        old.remove_tree()
