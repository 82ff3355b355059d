"""Turn the blocks of a run into dask graphs, a few hundred blocks at a time.

One graph for a terabyte would not fit in memory. So the blocks are divided into numbered pages, and a page is listed
only when its turn comes. A batch is the graph of one or more whole pages.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from math import lcm
from typing import TYPE_CHECKING, TypeVar

from xr_mueller._core import chunking
from xr_mueller._core.chunking import Region, Tiling
from xr_mueller._core.graphs import Graph, TaskIndex, fuse_tasks, get_array_layers
from xr_mueller._io.lazy import get_chunk_shape
from xr_mueller._pipeline.batch import Batch
from xr_mueller._pipeline.blocks import Block, VariableGroup

if TYPE_CHECKING:
    from dask.task_spec import Task

BLOCKS_PER_PAGE = 256  # up to eight times as many, where a page would otherwise split a chunk of the source
# If a batch needs more than this many times its share of the source's tasks, all remaining blocks join it.
_MAX_TASK_SHARE = 4

Item = TypeVar("Item")


class TaskBatches:
    """The pages of all blocks of a run. `single_graph` puts all of them into one batch."""

    def __init__(self, groups: Sequence[VariableGroup], *, single_graph: bool) -> None:
        self.single_graph = single_graph
        self.group_numbers = {group.name: number for number, group in enumerate(groups)}
        self.graphs = TaskIndex(variable for group in groups for variable in group.inputs.values())
        # Groups that read the same chunks share their pages, so that each chunk is read once.
        self.page_grids = [(_tile_into_pages(related), related) for related in _find_related_groups(groups)]
        self.n_pages = max((len(grid) for grid, _ in self.page_grids), default=0)
        # To smooth, a page also reads its neighbours on both sides.
        n_smoothed_dims = sum(
            len(group.task.recipe.averaging.smooth) for group in groups if group.task.recipe
        )
        self.max_task_share = _MAX_TASK_SHARE * 3**n_smoothed_dims
        self.n_blocks = sum(len(group.tiles) for group in groups)
        self.nbytes = sum(group.count_bytes(group.tiles.region) for group in groups)

    def iter_blocks(self, page: int) -> Iterator[Block]:
        for group, page_region in self._iter_page_regions(page):
            for number, region in group.tiles.starting_in(page_region):
                yield Block(group, page, f"{self.group_numbers[group.name]}-{number}", region)

    def count_page_bytes(self, page: int) -> int:
        regions = self._iter_page_regions(page)
        return sum(group.count_bytes(group.tiles.get_covered_region(region)) for group, region in regions)

    def iter_write_batches(self, pages: Iterable[list[Block]], min_tasks: int) -> Iterator[Batch]:
        """Yield the graphs that write these blocks. A page is never split, so that its chunks are read once."""
        pages = iter(pages)
        for blocks in merge_pages(pages, self.n_blocks if self.single_graph else min_tasks):
            batch, n_source_tasks = self._make_write_batch(blocks)
            fair_share = len(blocks) * self.graphs.n_tasks / self.n_blocks
            if n_source_tasks > self.max_task_share * fair_share + BLOCKS_PER_PAGE:
                # This happens with a mean over the whole source, which every page would compute again.
                batch, _ = self._make_write_batch([*blocks, *(block for page in pages for block in page)])
            graph = fuse_tasks(batch.graph, batch.weights, keep=self.graphs.is_annotated)
            n_later_pages = self.n_pages - 1 - blocks[-1].page
            n_later_tasks = self.n_blocks * n_later_pages // self.n_pages
            yield Batch(self.graphs.with_annotations(graph), batch.weights, n_later_tasks)

    def _make_write_batch(self, blocks: Sequence[Block]) -> tuple[Batch, int]:
        """Return the batch, and how many of its tasks come from the graph of the source."""
        slicing_tasks: Graph = {}
        own = make_batch([block.make_write_task(self.graphs, slicing_tasks) for block in blocks], blocks)
        graph = self.graphs.with_dependencies({**own.graph, **slicing_tasks})
        return Batch(graph, own.weights), len(graph) - len(slicing_tasks) - len(blocks)

    def _iter_page_regions(self, page: int) -> Iterator[tuple[VariableGroup, Region]]:
        for grid, groups in self.page_grids:
            if page < len(grid):
                for group in groups:
                    yield group, grid[page]


def make_batch(tasks: Sequence[Task], blocks: Sequence[Block]) -> Batch:
    """Return a batch with one task for each block."""
    weights = {task.key: block.nbytes for task, block in zip(tasks, blocks, strict=True)}
    return Batch({task.key: task for task in tasks}, weights)


def merge_pages(pages: Iterable[list[Item]], min_items: int) -> Iterator[list[Item]]:
    """Join consecutive pages until they have enough items.

    >>> list(merge_pages([[1], [], [2, 3], [4], []], 2))
    [[1, 2, 3], [4]]
    """
    merged: list[Item] = []
    for page in pages:
        merged += page
        if len(merged) >= max(1, min_items):
            yield merged
            merged = []
    if merged:
        yield merged


def _get_split_dims(group: VariableGroup) -> set[Hashable]:
    """Return the dimensions along which a group has more than one block."""
    return {dim for dim, count in group.tiles.tile_counts.items() if count > 1}


def _find_related_groups(groups: Sequence[VariableGroup]) -> list[list[VariableGroup]]:
    """Put together the groups that read the same chunks, as matrices and their noise read the same camera frames.

    In each list, the group with the most blocks comes first.
    """
    related_lists: list[list[VariableGroup]] = []
    for group in sorted(groups, key=lambda group: -len(group.tiles)):
        for related in related_lists:
            if _can_share_pages(group, related[0]):
                related.append(group)
                break
        else:
            related_lists.append([group])
    return related_lists


def _can_share_pages(one: VariableGroup, other: VariableGroup) -> bool:
    def get_layers(group: VariableGroup) -> set[str]:
        lazy = [variable.data for variable in group.inputs.values() if variable.chunks is not None]
        return {name for array in lazy for name in get_array_layers(array)}

    dims_match = (
        _get_split_dims(one) <= other.tiles.region.keys()
        and _get_split_dims(other) <= one.tiles.region.keys()
    )
    return dims_match and not get_layers(one).isdisjoint(get_layers(other))


def _tile_into_pages(related: Sequence[VariableGroup]) -> Tiling:
    """Return the pages of related groups. Their edges are edges of blocks and, where possible, of source chunks."""
    blocks = related[0].tiles
    split_dims = _get_split_dims(related[0])
    shapes = [group.tiles.shape for group in related]
    for group in related:
        for name, variable in group.inputs.items():
            if split_dims <= set(variable.dims):
                shapes.append(group.get_averaging(name).to_target_shape(get_chunk_shape(variable)))
    # The smallest page, counted in blocks, at whose edges all those shapes end.
    unit = {dim: lcm(*(shape.get(dim, 1) for shape in shapes)) // blocks.shape[dim] for dim in split_dims}

    # Pages are chosen like chunks, with a block in the role of one value.
    itemsize = chunking.TARGET_CHUNK_BYTES // BLOCKS_PER_PAGE
    counts = chunking.split_chunks(chunking.merge_chunks(blocks.tile_counts, unit, itemsize), itemsize)
    page_shape = {}
    for dim, count in counts.items():
        # A page that takes all blocks along a dimension does so wherever the region starts.
        page_shape[dim] = (
            blocks.region[dim].stop if count == blocks.tile_counts[dim] else count * blocks.shape[dim]
        )
    return Tiling(blocks.region, page_shape)
