"""The cache of compiled kernels on disk: one file for each kernel, named by a digest of all that shapes its code.

numba's own cache is not safe for us: processes race on its index, it misses a change to a function that a kernel
calls, and it unpickles whatever it finds. So numba caches in a private temporary folder. An entry of our cache is
a checksum followed by a ZIP archive of that folder, and is replaced atomically.
"""

import hashlib
import io
import os
import re
import stat
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from xr_mueller._compat.numba import (
    cache_beside_source,
    compiler_lock,
    describe_toolchain,
    skip_compiler_setup,
)
from xr_mueller._errors import logger
from xr_mueller._options import IMPORTED_AT, cache_folder

# All source that shapes a kernel. A change to any other file leaves the cached kernels valid.
KERNEL_SOURCE = ("_engine/*.py", "_math/*.py", "_ops/*.py", "_core/operation.py", "_compat/numba.py")

_MAX_CACHE_BYTES = 2**26
_MAX_UNUSED_AGE_S = 30 * 86400
_MAX_PART_FILE_AGE_S = 3600  # an older ".part" file was left by a killed process
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_ENTRY_NAME_PATTERN = re.compile(r"[0-9a-f]{32}\.kernel(\.\w+\.part)?")  # the folder may hold other files too
# Some versions of numba recognise a source file by its modification time, so ours always gets the same one.
_SOURCE_MTIME_S = 10**9
_PACKAGE_FOLDER = Path(__file__).parents[1]

_FolderContents = dict[str, bytes]  # the content of each file, by its relative path


class FunctionSource(NamedTuple):
    """A Python function for numba to compile. It has no name, because the cache chooses the name."""

    parameters: str  # separated by commas
    body: str  # one line
    namespace: Mapping[str, object]  # the global names that the body uses
    # Takes numba's option `cache`, and returns the numba decorator that compiles the function.
    make_decorator: Callable[..., Callable[..., Callable[..., object]]]


def load_or_compile(source: FunctionSource, cache_key: object) -> Callable[..., object]:
    """Return the compiled function: from the cache if it is there, and otherwise compile it and add it.

    The `repr` of `cache_key` must distinguish the function from all others that this package can make. With None,
    the cache is not used. Any failure of the cache is logged, and costs only a compilation.
    """
    if cache_key is not None:
        try:
            entry = _find_entry(cache_key)
            if entry is not None:
                return _compile_with_entry(source, entry)
        except Exception as error:
            # Such as a full disk, a user without a home folder, or an internal of numba that has moved.
            # An error that the cache did not cause is raised again by the compilation below.
            logger.info("Compiling without the cache: %r", error)
    return _compile_function(source, "mueller_kernel", file=None)


def kernel_source_files() -> list[Path]:
    """Return the files that KERNEL_SOURCE names."""
    return sorted(path for pattern in KERNEL_SOURCE for path in _PACKAGE_FOLDER.glob(pattern))


def _compile_with_entry(source: FunctionSource, entry: Path) -> Callable[..., object]:
    """Have numba load the function from an entry, or compile it into the entry if that is missing or damaged."""
    # The name contains the digest, because LLVM would confuse two kernels with the same name and signature.
    name = f"mueller_kernel_{entry.stem}"
    with compiler_lock(), cache_beside_source(), _unpack_entry(entry) as folder:
        is_cached = any(folder.iterdir())
        with skip_compiler_setup() if is_cached else nullcontext():
            return _compile_function(source, name, file=folder / "kernel.py")


def _compile_function(source: FunctionSource, name: str, *, file: Path | None) -> Callable[..., object]:
    """Define the function and apply its decorator. With a `file` for the source, numba caches beside that file."""
    text = f"def {name}({source.parameters}): {source.body}\n"
    if file is not None:
        file.write_text(text)
        os.utime(file, (_SOURCE_MTIME_S, _SOURCE_MTIME_S))
    namespace = {**source.namespace, "__name__": __name__}
    exec(compile(text, file or "<kernel>", "exec"), namespace)
    decorator = source.make_decorator(cache=file is not None)
    return decorator(namespace[name])


def _find_entry(cache_key: object) -> Path | None:
    """Return the path of a kernel's entry, which need not exist, or None if the cache is off.

    Create the folder of the cache. Raise if the cache cannot be used safely.
    """
    folder = cache_folder()
    if folder is None:
        return None
    description = repr((_hash_kernel_source(), sys.version, cache_key, describe_toolchain()))
    folder.mkdir(0o700, parents=True, exist_ok=True)
    _require_private(folder.stat(), folder)
    digest = hashlib.sha256(description.encode()).hexdigest()
    return folder / f"{digest[:32]}.kernel"


@cache
def _hash_kernel_source() -> str:
    """Return a digest of KERNEL_SOURCE. Raise OSError if the files on disk may not be the code that is running."""
    files = kernel_source_files()
    if Path(__file__) not in files:
        raise OSError("the source of xr_mueller is not on disk")
    digest = hashlib.sha256()
    for path in files:
        digest.update(hashlib.sha256(path.read_bytes()).digest())
        # After an upgrade under a running notebook, the old code would be cached under the digest of the new code.
        status = path.stat()  # on Windows, its ctime is only the time of creation
        if any(
            IMPORTED_AT < changed_at < time.time() + 1 for changed_at in (status.st_ctime, status.st_mtime)
        ):
            raise OSError(f"{path} has changed since it was imported")
    return digest.hexdigest()


def _require_private(status: os.stat_result, path: Path) -> None:
    """Raise PermissionError if anyone but this user and root may write to a file or folder.

    Whoever can write a kernel can run code as this user. Windows has no such modes, so nothing is checked there.
    """
    if not hasattr(os, "geteuid"):
        return
    has_other_owner = status.st_uid not in (0, os.geteuid())
    if has_other_owner or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        raise PermissionError(f"other users may write to {path}")


@contextmanager
def _unpack_entry(entry: Path) -> Iterator[Path]:
    """Yield a private temporary folder with the files of an entry. It is empty if the entry is missing or damaged.

    After the ``with`` block, the contents of the folder become the entry. If the block raises, the entry is
    deleted, because the next process would fail in the same way.
    """
    try:
        before = _read_entry(entry)
    except OSError as error:
        reason = "it is not in the cache yet" if isinstance(error, FileNotFoundError) else error
        logger.info("Compiling a kernel: %s", reason)
        before = {}
    with tempfile.TemporaryDirectory(prefix="xr-mueller-", ignore_cleanup_errors=True) as folder_name:
        folder = Path(folder_name)
        _write_folder(folder, before)
        try:
            yield folder
        except Exception:
            with suppress(OSError):
                entry.unlink()
            raise
        after = _read_folder(folder)
    try:
        if after == before:
            os.utime(entry)  # marks the entry as recently used
        else:
            _prune_cache(entry.parent)
            _write_entry(entry, after)
    except OSError as error:
        logger.info("Cannot write to the cache: %s", error)


def _read_folder(folder: Path) -> _FolderContents:
    files = [path for path in folder.rglob("*") if path.is_file()]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def _write_folder(folder: Path, contents: _FolderContents) -> None:
    for name, content in contents.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(content)


def _read_entry(entry: Path) -> _FolderContents:
    """Return the files in an entry. Raise OSError unless it is a private regular file with the right checksum."""
    if not stat.S_ISREG(entry.stat().st_mode):
        raise OSError(f"{entry} is not a regular file")
    with entry.open("rb") as file:
        _require_private(os.fstat(file.fileno()), entry)
        checksum = file.read(_CHECKSUM_BYTES)
        archive = file.read(_MAX_CACHE_BYTES)
    if checksum != _entry_checksum(entry, archive):
        raise OSError(f"{entry} is damaged")
    with zipfile.ZipFile(io.BytesIO(archive)) as zip_file:
        return {name: zip_file.read(name) for name in zip_file.namelist()}


def _write_entry(entry: Path, contents: _FolderContents) -> None:
    """Replace an entry atomically: write a ".part" file beside it, and rename that file."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as zip_file:
        for name, content in contents.items():
            zip_file.writestr(name, content)
    archive = buffer.getvalue()
    part_file = entry.with_name(f"{entry.name}.{os.urandom(8).hex()}.part")
    try:
        # Only the owner may write to the file, whatever the umask.
        with open(part_file, "xb", opener=lambda path, flags: os.open(path, flags, 0o644)) as file:
            file.write(_entry_checksum(entry, archive) + archive)
        part_file.replace(entry)
    finally:
        part_file.unlink(missing_ok=True)


def _entry_checksum(entry: Path, archive: bytes) -> bytes:
    """Return a checksum that covers the entry's name too, so that a renamed entry is not loaded as another kernel."""
    return hashlib.sha256(entry.name.encode() + archive).digest()


def _prune_cache(folder: Path) -> None:
    """Delete old entries, abandoned ".part" files, and the least recently used entries beyond the size limit."""
    candidates = []
    for path in folder.iterdir():
        if _ENTRY_NAME_PATTERN.fullmatch(path.name):
            with suppress(OSError):  # another process has deleted the file
                status = path.stat()
                candidates.append((time.time() - status.st_mtime, status.st_size, path))
    free_bytes = _MAX_CACHE_BYTES
    for age_s, size, path in sorted(candidates):
        max_age_s = _MAX_PART_FILE_AGE_S if path.suffix == ".part" else _MAX_UNUSED_AGE_S
        if size > free_bytes or age_s > max_age_s:
            with suppress(OSError):
                path.unlink()
        else:
            free_bytes -= size
