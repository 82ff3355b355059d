"""Writing to streams that may be closed, or may not know our characters."""

import sys
from contextlib import suppress
from typing import Any, TextIO

from xr_mueller._core.formatting import escape_control_chars
from xr_mueller._errors import redact

PROGRAM = "xr-mueller"
_PLAIN = dict(zip("×−–λσ°≥≤µ", ["x", "-", "-", "lambda", "sigma", " deg", ">=", "<=", "u"], strict=True))


class Unwritable(Exception):
    """Standard output takes no more. The cause tells why."""


def show(text: str) -> None:
    """A result, on standard output."""
    try:
        _write(sys.stdout, text)
    except OSError as error:
        raise Unwritable from error


def note(text: str) -> None:
    """One line on standard error."""
    with suppress(OSError):
        _write(sys.stderr, f"{PROGRAM}: {escape_control_chars(redact(text))}")


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    note(f"warning: {message}")


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:  # closed by the caller, or a windowed Python
        return
    encoding = stream.encoding or "utf-8"
    for character, plain in _PLAIN.items():
        if not character.encode(encoding, "ignore"):
            text = text.replace(character, plain)
    stream.write(text.encode(encoding, "backslashreplace").decode(encoding) + "\n")
    stream.flush()
