"""Zarr in all its forms, and every format by any URL."""

import gc
import json
import shutil
import tempfile
import zipfile
from pathlib import Path

import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

from tests.fs import servers
from tests.io.files import found, physical, refusal, write_images
from tests.io.test_api import sources  # noqa: F401
from xr_mueller import filter_store, open_mueller
from xr_mueller._io.options import FORMATS

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

M = physical(4, 5, 6)
DS = xr.Dataset({"M": (("time", "y", "x", "row", "col"), M)}, {"time": np.arange(4)})


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("url", "server"),
    [
        ("{}/{}", {}),
        ("{}/{}?signature=a.b", {"ranges": False}),
        ("{}/{}", {"lengths": False}),
        ("simplecache::{}/{}", {}),
        ("filecache::{}/{}", {"ranges": False}),
        ("blockcache::{}/{}", {}),
    ],
)
def test_every_format_on_a_web_server(sources, url, server):  # noqa: F811
    with servers.web(sources["npy"][0].parent, **server) as web:
        web.interfere = lambda method, path: "signature" in url and "signature=a.b" not in path and 403
        for name in FORMATS:
            assert_allclose(found(url.format(web.url, name)), sources[name][1], atol=1e-5, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("in_url", [False, True])
def test_every_format_behind_a_password(sources, in_url):  # noqa: F811
    with servers.web(sources["npy"][0].parent, login="lab:hunter2") as web:
        url = web.url.replace("//", "//lab:hunter2@" if in_url else "//")
        options = {} if in_url else {"headers": {"Authorization": "Basic bGFiOmh1bnRlcjI="}}
        for name in FORMATS:
            assert_allclose(found(f"{url}/{name}", storage_options=options), sources[name][1], atol=1e-5)
        assert "refused the login" in refusal(f"{web.url}/npy")


@pytest.mark.parametrize("url", ["filecache::memory://cached/{}", "zip://{}::all.zip"])
def test_every_format_in_a_cache_or_an_archive(sources, url):  # noqa: F811
    shutil.make_archive("all", "zip", folder := sources["npy"][0].parent)
    fsspec.filesystem("memory").put(str(folder), "/cached", recursive=True)
    try:
        for name in FORMATS:
            assert_allclose(found(url.format(name)), sources[name][1], atol=1e-5, err_msg=name)
    finally:
        fsspec.filesystem("memory").rm("/cached", recursive=True)


@pytest.mark.slow
def test_globs_on_a_web_server_and_in_a_zip_there(tmp_path):
    Path("my runs").mkdir()
    for k in range(4):
        np.save(f"my runs/t {k + 8}.npy", M[k])
    write_images(tmp_path / "my runs" / "scan", M[0], name="MM {}{}.dat")
    shutil.make_archive("runs", "zip", "my runs")
    with servers.web(tmp_path) as web:
        assert_array_equal(found(f"{web.url}/my%20runs/t*.npy?key=1"), M)
        assert_array_equal(found(f"zip://t*.npy::{web.url}/runs.zip"), M)
        for name in ("scan/", "scan/*.dat"):
            assert_allclose(found(f"{web.url}/my%20runs/{name}"), M[0])


@pytest.mark.slow
def test_a_download_is_made_once_for_each_opening_and_then_removed(tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    with servers.web(tmp_path) as web:
        for factor in (1, 2):
            (factor * DS).to_netcdf("a.nc")
            with open_mueller(f"{web.url}/a.nc", chunks={"time": 1}) as ds:
                web.interfere = lambda *_: 500
                assert_array_equal(ds.M, factor * M)
                web.interfere = None
                assert list(scratch.iterdir())
    del ds
    gc.collect()
    assert not list(scratch.iterdir())


def zipped(version, folder):
    DS.chunk(time=1).to_zarr("a.zarr", zarr_format=version)
    return shutil.make_archive("store", "zip", *(["."], ["a.zarr"])[not folder], *["a.zarr"] * folder)


@pytest.mark.slow
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("folder", [False, True])
def test_a_zipped_store(tmp_path, version, folder):
    with open_mueller(zipped(version, folder), format="zarr") as ds:
        xr.testing.assert_identical(ds.compute(), DS)
    with servers.web(tmp_path, ranges=folder) as web:
        assert filter_store(f"{web.url}/store.zip", "out.zarr").physical == 120


@pytest.mark.filterwarnings("ignore:Duplicate name")
def test_a_store_that_zarr_wrote_into_a_zip():
    with zarr.storage.ZipStore("a.zip", mode="w") as store:
        DS.to_zarr(store)
    assert len(names := zipfile.ZipFile("a.zip").namelist()) >= len(set(names))
    assert_array_equal(found("a.zip"), M)


def references():
    """Into the bytes of a .npy file, as kerchunk would make them."""
    np.save("a.npy", M)
    array = {"shape": M.shape, "chunks": (1, *M.shape[1:]), "dtype": "<f8", "fill_value": None, "order": "C"}
    array |= {"zarr_format": 2, "compressor": None, "filters": None}
    refs = {".zgroup": {"zarr_format": 2}, "M/.zarray": array, "M/.zattrs": {"_ARRAY_DIMENSIONS": DS.M.dims}}
    chunks = {
        f"M/{k}.0.0.0.0": [str(Path("a.npy").resolve()), 128 + k * M[0].nbytes, M[0].nbytes] for k in range(4)
    }
    Path("refs.json").write_text(
        json.dumps({"version": 1, "refs": {k: json.dumps(v) for k, v in refs.items()} | chunks})
    )
    return "refs.json"


def test_templates_of_references_are_not_run():
    Path("refs.json").write_text(json.dumps({"version": 1, "refs": {}, "gen": [{"key": "{{ 1 + 1 }}"}]}))
    assert "could run any code" in refusal("refs.json")


def test_a_file_of_references():
    assert_array_equal(found(references()), M)
    assert_array_equal(found("reference://", storage_options={"fo": "refs.json"}), M)


@pytest.mark.parametrize("source", ["refs.json", "reference://"])
def test_references_to_a_file_that_has_gone_or_is_the_target(source):
    options = {"storage_options": {"fo": references()}} if ":" in source else {}
    references()
    with pytest.raises(ValueError, match="would destroy the source"):
        filter_store(source, "a.npy", overwrite=True, **options)
    Path("a.npy").unlink()
    with pytest.raises(ValueError, match="Cannot read"):
        found(source, **options)


@pytest.mark.slow
def test_workers_reach_archives_references_and_downloads(tmp_path):
    DS.to_netcdf("a.nc")
    with (
        servers.web(tmp_path, ranges=False) as web,
        LocalCluster(n_workers=1, threads_per_worker=2, dashboard_address=None) as cluster,
        Client(cluster),
    ):
        for source in (
            zipped(3, True),
            references(),
            *(f"{web.url}/{x}" for x in ("a.nc", "a.npy", "store.zip")),
        ):
            assert_array_equal(found(source, dims=(3, 4)), M)


@pytest.mark.parametrize("version", [2, 3])
def test_arrays_without_names_of_dimensions(version):
    zarr.create_array("single.zarr", data=M, zarr_format=version)
    assert_array_equal(found("single.zarr", dims=(3, 4)), M)
    group = zarr.open_group("a.zarr", zarr_format=version).create_group("run")
    for name, values in {"M": M[:, :, :4], "dark": 0 * M, "wavelength": np.arange(5.0)}.items():
        group.create_array(name, data=values)
    options = {"group": "run", "var": "M", "dims": (3, 4)}
    assert "several matrices" in refusal("a.zarr", group="run")
    assert open_mueller("a.zarr", **options).mueller_matrix.dims[1] == "wavelength"
    assert filter_store("a.zarr", "out.zarr", **options).physical == 80


def test_an_array_of_a_store_by_its_own_path():
    DS.to_zarr("a.zarr")
    assert open_mueller("a.zarr/M").mueller_matrix.dims == DS.M.dims


@pytest.mark.slow
@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("listings", [True, False])
def test_consolidated_metadata_that_is_out_of_date(tmp_path, version, listings):
    DS.isel(time=[0, 1]).to_zarr("a.zarr", zarr_format=version)
    stale = Path("a.zarr", ".zmetadata" if version == 2 else "zarr.json")
    before = stale.read_bytes()
    DS.isel(time=[2, 3]).to_zarr("a.zarr", append_dim="time")
    xr.Dataset({"later": 1}).to_zarr("a.zarr", mode="a")
    stale.write_bytes(before)
    with servers.web(tmp_path, listings=listings) as web, open_mueller(f"{web.url}/a.zarr") as ds:
        assert_array_equal(ds.M, M)
        assert ("later" in ds) == listings


@pytest.mark.parametrize("kind", ["zipped", "bare", "part", "ranged"])
def test_no_new_way_of_reading_hides_the_source_from_the_guard(kind):
    source = "a.zarr"
    if kind == "zipped":
        source = zipped(3, False)
    elif kind == "bare":
        zarr.open_group(source).create_array("M", data=M[:3])
    else:
        (DS.isel(row=slice(3)) if kind == "part" else DS.assign(M=DS.M.assign_attrs(valid_max=2.0))).to_zarr(
            source
        )
    expected = found(source)
    for given in (source, open_mueller(source), open_mueller(source).drop_encoding()):
        with pytest.raises(ValueError, match=r"destroy the source|is (not|never) replaced"):
            filter_store(given, source, overwrite=True)
    assert_array_equal(found(source), expected)
