"""Counts, as a table for people and as JSON for programs."""

import json
import math
from argparse import Namespace
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._cli import terminal
from xr_mueller._core.counts import FLAGS, SUMMARY_NAMES, VERDICTS, get_totals
from xr_mueller._core.formatting import escape_control_chars, format_label, percent, with_units
from xr_mueller._errors import MuellerError, format_names
from xr_mueller._math.realizability import DEFAULT_METHOD
from xr_mueller._ops.noise import AUTO

# ---
# Counts, as a table for people and as JSON for programs.


_COUNTS = ("total", "physical", "nonphysical", "no_data")
_HEADS = [*(name.replace("_", " ") for name in _COUNTS), "failing"]


def _numbers(arrays: Mapping[str, np.ndarray], place: tuple[int, ...]) -> dict[str, Any]:
    return {name: None if np.isnan(array[place]) else array[place].item() for name, array in arrays.items()}


def _groups(summary: xr.Dataset) -> Iterator[tuple[list[Any], dict[str, Any]]]:
    """The labels and the counts of each group."""
    labels = [summary[dim].values for dim in summary["total"].dims]
    arrays = {name: summary[name].values for name in SUMMARY_NAMES if name in summary.data_vars}
    for place in np.ndindex(summary["total"].shape):
        yield [each[k] for each, k in zip(labels, place, strict=True)], _numbers(arrays, place)


def records(summary: xr.Dataset) -> list[dict[str, Any]]:
    dims = [str(dim) for dim in summary["total"].dims]
    return [
        {"labels": dict(zip(dims, map(_plain, labels), strict=True)), **counts}
        for labels, counts in _groups(summary)
    ]


def _plain(label: Any) -> Any:
    """A label as JSON can hold it."""
    if isinstance(label, np.datetime64):
        return None if np.isnat(label) else np.datetime_as_string(label, unit="auto").item()
    if isinstance(label, float | np.floating):
        return float(str(label)) if math.isfinite(label) else None  # by its text, a float32 stays short
    return (
        label.item() if isinstance(label, np.generic) and label.dtype.kind in "iub" else format_label(label)
    )


def as_json(result: Mapping[str, Any]) -> str:
    return json.dumps(result, indent=2, allow_nan=False)


def settings(options: Namespace, tol: Any, estimate: float | None = None) -> dict[str, Any]:
    """The test that was used. `tol` is None where each matrix has its own."""
    found = {
        "method": getattr(options, "method", DEFAULT_METHOD),
        "tol": tol if isinstance(tol, float) else None,
    }
    found |= {"noise": estimate} if getattr(options, "noise", None) == AUTO else {}
    return found | {flag: True for flag in ("complete", "partial") if getattr(options, flag, False)}


def described_test(used: Mapping[str, Any], varying: str = "from the variable noise") -> str:
    tol = varying if used["tol"] is None else f"{used['tol']:.3g}"
    tol += "" if used.get("noise") is None else f" for an estimated noise of {used['noise']:.2g}"
    return ", ".join(
        [f"method {used['method']}", f"tol {tol}", *(k for k, value in used.items() if value is True)]
    )


def overview(counts: Mapping[str, Any]) -> str:
    """
    >>> print(overview({"total": 1200, "physical": 1197, "nonphysical": 3, "no_data": 0}))
      total        1,200
      physical     1,197  99.8 %
      nonphysical      3  0.25 %
      no data          0     0 %
    """
    names = [*_COUNTS, *["repaired"] * bool(counts.get("repaired"))]
    shares = {name: percent(counts[name], counts["total"]) for name in names[1:]}
    rows = [[name.replace("_", " "), f"{counts[name]:,}", shares.get(name, "")] for name in names]
    return _aligned(rows, 1)


def table(summary: xr.Dataset) -> str:
    dims = summary["total"].dims
    rows = [[escape_control_chars(with_units(dim, summary[dim].attrs)) for dim in dims]]
    rows[0] += _HEADS
    for labels, counts in _groups(summary):
        rows.append([*(escape_control_chars(format_label(label)) for label in labels), *_cells(counts)])
    return _aligned(rows, len(dims))


def _cells(counts: Mapping[str, Any]) -> list[str]:
    tested = counts["physical"] + counts["nonphysical"]
    return [
        *(f"{counts[name]:,}" for name in _COUNTS),
        percent(counts["nonphysical"], tested) if tested else "-",
    ]


def sources_table(records: Sequence[Mapping[str, Any]], overall: Mapping[str, Any]) -> str:
    """A row for each source, and one for all. Those of `convert` have no counts."""
    rows = [["source", "result", *(_HEADS if overall else ())]]
    for record in records:
        result = "failed" if "error" in record else record.get("result", "checked")
        cells = _cells(record) if "total" in record else ["-"] * (len(rows[0]) - 2)
        rows.append([escape_control_chars(record["source"]), result, *cells])
    return _aligned([*rows, *([["all", "", *_cells(overall)]] if overall else ())], 2)


def _aligned(rows: list[list[str]], left: int) -> str:
    """The first `left` columns are text, and the others numbers."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "".join(f"  {cell:{'<' if k < left else '>'}{widths[k]}}" for k, cell in enumerate(row)).rstrip()
        for row in rows
    )


# ---
# ``--each``: what has come of every source, in one table.


def show(records: Iterable[dict[str, Any]], used: dict[str, Any], json: bool) -> None:
    """A source that fails is named at once, and again at the end. `used` is the test, if there is one."""
    found, failed = [], []
    for record in records:
        found.append(record)
        if "error" in record:
            failed.append(record["source"])
            terminal.note(f"error: {record['source']}: {record['error']}")
    sums = {FLAGS[flag]: sum(record.get(FLAGS[flag], 0) for record in found) for flag in VERDICTS}
    overall = get_totals(sums) if used else {}
    if json:
        terminal.show(as_json(overall | used | {"failed": len(failed), "sources": found}))
    else:
        test = f": {described_test(used, 'from the noise of each')}" if used else ""
        head = f"{len(found):,} source{'s' * (len(found) > 1)}{test}"
        terminal.show(f"{head}\n{sources_table(found, overall)}")
        if advised := [record["source"] for record in found if record.get("advice")]:
            terminal.note(f"There is advice for {format_names(advised)}. To read it, check one alone.")
    if failed:
        raise MuellerError(
            f"{len(failed):,} of {len(found):,} sources failed: {format_names(failed)}. Mend them, and run again."
        )
