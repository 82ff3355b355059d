"""Cut the work into blocks. A task reads one, writes whole chunks of the target, and leaves a receipt."""

import itertools
import uuid
import zlib
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, Protocol

import numpy as np
import xarray as xr

from xr_mueller._cube.counting import FLAGS, tally
from xr_mueller._pipeline.recipe import STATUS, Recipe
from xr_mueller._pipeline.staging import writing
from xr_mueller._places.place import Place
from xr_mueller._sources import chunking

Region = dict[Hashable, slice]


class Writer(Protocol):
    """Writes to one variable of the target, from whichever process."""

    def write(self, key: tuple[slice, ...], data: np.ndarray) -> list[int]:
        """Returns the checksum of each file that it wrote, if the run can resume."""

    def checksums(self, key: tuple[slice, ...]) -> list[int]:
        """Those of the files as they are now."""


def block_shape(
    variables: Collection[xr.Variable], whole: Collection[Hashable], asked: chunking.Shape
) -> chunking.Shape:
    """The shape in which variables are processed side by side: regular, and close to their own chunks."""
    sizes = {dim: size for variable in variables for dim, size in variable.sizes.items()}
    pixels = {dim: size for dim, size in sizes.items() if dim not in whole}
    itemsize = max(1, sum(v.dtype.itemsize * prod(v.sizes.get(d, 1) for d in whole) for v in variables))
    largest = max(variables, key=lambda variable: variable.size)
    unit = {dim: max(chunks) for dim, chunks in largest.chunksizes.items()} | asked
    shape = chunking.cut(chunking.join(pixels, unit, itemsize, fixed=asked), itemsize, fixed=asked)
    return {dim: shape.get(dim, max(1, size)) for dim, size in sizes.items()}


@dataclass(frozen=True)
class Step:
    """What happens to each block of a sweep. It travels to the workers, so it holds no data."""

    inputs: Mapping[Hashable, tuple[Hashable, ...]]
    outputs: Mapping[Hashable, tuple[tuple[Hashable, ...], Writer]]
    receipts: Place
    target_name: str
    recipe: Recipe | None
    labels: Mapping[Hashable, xr.Variable]

    def __call__(self, name: str, region: Region, *arrays: np.ndarray) -> None:
        block: Mapping[Hashable, Any] = {
            key: xr.Variable(dims, array)
            for (key, dims), array in zip(self.inputs.items(), arrays, strict=True)
        }
        counts = []
        if self.recipe is not None:
            block = self.recipe.apply(xr.Dataset(block, self.labels))
            counts = tally(block[STATUS].values, flags=list(FLAGS)).ravel().tolist()
        with writing(self.target_name):
            checksum = _combined(
                writer.write(tuple(region[dim] for dim in dims), block[key].transpose(*dims).values)
                for key, (dims, writer) in self.outputs.items()
            )
            self.receipts.put(Receipt(name, checksum, counts).name, b"")

    def verify(self, receipt: "Receipt", region: Region) -> None:
        """Withdraw a receipt if its chunks are not what was written, as after a power cut."""
        with writing(self.target_name):
            found = (
                writer.checksums(tuple(region[dim] for dim in dims)) for dims, writer in self.outputs.values()
            )
            if _combined(found) != receipt.checksum:
                (self.receipts / receipt.name).remove()


def _combined(checksums: Iterable[list[int]]) -> int:
    return zlib.crc32(repr(list(checksums)).encode())


@dataclass(frozen=True)
class Receipt:
    """An empty file with all in its name, so that one listing reads every receipt."""

    block: str
    checksum: int
    counts: list[int]

    @property
    def name(self) -> str:
        return "_".join(map(str, [self.block, self.checksum, *self.counts]))


@dataclass(frozen=True)
class Sweep:
    """Variables that are processed together, with a chunk for each block."""

    name: str
    inputs: Mapping[Hashable, xr.Variable]
    shape: chunking.Shape
    step: Step

    def blocks(self) -> Iterator[tuple[str, Region]]:
        sizes = {dim: size for variable in self.inputs.values() for dim, size in variable.sizes.items()}
        spans = [
            [slice(start, min(start + size, sizes[dim])) for start in range(0, sizes[dim], size)]
            for dim, size in self.shape.items()
        ]
        for number, span in enumerate(itertools.product(*spans)):
            yield f"{self.name}-{number}", dict(zip(self.shape, span, strict=True))

    def nbytes(self, region: Region) -> int:
        return sum(
            variable.dtype.itemsize * prod(region[dim].stop - region[dim].start for dim in variable.dims)
            for variable in self.inputs.values()
        )


def read_receipts(folder: Place) -> list[Receipt]:
    parts = (name.split("_") for name in folder.children() if "." not in name)
    return [Receipt(block, int(checksum), list(map(int, counts))) for block, checksum, *counts in parts]


def verifying_graph(
    sweeps: Sequence[Sweep], receipts: Sequence[Receipt]
) -> tuple[dict[Any, Any], dict[Any, int]]:
    """The tasks that check what an earlier run has left, and their weights, as `task_graph` gives them."""
    from dask.task_spec import DataNode, Task

    run, tasks, weights = uuid.uuid4().hex, {}, {}
    blocks = {name: (sweep, region) for sweep in sweeps for name, region in sweep.blocks()}
    for receipt in receipts:
        sweep, region = blocks[receipt.block]
        key = (f"mueller-verify-{run}", receipt.name)
        tasks[key] = Task(key, sweep.step.verify, DataNode(None, receipt), DataNode(None, region))
        weights[key] = sweep.nbytes(region)
    return tasks, weights


def task_graph(sweeps: Sequence[Sweep], done: Collection[str]) -> tuple[dict[Any, Any], dict[Any, int]]:
    """One graph for the blocks that are not `done`, so that a chunk that several need is read once.

    Also returns the keys of the blocks' tasks, with the bytes that each reads.
    """
    from dask.highlevelgraph import HighLevelGraph
    from dask.optimization import cull
    from dask.task_spec import DataNode, Task, TaskRef

    run = uuid.uuid4().hex
    graphs, tasks, weights = [], {}, {}
    for sweep in sweeps:
        arrays = [(variable.dims, variable.data) for variable in sweep.inputs.values()]
        graphs += [array.__dask_graph__() for _, array in arrays]
        for name, region in sweep.blocks():
            if name not in done:
                key = (f"mueller-{sweep.name}-{run}", name)
                index = {dim: span.start // sweep.shape[dim] for dim, span in region.items()}
                needs = [TaskRef((array.name, *(index[dim] for dim in dims))) for dims, array in arrays]
                tasks[key] = Task(key, sweep.step, name, DataNode(None, region), *needs)
                weights[key] = sweep.nbytes(region)
    if not tasks:
        return {}, {}
    return cull(dict(HighLevelGraph.merge(*graphs)) | tasks, list(tasks))[0], weights
