"""What differs between Linux, macOS and Windows, and how a test on one of them gets the behaviour of another."""

import ctypes
import errno
import json
import os
import shlex
import stat
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

IS_WINDOWS = os.name == "nt"
APPLE_DOUBLE = b"\x00\x05\x16\x07\x00\x02\x00\x00Mac OS X        ".ljust(4096, b"\0")


def _can_link():
    with tempfile.TemporaryDirectory() as folder, suppress(OSError):
        os.symlink(folder, f"{folder}/link", target_is_directory=True)
        return os.path.islink(f"{folder}/link")  # Wine reports success, and makes nothing
    return False


def _ignores_case():
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "a").touch()
        return Path(folder, "A").exists()


CAN_LINK = _can_link()
IGNORES_CASE = _ignores_case()

needs_links = pytest.mark.skipif(not CAN_LINK, reason="symbolic links cannot be made here")
needs_fork = pytest.mark.skipif(IS_WINDOWS, reason="Windows has no fork")
needs_signals = pytest.mark.skipif(IS_WINDOWS, reason="Windows has no POSIX signals")
needs_modes = pytest.mark.skipif(IS_WINDOWS, reason="Windows has no POSIX modes and owners")
needs_posix_names = pytest.mark.skipif(IS_WINDOWS, reason="Windows has no such names")
needs_case = pytest.mark.skipif(IGNORES_CASE, reason="this disk ignores letter case")
only_linux = pytest.mark.skipif(
    sys.platform != "linux", reason="it needs /proc or another interface of Linux"
)
only_windows = pytest.mark.skipif(not IS_WINDOWS, reason="only Windows has such paths")


def split_command(line):
    """The words that a program gets if this line is typed into the system's shell."""
    if not IS_WINDOWS:
        return shlex.split(line)

    program = f'"{sys.executable}" -c "import json, sys; print(json.dumps(sys.argv[1:]))"'
    return json.loads(subprocess.check_output(f"{program} {line}", shell=True))


def make_windows_error(path, winerror=5):
    error = PermissionError(errno.EACCES, "Access is denied", os.fspath(path))
    error.winerror = winerror
    return error


def is_open(path):
    """Whether this process or one of its children has the file open, or a file in the folder."""
    path = Path(os.path.abspath(path))
    if IS_WINDOWS:
        return any(map(_is_open_on_windows, [path] if path.is_file() else path.rglob("*")))
    this = psutil.Process()
    for process in (this, *this.children(recursive=True)):
        with suppress(psutil.Error, OSError):
            if any(Path(file.path).is_relative_to(path) for file in process.open_files()):
                return True
    return False


def _is_open_on_windows(file):
    """Try to open it without sharing."""
    import _winapi

    try:
        if file.is_file():
            _winapi.CloseHandle(
                _winapi.CreateFile(str(file), _winapi.GENERIC_READ, 0, 0, _winapi.OPEN_EXISTING, 0, 0)
            )
    except PermissionError:
        return True
    return False


_rules_apply = []


def _is_read_only(path):
    return os.path.exists(path) and not os.stat(path).st_mode & stat.S_IWRITE


def _apply_windows_rules(event, args):
    if not _rules_apply or event not in ("os.rename", "os.remove", "os.rmdir"):
        return
    path, folder_descriptor = os.fsdecode(args[0]), args[-2 if event == "os.rename" else -1]
    if folder_descriptor not in (None, -1):
        path = os.path.join(os.readlink(f"/proc/self/fd/{folder_descriptor}"), path)
    removed = args[1] if event == "os.rename" else path
    if _is_read_only(removed) or (os.path.isfile(removed) and is_open(removed)):
        raise make_windows_error(path)
    if event == "os.rename" and (os.path.isdir(removed) or is_open(path)):
        raise make_windows_error(path)


sys.addaudithook(_apply_windows_rules)


@contextmanager
def windows_rules(monkeypatch):
    """On Linux, refuse what Windows refuses and Wine allows.

    That is: to replace or remove a file that is open or read-only, to rename a folder with an open file in it, and
    to rename anything over a folder.
    """
    if sys.platform != "linux":
        yield
        return
    # On Windows, these two do nothing.
    monkeypatch.setattr("xr_mueller._fs.atomic.BackgroundSyncer.__call__", lambda self, descriptor: None)
    monkeypatch.setattr("xr_mueller._fs.atomic.atomic_replace_many", lambda *args: False)
    # On Windows, filelock removes its file after it has closed it.
    monkeypatch.setattr("xr_mueller._pipeline.locks._remove_lock_file", _remove_lock_file)
    _rules_apply.append(True)
    try:
        yield
    finally:
        _rules_apply.pop()


def _remove_lock_file(folder):
    ctypes.CDLL(None).unlink(os.fsencode((folder / "lock").path))  # the audit hook does not see this call


def add_system_files(folder):
    """Leave in every folder what Finder on a USB disk, Explorer and Excel leave there."""
    for path in list(Path(folder).rglob("*")):
        path.with_name(f"._{path.name}").write_bytes(APPLE_DOUBLE)
    for path in (Path(folder), *filter(Path.is_dir, Path(folder).rglob("*"))):
        for name in (".DS_Store", "Thumbs.db", "desktop.ini", "~$m11.xlsx", ".~lock.m11.csv#"):
            (path / name).write_bytes(b"\xd0\xcf\x11\xe0" + bytes(600))
