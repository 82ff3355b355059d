"""Radar matrices that are stored as planes: T11, T12_real, ..., the same with C, or s11 to s22."""

import re
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._errors import MuellerError, listing
from xr_mueller._ops.from_coherency import from_coherency
from xr_mueller._ops.from_covariance import from_covariance
from xr_mueller._ops.from_jones import from_jones
from xr_mueller._sources.matrices import Matrices

PLANE = re.compile(r"([tc])[1-4]([1-4])(?:_real|_imag)?|(s)[12]([12])")  # in lower case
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
    chosen = [planes for kind, planes in found.items() if var is None or kind.startswith(var.upper())]
    if len(chosen) != 1:
        raise MuellerError(f"{file!r} holds {listing(found)}. Choose one with var=, or --var.")
    return chosen[0]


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
        else:
            matrix[..., i, j] = values
    return _CONVERSIONS[names[0][0]](matrix)
