"""What a run reads."""

import os
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xr_mueller._core.chunking import TARGET_CHUNK_BYTES
from xr_mueller._core.cube import without_pint
from xr_mueller._core.duck_arrays import dequantify, get_array_library, is_dask, is_in_memory
from xr_mueller._core.operation import MUELLER
from xr_mueller._core.order import Dims
from xr_mueller._errors import MuellerError, format_names
from xr_mueller._fs.errors import wrap_errors
from xr_mueller._fs.glob import PathSource as Paths
from xr_mueller._fs.nested import open_reference_root
from xr_mueller._fs.path import FsPath, is_local_path
from xr_mueller._fs.patterns import FileGrid, is_pattern, match_pattern
from xr_mueller._io.api import at_paths, listed_paths, open_places
from xr_mueller._io.combine import JOINED_PARTS
from xr_mueller._io.formats import images
from xr_mueller._io.formats.hdf5_links import Survey, files_behind
from xr_mueller._io.formats.zarr import refers
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.stores import UNSETTLED, with_inherited
from xr_mueller._pipeline import fingerprint
from xr_mueller._pipeline.options import FilterOptions

if TYPE_CHECKING:
    import zarr

    from xr_mueller._pipeline.camera import Camera

AnySource: TypeAlias = Paths | xr.Dataset | xr.DataArray | xr.DataTree


class SourceFile(NamedTuple):
    """A part of a source that is appended: one of its files, or else all of it."""

    name: str
    frames: np.ndarray  # its positions along the dimension
    has_mark: bool  # a change to it would show in its size or time
    is_known: bool  # the target has noted it as it is now
    store: FsPath | None  # where it is, if it is a Zarr store that the target does not know


class Source:
    """Paths with the options to open them, or an xarray object.

    With `keep_layout`, a store opens as it is, and the caller applies `var` and `dims`.
    `places` are its files and folders, and `behind` those that they draw on; with `known`, there are no others.
    With an instrument it holds frames, and opens as their matrices. A `grid` of them is also taken without one,
    unless there is a layout to keep.

    Of the files that were `listed`, a source that is appended leaves out those whose marks are among the
    `marks_to_skip`. `skipped` is their number, and `marks` are those of the others.
    """

    def __init__(
        self,
        given: AnySource,
        options: FilterOptions,
        storage_options: Any,
        *,
        keep_layout: bool = False,
        marks_to_skip: Callable[["Source"], list[str]] | None = None,
    ) -> None:
        self.options, self.along = options, options.append
        self.storage_options, self.keep_layout = storage_options, keep_layout
        self.dataset: xr.Dataset | None = None
        self.named: list[FsPath] = []  # the places, if they were given by their paths
        self.known, self.needs_cluster = True, False
        self.unplaced_arrays: list[zarr.Array] = []
        self.skipped = 0
        self.listed, self.known_marks, self.marks = list[str](), list[str](), list[str | None]()
        frames = options.instrument is not None
        if not frames and (options.dark is not None or options.saturation is not None):
            raise MuellerError(
                "The dark signal and the saturation are those of camera frames. "
                "Give their calibration with instrument=, or --instrument."
            )
        self.grid: FileGrid | None = None
        if isinstance(given, xr.Dataset | xr.DataArray | xr.DataTree):
            from xr_mueller._pipeline.origins import trace

            ds = _as_dataset(given, options.group)
            ds = dequantify(ds) if frames else without_pint(ds, options.var, options.dims)
            origins = trace(_with_dask(ds), given.encoding)
            self.dataset, self.places = origins.dataset, origins.places
            self.known, self.needs_cluster = origins.known, origins.needs_cluster
            self.unplaced_arrays = origins.unplaced_arrays
        elif (frames or not keep_layout) and is_pattern(given, storage_options):
            pattern: Any = given[0] if isinstance(given, list | tuple) else given
            self.grid = match_pattern(os.fspath(pattern), storage_options)
            self.places = self.named = self.grid.files
            self.listed = [os.fspath(pattern)]
        else:
            self.listed = listed_paths(given, storage_options)
            if marks_to_skip and options.concat_dim in (None, self.along):
                self.known_marks = marks_to_skip(self)
            self.places = self.named = at_paths(self._choose_paths_to_open(), storage_options)
            if self.marks and images.are_elements(self.named):
                self.marks = []  # none of them can be left out
        self.camera: Camera | None = None
        if frames:
            from xr_mueller._pipeline import camera

            self.camera = camera.Camera(
                options.instrument, options.dark, options.saturation, self.options_for
            )
            self.grid = self.grid or camera.stack_in(self.named)
        if self.grid or frames:
            _refuse_options(name for name in options.reading if self.grid or name == "dims")
        self.behind: list[FsPath] = list(self.camera.files) if self.camera else []
        self.surveys: dict[str, Survey] = {}
        for place in () if self.grid else self.places:
            with wrap_errors(f"Cannot open {place.name!r}", "Check the path, and that you may read it."):
                self.behind += files_behind(place, self.surveys)
                self.behind += [open_reference_root(place)] if refers(place) else []

    def _choose_paths_to_open(self) -> list[str]:
        """If the target holds all files, the last is opened all the same, to compare its form with the target."""
        if not (self.keep_layout and (self.along or len(self.listed) > 1)):
            return self.listed
        marks, known_marks = (
            fingerprint.marks_of(self.listed, self.storage_options, self.options),
            set(self.known_marks),
        )
        to_open = [k for k, mark in enumerate(marks) if mark not in known_marks] or [len(marks) - 1]
        self.marks, self.skipped = [marks[k] for k in to_open], len(marks) - len(to_open)
        return [self.listed[k] for k in to_open]

    def files_along(self, ds: xr.Dataset, noted_marks: Collection[str]) -> list[SourceFile]:
        """Where each file lies in the opened source, along the dimension that is appended."""
        joined = ds.encoding.get(JOINED_PARTS) if self.marks else None
        if joined is None:
            parts = [(self.name, self.named, self.marks, ds.sizes[self.along])]
        else:
            parts = [(self.named[k].name, [self.named[k]], [self.marks[k]], size) for k, size in joined]
        files, start, noted = [], 0, set(noted_marks)
        for name, places, marks, size in parts:
            has_mark = bool(marks) and None not in marks
            is_known = has_mark and noted.issuperset(marks)
            is_zarr = not is_known and len(places) == 1 and places[0].is_zarr()
            store = places[0] if is_zarr else None
            files.append(SourceFile(name, np.arange(start, start + size), has_mark, is_known, store))
            start += size
        return files

    @property
    def name(self) -> str:
        return self.named[0].name if self.named else "the source"

    @property
    def travels(self) -> bool:
        """Whether a cluster must get it in one graph: it depends on that, or each would carry all its data."""
        variables = self.dataset.data_vars.variables.values() if self.dataset is not None else ()
        return self.needs_cluster or any(
            v.chunks is None and v.nbytes > TARGET_CHUNK_BYTES and is_in_memory(v) for v in variables
        )

    def options_for(self, path: Any) -> Any:
        return shared_options(path, self.listed, self.storage_options)

    def has_chosen(self, opened: xr.Dataset) -> bool:
        """Whether its reader has applied `var` and `dims`, and given our own layout."""
        return bool(self.camera) or (self.dataset is None and not opened.encoding.get(UNSETTLED))

    def open(self, chunks: Any) -> xr.Dataset:
        """The data, to be closed by the caller. `chunks` are those of the target."""
        if self.along and isinstance(chunks, Mapping):  # a single frame does not have that dimension yet
            chunks = {dim: size for dim, size in chunks.items() if dim != self.along}
        if self.camera is None:
            return self._stored(chunks, ())
        ds = self._stored(self.camera.chunks_of_frames(chunks), self.camera.dims)
        try:
            return self.camera.matrices(ds, self.options.var)
        except BaseException:
            ds.close()
            raise

    def _stored(self, chunks: Any, frame_dims: Dims) -> xr.Dataset:
        if self.dataset is not None:
            ds = self.dataset.copy()
            ds.set_close(None)
            return ds
        if self.grid is not None:
            from xr_mueller._io.frames import open_frame_files

            return open_frame_files(self.grid, chunks, frame_dims).to_dataset()
        keep_layout = self.keep_layout or bool(frame_dims)
        options = ReadOptions(
            **self.options.reading,
            verbatim=True,
            keep_layout=keep_layout,
            frame_dims=frame_dims,
            surveys=self.surveys,
            along=self.along,
        )
        return open_places(self.places, options, chunks)


def shared_options(path: Any, sources: Iterable[str], storage_options: Any) -> Any:
    """The storage options of sources, for another path. Credentials for one service are not shown to another."""
    scheme = f"{str(path).partition(':')[0]}:"
    return (
        storage_options if all(is_local_path(name) or name.startswith(scheme) for name in sources) else None
    )


def _refuse_options(names: Iterable[str]) -> None:
    if (name := next(iter(names), None)) is not None:
        flag = name.replace("_", "-")
        raise MuellerError(
            f"The source is camera frames, to which {name}= and --{flag} do not apply. Leave that out."
        )


def _with_dask(ds: xr.Dataset) -> xr.Dataset:
    for name, variable in ds.variables.items():
        if variable.chunks is not None and not is_dask(array := variable.data):
            raise MuellerError(
                f"{name!r} is a {get_array_library(array)} array, and a store is written with dask. Give the path of "
                "the source, or open it with chunks={} and without chunked_array_type."
            )
    return ds


def _as_dataset(given: xr.Dataset | xr.DataArray | xr.DataTree, group: str | None) -> xr.Dataset:
    if isinstance(given, xr.DataArray):
        return given.to_dataset(name=MUELLER.name if given.name is None else given.name)
    if isinstance(given, xr.Dataset):
        return given
    nodes = {path.strip("./"): node for path, node in given.subtree_with_keys if node.data_vars}
    if group is None and len(nodes) == 1:
        (group,) = nodes
    if group is None or group.strip("/") not in nodes:
        choices = format_names((path or "/" for path in nodes), "or")
        raise MuellerError(f"A store holds one node of a tree. Choose {choices or 'one'} with group=.")
    groups = {node.path: node for node in given.root.subtree}
    return with_inherited(
        nodes[group.strip("/")].path, lambda path: groups[path].to_dataset() if path in groups else None
    )
