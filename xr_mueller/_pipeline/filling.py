"""Write the blocks that a store under construction lacks, and check those that an earlier run has left."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from xr_mueller._core.counts import FLAGS
from xr_mueller._errors import MuellerError
from xr_mueller._pipeline import executors
from xr_mueller._pipeline.checkpoints import Receipt, Receipts
from xr_mueller._pipeline.tasks import Batch, Block, Pages, batch_of, in_batches
from xr_mueller._pipeline.transaction import Staging, wrap_write_errors
from xr_mueller._pipeline.writers.base import Sink


class Filling:
    """Nothing here lists more than a page at a time. The pages from `begun` on are untouched."""

    def __init__(self, pages: Pages, receipts: Receipts, staging: Staging, machine: Any, show: bool) -> None:
        self.pages, self.staging, self.machine, self.show = pages, staging, machine, show
        self.receipts = receipts
        self.writing = partial(wrap_write_errors, staging.target.place.name)
        with self.writing():
            self.begun = min(len(pages), self.receipts.pages_begun())

    def run(self) -> None:
        """Go on where the last run stopped. What lies before is checked afterwards, which takes as long as
        reading it: so a job that is given a few hours at a time gets on in each."""
        stopped = max(0, self.begun - 1)
        for stretch in (range(stopped, len(self.pages)), range(stopped)):
            if stretch:
                self._check(range(stretch.start, min(stretch.stop, self.begun)))
                self._write(stretch)

    def _left(self, page: int) -> list[Receipt]:
        with self.writing():
            return self.receipts.of_page(page) if page < self.begun else []

    def _missing(self, page: int) -> list[Block]:
        done = {receipt.block for receipt in self._left(page)}
        return [block for block in self.pages.blocks(page) if block.name not in done]

    def _check(self, stretch: range) -> None:
        def pairs(page: int) -> list[tuple[Block, Receipt]]:
            blocks = {block.name: block for block in self.pages.blocks(page)}
            return [(blocks[receipt.block], receipt) for receipt in self._left(page)]

        def batches(least: int) -> Iterator[Batch]:
            for batch in in_batches(map(pairs, stretch), least):
                yield batch_of([block.checking(r) for block, r in batch], [block for block, _ in batch])

        if stretch:
            total = sum(map(self.pages.nbytes_of, stretch)) if self.show else None
            with executors.progress_bar(self.show, "B", total, label="checking") as bar:
                self.machine.run(batches, partial(self._advance, bar))

    def _write(self, stretch: range) -> None:
        total, missing = self.pages.nbytes, 0
        if self.show:
            missing = sum(b.nbytes for page in stretch if page < self.begun for b in self._missing(page))
            if stretch.stop > self.begun:
                missing += total - sum(map(self.pages.nbytes_of, range(self.begun)))
        with executors.progress_bar(missing > 0, "B", total, total - missing) as bar:
            self.machine.run(
                partial(self.pages.writing, map(self._missing, stretch)), partial(self._advance, bar)
            )

    def _advance(self, bar: Any, weight: int) -> None:
        self.staging.claim.check(ask=False)
        bar.update(weight)

    def counts(self, sink: Sink) -> list[int]:
        """Of each flag in all blocks. Refuses if one lacks its receipt or a chunk."""
        counts, lacking = [0] * len(FLAGS), 0
        sink.survey()
        for page in range(len(self.pages)):
            found = {receipt.block: receipt.counts for receipt in self.receipts.of_page(page)}
            for block in self.pages.blocks(page):
                keys = block.sweep.step.keys(block.region)
                if block.name not in found or not all(sink.holds(name, key) for name, key in keys.items()):
                    lacking += 1
                elif found[block.name]:
                    counts = [a + b for a, b in zip(counts, found[block.name], strict=True)]
        if lacking:
            raise MuellerError(
                f"{lacking} blocks were written, but are not in {self.staging.place.name!r}. "
                "Check that all workers share that folder and nothing else uses it, and run again."
            )
        return counts
