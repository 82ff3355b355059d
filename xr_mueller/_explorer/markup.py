"""The text on the explorer's page, as HTML.

All text that comes from a file or from the user goes through `_escape`.
"""

import html
import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from xr_mueller._core.formatting import format_percent, shorten
from xr_mueller._explorer.charts import MARK_COLORS
from xr_mueller._explorer.compute import SEVERITY_REPAIRED, MatrixDetails, PixelDetails, ViewResult
from xr_mueller._explorer.display import LINEAR, Display
from xr_mueller._explorer.model import AS_STORED, NO_TEST, ExplorerModel
from xr_mueller._explorer.snippets import Snippet
from xr_mueller._explorer.tiles import count_pixels
from xr_mueller._math.realizability import NO_DATA, NONPHYSICAL, PHYSICAL, REPAIRED
from xr_mueller._plot.data import (
    SEVERITY_NO_DATA,
    SEVERITY_NONPHYSICAL,
    SEVERITY_PHYSICAL,
    VERDICT_NAMES,
    PixelData,
)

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
.busy { position: absolute; right: 0; top: 7px }
.stale { opacity: 0.35; animation: fresh 0.4s step-end }
@keyframes fresh { from { opacity: 1 } }
.notice { background: #fff6d6; padding: 4px 8px }
.swatch { display: inline-block; width: 9px; height: 9px; margin-right: 4px }
.error { color: #8a1500; background: #fdece8; padding: 4px 8px }
code { display: block; background: #f2f2f2; color: #222; padding: 3px 8px; margin: 3px 0; user-select: all;
  white-space: pre-wrap }
"""
_MAX_SHOWN_ERRORS = 3
_MARK_BY_FLAG = {
    PHYSICAL: SEVERITY_PHYSICAL,
    NONPHYSICAL: SEVERITY_NONPHYSICAL,
    NO_DATA: SEVERITY_NO_DATA,
    REPAIRED: SEVERITY_REPAIRED,
}
_MARK_NAMES = (*VERDICT_NAMES, "repaired")
_WAITING_NOTE = '<span class="note waiting" role="status">Reading…</span>'


def render_heading(pixels: PixelData, names: Iterable[object], default_title: str) -> str:
    """Return the first non-empty name as the title, followed by the other names, the sizes and the selection."""
    title, *other_names = [name for name in names if name] or [default_title]
    facts = [*other_names, pixels.format_sizes() or "one matrix", *pixels.format_scalar_coords()[:8]]
    return f'<h2>{_escape(title)}</h2> <span class="note">{" · ".join(map(_escape, facts))}</span>'


def render_instructions(*, is_map: bool, has_matrices: bool) -> str:
    point, box = ("pixel", "box") if is_map else ("point", "band")
    return (
        f'<p class="note">Click a {point} to see its {"matrix" if has_matrices else "values"}.</p>'
        '<p class="note">Scroll to zoom, and drag to pan.</p>'
        f'<p class="note">With the dashed tool, draw a {box} to get its counts and its mean.</p>'
    )


def render_errors(messages: Sequence[str]) -> str:
    """Return the first few distinct messages, and the number of the others."""
    distinct = list(dict.fromkeys(messages))
    shown = distinct[:_MAX_SHOWN_ERRORS]
    if len(distinct) > _MAX_SHOWN_ERRORS:
        shown.append(f"And {len(distinct) - _MAX_SHOWN_ERRORS:,} more.")
    return "".join(f'<p class="error" role="alert">{_escape(message, 1000)}</p>' for message in shown)


def render_counts(
    model: ExplorerModel, results: Mapping[str, ViewResult], display: Display, *, is_waiting: bool
) -> str:
    """Return a table with a row for each named result, and the statistics of those that have any.

    A note for each row says what was counted, because a result may lag behind the controls.
    """
    waiting_note = _WAITING_NOTE if is_waiting else ""
    if not results:
        return waiting_note
    first = next(iter(results.values()))
    mode = first.request.settings.mode
    parts = [waiting_note if mode == NO_TEST else _render_count_table(model, results, waiting_note)]
    parts += [_render_statistics(result) for result in results.values() if result.is_box]
    parts += [
        _render_count_note(model, name, result, with_settings=result is first)
        for name, result in results.items()
    ]
    if model.no_matrix_reason:
        parts.append(f'<p class="notice">Only maps are shown. {_escape(model.no_matrix_reason, 1000)}</p>')
    if model.record and mode != AS_STORED:
        parts.append(
            '<p class="notice">This is a new test of a filtered store. Matrices that were removed count as no data, '
            f"and repaired ones as they are now. For the store's own verdicts, test “{AS_STORED}”.</p>"
        )
    if display.stretch != LINEAR and (first.values <= 0).any():
        parts.append(
            f'<p class="notice">Values of 0 or less have no place on the {display.stretch} scale.</p>'
        )
    return "".join(parts)


def _render_count_table(model: ExplorerModel, results: Mapping[str, ViewResult], waiting_note: str) -> str:
    """Return the counts as `summary` has them: the repaired matrices are among the nonphysical ones."""
    flags = [PHYSICAL, NONPHYSICAL, NO_DATA]
    is_stored = next(iter(results.values())).request.settings.mode == AS_STORED
    if (is_stored and model.record and model.record.repair) or any(
        each.counts[REPAIRED] for each in results.values()
    ):
        flags.append(REPAIRED)
    rows = [_wrap_each("th", [waiting_note, *(_render_verdict(flag) for flag in flags), "failing"])]
    for name, result in results.items():
        counts = result.counts | {NONPHYSICAL: result.counts[NONPHYSICAL] + result.counts[REPAIRED]}
        cells = [f"{counts[flag]:,}" for flag in flags]
        cells.append(format_percent(counts[NONPHYSICAL], counts[PHYSICAL] + counts[NONPHYSICAL]))
        rows.append(f"<th>{name}</th>{_wrap_each('td', cells)}")
    return f'<table class="counts">{_wrap_each("tr", rows)}</table>'


def _render_count_note(model: ExplorerModel, name: str, result: ViewResult, *, with_settings: bool) -> str:
    """Return the window of a result, optionally its sliders and its test, and how many pixels it lacks."""
    request = result.request
    facts = [f"{dim}[{span.start}:{span.stop}]" for dim, span in request.window.items()]
    if with_settings:
        facts += model.data.format_coords(request.fixed_index) + _describe_test(model, result)
    text = ", ".join(map(_escape, facts))
    n_uncounted = count_pixels(request.window) - sum(result.counts.values())
    if n_uncounted:
        reason = "could not be read" if result.is_complete else "to go…"
        text += f" <b>{n_uncounted:,} {reason}</b>"
    return f'<p class="note">{name}: {text}</p>'


def _describe_test(model: ExplorerModel, result: ViewResult) -> list[str]:
    settings, record = result.request.settings, model.record
    if settings.mode == NO_TEST:
        return ["no matrices to test"]
    tol = "each its own tol" if isinstance(result.tolerance, str) else f"tol = {result.tolerance:.3g}"
    if settings.mode != AS_STORED or record is None:
        return [tol, *(["completed"] if settings.complete else [])]
    facts = [AS_STORED]
    if record.tol is not None:
        facts.append(tol)
    if record.repair:
        facts.append(f"repair = {record.repair}")
    return facts


def _render_statistics(result: ViewResult) -> str:
    """Return the mean, the deviation and the median of a box."""
    if not result.is_complete:
        return ""
    name = _escape(result.quantity.name)
    if result.statistics is None:
        return f'<p class="statistics">Draw a smaller box for the mean of {name}.</p>'
    count, mean, deviation, median = result.statistics.values()
    if not count:
        return f'<p class="statistics">{name} has no value in the box.</p>'
    scale = result.quantity.scale
    mean_text, deviation_text, median_text = (
        _format_quantity(value, scale.units) for value in (mean, deviation, median)
    )
    facts = f"mean {mean_text}, deviation {deviation_text}, median {median_text}"
    if scale.period:
        facts = f"circular mean {mean_text}, circular deviation {deviation_text}"
    return f'<p class="statistics"><b>{name}</b> in the box: {facts}, of {count:,.0f} values</p>'


def render_empty(result: ViewResult | None, display: Display) -> str:
    """Return the reason why a complete result has nothing to draw. Return nothing for any other result."""
    if (
        result is None
        or not result.is_complete
        or result.errors
        or np.isfinite(display.to_axis(result.values)).any()
    ):
        return ""
    return f'<p class="notice" role="status">{_escape(_explain_empty(result, display), 400)}</p>'


def _explain_empty(result: ViewResult, display: Display) -> str:
    name, counts, settings = result.quantity.name, result.counts, result.request.settings
    if np.isfinite(result.values).any():
        return f"{name} is not above 0 here, so the {display.stretch} scale cannot show it. Choose the linear scale."
    if result.unmeasured:
        cause = f"{name} needs elements that were not measured: {', '.join(result.unmeasured)}."
        if settings.complete:
            return (
                f"{cause} Too many are missing to complete them, or the sample is not pure within the noise."
            )
        return f"{cause} If the sample does not depolarize, switch on “Complete”."
    if result.quantity.layer and not counts[NONPHYSICAL]:
        return f"{name} has no value here."
    if not counts[PHYSICAL] + counts[REPAIRED]:
        if not counts[NONPHYSICAL]:
            return "No matrix has data here."
        if settings.mode == AS_STORED:
            return "All matrices here have failed, and the store has removed them."
        if result.quantity.needs_physical:
            return f"{name} needs physical matrices, and all here fail. Raise the tolerance, or repair them."
    return f"{name} is not defined for any matrix here. The manual's page “Decompositions” lists these cases."


def render_waiting_pixel(previous: str) -> str:
    """Return the sign that a pixel is being read, above the details of the previous one, which fade."""
    return f'<div class="busy">{_WAITING_NOTE}</div><div class="stale">{previous}</div>'


def render_pixel(model: ExplorerModel, details: PixelDetails) -> str:
    """Return the position, the verdict and the values of one pixel; and its matrix, eigenvalues and repair."""
    request, matrix = details.request, details.matrix
    unordered_index = {**request.fixed_index, **request.first_pixel}
    index = {dim: unordered_index[dim] for dim in model.data.dims}
    indexers = ", ".join(f"{dim}={k}" for dim, k in index.items())
    parts = [
        f'<h3 class="place">{", ".join(map(_escape, model.data.format_coords(index)))}</h3>',
        f'<p class="note">isel({_escape(indexers)})</p>',
    ]
    is_stored = request.settings.mode == AS_STORED
    if request.settings.mode != NO_TEST:
        reason = _explain_stored_verdict(details) if is_stored else _explain_verdict(details)
        parts.append(f'<p class="verdict"><b>{_render_verdict(details.flag)}</b>: {reason}</p>')
    for quantity, value in details.values:
        parts.append(f"<p>{_escape(quantity.name)} = {_format_quantity(value, quantity.scale.units)}</p>")
    if matrix is None or (is_stored and np.isnan(matrix.matrix).all()):
        return "".join(parts)

    parts += [
        "<h3>Repaired matrix</h3>" if details.flag == REPAIRED else "<h3>Matrix</h3>",
        _render_numbers("matrix", matrix.matrix),
    ]
    if np.isfinite(matrix.eigenvalues).all():
        parts.append('<h3>Eigenvalues <span class="note">which sum to m00</span></h3>')
        parts.append(_render_numbers("eigenvalues", matrix.eigenvalues))
    if details.flag != NO_DATA and not is_stored:
        parts.append(_render_repair(matrix, details.flag))
    return "".join(parts)


def _explain_stored_verdict(details: PixelDetails) -> str:
    """Return the meaning of a store's flag, as the end of a sentence."""
    return {
        PHYSICAL: "it passed the store's test.",
        NONPHYSICAL: "it failed the store's test, so the store has no values for it.",
        NO_DATA: "the source of the store had none here.",
        REPAIRED: "it failed the store's test. The store has the values after the repair, and not the measured ones.",
    }[details.flag]


def _explain_verdict(details: PixelDetails) -> str:
    """Return the reason for the verdict, as the end of a sentence."""
    assert details.matrix
    matrix, tol, margin = details.matrix.matrix, details.matrix.tol, details.matrix.margin
    if details.flag != NO_DATA:
        relation = "is below" if details.flag == NONPHYSICAL else "is not below"
        threshold = -tol or 0  # not −0
        return f"its margin, {_format_value(margin)}, {relation} −tol&nbsp;=&nbsp;{_format_value(threshold)}."
    n_missing = int((~np.isfinite(matrix)).sum())
    if n_missing:
        reason = f"{n_missing} of the 16 elements have no value."
        lacks_only_last_row_or_column = np.isfinite(matrix[:3, :3]).all()
        if lacks_only_last_row_or_column and not details.request.settings.partial:
            reason += " “Partial matrices” may give a verdict."
        return reason
    return "it has no tolerance." if math.isnan(tol) else "all elements are zero."


def _render_repair(details: MatrixDetails, flag: int) -> str:
    if flag != NONPHYSICAL:
        return "<h3>Repair</h3><p>It needs none.</p>"
    if not np.isfinite(details.repaired).all():
        return "<h3>Repair</h3><p>There is none: it takes a whole matrix with m00 above 0.</p>"
    change = np.abs(details.repaired - details.matrix).max() / details.matrix[0, 0]
    heading = f'<h3>Repair <span class="note">moves an element by up to {change:.2g} m00</span></h3>'
    return heading + _render_numbers("repair", details.repaired)


def _render_numbers(css_class: str, values: np.ndarray) -> str:
    rows = [_wrap_each("td", map(_format_value, row)) for row in np.atleast_2d(values).tolist()]
    return f'<table class="numbers {css_class}">{_wrap_each("tr", rows)}</table>'


def _render_verdict(flag: int) -> str:
    """Return the name of a verdict, after a square in the color of its marks. Physical matrices are not marked."""
    mark = _MARK_BY_FLAG[flag]
    swatch = f'<span class="swatch" style="background: {MARK_COLORS[mark]}"></span>'
    return _MARK_NAMES[mark] if flag == PHYSICAL else swatch + _MARK_NAMES[mark]


def _wrap_each(tag: str, contents: Iterable[str]) -> str:
    return "".join(f"<{tag}>{content}</{tag}>" for content in contents)


def _format_value(value: float) -> str:
    return "NaN" if math.isnan(value) else f"{value:.5g}"


def _format_quantity(value: float, units: str) -> str:
    if math.isnan(value) or units in ("", "°"):
        return _format_value(value) + ("" if math.isnan(value) else units)
    return f"{_format_value(value)} {_escape(units, 24)}"


def _escape(text: object, max_length: int = 200) -> str:
    return html.escape(shorten(text, max_length))


def render_snippets(snippets: Sequence[Snippet]) -> str:
    return "".join(
        f'<p class="note">{snippet.title}</p><code>{html.escape(snippet.code)}</code>' for snippet in snippets
    )
