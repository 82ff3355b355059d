"""Rules for file names on Windows and macOS. They apply on every system, since files are copied between systems."""

import re
import sys
import unicodedata

# What Finder, Explorer, Office and LibreOffice put into a folder that a user has looked at.
_SYSTEM_FILE = re.compile(
    r"""
      \.DS_Store | \._.* | Icon\r          # macOS
    | (?:eh)?Thumbs\.db | desktop\.ini     # Windows
    | ~\$.* | \.~lock\..*\#                # the lock on an open document
    """,
    re.VERBOSE | re.IGNORECASE | re.DOTALL,
)
# At the top of a disk or of a zip archive. Most of them cannot be listed by a user.
_SYSTEM_FOLDERS = {
    "__macosx", ".spotlight-v100", ".trashes", ".fseventsd", ".temporaryitems",
    "$recycle.bin", "system volume information",
}  # fmt: skip

_FORBIDDEN_ON_WINDOWS = re.compile(r'[<>:"/\\|?*\x00-\x1f]')
_WINDOWS_DEVICE = re.compile(r"CON|PRN|AUX|NUL|CONIN\$|CONOUT\$|(?:COM|LPT)[1-9¹²³]", re.IGNORECASE)


def is_system_name(name: str, *, is_folder: bool) -> bool:
    """Return True for a file or folder that a desktop has made for itself. It is never a part of the user's data.

    >>> [is_system_name(name, is_folder=False) for name in ("._scan.nc", "Thumbs.db", "~$scan.xlsx", "scan.nc")]
    [True, True, True, False]
    """
    if is_folder:
        return name.lower() in _SYSTEM_FOLDERS
    return bool(_SYSTEM_FILE.fullmatch(name))


def is_system_path(relative_path: str) -> bool:
    """Return True if a file is a system file, or lies in a system folder. The path has "/" between its components."""
    *folders, file = relative_path.split("/")
    return is_system_name(file, is_folder=False) or any(
        is_system_name(name, is_folder=True) for name in folders
    )


def fold_name(name: str) -> str:
    """Return a key that is equal for names that a disk may take as one name.

    The default disks of Windows and macOS ignore letter case. Those of macOS also ignore how an accent is encoded.
    """
    return unicodedata.normalize("NFD", name).casefold()


def compose_accents(text: str) -> str:
    """On macOS, return the text with "é" as one character, as it is typed. Finder stores "e" and an accent."""
    return unicodedata.normalize("NFC", text) if sys.platform == "darwin" else text


def explain_windows_refusal(name: str) -> str | None:
    """Return a sentence that says why Windows allows no file or folder with this name, or None if it does allow one.

    >>> explain_windows_refusal("aux.zarr")
    "Windows keeps the name 'aux' for a device"
    """
    character = _FORBIDDEN_ON_WINDOWS.search(name)
    if character:
        return f"Windows allows no {character[0]!r} in a name"
    stem = name.partition(".")[0].rstrip(" ")
    if _WINDOWS_DEVICE.fullmatch(stem):
        return f"Windows keeps the name {stem!r} for a device"
    if name.endswith((".", " ")):
        return "Windows drops a dot or a space at the end of a name"
    return None
