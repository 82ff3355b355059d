"""Which part of a source a target does not hold yet."""

import re
from collections.abc import Callable, Hashable
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr

from xr_mueller._core.chunking import check_chunks
from xr_mueller._core.coding import FORMAT_ATTR, decode
from xr_mueller._core.formatting import format_label
from xr_mueller._errors import MuellerError, format_names
from xr_mueller._fs.path import FsPath
from xr_mueller._io import raw
from xr_mueller._io.combine import FILE_DIM, combine, get_calendar
from xr_mueller._io.formats import get_reader
from xr_mueller._io.formats.zarr_store import CheckedStore
from xr_mueller._io.lazy import align_to_stored_chunks, chunk_dataset, preferred_chunks
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.read import wrap_open_errors
from xr_mueller._pipeline.append.commit import settled
from xr_mueller._pipeline.manifest import root_digest
from xr_mueller._pipeline.recipe import FORMAT_VERSION, STATUS
from xr_mueller._pipeline.source import Source
from xr_mueller._pipeline.target import ANOTHER

# ---
# A target that is to grow, as it is now.


ANEW = "Or write it anew from all sources, with overwrite=True, or --overwrite, in place of append."


def meant(raw: xr.Dataset) -> xr.Dataset:
    """What the variables of a store stand for."""
    return decode(raw.copy(), conventions=True, measured=())


class Held:
    """`raw` is the store undecoded, `ds` decoded, and `documents` are its files of metadata."""

    def __init__(self, place: FsPath, dim: Hashable) -> None:
        self.place, self.dim = place, dim
        with wrap_open_errors(place):
            settled(place)
            self.digest = root_digest(place)
            store: Any = get_reader("zarr").open(place, ReadOptions())
            raw = xr.Dataset() if store.loose("") else store.open("").ds
            self._refuse_foreign(raw, store.subgroups(""))
            self.raw, self.ds = raw, chunk_dataset(meant(raw), {}, f" of {place.name!r}")
            self.zarr_format = 3 if (place / "zarr.json").is_file() else 2
            self.documents = self._documents()
        self.length: int = raw.sizes[dim]

    def _refuse_foreign(self, raw: xr.Dataset, groups: list[str]) -> None:
        name, version = self.place.name, raw.attrs.get(FORMAT_ATTR)
        if version is None or STATUS not in raw.variables:
            raise MuellerError(f"{name!r} was not written by filter, so nothing is appended to it. {ANOTHER}")
        if version != FORMAT_VERSION:
            raise MuellerError(f"{name!r} has format version {version}. Append with a newer xr-mueller.")
        if groups:
            raise MuellerError(
                f"{name!r} has gained the groups {format_names(groups)}. Move them away first."
            )
        if self.dim not in (dims := raw[STATUS].dims):
            raise MuellerError(
                f"Cannot append along {self.dim!r}: the pixels of {name!r} lie along "
                f"{format_names(dims) or 'no dimension'}. Check the name. {ANEW}"
            )

    def _documents(self) -> dict[str, bytes]:
        found = {}
        for node in ("", *(f"{name}/" for name in self.raw.variables)):
            names = ["zarr.json"] if self.zarr_format == 3 else [".zarray" if node else ".zgroup", ".zattrs"]
            for name in names:
                if (data := (self.place / (node + name)).read_bytes_if_exists()) is not None:
                    found[node + name] = data
        return found

    def consolidated_length(self) -> int:
        with wrap_open_errors(self.place):
            status: Any = zarr.open_group(CheckedStore(self.place), mode="r")[STATUS]
        return int(status.shape[self.raw[STATUS].get_axis_num(self.dim)])

    def chunks(self, name: Hashable) -> dict[Hashable, int]:
        variable = self.raw.variables[name]
        return dict(zip(variable.dims, variable.encoding["chunks"], strict=True))

    def refusal(self, cause: str, cure: str = ANOTHER) -> MuellerError:
        return MuellerError(f"Cannot append to {self.place.name!r}: {cause}. {cure} {ANEW}")


# ---
# Which part of a source a target does not hold yet.


def with_dimension(ds: xr.Dataset, dim: str, name: str) -> xr.Dataset:
    """A single frame becomes a series of one."""
    if dim in ds.dims:
        return ds
    if dim != FILE_DIM and not (dim in ds.variables and not ds[dim].dims):
        raise MuellerError(
            f"Cannot append along {dim!r}: the source has the dimensions {format_names(ds.dims)}, and no such label. "
            f"Check the name. To label each file by its name, add concat_dim={dim!r}, or --concat-dim {dim}."
        )
    joined = combine([chunk_dataset(ds, {}, f" of {name!r}")], [name], dim)
    joined.encoding = ds.encoding
    return joined


def part_of(ds: xr.Dataset, dim: str, frames: np.ndarray, chunks: Any, name: str) -> xr.Dataset:
    """The frames at these rising positions. Dask gets them only now, and so reads no stored chunk before them."""
    first, stop = (int(frames[0]), int(frames[-1]) + 1) if frames.size else (0, 0)
    largest = max(ds.variables.values(), key=lambda variable: variable.size)
    start = first - first % preferred_chunks(largest).get(dim, 1)
    ds = raw.sliced(ds, dim, slice(start, stop))
    ds = chunk_dataset(ds, align_to_stored_chunks(ds, check_chunks(chunks, ds.sizes)), f" of {name!r}")
    has_gaps = len(frames) < stop - first
    return raw.sliced(ds, dim, frames - start if has_gaps else slice(first - start, None))


def unread_before(ds: xr.Dataset, dim: str, start: int, folder: str) -> Callable[[str], bool]:
    """Tells the paths in the folder of a Zarr group that hold nothing from `start` on."""
    first = {}
    for name, variable in ds.data_vars.variables.items():
        if dim in variable.dims and (
            shape := variable.encoding.get("shards") or variable.encoding.get("chunks")
        ):
            axis = variable.dims.index(dim)
            first[name] = axis, start // int(np.max(shape[axis]))

    def unread(path: str) -> bool:
        name, _, key = path.removeprefix(f"{folder}/").partition("/")
        if name not in first or not re.fullmatch(r"(c[./])?\d+([./]\d+)*", key):
            return False
        (axis, index), indices = first[name], re.findall(r"\d+", key)
        return axis < len(indices) and int(indices[axis]) < index

    return unread


def named_by_files(ds: xr.Dataset, source: Source) -> bool:
    """Whether the labels are only the names of the files."""
    dim, opened, given = source.along, [place.name for place in source.named], source.listed
    labels = ds.indexes[dim].tolist() if ds.sizes[dim] == len(opened) and dim in ds.indexes else None
    if labels not in (list(opened), [PurePath(name).name for name in opened]):
        return False
    if len({PurePath(name).name for name in given}) < len(given):
        raise MuellerError(
            f"Cannot append along {dim!r}: the files are labelled by their names, and some share one. "
            f"Rename them, or give each a coordinate {dim!r}."
        )
    return True


def find_in_target(ds: xr.Dataset, held: Held) -> np.ndarray:
    """For each frame of the source, its position in the target, or -1 if it is new."""
    dim = held.dim
    if (dim in ds.indexes) != (dim in held.ds.indexes):
        raise held.refusal(f"only the {'source' if dim in ds.indexes else 'target'} has labels along {dim!r}")
    if dim not in ds.indexes:
        if ds.sizes[dim] < held.length:
            cure = f"Give the whole series, or give it a coordinate {dim!r}."
            raise held.refusal(f"{dim!r} has no labels, and the source is the shorter along it", cure)
        positions = np.arange(ds.sizes[dim])
        return np.where(positions < held.length, positions, -1)
    old, labels = _comparable(held, ds.indexes[dim])
    positions = _match_labels(old, labels)
    is_new = positions < 0
    invalid = is_new & (labels.isna() | labels.duplicated())
    if invalid.any():
        raise held.refusal(
            f"the source has the label {dim}={format_label(labels.values[invalid][0])}, which is none or comes twice",
            "Correct it.",
        )
    series = np.concatenate([old.values[-1:], labels.values[is_new]])
    wrong = _first_out_of_order(old, labels, series, dim)
    if wrong is not None:
        raise held.refusal(
            f"{dim}={format_label(series[wrong])} would come after {format_label(series[wrong - 1])}, out of order",
            "Leave that out of the source.",
        )
    return positions


def _match_labels(old: pd.Index, labels: pd.Index) -> np.ndarray:
    """The position of each label among the old ones, or -1. Labels that repeat are paired in their order."""

    def numbered(index: pd.Index) -> pd.MultiIndex:
        codes = pd.Series(pd.factorize(index)[0])
        return pd.MultiIndex.from_arrays([index, codes.groupby(codes).cumcount()])

    if old.is_unique and labels.is_unique:
        return old.get_indexer(labels)
    return numbered(old).get_indexer(numbered(labels))


def _comparable(held: Held, labels: pd.Index) -> tuple[pd.Index, pd.Index]:
    old = held.ds.indexes[held.dim]
    if len(old) and len(labels) and kind_of(old.values) != kind_of(labels.values):
        raise held.refusal(
            f"its labels along {held.dim!r} are {kind_of(old.values)}, and those of the source are not"
        )
    if {old.dtype, labels.dtype} == {np.dtype("f4"), np.dtype("f8")}:  # or 0.1 would not be 0.1
        return old.astype("f4"), labels.astype("f4")
    return old, labels


def kind_of(values: Any) -> str:
    """What an array holds, in words. Only arrays of one kind can continue each other."""
    kind = values.dtype.kind
    if kind == "O" and (calendar := get_calendar(values)):
        return f"dates of the calendar {calendar!r}"
    return {"M": "dates", "m": "durations"}.get(kind, "numbers" if kind in "biufc" else "text")


def _first_out_of_order(old: pd.Index, labels: pd.Index, series: np.ndarray, dim: Hashable) -> int | None:
    """Numbers and times that run one way must go on so. `series` is the last old label, and then the new ones."""
    if not len(old) or (kind := kind_of(old.values)) == "text":
        return None
    if not (old.is_monotonic_increasing or old.is_monotonic_decreasing):
        return None
    if len(old) > 1:
        rising = old.is_monotonic_increasing
    else:
        rising = kind != "numbers" or dim == "time" or labels.is_monotonic_increasing
    wrong = series[1:] <= series[:-1] if rising else series[1:] >= series[:-1]
    return 1 + int(wrong.argmax()) if wrong.any() else None


def along_part(level: Any, ds: xr.Dataset, part: xr.Dataset, dim: str, frames: np.ndarray) -> Any:
    """A tolerance for the whole source, as one for the part with these frames."""
    if not isinstance(level, xr.DataArray) or dim not in level.dims:
        return level
    if dim in level.indexes and dim in part.indexes and part.indexes[dim].isin(level.indexes[dim]).all():
        return level.sel({dim: part.indexes[dim]})
    return level.isel({dim: frames}) if level.sizes[dim] == ds.sizes[dim] else level
