"""Quote a command that is shown to the user, for the shell of this system."""

import re
import shlex
from collections.abc import Sequence

from xr_mueller._fs import local

_PLAIN_WINDOWS_WORD = re.compile(r"[\w./\\:+=-]+")  # needs quotes neither in cmd.exe nor in PowerShell


def format_command(words: Sequence[str]) -> str:
    """Return a command that can be pasted into this system's shell."""
    if local.IS_WINDOWS:
        return " ".join(map(_quote_for_windows, words))
    return shlex.join(words)


def _quote_for_windows(word: str) -> str:
    """Quote one word. Unlike `subprocess.list2cmdline`, this also protects a "&" or a "{" from the shell."""
    if _PLAIN_WINDOWS_WORD.fullmatch(word):
        return word
    # Backslashes are doubled only before a quote, which includes the closing one.
    escaped = re.sub(r'(\\+)("|\Z)', r"\1\1\2", word)
    return '"' + escaped.replace('"', '""') + '"'
