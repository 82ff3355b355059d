"""A Zarr store under construction. Its metadata stays in memory until every chunk is written."""

import itertools
import warnings
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numcodecs
import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, GzipCodec
from zarr.storage import MemoryStore, StorePath

from xr_mueller._pipeline.encoding import json_value, with_attrs
from xr_mueller._pipeline.sinks import lay_out
from xr_mueller._pipeline.target import Target
from xr_mueller._stores.place import ZARR_METADATA, Place

_LEVELS = {"lz4": 5, "zstd": 1, "zlib": 1}


def _compressors(compression: str, zarr_format: int) -> list[Any] | None:
    if compression == "none":
        return None
    level = _LEVELS[compression]
    if compression == "zlib":
        return [GzipCodec(level=level) if zarr_format == 3 else numcodecs.Zlib(level)]
    if zarr_format == 3:
        return [BloscCodec(cname=compression, clevel=level, shuffle="shuffle")]  # type: ignore[arg-type]
    return [numcodecs.Blosc(compression, level, numcodecs.Blosc.SHUFFLE)]


class _ChunkWriter:
    def __init__(self, array: Any) -> None:
        self.array = array

    def write(self, key: tuple[slice, ...], data: np.ndarray) -> None:
        self.array[key] = data


class ZarrSink:
    """See `sinks.Sink`."""

    def __init__(
        self, template: xr.Dataset, chunks: Mapping[Hashable, tuple[int, ...]], target: Target, folder: Place
    ) -> None:
        self.place = folder / "result"
        self.held_back: dict[str, Any] = {}
        self.sizes: dict[str, int] = {}
        template = with_attrs(template, json_value)
        for name, variable in template.variables.items():
            variable.encoding["compressors"] = _compressors(target.compression, target.zarr_format)
            if name in chunks:
                variable.encoding["chunks"] = chunks[name]
        memory = MemoryStore(self.held_back)
        with warnings.catch_warnings():
            # Consolidated metadata and fixed-width text are xarray's defaults too.
            warnings.filterwarnings("ignore", "Consolidated metadata|.*does not have a Zarr V3 specification")
            backend = xr.backends.ZarrStore.open_group(memory, mode="w", zarr_format=target.zarr_format)
            pairs = lay_out(template, backend)
            zarr.consolidate_metadata(memory)
        store = self.place.zarr_store(read_only=False)
        self.encoded = {array.basename: source for source, array in pairs}
        # Every chunk is written, even one of NaN alone, so that a missing file always means missing work.
        self.arrays = {
            array.basename: zarr.Array(
                zarr.AsyncArray(array.metadata, StorePath(store, array.path), {"write_empty_chunks": True})
            )
            for _, array in pairs
        }

    def writer(self, name: Hashable) -> _ChunkWriter:
        return _ChunkWriter(self.arrays[name])

    def survey(self) -> None:
        self.sizes = {name: info["size"] for name, info in self.place.files().items()}

    def holds(self, name: Hashable, key: tuple[slice, ...]) -> bool:
        return all(self.sizes.get(file) for file in self._files(name, key))

    def _files(self, name: Hashable, key: tuple[slice, ...]) -> Iterator[str]:
        array = self.arrays[name]
        spans = (range(s.start // n, -(-s.stop // n)) for s, n in zip(key, array.chunks, strict=True))
        return (f"{name}/{array.metadata.encode_chunk_key(index)}" for index in itertools.product(*spans))

    def finish(self, machine: Any) -> None:
        for name in self.sizes:
            if name.endswith(".partial"):  # of a writer that was killed
                (self.place / name).remove()
        for name in sorted(self.held_back, key=lambda name: name in ZARR_METADATA):
            self.place.put(name, self.held_back[name].to_bytes())

    def close(self) -> None:
        pass
