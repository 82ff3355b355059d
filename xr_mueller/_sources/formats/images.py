"""A folder with an image for each element: text, TIFF or .npy."""

import posixpath
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._compat.xarray import Key
from xr_mueller._core import names as elements
from xr_mueller._errors import MuellerError
from xr_mueller._fs.path import Place
from xr_mueller._sources.depth import check_element_depths
from xr_mueller._sources.formats import npy, tiff
from xr_mueller._sources.options import Options
from xr_mueller._sources.reader import Format, Listing, Probe
from xr_mueller._sources.stored import check_sizes, described, reading
from xr_mueller._sources.text.block import Block, margins, read_block, window_of
from xr_mueller._sources.text.lines import read_text

_SUFFIXES = ("", ".dat", ".txt", ".csv", ".tsv", ".asc", ".npy", ".tif", ".tiff")


class _TextImage:
    """An image that was found sound, and is parsed again when it is needed, so that it takes no memory."""

    dtype = np.dtype(float)

    def __init__(self, place: Place, options: Options, window: Key, shape: tuple[int, ...]) -> None:
        self.place, self.options, self.window = place, options, window
        self.shape = self.chunks = shape

    def __getitem__(self, key: Key) -> np.ndarray:
        with reading(self.place):
            values = _read_text(self.place, self.options).values[self.window]
            if values.shape != self.shape:
                raise ValueError("its size has changed since it was opened")
        return values[key]


def describe(place: Place, options: Options) -> Listing:
    files = [place / child for child in place.children() if not child.startswith((".", "~"))]
    return listed(files, place.name, options)


def _stem(file: Place) -> str:
    """The name of a file without its suffix, if it could be an image."""
    stem, suffix = posixpath.splitext(file.basename)
    return stem if suffix.lower() in _SUFFIXES else ""


def are_elements(files: Sequence[Place]) -> bool:
    """Whether these files are the elements of one image, as a glob finds them, and not several sources."""
    groups = elements.families(map(_stem, files))
    named = [elements.parse(stem) for group in groups.values() for stem in group]
    if len(groups) != 1 or len(named) != len(files) or len(set(named)) < elements.SEVERAL:
        return False
    with reading(files[0]):
        folders = {posixpath.dirname(file.name.replace("\\", "/")) for file in files}
        return len(folders) == 1 and all(file.is_file() for file in files)


def listed(files: Sequence[Place], folder: str, options: Options) -> Listing:
    files = [file for file in files if elements.parse(_stem(file)) and not file.is_folder()]
    if not files:
        raise MuellerError(
            f"Found no Mueller matrix in {folder!r}: it is no Zarr store and no PolSARpro folder, and has no files "
            "named like MM_11.dat to MM_44.dat. If its files or folders are the sources, give a glob: "
            f"{folder.rstrip('/') + '/*'!r}."
        )
    return Listing(list(dict.fromkeys(map(_stem, files))), partial(_read, files, folder, options))


def _read(files: Sequence[Place], folder: str, options: Options, stems: Sequence[str]) -> xr.Dataset:
    by_stem: dict[str, Place] = {}
    for file in (file for file in files if _stem(file) in stems):
        if (twin := by_stem.setdefault(_stem(file), file)) is not file:
            pattern = f"{folder.rstrip('/')}/*{posixpath.splitext(twin.name)[1]}"
            raise MuellerError(
                f"An element is doubled: there are both {twin.name!r} and {file.name!r}. Remove one of them, or "
                f"choose with a glob such as {pattern!r}."
            )
    arrays, coords = _open_all([by_stem[stem] for stem in stems], options)
    check_sizes({name: array.shape for name, array in arrays.items()})
    images = {stem: arrays[by_stem[stem].name] for stem in stems}
    ndim = images[stems[0]].ndim
    for image in images.values():
        image.dims = ("y", "x") if ndim == 2 else tuple(f"dim_{k}" for k in range(ndim))
    return xr.Dataset(images, coords if ndim == 2 else {})


def _open_all(files: list[Place], options: Options) -> tuple[dict[str, xr.Variable], dict[str, Any]]:
    """The images by the names of their files, and their coordinates: a map, or the margins of text files."""
    coords: dict[str, Any] = {}
    arrays: dict[str, xr.Variable] = {}
    blocks: dict[str, Block] = {}
    depths: dict[str, str | None] = dict.fromkeys(file.name for file in files)
    for file in files:
        with reading(file):
            probe, binary = Probe(file), (npy.NPY, tiff.TIFF)
            formats = [f for f in binary if f.recognises(probe)] or [f for f in binary if f.claims(probe)]
            if npy.NPY in formats:
                arrays[file.name] = described(npy.open_array(file))
            elif formats:
                arrays[file.name], depths[file.name] = tiff.open_plane(file, coords)
            else:
                blocks[file.name] = _read_text(file, options)
    check_element_depths(depths)
    if blocks:
        window = window_of(blocks)
        for file in (file for file in files if file.name in blocks):
            values = blocks[file.name].values[window]
            arrays[file.name] = described(
                values if options.hold else _TextImage(file, options, window, values.shape)
            )
        coords |= margins(next(iter(blocks.values())), window)
    return arrays, coords


def _read_text(file: Place, options: Options) -> Block:
    return read_block(read_text(file, options.encoding), options)


IMAGES = Format("images", "a folder of element images", describe, lambda p: p.is_folder, "var", kind="folder")
