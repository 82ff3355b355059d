"""A folder with one image for each element, in files with names such as MM_11.dat to MM_44.dat.

Each image is a grid of numbers as text, a TIFF file or a .npy file. A text image may have its coordinates in its
first row and column. A TIFF image may be georeferenced.
"""

import os
import posixpath
from collections.abc import Sequence
from functools import partial

import numpy as np

from xr_mueller._compat.xarray import SliceKey
from xr_mueller._core import names as elements
from xr_mueller._core.coding import RawDataset, RawVariable
from xr_mueller._errors import MuellerError, quote_path
from xr_mueller._fs.path import FsPath
from xr_mueller._io.arrays import check_sizes, to_raw_variable, wrap_read_errors
from xr_mueller._io.checks import check_element_depths
from xr_mueller._io.formats import numpy as npy
from xr_mueller._io.formats import tiff
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.reader import FileSniffer, Listing, Reader
from xr_mueller._io.text.blocks import NumberBlock, find_image_window, read_block, read_margin_coords
from xr_mueller._io.text.lines import read_text

_IMAGE_SUFFIXES = ("", ".dat", ".txt", ".csv", ".tsv", ".asc", ".npy", ".tif", ".tiff")


def open_image_folder(path: FsPath, options: ReadOptions) -> Listing:
    # Editors keep their working copy of "m11.txt" as ".m11.txt" or "~m11.txt".
    files = [path / name for name in path.listdir() if not name.startswith((".", "~"))]
    return list_element_files(files, path.display_name, options)


def list_element_files(files: Sequence[FsPath], folder: str, options: ReadOptions) -> Listing:
    """List the files that are named like elements, without their suffixes. `folder` names them all in messages."""
    files = [file for file in files if elements.parse_element(_get_image_stem(file)) and not file.is_dir()]
    if not files:
        raise MuellerError(
            f"Found no Mueller matrix in {quote_path(folder)}: it is no Zarr store and no PolSARpro folder, and "
            "has no files named like MM_11.dat to MM_44.dat. If its files or folders are the sources, give a "
            f"glob: {quote_path(os.path.join(folder, '*'))}."
        )
    stems = list(dict.fromkeys(map(_get_image_stem, files)))
    return Listing(stems, partial(_open_elements, files, folder, options))


def are_element_files(files: Sequence[FsPath]) -> bool:
    """Return True if the files that a glob has found are the elements of one matrix, and not several sources."""
    families = elements.group_families(map(_get_image_stem, files))
    parsed = [elements.parse_element(stem) for family in families.values() for stem in family]
    if len(families) != 1 or len(parsed) != len(files) or len(set(parsed)) < elements.MIN_ELEMENTS:
        return False
    with wrap_read_errors(files[0]):
        folders = {posixpath.dirname(file.display_name.replace("\\", "/")) for file in files}
        return len(folders) == 1 and all(file.is_file() for file in files)


def _get_image_stem(file: FsPath) -> str:
    """Return the name of a file without its suffix, or "" if no image has that suffix."""
    stem, suffix = posixpath.splitext(file.basename)
    return stem if suffix.lower() in _IMAGE_SUFFIXES else ""


def _open_elements(
    files: Sequence[FsPath], folder: str, options: ReadOptions, stems: Sequence[str]
) -> RawDataset:
    """Open the files with these `stems`, as a variable for each."""
    chosen = _choose_files(files, stems, folder)
    by_file_name, grid = _open_images(list(chosen.values()), options)
    check_sizes({name: raw.variable.shape for name, raw in by_file_name.items()})
    variables = {stem: by_file_name[file.display_name] for stem, file in chosen.items()}
    ndim = variables[stems[0]].variable.ndim
    for raw in variables.values():
        raw.variable.dims = ("y", "x") if ndim == 2 else tuple(f"dim_{axis}" for axis in range(ndim))
    if ndim != 2:
        return RawDataset.from_variables(variables)
    return RawDataset.from_variables(variables, grid.coords, masks=grid.masks)


def _choose_files(files: Sequence[FsPath], stems: Sequence[str], folder: str) -> dict[str, FsPath]:
    """Return the file for each of the `stems`, in their order. Raise if two files have the same stem."""
    by_stem: dict[str, FsPath] = {}
    for file in files:
        stem = _get_image_stem(file)
        if stem not in stems:
            continue
        first = by_stem.setdefault(stem, file)
        if first is not file:
            pattern = f"{folder.rstrip('/')}/*{posixpath.splitext(first.display_name)[1]}"
            raise MuellerError(
                f"An element is doubled: there are both {first.quoted_name} and {file.quoted_name}. Remove "
                f"one of them, or choose with a glob such as {quote_path(pattern)}."
            )
    return {stem: by_stem[stem] for stem in stems}


def _open_images(files: list[FsPath], options: ReadOptions) -> tuple[dict[str, RawVariable], tiff.SharedGrid]:
    """Return the images by the names of their files, and their coordinates and masks."""
    grid = tiff.SharedGrid()
    images: dict[str, RawVariable] = {}
    text_blocks: dict[str, NumberBlock] = {}
    depths: dict[str, str | None] = dict.fromkeys(file.display_name for file in files)
    for file in files:
        with wrap_read_errors(file):
            reader = _detect_binary_reader(file)
            if reader is npy.NPY:
                images[file.display_name] = to_raw_variable(npy.open_npy_array(file))
            elif reader is tiff.TIFF:
                images[file.display_name], depths[file.display_name] = tiff.open_single_image(file, grid)
            else:
                text_blocks[file.display_name] = _parse_text_image(file, options)
    check_element_depths(depths)

    if text_blocks:
        # Which rows and columns are coordinates or padding shows only when all text images are compared.
        window = find_image_window(text_blocks)
        for file in files:
            if file.display_name in text_blocks:
                values = text_blocks[file.display_name].values[window]
                array = (
                    values if options.keep_in_memory else _LazyTextImage(file, options, window, values.shape)
                )
                images[file.display_name] = to_raw_variable(array)
        grid.coords |= read_margin_coords(next(iter(text_blocks.values())), window)
    return images, grid


def _detect_binary_reader(file: FsPath) -> Reader | None:
    """Recognize a .npy or TIFF file by its content, or else by its suffix. Return None for text."""
    sniffer = FileSniffer(file)
    readers = (npy.NPY, tiff.TIFF)
    for reader in readers:
        if reader.guess_can_open(sniffer):
            return reader
    for reader in readers:
        if reader.matches_suffix(sniffer):
            return reader
    return None


def _parse_text_image(file: FsPath, options: ReadOptions) -> NumberBlock:
    return read_block(read_text(file, options.encoding), options)


class _LazyTextImage:
    """A text image that has been checked, and is parsed again for each read, so that it takes no memory.

    `window` is the part of the file's grid of numbers that is the image.
    """

    dtype = np.dtype(float)

    def __init__(self, path: FsPath, options: ReadOptions, window: SliceKey, shape: tuple[int, ...]) -> None:
        self.path = path
        self.options = options
        self.window = window
        self.shape = self.chunks = shape

    def __getitem__(self, key: SliceKey) -> np.ndarray:
        with wrap_read_errors(self.path):
            values = _parse_text_image(self.path, self.options).values[self.window]
            if values.shape != self.shape:
                raise ValueError("its size has changed since it was opened")
        return values[key]


def _is_image_folder(sniffer: FileSniffer) -> bool:
    """Accept any folder. The readers of other folders are asked first."""
    return sniffer.is_folder


IMAGES = Reader(
    "images",
    "a folder of element images",
    open_image_folder,
    _is_image_folder,
    supported_options="var",
    kind="folder",
)
