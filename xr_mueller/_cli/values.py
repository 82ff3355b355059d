"""The values of options, from their text."""

import json
import math
from argparse import ArgumentTypeError
from contextlib import suppress
from typing import Any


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
