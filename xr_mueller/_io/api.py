"""Open any source, or several, as one lazy Dataset."""

import os
from collections.abc import Hashable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import xarray as xr

from xr_mueller._core.chunked_arrays import with_registered_dask
from xr_mueller._core.chunking import check_chunks
from xr_mueller._core.order import Sizes
from xr_mueller._errors import MuellerError
from xr_mueller._fs.glob import PathSource, expand_paths
from xr_mueller._fs.path import FsPath
from xr_mueller._fs.patterns import FileGrid, is_pattern, match_pattern
from xr_mueller._fs.store_objects import find_store_paths
from xr_mueller._io.combine import choose_join_dim, combine_files
from xr_mueller._io.formats import detect_reader, images, polsarpro
from xr_mueller._io.formats.cod import is_cod_file
from xr_mueller._io.frames import find_frames_shape
from xr_mueller._io.lazy import align_to_stored_chunks, close_all, rechunk
from xr_mueller._io.objects import OBJECT_NAME, XarrayObject, to_dataset
from xr_mueller._io.options import READ_OPTION_NAMES, Decimal, ElementOrder, FormatName, ReadOptions
from xr_mueller._io.raw import SourceData
from xr_mueller._io.read import load_description, read_source
from xr_mueller._io.selection import Selection
from xr_mueller._io.stores import add_matrix_if_needed, apply_layout_options
from xr_mueller._io.study import Study

if TYPE_CHECKING:
    from zarr.abc.store import Store

AnySource: TypeAlias = "PathSource | XarrayObject | Store | Sequence[Store]"
ChunksOption: TypeAlias = Mapping[str, int] | Literal["auto"] | None

# Parsed text images stay in memory up to this size. Later folders are parsed again when they are needed.
_MAX_PARSED_BYTES = 2**28


@dataclass(frozen=True)
class ReadPlan:
    """What the caller will do with a source. It decides which part is opened, and in which dask chunks."""

    chunks: ChunksOption = "auto"
    # Without this, a single file that is not a store uses xarray's lazy indexing instead.
    prefer_dask: bool = True
    # With this, `var` and `dims` are not applied to a store. The result says so in `needs_layout`.
    keep_layout: bool = False
    # A single file that has this dimension is not handed to dask: the caller does that for its new frames only.
    append_dim: str | None = None
    selection: Selection = field(default_factory=Selection)
    study: Study | None = None  # if the paths are the files of a pattern
    bins: Sizes | None = None  # see `chunk_dataset`


def open_mueller(
    path: AnySource,
    *,
    format: FormatName | None = None,
    var: str | None = None,
    dims: str | Sequence[str | int] | None = None,
    group: str | None = None,
    chunks: Mapping[str, int] | Literal["auto"] | None = "auto",
    concat_dim: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    encoding: str | None = None,
    decimal: Decimal | None = None,
    delimiter: str | None = None,
    shape: tuple[int, int] | None = None,
    order: ElementOrder | None = None,
    keep: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """Open Mueller matrices as instruments and lab scripts save them.

    Parameters
    ----------
    path : str, path-like, Zarr store, a list of them, or an xarray object
        A file, a folder, an fsspec URL or a glob. Several sources are joined: a list in its own order,
        the matches of a glob in natural order (``t9`` before ``t10``). In a pattern such as
        ``"study/{sample}/{wavelength}nm/MM.npz"``, each name becomes a dimension. A Zarr store object may be
        Icechunk's, obstore's or one of Zarr's own. An xarray object is treated as a store that is open already.
    format : str, optional
        One of those in the manual, such as ``"table"`` or ``"hdf5"``. By default the content tells.
    var : str, optional
        The array that holds the matrices, or the prefix of their sixteen names, where several could.
    dims : sequence of str or int, optional
        The two dimensions of size 4, row first, or the one of size 16, where the shape leaves a doubt.
        The axes of an array without names are ``"dim_0"``, ``"dim_1"``, ..., or just their numbers.
    group : str, optional
        A group of a Zarr, NetCDF or HDF5 source, a MATLAB struct, a sheet of a workbook, or the band of a
        NISAR product, such as ``"frequencyB"``.
    chunks : mapping of str to int, optional
        Chunk sizes by dimension. Those left out are chosen to suit the source.
    concat_dim : str, optional
        The dimension along which several sources are joined, new or existing. By default it is the
        coordinate in which they differ, or else a new dimension ``file``.
    storage_options : mapping, optional
        Passed to fsspec, for a URL.
    encoding, decimal, delimiter : str, optional
        How text is written, such as ``"cp1251"``, ``","`` and ``";"``. By default the content tells.
    shape : (int, int), optional
        The rows and columns of raw binary images that do not state their size, such as radar planes without headers.
    order : {"row", "column"}, optional
        The order of sixteen values that have no labels, or of twelve, which are the first three rows. By default they
        are taken row by row, and the attribute ``assumed_element_order`` records that. A wrong order transposes the
        matrices, and no test can find that.
    keep : list of str, optional
        Also open these arrays of a ``.mat``, ``.npz`` or HDF5 file, on the dimensions of the pixels.

    Returns
    -------
    xarray.Dataset
        Backed by dask. It has the variable ``mueller_matrix`` with dimensions ``(..., row, col)``, except
        that Zarr and NetCDF keep their own layout if the accessor can use it as it is.
        Elements that the instrument did not measure are NaN, and the attribute ``missing_elements``
        names them.

    Raises
    ------
    MuellerError
        If a source is missing, damaged or ambiguous. The message names the file, and the line if it is text.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> from xr_mueller import open_mueller
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     for (i, j), value in np.ndenumerate(np.eye(4)):
    ...         np.savetxt(pathlib.Path(folder, f"MM_{i + 1}{j + 1}.dat"), np.full((2, 3), value))
    ...     ds = open_mueller(folder)
    >>> dict(ds.mueller_matrix.sizes)
    {'y': 2, 'x': 3, 'row': 4, 'col': 4}
    """
    given: list[Any] = [
        format,
        var,
        dims,
        group,
        concat_dim,
        encoding,
        decimal,
        delimiter,
        shape,
        order,
        keep,
    ]
    options = ReadOptions(*given)
    return with_registered_dask(open_any_source(path, options, ReadPlan(chunks), storage_options))


def open_any_source(
    source: Any, options: ReadOptions, plan: ReadPlan, storage_options: Mapping[str, Any] | None
) -> xr.Dataset:
    """Do the work of `open_mueller`."""
    if isinstance(source, XarrayObject):
        return _open_object(source, options, plan)
    paths = find_store_paths(source)
    if not paths and is_pattern(source, storage_options):
        pattern = get_pattern(source)
        study = to_study(pattern, match_pattern(pattern, storage_options, "file"), storage_options)
        paths, plan = study.grid.files, replace(plan, study=study)
    elif not paths:
        paths = resolve_paths(expand_paths(source, storage_options), storage_options)
    return open_paths(paths, options, plan).ds


def _open_object(obj: XarrayObject, options: ReadOptions, plan: ReadPlan) -> xr.Dataset:
    """Return the object as a lazy Dataset. Closing that leaves the object's files open."""
    for name in READ_OPTION_NAMES:
        if name not in ("var", "dims", "group", "order") and getattr(options, name) is not None:
            raise MuellerError(
                f"The source is an xarray object, to which {name}= does not apply. Leave that out."
            )
    ds = to_dataset(obj, options.group).copy()
    ds.set_close(None)
    data = add_matrix_if_needed(SourceData(ds, is_store=True, needs_layout=True), OBJECT_NAME, options)
    if data.needs_layout:
        data = apply_layout_options(data, OBJECT_NAME, options)
    return _chunk_and_combine([data], [OBJECT_NAME], options, plan).ds


def get_pattern(source: Any) -> str:
    """Return the text of a source for which `is_pattern` is True."""
    return os.fspath(source[0] if isinstance(source, list | tuple) else source)


def to_study(pattern: str, grid: FileGrid, storage_options: Mapping[str, Any] | None) -> Study:
    """Return the files of a pattern as sources of matrices. Raise if they are camera frames."""
    first = grid.files[0]
    if is_cod_file(first) or _is_single_frame(first):
        raise MuellerError(
            "The source is a pattern of camera frames, and no matrices. Give their calibration with --instrument, "
            "or instrument=; or in Python, Polarimeter.reduce(open_frames(pattern))."
        )
    files = [polsarpro.resolve_snap_folder(file) for file in grid.files]
    return Study.from_grid(pattern, grid._replace(files=files), storage_options)


def _is_single_frame(path: FsPath) -> bool:
    """Return True for a file with one image. An array of 4 × 4, or with sixteen columns, holds matrices."""
    shape = find_frames_shape(path)
    if shape is None or len(shape) != 2:
        return False
    return not (path.basename.lower().endswith(".npy") and (shape == (4, 4) or shape[1] == 16))


def resolve_paths(names: Sequence[str], storage_options: Mapping[str, Any] | None) -> list[FsPath]:
    """Return the path that holds the data of each source. For a product of SNAP, that is a folder beside it."""
    return [polsarpro.resolve_snap_folder(FsPath.from_path(name, storage_options)) for name in names]


def open_paths(paths: Sequence[FsPath], options: ReadOptions, plan: ReadPlan) -> SourceData:
    """Open the files, hand them to dask, and join them."""
    with ExitStack() as close_on_error:
        if plan.study is not None and options.concat_dim:
            raise MuellerError(
                "The pattern names the dimensions of the sources. Leave out concat_dim=, or --concat-dim."
            )
        parts = _read_files(paths, options, close_on_error, may_be_elements=plan.study is None)
        data = _join_parts(parts, paths, options, plan)
        if data.needs_layout and not plan.keep_layout:
            data = apply_layout_options(data, paths[0].display_name, options)
        close_on_error.pop_all()
    return data


def _join_parts(
    parts: Sequence[SourceData], paths: Sequence[FsPath], options: ReadOptions, plan: ReadPlan
) -> SourceData:
    """Return one Dataset, whose `close` closes all files."""
    close = partial(close_all, [part.ds for part in parts if part.is_store])
    # A dask chunk is read whole. So each file is selected from before dask gets it, except along the join.
    join_dims: list[Hashable] = []
    if plan.study is not None:
        join_dims = list(plan.study.grid.labels)
    elif plan.selection.dims and (len(parts) > 1 or options.concat_dim):
        join_dims = [options.concat_dim or choose_join_dim(parts, plan.append_dim)]
    parts = [plan.selection.without(join_dims).apply(part) for part in parts]

    first, append_dim = parts[0], plan.append_dim
    if plan.study is not None:
        use_dask = True
    elif len(parts) == 1 and append_dim in first.ds.dims and options.concat_dim in (None, append_dim):
        use_dask = False
    else:
        use_dask = plan.prefer_dask or first.is_store or bool(options.concat_dim) or len(parts) > 1

    if use_dask:
        names = [path.display_name for path in paths[: len(parts)]]
        data = _chunk_and_combine(parts, names, options, plan)
    else:
        data = replace(first, ds=first.ds.copy())
    data = plan.selection.only(join_dims).apply(data)
    data.ds.encoding["source"] = paths[0].path if paths[0].is_local else paths[0].display_name
    data.ds.set_close(close)
    return data


def _read_files(
    paths: Sequence[FsPath], options: ReadOptions, open_files: ExitStack, *, may_be_elements: bool
) -> list[SourceData]:
    """Read each file without dask, and add it to `open_files`. The element files of one image make a single part."""
    may_be_elements = may_be_elements and options.format in (None, "images") and not options.frame_dims
    if may_be_elements and images.are_element_files(paths):
        folder = os.path.dirname(paths[0].display_name) or "."
        return [
            SourceData(load_description(images.list_element_files(paths, folder, options), folder, options))
        ]

    readers = [detect_reader(path, options) for path in paths]
    parts: list[SourceData] = []
    total_bytes = 0
    for path, reader in zip(paths, readers, strict=True):
        part = read_source(path, reader, replace(options, keep_in_memory=total_bytes < _MAX_PARSED_BYTES))
        open_files.callback(part.ds.close)
        parts.append(part)
        total_bytes += part.ds.nbytes
        if part.is_store != parts[0].is_store:
            store, other = (path, paths[0]) if part.is_store else (paths[0], path)
            raise MuellerError(
                f"Cannot join the store {store.quoted_name} and {other.quoted_name}: Zarr and NetCDF files "
                f"combine only with each other. Convert {other.quoted_name} first, or narrow the glob."
            )
    return parts


def _chunk_and_combine(
    parts: Sequence[SourceData], names: Sequence[str], options: ReadOptions, plan: ReadPlan
) -> SourceData:
    """With `options.keep_raw`, no stored chunk is split, since the pipeline checks and cuts its own blocks."""
    chunks = plan.chunks
    lazy_parts = []
    for part, name in zip(parts, names, strict=True):
        part_chunks = chunks
        if isinstance(chunks, Mapping):  # the dimension of the join may not exist yet
            part_chunks = {dim: size for dim, size in chunks.items() if dim in part.ds.dims}
        requested = check_chunks(part_chunks, part.ds.sizes)
        if options.keep_raw:
            requested = align_to_stored_chunks(part.ds, requested)
        # The coordinates of a file that is not a store are in memory already.
        lazy_parts.append(
            part.chunk(
                requested, name, include_coords=part.is_store, merge_first=options.frame_dims, bins=plan.bins
            )
        )

    data = lazy_parts[0]
    if plan.study is not None:
        data = plan.study.combine(lazy_parts)
    elif len(lazy_parts) > 1 or (options.concat_dim and options.concat_dim not in data.ds.dims):
        data = combine_files(lazy_parts, names, options.concat_dim, plan.append_dim)

    requested = {} if options.keep_raw else check_chunks(chunks, data.ds.sizes)
    if requested:
        for variable in data.ds.variables.values():
            if variable.chunks is not None:
                variable.data = rechunk(variable, requested)
    return data
