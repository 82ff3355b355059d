"""Build the dask tasks for a few regions of lazy variables, at a cost that depends only on those regions.

Slicing, rechunking or culling with dask would first list every chunk of the whole array. All access to dask's
internals goes through `_compat/dask.py`.
"""

from __future__ import annotations

import itertools
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from math import prod
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xr_mueller._compat.dask import (
    Annotations,
    BlockwiseLayer,
    Layer,
    as_blockwise_layer,
    can_inline_tasks,
    concatenate_nested,
    find_dependencies,
    get_graph_layers,
    get_layer_annotations,
    get_slice_function,
    get_task_dependencies,
    inline_tasks,
    make_annotated_graph,
    make_blockwise_tasks,
    narrow_read_task,
)
from xr_mueller._core.chunking import Region
from xr_mueller._core.duck_arrays import masked_to_nan
from xr_mueller._core.order import Sizes

if TYPE_CHECKING:
    from dask.array import Array
    from dask.task_spec import Task

# A task runs at most this many of its dependencies itself. If it has more, they are better run in parallel.
_MAX_INLINED_TASKS = 2
# Above this number of pieces for each chunk, old or new, dask's own rechunking takes several stages.
_MAX_PIECES_PER_CHUNK = 4
_UNANNOTATED_LAYER = "mueller-without-annotations"
_WHOLE_AXIS = slice(None)

Graph: TypeAlias = dict[Any, Any]
"""Tasks by their keys."""


class _Overlap(NamedTuple):
    """The part of one chunk that lies in a region, along one axis."""

    chunk_number: int  # the position of the chunk along the axis
    span: slice  # counted from the start of the chunk; _WHOLE_AXIS if all of the chunk lies in the region


class TaskIndex:
    """An index of all tasks behind some variables, from which small graphs for single regions are built.

    To build such a graph, call `make_region_argument` for each input of your tasks, then `with_dependencies`, and
    last `with_annotations`. The last step is needed because dask keeps annotations, such as `resources`, on layers
    and not on tasks. `read` does all three steps and runs the graph.
    """

    def __init__(self, variables: Iterable[xr.Variable]) -> None:
        arrays = [variable.data for variable in variables if variable.chunks is not None]
        layers: dict[str, Layer] = {}
        for array in arrays:
            layers.update(get_array_layers(array))

        # The number of tasks behind all variables.
        self.n_tasks = sum(map(len, layers.values()))
        # By the name of a dask array: for each axis, the positions at which its chunks start and end.
        self.chunk_edges = {
            array.name: [find_chunk_edges(chunks) for chunks in array.chunks] for array in arrays
        }
        # Layers whose tasks are made on demand, by the first item of their keys.
        self._blockwise_layers: dict[str, BlockwiseLayer] = {}
        # The tasks of all other layers.
        self._listed_tasks: Graph = {}
        # By the name of the layer. Only layers that have annotations occur here.
        self._annotations: dict[str, Annotations] = {}
        # For each listed task that has annotations, the name of its layer.
        self._layer_by_key: dict[Hashable, str] = {}
        for name, layer in layers.items():
            self._add_layer(name, layer)

    def _add_layer(self, name: str, layer: Layer) -> None:
        """Index a blockwise layer as it is, and any other layer task by task."""
        annotations = get_layer_annotations(layer)
        blockwise_layer = as_blockwise_layer(layer)
        if blockwise_layer is not None:
            name = blockwise_layer.output
            self._blockwise_layers[name] = blockwise_layer
        else:
            self._listed_tasks.update(layer)
            if annotations:
                self._layer_by_key.update(dict.fromkeys(layer, name))
        if annotations:
            self._annotations[name] = annotations

    def __contains__(self, key: object) -> bool:
        """Return whether this is the key of a task behind the variables."""
        if key in self._listed_tasks:
            return True
        return type(key) is tuple and len(key) > 0 and key[0] in self._blockwise_layers

    def read(
        self, variables: Mapping[Any, xr.Variable], region: Region, get: Callable[..., Any] | None = None
    ) -> dict[Any, Any]:
        """Return the values of the variables in a region, as numpy arrays. The region must not be empty.

        `get` is the function of a dask scheduler. By default, the tasks run in this thread.
        """
        from dask.local import get_sync
        from dask.task_spec import Task

        graph: Graph = {}
        arguments = [
            self.make_region_argument(variable, region, graph, sole_reader=True)
            for variable in variables.values()
        ]
        key = f"mueller-read-{uuid.uuid4().hex}"
        graph[key] = Task(key, _as_numpy_arrays, *arguments)
        compute = get or get_sync
        arrays = compute(self.with_annotations(self.with_dependencies(graph)), key)
        return dict(zip(variables, arrays, strict=True))

    def make_region_argument(
        self, variable: xr.Variable, region: Region, graph: Graph, *, sole_reader: bool = False
    ) -> Any:
        """Return an argument for a `Task` that stands for the values of a variable in a region.

        Where the region covers only a part of a chunk, a task that slices the chunk is added to `graph`.
        `sole_reader` says that no other task needs these chunks, so that a file is asked only for the region.
        """
        from dask.task_spec import DataNode, Task, TaskRef

        if variable.chunks is None:
            return DataNode(None, variable[tuple(region[dim] for dim in variable.dims)].to_numpy())

        name = variable.data.name
        overlaps_by_axis = [
            _find_overlaps(edges, region[dim])
            for edges, dim in zip(self.chunk_edges[name], variable.dims, strict=True)
        ]
        pieces = []
        for overlaps in itertools.product(*overlaps_by_axis):
            chunk_key = (name, *(overlap.chunk_number for overlap in overlaps))
            index = tuple(overlap.span for overlap in overlaps)
            if all(span == _WHOLE_AXIS for span in index):
                pieces.append(TaskRef(chunk_key))
            else:
                key = f"mueller-cut-{uuid.uuid4().hex}"
                graph[key] = self._make_slice_task(key, chunk_key, index, sole_reader=sole_reader)
                pieces.append(TaskRef(key))
        if len(pieces) == 1:
            return pieces[0]
        return Task(None, _join_pieces, tuple(map(len, overlaps_by_axis)), *pieces)

    def _make_slice_task(
        self, key: str, chunk_key: tuple[Any, ...], index: tuple[slice, ...], *, sole_reader: bool
    ) -> Task:
        """Return a task that gives the part `index` of a chunk, if possible without reading the whole chunk."""
        from dask.task_spec import DataNode, Task, TaskRef

        layer = self._blockwise_layers.get(chunk_key[0])
        # An annotation may be a function of the key, so a task with annotations must keep its key.
        if sole_reader and layer is not None and not self.is_annotated(chunk_key):
            chunk_task = make_blockwise_tasks(layer, {chunk_key})[chunk_key]
            narrowed = narrow_read_task(chunk_task, index, key)
            if narrowed is not None:
                return narrowed
        return Task(key, get_slice_function(), TaskRef(chunk_key), DataNode(None, index))

    def with_dependencies(self, graph: Graph) -> Graph:
        """Return a copy of the graph with every task added that its tasks depend on, directly or indirectly."""
        complete = dict(graph)
        added = graph
        while added:
            needed = {key for key in find_dependencies(added.values(), self) if key not in complete}
            added = self._get_tasks(needed)
            complete.update(added)
        return complete

    def _get_tasks(self, keys: set[Any]) -> Graph:
        """Return the tasks with these keys. An unknown key is left out: its data is held by a cluster."""
        tasks: Graph = {}
        keys_by_layer = defaultdict(set)
        for key in keys:
            if key in self._listed_tasks:
                tasks[key] = self._listed_tasks[key]
            elif key in self:
                keys_by_layer[key[0]].add(key)
        for name, layer_keys in keys_by_layer.items():
            tasks.update(make_blockwise_tasks(self._blockwise_layers[name], layer_keys))
        return tasks

    def with_annotations(self, graph: Graph) -> Mapping[Any, Any]:
        """Return the graph in layers that have the annotations of the original layers.

        If there are no annotations, return the graph itself.
        """
        if not self._annotations:
            return graph
        layers: dict[str, Graph] = defaultdict(dict)
        for key, task in graph.items():
            layers[self._find_annotated_layer(key) or _UNANNOTATED_LAYER][key] = task
        return make_annotated_graph(layers, self._annotations)

    def is_annotated(self, key: Hashable) -> bool:
        """Return whether the task with this key was made under `dask.annotate`."""
        return self._find_annotated_layer(key) is not None

    def _find_annotated_layer(self, key: Hashable) -> str | None:
        """Return the name of the layer that a task comes from, or None if that layer has no annotations."""
        if key in self._listed_tasks:
            return self._layer_by_key.get(key)
        if isinstance(key, tuple) and key in self and key[0] in self._annotations:
            return key[0]
        return None


def fuse_tasks(graph: Mapping[Any, Any], keys: Iterable[Hashable], keep: Callable[[Any], bool]) -> Graph:
    """Return a graph in which each task of `keys` itself runs the dependencies that no other task needs.

    That halves the work of a scheduler, and no data moves between workers. A dependency for whose key `keep`
    returns True stays a task of its own.
    """
    from dask.task_spec import Task

    tasks = dict(graph)
    if not can_inline_tasks():
        return tasks
    use_counts = Counter(find_dependencies(graph.values(), graph))
    for key in keys:
        exclusive = [
            dependency
            for dependency in get_task_dependencies(tasks[key])
            if use_counts[dependency] == 1
            and isinstance(tasks.get(dependency), Task)
            and not keep(dependency)
        ]
        if len(exclusive) <= _MAX_INLINED_TASKS:
            inlined = {dependency: tasks.pop(dependency) for dependency in exclusive}
            tasks[key] = inline_tasks(tasks[key], inlined)
    return tasks


def get_array_layers(array: Array) -> Mapping[str, Layer]:
    """Return the layers of a dask array by name. A graph without layers counts as one layer."""
    graph = array.__dask_graph__()
    return get_graph_layers(graph) or {array.name: graph}


def has_annotations(collection: object) -> bool:
    """Return whether a part of a dask collection was made under `dask.annotate`. False for other objects."""
    from dask import is_dask_collection

    if not (is_dask_collection(collection) and hasattr(collection, "__dask_graph__")):
        return False
    layers = get_graph_layers(collection.__dask_graph__())
    return any(get_layer_annotations(layer) for layer in layers.values())


def is_tied_to_workers(array: Array) -> bool:
    """Return whether a task of a dask array is annotated to run only on certain workers of a cluster."""
    all_annotations = map(get_layer_annotations, get_array_layers(array).values())
    return any("workers" in annotations or "resources" in annotations for annotations in all_annotations)


def needs_rechunk(variable: xr.Variable, shape: Sizes) -> bool:
    """Return whether blocks of this `shape` cut the chunks of a variable into too many pieces.

    If they do, the variable is better rechunked as a whole by dask than read region by region.
    """
    if not variable.chunks:
        return False
    old_counts = [len(chunks) for chunks in variable.chunks]
    new_counts = [-(-size // shape[dim]) for dim, size in variable.sizes.items()]
    n_pieces = prod(map(max, old_counts, new_counts))
    return n_pieces > _MAX_PIECES_PER_CHUNK * (prod(old_counts) + prod(new_counts))


def find_overlapping_cells(edges: np.ndarray, span: slice | range) -> slice:
    """Return the numbers of the cells that overlap a span. The cells, such as chunks, lie between the `edges`.

    >>> find_overlapping_cells(np.array([0, 4, 8, 12]), range(3, 8))
    slice(0, 2, None)
    """
    first = int(edges.searchsorted(span.start, "right")) - 1
    return slice(first, int(edges.searchsorted(span.stop)))


def find_chunk_edges(chunks: tuple[int, ...]) -> np.ndarray:
    """Return the positions at which the chunks along an axis start, and at which the last one ends."""
    return np.concatenate([[0], np.cumsum(chunks)])


def _find_overlaps(edges: np.ndarray, span: slice) -> list[_Overlap]:
    """Return the chunks that overlap a span along one axis, each with its part that lies in the span."""
    numbers = find_overlapping_cells(edges, span)
    overlaps = []
    for number in range(numbers.start, numbers.stop):
        start = int(edges[number])
        size = int(edges[number + 1]) - start
        inside = slice(max(0, span.start - start), min(size, span.stop - start))
        overlaps.append(_Overlap(number, _WHOLE_AXIS if inside == slice(0, size) else inside))
    return overlaps


def _join_pieces(counts: tuple[int, ...], *pieces: np.ndarray) -> Any:
    """Join a grid of arrays. It has `counts` pieces along each axis, listed with the last axis fastest."""
    nested: list[Any] = list(pieces)
    for count in reversed(counts[1:]):
        nested = [nested[start : start + count] for start in range(0, len(nested), count)]
    return concatenate_nested(nested)


def _as_numpy_arrays(*arrays: object) -> list[np.ndarray]:
    return [masked_to_nan(array) for array in arrays]
