"""The annotations of a lazy source reach the scheduler."""

import dask
import dask.array
import distributed
import numpy as np
import pandas as pd
import pytest

from tests.io.stores import cube
from tests.pipeline.checks import FRAMES, assert_filtered, compute
from xr_mueller import export, filter_store
from xr_mueller._core.chunking import full_region
from xr_mueller._core.graphs import TaskIndex

ANNOTATIONS = {"resources": {"gpu": 1}, "workers": ("gpu",), "priority": 7, "retries": 2}


@pytest.fixture(scope="module")
def client():
    def spec(cls, **options):
        return {"cls": cls, "options": {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", **options}}

    workers = {name: spec(distributed.Worker, nthreads=1, resources={name: 1}) for name in ("cpu", "gpu")}
    with (
        distributed.SpecCluster(workers, spec(distributed.Scheduler, port=0)) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def on_gpu(block):
    worker = distributed.get_worker()
    assert worker.name == "gpu"
    assert ANNOTATIONS.items() <= worker.state.tasks[worker.get_current_task()].annotations.items()
    return block


class Camera:
    """An array that only one worker can read."""

    def __init__(self, values):
        self.values, self.shape, self.dtype, self.ndim = values, values.shape, values.dtype, values.ndim

    def __getitem__(self, key):
        return on_gpu(self.values[key])


def annotated_cube(kind):
    ds = cube()
    values, meta = ds.M.values, np.empty((0,) * 5, "f4")
    plain = dask.array.from_array(values, (1, 10, 12, 4, 4))
    with dask.annotate(**ANNOTATIONS):
        if kind == "blockwise":
            lazy = plain.map_blocks(on_gpu, meta=meta)
        elif kind == "reader":
            lazy = dask.array.from_array(Camera(values), plain.chunks, meta=meta, name=False)
        else:
            lazy = dask.delayed(on_gpu)(values)
    if kind == "delayed":
        lazy = dask.array.from_delayed(lazy, values.shape, meta=meta)
    return ds.assign(M=ds.M.copy(data=lazy))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["blockwise", "reader", "delayed"])
def test_on_a_cluster(client, out, kind):
    ds = annotated_cube(kind)
    assert_filtered(out, filter_store(ds, out, chunks=FRAMES, scheduler=client))
    region = full_region(ds.sizes) | {"y": slice(2, 5)}
    part = TaskIndex([ds.M.variable]).read({"M": ds.M.variable}, region, client.get)["M"]
    np.testing.assert_array_equal(part, cube().M[:, 2:5])
    (negated,) = compute(-ds.M.data, scheduler=client)
    np.testing.assert_array_equal(negated, -cube().M)


@pytest.mark.slow
def test_with_a_part_that_lives_on_the_cluster(client, out):
    ds = cube()
    kept = client.persist(dask.array.from_array(ds.M.values, (1, 10, 12, 4, 4)))
    with dask.annotate(**ANNOTATIONS):
        ds["M"] = ds.M.copy(data=kept.map_blocks(on_gpu, meta=np.empty((0,) * 5, "f4")))
    assert_filtered(out, filter_store(ds, out, scheduler=client))


@pytest.mark.slow
def test_an_export_runs_them_on_their_workers_too(client, tmp_path):
    with client.as_current(), dask.config.set(scheduler=client):
        export(annotated_cube("blockwise"), tmp_path / "a.csv", var="m01")
    np.testing.assert_array_equal(
        pd.read_csv(tmp_path / "a.csv", dtype="f4").m01, cube().M[..., 0, 1].values.ravel()
    )


def test_threads_run_an_annotated_source(out):
    with dask.annotate(**ANNOTATIONS):
        ds = cube().chunk(FRAMES)
    assert_filtered(out, filter_store(ds, out, workers=2))
