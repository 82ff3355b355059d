"""Bytes to numbered lines: the one place that knows encodings and line ends."""

import codecs
import re
import unicodedata
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

from xr_mueller._errors import MuellerError
from xr_mueller._stores.place import Place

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

    def fail(self, line: int, problem: str) -> NoReturn:
        raise MuellerError(f"{self.name!r}, line {line}: {problem}")


def read_text(place: Place, encoding: str | None) -> Text:
    string, guessed = decode(place.fs.cat_file(place.path), encoding, place.name)
    raw = string.split("\n")
    lines = [Line(number, line) for number, line in enumerate(raw, 1) if line.strip(" \f\v")]
    text = Text(place.name, lines, len(raw) if raw[-1] else 0, guessed)
    if (zero := string.find("\0")) >= 0:
        text.fail(
            string.count("\n", 0, zero) + 1,
            "there is a zero byte, so the file is damaged or is no text. Copy or export it again.",
        )
    if not lines:
        raise MuellerError(f"{place.name!r} is empty. Copy or export it again.")
    return text


def decode(data: bytes, encoding: str | None, name: str, *, whole: bool = True) -> tuple[str, bool]:
    r"""The text with plain line ends, and whether its code page is a guess.

    >>> decode("1\r\n2".encode("utf-16"), None, "a.txt"), decode(b"\xb0", None, "a.txt")
    (('1\n2', False), ('°', True))
    """
    guessed = False
    encoding = encoding or _wide_encoding(data)
    try:
        string = data.decode(encoding or "utf-8", "strict" if whole or not encoding else "replace")
    except UnicodeError as error:
        if encoding:
            raise MuellerError(
                f"{name!r} is truncated, or is not {encoding} text ({error}). Copy it again, or give its "
                "encoding with encoding=, or --encoding."
            ) from None
        # Digits and separators are the same in every code page, so the guess can touch only words.
        string, guessed = data.decode("utf-8", "surrogateescape").translate(_WESTERN), True
    if not string.isascii():
        string = unicodedata.normalize("NFC", string).replace("\ufeff", "").replace("\u2212", "-")
    if "\r" in string:
        string = string.replace("\r\n", "\n").replace("\r", "\n")
    return string.removesuffix("\x1a"), guessed  # the end-of-file mark of DOS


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
