"""Counts by region."""

import dask
import numpy as np
import pytest
import xarray as xr

import xr_mueller as xm
from tests.core.cubes import M, refuse, separate, square
from tests.memory import peak_memory
from xr_mueller import MuellerError

FLAGS = xm.status(M)
CODES = np.random.default_rng(0).integers(0, 3, (5, 23))
KINDS = {
    "integers": np.array([-5, 0, 70]),
    "floats": np.array([0.5, 1.5, 2.5], "float32"),
    "text": np.array(["bone", "fat", "skin"]),
    "objects": np.array(["bone", "fat", "skin"], object),
    "times": np.array(["2020-01-01", "2020-01-02", "2020-01-05"], "M8[ns]"),
}


def labels(values=CODES, name="region"):
    return xr.DataArray(values, square().isel(row=0, col=0).coords, ("y", "x"), name, {"long_name": "organ"})


def table(counts):
    return np.stack([counts["physical"], counts["nonphysical"], counts["no_data"]], -1).tolist()


def by_hand(*regions):
    return [[int((FLAGS[region] == flag).sum()) for flag in (1, 2, 3)] for region in regions]


EXPECTED = by_hand(*(code == CODES for code in range(3)))


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("chunks", [None, {"y": 2, "x": 5}])
@pytest.mark.parametrize("kind", KINDS)
def test_labels_of_any_kind_given_in_any_way(kind, chunks):
    region, ds = labels(KINDS[kind][CODES]), separate()
    ways = [
        (ds, region.T[::-1]),
        (ds, region.chunk(x=7)),
        (ds.assign(region=region), "region"),
        (ds.assign_coords(region=region), ["region"]),
    ]
    for obj, by in ways:
        counts = (obj.chunk(chunks) if chunks else obj).mueller.summary(by)
        assert table(counts) == EXPECTED
        assert (counts.total.dims, counts.region.long_name) == (("region",), "organ")
        np.testing.assert_array_equal(counts.region, KINDS[kind])


def test_it_is_lazy_and_reads_no_matrix_for_lazy_labels():
    with dask.config.set(scheduler=refuse):
        assert square().chunk(y=2).mueller.summary(labels()).total.chunks == ((3,),)
    poisoned = square().chunk(y=2)
    poisoned.data = poisoned.data.map_blocks(lambda block: 1 / 0, meta=np.empty((0,) * 4))
    assert poisoned.mueller.summary(labels().chunk(y=1)).region.values.tolist() == [0, 1, 2]


def test_a_matrix_without_a_label_is_not_counted():
    assert table(square().mueller.summary(labels().where(CODES > 0))) == EXPECTED[1:]
    assert square().chunk(y=2).mueller.summary(labels().where(CODES > 5)).total.values.shape == (0,)


@pytest.mark.parametrize("obj", [square(), square().chunk(y=2, x=9)])
def test_with_dimensions_other_labels_and_a_sweep(obj):
    counts = obj.mueller.summary(["y", labels()])
    assert table(counts) == [
        by_hand(*((code == CODES) & (np.arange(5) == y)[:, None] for code in range(3))) for y in range(5)
    ]
    halves = obj.x > 11
    counts = obj.mueller.summary([labels(), halves])
    assert (counts.total.dims, counts.x.values.tolist()) == (("region", "x"), [False, True])
    assert table(counts) == [
        by_hand(*((code == CODES) & (halves.values == side) for side in (0, 1))) for code in range(3)
    ]
    counts = obj.mueller.summary(labels(), tol=xr.DataArray([1e-6, 9], dims="level"))
    assert table(counts.isel(level=0)) == EXPECTED
    assert counts.nonphysical.isel(level=1).sum() == 0


def test_a_name_that_is_taken_gives_way():
    counts = square().mueller.summary(square().mueller.physical_mask())
    assert counts.mueller_physical.values.tolist() == [False, True]
    assert counts.physical.values.tolist() == [0, (FLAGS == 1).sum()]


def test_a_level_of_stacked_dimensions():
    counts = square().stack(pixel=("y", "x")).mueller.summary("y")
    assert table(counts) == table(square().mueller.summary("y"))


def test_numpy():
    assert table(xm.summary(M, CODES)) == EXPECTED
    assert table(xm.summary(M, [CODES, -2])) == table(square().mueller.summary([labels(), "y"]))
    for wrong in (CODES.T, 2, "y"):
        with pytest.raises(MuellerError, match=r"the pixels have shape \(5, 23\)"):
            xm.summary(M, wrong)


@pytest.mark.parametrize(
    ("by", "cure"),
    [
        (labels(name=None), "rename"),
        (CODES, "xr.DataArray"),
        ("organ", "Choose among 'y' and 'x'"),
        ("row", "Choose among"),
        (labels()[1:], "exactly one value for each label"),
        (labels().drop_vars("y")[1:], "has 4 values along 'y'"),
        (labels().expand_dims(time=2), "varies along 'time'"),
        ([labels(), labels() + 1], "Rename one"),
        (labels(np.array([1, "a", 2.5], object)[CODES]), r"astype\(str\)"),
    ],
)
def test_wrong_labels(by, cure):
    with pytest.raises(MuellerError, match=cure):
        square().mueller.summary(by)


def test_a_map_of_measurements_is_no_labels():
    cube = xm.phantom({"y": 600, "x": 700})
    with pytest.raises(MuellerError, match="more than 262,144 regions"):
        cube.mueller.summary(
            xr.DataArray(np.arange(420_000.0).reshape(600, 700), dims=("y", "x"), name="depth")
        )


@pytest.mark.parametrize("by_row", [False, True])
def test_many_regions_in_many_chunks_take_little_memory(by_row):
    """A table of all regions for each of the 400 chunks would take 38 MB."""
    m = np.tile(M[:5, :20].astype("f4"), (40, 10, 1, 1))
    codes = np.arange(200 * 200).reshape(200, 200) % 4000 // (200 if by_row else 1)
    cube = xr.DataArray(m, dims=("y", "x", "row", "col")).chunk(y=10, x=10)
    lazy = cube.mueller.summary(
        [*(["y"] if by_row else []), xr.DataArray(codes, dims=("y", "x"), name="cell")]
    )
    physical = lazy.physical.compute()
    expected = np.zeros((200, codes.max() + 1), int)
    np.add.at(expected, (np.arange(200)[:, None], codes), xm.physical_mask(m))
    np.testing.assert_array_equal(physical, expected if by_row else expected.sum(0))
    assert peak_memory(lambda: lazy.compute(scheduler="synchronous")) < 10e6


def test_a_block_of_a_store_is_read_and_counted_in_one_task(tmp_path):
    square().chunk(x=1).to_dataset().to_zarr(tmp_path, consolidated=False)
    total = xm.open_mueller(tmp_path, chunks={"x": 1}).mueller.summary().total
    assert len(dask.optimize(total.data)[0].dask) <= 23 + 5
