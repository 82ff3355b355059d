"""Turn the words of a command line into arguments. This mends the cases in which argparse misreads them."""

import argparse
import difflib
import inspect
import os
import re
from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import Any, NoReturn

from xr_mueller._cli import terminal
from xr_mueller._cli.flags import COMMANDS
from xr_mueller._errors import format_names, quote_path
from xr_mueller._ops.repair import REPAIR_METHODS
from xr_mueller._version import __version__

_NEGATIVE_NUMBER = re.compile(r"-\.?\d")


class UsageError(Exception):
    """The words do not make a valid command."""


class Parser(argparse.ArgumentParser):
    """A parser that raises `UsageError` and does not exit."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation in a script would break with the next flag that starts alike.
        super().__init__(allow_abbrev=False, **options)

    @property
    def flags(self) -> dict[str, argparse.Action]:
        return {flag: action for action in self._actions for flag in action.option_strings}

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message[:1].upper()}{message[1:]}. See '{self.prog} --help'.")

    def print_help(self, file: object = None) -> None:
        terminal.print_result(self.format_help().rstrip("\n"))


def build_parsers() -> tuple[Parser, dict[str, Parser]]:
    """Return the parser of the program, and that of each command."""
    program = Parser(
        prog=terminal.PROGRAM,
        description="Find, filter and repair Mueller matrices that are not physically realizable.",
        epilog="Start with 'xr-mueller demo'. 'xr-mueller COMMAND --help' lists the options of a command.",
    )
    program.add_argument("--version", action="store_true", help="show the version and exit")
    subparsers = program.add_subparsers(title="commands", metavar="COMMAND")
    for name, command in COMMANDS.items():
        parser = subparsers.add_parser(
            name,
            help=command.summary,
            description=f"{command.summary[0].upper()}{command.summary[1:]}.",
            usage=f"{terminal.PROGRAM} {name} {command.paths} [options]",
        )
        command.add_flags(parser)
        parser.add_argument("--verbose", action="store_true", help="log each step on standard error")
    return program, dict(subparsers.choices)


def parse(argv: Sequence[str]) -> argparse.Namespace | None:
    """Return the arguments, or None if only the help or the version was asked for."""
    program, parsers = build_parsers()
    words = [os.fspath(word) for word in argv]
    first = words[0] if words else "--help"
    if first == "--version":
        terminal.print_result(f"{terminal.PROGRAM} {__version__}")
        return None
    if first in ("-h", "--help"):
        program.print_help()
        return None
    if first not in parsers:
        program.error(f"{quote_path(first)} is no command. Start with {format_names(parsers, 'or')}")

    try:
        arguments = _parse_command(parsers[first], words[1:])
    except SystemExit:  # argparse has printed the help of the command
        return None
    arguments.command = first
    return arguments


def select_keywords(arguments: argparse.Namespace, function: Callable[..., object]) -> dict[str, Any]:
    """Return those of the arguments that are parameters of the function."""
    parameters = inspect.signature(function).parameters
    return {name: value for name, value in vars(arguments).items() if name in parameters}


def _parse_command(parser: Parser, words: list[str]) -> argparse.Namespace:
    """Parse the words after the name of a command. Exit if two flags do not go together."""
    words = _complete_bare_repair(words)
    end = words.index("--") if "--" in words else len(words)
    _check_flags_exist(parser, words[:end])
    # Intermixed parsing lets flags stand between the paths, but it overlooks "--".
    parse_words = parser.parse_known_args if "--" in words else parser.parse_known_intermixed_args
    arguments, unknown = parse_words(_protect_negative_numbers(parser, words[:end]) + words[end:])

    if unknown:
        parser.error(f"unexpected {format_names(unknown)}")
    if getattr(arguments, "each", False) and getattr(arguments, "plot", None):
        parser.error("--plot draws one source, so it does not go with --each")
    if getattr(arguments, "append", None) and arguments.overwrite:
        parser.error("--append keeps what the target holds, so it does not go with --overwrite")
    for name in ("storage_options", "target_options"):
        pairs = getattr(arguments, name, None)
        if pairs is not None:
            setattr(arguments, name, dict(pairs))
    return arguments


def _complete_bare_repair(words: list[str]) -> list[str]:
    """In ``--repair scan.nc clean.zarr``, argparse would take the path for the method."""
    result = []
    for word, next_word in zip_longest(words, words[1:], fillvalue=""):
        is_bare = word == "--repair" and next_word not in REPAIR_METHODS and _looks_like_path(next_word)
        result.append("--repair=nearest" if is_bare else word)
    return result


def _looks_like_path(word: str) -> bool:
    return os.path.exists(word) or any(char in word for char in "./\\*")


def _check_flags_exist(parser: Parser, words: list[str]) -> None:
    """argparse would take the value of a misspelt flag for a path, and report another error."""
    for word in words:
        flag = word.partition("=")[0]
        if flag.startswith("--") and flag not in parser.flags:
            closest = difflib.get_close_matches(flag, parser.flags, 1)
            hint = f". The closest is {closest[0]}" if closest else ""
            parser.error(f"unknown option {flag!r}{hint}")


def _protect_negative_numbers(parser: Parser, words: list[str]) -> list[str]:
    """argparse takes "-1e-3" and "-2,-1" for flags. Such a word is the value of the flag before it, or else a path."""
    flags_with_value = {flag for flag, action in parser.flags.items() if action.nargs != 0}
    result: list[str] = []
    for word in words:
        if not _NEGATIVE_NUMBER.match(word):
            result.append(word)
        elif result and result[-1] in flags_with_value:
            result[-1] += f"={word}"
        else:
            result.append(os.path.join(os.curdir, word))
    return result
