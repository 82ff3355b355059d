"""The formats that a run can write, and the interface of their writers. Each writer is imported on first use."""

from __future__ import annotations

import pkgutil
from collections.abc import Callable, Hashable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, Protocol, get_args

import numpy as np

from xr_mueller._errors import quote_path
from xr_mueller._fs.errors import wrap_errors

if TYPE_CHECKING:
    import dask.array

Compression = Literal["lz4", "zstd", "zlib", "none"]
COMPRESSIONS = get_args(Compression)
RESULT_NAME = "r"  # of the store or the file that a writer makes in the work folder


class ArrayWriter(Protocol):
    """Writes blocks of one variable. It is pickled, so it works in any process."""

    def write(self, key: tuple[slice, ...], data: np.ndarray) -> list[int]:
        """Write a block. Return the checksum of each file that was written, if the format can resume."""

    def read_checksums(self, key: tuple[slice, ...]) -> list[int]:
        """Return the checksums of a block's files as they are now."""


class Writer(Protocol):
    """A store under construction. It is created with all metadata, and the tasks fill in its lazy variables."""

    # The lazy variables in the form in which they are stored: packed, or with times as numbers.
    encoded: dict[Hashable, dask.array.Array]

    def get_array_writer(self, name: Hashable) -> ArrayWriter: ...

    def list_chunks(self) -> None:
        """Find out which chunks have been written. Call this once, before `has_chunk`."""

    def has_chunk(self, name: Hashable, key: tuple[slice, ...]) -> bool:
        """Return True if every chunk of a block has been written."""

    def finish(self, call_on_worker: Callable[..., None]) -> None:
        """Make the store complete, and wait until it is on the disk."""

    def close(self) -> None: ...


@dataclass(frozen=True)
class TargetFormat:
    """One entry of `TARGET_FORMATS`: the writer of a format, and what the format supports."""

    title: str  # for messages
    writer: str  # "module:class". The class takes a plan, a target, a folder and `on_cluster`
    compressions: tuple[str, ...]
    default_compression: str
    is_resumable: bool
    has_manifest: bool
    has_array_folders: bool  # whether each variable is a folder with the variable's name
    supports_append: bool
    supports_shards: bool
    supports_urls: bool

    def load_writer(self) -> Callable[..., Writer]:
        return pkgutil.resolve_name(self.writer)


TARGET_FORMATS: Mapping[str, TargetFormat] = {
    "zarr": TargetFormat(
        title="Zarr",
        writer=f"{__name__}.zarr:ZarrWriter",
        compressions=COMPRESSIONS,
        default_compression="lz4",
        is_resumable=True,
        has_manifest=True,
        has_array_folders=True,
        supports_append=True,
        supports_shards=True,
        supports_urls=True,
    ),
    "nc": TargetFormat(
        title="NetCDF",
        writer=f"{__name__}.netcdf:NetCDFWriter",
        compressions=("zlib", "none"),
        default_compression="none",
        is_resumable=False,
        has_manifest=False,
        has_array_folders=False,
        supports_append=False,
        supports_shards=False,
        supports_urls=False,
    ),
}


def find_target_format(name: str) -> TargetFormat:
    """Return the format whose key is the suffix of this name. Any other name is a Zarr store."""
    _, dot, suffix = name.rstrip("/\\").lower().rpartition(".")
    return TARGET_FORMATS[suffix if dot and suffix in TARGET_FORMATS else "zarr"]


def wrap_write_errors(target_name: str) -> AbstractContextManager[None]:
    """Turn a failure to write the target into a MuellerError."""
    return wrap_errors(
        f"Cannot write {quote_path(target_name)}",
        "Check the path, and run again.",
        value_hint="The format cannot hold that. Change or drop it in the source, or choose the other format.",
    )
