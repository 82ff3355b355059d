"""One run, from opening the source to putting the target in place."""

import hashlib
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

import xarray as xr

from xr_mueller._cube.counting import FLAGS
from xr_mueller._cube.declare import MUELLER
from xr_mueller._cube.kinds import fingerprint
from xr_mueller._cube.labelled import Cube
from xr_mueller._errors import MuellerError
from xr_mueller._ops.estimate_noise import NOISE, automatic
from xr_mueller._ops.noise_tolerance import AUTO
from xr_mueller._pipeline import progress
from xr_mueller._pipeline.blocks import Sweep, read_receipts, task_graph, verifying_graph
from xr_mueller._pipeline.machines import Runner, Threads
from xr_mueller._pipeline.plan import Plan
from xr_mueller._pipeline.recipe import Recipe
from xr_mueller._pipeline.sinks import Sink
from xr_mueller._pipeline.source import Source
from xr_mueller._pipeline.staging import Staging, writing
from xr_mueller._pipeline.stamps import Stamps, refuse_change, stamps_of
from xr_mueller._pipeline.target import Target
from xr_mueller._places.place import Place
from xr_mueller._version import __version__

_STAGING = 2  # changes with the form of the receipts, or of what they vouch for


def run(source: Source, target: Target, recipe: Recipe | None, chunks: Any, runner: Runner) -> xr.Dataset:
    """Write the source to the target, through the recipe if there is one. Returns the recipe's counts."""
    stamps = stamps_of(source)  # before the source is opened, so that no later change goes unseen
    with ExitStack() as stack:
        ds = stack.enter_context(source.open(chunks))
        if recipe and source.has_chosen(ds):
            recipe = replace(recipe, var=MUELLER.name if source.camera else None, dims=None)
        machine = stack.enter_context(runner.start(needs_cluster=source.needs_cluster))
        cluster = None if isinstance(machine, Threads) else machine
        scheduler = cluster.client if cluster and source.needs_cluster else "synchronous"
        settled, estimate = _with_noise(recipe, ds, machine)
        plan = Plan(ds, settled, chunks, scheduler, anywhere=not cluster)
        job = _job_name(source, stamps, target, recipe, plan)
        staging = Staging(target)
        stack.enter_context(staging.taken(job))
        if staging.counts is None:
            if cluster:
                cluster.require(
                    [place.path for place in (*source.named, staging.place / "run.json") if place.local]
                )
            counts = _write(plan, staging, machine, runner.progress, lambda: refuse_change(source, stamps))
            ds.close()  # Windows moves nothing while a file in it is open
            with writing(target.place.name):
                staging.complete(counts)
        counted = plan.summary(staging.counts or ()) if recipe else xr.Dataset()
        return counted if estimate is None else counted.assign({NOISE.name: ((), estimate, NOISE.attrs())})


def _with_noise(recipe: Recipe | None, ds: xr.Dataset, machine: Any) -> tuple[Recipe | None, float | None]:
    """The recipe with the tolerance that ``noise="auto"`` stands for, and the noise, if that was estimated."""
    if recipe is None or recipe.tol is not AUTO:
        return recipe, None
    with progress.bar(False, "task") as bar:
        tol, estimate = automatic(Cube(ds, recipe.var, recipe.dims), lambda *lazy: machine.compute(lazy, bar))
    return replace(recipe, tol=tol), estimate


def _job_name(
    source: Source, stamps: Stamps | None, target: Target, recipe: Recipe | None, plan: Plan
) -> str | None:
    """A digest of all that decides the chunks. Only runs with the same one share their work."""
    tol, camera = recipe and recipe.tol, source.camera.digest() if source.camera else ""
    if stamps is None or camera is None or target.netcdf or getattr(tol, "chunks", None) is not None:
        return None
    digest = hashlib.sha256(repr(sorted(stamps.items())).encode())
    if isinstance(tol, xr.DataArray):
        digest.update(fingerprint(tol))
    reading = (
        [place.path for place in source.places],
        sorted(source.options.items()),
        camera,
        source.grid and source.grid.labels,
    )
    storing = target.compression, target.zarr_format, plan.chunks, plan.copies
    digest.update(repr((__version__, _STAGING, reading, plan.recipe, storing)).encode())
    return digest.hexdigest()


def _write(plan: Plan, staging: Staging, machine: Any, show: bool, check_source: Any) -> list[int]:
    """Write the blocks that are missing, and make the result whole. Returns the counts of all blocks."""
    name, receipts = staging.target.place.name, staging.folder / "done"
    with ExitStack() as stack:
        with writing(name):
            sink = stack.enter_context(
                closing(_sink(plan, staging, cluster=not isinstance(machine, Threads)))
            )
            sweeps = plan.sweeps(sink, receipts, name)
            if left := read_receipts(receipts):
                graph, weights = verifying_graph(sweeps, left)
                with progress.bar(show, "B", sum(weights.values()), label="checking") as bar:
                    machine.run(graph, weights, bar.update)
            done = _finished(sweeps, sink, receipts)
        graph, weights = task_graph(sweeps, done)
        sizes = {block: sweep.nbytes(region) for sweep in sweeps for block, region in sweep.blocks()}
        with progress.bar(show, "B", sum(sizes.values()), sum(sizes[block] for block in done)) as bar:

            def advance(weight: int) -> None:
                staging.claim.check(ask=False)
                bar.update(weight)

            if weights:
                machine.run(graph, weights, advance)
        check_source()
        with writing(name):
            staging.claim.check()
            done = _finished(sweeps, sink, receipts)
            if len(done) < len(sizes):
                raise MuellerError(
                    f"{len(sizes) - len(done)} blocks were written, but are not in {staging.place.name!r}. "
                    "Check that all workers share that folder and nothing else uses it, and run again."
                )
            sink.finish(machine)
    return [sum(counts[k] for counts in done.values() if counts) for k in range(len(FLAGS))]


def _sink(plan: Plan, staging: Staging, *, cluster: bool) -> Sink:
    if staging.target.netcdf:
        from xr_mueller._pipeline.netcdf_sink import NetcdfSink

        return NetcdfSink(plan, staging.target, staging.folder, cluster=cluster)
    from xr_mueller._pipeline.zarr_sink import ZarrSink

    return ZarrSink(plan, staging.target, staging.folder, cluster=cluster)


def _finished(sweeps: Sequence[Sweep], sink: Sink, folder: Place) -> dict[str, list[int]]:
    """The counts of the blocks that have a receipt, and whose chunks are all there."""
    receipts = {receipt.block: receipt.counts for receipt in read_receipts(folder)}
    sink.survey()
    return {
        block: receipts[block]
        for sweep in sweeps
        for block, region in sweep.blocks()
        if block in receipts
        and all(
            sink.holds(name, tuple(region[d] for d in dims)) for name, (dims, _) in sweep.step.outputs.items()
        )
    }
