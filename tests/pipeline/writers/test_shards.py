"""Sharded targets, as Zarr and tensorstore read them."""

import numpy as np
import pytest
import tensorstore
import zarr
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, GzipCodec, ShardingCodec, ZstdCodec

import xr_mueller
from tests.command import convert
from tests.io.stores import cube
from tests.pipeline import victim
from tests.pipeline.checks import assert_filtered, frames, is_checkpoint, load, refused, snapshot, touched
from xr_mueller import filter_store
from xr_mueller._pipeline.writers import COMPRESSIONS

pytestmark = pytest.mark.filterwarnings("error::xr_mueller.MuellerWarning")


def shapes(store, name="M"):
    array = zarr.open_array(store / name, mode="r")
    return array.chunks, array.shards


def assert_tensorstore_agrees(store):
    for name in load(store).data_vars:
        spec = {"driver": "zarr3", "kvstore": (store / name).as_uri()}
        expected = zarr.open_array(store / name, mode="r")[...]
        np.testing.assert_array_equal(tensorstore.open(spec).result().read().result(), expected, strict=True)


@pytest.mark.parametrize("compression", COMPRESSIONS)
def test_one_task_writes_each_shard(scan, out, compression):
    options = {"chunks": {"t": 1, "y": 2, "x": 5}, "shards": {"y": 6, "x": 10}, "add": "eigenvalues"}
    with touched() as seen:
        assert_filtered(out, filter_store(scan, out, compression=compression, **options))
    assert shapes(out) == ((1, 2, 5, 4, 4), (1, 6, 10, 4, 4))
    assert shapes(out, "mueller_status") == ((1, 2, 5), (1, 6, 10))
    assert shapes(out, "eigenvalues") == ((1, 2, 5, 4), (1, 6, 10, 4))
    assert len(frames(seen["rename"])) == sum(map(is_checkpoint, seen["rename"])) == 3 * 2 * 2
    assert_tensorstore_agrees(out)


@pytest.mark.parametrize(
    ("chunks", "shards", "expected"),
    [
        ({"y": 4}, {"y": 2048}, (4, 12)),
        ({"y": 4}, {"y": -1}, (4, 12)),
        ({"y": 512}, {"y": 2048}, (10, 10)),
        ({}, {"y": 7}, (7, 7)),
    ],
)
def test_a_shard_ends_with_the_last_chunk(scan, out, chunks, shards, expected):
    assert_filtered(out, filter_store(scan, out, chunks=chunks, shards=shards))
    assert tuple(shape[1] for shape in shapes(out)) == expected


def test_a_large_shard_is_divided_into_chunks(out):
    filter_store(xr_mueller.phantom({"y": 300, "x": 301}), out, shards={"y": 256, "x": 2048})
    assert shapes(out, "mueller_matrix") == ((128, 76, 4, 4), (256, 304, 4, 4))
    assert_tensorstore_agrees(out)


def test_convert_and_other_large_variables(tmp_path, out):
    ds = cube().assign(brightness=cube().M[..., 0, 0], exposure=("t", [1, 2, 3]))
    ds.chunk(t=1).to_zarr(tmp_path / "scan.zarr")
    convert(tmp_path / "scan.zarr", out, chunks={"y": 2}, shards={"y": 4})
    assert load(out).equals(ds)
    assert [shapes(out, name)[1] for name in ("brightness", "exposure")] == [(3, 4, 12), None]


@pytest.mark.parametrize("given", [{}, {"shards": {"t": 4, "y": 6}}])
def test_appends_fill_a_shard(out, given):
    ds = cube(t=9).assign(brightness=cube(t=9).M[..., 0, 0])
    filter_store(ds.isel(t=[0]), out, append="t", chunks={"t": 2, "y": 3}, shards={"t": 4, "y": 6})
    for stop in (2, 3, 6, 9):
        filter_store(ds.isel(t=slice(stop)), out, append="t", **given)
        assert_filtered(out, source=ds.isel(t=slice(stop)))
    assert shapes(out) == ((2, 3, 12, 4, 4), (4, 6, 12, 4, 4))
    assert load(out).brightness.equals(ds.brightness)
    assert_tensorstore_agrees(out)


FOREIGN = {
    "zstd": {"codecs": [BytesCodec(), ZstdCodec()]},
    "index first": {"codecs": [BytesCodec(), BloscCodec()], "index_location": "start"},
    "checksums": {"codecs": [BytesCodec(), GzipCodec(), Crc32cCodec()], "index_codecs": [BytesCodec()]},
}


@pytest.mark.parametrize("settings", FOREIGN.values(), ids=FOREIGN)
def test_an_append_to_shards_of_another_program(tmp_path, out, settings):
    ds = cube(t=6).assign(brightness=cube(t=6).M[..., 0, 0].chunk())
    filter_store(ds.isel(t=slice(3)), tmp_path / "first.zarr")
    shards = {"M": (4, 10, 6, 4, 4), "mueller_status": (2, 5, 12), "brightness": (4, 10, 12), "t": (4,)}
    encoding = {
        name: {
            "chunks": shape,
            "serializer": ShardingCodec(chunk_shape=(1, *shape[1:]), **settings),
            "compressors": None,
        }
        for name, shape in shards.items()
    }
    load(tmp_path / "first.zarr").drop_encoding().to_zarr(out, encoding=encoding)
    assert shapes(out)[1] == shards["M"]
    filter_store(ds, out, append="t")
    assert_filtered(out, source=ds)
    assert load(out).brightness.equals(ds.brightness)
    assert_tensorstore_agrees(out)


@pytest.mark.slow
def test_a_killed_run_resumes_and_checks_its_shards(scan, out):
    options = {"chunks": {"t": 1, "y": 2}, "shards": {"y": 10}}
    victim.killed_after_two_blocks(scan, out, **options)
    damaged = min(out.parent.glob("*.unfinished/*/r/M/c/*/0/0/0/0"), key=lambda path: path.stat().st_mtime_ns)
    damaged.write_bytes(damaged.read_bytes()[:-9])
    with touched() as seen:
        assert_filtered(out, filter_store(scan, out, **options))
    assert len(frames(seen["rename"])) == 2


def test_an_append_keeps_the_shards_of_the_target(tmp_path, scan, out):
    filter_store(cube().isel(t=[0]), out, shards={"y": 5})
    before = snapshot(out)
    refused(tmp_path, "its shards have y=5, not 10", scan, out, append="t", shards={"y": 10})
    assert snapshot(out) == before
    filter_store(cube().isel(t=[0]), out, overwrite=True)
    refused(tmp_path, "it has no shards", scan, out, append="t", shards={"y": 5})


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("out.zarr", {"shards": {"z": 4}}, "Cannot shard 'z'"),
        ("out.zarr", {"shards": {"y": 0}}, "above 0"),
        ("out.zarr", {"shards": {"y": 2.5}}, "whole number"),
        ("out.zarr", {"shards": 2048}, "must map dimensions"),
        ("out.zarr", {"shards": {"y": 5}, "chunks": {"y": 2}}, "such as 6"),
        ("out.zarr", {"shards": {"y": 5}, "chunks": {"y": -1}}, "such as 10"),
        ("out.zarr", {"shards": {"t": 10**9}, "chunks": {"t": 1}, "append": "t"}, "1,000,000,000 chunks"),
        ("out.zarr", {"shards": {"y": 5}, "zarr_format": 2}, "Only Zarr 3"),
        ("out.nc", {"shards": {"y": 5}}, "NetCDF file has no shards"),
    ],
)
def test_bad_shards_are_refused_before_any_work(tmp_path, scan, name, options, words):
    refused(tmp_path, words, scan, tmp_path / name, **options)


def test_a_shard_must_fit_in_memory(tmp_path, out):
    huge = xr_mueller.phantom({"y": 20_000, "x": 20_000})
    refused(tmp_path, "23.8 GiB for it. The limit is 4 GiB", huge, out, shards={"y": -1, "x": -1})
