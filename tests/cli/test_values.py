"""The flags that compose a run give what their keywords give."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_mueller
from tests.io import stores
from tests.systems import split_command
from xr_mueller._cli.values import parse_selection
from xr_mueller._explorer.snippets import _format_command_line

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x=-5:", slice(-5, None)),
        ("x=::-1", slice(None, None, -1)),
        ("x=1e3:2.5", slice("1e3", 2.5)),
        ("x=007", "007"),
        ("x=2025-03-01T12:30", "2025-03-01T12:30"),
        ("x=2025-03-01 12:30:15.5:", slice("2025-03-01 12:30:15.5", None)),
        ("x=2025-03-01T12:2025-03-02T06:00", slice("2025-03-01T12", "2025-03-02T06:00")),
        ("x=2025-03-01:2025-03-02:2", slice("2025-03-01", "2025-03-02", 2)),
        (" x = brain 2, 3", ["brain 2", 3]),
    ],
)
def test_the_spelling_of_a_selection(text, expected):
    assert parse_selection(text) == {"x": expected}


def test_labels_take_the_type_of_their_coordinate(run):
    labels = {
        "t": ["1", "007", "b"],
        "y": pd.date_range("2024-12-28", periods=10),
        "x": np.arange(12) * 500.0,
    }
    ds = stores.cube().assign_coords(labels)
    ds.to_netcdf("scan.nc")
    assert run("convert", "scan.nc", "part.nc", "--sel", "t=1,007,y=2025", "--sel", "x=1e3:2000").status == 0
    xr.testing.assert_equal(xr.load_dataset("part.nc"), ds.sel(t=["1", "007"], y="2025", x=slice(1000, 2000)))


def test_the_command_and_python_continue_each_other(run, scan, cube):
    keywords = {
        "sel": {"wavelength": slice(450, 500)},
        "isel": {"y": slice(0, 40), "x": [1, 2, 3, 5, 8, 13]},
        "coarsen": {"y": 2},
        "smooth": {"y": 3, "x": 3},
        "shards": {"y": 8},
        "add": ["margin", "lu_chipman:reverse=true"],
        "append": "wavelength",
    }
    # The explorer shows its commands in this way.
    assert run(*split_command(_format_command_line([str(scan)], keywords))[1:]).status == 0
    assert xr_mueller.filter_store(scan, "clean.zarr", **keywords | {"sel": None}).appended == 2
    expected = cube.isel(keywords["isel"]).mueller.coarsen(y=2).mueller.smooth(y=3, x=3).mueller.filter()
    xr.testing.assert_equal(
        xr.load_dataset("clean.zarr").azimuth, expected.mueller.lu_chipman(reverse=True).azimuth
    )


@pytest.mark.parametrize(
    "flags",
    [
        "--sel wavelength=550 --isel y=10:50",
        "--coarsen y=4,x=4 --noise auto",
        "--smooth x=3 --complete --noise 0.001 --isel x=::2",
    ],
)
def test_check_counts_what_filter_counts(run, scan, flags):
    checked = run("check", scan, "--json", *flags.split()).json
    filtered = run("filter", scan, "out.zarr", "--json", *flags.split()).json
    assert checked.keys() & filtered.keys() >= {"total", "nonphysical", "tol"}
    assert all(checked[key] == filtered[key] for key in checked.keys() & filtered.keys())
    assert checked["total"] != 3 * 60 * 70


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        ("--sel 550", 2, "y=0:512"),
        ("--sel y=1:2,5", 2, "y=0:512"),
        ("--sel y=1 --sel y=2", 2, "given twice"),
        ("--isel y=a:b", 1, "whole number"),
        ("--coarsen 4", 2, "y=3,x=3"),
        ("--smooth y=4", 1, "odd number"),
        ("--sel wavelength=551", 1, "Choose among '450', '550' and '650'"),
    ],
)
@pytest.mark.parametrize("command", ["check", "filter"])
def test_a_mistake_names_its_remedy(run, scan, command, flags, status, words):
    result = run(command, scan, *["out.zarr"][: command == "filter"], *flags.split())
    assert (result.status, words in result.err) == (status, True), result.err
