"""Let one task of a cluster run several blocks, since the scheduler takes milliseconds for each task.

A bundle runs its blocks one after the other, each with the tasks that no other block needs. So it takes the memory of
one block. The scheduler sees only bytes, and the tasks that blocks share.
"""

import pickle
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import cloudpickle
import distributed
from dask.task_spec import DataNode, Task, TaskRef

from xr_mueller._compat.dask import compute_key, find_dependencies, is_task_cancelled
from xr_mueller._core.graphs import Graph
from xr_mueller._pipeline.batch import Batch

MAX_BUNDLE_BLOCKS = 16
_MAX_BUNDLE_BYTES = 2**31  # that its blocks read. A worker that dies loses the bundle


class _BlockGraph(NamedTuple):
    """What one block needs."""

    key: Hashable
    tasks: Graph  # that only this block needs
    shared_keys: frozenset[Any]  # the other tasks that those depend on


def bundle_blocks(batch: Batch, max_blocks: int) -> Batch:
    """Return the batch with consecutive blocks joined, if they depend on the same shared tasks.

    A graph with annotations stays as it is, because each of its tasks may have to run on another worker.
    """
    if max_blocks < 2 or not isinstance(batch.graph, dict):
        return batch
    graph, weights = dict(batch.graph), dict(batch.weights)
    for blocks in _group_blocks(_split_graph(batch.graph, batch.weights), batch.weights, max_blocks):
        # A block that takes data from the cluster is best run where that data is.
        shared_keys = list(blocks[0].shared_keys)
        uses_futures = any(
            key not in graph or isinstance(graph[key], distributed.Future) for key in shared_keys
        )
        if len(blocks) == 1 or uses_futures:
            continue
        try:
            payload = cloudpickle.dumps((shared_keys, [(block.key, block.tasks) for block in blocks]))
        except (pickle.PicklingError, TypeError):  # dask has serializers of its own, such as that for h5py
            return batch
        for block in blocks:
            for key in block.tasks:
                del graph[key]
        key = blocks[0].key
        graph[key] = Task(key, _run_bundle, DataNode(None, payload), *map(TaskRef, shared_keys))
        weights[key] += sum(weights.pop(block.key) for block in blocks[1:])
    return batch._replace(graph=graph, weights=weights)


def _split_graph(graph: Graph, keys: Iterable[Hashable]) -> Iterator[_BlockGraph]:
    """Yield the part of the graph that belongs to each of these keys alone."""
    dependencies = {key: set(find_dependencies([task], graph)) for key, task in graph.items()}
    dependents = defaultdict(set)
    for key, needed in dependencies.items():
        for dependency in needed:
            dependents[dependency].add(key)

    for key in keys:
        tasks = {key: graph[key]}
        unvisited = [key]
        while unvisited:
            for dependency in dependencies[unvisited.pop()] - tasks.keys():
                is_task = dependency in graph and not isinstance(graph[dependency], distributed.Future)
                if is_task and dependents[dependency] <= tasks.keys():
                    tasks[dependency] = graph[dependency]
                    unvisited.append(dependency)
        needed = set().union(*(dependencies[each] for each in tasks))
        yield _BlockGraph(key, tasks, frozenset(needed - tasks.keys()))


def _group_blocks(
    blocks: Iterable[_BlockGraph], weights: Mapping[Hashable, int], max_blocks: int
) -> Iterator[list[_BlockGraph]]:
    group: list[_BlockGraph] = []
    for block in blocks:
        nbytes = sum(weights[each.key] for each in (*group, block))
        is_full = len(group) == max_blocks or nbytes > _MAX_BUNDLE_BYTES
        if group and (is_full or block.shared_keys != group[0].shared_keys):
            yield group
            group = []
        group.append(block)
    if group:
        yield group


def _run_bundle(payload: bytes, *shared_values: object) -> None:
    """Run the blocks of a bundle on a worker. Stop after the current block if the run has ended."""
    blocks: Sequence[tuple[Hashable, Any]]
    shared_keys, blocks = pickle.loads(payload)  # made by `bundle_blocks`, as dask makes those of any task
    shared = {key: DataNode(key, value) for key, value in zip(shared_keys, shared_values, strict=True)}
    bundle_key, _ = blocks[0]
    for key, tasks in blocks:
        if is_task_cancelled(distributed.get_worker(), bundle_key):
            raise distributed.Reschedule  # if the scheduler wants it after all, it must not count as done
        compute_key(tasks | shared, key)
