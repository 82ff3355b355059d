"""`open_frames`: open the PNG, TIFF, .npy or .cod files of a camera as one lazy array."""

import os
import struct
from collections import Counter
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from xr_mueller._compat.xarray import SliceKey, as_lazy_array, key_to_ranges
from xr_mueller._core import chunking
from xr_mueller._core.chunked_arrays import with_registered_dask
from xr_mueller._core.coding import RawDataset, RawVariable, decode_measurements
from xr_mueller._core.operation import INPUT_UNITS, Output
from xr_mueller._core.order import Dims, Variables
from xr_mueller._errors import MuellerError, format_names
from xr_mueller._fs.glob import check_path
from xr_mueller._fs.path import FsPath, map_paths
from xr_mueller._fs.patterns import FileGrid, match_pattern
from xr_mueller._io.arrays import check_data_size, check_sizes, to_raw_variable, wrap_read_errors
from xr_mueller._io.checks import DEPTH_ATTR, FLOATING_POINT, check_depths, describe_depth
from xr_mueller._io.formats import numpy as npy
from xr_mueller._io.formats import tiff
from xr_mueller._io.formats.cod import COD_DIMS, CodArray, is_cod_file
from xr_mueller._io.lazy import align_to_stored_chunks, chunk_dataset, rechunk
from xr_mueller._io.options import parse_image_shape
from xr_mueller._io.raw import SourceData
from xr_mueller._io.reader import PNG_MAGIC, FileSniffer, import_optional
from xr_mueller._io.selection import Selection

INTENSITY = Output("intensity", "intensity", INPUT_UNITS)
FRAME_DIM = "frame"
"""The dimension along the frames of a file that holds a stack."""

_CHANNEL_DIM = "channel"
_MAX_CHANNELS = 4  # red, green, blue and alpha

_PNG_CHANNELS = {0: 1, 2: 3, 3: 3, 4: 2, 6: 4}  # by the colour type; a palette gives three
_PNG_PALETTE_TYPE = 3
_PNG_PEEK_BYTES = 12  # the length and the type of a PNG chunk, and the first four bytes of its content


def open_frames(
    pattern: str | os.PathLike[str],
    *,
    chunks: Mapping[str, int] | Literal["auto"] | None = "auto",
    storage_options: Mapping[str, Any] | None = None,
    shape: tuple[int, int] | None = None,
) -> xr.DataArray:
    """Open the frames of a camera, lazily and in their own dtype: PNG, TIFF, ``.npy`` or HORAO's ``.cod``.

    Parameters
    ----------
    pattern
        A path or URL with a ``{name}`` for each part that changes, such as ``"scan/{g}_{a}.png"``. Each is a
        dimension, labelled by numbers if the file names hold numbers there, and sorted. ``{g:d}`` and ``{g:f}``
        match numbers alone, and ``*`` any text that does not matter.
    chunks
        Chunk sizes by dimension.
    storage_options
        Passed to fsspec, for a URL.
    shape
        The rows and columns of a ``.cod`` file, unless it is from one of that project's known cameras.

    Returns
    -------
    xarray.DataArray
        With the dimensions of the pattern, then ``frame`` if each file is a stack, then ``y`` and ``x``. The
        sixteen frames of a ``.cod`` file lie along ``a`` and ``g``, the states of the analyzer and of the generator.
        Whole numbers from PNG or TIFF have the attribute ``bit_depth``, such as ``"12 bits"``.

    Raises
    ------
    MuellerError
        If a frame is missing, doubled, in colour, or of another size, type or depth than the others. It is named.

    Examples
    --------
    >>> import tempfile, numpy as np, xr_mueller
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     for angle in (0, 22.5, 135):
    ...         np.save(f"{folder}/at_{angle}.npy", np.ones((60, 70), "uint16"))
    ...     frames = xr_mueller.open_frames(folder + "/at_{angle}.npy")
    >>> frames.dims, frames.angle.values.tolist()
    (('angle', 'y', 'x'), [0.0, 22.5, 135.0])
    """
    path = check_path(pattern, "Give one pattern, such as 'scan/{g}_{a}.png'.")
    image_shape = None if shape is None else parse_image_shape(shape)
    return with_registered_dask(
        open_frame_files(match_pattern(path, storage_options), chunks, shape=image_shape)
    )


def open_frame_files(
    grid: FileGrid,
    chunks: Mapping[Any, int] | str | None,
    merge_first: Dims = (),
    selection: Selection | None = None,
    shape: tuple[int, int] | None = None,
) -> xr.DataArray:
    """Open the files that match a pattern, as `open_frames` does.

    `merge_first` are the dimensions that a computation needs whole. Chunks are merged along them first.
    """
    files: list[_FrameFile] = map_paths(partial(_open_frame_file, shape=shape), grid.files)
    _check_files_match(files)
    ds = xr.Dataset({INTENSITY.name: _stack_files(files, grid)}, grid.labels)
    if selection is not None:
        ds = selection.apply(SourceData(ds)).ds

    requested = chunking.check_chunks(chunks, ds.sizes)
    where = f" of {grid.files[0].quoted_name}"
    if len(files) > 1:
        where += " and the others"
    ds = chunk_dataset(ds, align_to_stored_chunks(ds, requested), where, merge_first=merge_first)
    frames = ds[INTENSITY.name].drop_encoding()
    return frames.copy(data=rechunk(frames.variable, requested)) if requested else frames


def is_frame_file(sniffer: FileSniffer) -> bool:
    """Return True if a file is in one of the formats of frames."""
    return (
        sniffer.head.startswith(PNG_MAGIC)
        or (is_cod_file(sniffer.path) and not sniffer.is_folder)
        or npy.NPY.guess_can_open(sniffer)
        or tiff.TIFF.guess_can_open(sniffer)
    )


def find_frames_shape(path: FsPath) -> tuple[int, ...] | None:
    """Return the shape of the frames in a PNG, TIFF or .npy file, or None if `open_frames` finds none in it."""
    with wrap_read_errors(path):
        if not is_frame_file(FileSniffer(path)):
            return None
    try:
        file = _open_frame_file(path, None)
    except _NoFramesError:
        return None
    return file.shape if file.channels <= _MAX_CHANNELS else None


def find_frames_variable(data: Variables, dims: Dims, var: Hashable | None, subject: str) -> Hashable:
    """Return the name of the variable that holds frames along an instrument's `dims`. `var` is the user's choice.

    A variable with further dimensions is preferred, since one along `dims` alone may hold the instrument's angles.
    `subject` is the subject of a message, such as "The source".
    """
    if var is not None:
        if var not in data:
            raise MuellerError(
                f"{subject} has no variable {var!r}. Choose {format_names(data, 'or')} for var, or --var."
            )
        return var
    along_dims = [name for name, variable in data.items() if set(dims) <= set(variable.dims)]
    with_pixels = [name for name in along_dims if data[name].ndim > len(dims)]
    found = with_pixels or along_dims
    if len(found) > 1:
        raise MuellerError(f"{subject} has frames in {format_names(found)}. Choose one with var=, or --var.")
    if not found:
        signatures = [f"{name}({', '.join(map(str, variable.dims))})" for name, variable in data.items()]
        present = format_names(signatures, max_items=6) or "no variables"
        raise MuellerError(
            f"{subject} has no frames along the instrument's {format_names(dims)}; it has {present}. "
            "Rename the dimensions of the frames, or give their instrument."
        )
    return found[0]


class _NoFramesError(MuellerError):
    """A file holds an array, but that is no image and no stack of images."""


class _FrameFile(NamedTuple):
    """A file with one frame, or with a stack of frames."""

    path: FsPath
    # Lazy and decoded. If the file has colour channels, they are the last axis.
    variable: xr.Variable
    # The shape of the stored chunks, along the axes of `variable`.
    chunks: tuple[int, ...]
    # As `describe_depth` gives it. None if the file does not state a camera's bit depth.
    depth: str | None

    @property
    def channels(self) -> int:
        """The number of colour channels, or 0 if the file has no axis for them."""
        return self.variable.sizes.get(_CHANNEL_DIM, 0)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape without the channels."""
        return self.variable.shape[:-1] if self.channels else self.variable.shape

    @property
    def dims(self) -> Dims:
        if self.variable.dims == COD_DIMS:
            return COD_DIMS
        return (FRAME_DIM, "y", "x")[-len(self.shape) :]

    @property
    def dtype(self) -> np.dtype:
        return self.variable.dtype.newbyteorder("=")

    def read(self, key: SliceKey = ()) -> np.ndarray:
        """Read grey values. A file with channels must be grey and opaque, since any other would lose information."""
        values = self.variable[key].to_numpy()
        if not self.channels:
            return values
        has_alpha = self.channels in (2, 4)
        colour_count = self.channels - 1 if has_alpha else self.channels
        colours, alpha = values[..., :colour_count], values[..., colour_count:]
        grey = np.broadcast_to(values[..., :1], colours.shape)
        opaque = np.iinfo(values.dtype).max if values.dtype.kind in "iu" else 1
        if not np.array_equal(colours, grey, equal_nan=True) or (alpha != opaque).any():
            raise MuellerError(
                f"{self.path.quoted_name} is a colour image: its {self.channels} channels differ. Save one "
                "channel as a grey image, or load them yourself, as a DataArray with a dimension for the colour."
            )
        return values[..., 0]


def _open_frame_file(path: FsPath, shape: tuple[int, int] | None) -> _FrameFile:
    """Open a file lazily. Raise unless it holds one image of real numbers, or one stack of them.

    `shape` is the user's size of the image.
    """
    with wrap_read_errors(path):
        sniffer = FileSniffer(path)
        if is_cod_file(path) and not sniffer.is_folder:
            cod = CodArray(path, shape)
            return _FrameFile(path, xr.Variable(COD_DIMS, as_lazy_array(cod)), cod.chunks, None)
        raw, depth = _open_raw_image(sniffer)
    variable = raw.variable
    chunks = dict(zip(variable.dims, raw.storage.chunks or (), strict=True))
    if variable.attrs or raw.storage.calibration is not None:
        variable = decode_measurements(RawDataset.from_variables({FRAME_DIM: raw})).variables[FRAME_DIM]

    variable = variable.transpose(..., _CHANNEL_DIM, missing_dims="ignore")
    image_ndim = 3 if _CHANNEL_DIM in variable.dims else 2
    singleton_dims = [dim for dim in variable.dims[:-image_ndim] if variable.sizes[dim] == 1]
    if singleton_dims:
        variable = variable.squeeze(singleton_dims)

    file = _FrameFile(path, variable, tuple(chunks[dim] for dim in variable.dims), depth)
    if len(file.shape) not in (2, 3) or not variable.size or variable.dtype.kind not in "iuf":
        raise _NoFramesError(
            f"{path.quoted_name} holds {variable.dtype} values of shape {variable.shape}. "
            "Give an image of intensities, or one stack of them."
        )
    if shape not in (None, file.shape[-2:]):
        raise MuellerError(
            f"{path.quoted_name} states the size {file.shape[-2:]}. Leave out shape=, or --shape."
        )
    return file


def _open_raw_image(sniffer: FileSniffer) -> tuple[RawVariable, str | None]:
    """Return the undecoded array of a file, with its axis of channels named, and its bit depth."""
    path = sniffer.path
    if not is_frame_file(sniffer):
        raise MuellerError(
            f"{path.quoted_name} is no PNG, TIFF, .npy or .cod file, or its start is damaged. Save the frames as "
            "one of those, without lossy compression."
        )
    if sniffer.head.startswith(PNG_MAGIC):
        png = _PngArray(path, sniffer.head)
        return to_raw_variable(png, {2: _CHANNEL_DIM}), png.depth
    if npy.NPY.guess_can_open(sniffer):
        array = npy.open_npy_array(path)
        has_channels = len(array.shape) == 3 and array.shape[2] <= _MAX_CHANNELS
        return to_raw_variable(array, {2: _CHANNEL_DIM} if has_channels else {}), None
    return tiff.open_single_image(path, tiff.SharedGrid(), sample_dim=_CHANNEL_DIM)


def _check_files_match(files: list[_FrameFile]) -> None:
    """Raise if the files differ in size, type or bit depth, or if the first file with channels is in colour."""
    # Read the first file for each number of channels, so that colour is refused now and not during a run.
    first_by_channels = {file.channels: file for file in reversed(files) if file.channels > 1}
    for file in first_by_channels.values():
        file.read()
    check_sizes({file.path.display_name: file.shape for file in files}, "frames")
    ((usual_dtype, _),) = Counter(file.dtype for file in files).most_common(1)
    for file in files:
        if file.dtype != usual_dtype:
            raise MuellerError(
                f"The frames differ in type: {file.path.quoted_name} is {file.dtype}, and most are {usual_dtype}. "
                "Their values may be on different scales. Save all at one depth."
            )
    check_depths({file.path.display_name: file.depth for file in files}, "frames")


def _stack_files(files: list[_FrameFile], grid: FileGrid) -> xr.Variable:
    """Return the files as one lazy variable, with the dimensions of the pattern first."""
    first = files[0]
    reserved = [name for name in grid.labels if name in (*first.dims, INTENSITY.name)]
    if reserved:
        raise MuellerError(
            f"The frames need the name {format_names(reserved)} themselves. Choose another in the pattern."
        )
    attrs = {"long_name": INTENSITY.long_name}
    if first.depth is not None and first.depth != FLOATING_POINT:
        attrs[DEPTH_ATTR] = first.depth
    grid_shape = tuple(len(labels) for labels in grid.labels.values())
    variable = xr.Variable((*grid.labels, *first.dims), as_lazy_array(_FileStack(files, grid_shape)), attrs)
    variable.encoding["preferred_chunks"] = dict(zip(first.dims, first.chunks, strict=False))
    return variable


class _FileStack:
    """A lazy array whose first axes, of shape `grid_shape`, run over files, and whose others run within a file."""

    def __init__(self, files: list[_FrameFile], grid_shape: tuple[int, ...]) -> None:
        self.files = files
        self.file_indices = np.arange(len(files)).reshape(grid_shape)
        self.shape = (*grid_shape, *files[0].shape)
        self.dtype = files[0].dtype

    def __getitem__(self, key: SliceKey) -> np.ndarray:
        grid_ndim = self.file_indices.ndim
        block = np.empty([len(indices) for indices in key_to_ranges(key, self.shape)], self.dtype)
        for position, file_index in np.ndenumerate(self.file_indices[key[:grid_ndim]]):
            block[position] = self.files[file_index].read(key[grid_ndim:])
        return block


class _PngArray:
    """A PNG image as a lazy array of shape (y, x, channels), at its full depth. Each read decodes all of it.

    A PNG file is a series of chunks, each with a length, a type, its content and a checksum. The first chunk, IHDR,
    gives the size, the bits per sample and the colour type. `head` is the start of the file.
    """

    def __init__(self, path: FsPath, head: bytes) -> None:
        import_optional("imagecodecs", f"Reading {path.quoted_name}")
        if head[12:16] != b"IHDR" or len(head) < 26 or head[25] not in _PNG_CHANNELS:
            raise ValueError("it has no valid header")
        width, height, bits, colour_type = struct.unpack(">IIBB", head[16:26])
        if width == 0 or height == 0:
            raise ValueError("its header gives it no pixels")
        file_bytes = path.size()
        leading_chunks = _read_leading_png_chunks(path, head, file_bytes)
        if b"acTL" in leading_chunks:
            raise ValueError("it is an animation, of which each frame would have to be a file")
        check_data_size(path.display_name, width * height * bits // 8, file_bytes, compressed=True)

        channels = _PNG_CHANNELS[colour_type]
        self.path = path
        self.dtype = np.dtype(np.uint16 if bits == 16 else np.uint8)
        self.shape = self.chunks = (height, width, channels)
        # The chunk sBIT has the significant bits of each colour, and then those of the alpha channel, if any.
        colour_count = 3 if channels >= 3 else 1
        significant_bits = max(leading_chunks.get(b"sBIT", b"")[:colour_count], default=None)
        sample_bits = 8 if colour_type == _PNG_PALETTE_TYPE else bits
        self.depth = describe_depth(self.dtype, sample_bits, significant_bits)

    def __getitem__(self, key: SliceKey) -> np.ndarray:
        with wrap_read_errors(self.path):
            imagecodecs = import_optional("imagecodecs", f"Reading {self.path.quoted_name}")
            values = np.atleast_3d(imagecodecs.png_decode(self.path.read_bytes()))
            # If one colour is marked as transparent, the decoder adds a channel that says nothing about the values.
            values = values[..., : self.shape[2]]
            if (values.shape, values.dtype) != (self.shape, self.dtype):
                raise ValueError("its size or depth has changed since it was opened")
        return values[key]


def _read_leading_png_chunks(path: FsPath, head: bytes, file_bytes: int) -> dict[bytes, bytes]:
    """Return the chunks that come before the pixels, by their type, each with up to four bytes of its content."""
    chunks = {}
    offset = len(PNG_MAGIC)
    while offset + _PNG_PEEK_BYTES <= file_bytes:
        end = offset + _PNG_PEEK_BYTES
        start_of_chunk = head[offset:end] if end <= len(head) else path.read_bytes(offset, end)
        length = int.from_bytes(start_of_chunk[:4], "big")
        chunk_type = start_of_chunk[4:8]
        if chunk_type == b"IDAT" or not chunk_type.isalpha():  # the decoder will report a damaged chunk
            break
        chunks[chunk_type] = start_of_chunk[8 : 8 + length]
        offset += 12 + length  # the length, the type and the checksum have four bytes each
    return chunks
