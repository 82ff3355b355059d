"""A folder with an image for each element: text, TIFF or .npy."""

import posixpath
import struct
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._compat.xarray import Key
from xr_mueller._core import names as elements
from xr_mueller._errors import MuellerError
from xr_mueller._fs.path import FsPath
from xr_mueller._io.arrays import check_claim, check_sizes, described, wrap_read_errors
from xr_mueller._io.checks import check_element_depths, describe_depth
from xr_mueller._io.formats import numpy as npy
from xr_mueller._io.formats import tiff
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.reader import FileSniffer, Listing, Reader, import_optional
from xr_mueller._io.text.blocks import Block, margins, read_block, window_of
from xr_mueller._io.text.tokenize import read_text

# ---
# The pixels of a PNG file, at their full depth.


PNG_MAGIC = b"\x89PNG\r\n\x1a\n"
_CHANNELS = {0: 1, 2: 3, 3: 3, 4: 2, 6: 4}  # by the colour type; a palette gives three
_PALETTE = 3
_PEEK = 12  # the length and the type of a chunk, and the first four bytes of its content


class Png:
    """Of shape (y, x, channels). It is decoded whole, whichever part is asked for."""

    def __init__(self, place: FsPath, head: bytes) -> None:
        import_optional("imagecodecs", f"Reading {place.name!r}")
        if head[12:16] != b"IHDR" or len(head) < 26 or head[25] not in _CHANNELS:
            raise ValueError("it has no valid header")
        width, height, bits, kind = struct.unpack(">IIBB", head[16:26])
        if not width * height:
            raise ValueError("its header gives it no pixels")
        size = place.size()
        leading_chunks = _read_leading_chunks(place, head, size)
        if b"acTL" in leading_chunks:
            raise ValueError("it is an animation, of which each frame would have to be a file")
        check_claim(place.name, width * height * bits // 8, size, compressed=True)
        self.place, self.dtype = place, np.dtype(np.uint16 if bits == 16 else np.uint8)
        self.shape = self.chunks = (height, width, _CHANNELS[kind])
        sample_bits = 8 if kind == _PALETTE else bits
        colours = 3 if _CHANNELS[kind] >= 3 else 1  # sBIT ends with the bits of the opacity, if there is one
        significant = max(leading_chunks.get(b"sBIT", b"")[:colours], default=None)
        self.depth = describe_depth(self.dtype, sample_bits, significant)

    def __getitem__(self, key: Key) -> np.ndarray:
        with wrap_read_errors(self.place):
            decode = import_optional("imagecodecs", f"Reading {self.place.name!r}").png_decode
            # A colour that is marked as transparent gives one more channel, which says nothing of the values.
            values = np.atleast_3d(decode(self.place.read_bytes()))[..., : self.shape[2]]
            if (values.shape, values.dtype) != (self.shape, self.dtype):
                raise ValueError("its size or depth has changed since it was opened")
        return values[key]


def _read_leading_chunks(place: FsPath, head: bytes, size: int) -> dict[bytes, bytes]:
    """The chunks before the pixels, by type, each with up to four bytes of its content."""
    chunks = {}
    at = len(PNG_MAGIC)
    while at + _PEEK <= size:
        start = head[at : at + _PEEK] if at + _PEEK <= len(head) else place.read_bytes(at, at + _PEEK)
        length, kind = int.from_bytes(start[:4], "big"), start[4:8]
        if kind == b"IDAT" or not kind.isalpha():  # the decoder reports a chunk that is damaged
            break
        chunks[kind] = start[8 : 8 + length]
        at += 12 + length
    return chunks


# ---
# A folder with an image for each element: text, TIFF or .npy.


_SUFFIXES = ("", ".dat", ".txt", ".csv", ".tsv", ".asc", ".npy", ".tif", ".tiff")


class _TextImage:
    """An image that was found sound, and is parsed again when it is needed, so that it takes no memory."""

    dtype = np.dtype(float)

    def __init__(self, place: FsPath, options: ReadOptions, window: Key, shape: tuple[int, ...]) -> None:
        self.place, self.options, self.window = place, options, window
        self.shape = self.chunks = shape

    def __getitem__(self, key: Key) -> np.ndarray:
        with wrap_read_errors(self.place):
            values = _read_text(self.place, self.options).values[self.window]
            if values.shape != self.shape:
                raise ValueError("its size has changed since it was opened")
        return values[key]


def describe(place: FsPath, options: ReadOptions) -> Listing:
    files = [place / child for child in place.listdir() if not child.startswith((".", "~"))]
    return listed(files, place.name, options)


def _stem(file: FsPath) -> str:
    """The name of a file without its suffix, if it could be an image."""
    stem, suffix = posixpath.splitext(file.basename)
    return stem if suffix.lower() in _SUFFIXES else ""


def are_elements(files: Sequence[FsPath]) -> bool:
    """Whether these files are the elements of one image, as a glob finds them, and not several sources."""
    groups = elements.families(map(_stem, files))
    named = [elements.parse(stem) for group in groups.values() for stem in group]
    if len(groups) != 1 or len(named) != len(files) or len(set(named)) < elements.SEVERAL:
        return False
    with wrap_read_errors(files[0]):
        folders = {posixpath.dirname(file.name.replace("\\", "/")) for file in files}
        return len(folders) == 1 and all(file.is_file() for file in files)


def listed(files: Sequence[FsPath], folder: str, options: ReadOptions) -> Listing:
    files = [file for file in files if elements.parse(_stem(file)) and not file.is_dir()]
    if not files:
        raise MuellerError(
            f"Found no Mueller matrix in {folder!r}: it is no Zarr store and no PolSARpro folder, and has no files "
            "named like MM_11.dat to MM_44.dat. If its files or folders are the sources, give a glob: "
            f"{folder.rstrip('/') + '/*'!r}."
        )
    return Listing(list(dict.fromkeys(map(_stem, files))), partial(_read, files, folder, options))


def _read(files: Sequence[FsPath], folder: str, options: ReadOptions, stems: Sequence[str]) -> xr.Dataset:
    by_stem: dict[str, FsPath] = {}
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


def _open_all(files: list[FsPath], options: ReadOptions) -> tuple[dict[str, xr.Variable], dict[str, Any]]:
    """The images by the names of their files, and their coordinates: a map, or the margins of text files."""
    coords: dict[str, Any] = {}
    arrays: dict[str, xr.Variable] = {}
    blocks: dict[str, Block] = {}
    depths: dict[str, str | None] = dict.fromkeys(file.name for file in files)
    for file in files:
        with wrap_read_errors(file):
            probe, binary = FileSniffer(file), (npy.NPY, tiff.TIFF)
            formats = [f for f in binary if f.guess_can_open(probe)] or [f for f in binary if f.claims(probe)]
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


def _read_text(file: FsPath, options: ReadOptions) -> Block:
    return read_block(read_text(file, options.encoding), options)


IMAGES = Reader("images", "a folder of element images", describe, lambda p: p.is_folder, "var", kind="folder")
