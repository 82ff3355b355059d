"""From a source and the target that it continues to the plan for the new part."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._ops.estimate_noise import NOISE
from xr_mueller._ops.noise_tolerance import AUTO
from xr_mueller._pipeline import new_part
from xr_mueller._pipeline.chunk_writer import compression_of
from xr_mueller._pipeline.growth import Growth
from xr_mueller._pipeline.held import Held
from xr_mueller._pipeline.known import known_marks
from xr_mueller._pipeline.plan import Plan
from xr_mueller._pipeline.recipe import STATUS, Recipe
from xr_mueller._pipeline.source import Source
from xr_mueller._pipeline.stamps import Stamps
from xr_mueller._pipeline.target import Target
from xr_mueller._sources.chunking import check_chunks
from xr_mueller._sources.lazy import loaded

Planner = Callable[[xr.Dataset, Recipe, Any, Held], Plan]  # the third is the chunks


class Appending:
    """`growth` is that of the new part. If nothing is new, `added` is 0, and the last label stands in for it."""

    def __init__(
        self, source: Source, ds: xr.Dataset, target: Target, recipe: Recipe, chunks: Any, planner: Planner
    ) -> None:
        assert target.append is not None
        self.source, self.ds, self.dim = source, ds, target.append
        self.held = held = Held(target.place, self.dim)
        self.recipe, self.planner = recipe, planner
        if source.known_marks and not set(source.known_marks) <= set(known_marks(target.place, self.dim)):
            raise held.refusal("it has been replaced a moment ago", "Run again.")
        if source.skipped and held.consolidated_length() != held.length:  # and so its note may be too
            raise held.refusal(
                "its consolidated metadata is out of date", "Run zarr.consolidate_metadata on it."
            )
        self._adopt_storage(target, chunks)
        if recipe.tol is AUTO and NOISE.name not in ds.variables:
            raise held.refusal(
                "the estimate of noise='auto' would change with each part",
                f"Give its tolerance, {held.raw[STATUS].attrs.get('tolerance')}, with tol=, or --tol.",
            )
        if not (size := ds.sizes[self.dim]):
            raise held.refusal(f"the source is empty along {self.dim!r}", "Check the source.")
        self.start = new_part.first_new(ds, held)
        self.added = size - self.start
        by_files = new_part.named_by_files(ds, source)
        whole, single = not source.skipped and self.start == held.length, size == max(1, len(source.named))
        plan = self._plan(slice(min(self.start, size - 1), size))
        self.growth = Growth(plan, held, whole=whole, single=single)
        if self.start and (by_files or self.dim not in ds.indexes):
            self._refuse_other_values(self.start - 1)

    def _plan(self, span: slice) -> Plan:
        part = new_part.part_of(self.ds, self.dim, span, None, self.source.name)
        tol = new_part.along_part(self.recipe.tol, self.ds, part, self.dim, span.start)
        return self.planner(part, replace(self.recipe, tol=tol), None, self.held)

    def _adopt_storage(self, target: Target, chunks: Any) -> None:
        held, status = self.held, self.held.raw.variables[STATUS]
        compression, cure = compression_of(status.encoding.get("compressors")), "Leave that option out."
        if target.asked_compression not in (None, compression):
            raise held.refusal(f"its compression is {compression}, not {target.asked_compression}", cure)
        if target.zarr_format < held.zarr_format:  # 3 is the default, and says nothing
            raise held.refusal(f"it is Zarr {held.zarr_format}, not {target.zarr_format}", cure)
        target.compression, target.zarr_format = compression, held.zarr_format
        for dim, size in check_chunks(chunks, {**self.ds.sizes, **held.raw.sizes}).items():
            if dim not in status.dims:
                continue
            # A plain run cuts the chunks that are asked for down to the length that the series then has.
            stored = min(held.chunks(STATUS)[dim], held.raw.sizes[dim])
            if size < stored or (size > stored and dim != self.dim):
                raise held.refusal(f"its chunks have {dim}={stored}, not {chunks[dim]}", cure)

    def _refuse_other_values(self, place: int) -> None:
        """A file name or a position says little. So the last frame that seems held is computed, and compared."""
        plan, dim, held = self._plan(slice(place, place + 1)), self.dim, self.held
        assert plan.recipe is not None
        there = (
            held.ds.indexes[dim].get_indexer_for(self.ds.indexes[dim][[place]])[0]
            if dim in held.ds.indexes
            else place
        )
        for name, new in plan.recipe.apply(plan.inputs).items():
            if name == STATUS or name in plan.inputs:
                old = held.ds.variables[name].isel({dim: [there]})
                close = (abs(new - old) <= 1e-5 * abs(old).max()) | (new.isnull() & old.isnull())
                if not np.all(loaded(close.all(), plan.scheduler).values):
                    raise held.refusal(
                        f"its frame {there} along {dim!r} is not that of the source, and no labels tell them apart",
                        f"Give the source a coordinate {dim!r}.",
                    )

    def graft(self) -> dict[str, Any]:
        """As `Staging.complete` takes it."""
        return {"before": self.held.digest, "replaced": list(self.growth.replaced)}

    def spare(self, stamps: Stamps) -> None:
        """Tell which files of the source are not read, and so need not be watched."""
        if len(self.source.named) == 1:
            folder = "/".join(filter(None, [self.source.named[0].path, *stamps.group.split("/")]))
            stamps.unread = new_part.unread_before(self.ds, self.dim, max(0, self.start - 1), folder)
