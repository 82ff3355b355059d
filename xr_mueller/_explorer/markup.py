"""The text on the explorer's page: its panes as HTML, and the code that would filter the data as it is shown.

All text that comes from a file or from the user goes through `_escape`.
"""

import html
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from typing import NamedTuple

import numpy as np

from xr_mueller._core.formatting import format_percent, shorten
from xr_mueller._errors import REDACTED, redact
from xr_mueller._explorer.charts import MARK_COLORS
from xr_mueller._explorer.compute import PixelDetails, ViewResult
from xr_mueller._explorer.model import AS_GIVEN, DataOrigin, VerdictSettings, count_pixels
from xr_mueller._fs.shell import format_command
from xr_mueller._io.options import READ_OPTION_NAMES
from xr_mueller._io.selection import format_by_dim
from xr_mueller._math.realizability import DEFAULT_METHOD, NO_DATA, NONPHYSICAL
from xr_mueller._ops.tolerance import AUTO_NOISE
from xr_mueller._pipeline.options import FilterOptions
from xr_mueller._plot.data import (
    SEVERITY_NONPHYSICAL,
    SEVERITY_PHYSICAL,
    STATUS_BY_SEVERITY,
    VERDICT_NAMES,
    PixelData,
)
from xr_mueller._plot.panels import LEGEND_ORDER

STYLESHEET = """
:host { font-size: 13px; line-height: 1.35; overflow-wrap: anywhere }
h2 { font-size: 16px; margin: 0; display: inline }
h3 { font-size: 13px; margin: 7px 0 1px }
p { margin: 2px 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
td, th { padding: 0 0 0 8px; text-align: right; white-space: nowrap; vertical-align: top }
th { font-weight: 600 }
.numbers td { min-width: 75px }
.counts th { padding-left: 16px }
.counts th:first-child { padding: 0; min-width: 72px; text-align: left }
.note { color: #666; font-weight: normal }
.waiting { animation: late 0.4s step-end }
@keyframes late { from { opacity: 0 } }
.swatch { display: inline-block; width: 9px; height: 9px; margin-right: 4px }
.error { color: #8a1500; background: #fdece8; padding: 4px 8px }
code { display: block; background: #f2f2f2; color: #222; padding: 3px 8px; margin: 3px 0; user-select: all }
"""
_MAX_SHOWN_ERRORS = 3
_EXAMPLE_TARGET = "clean.zarr"
_OPTIONS_SET_BY_CONTROLS = ("method", "tol", "noise", "partial")


def render_heading(pixels: PixelData, names: Iterable[object]) -> str:
    """Return the first non-empty name as the title, followed by the other names, the sizes and the selection."""
    title, *other_names = [name for name in names if name] or ["Mueller matrices"]
    facts = [*other_names, pixels.format_sizes() or "one matrix", *pixels.format_scalar_coords()[:8]]
    return f'<h2>{_escape(title)}</h2> <span class="note">{" · ".join(map(_escape, facts))}</span>'


def render_instructions(*, is_map: bool) -> str:
    point, box = ("pixel", "box") if is_map else ("point", "band")
    return (
        f'<p class="note">Click a {point} to see its matrix.</p>'
        '<p class="note">Scroll to zoom, and drag to pan.</p>'
        f'<p class="note">With the dashed tool, draw a {box} to get its counts.</p>'
    )


def render_errors(messages: Sequence[str]) -> str:
    """Return the first few distinct messages, and the number of the others."""
    distinct = list(dict.fromkeys(messages))
    shown = distinct[:_MAX_SHOWN_ERRORS]
    if len(distinct) > _MAX_SHOWN_ERRORS:
        shown.append(f"And {len(distinct) - _MAX_SHOWN_ERRORS:,} more.")
    return "".join(f'<p class="error" role="alert">{_escape(message, 1000)}</p>' for message in shown)


def render_counts(pixels: PixelData, results: Mapping[str, ViewResult], *, is_waiting: bool) -> str:
    """Return a table with a row for each named result.

    A note for each row says what was counted, because a result may lag behind the controls.
    """
    waiting_note = '<span class="note waiting">Reading…</span>' if is_waiting else ""
    if not results:
        return waiting_note
    verdict_headers = [_render_swatch(severity) + VERDICT_NAMES[severity] for severity in LEGEND_ORDER]
    rows = [_wrap_each("th", [waiting_note, *verdict_headers, "failing"])]
    notes = []
    for k, (name, result) in enumerate(results.items()):
        counts = result.counts.tolist()
        n_with_data = counts[SEVERITY_PHYSICAL] + counts[SEVERITY_NONPHYSICAL]
        cells = [f"{counts[severity]:,}" for severity in LEGEND_ORDER]
        cells.append(format_percent(counts[SEVERITY_NONPHYSICAL], n_with_data))
        rows.append(f"<th>{name}</th>{_wrap_each('td', cells)}")
        notes.append(_render_count_note(pixels, name, result, with_settings=k == 0))
    return f'<table class="counts">{_wrap_each("tr", rows)}</table>{"".join(notes)}'


def _render_count_note(pixels: PixelData, name: str, result: ViewResult, *, with_settings: bool) -> str:
    """Return the window of a result, optionally its sliders and tolerance, and how many pixels it lacks."""
    request = result.request
    facts = [f"{dim}[{span.start}:{span.stop}]" for dim, span in request.window.items()]
    if with_settings:
        facts += pixels.format_coords(request.fixed_index)
        facts.append(
            "each its own tol" if isinstance(result.tolerance, str) else f"tol = {result.tolerance:.3g}"
        )
    text = ", ".join(map(_escape, facts))
    n_uncounted = count_pixels(request.window) - int(result.counts.sum())
    if n_uncounted:
        reason = "could not be read" if result.is_complete else "to go…"
        text += f" <b>{n_uncounted:,} {reason}</b>"
    return f'<p class="note">{name}: {text}</p>'


def render_pixel(pixels: PixelData, details: PixelDetails) -> str:
    """Return the position, the verdict, the matrix, the eigenvalues and the repair of one pixel."""
    request = details.request
    unordered_index = {**request.fixed_index, **request.first_pixel}
    index = {dim: unordered_index[dim] for dim in pixels.dims}
    indexers = ", ".join(f"{dim}={k}" for dim, k in index.items())
    severity = STATUS_BY_SEVERITY.index(details.status)
    verdict = f"{_render_swatch(severity)}<b>{VERDICT_NAMES[severity]}</b>"
    parts = [
        f'<h3 class="place">{", ".join(map(_escape, pixels.format_coords(index)))}</h3>',
        f'<p class="note">isel({_escape(indexers)})</p>',
        f'<p class="verdict">{verdict}: {_explain_verdict(details)}</p>',
        f"<p>{request.quantity} = {_format_value(details.value)}{request.scale.units}</p>",
        "<h3>Matrix</h3>",
        _render_numbers("matrix", details.matrix),
    ]
    if np.isfinite(details.eigenvalues).all():
        parts.append('<h3>Eigenvalues <span class="note">which sum to m00</span></h3>')
        parts.append(_render_numbers("eigenvalues", details.eigenvalues))
    if details.status != NO_DATA:
        parts.append(_render_repair(details))
    return "".join(parts)


def _explain_verdict(details: PixelDetails) -> str:
    """Return the reason for the verdict, as the end of a sentence."""
    if details.status != NO_DATA:
        relation = "is below" if details.status == NONPHYSICAL else "is not below"
        threshold = -details.tol or 0  # not −0
        return f"its margin, {_format_value(details.margin)}, {relation} −tol&nbsp;=&nbsp;{_format_value(threshold)}."
    n_missing = int((~np.isfinite(details.matrix)).sum())
    if n_missing:
        reason = f"{n_missing} of the 16 elements have no value."
        lacks_only_last_row_or_column = np.isfinite(details.matrix[:3, :3]).all()
        if lacks_only_last_row_or_column and not details.request.settings.partial:
            reason += " “Partial matrices” may give a verdict."
        return reason
    return "it has no tolerance." if math.isnan(details.tol) else "all elements are zero."


def _render_repair(details: PixelDetails) -> str:
    if details.status != NONPHYSICAL:
        return "<h3>Repair</h3><p>It needs none.</p>"
    if not np.isfinite(details.repaired).all():
        return "<h3>Repair</h3><p>There is none: it takes a whole matrix with m00 above 0.</p>"
    change = np.abs(details.repaired - details.matrix).max() / details.matrix[0, 0]
    heading = f'<h3>Repair <span class="note">moves an element by up to {change:.2g} m00</span></h3>'
    return heading + _render_numbers("repair", details.repaired)


def _render_numbers(css_class: str, values: np.ndarray) -> str:
    rows = [_wrap_each("td", map(_format_value, row)) for row in np.atleast_2d(values).tolist()]
    return f'<table class="numbers {css_class}">{_wrap_each("tr", rows)}</table>'


def _render_swatch(severity: int) -> str:
    """Return a square in the color of this verdict's marks. Physical matrices are not marked."""
    if severity == SEVERITY_PHYSICAL:
        return ""
    return f'<span class="swatch" style="background: {MARK_COLORS[severity]}"></span>'


def _wrap_each(tag: str, contents: Iterable[str]) -> str:
    return "".join(f"<{tag}>{content}</{tag}>" for content in contents)


def _format_value(value: float) -> str:
    return "NaN" if math.isnan(value) else f"{value:.5g}"


def _escape(text: object, max_length: int = 200) -> str:
    return html.escape(shorten(text, max_length))


class _CodeKeywords(NamedTuple):
    """The keywords of `filter_store` that the code on the page needs, grouped by the step that takes them."""

    opening: dict[str, object]  # `open_mueller` takes these too
    pipeline_only: dict[str, object]  # only `filter_store` takes these, such as `instrument`
    completion: dict[str, object]  # `complete`, if it is set
    test: dict[str, object]  # the accessor's `filter` takes these too

    def merge(self) -> dict[str, object]:
        return self.opening | self.pipeline_only | self.completion | self.test


class _VariableName(str):
    """A value that appears in code as a bare name, without quotes."""

    def __repr__(self) -> str:
        return str(self)


def render_code(origin: DataOrigin, settings: VerdictSettings, given_keyword: str) -> str:
    """Return a line of Python and a command that filter the data with the present settings.

    `given_keyword` is "tol" or "noise": the keyword under which the user may have given an array.
    """
    keywords = _collect_keywords(origin, settings, given_keyword)
    python_line = _format_python_line(origin.paths, keywords, needs_pipeline=settings.mode == AUTO_NOISE)
    if settings.mode == AS_GIVEN:
        command = "# No option takes an array. Store it as the variable noise, and give --noise auto."
    else:
        command = _format_command_line(origin.paths, keywords.merge())
    return _wrap_each("code", [_escape(python_line, 2000), _escape(command, 2000)])


def _collect_keywords(origin: DataOrigin, settings: VerdictSettings, given_keyword: str) -> _CodeKeywords:
    """Return the options that differ from their defaults, without secrets. The test comes from the controls."""
    defaults = FilterOptions()
    changed = {}
    for field in fields(FilterOptions):
        value, default = getattr(origin.options, field.name), getattr(defaults, field.name)
        is_default = value is None if default is None else value == default
        if field.name not in _OPTIONS_SET_BY_CONTROLS and not is_default:
            changed[field.name] = redact(value) if isinstance(value, str) else value

    opening = {name: changed.pop(name) for name in READ_OPTION_NAMES if name in changed}
    if origin.storage_options is not None:
        # Any storage option but a switch may be a secret.
        opening["storage_options"] = {
            key: value if isinstance(value, bool) else REDACTED
            for key, value in origin.storage_options.items()
        }
    completion = {"complete": changed.pop("complete")} if "complete" in changed else {}
    return _CodeKeywords(opening, changed, completion, _collect_test_keywords(settings, given_keyword))


def _collect_test_keywords(settings: VerdictSettings, given_keyword: str) -> dict[str, object]:
    """Return the keywords for the state of the controls. The tolerance is always among them."""
    keywords: dict[str, object] = {}
    if settings.method != DEFAULT_METHOD:
        keywords["method"] = settings.method
    if settings.mode == AUTO_NOISE:
        keywords["noise"] = AUTO_NOISE
    elif settings.mode == AS_GIVEN:
        keywords[given_keyword] = _VariableName(given_keyword)
    else:
        keywords[settings.mode] = settings.level
    if settings.partial:
        keywords["partial"] = True
    return keywords


def _format_python_line(paths: Sequence[str], keywords: _CodeKeywords, *, needs_pipeline: bool) -> str:
    """Return a chain of accessor calls, or a call of `filter_store` where only that can do the work."""
    paths = [redact(path) for path in paths]
    source = "ds"
    if paths:
        source = repr(paths[0] if len(paths) == 1 else paths)
    if needs_pipeline or keywords.pipeline_only:
        return _format_call("xr_mueller.filter_store", [source, repr(_EXAMPLE_TARGET)], keywords.merge())

    if paths:
        accessor = _format_call("xr_mueller.open_mueller", [source], keywords.opening) + ".mueller"
    elif keywords.opening:
        accessor = _format_call("ds.mueller", [], keywords.opening)
    else:
        accessor = "ds.mueller"
    if keywords.completion:
        noise = {"noise": keywords.test["noise"]} if "noise" in keywords.test else {}
        accessor = _format_call(f"{accessor}.complete", [], noise) + ".mueller"
    return _format_call(f"{accessor}.filter", [], keywords.test)


def _format_call(function: str, arguments: Sequence[str], keywords: Mapping[str, object]) -> str:
    keyword_arguments = [f"{name}={value!r}" for name, value in keywords.items()]
    return f"{function}({', '.join([*arguments, *keyword_arguments])})"


def _format_command_line(paths: Sequence[str], keywords: Mapping[str, object]) -> str:
    """Return an ``xr-mueller filter`` command, quoted for a shell."""
    # A path that starts with a dash would be read as a flag.
    sources = [redact(f"./{path}" if path.startswith("-") else path) for path in paths]
    words = ["xr-mueller", "filter", *(sources or ["SOURCE"]), _EXAMPLE_TARGET]
    for name, value in keywords.items():
        words += _format_flag(name, value)
    return format_command(words)


def _format_flag(name: str, value: object) -> list[str]:
    """Return the words that give a keyword of `filter_store` on the command line."""
    flag = f"--{name.replace('_', '-')}"
    if value is True:
        return [flag]
    if isinstance(value, dict):
        text = json.dumps(value) if name == "storage_options" else format_by_dim(value)
    elif isinstance(value, list | tuple):
        text = ",".join(map(str, value))
    else:
        text = str(value)
    return [f"{flag}={text}"] if text.startswith("-") else [flag, text]
