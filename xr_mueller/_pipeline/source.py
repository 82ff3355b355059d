"""The first stage of a run: find out which files a source consists of, and open it.

`list_source` expands what the user gave. `resolve_source` finds every file that the run will read, so that the
target can be checked against them. `open_source` returns the lazy data.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, cast

from xr_mueller._core.chunked_arrays import with_classic_dask_variables
from xr_mueller._core.chunking import TARGET_CHUNK_BYTES
from xr_mueller._core.cube import dequantify_matrices
from xr_mueller._core.duck_arrays import dequantify, get_array_library, is_dask, is_in_memory
from xr_mueller._core.operation import MATRIX_AXES
from xr_mueller._errors import MuellerError, format_names, logger, redact
from xr_mueller._fs.errors import wrap_errors
from xr_mueller._fs.glob import PathSource, expand_paths
from xr_mueller._fs.nested import open_reference_root
from xr_mueller._fs.path import FsPath, is_local_path
from xr_mueller._fs.patterns import FileGrid, is_pattern, match_pattern
from xr_mueller._fs.store_objects import find_store_paths
from xr_mueller._io.api import AnySource, ReadPlan, get_pattern, open_paths, resolve_paths, to_study
from xr_mueller._io.formats.cod import is_cod_file
from xr_mueller._io.formats.geotiff import find_sidecars
from xr_mueller._io.formats.hdf5_links import FileDependencies, find_linked_files
from xr_mueller._io.formats.images import are_element_files
from xr_mueller._io.formats.zarr import is_reference_file
from xr_mueller._io.frames import find_frames_shape, open_frame_files
from xr_mueller._io.objects import OBJECT_NAME, XarrayObject, to_dataset
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.raw import SourceData
from xr_mueller._io.selection import Selection, format_by_dim
from xr_mueller._io.stores import add_matrix_if_needed, add_radar_matrix
from xr_mueller._io.study import Study
from xr_mueller._pipeline.fingerprint import SourceFingerprint, compute_file_ids, take_fingerprint
from xr_mueller._pipeline.options import FilterOptions, StorageOptions

if TYPE_CHECKING:
    from xr_mueller._pipeline.camera import Camera
    from xr_mueller._pipeline.origins import Origins

_MAX_NAMES_IN_HISTORY = 4


@dataclass(frozen=True)
class SourceListing:
    """What the user gave as the source, with globs and patterns expanded."""

    storage_options: StorageOptions
    names: Sequence[str] = ()  # the paths or URLs; for a grid or a study, its pattern
    grid: FileGrid | None = None  # for a pattern of camera frames
    study: Study | None = None  # for a pattern of other sources
    obj: XarrayObject | None = None
    stores: Sequence[FsPath] = ()  # for Zarr store objects, which have no names

    def get_storage_options(self, path: object) -> StorageOptions:
        """Return the storage options for another path. Credentials for one service are not sent to another."""
        scheme = f"{str(path).partition(':')[0]}:"
        is_same_service = all(is_local_path(name) or name.startswith(scheme) for name in self.names)
        return self.storage_options if is_same_service else None


@dataclass(frozen=True)
class FileSelection:
    """Which of the listed files a run opens. An append skips the files that its target holds already."""

    listed: Sequence[str] = ()
    # The id of each opened file (see `compute_file_ids`). Empty if the files cannot be skipped one by one.
    ids: Sequence[str | None] = ()
    n_skipped: int = 0
    # The ids that the target had when the files were chosen.
    known_ids: Collection[str] = ()


@dataclass(frozen=True)
class Source:
    """A source whose files are known, and which is not yet opened."""

    options: FilterOptions
    # Its files and folders. For an xarray object, those that could be found.
    paths: Sequence[FsPath]
    # Other files that the run reads: a calibration, a dark signal, the targets of links, and GDAL's sidecars.
    linked_paths: Sequence[FsPath]
    files: FileSelection
    origins: Origins | None  # for an xarray object
    grid: FileGrid | None  # for frames in image files
    camera: Camera | None  # with an instrument
    # What each HDF5 file depends on, by its path, so that no file is scanned twice.
    hdf5_links: Mapping[str, FileDependencies] = field(default_factory=dict)
    study: Study | None = None  # for a pattern of sources that are no camera frames
    use_ome_metadata: bool = True  # see `ReadOptions`

    @property
    def pattern_labels(self) -> Mapping[str, Any] | None:
        """The labels of each field, if the user gave a pattern."""
        grid = self.grid if self.study is None else self.study.grid
        return None if grid is None else grid.labels

    @property
    def given_paths(self) -> Sequence[FsPath]:
        """The paths, if the user gave the source by them."""
        return self.paths if self.origins is None else ()

    @property
    def name(self) -> str:
        return self.given_paths[0].display_name if self.given_paths else "the source"

    @property
    def has_unknown_paths(self) -> bool:
        """Whether it may read files other than `paths`."""
        if self.origins is None:
            return any(path.is_store_object for path in self.paths)
        return not self.origins.is_complete

    @property
    def needs_cluster(self) -> bool:
        """Whether its data lives on a cluster, or needs a task that only a cluster can run."""
        return self.origins is not None and self.origins.needs_cluster

    @property
    def needs_single_graph(self) -> bool:
        """Whether a cluster must get all tasks at once. With data in memory, each graph would carry all of it."""
        if self.origins is None:
            return False
        variables = self.origins.dataset.data_vars.variables.values()
        return self.needs_cluster or any(
            v.chunks is None and v.nbytes > TARGET_CHUNK_BYTES and is_in_memory(v) for v in variables
        )


def list_source(
    given: AnySource, options: FilterOptions, storage_options: StorageOptions, *, for_filter: bool = False
) -> SourceListing:
    """Expand globs, lists and patterns. `filter` needs matrices, so it takes frames only with an instrument."""
    has_instrument = options.instrument is not None
    if not has_instrument and (options.dark is not None or options.saturation is not None):
        raise MuellerError(
            "The dark signal and the saturation are those of camera frames. "
            "Give their calibration with instrument=, or --instrument."
        )
    if isinstance(given, XarrayObject):
        return SourceListing(storage_options, obj=given)
    stores = find_store_paths(given)
    if stores:
        return SourceListing(storage_options, stores=stores)
    if not is_pattern(given, storage_options):
        return SourceListing(storage_options, expand_paths(cast(PathSource, given), storage_options))

    pattern = get_pattern(given)
    grid = match_pattern(pattern, storage_options, "frame" if has_instrument else "file")
    # `convert` and `export` also take frames. An option for reading matrices shows that they are none.
    may_be_frames = not for_filter and options.read_keywords.keys() <= {"shape"}
    if has_instrument or (may_be_frames and (is_cod_file(grid.files[0]) or find_frames_shape(grid.files[0]))):
        return SourceListing(storage_options, [pattern], grid=grid)
    return SourceListing(storage_options, [pattern], study=to_study(pattern, grid, storage_options))


def resolve_source(
    listing: SourceListing, options: FilterOptions, *, known_ids: Collection[str] | None = None
) -> Source:
    """Find all files that the source reads.

    If `known_ids` is given, the files get ids that a target can record, and those among `known_ids` are skipped.
    """
    origins = None
    files = FileSelection(listing.names)
    if listing.obj is not None:
        origins = _trace_object(listing.obj, options)
        paths = origins.paths
    elif listing.grid is not None:
        paths = listing.grid.files
    elif listing.study is not None:
        paths = listing.study.grid.files
    elif listing.stores:
        paths = list(listing.stores)
    elif known_ids is not None:
        paths, files = _select_new_files(listing, options, known_ids)
    else:
        paths = resolve_paths(listing.names, listing.storage_options)

    camera = None
    grid = listing.grid
    if options.instrument is not None:
        from xr_mueller._pipeline.camera import find_image_stack, open_camera

        camera = open_camera(options, listing.get_storage_options)
        if grid is None and origins is None:
            grid = find_image_stack(paths)
    _check_read_options_apply(options, is_images=grid is not None)

    linked_paths = list(camera.paths) if camera else []
    hdf5_links: dict[str, FileDependencies] = {}
    if grid is None:
        for path in paths:
            with wrap_errors(f"Cannot open {path.quoted_name}", "Check the path, and that you may read it."):
                linked_paths += find_linked_files(path, hdf5_links)
                if path.basename.lower().endswith((".tif", ".tiff")):
                    linked_paths += find_sidecars(path).values()
                if is_reference_file(path):
                    linked_paths.append(open_reference_root(path))
    return Source(
        options,
        paths,
        linked_paths,
        files,
        origins,
        grid,
        camera,
        hdf5_links,
        listing.study,
        not options.names_unnamed_axes,
    )


def _select_new_files(
    listing: SourceListing, options: FilterOptions, known_ids: Collection[str]
) -> tuple[list[FsPath], FileSelection]:
    """If the target holds all files, the last one is opened anyway, to compare its schema with the target's."""
    ids = compute_file_ids(listing.names, listing.storage_options, options)
    known = set(known_ids)
    chosen = [index for index, file_id in enumerate(ids) if file_id not in known] or [len(ids) - 1]
    paths = resolve_paths([listing.names[index] for index in chosen], listing.storage_options)
    # Files that are the elements of one image are needed together.
    chosen_ids = [] if are_element_files(paths) else [ids[index] for index in chosen]
    return paths, FileSelection(listing.names, chosen_ids, len(ids) - len(chosen), known)


def _check_read_options_apply(options: FilterOptions, *, is_images: bool) -> None:
    """Raise for an option that means nothing for camera frames. For image files, that is all but `shape`."""
    for name in options.read_keywords:
        if (is_images and name != "shape") or (name == "dims" and options.instrument is not None):
            flag = name.replace("_", "-")
            raise MuellerError(
                f"The source is camera frames, to which {name}= and --{flag} do not apply. Leave that out."
            )


def _trace_object(obj: XarrayObject, options: FilterOptions) -> Origins:
    """Find the files behind an xarray object. Raise if a chunked variable is not a dask array."""
    from xr_mueller._pipeline.origins import find_origins  # it imports Zarr

    ds = to_dataset(obj, options.group)
    ds = (
        dequantify(ds)
        if options.instrument is not None
        else dequantify_matrices(ds, options.var, options.dims)
    )
    for name, variable in ds.variables.items():
        if variable.chunks is not None and not is_dask(variable.data):
            raise MuellerError(
                f"{name!r} is a {get_array_library(variable.data)} array, and a store is written with dask. "
                "Give the path of the source, or open it with chunks={} and without chunked_array_type."
            )
    return find_origins(with_classic_dask_variables(ds), obj.encoding)


def fingerprint_source(source: Source) -> SourceFingerprint:
    """Record the state of the source's files. An xarray object has no fingerprint that could show a change."""
    group = source.options.group or ""
    if source.origins is not None:
        return take_fingerprint([], [], group)
    if source.grid is not None:
        return take_fingerprint([], [*source.paths, *source.linked_paths], group)
    # Of a single store that is appended, only the chunks of the new frames matter.
    is_growing_store = bool(source.options.append) and len(source.paths) == 1
    return take_fingerprint(source.paths, source.linked_paths, group, list_chunks=not is_growing_store)


def open_source(source: Source, *, for_filter: bool = False) -> SourceData:
    """Open the selected part of the source lazily. Camera frames are reduced. The caller closes the Dataset.

    With `for_filter`, the source must give Mueller matrices. A store then opens as it is, and the caller applies `var`
    and `dims`. Along the append dimension, the caller applies the selection too.
    """
    logger.info("Opening %s (paths: %d, skipped: %d)", source.name, len(source.paths), source.files.n_skipped)
    selection = source.options.selection.without([source.options.append])
    if source.camera is None:
        return _open_stored_data(source, selection, for_filter=for_filter)

    # A calibration or a dark signal fits the whole frames. So along their dimensions, the matrices are selected.
    late_dims = source.camera.list_pixel_dims()
    data = _open_stored_data(source, selection.without(late_dims), for_filter=for_filter)
    try:
        return selection.only(late_dims).apply(source.camera.reduce(data, source.options.var))
    except BaseException:
        data.ds.close()
        raise


def describe_source(source: Source) -> str:
    """Return the words for a target's `history` that name the source, and what is selected of it."""
    names = (
        [path.display_name for path in source.paths] if source.pattern_labels is None else source.files.listed
    )
    words = []
    if names:  # for an xarray object, these are the files from which it was made
        key = "source" if source.origins is None else "derived_from"
        words.append(f"{key}={format_names(names, max_items=_MAX_NAMES_IN_HISTORY)}")
    for name in ("sel", "isel"):
        if getattr(source.options, name):
            words.append(f"{name}={format_by_dim(getattr(source.options, name))}")
    return redact(" ".join(words))


def _open_stored_data(source: Source, selection: Selection, *, for_filter: bool) -> SourceData:
    """Open what the source holds, lazily: matrices, or the frames of a camera."""
    options = source.options
    if source.origins is not None:
        ds = source.origins.dataset.copy()
        ds.set_close(None)  # the user's files stay open
        data = SourceData(ds, needs_layout=True)
        if for_filter and source.camera is None:
            add_matrix = add_radar_matrix if options.order is None else add_matrix_if_needed
            data = add_matrix(data, OBJECT_NAME, ReadOptions(**options.read_keywords))
        return selection.apply(data)

    frame_dims = source.camera.instrument.dims if source.camera else ()
    chunks = _choose_source_chunks(source)
    if source.grid is not None:
        return SourceData(
            open_frame_files(source.grid, chunks, frame_dims, selection, options.image_shape).to_dataset()
        )

    read_options = ReadOptions(
        **options.read_keywords,
        keep_raw=True,
        needs_matrix=for_filter,
        use_ome_metadata=source.use_ome_metadata,
        frame_dims=frame_dims,
        hdf5_links=source.hdf5_links,
    )
    plan = ReadPlan(
        chunks,
        keep_layout=for_filter or bool(frame_dims),
        append_dim=options.append,
        selection=selection,
        study=source.study,
        bins=options.coarsen,
    )
    return open_paths(source.paths, read_options, plan)


def _choose_source_chunks(source: Source) -> dict[Any, int]:
    """Return the chunks of the source that make up the blocks that the user asks for."""
    options = source.options
    # A single frame lacks the append dimension, and camera frames lack the dimensions of the matrix.
    absent_dims = [options.append, *(axis.name for axis in MATRIX_AXES if source.camera)]
    return {dim: size for dim, size in options.get_source_chunks().items() if dim not in absent_dims}
