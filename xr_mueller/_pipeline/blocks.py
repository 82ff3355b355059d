"""Cut the work into blocks. A task reads one, writes whole chunks of the target, and leaves a receipt."""

import pickle
import uuid
import zlib
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property, lru_cache
from math import prod
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from xr_mueller._core import chunking
from xr_mueller._core.chunking import Region, Tiling, sizes_of
from xr_mueller._core.counts import FLAGS, tally
from xr_mueller._core.graphs import Graph, Graphs
from xr_mueller._io.lazy import chunk_shape
from xr_mueller._pipeline.receipts import Receipt, Receipts
from xr_mueller._pipeline.recipe import STATUS, Recipe
from xr_mueller._pipeline.staging import writing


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
    unit = chunk_shape(largest) | asked
    shape = chunking.cut(chunking.join(pixels, unit, itemsize, fixed=asked), itemsize, fixed=asked)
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
            counts = tally(block[STATUS].values, flags=list(FLAGS)).ravel().tolist()
        with writing(self.target_name):
            checksum = _combined(
                writer.write(keys[key], block[key].transpose(*dims).values)
                for key, (dims, writer) in self.outputs.items()
            )
            self.receipts.add(Receipt(page, name, checksum, counts))

    def verify(self, receipt: Receipt, region: Region) -> None:
        """Withdraw a receipt if its chunks are not what was written, as after a power cut."""
        with writing(self.target_name):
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
        sizes = sizes_of(region)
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
