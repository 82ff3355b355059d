"""Recognise the names of matrix elements, on variables, labels, columns or files.

The name of an element is a prefix and two digits, the row and the column: ``m00``, ``M11``, ``MM_12``, ``M(1,2)``.
The digits count from 0 or from 1. Only the whole set of names shows which: a 0 occurs only in the first case.

- A *term* is such a name, perhaps with a sign or as a ratio: ``-F12/F11``.
- A *family* is all names with the same prefix. ``M11`` to ``M44`` and ``err11`` to ``err44`` are two families.
- `is_matrix_family` decides whether a family is meant as a Mueller matrix, and `order_elements` sorts it row by row.

The last part of the module reads headings and labels as people write them, such as ``M12 (a.u.)`` or ``M11.tif``.
"""

import re
from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import product
from typing import Literal, NamedTuple

from xr_mueller._core.axes import (
    AXIS_NAMES,
    MAX_HEADING_CHARS,
    look_up_unit,
    parse_name_and_unit,
    split_unit,
    to_snake_case,
)
from xr_mueller._errors import MuellerError, format_names

ELEMENT_NAMES = tuple(f"m{i}{j}" for i in range(4) for j in range(4))
MISSING_ELEMENTS_ATTR = "missing_elements"  # the attribute that lists the elements that were not measured

# A family of this many names is meant as a matrix, whatever its prefix: the smallest instruments measure 3 × 3.
MIN_ELEMENTS = 9
# A family of this many names is meant as a matrix if its prefix says so, as "M" does.
MIN_PREFIXED_ELEMENTS = 3
# The same for names without a prefix: a scattering code may head its six columns "11", "12", "22" and so on.
_MIN_BARE_ELEMENTS = 6
# If this many elements are absent, that is no accident, as the loss of one file would be.
_MIN_PLANNED_GAPS = 4

AllowedGaps = Literal["none", "edge", "planned", "any"]
"""Which elements may be absent. The first element always may, and is then 1.

- "none": no other element.
- "edge": the last row, the last column, or both. An instrument without a retarder on one side cannot measure them.
- "planned": an edge, or at least four elements.
- "any": any elements.
"""

# The flat positions of the last row, of the last column, and of both.
_EDGE_POSITIONS = ({12, 13, 14, 15}, {3, 7, 11, 15}, {3, 7, 11, 12, 13, 14, 15})
# The row and column of the first element, counted from 0 and from 1.
_FIRST_ELEMENT = ((0, 0), (1, 1))

# The groups are the prefix, the row and the column.
_ELEMENT_NAME = re.compile(r"(|.*?[^\d])([0-4])[_,]?([0-4])[)\]]?", re.DOTALL)
# An element within longer text, as in "sample_M12_550nm". The groups are the row and the column.
_EMBEDDED_ELEMENT = re.compile(r"(?<![a-z])(?:m{1,2}|mueller)[-_ ]?([0-4])[_,]?([0-4])(?!\d)", re.IGNORECASE)
# The two digits at the end of a name. The groups are what stands between them and after them.
_TRAILING_DIGITS = re.compile(r"\d([_,]?)\d([)\]]?\s*)$")
# The groups are the numerator and the denominator.
_RATIO = re.compile(r"(.*[0-4][)\]]?) ?/ ?([^/]*)")
# A sign in front of a letter.
_LEADING_SIGN = re.compile(r"[-+] ?[^\W\d]")
# A prefix that says "Mueller matrix": it ends in the word m, mm or mueller, or it is S, F, P or Z, as in scattering.
_MATRIX_PREFIX = re.compile(r"(?:.*[\W_])?(?:m{1,2}|mue?ller(?:[ _]?matrix)?)|(?:.*/)?[sfpz]", re.DOTALL)

# What may be joined to a word for an uncertainty, as in "Merr" or "relstd".
_QUALIFIERS = "(?:m|mueller|matrix|rel|abs)*"
# Only whole words count, because "signal", "uncorrected" and "Kerr" are names of data.
_UNCERTAINTY_WORD = re.compile(
    rf"(?<![a-z]){_QUALIFIERS}"
    r"(?:err(?:or)?(?:bar)?s?|std(?:d?ev|err)?|sigmas?|unc(?:ert[a-z]*)?|σ|δ)"
    rf"{_QUALIFIERS}(?![a-z])"
)
# Names such as "dM" or "sig", which mark an uncertainty only if there is also a plain matrix name.
_UNCERTAINTY_ABBREVIATION = re.compile(rf"(?:d|s|sd|e|u|var)[_ ]?m+|{_QUALIFIERS}[_ ]?sig[_ ]?{_QUALIFIERS}")
_PLAIN_MATRIX_NAME = re.compile(r"m+|mueller(_?matrix)?")
_CAMEL_CASE_BOUNDARY = re.compile(r"(?<=[a-z]{2})(?=[A-Z])")

# Other quantities that come in sets of sixteen.
_OTHER_QUANTITY = re.compile(
    r"(?:tan|cos)?[\W_]*(?:psi|delta|ψ|δ)(?:[\W_\d]|psi|delta|δ|deg|aoi|data)*"  # ellipsometric angles
    r"|(?:i_?)?[hvpmrlda]{2}"  # intensities by pairs of polarization states
    r"|[tc][1-9][1-9][_ ](?:real|imag)"  # the planes of a radar matrix
)
_MAX_QUANTITY_NAME_CHARS = 24
_FUNCTION_NAMES = {"cos", "sin", "tan", "log", "log10", "ln", "exp", "sqrt", "abs", "re", "im"}


class Element(NamedTuple):
    """The parts of the name of an element."""

    prefix: str  # as `normalize_prefix` returns it
    row: int  # as written, so counted from 0 or from 1
    col: int  # likewise


class Term(NamedTuple):
    """What a name such as "-F12/F11" stands for."""

    plain_name: str  # the name without its sign and its denominator: "F12"
    element: Element  # the parts of that name
    sign: int = 1  # 1 or -1
    is_ratio: bool = False  # whether the element is divided by another, usually the first

    @property
    def row_col(self) -> tuple[int, int]:
        """The row and the column, as written."""
        return self.element.row, self.element.col


def parse_element(name: object) -> Element | None:
    """Split the name of an element into its parts. Return None for any other name.

    >>> parse_element("MM_12")
    Element(prefix='mm', row=1, col=2)
    """
    match = _ELEMENT_NAME.fullmatch(name.strip()) if isinstance(name, str) else None
    if match is None:
        return None
    return Element(normalize_prefix(match[1]), int(match[2]), int(match[3]))


def normalize_prefix(prefix: str) -> str:
    """Remove what does not distinguish two prefixes: letter case, and a separator at the end."""
    return prefix.casefold().rstrip("_-.([/ ")


def parse_terms(names: Iterable[object]) -> dict[str, Term]:
    """Return a `Term` for each name that stands for an element. Leave out all other names.

    >>> parse_terms(["-F12/F11", "angle"])["-F12/F11"][::2]
    ('F12', -1)

    A path in a file can look like a ratio. "m12/m11" is a path if its group "m12" holds further elements:

    >>> parse_terms(["m12/m11"])["m12/m11"].element
    Element(prefix='m', row=1, col=2)
    >>> parse_terms(["m12/m11", "m12/m12"])["m12/m11"].element
    Element(prefix='m12/m', row=1, col=1)
    """
    found = {}
    for name in names:
        element = parse_element(name)
        if element is not None:
            found[str(name)] = Term(str(name), element)

    compound_names = [name for name in found if "/" in name or name[0] in "-+"]
    if compound_names:
        # A denominator is the first element. So a prefix that also occurs with another element belongs to a path.
        path_prefixes = {term.element.prefix for term in found.values() if term.row_col not in _FIRST_ELEMENT}
        for name in compound_names:
            may_be_ratio = found[name].element.prefix not in path_prefixes
            found[name] = _parse_compound(name, may_be_ratio=may_be_ratio) or found[name]
    return found


def _parse_compound(name: str, *, may_be_ratio: bool) -> Term | None:
    """Parse a name that may have a sign, a denominator, or both."""
    unsigned = name
    sign = 1
    if _LEADING_SIGN.match(name):
        unsigned = name[1:].lstrip()
        sign = -1 if name[0] == "-" else 1

    ratio = _RATIO.fullmatch(unsigned.strip()) if may_be_ratio else None
    if ratio:
        numerator, denominator = parse_element(ratio[1]), parse_element(ratio[2])
        # The numerator may begin with a path, as in "run/F12/F11".
        if numerator and denominator and numerator.prefix.rpartition("/")[2] == denominator.prefix:
            return Term(ratio[1], numerator, sign, is_ratio=True)

    element = parse_element(unsigned)
    return None if element is None else Term(unsigned, element, sign)


def group_families(names: Iterable[object]) -> dict[str, list[str]]:
    """Group the names of elements by their prefix. Leave out all other names.

    Also left out are a ratio whose element is there too, and an intensity such as m00 or m11 that comes with all of
    M11 to M44.

    >>> group_families(["M11", "M12", "M12/M11", "err_11", "angle"])
    {'m': ['M11', 'M12'], 'err': ['err_11']}
    """
    groups: dict[str, dict[str, Term]] = {}
    for name, term in parse_terms(names).items():
        groups.setdefault(term.element.prefix, {})[name] = term
    return {prefix: _select_members(group) for prefix, group in groups.items()}


def _select_members(group: dict[str, Term]) -> list[str]:
    """Return those of the names with one prefix that belong to the matrix."""
    plain_positions = {term.row_col for term in group.values() if not term.is_ratio}
    group = {
        name: term for name, term in group.items() if not (term.is_ratio and term.row_col in plain_positions)
    }
    if 16 < len(group) < 20:
        for first_index, is_upper in product((1, 0), (True, False)):
            members = _find_complete_set(group, first_index, is_upper=is_upper)
            if members is not None:
                return members
    return list(group)


def _find_complete_set(group: dict[str, Term], first_index: int, *, is_upper: bool) -> list[str] | None:
    """Return the sixteen names that count from `first_index` and have this letter case, if the group has them.

    Return None also if another name of the group could be a doubled element, or an element that is counted wrongly.
    """
    first = (first_index, first_index)
    all_positions = set(product(range(first_index, first_index + 4), repeat=2))
    members = []
    for name, term in group.items():
        has_same_case = name.rpartition("/")[2].isupper() == is_upper
        if has_same_case and term.row_col in all_positions:
            members.append(name)
            continue
        is_zero_intensity = first_index == 1 and term.row_col == (0, 0)  # "M00" with M11 to M44
        could_be_later_element = term.row_col in all_positions and term.row_col != first
        is_other_quantity = not has_same_case and not could_be_later_element  # "m11" with M11 to M44
        if not (is_zero_intensity or is_other_quantity):
            return None
    member_positions = {group[name].row_col for name in members}
    return members if len(members) == len(member_positions) == 16 else None


def is_matrix_family(prefix: str, family: Sequence[str]) -> bool:
    """Return whether a family of names is meant as a Mueller matrix, or as a part of one.

    Nine names are enough. Three are enough with a prefix such as "m", unless they fit in a 2 × 2 Jones matrix.

    >>> is_matrix_family("m", ["M11", "M12", "M33"]), is_matrix_family("m", ["M11", "M12", "M22"])
    (True, False)
    >>> is_matrix_family("run", ["run11", "run12", "run33"])
    False
    """
    if MIN_PREFIXED_ELEMENTS <= len(family) < MIN_ELEMENTS and _MATRIX_PREFIX.fullmatch(prefix):
        digits = {digit for term in parse_terms(family).values() for digit in term.row_col}
        return len(digits) > 2
    return len(family) >= (MIN_ELEMENTS if prefix else _MIN_BARE_ELEMENTS)


def find_uncertainty_names(names: Sequence[Hashable]) -> list[Hashable]:
    """Return the names, or prefixes, that mark uncertainties. An abbreviation counts only if "M" is there too.

    >>> find_uncertainty_names(["M", "M_err", "dM", "signal"]), find_uncertainty_names(["sig", "ref", "run/stdev"])
    (['M_err', 'dM'], ['run/stdev'])
    """
    normalized = {
        name: _CAMEL_CASE_BOUNDARY.sub("_", str(name).rpartition("/")[2]).casefold() for name in names
    }
    has_plain_matrix = any(map(_PLAIN_MATRIX_NAME.fullmatch, normalized.values()))
    return [
        name
        for name, text in normalized.items()
        if _UNCERTAINTY_WORD.search(text) or (has_plain_matrix and _UNCERTAINTY_ABBREVIATION.fullmatch(text))
    ]


def order_elements(names: Iterable[str], where: str, gaps: AllowedGaps = "none") -> list[str | None]:
    """Return one family of names as a list of sixteen, row by row, with None for an absent element.

    Raise if an element is doubled, or if more are absent than `gaps` allows. With "none" and "edge", also raise on
    a sign or a ratio: only the readers of files, which allow more gaps, convert those. `where` names the family in
    errors.

    >>> order_elements(["M21", "M12", "M11"], "the file", "any")[:5]
    ['M11', 'M12', None, None, 'M21']
    """
    names = list(names)
    term_by_name = parse_terms(names)
    if not term_by_name:
        raise MuellerError(f"No name in {where} is that of an element. Name them m00 to m33, or M11 to M44.")
    order = _place_elements([(name, term_by_name[name]) for name in names if name in term_by_name], where)

    if not _allows_gaps(gaps, order, term_by_name):
        hint = (
            "If a whole last row or column was not measured, use from_partial"
            if lacks_only_edge(order)
            else "Add them"
        )
        raise MuellerError(
            f"Elements are missing from {where}: {format_names(list_missing_elements(order))}. A Mueller matrix "
            f"needs all sixteen (only the first may be left out, and is then 1). {hint}, or check their names."
        )

    if gaps in ("none", "edge"):
        for name, term in term_by_name.items():
            # Without a first element, which is then 1, a ratio equals its element.
            if term.sign < 0 or (term.is_ratio and order[0]):
                raise MuellerError(
                    f"{name!r} of {where} is a ratio or has a sign, and is not the element itself. Compute the "
                    "elements and name them plainly, or read the file with open_mueller, which does that."
                )
    return order


def _place_elements(named_terms: list[tuple[str, Term]], where: str) -> list[str | None]:
    """Put each name at its flat position in a list of sixteen. Raise if that position is unclear or taken."""
    first_name_by_digit: dict[int, str] = {}
    for name, term in named_terms:
        for digit in term.row_col:
            first_name_by_digit.setdefault(digit, name)
    if 0 in first_name_by_digit and 4 in first_name_by_digit:
        examples = [first_name_by_digit[0], first_name_by_digit[4]]
        raise MuellerError(
            f"The elements of {where} are counted both from 0 and from 1: {format_names(examples)}. "
            "If they are those of a Mueller matrix, name them 00 to 33, or 11 to 44."
        )
    first_index = 0 if 0 in first_name_by_digit else 1

    order: list[str | None] = [None] * 16
    for name, term in named_terms:
        row, col = term.row_col
        position = 4 * (row - first_index) + col - first_index
        if order[position] is not None:
            raise MuellerError(
                f"An element of {where} is doubled: {format_names([order[position], name])} are both row "
                f"{row}, column {col}. Remove or rename one of them."
            )
        order[position] = name
    return order


def _allows_gaps(gaps: AllowedGaps, order: Sequence[str | None], term_by_name: dict[str, Term]) -> bool:
    """Return whether the elements that are absent from `order` may be absent."""
    absent = _find_absent_positions(order)
    if not absent or gaps == "any":
        return True
    if gaps == "none":
        return False
    if lacks_only_edge(order):
        return True
    if gaps == "edge" or len(absent) < _MIN_PLANNED_GAPS:
        return False
    prefix = next(iter(term_by_name.values())).element.prefix
    return is_matrix_family(prefix, list(term_by_name))


def _find_absent_positions(order: Sequence[object]) -> list[int]:
    """Return the flat positions that are None, except the first, which may always be absent."""
    return [position for position in range(1, 16) if order[position] is None]


def lacks_only_edge(order: Sequence[object]) -> bool:
    """Return whether the absent elements are exactly the last row, the last column, or both."""
    return set(_find_absent_positions(order)) in _EDGE_POSITIONS


def list_missing_elements(order: Sequence[str | None]) -> list[str]:
    """Return the names of the absent elements, except the first, spelled like the names that are there.

    >>> list_missing_elements(order_elements([f"M_{i}{j}" for i in "123" for j in "1234"], "the file", "edge"))
    ['M_41', 'M_42', 'M_43', 'M_44']
    """
    example_position, example_name = next((k, name) for k, name in enumerate(order) if name)
    example = parse_terms(order)[example_name]
    first_index = example.element.row - example_position // 4
    absent_names = []
    for position in _find_absent_positions(order):
        row, col = position // 4 + first_index, position % 4 + first_index
        absent_names.append(_TRAILING_DIGITS.sub(rf"{row}\g<1>{col}\g<2>", example.plain_name))
    return absent_names


def parse_heading(heading: str) -> tuple[str, str]:
    """Return the name and the unit of the coordinate in a column. The argument of a function is not a unit.

    >>> parse_heading("cos(theta)"), parse_heading("Gain(lambda)"), parse_heading("Field (T)")
    (('cos_theta', ''), ('gain', ''), ('field', 'T'))
    """
    name, unit = parse_name_and_unit(heading)
    if not unit or look_up_unit(unit):
        return name, unit
    if name in _FUNCTION_NAMES:
        return to_snake_case(f"{name}_{unit}"), ""
    could_be_symbol = len(unit) == 1 and unit.isascii()  # T is a tesla, although t is a time
    if parse_name_and_unit(unit)[0] in AXIS_NAMES and not could_be_symbol:
        return name, ""
    return name, unit


def clean_element_name(heading: str) -> str:
    """Rewrite a heading or a label so that `parse_terms` recognises the element in it, if there is one.

    The unit is removed, unless it marks an uncertainty.

    >>> [clean_element_name(heading) for heading in ("M12 (a.u.)", "M12/I00", "m[1][2]", "M(1,2)", "M12 (std)")]
    ['M12', 'M12/M00', 'm[1,2]', 'M(1,2)', 'M12 (std)']
    """
    name = heading[:MAX_HEADING_CHARS]
    name = re.sub(r"(?<=\d)\]\[(?=\d\])|(?<=\d), (?=\d[)\]])", ",", name)  # "m[1][2]" or "M(1, 2)"
    name = re.sub(r"^-\(([^()]*)\)$", r"-\1", name)  # "-(F12/F11)"
    if not parse_element(name):
        name, unit = split_unit(name)
        if _UNCERTAINTY_WORD.search(unit.casefold()):
            return heading
    # The denominator gets the prefix of the numerator: "M12/I00" becomes "M12/M00".
    return re.sub(r"^([-+]? ?(\D+)\d\d) ?/ ?[A-Za-z_]+(11|00)$", r"\1/\2\3", name)


def iter_label_rewrites(labels: list[str]) -> Iterator[list[str]]:
    """Yield the labels as they are, and then rewritten in each way that could turn them into names of elements."""
    yield labels

    first_lines = [label.partition("\n")[0] for label in labels]
    yield [clean_element_name(label) for label in first_lines]

    # Without a common ending: "M11.tif", "M12.tif".
    suffix_length = _count_shared_last_chars(first_lines)
    if suffix_length:
        yield [label[:-suffix_length] for label in first_lines]

    # One element somewhere in each label: "M11 of run 1", "M12 of run 2".
    matches_by_label = [_EMBEDDED_ELEMENT.findall(label) for label in first_lines]
    if all(len(matches) == 1 for matches in matches_by_label):
        yield ["m" + "".join(matches[0]) for matches in matches_by_label]

    # Pairs of Stokes components: "II", "IQ".
    lower = [label.lower() for label in first_lines]
    if all(re.fullmatch("[iquv]{2}", label) for label in lower):
        yield [f"m{'iquv'.index(label[0])}{'iquv'.index(label[1])}" for label in lower]


def _count_shared_last_chars(labels: list[str]) -> int:
    count = 0
    for characters in zip(*map(reversed, labels), strict=False):
        if len(set(characters)) > 1:
            break
        count += 1
    return count


def are_other_quantities(names: Sequence[object]) -> bool:
    """Return whether most of these names stand for other quantities than the elements of a Mueller matrix.

    >>> are_other_quantities(["Psi_45", "Delta (deg)"]), are_other_quantities(["HH", "HV"])
    (True, True)
    >>> are_other_quantities(["delta_M"])
    False
    """
    n_matches = sum(_is_other_quantity(str(name)) for name in names)
    return 2 * n_matches > len(names)


def _is_other_quantity(name: str) -> bool:
    return len(name) <= _MAX_QUANTITY_NAME_CHARS and _OTHER_QUANTITY.fullmatch(name.casefold()) is not None
