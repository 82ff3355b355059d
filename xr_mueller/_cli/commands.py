"""The commands that write files: ``filter``, ``convert``, ``export`` and ``demo``."""

import math
import os
from argparse import Namespace
from contextlib import suppress
from pathlib import Path

import xarray as xr

from xr_mueller._cli import report, terminal
from xr_mueller._cli.parser import select_keywords
from xr_mueller._core.formatting import escape_control_chars, format_source_name
from xr_mueller._errors import MuellerError, MuellerFileExistsError, format_names, quote_path, redact
from xr_mueller._fs.shell import format_command
from xr_mueller._io.api import open_mueller
from xr_mueller._ops import diagnose
from xr_mueller._ops.noise import NOISE_OUTPUT
from xr_mueller._ops.phantom import phantom
from xr_mueller._pipeline.api import convert_store, filter_store
from xr_mueller._pipeline.options import FilterOptions
from xr_mueller._pipeline.run import APPENDED, summary_to_dict

_DEMO_TITLE = "Synthetic tissue phantom, made by xr-mueller demo"


def run_filter(arguments: Namespace) -> None:
    """Run ``xr-mueller filter``: print the counts, and warn if they suggest a mistake."""
    summary = filter_store(**select_keywords(arguments, filter_store))
    options = FilterOptions.from_keywords(vars(arguments))
    if arguments.each:
        report.print_sources(
            _list_sources(summary, options), report.describe_test(options), as_json=arguments.json
        )
        return

    _print_summary(summary, arguments.source, arguments.target, options, as_json=arguments.json)
    counts = summary_to_dict(summary)
    if counts["total"] and counts["no_data"] == counts["total"]:
        terminal.print_message(
            "warning: No matrix has all sixteen elements. 'xr-mueller check' says what is missing."
        )
    elif (counts["nonphysical_fraction"] or 0) >= diagnose.MIN_FAILED_FRACTION_FOR_ADVICE:
        terminal.print_message(
            "warning: At least half of the matrices fail. 'xr-mueller check' looks for the cause."
        )


def run_convert(arguments: Namespace) -> None:
    # `convert_store` takes some of the keywords of `filter_store`.
    summary = convert_store(**select_keywords(arguments, filter_store))
    if arguments.each:
        report.print_sources(_list_sources(summary, None), {}, as_json=False)
    else:
        terminal.print_result(f"Wrote {escape_control_chars(redact(arguments.target))}")


def run_export(arguments: Namespace) -> None:
    from xr_mueller._export.api import export

    names = export(**select_keywords(arguments, export))
    terminal.print_result(escape_control_chars(f"Wrote {arguments.target} with {format_names(names)}"))


def run_demo(arguments: Namespace) -> None:
    """Run ``xr-mueller demo``: write the phantom, filter it, and suggest what to try next."""
    folder = Path(arguments.folder).expanduser()
    source = str(folder / "phantom.zarr")
    target = str(folder / "clean.zarr")
    for store in (source, target):
        if os.path.lexists(store) and not (arguments.overwrite or _is_demo_store(store)):
            raise MuellerFileExistsError(
                f"{quote_path(store)} exists, and no demo made it. Name another folder, or give --overwrite."
            )
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise MuellerError(
            f"Cannot make the folder {quote_path(folder)}: {error.strerror}. Name another: xr-mueller demo DIR."
        ) from error

    convert_store(phantom().assign_attrs(title=_DEMO_TITLE), source, overwrite=True)
    summary = filter_store(source, target, overwrite=True)
    _print_summary(summary, [source], target, FilterOptions(), as_json=arguments.json)
    if not arguments.json:
        next_steps = [
            [terminal.PROGRAM, "check", source, "--by", "wavelength", "--plot", str(folder / "quality.png")],
            [
                terminal.PROGRAM,
                "filter",
                source,
                str(folder / "maps.zarr"),
                "--repair",
                "--add",
                "lu_chipman",
            ],
        ]
        terminal.print_result(
            "\n".join(["\nTry next:", *(f"  {format_command(step)}" for step in next_steps)])
        )


def _is_demo_store(store: str) -> bool:
    with suppress(MuellerError), open_mueller(store) as ds:
        return ds.attrs.get("title") == _DEMO_TITLE
    return False


def _print_summary(
    summary: xr.Dataset, sources: list[str], target: str, options: FilterOptions, *, as_json: bool
) -> None:
    """Print the counts of one run, and what happened to the target."""
    counts = summary_to_dict(summary)
    settings = report.describe_test(options, counts.pop(NOISE_OUTPUT.name, None))
    if as_json:
        terminal.print_result(report.format_json(counts | settings | {"target": redact(target)}))
        return

    target = escape_control_chars(redact(target))
    if not options.append:
        conclusion = f"Wrote {target}"
    elif counts[APPENDED]:
        conclusion = f"Appended {counts[APPENDED]:,} along {escape_control_chars(options.append)} to {target}"
    else:
        terminal.print_result(
            f"Nothing is new along {escape_control_chars(options.append)}: {target} holds it all"
        )
        return
    title = f"{format_source_name(sources)}: {report.format_test(settings)}"
    terminal.print_result(f"{title}\n{report.format_totals(counts)}\n{conclusion}")


def _list_sources(summary: xr.Dataset, options: FilterOptions | None) -> list[report.Record]:
    """Return a record for each source of ``--each``. `options` is None for ``convert``, which counts nothing."""
    records: list[report.Record] = []
    for index in range(summary.sizes["source"]):
        row = summary.isel(source=index)
        record = {"source": row["source"].item(), "result": row["result"].item()}
        if row["error"].item():
            records.append(record | {"error": row["error"].item()})
            continue
        if options is not None:
            counts = summary_to_dict(row)
            # NaN if the source has its own variable `noise`.
            estimate = counts.pop(NOISE_OUTPUT.name, math.nan)
            record |= counts | report.describe_test(options, None if math.isnan(estimate) else estimate)
        records.append(record | {"target": row["target"].item()})
    return records
