"""Join a finished new part to its target. Every step may be repeated, since a run can die between any two.

The chunks go first. They lie beyond the end of the target, or replace a part-full last chunk with one that
starts with the same values, so nothing shows of them. Then the metadata changes, and with it the arrays that
are replaced whole.
"""

import errno
import os
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from itertools import islice

from xr_mueller._fs import atomic
from xr_mueller._fs.atomic import atomic_replace_many, recover_replace
from xr_mueller._fs.path import ZARR_METADATA, FsPath
from xr_mueller._pipeline.manifest import NOTE
from xr_mueller._pipeline.recipe import STATUS

BATCH = 1000  # files that are moved between two looks at the claim
_HOME = f"{STATUS}/.switch"
_SMALL_FILES = (*ZARR_METADATA, NOTE)


def settled(target: FsPath) -> None:
    """Tidy what a killed run has left within the target."""
    if target.is_local:
        recover_replace(target.path, _HOME)


def graft(result: FsPath, target: FsPath, replaced: Collection[str], check: Callable[[], None]) -> None:
    """`check` raises if the run may not go on."""

    def shows(name: str) -> bool:
        return name.partition("/")[0] in replaced or name.rpartition("/")[2] in _SMALL_FILES

    if result.is_local:
        _move(result, target, shows)
    names = result.list_files()
    transfer = _rename_on_server if target.is_session else copy_in_batches
    transfer(result, [name for name in names if not shows(name)], target, check)
    files = {name: (result / name).read_bytes() for name in filter(shows, names)}
    before = {name: (target / name).read_bytes_if_exists() for name in files}
    changed = {name: data for name, data in files.items() if data != before[name]}
    if not (target.is_local and atomic_replace_many(target.path, _HOME, changed)):
        # The old metadata would misread a chunk that is replaced, so it has to go first.
        if any(before[name] and name.rpartition("/")[2] not in _SMALL_FILES for name in changed):
            for name in ZARR_METADATA:
                check()
                (target / name).remove()
            changed |= {name: files[name] for name in ZARR_METADATA if name in files}
        for name in sorted(changed, key=_turn):
            check()
            if (
                target.is_session
            ):  # by way of the staging folder, so that a kill leaves no stray file in the target
                result.parent.write_bytes("next", changed[name])
                (target / name).parent.mkdir()
                (result.parent / "next").rename(target / name)
            else:
                target.write_bytes(name, changed[name], atomic.fsync)
            if target.is_local:
                atomic.sync_path((target / name).parent.path)
    for array in replaced:
        for name in set((target / array).listdir()) - set((result / array).listdir()):
            (target / array / name).remove()


def _turn(name: str) -> tuple[int, bool]:
    """The root comes last, and of that the consolidated metadata, by which xarray opens a store."""
    return -ZARR_METADATA.index(name) if name in ZARR_METADATA else -9, name.endswith(_SMALL_FILES)


def copy_in_batches(result: FsPath, names: Sequence[str], target: FsPath, check: Callable[[], None]) -> None:
    for start in range(0, len(names), BATCH):
        check()
        result.copy_files(names[start : start + BATCH], target)


def _rename_on_server(
    result: FsPath, names: Sequence[str], target: FsPath, check: Callable[[], None]
) -> None:
    for count, name in enumerate(names):
        if count % BATCH == 0:
            check()
        (target / name).parent.mkdir()
        (result / name).rename(target / name)


def _move(result: FsPath, target: FsPath, stays: Callable[[str], bool]) -> None:
    """The listing starts anew after each batch, since not every file system lists a folder that changes."""
    start = len(result.path) + 1

    def waiting() -> list[str]:
        names = (path[start:] for path, is_folder in atomic.walk(result.path) if not is_folder)
        return list(islice((name for name in names if not stays(name)), BATCH))

    while names := waiting():
        folders = {""}
        for name in names:
            os.makedirs(os.path.dirname(path := f"{target.path}/{name}"), exist_ok=True)
            try:
                os.replace(f"{result.path}/{name}", path)
            except OSError as error:
                if error.errno != errno.EXDEV:  # an array that is a link to another disk
                    raise
                target.write_bytes(name, (result / name).read_bytes(), atomic.fsync)
                (result / name).remove()
            with suppress(OSError):  # so that the next listing does not go through them
                os.removedirs(os.path.dirname(f"{result.path}/{name}"))
            while name := os.path.dirname(name):
                folders.add(name)
        for folder in folders:
            atomic.sync_path(f"{target.path}/{folder}")
