"""The options of every command."""

import argparse
import difflib
import json
import math
import os
import re
from argparse import ArgumentTypeError
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn

from xr_mueller._cli import terminal
from xr_mueller._core.operation import DEFAULT_TOL
from xr_mueller._errors import format_names
from xr_mueller._io import options as source_options
from xr_mueller._io.options import FORMATS
from xr_mueller._math.realizability import CRITERIA, DEFAULT_METHOD
from xr_mueller._ops import additions
from xr_mueller._ops.repair import REPAIRS
from xr_mueller._pipeline.encoding import COMPRESSIONS
from xr_mueller._version import __version__

# ---
# The values of options, from their text.


def level(text: str) -> float:
    with suppress(ValueError):
        if 0 <= (value := float(text)) < math.inf:
            return value
    raise ArgumentTypeError(f"{text!r} is no fraction of m00. Give a number from 0 up, such as 0.01")


def noise(text: str) -> float | str:
    try:
        return text if text == "auto" else level(text)
    except ArgumentTypeError as error:
        raise ArgumentTypeError(f"{error}, or auto") from None


def intensity(text: str) -> float:
    with suppress(ValueError):
        if math.isfinite(value := float(text)):
            return value
    raise ArgumentTypeError(f"{text!r} is no level. Give a number in the units of the frames, such as 4095")


def dark(text: str) -> float | str:
    """What is no number is a path."""
    try:
        return intensity(text)
    except ArgumentTypeError:
        return text


def count(text: str) -> int:
    with suppress(ValueError):
        if (value := int(text)) > 0:
            return value
    raise ArgumentTypeError(f"{text!r} is no count. Give a whole number above 0")


def port(text: str) -> int:
    with suppress(ValueError):
        if 0 <= (value := int(text)) < 2**16:
            return value
    raise ArgumentTypeError(f"{text!r} is no port. Give a whole number up to 65535, such as 5006")


def names(text: str) -> list[str]:
    """
    >>> names("y, x")
    ['y', 'x']
    """
    found = [name.strip() for name in text.split(",")]
    if not all(found):
        raise ArgumentTypeError(f"{text!r} has an empty name. Give names between commas, such as a,b")
    return found


def chunks(text: str) -> dict[str, int] | None:
    """
    >>> chunks("y=512,x=-1")
    {'y': 512, 'x': -1}
    """
    if text == "auto":
        return None
    with suppress(ValueError):
        pairs = [pair.rsplit("=", 1) for pair in text.split(",")]
        if len(sizes := {dim.strip(): int(size) for dim, size in pairs}) == len(pairs):
            return sizes
    raise ArgumentTypeError(f"cannot read {text!r}. Give one size for each dimension, such as y=512,x=-1")


def settings(text: str) -> list[tuple[str, Any]]:
    """KEY=VALUE, where the value is JSON or else text; or a JSON object.

    >>> settings("anon=true"), settings('{"profile": "lab"}')
    ([('anon', True)], [('profile', 'lab')])
    """
    key, equals, value = text.partition("=")
    if text.lstrip().startswith("{"):
        with suppress(ValueError):
            return list(json.loads(text).items())
    elif key and equals:
        # As text, Python's spelling of false would count as true.
        with suppress(ValueError):
            return [(key, json.loads(value.lower() if value in ("True", "False") else value))]
        return [(key, value)]
    # Without the text, which may hold a secret.
    raise ArgumentTypeError("give KEY=VALUE, such as anon=true, or a JSON object")


# ---
# The options of every command.


DEMO_FOLDER = "xr-mueller-demo"
READING = (*source_options.READ_OPTION_NAMES, "storage_options")
CAMERA = ("instrument", "dark", "saturation")
RUNNING = ("workers", "scheduler", "progress")


class UsageError(Exception):
    """The arguments make no command."""


class Parser(argparse.ArgumentParser):
    """`flags` tells for each of its options whether it takes a value."""

    def __init__(self, **options: Any) -> None:
        self.flags: dict[str, bool] = {}
        # An abbreviation in a script would break with the next option that starts alike.
        super().__init__(allow_abbrev=False, **options)

    def add_argument(self, *names: str, group: Any = None, **options: Any) -> argparse.Action:
        add = group.add_argument if group else super().add_argument
        action = add(*names, **options)
        self.flags |= dict.fromkeys(action.option_strings, action.nargs != 0)
        return action

    def adding_to(self, group: Any) -> Callable[..., argparse.Action]:
        return partial(self.add_argument, group=group)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message[:1].upper()}{message[1:]}. See '{self.prog} --help'.")

    def print_help(self, file: Any = None) -> None:
        terminal.show(self.format_help().rstrip("\n"))


def parse(argv: Sequence[str]) -> argparse.Namespace | None:
    """The options; or None, if help or the version is all that was asked for."""
    top, commands = parsers()
    words = [os.fspath(word) for word in argv]
    try:
        if not words or words[0] not in commands:
            if words and words[0] not in ("-h", "--help", "--version"):
                top.error(f"{words[0]!r} is no command. Start with {format_names(commands, 'or')}")
            if words[:1] == ["--version"]:
                terminal.show(f"{terminal.PROGRAM} {__version__}")
            else:
                top.print_help()
            return None
        parser, rest = commands[words[0]], _bare_repair(words[1:])
        # Intermixed parsing lets options stand between the paths, but overlooks "--".
        read = parser.parse_known_args if "--" in rest else parser.parse_known_intermixed_args
        end = rest.index("--") if "--" in rest else len(rest)
        _refuse_unknown(parser, rest[:end])
        options, unknown = read(
            _negatives(parser, rest[:end]) + rest[end:], argparse.Namespace(command=words[0])
        )
    except SystemExit:
        return None
    if unknown:
        parser.error(f"unexpected {format_names(unknown)}")
    if getattr(options, "each", False) and getattr(options, "plot", None):
        parser.error("--plot draws one source, so it does not go with --each")
    if getattr(options, "append", None) and options.overwrite:
        parser.error("--append keeps what the target holds, so it does not go with --overwrite")
    return options


def chosen(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those options as keyword arguments."""
    given = {name: getattr(options, name) for name in names}
    return {k: dict(v) if v and k in ("storage_options", "target_options") else v for k, v in given.items()}


def _bare_repair(words: list[str]) -> list[str]:
    """In ``--repair scan.nc clean.zarr``, the path is not the method."""
    return [
        "--repair=nearest" if word == "--repair" and after not in REPAIRS and _is_path(after) else word
        for word, after in zip(words, [*words[1:], ""], strict=False)
    ]


def _is_path(word: str) -> bool:
    return os.path.exists(word) or any(mark in word for mark in "./\\*")


def _refuse_unknown(parser: Parser, words: list[str]) -> None:
    """argparse would take the value of a misspelt option for a path, and complain of something else."""
    for word in words:
        if word.startswith("--") and (flag := word.partition("=")[0]) not in parser.flags:
            close = difflib.get_close_matches(flag, parser.flags, 1)
            parser.error(f"unknown option {flag!r}" + (f". The closest is {close[0]}" if close else ""))


def _negatives(parser: Parser, words: list[str]) -> list[str]:
    """argparse takes "-1e-3" and "-2,-1" for options. They are the value of the one before, or else a path."""
    read: list[str] = []
    for word in words:
        if not re.match(r"-\.?\d", word):
            read.append(word)
        elif read and parser.flags.get(read[-1]):
            read[-1] += f"={word}"
        else:
            read.append(os.path.join(os.curdir, word))
    return read


def parsers() -> tuple[Parser, dict[str, Parser]]:
    top = Parser(
        prog=terminal.PROGRAM,
        description="Find, filter and repair Mueller matrices that are not physically realizable.",
        epilog="Start with 'xr-mueller demo'. 'xr-mueller COMMAND --help' lists the options of a command.",
    )
    top.add_argument("--version", action="store_true", help="show the version and exit")
    subparsers = top.add_subparsers(title="commands", metavar="COMMAND")

    def command(name: str, paths: str, about: str) -> Any:
        usage, description = f"{terminal.PROGRAM} {name} {paths} [options]", f"{about[0].upper()}{about[1:]}."
        return subparsers.add_parser(name, help=about, description=description, usage=usage)

    demo = command("demo", "[DIR]", "make a phantom cube, filter it, and print the summary")
    demo.add_argument("folder", metavar="DIR", nargs="?", default=DEMO_FOLDER, help=f"default: {DEMO_FOLDER}")
    demo.add_argument("--overwrite", action="store_true", help="also replace stores that no demo has made")
    _json(demo)

    check = command("check", "SOURCE...", "count the nonphysical matrices, and advise if most fail")
    _source(check)
    _test(check)
    add = check.adding_to(check.add_argument_group("report"))
    add(
        "--by",
        metavar="NAME",
        type=names,
        action="extend",
        default=[],
        help="count for each label of this dimension or variable too",
    )
    add("--plot", metavar="FILE", help="draw one page on the quality of the data: .png, .pdf, .svg or .jpg")
    _each(check, "report on every source on its own, in one table")
    _json(check)
    _running(check)

    filter = command(
        "filter", "SOURCE... TARGET", "write the data with nonphysical matrices as NaN, or repaired"
    )
    _source(filter)
    _test(filter)
    add = filter.adding_to(filter.add_argument_group("what is written"))
    about = f"replace nonphysical matrices: {', '.join(REPAIRS)} (alone: nearest)"
    add("--repair", metavar="METHOD", nargs="?", const="nearest", choices=REPAIRS, help=about)
    add("--mask-only", action="store_true", help="write the verdicts without the matrices")
    about = f"also write these quantities: {', '.join(additions())}"
    add("--add", metavar="NAMES", type=names, action="extend", default=[], help=about)
    add("--reflection", action="store_true", help="take out the mirror first, in those that can")
    add = _target(filter)
    about = "add what the target does not yet hold along this dimension; make it if there is none"
    add("--append", metavar="DIM", help=about)
    _json(filter)
    _running(filter)

    convert = command("convert", "SOURCE... TARGET", "write any source to Zarr or NetCDF, as it is")
    _source(convert)
    _target(convert)
    _running(convert)

    export = command(
        "export", "SOURCE TARGET", "write results for other programs: a table, or labelled images"
    )
    export.add_argument("source", metavar="SOURCE", help="a store of results, or any other source")
    export.add_argument(
        "target", metavar="TARGET", help=".csv: a row for each point; .tif: a page for each quantity"
    )
    about = "the variables to write, or elements from m00 to m33 (default: all that lie along the pixels)"
    export.add_argument("--var", metavar="NAMES", type=names, action="extend", help=about)
    export.add_argument(
        "--overwrite", action="store_true", help="replace a file, once the new one is complete"
    )
    _progress(export, None)
    _reading(export, var=False)

    view = command(
        "view", "SOURCE...", "explore in a browser: slide, zoom, and click a pixel to see its matrix"
    )
    add = view.adding_to(view.add_argument_group("page"))
    add("--port", metavar="N", type=port, default=0, help="default: any that is free")
    add("--no-browser", dest="browser", action="store_false", help="only print the address")
    about = "two dimensions for a map, the vertical one first, or one for a curve (default: detected)"
    add("--over", metavar="DIMS", type=names, help=about)
    _source(view)
    _test(view)
    view.set_defaults(chunks=None)
    return top, dict(subparsers.choices)


def _json(parser: Parser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")


def _source(parser: Parser) -> None:
    about = "a store, file, folder, URL or glob; several make one cube"
    parser.add_argument("source", metavar="SOURCE", nargs="+", help=about)
    _reading(parser, var=True)
    _camera(parser)


def _each(parser: Parser, about: str) -> None:
    parser.add_argument("--each", action="store_true", help=about)


def _reading(parser: Parser, *, var: bool) -> None:
    add = parser.adding_to(parser.add_argument_group("source"))
    add("--format", metavar="NAME", choices=FORMATS, help=f"{', '.join(FORMATS)} (default: detected)")
    if var:
        add("--var", metavar="NAME", help="the variable that holds the matrices, or the prefix of sixteen")
    add("--dims", metavar="ROW,COL", type=names, help="the dimensions of the matrix, or one of size 16")
    add(
        "--group",
        metavar="PATH",
        help="a group of a Zarr, NetCDF or HDF5 source, a MATLAB struct, or a sheet",
    )
    add("--concat-dim", metavar="DIM", help="the dimension along which several sources are joined")
    for name, text in source_options.TEXT_OPTIONS.items():
        add(f"--{name.replace('_', '-')}", help=text.replace("%", "%%"))
    about = "an fsspec option for URLs, such as anon=true; may be repeated"
    add("--storage-options", metavar="KEY=VALUE", type=settings, action="extend", help=about)


def _camera(parser: Parser) -> None:
    add = parser.adding_to(parser.add_argument_group("camera frames"))
    about = "a calibration; the source is then its frames: a pattern such as 'scan/{g}_{a}.png', or a store"
    add("--instrument", metavar="FILE", help=about)
    add(
        "--dark",
        metavar="LEVEL",
        type=dark,
        help="taken off the frames: a number, an image or a pattern",
    )
    about = "a pixel with a value at or above this has no data"
    add("--saturation", metavar="LEVEL", type=intensity, help=about)


def _test(parser: Parser) -> None:
    group = parser.add_argument_group("test")
    about = f"{', '.join(CRITERIA)}; all give one verdict (default: %(default)s)"
    parser.add_argument(
        "--method", group=group, metavar="NAME", choices=CRITERIA, default=DEFAULT_METHOD, help=about
    )
    add = parser.adding_to(group.add_mutually_exclusive_group())
    about = f"how far an eigenvalue may lie below zero, as a fraction of m00 (default: {DEFAULT_TOL})"
    add("--tol", type=level, help=about)
    about = "instead of --tol: the standard deviation of an element, as a fraction of m00; or auto"
    add("--noise", metavar="SIGMA", type=noise, help=about)
    add = parser.adding_to(group)
    add(
        "--partial",
        action="store_true",
        help="also judge matrices that lack their last row, last column or both",
    )
    add(
        "--complete",
        action="store_true",
        help="first fill in the last row or column, where the sample is pure",
    )


def _target(parser: Parser) -> Callable[..., argparse.Action]:
    parser.add_argument("target", metavar="TARGET", help="NetCDF4 if the name ends in .nc, otherwise Zarr")
    _each(parser, "every source on its own: TARGET is then a folder, which gets STEM.zarr for each")
    add = parser.adding_to(parser.add_argument_group("target"))
    add("--overwrite", action="store_true", help="replace an existing store, once the new one is complete")
    about = f"{', '.join(COMPRESSIONS)} (default: lz4 for Zarr, none for NetCDF)"
    add("--compression", metavar="NAME", choices=COMPRESSIONS, help=about)
    add("--zarr-format", type=int, choices=(2, 3), default=3, help="default: %(default)s")
    about = "like --storage-options, for the target alone"
    add("--target-options", metavar="KEY=VALUE", type=settings, action="extend", help=about)
    return add


def _running(parser: Parser) -> None:
    group = parser.add_argument_group("work")
    about = "sizes of the blocks, such as y=512,x=-1 (default: to suit the source)"
    parser.add_argument("--chunks", group=group, metavar="DIM=N,...", type=chunks, help=about)
    add = parser.adding_to(group.add_mutually_exclusive_group())
    add(
        "--workers",
        metavar="N",
        type=count,
        help="local threads (default: one for each core that may be used)",
    )
    add("--scheduler", metavar="ADDRESS", help="run on this dask.distributed cluster")
    _progress(parser, group)


def _progress(parser: Parser, group: Any) -> None:
    about = "show a progress bar (default: on a terminal)"
    parser.add_argument("--progress", group=group, action=argparse.BooleanOptionalAction, help=about)
