"""The third stage of a run: write the blocks that the staging folder lacks, and verify those of an earlier run."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Self

import xarray as xr

from xr_mueller._core.chunking import ChunkShape, Tiling, full_region
from xr_mueller._core.counts import FLAG_NAMES
from xr_mueller._core.graphs import needs_rechunk
from xr_mueller._core.layout import split_variables
from xr_mueller._errors import MuellerError, logger
from xr_mueller._io.lazy import rechunk
from xr_mueller._pipeline.append.commit import AppendCommit
from xr_mueller._pipeline.batch import Batch
from xr_mueller._pipeline.blocks import (
    Block,
    BlockCheckpoint,
    BlockOutput,
    BlockTask,
    VariableGroup,
)
from xr_mueller._pipeline.executors import Executor
from xr_mueller._pipeline.fingerprint import PathFilter
from xr_mueller._pipeline.plan import Plan
from xr_mueller._pipeline.progress import show_progress
from xr_mueller._pipeline.recipe import Recipe
from xr_mueller._pipeline.target import Target
from xr_mueller._pipeline.tasks import TaskBatches, make_batch, merge_pages
from xr_mueller._pipeline.transaction import WriteTransaction
from xr_mueller._pipeline.writers import Writer, wrap_write_errors


@dataclass(frozen=True)
class WritePlan:
    """What a planner hands to the later stages. All fields but the first two are for an append."""

    plan: Plan
    open_writer: Callable[..., Writer]  # takes the work folder and `on_cluster`
    # How the result is joined to the target. None replaces the target.
    append_commit: AppendCommit | None = None
    # Whether the target holds all frames already. `plan` is then that of the last frame, and is not written.
    is_up_to_date: bool = False
    # Tells the files of the source that this run does not read, and which may therefore change.
    is_unread: PathFilter | None = None
    # For the manifest: the ids of the files that the target holds already, and a sample of the new last frame.
    known_file_ids: Sequence[str] = ()
    last_frame: dict[str, list[float]] = field(default_factory=dict)
    existing_names: Sequence[str] = ()  # of the variables that the target has already

    @classmethod
    def for_new_target(cls, plan: Plan, target: Target) -> Self:
        return cls(plan, partial(target.format.load_writer(), plan, target))


def make_task_batches(
    plan: Plan, writer: Writer, transaction: WriteTransaction, *, on_cluster: bool, single_graph: bool
) -> TaskBatches:
    """Connect each step of the plan to the writer, and divide it into blocks."""
    groups = []
    was_rechunked = False
    for work in _list_work(plan, writer):
        inputs = dict(work.inputs)
        for name, variable in work.inputs.items():
            shape = work.block_shape
            if work.recipe is not None and name not in work.extra_names:
                shape = work.recipe.averaging.to_source_shape(shape)
            if needs_rechunk(variable, shape):
                data = rechunk(variable, shape, force_tasks=not on_cluster)
                inputs[name] = variable.copy(deep=False, data=data)
                was_rechunked = True
        groups.append(_make_variable_group(work._replace(inputs=inputs), plan, writer, transaction))
    # After a rechunk, every block may depend on every chunk, which only one graph can hold.
    return TaskBatches(groups, single_graph=single_graph or was_rechunked)


class _Work(NamedTuple):
    """One step of a plan: the filter, or the copy of some variables that have the same blocks."""

    name: str
    inputs: Mapping[Hashable, xr.Variable]
    output_names: Sequence[Hashable]
    block_shape: ChunkShape
    recipe: Recipe | None  # None for a copy
    labels: Mapping[Hashable, xr.Variable]  # of the dimensions of the matrix
    extra_names: Sequence[Hashable] = ()  # see `BlockTask`


def _list_work(plan: Plan, writer: Writer) -> Iterator[_Work]:
    step = plan.filter
    if step is not None and all(step.inputs.sizes.values()):
        matrices, labels = split_variables(step.inputs)
        inputs = {**matrices, **step.extras}
        yield _Work(
            "filter", inputs, step.output_names, step.block_shape, step.recipe, labels, list(step.extras)
        )
    for number, (names, block_shape) in enumerate(plan.copies):
        encoded = {name: xr.Variable(tuple(block_shape), writer.encoded[name]) for name in names}
        yield _Work(f"copy{number}", encoded, names, block_shape, recipe=None, labels={})


def _make_variable_group(
    work: _Work, plan: Plan, writer: Writer, transaction: WriteTransaction
) -> VariableGroup:
    """Return the blocks of one step, with the task that reads, processes and writes one block."""
    task = BlockTask(
        input_dims={name: variable.dims for name, variable in work.inputs.items()},
        outputs={
            name: BlockOutput(
                plan.get_stored_dims(name),
                writer.get_array_writer(name),
                full_region(plan.template.variables[name].sizes),
            )
            for name in work.output_names
        },
        checkpoints=transaction.checkpoints,
        target_name=transaction.target.path.display_name,
        recipe=work.recipe,
        labels=work.labels,
        extra_names=work.extra_names,
    )
    sizes = {dim: size for variable in work.inputs.values() for dim, size in variable.sizes.items()}
    if work.recipe is not None:
        sizes |= work.recipe.averaging.target_sizes
    region = {}
    for dim in work.block_shape:
        start = plan.offset.get(dim, 0)
        region[dim] = slice(start, start + sizes[dim])
    return VariableGroup(work.name, work.inputs, Tiling(region, work.block_shape), task)


def write_missing_blocks(
    batches: TaskBatches, transaction: WriteTransaction, executor: Executor, *, progress: bool
) -> None:
    """Write every block that has no valid checkpoint.

    A resumed run first goes on where the last one stopped. It verifies the pages before that only afterwards, which
    takes as long as reading them. So a job that gets a few hours at a time makes progress in each.
    """
    with wrap_write_errors(transaction.target.path.display_name):
        n_started = transaction.checkpoints.count_started_pages() if transaction.is_resumed else 0
    n_started = min(n_started, batches.n_pages)
    logger.info(
        "Writing (blocks: %d, bytes: %d, pages: %d, pages that an earlier run started: %d)",
        batches.n_blocks,
        batches.nbytes,
        batches.n_pages,
        n_started,
    )
    page_writer = _PageWriter(batches, transaction, executor, progress, n_started)
    last_started = max(0, n_started - 1)
    for pages in (range(last_started, batches.n_pages), range(last_started)):
        if pages:
            page_writer.verify(range(pages.start, min(pages.stop, n_started)))
            page_writer.write(pages)


@dataclass(frozen=True)
class _PageWriter:
    """Runs the tasks of a range of pages. It lists only one page at a time."""

    batches: TaskBatches
    transaction: WriteTransaction
    executor: Executor
    progress: bool
    n_started: int  # the pages from this number on have no checkpoints

    def verify(self, pages: range) -> None:
        """Remove the checkpoints whose chunks are damaged."""
        if not pages:
            return

        def iter_batches(min_tasks: int) -> Iterator[Batch]:
            for pairs in merge_pages(map(self._list_written_blocks, pages), min_tasks):
                tasks = [block.make_verify_task(checkpoint) for block, checkpoint in pairs]
                yield make_batch(tasks, [block for block, _ in pairs])

        total = sum(map(self.batches.count_page_bytes, pages)) if self.progress else None
        with show_progress(self.progress, total=total, label="checking") as advance:
            self.executor.run(iter_batches, partial(self._report_task, advance))

    def write(self, pages: range) -> None:
        total = self.batches.nbytes
        missing = self._count_missing_bytes(pages) if self.progress else 0
        iter_batches = partial(self.batches.iter_write_batches, map(self._list_missing_blocks, pages))
        with show_progress(missing > 0, total=total, initial=total - missing) as advance:
            self.executor.run(iter_batches, partial(self._report_task, advance))

    def _count_missing_bytes(self, pages: range) -> int:
        started = range(pages.start, min(pages.stop, self.n_started))
        missing = sum(block.nbytes for page in started for block in self._list_missing_blocks(page))
        if pages.stop > self.n_started:
            missing += self.batches.nbytes - sum(map(self.batches.count_page_bytes, range(self.n_started)))
        return missing

    def _read_checkpoints(self, page: int) -> list[BlockCheckpoint]:
        if page >= self.n_started:
            return []
        with wrap_write_errors(self.transaction.target.path.display_name):
            return self.transaction.checkpoints.read_page(page)

    def _list_written_blocks(self, page: int) -> list[tuple[Block, BlockCheckpoint]]:
        blocks = {block.name: block for block in self.batches.iter_blocks(page)}
        return [(blocks[checkpoint.block_name], checkpoint) for checkpoint in self._read_checkpoints(page)]

    def _list_missing_blocks(self, page: int) -> list[Block]:
        written = {checkpoint.block_name for checkpoint in self._read_checkpoints(page)}
        return [block for block in self.batches.iter_blocks(page) if block.name not in written]

    def _report_task(self, advance: Callable[[int], object], nbytes: int) -> None:
        self.transaction.target_lock.raise_if_lost()
        advance(nbytes)


def count_written_flags(batches: TaskBatches, writer: Writer, transaction: WriteTransaction) -> list[int]:
    """Return the number of each status flag in all blocks. Raise if a block lacks its checkpoint or a chunk."""
    checkpoints = transaction.checkpoints
    totals = [0] * len(FLAG_NAMES)
    n_incomplete = 0
    writer.list_chunks()
    for page in range(batches.n_pages):
        counts = {checkpoint.block_name: checkpoint.counts for checkpoint in checkpoints.read_page(page)}
        for block in batches.iter_blocks(page):
            keys = block.group.task.get_output_keys(block.region)
            if block.name not in counts or not all(writer.has_chunk(name, key) for name, key in keys.items()):
                n_incomplete += 1
                continue
            for index, count in enumerate(counts[block.name]):
                totals[index] += count
    if n_incomplete:
        raise MuellerError(
            f"{n_incomplete} blocks were written, but are not in {transaction.staging.quoted_name}. "
            "Check that all workers share that folder and nothing else uses it, and run again."
        )
    return totals
