"""Bytes to numbered lines: the one place that knows encodings and line ends."""

import codecs
import io
import re
import unicodedata
from dataclasses import dataclass
from functools import partial
from typing import IO, NamedTuple, NoReturn

from xr_mueller._errors import MuellerError
from xr_mueller._fs.path import Place
from xr_mueller._sources import limits

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
# Spreadsheets write "#N/A" and the like into cells, and such a cell may come first in its row.
_COMMENT = re.compile(r"""\s*(?:"?\#(?!N/A|NV\b|DIV/0!|NUM!|VALUE!|NAME\?|REF!|NULL!)|%|!|//|```)""", re.I)


class Line(NamedTuple):
    number: int
    text: str

    @property
    def is_comment(self) -> bool:
        return bool(_COMMENT.match(self.text))


@dataclass(frozen=True)
class Text:
    """The lines of a file that are not empty. `name` is how messages spell the file."""

    name: str
    lines: list[Line]
    unterminated: int  # the number of the last line if no line end follows it, otherwise 0
    guessed: bool  # whether the code page is a guess

    def __str__(self) -> str:
        return "\n".join(line.text for line in self.lines)

    def fail(self, line: int, problem: str) -> NoReturn:
        raise MuellerError(f"{self.name!r}, line {line}: {problem}")


def read_text(place: Place, encoding: str | None) -> Text:
    with place.open() as file:
        text = decode(file, encoding, place.name)
    for line in text.lines:
        if "\0" in line.text:
            text.fail(
                line.number,
                "there is a zero byte, so the file is damaged or is no text. Copy or export it again.",
            )
    if not text.lines:
        raise MuellerError(f"{place.name!r} is empty. Copy or export it again.")
    return text


def decode(file: IO[bytes], encoding: str | None, name: str, *, whole: bool = True) -> Text:
    r"""Decode line by line, so that a large file is never in memory twice.

    >>> decode(io.BytesIO("1\r\n\r\n2".encode("utf-16")), None, "a.txt").lines
    [Line(number=1, text='1'), Line(number=3, text='2')]
    """
    encoding = encoding or _wide_encoding(file.read(4096))
    file.seek(0)
    errors = "surrogateescape" if encoding is None else "strict" if whole else "replace"
    lines, unterminated, guessed = [], 0, False
    try:
        with io.TextIOWrapper(file, encoding or "utf-8", errors) as stream:
            for number, line in enumerate(iter(partial(stream.readline, limits.LINE + 1), ""), 1):
                if len(line) > limits.CELLS:
                    _check_length(line, f"{name!r}, line {number}")
                if not line.isascii():
                    # Digits and separators are the same in every code page, so a guess touches only words.
                    western = line.translate(_WESTERN)
                    guessed |= western != line
                    line = unicodedata.normalize("NFC", western).replace("\ufeff", "").replace("\u2212", "-")
                unterminated = 0 if line.endswith("\n") else number
                line = line.rstrip("\n\x1a")  # DOS marks the end of a file
                if line.strip(" \f\v"):
                    lines.append(Line(number, line))
    except UnicodeError as error:
        raise MuellerError(
            f"{name!r} is truncated, or is not {encoding} text ({getattr(error, 'reason', error)}). Copy it "
            "again, or give its encoding with encoding=, or --encoding."
        ) from None
    return Text(name, lines, unterminated, guessed)


def _check_length(line: str, where: str) -> None:
    cure = "Give each row a line of its own, or save the array as .npy."
    if len(line.rstrip("\n")) > limits.LINE:
        raise MuellerError(f"{where} is longer than the limit of {limits.LINE:,} characters. {cure}")
    cells = max(len(line.split(None, limits.CELLS)), *(line.count(mark) for mark in "\t;|,"))
    if cells > limits.CELLS:
        raise MuellerError(f"{where} has more cells than the limit of {limits.CELLS:,}. {cure}")


def _wide_encoding(data: bytes) -> str | None:
    for marks, encoding in _MARKS:
        if data.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte beside each digit.
    even, odd = data[:4096:2], data[1:4096:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros) and 20 * others.count(0) < len(others):
            return encoding
    return None
