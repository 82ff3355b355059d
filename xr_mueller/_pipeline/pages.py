"""The blocks of a run in pages of a few hundred, which are listed only when their turn comes."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from math import lcm
from typing import Any, NamedTuple, TypeAlias

from xr_mueller._core import chunking
from xr_mueller._core.chunking import Region, Tiling
from xr_mueller._core.graphs import Graph, Graphs, fused, layers_of
from xr_mueller._io.lazy import chunk_shape
from xr_mueller._pipeline.blocks import Block, Sweep

PAGE = 256  # blocks. Where that would cut a chunk of the source, up to eight times as many
_WASTE = 4  # times their share of all tasks that some blocks may need, before all blocks are taken together


class Batch(NamedTuple):
    """Tasks to run. Those that are wanted have a weight: the bytes that they read."""

    graph: Mapping[Any, Any]
    weights: dict[Any, int]


Batches: TypeAlias = Callable[[int], Iterator[Batch]]  # takes the least number of tasks that is worth a batch


class Pages:
    """With `at_once`, the blocks depend on each other's tasks in a way that only one graph can hold."""

    def __init__(self, sweeps: Sequence[Sweep], *, at_once: bool) -> None:
        self.at_once = at_once
        self.graphs = Graphs(variable for sweep in sweeps for variable in sweep.inputs.values())
        self.grids = [(_grid(group), group) for group in _groups(sweeps)]
        self.count = sum(len(sweep.tiles) for sweep in sweeps)
        self.nbytes = sum(sweep.nbytes(sweep.tiles.region) for sweep in sweeps)

    def __len__(self) -> int:
        return max((len(grid) for grid, _ in self.grids), default=0)

    def _parts(self, page: int) -> Iterator[tuple[Sweep, Region]]:
        return ((sweep, grid[page]) for grid, group in self.grids if page < len(grid) for sweep in group)

    def blocks(self, page: int) -> Iterator[Block]:
        for sweep, part in self._parts(page):
            for number, region in sweep.tiles.starting_in(part):
                yield Block(sweep, page, f"{sweep.name}-{number}", region)

    def nbytes_of(self, page: int) -> int:
        return sum(sweep.nbytes(sweep.tiles.covered_from(part)) for sweep, part in self._parts(page))

    def writing(self, pages: Iterable[list[Block]], least: int) -> Iterator[Batch]:
        """Whole pages go into one graph, so that a chunk that several of their blocks need is read once."""
        pages = iter(pages)
        for blocks in in_batches(pages, self.count if self.at_once else least):
            batch, cuts = self._batch(blocks)
            share = len(blocks) * self.graphs.size / self.count
            if len(batch.graph) - cuts - len(blocks) > _WASTE * share + PAGE:
                # As with a mean over the whole source, which every page would compute again.
                batch, _ = self._batch([*blocks, *(block for page in pages for block in page)])
            graph = fused(batch.graph, batch.weights, keep=self.graphs.is_annotated)
            yield Batch(self.graphs.with_annotations(graph), batch.weights)

    def _batch(self, blocks: list[Block]) -> tuple[Batch, int]:
        """Also how many of its tasks cut chunks."""
        cuts: Graph = {}
        tasks = [block.writing(self.graphs, cuts) for block in blocks]
        graph, weights = batch_of(tasks, blocks)
        return Batch(self.graphs.completed({**graph, **cuts}), weights), len(cuts)


def batch_of(tasks: Sequence[Any], blocks: Sequence[Block]) -> Batch:
    weights = {task.key: block.nbytes for task, block in zip(tasks, blocks, strict=True)}
    return Batch({task.key: task for task in tasks}, weights)


def in_batches(pages: Iterable[list[Any]], least: int) -> Iterator[list[Any]]:
    """
    >>> list(in_batches([[1], [], [2, 3], [4], []], 2))
    [[1, 2, 3], [4]]
    """
    batch: list[Any] = []
    for page in pages:
        if len(batch := batch + page) >= max(1, least):
            yield batch
            batch = []
    if batch:
        yield batch


def _cut_dims(sweep: Sweep) -> set[Hashable]:
    return {dim for dim, count in sweep.tiles.counts.items() if count > 1}


def _groups(sweeps: Sequence[Sweep]) -> list[list[Sweep]]:
    """Those that draw on the same chunks, as matrices and noise do on frames. The one with most blocks leads."""

    def layers(sweep: Sweep) -> set[str]:
        return {name for variable in sweep.inputs.values() for name in layers_of(variable.data)}

    def follows(sweep: Sweep, lead: Sweep) -> bool:
        alike = _cut_dims(lead) <= sweep.tiles.region.keys() and _cut_dims(sweep) <= lead.tiles.region.keys()
        return alike and not layers(sweep).isdisjoint(layers(lead))

    groups: list[list[Sweep]] = []
    for sweep in sorted(sweeps, key=lambda sweep: -len(sweep.tiles)):
        if (group := next((group for group in groups if follows(sweep, group[0])), None)) is None:
            groups.append(group := [])
        group.append(sweep)
    return groups


def _grid(group: Sequence[Sweep]) -> Tiling:
    """The pages of a group. Their edges are those of its blocks and, if that can be, of the chunks it reads."""
    lead, cut = group[0].tiles, _cut_dims(group[0])
    read = [v for sweep in group for v in sweep.inputs.values() if cut <= set(v.dims)]
    shapes = [*(sweep.tiles.shape for sweep in group), *map(chunk_shape, read)]
    unit = {dim: lcm(*(shape.get(dim, 1) for shape in shapes)) // lead.shape[dim] for dim in cut}
    itemsize = chunking.AIM // PAGE  # with which a block counts as one value of a chunk
    counts = chunking.cut(chunking.join(lead.counts, unit, itemsize), itemsize)
    # Where a page takes all of a dimension, it does so wherever the region starts.
    shape = {
        dim: lead.region[dim].stop if count == lead.counts[dim] else count * lead.shape[dim]
        for dim, count in counts.items()
    }
    return Tiling(lead.region, shape)
