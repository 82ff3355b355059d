"""Stores of Icechunk, obstore and Zarr as sources."""

import fsspec
import icechunk
import numpy as np
import obstore
import pytest
import xarray as xr
import zarr
from zarr.storage import FsspecStore, LocalStore, MemoryStore, ObjectStore, WrapperStore, ZipStore

import xr_mueller
from tests.io.stores import CHUNKS, cube
from tests.pipeline.checks import FRAMES, assert_filtered, frames, load, refused, touched
from tests.pipeline.test_fingerprint import interrupt, run_with
from xr_mueller import MuellerError, MuellerWarning, filter_store, open_mueller

pytestmark = pytest.mark.filterwarnings("error::xr_mueller.MuellerWarning")


def create_repo(folder):
    return icechunk.Repository.create(icechunk.local_filesystem_storage(str(folder)))


def commit(repo, ds, **options):
    session = repo.writable_session("main")
    ds.to_zarr(session.store, consolidated=False, **options)
    session.commit("a night")
    return repo.readonly_session("main").store


def filled(store, ds, **options):
    ds.to_zarr(store, **{"encoding": CHUNKS} | options)
    return store


def zipped(ds, folder):
    with ZipStore(folder / "scan.zip", mode="w") as store:
        ds.to_zarr(store, zarr_format=2, consolidated=False)
    return ZipStore(folder / "scan.zip", mode="r")


def in_fsspec(ds, folder):
    ds.to_zarr(f"memory://{folder.name}/scan.zarr", mode="w")
    return FsspecStore.from_mapper(fsspec.get_mapper(f"memory://{folder.name}/scan.zarr"))


SHARDS = {"M": {"chunks": (1, 5, 6, 4, 4), "shards": (1, 10, 12, 4, 4)}}
STORES = {
    "icechunk": lambda ds, folder: commit(create_repo(folder / "repo"), ds, encoding=CHUNKS),
    "icechunk, sharded": lambda ds, folder: commit(create_repo(folder / "repo"), ds, encoding=SHARDS),
    "icechunk, not committed": lambda ds, folder: filled(
        create_repo(folder / "repo").writable_session("main").store, ds, consolidated=False
    ),
    "obstore in memory": lambda ds, folder: filled(ObjectStore(obstore.store.MemoryStore()), ds),
    "obstore, not wrapped": lambda ds, folder: filled(ObjectStore(obstore.store.MemoryStore()), ds).store,
    "obstore on a disk": lambda ds, folder: filled(
        ObjectStore(obstore.store.LocalStore(folder / "s", mkdir=True)), ds
    ),
    "memory": lambda ds, folder: filled(MemoryStore(), ds),
    "memory, Zarr 2": lambda ds, folder: filled(MemoryStore(), ds, zarr_format=2),
    "local": lambda ds, folder: filled(LocalStore(folder / "s"), ds),
    "wrapped": lambda ds, folder: WrapperStore(filled(LocalStore(folder / "s"), ds, encoding=SHARDS)),
    "zip": zipped,
    "fsspec": in_fsspec,
}


@pytest.mark.filterwarnings("ignore:Duplicate name")
@pytest.mark.parametrize("kind", STORES)
def test_a_store_is_opened_and_filtered(tmp_path, out, kind):
    store = STORES[kind](cube(), tmp_path)
    with open_mueller(store) as ds:
        assert ds.M.chunks
        xr.testing.assert_identical(ds.compute(), cube())
    part = {"y": slice(1, 4)}
    assert_filtered(out, filter_store(store, out, isel=part), cube().isel(part))


def test_export_the_backend_groups_and_lists(tmp_path):
    store = filled(MemoryStore(), cube(), group="night")
    assert xr_mueller.export(store, tmp_path / "a.csv", group="night", var="m00") == ["m00"]
    assert xr.open_dataset(store, engine="mueller", group="night").equals(cube())
    assert open_mueller([filled(MemoryStore(), cube().isel(t=t)) for t in ([0], [1, 2])]).equals(cube())


@pytest.mark.parametrize("kind", ["icechunk", "obstore in memory", "obstore on a disk", "local"])
def test_an_interrupted_run_resumes(tmp_path, out, kind):
    store = STORES[kind](cube(), tmp_path)
    interrupt(store, out)
    with touched() as seen:
        assert_filtered(out, filter_store(store, out, chunks=FRAMES))
    assert len(frames(seen["rename"])) == 2


def test_another_snapshot_starts_again(tmp_path, out):
    repo = create_repo(tmp_path / "repo")
    interrupt(commit(repo, cube(), encoding=CHUNKS), out)
    store = commit(repo, cube(seed=1), mode="r+")
    with pytest.warns(MuellerWarning, match="Starting again"):
        assert_filtered(out, filter_store(store, out, chunks=FRAMES), cube(seed=1))
    assert store.session.snapshot_id in load(out).history


@pytest.mark.parametrize("kind", ["memory", "icechunk, not committed"])
def test_a_store_without_versions_does_not_resume(tmp_path, out, kind):
    interrupt(STORES[kind](cube(), tmp_path), out)
    assert not list(tmp_path.glob("out.zarr*"))


def test_a_change_during_the_run_is_seen(tmp_path, out):
    store = STORES["obstore in memory"](cube(), tmp_path)
    with pytest.raises(MuellerError, match="changed while it was read"):
        run_with(lambda: cube(seed=1).to_zarr(store, mode="r+"), store, out, chunks=FRAMES)


def test_a_truncated_or_vanished_chunk_is_an_error():
    chunks = {}
    store = filled(
        MemoryStore(chunks), cube(), encoding={"M": CHUNKS["M"] | {"compressors": zarr.codecs.BloscCodec()}}
    )
    ds = open_mueller(store)
    chunks["M/c/1/0/0/0/0"] = chunks["M/c/1/0/0/0/0"][:40]
    with pytest.raises(MuellerError, match=r"'MemoryStore'.*truncated"):
        ds.compute()
    del chunks["M/c/1/0/0/0/0"]
    with pytest.raises(MuellerError, match="has gone"):
        ds.compute()


def test_a_repository_that_grows(tmp_path, out):
    repo = create_repo(tmp_path / "repo")
    assert filter_store(commit(repo, cube().isel(t=[0, 1]), encoding=CHUNKS), out, append="t").appended == 2
    store = commit(repo, cube().isel(t=[2]), append_dim="t")
    assert [filter_store(store, out, append="t").appended for _ in range(2)] == [1, 0]
    assert_filtered(out)


@pytest.mark.parametrize("kind", ["local", "obstore on a disk", "wrapped"])
@pytest.mark.parametrize("is_ours", [False, True])
def test_the_source_is_never_replaced(tmp_path, kind, is_ours):
    store = STORES[kind](cube().assign_attrs({"xr_mueller_format": 1} if is_ours else {}), tmp_path)
    refused(tmp_path, "would destroy|same metadata", store, tmp_path / "s", overwrite=True)


def test_mistakes_name_their_remedy(tmp_path, scan, out):
    repo = create_repo(tmp_path / "repo")
    refused(tmp_path, r"readonly_session\('main'\).store", repo, out)
    refused(tmp_path, "no Zarr group at its root", MemoryStore(), out)
    refused(tmp_path, "to_icechunk", scan, repo.writable_session("main").store)
    refused(tmp_path, "by their paths", LocalStore(scan), tmp_path / "all", each=True)


@pytest.mark.slow
def test_obstore_on_s3(s3, bucket, out):
    settings = {"access_key_id": "dummy", "secret_access_key": "hunter2", "region": "us-east-1"}
    client = obstore.store.from_url(
        f"{bucket}/scan.zarr", endpoint=s3.url, client_options={"allow_http": True}, **settings
    )
    store = filled(ObjectStore(client), cube())
    interrupt(store, out)
    with touched() as seen:
        assert_filtered(out, filter_store(store, out, chunks=FRAMES))
    assert len(frames(seen["rename"])) == 2
    assert "hunter2" not in load(out).history


def test_open_mueller_takes_an_xarray_object():
    ds = cube().assign(other=-cube().M)
    for source, options in [(cube().M, {}), (ds, {"var": "M"}), (xr.DataTree.from_dict({"a": cube()}), {})]:
        opened = open_mueller(source, chunks={"y": 4}, **options)
        assert opened.mueller.to_matrix().chunksizes["y"] == (4, 4, 2)
        np.testing.assert_array_equal(opened.mueller.to_matrix(), cube().M)
    assert ds.M.chunks is None
    with pytest.raises(MuellerError, match="format= does not apply"):
        open_mueller(ds, format="zarr")
