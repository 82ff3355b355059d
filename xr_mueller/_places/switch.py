"""Replace several files of a local folder in one step, so that no reader and no kill finds a mixture.

Each file first becomes a link, through `current`, to a copy of itself. One rename then turns `current` from the
old files to the new, and these take the place of the links. All of it lies within the folder, so what a kill
leaves can be read and moved as it is.
"""

import json
import os
import shutil
from collections.abc import Iterable, Mapping
from contextlib import suppress

from xr_mueller._places import disk
from xr_mueller._places.faults import ABSENT


def switch(folder: str, home: str, files: Mapping[str, bytes]) -> bool:
    """`home` is a name below the folder that is free for this. Returns False where there are no links."""
    settle(folder, home)
    os.mkdir(home := f"{folder}/{home}")
    if not _linked("old", f"{home}/current"):
        os.rmdir(home)
        return False
    paths = [f"{folder}/{name}" for name in files]
    for state in ("old", "new"):
        os.mkdir(f"{home}/{state}")
    for k, (path, data) in enumerate(zip(paths, files.values(), strict=True)):
        disk.write(home, f"new/{k}.file", data, disk.fsync)
        with suppress(*ABSENT), open(path, "rb") as old:
            disk.write(home, f"old/{k}.file", old.read(), disk.fsync)
    disk.write(home, "names", json.dumps(list(files)).encode(), disk.fsync)
    _sync_folders([f"{home}/old/", f"{home}/new/", f"{home}/", home])
    for k, path in enumerate(paths):
        os.makedirs(parent := os.path.dirname(path), exist_ok=True)
        way = os.path.relpath(os.path.realpath(home), os.path.realpath(parent))
        _replace_by_link(path, f"{way}/current/{k}.file", home)
    _sync_folders(paths)
    _replace_by_link(f"{home}/current", "new", home)
    disk.sync(home)
    settle(folder, home.removeprefix(f"{folder}/"))
    return True


def settle(folder: str, home: str) -> None:
    """Put files in the place of the links that a switch has made, whether it has turned or not."""
    if not os.path.isdir(home := f"{folder}/{home}"):
        return
    with suppress(*ABSENT), open(f"{home}/names", "rb") as file:
        paths = [f"{folder}/{name}" for name in json.load(file)]
        for k, path in enumerate(paths):
            if os.path.islink(path) and os.readlink(path).endswith(f"/current/{k}.file"):
                if os.path.exists(path):
                    os.replace(f"{home}/current/{k}.file", path)
                else:
                    os.remove(path)
        _sync_folders(paths)
    shutil.rmtree(home)


def _linked(way: str, path: str) -> bool:
    if os.name == "nt":  # it renames nothing over a link to a folder
        return False
    try:
        os.symlink(way, path)
    except OSError:
        return False
    return True


def _replace_by_link(path: str, way: str, home: str) -> None:
    os.symlink(way, f"{home}/link")
    os.replace(f"{home}/link", path)


def _sync_folders(paths: Iterable[str]) -> None:
    for folder in filter(os.path.isdir, dict.fromkeys(map(os.path.dirname, paths))):
        disk.sync(folder)
