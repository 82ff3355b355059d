"""`open_mueller`: any source, or several, as one lazy Dataset."""

import importlib
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import xarray as xr

from xr_mueller._errors import MuellerError
from xr_mueller._labelled import to_matrix
from xr_mueller._labelled.find import find_layout
from xr_mueller._readers.arrays.stored import reading
from xr_mueller._readers.detect import detect_format, is_folder
from xr_mueller._readers.formats import FORMATS
from xr_mueller._readers.options import Options
from xr_mueller._readers.paths import Source, source_paths
from xr_mueller._readers.result import MATRIX, MISSING, SEVERAL
from xr_mueller._stores import open_stores
from xr_mueller._stores.chunking import check_chunks
from xr_mueller._stores.combine import combine
from xr_mueller._stores.lazy import chunked, rechunk
from xr_mueller._stores.place import Place

_HELD = 2**28  # bytes of parsed text images that stay in memory; later folders are parsed again on demand


def open_mueller(
    path: Source,
    *,
    format: str | None = None,
    var: str | None = None,
    dims: str | Sequence[str | int] | None = None,
    group: str | None = None,
    chunks: Mapping[str, int] | str | None = "auto",
    concat_dim: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
) -> xr.Dataset:
    """Open Mueller matrices as instruments and lab scripts save them.

    Parameters
    ----------
    path : str, path-like or a list of them
        A file, a folder, an fsspec URL or a glob. Several sources are joined: a list in its own order,
        the matches of a glob in natural order (``t9`` before ``t10``).
    format : str, optional
        ``"zarr"``, ``"netcdf"``, ``"images"``, ``"table"``, ``"sentech"``, ``"woollam"``, ``"npy"``,
        ``"npz"``, ``"matlab"``, ``"hdf5"``, ``"tiff"`` or ``"polsarpro"``. By default the content tells.
    var : str, optional
        The array that holds the matrices, or the prefix of their sixteen names, where several could.
    dims : sequence of str or int, optional
        The two dimensions of size 4, row first, or the one of size 16, where the shape leaves a doubt.
        The axes of an array without names are ``"dim_0"``, ``"dim_1"``, ..., or just their numbers.
    group : str, optional
        A group of a Zarr, NetCDF or HDF5 source, or a MATLAB struct.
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
        that Zarr and NetCDF keep their own layout unless it takes `var` or `dims` to find the matrix.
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
    options = Options(var, dims, group, encoding, decimal, delimiter)  # type: ignore[arg-type]
    return open_source(path, format, options, concat_dim, storage_options, chunks)


def open_source(
    path: Source,
    format: str | None,
    options: Options,
    concat_dim: str | None,
    storage_options: Mapping[str, Any] | None,
    chunks: Any,
    *,
    dask: bool = True,
) -> xr.Dataset:
    """Without `dask`, a single source that one of our readers opens is left to xarray's lazy indexing."""
    paths = source_paths(path, storage_options)
    places = [Place.of(name, storage_options) for name in paths]
    if format in (None, "images") and (ds := _element_files(places, options)) is not None:
        parts, places = [ds], places[:1]
    else:
        kinds = [detect_format(place, format, encoding=options.encoding) for place in places]
        stores = [name for name, kind in zip(paths, kinds, strict=True) if FORMATS[kind].module is None]
        if len(stores) == len(paths):
            ds = open_stores(
                places, group=options.group, concat_dim=concat_dim, chunks=chunks, twins=options.twins
            )
            return _settled(ds, options)
        if stores:
            other = next(name for name in paths if name not in stores)
            raise MuellerError(
                f"Cannot join the store {stores[0]!r} and {other!r}, which is none. Convert that first, or "
                "narrow the glob."
            )
        parts, held = [], 0
        for place, kind in zip(places, kinds, strict=True):
            parts.append(_read(place, kind, replace(options, hold=held < _HELD)))
            held += parts[-1].nbytes
    ds = _joined(parts, places, concat_dim, chunks) if dask or len(parts) > 1 or concat_dim else parts[0]
    ds.encoding["source"] = places[0].path if places[0].local else places[0].name
    return ds


def _element_files(places: list[Place], options: Options) -> xr.Dataset | None:
    """The image, if the paths are the files of its elements."""
    if len(places) < SEVERAL:
        return None
    from xr_mueller._readers import images

    with reading(places[0]):
        if not images.are_elements(places) or not all(place.is_file() for place in places):
            return None
    return images.read_files(places, os.path.dirname(places[0].name) or ".", options)


def _read(place: Place, kind: str, options: Options) -> xr.Dataset:
    format = FORMATS[kind]
    with reading(place):
        if is_folder(place) != format.folder:
            raise MuellerError(
                f"{place.name!r} is a {'file' if format.folder else 'folder'}, and the format {kind!r} is "
                f"{format.description}. Check the path, or leave out format=, or --format."
            )
        for option in ("group", "dims"):
            if getattr(options, option) and option not in format.takes:
                raise MuellerError(
                    f"{place.name!r} is {format.description}, to which {option}= and --{option} do not apply. "
                    "Leave that out."
                )
        return importlib.import_module(f"{__package__}.{format.module}").read(place, options)


def _joined(parts: list[xr.Dataset], places: list[Place], dim: str | None, chunks: Any) -> xr.Dataset:
    lazy = []
    for part, place in zip(parts, places, strict=True):
        # The dimension along which the parts are joined may not exist yet.
        own = {d: n for d, n in chunks.items() if d in part.dims} if isinstance(chunks, Mapping) else chunks
        # Only the matrix: coordinates are small, and are wanted at once.
        matrix = part[[MATRIX]].reset_coords(drop=True)
        matrix = chunked(matrix, check_chunks(own, part.sizes), f" of {place.name!r}")
        lazy.append(part.assign({MATRIX: matrix.variables[MATRIX]}))
    ds = lazy[0]
    if len(lazy) > 1 or (dim and dim not in ds.dims):
        ds = combine(lazy, [place.name for place in places], dim)
        if missing := dict.fromkeys(name for part in parts for name in part.attrs.get(MISSING, "").split()):
            ds.attrs[MISSING] = " ".join(missing)
    if asked := check_chunks(chunks, ds.sizes):
        ds.variables[MATRIX].data = rechunk(ds.variables[MATRIX], asked)
    return ds


def _settled(ds: xr.Dataset, options: Options) -> xr.Dataset:
    """The store as it is or, where the accessor would not find what was chosen, with that in our layout."""
    if options.var is None and options.dims is None:
        return ds
    layout = find_layout(ds, options.var, options.dims)
    with suppress(MuellerError):
        if find_layout(ds) == layout:
            return ds
    matrix = to_matrix(ds, var=options.var, dims=options.dims)
    rest = ds.drop_vars(layout.names)
    used = {dim for variable in rest.data_vars.values() for dim in variable.dims}
    rest = rest.drop_dims([dim for dim in layout.matrix_dims if dim not in used], errors="ignore")
    # The matrices that were not chosen stay, under names that leave no doubt.
    ours = (MATRIX, *matrix.dims[-2:])
    rest = rest.rename(
        {name: f"other_{name}" for name in ours if name in rest.variables or name in rest.dims}
    )
    settled = rest.assign({MATRIX: matrix})
    settled.encoding = ds.encoding
    settled.set_close(ds.close)
    return settled
