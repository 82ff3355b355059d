"""Our own decoding of local chunks, against Zarr's."""

import os
import struct

import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr
from zarr import codecs

from xr_mueller import MuellerError, open_mueller, set_options
from xr_mueller._fs.local import OpenFile
from xr_mueller._fs.path import FsPath
from xr_mueller._io.formats import blosc, zarr_reader
from xr_mueller._io.formats.zarr_reader import ChunkReader
from xr_mueller._io.formats.zarr_store import CheckedStore

DIMS = ["y", "x", "row", "col"]
LZ4 = codecs.BloscCodec(cname="lz4", shuffle="shuffle")
SHARDS = (6, 10, 4, 4)
KNOWN = {
    "blosc": {"compressors": LZ4},
    "zstd": {"compressors": codecs.ZstdCodec(checksum=True)},
    "gzip": {"compressors": codecs.GzipCodec()},
    "raw": {"compressors": None},
    "checksum": {"compressors": [LZ4, codecs.Crc32cCodec()]},
    "dotted keys": {"chunk_key_encoding": {"name": "v2", "separator": "."}},
    "shards": {"shards": SHARDS, "compressors": LZ4},
    "shards with the index first": {"shards": {"shape": SHARDS, "index_location": "start"}},
    "version 2": {"zarr_format": 2, "compressors": numcodecs.Blosc("zstd", shuffle=2)},
    "version 2, by columns": {"zarr_format": 2, "order": "F", "compressors": numcodecs.Zlib()},
    "version 2, big-endian": {"zarr_format": 2, "dtype": ">f8", "compressors": numcodecs.LZ4()},
    "version 2, without a fill value": {"zarr_format": 2, "dtype": "i2", "fill_value": None},
    "complex": {"dtype": "c8"},
    "boolean": {"dtype": bool, "fill_value": True},
}
UNKNOWN = {
    "transposed": {"filters": codecs.TransposeCodec(order=(3, 2, 1, 0))},
    "big-endian": {"serializer": codecs.BytesCodec(endian="big")},
    "shards of shards": {
        "serializer": codecs.ShardingCodec(
            chunk_shape=(3, 5, 4, 2), codecs=[codecs.ShardingCodec(chunk_shape=(1, 5, 4, 2))]
        ),
        "compressors": None,
    },
    "compressed shards": {"serializer": codecs.ShardingCodec(chunk_shape=(1, 5, 4, 2)), "compressors": LZ4},
    "version 2, filtered": {"zarr_format": 2, "filters": [numcodecs.Shuffle(4)]},
    "version 2, bzip2": {"zarr_format": 2, "compressors": numcodecs.BZ2()},
}

pytestmark = pytest.mark.filterwarnings("ignore:Combining a `sharding_indexed`")


def write(path, shape=(17, 23, 4, 4), chunks=(3, 5, 4, 2), zarr_format=3, has_gaps=True, **storage):
    """Write the array M. With gaps, some of its chunks, and some of its shards, are never written."""
    names = {"dimension_names": DIMS} if zarr_format == 3 else {"attributes": {"_ARRAY_DIMENSIONS": DIMS}}
    array = zarr.open_group(path, mode="w", zarr_format=zarr_format).create_array(
        "M", shape=shape, chunks=chunks, **{"dtype": "f4", "fill_value": 0.5} | names | storage
    )
    values = np.random.default_rng(0).integers(0, 99, shape).astype(array.dtype)
    for part in (np.s_[:8, 4:], np.s_[12:]) if has_gaps else [...]:
        array[part] = values[part]
    return array


def make_reader(path):
    store = CheckedStore(FsPath.from_path(path))
    array = zarr.open_array(store, path="M", mode="r")
    store.watch([array])
    return ChunkReader.for_array(array, store)


@pytest.mark.parametrize("kind", KNOWN)
def test_any_slices_equal_those_of_zarr(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(zarr_reader, "_MIN_BYTES_PER_THREAD", 1000)
    array = write(tmp_path, **KNOWN[kind])
    reader = make_reader(tmp_path)
    rng = np.random.default_rng(0)
    keys = [(slice(None),) * 4, (slice(3, 6), slice(5, 10), slice(0, 4), slice(2, 4))]
    for _ in range(20):
        ends = [np.sort(rng.integers(0, size + 1, 2)).tolist() for size in array.shape]
        keys.append(tuple(slice(start, stop + 1, int(rng.choice([1, 1, 2, 7]))) for start, stop in ends))
    for key in keys:
        with set_options(threads=3):
            np.testing.assert_array_equal(reader[key], array[key], strict=True)


@pytest.mark.parametrize("kind", UNKNOWN)
def test_other_codecs_are_left_to_zarr(tmp_path, kind):
    # Older Zarr takes only whole shards here.
    array = write(tmp_path, (6, 10, 4, 4), has_gaps=False, **UNKNOWN[kind])
    assert make_reader(tmp_path) is None
    np.testing.assert_array_equal(open_mueller(tmp_path).M.fillna(0.5), array[...])


def test_a_local_store_is_read_without_zarr_and_takes_any_index(tmp_path, monkeypatch):
    expected = xr.DataArray(write(tmp_path, compressors=LZ4)[...], dims=DIMS)
    unchunked = xr.open_dataset(tmp_path, engine="mueller").M
    points = {"y": xr.Variable("point", [16, 0, 3]), "x": xr.Variable("point", [2, 22, 2])}
    for index in (points, {"y": [5, 1, 1]}, {"y": -1, "x": slice(None, None, -3)}, {"x": slice(0)}):
        np.testing.assert_array_equal(unchunked.isel(index), expected.isel(index), strict=True)
    monkeypatch.setattr(zarr.Array, "__getitem__", None)
    np.testing.assert_array_equal(open_mueller(tmp_path).M, expected)


@pytest.mark.parametrize("kind", ["blosc", "zstd", "gzip", "raw", "version 2, big-endian"])
@pytest.mark.parametrize("rows", [2, 4])
def test_an_intact_chunk_of_another_size_is_refused(tmp_path, kind, rows):
    array = write(tmp_path / "a", **KNOWN[kind])
    write(tmp_path / "b", chunks=(rows, 5, 4, 2), **KNOWN[kind])
    key = f"M/{array.metadata.encode_chunk_key((0, 1, 0, 0))}"
    os.replace(tmp_path / "b" / key, tmp_path / "a" / key)
    with pytest.raises(MuellerError, match="truncated or garbled"):
        open_mueller(tmp_path / "a").compute()


@pytest.mark.parametrize(("kind", "position"), [("checksum", 100), ("zstd", -1), ("shards", -1)])
def test_a_checksum_is_checked(tmp_path, kind, position):
    write(tmp_path, **KNOWN[kind])
    file = tmp_path / "M/c/0/1/0/0"
    content = bytearray(file.read_bytes())
    content[position] ^= 1
    file.write_bytes(content)
    with pytest.raises(MuellerError, match="Cannot read 'M'"):
        open_mueller(tmp_path).compute()


def decode_in_pieces(path, chunk, like):
    """Return the values of a chunk that lies inside a file, or None if it is left to be decoded whole."""
    path.write_bytes(b"before" + chunk + b"behind")
    file, out = OpenFile(str(path)), np.zeros_like(like)
    try:
        return out if blosc.decode_in_pieces(file, slice(6, 6 + len(chunk)), out) else None
    finally:
        file.close()


@pytest.mark.parametrize("name", ["lz4", "zstd", "blosclz", "zlib"])
@pytest.mark.parametrize("shuffle", [0, 1, 2])
@pytest.mark.parametrize("length", [2**20, 2**20 + 1, 2**20 - 7, 2**20 + 2**18 + 1000])
def test_a_large_blosc_chunk_is_decoded_in_pieces(tmp_path, name, shuffle, length):
    values = np.random.default_rng(0).integers(0, 4, length).astype("f4")
    chunk = numcodecs.Blosc(name, 3, shuffle).encode(values)
    np.testing.assert_array_equal(decode_in_pieces(tmp_path / "a", chunk, values), values)


def test_a_chunk_that_has_no_pieces_is_decoded_whole(tmp_path):
    rng = np.random.default_rng(0)
    values = rng.integers(0, 4, 2**20).astype("f4")
    chunk = numcodecs.Blosc("lz4").encode(values)

    # Swap the first two blocks, as several threads may have written them.
    first, second, third = struct.unpack_from("<3I", chunk, 16)
    offsets = struct.pack("<2I", first + third - second, first)
    swapped = (
        chunk[:16] + offsets + chunk[24:first] + chunk[second:third] + chunk[first:second] + chunk[third:]
    )
    noise = np.frombuffer(rng.bytes(values.nbytes), "u4")
    for encoded, expected in ((swapped, values), (numcodecs.Blosc("lz4").encode(noise), noise)):
        assert decode_in_pieces(tmp_path / "a", encoded, expected) is None
        out = np.zeros_like(expected)
        assert blosc.decode_into(encoded, out)
        np.testing.assert_array_equal(out, expected)


@pytest.mark.parametrize("shards", [None, (400, 200, 4, 4)])
def test_a_large_chunk_that_was_cut_is_refused(tmp_path, shards):
    array = write(tmp_path, (400, 200, 4, 4), (200, 200, 4, 4), shards=shards, compressors=LZ4)
    np.testing.assert_array_equal(open_mueller(tmp_path).M, array[...])
    file = tmp_path / "M/c/0/0/0/0"
    for keep in (file.stat().st_size - 1, file.stat().st_size // 2, 20, 15, 0):
        os.truncate(file, keep)
        with pytest.raises(MuellerError, match="truncated or garbled"):
            open_mueller(tmp_path).compute()


@pytest.mark.parametrize(
    "kind", ["blosc", "zstd", "gzip", "shards", "version 2, by columns", "version 2, big-endian"]
)
def test_a_garbled_large_chunk_never_gives_a_traceback(tmp_path, kind):
    storage = KNOWN[kind] | ({"shards": (200, 400, 4, 4)} if kind == "shards" else {})
    array = write(tmp_path, (200, 200, 4, 4), (200, 200, 4, 4), **storage)
    file = tmp_path / "M" / array.metadata.encode_chunk_key((0, 0, 0, 0))
    intact, n_refused = file.read_bytes(), 0
    for position in [*range(0, 48, 3), len(intact) // 2, len(intact) - 2]:
        file.write_bytes(intact[:position] + b"\xff\x7f" + intact[position + 2 :])
        try:
            open_mueller(tmp_path).compute()
        except MuellerError:
            n_refused += 1
    assert n_refused > 0
