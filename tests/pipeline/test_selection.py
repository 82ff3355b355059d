"""`sel` and `isel` take what xarray's methods take, and read no more than that."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xr_mueller
from tests.command import convert
from tests.io.stores import CHUNKS, WRITERS, cube, sixteen
from tests.memory import peak_memory
from tests.pipeline.checks import assert_filtered, frames, load, refused, touched
from xr_mueller import MuellerError, filter_store

pytestmark = pytest.mark.filterwarnings("error::xr_mueller.MuellerWarning")

SELECTIONS = {
    "a range": {"sel": {"y": slice(1.0, 3.2)}},
    "one label": {"sel": {"t": 1}},
    "a list": {"sel": {"t": [2, 0], "x": np.array([0.5, 1.0, 4.0])}},
    "a list of one": {"sel": {"t": [1]}},
    "positions": {"isel": {"y": slice(3, None), "x": slice(None, None, 5)}},
    "from the end": {"isel": {"t": -1, "x": slice(None, None, -1)}},
    "both": {"sel": {"y": slice(1, 4)}, "isel": {"y": slice(1, 3), "t": range(2)}},
    "booleans": {"sel": {"t": np.array([True, False, True])}, "isel": {"y": np.arange(10) % 3 == 0}},
    "one matrix": {"isel": {"t": 0, "y": 1, "x": 2}},
}


def select(ds, options):
    return ds.sel(options.get("sel", {})).isel(options.get("isel", {}))


def furnished():
    return cube().assign(exposure=("t", np.array([1, 2**53 + 1, 3])), dust=(("y", "x"), np.eye(10, 12)))


@pytest.mark.parametrize("form", ["zarr 3", "zarr 3, sharded", "netcdf 4", "object", "files"])
@pytest.mark.parametrize("selection", SELECTIONS)
def test_the_target_has_what_xarray_selects(tmp_path, out, selection, form):
    source = ds = furnished()
    if form == "files":
        for t in range(3):
            ds.isel(t=[t]).to_netcdf(tmp_path / f"t{t}.nc")
        source = str(tmp_path / "t*.nc")
    elif form != "object":
        WRITERS[form](ds, source := tmp_path / "scan")
    expected = select(ds, SELECTIONS[selection])
    assert_filtered(out, filter_store(source, out, **SELECTIONS[selection]), expected)
    xr.testing.assert_equal(load(out).drop_vars(["M", "mueller_status"]), expected.drop_vars("M"))


def test_only_the_needed_chunks_are_read(tmp_path, out):
    cube().to_zarr(tmp_path / "scan.zarr", encoding=CHUNKS)
    with touched() as seen:
        filter_store(tmp_path / "scan.zarr", out, sel={"t": [0, 2]}, isel={"y": slice(5, 8), "x": 1})
    assert sorted(path.split("/M/c/")[1] for path in seen["read"] if "/M/c/" in path) == [
        "0/1/0/0/0",
        "2/1/0/0/0",
    ]


def test_far_apart_frames_of_a_plain_file_are_read_one_by_one(tmp_path, out):
    matrices = np.lib.format.open_memmap(tmp_path / "scan.npy", "w+", "float32", (400, 50, 50, 4, 4))
    matrices[[0, 7, 399]] = np.arange(1, 4).reshape(3, 1, 1, 1, 1) * np.eye(4)
    del matrices
    with xr_mueller.open_mueller(tmp_path / "scan.npy") as ds:
        options = {"isel": {ds.mueller_matrix.dims[0]: [399, 0, 7]}, "overwrite": True}
    filter_store(tmp_path / "scan.npy", out, **options)
    assert load(out).mueller_matrix[:, 9, 9, 0, 0].values.tolist() == [3, 1, 2]
    assert peak_memory(lambda: filter_store(tmp_path / "scan.npy", out, **options)) < 20e6  # of 64 MB


def test_dates_and_text(tmp_path, out):
    ds = cube().assign_coords(t=pd.date_range("2025-03-01 20:00", periods=3, freq="3h"), y=list("abcdefghij"))
    ds.to_netcdf(tmp_path / "scan.nc")
    selection = {"t": "2025-03-01", "y": slice("b", "d")}
    assert_filtered(out, filter_store(tmp_path / "scan.nc", out, sel=selection), ds.sel(selection))


def test_convert_selects_too(scan, out):
    convert(scan, out, sel={"t": 2}, isel={"x": "2:5"})
    xr.testing.assert_equal(load(out), cube().sel(t=2).isel(x=slice(2, 5)))


def test_a_tolerance_is_matched_by_its_labels(scan, out):
    tol = xr.DataArray([0.5, 0.0, 0.5], {"t": [0, 1, 2]})
    assert_filtered(out, filter_store(scan, out, tol=tol, sel={"t": 2}), cube().sel(t=2), tol=0.5)


@pytest.mark.parametrize("as_pattern", [True, False])
def test_camera_frames_with_a_dark_image(tmp_path, out, as_pattern):
    angles = xr.DataArray(np.arange(0.0, 180, 5), dims="frame")
    instrument = xr_mueller.Polarimeter.rotating_retarders(angles, 5 * angles)
    dark = xr.DataArray(np.arange(120.0).reshape(10, 12), dims=("y", "x"))
    light = (instrument.simulate(cube().fillna(0).drop_vars(["y", "x"])) + dark).rename("intensity")
    if as_pattern:
        for t, frame in np.ndindex(3, 36):
            np.save(tmp_path / f"{t}_{frame}.npy", light.isel(t=t, frame=frame))
        source = str(tmp_path / "{t}_{frame}.npy")
    else:
        light.to_netcdf(source := tmp_path / "frames.nc")
    part = {"t": slice(1, 3), "y": slice(2, 6)}
    filter_store(source, out, instrument=instrument, dark=dark, isel=part, tol=9)
    np.testing.assert_allclose(load(out).mueller_matrix, cube().M.fillna(0).isel(part), atol=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sel": {"time": 1}}, "no such dimension. Choose among 't', 'y'"),
        ({"sel": {"t": 7}}, "t=7: the source has no such label. Choose among '0', '1' and '2'"),
        ({"sel": {"t": [0, 7]}}, "no such label"),
        ({"sel": {"y": "left"}}, "no such label. Its labels run from 0 to 4.5"),
        ({"sel": {"y": slice(3, 1)}}, "no label lies in that range.*in that order"),
        ({"sel": {"t": None}}, "Give a label"),
        ({"sel": "t=1"}, "Give it by dimension"),
        ({"isel": {"t": 3}}, "Choose from 0 to 2"),
        ({"isel": {"y": slice(20, 30)}}, "Choose from 0 to 9"),
        ({"isel": {"y": []}}, "Choose from 0 to 9"),
        ({"isel": {"y": slice(0.5, 3)}}, "whole number"),
        ({"isel": {"y": slice(None, None, 0)}}, "whole number"),
        ({"sel": {"t": 1}, "isel": {"t": 0}}, "leaves nothing for isel"),
        ({"isel": {"y": xr.DataArray([0, 1], dims="point")}}, "would select single points"),
        ({"isel": {"row": 0}}, "Mueller matrix"),
    ],
)
def test_a_bad_selection_is_refused_before_any_work(tmp_path, scan, out, options, words):
    refused(tmp_path, words, scan, out, **options)


def test_an_append_needs_the_same_selection(tmp_path, scan, out):
    filter_store(sixteen(cube(t=3).isel(t=[0, 1])), tmp_path / "plain.zarr")
    refused(tmp_path, "no sel", sixteen(cube()), tmp_path / "plain.zarr", append="t", sel={"y": slice(0, 9)})

    filter_store(cube().isel(t=[0, 1]), out, append="t", sel={"y": slice(1, 3)}, isel={"x": 4})
    refused(tmp_path, "written with isel x=4", scan, out, append="t", sel={"y": slice(1, 3)}, isel={"x": 5})
    filter_store(scan, out, append="t", sel={"y": slice(1.0, np.float32(3))}, isel={"x": np.int8(4)})
    assert_filtered(out, source=cube().sel(y=slice(1, 3)).isel(x=4))


def test_each_append_may_select_its_own_frames(tmp_path, out):
    """A file of which only some frames were taken must not be skipped later."""
    cube(t=4).isel(t=[0, 1, 2]).to_netcdf(tmp_path / "a.nc")
    cube(t=4).isel(t=[3]).to_netcdf(tmp_path / "b.nc")
    source = str(tmp_path / "*.nc")
    filter_store(source, out, sel={"t": [0]})
    assert filter_store(source, out, append="t", sel={"t": 1}).appended == 1
    assert filter_store(source, out, append="t").appended == 2
    assert_filtered(out, source=cube(t=4))


def test_an_append_reads_only_its_selected_frames(scan, out):
    filter_store(scan, out, append="t", isel={"t": 0})
    with touched() as seen:
        filter_store(scan, out, append="t", isel={"t": 2})
    assert frames(path for path in seen["read"] if "scan.zarr" in path) == [2]


def test_each_knows_the_selection(scan, tmp_path):
    def run(**options):
        return filter_store(scan, tmp_path / "out", each=True, **options).result.item()

    assert [run(isel={"y": slice(0, 4)}), run(isel={"y": slice(4)})] == ["written", "unchanged"]
    with pytest.warns(UserWarning, match="exists"):
        assert run(isel={"y": slice(5)}) == "failed"


def test_the_history_names_the_source_and_the_steps(scan, out, monkeypatch):
    monkeypatch.chdir(scan.parent)
    filter_store("scan.zarr", out, sel={"y": slice(1, 3)}, coarsen={"x": 2}, smooth={"y": 3}, add="azimuth")
    assert load(out).history.endswith(" coarsen=x=2 smooth=y=3 add=azimuth source='scan.zarr' sel=y=1:3")
    with pytest.raises(MuellerError, match="exists"):
        filter_store(xr.open_zarr("scan.zarr"), out)
    filter_store(xr.open_zarr("scan.zarr").mueller.smooth(x=3), out, overwrite=True)
    smoothing, run = load(out).history.splitlines()
    assert smoothing == "xr_mueller.smooth(x=3)"
    assert "derived_from=" in run
    assert run.endswith("scan.zarr'")
