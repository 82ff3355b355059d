"""A folder with an image for each element: text, TIFF or .npy."""

import posixpath
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from xr_mueller import _elements
from xr_mueller._errors import MuellerError
from xr_mueller._readers import npy, result, tiff
from xr_mueller._readers.arrays.matrices import Planes, check_sizes
from xr_mueller._readers.arrays.stored import Key, Stored, reading
from xr_mueller._readers.detect import binary_format
from xr_mueller._readers.options import Options
from xr_mueller._readers.text.block import Block, read_block, runs_one_way
from xr_mueller._readers.text.lines import read_text
from xr_mueller._stores.place import Place

_BINARY = {".npy": "npy", ".tif": "tiff", ".tiff": "tiff"}
_SUFFIXES = ("", ".dat", ".txt", ".csv", ".tsv", ".asc", *_BINARY)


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


def read(place: Place, options: Options) -> xr.Dataset:
    files = [place / child for child in place.children() if not child.startswith((".", "~"))]
    return read_files([file for file in files if _stem(file)], place.name, options)


def _stem(file: Place) -> str:
    """The name of a file without its suffix, if it could be an image."""
    stem, suffix = posixpath.splitext(posixpath.basename(file.name.replace("\\", "/")))
    return stem if suffix.lower() in _SUFFIXES else ""


def are_elements(files: Sequence[Place]) -> bool:
    """Whether these files are the elements of one image, as a glob finds them, and not several sources."""
    groups = _elements.families(map(_stem, files))
    named = [_elements.parse(stem) for group in groups.values() for stem in group]
    if len(groups) != 1 or len(named) != len(files) or len(set(named)) < result.SEVERAL:
        return False
    return len({posixpath.dirname(file.name.replace("\\", "/")) for file in files}) == 1


def read_files(files: Sequence[Place], name: str, options: Options) -> xr.Dataset:
    files = [file for file in files if _elements.parse(_stem(file)) and not file.is_folder()]
    family = result.choose_family(map(_stem, files), options.var, repr(name))
    if not family:
        raise MuellerError(
            f"{name!r} is no Zarr store and no PolSARpro folder, and has no files named like MM_11.dat to "
            f"MM_44.dat. If its files or folders are the sources, give a glob: {name.rstrip('/') + '/*'!r}."
        )
    by_stem: dict[str, Place] = {}
    for file in (file for file in files if _stem(file) in family):
        if (twin := by_stem.setdefault(_stem(file), file)) is not file:
            pattern = f"{name.rstrip('/')}/*{posixpath.splitext(twin.name)[1]}"
            raise MuellerError(
                f"An element is doubled: there are both {twin.name!r} and {file.name!r}. Remove one of them, or "
                f"choose with a glob such as {pattern!r}."
            )
    order = [by_stem[stem] if stem else None for stem in _elements.arrange(family, repr(name))]
    arrays, coords = _open_all([file for file in order if file], options)
    planes = Planes(arrays, [file.name if file else None for file in order])
    planes.check_first(repr(name))
    del arrays  # so that each image is freed as it is moved
    ndim = len(planes.shape) - 2
    return planes.gather().to_dataset(
        ("y", "x") if ndim == 2 else [f"dim_{axis}" for axis in range(ndim)], coords
    )


def _open_all(files: list[Place], options: Options) -> tuple[dict[str, Stored], dict[str, np.ndarray]]:
    """The images by the names of their files, and the coordinates that text files have in their margins."""
    coords = {}
    arrays: dict[str, Stored] = {}
    blocks: dict[str, Block] = {}
    for file in files:
        with reading(file):
            kind = binary_format(file) or _BINARY.get(posixpath.splitext(file.name)[1].lower())
            if kind == "npy":
                arrays[file.name] = npy.open_array(file)
            elif kind == "tiff":
                arrays[file.name] = tiff.open_entry(file)[0].array
            else:
                blocks[file.name] = _read_text(file, options)
    if blocks:
        window = _window(blocks)
        for file in (file for file in files if file.name in blocks):
            values = blocks[file.name].values[window]
            arrays[file.name] = values if options.hold else _TextImage(file, options, window, values.shape)
        (ys, xs), values = window, next(iter(blocks.values())).values
        coords = {"y": values[ys, 0].copy()} if xs.start else {}
        coords |= {"x": values[0, xs].copy()} if ys.start else {}
    return arrays, coords


def _read_text(file: Place, options: Options) -> Block:
    return read_block(read_text(file, options.encoding), options)


def _window(blocks: Mapping[str, Block]) -> Key:
    """The part of each text file that is the image."""
    # An empty last row or column is padding only if it is so in every file.
    shape = np.max([block.shape for block in blocks.values()], axis=0)
    check_sizes({name: tuple(np.minimum(block.values.shape, shape)) for name, block in blocks.items()})
    images = [block.values[: shape[0], : shape[1]] for block in blocks.values()]
    return slice(_labelled(images), shape[0]), slice(_labelled([image.T for image in images]), shape[1])


def _labelled(images: list[np.ndarray]) -> int:
    """1 if the first row only labels the columns, as pandas and spreadsheets do, otherwise 0.

    Such a row rises or falls throughout, and is the same in all files, which otherwise differ.
    """
    first = images[0][0]
    labels = first[1:] if np.isnan(first[0]) else first
    if len(images[0]) < 2 or len(labels) < 2 or not runs_one_way(labels):
        return 0
    same = [[np.array_equal(x[part], images[0][part], equal_nan=True) for x in images] for part in (0, ...)]
    return int(all(same[0]) and not all(same[1]))
