"""Cut the work into blocks. A task reads one, writes whole chunks of the target, and leaves a receipt."""

import pickle
import uuid
import zlib
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property, lru_cache
from math import lcm, prod
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import xarray as xr

from xr_mueller._core import chunking
from xr_mueller._core.chunking import Region, Tiling, region_sizes
from xr_mueller._core.counts import FLAGS, count_flags
from xr_mueller._core.graphs import Graph, Graphs, fused, get_layer_names
from xr_mueller._io.lazy import chunk_shape
from xr_mueller._pipeline.checkpoints import Receipt, Receipts
from xr_mueller._pipeline.recipe import STATUS, Recipe
from xr_mueller._pipeline.transaction import wrap_write_errors

# ---
# Cut the work into blocks. A task reads one, writes whole chunks of the target, and leaves a receipt.


class Writer(Protocol):
    """Writes to one variable of the target, from whichever process."""

    def write(self, key: tuple[slice, ...], data: np.ndarray) -> list[int]:
        """Returns the checksum of each file that it wrote, if the run can resume."""

    def checksums(self, key: tuple[slice, ...]) -> list[int]:
        """Those of the files as they are now."""


def block_shape(
    variables: Collection[xr.Variable], whole: Collection[Hashable], asked: chunking.ChunkShape
) -> chunking.ChunkShape:
    """The shape in which variables are processed side by side: regular, and close to their own chunks."""
    sizes = {dim: size for variable in variables for dim, size in variable.sizes.items()}
    pixels = {dim: size for dim, size in sizes.items() if dim not in whole}
    itemsize = max(1, sum(v.dtype.itemsize * prod(v.sizes.get(d, 1) for d in whole) for v in variables))
    largest = max(variables, key=lambda variable: variable.size)
    unit = chunk_shape(largest) | asked
    shape = chunking.split_chunks(
        chunking.merge_chunks(pixels, unit, itemsize, fixed=asked), itemsize, fixed=asked
    )
    return {dim: shape.get(dim, max(1, size)) for dim, size in sizes.items()}


@dataclass(frozen=True)
class Step:
    """What happens to each block of a sweep. It travels to the workers, so it holds no data."""

    inputs: Mapping[Hashable, tuple[Hashable, ...]]
    outputs: Mapping[Hashable, tuple[tuple[Hashable, ...], Writer]]
    receipts: Receipts
    target_name: str
    recipe: Recipe | None
    labels: Mapping[Hashable, xr.Variable]
    token: str = field(default_factory=lambda: uuid.uuid4().hex)  # keeps its tasks apart from all others

    def __dask_tokenize__(self) -> str:
        return self.token

    @cached_property
    def pickled(self) -> bytes:
        return pickle.dumps([getattr(self, each.name) for each in fields(self)])

    def __reduce__(self) -> tuple[Any, ...]:
        """It is in every task. So the scheduler only passes bytes on, and a worker unpacks them once."""
        return _unpickled, (self.pickled,)

    def keys(self, region: Region) -> dict[Hashable, tuple[slice, ...]]:
        """Where a block lies in each output."""
        return {name: tuple(region[dim] for dim in dims) for name, (dims, _) in self.outputs.items()}

    def write(self, page: int, name: str, region: Region, *arrays: np.ndarray) -> None:
        block: Mapping[Hashable, Any] = {
            key: xr.Variable(dims, array)
            for (key, dims), array in zip(self.inputs.items(), arrays, strict=True)
        }
        counts, keys = [], self.keys(region)
        if self.recipe is not None:
            block = self.recipe.apply(xr.Dataset(block, self.labels))
            counts = count_flags(block[STATUS].values, flags=list(FLAGS)).ravel().tolist()
        with wrap_write_errors(self.target_name):
            checksum = _combined(
                writer.write(keys[key], block[key].transpose(*dims).values)
                for key, (dims, writer) in self.outputs.items()
            )
            self.receipts.add(Receipt(page, name, checksum, counts))

    def verify(self, receipt: Receipt, region: Region) -> None:
        """Withdraw a receipt if its chunks are not what was written, as after a power cut."""
        with wrap_write_errors(self.target_name):
            found = (self.outputs[name][1].checksums(key) for name, key in self.keys(region).items())
            if _combined(found) != receipt.checksum:
                self.receipts.withdraw(receipt)


@lru_cache(16)
def _unpickled(pickled: bytes) -> Step:
    step = Step(*pickle.loads(pickled))
    vars(step)["pickled"] = pickled
    return step


def _combined(checksums: Iterable[list[int]]) -> int:
    return zlib.crc32(repr(list(checksums)).encode())


@dataclass(frozen=True)
class Sweep:
    """Lazy variables that are processed together. `tiles` are its blocks, in the region of the target that it fills."""

    name: str
    inputs: Mapping[Hashable, xr.Variable]
    tiles: Tiling
    step: Step

    def nbytes(self, region: Region) -> int:
        sizes = region_sizes(region)
        return sum(v.dtype.itemsize * prod(sizes[dim] for dim in v.dims) for v in self.inputs.values())


class Block(NamedTuple):
    sweep: Sweep
    page: int
    name: str
    region: Region

    @property
    def nbytes(self) -> int:
        return self.sweep.nbytes(self.region)

    def writing(self, graphs: Graphs, cuts: Graph) -> Any:
        """Its task. Those that cut its inputs out of larger chunks join `cuts`."""
        from dask.task_spec import DataNode, Task

        sweep, filled = self.sweep, self.sweep.tiles.region
        read = {d: slice(s.start - filled[d].start, s.stop - filled[d].start) for d, s in self.region.items()}
        parts = [graphs.part(variable, read, cuts) for variable in sweep.inputs.values()]
        key = (f"mueller-{sweep.name}-{sweep.step.token}", self.name)
        return Task(key, sweep.step.write, self.page, self.name, DataNode(None, self.region), *parts)

    def checking(self, receipt: Receipt) -> Any:
        from dask.task_spec import DataNode, Task

        key = (f"mueller-verify-{self.sweep.step.token}", receipt.path)
        return Task(key, self.sweep.step.verify, DataNode(None, receipt), DataNode(None, self.region))


# ---
# The blocks of a run in pages of a few hundred, which are listed only when their turn comes.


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
        return {name for variable in sweep.inputs.values() for name in get_layer_names(variable.data)}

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
    itemsize = chunking.TARGET_CHUNK_BYTES // PAGE  # with which a block counts as one value of a chunk
    counts = chunking.split_chunks(chunking.merge_chunks(lead.counts, unit, itemsize), itemsize)
    # Where a page takes all of a dimension, it does so wherever the region starts.
    shape = {
        dim: lead.region[dim].stop if count == lead.counts[dim] else count * lead.shape[dim]
        for dim, count in counts.items()
    }
    return Tiling(lead.region, shape)
