"""Every use of dask's internals.

dask has no public way to get the tasks for a few chunks of a large array: its slicing, rechunking and culling first
list every chunk of the whole array. `_core/graphs.py` therefore reads the layers of a graph itself, through the
functions of this module.

Where an internal only saves time or memory, a missing internal is no error: the function then takes the public way,
or returns None so that its caller can. dask is imported on first use, because `import xr_mueller` must stay quick.
"""

from __future__ import annotations

import importlib
import operator
from collections.abc import Callable, Container, Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

if TYPE_CHECKING:
    from dask.array import Array
    from dask.task_spec import Task

Layer = Mapping[Any, Any]
"""One part of a dask graph: tasks by their keys."""

Annotations = Mapping[str, object]
"""What `dask.annotate` has recorded for a layer, such as `resources` or `workers`."""


class BlockwiseLayer(Protocol):
    """What we use of `dask.blockwise.Blockwise`: a layer that holds a rule for its tasks, and no list of them."""

    output: str  # the first item of the key of each of its tasks

    def cull(self, keys: set[Any], all_keys: Iterable[Hashable], /) -> tuple[Layer, object]: ...


def get_graph_layers(graph: object) -> Mapping[str, Layer]:
    """Return the layers of a graph by name, or an empty mapping if the graph has none.

    dask promises only that a graph is a mapping of tasks. But iterating over that mapping lists every task, and
    annotations are found only on the layers.
    """
    return getattr(graph, "layers", None) or {}


def get_layer_annotations(layer: Layer) -> Annotations:
    """Return the annotations of a layer. dask has no public way to read them back from a graph."""
    return getattr(layer, "annotations", None) or {}


def make_annotated_graph(layers: Mapping[str, Layer], annotations: Mapping[str, Annotations]) -> Layer:
    """Return a graph for a scheduler's `get`, in which each layer has the `annotations` of the same name.

    A plain dict of tasks cannot carry annotations. There is no fallback, because a task that lost its annotations
    could run on the wrong worker.
    """
    from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

    annotated = {name: MaterializedLayer(tasks, annotations.get(name)) for name, tasks in layers.items()}
    # Only optimizers read the dependencies between layers, and `get` runs no optimizer.
    return HighLevelGraph(annotated, {name: set() for name in annotated})


def make_array_from_tasks(name: str, tasks: Iterable[Task], source: Any) -> Array:
    """Return an array with the chunks and the dtype of `source`, whose tasks depend on those of `source`.

    A plain dict of tasks would list all tasks of the source, and lose their annotations.
    """
    from dask.array import Array
    from dask.highlevelgraph import HighLevelGraph

    graph = HighLevelGraph.from_collections(name, {task.key: task for task in tasks}, [source])
    return Array(graph, name, source.chunks, meta=get_empty_chunk(source))


def as_blockwise_layer(layer: Layer) -> BlockwiseLayer | None:
    """Return the layer if `make_blockwise_tasks` can take single tasks from it, and otherwise None.

    This is an optimisation. On None, the caller lists all tasks of the layer.
    """
    blockwise_class = _import_internal("dask.blockwise", "Blockwise")
    if blockwise_class is None or not isinstance(layer, blockwise_class):
        return None
    has_interface = getattr(layer, "cull", None) is not None and hasattr(layer, "output")
    return layer if has_interface else None


def make_blockwise_tasks(layer: BlockwiseLayer, keys: set[Any]) -> Layer:
    """Return the tasks of a layer that have these keys, without listing its other tasks."""
    tasks, _ = layer.cull(keys, ())
    return tasks


def narrow_read_task(task: object, index: tuple[slice, ...], key: Hashable) -> Task | None:
    """Return a task that reads only the part `index` of the chunk that `task` reads.

    Return None unless `task` is a plain read, as `dask.array.from_array` makes them. This is an optimisation.
    On None, the caller reads the whole chunk and slices it.
    """
    from dask.task_spec import DataNode, Task

    fuse_slice = _import_internal("dask.array.optimization", "fuse_slice")
    getters = [_import_internal("dask.array.core", name) for name in ("getter", "getter_nofancy")]
    if fuse_slice is None or not isinstance(task, Task):
        return None
    if task.func not in getters or len(task.args) != 2:
        return None
    source, chunk_index = task.args
    if not isinstance(chunk_index, DataNode) or len(chunk_index.value) != len(index):
        return None
    return Task(key, task.func, source, DataNode(None, fuse_slice(chunk_index.value, index)), **task.kwargs)


def find_dependencies(tasks: Iterable[object], known_keys: Container[Any]) -> list[Any]:
    """Return the keys that the tasks depend on. A key occurs at least once for each task that depends on it.

    Some of dask's layers still hold tasks in the old form, a tuple of a function and its arguments. There, an
    argument is a dependency if it is among the `known_keys`. dask's public functions need the whole graph for this.
    """
    from dask.core import keys_in_tasks

    # keys_in_tasks asks for a Collection, but it uses only the `in` operator.
    return keys_in_tasks(known_keys, list(tasks), as_list=True)  # type: ignore[arg-type]


def compute_key(graph: Mapping[Any, Any], key: Any) -> object:
    """Run a small graph in this thread. dask's public schedulers take several times as long to start."""
    from dask.core import get

    (result,) = get(graph, [key])  # outside a list, a tuple would count as several keys
    return result


def is_task_cancelled(worker: Any, key: Hashable) -> bool:
    """Return True if nobody waits any more for a task that this worker runs.

    dask does not interrupt such a task, and has no public way to tell it. This is an optimisation: without the
    internal, the task runs to its end.
    """
    try:
        return bool(worker.state.tasks[key].state == "cancelled")
    except (AttributeError, KeyError):
        return False


def can_inline_tasks() -> bool:
    """Return whether `get_task_dependencies` and `inline_tasks` work with this version of dask.

    Inlining is an optimisation. Without it, each task is scheduled by itself.
    """
    from dask.task_spec import Task

    return all(getattr(Task, name, None) is not None for name in ("dependencies", "substitute"))


def get_task_dependencies(task: Task) -> Iterable[Any]:
    """Return the keys that one `Task` depends on. This is quicker than `find_dependencies`."""
    return task.dependencies


def inline_tasks(task: Task, dependencies: dict[Any, Any]) -> Task:
    """Return a task that runs these of its dependencies itself. They are given as tasks by their keys.

    dask's public `fuse` and `inline` walk the whole graph, and would also merge tasks that have annotations.
    """
    return task.substitute(dependencies)


def get_slice_function() -> Callable[..., object]:
    """Return the function with which a task slices a chunk: ``function(chunk, index)``.

    dask's own function copies a small slice, so that the slice does not keep the whole chunk in memory. This is an
    optimisation: plain indexing gives the same values.
    """
    return _import_internal("dask.array.chunk", "getitem") or operator.getitem


def concatenate_nested(pieces: list[Any]) -> Any:
    """Join arrays that are nested in lists, one level for each axis. Unlike `np.block`, keep masks.

    dask's function copies each value once. This is an optimisation: the fallback copies it once for each axis.
    """
    concatenate3 = _import_internal("dask.array.core", "concatenate3")
    return _concatenate_by_axis(pieces, axis=0) if concatenate3 is None else concatenate3(pieces)


def get_empty_chunk(array: object) -> Any:
    """Return an empty array of the type that the chunks of a dask array have. Nothing is computed.

    dask calls this the "meta" of the array, and has no public attribute for it.
    """
    from dask.array.utils import meta_from_array

    return meta_from_array(array)


def _concatenate_by_axis(pieces: list[Any], axis: int) -> Any:
    if isinstance(pieces[0], list):
        pieces = [_concatenate_by_axis(inner, axis + 1) for inner in pieces]
    if any(isinstance(piece, np.ma.MaskedArray) for piece in pieces):
        return np.ma.concatenate(pieces, axis)
    return np.concatenate(pieces, axis)


def _import_internal(module: str, name: str) -> Any:
    """Return an internal of dask, or None if its module or its name is missing."""
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None
