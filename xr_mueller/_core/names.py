"""Names of matrix elements, such as ``m00``, ``M11`` or ``MM_12``, on variables, labels, columns or files."""

import re
from collections.abc import Hashable, Iterable, Sequence
from itertools import product, takewhile
from typing import Literal, NamedTuple

from xr_mueller._core.axes import AXES, known_unit, name_and_unit, split_unit
from xr_mueller._errors import MuellerError, format_names

# ---
# Names of matrix elements, such as ``m00``, ``M11`` or ``MM_12``, on variables, labels, columns or files.


NAMES = tuple(f"m{i}{j}" for i in range(4) for j in range(4))
MISSING_ELEMENTS_ATTR = "missing_elements"  # the attribute that names those that were not measured
SEVERAL = 9  # from so many names on, they are meant as a matrix: the smallest instruments measure 3 × 3

FEW = 3  # from so many on, they are if their prefix says so

Gaps = Literal["none", "edge", "planned", "any"]
"""Which elements may lack, beside the first. Planned gaps are no accident, as one lost file is: there are four or
more, or they are an edge, which instruments without a retarder on that side miss."""
_EDGES = ({12, 13, 14, 15}, {3, 7, 11, 15}, {3, 7, 11, 12, 13, 14, 15})

# Whole words, since "signal", "uncorrected" and "Kerr" name data.
_M = "(?:m|mueller|matrix|rel|abs)*"
ERRORS = re.compile(
    rf"(?<![a-z]){_M}(?:err(?:or)?(?:bar)?s?|std(?:d?ev|err)?|sigmas?|unc(?:ert[a-z]*)?|σ|δ){_M}(?![a-z])"
)
_PERHAPS_ERRORS = re.compile(rf"(?:d|s|sd|e|u|var)[_ ]?m+|{_M}[_ ]?sig[_ ]?{_M}")
_TELLING = re.compile(r"(?:.*[\W_])?(?:m{1,2}|mue?ller(?:[ _]?matrix)?)|(?:.*/)?[sfpz]", re.DOTALL)
_RATIO = re.compile(r"(.*[0-4][)\]]?) ?/ ?([^/]*)")
_PATTERN = re.compile(r"(|.*?[^\d])([0-4])[_,]?([0-4])[)\]]?", re.DOTALL)


class Element(NamedTuple):
    """A name taken apart. `row` and `col` are as written, so they count from 0 or from 1."""

    prefix: str
    row: int
    col: int


class Term(NamedTuple):
    """What a name such as "-F12/F11" says: the `plain` name of an element, its sign, and whether it is a ratio."""

    plain: str
    element: Element
    sign: int = 1
    relative: bool = False

    @property
    def place(self) -> tuple[int, int]:
        return self.element.row, self.element.col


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


def terms(names: Iterable[object]) -> dict[str, Term]:
    """Those names that stand for an element.

    >>> terms(["-F12/F11"])["-F12/F11"][::2], terms(["m12/m11", "m12/m12"])["m12/m11"].relative
    (('F12', -1), False)
    """
    found = {str(name): Term(str(name), element) for name in names if (element := parse(name))}
    if odd := [name for name in found if "/" in name or name[0] in "-+"]:
        # A path looks like a ratio, but has other elements beside it.
        paths = {term.element.prefix for term in found.values() if term.place not in ((0, 0), (1, 1))}
        for name in odd:
            plain = name[1:].lstrip() if re.match(r"[-+] ?[^\W\d]", name) else name
            sign = -1 if name[0] == "-" and plain != name else 1
            ratio = _RATIO.fullmatch(plain.strip()) if found[name].element.prefix not in paths else None
            above, below = map(parse, ratio.groups()) if ratio else (None, None)
            if ratio and above and below and above.prefix.rpartition("/")[2] == below.prefix:
                found[name] = Term(ratio[1], above, sign, True)
            elif element := parse(plain):
                found[name] = Term(plain, element, sign)
    return found


def families(names: Iterable[object]) -> dict[str, list[str]]:
    """Group the names of elements by prefix, and leave out all other names.

    Also left out are a ratio beside its element, and an intensity such as m00 or m11 beside all of M11 to M44.
    """
    groups: dict[str, dict[str, Term]] = {}
    for name, term in terms(names).items():
        groups.setdefault(term.element.prefix, {})[name] = term
    return {prefix: _members(group) for prefix, group in groups.items()}


def _members(group: dict[str, Term]) -> list[str]:
    plain = {term.place for term in group.values() if not term.relative}
    group = {name: term for name, term in group.items() if not (term.relative and term.place in plain)}
    return _whole_set(group) if 16 < len(group) < 20 else list(group)


def _whole_set(group: dict[str, Term]) -> list[str]:
    """Sixteen that are spelled alike, if the others cannot be a doubled element, or one that is counted wrongly."""
    capital = {name: name.rpartition("/")[2].isupper() for name in group}
    for base, case in product((1, 0), (True, False)):
        first, whole = (base, base), set(product(range(base, base + 4), repeat=2))
        rest = [name for name, term in group.items() if term.place in whole and capital[name] == case]
        strays = [(group[name].place, capital[name] != case) for name in group.keys() - rest]
        apart = all(at == (0, 0) != first or (unlike and at not in whole - {first}) for at, unlike in strays)
        if apart and len(rest) == len({group[name].place for name in rest}) == 16:
            return rest
    return list(group)


def is_meant(prefix: str, family: Sequence[str]) -> bool:
    """Whether so many names, with that prefix, are meant as a Mueller matrix. 11 to 22 are a Jones matrix."""
    if FEW <= len(family) < SEVERAL and _TELLING.fullmatch(prefix):
        return len({digit for term in terms(family).values() for digit in term.place}) > 2
    # A scattering code may head six by their bare places.
    return len(family) >= (SEVERAL if prefix else 6)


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
    return [name for name, w in words.items() if ERRORS.search(w) or (plain and _PERHAPS_ERRORS.fullmatch(w))]


def arrange(names: Iterable[str], where: str, gaps: Gaps = "none") -> list[str | None]:
    """Put one family of names in order, row by row, with None for an absent element."""
    found = terms(names := list(names))
    parsed = [(name, found[name].element) for name in names if name in found]
    digits = {digit for _, element in parsed for digit in element[1:]}
    if {0, 4} <= digits:
        odd = [next(name for name, element in parsed if digit in element[1:]) for digit in (0, 4)]
        raise MuellerError(
            f"The elements of {where} are counted both from 0 and from 1: {format_names(odd)}. "
            "If they are those of a Mueller matrix, name them 00 to 33, or 11 to 44."
        )
    base = 0 if 0 in digits else 1
    order: list[str | None] = [None] * 16
    for name, element in parsed:
        place = 4 * (element.row - base) + element.col - base
        if order[place] is not None:
            raise MuellerError(
                f"An element of {where} is doubled: {format_names([order[place], name])} are both row "
                f"{element.row}, column {element.col}. Remove or rename one of them."
            )
        order[place] = name
    absent = {k for k in range(1, 16) if order[k] is None}
    planned = is_edge(order) or (len(absent) > 3 and is_meant(parsed[0][1].prefix, list(found)))
    if absent and not {"none": False, "edge": is_edge(order), "planned": planned, "any": True}[gaps]:
        cure = (
            "If a whole last row or column was not measured, use from_partial"
            if is_edge(order)
            else "Add them"
        )
        raise MuellerError(
            f"Elements are missing from {where}: {format_names(missing(order))}. A Mueller matrix needs all sixteen "
            f"(only the first may be left out, and is then 1). {cure}, or check their names."
        )
    if gaps in ("none", "edge") and (
        odd := [name for name, t in found.items() if t.sign < 0 or (t.relative and order[0])]
    ):
        raise MuellerError(
            f"{odd[0]!r} of {where} is a ratio or has a sign, and is not the element itself. Work out the "
            "elements and name them plainly, or read the file with open_mueller, which does that."
        )
    return order


def is_edge(order: Sequence[object]) -> bool:
    """Whether the absent elements are the last row, the last column or both."""
    return {k for k in range(1, 16) if order[k] is None} in _EDGES


def missing(order: Sequence[str | None]) -> list[str]:
    """The names that `arrange` did not meet, but for the first, in the spelling of the others."""
    place, example = next((k, name) for k, name in enumerate(order) if name)
    term = terms(order)[example]
    example, base = term.plain, term.element.row - place // 4
    return [
        re.sub(r"\d([_,]?)\d([)\]]?\s*)$", rf"{k // 4 + base}\g<1>{k % 4 + base}\g<2>", example)
        for k in range(1, 16)
        if order[k] is None
    ]


# ---
# Headings and labels as people write them: the name of an element with more around it, or something else.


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
