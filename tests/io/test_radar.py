"""One rule names the planes of a radar matrix, in every container and in memory."""

import dask
import numpy as np
import pint_xarray  # noqa: F401
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xr_mueller
from tests.core.cubes import refuse
from tests.io.containers import saved
from tests.io.files import found, physical, put, refusal, write_images
from tests.io.formats.test_nisar import QUAD, channels, looks, products
from tests.io.formats.test_polsarpro import UTM, mueller, scattering, write_scene
from tests.pipeline.checks import load
from xr_mueller import MuellerError, filter_store, open_mueller
from xr_mueller._cli import main

(S,) = looks()
LOOKS = looks(4, reciprocal=True)


def snap_names(s, name="{}_{}"):
    images = channels(s).items()
    return {name.format(part, key): x.real if part == "i" else x.imag for key, x in images for part in "iq"}


def split(images):
    parts = {}
    for name, x in images.items():
        parts |= {f"{name}_real": x.real, f"{name}_imag": x.imag} if x.dtype.kind == "c" else {name: x}
    return parts


NAMINGS = {
    "channels": (channels(S), mueller(S)),
    "lower case": ({name.lower(): x for name, x in channels(S).items()}, mueller(S)),
    "SNAP": (snap_names(S), mueller(S)),
    "BIOMASS": (snap_names(S, "{}_S1_{}"), mueller(S)),
    "products": (products(LOOKS, ("HH", "HV", "VV")), mueller(LOOKS).mean(0)),
    "products in parts": (split(products(LOOKS, QUAD)), mueller(LOOKS).mean(0)),
}


def as_dataset(images):
    return xr.Dataset({name: (("y", "x"), image) for name, image in images.items()})


@pytest.mark.parametrize("container", ["npz", "hdf5", "zarr", "folder"])
@pytest.mark.parametrize("naming", NAMINGS)
def test_any_names_in_any_container(tmp_path, container, naming):
    images, expected = NAMINGS[naming]
    assert_allclose(found(saved(tmp_path, container, images)), expected, atol=1e-5)


@pytest.mark.parametrize("naming", ["channels", "SNAP", "products in parts"])
def test_as_bands_of_a_geotiff(tmp_path, naming):
    images, expected = NAMINGS[naming]
    assert_allclose(found(saved(tmp_path, "gdal", images)), expected, atol=1e-5)


def write_snap(folder, images, dtype=">f4"):
    folder.mkdir()
    for name, image in images.items():
        image.astype(dtype).tofile(folder / f"{name}.img")
        fields = [f"samples = {image.shape[1]}", f"lines = {image.shape[0]}", "byte order = 1", "bands = 1"]
        put(folder / f"{name}.hdr", "ENVI", *fields, f"data type = {4 if dtype == '>f4' else 2}")
    return put(folder.with_suffix(".dim"), "<Dimap_Document/>")


@pytest.mark.parametrize("dtype", [">f4", ">i2"])
def test_single_looks_of_snap(tmp_path, dtype):
    s = (S * 8000).round()
    images = snap_names(s) | {"Intensity_HH": abs(s[..., 0, 0])}
    m = found(write_snap(tmp_path / "scene.data", images, dtype))
    assert m.dtype == "f4"
    assert_allclose(m / mueller(s)[..., :1, :1], mueller(s) / mueller(s)[..., :1, :1], atol=1e-6)


@pytest.mark.parametrize(
    ("names", "words"),
    [
        ("i_IW1_VV q_IW1_VV i_IW1_VH q_IW1_VH", "dual polarisation"),
        ("i_RCH q_RCH i_RCV q_RCV", "compact polarimetry"),
        ("Sigma0_VV Sigma0_VH", "dual polarisation"),
        ("Gamma0_HH Gamma0_HV Gamma0_VH Gamma0_VV", "only the diagonal"),
        (" ".join(list(snap_names(S))[1:]), "'HH_real.img'"),
        (" ".join([*snap_names(S, "{}_{}_mst_01Jan2026"), *snap_names(S, "{}_{}_slv1")]), "several scenes"),
    ],
)
def test_products_of_snap_without_a_matrix(tmp_path, names, words):
    assert words in refusal(write_snap(tmp_path / "a.data", dict.fromkeys(names.split(), np.ones((3, 4)))))


def test_camera_frames_called_hh_are_no_radar_channels(tmp_path):
    m = physical(9, 14)
    frames = {name: abs(x) for name, x in channels(S).items()}
    assert_allclose(found(saved(tmp_path, "npz", frames | {"M": m})), m)
    (tmp_path / "images").mkdir()
    folder = saved(tmp_path / "images", "folder", frames)
    assert "complex numbers, with their phase" in refusal(folder)
    assert_allclose(found(write_images(folder, m)), m, atol=1e-5)


def test_a_processed_matrix_wins_against_its_channels():
    ds = xr_mueller.to_planes(xr.DataArray(2 * mueller(S), dims=("y", "x", "row", "col")), "T4")
    ds = ds.assign(as_dataset(channels(S)))
    assert_allclose(found(ds), 2 * mueller(S), atol=1e-12)
    assert_allclose(found(ds, var="S2"), mueller(S), atol=1e-12)
    assert_allclose(ds.mueller(var="S2").to_matrix(), mueller(S), atol=1e-12)


def test_a_covariance_matrix_with_labels_is_not_taken_for_channels():
    c4 = xr.DataArray(np.ones((3, 4, 4), "c8"), {"i": list(QUAD), "j": list(QUAD)}, ("x", "i", "j"))
    with pytest.raises(MuellerError, match="from_covariance"):
        open_mueller(c4).mueller.to_matrix()


IN_MEMORY = {
    "numpy": lambda ds: ds,
    "dask": lambda ds: ds.chunk(y=4),
    "other orders": lambda ds: ds.assign({name: ds[name].T.chunk(x=5) for name in list(ds)[1:3]}),
    "bands": lambda ds: ds.to_dataarray("band"),
    "units": lambda ds: ds.pint.quantify(dict.fromkeys(ds, "W")),
}


@pytest.mark.parametrize("form", IN_MEMORY)
@pytest.mark.parametrize("naming", ["SNAP", "products in parts"])
def test_planes_in_memory(tmp_path, naming, form):
    images, expected = NAMINGS[naming]
    obj = IN_MEMORY[form](as_dataset(images).assign_coords(x=np.arange(14) / 2))
    with dask.config.set(scheduler=refuse):
        matrices = obj.mueller.to_matrix()
    assert_allclose(matrices, expected, atol=1e-12)
    assert matrices.x[1] == 0.5
    assert_allclose(found(obj), expected, atol=1e-12)
    assert obj.mueller.physical_mask().all()
    assert obj.mueller.diagnose() == xr_mueller.diagnose(expected)
    filter_store(obj, tmp_path / "a.zarr", isel={"y": slice(2, None)})
    assert_allclose(load(tmp_path / "a.zarr").mueller_matrix, expected[2:], atol=1e-12)


def test_an_operation_that_changes_the_matrices_leaves_no_old_planes():
    ds = as_dataset(channels(S)).assign(gain=("x", np.ones(14)))
    assert list(ds.mueller.smooth(x=3)) == ["gain", "mueller_matrix"]
    tree = xr.DataTree.from_dict({"scene": ds})
    assert_allclose(tree.mueller.to_matrix()["scene"].mueller_matrix, mueller(S), atol=1e-12)
    with pytest.raises(MuellerError, match="no Mueller matrix"):
        xr_mueller.from_kennaugh(ds)


def test_shape_opens_planes_that_state_no_size(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "T3").mkdir()
    (write_scene(tmp_path / "T3") / "config.txt").unlink()
    assert "shape=" in refusal("T3")
    assert_allclose(found("T3", shape=(3, 5)), mueller(scattering("T3")), atol=1e-5)
    assert "is too long" in refusal("T3", shape=(3, 4))
    for shape in ((15,), (3, 5.0), "3,5", (0, 5), 15):
        assert "rows and columns" in refusal("T3", shape=shape)
    for command in (["check", "T3"], ["filter", "T3", "a.zarr"], ["export", "T3", "a.csv"]):
        assert main([*command, "--shape", "3,5"]) == 0
    assert load("a.zarr").mueller_status.shape == (3, 5)
    assert "shape= and --shape do not apply" in refusal("a.zarr", shape=(3, 5))

    write_scene(tmp_path / "T3", map_info=UTM)
    assert "the option shape says 5 × 3" in refusal("T3", shape=(5, 3))
