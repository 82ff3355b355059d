"""What a run refuses, and that it leaves nothing behind when it does."""

import pytest
import xarray as xr

from tests.command import convert
from tests.io.stores import cube
from tests.pipeline.checks import FRAMES, assert_filtered, refused, snapshot
from tests.systems import CAN_LINK, needs_links
from xr_mueller import MuellerError, filter_store


@pytest.mark.parametrize("function", [filter_store, convert])
@pytest.mark.parametrize(
    "name", ["scan.zarr", "scan.zarr/", "scan.zarr/M", "link", "link/in.nc", "x/../scan.zarr", "."]
)
def test_the_source_is_never_written_over(scan, tmp_path, name, function):
    sources = [scan, xr.open_zarr(scan)]
    if CAN_LINK:
        (tmp_path / "link").symlink_to(scan, target_is_directory=True)
        sources.append(tmp_path / "link")
    elif name.startswith("link"):
        pytest.skip("symbolic links cannot be made here")
    for source in sources:
        refused(tmp_path, "never changed", source, f"{tmp_path}/{name}", overwrite=True, function=function)


@needs_links
def test_nor_is_a_store_that_the_source_links_into(scan, out, tmp_path):
    cube().to_zarr(out)
    (scan / "M").rename(tmp_path / "unused")
    (scan / "M").symlink_to(out / "M")
    refused(tmp_path, "never changed", scan, out, overwrite=True)


def test_nor_is_one_of_several_files(tmp_path):
    for name in "ab":
        cube().to_netcdf(tmp_path / f"{name}.nc")
    refused(tmp_path, "never changed", f"{tmp_path}/*.nc", tmp_path / "b.nc", overwrite=True)
    with xr.open_dataset(tmp_path / "a.nc") as ds:
        refused(tmp_path, "never changed", ds.M, tmp_path / "a.nc", overwrite=True)


@pytest.mark.parametrize("name", ["out.zarr", "out.nc"])
def test_an_existing_store_is_replaced_only_on_request(scan, tmp_path, name):
    filter_store(cube(seed=3).assign(gone=1), tmp_path / name)
    refused(tmp_path, "overwrite=True, or --overwrite", scan, tmp_path / name)
    assert_filtered(tmp_path / name, filter_store(scan, tmp_path / name, overwrite=True))
    assert not (tmp_path / name / "gone").exists()


def test_what_is_no_store_is_never_deleted(scan, out, tmp_path):
    (tmp_path / "notes.nc").write_text("notes")
    (tmp_path / "photos").mkdir()
    (tmp_path / "photos/cat.jpg").write_text("cat")
    (tmp_path / "new.zarr.unfinished").mkdir()
    (tmp_path / "new.zarr.unfinished/draft.txt").write_text("draft")
    cube().to_zarr(out)
    (out / "README.txt").write_text("read me")
    refused(tmp_path, "never replaced", scan, tmp_path / "notes.nc", overwrite=True)
    refused(tmp_path, "never replaced", scan, tmp_path / "photos", overwrite=True)
    refused(tmp_path, "holds something else", scan, tmp_path / "new.zarr", overwrite=True)
    refused(tmp_path, "more than a Zarr store: 'README.txt'", scan, out, overwrite=True)
    refused(tmp_path, "Cannot write", scan, tmp_path / "notes.nc/out.zarr")


def test_an_empty_folder_and_missing_parents_are_fine(scan, out, tmp_path):
    out.mkdir()
    for target in (out, tmp_path / "a/b/out.nc"):
        assert_filtered(target, filter_store(scan, target))


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "guess"}, "Unknown method"),
        ({"tol": -1}, "tol"),
        ({"tol": float("nan")}, "tol"),
        ({"tol": xr.DataArray([0.1, 0.1], dims="t")}, "tol"),
        ({"tol": 0.1, "noise": 0.1}, "--tol or --noise"),
        ({"repair": "glue"}, "Unknown repair"),
        ({"repair": "clip", "mask_only": True}, "--repair or --mask-only"),
        ({"add": "purity,joy"}, "Unknown addition 'joy'"),
        ({"compression": "rar"}, "Unknown compression"),
        ({"zarr_format": 4}, "Zarr version"),
        ({"chunks": {"z": 3}}, "Cannot chunk 'z'"),
        ({"workers": 0}, "--workers"),
        ({"workers": 2, "scheduler": "unused"}, "--workers or --scheduler"),
        ({"var": "N"}, "'N'"),
    ],
)
def test_bad_options(scan, out, tmp_path, options, cause):
    refused(tmp_path, cause, scan, out, **options)


def test_bad_sources_and_targets(scan, out, tmp_path):
    refused(tmp_path, "does not exist", tmp_path / "absent.zarr", out)
    refused(tmp_path, "3", cube().isel(row=slice(3), col=slice(3)), out)
    refused(tmp_path, "named 'a/b'", cube().assign({"a/b": 1}), out)
    refused(tmp_path, "must be a path", scan, "")
    refused(tmp_path, "work in progress", scan, tmp_path / "out.unfinished")
    refused(tmp_path, "--compression zlib", scan, tmp_path / "out.nc", compression="lz4")
    refused(tmp_path, "Only Zarr is written by URL", scan, "memory://folder/out.nc")
    refused(tmp_path, "top of a disk or a bucket", scan, "memory://")
    refused(tmp_path, "reads as a pattern", scan, "memory://folder/out[1].zarr")
    with pytest.raises(TypeError, match="'tolerance'"):
        filter_store(scan, out, tolerance=0.1)


@pytest.mark.parametrize("damage", [lambda data: data[:100], lambda data: b"\xff" * len(data)])
def test_a_corrupt_chunk_is_named_and_the_old_target_stays(scan, out, damage):
    filter_store(scan, out)
    before, chunk = snapshot(out), scan / "M/c/1/0/0/0/0"
    chunk.write_bytes(damage(chunk.read_bytes()))
    with pytest.raises(MuellerError, match=r"Cannot read 'M' of .*scan\.zarr' at t=1:2, y=0:10, x=0:12"):
        filter_store(scan, out, chunks=FRAMES, overwrite=True)
    assert snapshot(out) == before


def test_a_corrupt_netcdf_chunk_is_named(tmp_path, out):
    path = tmp_path / "scan.nc"
    cube().to_netcdf(path, encoding={"M": {"zlib": True, "chunksizes": (1, 10, 12, 4, 4)}})
    data = bytearray(path.read_bytes())
    data[len(data) // 2 : len(data) // 2 + 50] = bytes(50)
    path.write_bytes(data)
    with pytest.raises(MuellerError, match=r"Cannot read 'M' of .*scan\.nc' at t=\d:\d"):
        filter_store(path, out, chunks=FRAMES)
    assert not out.exists()
