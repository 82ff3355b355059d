"""Radar matrices that are stored as planes: T11, T12_real, ..., the same with C, or s11 to s22."""

import re
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core.layout import Finder
from xr_mueller._core.order import Variables, labels_along
from xr_mueller._errors import MuellerError, format_names
from xr_mueller._io.assemble import Matrices
from xr_mueller._io.options import ReadOptions
from xr_mueller._ops.conversions import from_coherency, from_covariance, from_jones

PLANE = re.compile(r"([tc])[1-9]([1-9])(?:_real|_imag)?|(s)[12]([12])")  # in lower case
MOST_PLANES = 36  # those of T6
Planes = dict[str, tuple[Any, xr.Variable]]
"""By their names in lower case, each with the name of the array that it is, or is a band of."""

_COUNTS = (4, 9, 16, MOST_PLANES)  # of the planes of a matrix
_CONVERSIONS: dict[str, Any] = {"t": from_coherency, "c": from_covariance, "s": from_jones}


def kinds(names: Iterable[str]) -> dict[str, list[str]]:
    """The matrices, such as "T3", of which these are some planes, each with all its planes."""
    sizes: dict[str, int] = {}
    for match in filter(None, map(PLANE.fullmatch, names)):
        letter = match[1] or match[3]
        sizes[letter] = max(sizes.get(letter, 2 if letter == "s" else 3), int(match[2] or match[4]))
    return {f"{letter.upper()}{size}": _planes(letter, size) for letter, size in sizes.items()}


def _planes(letter: str, size: int) -> list[str]:
    pairs = [(i, j) for i in range(1, size + 1) for j in range(1, size + 1)]
    if letter == "s":
        return [f"s{i}{j}" for i, j in pairs]
    return [
        f"{letter}{i}{j}{part}" for i, j in pairs if i <= j for part in (("_real", "_imag"), ("",))[i == j]
    ]


def choose(names: Iterable[str], var: str | None, file: str) -> list[str]:
    found = kinds(names)
    chosen = [kind for kind in found if var is None or kind.startswith(var.upper())]
    if len(chosen) != 1:
        raise MuellerError(f"{file!r} holds {format_names(found)}. Choose one with var=, or --var.")
    if (kind := chosen[0])[1] > "4":
        raise MuellerError(
            f"{file!r} holds {kind}, which relates several scenes and is no Mueller matrix. "
            f"Export {kind[0]}3 or {kind[0]}4 of one scene."
        )
    return found[kind]


def _stem(label: str) -> str:
    return re.sub(r"\.(bin|tiff?|img)$", "", label.lower())


def are_planes(labels: Sequence[str]) -> bool:
    return all(PLANE.fullmatch(_stem(label)) for label in labels)


def _among(data: Variables, coords: Variables) -> Planes:
    """The planes among arrays, or among the labelled bands of one.

    Mere names such as T11 or S12 are those of Mueller elements too. It takes "_real", or complex values.
    """
    dims = dict.fromkeys(dim for array in data.values() for dim, n in array.sizes.items() if n in _COUNTS)
    labelled = {dim: [x for x in labels_along(dim, coords).values() if are_planes(x)] for dim in dims}
    found = {}
    for name, array in data.items():
        bands = {str(name).rpartition("/")[2].lower(): array}
        for dim in (dim for dim, size in array.sizes.items() if size in _COUNTS):
            for labels in labelled[dim]:
                bands = {_stem(label): array.isel({dim: k}) for k, label in enumerate(labels)}
        for stem, band in bands.items():
            if PLANE.fullmatch(stem):
                found[stem] = None if stem in found else (name, band)  # of two scenes: they are for group=
    planes = {stem: pair for stem, pair in found.items() if pair}
    telling = {stem[0] for stem, (_, band) in planes.items() if "_" in stem or band.dtype.kind == "c"}
    return {stem: pair for stem, pair in planes.items() if stem[0] in telling}


def wanted(data: Variables, coords: Variables, options: ReadOptions, file: str) -> Planes:
    """Those of one radar matrix; none where there is a Mueller matrix too, unless `var` asks for the planes."""
    planes, var = _among(data, coords), options.var
    if not planes or options.dims:
        return {}
    if var is None or not any(kind.startswith(var.upper()) for kind in kinds(planes)):
        sources = {name for name, _ in planes.values()}
        others = {name: array for name, array in data.items() if name not in sources}
        if var not in sources and (var is not None or Finder(others, coords, None, None, file).possible()):
            return {}
        var = None
    # A complex plane stands for its two parts.
    whole = {stem for stem, (_, plane) in planes.items() if plane.dtype.kind == "c"}
    stems = [stem[:3] if stem[:3] in whole else stem for stem in choose(planes, var, file)]
    if missing := [stem.capitalize() for stem in stems if stem not in planes]:
        raise MuellerError(
            f"Planes of the radar matrix are missing from {file!r}: {format_names(missing)}. Add them. "
            "Dual-polarisation data does not give a Mueller matrix."
        )
    return {stem: planes[stem] for stem in stems}


def in_our_layout(ds: xr.Dataset) -> xr.Dataset:
    """The planes of one matrix, converted as they are read."""
    names = [str(name) for name in ds.data_vars]
    dtype = np.result_type(np.complex64, *(ds[name].dtype for name in names))
    planes = [ds.variables[name] for name in names]
    return Matrices(planes, (), np.finfo(dtype).dtype, partial(_mueller, names, dtype)).in_place_of(ds)


def _mueller(names: Sequence[str], dtype: np.dtype, planes: Sequence[np.ndarray]) -> np.ndarray:
    size = int(max(names)[1])
    matrix = np.zeros((*planes[0].shape, size, size), dtype)
    for name, values in zip(names, planes, strict=True):
        i, j = int(name[1]) - 1, int(name[2]) - 1
        if name.endswith("_real"):
            matrix.real[..., i, j] = matrix.real[..., j, i] = values
        elif name.endswith("_imag"):
            matrix.imag[..., i, j], matrix.imag[..., j, i] = values, -values
        elif name[0] == "s":
            matrix[..., i, j] = values
        else:
            matrix[..., j, i], matrix[..., i, j] = np.conj(values), values
    return _CONVERSIONS[names[0][0]](matrix)
