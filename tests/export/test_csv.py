"""What Python's csv and pandas read from an exported CSV file."""

import csv

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from tests.io.stores import sixteen
from tests.pipeline.checks import load
from tests.pipeline.nights import lapse
from xr_mueller import export, filter_store
from xr_mueller._cli import main


def rows(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


@pytest.mark.slow
@pytest.mark.usefixtures("small_pieces")
def test_a_row_for_each_point_with_every_value_exact(tmp_path, out):
    filter_store(lapse(4).assign_coords(site="A"), out, add="purity", chunks={"time": 3, "y": 4, "x": 5})
    assert main(["export", str(out), str(tmp_path / "new/all.csv")]) == 0
    expected = sixteen(load(out)).to_dataframe(["time", "y", "x"]).reset_index()
    table = pd.read_csv(
        tmp_path / "new/all.csv", dtype=expected.dtypes.drop("time").to_dict(), parse_dates=["time"]
    )
    assert list(table)[:4] == ["time", "y", "x", "site"]
    pd.testing.assert_frame_equal(table, expected, check_like=True, check_exact=True, check_dtype=False)


def test_text_stays_text_and_in_its_cell(tmp_path):
    hostile = ["=1+1", "+1", "-A1", "@SUM(A1)", "\t=1", "\r=1", "  =1", "\uff1d1"]
    harmless = ['a "b", c', "two\nlines", "a;=1", "µm ÿ", "x-1"]
    words = hostile + harmless
    ds = xr.Dataset({"=name": ("-n", words), "raw": ("-n", np.char.encode(words, "utf-8"))}, {"-n": words})
    export(ds.assign(number=("-n", -np.arange(1.0, 14))), tmp_path / "a.csv")
    header, *body = rows(tmp_path / "a.csv")
    assert header == ["'-n", "'=name", "raw", "number"]
    expected = [f"'{word}" for word in hostile] + harmless
    assert body == [[word, word, word, str(-1.0 - k)] for k, word in enumerate(expected)]
    assert '"a;=1"' in (tmp_path / "a.csv").read_text("utf-8")


def test_kinds_of_values_and_what_is_missing(tmp_path):
    ds = xr.Dataset(
        {
            "when": ("n", np.array(["2025-01-01T00:00:00.25", "NaT"], "M8[ns]")),
            "lag": ("n", pd.to_timedelta([-90, None], "s")),
            "z": ("n", [1 - 2j, np.nan]),
            "ok": ("n", [True, False]),
            "big": ("n", [2**62 + 1, -1]),
            "word": ("n", np.array(["a", None], object)),
        }
    )
    export(ds, tmp_path / "a.csv")
    assert rows(tmp_path / "a.csv") == [
        ["n", "when", "lag", "z_real", "z_imag", "ok", "big", "word"],
        ["0", "2025-01-01 00:00:00.250", "-90.0", "1.0", "-2.0", "1", str(2**62 + 1), "a"],
        ["1", "", "", "", "0.0", "0", "-1", ""],
    ]
    export(ds.isel(n=0), tmp_path / "one.csv", var=["big"])
    export(ds.isel(n=[]), tmp_path / "none.csv", var=["big"])
    assert (rows(tmp_path / "one.csv"), rows(tmp_path / "none.csv")) == (
        [["big"], [str(2**62 + 1)]],
        [["n", "big"]],
    )


@pytest.mark.usefixtures("small_pieces")
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_dates_keep_one_format_and_their_zone(tmp_path, zone):
    dates = pd.date_range("2025-03-20", periods=400, freq="h", tz=zone, unit="ns")
    dates = dates[:-1].append(dates[-1:] + pd.Timedelta("250ms"))
    ds = xr.Dataset({"when": ("time", dates + (np.arange(400) == 300).astype("m8[ns]"))}, {"time": dates})
    export(ds if zone else ds.chunk(time=50), tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv")
    offsets = ("+01:00", "+02:00") if zone else ("", "")
    assert table.time[0] == f"2025-03-20 00:00:00.000{offsets[0]}"
    assert table.when[399].endswith(f":00:00.250000000{offsets[1]}")
    for name in table:
        assert table[name].str.len().nunique() == 1
        assert_array_equal(
            pd.to_datetime(table[name], utc=True), pd.to_datetime(ds[name].to_index(), utc=True)
        )


def test_values_that_a_float_would_round_and_dates_of_other_calendars(tmp_path):
    calendar = xr.date_range("2001-02-30", periods=2, freq="500ms", calendar="360_day", use_cftime=True)
    ds = xr.Dataset(
        {
            "lag": ("n", np.array([10**17 + 1, -1], "m8[ns]")),
            "count": ("n", pd.array([2**53 + 1, None], dtype="Int64")),
            "ok": ("n", pd.array([True, None], dtype="boolean")),
            "day": ("n", calendar.values),
        }
    )
    export(ds, tmp_path / "a.csv")
    assert rows(tmp_path / "a.csv")[1:] == [
        ["0", "100000000.000000001", str(2**53 + 1), "1", "2001-02-30 00:00:00.000"],
        ["1", "-0.000000001", "", "", "2001-02-30 00:00:00.500"],
    ]
