"""The commands that write a store: ``filter``, ``convert`` and ``demo``."""

import os
import shlex
import subprocess
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

from xr_mueller._cli import report, terminal
from xr_mueller._cli.arguments import CAMERA, READING, RUNNING, WRITING, chosen
from xr_mueller._cube.counting import totals
from xr_mueller._cube.tolerance import DEFAULT_TOL
from xr_mueller._errors import MuellerError
from xr_mueller._ops import advice
from xr_mueller._ops.noise_tolerance import automatic_tolerance, tolerance_or_auto
from xr_mueller._ops.phantom import phantom
from xr_mueller._pipeline.api import convert_store, filter_store
from xr_mueller._plots.words import printable
from xr_mueller._secrets import hidden
from xr_mueller._sources.opening import open_mueller

_DEMO_TITLE = "Synthetic tissue phantom, made by xr-mueller demo"


def filter(options: Namespace) -> None:
    recipe = chosen(
        options, "method", "tol", "noise", "partial", "complete", "repair", "mask_only", "add", "reflection"
    )
    summary = filter_store(options.source, options.target, **recipe, **_common(options))
    counts, estimate = totals(summary), float(summary["noise"]) if "noise" in summary.data_vars else None
    tol = tolerance_or_auto(options.tol, options.noise) if estimate is None else automatic_tolerance(estimate)
    _print(options.source, options.target, counts, report.settings(options, tol, estimate), options.json)
    if counts["total"] and counts["no_data"] == counts["total"]:
        terminal.note("warning: No matrix has all sixteen elements. 'xr-mueller check' says what is missing.")
    elif (counts["nonphysical_fraction"] or 0) >= advice.MOST:
        terminal.note("warning: At least half of the matrices fail. 'xr-mueller check' looks for the cause.")


def convert(options: Namespace) -> None:
    convert_store(options.source, options.target, **_common(options))
    terminal.show(f"Wrote {printable(hidden(options.target))}")


def demo(options: Namespace) -> None:
    folder = Path(options.folder).expanduser()
    source, target = str(folder / "phantom.zarr"), str(folder / "clean.zarr")
    for store in (source, target):
        if os.path.lexists(store) and not (options.overwrite or _is_demo(store)):
            raise MuellerError(
                f"{store!r} exists, and no demo made it. Name another folder, or give --overwrite."
            )
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise MuellerError(
            f"Cannot make the folder {str(folder)!r}: {error.strerror}. Name another: xr-mueller demo DIR."
        ) from error
    convert_store(phantom().assign_attrs(title=_DEMO_TITLE), source, overwrite=True)
    counts = totals(filter_store(source, target, overwrite=True))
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


def _common(options: Namespace) -> dict[str, Any]:
    return chosen(options, *READING, *CAMERA, *WRITING, *RUNNING)


def _print(sources: list[str], target: str, counts: dict[str, Any], used: dict[str, Any], json: bool) -> None:
    target = hidden(target)
    if json:
        terminal.show(report.as_json(counts | used | {"target": target}))
    else:
        head = f"{report.source_name(sources)}: {report.test_used(used)}"
        terminal.show(f"{head}\n{report.overview(counts)}\nWrote {printable(target)}")
