"""Recognise axes and units by their names, and tell which axis a dimension is.

This is the only module that decides whether a dimension is the spectrum, the time or a side of the image. It goes by
the CF attributes of the coordinate first, and by the name of the dimension second. It also knows the names that mark
the dimensions of a matrix, and it turns a heading such as "Lambda [nm]" into the name and unit of a coordinate.
"""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from functools import lru_cache

import xarray as xr

# Our name for each axis, and what labs call it. New dimensions are put in this order.
_AXIS_SPELLINGS = {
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
_AXIS_BY_SPELLING = {word: axis for axis, words in _AXIS_SPELLINGS.items() for word in words.split()}
AXIS_NAMES = tuple(_AXIS_SPELLINGS)
SPECTRAL_AXES = ("wavelength", "energy", "wavenumber", "frequency")
# Joining and appending prefer the dimension of this name, and require its labels to increase. They go by the
# name alone, unlike `is_time`: the shape of a joined cube must not depend on attributes.
TIME_DIM = "time"
# The two axes of an image, the vertical one first.
_IMAGE_AXES = [("y", "x"), ("lat", "lon"), ("northing", "easting"), ("row", "col"), ("height", "width")]

_AXIS_BY_STANDARD_NAME = {
    "time": "time",
    "latitude": "lat",
    "longitude": "lon",
    "grid_latitude": "lat",
    "grid_longitude": "lon",
    "projection_y_coordinate": "y",
    "projection_x_coordinate": "x",
    "radiation_wavelength": "wavelength",
    "radiation_frequency": "frequency",
    "sensor_band_central_radiation_wavelength": "wavelength",
    "sensor_band_central_radiation_frequency": "frequency",
    "sensor_band_central_radiation_wavenumber": "wavenumber",
}
# The CF attributes that identify an axis, in the order in which they are tried, and the axis for each value.
_AXIS_BY_CF_ATTRIBUTE = {
    "standard_name": _AXIS_BY_STANDARD_NAME,
    "units": {"degrees_north": "lat", "°N": "lat", "degrees_east": "lon", "°E": "lon"},
    "axis": {"T": "time", "Y": "y", "X": "x"},
}

# Words that mark the two dimensions of a matrix, the word for the row first.
_ROW_COL_WORDS = [
    ("row", "col"), ("row", "column"), ("rows", "cols"), ("rows", "columns"), ("i", "j"), ("out", "in"),
    ("output", "input"), ("outgoing", "incoming"), ("psa", "psg"), ("analyzer", "generator"),
    ("analyser", "generator"), ("receive", "transmit"), ("rx", "tx"), ("receiver", "transmitter"),
    ("scattered", "incident"),
]  # fmt: skip
_ROW_WORDS = {row for row, _ in _ROW_COL_WORDS}
_COL_WORDS = {col for _, col in _ROW_COL_WORDS}
# Words that mark one dimension along which all elements of a matrix lie.
_ELEMENT_WORDS = {"element", "elements", "elem", "mueller", "mm", "ij"}
# Dimensions that do not hold a matrix. "row" and "col" may belong to a matrix or to an image.
_PIXEL_NAMES = {
    *AXIS_NAMES, "lat", "latitude", "lon", "longitude", "range", "frame", "pixel", "height", "width", "depth",
    "component", "mueller_component",
} - {"row", "col"}  # fmt: skip

# Our spelling of each unit, and its other spellings. Letter case does not matter.
_UNIT_SPELLINGS = {
    "nm": "nanometer nanometers nanometre nanometres",
    "um": "μm micron microns micrometer micrometers micrometre micrometres",
    "mm": "millimeter millimeters millimetre millimetres",
    "angstrom": "å angstroms ångström",
    "eV": "",
    "cm-1": "1/cm cm^-1",
    "degree": "deg degs degrees °",
    "rad": "radian radians",
    "s": "sec seconds",
    **dict.fromkeys(("ms", "min", "h", "cm", "m", "Hz", "GHz", "THz", "K"), ""),
}
_UNIT_BY_SPELLING = {
    word: unit for unit, words in _UNIT_SPELLINGS.items() for word in (unit.casefold(), *words.split())
}
# The axis that is meant if a heading is only a unit.
_AXIS_BY_UNIT = {
    "nm": "wavelength",
    "um": "wavelength",
    "angstrom": "wavelength",
    "eV": "energy",
    "cm-1": "wavenumber",
}

MAX_HEADING_CHARS = 200  # a longer heading is cut before a regular expression sees it
_UNIT_IN_BRACKETS = re.compile(r"(.*?)[(\[]([^()\[\]]*)[)\]]\s*", re.DOTALL)  # "Lambda [nm]"
_UNIT_AS_SUFFIX = re.compile(r"(.*?)(?:[ _]in)?[ _/,]+(1/cm|[^ _/,]+)", re.DOTALL)  # "aoi_deg", "x in mm"
_WORD_OR_NUMBER = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+")


def axis_kind(ds: xr.Dataset, dim: Hashable) -> str:
    """Return our name for the axis that a dimension is, such as "wavelength" for ``wl``.

    For an unknown axis, return the name of the dimension in lower case.
    """
    coord = ds.variables.get(dim)
    if coord is None:
        return _axis_kind_from_name(dim)
    for attribute, axis_by_value in _AXIS_BY_CF_ATTRIBUTE.items():
        kind = axis_by_value.get(str(coord.attrs.get(attribute)))
        if kind is not None:
            return kind
    return "time" if coord.dtype.kind in "mM" else _axis_kind_from_name(dim)


@lru_cache(1024)
def _axis_kind_from_name(dim: Hashable) -> str:
    """Return the axis that a name stands for. A word for the spectrum counts also as a part of the name.

    >>> [_axis_kind_from_name(name) for name in ("WL", "λ (nm)", "pump_wl", "t", "X_mm", "Latitude", "bowl")]
    ['wavelength', 'wavelength', 'wavelength', 'time', 'x', 'lat', 'bowl']
    """
    name, _ = parse_name_and_unit(str(dim))
    axes_of_words = {_AXIS_BY_SPELLING.get(word) for word in split_words(dim)}
    for kind in SPECTRAL_AXES:
        if kind in name or kind in axes_of_words:
            return kind
    return _AXIS_BY_STANDARD_NAME.get(name, name)


def is_spectral(ds: xr.Dataset, dim: Hashable) -> bool:
    return axis_kind(ds, dim) in SPECTRAL_AXES


def is_time(ds: xr.Dataset, dim: Hashable) -> bool:
    return axis_kind(ds, dim) == "time"


def is_north_axis(ds: xr.Dataset, dim: Hashable) -> bool:
    """Return whether a dimension is the vertical side of a map, so that its larger values belong at the top."""
    is_projected = dim in ds.variables and ds[dim].attrs.get("standard_name") == "projection_y_coordinate"
    return is_projected or axis_kind(ds, dim) == "lat"


def find_image_dims(ds: xr.Dataset, dims: Iterable[Hashable]) -> tuple[Hashable, ...]:
    """Return the two of `dims` that are known to span an image, the vertical one first, or else an empty tuple."""
    dims = tuple(dims)
    by_attributes = {axis_kind(ds, dim): dim for dim in dims}
    # The names alone are tried too, for an image whose two coordinates have attributes that do not form a pair.
    by_names = {_axis_kind_from_name(dim): dim for dim in dims}
    for dim_by_axis in (by_attributes, by_names):
        for vertical, horizontal in _IMAGE_AXES:
            if vertical in dim_by_axis and horizontal in dim_by_axis:
                return dim_by_axis[vertical], dim_by_axis[horizontal]
    return ()


def choose_image_dims(ds: xr.Dataset, dims: Iterable[Hashable]) -> tuple[Hashable, ...]:
    """Return the two of `dims` that `find_image_dims` knows, or else the last two."""
    dims = tuple(dims)
    return find_image_dims(ds, dims) or dims[-2:]


def is_image_axis(ds: xr.Dataset, dim: Hashable, dims: Sequence[Hashable]) -> bool:
    """Return whether one of the pixels' `dims` is a side of their image, or the only side of a line scan."""
    image_dims = find_image_dims(ds, dims)
    if image_dims:
        return dim in image_dims
    kind = axis_kind(ds, dim)
    if kind in ("y", "x", "lat", "lon"):
        return True
    return kind not in AXIS_NAMES and len(dims) > 1 and dim in dims[-2:]


@lru_cache(1024)
def is_pixel_name(dim: Hashable) -> bool:
    """Return whether a name, such as "x" or "time", shows that its dimension does not hold a matrix."""
    name, _ = parse_name_and_unit(str(dim))
    return name in _PIXEL_NAMES


def has_element_word(name: Hashable) -> bool:
    """Return whether a name, such as "mueller_element", says that all elements of a matrix lie along it."""
    return not _ELEMENT_WORDS.isdisjoint(split_words(name))


def has_row_word(name: Hashable) -> bool:
    return not _ROW_WORDS.isdisjoint(split_words(name))


def has_col_word(name: Hashable) -> bool:
    return not _COL_WORDS.isdisjoint(split_words(name))


@lru_cache(1024)
def is_row_col_pair(row: Hashable, col: Hashable) -> bool:
    """Return whether two names differ only in a word for the row and the matching word for the column.

    >>> is_row_col_pair("stokes_out", "stokes_in"), is_row_col_pair("col", "row"), is_row_col_pair("row", "j")
    (True, False, False)
    """
    row_words, col_words = split_words(row), split_words(col)
    if len(row_words) != len(col_words):
        return False
    differences = [(a, b) for a, b in zip(row_words, col_words, strict=True) if a != b]
    return len(differences) == 1 and differences[0] in _ROW_COL_WORDS


def sort_row_first(first: Hashable, second: Hashable) -> tuple[Hashable, ...]:
    """Return two dimensions with the row first, if their names tell which it is, or else in the given order.

    >>> sort_row_first("psg", "psa"), sort_row_first("b", "a")
    (('psa', 'psg'), ('b', 'a'))
    """
    return (second, first) if _column_score(first) > _column_score(second) else (first, second)


def _column_score(dim: Hashable) -> int:
    """Return 1 for the name of a column, -1 for the name of a row, and 0 for a name that is both or neither."""
    return int(has_col_word(dim)) - int(has_row_word(dim))


@lru_cache(1024)
def split_words(name: Hashable) -> tuple[str, ...]:
    """Split a name into words and numbers, in lower case.

    >>> split_words("muellerRow_2"), split_words("PSAState")
    (('mueller', 'row', '2'), ('psa', 'state'))
    """
    return tuple(word.lower() for word in _WORD_OR_NUMBER.findall(str(name)))


def parse_name_and_unit(heading: str) -> tuple[str, str]:
    """Return the name and the unit of the coordinate that a heading describes. Every store accepts that name.

    >>> parse_name_and_unit("Angle of incidence (°)"), parse_name_and_unit("eV"), parse_name_and_unit("Psi/Delta")
    (('angle', 'degree'), ('energy', 'eV'), ('psi_delta', ''))
    """
    name, unit = split_unit(heading)
    name_as_unit = look_up_unit(name or unit)
    if name_as_unit is not None and name_as_unit in _AXIS_BY_UNIT:
        return _AXIS_BY_UNIT[name_as_unit], name_as_unit
    name = to_snake_case(name)
    return _AXIS_BY_SPELLING.get(name, name), unit


def to_snake_case(text: str) -> str:
    """Return text in lower case, with one underscore for each run of characters that are no letters or digits."""
    return re.sub(r"[\W_]+", "_", text.casefold()).strip("_")


def split_unit(heading: str) -> tuple[str, str]:
    """Return a heading without its unit, and the unit, which is empty if there is none.

    Any text in brackets at the end is a unit. Without brackets, only a known unit is.

    >>> split_unit("Lambda [NM]"), split_unit("aoi_deg"), split_unit("stage_x")
    (('Lambda', 'nm'), ('aoi', 'degree'), ('stage_x', ''))
    """
    heading = unicodedata.normalize("NFKC", heading[:MAX_HEADING_CHARS]).strip()
    match = _UNIT_IN_BRACKETS.fullmatch(heading)
    if match:
        return match[1].strip(), look_up_unit(match[2]) or match[2].strip()
    match = _UNIT_AS_SUFFIX.fullmatch(heading)
    if match:
        unit = look_up_unit(match[2])
        if unit:
            return match[1].strip(), unit
    return heading, ""


def look_up_unit(word: str) -> str | None:
    """Return our spelling of a unit, such as "um" for "[Microns]", or None if the word is no known unit."""
    return _UNIT_BY_SPELLING.get(unicodedata.normalize("NFKC", word).casefold().strip("()[] "))


def make_unit_attrs(unit: str) -> dict[str, str]:
    """Return the attributes that state a unit. An empty unit gives no attribute."""
    return {"units": unit} if unit else {}
