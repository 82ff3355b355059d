"""Format counts: as tables for people, and as JSON for programs."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xr_mueller._cli import terminal
from xr_mueller._core.counts import FLAG_NAMES, SUMMARY_LONG_NAMES, VERDICT_FLAGS, compute_totals
from xr_mueller._core.formatting import (
    escape_control_chars,
    format_label,
    format_name_with_units,
    format_percent,
)
from xr_mueller._errors import MuellerError, format_names
from xr_mueller._ops.tolerance import AUTO_NOISE, tolerance_for_auto_noise
from xr_mueller._pipeline.options import FilterOptions

Record: TypeAlias = Mapping[str, Any]  # numbers and text, as the JSON output has them

_COUNT_NAMES = ("total", "physical", "nonphysical", "no_data")
_COUNT_HEADINGS = ("total", "physical", "nonphysical", "no data", "failing")


def format_json(record: Record) -> str:
    return json.dumps(record, indent=2, allow_nan=False)


def describe_test(options: FilterOptions, noise_estimate: float | None = None) -> dict[str, Any]:
    """Return the settings of the test, for the output. "tol" is None where each matrix has its own."""
    tolerance = options.tolerance if noise_estimate is None else tolerance_for_auto_noise(noise_estimate)
    settings: dict[str, Any] = {
        "method": options.method,
        "tol": tolerance if isinstance(tolerance, float) else None,
    }
    if options.tolerance is AUTO_NOISE:
        settings["noise"] = noise_estimate
    if options.complete:
        settings["complete"] = True
    if options.partial:
        settings["partial"] = True
    return settings


def format_test(settings: Record, varying_tol: str = "from the variable noise") -> str:
    """Return the result of `describe_test` in words.

    >>> format_test({"method": "cholesky", "tol": 1e-6, "partial": True})
    'method cholesky, tol 1e-06, partial'
    """
    tol = varying_tol if settings["tol"] is None else f"{settings['tol']:.3g}"
    if settings.get("noise") is not None:
        tol += f" for an estimated noise of {settings['noise']:.2g}"
    switches = [name for name, value in settings.items() if value is True]
    return ", ".join([f"method {settings['method']}", f"tol {tol}", *switches])


def format_totals(counts: Record) -> str:
    """Return a row for each count, with its share of the total.

    >>> print(format_totals({"total": 1200, "physical": 1197, "nonphysical": 3, "no_data": 0}))
      total        1,200
      physical     1,197  99.8 %
      nonphysical      3  0.25 %
      no data          0     0 %
    """
    names = [*_COUNT_NAMES, "repaired"] if counts.get("repaired") else _COUNT_NAMES
    rows = []
    for name in names:
        share = "" if name == "total" else format_percent(counts[name], counts["total"])
        rows.append([name.replace("_", " "), f"{counts[name]:,}", share])
    return _align_columns(rows, n_text_columns=1)


def format_groups(summary: xr.Dataset) -> str:
    """Return a table with a row for each group of ``--by``."""
    dims = summary["total"].dims
    rows = [
        [
            *(escape_control_chars(format_name_with_units(dim, summary[dim].attrs)) for dim in dims),
            *_COUNT_HEADINGS,
        ]
    ]
    for labels, counts in _iter_groups(summary):
        rows.append(
            [*(escape_control_chars(format_label(label)) for label in labels), *_format_counts(counts)]
        )
    return _align_columns(rows, n_text_columns=len(dims))


def list_groups(summary: xr.Dataset) -> list[Record]:
    """Return a JSON record for each group of ``--by``."""
    dims = [str(dim) for dim in summary["total"].dims]
    return [
        {"labels": dict(zip(dims, map(_label_to_json, labels), strict=True)), **counts}
        for labels, counts in _iter_groups(summary)
    ]


def print_sources(records: Sequence[Record], settings: Record, *, as_json: bool) -> None:
    """Print the result of ``--each``, and raise if a source has failed. `settings` is empty if nothing was tested."""
    failed = [record["source"] for record in records if "error" in record]
    totals = {}
    if settings:
        totals = compute_totals(
            {
                FLAG_NAMES[flag]: sum(record.get(FLAG_NAMES[flag], 0) for record in records)
                for flag in VERDICT_FLAGS
            }
        )

    if as_json:
        terminal.print_result(format_json({**totals, **settings, "failed": len(failed), "sources": records}))
    else:
        title = f"{len(records):,} sources" if len(records) > 1 else f"{len(records)} source"
        if settings:
            title += f": {format_test(settings, 'from the noise of each')}"
        terminal.print_result(f"{title}\n{_format_sources(records, totals)}")
        with_advice = [record["source"] for record in records if record.get("advice")]
        if with_advice:
            terminal.print_message(
                f"There is advice for {format_names(with_advice)}. To read it, check one alone."
            )
    raise_for_failed_sources(failed, len(records))


def raise_for_failed_sources(failed: Sequence[str], n_sources: int) -> None:
    if failed:
        raise MuellerError(
            f"{len(failed):,} of {n_sources:,} sources failed: {format_names(failed)}. Fix them, and run again."
        )


def _format_sources(records: Sequence[Record], totals: Record) -> str:
    """Return a table with a row for each source and, unless `totals` is empty, the counts and a row for all."""
    count_headings = _COUNT_HEADINGS if totals else ()
    rows = [["source", "result", *count_headings]]
    for record in records:
        result = "failed" if "error" in record else record.get("result", "checked")
        cells = _format_counts(record) if "total" in record else ["-"] * len(count_headings)
        rows.append([escape_control_chars(record["source"]), result, *cells])
    if totals:
        rows.append(["all", "", *_format_counts(totals)])
    return _align_columns(rows, n_text_columns=2)


def _iter_groups(summary: xr.Dataset) -> Iterator[tuple[list[object], Record]]:
    """Yield the labels and the counts of each group. NaN becomes None."""
    labels_by_dim = [summary[dim].values for dim in summary["total"].dims]
    arrays = {name: summary[name].values for name in SUMMARY_LONG_NAMES if name in summary.data_vars}
    for index in np.ndindex(summary["total"].shape):
        labels = [each[position] for each, position in zip(labels_by_dim, index, strict=True)]
        yield (
            labels,
            {name: None if np.isnan(array[index]) else array[index].item() for name, array in arrays.items()},
        )


def _label_to_json(label: object) -> object:
    if isinstance(label, np.datetime64):
        return None if np.isnat(label) else np.datetime_as_string(label, unit="auto").item()
    if isinstance(label, float | np.floating):
        # Convert through text, so that the float32 0.1 does not become 0.10000000149.
        return float(str(label)) if math.isfinite(label) else None
    if isinstance(label, np.generic) and label.dtype.kind in "iub":
        return label.item()
    return format_label(label)


def _format_counts(counts: Record) -> list[str]:
    n_tested = counts["physical"] + counts["nonphysical"]
    failing_share = format_percent(counts["nonphysical"], n_tested) if n_tested else "-"
    return [*(f"{counts[name]:,}" for name in _COUNT_NAMES), failing_share]


def _align_columns(rows: Sequence[Sequence[str]], *, n_text_columns: int) -> str:
    """Align the first columns to the left, and the numbers after them to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = [
            cell.ljust(width) if index < n_text_columns else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        lines.append(f"  {'  '.join(cells)}".rstrip())
    return "\n".join(lines)
