"""Headings and labels as people write them: the name of an element with more around it, or something else."""

import re
from collections.abc import Iterable, Sequence
from itertools import takewhile

from xr_mueller._cube.axes import AXES, known_unit, name_and_unit, split_unit
from xr_mueller._cube.names import ERRORS, parse

_WITHIN = re.compile(r"(?<![a-z])(?:m{1,2}|mueller)[-_ ]?([0-4])[_,]?([0-4])(?!\d)", re.IGNORECASE)
# What else comes in sixteens: ellipsometric angles, intensities by pairs of states, the planes of a radar matrix.
_FOREIGN = re.compile(
    r"(?:tan|cos)?[\W_]*(?:psi|delta|ψ|δ)(?:[\W_\d]|psi|delta|δ|deg|aoi|data)*"
    r"|(?:i_?)?[hvpmrlda]{2}|[tc][1-9][1-9][_ ](?:real|imag)"
)
_FUNCTIONS = {"cos", "sin", "tan", "log", "log10", "ln", "exp", "sqrt", "abs", "re", "im"}


def parse_heading(heading: str) -> tuple[str, str]:
    """Return the name and the unit of a coordinate. The argument of a function is no unit.

    >>> parse_heading("cos(theta)"), parse_heading("Gain(lambda)"), parse_heading("Field (T)")
    (('cos_theta', ''), ('gain', ''), ('field', 'T'))
    """
    name, unit = name_and_unit(heading)
    if not unit or known_unit(unit):
        return name, unit
    if name in _FUNCTIONS:
        return re.sub(r"[\W_]+", "_", f"{name}_{unit}".casefold()).strip("_"), ""
    could_be_symbol = len(unit) == 1 and unit.isascii()  # T is a tesla, although t is a time
    if name_and_unit(unit)[0] in AXES and not could_be_symbol:
        return name, ""
    return name, unit


def unadorned(heading: str) -> str:
    """A heading or a label as the name of an element, if it is one.

    >>> [unadorned(heading) for heading in ("M12 (a.u.)", "M12/I00", "m[1][2]", "M(1,2)", "M12 (std)")]
    ['M12', 'M12/M00', 'm[1,2]', 'M(1,2)', 'M12 (std)']
    """
    name = re.sub(r"(?<=\d)\]\[(?=\d\])|(?<=\d), (?=\d[)\]])", ",", heading[:200])
    name = re.sub(r"^-\(([^()]*)\)$", r"-\1", name)
    if not parse(name):
        name, unit = split_unit(name)
        if ERRORS.search(unit.casefold()):
            return heading
    return re.sub(r"^([-+]? ?(\D+)\d\d) ?/ ?[A-Za-z_]+(11|00)$", r"\1/\2\3", name)


def spellings(labels: list[str]) -> Iterable[list[str]]:
    """The ways in which labels may name elements: as they are, or with more around the name, as in "M11.tif"."""
    yield labels
    labels = [label.partition("\n")[0] for label in labels]
    yield [unadorned(label) for label in labels]
    lasts = zip(*map(reversed, labels), strict=False)
    if end := len(list(takewhile(lambda letters: len(set(letters)) == 1, lasts))):
        yield [label[:-end] for label in labels]
    if all(len(found) == 1 for found in map(_WITHIN.findall, labels)):
        yield ["m{}{}".format(*_WITHIN.findall(label)[0]) for label in labels]
    if all(re.fullmatch("[iquv]{2}", label.lower()) for label in labels):
        yield ["m{}{}".format(*map("iquv".index, label.lower())) for label in labels]


def are_foreign(names: Sequence[object]) -> bool:
    """Whether most of these names say that their numbers are something else than elements.

    >>> are_foreign(["Psi_45", "Delta (deg)"]), are_foreign(["HH", "HV"]), are_foreign(["delta_M"])
    (True, True, False)
    """
    foreign = sum(bool(len(text := str(name)) < 25 and _FOREIGN.fullmatch(text.casefold())) for name in names)
    return 2 * foreign > len(names)
