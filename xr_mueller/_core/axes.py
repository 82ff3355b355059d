"""What labs call their axes, the coordinates that we make of them, and which axis a dimension is.

Whether a dimension is the spectrum, the time or a side of the image follows from the CF attributes of its coordinate
first, and from its name second.
"""

import re
import unicodedata
from collections.abc import Hashable, Iterable
from functools import lru_cache

import xarray as xr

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
SPECTRAL = ("wavelength", "energy", "wavenumber", "frequency")
# The sides of an image, the vertical one first.
_IMAGES = [("y", "x"), ("lat", "lon"), ("row", "col"), ("height", "width")]
_CF_STANDARD_NAMES = {
    "time": "time", "latitude": "lat", "longitude": "lon", "grid_latitude": "lat", "grid_longitude": "lon",
    "projection_y_coordinate": "y", "projection_x_coordinate": "x", "radiation_wavelength": "wavelength",
    "sensor_band_central_radiation_wavelength": "wavelength", "radiation_frequency": "frequency",
    "sensor_band_central_radiation_frequency": "frequency", "sensor_band_central_radiation_wavenumber": "wavenumber",
}  # fmt: skip
_CF_UNITS = {"degrees_north": "lat", "°N": "lat", "degrees_east": "lon", "°E": "lon"}
_CF_AXES = {"T": "time", "Y": "y", "X": "x"}

# The dimensions of a matrix, row first, and those that never are.
_PAIRS = [
    ("row", "col"), ("row", "column"), ("rows", "cols"), ("rows", "columns"), ("i", "j"), ("out", "in"),
    ("output", "input"), ("outgoing", "incoming"), ("psa", "psg"), ("analyzer", "generator"),
    ("analyser", "generator"), ("receive", "transmit"), ("rx", "tx"), ("receiver", "transmitter"),
    ("scattered", "incident"),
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


def axis_kind(ds: xr.Dataset, dim: Hashable) -> str:
    """Our name for the axis that a dimension is, such as "wavelength" for ``wl``; or else its own, in lower case."""
    coord = ds.variables.get(dim)
    if coord is None:
        return _kind_by_name(dim)
    for key, kinds in (("standard_name", _CF_STANDARD_NAMES), ("units", _CF_UNITS), ("axis", _CF_AXES)):
        kind = kinds.get(str(coord.attrs.get(key)))
        if kind is not None:
            return kind
    return "time" if coord.dtype.kind in "mM" else _kind_by_name(dim)


@lru_cache(1024)
def _kind_by_name(dim: Hashable) -> str:
    """A word for the spectrum also counts as a part of the name.

    >>> [_kind_by_name(name) for name in ("WL", "λ (nm)", "pump_wl", "t", "X_mm", "Latitude", "bowl")]
    ['wavelength', 'wavelength', 'wavelength', 'time', 'x', 'lat', 'bowl']
    """
    name = name_and_unit(str(dim))[0]
    named_in_words = {_AXIS.get(word) for word in words(dim)}
    for kind in SPECTRAL:
        if kind in name or kind in named_in_words:
            return kind
    return _CF_STANDARD_NAMES.get(name, name)


def is_spectral(ds: xr.Dataset, dim: Hashable) -> bool:
    return axis_kind(ds, dim) in SPECTRAL


def is_time(ds: xr.Dataset, dim: Hashable) -> bool:
    return axis_kind(ds, dim) == "time"


def runs_north(ds: xr.Dataset, dim: Hashable) -> bool:
    """Whether a dimension is the vertical side of a map, so that its larger values belong at the top."""
    is_projected = dim in ds.variables and ds[dim].attrs.get("standard_name") == "projection_y_coordinate"
    return is_projected or axis_kind(ds, dim) == "lat"


def named_image(ds: xr.Dataset, dims: Iterable[Hashable]) -> tuple[Hashable, ...]:
    """The two of `dims` that are known to span an image, the vertical one first. Empty if there are none."""
    dims = tuple(dims)
    # The names alone count too, for an image whose two coordinates are not described alike.
    for by_kind in ({axis_kind(ds, dim): dim for dim in dims}, {_kind_by_name(dim): dim for dim in dims}):
        for vertical, horizontal in _IMAGES:
            if vertical in by_kind and horizontal in by_kind:
                return by_kind[vertical], by_kind[horizontal]
    return ()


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


# Joining and appending prefer the dimension of this name, and require its labels to increase. They go by the
# name alone, unlike `is_time`: the shape of a joined cube must not depend on attributes.
TIME_DIM = "time"
