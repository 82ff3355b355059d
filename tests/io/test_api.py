"""Paths, options, the backend, and other processes."""

import subprocess
import sys

import dask
import fsspec
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

from tests.io import files
from tests.io.files import detect_format, put, refusal, values
from tests.io.formats import test_nisar, test_polsarpro
from tests.io.test_formats_binary import SINGLES, M
from xr_mueller import MuellerError, open_mueller
from xr_mueller._fs.glob import expand_paths
from xr_mueller._io.formats import get_reader
from xr_mueller._io.options import FORMATS


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    """A source in each format, by its name, with the matrices that it holds."""
    folder = tmp_path_factory.mktemp("sources")
    held = dict.fromkeys(FORMATS, M) | {"table": M[0], "sentech": M[0], "woollam": M[:2, :3].copy()}
    held["woollam"][..., 0, 0] = 1
    held["polsarpro"] = test_polsarpro.mueller(test_polsarpro.scattering("T3"))
    for name, kind in [("npy", "npy"), ("npz", "npz"), ("matlab", "matlab 7.3"), ("hdf5", "hdf5")]:
        SINGLES[kind](folder / name)
    SINGLES["tiff strips"](folder / "tiff")
    files.write_images(folder / "images", M)
    files.write_table(folder / "table", M[0])
    files.write_sentech(folder / "sentech", M[0, :, None])
    files.write_woollam(folder / "woollam", held["woollam"])
    held |= {"excel": M[0], "horiba": M[:2], "nexus": M[:2], "pbsdf": M[:2, :3, None, None]}
    files.write_workbook(folder / "excel", {"film": [files.NAMES, *M[0].reshape(-1, 16).tolist()]})
    for name in ("horiba", "nexus", "pbsdf"):
        getattr(files, f"write_{name}")(folder / name, held[name])
    held["nisar"] = held["polsarpro"]
    test_nisar.write_product(folder / "nisar", "GSLC", test_nisar.channels(test_polsarpro.scattering("T3")))
    (folder / "polsarpro").mkdir()
    test_polsarpro.write_scene(folder / "polsarpro", map_info=test_polsarpro.UTM)
    ds = xr.Dataset({"mueller_matrix": (("y", "x", "row", "col"), M)})
    ds.to_netcdf(folder / "netcdf", engine="netcdf4")
    ds.to_zarr(folder / "zarr", consolidated=False)
    return {name: (folder / name, held[name]) for name in FORMATS}


def refuse_to_compute(*args, **kwargs):
    raise AssertionError("computed too early")


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_opens_lazily_and_can_be_stored(sources, tmp_path, name):
    path, expected = sources[name]
    assert detect_format(path) == name
    with dask.config.set(scheduler=refuse_to_compute):
        ds = open_mueller(path, format=name)
    assert ds.mueller_matrix.chunks
    for holder in (ds, *ds.variables.values()):
        assert all(isinstance(value, str | int | float) for value in holder.attrs.values())
    ds.to_netcdf(tmp_path / "a.nc")
    assert_allclose(xr.load_dataset(tmp_path / "a.nc").mueller_matrix, expected, atol=1e-5)
    ds.close()


@pytest.mark.quick_cases(7)
@pytest.mark.parametrize("name", FORMATS)
def test_the_backend(sources, name):
    with (
        xr.open_dataset(sources[name][0], engine="mueller") as ds,
        open_mueller(sources[name][0]) as expected,
    ):
        assert ds.mueller_matrix.chunks is None
        xr.testing.assert_identical(ds, expected)
    with xr.open_dataset(sources[name][0], engine="mueller", chunks={}, drop_variables="row") as ds:
        assert ds.mueller_matrix.chunks
        assert "row" not in ds.coords


@pytest.mark.parametrize("option", ["decode_cf", "mask_and_scale", "decode_times"])
def test_the_backend_does_not_pass_over_a_wish_not_to_decode(sources, option):
    xr.open_dataset(sources["netcdf"][0], engine="mueller", **{option: True}).close()
    with pytest.raises(MuellerError, match="always decodes"):
        xr.open_dataset(sources["netcdf"][0], engine="mueller", **{option: False})


@pytest.mark.slow
def test_the_backend_is_light_and_claims_no_file(sources):
    backend = xr.backends.list_engines()["mueller"]
    assert not any(backend.guess_can_open(path) for path, _ in sources.values())
    code = (
        "import sys, xarray; before = set(sys.modules); import xr_mueller._io.backend; "
        "print(*{name.split('.')[0] for name in set(sys.modules) - before})"
    )
    loaded = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout
    assert set(loaded.split()) - sys.stdlib_module_names <= {
        "xr_mueller",
        "llvmlite",
    }  # the kernels use llvmlite


@pytest.mark.slow
def test_a_worker_process_reads_the_files(sources, monkeypatch):
    monkeypatch.chdir(sources["npy"][0].parent)
    lazy = {name: open_mueller(name).mueller_matrix for name in FORMATS if get_reader(name).kind != "store"}
    monkeypatch.undo()  # so that the worker has another working directory
    with LocalCluster(n_workers=1, threads_per_worker=2, dashboard_address=None) as cluster, Client(cluster):
        for name, matrix in lazy.items():
            assert_allclose(matrix.compute(), sources[name][1], atol=1e-5)


def test_urls(sources):
    memory = fsspec.filesystem("memory")
    memory.put(str(sources["npy"][0].parent), "/readers", recursive=True)
    try:
        for name in FORMATS:
            assert_allclose(values(f"memory://readers/{name}"), sources[name][1], atol=1e-5)
        assert_array_equal(values("memory://readers/np?"), [M, M])
    finally:
        memory.rm("/readers", recursive=True)


@pytest.mark.parametrize("name", [name for name in FORMATS if name != "npy"])
def test_a_wrong_format_is_refused(sources, name):
    assert "npy'" in refusal(sources["npy"][0], format=name)


def test_a_choice_in_a_store_is_made_once(tmp_path):
    cube = M[:4, :5]
    arrays = {"raw": (("a", "x", "b", "c"), cube), "mueller_matrix": (("x", "row", "col"), cube[0])}
    xr.Dataset(arrays, {"row": [1, 2, 3, 4]}).to_netcdf(tmp_path / "a.nc")
    with open_mueller(tmp_path / "a.nc", var="raw", dims=("c", "b")) as ds:
        assert_array_equal(ds.mueller.to_matrix(), cube.swapaxes(2, 3))
        assert_array_equal(ds.other_mueller_matrix, cube[0])
    with open_mueller(tmp_path / "a.nc", var="mueller_matrix") as ds:
        assert set(ds) == set(arrays)


def test_globs_and_lists(tmp_path):
    names = [str(put(tmp_path / name)) for name in ("t2.dat", "T9.dat", "t10.dat", "u [1].dat")]
    assert expand_paths(tmp_path / "*.dat") == names
    assert expand_paths([names[3], tmp_path / "[tT]?.dat"]) == [names[3], *names[:2]]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"format": "csv"}, "Unknown format 'csv'. Choose 'zarr'"),
        ({"format": "images"}, "is a file"),
        ({"encoding": "klingon"}, "Unknown encoding"),
        ({"decimal": ";"}, "Unknown decimal mark"),
        ({"delimiter": "e"}, "cannot be the delimiter"),
        ({"group": "a"}, "group= and --group do not apply"),
        ({"chunks": {"y": 1}}, "Cannot chunk 'y'"),
    ],
)
def test_bad_options(sources, options, words):
    assert words in refusal(sources["table"][0], **options)


def test_bad_paths(sources, tmp_path):
    (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)))
    for path, words in [
        (tmp_path / "absent.dat", "does not exist"),
        (tmp_path / "*.absent", "Nothing matches"),
        ([], "is empty"),
        ("", "an empty name"),
        (np.eye(4), "Cannot open ndarray"),
        (tmp_path / "a.png", "neither text nor"),
        (put(tmp_path / "a.xlsx"), "is no workbook"),
        (put(tmp_path / "a.ods"), "Save it as .xlsx or CSV"),
        (put(tmp_path / "a.npy", "text"), "truncated or damaged"),
        ([sources["zarr"][0], sources["npy"][0]], "Cannot join the store"),
    ]:
        assert words in refusal(path)
