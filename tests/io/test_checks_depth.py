"""Images of different bit depths are refused, since their numbers may be on different scales."""

import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile

from tests.io.files import NAMES, found, planes_of, write_gdal
from xr_mueller import MuellerError, MuellerWarning, Polarimeter, filter_store, open_frames, open_mueller

COUNTS = np.arange(48, dtype="uint16").reshape(6, 8)
M = np.random.default_rng(0).integers(1, 100, (6, 8, 4, 4))


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def png(bits=16, significant=None, comment=b""):
    """A writer of grey PNG files, with an sBIT chunk after a text chunk."""

    def chunk(kind, body):
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))

    def write(path, values):
        rows = values.astype(">u2" if bits == 16 else "u1")
        if bits == 4:
            rows = rows[:, ::2] << 4 | rows[:, 1::2] & 15
        chunks = [
            chunk(b"IHDR", struct.pack(">IIBBBBB", values.shape[1], values.shape[0], bits, 0, 0, 0, 0)),
            chunk(b"tEXt", b"Comment\0" + comment),
            chunk(b"sBIT", bytes([significant])) if significant else b"",
            chunk(b"IDAT", zlib.compress(b"".join(b"\0" + row.tobytes() for row in rows))),
            chunk(b"IEND", b""),
        ]
        Path(path).write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(chunks))

    return write


def tiff(dtype, **options):
    def write(path, values):
        try:
            tifffile.imwrite(path, values.astype(dtype), **options)
        except NotImplementedError:
            pytest.skip("this version of imagecodecs cannot write 12 bits")

    return write


@pytest.mark.parametrize(
    ("usual", "odd", "words"),
    [
        (png(16, 12), png(16, 9), "9 significant bits of 16, but '0.x' has 12 significant"),
        (png(), png(16, 12), "12 significant bits of 16, but '0.x' has 16 bits"),
        (png(), png(16, 12, b"long " * 20_000), "12 significant bits"),
        (png(8), png(4), "4 bits, but '0.x' has 8 bits"),
        (tiff("u2"), tiff("u2", bitspersample=12), "12 bits, but '0.x' has 16 bits"),
        (tiff("u2", bitspersample=12), png(16, 12), "12 significant bits of 16, but '0.x' has 12 bits"),
    ],
)
def test_frames_of_different_depths(usual, odd, words):
    for k, write in enumerate([usual, odd, usual]):
        write(f"{k}.x", COUNTS)
    with pytest.raises(MuellerError, match=f"frames differ in bit depth: '1.x' has {words}"):
        open_frames("{k}.x")


@pytest.mark.parametrize(
    ("writers", "depth"),
    [
        ([png(16, 12)] * 2, "12 significant bits of 16"),
        ([png(16, 16), png(), tiff("u2")], "16 bits"),
        ([tiff("u2", bitspersample=12)] * 2, "12 bits"),
        ([tiff("f4")] * 2, None),
    ],
)
def test_frames_of_one_depth_keep_their_values_and_state_it(writers, depth):
    for k, write in enumerate(writers):
        write(f"{k}.x", COUNTS)
    frames = open_frames("{k}.x")
    np.testing.assert_array_equal(frames, [COUNTS] * len(writers))
    assert frames.attrs.get("bit_depth") == depth


def test_a_mark_for_no_data_does_not_hide_the_depth():
    for k, dtype in enumerate(["u1", "u2"]):
        write_gdal(f"{k}.tif", COUNTS[None].astype(dtype), nodata=200)
    with pytest.raises(MuellerError, match="differ in bit depth"):
        open_frames("{k}.tif")


def test_a_stack_of_frames_of_different_depths():
    for dtype in ("u2", "u1", "u2"):
        tiff(dtype, append=True)("stack.tif", COUNTS)
    with pytest.raises(MuellerError, match=r"'stack\.tif, page 2' has 8 bits"):
        open_frames("stack.tif")


def write_elements(form, usual, odd, place):
    """Write sixteen images, as files of a folder or as pages of one file, and return the source."""
    for k, (name, plane) in enumerate(zip(NAMES, planes_of(M), strict=True)):
        dtype, bits = odd if k == place else usual
        tiff(dtype, bitspersample=bits, append=True)(f"{name}.tif" if form == "files" else "all.tif", plane)
    return "." if form == "files" else "all.tif"


@pytest.mark.parametrize("form", ["files", "pages"])
@pytest.mark.parametrize(
    ("usual", "odd", "words"),
    [
        (("u2", 16), ("u1", 8), "8 bits"),
        (("u2", 16), ("u2", 12), "12 bits"),
        (("f4", 32), ("u1", 8), "8 bits"),
        (("i2", 16), ("f4", 32), "floating point"),
    ],
)
def test_elements_of_different_depths(form, usual, odd, words):
    with pytest.raises(
        MuellerError, match=rf"elements differ in bit depth: '.*(M22.tif|page 6)' has {words}"
    ):
        open_mueller(write_elements(form, usual, odd, 5))


@pytest.mark.parametrize("form", ["files", "pages"])
@pytest.mark.parametrize(("usual", "odd"), [(("i2", 16), ("u2", 16)), (("f4", 32), ("f8", None))])
def test_elements_of_different_types_on_one_scale(form, usual, odd):
    np.testing.assert_array_equal(found(write_elements(form, usual, odd, 0)), M)


@pytest.mark.parametrize("form", ["files", "pages"])
def test_counts_in_the_first_element_are_taken_with_a_warning(form):
    with pytest.warns(MuellerWarning, match="taken to be on one scale"):
        np.testing.assert_array_equal(found(write_elements(form, ("f4", 32), ("u2", 16), 0)), M)


def test_a_calibration_sets_the_scale_of_an_element():
    write_elements("files", ("f4", 32), ("f4", 32), 0)
    write_gdal("M22.tif", 2 * M[None, ..., 1, 1].astype("u1"), scales=[0.5])
    np.testing.assert_array_equal(found("."), M)


@pytest.mark.parametrize("write_dark", [png(8), png(16, 9), tiff("u2", bitspersample=12)])
def test_a_dark_image_of_another_depth(write_dark):
    angles = np.arange(0, 180, 5)
    instrument = Polarimeter.rotating_retarders(angles, 5 * angles)
    for k in range(len(angles)):
        png()(f"{k}.png", COUNTS)
    write_dark("dark.x", COUNTS // 8)
    frames, dark = open_frames("{frame}.png"), open_frames("dark.x")
    with pytest.raises(MuellerError, match=r"dark image has .* but the frames have 16 bits"):
        instrument.reduce(frames, dark=dark)
    with pytest.raises(MuellerError, match="dark image has"):
        filter_store("{frame}.png", "out.zarr", instrument=instrument, dark="dark.x")
    assert instrument.reduce(frames, dark=dark.drop_attrs()).mueller_matrix.shape == (6, 8, 4, 4)
