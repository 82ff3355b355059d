"""Every kind of source and of chunking gives the same target, from one read."""

import json

import dask.array
import numpy as np
import pytest
import xarray as xr

from tests.command import convert
from tests.io.stores import WRITERS, cube, sixteen, verdicts
from tests.pipeline.checks import FRAMES, assert_filtered, frames, load, touched
from xr_mueller import MuellerError, filter_store
from xr_mueller._core import chunking
from xr_mueller._errors import quote_path


@pytest.fixture
def small_blocks(monkeypatch):
    """Make the test cube as large, beside a block, as real data is."""
    monkeypatch.setattr(chunking, "TARGET_CHUNK_BYTES", 4000)
    monkeypatch.setattr(chunking, "MAX_CHUNK_BYTES", 8000)


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("name", ["out.zarr", "out.nc"])
def test_every_kind_of_store(tmp_path, small_blocks, kind, name):
    WRITERS[kind](cube(), tmp_path / "scan")
    assert_filtered(tmp_path / name, filter_store(tmp_path / "scan", tmp_path / name))


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", ["imaging.nc", "radar.nc", "wafer.nc"])
def test_measured_data(measured, out, name):
    for tol, expected in json.loads((measured / "expected.json").read_text())[name].items():
        counts = filter_store(measured / name, out, tol=float(tol), overwrite=True)
        assert {key: int(counts[key]) for key in expected} == expected
        assert int((load(out).mueller_status == 1).sum()) == expected["physical"]


def test_a_group_and_a_node_of_a_tree(tmp_path):
    tree = xr.DataTree.from_dict({"one": cube(), "two": cube(seed=1)})
    tree.to_zarr(tmp_path / "tree.zarr")
    tree.to_netcdf(tmp_path / "tree.nc")
    for k, source in enumerate([tree, tmp_path / "tree.zarr", tmp_path / "tree.nc"]):
        assert_filtered(tmp_path / f"{k}", filter_store(source, tmp_path / f"{k}", group="two"), cube(seed=1))
        with pytest.raises(MuellerError, match=r"'one' (or|and) 'two'.*group="):
            filter_store(source, tmp_path / "none")


def test_a_time_lapse_of_files_with_their_own_packing(tmp_path, out):
    for k in range(3):
        packing = {"dtype": "int16", "scale_factor": np.float32(1e-4 * (k + 1)), "_FillValue": -32768}
        cube().isel(t=k).to_netcdf(tmp_path / f"frame{k}.nc", encoding={"M": packing})
    stored = xr.concat([load(tmp_path / f"frame{k}.nc") for k in range(3)], "t")
    assert_filtered(out, filter_store(f"{tmp_path}/frame*.nc", out), stored)


@pytest.mark.parametrize(
    "chunks",
    [{"row": 1, "col": 1}, {"y": (1, 6, 3), "x": (5, 1, 6), "col": (3, 1)}, {"t": 1, "y": 1, "x": 1}, -1],
    ids=["planes", "ragged", "tiny", "one"],
)
def test_any_chunking_of_an_object_is_computed_once_into_bounded_chunks(out, small_blocks, chunks):
    computed = []

    def note(block, block_id=None):
        computed.append(block_id)
        return block

    ds = cube().transpose("row", "t", "y", "col", "x").chunk(chunks)
    ds.M.data = ds.M.data.map_blocks(note, meta=ds.M.data._meta)
    assert_filtered(out, filter_store(ds, out))
    assert len(computed) == len(set(computed)) == ds.M.data.npartitions
    assert load(out).M.dims == ds.M.dims
    assert np.prod(load(out).M.encoding["chunks"]) * 4 <= chunking.MAX_CHUNK_BYTES


@pytest.mark.slow
def test_thousands_of_tiny_chunks_become_few(tmp_path, out):
    ds = cube(t=1, y=40, x=50)
    ds.to_zarr(tmp_path / "tiny.zarr", encoding={"M": {"chunks": (1, 1, 1, 4, 4), "compressors": None}})
    assert_filtered(out, filter_store(tmp_path / "tiny.zarr", out), ds)
    assert load(out).M.encoding["chunks"] == ds.M.shape


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("chunks", [None, {"y": 3, "x": 5}, {"t": 2, "row": 1, "col": 1}])
def test_each_source_chunk_is_read_once_for_all_results(scan, out, chunks):
    with touched() as seen:
        filter_store(scan, out, chunks=chunks, repair="clip", add=["purity", "lu_chipman"])
    assert frames(seen["read"]) == [0, 1, 2]
    assert (chunks or {}).items() <= load(out).M.encoding["preferred_chunks"].items()


def test_chunks_across_the_stored_ones_are_read_again_rather_than_held(scan, out, small_blocks):
    with touched() as seen:
        counts = filter_store(scan, out, chunks={"t": -1})
    assert len(frames(seen["read"])) > 3
    assert load(out).M.encoding["chunks"][0] == 3
    assert np.prod(load(out).M.encoding["chunks"]) * 4 <= chunking.MAX_CHUNK_BYTES
    assert_filtered(out, counts)


def test_a_shard_is_read_once_and_the_target_has_none(tmp_path, out):
    WRITERS["zarr 3, sharded"](cube(), tmp_path / "scan.zarr")
    with touched() as seen:
        counts = filter_store(tmp_path / "scan.zarr", out, chunks={"t": 1, "y": 5}, workers=4)
    assert frames(seen["read"]) == [0, 1, 2]
    assert load(out).M.encoding["shards"] is None
    assert_filtered(out, counts)


def test_a_dataset_opened_without_chunks_is_not_loaded_whole(scan, out):
    ds = xr.open_dataset(scan, engine="zarr")
    assert_filtered(out, filter_store(ds, out, chunks=FRAMES))
    assert not ds.M.variable._in_memory


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("chunks", [None, {"t": 1, "y": 4, "x": 4}])
@pytest.mark.parametrize("first", [True, False])
def test_sixteen_or_fifteen_variables(out, chunks, first):
    ds = cube()
    ds.M[..., 0, 0] = 1
    planes = sixteen(ds).drop_vars([] if first else "m00")
    planes["m12"] = planes.m12.transpose()
    filter_store(planes, out, chunks=chunks)
    result, status = load(out), verdicts(ds.M)
    np.testing.assert_array_equal(result.mueller_status, status)
    assert set(result) == {*planes, "mueller_status"}
    for name in planes:
        xr.testing.assert_identical(result[name], planes[name].where(result.mueller_status == 1))


def test_labels_give_the_order_of_the_elements(out):
    order = np.random.default_rng(0).permutation(16)
    labels = np.array([f"M{i}{j}" for i in "1234" for j in "1234"])[order]
    values = cube().M.values.reshape(3, 10, 12, 16)[..., order]
    filter_store(xr.DataArray(values, dims=("t", "y", "x", "k"), coords={"k": labels}), out, chunks=FRAMES)
    np.testing.assert_array_equal(load(out).mueller_status, verdicts(cube().M))
    assert list(load(out).mueller_matrix.k) == list(labels)


def test_a_block_of_four_by_four_pixels_is_not_taken_for_the_matrix(out):
    filter_store(cube().rename(y="i", x="j", row="a", col="b"), out, chunks={"i": 4, "j": 4})
    np.testing.assert_array_equal(load(out).mueller_status, verdicts(cube().M))


@pytest.mark.parametrize("name", ["out.zarr", "out.nc"])
@pytest.mark.parametrize(
    "ds",
    [cube().isel(t=0, y=0, x=0), cube(y=0), cube().astype(">f8"), cube().isel(x=slice(None, None, -1))],
    ids=["single", "empty", "big-endian", "reversed"],
)
def test_odd_arrays(tmp_path, ds, name):
    counts = filter_store(ds, tmp_path / name)
    assert_filtered(tmp_path / name, counts, ds.astype(ds.M.dtype.newbyteorder("=")))


def test_integers_become_floats_and_the_input_is_untouched(out):
    ds = (cube().fillna(0) * 1000).astype("int16")
    before = ds.copy(deep=True)
    filter_store(ds, out)
    np.testing.assert_array_equal(load(out).M, ds.M.where(verdicts(ds.M)[..., None, None] == 1))
    xr.testing.assert_identical(ds, before)


def test_an_error_in_the_users_own_graph_comes_through(out):
    ds = cube()
    ds["M"] = ds.M.copy(
        data=dask.array.from_array(ds.M.values).map_blocks(
            lambda _: 1 / 0, dtype="f4", meta=np.empty(0, "f4")
        )
    )
    with pytest.raises(ZeroDivisionError):
        filter_store(ds, out)
    assert list(out.parent.iterdir()) == []


@pytest.mark.parametrize("name", ["out.zarr", "out.nc"])
def test_convert_changes_nothing(scan, tmp_path, name):
    convert(scan, tmp_path / name, chunks={"y": 4})
    result = load(tmp_path / name)
    assert result.attrs.pop("history").endswith(f"convert source={quote_path(scan)}")
    xr.testing.assert_identical(result, cube())


def test_a_folder_of_images_may_hold_its_own_target(tmp_path):
    frame = cube().isel(t=0)
    for name, image in sixteen(frame).items():
        np.savetxt(tmp_path / f"{name}.dat", image)
    filter_store(tmp_path, tmp_path / "out.zarr", delimiter="space")
    np.testing.assert_array_equal(load(tmp_path / "out.zarr").mueller_status, verdicts(frame.M))


def test_an_undecoded_dataset_is_unpacked(tmp_path, out):
    packing = {"dtype": "int16", "scale_factor": np.float32(1e-3), "_FillValue": -9999}
    cube().to_netcdf(tmp_path / "packed.nc", encoding={"M": packing})
    with xr.open_dataset(tmp_path / "packed.nc", decode_cf=False) as raw:
        assert_filtered(out, filter_store(raw, out), load(tmp_path / "packed.nc"))


@pytest.mark.parametrize("name", ["two.npz", "two.nc", "two.zarr"])
def test_choosing_the_variable_and_its_dimensions(tmp_path, name):
    m = np.tile(np.eye(4), (4, 1, 1))
    ds = xr.Dataset({"good": (("band", "a", "b"), m), "bad": (("band", "a", "b"), -m)})
    source = tmp_path / name
    if store := name != "two.npz":
        ds.to_netcdf(source) if name == "two.nc" else ds.to_zarr(source)
    else:
        np.savez(source, good=m, bad=-m)
    for var, physical in (("good", 4), ("bad", 0)):
        dims = ("a", "b") if store else (1, 2)
        counts = filter_store(source, tmp_path / "out.zarr", var=var, dims=dims, overwrite=True)
        assert (counts.total, counts.physical) == (4, physical)
    out = xr.load_dataset(tmp_path / "out.zarr")
    assert set(out) - {"mueller_status"} == ({"good", "bad"} if store else {"mueller_matrix"})
    assert out["bad" if store else "mueller_matrix"].isnull().all()
