"""Find the planes of a radar matrix, and convert them to Mueller matrices as they are read.

Radar software stores a matrix as one image, or plane, for each element. The coherency matrices T3 and T4 have the
planes T11, T12_real, T12_imag and so on, for the upper triangle. The covariance matrices C3 and C4 have the same
with C. The scattering matrix S2 has the complex planes s11 to s22. Here, all names of planes are in lower case.
"""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import xarray as xr

from xr_mueller._core.coding import Storage
from xr_mueller._core.layout import MatrixFinder
from xr_mueller._core.order import Variables, read_labels_along
from xr_mueller._errors import MuellerError, format_names, quote_path
from xr_mueller._io.assemble import MatrixArray
from xr_mueller._io.options import ReadOptions
from xr_mueller._math.coherency import MAX_ASYMMETRY
from xr_mueller._ops.conversions import convert_radar_planes

PLANE_NAME = re.compile(r"[tc][1-9][1-9](?:_real|_imag)?|s[12][12]")
MAX_PLANES = 36  # those of T6

_PLANE_COUNTS = (4, 9, 16, MAX_PLANES)  # how many planes a whole matrix can have


class Plane(NamedTuple):
    """One plane of a radar matrix."""

    # The name of the array that is this plane, or that has it as a band.
    array_name: Hashable
    variable: xr.Variable


def find_radar_planes(
    data: Variables, coords: Variables, options: ReadOptions, file: str
) -> dict[str, Plane]:
    """Return the planes of the radar matrix that is to be read, by their names. Raise if some are missing.

    The result is empty if there are no planes, or if `options` ask for something else. It is also empty if there
    is a Mueller matrix beside the planes, unless `options.var` asks for the planes.
    """
    planes = _find_planes(data, coords)
    if not planes or options.dims:
        return {}
    var = options.var
    array_names = {plane.array_name for plane in planes.values()}
    if var is None:
        others = {name: array for name, array in data.items() if name not in array_names}
        if MatrixFinder(others, coords, None, None, file).list_possible_arrays():
            return {}
    elif not any(kind.startswith(var.upper()) for kind in find_matrix_kinds(planes)):
        if var not in array_names:
            return {}
        var = None  # it names an array of planes, and not a kind of matrix

    # A complex plane, such as t12, stands for both t12_real and t12_imag.
    complex_names = {name for name, plane in planes.items() if plane.variable.dtype.kind == "c"}
    names = [name[:3] if name[:3] in complex_names else name for name in choose_planes(planes, var, file)]
    missing = [name.capitalize() for name in names if name not in planes]
    if missing:
        raise MuellerError(
            f"Planes of the radar matrix are missing from {quote_path(file)}: {format_names(missing)}. Add them. "
            "Dual-polarisation data does not give a Mueller matrix."
        )
    return {name: planes[name] for name in names}


def convert_planes(
    ds: xr.Dataset, storage: Mapping[Hashable, Storage] = {}, masks: Sequence[xr.Variable] = ()
) -> xr.Dataset:
    """Return a Dataset of lazy Mueller matrices. The data variables of `ds` are the decoded planes of one matrix.

    For `storage` and `masks`, see `RawDataset`.
    """
    planes = {name: ds.variables[name] for name in ds.data_vars}
    complex_dtype = np.result_type(np.complex64, *(plane.dtype for plane in planes.values()))
    convert = partial(_convert_to_mueller, [str(name) for name in planes])
    return MatrixArray(planes, (), np.finfo(complex_dtype).dtype, convert, storage, masks).to_dataset(ds)


def choose_planes(names: Iterable[str], var: str | None, file: str) -> list[str]:
    """Choose one of the matrices to which these planes belong, and return the names of all planes that it needs.

    If there are several matrices, `var` must name one, as "T3" or "T" does.
    """
    matrices = find_matrix_kinds(names)
    chosen = [kind for kind in matrices if var is None or kind.startswith(var.upper())]
    if len(chosen) != 1:
        raise MuellerError(
            f"{quote_path(file)} holds {format_names(matrices)}. Choose one with var=, or --var."
        )
    (kind,) = chosen
    letter, size = kind[0], int(kind[1])
    if size > 4:
        raise MuellerError(
            f"{quote_path(file)} holds {kind}, which relates several scenes and is no Mueller matrix. "
            f"Export {letter}3 or {letter}4 of one scene."
        )
    return matrices[kind]


def find_matrix_kinds(names: Iterable[str]) -> dict[str, list[str]]:
    """Return the kinds of matrix, such as "T3", to which these planes belong, each with the names of all its planes.

    >>> find_matrix_kinds(["s12", "mask"])
    {'S2': ['s11', 's12', 's21', 's22']}
    """
    sizes: dict[str, int] = {}
    for name in filter(PLANE_NAME.fullmatch, names):
        letter, column = name[0], int(name[2])
        smallest = 2 if letter == "s" else 3
        sizes[letter] = max(sizes.get(letter, smallest), column)
    return {f"{letter.upper()}{size}": _list_plane_names(letter, size) for letter, size in sizes.items()}


def are_plane_names(labels: Sequence[str]) -> bool:
    """Return True if each label names a plane, or the file of a plane."""
    return all(PLANE_NAME.fullmatch(_normalize_label(label)) for label in labels)


def find_band_labels(data: Variables, coords: Variables) -> dict[Hashable, list[str]]:
    """Return the names of the planes along each dimension that a coordinate labels with such names."""
    dims = [dim for array in data.values() for dim, size in array.sizes.items() if size in _PLANE_COUNTS]
    band_labels = {}
    for dim in dict.fromkeys(dims):
        for labels in read_labels_along(dim, coords).values():
            if are_plane_names(labels):
                band_labels[dim] = [_normalize_label(label) for label in labels]
    return band_labels


def _normalize_label(label: str) -> str:
    return re.sub(r"\.(bin|tiff?|img)$", "", label.lower())


def _list_plane_names(letter: str, size: int) -> list[str]:
    names = []
    for row, column in product(range(1, size + 1), repeat=2):
        name = f"{letter}{row}{column}"
        if letter == "s" or row == column:
            names.append(name)
        elif row < column:
            names += [f"{name}_real", f"{name}_imag"]
    return names


def _find_planes(data: Variables, coords: Variables) -> dict[str, Plane]:
    """Return the planes among the arrays and among their labelled bands.

    Names such as T11 or S12 can also be those of Mueller elements. So the planes with a letter count only if one
    of them has "_real" or "_imag" in its name, or is complex.
    """
    band_labels = find_band_labels(data, coords)
    planes: dict[str, Plane] = {}
    repeated = set()
    for array_name, array in data.items():
        for name, band in _split_into_bands(array_name, array, band_labels).items():
            if name in planes:
                repeated.add(name)
            elif PLANE_NAME.fullmatch(name):
                planes[name] = Plane(array_name, band)
    # A name that occurs twice belongs to two scenes, between which the user must choose with group=.
    planes = {name: plane for name, plane in planes.items() if name not in repeated}
    letters = {name[0] for name, plane in planes.items() if "_" in name or plane.variable.dtype.kind == "c"}
    return {name: plane for name, plane in planes.items() if name[0] in letters}


def _split_into_bands(
    name: Hashable, array: xr.Variable, band_labels: Mapping[Hashable, list[str]]
) -> dict[str, xr.Variable]:
    """Return the bands of an array by their labels. An array without labelled bands is returned whole."""
    for dim, size in reversed(list(array.sizes.items())):
        if size in _PLANE_COUNTS and dim in band_labels:
            return {label: array.isel({dim: index}) for index, label in enumerate(band_labels[dim])}
    return {str(name).rpartition("/")[2].lower(): array}


def _convert_to_mueller(names: Sequence[str], blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Convert a block of each of the named planes. A complex plane stands for two real ones."""
    letter = names[0][0]
    planes = {}
    for name, block in zip(names, blocks, strict=True):
        if letter != "s" and name[1] == name[2]:
            _check_real_diagonal(name, block)
            planes[name] = block.real
        elif "_" in name:
            planes[name] = block
        else:
            planes |= {f"{name}_real": block.real, f"{name}_imag": block.imag}
    ordered = sorted(planes, key=lambda name: (name[:3], name.endswith("_imag")))
    return convert_radar_planes(letter, [planes[name] for name in ordered])


def _check_real_diagonal(name: str, block: np.ndarray) -> None:
    if block.dtype.kind == "c" and (abs(block.imag) > MAX_ASYMMETRY * abs(block.real)).any():
        raise MuellerError(
            f"The plane {name.capitalize()} lies on the diagonal of a Hermitian matrix, but has complex values. "
            "Check that it is the right plane."
        )
