"""A damaged file gives `MuellerError` or numbers, and nothing else. XR_MUELLER_FUZZ=5000 makes the run longer."""

import os
import random
import re
import warnings

import numpy as np
import pytest
import tifffile
import xarray as xr
from PIL import Image

from tests.io import files
from tests.io.formats.test_polsarpro import UTM, write_scene
from tests.io.test_assemble_partial import TEN, report
from tests.io.test_formats_binary import CONTAINERS, SINGLES
from xr_mueller import MuellerError, open_frames, open_mueller

ROUNDS = int(os.environ.get("XR_MUELLER_FUZZ", 60))
M = files.physical(2, 5)
CUBE = xr.Dataset({"M": (("y", "x", "row", "col"), M)})
NAME_CELLS = np.array(files.NAMES, object)
PIECES = [
    b"", b" ", b"\t", b"\n", b"\r", b",", b";", b'"', b"#", b"-", b"/", b"{", b"}", b"=", b"\0", b"\xff", b"\xff\xfe",
    b"0", b"-1", b"nan", b"1e999", b"9" * 30, b"M11", b"Mean", b"\xff" * 8, "²٣".encode(), b"# DATA:\n",
]  # fmt: skip


def in_folder(write, name):
    def writer(path):
        path.mkdir()
        return write(path) / name

    return writer


def short_report(path):
    return files.put(path, *report(path, TEN).read_text().splitlines()[1199:])


def imagej(path):
    metadata = {"axes": "ZYX", "Labels": files.NAMES, "cf": 0, "c0": -1.0, "c1": 1e-4}
    tifffile.imwrite(path, (files.planes_of(M) * 1e4 + 1e4).astype("u2"), imagej=True, metadata=metadata)


def store(path, version):
    CUBE.to_zarr(path, zarr_format=version, consolidated=False)
    return path


def read_matrices(source):
    with open_mueller(source) as ds:
        assert ds.mueller.to_matrix().compute(scheduler="synchronous").dtype.kind in "fiu"


def read_frame(source):
    assert open_frames(source).compute(scheduler="synchronous").dtype.kind == "u"


READERS = {"png": read_frame}
WRITERS = {
    "table": lambda path: files.write_table(path, M[0], files.Style(";", ",")),
    "bare": lambda path: np.savetxt(path, M.reshape(-1, 16), "%.4f"),
    "report": short_report,
    "sentech": lambda path: files.write_sentech(path, M[0, :, None]),
    "woollam": lambda path: files.write_woollam(path, M[:1, :2]),
    "horiba": lambda path: files.write_horiba(path, M[:, :2]),
    "pbsdf": lambda path: files.write_pbsdf(path, M[:1, :2, None, None]),
    "npy": lambda path: SINGLES["npy"](path),
    "matlab": lambda path: SINGLES["matlab 5"](path),
    "imagej": imagej,
    "geotiff": lambda path: files.write_gdal(path, files.planes_of(M), files.NAMES, nodata=-9),
    "classic": lambda path: CUBE.to_netcdf(path, engine="netcdf4", format="NETCDF3_CLASSIC"),
    "npz": lambda path: CONTAINERS["npz"](path, {"M": M, "names": files.NAMES}),
    "matlab struct": lambda path: CONTAINERS["matlab 5"](path, {"scan": {"M": M, "names": NAME_CELLS}}),
    "shaped tiff": lambda path: tifffile.imwrite(path, files.planes_of(M), metadata={"names": files.NAMES}),
    "ome": lambda path: tifffile.imwrite(path, files.planes_of(M), ome=True, metadata={"axes": "CYX"}),
    "png": lambda path: Image.fromarray(np.eye(5, dtype="u2")).save(path, "png"),
    "zarr 2": in_folder(lambda path: store(path, 2), "M/.zarray"),
    "zarr 3": in_folder(lambda path: store(path, 3), "M/zarr.json"),
    "image": in_folder(lambda path: files.write_images(path, M), "MM_23.dat"),
    "envi": in_folder(lambda path: write_scene(path, map_info=UTM), "T11.bin.hdr"),
    "config": in_folder(write_scene, "config.txt"),
}


def damaged(data, rng):
    for _ in range(rng.choice([1, 1, 2, 5])):
        at = rng.randrange(min(len(data), rng.choice([300, 2000, len(data)])) + 1)
        how, piece = rng.randrange(6), rng.choice([*PIECES, rng.randbytes(1), rng.randbytes(4)])
        if how == 0:
            data = data[:at]
        elif how < 3:
            data = data[:at] + piece + data[at + len(piece) * (how == 1) :]
        elif how == 3:
            data = data[:at] + re.sub(rb"[\w.+-]+", lambda _, piece=piece: piece, data[at:], count=1)
        else:
            lines = data.splitlines(keepends=True) or [b""]
            k = rng.randrange(len(lines))
            data = b"".join([*lines[:k], *[rng.choice(lines)] * (how == 4), *lines[k + 1 :]])
    return data


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("kind", WRITERS)
def test_damage(tmp_path, kind):
    source = tmp_path / "source"
    file = WRITERS[kind](source) or source
    sound, rng, messages = file.read_bytes(), random.Random(kind), []
    for _ in range(ROUNDS):
        file.write_bytes(damaged(sound, rng))
        try:
            with warnings.catch_warnings(action="ignore"):
                READERS.get(kind, read_matrices)(source)
        except MuellerError as error:
            messages.append(str(error))
            # Our error around such a one would only hide a slip in our own code.
            assert not isinstance(error.__cause__, NameError | AssertionError | RecursionError), error  # noqa: PT017
    assert messages
