"""The chunks of a Zarr array: their names, their compression, and writing them."""

import itertools
import zlib
from collections.abc import Iterator
from typing import Any

import google_crc32c
import numcodecs
import numpy as np
from zarr.codecs import BloscCodec, GzipCodec

from xr_mueller._errors import MuellerError
from xr_mueller._fs import atomic
from xr_mueller._fs.errors import NOT_FOUND_ERRORS
from xr_mueller._fs.path import FsPath

_LEVELS = {"lz4": 5, "zstd": 1, "zlib": 1}
# With the small blocks that Blosc would choose, Zstandard is slower and gains nothing on LZ4.
_BLOCK_SIZES = {"lz4": 0, "zstd": 2**20}
_SHUFFLES = ("noshuffle", "shuffle", "bitshuffle")
# CRC-32C is five times as fast, where it is compiled. Machines that differ in this only redo some blocks.
_checksum: Any = google_crc32c.value if google_crc32c.implementation == "c" else zlib.crc32

Key = tuple[slice, ...]


def compressors(compression: str, zarr_format: int) -> list[Any] | None:
    """As the metadata of each version names them."""
    if compression == "none":
        return None
    level = _LEVELS[compression]
    if compression == "zlib":
        # The NetCDF library knows no gzip codec, and Zarr 3 has no zlib codec.
        return [numcodecs.Zlib(level) if zarr_format == 2 else GzipCodec(level=level)]
    settings: Any = {"cname": compression, "clevel": level, "blocksize": _BLOCK_SIZES[compression]}
    return [
        numcodecs.Blosc(shuffle=1, **settings)
        if zarr_format == 2
        else BloscCodec(shuffle="shuffle", **settings)
    ]


def codec_of(stated: Any) -> Any:
    """A compressor of either version as a codec of numcodecs. None if it is none that we know."""
    if isinstance(stated, numcodecs.abc.Codec):
        return stated
    name, settings = (stated.to_dict().get(key) for key in ("name", "configuration"))
    if name == "blosc":
        shuffle = _SHUFFLES.index(settings["shuffle"])
        return numcodecs.Blosc(settings["cname"], settings["clevel"], shuffle, settings["blocksize"])
    return numcodecs.get_codec({"id": name, **settings}) if name in ("gzip", "zstd") else None


def compression_of(stated: Any) -> str:
    """The inverse of `compressors`, and our nearest choice for those of others."""
    settings = codec.get_config() if stated and (codec := codec_of(stated[0])) else {"id": "none"}
    return {"none": "none", "gzip": "zlib", "zlib": "zlib", "zstd": "zstd"}.get(
        settings.get("cname", settings["id"]), "lz4"
    )


class ChunkWriter:
    """Compresses and stores whole chunks in the task's own thread. Zarr's event loop would hold threads up.

    A chunk of NaN alone is written too, so that a missing file always means missing work. A block that starts
    within a chunk takes the rest from `earlier`, the array as it was.
    """

    def __init__(self, array: Any, folder: FsPath, sync: atomic.SyncFunction, earlier: Any = None) -> None:
        self.folder, self.sync, self.earlier = folder, sync, earlier
        self.name, self.metadata, self.chunks = array.basename, array.metadata, array.chunks
        version_2 = array.metadata.zarr_format == 2
        self.codecs = list(map(codec_of, array.compressors))
        big = not version_2 and array.serializer.to_dict().get("configuration", {}).get("endian") == "big"
        if array.shards or array.filters or None in self.codecs or big:
            raise MuellerError(
                f"Another program has stored {self.name!r} with shards or codecs that xr-mueller does not write. "
                "Copy the target with 'xr-mueller convert', and append to the copy."
            )
        self.dtype = array.dtype if version_2 else array.dtype.newbyteorder("<")
        self.order: Any = array.order if version_2 else "C"

    def files(self, key: Key) -> Iterator[tuple[str, Key]]:
        """The chunks of a block: the name of each, and its place in the array, up to the end of the block."""
        spans = [
            [
                slice(k * size, min(span.stop, (k + 1) * size))
                for k in range(span.start // size, -(-span.stop // size))
            ]
            for span, size in zip(key, self.chunks, strict=True)
        ]
        for chunk in itertools.product(*spans):
            index = tuple(span.start // size for span, size in zip(chunk, self.chunks, strict=True))
            yield f"{self.name}/{self.metadata.encode_chunk_key(index)}", chunk

    def write(self, key: Key, data: np.ndarray) -> list[int]:
        checksums = []
        for name, place in self.files(key):
            pairs = list(zip(place, key, strict=True))
            chunk = np.asarray(
                data[tuple(slice(max(0, p.start - k.start), p.stop - k.start) for p, k in pairs)]
            )
            for axis in (axis for axis, (p, k) in enumerate(pairs) if p.start < k.start):
                before = (*place[:axis], slice(place[axis].start, key[axis].start), *place[axis + 1 :])
                chunk = np.concatenate([self.earlier[before], chunk], axis)
            if chunk.shape != self.chunks:  # at the edge, where Zarr stores a whole chunk too
                lacking = [(0, size - n) for size, n in zip(self.chunks, chunk.shape, strict=True)]
                chunk = np.pad(chunk, lacking, constant_values=self.metadata.fill_value or 0)
            stored = chunk.astype(self.dtype, copy=False).ravel(self.order)
            for codec in self.codecs:
                stored = codec.encode(stored)
            stored = stored if self.codecs else stored.view(np.uint8)
            checksums.append(_checksum(stored))
            self.folder.write_bytes(name, stored, self.sync)
        return checksums

    def checksums(self, key: Key) -> list[int]:
        try:
            return [_checksum((self.folder / name).read_bytes()) for name, _ in self.files(key)]
        except NOT_FOUND_ERRORS:
            return []
