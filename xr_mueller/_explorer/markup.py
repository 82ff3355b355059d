"""Numbers and words as HTML. All that a file or a user has written goes through `text`."""

import html
import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from xr_mueller._core.formatting import percent, shorten
from xr_mueller._explorer.charts import MARKS
from xr_mueller._explorer.survey import Closeup, Picture, menu
from xr_mueller._math.realizability import NO_DATA, NONPHYSICAL
from xr_mueller._plot.data import VERDICTS, Pixels
from xr_mueller._plot.panels import KEY_ORDER, WORST

STYLE = """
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
_ERRORS = 3


def text(words: object, most: int | None = 200) -> str:
    return html.escape(shorten(words, most))


def heading(pixels: Pixels, names: Iterable[object]) -> str:
    title, *more = [name for name in names if name] or ["Mueller matrices"]
    sizes = ", ".join(f"{dim}: {pixels.ds.sizes[dim]}" for dim in pixels.dims) or "one matrix"
    facts = " · ".join(map(text, [*more, sizes, *pixels.selection()[:8]]))
    return f'<h2>{text(title)}</h2> <span class="note">{facts}</span>'


def hint(image: bool) -> str:
    point, box = ("pixel", "box") if image else ("point", "band")
    return (
        f'<p class="note">Click a {point} to see its matrix.</p><p class="note">Scroll to zoom, and drag to pan.</p>'
        f'<p class="note">With the dashed tool, draw a {box} to get its counts.</p>'
    )


def errors(messages: Sequence[str]) -> str:
    distinct = list(dict.fromkeys(messages))
    shown = distinct[:_ERRORS] + [f"And {len(distinct) - _ERRORS:,} more."] * (len(distinct) > _ERRORS)
    return "".join(f'<p class="error" role="alert">{text(message, 1000)}</p>' for message in shown)


def code(*lines: str) -> str:
    return "".join(f"<code>{text(line, 2000)}</code>" for line in lines)


def _swatch(severity: int) -> str:
    return f'<span class="swatch" style="background: {MARKS[severity]}"></span>' if severity else ""


def counts(pixels: Pixels, pictures: Mapping[str, Picture], waiting: bool) -> str:
    """A row for each, with what it has counted, since it may lag behind the controls."""
    names, state = list(VERDICTS.values()), '<span class="note waiting">Reading…</span>' * waiting
    if not pictures:
        return state
    rows = [
        f"<th>{state}</th>"
        + "".join(f"<th>{_swatch(k)}{names[k]}</th>" for k in KEY_ORDER)
        + "<th>failing</th>"
    ]
    notes: list[str] = []
    for name, picture in pictures.items():
        found, view = picture.counts.tolist(), picture.view
        cells = [*(f"{found[k]:,}" for k in KEY_ORDER), percent(found[WORST], found[0] + found[WORST])]
        rows.append(f"<th>{name}</th>" + "".join(f"<td>{cell}</td>" for cell in cells))
        facts = [f"{dim}[{span.start}:{span.stop}]" for dim, span in view.window.items()]
        if not notes:
            tol = picture.tolerance
            facts += [
                *pixels.settings(view.place),
                "each its own tol" if isinstance(tol, str) else f"tol = {tol:.3g}",
            ]
        left = picture.total - sum(found)
        state = "" if not left else f" <b>{left:,} {'could not be read' if picture.whole else 'to go…'}</b>"
        notes.append(f'<p class="note">{name}: {", ".join(map(text, facts))}{state}</p>')
    return f'<table class="counts">{"".join(f"<tr>{row}</tr>" for row in rows)}</table>{"".join(notes)}'


def _number(value: float) -> str:
    return "NaN" if math.isnan(value) else f"{value:.5g}"


def _table(name: str, values: np.ndarray) -> str:
    rows = ("".join(f"<td>{_number(value)}</td>" for value in row) for row in np.atleast_2d(values).tolist())
    return f'<table class="numbers {name}">{"".join(f"<tr>{row}</tr>" for row in rows)}</table>'


def pixel(pixels: Pixels, seen: Closeup) -> str:
    place = {**seen.view.place, **seen.view.corner}
    place = {dim: place[dim] for dim in pixels.dims}
    indices = ", ".join(f"{dim}={k}" for dim, k in place.items())
    scale, severity = menu()[str(seen.view.quantity)].scale, list(VERDICTS).index(seen.verdict)
    parts = [
        f'<h3 class="place">{", ".join(map(text, pixels.settings(place)))}</h3>',
        f'<p class="note">isel({text(indices)})</p>',
        f'<p class="verdict">{_swatch(severity)}<b>{VERDICTS[seen.verdict]}</b>: {_reason(seen)}</p>',
        f"<p>{seen.view.quantity} = {_number(seen.value)}{scale.units}</p>",
        "<h3>Matrix</h3>",
        _table("matrix", seen.matrix),
    ]
    if np.isfinite(seen.eigenvalues).all():
        parts += [
            '<h3>Eigenvalues <span class="note">which sum to m00</span></h3>',
            _table("eigenvalues", seen.eigenvalues),
        ]
    if seen.verdict == NONPHYSICAL and np.isfinite(seen.repaired).all():
        change = np.abs(seen.repaired - seen.matrix).max() / seen.matrix[0, 0]
        parts += [f'<h3>Repair <span class="note">moves an element by up to {change:.2g} m00</span></h3>']
        parts += [_table("repair", seen.repaired)]
    elif seen.verdict != NO_DATA:
        how = (
            "There is none: it takes a whole matrix with m00 above 0."
            if seen.verdict == NONPHYSICAL
            else "It needs none."
        )
        parts += [f"<h3>Repair</h3><p>{how}</p>"]
    return "".join(parts)


def _reason(seen: Closeup) -> str:
    if seen.verdict != NO_DATA:
        side = "is below" if seen.verdict == NONPHYSICAL else "is not below"
        return f"its margin, {_number(seen.margin)}, {side} −tol&nbsp;=&nbsp;{_number(-seen.tol or 0)}."
    if missing := int((~np.isfinite(seen.matrix)).sum()):
        rim = np.isfinite(seen.matrix[:3, :3]).all() and not seen.view.judgement.partial
        return (
            f"{missing} of the 16 elements have no value."
            + " “Partial matrices” may give a verdict." * bool(rim)
        )
    return "it has no tolerance." if math.isnan(seen.tol) else "all elements are zero."
