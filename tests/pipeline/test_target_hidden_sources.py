"""A target that is a source in disguise is kept, and one that is none is replaced."""

import json
import mmap
import os
import shutil
import zipfile
from pathlib import Path

import dask
import dask.array
import fsspec
import h5py
import netCDF4
import numpy as np
import obstore
import pytest
import xarray as xr
import zarr

from tests.command import convert
from tests.io.stores import cube, sixteen
from tests.pipeline.checks import assert_filtered, load, refused
from tests.systems import IS_WINDOWS, needs_links
from xr_mueller import filter_store, open_mueller, phantom
from xr_mueller._cli import main
from xr_mueller._fs.nested import is_within
from xr_mueller._fs.path import FsPath

FOREIGN = "did not write.*delete it first"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def frames(suffix, layout=lambda ds: ds):
    names = [f"t{k}{suffix}" for k in range(3)]
    for k, name in enumerate(names):
        ds = layout(cube(seed=k).assign_coords(time=k))
        if suffix == ".h5":
            with h5py.File(name, "w") as file:
                file["M"] = ds.M.values
        else:
            (ds.to_netcdf if suffix == ".nc" else ds.to_zarr)(name)
    return names


@pytest.mark.parametrize("command", ["filter", "convert"])
@pytest.mark.parametrize("suffix", [".nc", ".zarr", ".h5"])
def test_a_forgotten_target(tmp_path, suffix, command, capsys):
    names = frames(suffix)
    refused(tmp_path, "forgotten.*Add a target", names[:2], names[2], overwrite=True)
    assert main([command, *names, "--overwrite"]) == 1
    assert "is not replaced" in capsys.readouterr().err


def test_measurements_are_found_in_any_layout_and_group(tmp_path):
    *sources, last = frames(".nc", sixteen)
    refused(tmp_path, FOREIGN, sources, last, overwrite=True)
    xr.DataTree.from_dict({"/day/scan": cube()}).to_netcdf(last)
    refused(tmp_path, FOREIGN, sources, last, overwrite=True)
    cube().assign(N=cube().M).to_netcdf(last)
    refused(tmp_path, FOREIGN, sources, last, overwrite=True)


@pytest.mark.slow
def test_every_other_overwrite_works():
    names = frames(".nc")
    cube().to_zarr("foreign.zarr")
    cube().drop_vars("M").assign(spectrum=("band", np.ones(3))).to_netcdf("notes.nc")
    convert(names[0], "converted.nc")
    filter_store(names[0], "masked.nc", mask_only=True)
    for target in ("foreign.zarr", "notes.nc", "converted.nc", "masked.nc", "masked.nc"):
        filter_store(names[:2], target, overwrite=True)
        assert load(target).sizes["time"] == 2


def opened(how, names):
    if how == "mfdataset":
        return xr.open_mfdataset(names, combine="nested", concat_dim="time", engine=engine(names))
    if how == "ours":
        return open_mueller(names)
    if how == "arithmetic":
        return sum(xr.open_dataset(name, engine=engine(names), chunks={}).M for name in names)
    chunks = {} if how == "concat" else None
    return xr.concat([xr.open_dataset(name, engine=engine(names), chunks=chunks) for name in names], "time")


def engine(names):
    return "netcdf4" if names[0].endswith(".nc") else "zarr"


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
@pytest.mark.parametrize("how", ["mfdataset", "concat", "arithmetic", "ours", "concat in memory"])
def test_every_file_behind_an_object(tmp_path, how, suffix):
    names = frames(suffix)
    cause = FOREIGN if "memory" in how else "never changed"
    refused(tmp_path, cause, opened(how, names), names[2], overwrite=True)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
@pytest.mark.parametrize("how", ["mfdataset", "concat", "arithmetic", "ours", "loaded", "memory", "phantom"])
def test_an_object_whose_files_are_known_replaces_any_other(how, suffix):
    *names, other = frames(suffix)
    simple = {"loaded": load(names[0]), "memory": cube().chunk(t=1), "phantom": phantom({"y": 9, "x": 9})}
    filter_store(simple[how] if how in simple else opened(how, names), other, overwrite=True)
    assert "mueller_status" in load(other)


def read_last():
    return load("t2.nc").M.values


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("how", ["delayed", "map_blocks", "library"])
def test_an_object_whose_files_are_unknown(tmp_path, how):
    frames(".nc")
    form = cube().M
    with netCDF4.Dataset("t2.nc") as file:
        data = {
            "delayed": lambda: dask.array.from_delayed(dask.delayed(read_last)(), form.shape, form.dtype),
            "map_blocks": lambda: form.chunk().data.map_blocks(lambda _: read_last(), dtype=form.dtype),
            "library": lambda: dask.array.from_array(file["M"], name=False, lock=True),
        }[how]()
        refused(tmp_path, FOREIGN, form.copy(data=data), "t2.nc", overwrite=True)
        for _ in range(2):
            filter_store(form.copy(data=data), "out.zarr", overwrite=True)
    assert_filtered("out.zarr", source=cube(seed=2))


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "store",
    [
        zarr.storage.LocalStore,
        lambda path: zarr.storage.WrapperStore(zarr.storage.LocalStore(path, read_only=True)),
        lambda path: fsspec.get_mapper(os.path.abspath(path)),
        pytest.param(
            lambda path: Path(path).absolute().as_uri(),
            marks=pytest.mark.skipif(IS_WINDOWS, reason="Zarr misreads the drive in a file URL"),
        ),
    ],
)
@pytest.mark.parametrize("chunks", [None, {}])
def test_a_store_object(tmp_path, store, chunks):
    filter_store(cube(), "ours.zarr")
    source = xr.open_zarr(store("ours.zarr"), chunks=chunks)
    refused(tmp_path, "never changed", source, "ours.zarr", overwrite=True, mask_only=True)
    filter_store(source, "out.zarr")
    np.testing.assert_array_equal(load("out.zarr").M, load("ours.zarr").M)


@pytest.mark.parametrize("chunks", [None, {}])
@pytest.mark.parametrize("writer", ["xarray", "ours"])
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_store_that_hides_its_location(tmp_path, zarr_format, writer, chunks):
    if writer == "ours":
        filter_store(cube(), "raw.zarr", zarr_format=zarr_format)
    else:
        cube().to_zarr("raw.zarr", zarr_format=zarr_format)
    store = zarr.storage.ObjectStore(obstore.store.LocalStore("raw.zarr"), read_only=True)
    source = xr.open_zarr(store, chunks=chunks)
    refused(tmp_path, "is not replaced.*delete it first", source, "raw.zarr", overwrite=True, mask_only=True)
    for _ in range(2):
        filter_store(source, "out.zarr", overwrite=True, compression="zlib")
    assert_filtered("out.zarr", source=load("raw.zarr"))


def mapped(how, path):
    """The matrices in a NetCDF 3 file that holds nothing else, without reading them."""
    form = cube().M
    offset = os.path.getsize(path) - form.nbytes
    if how == "mmap":
        with open(path, "rb") as file:
            buffer = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        return form.copy(deep=False, data=np.frombuffer(buffer, ">f4", offset=offset).reshape(form.shape))
    array = form.copy(deep=False, data=np.memmap(path, ">f4", "r", offset, form.shape))
    return array.isel(y=slice(1, None)).transpose("x", ...) if how == "view" else array


@pytest.mark.parametrize("how", ["memmap", "view", "mmap"])
def test_a_mapped_file(tmp_path, how):
    cube().drop_vars(["t", "y", "x"]).to_netcdf("raw.nc", format="NETCDF3_CLASSIC", engine="netcdf4")
    source = mapped(how, "raw.nc")
    refused(tmp_path, FOREIGN if how == "mmap" else "never changed", source, "raw.nc", overwrite=True)
    for _ in range(2):
        filter_store(source, "out.zarr", overwrite=True)
    assert_filtered("out.zarr", source=source.astype("f4").to_dataset())


def test_the_file_of_a_tolerance(tmp_path):
    xr.Dataset({"tol": ("x", np.full(12, 0.01))}).to_zarr("levels.zarr")
    tol = xr.open_zarr("levels.zarr").tol
    refused(tmp_path, "an option of this run is read from it", cube(), "levels.zarr", tol=tol, overwrite=True)
    filter_store(cube(), "levels.zarr", tol=tol.load(), overwrite=True)
    assert_filtered("levels.zarr", tol=0.01)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("chain", ["simplecache::file://", "filecache::", "blockcache::file://", "local://"])
def test_a_chained_url_on_either_side(tmp_path, scan, chain):
    refused(tmp_path, "never changed", f"{chain}{scan}", scan, overwrite=True)
    refused(tmp_path, "never changed", scan, f"{chain}{scan}", overwrite=True)
    refused(tmp_path, "inside the source", f"{chain}{scan}", scan / "out.zarr")
    assert_filtered("out.zarr", filter_store(f"{chain}{scan}", f"{chain}{tmp_path}/out.zarr"))


@pytest.mark.slow
def test_a_bucket_behind_a_cache_or_an_object(bucket, options, tmp_path):
    url = f"{bucket}/scan.zarr"
    filter_store(cube(), url, target_options=options)
    given = {"target_options": options, "overwrite": True}
    refused(tmp_path, "never changed", f"simplecache::{url}", url, storage_options={"s3": options}, **given)
    refused(tmp_path, "never changed", url, url.replace("s3:", "s3a:"), storage_options=options, **given)
    for source in (xr.open_zarr(url, storage_options=options), open_mueller(url, storage_options=options)):
        refused(tmp_path, "never changed", source, url, **given)
        cube().to_zarr("out.zarr", mode="w")
        assert filter_store(source, "out.zarr", overwrite=True).nonphysical == 0


@needs_links
def test_a_single_chunk_that_links_into_the_target(tmp_path, scan, out):
    shutil.copytree(scan, out)
    (chunk := scan / "M/c/1/0/0/0/0").unlink()
    chunk.symlink_to(out / "M/c/1/0/0/0/0")
    refused(tmp_path, "never changed", scan, out, overwrite=True)


@needs_links
def test_what_lies_within_what(tmp_path):
    os.makedirs("a/b")
    os.symlink("a", "link")
    with zipfile.ZipFile("a/b/c.zip", "w") as archive:
        archive.writestr("d.npy", "")
    Path("refs.json").write_text(json.dumps({"M/0": [f"{tmp_path}/a/b/c.zip", 0, 1]}))
    inside = [
        "a",
        "link/b",
        "a/new",
        "zip://d.npy::link/b/c.zip",
        "zip://d.npy::simplecache::a/b/c.zip",
        "reference://::refs.json",
    ]
    for name in inside:
        assert is_within(FsPath.from_path(name), FsPath.from_path("a")), name
        assert not is_within(FsPath.from_path(name), FsPath.from_path("refs")), name
    assert is_within(FsPath.from_path(f"dir://b::file://{tmp_path}/a"), FsPath.from_path("a/b"))
    assert is_within(FsPath.from_path("memory://a//b/../c"), FsPath.from_path("memory:///a/c"))
    for name in (".", "ab", f"memory://{tmp_path}/a"):
        assert not is_within(FsPath.from_path(name), FsPath.from_path("a")), name
