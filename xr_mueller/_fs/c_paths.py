"""Paths for a C library that takes a file name as bytes, as the NetCDF library does.

Windows reads such bytes in the machine's code page, which has only the letters of some languages. Most paths can be
spelled in it, at least by their short names, such as "JOS~1" for "José". A file at any other path has to be copied.
"""

import ctypes
import os
import sys
import tempfile

C_PATH_ENCODING = "mbcs" if sys.platform == "win32" else sys.getfilesystemencoding()

_MAX_PATH_CHARS = 32768


def find_c_path(path: str) -> str | None:
    """Return a path to the same file that can be encoded in `C_PATH_ENCODING`, or None if there is none."""
    if not path.isascii():
        path = _shorten(path)
    try:
        path.encode(C_PATH_ENCODING)
    except UnicodeEncodeError:  # on Linux, for a name that is not valid text
        return None
    return path


def find_temp_folder() -> str:
    """Return a folder for temporary files that a C library can reach. The usual one has the user's name in it."""
    folder = tempfile.gettempdir()
    if find_c_path(folder) is None:
        return os.path.join(os.environ.get("SYSTEMROOT", r"C:\Windows"), "Temp")
    return folder


def _shorten(path: str) -> str:
    """Return a path by its short names. Only Windows has them, and not on every disk."""
    if sys.platform != "win32":
        return path
    buffer = ctypes.create_unicode_buffer(_MAX_PATH_CHARS)
    if ctypes.windll.kernel32.GetShortPathNameW(os.path.normpath(path), buffer, len(buffer)):
        return buffer.value
    folder, name = os.path.split(path)  # the file does not exist yet
    return os.path.join(_shorten(folder), name) if folder and name else path
