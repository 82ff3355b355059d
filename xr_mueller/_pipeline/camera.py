"""A source of camera frames: the instrument, the dark signal and the saturation that turn them into matrices."""

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core.chunked_arrays import with_classic_dask_variables
from xr_mueller._core.duck_arrays import is_chunked, strip_units
from xr_mueller._core.operation import MUELLER_OUTPUT
from xr_mueller._errors import MuellerError
from xr_mueller._fs.path import FsPath
from xr_mueller._fs.patterns import FileGrid, match_pattern
from xr_mueller._instrument.polarimeter import Polarimeter
from xr_mueller._io.arrays import wrap_read_errors
from xr_mueller._io.frames import find_frames_variable, is_frame_file, open_frame_files
from xr_mueller._io.lazy import chunk_dataset
from xr_mueller._io.raw import SourceData
from xr_mueller._io.read import FRAMES_SOURCE_HINT
from xr_mueller._io.reader import FileSniffer
from xr_mueller._io.stores import add_matrix
from xr_mueller._pipeline.options import FilterOptions, Level, PathLike, StorageOptions

MAX_HASHED_BYTES = 2**29  # a larger lazy dark signal or saturation is not read for its digest


@dataclass(frozen=True)
class Camera:
    """The options for camera frames, with their files opened."""

    instrument: Polarimeter
    levels: Mapping[str, Any]  # `dark` and `saturation`, as keywords of `Polarimeter.reduce`
    paths: Sequence[FsPath]  # the files from which the instrument and the dark signal were read
    file_names: Mapping[str, str]  # by option, for the options that were given as files

    def load_option_values(self, append_dim: str | None) -> dict[str, Any]:
        """Return the instrument and the levels in memory, so that they can be compared by value.

        A level stays lazy if it is large, or lies along the append dimension.
        """
        values = {"instrument": self.instrument, **self.levels}
        for name, level in self.levels.items():
            if is_lazy_level(level) and level.nbytes <= MAX_HASHED_BYTES and append_dim not in level.dims:
                # The user's own array may need the user's scheduler.
                values[name] = level.compute(scheduler="synchronous" if name in self.file_names else None)
        return values

    def list_pixel_dims(self) -> set[Hashable]:
        """Return the dimensions along which the instrument or a level varies, other than those of the frames."""
        arrays = [self.instrument.generator, self.instrument.analyzer, *self.levels.values()]
        dims = {dim for array in arrays if isinstance(array, xr.DataArray) for dim in array.dims}
        return dims - set(self.instrument.dims)

    def reduce(self, frames: SourceData, var: str | None) -> SourceData:
        """Replace the frames by their matrices. Variables that do not change from frame to frame are kept."""
        ds, frame_dims = frames.ds, self.instrument.dims
        name = find_frames_variable(ds.data_vars.variables, frame_dims, var, "The source")
        intensities = chunk_dataset(ds[[name]], {}, include_coords=False, merge_first=frame_dims)[name]
        reduced = with_classic_dask_variables(self.instrument.reduce(intensities, **self.levels))

        rest = ds.drop_dims(frame_dims)
        result = add_matrix(replace(frames, ds=rest).drop_raw_except(rest.variables), reduced, reduced.attrs)
        numbers = {
            key: level for key, level in self.levels.items() if isinstance(level, int | float | np.number)
        }
        provenance = {"instrument_digest": self.instrument._digest[:16], **numbers, **self.file_names}
        result.ds[MUELLER_OUTPUT.name].attrs |= provenance
        result.ds.set_close(ds.close)
        return result


def open_camera(options: FilterOptions, get_storage_options: Callable[[PathLike], StorageOptions]) -> Camera:
    """Open the calibration and the dark signal, where they are given as files."""
    paths = []
    file_names = {}
    instrument = options.instrument
    assert instrument is not None
    if not isinstance(instrument, Polarimeter):
        path = instrument
        instrument = Polarimeter.open(path, storage_options=get_storage_options(path))
        paths.append(FsPath.from_path(path, get_storage_options(path)))
        file_names["instrument"] = paths[0].basename

    dark = 0 if options.dark is None else options.dark
    if isinstance(dark, str | os.PathLike):
        grid = match_pattern(os.fspath(dark), get_storage_options(dark))
        paths += grid.files
        file_names["dark"] = os.path.basename(os.fspath(dark).partition("?")[0])  # without the query of a URL
        dark = open_frame_files(grid, None, shape=options.image_shape)
        if not grid.labels:  # a single image
            dark = dark.compute(scheduler="synchronous")
    return Camera(instrument, {"dark": dark, "saturation": options.saturation}, paths, file_names)


def is_lazy_level(level: Level | None) -> bool:
    return isinstance(level, xr.DataArray) and is_chunked(strip_units(level.data))


def find_image_stack(paths: Sequence[FsPath]) -> FileGrid | None:
    """Return a grid of one file, if the source is an image file that holds all frames. Return None for stores."""
    if not paths:
        return None
    first = paths[0]
    with wrap_read_errors(first):
        if first.is_zarr() or not is_frame_file(FileSniffer(first)):
            return None
    if len(paths) > 1:
        raise MuellerError(f"{first.quoted_name} is one of {len(paths)} images. {FRAMES_SOURCE_HINT}")
    return FileGrid({}, list(paths))
