"""Each internal of dask still does what we rely on, and the results are right without those that are optional."""

import importlib
import operator
from types import SimpleNamespace

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.local import get_sync
from dask.task_spec import DataNode, Task, TaskRef
from numpy.testing import assert_array_equal

from xr_mueller._compat import dask as compat
from xr_mueller._core.graphs import TaskIndex, fuse_tasks

VALUES = np.arange(48.0).reshape(6, 8)
INDEX = (slice(1, 5), slice(3, 6))  # a part of each of four chunks
REGION = dict(zip("yx", INDEX, strict=True))
NARROWING_INTERNALS = [
    ("dask.blockwise", "Blockwise"),
    ("dask.array.core", "getter"),
    ("dask.array.optimization", "fuse_slice"),
]
OPTIONAL_INTERNALS = [
    *NARROWING_INTERNALS,
    ("dask.array.core", "concatenate3"),
    ("dask.array.chunk", "getitem"),
]


class RecordingFile:
    """Like an array in a file: it records how many values each read asks for."""

    shape, dtype, ndim = VALUES.shape, VALUES.dtype, VALUES.ndim

    def __init__(self):
        self.read_sizes = []

    def __getitem__(self, index):
        self.read_sizes.append(VALUES[index].size)
        return VALUES[index]


def open_lazily(file):
    return da.from_array(file, chunks=(3, 4), meta=np.empty((0, 0)), name=False)


def get_last_layer(array):
    return compat.get_graph_layers(array.__dask_graph__())[array.name]


def read_region(array):
    variable = xr.Variable(("y", "x"), array)
    return TaskIndex([variable]).read({"values": variable}, REGION)["values"]


@pytest.fixture(params=["name", "module"])
def hide(request, monkeypatch):
    """A function that hides an internal from us, but not from dask: only its name, or its whole module."""

    def hide_internal(module, name):
        def import_module(wanted):
            real = importlib.import_module(wanted)
            if wanted != module:
                return real
            if request.param == "module":
                raise ModuleNotFoundError(wanted)
            return SimpleNamespace(**{key: value for key, value in vars(real).items() if key != name})

        monkeypatch.setattr(compat, "importlib", SimpleNamespace(import_module=import_module))

    return hide_internal


def test_a_graph_has_its_layers_by_name():
    ones = da.ones(4, chunks=2)
    twos = ones + 1
    layers = compat.get_graph_layers(twos.__dask_graph__())
    assert set(layers) == {ones.name, twos.name}
    assert set(layers[twos.name]) == {(twos.name, 0), (twos.name, 1)}
    assert compat.get_graph_layers({"a": 1}) == {}


def test_annotations_are_read_from_layers_and_put_on_new_ones():
    with dask.annotate(resources={"GPU": 1}):
        annotated = da.ones(4, chunks=2)
    assert compat.get_layer_annotations(get_last_layer(annotated)) == {"resources": {"GPU": 1}}
    assert compat.get_layer_annotations(get_last_layer(annotated + 1)) == {}

    tasks = {"first": {"a": DataNode("a", 1)}, "second": {"b": Task("b", operator.neg, TaskRef("a"))}}
    graph = compat.make_annotated_graph(tasks, {"second": {"retries": 2}})
    layers = compat.get_graph_layers(graph)
    assert [compat.get_layer_annotations(layers[name]) for name in tasks] == [{}, {"retries": 2}]
    assert get_sync(graph, "b") == -1


def test_a_blockwise_layer_gives_single_tasks():
    ones = da.ones((1000, 1000, 1000), chunks=1)
    layer = compat.as_blockwise_layer(get_last_layer(ones))
    assert layer.output == ones.name
    key = (ones.name, 5, 6, 7)
    tasks = dict(compat.make_blockwise_tasks(layer, {key}))
    assert list(tasks) == [key]
    assert_array_equal(get_sync(tasks, key), np.ones((1, 1, 1)))
    assert compat.as_blockwise_layer({"a": 1}) is None


def test_a_file_is_asked_only_for_the_region():
    file = RecordingFile()
    assert_array_equal(read_region(open_lazily(file)), VALUES[INDEX])
    assert sum(file.read_sizes) == VALUES[INDEX].size


def test_only_a_plain_read_is_narrowed():
    whole = DataNode(None, (slice(0, 3), slice(0, 4)))
    assert compat.narrow_read_task(Task("a", operator.add, TaskRef("b"), whole), INDEX, "c") is None
    assert compat.narrow_read_task((operator.getitem, "b", INDEX), INDEX, "c") is None


def test_dependencies_are_found_in_new_and_old_tasks():
    class OnlyContains:
        def __contains__(self, key):
            return key in ("a", ("b", 0))

    tasks = [Task("x", operator.neg, TaskRef("a")), (sum, ["a", ("b", 0), "no key", 1])]
    assert sorted(compat.find_dependencies(tasks, OnlyContains()), key=str) == [("b", 0), "a", "a"]


def make_chain():
    return {"a": Task("a", abs, -2), "b": Task("b", operator.neg, TaskRef("a"))}


def test_a_small_graph_with_tuples_as_keys_is_computed():
    assert compat.compute_key({("a", 0): -2, ("b", 0): (abs, ("a", 0))}, ("b", 0)) == 2


def test_a_worker_that_hides_its_tasks_has_cancelled_none():
    """`test_distributed.py` cancels a real one."""
    assert not compat.is_task_cancelled(object(), "a")


def test_an_array_of_our_tasks_keeps_the_layers_of_its_source():
    source = dask.array.ones(4, chunks=2)
    tasks = [Task(("negated", k), np.negative, TaskRef((source.name, k))) for k in range(2)]
    array = compat.make_array_from_tasks("negated", tasks, source)
    assert set(compat.get_graph_layers(array.dask)) == {source.name, "negated"}
    assert array.compute().tolist() == [-1] * 4


def test_a_task_runs_its_inlined_dependency():
    chain = make_chain()
    assert compat.can_inline_tasks()
    assert set(compat.get_task_dependencies(chain["b"])) == {"a"}
    graph = fuse_tasks(chain, ["b"], keep=lambda key: False)
    assert list(graph) == ["b"]
    assert get_sync(graph, "b") == -2


def test_without_inlining_the_tasks_stay_separate(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Task, "substitute", None)
        graph = fuse_tasks(make_chain(), ["b"], keep=lambda key: False)
    assert list(graph) == ["a", "b"]
    assert get_sync(graph, "b") == -2


def test_a_small_slice_does_not_keep_its_chunk_in_memory():
    part = compat.get_slice_function()(VALUES, INDEX)
    assert_array_equal(part, VALUES[INDEX])
    assert not np.shares_memory(part, VALUES)


def test_nested_pieces_are_joined_with_their_masks():
    masked = np.ma.masked_greater(VALUES, 40)
    joined = compat.concatenate_nested([[VALUES[:2, :3], VALUES[:2, 3:]], [masked[2:, :3], masked[2:, 3:]]])
    assert_array_equal(joined.filled(-1), masked.filled(-1))


def test_the_type_of_the_chunks_is_known_without_computing():
    lazy = da.ones(4, chunks=2).map_blocks(lambda block: 1 / 0, meta=np.ma.empty(0))
    empty = compat.get_empty_chunk(lazy)
    assert (type(empty), empty.size) == (np.ma.MaskedArray, 0)


@pytest.mark.parametrize(("module", "name"), OPTIONAL_INTERNALS)
def test_a_region_is_right_without_an_optional_internal(hide, module, name):
    hide(module, name)
    assert_array_equal(read_region(open_lazily(RecordingFile())), VALUES[INDEX])
    masked = da.ma.masked_greater(open_lazily(RecordingFile()) + 1, 30)
    assert_array_equal(read_region(masked), np.where(VALUES + 1 > 30, np.nan, VALUES + 1)[INDEX])


@pytest.mark.parametrize(("module", "name"), NARROWING_INTERNALS)
def test_without_narrowing_whole_chunks_are_read(hide, module, name):
    hide(module, name)
    file = RecordingFile()
    read_region(open_lazily(file))
    assert file.read_sizes == [12] * 4


def test_a_layer_that_cannot_be_culled_is_listed(monkeypatch):
    lazy = open_lazily(RecordingFile()) + 1
    monkeypatch.setattr(type(get_last_layer(lazy)), "cull", None)
    assert_array_equal(read_region(lazy), VALUES[INDEX] + 1)


def test_annotations_survive_without_blockwise_layers(hide):
    hide("dask.blockwise", "Blockwise")
    plain = open_lazily(RecordingFile())
    with dask.annotate(retries=2):
        annotated = plain + 1
    tasks = TaskIndex([xr.Variable(("y", "x"), annotated)])
    assert tasks.is_annotated((annotated.name, 0, 0))
    assert not tasks.is_annotated((plain.name, 0, 0))
