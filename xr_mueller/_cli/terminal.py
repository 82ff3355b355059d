"""Print to streams that may be closed, or whose encoding may lack our characters."""

import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from xr_mueller._core.formatting import escape_control_chars
from xr_mueller._errors import SourceFailedWarning, logger, redact

PROGRAM = "xr-mueller"
_ASCII_SPELLINGS = {
    "×": "x", "−": "-", "–": "-", "λ": "lambda", "σ": "sigma", "°": " deg", "≥": ">=", "≤": "<=", "µ": "u",
}  # fmt: skip


class OutputError(Exception):
    """Standard output cannot be written. The cause says why."""


def print_result(text: str) -> None:
    """Print to standard output."""
    try:
        _write_line(sys.stdout, text)
    except OSError as error:
        raise OutputError from error


def print_message(text: str) -> None:
    """Print one line to standard error, without secrets."""
    with suppress(OSError):
        _write_line(sys.stderr, f"{PROGRAM}: {escape_control_chars(redact(text))}")


class WarningPrinter:
    """A replacement for `warnings.showwarning`. It prints a text once, though every block of a run may give it."""

    def __init__(self) -> None:
        self.printed: set[str] = set()
        self.lock = threading.Lock()

    def __call__(self, message: Warning | str, *_: object, **__: object) -> None:
        if isinstance(message, SourceFailedWarning):
            print_source_error(message.source, message.error)
            return
        with self.lock:
            is_new = str(message) not in self.printed
            self.printed.add(str(message))
        if is_new:
            print_message(f"warning: {message}")


def print_source_error(source: str, error: str) -> None:
    """Report that one source of ``--each`` has failed."""
    print_message(f"error: {source}: {error}")


@contextmanager
def show_log(*, enabled: bool) -> Iterator[None]:
    """Print the package's log records to standard error, for ``--verbose``."""
    if not enabled:
        yield
        return
    handler = _MessageHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    old_level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.setLevel(old_level)
        logger.removeHandler(handler)


class _MessageHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print_message(self.format(record))


def _write_line(stream: TextIO | None, text: str) -> None:
    if stream is None:  # closed by the caller, or Python runs without a console
        return
    encoding = stream.encoding or "utf-8"
    for character, spelling in _ASCII_SPELLINGS.items():
        if not character.encode(encoding, "ignore"):
            text = text.replace(character, spelling)
    stream.write(text.encode(encoding, "backslashreplace").decode(encoding) + "\n")
    stream.flush()
