"""NISAR's products. The files follow the specifications in isce3, and one is real."""

from itertools import combinations_with_replacement

import h5py
import numpy as np
import pyproj
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tests.io.files import found, refusal
from tests.io.formats.test_polsarpro import mueller
from tests.memory import peak_memory
from xr_mueller import MuellerWarning, export, filter_store, open_mueller
from xr_mueller._cli import main

pytestmark = pytest.mark.filterwarnings("error::xr_mueller.MuellerWarning")

SHAPE = (9, 14)
PLACE = rasterio.Affine(20, 0, 365_400, 0, -10, 3_913_600)
QUAD = ("HH", "HV", "VH", "VV")
HALVES = np.dtype([("r", "<f2"), ("i", "<f2")])


def looks(count=1, shape=SHAPE, reciprocal=False, seed=0):
    """Scattering matrices that float16 holds exactly, with the looks first."""
    s = np.random.default_rng(seed).normal(size=(count, *shape, 2, 2, 2)).astype("f2").astype(float) @ [1, 1j]
    if reciprocal:
        s[..., 1, 0] = s[..., 0, 1]
    return s


def channels(s):
    return {name: s[..., k // 2, k % 2] for k, name in enumerate(QUAD)}


def products(s, order):
    """The means of S_PQ · conj(S_RS), for the upper triangle with the channels in this order."""
    by_name = channels(s)
    terms = {
        a + b: (by_name[a] * by_name[b].conj()).mean(0) for a, b in combinations_with_replacement(order, 2)
    }
    return {name: term.real if name[:2] == name[2:] else term for name, term in terms.items()}


def write_product(path, kind, images, band="LSAR/A", halves=False, mask=None, start="2026-08-10T23:13:13.5"):
    radar, frequency = band.split("/")
    rows, columns = next(iter(images.values())).shape
    is_geocoded = kind.startswith("G")
    with h5py.File(path, "a") as file:
        science = file.require_group(f"science/{radar}")
        group = science.create_group(f"{kind}/{'grids' if is_geocoded else 'swaths'}/frequency{frequency}")
        if "identification" not in science:
            science["identification/zeroDopplerStartTime"] = np.bytes_(start)
            # Tables that have the names of channels, and the size of a Mueller matrix.
            science[f"{kind}/metadata/noise/HH"] = np.ones((4, 4))
        group["listOfPolarizations"] = np.array([b"VV", b"RH"])
        for name, image in images.items():
            stored = image.astype("c8" if image.dtype.kind == "c" else "f4")
            if halves:
                stored = np.stack([image.real, image.imag], -1).astype("<f2").view(HALVES)[..., 0]
            dataset = group.create_dataset(name, data=stored, chunks=(min(rows, 128), min(columns, 128)))
            dataset.attrs["units"] = np.bytes_("1" if kind == "GCOV" else "DN")
            if is_geocoded:
                dataset.attrs["_FillValue"] = np.nan * image.flat[0]
                dataset.attrs["grid_mapping"] = np.bytes_("projection")
        if not is_geocoded:
            group["slantRange"] = 8e5 + 6.25 * np.arange(columns)
            if "zeroDopplerTime" not in group.parent:
                group.parent["zeroDopplerTime"] = 60 + np.arange(rows) / 1024
                group.parent["zeroDopplerTime"].attrs["units"] = np.bytes_(
                    "seconds since 2026-08-10T00:00:00"
                )
            return path
        group["xCoordinates"] = PLACE.c + PLACE.a * (np.arange(columns) + 0.5)
        group["yCoordinates"] = PLACE.f + PLACE.e * (np.arange(rows) + 0.5)
        group["xCoordinateSpacing"], group["yCoordinateSpacing"] = PLACE.a, PLACE.e
        group["projection"] = np.uint32(32611)
        group["projection"].attrs["epsg_code"] = 32611
        group["numberOfLooks"] = np.full((rows, columns), 4, "f4")
        group["mask"] = np.ones((rows, columns), "u1") if mask is None else mask.astype("u1")
        for axis, scale in enumerate((group["yCoordinates"], group["xCoordinates"])):
            scale.make_scale()
            for name in (*images, "mask"):
                group[name].dims[axis].attach_scale(scale)
    return path


@pytest.mark.parametrize("halves", [False, True])
@pytest.mark.parametrize("kind", ["RSLC", "SLC", "GSLC"])
def test_single_looks(tmp_path, kind, halves):
    (s,) = looks()
    ds = open_mueller(write_product(tmp_path / "a.h5", kind, channels(s), "SSAR/B", halves), chunks={"y": 4})
    assert ds.mueller_matrix.dims == ("y", "x", "row", "col")
    assert ds.mueller_matrix.dtype == ds.mueller_matrix.compute().dtype == "f4"
    assert "units" not in ds.mueller_matrix.attrs
    assert_allclose(ds.mueller_matrix, mueller(s), atol=1e-5)
    assert ds.time == np.datetime64("2026-08-10T23:13:13.5")
    if kind == "GSLC":
        assert ds.rio.transform() == PLACE
    else:
        assert ds.slantRange[2] == 800012.5
        assert ds.zeroDopplerTime[2] == np.datetime64("2026-08-10T00:01:00.001953125")


@pytest.mark.parametrize(
    "order", [("HH", "HV", "VV"), ("HH", "VH", "VV"), ("VV", "HH", "HV"), QUAD, ("VH", "VV", "HH", "HV")]
)
@pytest.mark.parametrize("shape", [SHAPE, (4, 4), (1, 16)])
def test_covariance_is_the_mean_of_the_looks(tmp_path, order, shape):
    s = looks(5, shape, reciprocal=len(order) == 3)
    ds = open_mueller(write_product(tmp_path / "a.h5", "GCOV", products(s, order)))
    assert_allclose(ds.mueller_matrix, mueller(s).mean(0), atol=1e-5)
    assert (ds.mueller_matrix.rio.crs, ds.rio.transform()) == ("EPSG:32611", PLACE)


def test_samples_that_are_not_fully_focused_have_no_data(tmp_path):
    mask = np.resize([1, 0, 2, 255, 1], SHAPE)
    write_product(tmp_path / "gcov.h5", "GCOV", products(looks(3), QUAD), mask=mask)
    assert_array_equal(np.isnan(found(tmp_path / "gcov.h5")).all((2, 3)), np.isin(mask, [0, 255]))

    with h5py.File(write_product(tmp_path / "rslc.h5", "RSLC", channels(looks()[0])), "a") as file:
        group = file["science/LSAR/RSLC/swaths/frequencyA"]
        group["validSamplesSubSwath1"] = [[row, row + 2] for row in range(9)]
        group["validSamplesSubSwath2"] = [[12, 14]] * 9
    has_data = np.isfinite(found(tmp_path / "rslc.h5", chunks={"y": 2, "x": 5})).all((2, 3))
    assert [np.flatnonzero(row).tolist() for row in has_data] == [[k, k + 1, 12, 13] for k in range(9)]


@pytest.mark.parametrize(
    ("kind", "names", "words"),
    [
        ("GCOV", "HHHH HVHV VVVV", "only the diagonal terms"),
        ("GCOV", "HHHH HVHV VHVH VVVV", "only the diagonal terms"),
        ("GCOV", "HHHH HVHV", "dual polarisation"),
        ("GCOV", "VVVV VHVV VHVH", "dual polarisation"),
        ("GCOV", "RHRH RHRV RVRV", "compact polarimetry"),
        ("GCOV", "HHHH HHHV HVHV HVVV VVVV", "missing .* 'HHVV'"),
        ("RSLC", "HH", "single polarisation"),
        ("RSLC", "HH HV", "dual polarisation"),
        ("GSLC", "RH RV", "compact polarimetry"),
        ("RSLC", "HH HV VV", "missing .* 'VH'"),
    ],
)
@pytest.mark.parametrize("container", ["nisar", "npz", "zarr", "memory"])
def test_a_product_without_a_mueller_matrix_says_why(tmp_path, container, kind, names, words):
    images = {name: np.ones(SHAPE, "f4" if name[:2] == name[2:] else "c8") for name in names.split()}
    ds = xr.Dataset({name: (("y", "x"), image) for name, image in images.items()})
    source = {
        "nisar": tmp_path / "a.h5",
        "npz": tmp_path / "a.npz",
        "zarr": tmp_path / "a.zarr",
        "memory": ds,
    }
    write_product(source["nisar"], kind, images)
    np.savez(source["npz"], **images)
    ds.to_zarr(source["zarr"], consolidated=False)
    for call in (open_mueller, lambda source: filter_store(source, tmp_path / "out.zarr")):
        with pytest.raises(ValueError, match=words):
            call(source[container])
    if container == "memory":
        with pytest.raises(ValueError, match=words):
            ds.mueller.physical_mask()
    if container == "zarr":  # an export needs no matrix
        assert {name.split("_")[0] for name in export(source["zarr"], tmp_path / "a.csv")} == set(images)


def test_frequency_bands(tmp_path):
    (main_band,), (side_band,) = looks(), looks(shape=(9, 3), seed=1)
    path = write_product(tmp_path / "a.h5", "RSLC", channels(main_band))
    write_product(path, "RSLC", channels(side_band), "LSAR/B")
    with pytest.warns(MuellerWarning, match="frequencyA' is read. Choose one with group="):
        assert_allclose(found(path), mueller(main_band), atol=1e-5)
    for group in ("frequencyB", "/science/LSAR/RSLC/swaths/frequencyB"):
        assert_allclose(found(path, group=group), mueller(side_band), atol=1e-5)
    assert_allclose(found(path, format="hdf5", group=group), mueller(side_band), atol=1e-5)
    assert "Choose 'science/LSAR" in refusal(path, group="frequencyC")
    with h5py.File(path, "a") as file:
        del file["science/LSAR/RSLC/swaths/frequencyA/VV"]
    assert_allclose(found(path), mueller(side_band), atol=1e-5)


@pytest.mark.parametrize(
    ("name", "values", "words"),
    [
        ("xCoordinates", np.arange(13.0), "lacks xCoordinates"),
        ("yCoordinates", np.arange(9.0) ** 2, "not evenly spaced"),
        ("HHVV", np.ones((9, 13), "c8"), "differ in size"),
        ("mask", np.ones((3, 3), "u1"), "differ in size"),
        ("projection", 1, "coordinate system"),
    ],
)
def test_damage_is_named(tmp_path, name, values, words):
    with h5py.File(write_product(tmp_path / "a.h5", "GCOV", products(looks(3), QUAD)), "a") as file:
        group = file["science/LSAR/GCOV/grids/frequencyA"]
        group.move(name, f"/old_{name}")
        group[name] = values
    assert words in refusal(tmp_path / "a.h5")


def test_a_part_of_a_large_product_is_read_alone(tmp_path):
    path = write_product(tmp_path / "a.h5", "GSLC", dict.fromkeys(QUAD, np.ones((1024, 1024), "c8")))

    def read_corner():
        return open_mueller(path, chunks={"y": 128, "x": 128}).mueller_matrix[:9, :9].values

    read_corner()
    assert peak_memory(read_corner) < 2**23


def test_from_the_product_to_a_map_by_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    s = looks(3, reciprocal=True)
    write_product("gcov.h5", "GCOV", products(s, ("HH", "HV", "VV")))
    assert main(["filter", "gcov.h5", "maps.zarr", "--coarsen", "y=4,x=4", "--add", "h_a_alpha"]) == 0
    assert main(["export", "maps.zarr", "maps.tif", "--var", "radar_entropy,alpha"]) == 0
    hh, hv, _, vv = (channel[:, 8:, 12:].ravel() for channel in channels(s).values())
    k = np.array([hh + vv, hh - vv, 2 * hv])
    values, vectors = np.linalg.eigh(k @ k.conj().T)
    shares = values / values.sum()
    expected = [-shares @ np.log(shares) / np.log(3), shares @ np.degrees(np.arccos(abs(vectors[0])))]
    with rasterio.open("maps.tif") as file:
        assert (file.descriptions, file.shape) == (("radar_entropy", "alpha"), (3, 4))
        assert (file.crs.to_epsg(), file.transform) == (32611, PLACE * rasterio.Affine.scale(4))
        assert_allclose(file.read()[:, -1, -1], expected, rtol=1e-4)


def test_passes_make_a_series(tmp_path):
    options = {"coarsen": {"y": 4, "x": 4}, "add": "alpha"}
    for day in (22, 10):
        images = products(looks(3, seed=day), QUAD)
        write_product(tmp_path / f"pass{32 - day}.h5", "GCOV", images, start=f"2026-08-{day}T23:13:13")
    for name in ("pass22.h5", "pass10.h5"):
        filter_store(tmp_path / name, tmp_path / "grown.zarr", append="time", **options)
    filter_store(tmp_path / "pass*.h5", tmp_path / "once.zarr", **options)
    grown, once = (xr.open_zarr(tmp_path / name).load() for name in ("grown.zarr", "once.zarr"))
    xr.testing.assert_equal(grown, once)
    assert grown.time.dt.day.values.tolist() == [10, 22]
    assert grown.rio.transform() == PLACE * rasterio.Affine.scale(4)
    assert pyproj.CRS(grown.spatial_ref.crs_wkt).to_epsg() == 32611


def test_the_measured_corner_reflector(measured, tmp_path):
    path = measured / "nisar_rslc.h5"
    with h5py.File(path) as file:
        pairs = np.stack([file[f"science/LSAR/RSLC/swaths/frequencyA/{name}"][()] for name in QUAD], -1)
    expected = mueller((pairs["r"].astype(float) + 1j * pairs["i"].astype(float)).reshape(100, 50, 2, 2))
    m = found(path)
    assert (abs(m - expected) / expected[..., :1, :1]).max() < 1e-6
    assert np.unravel_index(m[..., 0, 0].argmax(), (100, 50)) == (50, 25)

    assert (
        main(["filter", str(path), str(tmp_path / "a.zarr"), "--coarsen", "y=4,x=4", "--add", "h_a_alpha"])
        == 0
    )
    maps = xr.open_zarr(tmp_path / "a.zarr").load()
    assert (maps.mueller_status == 1).all()
    assert maps.radar_entropy[12, 6] < 0.1 < 0.5 < maps.radar_entropy.median()  # a trihedral in a forest
    assert maps.alpha[12, 6] < 20
    assert_allclose(np.diff(maps.slantRange), 4 * 8.922394583350979)
