"""The command ``xr-mueller``.

`parser` turns the words into arguments, by the tables of `flags` and `values`. `commands`, `check` and `view` have a
function for each command, which calls the Python API. `report` formats the results, and `terminal` prints them.
"""

import atexit
import gc
import os
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress

from xr_mueller._cli import terminal
from xr_mueller._cli.parser import UsageError, parse
from xr_mueller._errors import MuellerError, SourceFailedWarning, format_os_error
from xr_mueller._fs.errors import diagnose_failure
from xr_mueller._gc import pause_gc

EXIT_FAILURE = 1
EXIT_USAGE = 2
EXIT_INTERRUPTED = 130  # what a shell reports for SIGINT
EXIT_BROKEN_PIPE = 141  # and for SIGPIPE

# Each is imported only when it is run, so that a command starts quickly.
_COMMANDS = {
    "check": "check:run_check",
    "convert": "commands:run_convert",
    "demo": "commands:run_demo",
    "export": "commands:run_export",
    "filter": "commands:run_filter",
    "stats": "stats:run_stats",
    "view": "view:run_view",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, by default those of the process. Return the exit status."""
    if argv is None:
        # The process ends with the command, and a last collection would take 0.1 s.
        atexit.register(gc.freeze)
    command = None
    try:
        with warnings.catch_warnings():
            warnings.showwarning = terminal.WarningPrinter()
            warnings.simplefilter("always", SourceFailedWarning)
            arguments = parse(sys.argv[1:] if argv is None else argv)
            if arguments is not None:
                command = arguments.command
                with pause_gc():
                    run_command = pkgutil.resolve_name(f"{__name__}.{_COMMANDS[command]}")
                with terminal.show_log(enabled=arguments.verbose):
                    run_command(arguments)
        return 0
    except UsageError as error:
        return _fail(EXIT_USAGE, f"error: {error}")
    except MuellerError as error:
        return _fail(EXIT_FAILURE, f"error: {error}")
    except terminal.OutputError as error:
        _discard_output()
        if isinstance(error.__cause__, BrokenPipeError):
            return EXIT_BROKEN_PIPE
        return _fail(
            EXIT_FAILURE, f"error: Cannot write the output: {error.__cause__}. Redirect it elsewhere."
        )
    except OSError as error:
        hint = diagnose_failure(error, "Check the path, and run again.").hint
        return _fail(EXIT_FAILURE, f"error: {format_os_error(error)}. {hint}")
    except MemoryError:
        return _fail(EXIT_FAILURE, "error: Out of memory. Use smaller --chunks, or fewer --workers.")
    except KeyboardInterrupt:
        hint = " Run the same command again to complete it." if command in ("filter", "convert") else ""
        return _fail(EXIT_INTERRUPTED, f"interrupted.{hint}")


def _fail(status: int, message: str) -> int:
    terminal.print_message(message)
    return status


def _discard_output() -> None:
    """Redirect standard output to nowhere. Python flushes it again at exit, and would report the same failure."""
    with suppress(OSError, ValueError), open(os.devnull, "w") as devnull:
        os.dup2(devnull.fileno(), sys.stdout.fileno())
