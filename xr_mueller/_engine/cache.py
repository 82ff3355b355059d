"""Compiled kernels on disk, one file each, named by a digest of all that shapes the code.

numba's own cache races on its index, misses a change to a callee, and unpickles whatever it finds. So numba
works in a private temporary folder, and an entry is a checked copy of that folder, replaced in one step.
"""

import hashlib
import io
import logging
import os
import re
import stat
import sys
import tempfile
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from xr_mueller._options import IMPORTED_AT, cache_folder

log = logging.getLogger("xr_mueller")

_MOST_BYTES, _MOST_SECONDS = 2**26, 30 * 86400
_ABANDONED_SECONDS = 3600
_OURS = re.compile(r"[0-9a-f]{32}\.kernel(\.\w+\.part)?")  # the folder may hold other things
_DIGEST = hashlib.sha256().digest_size
_PACKAGE = Path(__file__).parents[1]
# The source that a kernel is made of. A change to any other file leaves the cached kernels valid.
KERNEL_SOURCE = ("_engine/*.py", "_math/*.py", "_ops/*.py", "_core/operation.py", "_compat/numba.py")

Files = dict[str, bytes]


def entry_for(*facts: object) -> Path | None:
    """Where the kernel that these facts describe is kept. None if it is not to be kept."""
    try:
        if (folder := cache_folder()) is None:
            return None
        described = repr((_source_digest(), sys.version, facts))
        folder.mkdir(0o700, parents=True, exist_ok=True)
        _require_private(folder.stat(), folder)
    except (OSError, RuntimeError) as error:  # the latter for want of a home
        log.info("Compiling without the cache: %s", error)
        return None
    return folder / f"{hashlib.sha256(described.encode()).hexdigest()[:32]}.kernel"


def kernel_source_files() -> list[Path]:
    return sorted(path for pattern in KERNEL_SOURCE for path in _PACKAGE.glob(pattern))


@cache
def _source_digest() -> str:
    digest, files = hashlib.sha256(), kernel_source_files()
    if Path(__file__) not in files:
        raise OSError("the source of xr_mueller is not on disk")
    for path in files:
        digest.update(hashlib.sha256(path.read_bytes()).digest())
        # After an upgrade under a running notebook, the old code would be kept under the key of the new.
        if IMPORTED_AT < path.stat().st_ctime < time.time() + 1:
            raise OSError(f"{path} has changed since it was imported")
    return digest.hexdigest()


def _require_private(status: os.stat_result, path: Path) -> None:
    """Whoever can write a kernel can run code as this user. Windows has no such modes."""
    if hasattr(os, "geteuid") and (status.st_uid not in (0, os.geteuid()) or status.st_mode & 0o022):
        raise PermissionError(f"other users may write to {path}")


@contextmanager
def unpacked(entry: Path) -> Iterator[Path]:
    """A private folder with the files of an entry, if it is sound. What it holds at the end is kept."""
    try:
        before = _read(entry)
    except OSError as error:
        log.info("Compiling anew: %s", error)
        before = {}
    with tempfile.TemporaryDirectory(prefix="xr-mueller-", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        for inner, content in before.items():
            (folder / inner).parent.mkdir(exist_ok=True)
            (folder / inner).write_bytes(content)
        try:
            yield folder
        except Exception:
            with suppress(OSError):
                entry.unlink()  # or the next process would fail in the same way
            raise
        after = {p.relative_to(folder).as_posix(): p.read_bytes() for p in folder.rglob("*") if p.is_file()}
    try:
        if after == before:
            os.utime(entry)  # so that it counts as used
        else:
            _prune(entry.parent)
            _write(entry, after)
    except OSError as error:
        log.info("Cannot write to the cache: %s", error)


def _checksum(entry: Path, archive: bytes) -> bytes:
    """It covers the name too, so that no kernel passes for another."""
    return hashlib.sha256(entry.name.encode() + archive).digest()


def _read(entry: Path) -> Files:
    if not stat.S_ISREG(entry.stat().st_mode):
        raise OSError(f"{entry} is no file")
    with entry.open("rb") as file:
        _require_private(os.fstat(file.fileno()), entry)
        checksum, archive = file.read(_DIGEST), file.read(_MOST_BYTES)
    if checksum != _checksum(entry, archive):
        raise OSError(f"{entry} is damaged")
    with zipfile.ZipFile(io.BytesIO(archive)) as packed:
        return {name: packed.read(name) for name in packed.namelist()}


def _write(entry: Path, files: Files) -> None:
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as packed:
        for name, content in files.items():
            packed.writestr(name, content)
    part = entry.with_name(f"{entry.name}.{os.urandom(8).hex()}.part")
    try:
        with open(part, "xb", opener=lambda path, flags: os.open(path, flags, 0o644)) as file:
            file.write(_checksum(entry, buffer.getvalue()) + buffer.getvalue())
        part.replace(entry)
    finally:
        part.unlink(missing_ok=True)


def _prune(folder: Path) -> None:
    """Remove what has not been used for long, or least recently, and what a killed process left half written."""
    found = []
    for path in folder.iterdir():
        with suppress(OSError):  # another process was quicker
            if _OURS.fullmatch(path.name):
                found.append((time.time() - (status := path.stat()).st_mtime, status.st_size, path))
    room = _MOST_BYTES
    for age, size, path in sorted(found):
        if size > room or age > (_ABANDONED_SECONDS if path.suffix == ".part" else _MOST_SECONDS):
            with suppress(OSError):
                path.unlink()
        else:
            room -= size
