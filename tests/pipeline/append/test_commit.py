"""Real processes that are killed while they append."""

import itertools
import shutil
from contextlib import suppress

import pytest
import xarray as xr

from tests.pipeline import victim
from tests.pipeline.checks import frames, load, touched
from tests.pipeline.nights import assert_as_one_run, bare, lapse
from tests.systems import IS_WINDOWS
from xr_mueller import MuellerError, filter_store, open_mueller

pytestmark = pytest.mark.slow

GIVEN = {"append": "time", "chunks": None}


def begun(tmp_path, out, zarr_format=3):
    """Three frames in chunks of two, with times in a unit that cannot hold the two to come."""
    ds = lapse(5)[["M"]]
    filter_store(ds.isel(time=slice(3)), out, chunks={"time": 2}, zarr_format=zarr_format)
    ds.to_zarr(tmp_path / "scan.zarr", encoding={"M": {"chunks": (1, 10, 12, 4, 4)}})
    return tmp_path / "scan.zarr"


def views(out):
    """By the consolidated metadata, by that of each array, and as our own reader has it."""
    with open_mueller(out) as ours:
        return [bare(ds) for ds in (load(out), load(out, consolidated=False), ours.load())]


@pytest.mark.parametrize("zarr_format", [3, 2])
def test_without_links_a_kill_never_shows_a_mixture_and_the_next_run_finishes(tmp_path, out, zarr_format):
    """As on Windows. The files change one by one, so the store may not open for a moment."""
    scan = begun(tmp_path, out, zarr_format)
    shutil.copytree(out, tmp_path / "before")
    filter_store(scan, tmp_path / "after", zarr_format=zarr_format)
    states = {3: bare(load(tmp_path / "before")), 5: bare(load(tmp_path / "after"))}
    for at in itertools.count(0, 3):
        shutil.rmtree(out)
        shutil.copytree(tmp_path / "before", out)
        status = victim.run(scan, out, at=at, where=r"out\.zarr/", links=False, **GIVEN)
        with suppress(FileNotFoundError, KeyError, ValueError):
            found = bare(load(out, consolidated=True))
            xr.testing.assert_identical(found, states.get(found.sizes["time"]))
        assert not list(out.rglob("*.partial"))
        filter_store(scan, out, append="time")
        for view in views(out):
            xr.testing.assert_identical(view, states[5])
        if status != victim.KILLED:
            break
    assert (status, at > 6) == (0, True)


@pytest.mark.skipif(IS_WINDOWS, reason="Windows cannot replace several files in one step")
@pytest.mark.parametrize("zarr_format", [3, 2])
def test_at_any_kill_the_target_is_as_before_or_as_after(tmp_path, out, zarr_format):
    """One run after the other is killed, each at a later change to the target."""
    scan = begun(tmp_path, out, zarr_format)
    shutil.copytree(out, tmp_path / "before")
    filter_store(scan, tmp_path / "after", zarr_format=zarr_format)
    states, lengths = {3: bare(load(tmp_path / "before")), 5: bare(load(tmp_path / "after"))}, []
    for at in itertools.count(0, 5 if zarr_format == 3 else 7):
        shutil.rmtree(out)
        shutil.copytree(tmp_path / "before", out)
        status = victim.run(scan, out, at=at, where=r"out\.zarr/", **GIVEN)
        found = views(out)
        length = found[0].sizes["time"]
        for view in found:
            xr.testing.assert_identical(view, states[length])
        lengths.append(length)
        if at % 2:  # as the manual says that one may
            shutil.rmtree(f"{out}.unfinished", ignore_errors=True)
        filter_store(scan, out, append="time")
        xr.testing.assert_identical(bare(load(out, consolidated=False)), states[5])
        assert not [path for path in out.rglob("*") if path.is_symlink() or ".switch" in path.name]
        if status != victim.KILLED:
            break
    assert status == 0
    assert min(lengths.count(3), lengths.count(5)) >= 2


def test_the_same_command_redoes_only_unfinished_blocks(tmp_path, out):
    scan = begun(tmp_path, out)
    before = load(out)
    assert victim.run(scan, out, at=1, where=victim.CHECKPOINT, **GIVEN) == victim.KILLED
    xr.testing.assert_identical(load(out), before)
    with touched() as seen:
        assert filter_store(scan, out, append="time").total == 240
    assert frames(path for path in seen["rename"] if ".unfinished/" in path) in ([1], [2])
    assert_as_one_run(out, scan)


def test_a_part_is_not_joined_to_a_target_that_has_been_replaced_since(tmp_path, out):
    scan = begun(tmp_path, out)
    assert victim.run(scan, out, at=0, where=r"out\.zarr/", **GIVEN) == victim.KILLED
    shutil.rmtree(out)
    filter_store(lapse(5)[["M"]].isel(time=[0]), tmp_path / "other.zarr")
    (tmp_path / "other.zarr").rename(out)
    with pytest.raises(MuellerError, match="has changed since a new part was made"):
        filter_store(scan, out, append="time")
    assert load(out).sizes["time"] == 1
    filter_store(scan, out, append="time")
    assert_as_one_run(out, scan)


@pytest.mark.parametrize("refused", ["out.zarr/M/c/2", "out.zarr/time/zarr.json", "out.zarr/zarr.json"])
def test_a_bucket_that_fails_midway_still_opens_as_before(tmp_path, out, s3, bucket, fs, options, refused):
    scan, target = begun(tmp_path, out), f"{bucket}/out.zarr"
    fs.put(str(out), target, recursive=True)
    s3.interfere = lambda method, path: method == "PUT" and refused in path and 403
    with pytest.raises(MuellerError, match="Cannot write"):
        filter_store(scan, target, append="time", target_options=options)
    s3.interfere = None
    xr.testing.assert_identical(load(target, storage_options=options), load(out))
    filter_store(scan, target, append="time", target_options=options)
    filter_store(scan, out, overwrite=True)
    xr.testing.assert_identical(bare(load(target, storage_options=options)), bare(load(out)))
