"""Metadata that is well-formed, but of the wrong type or size, gives `MuellerError` or numbers.

Random bytes rarely get past a library's parser. These changes do, and so they reach our own look-ups.
XR_MUELLER_FUZZ=5000 makes the run longer.
"""

import json
import os
import random
import shutil
import struct
import warnings

import h5py
import netCDF4
import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr

from tests.io import files
from tests.io.test_formats_binary import save_matlab_73
from tests.io.test_formats_fuzz import imagej, read_matrices
from xr_mueller import MuellerError, Polarimeter

ROUNDS = int(os.environ.get("XR_MUELLER_FUZZ", 40))
M = files.physical(2, 5)
PLANES = files.planes_of(M)
CUBE = xr.Dataset({"M": (("y", "x", "row", "col"), M)}, {"y": [0.5, 1.5]})
ANGLES = np.arange(0, 180, 5)

JSON_VALUES = [
    None, True, 0, -1, 1, 2.5, 10**30, "", "a", "M", "y x", [], [0], [1, 2], [0, 0, 0, 0], [None], ["a"], [[1], 2],
    [1, 2, 3, 4], ["y", "y", "y", "y"], [[1], [2], [3], [4]], {}, {"name": "a"}, {"channels": 1}, {"channels": [1]},
]  # fmt: skip
ATTRIBUTE_VALUES = [
    0, -1, 2.5, np.nan, "", "a", "M", "[1]", "cell", "char", ["a", "b"], np.zeros(0), np.arange(2), np.arange(3.0),
]  # fmt: skip
ATTRIBUTES = [
    "scale_factor", "add_offset", "missing_value", "valid_range", "valid_min", "_Unsigned", "units", "calendar",
    "coordinates", "grid_mapping", "bounds", "dtype", "_Encoding", "long_name", "omero", "MATLAB_class", "CLASS",
    "model", "state_dims",
]  # fmt: skip


def change_json(store, rng):
    """Remove or replace one value in one of the store's documents, or add an attribute."""
    file = rng.choice(sorted([*store.rglob("zarr.json"), *store.rglob(".z*")]))
    top = {"document": json.loads(file.read_text())}
    slots, waiting = [], [top]
    while waiting:
        node = waiting.pop()
        for key in node if isinstance(node, dict) else range(len(node)):
            slots.append((node, key))
            if isinstance(node[key], dict | list):
                waiting.append(node[key])
    node, key = rng.choice(slots)
    how = rng.randrange(4)
    if how == 0 and node is not top:
        del node[key]
    elif how == 1:
        attributes = top["document"].get("attributes", top["document"])
        attributes[rng.choice([*ATTRIBUTES, "_FillValue"])] = rng.choice(JSON_VALUES)
    else:
        node[key] = rng.choice(JSON_VALUES)
    file.write_text(json.dumps(top["document"]))


def change_tiff_tag(path, rng):
    """Change the code, the type, the count or the value of a tag, in one page or in all."""
    with tifffile.TiffFile(path) as tiff:
        code = rng.choice([tag.code for tag in tiff.pages[0].tags])
        pages = rng.choice([tiff.pages[:1], tiff.pages[-1:], tiff.pages[:]])
        offsets = [page.tags[code].offset for page in pages if code in page.tags]
    start, layout, choices = rng.choice(
        [
            (
                0,
                "<H",
                [254, 258, 270, 277, 278, 284, 285, 322, 339, 32997, 33550, 34264, 42112, 42113, 65000],
            ),
            (2, "<H", range(1, 13)),
            (4, "<I", [0, 1, 2, 3, 5]),
            (8, "<I", [0, 1, 2, 3, 4, 8, 17, 2**31]),
        ]
    )
    piece = struct.pack(layout, rng.choice(choices))
    with open(path, "r+b") as file:
        for offset in offsets:
            file.seek(offset + start)
            file.write(piece)


def change_hdf5(path, rng):
    """Give a node an odd attribute, or put something else in its place."""
    with h5py.File(path, "a") as file:
        names = []
        file.visit(names.append)
        name, value = rng.choice(names), rng.choice([*ATTRIBUTE_VALUES, h5py.Empty("f"), np.ones((4, 4))])
        if rng.randrange(3):
            file[name].attrs[rng.choice(ATTRIBUTES)] = value
        else:
            del file[name]
            file[name] = value


def change_netcdf(path, rng):
    """Remove an attribute, or set an odd one."""
    with netCDF4.Dataset(path, "a") as file:
        node = rng.choice([file, rng.choice(list(file.variables.values()))])
        name = rng.choice([*node.ncattrs(), rng.choice(ATTRIBUTES)])
        if name in node.ncattrs() and (name == "_FillValue" or rng.randrange(3) == 0):
            node.delncattr(name)
        elif name != "CLASS":  # the library refuses to write it
            node.setncattr(name, rng.choice(ATTRIBUTE_VALUES))


def tiff(**options):
    return lambda path: tifffile.imwrite(path, PLANES, photometric="minisblack", **options)


def sharded(path):
    encoding = {"M": {"chunks": (1, 5, 4, 4), "shards": (2, 5, 4, 4)}}
    CUBE.to_zarr(path, encoding=encoding, consolidated=False)


def hdf5_with_scales(path):
    with h5py.File(path, "w") as file:
        file["scan/M"], file["scan/wavelength"] = M, [500, 600]
        file["scan/M"].dims[0].attach_scale(file["scan/wavelength"])


KINDS = {
    "zarr 2": (lambda path: CUBE.to_zarr(path, zarr_format=2), change_json),
    "zarr 3": (lambda path: CUBE.to_zarr(path), change_json),
    "zarr 3, sharded": (sharded, change_json),
    "zarr without names": (lambda path: zarr.open_group(path).create_array("M", data=M), change_json),
    "tiff": (tiff(), change_tiff_tag),
    "tiff in strips": (tiff(compression="zlib", rowsperstrip=1, metadata=None), change_tiff_tag),
    "tiff in tiles": (tiff(tile=(16, 16)), change_tiff_tag),
    "ome": (tiff(ome=True, metadata={"axes": "CYX", "Channel": {"Name": files.NAMES}}), change_tiff_tag),
    "imagej": (imagej, change_tiff_tag),
    "geotiff": (lambda path: files.write_gdal(path, PLANES, files.NAMES, nodata=-9), change_tiff_tag),
    "hdf5": (hdf5_with_scales, change_hdf5),
    "matlab": (lambda path: save_matlab_73(path, {"M": M, "wavelength": [5, 6]}), change_hdf5),
    "nexus": (lambda path: files.write_nexus(path, M), change_hdf5),
    "netcdf": (lambda path: CUBE.to_netcdf(path, engine="netcdf4"), change_netcdf),
    "calibration by angles": (Polarimeter.rotating_retarders(ANGLES, 5 * ANGLES).save, change_netcdf),
    "calibration by states": (Polarimeter(*np.random.default_rng(0).random((2, 20, 4))).save, change_netcdf),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("kind", KINDS)
def test_odd_metadata(tmp_path, kind):
    write, change = KINDS[kind]
    read = Polarimeter.open if kind.startswith("calibration") else read_matrices
    sound, rng, refused = tmp_path / "sound", random.Random(kind), 0
    write(sound)
    read(sound)
    for k in range(ROUNDS):
        source = tmp_path / f"changed {k}"
        (shutil.copytree if sound.is_dir() else shutil.copy)(sound, source)
        change(source, rng)
        try:
            with warnings.catch_warnings(action="ignore"):
                read(source)
        except MuellerError:
            refused += 1
    assert refused
