"""Read one source: call its reader, decode what the reader describes, and find the matrix."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import xarray as xr

from xr_mueller._core.coding import RawDataset, decode_masks, decode_measurements
from xr_mueller._core.cube import find_free_name
from xr_mueller._core.layout import MatrixFinder, split_variables
from xr_mueller._core.names import AllowedGaps, order_elements
from xr_mueller._core.operation import MUELLER_OUTPUT
from xr_mueller._core.order import Dims
from xr_mueller._core.radar_planes import find_radar_planes
from xr_mueller._errors import MuellerError, quote_path
from xr_mueller._fs.errors import wrap_errors
from xr_mueller._fs.path import CHECK_URL_HINT, FsPath
from xr_mueller._gc import pause_gc
from xr_mueller._io import radar
from xr_mueller._io.arrays import wrap_read_errors
from xr_mueller._io.assemble import assemble_matrix
from xr_mueller._io.groups import find_group, open_group
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.raw import SourceData
from xr_mueller._io.reader import Arrays, FileDescription, FileSniffer, Groups, Listing, RawPlanes, Reader
from xr_mueller._io.stores import decode_store
from xr_mueller._io.unlabeled import UnlabeledArrays

FRAMES_SOURCE_HINT = (
    "With an instrument, give the frames by a pattern such as 'scan/{g}_{a}.png', in a Zarr or NetCDF store, or as "
    "a DataArray."
)


def read_source(path: FsPath, reader: Reader, options: ReadOptions) -> SourceData:
    """Open one source lazily, without dask. A store keeps its own layout. Any other source gets ours."""
    if reader.kind != "store":
        return SourceData(_read_file(path, reader, options))
    _check_options_apply(path, reader, options, ["shape"])
    with wrap_open_errors(path):
        store = reader.open_store(path, options)
        try:
            return _read_store(store, path, options)
        except BaseException:
            store.close()  # a notebook keeps the last error, and with it the open file
            raise


def _read_store(store: Groups, path: FsPath, options: ReadOptions) -> SourceData:
    group = find_group(store, path.display_name, options.group)
    unlabeled = store.open_unlabeled(group)
    if unlabeled:
        _check_no_frames_expected(path, options, "a store without names for its dimensions")
        return SourceData(load_description(unlabeled, path.display_name, options))
    if options.keep:
        raise MuellerError(
            f"{path.quoted_name} is a store, which keeps all its variables. Leave out keep=, or --keep."
        )
    return decode_store(open_group(store, path.display_name, group), path.display_name, options)


def load_description(description: FileDescription, file: str, options: ReadOptions) -> xr.Dataset:
    """Return the Mueller matrices that a reader describes, decoded and in our layout.

    Only the arrays that hold the matrix are read and decoded. `file` names the source in messages.
    """
    if isinstance(description, Arrays):
        return _load_arrays(description, file, options)
    if isinstance(description, RawPlanes):
        return _decode_planes(description)
    if isinstance(description, Listing):
        return _load_listing(description, file, options)
    return _decode_matrix(_as_raw_dataset(description), file)


def wrap_open_errors(path: FsPath) -> AbstractContextManager[None]:
    """Turn a failure to open a store into a MuellerError that names the store."""
    hint = "It is damaged or not readable." if path.is_local else CHECK_URL_HINT
    return wrap_errors(f"Cannot open {path.quoted_name}", hint)


def _read_file(path: FsPath, reader: Reader, options: ReadOptions) -> xr.Dataset:
    """Open a file or a folder that is not a store."""
    _check_no_frames_expected(path, options, reader.description)
    with wrap_read_errors(path):
        _check_reader_applies(path, reader, options)
        if "var" not in reader.supported_options:  # the format holds one matrix, whatever the user calls it
            options = replace(options, var=None)
        # Parsing text makes an object for each line, and the garbage collector would visit them all many times.
        with pause_gc() if reader.kind == "text" else nullcontext():
            return load_description(reader.open_file(path, options), path.display_name, options)


def _check_no_frames_expected(path: FsPath, options: ReadOptions, description: str) -> None:
    if options.frame_dims:
        raise MuellerError(f"{path.quoted_name} is {description}. {FRAMES_SOURCE_HINT}")


def _check_reader_applies(path: FsPath, reader: Reader, options: ReadOptions) -> None:
    """Raise if the reader needs a folder and gets a file, or the reverse, or if an option does not apply to it."""
    is_folder = FileSniffer(path).is_folder
    if is_folder != (reader.kind == "folder"):
        raise MuellerError(
            f"{path.quoted_name} is a {'folder' if is_folder else 'file'}, and the format {reader.name!r} is "
            f"{reader.description}. Check the path, or leave out format=, or --format."
        )
    _check_options_apply(path, reader, options, ("group", "dims", "shape", "keep"))


def _check_options_apply(path: FsPath, reader: Reader, options: ReadOptions, names: Sequence[str]) -> None:
    for option in names:
        if getattr(options, option) and option not in reader.supported_options:
            raise MuellerError(
                f"{path.quoted_name} is {reader.description}, to which {option}= and --{option} do not apply. "
                "Leave that out."
            )


def _load_arrays(arrays: Arrays, file: str, options: ReadOptions) -> xr.Dataset:
    """Find a radar matrix or a Mueller matrix among a file's arrays, and return it in our layout."""
    unlabeled = UnlabeledArrays(arrays, file, options)
    found = find_radar_planes(unlabeled.data, unlabeled.labels, options.var, options.dims, file)
    if found is not None:
        ds = _decode_planes(RawPlanes(found.matrix, unlabeled.select_planes(found.planes)))
    else:
        raw, matrix_dims = unlabeled.select_matrix()
        ds = _decode_matrix(raw, file, matrix_dims)
        if arrays.has_padded_shapes:
            ds = ds.squeeze([dim for dim, size in ds.sizes.items() if size == 1 and dim not in ds.coords])
    return _add_kept_arrays(ds, unlabeled) if options.keep else ds


def _add_kept_arrays(ds: xr.Dataset, unlabeled: UnlabeledArrays) -> xr.Dataset:
    """Add the arrays that `keep` names, in the chunks of the matrix."""
    matrix = ds.variables[MUELLER_OUTPUT.name]
    kept = unlabeled.select_kept({dim: matrix.sizes[dim] for dim in matrix.dims[:-2]})
    chunks = matrix.encoding["preferred_chunks"]
    for name, variable in kept.items():
        if name not in ds.coords:  # a vector such as the wavelength is there already
            variable.encoding["preferred_chunks"] = {dim: chunks[dim] for dim in variable.dims}
            ds[find_free_name(name, {*ds.variables, *ds.dims})] = variable
    return ds


def _load_listing(listing: Listing, file: str, options: ReadOptions) -> xr.Dataset:
    """Choose the columns or files that hold the matrix, read only those, and return the matrix in our layout."""
    elements = listing.read(_choose_elements(listing, file, options))
    return _decode_matrix(_as_raw_dataset(elements), file, sparse=listing.is_sparse)


def _choose_elements(listing: Listing, file: str, options: ReadOptions) -> Sequence[str]:
    """Return the names of the elements of one matrix, row by row."""
    gaps = _get_allowed_gaps(sparse=listing.is_sparse)
    names = listing.names
    if not listing.is_sparse:
        chosen = set(MatrixFinder(dict.fromkeys(names), {}, options.var, None, file, gaps).choose_arrays())
        names = [name for name in names if name in chosen]
    where = f"{quote_path(file)}, line {listing.line}" if listing.line else quote_path(file)
    return [name for name in order_elements(names, where, gaps) if name]


def _get_allowed_gaps(*, sparse: bool) -> AllowedGaps:
    return "any" if sparse else "planned"


def _as_raw_dataset(ds: xr.Dataset | RawDataset) -> RawDataset:
    return ds if isinstance(ds, RawDataset) else RawDataset(ds)


def _decode_matrix(
    raw: RawDataset, file: str, matrix_dims: Dims | None = None, *, sparse: bool = False
) -> xr.Dataset:
    """Decode a Dataset whose data variables are one matrix or its elements, and return it in our layout."""
    ds = decode_measurements(raw)
    gaps = _get_allowed_gaps(sparse=sparse)
    layout = MatrixFinder(*split_variables(ds), None, matrix_dims, file, gaps).find_layout(
        tuple(ds.data_vars)
    )
    return assemble_matrix(ds, layout, file, sparse=sparse, storage=raw.storage, masks=decode_masks(raw))


def _decode_planes(planes: RawPlanes) -> xr.Dataset:
    """Decode the planes of a radar matrix, and return its Mueller matrices."""
    raw = planes.raw
    return radar.convert_planes(planes.matrix, decode_measurements(raw), raw.storage, decode_masks(raw))
