"""The command ``xr-mueller``: arguments in, text out.

`arguments` declares the options, `check`, `stores`, `files` and `view` hold the commands, and
`report` and `terminal` write.
"""

import atexit
import gc
import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress

from xr_mueller._cli import terminal
from xr_mueller._cli.parser import UsageError, parse
from xr_mueller._errors import MuellerError
from xr_mueller._fs.errors import diagnose_failure
from xr_mueller._gc import pause_gc

# The last two are what a shell reports for SIGINT and SIGPIPE.
FAILED, MISUSED, INTERRUPTED, PIPE_CLOSED = 1, 2, 130, 141

_COMMANDS = {
    "check": "check",
    "demo": "commands",
    "filter": "commands",
    "convert": "commands",
    "export": "commands",
    "view": "view",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, by default those of the process. Returns the exit status."""
    command = None
    if argv is None:
        atexit.register(
            gc.freeze
        )  # the process ends with the command: a last collection takes 0.1 s for nothing
    try:
        with warnings.catch_warnings():
            warnings.showwarning = terminal.show_warning
            options = parse(sys.argv[1:] if argv is None else argv)
            if options is not None:
                command = options.command
                with pause_gc():
                    module = importlib.import_module(f"{__name__}.{_COMMANDS[command]}")
                getattr(module, command)(options)
        return 0
    except UsageError as error:
        return _end(MISUSED, f"error: {error}")
    except MuellerError as error:
        return _end(FAILED, f"error: {error}")
    except terminal.Unwritable as error:
        _discard_output()
        if isinstance(error.__cause__, BrokenPipeError):
            return PIPE_CLOSED
        return _end(FAILED, f"error: Cannot write the output: {error.__cause__}. Redirect it elsewhere.")
    except OSError as error:
        remedy = diagnose_failure(error, "Check the path, and run again.").remedy
        return _end(FAILED, f"error: {error}. {remedy}")
    except MemoryError:
        return _end(FAILED, "error: Out of memory. Use smaller --chunks, or fewer --workers.")
    except KeyboardInterrupt:
        cure = " Run the same command again to complete it." if command in ("filter", "convert") else ""
        return _end(INTERRUPTED, f"interrupted.{cure}")


def _end(status: int, message: str) -> int:
    terminal.note(message)
    return status


def _discard_output() -> None:
    """Python flushes once more as it exits, and would complain of the same failure."""
    with suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())
