"""Names of matrix elements, such as ``m00``, ``M11`` or ``MM_12``, on variables, labels, columns or files."""

import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Literal, NamedTuple

from xr_mueller._errors import MuellerError, listing

NAMES = tuple(f"m{i}{j}" for i in range(4) for j in range(4))
MISSING = "missing_elements"  # the attribute that names those that were not measured
SEVERAL = 9  # from so many names on, they are meant as a matrix: the smallest instruments measure 3 × 3

Gaps = Literal["none", "edge", "any"]
"""Which elements may lack, beside the first. Instruments without a retarder on a side miss an edge."""
_EDGES = ({12, 13, 14, 15}, {3, 7, 11, 15}, {3, 7, 11, 12, 13, 14, 15})

# Whole words, since "signal", "uncorrected" and "Kerr" name data.
_M = "(?:m|mueller|matrix|rel|abs)*"
_ERRORS = re.compile(
    rf"(?<![a-z]){_M}(?:err(?:or)?(?:bar)?s?|std(?:d?ev|err)?|sigmas?|unc(?:ert[a-z]*)?|σ|δ){_M}(?![a-z])"
)
_PERHAPS_ERRORS = re.compile(rf"(?:d|s|sd|e|u|var)[_ ]?m+|{_M}[_ ]?sig[_ ]?{_M}")
_PATTERN = re.compile(r"(|.*?[^\d])([0-4])[_,]?([0-4])[)\]]?", re.DOTALL)


class Element(NamedTuple):
    """A name taken apart. `row` and `col` are as written, so they count from 0 or from 1."""

    prefix: str
    row: int
    col: int


def fold_prefix(prefix: str) -> str:
    """Drop what does not tell two prefixes apart: letter case, and a separator at the end."""
    return prefix.casefold().rstrip("_-.([/ ")


def parse(name: object) -> Element | None:
    """Take a name apart, or return None if it names no element.

    >>> parse("MM_12")
    Element(prefix='mm', row=1, col=2)
    """
    match = _PATTERN.fullmatch(name.strip()) if isinstance(name, str) else None
    return Element(fold_prefix(match[1]), int(match[2]), int(match[3])) if match else None


def families(names: Iterable[object]) -> dict[str, list[str]]:
    """Group the names of elements by prefix, and leave out all other names."""
    groups: dict[str, list[str]] = {}
    for name in names:
        if element := parse(name):
            groups.setdefault(element.prefix, []).append(str(name))
    return groups


def error_bars(names: Sequence[Hashable]) -> list[Hashable]:
    """Those of the names, or prefixes, that mark uncertainties. A mere letter does so only beside "M".

    >>> error_bars(["M", "M_err", "dM", "signal"]), error_bars(["sig", "ref", "run/stdev"])
    (['M_err', 'dM'], ['run/stdev'])
    """
    words = {
        name: re.sub(r"(?<=[a-z]{2})(?=[A-Z])", "_", str(name).rpartition("/")[2]).casefold()
        for name in names
    }
    plain = any(re.fullmatch(r"m+|mueller(_?matrix)?", word) for word in words.values())
    return [
        name for name, w in words.items() if _ERRORS.search(w) or (plain and _PERHAPS_ERRORS.fullmatch(w))
    ]


def arrange(names: Iterable[str], where: str, gaps: Gaps = "none") -> list[str | None]:
    """Put one family of names in order, row by row, with None for an absent element."""
    parsed = [(name, element) for name in names if (element := parse(name))]
    digits = {digit for _, element in parsed for digit in element[1:]}
    if {0, 4} <= digits:
        odd = [next(name for name, element in parsed if digit in element[1:]) for digit in (0, 4)]
        raise MuellerError(
            f"The elements of {where} are counted both from 0 and from 1: {listing(odd)}. "
            "Name them 00 to 33, or 11 to 44."
        )
    base = 0 if 0 in digits else 1
    order: list[str | None] = [None] * 16
    for name, element in parsed:
        place = 4 * (element.row - base) + element.col - base
        if order[place] is not None:
            raise MuellerError(
                f"An element of {where} is doubled: {listing([order[place], name])} are both row "
                f"{element.row}, column {element.col}. Remove or rename one of them."
            )
        order[place] = name
    absent = {k for k in range(1, 16) if order[k] is None}
    if absent and gaps != "any" and not (gaps == "edge" and absent in _EDGES):
        raise MuellerError(
            f"Elements are missing from {where}: {listing(missing(order))}. The test needs all sixteen "
            "(only the first may be left out, and is then 1). Add them, or check their names."
        )
    return order


def missing(order: Sequence[str | None]) -> list[str]:
    """The names that `arrange` did not meet, but for the first, in the spelling of the others."""
    place, example = next((k, name) for k, name in enumerate(order) if name)
    element = parse(example)
    base = element.row - place // 4 if element else 0
    return [
        re.sub(r"\d([_,]?)\d([)\]]?\s*)$", rf"{k // 4 + base}\g<1>{k % 4 + base}\g<2>", example)
        for k in range(1, 16)
        if order[k] is None
    ]
