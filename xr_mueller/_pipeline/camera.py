"""A source of frames: the instrument, the dark signal and the saturation that make matrices of them."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core.duck_arrays import is_chunked, strip_units
from xr_mueller._core.operation import MUELLER, SIDES
from xr_mueller._errors import MuellerError
from xr_mueller._fs.path import FsPath
from xr_mueller._fs.patterns import FileGrid, match_pattern
from xr_mueller._instrument.polarimeter import Polarimeter
from xr_mueller._io.arrays import wrap_read_errors
from xr_mueller._io.frames import find_frames_variable, is_image, open_frame_files
from xr_mueller._io.lazy import chunk_dataset
from xr_mueller._io.read import FRAMES_FROM
from xr_mueller._io.reader import FileSniffer
from xr_mueller._io.stores import beside

LARGEST_COMPARED = 2**29  # bytes


class Camera:
    """`files` are those that it has read, and `facts` their names."""

    def __init__(
        self, instrument: Any, dark: Any, saturation: Any, options_for: Callable[[Any], Any]
    ) -> None:
        self.files: list[FsPath] = []
        self.facts: dict[str, Any] = {}
        if not isinstance(path := instrument, Polarimeter):
            instrument = Polarimeter.open(path, storage_options=options_for(path))
            self.files.append(FsPath.from_path(path, options_for(path)))
            self.facts["instrument"] = self.files[0].basename
        if isinstance(dark, str | os.PathLike):
            grid = match_pattern(os.fspath(dark), options_for(dark))
            self.files += grid.files
            self.facts["dark"] = os.path.basename(os.fspath(dark).partition("?")[0])
            dark = open_frame_files(grid, None)
            dark = dark if grid.labels else dark.compute(scheduler="synchronous")
        self.instrument, self.dims = instrument, instrument.dims
        self.levels = {"dark": 0 if dark is None else dark, "saturation": saturation}

    def options_by_value(self, append: str | None) -> dict[str, Any]:
        """The instrument and the levels, read into memory, so that their values can be compared with others.

        A level stays lazy if it is large, or lies along the dimension that is appended.
        """
        options = {"instrument": self.instrument, **self.levels}
        for name, level in self.levels.items():
            is_lazy = isinstance(level, xr.DataArray) and is_chunked(strip_units(level.data))
            if is_lazy and level.nbytes <= LARGEST_COMPARED and append not in level.dims:
                options[name] = level.compute(scheduler="synchronous" if name in self.facts else None)
        return options

    def matrices(self, ds: xr.Dataset, var: Any) -> xr.Dataset:
        """What is made of the frames, with all else that does not change from frame to frame."""
        var = find_frames_variable(ds.data_vars.variables, self.dims, var, "The source")
        frames = chunk_dataset(ds[[var]], {}, coords=False, together=self.dims)[var]
        reduced = self.instrument.reduce(frames, **self.levels)
        result = beside(ds.drop_dims(self.dims), reduced).assign_attrs(reduced.attrs)
        numbers = {k: v for k, v in self.levels.items() if isinstance(v, int | float | np.number)}
        stated = {"instrument_digest": self.instrument._digest[:16], **numbers, **self.facts}
        result[MUELLER.name].attrs |= stated
        result.encoding = ds.encoding
        result.set_close(ds.close)
        return result

    @staticmethod
    def chunks_of_frames(chunks: Any) -> Any:
        """Those of a target's chunks that frames can have."""
        sides = [axis.name for axis in SIDES]
        return (
            {dim: n for dim, n in chunks.items() if dim not in sides}
            if isinstance(chunks, Mapping)
            else chunks
        )


def stack_in(places: list[FsPath]) -> FileGrid | None:
    """The one file that holds all frames as images, if these places are no stores."""
    if not places:
        return None
    with wrap_read_errors(first := places[0]):
        if first.is_zarr() or not is_image(FileSniffer(first)):
            return None
    if len(places) > 1:
        raise MuellerError(f"{first.name!r} is one of {len(places)} images. {FRAMES_FROM}")
    return FileGrid({}, places)
