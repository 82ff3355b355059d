"""The real samples."""

import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from tests.io.files import detect_format
from xr_mueller import open_mueller
from xr_mueller._ops.realizability import summary

FORMATS = {
    **dict.fromkeys(["imaging.nc", "radar.nc", "wafer.nc"], "netcdf"),
    **dict.fromkeys(["polsarpro/T3", "polsarpro/C3"], "polsarpro"),
    "sentech_wafer.txt": "sentech",
    "woollam_wvase.dat": "woollam",
}


@pytest.mark.parametrize("name", FORMATS)
def test_counts(measured, name):
    expected = json.loads((measured / "expected.json").read_text())
    assert expected.keys() == FORMATS.keys()
    assert detect_format(measured / name) == FORMATS[name]
    with open_mueller(measured / name) as ds:
        for tol, counts in expected[name].items():
            found = summary(ds, tol=float(tol)).compute()
            assert {key: int(found[key]) for key in counts} == counts


def test_sentech_keeps_every_row(measured):
    ds = open_mueller(measured / "sentech_wafer.txt")
    with xr.open_dataset(measured / "wafer.nc") as expected:
        assert_array_equal(ds.mueller_matrix.values.reshape(-1, 16), expected.mm.T)
        assert_array_equal(ds.wavelength, expected.wavelength)
    assert ds.angle == 70.2


def test_woollam_keeps_every_row_and_names_what_it_lacks(measured):
    ds = open_mueller(measured / "woollam_wvase.dat").load()
    assert ds.missing_elements == "mm41 mm42 mm43 mm44"
    angles, wavelengths = ds.indexes["angle"], ds.indexes["wavelength"]
    expected = np.full((2, 676, 4, 4), np.nan)
    expected[..., 0, 0] = 1
    for line in (measured / "woollam_wvase.dat").read_text().splitlines()[4:]:
        tag, wavelength, angle, value = line.split()[:4]
        point = angles.get_loc(float(angle)), wavelengths.get_loc(float(wavelength))
        expected[*point, int(tag[2]) - 1, int(tag[3]) - 1] = float(value)
    assert_array_equal(ds.mueller_matrix, expected)
