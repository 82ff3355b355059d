import sys

import numpy as np
import pytest
import rioxarray
from numpy.testing import assert_allclose

from tests.io.files import put, refusal, values
from xr_mueller import open_mueller

SHAPE = (3, 5)
PAULI = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
UTM = "UTM, 2.5, 3.0, 500000.0, 4100000.0, 10.0, 20.0, 33, South, WGS-84, units=Meters"


def scattering(kind):
    s = np.random.default_rng(0).normal(size=(*SHAPE, 2, 2, 2)) @ [1, 1j]
    return (s + s.swapaxes(-1, -2)) / 2 if kind[1] == "3" else s


def write_scene(folder, kind="T3", map_info=None, order="<"):
    """The folder for single-look data, from the definitions of the target vectors."""
    hh, hv, vh, vv = np.moveaxis(scattering(kind).reshape(*SHAPE, 4), -1, 0)
    if kind == "S2":
        images = {"s11": hh, "s12": hv, "s21": vh, "s22": vv}
    else:
        k = {
            "T3": np.array([hh + vv, hh - vv, 2 * hv]) / 2**0.5,
            "T4": np.array([hh + vv, hh - vv, hv + vh, 1j * (hv - vh)]) / 2**0.5,
            "C3": [hh, 2**0.5 * hv, vv],
            "C4": [hh, hv, vh, vv],
        }[kind]
        images = {}
        for i, j in zip(*np.triu_indices(len(k)), strict=True):
            name, value = f"{kind[0]}{i + 1}{j + 1}", k[i] * k[j].conj()
            images |= (
                {name: value.real} if i == j else {f"{name}_real": value.real, f"{name}_imag": value.imag}
            )
    put(folder / "config.txt", "Nrow", 3, "---------", "Ncol", 5, "---------", "PolarCase", "monostatic")
    for name, image in images.items():
        image.astype(order + ("c8" if kind == "S2" else "f4")).tofile(folder / f"{name}.bin")
        if map_info:
            fields = ["samples = 5", "lines = 3", "bands = 1", "data type = 4", "interleave = bsq"]
            fields += [f"byte order = {int(order == '>')}", f"map info = {{{map_info}}}"]
            put(folder / f"{name}.bin.hdr", "ENVI", *fields)
    return folder


def mueller(jones):
    return np.einsum("iab,...bc,jcd,...ad->...ij", PAULI, jones, PAULI, jones.conj()).real / 2


@pytest.mark.parametrize("kind", ["T3", "C3", "T4", "C4", "S2"])
def test_every_kind_gives_the_mueller_matrix_of_the_scattering_matrix(tmp_path, kind):
    ds = open_mueller(write_scene(tmp_path, kind), chunks={"y": 2, "x": 3})
    assert ds.mueller_matrix.dtype == ds.mueller_matrix.compute().dtype == np.float32
    assert_allclose(ds.mueller_matrix, mueller(scattering(kind)), atol=1e-5)
    assert "spatial_ref" not in ds.coords


def test_headers_are_enough_and_give_the_byte_order(tmp_path):
    (write_scene(tmp_path, map_info=UTM, order=">") / "config.txt").unlink()
    assert_allclose(values(tmp_path), mueller(scattering("T3")), atol=1e-5)


def test_both_forms_of_the_measured_scene_agree(measured):
    t3, c3 = (open_mueller(measured / "polsarpro" / kind).mueller_matrix.load() for kind in ("T3", "C3"))
    assert float((abs(t3 - c3) / t3[..., 0, 0]).max()) < 1e-6
    assert t3.x.equals(c3.x)


def assert_placed_as_by_rioxarray(folder, image):
    ds = open_mueller(folder)
    with rioxarray.open_rasterio(folder / image) as expected:
        assert ds.rio.crs == ds.mueller_matrix.rio.crs == expected.rio.crs
        assert ds.rio.transform().almost_equals(expected.rio.transform(), 1e-9)
        for axis in {"x", "y"} & set(expected.coords):
            assert_allclose(ds[axis], expected[axis], rtol=1e-13)
    assert ds.mueller_matrix.grid_mapping == "spatial_ref"


def test_the_map_of_the_measured_scene(measured):
    assert_placed_as_by_rioxarray(measured / "polsarpro" / "T3", "T11.bin")
    assert_placed_as_by_rioxarray(measured / "polsarpro" / "C3", "C11.bin")


@pytest.mark.parametrize(
    "map_info", [UTM, f"{UTM}, rotation=30", "Geographic Lat/Lon, 1, 1, 11.5, 48.25, 0.001, 0.002, WGS-84"]
)
def test_maps(tmp_path, map_info):
    assert_placed_as_by_rioxarray(write_scene(tmp_path, map_info=map_info), "T11.bin")


def test_the_placeholder_for_a_scene_without_a_map(tmp_path):
    assert "x" not in open_mueller(write_scene(tmp_path, map_info="UTM,1,1,0.0,0.0,1.0,1.0,30,North")).coords


def test_without_pyproj(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyproj", None)
    with pytest.warns(UserWarning, match="pip install pyproj"):
        assert open_mueller(write_scene(tmp_path, map_info=UTM)).x[0] == 499990


@pytest.mark.parametrize(
    ("file", "change", "words"),
    [
        ("T23_imag.bin", lambda data: data[:-4], "is truncated"),
        ("T23_imag.bin", lambda data: data + data, "is too long"),
        ("T33.bin", None, "missing from the T3 folder"),
        ("config.txt", lambda data: data.replace(b"3", b"3000000000"), "says 3000000000 × 5, but"),
        ("config.txt", lambda data: data[:10], "does not give the numbers"),
        ("T22.bin.hdr", lambda data: data.replace(b"type = 4", b"type = 3"), "data type = 3"),
        ("T11.bin.hdr", lambda data: data.replace(b"10.0", b"ten"), "map info"),
    ],
)
def test_damage_is_named(tmp_path, file, change, words):
    path = write_scene(tmp_path, map_info=UTM) / file
    if change:
        path.write_bytes(change(path.read_bytes()))
    else:
        path.unlink()
    assert file in refusal(tmp_path)
    assert words in refusal(tmp_path)


def test_a_t4_folder_that_lost_a_file_is_not_read_as_t3(tmp_path):
    (write_scene(tmp_path, "T4") / "T44.bin").unlink()
    assert "'T44.bin'" in refusal(tmp_path)


def test_two_kinds_in_one_folder(tmp_path):
    write_scene(write_scene(tmp_path, "T3"), "S2")
    assert "Choose one with var=" in refusal(tmp_path)
    assert_allclose(values(tmp_path, var="S2"), mueller(scattering("S2")), atol=1e-5)
