"""What has been released keeps working. Add to interface.txt; never take from it."""

import argparse
import inspect
from pathlib import Path

import xarray as xr

import xr_mueller
from xr_mueller._cli.parser import build_parsers


def parameters(name, function):
    yield name
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        position = f" {place}" if parameter.kind == parameter.POSITIONAL_OR_KEYWORD else ""
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        yield f"{name}{position} {parameter.name}{default}"


def interface():
    for name in set(xr_mueller.__all__) - {"__version__", "MuellerError", "MuellerWarning"}:
        yield from parameters(name, getattr(xr_mueller, name))
    accessor = xr.Dataset().mueller
    yield from parameters("mueller", accessor)
    for prefix, owner in (("mueller", accessor), ("mueller.plot", accessor.plot)):
        for name, method in inspect.getmembers(owner, inspect.ismethod):
            if not name.startswith("_"):
                yield from parameters(f"{prefix}.{name}", method)
    for name, member in inspect.getmembers(xr_mueller.Polarimeter):
        if not name.startswith("_"):
            name = f"Polarimeter.{name}"
            yield from [name] if isinstance(member, property) else parameters(name, member)
    for command, parser in build_parsers()[1].items():
        for flag, action in parser.flags.items():
            default = "" if action.default in (None, argparse.SUPPRESS) else f"={action.default!r}"
            yield f"xr-mueller {command} {flag}{default}"
            yield from (f"xr-mueller {command} {flag} {choice}" for choice in action.choices or ())
            if action.nargs == "?":
                yield f"xr-mueller {command} {flag} alone={action.const!r}"


def released():
    """A line is a name, then between bars its parameters, or its flags with their defaults and choices."""
    for line in Path(__file__).with_name("interface.txt").read_text(encoding="utf-8").splitlines():
        name, *parts = line.split(" | ")
        yield from (f"{name} {part}" for part in parts)
        if not name.startswith("xr-mueller"):
            yield name


def test_nothing_released_has_changed():
    assert set(released()) - set(interface()) == set()


def test_everything_public_is_recorded():
    assert set(interface()) - set(released()) == set()
    assert {name for name in dir(xr_mueller) if not name.startswith("_")} <= set(xr_mueller.__all__)
