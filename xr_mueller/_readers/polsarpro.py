"""PolSARpro folders: T3, C3, T4, C4 and S2."""

import re
from collections.abc import Iterable, Mapping
from itertools import pairwise

import numpy as np
import xarray as xr

from xr_mueller._errors import MuellerError, listing
from xr_mueller._labelled import from_coherency, from_covariance, from_jones
from xr_mueller._readers import envi, result
from xr_mueller._readers.arrays.matrices import Matrices
from xr_mueller._readers.arrays.stored import Key, Raw, check_claim
from xr_mueller._readers.options import Options
from xr_mueller._readers.text.lines import read_text
from xr_mueller._stores.place import Place

_FILE = re.compile(r"(?:([tc])[1-4]([1-4])(?:_real|_imag)?|(s)[12]([12]))\.bin", re.IGNORECASE)
_DATA_TYPES = {False: {"4": "f4", "5": "f8"}, True: {"6": "c8", "9": "c16"}}  # by whether they are complex


class _Scene(Matrices):
    """The images of a folder, by lower-case names such as t12_real, converted as they are read."""

    def __init__(self, letter: str, size: int, images: Mapping[str, Raw]) -> None:
        self.letter, self.side, self.images = letter, size, images
        self.complex = np.result_type(np.complex64, *(image.dtype for image in images.values()))
        super().__init__(images[f"{letter}11"], (0, 1), np.finfo(self.complex).dtype)

    def read(self, pixels: Key) -> np.ndarray:
        parts = {name: image[pixels] for name, image in self.images.items()}
        matrix = np.zeros((*parts[f"{self.letter}11"].shape, self.side, self.side), self.complex)
        for name, values in parts.items():
            i, j = int(name[1]) - 1, int(name[2]) - 1
            if name.endswith("_real"):
                matrix.real[..., i, j] = matrix.real[..., j, i] = values
            elif name.endswith("_imag"):
                matrix.imag[..., i, j], matrix.imag[..., j, i] = values, -values
            else:
                matrix[..., i, j] = values
        return np.asarray({"t": from_coherency, "c": from_covariance, "s": from_jones}[self.letter](matrix))


def recognizes(names: Iterable[str]) -> bool:
    return any(map(_FILE.fullmatch, names))


def read(place: Place, options: Options) -> xr.Dataset:
    files = {child.lower(): place / child for child in place.children()}
    letter, size = _kind(files, place.name, options.var)
    stems = _stems(letter, size)
    if missing := [f"{stem}.bin" for stem in stems if f"{stem}.bin" not in files]:
        spelled = [name if letter == "s" else name.capitalize() for name in missing]
        raise MuellerError(
            f"Files are missing from the {letter.upper()}{size} folder {place.name!r}: {listing(spelled)}. "
            "Copy them there. Dual-polarisation data does not give a Mueller matrix."
        )
    found = {stem: files.get(f"{stem}.bin.hdr") or files.get(f"{stem}.hdr") for stem in stems}
    headers = {stem: (file.name, envi.read_header(file)) for stem, file in found.items() if file}
    shape = _shape(files.get("config.txt"), headers.values(), place.name)
    images = {
        stem: _image(files[f"{stem}.bin"], *headers.get(stem, ("", {})), shape, letter == "s")
        for stem in stems
    }
    mapped = (envi.map_coords(header, shape, name) for name, header in headers.values())
    coords = next(filter(None, mapped), {})
    ds = _Scene(letter, size, images).to_dataset(("y", "x"), coords)
    if coords:
        ds.variables[result.MATRIX].attrs["grid_mapping"] = "spatial_ref"
    return ds.assign_attrs(source=f"PolSARpro {letter.upper()}{size}")


def _kind(names: Iterable[str], folder: str, var: str | None) -> tuple[str, int]:
    """The letter and size of the matrix. The file names tell; PolarCase in config.txt can be wrong."""
    sizes: dict[str, int] = {}
    for match in filter(None, map(_FILE.fullmatch, names)):
        letter = match[1] or match[3]
        sizes[letter] = max(sizes.get(letter, 2 if letter == "s" else 3), int(match[2] or match[4]))
    kinds = {f"{letter.upper()}{size}": (letter, size) for letter, size in sizes.items()}
    if not kinds:
        raise MuellerError(f"{folder!r} has no T11.bin, C11.bin or s11.bin. Give the folder that holds them.")
    chosen = [kind for name, kind in kinds.items() if var is None or name.startswith(var.upper())]
    if len(chosen) != 1:
        raise MuellerError(f"{folder!r} holds {listing(kinds)}. Choose one with var=, or --var.")
    return chosen[0]


def _stems(letter: str, size: int) -> list[str]:
    pairs = [(i, j) for i in range(1, size + 1) for j in range(1, size + 1)]
    if letter == "s":
        return [f"s{i}{j}" for i, j in pairs]
    return [
        f"{letter}{i}{j}{part}" for i, j in pairs if i <= j for part in (("_real", "_imag"), ("",))[i == j]
    ]


def _shape(
    config: Place | None, headers: Iterable[tuple[str, dict[str, str]]], folder: str
) -> tuple[int, int]:
    """The rows and columns, on which config.txt and all headers must agree."""
    stated = {name: (header.get("lines", ""), header.get("samples", "")) for name, header in headers}
    if config:
        words = str(read_text(config, None)).lower().split()
        after = dict(pairwise(words))
        stated = {config.name: (after.get("nrow", ""), after.get("ncol", ""))} | stated
    if not stated:
        raise MuellerError(
            f"{folder!r} has neither config.txt nor ENVI headers to give its size. Copy them there."
        )
    shapes: dict[tuple[int, int], str] = {}
    for name, (rows, columns) in stated.items():
        if not (rows.isdecimal() and columns.isdecimal()):
            raise MuellerError(f"{name!r} does not give the numbers of rows and columns. Copy it again.")
        shapes.setdefault((int(rows), int(columns)), name)
    if len(shapes) > 1:
        claims = ", but ".join(
            f"{name!r} says {rows} × {columns}" for (rows, columns), name in shapes.items()
        )
        raise MuellerError(f"The size of the scene is in doubt: {claims}. Correct the one that is wrong.")
    return next(iter(shapes))


def _image(file: Place, name: str, header: dict[str, str], shape: tuple[int, int], is_complex: bool) -> Raw:
    types = _DATA_TYPES[is_complex]
    allowed = {"data type": list(types), "byte order": ["0", "1"], "bands": ["1"]}
    given = {key: header.get(key, values[0]) for key, values in allowed.items()}
    for key, values in allowed.items():
        if given[key] not in values:
            raise MuellerError(f"{name!r} says {key} = {given[key]}. Correct it to {' or '.join(values)}.")
    offset = header.get("header offset", "0")
    if not offset.isdecimal():
        raise MuellerError(f"{name!r} says header offset = {offset}. Correct it to a number of bytes.")
    dtype = np.dtype("<>"[int(given["byte order"])] + types[given["data type"]])
    check_claim(file.name, int(offset) + shape[0] * shape[1] * dtype.itemsize, file.size())
    return Raw(file, int(offset), shape, dtype)
