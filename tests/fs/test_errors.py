"""A bug or a user's own error passes unchanged. A failure of storage gets its true remedy and its Python type."""

import errno
import importlib.util
import os
import pickle
import shutil
import warnings
import zipfile
from pathlib import Path

import dask
import dask.array
import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray as xr
import zarr
from distributed.core import error_message
from xarray.backends import BackendArray
from xarray.core.indexing import LazilyIndexedArray

from tests.fs import servers
from tests.io.files import NAMES, found, physical, planes_of
from xr_mueller import (
    MuellerError,
    MuellerWarning,
    Polarimeter,
    export,
    filter_store,
    open_frames,
    open_mueller,
)
from xr_mueller._cli import main
from xr_mueller._fs import errors
from xr_mueller._fs.errors import wrap_errors
from xr_mueller._fs.path import FsPath
from xr_mueller._io import arrays
from xr_mueller._io.formats import numpy as npy
from xr_mueller._io.formats import zarr_codecs
from xr_mueller._io.options import FORMATS

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

M = physical(6, 5)
DIMS = ("y", "x", "row", "col")
DS = xr.Dataset({"M": (DIMS, M)})
INSTRUMENT = Polarimeter.rotating_retarders(np.arange(0, 180, 5), np.arange(0, 900, 25))
BUGS = [NameError, AttributeError, TypeError, IndexError, KeyError, AssertionError, ZeroDivisionError]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def raising(error):
    def function(*_, **__):
        raise error

    return function


def explain(error):
    with pytest.raises(MuellerError) as caught, wrap_errors("Cannot write 'a'", "The fallback."):
        raise error
    return caught.value


@pytest.mark.parametrize("bug", BUGS)
@pytest.mark.parametrize(
    ("owner", "name", "source"),
    [
        (npy, "read_npy_header", "a.npy"),
        (arrays.ContiguousArray, "_read_into", "a.npy"),
        (zarr_codecs.ChunkFormat, "decode", "a.zarr"),
        (zarr_codecs.Framing, "is_complete", "a.zip"),
    ],
    ids=["opening", "reading", "decoding", "called by zarr"],
)
def test_a_bug_of_ours_propagates(monkeypatch, bug, owner, name, source):
    np.save("a.npy", M)
    DS.to_zarr("a.zarr")
    shutil.make_archive("a", "zip", "a.zarr")
    error = bug("a slip")
    monkeypatch.setattr(owner, name, raising(error))
    with pytest.raises(bug) as caught:
        open_mueller(source).compute()
    assert caught.value is error


def test_the_submodules_that_decide_whose_error_it_is_still_exist():
    modules = (*errors._IO_MODULES, *errors._XARRAY_IO_MODULES, *errors._DASK_IO_MODULES)
    absent = {name for name in modules if "." in name and importlib.util.find_spec(name) is None}
    assert absent <= {"numpy.lib._format_impl"}  # older versions of numpy lack it


def test_a_bug_is_not_passed_over_while_looking_for_an_unfinished_run(monkeypatch):
    monkeypatch.setattr(FsPath, "staging_path", property(raising(TypeError("a slip"))))
    with pytest.raises(TypeError, match="a slip"):
        open_mueller("absent.npy")


def test_our_wrong_use_of_xarray_propagates(monkeypatch):
    np.save("a.npy", M)
    monkeypatch.setattr(npy, "to_raw_variable", DS.__getitem__)
    with pytest.raises(KeyError):
        open_mueller("a.npy")


def test_the_same_types_from_a_parser_mean_damage():
    with h5py.File("a.h5", "w") as file:
        file["M"] = M
    ds = open_mueller("a.h5")
    with h5py.File("a.h5", "a") as file:
        del file["M"]
    with pytest.raises(MuellerError, match=r"a\.h5.*damaged") as caught:
        ds.compute()
    assert isinstance(caught.value.__cause__, KeyError)


def test_an_error_of_a_compiled_parser_means_damage():
    DS.to_netcdf("a.nc", format="NETCDF3_CLASSIC", engine="netcdf4")
    Path("a.nc").write_bytes(Path("a.nc").read_bytes().replace(b"row", b"\xffow"))
    with pytest.raises(MuellerError, match=r"a\.nc.*damaged"):
        open_mueller("a.nc")


class FailingArray(BackendArray):
    shape, dtype = M.shape, M.dtype

    def __init__(self, error):
        self.error = error

    def __getitem__(self, key):
        raise self.error


def by_map_blocks(error):
    return dask.array.from_array(M).map_blocks(raising(error), meta=M[:0])


def by_delayed(error):
    return dask.array.from_delayed(dask.delayed(raising(error))(), M.shape, M.dtype)


def by_backend(error):
    return LazilyIndexedArray(FailingArray(error))


@pytest.mark.parametrize("error_type", [ValueError, FileNotFoundError])
@pytest.mark.parametrize("lazy", [by_map_blocks, by_delayed, by_backend])
@pytest.mark.parametrize("target", ["a.zarr", "a.nc", "a.csv", "a.tif"])
def test_an_error_of_the_users_function_propagates(error_type, lazy, target):
    source = xr.Dataset({"M": xr.Variable(DIMS, lazy(error_type("their own")))})
    write = export if target.endswith((".csv", ".tif")) else filter_store
    with pytest.raises(error_type, match="their own") as caught:
        write(source, target)
    assert type(caught.value) is error_type


@pytest.mark.parametrize(
    ("name", "words", "python_type"),
    [
        ("ENOSPC", "free space", None),
        ("EDQUOT", "free space", None),
        ("EFBIG", "free space", None),
        ("EACCES", "the right", PermissionError),
        ("EPERM", "the right", PermissionError),
        ("EROFS", "another disk", PermissionError),
        ("ENAMETOOLONG", "shorter name", None),
        ("EMFILE", "limit on open files", None),
        ("ENOTDIR", "is a file", None),
        ("EEXIST", "in the way", FileExistsError),
        ("ENOENT", "folder exists", FileNotFoundError),
        ("ECONNRESET", "the network", None),
        ("ETIMEDOUT", "the network", None),
        ("EHOSTUNREACH", "the network", None),
        ("EINVAL", "The fallback.", None),
    ],
)
def test_the_cause_chooses_the_remedy_and_the_type(name, words, python_type):
    number = getattr(errno, name)
    error = explain(OSError(number, os.strerror(number)))
    assert words in str(error)
    assert ("free space" in str(error)) == (words == "free space")
    assert isinstance(error, python_type) if python_type else type(error) is MuellerError


def test_a_file_that_another_program_has_open_on_windows():
    in_use = PermissionError(errno.EACCES, "The process cannot access the file")
    in_use.winerror = 32
    assert "Close it there" in str(explain(in_use))


@pytest.mark.parametrize(
    ("target", "words"),
    [("file/a.zarr", "file"), ("file/b/a.nc", "is a file"), ("a" * 300 + ".zarr", "shorter")],
)
def test_a_target_that_cannot_be_made(target, words):
    Path("file").touch()
    with pytest.raises(MuellerError, match=words) as caught:
        filter_store(DS, target)
    assert "free space" not in str(caught.value)


@pytest.mark.parametrize(
    ("number", "words"), [(errno.ENOSPC, "free space"), (errno.EINVAL, "Check the path")]
)
def test_the_command_gives_the_same_remedies(monkeypatch, capsys, number, words):
    monkeypatch.setattr("xr_mueller._cli.parse", raising(OSError(number, "it failed")))
    assert main(["check", "a.nc"]) == 1
    message = capsys.readouterr().err
    assert words in message
    assert ("free space" in message) == (number == errno.ENOSPC)


@pytest.mark.slow
def test_a_missing_bucket_and_a_refused_login():
    with servers.s3() as s3:
        with pytest.raises(FileNotFoundError, match="name of the bucket"):
            filter_store(DS, "s3://no-such-lab/a.zarr", target_options=s3.options)
        s3.interfere = lambda *_: 403
        with pytest.raises(PermissionError, match="refused the login"):
            open_mueller("s3://lab/a.zarr", storage_options=s3.options)


@pytest.mark.slow
def test_a_web_server_that_lacks_the_file_or_has_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr("xr_mueller._fs.retry.FIRST_RETRY_DELAY_S", 0)
    with servers.web(tmp_path) as web:
        with pytest.raises(FileNotFoundError):
            open_mueller(f"{web.url}/a.npy")
        web.interfere = lambda *_: 503
        with pytest.raises(MuellerError, match="the network") as caught:
            open_mueller(f"{web.url}/a.npy")
    assert not isinstance(caught.value, FileNotFoundError)


def test_a_missing_codec_is_an_import_error():
    DS.to_zarr("a.zarr", consolidated=False)
    file = Path("a.zarr/M/zarr.json")
    file.write_text(file.read_text().replace('"zstd"', '"labs_own"'))
    with pytest.raises(ImportError, match="codec that it needs is missing"):
        open_mueller("a.zarr")


@pytest.mark.parametrize(
    "cause", [FileNotFoundError("a"), FileExistsError("a"), PermissionError("a"), ImportError("a")], ids=repr
)
def test_the_types_come_back_from_a_worker(cause):
    error = explain(cause)
    sent_by_worker = error_message(error)["exception"].data
    for copy in map(pickle.loads, (pickle.dumps(error), sent_by_worker)):
        assert isinstance(copy, MuellerError)
        assert isinstance(copy, type(cause))
        assert str(copy) == str(error)


WAYS_IN = {
    "open_mueller": open_mueller,
    "a list": lambda path: open_mueller(["there.nc", path]),
    "xarray": lambda path: xr.open_dataset(path, engine="mueller"),
    "open_frames": open_frames,
    "filter_store": lambda path: filter_store(path, "out.zarr"),
    "frames": lambda path: filter_store(path, "out.zarr", instrument=INSTRUMENT),
    "instrument": lambda path: filter_store("there.nc", "out.zarr", instrument=path),
    "dark": lambda path: filter_store("there.nc", "out.zarr", instrument=INSTRUMENT, dark=path),
    "export": lambda path: export(path, "out.csv"),
    "calibration": Polarimeter.open,
}


@pytest.mark.parametrize("way", WAYS_IN)
@pytest.mark.parametrize(
    "path",
    ["absent.nc", "no/a.zarr", "there.nc/a", "absent*.nc", "zip://a.npy::absent.zip", "zip://a.npy::a.zip"],
)
def test_a_missing_file_is_a_file_not_found_error(way, path):
    DS.to_netcdf("there.nc")
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("other", "")
    with pytest.raises(FileNotFoundError) as caught:
        WAYS_IN[way](path)
    assert isinstance(caught.value, MuellerError)


@pytest.mark.parametrize("format", FORMATS)
def test_a_missing_file_of_a_named_format(format):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        open_mueller("absent", format=format)


@pytest.mark.parametrize("gone", ["a.zarr", "a.zarr/M", "a.zarr/M/c"])
@pytest.mark.parametrize("options", [None, {}, {"chunks": {}}], ids=["ours", "xarray", "xarray with dask"])
def test_a_vanished_store_is_not_found_and_never_fill_values(gone, options):
    DS.to_zarr("a.zarr")
    ds = open_mueller("a.zarr") if options is None else xr.open_dataset("a.zarr", engine="mueller", **options)
    shutil.rmtree(gone)
    for use in (ds.compute, lambda: ds.to_zarr("copy.zarr", mode="w")):
        with pytest.raises(FileNotFoundError, match="has gone") as caught:
            use()
        assert isinstance(caught.value, MuellerError)


def save_hdf5(path):
    with h5py.File(path, "w") as file:
        file["image"], file["note"], file["nothing"] = M[..., 0, 0], "text", h5py.Empty("f")


def save_folder(path):
    os.mkdir(path)
    np.save(f"{path}/image.npy", M[..., 0, 0])


WITHOUT_MATRIX = {
    "a.h5": save_hdf5,
    "empty.h5": lambda path: h5py.File(path, "w").close(),
    "a.mat": lambda path: scipy.io.savemat(path, {"image": M[..., 0, 0], "scan": {"note": "text"}}),
    "a.npz": lambda path: np.savez(path, image=M[..., 0, 0], note="text"),
    "a.npy": lambda path: np.save(path, ["text"]),
    "a.tif": lambda path: tifffile.imwrite(path, M[..., 0, 0]),
    "stack.tif": lambda path: tifffile.imwrite(path, planes_of(M)[:7]),
    "a.nc": DS.isel(row=0, col=0).to_netcdf,
    "empty.nc": lambda path: netCDF4.Dataset(path, "w").close(),
    "a.zarr": DS.isel(row=0, col=0).to_zarr,
    "empty.zarr": zarr.open_group,
    "folder": save_folder,
}


@pytest.mark.parametrize("name", WITHOUT_MATRIX)
def test_a_sound_file_without_a_matrix_is_not_called_damaged(name):
    WITHOUT_MATRIX[name](name)
    with pytest.raises(MuellerError, match="Found no Mueller matrix") as caught:
        found(name)
    assert not any(word in str(caught.value) for word in ("damaged", "truncated"))


def test_an_old_matlab_file_is_not_called_damaged():
    scipy.io.savemat("a.mat", {"M": np.eye(4)}, format="4")
    with pytest.raises(MuellerError, match=r"is a MATLAB file of version 4\. Save it with -v7 or -v7\.3\.$"):
        open_mueller("a.mat")


def test_tiff_pages_that_lead_in_a_circle():
    tifffile.imwrite("a.tif", planes_of(M))
    with tifffile.TiffFile("a.tif") as tiff:
        last, earlier = tiff.pages[-1], tiff.pages[3].offset
        link = last.offset + 2 + 12 * len(last.tags)
    with open("a.tif", "r+b") as file:
        file.seek(link)
        file.write(earlier.to_bytes(4, "little"))
    with pytest.raises(MuellerError, match="points back to an earlier page"):
        open_mueller("a.tif")


@pytest.mark.parametrize("way", ["open_mueller", "xarray", "filter_store", "export"])
def test_a_warning_points_at_the_callers_line(way):
    planes = dict(zip(NAMES, planes_of(M), strict=True))
    np.savez("a.npz", **{name: planes[name] for name in ("M11", "M12", "M21", "M22", "M33", "M44")})
    with warnings.catch_warnings(record=True, action="always") as caught:
        WAYS_IN[way]("a.npz")
    (warning,) = [each for each in caught if "lacks the elements" in str(each.message)]
    assert (warning.category, warning.filename) == (MuellerWarning, __file__)
