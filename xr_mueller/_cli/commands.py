"""The commands that write a store: ``filter``, ``convert`` and ``demo``."""

import os
import shlex
import subprocess
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

from xr_mueller._cli import report, terminal
from xr_mueller._cli import report as batches
from xr_mueller._cli.parser import READING, RUNNING, chosen
from xr_mueller._cli.reading import filter_options
from xr_mueller._core.counts import get_totals
from xr_mueller._core.formatting import escape_control_chars, format_source_name
from xr_mueller._core.operation import DEFAULT_TOL
from xr_mueller._errors import MuellerError, MuellerFileExistsError, format_names, redact
from xr_mueller._export import api
from xr_mueller._io.api import open_mueller
from xr_mueller._ops import diagnose
from xr_mueller._ops.noise import NOISE, automatic_tolerance, resolve_tolerance_or_auto
from xr_mueller._ops.phantom import phantom
from xr_mueller._pipeline.api import convert_store, filter_store
from xr_mueller._pipeline.batch import Batch, Outcome
from xr_mueller._pipeline.executors import Runner
from xr_mueller._pipeline.job import Job
from xr_mueller._pipeline.run import APPENDED, numbers_of

# ---
# The commands that write a store: ``filter``, ``convert`` and ``demo``.


_DEMO_TITLE = "Synthetic tissue phantom, made by xr-mueller demo"


def filter(options: Namespace) -> None:
    job = _job(options, filtering=True)
    if options.each:
        _each(options, job, report.settings(options, job.options.tolerance), options.json)
        return
    summary = job.run(options.source, options.target).on(Runner(**chosen(options, *RUNNING)))
    counts = numbers_of(summary)
    used = _used(options, counts.pop(NOISE.name, None))
    _print(options.source, options.target, counts, used, options.json, options.append)
    if counts["total"] and counts["no_data"] == counts["total"]:
        terminal.note("warning: No matrix has all sixteen elements. 'xr-mueller check' says what is missing.")
    elif (counts["nonphysical_fraction"] or 0) >= diagnose.MOST:
        terminal.note("warning: At least half of the matrices fail. 'xr-mueller check' looks for the cause.")


def convert(options: Namespace) -> None:
    job = _job(options, filtering=False)
    if options.each:
        _each(options, job, {}, False)
        return
    job.run(options.source, options.target).on(Runner(**chosen(options, *RUNNING)))
    terminal.show(f"Wrote {escape_control_chars(redact(options.target))}")


def demo(options: Namespace) -> None:
    folder = Path(options.folder).expanduser()
    source, target = str(folder / "phantom.zarr"), str(folder / "clean.zarr")
    for store in (source, target):
        if os.path.lexists(store) and not (options.overwrite or _is_demo(store)):
            raise MuellerFileExistsError(
                f"{store!r} exists, and no demo made it. Name another folder, or give --overwrite."
            )
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise MuellerError(
            f"Cannot make the folder {str(folder)!r}: {error.strerror}. Name another: xr-mueller demo DIR."
        ) from error
    convert_store(phantom().assign_attrs(title=_DEMO_TITLE), source, overwrite=True)
    counts = get_totals(filter_store(source, target, overwrite=True))
    _print([source], target, counts, report.settings(options, DEFAULT_TOL), options.json)
    if not options.json:
        join = subprocess.list2cmdline if os.name == "nt" else shlex.join
        steps = [
            ["check", source, "--by", "wavelength", "--plot", str(folder / "quality.png")],
            ["filter", source, str(folder / "maps.zarr"), "--repair", "--add", "lu_chipman"],
        ]
        terminal.show("\n".join(["\nTry next:", *(f"  {join([terminal.PROGRAM, *step])}" for step in steps)]))


def _is_demo(store: str) -> bool:
    with suppress(MuellerError), open_mueller(store) as ds:
        return ds.attrs.get("title") == _DEMO_TITLE
    return False


def _job(options: Namespace, *, filtering: bool) -> Job:
    access = chosen(options, "overwrite", "storage_options", "target_options")
    return Job(filter_options(options), filtering, **access)


def _used(options: Namespace, estimate: float | None) -> dict[str, Any]:
    tol = (
        resolve_tolerance_or_auto(options.tol, options.noise)
        if estimate is None
        else automatic_tolerance(estimate)
    )
    return report.settings(options, tol, estimate)


def _each(options: Namespace, job: Job, used: dict[str, Any], json: bool) -> None:
    def record(outcome: Outcome) -> dict[str, Any]:
        found = {"source": outcome.source, "result": outcome.result}
        if outcome.error:
            return found | {"error": outcome.error}
        test = _used(options, outcome.counts.get(NOISE.name)) if job.filtering else {}
        return found | outcome.counts | test | {"target": outcome.target}

    outcomes = Batch(options.source, options.target, job).outcomes(Runner(**chosen(options, *RUNNING)))
    batches.show(map(record, outcomes), used, json)


def _print(
    sources: list[str],
    target: str,
    counts: dict[str, Any],
    used: dict[str, Any],
    json: bool,
    dim: str | None = None,
) -> None:
    target = redact(target)
    if json:
        terminal.show(report.as_json(counts | used | {"target": target}))
    elif dim and not counts[APPENDED]:
        terminal.show(
            f"Nothing is new along {escape_control_chars(dim)}: {escape_control_chars(target)} holds it all"
        )
    else:
        head = f"{format_source_name(sources)}: {report.described_test(used)}"
        done = f"Appended {counts[APPENDED]:,} along {escape_control_chars(dim)} to" if dim else "Wrote"
        terminal.show(f"{head}\n{report.overview(counts)}\n{done} {escape_control_chars(target)}")


# ---
# ``xr-mueller export``.


def export(options: Namespace) -> None:
    names = api.export(options.source, options.target, **chosen(options, *READING, "overwrite", "progress"))
    terminal.show(escape_control_chars(f"Wrote {options.target} with {format_names(names)}"))
