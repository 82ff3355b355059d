"""Each internal of Zarr still does what we rely on, and results are right without the optional one."""

import xarray as xr
import zarr
from zarr.storage import LoggingStore, MemoryStore

from tests.io.stores import cube
from xr_mueller import open_mueller
from xr_mueller._compat.zarr import open_array_writing_empty_chunks, with_known_arrays


def test_a_group_with_known_arrays_asks_its_store_nothing():
    store = LoggingStore(MemoryStore(), log_level="CRITICAL")
    group = zarr.create_group(store)
    arrays = {name: group.create_array(name, shape=(3,), dtype="f4") for name in "ab"}
    store.counter.clear()
    assert {name: array.shape for name, array in with_known_arrays(group, arrays).arrays()} == {
        "a": (3,),
        "b": (3,),
    }
    assert not {method for method in store.counter if method.startswith(("get", "list"))}


def test_a_store_opens_without_that_internal(tmp_path, monkeypatch):
    cube().to_zarr(tmp_path / "a.zarr", consolidated=False)
    monkeypatch.delattr(zarr, "AsyncGroup")
    xr.testing.assert_equal(open_mueller(tmp_path / "a.zarr").compute(), cube())


def test_a_chunk_that_equals_the_fill_value_is_written():
    files = {}
    zarr.create_array(MemoryStore(files), name="a", shape=(2,), chunks=(1,), dtype="f4", fill_value=0)
    open_array_writing_empty_chunks(MemoryStore(files), "a")[:] = [0, 1]
    assert {"a/c/0", "a/c/1"} <= set(files)
