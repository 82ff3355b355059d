"""A target that has grown holds what one run over everything gives."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import xr_mueller
from tests.command import convert
from tests.io.stores import cube, matrices, sixteen, verdicts
from tests.pipeline.checks import assert_filtered, frames, load, refused, snapshot, touched
from tests.pipeline.nights import assert_as_one_run, bare, lapse, save_frames
from xr_mueller import MuellerError, filter_store

RICH = {"repair": "clip", "add": ["purity"], "tol": 0.01}


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("steps", "options"),
    [
        ([1, 2, 3, 4, 7], {}),
        ([2, 3, 7], {"chunks": {"time": 4, "y": 4}, "zarr_format": 2, "compression": "zlib"}),
        ([3, 5, 7], {"chunks": {"time": 2, "row": 1}, "compression": "none", **RICH}),
        ([3, 7], {"mask_only": True, "compression": "zstd"}),
    ],
)
def test_night_after_night(tmp_path, out, steps, options):
    ds = lapse()
    for start, stop in zip([0, *steps], steps, strict=False):
        source = save_frames(ds, tmp_path, range(start, stop))
        counts = filter_store(source, out, append="time", **options)
        assert (counts.appended, counts.total) == (stop - start, (stop - start) * 120)
        assert counts.physical == (verdicts(ds.M[start:stop], options.get("tol", 1e-6)) == 1).sum()
    assert_as_one_run(out, source, **options)
    assert load(out).time.equals(ds.time)
    assert load(out).history.splitlines()[-1].endswith(f"append=time[{steps[-2]}:7]")
    before = snapshot(tmp_path)
    assert filter_store(source, out, append="time", **options).appended == 0
    assert snapshot(tmp_path) == before


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("how", ["frame", "series", "whole", "object", "lazy object", "sixteen"])
def test_a_plain_target_gains_the_rest_however_that_is_given(tmp_path, out, how):
    ds = sixteen(lapse(5)) if how == "sixteen" else lapse(5)
    filter_store(ds.isel(time=slice(3)), out, chunks={"time": 2})
    if how == "frame":
        for k in (3, 4):
            save_frames(ds, tmp_path, [k])
            filter_store(tmp_path / f"t{k}.nc", out, append="time")
    elif "object" in how:
        filter_store(ds.chunk(time=2, x=5) if "lazy" in how else ds.transpose("x", ...), out, append="time")
    else:
        ds.isel(time=slice(2 * (how == "series"), None)).to_netcdf(tmp_path / "rest.nc")
        filter_store(tmp_path / "rest.nc", out, append="time")
    assert_as_one_run(out, ds)


def test_only_the_new_part_is_read_and_written(tmp_path, out):
    ds, source = cube(t=9), tmp_path / "scan.zarr"
    ds.isel(t=slice(7)).to_zarr(source, encoding={"M": {"chunks": (1, 10, 12, 4, 4)}})
    filter_store(source, out, chunks={"t": 3})
    ds.isel(t=slice(7, None)).to_zarr(source, append_dim="t")
    with touched() as seen:
        filter_store(source, out, append="t")
    assert frames(path for path in seen["read"] if "scan.zarr" in path) == [7, 8]
    assert set(frames(path for path in seen["read"] if "out.zarr" in path)) == {2}
    assert frames(path for path in seen["rename"] if "out.zarr/" in path) == [2]
    assert_filtered(out, source=ds)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("first", [{}, {"append": "time"}])
def test_files_that_are_held_are_not_opened_again(tmp_path, out, first):
    ds = lapse()
    filter_store(source := save_frames(ds, tmp_path, range(5)), out, **first)
    save_frames(ds, tmp_path, [5])
    (tmp_path / "t0.nc").rename(tmp_path / "archived")
    with touched() as seen:
        filter_store(source, out, append="time")
    assert {path[-5:] for path in seen["read"] if path.endswith(".nc")} == {"t5.nc"}
    ds.isel(time=[5, 6]).to_netcdf(tmp_path / "t5.nc")  # one that has changed is
    assert filter_store(source, out, append="time").appended == 1
    assert_as_one_run(out, ds)


def test_a_target_that_was_cut_by_hand_does_not_trust_its_note(tmp_path, out):
    filter_store(source := save_frames(lapse(), tmp_path, range(3)), out, append="time")
    for _, array in zarr.open_group(out, mode="r+", use_consolidated=False).arrays():
        if "time" in array.metadata.dimension_names:
            array.resize((1, *array.shape[1:]))
    refused(tmp_path, "consolidated metadata is out of date", source, out, append="time")
    zarr.consolidate_metadata(out)
    assert filter_store(source, out, append="time").appended == 2
    assert_as_one_run(out, source)


@pytest.mark.slow
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_what_differs_from_file_to_file_comes_along(tmp_path, out, zarr_format):
    """Longer text, other packing, bounds of times, attributes, and what one frame could not show to vary."""
    for k in range(4):
        frame = lapse().isel(time=k)
        frame = frame.assign(note="n" * (1 + k // 2), gain=1.0 + k / 3, flag=bool(k % 2), fixed=7)
        frame["span"] = "ends", frame.time.values + pd.to_timedelta([0, 1 + k], "min")
        frame.time.attrs["bounds"] = "span"
        frame.attrs |= {"operator": "AB"[k // 3], "run": k}
        packing = {"dtype": "int16", "scale_factor": float(frame.gain) / 1000, "_FillValue": -1}
        epoch = {"units": f"seconds since {2020 + k}-01-01"}
        frame.to_netcdf(tmp_path / f"t{k}.nc", encoding={"gain": packing, "time": epoch})
        filter_store(tmp_path / "t*.nc", out, append="time", zarr_format=zarr_format)
    assert_as_one_run(out, tmp_path / "t*.nc", zarr_format=zarr_format)
    assert (load(out).span[:, 0] == lapse(4).time).all()
    assert load(out).operator.values.tolist() == list("AAAB")


def test_a_large_variable_is_stored_as_the_target_has_it_or_refused(tmp_path, out):
    def night(k, scale, most=100):
        ds = cube(t=1).assign_coords(t=[k])
        ds["signal"] = ("t", "n"), np.arange(300_000)[None] % most * scale
        packing = {"dtype": "int16", "scale_factor": scale, "_FillValue": -1}
        ds.to_netcdf(path := tmp_path / f"t{k}.nc", encoding={"signal": packing})
        return path

    for k, scale in enumerate([0.5, 0.5, 2.0]):
        filter_store(night(k, scale), out, append="t")
    assert_as_one_run(out, tmp_path / "t*.nc")
    before = snapshot(out)
    with pytest.raises(MuellerError, match="stores 'signal' in a form that cannot hold the new values"):
        filter_store(night(3, 0.25), out, append="t")
    assert snapshot(out) == before


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "labels",
    [
        [700.0, 650, 600, 500],
        [1, 2, 2.5, 3],
        ["liver", "brain", "skin", "a much longer name"],
        pd.to_timedelta([0, 60, 61.5, 90], "s"),
        xr.date_range("2001-02-27", periods=4, freq="30h", calendar="360_day", use_cftime=True),
        None,
    ],
    ids=["falling", "whole at first", "text", "durations", "another calendar", "none"],
)
def test_kinds_of_labels(tmp_path, out, labels):
    ds = cube(t=4).drop_vars("t")
    for stop in (2, 3, 4):
        part = ds.isel(t=slice(stop))
        (part if labels is None else part.assign_coords(t=labels[:stop])).to_netcdf(tmp_path / "scan.nc")
        filter_store(tmp_path / "scan.nc", out, append="t")
    assert_as_one_run(out, tmp_path / "scan.nc")


def test_lab_files_without_labels_go_by_their_names(tmp_path, out):
    for k in range(3):
        np.save(tmp_path / f"s{k}.npy", matrices((5, 6), k))
        filter_store(tmp_path / "s*.npy", out, append="time", concat_dim="time")
    assert_as_one_run(out, tmp_path / "s*.npy", concat_dim="time")
    (tmp_path / "next").mkdir()
    np.save(other := tmp_path / "next/s2.npy", matrices((5, 6), 9))
    given = {"append": "time", "concat_dim": "time"}
    refused(tmp_path, "frame 2 along 'time' is not that of the source", other, out, **given)
    refused(tmp_path, "some share one", [tmp_path / "s*.npy", other], out, **given)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("dim", ["file", "hour"])
def test_along_the_files_or_along_a_variable_of_theirs(tmp_path, out, dim):
    for k in range(4):
        cube(seed=k).isel(t=k % 3).assign(hour=k).to_netcdf(tmp_path / f"s{k}.nc")
        if k % 2:
            filter_store(tmp_path / "s*.nc", out, append=dim)
    assert_as_one_run(out, tmp_path / "s*.nc", concat_dim=dim)


@pytest.mark.slow
def test_along_a_dimension_that_is_not_the_first(out):
    for stop in (5, 7, 12):
        filter_store(cube().isel(x=slice(stop)), out, append="x", chunks={"x": 4, "t": 2})
    assert_as_one_run(out, cube())


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tol", "noise"])
def test_a_tolerance_that_varies(tmp_path, out, kind):
    ds = lapse(5)
    level = xr.DataArray(np.linspace(0, 0.4, 5), {"time": ds.time})
    ds = ds.assign(noise=level / 4)
    for start, stop in ((0, 1), (1, 3), (3, 5)):
        options = {"tol": level[:stop]} if kind == "tol" else {"noise": "auto"}
        filter_store(source := save_frames(ds, tmp_path, range(start, stop)), out, append="time", **options)
    assert_as_one_run(out, source, **options)


@pytest.mark.slow
def test_camera_frames(tmp_path, out):
    angles = np.arange(30) * 6.0
    instrument = xr_mueller.Polarimeter.rotating_retarders(angles, 5 * angles)
    recorded = instrument.simulate(lapse(4).M.fillna(0.1))
    for stop in (1, 4):
        recorded.isel(time=slice(stop)).to_dataset(name="counts").to_zarr(tmp_path / "f.zarr", mode="w")
        filter_store(tmp_path / "f.zarr", out, instrument=instrument, append="time", dark=0.01)
    assert_as_one_run(out, tmp_path / "f.zarr", instrument=instrument, dark=0.01)
    refused(tmp_path, "with dark=0.01", tmp_path / "f.zarr", out, instrument=instrument, append="time")


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (None, {"tol": 0.1}, "written with tolerance=1e-06, and this run has tolerance=0.1"),
        (None, {"method": "eigenvalues"}, "method=cholesky"),
        (None, {"repair": True}, "repair=none, and this run has repair=nearest"),
        (None, {"partial": True}, "with no partial"),
        (None, {"add": "purity"}, "only the new part has 'p1'"),
        (None, {"mask_only": True}, "only the target has 'M'"),
        (None, {"noise": "auto"}, "would change with each part. Give its tolerance, 1e-06"),
        (None, {"compression": "zstd"}, "compression is lz4"),
        (None, {"zarr_format": 2}, "it is Zarr 3"),
        (None, {"chunks": {"y": 5}}, "chunks have y=10, not 5"),
        (None, {"overwrite": True}, "not both"),
        (None, {"append": "tiem"}, "Cannot append along 'tiem'"),
        (None, {"append": "row"}, "the pixels of .* lie along 'time', 'y' and 'x'"),
        (lambda ds: ds.drop_vars("temperature"), {}, "only the target has 'temperature'"),
        (lambda ds: ds.assign(more=1), {}, "only the new part has 'more'"),
        (lambda ds: ds.assign(region=ds.region + 1), {}, "'region' has other values"),
        (lambda ds: ds.assign_coords(x=ds.x + 1), {}, "'x' has other values"),
        (lambda ds: ds.isel(y=slice(1, None)), {}, "has the sizes"),
        (lambda ds: ds.assign(M=ds.M.astype("f8")), {}, "'M' is float32 there, and float64"),
        (lambda ds: ds.assign(temperature=ds.temperature.assign_attrs(units="K")), {}, "units of 'temp"),
        (lambda ds: ds.assign(temperature=ds.temperature.astype(str)), {}, "holds numbers there"),
        (lambda ds: ds.isel(time=[1]), {}, "time=2025-03-02 22:00 would come after 2025-03-04 22:01:01"),
        (lambda ds: ds.isel(time=[0, 1, 2, 3, 4]), {}, "out of order"),
        (lambda ds: ds.isel(time=[5, 4]), {}, "out of order"),
        (lambda ds: ds.isel(time=[4, 4]), {}, "comes twice"),
        (lambda ds: ds.assign_coords(time=range(3)), {}, "labels along 'time' are dates"),
        (lambda ds: ds.drop_vars("time"), {}, "only the target has labels"),
        (lambda ds: ds.isel(time=[]), {}, "empty"),
    ],
)
def test_what_does_not_continue_the_target_is_refused(tmp_path, out, change, options, cause):
    ds = lapse()
    filter_store(ds.isel(time=[0, 2, 3]), out)
    by_place = cause.startswith(("time=", "out of", "comes"))
    new = change(ds if by_place else ds.isel(time=[4, 5, 6])) if change else ds.isel(time=[4])
    refused(tmp_path, cause, new, out, **{"append": "time"} | options)


def test_other_options_are_refused_even_if_nothing_is_new(tmp_path, scan, out):
    filter_store(scan, out)
    refused(tmp_path, "tolerance", scan, out, append="t", tol=0.1)


def test_a_series_without_labels_must_start_as_the_target_does(tmp_path, out):
    filter_store(cube(t=2).drop_vars("t"), out)
    refused(tmp_path, "is the shorter", cube(t=1).drop_vars("t"), out, append="t")
    for count in (2, 3):
        refused(tmp_path, "no labels tell them apart", cube(count, seed=1).drop_vars("t"), out, append="t")


def test_only_our_own_zarr_stores_grow(tmp_path, scan, out):
    cube(t=2).to_zarr(out)
    refused(tmp_path, "was not written by filter", scan, out, append="t")
    (tmp_path / "papers").mkdir()
    (tmp_path / "papers/draft.txt").write_text("mine")
    refused(tmp_path, "is no Zarr store", scan, tmp_path / "papers", append="t")
    refused(tmp_path, "destroy the source", scan, scan, append="t")
    filter_store(cube().isel(t=[0, 1]), tmp_path / "out.nc")
    refused(tmp_path, "NetCDF file cannot grow.*convert", scan, tmp_path / "out.nc", append="t")
    convert(tmp_path / "out.nc", tmp_path / "copy.zarr")
    filter_store(scan, tmp_path / "copy.zarr", append="t")
    assert_filtered(tmp_path / "copy.zarr")


def test_a_target_that_xarray_has_saved_again(tmp_path, scan, out):
    filter_store(cube().isel(t=[0, 1]), tmp_path / "first.zarr")
    ds = load(tmp_path / "first.zarr").drop_encoding().assign_attrs(remark="mine")
    ds.to_zarr(out, encoding={"M": {"chunks": (3, 4, 4, 2, 4)}, "mueller_status": {"chunks": (2, 6, 12)}})
    filter_store(scan, out, append="t")
    assert_filtered(out)
    assert load(out).remark == "mine"
    ds.to_zarr(
        out, mode="w", encoding={"M": {"filters": [zarr.codecs.TransposeCodec(order=(4, 3, 2, 1, 0))]}}
    )
    with pytest.raises(MuellerError, match="with codecs that"):
        filter_store(scan, out, append="t")
    xr.testing.assert_identical(load(out), ds)


@pytest.mark.slow
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_in_a_bucket(tmp_path, bucket, fs, options, zarr_format):
    target, given = f"{bucket}/out.zarr", {"chunks": {"time": 2}, "zarr_format": zarr_format}
    for places in ([0, 1, 2], [3, 4]):
        source = save_frames(lapse(), tmp_path, places)
        filter_store(source, target, append="time", target_options=options, **given)
    filter_store(source, tmp_path / "whole.zarr", **given)
    xr.testing.assert_identical(
        bare(load(target, storage_options=options)), bare(load(tmp_path / "whole.zarr"))
    )
    assert not [path for path in fs.find(bucket) if "unfinished" in path]
