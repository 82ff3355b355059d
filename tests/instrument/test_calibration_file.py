import os
import tarfile
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import xr_mueller
from tests import oracle
from tests.instrument.bench import ANGLES, SIX, TRUE, gridded, pairs, recorded, rotating
from tests.instrument.test_calibration import AIR, NOMINAL, Unknown
from xr_mueller import MuellerError, Polarimeter


def instruments():
    angles = xr.Dataset(coords={"generator_angle": ("step", ANGLES), "analyzer_angle": ("step", 5 * ANGLES)})
    air = xr.DataArray(
        [AIR, AIR * np.nan, 2 * AIR], {"wavelength": [400, 500, 600], **angles.coords}, ("wavelength", "step")
    )
    return {
        "states": gridded(g=list("HDRVAL"), a=np.arange(6) * 22.5),
        "flat": Polarimeter(*pairs(SIX, SIX[[0, 1, 3]])),
        "nominal": NOMINAL,
        "air": Polarimeter.rotating_retarders(angles.generator_angle, angles.analyzer_angle).calibrate_air(
            air
        ),
        "references": Unknown(np.random.default_rng(0)).calibrated(),
    }


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("url", [False, True])
def test_an_instrument_comes_back_as_it_was(url, tmp_path):
    path = f"memory://{tmp_path.name}/é.nc" if url else tmp_path / "é.nc"
    for instrument in instruments().values():
        instrument.save(path)
        again = Polarimeter.open(path)
        assert (repr(again), again.dims, again.misfit is None) == (
            repr(instrument),
            instrument.dims,
            instrument.misfit is None,
        )
        for name in ("generator", "analyzer", "parameters"):
            xr.testing.assert_identical(getattr(again, name), getattr(instrument, name))
        frames = instrument.simulate(xr_mueller.retarder(50, 10))
        xr.testing.assert_identical(again.reduce(frames), instrument.reduce(frames))
    assert url or [file.name for file in tmp_path.iterdir()] == ["é.nc"]


@pytest.mark.skipif(os.name == "nt", reason="Windows replaces no file that is open")
def test_the_new_file_is_read_while_the_old_one_is_still_open(tmp_path):
    NOMINAL.save(path := tmp_path / "cal.nc")
    with xr.open_dataset(path) as old:
        Polarimeter.rotating_retarders(ANGLES, 5 * ANGLES, 110).save(path)
        assert (old.generator_retardance, Polarimeter.open(path).parameters.generator_retardance) == (90, 110)


def test_nothing_but_a_calibration_is_replaced(tmp_path):
    xr.Dataset({"intensity": ("frame", AIR)}).to_netcdf(path := tmp_path / "air.nc")
    before = path.read_bytes()
    with pytest.raises(MuellerError, match=r"is no calibration file.*Choose another name"):
        NOMINAL.save(path)
    with pytest.raises(MuellerError, match="no calibration file: it lacks"):
        Polarimeter.open(path)
    assert path.read_bytes() == before
    NOMINAL.save(path, overwrite=True)
    assert Polarimeter.open(path).dims == ("frame",)
    for wrong, told in [
        (tmp_path, "is a folder"),
        (tmp_path / "no" / "cal.nc", "folder exists"),
        (3, "path or a URL"),
    ]:
        with pytest.raises(MuellerError, match=told):
            NOMINAL.save(wrong)


def test_a_file_that_is_absent_damaged_or_newer(tmp_path):
    path = tmp_path / "cal.nc"
    with pytest.raises(MuellerError, match="does not exist"):
        Polarimeter.open(path)
    NOMINAL.save(path)
    whole = path.read_bytes()
    at = whole.index(ANGLES[5:9].tobytes())
    for damaged in (whole[: len(whole) // 2], whole[:at] + b"\1" + whole[at + 1 :], b"text"):
        path.write_bytes(damaged)
        with pytest.raises(MuellerError, match=r"cal\.nc"):
            Polarimeter.open(path)
    for name, value, told in [
        ("xr_mueller_instrument_format_version", 2, "version 2.*Upgrade"),
        ("model", "other", "damaged"),
        ("model", "states", "lacks 'generator'"),
    ]:
        (path := tmp_path / f"{value}.nc").write_bytes(whole)
        with netCDF4.Dataset(path, "a") as file:
            file.setncattr(name, value)
        with pytest.raises(MuellerError, match=told):
            Polarimeter.open(path)


def test_the_files_of_format_1_open_whole(tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "released" / "instrument-1.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    found = {path.stem: Polarimeter.open(path) for path in tmp_path.iterdir()}
    assert found.keys() == {"states", "air", "references"}
    np.testing.assert_array_equal(found["states"].generator.sel(g=list("HDRVAL")), SIX)
    np.testing.assert_allclose(found["references"].parameters.angle, [0, 96, 37], atol=1e-5)
    m = oracle.retarder(50, 10)
    frames = recorded(*rotating(ANGLES, 5 * ANGLES, *TRUE.values()), m)
    reduced = found["air"].reduce(xr.DataArray(frames, {"wavelength": 600}, "step"))
    np.testing.assert_allclose(reduced.mueller_matrix, m, atol=1e-7)
