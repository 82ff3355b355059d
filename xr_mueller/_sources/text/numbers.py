"""One cell to one number, in every spelling that leaves no doubt."""

import math
import re
import unicodedata

_MISSING = re.compile(
    r"[-+]?(?:nanq?(?:\(\w*\))?|1[.,]#(?:ind|[qs]nan)0*)|n/?a|null|none|indeterminate|"
    r"#(?:n/a|nv|div/0!|num!|value!|name\?|ref!|null!)|"
)
_INFINITE = re.compile(r"[-+]?(?:inf(?:inity)?|∞|1[.,]#inf0*)")
# Fortran writes D for E, and drops the letter before an exponent of three digits.
_PLAIN = {
    mark: re.compile(
        rf"([-+]?(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+))(?:[ed]([-+]?\d+)|(?<=[{mark}\d]\d)([-+]\d\d\d))?"
    )
    for mark in ".,"
}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}'\u00a0\u202f])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d+)?")
    for mark, other in (".,", ",.")
}
_THOUSAND_OR_FRACTION = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def to_number(cell: str, decimal: str, *, certain: bool = True) -> float | None:
    """The value of a cell, NaN if it is empty, or None if it is no number.

    Unless the decimal mark is `certain`, the other mark is not taken for a separator of thousands
    where it could be a decimal mark too.

    >>> to_number("-1,5D+02", ","), to_number("1,234", "."), to_number("1,234", ".", certain=False)
    (-150.0, 1234.0, None)
    """
    cell = cell.strip().lower().replace("\u2212", "-")
    if not cell.isascii() and not _GROUPED[decimal].fullmatch(cell):
        cell = "".join(unicodedata.normalize("NFKC", c) if "\uff00" < c < "\uff5f" else c for c in cell)
    if match := _PLAIN[decimal].fullmatch(cell):
        if match[3] and decimal not in cell:
            return None
        return float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")
    if _MISSING.fullmatch(cell):
        return math.nan
    if _INFINITE.fullmatch(cell):
        return -math.inf if cell[0] == "-" else math.inf
    if (match := _GROUPED[decimal].fullmatch(cell)) and (certain or not is_ambiguous(cell)):
        return float(cell.replace(match[1], "").replace(",", "."))
    return None


def with_either_mark(cell: str) -> float | None:
    """`to_number` where a comma can only be a decimal mark, as in a heading or a tag."""
    return to_number(cell.replace(",", "."), ".")


def is_number(cell: str) -> bool:
    """Whether a cell is filled, and is a number with either decimal mark."""
    return bool(cell.strip()) and any(to_number(cell, mark) is not None for mark in ".,")


def is_ambiguous(cell: str) -> bool:
    """Whether a cell reads as a fraction with one decimal mark, and as thousands with the other."""
    return bool(_THOUSAND_OR_FRACTION.fullmatch(cell.strip()))
