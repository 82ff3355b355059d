"""What labs call their axes, and the coordinates that we make of them."""

import re
import unicodedata
from collections.abc import Hashable
from functools import lru_cache

# In the order that dimensions take.
_SPELLINGS = {
    "sample": "sample samples specimen",
    "time": "time times t timestamp date datetime",
    "temperature": "temperature temperatures temp",
    "azimuth": "azimuth azimuths azimuthal_angle phi φ",
    "angle": "angle angles aoi angle_of_incidence incidence_angle incident_angle scattering_angle theta θ",
    "wavelength": "wavelength wavelengths wave_length wl wvl wav lambda lambdas λ wellenlänge",
    "energy": "energy energies photon_energy",
    "wavenumber": "wavenumber wavenumbers",
    "frequency": "frequency frequencies freq",
    "z": "z",
    "y": "y",
    "x": "x",
    "row": "row",
    "col": "col column",
}
AXES = tuple(_SPELLINGS)
_AXIS = {word: axis for axis, text in _SPELLINGS.items() for word in text.split()}

# The dimensions of a matrix, row first, and those that never are.
_PAIRS = [
    ("row", "col"), ("row", "column"), ("rows", "cols"), ("rows", "columns"), ("i", "j"), ("out", "in"),
    ("output", "input"), ("outgoing", "incoming"), ("psa", "psg"), ("analyzer", "generator"),
    ("analyser", "generator"), ("receive", "transmit"), ("rx", "tx"),
]  # fmt: skip
ROWS, COLS = ({pair[side] for pair in _PAIRS} for side in (0, 1))
FLAT = {"element", "elements", "elem", "mueller", "mm", "ij"}
_PIXELS = {
    *AXES, "lat", "latitude", "lon", "longitude", "range", "frame", "pixel", "height", "width", "depth",
    "component", "mueller_component",
} - {"row", "col"}  # fmt: skip
# A unit: the axis that it implies when it stands alone, and its other spellings.
_UNITS = {
    "nm": ("wavelength", "nanometer nanometers nanometre nanometres"),
    "um": ("wavelength", "μm micron microns micrometer micrometers"),
    "angstrom": ("wavelength", "å angstroms ångström"),
    "eV": ("energy", ""),
    "cm-1": ("wavenumber", "1/cm cm^-1"),
    "degree": (None, "deg degs degrees °"),
    "rad": (None, "radian radians"),
    "s": (None, "sec seconds"),
    **dict.fromkeys(("ms", "min", "h", "mm", "cm", "m", "Hz", "GHz", "THz", "K"), (None, "")),
}
_UNIT = {word: unit for unit, (_, text) in _UNITS.items() for word in (unit.casefold(), *text.split())}
_BRACKETS = re.compile(r"(.*?)[(\[]([^()\[\]]*)[)\]]\s*", re.DOTALL)
_SUFFIX = re.compile(r"(.*?)(?:[ _]in)?[ _/,]+(1/cm|[^ _/,]+)", re.DOTALL)


def known_unit(word: str) -> str | None:
    return _UNIT.get(unicodedata.normalize("NFKC", word).casefold().strip("()[] "))


def split_unit(heading: str) -> tuple[str, str]:
    """A heading without its unit, and the unit.

    >>> split_unit("Lambda [NM]"), split_unit("aoi_deg"), split_unit("stage_x")
    (('Lambda', 'nm'), ('aoi', 'degree'), ('stage_x', ''))
    """
    heading = unicodedata.normalize("NFKC", heading[:200]).strip()
    if match := _BRACKETS.fullmatch(heading):
        return match[1].strip(), known_unit(match[2]) or match[2].strip()
    if (match := _SUFFIX.fullmatch(heading)) and (unit := known_unit(match[2])):
        return match[1].strip(), unit
    return heading, ""


def name_and_unit(heading: str) -> tuple[str, str]:
    """The name of a coordinate, which every store accepts, and its unit.

    >>> name_and_unit("Angle of incidence (°)"), name_and_unit("eV"), name_and_unit("Psi/Delta")
    (('angle', 'degree'), ('energy', 'eV'), ('psi_delta', ''))
    """
    name, unit = split_unit(heading)
    if (alone := known_unit(name or unit)) and (axis := _UNITS[alone][0]):
        return axis, alone
    name = re.sub(r"[\W_]+", "_", name.casefold()).strip("_")
    return _AXIS.get(name, name), unit


def unit_attrs(unit: str) -> dict[str, str]:
    return {"units": unit} if unit else {}


@lru_cache(1024)
def is_pixel_name(dim: Hashable) -> bool:
    return name_and_unit(str(dim))[0] in _PIXELS


@lru_cache(1024)
def words(dim: Hashable) -> tuple[str, ...]:
    return tuple(word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", str(dim)))


@lru_cache(1024)
def partners(row: Hashable, col: Hashable) -> bool:
    """Whether the names differ only in a word for row and its word for column."""
    a, b = words(row), words(col)
    different = [pair for pair in zip(a, b, strict=False) if pair[0] != pair[1]]
    return len(a) == len(b) and len(different) == 1 and different[0] in _PAIRS


def row_first(a: Hashable, b: Hashable) -> tuple[Hashable, ...]:
    """The order that the names tell, and otherwise the given one."""

    def leaning(dim: Hashable) -> int:
        return (not COLS.isdisjoint(words(dim))) - (not ROWS.isdisjoint(words(dim)))

    return (b, a) if leaning(a) > leaning(b) else (a, b)
