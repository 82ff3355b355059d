"""`coarsen` and `smooth` in the pipeline give what the accessor gives, in any blocks."""

import numpy as np
import pytest
import xarray as xr
import zarr
from scipy.ndimage import uniform_filter

import xr_mueller
from tests.io.stores import CHUNKS, cube, sixteen
from tests.memory import peak_memory
from tests.pipeline import victim
from tests.pipeline.checks import assert_filtered, frames, load, refused, touched
from xr_mueller import filter_store

pytestmark = pytest.mark.filterwarnings(
    "error::xr_mueller.MuellerWarning",
    "ignore:coarsen leaves out 'tilt'",
    "ignore:coarsen leaves out 'nonphysical'",
)

WINDOWS = {
    "bins": {"coarsen": {"y": 2, "x": 3}},
    "a short last bin": {"coarsen": {"t": 2, "y": 4, "x": 5}},
    "moving": {"smooth": {"y": 3, "x": 7}},
    "wider than a block": {"smooth": {"t": 3, "y": 9}},
    "both": {"coarsen": {"y": 3, "x": 2}, "smooth": {"y": 3, "x": 5}},
}


def average(ds, options):
    for name in ("coarsen", "smooth"):
        if name in options:
            ds = getattr(ds.mueller, name)(options[name])
    return ds


def furnished():
    """Beside the matrices: a map that is averaged, one of labels, one that is dropped, and a 2-D coordinate."""
    ramp = np.arange(120).reshape(10, 12)
    others = {"gain": ramp / 7, "region": ramp % 5, "tilt": ramp * 1.5}
    ds = cube().assign({name: (("y", "x"), values) for name, values in others.items()})
    ds.tilt.attrs["units"] = "degree"
    return ds.assign_coords(lat=(("y", "x"), ramp / 100))


@pytest.mark.parametrize("chunks", [None, {"t": 1, "y": 1, "x": 2}, {"y": 3, "x": 5}])
@pytest.mark.parametrize("windows", WINDOWS)
def test_the_result_is_that_of_the_accessor(tmp_path, out, windows, chunks):
    furnished().to_zarr(tmp_path / "scan.zarr", encoding=CHUNKS)
    counts = filter_store(tmp_path / "scan.zarr", out, chunks=chunks, **WINDOWS[windows])
    expected = average(furnished(), WINDOWS[windows])
    assert_filtered(out, counts, expected)
    xr.testing.assert_equal(load(out).drop_vars(["M", "mueller_status"]), expected.drop_vars("M"))


def test_an_append_continues_a_target_that_a_release_has_binned(out):
    """Its short last bin has the mean of its labels, its bounds are means, and it keeps a mask but no angle."""
    ds = cube().assign_coords(t=[0, 1, 2], x=("x", np.arange(12.0), {"bounds": "edges"}))
    ds["edges"] = ("x", "side"), np.add.outer(ds.x.values, [-0.5, 0.5])
    ds["valid"] = ds.M[..., 0, 0] > 1
    ds["tilt"] = ("x", np.ones(12), {"units": "degree", "period": 180})
    old = ds[["M", "edges"]].mueller.coarsen(x=5).assign_coords(x=("x", [2, 7, 10.5], ds.x.attrs))
    old = old.assign(edges=old.edges.copy(data=np.add.outer(old.x.values, [-0.5, 0.5])))
    old["valid"] = ds.valid.variable[..., ::5]
    filter_store(old.isel(t=[0]), out, append="t")
    zarr.open_group(out).attrs["xr_mueller_options"] = '{"coarsen": {"x": 5}}'
    zarr.consolidate_metadata(out)

    filter_store(ds, out, append="t", coarsen={"x": 5})
    xr.testing.assert_equal(load(out).drop_vars("mueller_status"), old.mueller.filter())
    moved = ds.assign_coords(t=[3, 4, 5], x=ds.x + 1)
    refused(out, "has other values", moved, out, append="t", coarsen={"x": 5})


def test_against_scipy(out):
    ds = sixteen(cube().fillna(0))
    filter_store(ds, out, smooth={"y": 3, "x": 5}, tol=9, chunks={"y": 2, "x": 3})
    inner = np.s_[:, 1:-1, 2:-2]
    np.testing.assert_allclose(load(out).m12[inner], uniform_filter(ds.m12, (1, 3, 5))[inner], atol=1e-7)


@pytest.mark.parametrize("noise", [0.01, "variable", "estimate"])
def test_the_completion_comes_first(out, noise):
    ds = xr_mueller.retarder(xr.DataArray(np.linspace(20, 70, 120).reshape(10, 12), dims=("y", "x")), 25)
    ds = (ds + np.random.default_rng(0).normal(0, 0.002, ds.shape)).where(ds.row < 3).to_dataset(name="M")
    level = noise
    if noise == "variable":
        ds["noise"] = level = xr.DataArray(np.tile([0.0, 0.0, 0.01], (10, 4)), dims=("y", "x"))
    elif noise == "estimate":
        level = float(ds.mueller.estimate_noise())
    filter_store(
        ds, out, complete=True, noise=noise if noise == 0.01 else "auto", coarsen={"x": 2}, chunks={"x": 2}
    )
    expected = ds.mueller.complete(noise=level).mueller.coarsen(x=2)
    if noise != 0.01:
        level = expected.noise if noise == "variable" else float(expected.mueller.estimate_noise())
    expected = expected.mueller.filter(noise=level)
    assert 20 < expected.M.notnull().all(["row", "col"]).sum() <= 60
    np.testing.assert_array_equal(load(out).M, expected.M)


def test_a_tolerance_for_each_bin(scan, out):
    tol = xr.DataArray([0.0, 0.5, 0.0], dims="x")
    counts = filter_store(scan, out, coarsen={"x": 4}, tol=tol, chunks={"x": 1})
    assert_filtered(out, counts, cube().mueller.coarsen(x=4), tol.values)


def test_each_chunk_is_read_once(tmp_path, out):
    cube().to_zarr(tmp_path / "scan.zarr", encoding=CHUNKS)
    with touched() as seen:
        filter_store(
            tmp_path / "scan.zarr", out, smooth={"t": 3, "y": 3, "x": 3}, chunks={"t": 1, "y": 5, "x": 6}
        )
    assert frames(seen["read"]) == sorted([0, 1, 2] * 4)


@pytest.mark.slow
@pytest.mark.parametrize("windows", [{"smooth": {"y": 5, "x": 5}}, {"coarsen": {"y": 4, "x": 4}}])
def test_memory_does_not_grow_with_the_image(tmp_path, windows):
    def measure(rows):
        source = tmp_path / f"{rows}.zarr"
        xr_mueller.phantom({"y": rows, "x": 256}, chunks={"y": 64, "x": 128}).to_zarr(source)
        options = {
            "chunks": {"y": 16, "x": 32} if "coarsen" in windows else {"y": 64, "x": 128},
            "workers": 1,
        }
        return peak_memory(lambda: filter_store(source, tmp_path / f"out{rows}.zarr", **options, **windows))

    measure(64)
    small, large = measure(512), measure(4096)
    assert large < small + 0.1 * 4096 * 256 * 64


@pytest.mark.slow
def test_a_killed_run_resumes(scan, out):
    options = {"smooth": {"t": 3, "x": 3}, "coarsen": {"y": 2}, "isel": {"x": slice(1, None)}}
    victim.killed_after_two_blocks(scan, out, **options)
    with touched() as seen:
        counts = filter_store(scan, out, chunks={"t": 1}, **options)
    assert len(frames(seen["rename"])) == 1
    assert_filtered(out, counts, average(cube().isel(options["isel"]), options))


def test_appends_equal_one_run(tmp_path, scan, out):
    options = WINDOWS["both"]
    filter_store(cube().isel(t=[0, 1]), out, append="t", **options)
    refused(
        tmp_path,
        "with smooth x=5,y=3, and this run has no smooth",
        scan,
        out,
        append="t",
        coarsen=options["coarsen"],
    )
    filter_store(scan, out, append="t", **options)
    assert_filtered(out, source=average(cube(), options))


def test_a_window_of_one_frame_may_lie_along_the_series(scan, out):
    assert filter_store(scan, out, append="t", coarsen={"t": 1, "x": 2}, smooth={"t": 1}).appended == 3


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"coarsen": {"z": 2}}, "no dimension 'z'. Choose among 't', 'y' and 'x'"),
        ({"coarsen": {"row": 2}}, "no dimension 'row'"),
        ({"coarsen": {"y": 11}}, "from 1 to 10"),
        ({"coarsen": {"y": 0}}, "above 0"),
        ({"coarsen": {"y": 2.5}}, "whole number"),
        ({"coarsen": 4}, "with its dimension"),
        ({"smooth": {"y": 4}}, "odd number"),
        ({"smooth": {"y": 5}, "coarsen": {"y": 3}}, "from 1 to 4"),
        ({"smooth": {"t": 3}, "append": "t"}, "later frames would change"),
        ({"coarsen": {"t": 3}, "append": "t"}, "later frames would change"),
        (
            {"coarsen": {"x": 2}, "tol": xr.DataArray(np.zeros(12), dims="x")},
            "12 values along 'x', and the data 6",
        ),
    ],
)
def test_a_bad_window_is_refused_before_any_work(tmp_path, scan, out, options, words):
    refused(tmp_path, words, scan, out, **options)
