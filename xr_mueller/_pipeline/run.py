"""One run, from opening the source to putting the target in place."""

from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xr_mueller._core.counts import FLAGS, get_totals
from xr_mueller._core.cube import Cube
from xr_mueller._core.operation import MUELLER
from xr_mueller._errors import warn
from xr_mueller._ops.noise import AUTO, NOISE, resolve_auto_noise
from xr_mueller._pipeline import executors, manifest
from xr_mueller._pipeline.checkpoints import Receipts
from xr_mueller._pipeline.executors import Runner, Threads
from xr_mueller._pipeline.filling import Filling
from xr_mueller._pipeline.fingerprint import Stamps
from xr_mueller._pipeline.options import Form, find_lazy_arrays, to_json
from xr_mueller._pipeline.plan import Plan
from xr_mueller._pipeline.provenance import record_options, without_detected_layout
from xr_mueller._pipeline.recipe import TOLERANCE, Recipe
from xr_mueller._pipeline.source import Source
from xr_mueller._pipeline.target import Target
from xr_mueller._pipeline.transaction import Staging, wrap_write_errors
from xr_mueller._pipeline.writers.base import Sink
from xr_mueller._version import __version__

if TYPE_CHECKING:
    from xr_mueller._pipeline.append.plan import Appending
    from xr_mueller._pipeline.append.select import Held

APPENDED = "appended"
_STAGING = 4  # changes with the form of the receipts, or of what they vouch for


def canonical_options(source: Source) -> Form:
    """The canonical form of the options, with the calibration and the dark signal by their values."""
    options = source.options
    if source.camera:
        options = replace(options, **source.camera.options_by_value(options.append))
    return options.to_form()


def order_digest(source: Source, form: Form, *, filtering: bool) -> str | None:
    """A digest of what was asked for: the source's paths and every option. None if nothing identifies an option."""
    given_by_files = set(source.camera.facts) if source.camera else set()  # their stamps show a change
    if find_lazy_arrays(form) - given_by_files:
        return None
    command, paths = "filter" if filtering else "convert", [place.path for place in source.places]
    return manifest.digest_of(command, paths, source.grid.labels if source.grid else None, to_json(form))


def numbers_of(counted: xr.Dataset) -> dict[str, Any]:
    """What a run has returned, as Python's numbers."""
    more = {name: counted[name].item() for name in (NOISE.name, APPENDED) if name in counted.data_vars}
    return (get_totals(counted) if counted.data_vars else {}) | more


class Run:
    """Writes the source to the target: through the recipe if it is `filtering`, and otherwise as it is.

    With `remember`, the target notes all by which a later run can tell that it has nothing to do.
    """

    def __init__(self, source: Source, target: Target, *, filtering: bool, remember: bool = False) -> None:
        self.source, self.target, self.chunks = source, target, source.options.chunks
        self.recipe = Recipe.from_options(source.options) if filtering else None
        self.form = canonical_options(source)
        self.remember, self.order = remember, order_digest(source, self.form, filtering=filtering)
        # Of a store that grows, only the new part is looked at.
        self.stamps = Stamps(source, many=0 if target.append and len(source.named) == 1 else None)
        self.staging = Staging(target)
        self.appending: Appending | None = None
        self.estimate: float | None = None

    def on(self, runner: Runner) -> xr.Dataset:
        """Returns the counts of the recipe."""
        source, staging = self.source, self.staging
        with ExitStack() as stack:
            ds = stack.enter_context(source.open(self.chunks))
            self.machine = stack.enter_context(runner.start(needs_cluster=source.needs_cluster))
            self.cluster = None if isinstance(self.machine, Threads) else self.machine
            if self.target.append:
                stack.enter_context(staging.taken())
            plan = self._plan(ds)
            if self.appending and not self.appending.added:
                return self._counted(plan, [0] * len(FLAGS))
            if not self.target.append:
                stack.enter_context(staging.taken())
            staging.begin(self._job_name(plan), self.stamps, growing=bool(self.appending))
            if staging.counts is None:
                if self.cluster:
                    places = (*source.named, staging.place / "run.json")
                    self.cluster.require([place.path for place in places if place.is_local])
                last_frame = self._sample_last_frame(plan)
                while (counts := self._write(plan, runner.progress)) is None:
                    staging.start_again(self.stamps.start)
                ds.close()  # Windows moves nothing while a file in it is open
                with wrap_write_errors(self.target.place.name):
                    self._leave_note(plan, counts, last_frame)
                    staging.complete(counts, self.appending.graft() if self.appending else None)
            return self._counted(plan, staging.counts or [])

    def _plan(self, ds: xr.Dataset) -> Plan:
        source, target, recipe, chunks = self.source, self.target, self.recipe, self.chunks
        if recipe and source.has_chosen(ds):
            recipe = replace(recipe, var=MUELLER.name if source.camera else None, dims=None)
        elif recipe:
            self.form = without_detected_layout(self.form, ds, recipe.var, recipe.dims)
        if not (recipe and target.append):
            return self._plan_of(ds, recipe, chunks)
        from xr_mueller._pipeline.append import plan as appending
        from xr_mueller._pipeline.append import select as new_part

        ds = new_part.with_dimension(ds, target.append, source.name)
        self.staging.finish_earlier()
        if target.holds_store():
            self.appending = appending.Appending(source, ds, target, recipe, chunks, self._plan_of)
            self.appending.spare(self.stamps)
            return self.appending.growth.plan
        new_part.named_by_files(ds, source)
        ds = new_part.part_of(ds, target.append, np.arange(ds.sizes[target.append]), chunks, source.name)
        plan = self._plan_of(ds, recipe, chunks)
        if self.estimate is not None and plan.recipe:
            level = (
                f"the noise {self.estimate!r}" if recipe.complete else f"the tolerance {plan.recipe.tol!r}"
            )
            warn(f"The noise was estimated. To append to this target, give {level}.")
        return plan

    def _plan_of(
        self, ds: xr.Dataset, recipe: Recipe | None, chunks: Any, held: "Held | None" = None
    ) -> Plan:
        if recipe and recipe.tol is AUTO:
            with executors.progress_bar(False, "task") as bar:
                compute = partial(self.machine.compute, bar=bar)
                tol, self.estimate = resolve_auto_noise(
                    Cube(ds, recipe.var, recipe.dims), lambda *lazy: compute(lazy)
                )
            if (dim := self.target.append) and self.estimate is None and not tol.ndim:
                # The one noise of a single frame is the first of many, or continues them.
                many = ds.sizes[dim] == 1 if held is None else TOLERANCE in held.raw.variables
                tol = tol.expand_dims({dim: ds.sizes[dim]}) if many else tol
            recipe = replace(recipe, tol=tol)
        scheduler = self.cluster.client if self.cluster and self.source.needs_cluster else "synchronous"
        growing = None if held else self.target.append
        plan = Plan(ds, recipe, chunks, scheduler, anywhere=not self.cluster, growing=growing)
        if recipe:
            record_options(plan.template, self.form)
        return plan

    def _job_name(self, plan: Plan) -> str | None:
        """A digest of all that decides the chunks. Only runs with the same one share their work."""
        if self.order is None or (files := self.stamps.digest()) is None or self.target.netcdf:
            return None
        held = self.appending and self.appending.held.digest
        # Beside the options: what the plan has made of them, such as the tolerance from an estimated noise.
        history_entry = plan.recipe and plan.recipe.describe()
        return manifest.digest_of(
            __version__, _STAGING, self.order, files, history_entry, plan.chunks, plan.copies, held
        )

    def _write(self, plan: Plan, show: bool) -> list[int] | None:
        """Make the result whole, and return the counts of all blocks. None if those of an earlier run are stale."""
        staging, name = self.staging, self.target.place.name
        with ExitStack() as stack:
            with wrap_write_errors(name):
                sink = stack.enter_context(closing(self._sink(plan)))
                receipts = Receipts(staging.folder / "done")
                pages = plan.pages(sink, receipts, name, at_once=bool(self.cluster) and self.source.travels)
            (filling := Filling(pages, receipts, staging, self.machine, show)).run()
            if self.stamps.outdates(staging.since):
                return None
            with wrap_write_errors(name):
                staging.claim.check()
                counts = filling.counts(sink)
                sink.finish(self.machine)
        return counts

    def _sink(self, plan: Plan) -> Sink:
        target, folder, cluster = self.target, self.staging.folder, bool(self.cluster)
        if self.appending:
            from xr_mueller._pipeline.append.writer import GrowingSink

            return GrowingSink(self.appending.growth, target, folder, cluster=cluster)
        if target.netcdf:
            from xr_mueller._pipeline.writers.netcdf import NetcdfSink

            return NetcdfSink(plan, target, folder, cluster=cluster)
        from xr_mueller._pipeline.writers.zarr import ZarrSink

        return ZarrSink(plan, target, folder, cluster=cluster)

    def _sample_last_frame(self, plan: Plan) -> dict[str, list[float]]:
        """For a target that grows and lacks the matrices: values by which the next run knows the same series."""
        dim = self.target.append
        if not (dim and self.source.options.mask_only and plan.template.sizes[dim]):
            return {}
        from xr_mueller._pipeline.append.verify import sample_frame

        return {dim: sample_frame(plan, dim, -1)}

    def _leave_note(self, plan: Plan, counts: list[int], last_frame: dict[str, list[float]]) -> None:
        if self.target.netcdf or not (self.recipe or self.remember):
            return
        record = None
        if self.remember:
            numbers = numbers_of(self._counted(plan, counts))
            record = manifest.RunRecord(self.order, self.stamps.digest(), self.staging.since, numbers)
        earlier_marks = self.appending.note.files if self.appending else []
        note = manifest.Note(
            files=list(dict.fromkeys([*earlier_marks, *filter(None, self.source.marks)])),
            labelled=sorted(str(dim) for dim in plan.template.dims if dim in plan.template.variables),
            run=record,
            records_options=bool(self.recipe),
            last_frame=last_frame,
        )
        manifest.write_note(self.staging.folder / "result", note)

    def _counted(self, plan: Plan, counts: list[int]) -> xr.Dataset:
        counted = plan.summary(counts) if self.recipe else xr.Dataset()
        if self.estimate is not None:
            counted[NOISE.name] = (), self.estimate, NOISE.attrs()
        if dim := self.target.append:
            added = self.appending.added if self.appending else plan.template.sizes[dim]
            counted[APPENDED] = (), added, {"long_name": f"number of labels added along {dim}", "units": "1"}
        return counted
