"""Match a pattern, such as "scan/{g}_{a}.png", to the grid of files that it describes.

Each `{name}` in the pattern is a field: a part of the path that changes from file to file. The text that a file has in
place of a field gives the file's label for that field. The files must form a complete grid, with exactly one file for
each combination of labels.
"""

import os
import re
from collections import Counter
from collections.abc import Container, Iterable, Mapping
from itertools import islice, product
from math import prod
from pathlib import Path
from string import Formatter
from typing import Any, NamedTuple, TypeAlias
from urllib.parse import unquote

from xr_mueller._errors import MuellerError, MuellerFileNotFoundError, format_names, quote_path
from xr_mueller._fs import local
from xr_mueller._fs.errors import wrap_errors
from xr_mueller._fs.glob import PathSource, expand_paths, natural_sort_key
from xr_mueller._fs.names import compose_accents
from xr_mueller._fs.path import URL_REGEX, FsPath, is_local_path

FIELD_REGEX = re.compile(r"\{[^\W\d]\w*(:[^{}]*)?\}")  # a field: "{name}" or "{name:spec}"

_MAX_FIELDS_AND_STARS = 8
_MAX_MISSING_FRAMES_SHOWN = 3
# If at most this share of the files has text where the others have a number, those files are taken for strays.
_MAX_STRAY_FILE_SHARE = 0.25

_INTEGER_REGEX = r"[-+]?[0-9]{1,18}"
_DECIMAL_REGEX = rf"{_INTEGER_REGEX}(?:\.[0-9]+)?"
_REGEX_BY_FIELD_TYPE = {"d": _INTEGER_REGEX, "f": _DECIMAL_REGEX}
_REGEX_BY_WILDCARD = {"**/": "(?:.*/)?", "*": "[^/]*", "?": "."}
_FIELD_SPEC = re.compile(r"(?:0?(?P<width>[1-9][0-9]?))?(?:\.[0-9]+)?(?P<type>[dfs]?)")  # such as "03d"
_BRACE_TO_COMPONENT_END = re.compile(r"[{}](?:(?!::)[^/])*")  # from a brace to the next "/" or "::"
# After the path in a URL: the archive that holds it, or the query.
_URL_TAIL = re.compile(r"::.*|\?[\w.%-]+=.*")
_SUFFIX_AT_PATH_END = re.compile(r"\.[A-Za-z0-9]+(?=::|\?|\Z)")

_SYNTAX_HINT = (
    "Write {name}, or {name:d} or {name:03d} to match only integers. "
    "If a brace is part of the path, write it twice."
)

FrameLabel: TypeAlias = int | float | str
_GridKey: TypeAlias = tuple[FrameLabel, ...]  # one label for each field
# The text that one file has in place of each field, by the field's name.
_FieldTexts: TypeAlias = dict[str, str]


class FileGrid(NamedTuple):
    """The files that a pattern matches, arranged by their labels."""

    labels: dict[str, list[FrameLabel]]  # the sorted labels of each field, in the pattern's order of fields
    files: list[FsPath]  # one for each combination of labels. The last field changes fastest


class _Segment(NamedTuple):
    """A piece of a pattern: literal text, and the field that follows the text."""

    text: str  # may have the wildcards "*", "**" and "?"
    field: str | None  # the field's name. None if the text ends the pattern
    width: str | None = None  # from the field's format spec: "3" for "{g:03d}"
    field_type: str = ""  # from the field's format spec: "d", "f", "s" or ""


def is_pattern(source: object, storage_options: Mapping[str, Any] | None) -> bool:
    """Return True if the source is one path with a `{name}`, unless a path with these very braces exists.

    Raise if the source is a list of several paths, and one of them is a pattern.
    """
    paths: list[Any] = list(source) if isinstance(source, list | tuple) else [source]
    if not any(_has_field(path) for path in paths):
        return False
    if _all_exist_literally(paths, storage_options):
        return False
    if len(paths) > 1:
        raise MuellerError(
            f"There are several sources, {format_names(paths, max_items=3)}, but a pattern stands alone. "
            "Give one pattern, with another {name} where the sources differ."
        )
    return True


def match_pattern(pattern: str, storage_options: Mapping[str, Any] | None, noun: str = "frame") -> FileGrid:
    """Return the grid of files that a pattern matches. Raise if a file is missing, or if two have the same labels.

    A pattern without fields must match exactly one file. `noun` says in errors what a file is.
    """
    segments = _parse_pattern(_escape_literal_braces(_normalize(pattern), storage_options))
    fields = list(dict.fromkeys(segment.field for segment in segments if segment.field))
    if not fields:
        return FileGrid({}, [_find_single_file(pattern, segments, storage_options)])

    texts_by_file = _find_files(pattern, segments, storage_options)
    text_fields = {segment.field for segment in segments if segment.field_type == "s"}
    file_by_key = _index_files_by_labels(fields, text_fields, texts_by_file, noun)
    labels = {field: _sort_labels({key[axis] for key in file_by_key}) for axis, field in enumerate(fields)}
    if len(file_by_key) < _count_combinations(labels):
        raise MuellerFileNotFoundError(
            _describe_missing_files(segments, labels, file_by_key, texts_by_file, noun)
        )
    files = [FsPath.from_path(file_by_key[key], storage_options) for key in product(*labels.values())]
    return FileGrid(labels, files)


def list_folders_without_files(
    pattern: str, grid: FileGrid, storage_options: Mapping[str, Any] | None
) -> list[str]:
    """Return the folders that match the pattern as far as its first field, and hold none of the grid's files."""
    normalized = _normalize(pattern)
    first_field = FIELD_REGEX.search(normalized)
    end = normalized.find("/", first_field.end()) if first_field else -1
    if end < 0 or not is_local_path(pattern):
        return []
    segments = _parse_pattern(_escape_literal_braces(normalized[:end], storage_options))
    used = {parent for file in grid.files for parent in Path(os.path.abspath(file.display_name)).parents}
    return [
        folder
        for folder in _find_files(pattern, segments, storage_options)
        if os.path.isdir(folder) and Path(os.path.abspath(folder)) not in used
    ]


# Parsing the pattern


def _normalize(path: str) -> str:
    """Return a pattern or a path in the form in which the two are compared. A URL stays as it is."""
    return compose_accents(path.replace(os.sep, "/")) if is_local_path(path) else path


def _has_field(path: object) -> bool:
    return isinstance(path, str | os.PathLike) and bool(FIELD_REGEX.search(os.fspath(path)))


def _all_exist_literally(source: PathSource, storage_options: Mapping[str, Any] | None) -> bool:
    """Return True if all these paths or globs exist, when their braces are taken as plain characters."""
    try:
        with wrap_errors("Cannot look for the path", ""):
            names = expand_paths(source, storage_options)
            return all(FsPath.from_path(name, storage_options).exists() for name in names)
    except MuellerError:  # the code that opens the source will report the cause
        return False


def _escape_literal_braces(pattern: str, storage_options: Mapping[str, Any] | None) -> str:
    """Double the braces of the leading folders that exist as they are spelled, such as a folder named "{run}"."""
    literal_end = 0
    for component in _BRACE_TO_COMPONENT_END.finditer(pattern):
        folder = pattern[: component.end()]
        if URL_REGEX.match(pattern):
            tail = _URL_TAIL.search(pattern, component.end())
            if tail:
                folder += tail[0]
        if not _all_exist_literally(folder, storage_options):
            break
        literal_end = component.end()
    return pattern[:literal_end].replace("{", "{{").replace("}", "}}") + pattern[literal_end:]


def _parse_pattern(pattern: str) -> list[_Segment]:
    """Split a pattern into segments. Raise if a field is invalid, or if there are too many fields."""
    try:
        pieces = list(Formatter().parse(pattern))
    except ValueError as error:
        raise MuellerError(f"{quote_path(pattern)} is no pattern: {error}. {_SYNTAX_HINT}") from None

    segments = []
    # `Formatter.parse` also ends a piece at each doubled brace, so such pieces are joined again.
    pending_text = ""
    for text, field, spec, _conversion in pieces:
        pending_text += text
        if field is None:
            continue
        parsed_spec = _FIELD_SPEC.fullmatch(spec or "")
        if not field.isidentifier() or parsed_spec is None:
            field_text = f"{field}:{spec}" if spec else field
            raise MuellerError(f"Cannot read {{{field_text}}} in {quote_path(pattern)}. {_SYNTAX_HINT}")
        segments.append(_Segment(pending_text, field, parsed_spec["width"], parsed_spec["type"]))
        pending_text = ""

    if len(segments) + pattern.count("*") > _MAX_FIELDS_AND_STARS:
        raise MuellerError(
            f"{quote_path(pattern)} has more than {_MAX_FIELDS_AND_STARS} names and stars. Replace some of them "
            "by fixed text."
        )
    if pending_text:
        segments.append(_Segment(pending_text, None))
    return segments


# Finding the files


def _find_single_file(
    pattern: str, segments: list[_Segment], storage_options: Mapping[str, Any] | None
) -> FsPath:
    """Return the file that a pattern without fields matches. Raise if the pattern matches several files."""
    files = expand_paths("".join(segment.text for segment in segments), storage_options)
    if len(files) > 1:
        raise MuellerError(
            f"{quote_path(pattern)} matches {len(files)} files, and does not say how they differ. Put a name in braces "
            "for each part that changes, as in 'scan/{frame}.png'."
        )
    return FsPath.from_path(files[0], storage_options)


def _find_files(
    pattern: str, segments: list[_Segment], storage_options: Mapping[str, Any] | None
) -> dict[str, _FieldTexts]:
    """Return the files that match a pattern, each with the texts of its fields. Raise if no file matches.

    A glob finds the candidates. Regular expressions then split each candidate into its fields.
    """
    is_http = bool(re.search("https?://", pattern))
    glob = _build_glob(segments, is_url=bool(URL_REGEX.match(pattern)), is_http=is_http)
    try:
        candidates = expand_paths(glob, storage_options)
    except MuellerFileNotFoundError as error:
        if not str(error).startswith("Nothing matches"):
            raise
        candidates = []  # the error below names the user's pattern, and not our glob

    flags = re.IGNORECASE if local.IS_WINDOWS and is_local_path(pattern) else re.NOFLAG
    shortest_first = re.compile(_build_path_regex(segments, greedy=False), flags)
    longest_first = re.compile(_build_path_regex(segments, greedy=True), flags)
    texts_by_file = {}
    for file in candidates:
        path_text = unquote(file) if is_http else _normalize(file)
        shortest = shortest_first.search(path_text)
        longest = longest_first.search(path_text)
        if shortest and longest:  # the two expressions match the same paths, but may split them differently
            texts_by_file[file] = _choose_split(file, shortest.groupdict(), longest.groupdict())
    if not texts_by_file:
        raise MuellerFileNotFoundError(
            f"Nothing matches {quote_path(pattern)}. Check the path, and the text between the braces."
        )
    return texts_by_file


def _build_glob(segments: list[_Segment], *, is_url: bool, is_http: bool) -> str:
    """Return a glob that has a wildcard in place of each field."""
    marked = ""  # the pattern, with a NUL character for each field
    for segment in segments:
        # A bracket in a pattern is a plain character. In an HTTP URL it is no wildcard, and needs no escape.
        marked += segment.text if is_http else segment.text.replace("[", "[[]")
        if segment.field:
            marked += "\0"
    # A plain "*.png" would match only a stray file with that very name. But in a URL, "?" may start the query.
    wildcard = "*" if is_url else "?*"
    # Adjacent fields and stars become one wildcard, because "**" would also match subfolders.
    return re.sub(r"\*?\0[\0*]*", wildcard, marked)


def _build_path_regex(segments: list[_Segment], *, greedy: bool) -> str:
    """Return a regex with a named group for each field. It matches a path from the component with the first field.

    A field without a numeric type takes as much text as it can if `greedy` is True, and otherwise as little.
    """
    pieces = ["(?:^|/)"]
    seen_fields = set()
    for index, segment in enumerate(segments):
        text = segment.text.rpartition("/")[2] if index == 0 else segment.text
        if segment.field is None:
            pieces.append(_translate_final_text(text))
            continue
        pieces.append(_translate_wildcards(text))
        if segment.field in seen_fields:  # a repeated field must have the same text each time
            pieces.append(f"(?P={segment.field})")
            continue
        seen_fields.add(segment.field)
        touches_next_field = index + 1 < len(segments) and not segments[index + 1].text
        if segment.width and touches_next_field:  # only the width can separate the two fields
            field_regex = f"[^/]{{{segment.width}}}"
        else:
            any_text = "[^/]+" if greedy else "[^/]+?"
            field_regex = _REGEX_BY_FIELD_TYPE.get(segment.field_type, any_text)
        pieces.append(f"(?P<{segment.field}>{field_regex})")
    return "".join(pieces) + r"\Z"


def _translate_wildcards(text: str) -> str:
    """Return the regex for literal text that may have the wildcards "**/", "*" and "?"."""
    pieces = re.split(r"(\*\*/|\*|\?)", text)
    return "".join(_REGEX_BY_WILDCARD.get(piece) or re.escape(piece) for piece in pieces)


def _translate_final_text(text: str) -> str:
    """Return the regex for the text after the last field.

    The file suffix matches in any letter case, because the glob has already chosen among such files.
    """
    suffix = _SUFFIX_AT_PATH_END.search(text)
    if suffix is None:
        return _translate_wildcards(text)
    before = _translate_wildcards(text[: suffix.start()])
    after = _translate_wildcards(text[suffix.end() :])
    return f"{before}(?i:{re.escape(suffix[0])}){after}"


def _choose_split(file: str, first: _FieldTexts, second: _FieldTexts) -> _FieldTexts:
    """Of two ways to split a file's path into fields, return the way with more numbers. Raise if they tie."""
    if first == second:
        return first
    first_numbers = sum(_is_decimal(text) for text in first.values())
    second_numbers = sum(_is_decimal(text) for text in second.values())
    if first_numbers == second_numbers:
        raise MuellerError(
            f"{quote_path(file)} can be read as {_format_labels(first, first.values())}, "
            f"or as {_format_labels(second, second.values())}. If the file is not a frame, move it away. "
            "Otherwise put more fixed text into the pattern, or give a width, as in {g:03d}."
        )
    return first if first_numbers > second_numbers else second


# Arranging the files on a grid


def _index_files_by_labels(
    fields: list[str], text_fields: Container[str | None], texts_by_file: dict[str, _FieldTexts], noun: str
) -> dict[_GridKey, str]:
    """Return each file by its labels. Raise if two files have the same labels, as "2_1.png" and "2_01.png" do."""
    labels_per_field = [
        _parse_field_labels(field, texts_by_file, noun, may_be_text=field in text_fields) for field in fields
    ]
    file_by_key: dict[_GridKey, str] = {}
    for file in texts_by_file:
        key = tuple(label_by_file[file] for label_by_file in labels_per_field)
        if key in file_by_key:
            raise MuellerError(
                f"The {noun} {_format_labels(fields, key)} is doubled: there are both "
                f"{quote_path(file_by_key[key])} and {quote_path(file)}. Remove one of them, or add another "
                "{name} to the pattern."
            )
        file_by_key[key] = file
    return file_by_key


def _parse_field_labels(
    field: str, texts_by_file: dict[str, _FieldTexts], noun: str, *, may_be_text: bool
) -> dict[str, FrameLabel]:
    """Return each file's label for one field: numbers if every file has a number there, and otherwise the texts.

    Raise if only a few files lack a number, unless `may_be_text`. They are probably strays, such as "2_1 (copy).png".
    """
    text_by_file = {file: texts[field] for file, texts in texts_by_file.items()}
    files_without_number = [file for file, text in text_by_file.items() if not _is_decimal(text)]
    if not files_without_number:
        number_type = float if any("." in text for text in text_by_file.values()) else int
        return {file: number_type(text) for file, text in text_by_file.items()}
    if not may_be_text and len(files_without_number) <= _MAX_STRAY_FILE_SHARE * len(text_by_file):
        stray = files_without_number[0]
        raise MuellerError(
            f"{quote_path(stray)} has {text_by_file[stray]!r} for {{{field}}}, where most files have a number. "
            f"If the file is a copy or no {noun}, move it away, or write {{{field}:f}} to match only numbers. "
            f"To keep it, write {{{field}:s}}."
        )
    return dict(text_by_file)


def _is_decimal(text: str) -> bool:
    return bool(re.fullmatch(_DECIMAL_REGEX, text))


def _sort_labels(labels: set[FrameLabel]) -> list[FrameLabel]:
    """Return the labels of one field in order: numbers by their value, and texts in natural order."""
    return sorted(labels, key=lambda label: natural_sort_key(label) if isinstance(label, str) else label)


def _count_combinations(labels: dict[str, list[FrameLabel]]) -> int:
    return prod(len(field_labels) for field_labels in labels.values())


# Error messages


def _format_labels(fields: Iterable[str], labels: Iterable[FrameLabel]) -> str:
    """Return text such as "g=2, a=1"."""
    return ", ".join(f"{field}={label}" for field, label in zip(fields, labels, strict=True))


def _describe_missing_files(
    segments: list[_Segment],
    labels: dict[str, list[FrameLabel]],
    file_by_key: dict[_GridKey, str],
    texts_by_file: dict[str, _FieldTexts],
    noun: str,
) -> str:
    """Return the message for an incomplete grid. It gives the expected paths of the first few missing files."""
    fields = list(labels)
    spellings = {}  # how the existing files spell each label of each field, such as "01" for 1
    for key, file in file_by_key.items():
        for field, label in zip(fields, key, strict=True):
            spellings[field, label] = texts_by_file[file][field]

    missing_keys = (key for key in product(*labels.values()) if key not in file_by_key)
    examples = []
    for key in islice(missing_keys, _MAX_MISSING_FRAMES_SHOWN):
        texts = {field: spellings[field, label] for field, label in zip(fields, key, strict=True)}
        examples.append(f"{quote_path(_fill_pattern(segments, texts))} ({_format_labels(fields, key)})")

    missing_count = _count_combinations(labels) - len(file_by_key)
    article = "An" if noun[0] in "aeiou" else "A"
    subject = f"{article} {noun} is" if missing_count == 1 else f"{noun.capitalize()}s are"
    message = f"{subject} missing: {', '.join(examples)}"
    if missing_count > len(examples):
        message += f", and {missing_count - len(examples):,} more"
    message += f". Each combination of {format_names(fields)} needs a file."
    stray = _find_stray_file(file_by_key, len(fields))
    if stray is not None:
        message += f" If {quote_path(stray)} is no {noun}, move it away."
    return message


def _fill_pattern(segments: list[_Segment], texts: _FieldTexts) -> str:
    """Return the pattern with these texts in place of its fields."""
    path = ""
    for segment in segments:
        path += segment.text
        if segment.field:
            path += texts[segment.field]
    return path


def _find_stray_file(file_by_key: dict[_GridKey, str], field_count: int) -> str | None:
    """Return a file that may have caused the gaps in the grid, or None.

    Such a file is the only one with its label, while another label of the same field has at least three files.
    """
    counts_per_field = [Counter(key[axis] for key in file_by_key) for axis in range(field_count)]
    for key, file in file_by_key.items():
        for label, file_counts in zip(key, counts_per_field, strict=True):
            if file_counts[label] == 1 and max(file_counts.values()) >= 3:
                return file
    return None
