"""From a source and the target that it continues to the plan for the new part."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core.chunking import check_chunks
from xr_mueller._errors import format_names, warn
from xr_mueller._ops.noise import AUTO, NOISE, noise_tolerance
from xr_mueller._ops.partial import MISFIT
from xr_mueller._pipeline.append import select as new_part
from xr_mueller._pipeline.append.schema import Growth
from xr_mueller._pipeline.append.select import Held
from xr_mueller._pipeline.append.verify import HeldFrames
from xr_mueller._pipeline.fingerprint import Stamps, read_current_note
from xr_mueller._pipeline.plan import Plan
from xr_mueller._pipeline.recipe import STATUS, Recipe
from xr_mueller._pipeline.source import Source
from xr_mueller._pipeline.target import Target
from xr_mueller._pipeline.writers.zarr_chunks import compression_of

Planner = Callable[[xr.Dataset, Recipe, Any, Held], Plan]  # the third is the chunks


class Appending:
    """`growth` is that of the new part. If nothing is new, `added` is 0, and the last label stands in for it."""

    def __init__(
        self, source: Source, ds: xr.Dataset, target: Target, recipe: Recipe, chunks: Any, planner: Planner
    ) -> None:
        assert target.append is not None
        self.source, self.ds, self.dim = source, ds, target.append
        self.held = held = Held(target.place, self.dim)
        self.recipe, self.planner = self._keep_completion(recipe), planner
        self.note = read_current_note(target.place)
        if not set(source.known_marks) <= set(self.note.files):
            raise held.refusal("it has been replaced a moment ago", "Run again.")
        if source.skipped and held.consolidated_length() != held.length:  # and so its note may be too
            raise held.refusal(
                "its consolidated metadata is out of date", "Run zarr.consolidate_metadata on it."
            )
        self._adopt_storage(target, chunks)
        if recipe.tol is AUTO and NOISE.name not in ds.variables:
            raise held.refusal(
                "the estimate of noise='auto' would change with each part", self._level_advice()
            )
        if not (size := ds.sizes[self.dim]):
            raise held.refusal(f"the source is empty along {self.dim!r}", "Check the source.")
        positions = new_part.find_in_target(ds, held)
        new_frames = np.flatnonzero(positions < 0)
        self.added = len(new_frames)
        self.start = int(new_frames[0]) if self.added else size
        by_files = new_part.named_by_files(ds, source)
        plan = self._plan(new_frames if self.added else np.array([size - 1]))
        self.growth = Growth(
            plan,
            held,
            whole=not source.skipped and size - self.added == held.length,
            single=size == max(1, len(source.named)),
            records_options=self.note.records_options,
        )
        HeldFrames(source, ds, held, self.note, positions, self._plan, by_files).check()
        if self.growth.unchecked_options and self.added:
            warn(
                f"{target.place.name!r} does not record the values of {format_names(self.growth.unchecked_options)}. "
                "They are taken to be those of this run. If they were not, write the target anew."
            )

    def _plan(self, frames: np.ndarray) -> Plan:
        part = new_part.part_of(self.ds, self.dim, frames, None, self.source.name)
        tol = new_part.along_part(self.recipe.tol, self.ds, part, self.dim, frames)
        return self.planner(part, replace(self.recipe, tol=tol), None, self.held)

    def _keep_completion(self, recipe: Recipe) -> Recipe:
        """Some releases completed at the default misfit whatever the noise. Such a target goes on in that way."""
        if self.held.raw[STATUS].attrs.get("complete") == MISFIT:
            return replace(recipe, complete_at_noise=False)
        return recipe

    def _level_advice(self) -> str:
        """How to name the tolerance that the target has."""
        tol = self.held.raw[STATUS].attrs.get("tolerance")
        if self.recipe.complete_at_noise and isinstance(tol, float):
            return f"Give its noise, {tol / noise_tolerance(1.0)}, with noise=, or --noise."
        return f"Give its tolerance, {tol}, with tol=, or --tol."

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

    def graft(self) -> dict[str, Any]:
        """As `Staging.complete` takes it."""
        return {"before": self.held.digest, "replaced": list(self.growth.replaced)}

    def spare(self, stamps: Stamps) -> None:
        """Tell which files of the source are not read, and so need not be watched."""
        if len(self.source.named) == 1:
            folder = "/".join(filter(None, [self.source.named[0].path, *stamps.group.split("/")]))
            stamps.unread = new_part.unread_before(self.ds, self.dim, max(0, self.start - 1), folder)
