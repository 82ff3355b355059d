"""A block is the unit of work: one task reads it, writes whole chunks of the target, and leaves a checkpoint."""

from __future__ import annotations

import pickle
import uuid
import zlib
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property, lru_cache
from math import prod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from xr_mueller._core.chunking import Region, Tiling, region_sizes
from xr_mueller._core.counts import FLAG_NAMES, count_flags
from xr_mueller._core.graphs import Graph, TaskIndex
from xr_mueller._core.order import Dims
from xr_mueller._fs.path import FsPath
from xr_mueller._pipeline.recipe import STATUS, Recipe
from xr_mueller._pipeline.windows import Averaging
from xr_mueller._pipeline.writers import ArrayWriter, wrap_write_errors

if TYPE_CHECKING:
    from dask.task_spec import Task

_CHECKPOINT_BASE = 36
_NO_AVERAGING = Averaging()


@dataclass(frozen=True)
class BlockCheckpoint:
    """Records that a block is written. It is stored as the name of an empty file, so that one listing reads many.

    The numbers in the name are in base 36, which keeps the path short.
    """

    page: int  # see `TaskBatches`
    block_name: str
    checksum: int  # of all chunks of the block
    counts: list[int]  # of each status flag; empty for a block that is only copied

    @property
    def path(self) -> str:
        numbers = [np.base_repr(number, _CHECKPOINT_BASE).lower() for number in (self.checksum, *self.counts)]
        name = "_".join([self.block_name, *numbers])
        return f"{self.page}/{name}" if self.page else name


@dataclass(frozen=True)
class CheckpointFolder:
    """The checkpoints of a run. Each page after the first has a subfolder, so that no listing is long."""

    path: FsPath

    def add(self, checkpoint: BlockCheckpoint) -> None:
        self.path.write_child(checkpoint.path, b"")

    def remove(self, checkpoint: BlockCheckpoint) -> None:
        (self.path / checkpoint.path).remove_tree()

    def read_page(self, page: int) -> list[BlockCheckpoint]:
        folder = self.path / str(page) if page else self.path
        checkpoints = []
        for name in folder.listdir():
            if "_" in name and "." not in name:  # neither a subfolder nor a partial file
                block_name, *numbers = name.split("_")
                checksum, *counts = (int(number, _CHECKPOINT_BASE) for number in numbers)
                checkpoints.append(BlockCheckpoint(page, block_name, checksum, counts))
        return checkpoints

    def count_started_pages(self) -> int:
        """Return the number of pages up to the last one that has a checkpoint."""
        return max((int(name) + 1 if name.isdecimal() else 1 for name in self.path.listdir()), default=0)


class BlockOutput(NamedTuple):
    dims: Dims  # in the order in which the target stores them
    writer: ArrayWriter
    whole_region: Region  # of the variable. A block takes all of a dimension that only this output has


@dataclass(frozen=True)
class BlockTask:
    """What is done with each block of a variable group. Every task carries it to a worker, so it holds no data."""

    input_dims: Mapping[Hashable, Dims]  # by variable, in the order in which `write` gets the arrays
    outputs: Mapping[Hashable, BlockOutput]
    checkpoints: CheckpointFolder
    target_name: str
    recipe: Recipe | None = None  # None copies the inputs
    labels: Mapping[Hashable, xr.Variable] = field(default_factory=dict)  # of the matrix dimensions
    extra_names: Collection[Hashable] = ()  # the inputs that are the recipe's `extras`
    token: str = field(default_factory=lambda: uuid.uuid4().hex)  # makes the keys of its tasks unique

    def write(self, page: int, block_name: str, region: Region, *arrays: np.ndarray) -> None:
        """Compute the outputs of a block, write them, and add the checkpoint."""
        variables = {
            name: xr.Variable(dims, array)
            for (name, dims), array in zip(self.input_dims.items(), arrays, strict=True)
        }
        counts = []
        if self.recipe is not None:
            extras = {name: variables.pop(name) for name in self.extra_names}
            labels = xr.Coordinates(self.labels, indexes={})  # xarray would copy an index in each operation
            variables = self.recipe.apply(xr.Dataset(variables, labels), extras, region)
            counts = count_flags(variables[STATUS].values, flags=list(FLAG_NAMES)).ravel().tolist()

        keys = self.get_output_keys(region)
        with wrap_write_errors(self.target_name):
            checksum = _combine_checksums(
                output.writer.write(keys[name], variables[name].transpose(*output.dims).values)
                for name, output in self.outputs.items()
            )
            self.checkpoints.add(BlockCheckpoint(page, block_name, checksum, counts))

    def verify(self, checkpoint: BlockCheckpoint, region: Region) -> None:
        """Remove a checkpoint if its chunks differ from what was written, as they may after a power cut."""
        keys = self.get_output_keys(region)
        with wrap_write_errors(self.target_name):
            checksums = (output.writer.read_checksums(keys[name]) for name, output in self.outputs.items())
            if _combine_checksums(checksums) != checkpoint.checksum:
                self.checkpoints.remove(checkpoint)

    def get_output_keys(self, region: Region) -> dict[Hashable, tuple[slice, ...]]:
        """Return where a block lies in each output array."""
        return {
            name: tuple(region.get(dim, output.whole_region[dim]) for dim in output.dims)
            for name, output in self.outputs.items()
        }

    def __dask_tokenize__(self) -> str:
        return self.token

    def __reduce__(self) -> tuple[Callable[[bytes], BlockTask], tuple[bytes]]:
        # It is pickled once, the scheduler only passes the bytes on, and each worker unpickles them once.
        return _unpickle_block_task, (self.pickled_fields,)

    @cached_property
    def pickled_fields(self) -> bytes:
        import cloudpickle  # for a user's function that a worker cannot import

        return cloudpickle.dumps([getattr(self, each.name) for each in fields(self)])


@lru_cache(16)
def _unpickle_block_task(pickled_fields: bytes) -> BlockTask:
    task = BlockTask(*pickle.loads(pickled_fields))
    vars(task)["pickled_fields"] = pickled_fields
    return task


def _combine_checksums(checksums: Iterable[list[int]]) -> int:
    return zlib.crc32(repr(list(checksums)).encode())


@dataclass(frozen=True)
class VariableGroup:
    """Lazy variables that are processed together, block by block."""

    name: str
    inputs: Mapping[Hashable, xr.Variable]
    tiles: Tiling  # its blocks, in the region of the target that it fills
    task: BlockTask

    def get_averaging(self, name: Hashable) -> Averaging:
        """Return the windows that lie between an input and the target."""
        recipe = self.task.recipe
        return _NO_AVERAGING if recipe is None or name in self.task.extra_names else recipe.averaging

    def count_bytes(self, region: Region) -> int:
        """Return the size of the inputs for a region, without the margin of a smoothing window."""
        nbytes = 0
        for name, variable in self.inputs.items():
            sizes = self.get_averaging(name).to_source_shape(region_sizes(region))
            nbytes += variable.dtype.itemsize * prod(sizes[dim] for dim in variable.dims)
        return nbytes


class Block(NamedTuple):
    """The part of a `VariableGroup` that one task writes."""

    group: VariableGroup
    page: int
    name: str
    region: Region  # in the target

    @property
    def nbytes(self) -> int:
        return self.group.count_bytes(self.region)

    def make_write_task(self, graphs: TaskIndex, slicing_tasks: Graph) -> Task:
        """Return the task that writes this block. Tasks that slice its inputs are added to `slicing_tasks`."""
        from dask.task_spec import DataNode, Task

        offset = {dim: span.start for dim, span in self.group.tiles.region.items()}
        in_source = {
            dim: slice(span.start - offset[dim], span.stop - offset[dim]) for dim, span in self.region.items()
        }
        inputs = [
            graphs.make_region_argument(
                variable, self.group.get_averaging(name).get_source_region(in_source), slicing_tasks
            )
            for name, variable in self.group.inputs.items()
        ]
        key = (f"mueller-{self.group.name}-{self.group.task.token}", self.name)
        return Task(key, self.group.task.write, self.page, self.name, DataNode(None, self.region), *inputs)

    def make_verify_task(self, checkpoint: BlockCheckpoint) -> Task:
        from dask.task_spec import DataNode, Task

        key = (f"mueller-verify-{self.group.task.token}", checkpoint.path)
        return Task(key, self.group.task.verify, DataNode(None, checkpoint), DataNode(None, self.region))
