"""Paths with a `{name}` for each part that changes from file to file, and the grid of files that they match."""

import os
import re
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from itertools import islice, product
from math import prod
from string import Formatter
from typing import Any, NamedTuple
from urllib.parse import unquote

from xr_mueller._errors import MuellerError, MuellerFileNotFoundError, format_names
from xr_mueller._fs.errors import wrap_errors
from xr_mueller._fs.glob import PathSource, expand_paths, natural
from xr_mueller._fs.path import URL_PATTERN, FsPath

PLACEHOLDER = re.compile(r"\{[^\W\d]\w*(:[^{}]*)?\}")
_STEP_WITH_BRACES = re.compile(r"[{}](?:(?!::)[^/])*")  # from the first brace to the end of a name
_MOST_FIELDS = 8
_WHOLE = r"[-+]?[0-9]{1,18}"
_NUMBER = rf"{_WHOLE}(?:\.[0-9]+)?"
_SPEC = re.compile(r"(?:0?([1-9][0-9]?))?(?:\.[0-9]+)?([dfs]?)")

Label = int | float | str


class FileGrid(NamedTuple):
    """`files` has one for each combination of the `labels`, the last name changing fastest."""

    labels: dict[str, list[Label]]
    files: list[FsPath]


class _Part(NamedTuple):
    """Literal text, and the field that follows it."""

    text: str
    name: str | None
    spec: str


def is_pattern(source: Any, storage_options: Mapping[str, Any] | None) -> bool:
    """Whether a source is one path with a `{name}` in it, and those braces are no part of a real name."""
    paths = list(source) if isinstance(source, list | tuple) else [source]
    if not any(isinstance(path, str | os.PathLike) and PLACEHOLDER.search(os.fspath(path)) for path in paths):
        return False
    if _all_exist(paths, storage_options):
        return False
    if len(paths) > 1:
        raise MuellerError(
            f"Several sources, {format_names(paths, most=3)}, and a pattern stands alone. "
            "Put a further {name} where they differ."
        )
    return True


def _all_exist(source: PathSource, storage_options: Mapping[str, Any] | None) -> bool:
    """Return True if these paths or globs lead to something, with their braces taken literally."""
    with suppress(MuellerError), wrap_errors("Cannot look for it", ""):  # whoever opens it will say why
        return all(
            FsPath.from_path(name, storage_options).exists() for name in expand_paths(source, storage_options)
        )
    return False


def _double_real_braces(pattern: str, storage_options: Mapping[str, Any] | None) -> str:
    """Escape the braces of the leading folders that exist as they are spelled, such as "{run}/"."""
    end = 0
    for step in _STEP_WITH_BRACES.finditer(pattern):
        # What follows the path in a URL: the archive that holds it, or the query of a web address.
        tail = re.search(r"::.*|\?[\w.%-]+=.*", pattern[step.end() :]) if URL_PATTERN.match(pattern) else None
        if not _all_exist(pattern[: step.end()] + (tail[0] if tail else ""), storage_options):
            break
        end = step.end()
    return pattern[:end].replace("{", "{{").replace("}", "}}") + pattern[end:]


def match_pattern(pattern: str, storage_options: Mapping[str, Any] | None) -> FileGrid:
    with_slashes = pattern if URL_PATTERN.match(pattern) else pattern.replace(os.sep, "/")
    parts = _parsed(_double_real_braces(with_slashes, storage_options))
    names = list(dict.fromkeys(part.name for part in parts if part.name))
    found = _matches(pattern, parts, storage_options)
    if not names:
        if len(found) > 1:
            raise MuellerError(
                f"{pattern!r} matches {len(found)} files, and does not say how they differ. Put a name in braces "
                "for each part that changes, as in 'scan/{frame}.png'."
            )
        return FileGrid({}, [FsPath.from_path(next(iter(found)), storage_options)])
    columns = [_labels(name, {file: texts[name] for file, texts in found.items()}) for name in names]
    files: dict[tuple[Label, ...], str] = {}
    for file in found:
        if (twin := files.setdefault(key := tuple(column[file] for column in columns), file)) != file:
            raise MuellerError(
                f"The frame {_told(names, key)} is doubled: there are both {twin!r} and {file!r}. "
                "Remove one of them, or give the pattern a further {name}."
            )
    labels = {
        name: sorted(set(column.values()), key=_rank) for name, column in zip(names, columns, strict=True)
    }
    if len(files) < (count := prod(map(len, labels.values()))):
        raise _missing(parts, names, labels, files, found, count)
    return FileGrid(
        labels, [FsPath.from_path(files[key], storage_options) for key in product(*labels.values())]
    )


def _parsed(pattern: str) -> list[_Part]:
    cure = "Write {name}, or {name:d} or {name:03d} for whole numbers alone; double a brace that is part of the path."
    try:
        parts = [_Part(text, name, spec or "") for text, name, spec, _ in Formatter().parse(pattern)]
    except ValueError as error:
        raise MuellerError(f"{pattern!r} is no pattern: {error}. {cure}") from None
    fields = [part for part in parts if part.name is not None]
    for _, name, spec in fields:
        if not (str(name).isidentifier() and _SPEC.fullmatch(spec)):
            raise MuellerError(f"Cannot read {{{name}{':' * bool(spec)}{spec}}} in {pattern!r}. {cure}")
    if len(fields) + pattern.count("*") > _MOST_FIELDS:
        raise MuellerError(
            f"{pattern!r} has more than {_MOST_FIELDS} names and stars. Spell out some of them."
        )
    for k in reversed(
        [k for k, part in enumerate(parts[:-1]) if part.name is None]
    ):  # cut at a doubled brace
        parts[k : k + 2] = [parts[k + 1]._replace(text=parts[k].text + parts[k + 1].text)]
    return parts


def _matches(pattern: str, parts: list[_Part], storage_options: Any) -> dict[str, dict[str, str]]:
    """The text of each field, by the name of the file."""
    on_web = bool(re.search("https?://", pattern))
    # A bracket is a bracket, and two stars in a row would reach into folders.
    texts = [text if on_web else text.replace("[", "[[]") for text, _, _ in parts]
    glob = "".join(text + "\0" * bool(part.name) for text, part in zip(texts, parts, strict=True))
    if "\0" not in glob:
        return {name: {} for name in expand_paths("".join(part.text for part in parts), storage_options)}
    # A plain star would be taken literally beside a stray file "*.png". In a URL, "?" may start the query.
    any_text = "*" if URL_PATTERN.match(pattern) else "?*"
    try:
        names = expand_paths(re.sub(r"\*?\0[\0*]*", any_text, glob), storage_options)
    except MuellerFileNotFoundError as error:
        if not str(error).startswith("Nothing matches"):
            raise
        names = []
    ways, found = [_expression(parts, greedy) for greedy in (False, True)], {}
    for name in names:
        readings = [
            match.groupdict() for way in ways if (match := way.search(unquote(name) if on_web else name))
        ]
        if readings:
            found[name] = _likelier(name, *readings)
    if not found:
        raise MuellerFileNotFoundError(
            f"Nothing matches {pattern!r}. Check the path, and the text between the braces."
        )
    return found


def _expression(parts: list[_Part], greedy: bool) -> re.Pattern[str]:
    """For the end of a path, from the folder or file that has the first field."""
    pieces, seen, some = ["(?:^|/)"], set[str](), "[^/]+" if greedy else "[^/]+?"
    for k, (text, name, spec) in enumerate(parts):
        text = text if seen else text.rpartition("/")[2]
        pieces.append(_text_expression(text, is_last=name is None))
        if name in seen:
            pieces.append(f"(?P={name})")
        elif name:
            width, kind = _SPEC.fullmatch(spec).groups()  # type: ignore[union-attr]
            touches = k + 1 < len(parts) and parts[k + 1].name and not parts[k + 1].text
            form = f"[^/]{{{width}}}" if width and touches else {"d": _WHOLE, "f": _NUMBER}.get(kind, some)
            pieces.append(f"(?P<{name}>{form})")
            seen.add(name)
    return re.compile("".join(pieces) + r"\Z")


def _text_expression(text: str, is_last: bool) -> str:
    """For the text between two fields. The glob has settled the case of the suffix, so any case passes here."""
    suffix = re.search(r"\.[A-Za-z0-9]+(?=::|\?|\Z)", text) if is_last else None
    if suffix:
        before, after = text[: suffix.start()], text[suffix.end() :]
        return f"{_text_expression(before, False)}(?i:{re.escape(suffix[0])}){_text_expression(after, False)}"
    wild = {"**/": "(?:.*/)?", "*": "[^/]*", "?": "."}
    return "".join(wild.get(piece) or re.escape(piece) for piece in re.split(r"(\*\*/|\*|\?)", text))


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(_NUMBER, text))


def _likelier(name: str, first: dict[str, str], second: dict[str, str]) -> dict[str, str]:
    """Of two ways to cut a name, the one that finds more numbers."""
    numbers = [sum(map(_is_number, reading.values())) for reading in (first, second)]
    if first != second and numbers[0] == numbers[1]:
        raise MuellerError(
            f"{name!r} can be read as {_told(first, first.values())}, or as {_told(second, second.values())}. If it "
            "is no frame, move it away. Otherwise spell out more of the name, or give a width, as in {g:03d}."
        )
    return first if numbers[0] >= numbers[1] else second


def _labels(name: str, texts: dict[str, str]) -> dict[str, Label]:
    """Numbers, if all are."""
    odd = [file for file, text in texts.items() if not _is_number(text)]
    if not odd:
        kind = float if any("." in text for text in texts.values()) else int
        return {file: kind(text) for file, text in texts.items()}
    if 4 * len(odd) <= len(texts):
        raise MuellerError(
            f"{odd[0]!r} has {texts[odd[0]]!r} for {{{name}}}, where most files have a number. If it is a copy or no "
            f"frame, move it away, or write {{{name}:f}} to match numbers alone."
        )
    return dict(texts)


def _rank(label: Label) -> Any:
    return (natural(label), label) if isinstance(label, str) else label


def _told(names: Any, labels: Any) -> str:
    return ", ".join(f"{name}={label}" for name, label in zip(names, labels, strict=True))


def _missing(
    parts: list[_Part],
    names: list[str],
    labels: dict[str, list[Label]],
    files: dict[tuple[Label, ...], str],
    found: dict[str, dict[str, str]],
    count: int,
) -> MuellerError:
    spelled = [{key[k]: found[file][name] for key, file in files.items()} for k, name in enumerate(names)]

    def path_of(key: tuple[Label, ...]) -> str:
        texts = {name: each[label] for name, each, label in zip(names, spelled, key, strict=True)}
        return "".join(text + texts.get(name or "", "") for text, name, _ in parts)

    absent = list(islice((key for key in product(*labels.values()) if key not in files), 3))
    more = f", and {count - len(files) - len(absent):,} more" if count - len(files) > len(absent) else ""
    counts = [Counter(key[k] for key in files) for k in range(len(names))]
    lone = [
        file
        for key, file in files.items()
        if any(c[label] == 1 < max(c.values()) - 1 for c, label in zip(counts, key, strict=True))
    ]
    stray = f" If {lone[0]!r} is no frame, move it away." if lone else ""
    shown = ", ".join(f"{path_of(key)!r} ({_told(names, key)})" for key in absent)
    return MuellerFileNotFoundError(
        f"{'A frame is' if count - len(files) == 1 else 'Frames are'} missing: {shown}{more}. "
        f"Each combination of {format_names(names)} needs its file.{stray}"
    )
