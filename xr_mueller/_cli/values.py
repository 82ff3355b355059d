"""Parse the value of a flag into the value of its keyword. An error shows an example of what is expected."""

import json
import math
import re
from argparse import Action, ArgumentError, ArgumentParser, ArgumentTypeError, Namespace
from contextlib import suppress
from typing import Any

from xr_mueller._io.selection import Indexer
from xr_mueller._pipeline.additions import split_additions

# One end of a range. The colons of a time of day, as in 2025-03-01T12:30:00, belong to it.
_RANGE_END = r"(?:\d{4}-\d\d-\d\d[T ]\d\d(?::\d\d(?!\d)){0,2}+[^:]*+|[^:]*)"
_RANGE = re.compile(rf"(?>({_RANGE_END})):(?>({_RANGE_END}))(?::(-?\d+))?")


class MergeByDim(Action):
    """Lets a flag with values by dimension be repeated: ``--sel sample=a --sel wavelength=550``."""

    def __call__(
        self, parser: ArgumentParser, namespace: Namespace, values: Any, flag: str | None = None
    ) -> None:
        earlier = getattr(namespace, self.dest) or {}
        for dim in earlier.keys() & values.keys():
            raise ArgumentError(self, f"{dim!r} is given twice. Keep one")
        setattr(namespace, self.dest, earlier | values)


def parse_fraction(text: str) -> float:
    with suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text)
    raise ArgumentTypeError(f"{text!r} is no fraction of m00. Give a number from 0 up, such as 0.01")


def parse_noise(text: str) -> float | str:
    try:
        return text if text == "auto" else parse_fraction(text)
    except ArgumentTypeError as error:
        raise ArgumentTypeError(f"{error}, or auto") from None


def parse_intensity(text: str) -> float:
    with suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text)
    raise ArgumentTypeError(f"{text!r} is no level. Give a number in the units of the frames, such as 4095")


def parse_dark(text: str) -> float | str:
    """Return a number, or else the text as a path."""
    try:
        return parse_intensity(text)
    except ArgumentTypeError:
        return text


def parse_count(text: str) -> int:
    with suppress(ValueError):
        if int(text) > 0:
            return int(text)
    raise ArgumentTypeError(f"{text!r} is no count. Give a whole number above 0")


def parse_shape(text: str) -> tuple[int, int]:
    with suppress(ValueError):
        rows, columns = map(int, re.split("[,x×]", text))
        if rows > 0 and columns > 0:
            return rows, columns
    raise ArgumentTypeError(f"{text!r} is no size. Give the numbers of rows and columns, such as 736,1024")


def parse_port(text: str) -> int:
    with suppress(ValueError):
        if 0 <= int(text) < 2**16:
            return int(text)
    raise ArgumentTypeError(f"{text!r} is no port. Give a whole number up to 65535, such as 5006")


def parse_names(text: str) -> list[str]:
    """Split at commas.

    >>> parse_names("y, x")
    ['y', 'x']
    """
    names = [name.strip() for name in text.split(",")]
    if not all(names):
        raise ArgumentTypeError(f"{text!r} has an empty name. Give names between commas, such as a,b")
    return names


def parse_chunks(text: str) -> dict[str, int] | None:
    """Return the sizes by dimension, or None for "auto".

    >>> parse_chunks("y=512,x=-1")
    {'y': 512, 'x': -1}
    """
    return None if text == "auto" else _parse_sizes(text, "y=512,x=-1")


def parse_shards(text: str) -> dict[str, int]:
    return _parse_sizes(text, "y=2048,x=2048")


def parse_windows(text: str) -> dict[str, int]:
    return _parse_sizes(text, "y=3,x=3")


def _parse_sizes(text: str, example: str) -> dict[str, int]:
    with suppress(ValueError):
        pairs = [pair.rsplit("=", 1) for pair in text.split(",")]
        sizes = {dim.strip(): int(size) for dim, size in pairs}
        if len(sizes) == len(pairs):
            return sizes
    raise ArgumentTypeError(f"cannot read {text!r}. Give one size for each dimension, such as {example}")


def parse_additions(text: str) -> list[str]:
    parse_names(text)  # for its error
    return split_additions(text)


def parse_selection(text: str) -> dict[str, Indexer]:
    """Return a range, one label or a list of labels for each dimension. A comma at the end makes a list of one.

    >>> parse_selection("wavelength=500:650,sample=a,b,angle=65,")
    {'wavelength': slice(500, 650, None), 'sample': ['a', 'b'], 'angle': [65]}
    >>> parse_selection("time=2025-03-01T12:30:2025-03-02,y=::10")
    {'time': slice('2025-03-01T12:30', '2025-03-02', None), 'y': slice(None, None, 10)}
    """
    error = ArgumentTypeError(
        f"cannot read {text!r}. Give each dimension once, with a range, one value or a list: y=0:512,time=3,x=1,5"
    )
    words_by_dim: dict[str, list[str]] = {}
    words: list[str] | None = None
    for part in text.split(","):
        dim, equals, value = map(str.strip, part.partition("="))
        if equals and dim and value and dim not in words_by_dim:
            words = words_by_dim[dim] = [value]
        elif equals or words is None:
            raise error
        else:
            words.append(part.strip())

    indexers = {}
    for dim, words in words_by_dim.items():
        items = [_parse_range_or_label(word) for word in words if word]
        if len(items) > 1 and any(isinstance(item, slice) for item in items):
            raise error
        indexers[dim] = items[0] if len(words) == 1 or isinstance(items[0], slice) else items
    return indexers


def _parse_range_or_label(text: str) -> Indexer:
    match = _RANGE.fullmatch(text)
    if match is None:
        return _parse_label(text)
    return slice(*(_parse_label(part.strip()) if part else None for part in match.groups()))


def _parse_label(text: str) -> int | float | str:
    """Return a number only if it is spelled as Python spells it. So the label "007" stays text."""
    for number_type in (int, float):
        with suppress(ValueError):
            if str(number_type(text)) == text:
                return number_type(text)
    return text


def parse_key_values(text: str) -> list[tuple[str, Any]]:
    """Parse a JSON object, or KEY=VALUE, where the value is JSON or else text.

    >>> parse_key_values("anon=true"), parse_key_values('{"profile": "lab"}')
    ([('anon', True)], [('profile', 'lab')])
    """
    key, equals, value = text.partition("=")
    if text.lstrip().startswith("{"):
        with suppress(ValueError):
            return list(json.loads(text).items())
    elif key and equals:
        with suppress(ValueError):
            # Python's spelling is accepted too: as text, "False" would count as true.
            return [(key, json.loads(value.lower() if value in ("True", "False") else value))]
        return [(key, value)]
    # The message does not repeat the text, which may hold a secret.
    raise ArgumentTypeError("give KEY=VALUE, such as anon=true, or a JSON object")
