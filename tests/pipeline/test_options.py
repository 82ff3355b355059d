"""One canonical form decides whether two runs have the same options."""

import inspect
import json

import numpy as np
import pytest
import xarray as xr

import xr_mueller
from tests.io.stores import cube
from tests.pipeline.checks import load, refused
from xr_mueller import MuellerError, MuellerWarning, Polarimeter, filter_store
from xr_mueller._cli import main
from xr_mueller._cli.parser import build_parsers
from xr_mueller._pipeline.options import OPTION_NAMES, FilterOptions, to_json

pytestmark = pytest.mark.filterwarnings("error::xr_mueller.MuellerWarning")

IMAGE = xr.DataArray(np.arange(6).reshape(2, 3), {"x": [0, 1, 2]}, ("y", "x"))
ANGLES = np.arange(30) * 6.0


def test_every_keyword_that_decides_the_target_is_a_field_with_its_default_and_a_flag():
    parameters = inspect.signature(filter_store).parameters
    others = {"source", "target", "workers", "scheduler", "progress", "overwrite", "each"}
    assert set(OPTION_NAMES) == set(parameters) - others - {"storage_options", "target_options"}
    assert FilterOptions(**{name: parameters[name].default for name in OPTION_NAMES}).to_canonical() == {}
    assert {f"--{name.replace('_', '-')}" for name in OPTION_NAMES} <= set(build_parsers()[1]["filter"].flags)


def test_the_form_that_targets_have_stored_stays_as_it_is():
    options = FilterOptions(
        noise=0.01, repair=True, add=["purity", "lu_chipman"], dims=("a", "b"), chunks={"y": 5}, dark=IMAGE
    )
    assert options.to_canonical() == {
        "add": ["lu_chipman", "purity"],
        "chunks": {"y": 5},
        "dark": {
            "dims": ["x", "y"],
            "sha256": "950a8359a1021e08f67cb6cb8006cc250cc026c67ec6a01652ed385b8af82198",
        },
        "dims": ["a", "b"],
        "repair": "nearest",
        "tol": 0.0222848295987,
    }


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ({}, {"tol": 1e-6, "repair": False, "add": [], "dark": 0, "group": "/", "compression": "lz4"}),
        ({}, {"chunks": {}, "partial": np.False_, "zarr_format": np.int64(3)}),
        ({"repair": True}, {"repair": "nearest"}),
        ({"add": "purity, lu_chipman"}, {"add": ("lu_chipman", "purity", "purity")}),
        ({"noise": 0.01}, {"tol": xr_mueller.noise_tolerance(0.01)}),
        ({"tol": 1}, {"tol": xr.DataArray(np.float32(1))}),
        ({"dims": "a,b"}, {"dims": ["a", "b"]}),
        ({"delimiter": "tab"}, {"delimiter": "\t"}),
        ({"chunks": {"x": 2, "y": 3}}, {"chunks": {"y": np.int64(3), "x": 2}}),
        ({"dark": IMAGE}, {"dark": IMAGE.T.astype("f4").rename("dark").assign_coords(time=3)}),
    ],
)
def test_spellings_of_the_same_options(one, other):
    assert to_json(FilterOptions(**one).to_canonical()) == to_json(FilterOptions(**other).to_canonical())


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ({"dims": "a,b"}, {"dims": "b,a"}),
        ({"noise": "auto"}, {}),
        ({"noise": 0.01, "complete": True}, {"tol": xr_mueller.noise_tolerance(0.01), "complete": True}),
        ({"dark": IMAGE}, {"dark": IMAGE.where(IMAGE != 4, 9)}),
        ({"dark": IMAGE}, {"dark": IMAGE.assign_coords(x=[2, 1, 0])}),
        ({"dark": IMAGE}, {"saturation": IMAGE}),
        ({"dark": np.zeros(5000)}, {"dark": np.arange(5000) == 2500}),
    ],
)
def test_options_that_differ(one, other):
    assert FilterOptions(**one).to_canonical() != FilterOptions(**other).to_canonical()


@pytest.mark.parametrize(
    "name", ["partial", "complete", "mask_only", "reflection", "overwrite", "each", "progress"]
)
def test_a_switch_takes_no_text(tmp_path, scan, out, name):
    refused(tmp_path, f"{name} is 'no'. Give True or False", scan, out, **{name: "no"})


def test_each_knows_its_target_under_another_spelling(tmp_path, scan):
    filter_store(scan, tmp_path / "all", each=True, repair=True, noise=0.01)
    same = {"repair": "nearest", "tol": xr_mueller.noise_tolerance(0.01), "compression": "lz4"}
    assert filter_store(scan, tmp_path / "all", each=True, **same).result == "unchanged"


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("mask_only", [False, True])
@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        ({"var": "M"}, {"var": "raw"}, "var=M, and this run has var=raw"),
        ({"var": "M"}, {"var": "M", "dims": ("col", "row")}, "no dims, and this run has dims=col,row"),
        ({"var": "M", "dims": ("col", "row")}, {"var": "M"}, "dims=col,row, and this run has no dims"),
    ],
)
def test_an_append_of_other_matrices_is_refused(tmp_path, out, first, second, cause, mask_only):
    ds = cube().assign(raw=2 * cube().M)
    filter_store(ds.isel(t=[0]), out, mask_only=mask_only, **first)
    refused(tmp_path, cause, ds.isel(t=[1]), out, append="t", mask_only=mask_only, **second)
    assert filter_store(ds.isel(t=[1]), out, append="t", mask_only=mask_only, **first).appended == 1


@pytest.mark.parametrize("note", ["kept", "deleted"])
def test_other_axes_of_a_lab_file_are_refused(tmp_path, out, note):
    for k in range(2):
        np.save(tmp_path / f"s{k}.npy", cube().M[k])
    filter_store(tmp_path / "s0.npy", out, append="file", dims=(3, 2))
    if note == "deleted":
        (out / "mueller_status/.xr-mueller.json").unlink()
    refused(tmp_path, "with dims=3,2", tmp_path / "s1.npy", out, append="file")


def test_naming_what_is_found_anyway_is_no_other_option(out):
    filter_store(cube().isel(t=[0]), out)
    filter_store(cube().isel(t=[1]), out, append="t", var="M", dims=("row", "col"))
    filter_store(cube().isel(t=[2]), out, append="t")
    assert "xr_mueller_options" not in load(out).attrs


def test_the_options_of_an_earlier_run_do_not_travel_on(tmp_path, out):
    filter_store(cube(), out, dims=("col", "row"))
    assert json.loads(load(out).xr_mueller_options) == {"dims": ["col", "row"]}
    filter_store(out, tmp_path / "again.nc")
    assert "xr_mueller_options" not in load(tmp_path / "again.nc").attrs


@pytest.mark.parametrize("lazy", [False, True])
def test_another_map_of_tolerances_is_refused(tmp_path, out, lazy):
    tol = xr.DataArray(np.full(12, 0.01), dims="x")
    tol = tol.chunk() if lazy else tol
    filter_store(cube().isel(t=[0]), out, append="t", tol=tol)
    refused(
        tmp_path, "'mueller_tolerance' has other values", cube().isel(t=[1]), out, append="t", tol=2 * tol
    )


@pytest.fixture(scope="module")
def instrument():
    return Polarimeter.rotating_retarders(ANGLES, 5 * ANGLES)


@pytest.fixture(scope="module")
def frames(instrument):
    return (3000 * instrument.simulate(cube().M.fillna(0.1)) + 100).rename("counts")


def level(kind, value, folder):
    image = np.full((10, 12), value, "uint16")
    if kind == "file":
        np.save(folder / "dark.npy", image)
        return folder / "dark.npy"
    if kind == "pattern":
        for k in range(len(ANGLES)):
            np.save(folder / f"dark{k}.npy", image)
        return folder / "dark{frame}.npy"
    array = xr.DataArray(image, dims=("y", "x"))
    return array.chunk(y=3) if kind == "lazy" else array


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("name", "kind", "mask_only"),
    [
        ("dark", "array", False),
        ("dark", "array", True),
        ("dark", "lazy", False),
        ("dark", "file", False),
        ("dark", "pattern", False),
        ("saturation", "array", False),
    ],
)
def test_levels_are_compared_by_their_values(tmp_path, out, instrument, frames, name, kind, mask_only):
    given = {"instrument": instrument, "append": "t", "mask_only": mask_only}
    filter_store(frames.isel(t=[0]), out, **given, **{name: level(kind, 4000, tmp_path)})
    other = {name: level(kind, 400, tmp_path)}
    refused(tmp_path, f"other values of {name}", frames.isel(t=[1]), out, **given, **other)
    refused(tmp_path, f"this run has no {name}", frames.isel(t=[1]), out, **given)
    assert filter_store(frames.isel(t=[1]), out, **given, **{name: level(kind, 4000, tmp_path)}).appended == 1


def test_a_level_that_is_too_large_to_compare_gets_a_warning(tmp_path, out, instrument, frames, monkeypatch):
    monkeypatch.setattr("xr_mueller._pipeline.camera.MAX_HASHED_BYTES", 10)
    given = {"instrument": instrument, "append": "t", "dark": level("lazy", 100, tmp_path)}
    filter_store(frames.isel(t=[0]), out, **given)
    with pytest.warns(MuellerWarning, match="does not record the values of 'dark'"):
        filter_store(frames.isel(t=[1]), out, **given)


def test_a_dark_signal_along_the_series_may_differ_from_part_to_part(tmp_path, out, instrument, frames):
    dark = xr.DataArray([100.0, 90, 80], {"t": frames.t})
    for k in range(3):
        filter_store(frames.isel(t=[k]), out, instrument=instrument, dark=dark[[k]], append="t")
    filter_store(frames, tmp_path / "once.zarr", instrument=instrument, dark=dark)
    xr.testing.assert_equal(load(out), load(tmp_path / "once.zarr"))


@pytest.mark.slow
def test_a_pattern_with_a_dark_image_for_each_time(tmp_path, out, instrument, frames):
    given = {"instrument": instrument, "dark": tmp_path / "dark{t}.npy"}
    for k in range(3):
        np.save(tmp_path / f"dark{k}.npy", np.full((10, 12), 100 - k, "uint16"))
        filter_store(frames.isel(t=slice(k + 1)), out, append="t" if k else None, **given)
    filter_store(frames, tmp_path / "once.zarr", **given)
    xr.testing.assert_equal(load(out), load(tmp_path / "once.zarr"))


def test_a_target_without_matrices_knows_its_calibration(tmp_path, out, instrument, frames):
    given = {"append": "t", "mask_only": True}
    filter_store(frames.isel(t=[0]), out, instrument=instrument, **given)
    other = Polarimeter.rotating_retarders(ANGLES, 5 * ANGLES, 100, 100)
    refused(tmp_path, "written with instrument=", frames.isel(t=[1]), out, instrument=other, **given)


@pytest.fixture
def film(rng):
    m = xr_mueller.retarder(60, 20).values + rng.normal(0, 0.02, (400, 4, 4))
    m[:, 3] = np.nan
    return xr.Dataset({"M": (("x", "row", "col"), m)}, {"x": np.arange(400)})


@pytest.mark.parametrize("given", ["number", "array", "estimate", "variable"])
def test_every_way_in_completes_at_the_noise(tmp_path, out, film, given, capsys):
    level = xr.full_like(film.x, 0.02, float) if given in ("array", "variable") else 0.02
    source = film.assign(noise=level) if given == "variable" else film
    noise = "auto" if given in ("estimate", "variable") else level
    level = float(film.mueller.estimate_noise()) if given == "estimate" else level
    expected = film.mueller.complete(noise=level).mueller.summary(noise=level)
    assert expected.no_data < film.mueller.complete().mueller.summary().no_data

    counts = filter_store(source, out, complete=True, noise=noise)
    assert (counts.no_data, counts.physical) == (expected.no_data, expected.physical)
    if given != "array":
        source.to_netcdf(tmp_path / "film.nc")
        assert main(["check", str(tmp_path / "film.nc"), "--complete", "--noise", str(noise), "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["no_data"] == expected.no_data


def test_the_advice_after_an_estimate_lets_a_completed_target_grow(out, film):
    with pytest.warns(MuellerWarning, match="give the noise"):
        filter_store(film.isel(x=slice(200)), out, append="x", complete=True, noise="auto")
    with pytest.raises(MuellerError, match="Give its noise") as caught:
        filter_store(film, out, append="x", complete=True, noise="auto")
    noise = float(str(caught.value).split("Give its noise, ")[1].split(",")[0])
    assert filter_store(film, out, append="x", complete=True, noise=noise).appended == 200
