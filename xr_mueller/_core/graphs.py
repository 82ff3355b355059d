"""The dask tasks for a few regions of lazy variables, at a cost that follows those regions.

Slicing, rechunking or culling with dask would first list every chunk of the whole.
"""

import itertools
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from math import prod
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xr_mueller._core.chunking import Region
from xr_mueller._core.duck_arrays import masked_to_nan
from xr_mueller._core.order import Sizes

Graph: TypeAlias = dict[Any, Any]

_FUSED = 2  # tasks that one takes in at the most. More are better run side by side
_PLAIN_LAYER = "mueller-without-annotations"
_TANGLE = 4  # pieces for each chunk, old or new, from which dask's own rechunking takes several stages


class Graphs:
    """All that is behind some variables. `size` is the number of its tasks.

    dask keeps annotations, such as `resources`, on layers and not on tasks. So a graph that is made here goes
    through `with_annotations` on its way to a scheduler.
    """

    def __init__(self, variables: Iterable[xr.Variable]) -> None:
        from dask.blockwise import Blockwise

        arrays = [variable.data for variable in variables if variable.chunks is not None]
        layers = {name: layer for array in arrays for name, layer in get_layer_names(array).items()}
        self.size = sum(map(len, layers.values()))
        self.edges = {array.name: [_edges(chunks) for chunks in array.chunks] for array in arrays}
        self.patterns: dict[str, Blockwise] = {}
        self.listed: Graph = {}
        self.annotations: dict[str, Mapping[str, Any]] = {}  # by the name of the layer
        self.layer_names: dict[Hashable, str] = {}  # of the listed tasks that have annotations
        for name, layer in layers.items():
            annotations = getattr(layer, "annotations", None)
            if isinstance(layer, Blockwise):
                name = layer.output
                self.patterns[name] = layer
            else:
                self.listed.update(layer)
                if annotations:
                    self.layer_names.update(dict.fromkeys(layer, name))
            if annotations:
                self.annotations[name] = annotations

    def __contains__(self, key: Any) -> bool:
        return key in self.listed or (type(key) is tuple and len(key) > 0 and key[0] in self.patterns)

    def _annotated_layer(self, key: Any) -> str | None:
        """The name of the layer from which a task comes, if that layer has annotations."""
        if key in self.listed:
            return self.layer_names.get(key)
        return key[0] if key in self and key[0] in self.annotations else None

    def is_annotated(self, key: Any) -> bool:
        return self._annotated_layer(key) is not None

    def with_annotations(self, graph: Graph) -> Mapping[Any, Any]:
        """The graph in layers that have the annotations of the original ones. Without any, the graph itself."""
        from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

        if not self.annotations:
            return graph
        tasks: dict[str, Graph] = defaultdict(dict)
        for key, task in graph.items():
            tasks[self._annotated_layer(key) or _PLAIN_LAYER][key] = task
        layers = {name: MaterializedLayer(own, self.annotations.get(name)) for name, own in tasks.items()}
        # Only optimizers read the dependencies between layers, and `get` runs none.
        return HighLevelGraph(layers, {name: set() for name in layers})

    def part(self, variable: xr.Variable, region: Region, graph: Graph, alone: bool = False) -> Any:
        """An argument for a task: the values in a region. What cuts them out of larger chunks joins the graph.

        If it is `alone` in needing those chunks, a file is asked for no more than the region.
        """
        from dask.array.chunk import getitem
        from dask.task_spec import DataNode, Task, TaskRef

        if variable.chunks is None:
            return DataNode(None, variable[tuple(region[dim] for dim in variable.dims)].to_numpy())
        name, pieces = variable.data.name, []
        axes = [
            _overlaps(edges, region[dim]) for edges, dim in zip(self.edges[name], variable.dims, strict=True)
        ]
        for overlap in itertools.product(*axes):
            key: Any = (name, *(index for index, _ in overlap))
            cuts = tuple(cut for _, cut in overlap)
            if any(cut != slice(None) for cut in cuts):
                chunk, key = key, f"mueller-cut-{uuid.uuid4().hex}"
                direct = self._narrowed(chunk, cuts, key) if alone else None
                graph[key] = direct or Task(key, getitem, TaskRef(chunk), DataNode(None, cuts))
            pieces.append(TaskRef(key))
        return pieces[0] if len(pieces) == 1 else Task(None, _joined, tuple(map(len, axes)), *pieces)

    def _narrowed(self, chunk: Any, cuts: tuple[slice, ...], key: str) -> Any:
        """A task that reads part of a chunk, if the chunk's own does nothing but read."""
        from dask.array.core import getter, getter_nofancy
        from dask.array.optimization import fuse_slice
        from dask.task_spec import DataNode, Task

        if self.is_annotated(chunk):  # an annotation may be a function of the key, which would change
            return None
        task = self.patterns[chunk[0]].cull({chunk}, ())[0][chunk] if chunk[0] in self.patterns else None
        if not (isinstance(task, Task) and task.func in (getter, getter_nofancy) and len(task.args) == 2):
            return None
        source, index = task.args
        if not (isinstance(index, DataNode) and len(index.value) == len(cuts)):
            return None
        return Task(key, task.func, source, DataNode(None, fuse_slice(index.value, cuts)), **task.kwargs)

    def completed(self, graph: Graph) -> Graph:
        """With every task that these need."""
        from dask.core import keys_in_tasks

        graph, new = dict(graph), graph
        while needed := {key for key in keys_in_tasks(self, list(new.values())) if key not in graph}:  # type: ignore[arg-type]
            new, by_pattern = {}, defaultdict(set)
            for key in needed:
                if key in self.listed:
                    new[key] = self.listed[key]
                elif key in self:  # or else it lives on a cluster
                    by_pattern[key[0]].add(key)
            for name, keys in by_pattern.items():
                new.update(self.patterns[name].cull(keys, ())[0])
            graph.update(new)
        return graph

    def read(self, variables: Mapping[Any, xr.Variable], region: Region, get: Any = None) -> dict[Any, Any]:
        """Their values in a region that is not empty, as numpy arrays: from this thread, or by a scheduler's `get`."""
        from dask.local import get_sync
        from dask.task_spec import Task

        graph, key = Graph(), f"mueller-read-{uuid.uuid4().hex}"
        graph[key] = Task(
            key, _arrays, *(self.part(variable, region, graph, True) for variable in variables.values())
        )
        arrays = (get or get_sync)(self.with_annotations(self.completed(graph)), key)
        return dict(zip(variables, arrays, strict=True))


def fused(graph: Mapping[Any, Any], keys: Iterable[Any], keep: Callable[[Any], bool]) -> Graph:
    """These tasks take in those that only they need. That halves the work of a scheduler, and moves no data.

    A task for whose key `keep` is True stays a task of its own.
    """
    from dask.core import keys_in_tasks
    from dask.task_spec import Task

    uses, graph = Counter(keys_in_tasks(graph, list(graph.values()), as_list=True)), dict(graph)
    for key in keys:
        own = [
            each
            for each in graph[key].dependencies
            if uses[each] == 1 and isinstance(graph.get(each), Task) and not keep(each)
        ]
        if len(own) <= _FUSED:
            graph[key] = graph[key].substitute({each: graph.pop(each) for each in own})
    return graph


def get_layer_names(array: Any) -> Mapping[str, Any]:
    graph = array.__dask_graph__()
    return getattr(graph, "layers", None) or {array.name: graph}


def has_annotations(collection: Any) -> bool:
    """Whether a part of a dask collection was made under `dask.annotate`. False for other objects."""
    from dask import is_dask_collection

    if not is_dask_collection(collection):
        return False
    return any(layer.annotations for layer in getattr(collection.__dask_graph__(), "layers", {}).values())


def is_tied_to_workers(array: Any) -> bool:
    """Whether some task of a dask array is annotated to run only on certain workers of a cluster."""
    annotations = (getattr(layer, "annotations", None) or {} for layer in get_layer_names(array).values())
    return any("workers" in each or "resources" in each for each in annotations)


def needs_rechunk(variable: xr.Variable, shape: Sizes) -> bool:
    """Whether so many of its chunks meet so many blocks that it is better rechunked as a whole."""
    old = [len(chunks) for chunks in variable.chunks or ()]
    new = [-(-size // shape[dim]) for dim, size in variable.sizes.items()]
    return bool(old) and prod(map(max, old, new)) > _TANGLE * (prod(old) + prod(new))


def _edges(chunks: tuple[int, ...]) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(chunks)])


def cells_met(edges: np.ndarray, span: slice | range) -> slice:
    """Of the cells between these edges, such as chunks, those that a span meets.

    >>> cells_met(np.array([0, 4, 8, 12]), range(3, 8))
    slice(0, 2, None)
    """
    return slice(int(edges.searchsorted(span.start, "right")) - 1, int(edges.searchsorted(span.stop)))


def _overlaps(edges: np.ndarray, span: slice) -> list[tuple[int, slice]]:
    """The chunks that a span meets, each with the part of it that is met."""
    found, met = [], cells_met(edges, span)
    for index in range(met.start, met.stop):
        start, size = int(edges[index]), int(edges[index + 1] - edges[index])
        cut = slice(max(0, span.start - start), min(size, span.stop - start))
        found.append((index, slice(None) if cut == slice(0, size) else cut))
    return found


def _joined(counts: tuple[int, ...], *pieces: Any) -> Any:
    from dask.array.core import concatenate3

    nested: Any = list(pieces)
    for count in reversed(counts[1:]):
        nested = [nested[start : start + count] for start in range(0, len(nested), count)]
    return concatenate3(nested)


def _arrays(*parts: Any) -> list[np.ndarray]:
    return [masked_to_nan(part) for part in parts]
