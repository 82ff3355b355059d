import re

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import xr_mueller
from xr_mueller._core.cube import Cube
from xr_mueller._ops import diagnose


def pure(noise, count=4000):
    random = np.random.default_rng(1)
    m = xr_mueller.from_jones(random.normal(size=(count, 2, 2)) + 1j * random.normal(size=(count, 2, 2)))
    return m + noise * m[:, :1, :1] * random.normal(size=m.shape)


def advised(run, matrices, *flags):
    np.save("m.npy", matrices)
    return run("check", "m.npy", "--json", *flags).json["advice"]


@pytest.mark.parametrize("sigma", [1e-5, 0.003, 0.04])
def test_the_noise_is_recovered(run, sigma):
    (hint,) = advised(run, pure(sigma))
    assert hint["kind"] == "noise"
    assert float(hint["options"][1]) == pytest.approx(sigma, rel=0.15)
    assert run("check", "m.npy", "--json", *hint["options"]).json["nonphysical_fraction"] <= 0.01


def test_a_few_gross_faults_do_not_hide_the_noise(run):
    m = pure(0.002)
    m[::30, 3] *= -1
    (hint,) = advised(run, m, "--tol", "0")
    assert float(hint["options"][1]) == pytest.approx(0.002, rel=0.4)
    assert "in place of your --tol" in hint["message"]


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("name", "columns"), [("wafer.nc", 47), ("imaging.nc", 80)])
def test_the_printed_options_work_when_pasted(run, measured, name, columns, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(columns))
    out = run("check", measured / name).out
    options, promised = re.search(r"(--noise [\d.e-]*\d),\s+and\s+about\s+(\d+)", out).groups()
    after = run("filter", measured / name, "out.zarr", "--json", *options.split()).json
    assert 100 * after["physical"] / after["total"] == pytest.approx(int(promised), abs=1)
    assert int(promised) >= 98


@pytest.mark.parametrize("noise", [0, 0.005])
@pytest.mark.parametrize(
    ("part", "words"),
    [
        (np.s_[:, 3], "Kennaugh"),
        (np.s_[:, 1], "Kennaugh"),
        (np.s_[:, :, 2], "Kennaugh"),
        (np.s_[:, :, 0], "first column"),
        (np.s_[:], "every element"),
    ],
)
def test_a_wrong_sign_is_found(run, part, words, noise):
    m = pure(noise)
    m[part] *= -1
    (hint,) = advised(run, m)
    assert hint["kind"] == "sign"
    assert words in hint["message"]
    assert ("noise of" in hint["message"]) == bool(noise)


def test_a_radar_scene_as_kennaugh_matrices(run, measured):
    with xr.open_dataset(measured / "radar.nc") as ds:
        ds.assign({f"M4{k}": -ds[f"M4{k}"] for k in "1234"}).to_netcdf("k.nc")
    assert "Kennaugh" in run("check", "k.nc").out


def test_good_data_gets_no_advice_and_nonsense_no_false_cure(run, scan):
    assert run("check", scan, "--json").json["advice"] == []
    m = np.random.default_rng(0).uniform(-1, 1, (500, 4, 4))
    m[:, 0, 0] = 1
    assert [(hint["kind"], hint["options"]) for hint in advised(run, m)] == [("unexplained", [])]


def test_missing_elements_are_named_also_after_converting(run, measured):
    assert run("convert", measured / "woollam_wvase.dat", "w.zarr").status == 0
    assert run("check", "w.zarr", "--json").json["missing_elements"] == ["mm41", "mm42", "mm43", "mm44"]
    out = " ".join(run("check", measured / "woollam_wvase.dat").out.split())
    assert "mm41, mm42, mm43, mm44. The test needs all sixteen" in out


def test_missing_elements_are_seen_in_the_values(run):
    m = pure(0, 10)
    m[:, 2, 3] = np.nan
    assert "Missing elements: m23 (counted from 0)" in advised(run, m)[0]["message"]
    assert advised(run, np.zeros((5, 4, 4)))[0]["kind"] == "no_data"


@pytest.mark.parametrize("side", [40, 2000])
def test_the_sample_is_small_and_spans_the_cube(side):
    shape, chunks = (10, 3, side, side), (5, 1, 500, 500)
    wavelength = da.arange(3.0, chunks=1)[:, None, None, None, None]
    values = da.zeros((*shape, 4, 4), chunks=(*chunks, 4, 4)) + wavelength
    parts = diagnose.sample_matrices(Cube(xr.DataArray(values, dims=("t", "w", "y", "x", "i", "j"))))
    assert sum(part.npartitions for part in parts) <= 32
    assert 2**12 < sum(part.size // 16 for part in parts) <= 2**16
    if side == 40:
        assert np.unique(parts[0].compute()).tolist() == [0, 1, 2]


def test_advice_from_a_cube_of_many_chunks(run):
    m = pure(0.01)
    m[:1500] = np.nan
    (hint,) = advised(run, m, "--chunks", "dim_0=33")
    assert float(hint["options"][1]) == pytest.approx(0.01, rel=0.2)
