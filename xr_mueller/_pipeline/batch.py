"""What the stage that writes hands to an executor."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias


class Batch(NamedTuple):
    """A dask graph, and the tasks in it that are to be run."""

    graph: Mapping[Any, Any]
    weights: dict[Any, int]  # by the key of each of those tasks: the bytes that it reads
    n_later_tasks: int = 0  # about how many such tasks the following batches have


BatchFactory: TypeAlias = Callable[[int], Iterator[Batch]]
"""Takes the least number of tasks that a batch should have."""
