"""`open_frames`: the files of a camera as one lazy array."""

import os
from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from xr_mueller._compat.xarray import Key, as_lazy_array, spans
from xr_mueller._core import chunking
from xr_mueller._core.coding import CALIBRATION
from xr_mueller._core.operation import AS_INPUT, Output
from xr_mueller._core.order import Dims, Variables
from xr_mueller._errors import MuellerError, format_names
from xr_mueller._fs.glob import check_path
from xr_mueller._fs.path import FsPath, map_paths
from xr_mueller._fs.patterns import FileGrid, match_pattern
from xr_mueller._io.arrays import UNIT, check_sizes, described, wrap_read_errors
from xr_mueller._io.checks import DEPTH_ATTR, FLOATING_POINT, check_depths
from xr_mueller._io.formats import images, tiff
from xr_mueller._io.formats import numpy as npy
from xr_mueller._io.lazy import align_to_stored_chunks, chunk_dataset, rechunk
from xr_mueller._io.read import unpacked
from xr_mueller._io.reader import FileSniffer

INTENSITY = Output("intensity", "intensity", AS_INPUT)
FRAME = "frame"
_CHANNEL, _MOST_CHANNELS = "channel", 4


def open_frames(
    pattern: str | os.PathLike[str],
    *,
    chunks: Mapping[str, int] | Literal["auto"] | None = "auto",
    storage_options: Mapping[str, Any] | None = None,
) -> xr.DataArray:
    """Open the frames of a camera, lazily and in their own dtype: PNG, TIFF or ``.npy``.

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

    Returns
    -------
    xarray.DataArray
        With the dimensions of the pattern, then ``frame`` if each file is a stack, then ``y`` and ``x``.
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
    return open_frame_files(match_pattern(path, storage_options), chunks)


def open_frame_files(grid: FileGrid, chunks: Any, together: Dims = ()) -> xr.DataArray:
    """The dimensions that are needed `together` are the first to be joined into chunks."""
    files = map_paths(_File.at, grid.files)
    _check_alike(files)
    inner = files[0].dims
    if taken := [name for name in grid.labels if name in (*inner, INTENSITY.name)]:
        raise MuellerError(
            f"The frames need the name {format_names(taken)} themselves. Choose another in the pattern."
        )
    lead = tuple(map(len, grid.labels.values()))
    variable = xr.Variable(
        (*grid.labels, *inner), as_lazy_array(_Stack(files, lead)), {"long_name": INTENSITY.long_name}
    )
    if files[0].depth not in (None, FLOATING_POINT):
        variable.attrs[DEPTH_ATTR] = files[0].depth
    variable.encoding["preferred_chunks"] = dict(zip(inner, files[0].unit, strict=False))
    ds = xr.Dataset({INTENSITY.name: variable}, grid.labels)
    asked = chunking.check_chunks(chunks, ds.sizes)
    where = f" of {grid.files[0].name!r}" + " and the others" * (len(files) > 1)
    frames = chunk_dataset(ds, align_to_stored_chunks(ds, asked), where, together=together)[
        INTENSITY.name
    ].drop_encoding()
    return frames.copy(data=rechunk(frames.variable, asked)) if asked else frames


def is_image(probe: FileSniffer) -> bool:
    return (
        probe.head.startswith(images.PNG_MAGIC)
        or npy.NPY.guess_can_open(probe)
        or tiff.TIFF.guess_can_open(probe)
    )


class _File(NamedTuple):
    """One frame or a stack of them. `variable` ends in an axis of channels, or has none."""

    place: FsPath
    variable: xr.Variable
    unit: tuple[int, ...]
    depth: str | None  # None where the file does not state a camera's depth

    @classmethod
    def at(cls, place: FsPath) -> "_File":
        depth: str | None = None
        with wrap_read_errors(place):
            if not is_image(probe := FileSniffer(place)):
                raise MuellerError(
                    f"{place.name!r} is no PNG, TIFF or .npy file, or its start is damaged. Save the frames as one of "
                    "those, without lossy compression."
                )
            if probe.head.startswith(images.PNG_MAGIC):
                image = images.Png(place, probe.head)
                variable = described(image, {2: _CHANNEL})
                depth = image.depth
            elif npy.NPY.guess_can_open(probe):
                array = npy.open_array(place)
                coloured = len(array.shape) == 3 and array.shape[2] <= _MOST_CHANNELS
                variable = described(array, {2: _CHANNEL} if coloured else {})
            else:
                variable, depth = tiff.open_plane(place, {}, samples=_CHANNEL)
        unit = dict(zip(variable.dims, variable.encoding[UNIT], strict=True))
        if variable.attrs or CALIBRATION in variable.encoding:
            variable = unpacked(xr.Dataset({FRAME: variable})).variables[FRAME]
        variable = variable.transpose(..., _CHANNEL, missing_dims="ignore")
        lone = [
            dim
            for dim in variable.dims[: -3 if _CHANNEL in variable.dims else -2]
            if variable.sizes[dim] == 1
        ]
        variable = variable.squeeze(lone) if lone else variable
        file = cls(place, variable, tuple(unit[dim] for dim in variable.dims), depth)
        if len(file.shape) not in (2, 3) or not variable.size or variable.dtype.kind not in "iuf":
            raise MuellerError(
                f"{place.name!r} holds {variable.dtype} values of shape {variable.shape}. "
                "Give an image of intensities, or one stack of them."
            )
        return file

    @property
    def channels(self) -> int:
        return self.variable.sizes.get(_CHANNEL, 0)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.variable.shape[: -1 if self.channels else None]

    @property
    def dims(self) -> Dims:
        return (FRAME, "y", "x")[-len(self.shape) :]

    @property
    def dtype(self) -> np.dtype:
        return self.variable.dtype.newbyteorder("=")

    def read(self, key: Key = ()) -> np.ndarray:
        """Grey that was saved as colour loses nothing. Anything else is for the user to decide."""
        values = self.variable[key].to_numpy()
        if not self.channels:
            return values
        colours = values[..., : self.channels - (self.channels in (2, 4))]
        opaque = np.iinfo(values.dtype).max if values.dtype.kind in "iu" else 1
        grey = np.broadcast_to(values[..., :1], colours.shape)
        if (
            not np.array_equal(colours, grey, equal_nan=True)
            or (values[..., colours.shape[-1] :] != opaque).any()
        ):
            raise MuellerError(
                f"{self.place.name!r} is a colour image: its {self.channels} channels differ. Save one channel as a "
                "grey image, or load them yourself, as a DataArray with a dimension for the colour."
            )
        return values[..., 0]


def _check_alike(files: list[_File]) -> None:
    for file in {file.channels: file for file in reversed(files) if file.channels > 1}.values():
        file.read()  # so that colour is refused now, and not when the work is under way
    check_sizes({file.place.name: file.shape for file in files}, "frames")
    ((usual, _),) = Counter(file.dtype for file in files).most_common(1)
    if odd := next((file for file in files if file.dtype != usual), None):
        raise MuellerError(
            f"The frames differ in type: {odd.place.name!r} is {odd.dtype}, and most are {usual}. "
            "Their values may be on different scales. Save all at one depth."
        )
    check_depths({file.place.name: file.depth for file in files}, "frames")


class _Stack:
    def __init__(self, files: list[_File], lead: tuple[int, ...]) -> None:
        self.files, self.numbers = files, np.arange(len(files)).reshape(lead)
        self.shape, self.dtype = (*lead, *files[0].shape), files[0].dtype

    def __getitem__(self, key: Key) -> np.ndarray:
        lead = self.numbers.ndim
        block = np.empty([len(span) for span in spans(key, self.shape)], self.dtype)
        for index, number in np.ndenumerate(self.numbers[key[:lead]]):
            block[index] = self.files[number].read(key[lead:])
        return block


def find_frames_variable(data: Variables, dims: Dims, var: Hashable | None, whose: str) -> Hashable:
    """The name of the variable that holds frames along `dims`. One along those alone may be their angles."""
    if var is not None:
        if var not in data:
            raise MuellerError(
                f"{whose} has no variable {var!r}. Choose {format_names(data, 'or')} for var, or --var."
            )
        return var
    found = [name for name, variable in data.items() if {*dims} <= {*variable.dims}]
    found = [name for name in found if data[name].ndim > len(dims)] or found
    if len(found) > 1:
        raise MuellerError(f"{whose} has frames in {format_names(found)}. Choose one with var=, or --var.")
    if not found:
        shown = format_names((f"{name}({', '.join(map(str, v.dims))})" for name, v in data.items()), most=6)
        raise MuellerError(
            f"{whose} has no frames along the instrument's {format_names(dims)}; it has {shown or 'no variables'}. "
            "Rename the dimensions of the frames, or give their instrument."
        )
    return found[0]
