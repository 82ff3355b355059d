"""The line of Python, and the command, that filter with the present settings."""

import json
import shlex
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from xr_mueller._core.formatting import source_name
from xr_mueller._errors import STARS, hidden
from xr_mueller._math.realizability import DEFAULT_METHOD
from xr_mueller._ops.noise import AUTO
from xr_mueller._plots.explorer.subject import GIVEN, Judgement

_TARGET = "clean.zarr"


class Origin(NamedTuple):
    """The `paths` of the data, if they are known, and the keywords of `filter_store` that make it of them."""

    paths: Sequence[str] = ()
    options: Mapping[str, Any] = {}

    @property
    def name(self) -> str:
        return source_name(self.paths) if self.paths else ""


def python_line(origin: Origin, judgement: Judgement, keyword: str) -> str:
    """`keyword` is the one that an array was given as."""
    options, test = _given(origin.options), _test(judgement, keyword)
    paths = [hidden(path) for path in origin.paths]
    source = repr(paths[0] if len(paths) == 1 else paths) if paths else "ds"
    if judgement.by == AUTO or "instrument" in options:
        return _call("xr_mueller.filter_store", source, repr(_TARGET), **options, **test)
    if not paths:
        return _call(f"ds.{_call('mueller', **options) if options else 'mueller'}.filter", **test)
    noise = {name: level for name, level in test.items() if name == "noise"}
    completed = _call(".mueller.complete", **noise) if options.pop("complete", False) else ""
    return _call(f"{_call('xr_mueller.open_mueller', source, **options)}{completed}.mueller.filter", **test)


def command_line(origin: Origin, judgement: Judgement) -> str:
    if judgement.by == GIVEN:
        return "# No option takes an array. Store it as the variable noise, and give --noise auto."
    paths = [hidden(f"./{path}" if path.startswith("-") else path) for path in origin.paths]
    words = ["xr-mueller", "filter", *(paths or ["SOURCE"]), _TARGET]
    for name, value in (_given(origin.options) | _test(judgement, "")).items():
        flag = f"--{name.replace('_', '-')}"
        text = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
        text = json.dumps(value) if isinstance(value, dict) else text
        words += [flag] if value is True else [f"{flag}={text}"] if text.startswith("-") else [flag, text]
    return shlex.join(words)


def _given(options: Mapping[str, Any]) -> dict[str, Any]:
    """Of storage options, all but a switch may be a secret."""
    given = {name: value for name, value in options.items() if value is not None and value is not False}
    for name, value in given.items():
        if isinstance(value, Mapping):
            given[name] = {key: each if isinstance(each, bool) else STARS for key, each in value.items()}
        elif isinstance(value, str):
            given[name] = hidden(value)
    return given


class _Name(str):
    def __repr__(self) -> str:
        return str(self)


def _test(judgement: Judgement, keyword: str) -> dict[str, Any]:
    test: dict[str, Any] = {} if judgement.method == DEFAULT_METHOD else {"method": judgement.method}
    special: dict[str, Any] = {AUTO: {"noise": AUTO}, GIVEN: {keyword: _Name(keyword)}}
    return (
        test
        | special.get(judgement.by, {judgement.by: judgement.level})
        | _given({"partial": judgement.partial})
    )


def _call(function: str, /, *arguments: str, **keywords: Any) -> str:
    return (
        f"{function}({', '.join([*arguments, *(f'{name}={value!r}' for name, value in keywords.items())])})"
    )
