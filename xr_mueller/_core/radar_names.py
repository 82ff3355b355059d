"""Tell from the names of some images, or planes, which radar matrix they form.

| Family | Names | Matrix |
|---|---|---|
| "t", "c" | T11, T12_real, T12_imag and so on, for the upper triangle; the same with C | T3, T4, C3, C4 |
| "s" | s11 to s22 | S2 |
| "channels" | HH, HV, VH, VV; as real and imaginary parts, i_HH and q_HH | S2 |
| "products" | HHHH, HHHV and so on: PQRS is the mean of S_PQ · conj(S_RS), without any factor √2 | C3, C4 |

A complex element is either one complex plane, or two real ones. Here, all names of planes are in the form that
`parse_plane_name` returns.
"""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

from xr_mueller._errors import MuellerError, NoMatrixError, format_names

Family = Literal["t", "c", "s", "channels", "products"]
"""A way to name the planes."""

PlaneTypes = Mapping[str, bool | None]
"""For the name of each plane, whether it is complex. None if its file has not been opened."""

MAX_PLANES = 36  # those of T6

_QUAD_CHANNELS = ("hh", "hv", "vh", "vv")
_CHANNEL = r"(?:[hv]|[lr]c?)[hv]"  # compact polarimetry transmits left or right circular waves
_PART = r"(?:_real|_imag)?"
_PATTERNS: dict[Family, re.Pattern[str]] = {
    "t": re.compile(rf"t[1-9][1-9]{_PART}"),
    "c": re.compile(rf"c[1-9][1-9]{_PART}"),
    "s": re.compile(rf"s[12][12]{_PART}"),
    "channels": re.compile(rf"{_CHANNEL}{_PART}"),
    "products": re.compile(rf"{_CHANNEL}{_CHANNEL}{_PART}"),
}
# SNAP may put the swath before the channel, and the date behind it.
_SNAP_CHANNEL = re.compile(rf"([iq])_(?:[a-z0-9]+_)?({_CHANNEL})(?:_\w+)?")
_FILE_SUFFIX = re.compile(r"\.(bin|tiff?|img)$")

_QUAD_POL_HINT = "Get a quad-polarisation product, which has HH, HV, VH and VV."


class Component(NamedTuple):
    """Where one real number of a matrix is stored."""

    plane: str
    is_imaginary_part: bool = False  # of a complex plane
    is_negated: bool = False  # the plane holds the element of the lower triangle, which is the conjugate


class RadarMatrix(NamedTuple):
    """A radar matrix, and the planes that hold it."""

    kind: str  # such as "T3"
    family: Family
    # Row by row, with a real part before its imaginary part. A Hermitian matrix has only its upper triangle, with
    # a real diagonal.
    components: tuple[Component, ...]

    @property
    def plane_names(self) -> list[str]:
        return list(dict.fromkeys(component.plane for component in self.components))

    @property
    def complex_plane_names(self) -> set[str]:
        """The planes that hold both a real and an imaginary part."""
        return {component.plane for component in self.components if component.is_imaginary_part}


def parse_plane_name(label: object) -> str | None:
    """Return the plane that a variable, a band or a file is named after, or None.

    >>> [parse_plane_name(label) for label in ("scene/T12_real", "HV.tif", "q_S1_VV", "HHVV", "mask")]
    ['t12_real', 'hv', 'vv_imag', 'hhvv', None]
    """
    name = _FILE_SUFFIX.sub("", str(label).rpartition("/")[2].lower())
    match = _SNAP_CHANNEL.fullmatch(name)
    if match:
        return f"{match[2]}_{'real' if match[1] == 'i' else 'imag'}"
    return name if any(pattern.fullmatch(name) for pattern in _PATTERNS.values()) else None


def are_plane_names(labels: Sequence[str]) -> bool:
    """Return True if each label names a plane, or the file of a plane."""
    return all(map(parse_plane_name, labels))


def get_family(name: str) -> Family:
    return next(family for family, pattern in _PATTERNS.items() if pattern.fullmatch(name))


def is_named_by_channels(name: str) -> bool:
    return get_family(name) in ("channels", "products")


def format_plane_name(name: str) -> str:
    """Return a name as radar software spells it.

    >>> [format_plane_name(name) for name in ("t12_real", "s11", "hhvv")]
    ['T12_real', 's11', 'HHVV']
    """
    element, underscore, part = name.partition("_")
    return name if get_family(name) == "s" else element.upper() + underscore + part


def list_matrices(planes: PlaneTypes) -> list[RadarMatrix]:
    """Return a matrix for each family to which these planes belong. It may need planes that are not there."""
    families = dict.fromkeys(map(get_family, planes))
    return [_describe_matrix(family, planes) for family in families]


def choose_matrix(planes: PlaneTypes, var: str | None, where: str) -> RadarMatrix:
    """Choose one of the matrices to which these planes belong. `where` names their source in errors.

    If there are several, `var` must name one, as "T3" or "T" does. Channels count only where they are the only
    choice, since a processed matrix is often stored beside the channels from which it was made.
    """
    matrices = list_matrices(planes)
    chosen = [matrix for matrix in matrices if var is None or matrix.kind.startswith(var.upper())]
    chosen = [matrix for matrix in chosen if matrix.family in ("t", "c", "s")] or chosen
    if len(chosen) != 1:
        kinds = format_names(dict.fromkeys(matrix.kind for matrix in matrices))
        raise MuellerError(f"There are planes of {kinds} in {where}. Choose one with var=, or --var.")
    (matrix,) = chosen
    letter, size = matrix.kind[0], int(matrix.kind[1])
    if size > 4:
        raise MuellerError(
            f"There are planes of {matrix.kind} in {where}, which relates several scenes and is no Mueller matrix. "
            f"Export {letter}3 or {letter}4 of one scene."
        )
    if matrix.family in ("channels", "products"):
        check_full_polarimetry([name for name in planes if get_family(name) == matrix.family], where)
    return matrix


def check_full_polarimetry(names: Collection[str], where: str) -> None:
    """Raise if planes that are named by channels come from a mode of the radar that measures no Mueller matrix."""
    elements = list(dict.fromkeys(name.partition("_")[0] for name in names))
    channels = _list_channels(elements)
    failure = f"There is no Mueller matrix in {where}: it has {format_names(map(str.upper, elements))}"
    if not set(channels) <= set(_QUAD_CHANNELS):
        raise NoMatrixError(
            f"{failure}. That is compact polarimetry, which transmits only one circular polarisation, and a Mueller "
            f"matrix needs two transmitted ones. {_QUAD_POL_HINT}"
        )
    if len(channels) < 3:
        mode = "dual" if len(channels) == 2 else "single"
        raise NoMatrixError(
            f"{failure}. That is {mode} polarisation, which measures only a part of the scattering matrix. "
            f"{_QUAD_POL_HINT}"
        )
    if all(element[:2] == element[2:] for element in elements):
        raise NoMatrixError(
            f"{failure}. Those are only the diagonal terms of the covariance matrix, and the phases between the "
            "channels are in the others, such as HHVV. Get the product with full covariance, or its single looks."
        )


def _list_channels(names: Iterable[str]) -> list[str]:
    """Return the channels that occur in the names of channels or of their products."""
    return sorted({channel for name in names for channel in re.findall(_CHANNEL, name.partition("_")[0])})


def _describe_matrix(family: Family, planes: PlaneTypes) -> RadarMatrix:
    names = [name for name in planes if get_family(name) == family]
    components: list[Component] = []
    if family in ("s", "channels"):
        for element in _QUAD_CHANNELS if family == "channels" else ("s11", "s12", "s21", "s22"):
            components += _locate_element(element, planes, may_be_real=True)
        return RadarMatrix("S2", family, tuple(components))

    # An element is named by a prefix, the label of its row, and the label of its column.
    if family == "products":
        # A symmetrized product has only one of the two cross-polarized channels.
        crossed = [channel for channel in _list_channels(names) if channel in ("hv", "vh")]
        prefix, labels = "", ["hh", *(crossed or ["hv"]), "vv"]
    else:
        size = max(3, *(int(name[2]) for name in names))
        prefix, labels = family, [str(number) for number in range(1, size + 1)]
    for i, row in enumerate(labels):
        components.append(Component(prefix + row + row))
        for column in labels[i + 1 :]:
            parts = _locate_element(prefix + row + column, planes)
            if family == "products" and parts[0].plane not in planes:
                real, imaginary = _locate_element(column + row, planes)
                if real.plane in planes:
                    parts = [real, imaginary._replace(is_negated=True)]
            components += parts
    return RadarMatrix(f"{prefix.upper() or 'C'}{len(labels)}", family, tuple(components))


def _locate_element(name: str, planes: PlaneTypes, *, may_be_real: bool = False) -> list[Component]:
    """Return where the real and the imaginary part of an element are stored, or else where they would be.

    With `may_be_real`, a real plane with the name of the element is the whole element.
    """
    in_one_plane = [Component(name), Component(name, is_imaginary_part=True)]
    in_two_planes = [Component(f"{name}_real"), Component(f"{name}_imag")]
    if planes.get(name):
        return in_one_plane
    if any(component.plane in planes for component in in_two_planes):
        return in_two_planes
    if name in planes:
        return in_one_plane if may_be_real or planes[name] is None else in_two_planes
    # The element is missing. An error should name it as its family usually does.
    return in_two_planes if get_family(name) in ("t", "c") else in_one_plane
