"""`open_mueller`: any source, or several, as one lazy Dataset."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import xarray as xr

from xr_mueller._core.chunking import check_chunks
from xr_mueller._errors import MuellerError
from xr_mueller._fs.glob import PathSource, expand_paths
from xr_mueller._fs.path import FsPath
from xr_mueller._fs.patterns import is_pattern
from xr_mueller._io import read as contents
from xr_mueller._io import stores as kept
from xr_mueller._io.combine import combine
from xr_mueller._io.formats import detect_reader, images, polsarpro
from xr_mueller._io.lazy import align_to_stored_chunks, chunk_dataset, close_all, rechunk
from xr_mueller._io.options import Decimal, FormatName, ReadOptions
from xr_mueller._io.read import Contents

_HELD = 2**28  # bytes of parsed text images that stay in memory; later folders are parsed again on demand


def open_mueller(
    path: PathSource,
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
) -> xr.Dataset:
    """Open Mueller matrices as instruments and lab scripts save them.

    Parameters
    ----------
    path : str, path-like or a list of them
        A file, a folder, an fsspec URL or a glob. Several sources are joined: a list in its own order,
        the matches of a glob in natural order (``t9`` before ``t10``).
    format : str, optional
        One of those in the manual, such as ``"table"`` or ``"hdf5"``. By default the content tells.
    var : str, optional
        The array that holds the matrices, or the prefix of their sixteen names, where several could.
    dims : sequence of str or int, optional
        The two dimensions of size 4, row first, or the one of size 16, where the shape leaves a doubt.
        The axes of an array without names are ``"dim_0"``, ``"dim_1"``, ..., or just their numbers.
    group : str, optional
        A group of a Zarr, NetCDF or HDF5 source, a MATLAB struct, or a sheet of a workbook.
    chunks : mapping of str to int, optional
        Chunk sizes by dimension. Those left out are chosen to suit the source.
    concat_dim : str, optional
        The dimension along which several sources are joined, new or existing. By default it is the
        coordinate in which they differ, or else a new dimension ``file``.
    storage_options : mapping, optional
        Passed to fsspec, for a URL.
    encoding, decimal, delimiter : str, optional
        How text is written, such as ``"cp1251"``, ``","`` and ``";"``. By default the content tells.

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
    options = ReadOptions(format, var, dims, group, concat_dim, encoding, decimal, delimiter)  # type: ignore[arg-type]
    return open_places(places_of(path, storage_options), options, chunks)


def places_of(path: PathSource, storage_options: Mapping[str, Any] | None) -> list[FsPath]:
    return at_paths(listed_paths(path, storage_options), storage_options)


def listed_paths(path: PathSource, storage_options: Mapping[str, Any] | None) -> list[str]:
    if is_pattern(path, storage_options):
        raise MuellerError(
            "The source is a pattern of camera frames, and no matrices. Give their calibration with --instrument, "
            "or instrument=; or in Python, Polarimeter.reduce(open_frames(pattern))."
        )
    return expand_paths(path, storage_options)


def at_paths(names: list[str], storage_options: Mapping[str, Any] | None) -> list[FsPath]:
    return [polsarpro.data_folder(FsPath.from_path(name, storage_options)) for name in names]


def open_places(places: list[FsPath], options: ReadOptions, chunks: Any, *, dask: bool = True) -> xr.Dataset:
    """Without `dask`, a single source that is no store is left to xarray's lazy indexing."""
    if options.format in (None, "images") and not options.frame_dims and images.are_elements(places):
        folder = os.path.dirname(places[0].name) or "."
        read = [Contents(contents.of_description(images.listed(places, folder, options), folder, options))]
    else:
        read = _read_all(places, options)
    parts, stores = [each.dataset for each in read], read[0].kept
    ds, names = parts[0].copy(), [place.name for place in places[: len(parts)]]
    # Of one series that is appended, dask is given only the new part.
    later = len(parts) == 1 and options.along in ds.dims and options.concat_dim in (None, options.along)
    if not later and (dask or stores or options.concat_dim or len(parts) > 1):
        ds = _joined(parts, names, options, chunks, stores)
    ds.encoding["source"] = places[0].path if places[0].is_local else places[0].name
    ds.set_close(partial(close_all, parts if stores else []))
    return kept.settled(ds, options, places[0].name) if stores and not read[0].gained else ds


def _read_all(places: list[FsPath], options: ReadOptions) -> list[Contents]:
    """All must be stores, or none."""
    read, held = list[Contents](), 0
    for place, format in [(place, detect_reader(place, options)) for place in places]:
        read.append(new := contents.read(place, format, replace(options, hold=held < _HELD)))
        held += new.dataset.nbytes
        if new.kept != read[0].kept:
            close_all(each.dataset for each in read)
            store, other = (place, places[0]) if new.kept else (places[0], place)
            raise MuellerError(
                f"Cannot join the store {store.name!r} and {other.name!r}, which is none. Convert that "
                "first, or narrow the glob."
            )
    return read


def _joined(
    parts: list[Any], names: list[str], options: ReadOptions, chunks: Any, stores: bool
) -> xr.Dataset:
    lazy, dim = [], options.concat_dim
    for part, name in zip(parts, names, strict=True):
        # The dimension along which the parts are joined may not exist yet.
        own = {d: n for d, n in chunks.items() if d in part.dims} if isinstance(chunks, Mapping) else chunks
        asked = check_chunks(own, part.sizes)
        asked = align_to_stored_chunks(part, asked) if options.verbatim else asked
        # The coordinates of what is no store have been read.
        lazy.append(chunk_dataset(part, asked, f" of {name!r}", coords=stores, together=options.frame_dims))
    ds = (
        combine(lazy, names, dim, options.along)
        if len(lazy) > 1 or (dim and dim not in lazy[0].dims)
        else lazy[0]
    )
    if (asked := check_chunks(chunks, ds.sizes)) and not options.verbatim:
        for variable in ds.variables.values():
            if variable.chunks is not None:
                variable.data = rechunk(variable, asked)
    return ds
