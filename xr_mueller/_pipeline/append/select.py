"""Open a target that is to grow, and find the frames of the source that it does not hold yet."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
import zarr

from xr_mueller._core.axes import TIME_DIM
from xr_mueller._core.chunking import ChunkShape, check_chunks
from xr_mueller._core.coding import FORMAT_ATTR, decode_dataset
from xr_mueller._core.formatting import format_label
from xr_mueller._core.order import Sizes
from xr_mueller._errors import MuellerError, format_names, quote_path
from xr_mueller._fs.path import FsPath
from xr_mueller._io.combine import FILE_DIM, combine_files, get_calendar
from xr_mueller._io.formats.zarr import ZarrGroups
from xr_mueller._io.formats.zarr_store import CheckedStore
from xr_mueller._io.lazy import align_to_stored_chunks, chunk_dataset, get_preferred_chunks
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.raw import SourceData
from xr_mueller._io.read import wrap_open_errors
from xr_mueller._pipeline.append.commit import recover_metadata_replace
from xr_mueller._pipeline.fingerprint import PathFilter
from xr_mueller._pipeline.manifest import hash_root_metadata
from xr_mueller._pipeline.recipe import FORMAT_VERSION, STATUS
from xr_mueller._pipeline.source import Source
from xr_mueller._pipeline.target import OTHER_TARGET_HINT

_REWRITE_HINT = "Or write it anew from all sources, with overwrite=True, or --overwrite, in place of append."
_CHUNK_KEY = re.compile(r"(c[./])?\d+([./]\d+)*")  # of Zarr 3 or 2, with either separator


@dataclass(frozen=True)
class ExistingStore:
    """A target as it is before an append."""

    path: FsPath
    dim: str  # the append dimension
    raw: xr.Dataset  # undecoded
    ds: xr.Dataset  # decoded
    zarr_format: Literal[2, 3]
    metadata_files: Mapping[str, bytes]  # of the root and of each array, by their paths in the store
    root_digest: str | None

    @property
    def length(self) -> int:
        return self.raw.sizes[self.dim]

    def get_chunks(self, name: Hashable) -> ChunkShape:
        variable = self.raw.variables[name]
        return dict(zip(variable.dims, variable.encoding["chunks"], strict=True))

    def get_shards(self, name: Hashable) -> ChunkShape:
        """Return the shape of an array's shards. It is empty if the array has none."""
        variable = self.raw.variables[name]
        return dict(zip(variable.dims, variable.encoding.get("shards") or (), strict=False))

    def get_file_shape(self, name: Hashable) -> ChunkShape:
        return self.get_shards(name) or self.get_chunks(name)

    def read_consolidated_length(self) -> int:
        """Return the length as the consolidated metadata has it, which other programs may leave out of date."""
        with wrap_open_errors(self.path):
            status: Any = zarr.open_group(CheckedStore(self.path), mode="r", zarr_format=self.zarr_format)[
                STATUS
            ]
        return int(status.shape[self.raw[STATUS].get_axis_num(self.dim)])

    def make_error(self, cause: str, hint: str = OTHER_TARGET_HINT) -> MuellerError:
        return MuellerError(f"Cannot append to {self.path.quoted_name}: {cause}. {hint} {_REWRITE_HINT}")


def open_existing_store(path: FsPath, dim: str) -> ExistingStore:
    """Open a target. Raise unless `filter` wrote it, and its pixels lie along `dim`."""
    with wrap_open_errors(path):
        recover_metadata_replace(path)
        root_digest = hash_root_metadata(path)
        store = ZarrGroups(path, ReadOptions())
        raw = xr.Dataset() if store.open_unlabeled("") else store.open("").ds
        _check_appendable(raw, store.list_subgroups(""), path.display_name, dim)
        ds = chunk_dataset(decode_target(raw), {}, f" of {path.quoted_name}")
        zarr_format = store.zarr_format
        metadata_files = _read_metadata_files(store.store, raw, zarr_format)
    return ExistingStore(path, dim, raw, ds, zarr_format, metadata_files, root_digest)


def decode_target(raw: xr.Dataset) -> xr.Dataset:
    """Decode the variables of a target by the CF conventions. Valid ranges are not applied."""
    return decode_dataset(raw.copy(), conventions=True, measured=())


def _check_appendable(raw: xr.Dataset, groups: list[str], name: str, dim: str) -> None:
    """Raise unless `filter` wrote the target in our format version, with pixels along `dim`."""
    version = raw.attrs.get(FORMAT_ATTR)
    if version is None or STATUS not in raw.variables:
        raise MuellerError(
            f"{quote_path(name)} was not written by filter, so nothing is appended to it. {OTHER_TARGET_HINT}"
        )
    if version != FORMAT_VERSION:
        raise MuellerError(
            f"{quote_path(name)} has format version {version}. Append with a newer xr-mueller."
        )
    if groups:
        raise MuellerError(
            f"{quote_path(name)} has gained the groups {format_names(groups)}. Move them away first."
        )
    if dim not in raw[STATUS].dims:
        raise MuellerError(
            f"Cannot append along {dim!r}: the pixels of {quote_path(name)} lie along "
            f"{format_names(raw[STATUS].dims) or 'no dimension'}. Check the name. {_REWRITE_HINT}"
        )


def _read_metadata_files(store: CheckedStore, raw: xr.Dataset, zarr_format: int) -> dict[str, bytes]:
    root_names = ["zarr.json"] if zarr_format == 3 else [".zgroup", ".zattrs"]
    array_names = ["zarr.json"] if zarr_format == 3 else [".zarray", ".zattrs"]
    files = {}
    for path in [*root_names, *(f"{array}/{name}" for array in raw.variables for name in array_names)]:
        content = store.read_metadata(path)
        if content is not None:
            files[path] = content
    return files


def add_append_dim(data: SourceData, dim: str, source_name: str) -> SourceData:
    """Turn a single frame into a series of one. A source that has the dimension is returned as it is."""
    ds = data.ds
    if dim in ds.dims:
        return data
    is_scalar_label = dim in ds.variables and not ds[dim].dims
    if dim != FILE_DIM and not is_scalar_label:
        raise MuellerError(
            f"Cannot append along {dim!r}: the source has the dimensions {format_names(ds.dims)}, and no such label. "
            f"Check the name. To label each file by its name, add concat_dim={dim!r}, or --concat-dim {dim}."
        )
    series = combine_files([data.chunk({}, source_name)], [source_name], dim)
    series.ds.encoding = ds.encoding
    return series


def select_frames(
    data: SourceData,
    dim: str,
    frames: np.ndarray,
    chunks: Mapping[Hashable, int] | None,
    bins: Sizes | None,
    source_name: str,
) -> SourceData:
    """Return the frames at these increasing positions. `chunks` and `bins` are those of `chunk_dataset`.

    The data goes to dask only after the earlier chunks are sliced off, so the graph does not grow with the series.
    """
    first, stop = (int(frames[0]), int(frames[-1]) + 1) if frames.size else (0, 0)
    largest = max(data.ds.variables.values(), key=lambda variable: variable.size)
    chunk_start = first - first % get_preferred_chunks(largest).get(dim, 1)
    data = data.isel(dim, slice(chunk_start, stop))
    data = data.chunk(
        align_to_stored_chunks(data.ds, check_chunks(chunks, data.ds.sizes)), source_name, bins=bins
    )
    has_gaps = len(frames) < stop - first
    return data.isel(dim, frames - chunk_start if has_gaps else slice(first - chunk_start, None))


def select_tolerance(
    tolerance: object, ds: xr.Dataset, part: xr.Dataset, dim: str, frames: np.ndarray
) -> object:
    """Turn a tolerance for the whole source `ds` into one for `part`, which has these frames of it."""
    if not isinstance(tolerance, xr.DataArray) or dim not in tolerance.dims:
        return tolerance
    if (
        dim in tolerance.indexes
        and dim in part.indexes
        and part.indexes[dim].isin(tolerance.indexes[dim]).all()
    ):
        return tolerance.sel({dim: part.indexes[dim]})
    if tolerance.sizes[dim] == ds.sizes[dim]:
        return tolerance.isel({dim: frames})
    return tolerance


def make_unread_filter(ds: xr.Dataset, dim: str, start: int, group_folder: str) -> PathFilter:
    """Return a test for the chunk files of a Zarr source that hold only frames before `start`."""
    # For each array: the axis of `dim`, and the index of the first chunk that is read along it.
    first_read: dict[Hashable, tuple[int, int]] = {}
    for name, variable in ds.data_vars.variables.items():
        file_shape = variable.encoding.get("shards") or variable.encoding.get("chunks")
        # A dimension that was selected away would move the axis.
        if dim in variable.dims and file_shape and len(file_shape) == variable.ndim:
            axis = variable.dims.index(dim)
            first_read[name] = axis, start // int(np.max(file_shape[axis]))

    def is_unread(path: str) -> bool:
        name, _, key = path.removeprefix(f"{group_folder}/").partition("/")
        if name not in first_read or not _CHUNK_KEY.fullmatch(key):
            return False
        axis, first_index = first_read[name]
        indices = re.findall(r"\d+", key)
        return axis < len(indices) and int(indices[axis]) < first_index

    return is_unread


def is_labelled_by_file_names(ds: xr.Dataset, source: Source, dim: str) -> bool:
    """Return True if the labels along `dim` are just the names of the files. Raise if two files share a name."""
    opened = [path.display_name for path in source.given_paths]
    if ds.sizes[dim] != len(opened) or dim not in ds.indexes:
        return False
    if ds.indexes[dim].tolist() not in (opened, [PurePath(name).name for name in opened]):
        return False
    if len({PurePath(name).name for name in source.files.listed}) < len(source.files.listed):
        raise MuellerError(
            f"Cannot append along {dim!r}: the files are labelled by their names, and some share one. "
            f"Rename them, or give each a coordinate {dim!r}."
        )
    return True


def find_frames_in_target(ds: xr.Dataset, store: ExistingStore) -> np.ndarray:
    """Return, for each frame of the source, its position in the target, or -1 if it is new."""
    dim = store.dim
    has_labels = dim in ds.indexes
    if has_labels != (dim in store.ds.indexes):
        raise store.make_error(f"only the {'source' if has_labels else 'target'} has labels along {dim!r}")
    if has_labels:
        return _find_labels_in_target(ds.indexes[dim], store)

    if ds.sizes[dim] < store.length:
        raise store.make_error(
            f"{dim!r} has no labels, and the source is the shorter along it",
            f"Give the whole series, or give it a coordinate {dim!r}.",
        )
    positions = np.arange(ds.sizes[dim])
    return np.where(positions < store.length, positions, -1)


def _find_labels_in_target(labels: pd.Index, store: ExistingStore) -> np.ndarray:
    """Return the position of each label in the target, or -1 for a new one. Raise if a new one cannot be added."""
    dim, old = store.dim, store.ds.indexes[store.dim]
    if len(old) and len(labels) and describe_kind(old.values) != describe_kind(labels.values):
        raise store.make_error(
            f"its labels along {dim!r} are {describe_kind(old.values)}, and those of the source are not"
        )
    if {old.dtype, labels.dtype} == {np.dtype("f4"), np.dtype("f8")}:  # or 0.1 would not equal 0.1
        old, labels = old.astype("f4"), labels.astype("f4")

    positions = _match_labels(old, labels)
    is_new = positions < 0
    is_invalid = is_new & (labels.isna() | labels.duplicated())
    if is_invalid.any():
        label = format_label(labels.values[is_invalid][0])
        raise store.make_error(
            f"the source has the label {dim}={label}, which is none or comes twice", "Correct it."
        )
    _check_order(old, labels, labels.values[is_new], store)
    return positions


def _match_labels(old: pd.Index, labels: pd.Index) -> np.ndarray:
    """Return the position of each label among the old ones, or -1. Labels that repeat are paired in their order."""

    def number_repeats(index: pd.Index) -> pd.MultiIndex:
        codes = pd.Series(pd.factorize(index)[0])
        return pd.MultiIndex.from_arrays([index, codes.groupby(codes).cumcount()])

    if old.is_unique and labels.is_unique:
        return old.get_indexer(labels)
    return number_repeats(old).get_indexer(number_repeats(labels))


def _check_order(old: pd.Index, labels: pd.Index, new_labels: np.ndarray, store: ExistingStore) -> None:
    """Raise if the target's numbers or times are monotonic, and the new labels do not continue them."""
    kind = describe_kind(old.values)
    if not len(old) or kind == "text" or not (old.is_monotonic_increasing or old.is_monotonic_decreasing):
        return
    if len(old) > 1:
        is_increasing = old.is_monotonic_increasing
    else:
        is_increasing = kind != "numbers" or store.dim == TIME_DIM or labels.is_monotonic_increasing
    series = np.concatenate([old.values[-1:], new_labels])
    is_wrong = series[1:] <= series[:-1] if is_increasing else series[1:] >= series[:-1]
    if is_wrong.any():
        index = int(is_wrong.argmax())
        before, after = format_label(series[index]), format_label(series[index + 1])
        raise store.make_error(
            f"{store.dim}={after} would come after {before}, out of order", "Leave that out of the source."
        )


def describe_kind(values: np.ndarray) -> str:
    """Say in words what an array holds. Only arrays of the same kind can continue each other."""
    kind = values.dtype.kind
    if kind == "O" and get_calendar(values):
        return f"dates of the calendar {get_calendar(values)!r}"
    if kind in "biufc":
        return "numbers"
    return {"M": "dates", "m": "durations"}.get(kind, "text")
