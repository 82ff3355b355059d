"""`open_labels`: images of regions, as drawing programs save them."""

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

import xr_mueller
from xr_mueller import MuellerError, open_labels

LABELS = (np.arange(30).reshape(5, 6) % 7 % 3).astype("uint8")


@pytest.fixture(scope="module")
def cube():
    return xr_mueller.phantom({"wavelength": 2, "y": 5, "x": 6})


def write_palette(path):
    image = Image.fromarray(LABELS).convert("P")
    image.putpalette([0, 0, 0, 255, 0, 0, 0, 200, 90])
    image.save(path)


WRITERS = {
    "grey.png": lambda path: Image.fromarray(LABELS).save(path),
    "sixteen bits.png": lambda path: Image.fromarray(LABELS.astype("uint16")).save(path),
    "opaque.png": lambda path: Image.fromarray(LABELS).convert("RGBA").save(path),
    "palette.png": write_palette,
    "palette.tif": write_palette,
    "imagej.tif": lambda path: tifffile.imwrite(path, LABELS.astype("f4"), imagej=True),
    "big-endian.tif": lambda path: tifffile.imwrite(path, LABELS.astype("u2"), byteorder=">"),
    "rgb.tif": lambda path: Image.fromarray(LABELS).convert("RGB").save(path),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(LABELS)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_kind_of_file_gives_the_labels_on_the_pixels(tmp_path, cube, name):
    WRITERS[name](tmp_path / name)
    region = open_labels(tmp_path / name, cube.transpose("x", "y", ...))
    assert (region.name, region.dims) == ("region", ("y", "x"))
    assert region.dtype.kind in "iu"
    assert_array_equal(region, LABELS)
    assert_array_equal(region.x, cube.x)
    assert_array_equal(cube.mueller.summary(by=region).total, 2 * np.bincount(LABELS.ravel()))


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (LABELS.T, "Transpose"),
        (LABELS[:4], r"shape \(4, 6\)"),
        (LABELS / 2, "whole numbers"),
        (np.stack([LABELS, LABELS * 0, LABELS], -1), "in colour"),
    ],
)
def test_an_image_that_is_no_labels_of_these_pixels_is_refused(tmp_path, cube, values, cause):
    tifffile.imwrite(tmp_path / "a.tif", values)
    with pytest.raises(MuellerError, match=cause):
        open_labels(tmp_path / "a.tif", cube)
