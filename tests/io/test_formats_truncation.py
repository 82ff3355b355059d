"""A file that was cut gives an error or its true values, and threads do not disturb each other."""

import logging
import os
import tarfile
import zipfile

import fsspec
import h5py
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr

from tests.io.stores import WRITERS, cube
from xr_mueller import MuellerError, open_mueller
from xr_mueller._io.formats.zarr_reader import ChunkReader

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

NOISE = np.random.default_rng(0).normal(size=(2, 6, 8, 4, 4))  # which Blosc stores as it is
PIPELINES = ["BatchedCodecPipeline", "FusedCodecPipeline"]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def values(source, **options):
    with open_mueller(source, **options) as ds:
        return ds.mueller.to_matrix().values


def sharded(location, checksum):
    codecs = zarr.codecs
    inner = [codecs.BytesCodec(), codecs.BloscCodec(cname="lz4", shuffle="noshuffle")]
    index = [codecs.BytesCodec(), *[codecs.Crc32cCodec()] * checksum]
    shard = codecs.ShardingCodec(
        chunk_shape=(1, 6, 8, 4, 4), codecs=inner, index_codecs=index, index_location=location
    )
    return {"serializer": shard, "compressors": None}


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize(
    "pipeline", [None, *(name for name in PIPELINES if hasattr(zarr.core.codec_pipeline, name))]
)
@pytest.mark.parametrize("chunks", [None, {"t": 1}], ids=["whole", "in parts"])
@pytest.mark.parametrize(
    "storage",
    [
        *(sharded(location, checksum) for location in ("start", "end") for checksum in (True, False)),
        {"compressors": zarr.codecs.BloscCodec(cname="lz4", shuffle="noshuffle")},
        {"compressors": zarr.codecs.ZstdCodec()},
        {"compressors": None},
    ],
)
def test_a_chunk_or_shard_that_was_cut_anywhere(tmp_path, monkeypatch, storage, chunks, pipeline):
    """Without a `pipeline` of Zarr, our own reader decodes."""
    settings = {}
    if pipeline is not None:
        monkeypatch.setattr(ChunkReader, "for_array", lambda *_: None)
        settings["codec_pipeline.path"] = f"zarr.core.codec_pipeline.{pipeline}"
    names = ["t", "y", "x", "row", "col"]
    zarr.open_group("a.zarr").create_array(
        "M", data=NOISE, chunks=NOISE.shape, dimension_names=names, **storage
    )
    file = tmp_path / "a.zarr/M/c/0/0/0/0/0"
    with zarr.config.set(settings):
        np.testing.assert_array_equal(values("a.zarr", chunks=chunks), NOISE)
        size = file.stat().st_size
        for keep in (size - 1, size - 16, size - 36, size // 2, 36, 20, 3, 0):
            os.truncate(file, keep)
            with pytest.raises(MuellerError, match=r"'M' of 'a\.zarr' at t="):
                values("a.zarr", chunks=chunks)


@pytest.mark.parametrize("kind", [kind for kind in WRITERS if "netcdf" in kind])
def test_a_netcdf_file_that_is_cut_after_opening(kind):
    WRITERS[kind](cube(), "a.nc")
    with open_mueller("a.nc") as ds:
        os.truncate("a.nc", os.path.getsize("a.nc") - 5000)
        with pytest.raises(MuellerError, match=r"'M' of 'a\.nc'"):
            ds.compute()


PLANES = NOISE.reshape(2, 6, 8, 16).transpose(0, 3, 1, 2).astype("f4")
TIFFS = {
    "plain": {},
    "strips": {"compression": "zlib", "rowsperstrip": 2},
    "tiles": {"tile": (16, 16), "bigtiff": True},
    "bare": {"compression": "zlib", "metadata": None},
    "imagej": {"imagej": True, "metadata": {"axes": "TCYX"}},
    "ome": {"ome": True, "compression": "zlib", "metadata": {"axes": "TCYX"}},
}


@pytest.fixture
def _no_log():
    logging.disable()
    yield
    logging.disable(logging.NOTSET)


@pytest.mark.quick_cases(2)
@pytest.mark.usefixtures("_no_log")
@pytest.mark.parametrize("kind", TIFFS)
def test_a_tiff_that_was_cut_anywhere_while_nothing_is_logged(kind):
    planes = PLANES[0] if kind == "bare" else PLANES
    tifffile.imwrite("a.tif", planes, photometric="minisblack", **TIFFS[kind])
    expected, refused = values("a.tif"), 0
    with tifffile.TiffFile("a.tif") as tiff:
        cuts = {page.offset + step for page in tiff.pages[::8] for step in (0, 1, 30)}
    for keep in sorted(cuts | {*range(os.path.getsize("a.tif") - 1, 0, -997)}, reverse=True):
        os.truncate("a.tif", keep)
        try:
            np.testing.assert_array_equal(values("a.tif"), expected, strict=True)
        except MuellerError:
            refused += 1
    assert refused > len(cuts)


@pytest.mark.usefixtures("_no_log")
@pytest.mark.parametrize("kind", ["strips", "ome"])
def test_a_tiff_whose_pages_end_before_its_description_does(kind):
    tifffile.imwrite("a.tif", PLANES, photometric="minisblack", **TIFFS[kind])
    with tifffile.TiffFile("a.tif") as tiff:
        link = tiff.pages[15].offset + 2 + 12 * len(tiff.pages[15].tags)
    with open("a.tif", "r+b") as file:
        file.seek(link)
        file.write(bytes(4))
    with pytest.raises(MuellerError, match="describes 32 pages, and there are 16"):
        open_mueller("a.tif")


@pytest.mark.usefixtures("_no_log")
@pytest.mark.parametrize("kind", ["plain", "strips", "tiles"])
def test_a_tiff_that_is_cut_after_opening(kind):
    tifffile.imwrite("a.tif", PLANES, photometric="minisblack", **TIFFS[kind])
    ds = open_mueller("a.tif")
    with tifffile.TiffFile("a.tif") as tiff:
        os.truncate("a.tif", tiff.pages[-1].dataoffsets[-1] + 5)
    with pytest.raises(MuellerError, match=r"a\.tif"):
        ds.compute()


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "holder", ["tar://{}::a.tar", "tar://{}::a.tar.gz", "zip://{}::a.zip", "memory://threads/{}"]
)
@pytest.mark.parametrize("name", ["a.npy", "a.h5", "a.zarr"])
def test_threads_that_read_from_one_archive(holder, name):
    m = np.random.default_rng(1).normal(size=(24, 20, 20, 4, 4)).astype("f4")
    np.save("a.npy", m)
    with h5py.File("a.h5", "w") as file:
        file["M"] = m
    xr.Dataset({"M": (("dim_0", "y", "x", "row", "col"), m)}).chunk(dim_0=1).to_zarr("a.zarr", zarr_format=2)
    if holder.startswith("tar"):
        with tarfile.open(holder.partition("::")[2], "w:gz" if "gz" in holder else "w") as archive:
            archive.add(name)
    elif holder.startswith("zip"):
        with zipfile.ZipFile("a.zip", "w") as archive:
            for path in fsspec.filesystem("file").find(name):
                archive.write(os.path.relpath(path))
    else:
        fsspec.filesystem("memory").put(name, f"/threads/{name}", recursive=True)
    lazy = open_mueller(holder.format(name), chunks={"dim_0": 1}).mueller.to_matrix()
    for _ in range(4):
        np.testing.assert_array_equal(lazy.compute(num_workers=6), m)
    if holder.startswith("memory"):
        fsspec.filesystem("memory").rm("/threads", recursive=True)
