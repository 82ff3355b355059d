import io
import struct
import zipfile
import zlib

import dask
import imagecodecs
import numpy as np
import pytest
import tifffile
import xarray as xr
from PIL import Image

from tests.core.cubes import refuse
from tests.fs import servers
from tests.pipeline.checks import touched
from xr_mueller import MuellerError, open_frames, open_mueller

GREY = np.arange(35, dtype="uint16").reshape(5, 7) * 1801
SMALL = (GREY >> 8).astype("uint8")


def png(path, array, **options):
    path.write_bytes(imagecodecs.png_encode(np.ascontiguousarray(array), **options))


def npy(path, array):
    with open(path, "wb") as file:
        np.save(file, array)


def rgb(array, *more):
    return np.dstack([array, array, array, *more])


WRITERS = {
    "png, 16 bits": (GREY, png),
    "png, 8 bits": (SMALL, png),
    "png by Pillow": (GREY, lambda path, a: Image.fromarray(a).save(path, "png")),
    "png with a palette": (SMALL, lambda path, a: Image.fromarray(a).convert("P").save(path, "png")),
    "png with a transparent value": (
        SMALL,
        lambda path, a: Image.fromarray(a).save(path, "png", transparency=7),
    ),
    "png, grey as RGB of 16 bits": (GREY, lambda path, a: png(path, rgb(a))),
    "png, grey as RGBA": (SMALL, lambda path, a: png(path, rgb(a, a * 0 + 255))),
    "tiff": (GREY, tifffile.imwrite),
    "tiff, big-endian": (GREY, lambda path, a: tifffile.imwrite(path, a, byteorder=">")),
    "tiff, compressed": (GREY, lambda path, a: tifffile.imwrite(path, a, compression="lzw", rowsperstrip=2)),
    "tiff of ImageJ": (GREY.astype("float32"), lambda path, a: tifffile.imwrite(path, a, imagej=True)),
    "tiff, a stack of one": (GREY, lambda path, a: tifffile.imwrite(path, a[None])),
    "tiff, grey as RGB": (GREY, lambda path, a: tifffile.imwrite(path, rgb(a), photometric="rgb")),
    "npy": (GREY.astype("int32"), npy),
    "npy, by columns and big-endian": (GREY, lambda path, a: npy(path, np.asfortranarray(a.astype(">u2")))),
    "npy with one channel": (GREY, lambda path, a: npy(path, a[..., None])),
}


def write(folder, names, writer=png, array=GREY):
    for k, name in enumerate(names):
        (folder / name).parent.mkdir(exist_ok=True, parents=True)
        writer(folder / name, array + array.dtype.type(k))


@pytest.mark.quick_cases(6)
@pytest.mark.parametrize("name", WRITERS)
def test_frames_keep_their_values_and_type_however_they_were_saved(name, tmp_path):
    array, writer = WRITERS[name]
    write(tmp_path, ["9_-45.x", "9_22.5.x", "10_-45.x", "10_22.5.x"], writer, array)
    with dask.config.set(scheduler=refuse):
        frames = open_frames(tmp_path / "{g}_{a}.x")
    values = array + np.arange(4, dtype=array.dtype).reshape(2, 2, 1, 1)
    expected = xr.DataArray(values, {"g": [9, 10], "a": [-45, 22.5]}, ("g", "a", "y", "x"))
    xr.testing.assert_equal(frames.compute(), expected)
    assert frames.dtype == frames.compute().dtype == array.dtype
    assert frames.g.dtype.kind == "i"
    xr.testing.assert_equal(open_frames(tmp_path / "{g}_{a}.x", chunks={"y": 2, "a": 1}).compute(), expected)


@pytest.mark.parametrize(
    ("pattern", "names", "labels"),
    [
        ("{g}{a}.png", ["HH.png", "HV.png", "VH.png", "VV.png"], {"g": ["H", "V"], "a": ["H", "V"]}),
        ("{g:03d}{a:03d}.png", ["000000.png", "000045.png"], {"g": [0], "a": [0, 45]}),
        ("{g}-{a}.png", ["-45--45.png", "-45-0.png"], {"g": [-45], "a": [-45, 0]}),
        (
            "day {t} [raw]/f{frame}.png",
            ["day 2 [raw]/f007.png", "day 10 [raw]/f7.png"],
            {"t": [2, 10], "frame": [7]},
        ),
        (
            "{s}_{g}_{a}.png",
            ["my_mirror_0_5.png", "skin_0_5.png"],
            {"s": ["my_mirror", "skin"], "g": [0], "a": [5]},
        ),
        ("{g}_{s}.png", ["0_t9_b.png", "0_t10_b.png"], {"g": [0], "s": ["t9_b", "t10_b"]}),
        ("*/{g}/x{g}_*.png", ["a/1/x1_0931.png", "b/2/x2_0932.png", "b/2/x3_0.png"], {"g": [1, 2]}),
        ("{g:d}.png", ["1.png", "2.png", "dark.png", "._3.png"], {"g": [1, 2]}),
        ("{{é}}/{{a}}{λ}nm.png", ["{é}/{a}450nm.png"], {"λ": [450]}),
        ("dark.png", ["dark.png"], {}),
    ],
)
def test_patterns(pattern, names, labels, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path, names)
    for given in (pattern, f"./{pattern}", tmp_path / pattern):
        frames = open_frames(given)
        assert {name: coord.values.tolist() for name, coord in frames.coords.items()} == labels
        assert frames.dims == (*labels, "y", "x")
        assert frames[..., 0, 0].values.ravel().tolist() == list(range(frames[..., 0, 0].size))


@pytest.mark.parametrize("writer", [npy, lambda path, a: tifffile.imwrite(path, a, photometric="minisblack")])
def test_a_stack_lies_along_frame(writer, tmp_path):
    write(tmp_path, ["t0", "t1"], writer, stack := np.stack([GREY, GREY // 2, GREY // 3]))
    frames = open_frames(tmp_path / "t{time}")
    assert frames.dims == ("time", "frame", "y", "x")
    np.testing.assert_array_equal(frames, [stack, stack + 1])
    with pytest.raises(MuellerError, match="need the name 'frame'"):
        open_frames(tmp_path / "t{frame}")


def test_only_what_is_asked_for_is_read(tmp_path):
    write(tmp_path, [f"{k}.png" for k in range(4)])
    frames = open_frames(tmp_path / "{k}.png", chunks={"k": 1})
    with touched() as seen:
        frames[2].compute()
    assert [path.rpartition("/")[2] for path in seen["read"] if path.endswith(".png")] == ["2.png"]


def test_frames_in_an_archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "scan.zip", "w") as archive:
        for k in (5, 6):
            archive.writestr(f"scan/{k}.png", imagecodecs.png_encode(GREY + np.uint16(k)))
    frames = open_frames(f"zip://scan/{{g}}.png::{tmp_path}/scan.zip")
    np.testing.assert_array_equal(frames.sel(g=6), GREY + 6)


@pytest.mark.slow
def test_frames_on_a_web_server(tmp_path):
    write(tmp_path, ["scan/at 5.png", "scan/at 6.png"])
    with servers.web(tmp_path) as server:
        np.testing.assert_array_equal(open_frames(server.url + "/scan/at {g}.png").sel(g=6), GREY + 1)


def animated(path, array):
    Image.fromarray(SMALL).save(path, "png", save_all=True, append_images=[Image.fromarray(SMALL + 1)])


def huge(path, array):
    data = imagecodecs.png_encode(array)
    header = b"IHDR" + struct.pack(">II", 10**6, 10**6) + data[24:29]
    path.write_bytes(data[:12] + header + struct.pack(">I", zlib.crc32(header)) + data[33:])


def jpeg(path, array):
    Image.fromarray(SMALL).save(file := io.BytesIO(), "jpeg")
    path.write_bytes(file.getvalue())


COLOUR = np.dstack([GREY, GREY, GREY + 1])


@pytest.mark.parametrize(
    ("name", "writer", "told"),
    [
        ("2_1.png", lambda path, a: path.unlink(), r"frame is missing: '.*/2_1.png' \(g=2, a=1\)"),
        ("2_01.png", png, r"g=2, a=1 is doubled: there are both '.*2_0?1.png' and '.*2_0?1.png'"),
        ("2_1.0.png", png, "is doubled"),
        ("2_1 (copy).png", png, r"2_1 \(copy\).png' has '1 \(copy\)' for \{a\}"),
        ("2_9.png", png, r"missing: .*0_9.png.* If '.*2_9.png' is no frame"),
        ("0_0.png", lambda path, a: png(path, a.T), r"0_0.png' is 7 × 5, but .* is 5 × 7"),
        ("0_0.png", lambda path, a: png(path, SMALL), "0_0.png' is uint8, and most are uint16"),
        ("2_1.png", lambda path, a: png(path, COLOUR), "2_1.png' is a colour image"),
        ("2_1.png", lambda path, a: png(path, np.dstack([a, a])), "colour image"),
        ("2_1.png", lambda path, a: npy(path, COLOUR), "colour image"),
        ("2_1.png", lambda path, a: tifffile.imwrite(path, COLOUR), "colour image"),
        (
            "2_1.png",
            lambda p, a: tifffile.imwrite(p, np.moveaxis(COLOUR, 2, 0), photometric="rgb"),
            "colour image",
        ),
        ("2_1.png", lambda path, a: npy(path, a * 1j), "complex128 values"),
        ("2_1.png", lambda path, a: npy(path, a[0]), r"shape \(7,\)"),
        ("2_1.png", lambda path, a: npy(path, a.astype(object)), "pickle"),
        ("2_1.png", lambda path, a: path.write_bytes(b""), "2_1.png' is no PNG"),
        ("2_1.png", lambda path, a: path.write_bytes(path.read_bytes()[:20]), "2_1.png'.*no valid header"),
        ("2_1.png", jpeg, "without lossy compression"),
        ("2_1.png", animated, "animation"),
        ("2_1.png", huge, "header describes"),
    ],
)
def test_a_bad_frame_is_named(name, writer, told, tmp_path):
    write(tmp_path, [f"{g}_{a}.png" for g in range(4) for a in range(3)])
    writer(tmp_path / name, GREY)
    with pytest.raises(MuellerError, match=told):
        open_frames(tmp_path / "{g}_{a}.png")


@pytest.mark.parametrize(
    ("change", "told"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-30]), "truncated"),
        (lambda path: path.unlink(), "No such file"),
        (lambda path: png(path, rgb(GREY)[1:]), "has changed"),
        (lambda path: png(path, COLOUR), "colour image"),
    ],
)
def test_a_frame_that_goes_bad_later_is_named_too(change, told, tmp_path):
    write(tmp_path, ["0.png", "1.png"], array=rgb(GREY))
    frames = open_frames(tmp_path / "{k}.png")
    change(tmp_path / "1.png")
    with pytest.raises(MuellerError, match=f"1.png'.*{told}"):
        frames.compute()


@pytest.mark.parametrize(
    ("pattern", "told"),
    [
        ("{g}_{a}.tif", r"Nothing matches '.*\{g\}_\{a\}.tif'"),
        ("*.png", "does not say how they differ"),
        ("{g}_*.png", "doubled"),
        ("{y}_{a}.png", "need the name 'y'"),
        ("{}_{}.png", "Cannot read {}"),
        ("{g_{a}.png", "is no pattern"),
        ("{g:>5}.png", "Cannot read"),
        ("{a}{b}_{c}.png", "can be read as a=1, b=00, c=.*, or as a=10, b=0"),
        ("{a}" * 9, "more than 8"),
    ],
)
def test_a_bad_pattern(pattern, told, tmp_path):
    write(tmp_path, ["100_0.png", "100_1.png"])
    with pytest.raises(MuellerError, match=told):
        open_frames(tmp_path / pattern)


def test_braces_in_a_real_name_are_no_pattern(tmp_path):
    npy(tmp_path / "{run}.npy", np.eye(4))
    assert open_mueller(tmp_path / "{run}.npy").mueller.physical_mask()
    write(tmp_path, ["100_0.png", "100_1.png"])
    with pytest.raises(MuellerError, match=r"pattern of camera frames.*--instrument"):
        open_mueller(tmp_path / "{g}_{a}.png")
