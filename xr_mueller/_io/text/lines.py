"""Decode the bytes of a text file into numbered lines. Only this module knows encodings and line ends."""

import codecs
import io
import re
import unicodedata
from dataclasses import dataclass
from functools import partial
from typing import IO, NamedTuple, NoReturn

from xr_mueller._errors import MuellerError, quote_path
from xr_mueller._fs.path import FsPath
from xr_mueller._io import checks

# UTF-32 comes first, because its little-endian byte-order mark starts with the mark of UTF-16.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_ENCODING_SAMPLE_BYTES = 4096

# The error handler "surrogateescape" turns a byte that is not valid UTF-8 into the code point 0xDC00 + byte.
_SURROGATES_TO_CP1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_DOS_END_OF_FILE = "\x1a"
_LINE_END = "\n" + _DOS_END_OF_FILE

# Matches "# gain 2" and "% gain 2", but not "#N/A,0.5".
_COMMENT_START = re.compile(
    r"""
    \s*
    (?:
        "? \#     # a spreadsheet may put the comment in quotes
        (?! N/A | NV\b | DIV/0! | NUM! | VALUE! | NAME\? | REF! | NULL! )   # its error values can start a row
      | % | ! | //
      | ```       # the fence around a table that was copied from Markdown
    )
    """,
    re.VERBOSE | re.IGNORECASE,
)


class Line(NamedTuple):
    """A line of a file. Lines compare by their number, so ``a < b`` means that `a` is above `b`."""

    number: int  # counted from 1, as an editor shows it
    text: str  # without the line end

    @property
    def is_comment(self) -> bool:
        return bool(_COMMENT_START.match(self.text))


@dataclass(frozen=True)
class Text:
    """The lines of a text file, or of a sheet of a workbook.

    The empty lines of a file are left out. A line of tabs stays, since it can be a row of empty cells.
    """

    name: str  # of the file, as messages show it
    lines: list[Line]  # from top to bottom
    unterminated_line: int | None = None  # the number of the last line, if no line end follows it
    encoding_is_guessed: bool = False  # whether bytes that are not UTF-8 were read as Windows-1252

    def __str__(self) -> str:
        return "\n".join(line.text for line in self.lines)

    def fail(self, line_number: int, problem: str) -> NoReturn:
        """Raise a `MuellerError` that names the file and the line before the `problem`."""
        raise MuellerError(f"{quote_path(self.name)}, line {line_number}: {problem}")


def read_text(path: FsPath, encoding: str | None) -> Text:
    """Read a whole text file. Raise if it is empty or binary. If `encoding` is None, it is detected."""
    with path.open() as file:
        text = decode_lines(file, encoding, path.display_name)
    for line in text.lines:
        if "\0" in line.text:
            text.fail(
                line.number,
                "there is a zero byte, so the file is damaged or is not text. Copy or export it again.",
            )
    if not text.lines:
        raise MuellerError(f"{path.quoted_name} is empty. Copy or export it again.")
    return text


def decode_lines(file: IO[bytes], encoding: str | None, name: str, *, is_whole_file: bool = True) -> Text:
    r"""Decode a file line by line, so that a large file is never in memory twice.

    If `encoding` is None, UTF-16 and UTF-32 are detected. Any other file is read as UTF-8, and its invalid bytes
    as Windows-1252. Digits and separators are the same in every code page, so that guess can only affect words.

    `name` is the name of the file in messages. Pass ``is_whole_file=False`` for the first bytes of a longer file, which
    may end inside a character.

    >>> decode_lines(io.BytesIO("1\r\n\r\n2".encode("utf-16")), None, "a.txt").lines
    [Line(number=1, text='1'), Line(number=3, text='2')]
    """
    encoding = encoding or _detect_utf16_or_utf32(file.read(_ENCODING_SAMPLE_BYTES))
    file.seek(0)
    if encoding is None:
        error_handler = "surrogateescape"
    elif is_whole_file:
        error_handler = "strict"
    else:
        error_handler = "replace"
    try:
        with io.TextIOWrapper(file, encoding or "utf-8", error_handler) as stream:
            return _collect_lines(stream, name)
    except UnicodeError as error:
        raise MuellerError(
            f"{quote_path(name)} is truncated, or is not {encoding} text ({getattr(error, 'reason', error)}). Copy it "
            "again, or give its encoding with encoding=, or --encoding."
        ) from None


def _detect_utf16_or_utf32(head: bytes) -> str | None:
    """Return the encoding if the first bytes of a file show UTF-16 or UTF-32, and None otherwise."""
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if head.startswith(marks):
            return encoding
    even_bytes, odd_bytes = head[0::2], head[1::2]
    if _looks_like_utf16(high_bytes=odd_bytes, low_bytes=even_bytes):
        return "utf-16-le"
    if _looks_like_utf16(high_bytes=even_bytes, low_bytes=odd_bytes):
        return "utf-16-be"
    return None


def _looks_like_utf16(*, high_bytes: bytes, low_bytes: bytes) -> bool:
    """Recognize UTF-16 without a byte-order mark: a digit has a high byte of zero, and a low byte that is not."""
    return 2 * high_bytes.count(0) > len(high_bytes) and 20 * low_bytes.count(0) < len(low_bytes)


def _collect_lines(stream: IO[str], name: str) -> Text:
    """Number the lines of a stream, normalize their characters, and leave out the empty lines."""
    lines = []
    unterminated_line = None
    encoding_is_guessed = False
    # A file without line ends must not fill the memory.
    read_line = partial(stream.readline, checks.MAX_LINE_CHARACTERS + 1)
    for number, line in enumerate(iter(read_line, ""), 1):
        if len(line) > checks.MAX_LINE_CELLS:  # a shorter line cannot exceed either limit
            _check_line_size(line, f"{quote_path(name)}, line {number}")
        if not line.isascii():
            translated = line.translate(_SURROGATES_TO_CP1252)
            encoding_is_guessed |= translated != line
            # Remove byte-order marks, and replace the typographic minus sign.
            line = unicodedata.normalize("NFC", translated).replace("\ufeff", "").replace("\u2212", "-")
        unterminated_line = None if line.endswith("\n") else number
        line = line.rstrip(_LINE_END)
        if line.strip(" \f\v"):
            lines.append(Line(number, line))
    return Text(name, lines, unterminated_line, encoding_is_guessed)


def _check_line_size(line: str, location: str) -> None:
    """Raise if a line has too many characters, or too many cells with any of the usual delimiters."""
    hint = "Give each row a line of its own, or save the array as .npy."
    if len(line.rstrip("\n")) > checks.MAX_LINE_CHARACTERS:
        raise MuellerError(
            f"{location} is longer than the limit of {checks.MAX_LINE_CHARACTERS:,} characters. {hint}"
        )
    word_count = len(line.split(None, checks.MAX_LINE_CELLS))
    delimiter_count = max(line.count(delimiter) for delimiter in "\t;|,")
    if max(word_count, delimiter_count) > checks.MAX_LINE_CELLS:
        raise MuellerError(f"{location} has more cells than the limit of {checks.MAX_LINE_CELLS:,}. {hint}")
