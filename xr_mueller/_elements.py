"""Names of matrix elements, such as ``m00``, ``M11`` or ``MM_12``, on variables, labels, columns or files."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from xr_mueller._errors import MuellerError, listing

NAMES = tuple(f"m{i}{j}" for i in range(4) for j in range(4))

_PATTERN = re.compile(r"(|.*?[^\d])([0-4])[_,]?([0-4])[)\]]?", re.DOTALL)


class Element(NamedTuple):
    """A name taken apart. `row` and `col` are as written, so they count from 0 or from 1."""

    prefix: str
    row: int
    col: int


def fold_prefix(prefix: str) -> str:
    """Drop what does not tell two prefixes apart: letter case, and a separator at the end."""
    return prefix.casefold().rstrip("_-.([ ")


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


def arrange(names: Iterable[str], where: str, *, partial: bool = False) -> list[str | None]:
    """Put one family of names in order, row by row, with None for an absent element.

    Only the first element may be absent, unless `partial` is set. `where` names the source in errors.
    """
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
    if not partial and None in order[1:]:
        missing = [spell_like(parsed[0][0], k, base) for k in range(1, 16) if order[k] is None]
        raise MuellerError(
            f"Elements are missing from {where}: {listing(missing)}. The test needs all sixteen "
            "(only the first may be left out, and is then 1). Add them, or check their names."
        )
    return order


def spell_like(example: str, place: int, base: int) -> str:
    """The name of element number `place` (0 to 15) in the spelling of `example`."""
    row, col = divmod(place, 4)
    return re.sub(r"\d([_,]?)\d([)\]]?\s*)$", rf"{row + base}\g<1>{col + base}\g<2>", example)
