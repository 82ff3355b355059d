"""The labels that the rows and the columns of each kind of matrix may have, and the place that each label means."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple


class Basis(NamedTuple):
    """`spellings` are the known sets of labels, each in the order of the rows. `example` is for error messages.

    With `partial`, fewer labels than the matrix has rows may be any of one set.
    """

    example: str
    spellings: tuple[tuple[str, ...], ...]
    partial: bool = False


# Separators, brackets, and the factor √2 of the radar bases.
_DECORATION = re.compile(r"/\s*(?:√|sqrt)[\s(]*2|sqrt|[\s_()\[\]*·√°]|-(?=pol)")
_LONGEST_LABEL = 40

_POLARIZATIONS = (
    ("h", "v"), ("p", "s"), ("x", "y"), ("tm", "te"), ("horizontal", "vertical"), ("parallel", "perpendicular"),
    ("0", "90"),
)  # fmt: skip
_CHANNELS = [
    tuple(receive + transmit for receive, transmit in product(pair, repeat=2))
    for pair in ("hv", "ps", "xy", "01", "12")
]
# C3 has one cross-polarized channel, under the name of either.
_RECIPROCAL_CHANNELS = [
    (hh, cross, vv) for hh, hv, vh, vv in _CHANNELS for cross in (hv, vh, f"2{hv}", f"2{vh}", f"{hv}+{vh}")
]
_PAULI_3 = [("hh+vv", "hh-vv", cross) for cross in ("hv+vh", "vh+hv", "hv", "vh", "2hv", "2vh")]

STOKES = Basis("I, Q, U, V", (tuple("iquv"), tuple("imcs")), partial=True)
ELEMENTS = Basis("m00 to m33", ())  # along one dimension of size 16; `names` reads the names of elements
JONES = Basis("H, V or p, s or x, y", _POLARIZATIONS)
COVARIANCE = Basis("HH, HV, VH, VV, or three of these", (*_CHANNELS, *_RECIPROCAL_CHANNELS))
COHERENCY = Basis(
    "HH+VV, HH-VV, HV+VH and, as the fourth, HV-VH",
    (*_PAULI_3, *((*three, last) for three in _PAULI_3 for last in ("hv-vh", "ihv-vh", "jhv-vh"))),
)


def find_label_positions(labels: Sequence[str], basis: Basis) -> list[int] | None:
    """The row that each label means, counted from 0. None if the labels are not of a known set.

    Every basis also takes numbers from 0 or from 1, with or without a common prefix.

    >>> find_label_positions(["V", "H"], JONES), find_label_positions(["S_vv", "S_hh", "√2 S_hv"], COVARIANCE)
    ([1, 0], [2, 0, 1])
    >>> find_label_positions(["S1", "S2", "S3"], STOKES), find_label_positions(["L", "R"], JONES)
    ([0, 1, 2], None)
    """
    if any(len(label) > _LONGEST_LABEL for label in labels):
        return None
    size = 4 if basis.partial else len(labels)
    spellings = [known for known in basis.spellings if len(known) == size]
    spellings += [tuple(str(first + k) for k in range(size)) for first in (0, 1)]
    for bare in _readings(labels):
        fitting = [[known.index(label) for label in bare] for known in spellings if set(bare) <= set(known)]
        if fitting:
            # 1, 2, 3 are the first three rows, not the last three.
            return min(fitting, key=lambda places: 0 not in places)
    return None


def _readings(labels: Sequence[str]) -> list[list[str]]:
    """The labels in lower case: as they are, and without what is written around the name of a component."""
    folded = [unicodedata.normalize("NFKC", label).casefold().replace("−", "-") for label in labels]
    bare = [_DECORATION.sub("", label) for label in folded]
    readings = [bare, [re.sub(r"s(?=[hv]{2})", "", label) for label in bare]]
    # Letters that all labels share, as in "S0", "row 1", "Ex", "Stokes I" or "H pol".
    prefix, suffix = _count_shared_letters(bare), _count_shared_letters([label[::-1] for label in bare])
    for start, stop in product(range(prefix + 1), range(suffix + 1)):
        cores = [label[start : len(label) - stop] for label in bare]
        readings += [cores, [str(int(core)) if core.isdecimal() else core for core in cores]]
    return readings


def _count_shared_letters(labels: Sequence[str]) -> int:
    """How many letters all labels have in common at their start."""
    count = 0
    for characters in zip(*labels, strict=False):
        if len(set(characters)) > 1 or not characters[0].isalpha():
            break
        count += 1
    return count
