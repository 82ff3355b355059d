"""Rows of a table that are no measurement: the numbers of its columns, and statistics of the rows above."""

import re
import warnings
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from xr_mueller._errors import warn
from xr_mueller._sources.text import dialect
from xr_mueller._sources.text.lines import Line, Text
from xr_mueller._sources.text.numbers import is_number, with_either_mark

_STATISTICS: dict[str, list[Callable[..., Any]]] = {
    "means?|averages?|avg|mittel(?:wert)?|durchschnitt|moyenne|media|promedio|среднее|平均值?": [np.nanmean],
    "(?:sub)?totals?|sum|summe|gesamt(?:ergebnis)?|somme|suma|итого|合[计計]": [np.nansum, np.nanmean],
    "min(?:imum|ima)?": [np.nanmin],
    "max(?:imum|ima)?": [np.nanmax],
    "median|50%": [np.nanmedian],
    r"sd|stdv?|(?:std?|standard)[ ._]*dev(?:iation)?|stabw": [
        np.nanstd,
        lambda x, axis: np.nanstd(x, axis, ddof=1),
    ],
    "count|25%|75%|variance|sem|rms": [],
}
_WORD = re.compile(rf"(?<![^\W_])(?:{'|'.join(_STATISTICS)})(?![^\W_])", re.IGNORECASE)
_STRONG = re.compile(
    rf"(?<![^\W_])(?:{'|'.join(list(_STATISTICS)[:2])})(?![^\W_])", re.IGNORECASE
)  # means, totals
_NUMERIC = '0123456789 \t.,;|+-eE"'
_AROUND = ' \t,;|"#%!/:='
_LAST = 12  # rows at the end, which are looked at closely


def measurements(text: Text, lines: Sequence[Line], delimiter: str) -> list[Line]:
    """The rows without those of statistics. One that could as well be a sample named "Max" must add up."""

    def cells(line: Line) -> list[str]:
        return dialect.split(dialect.without_remark(line.text, delimiter), delimiter)

    marked = {
        k: labels
        for k, line in enumerate(lines)
        if (k >= len(lines) - _LAST or (line.text[:40].strip(_NUMERIC) and _WORD.search(line.text, 0, 40)))
        and (labels := {column: cell for column, cell in enumerate(cells(line)) if _WORD.search(cell[:40])})
    }
    # A word may also have the line above its row to itself, perhaps as a comment.
    above = ((line.number, before.text.strip(_AROUND)) for before, line in pairwise(text.lines[-3 * _LAST :]))
    captions = {number: word for number, word in above if _WORD.fullmatch(word)}
    if not (marked or captions or (lines and cells(lines[-1])[:1] == [""])):
        return list(lines)
    usual = [
        cells(line) for line in dialect.sample([line for k, line in enumerate(lines) if k not in marked])
    ]
    if not usual:
        return list(lines)
    model = max(usual, key=lambda row: sum(map(is_number, row)))
    aside = _out_of_pattern(marked, lambda k: cells(lines[k]), model, len(lines) - 1)
    rows = [k for k in range(len(lines)) if k not in aside]
    # At the end stand those with a bare word for a label, or without any.
    tail: dict[int, str] = {}
    while len(rows) > 1 and len(tail) < _LAST:
        words = [cell.strip(" :=.") for cell in marked.get(rows[-1], {}).values()]
        word = next(filter(_WORD.fullmatch, words), captions.get(lines[rows[-1]].number))
        if word is None and (cells(lines[rows[-1]])[:1] != [""] or [""] in (row[:1] for row in usual[2:])):
            break
        tail[rows.pop()] = word or ""
    labels_above = {
        cell.casefold() for k in marked.keys() - aside - tail.keys() for cell in marked[k].values()
    }
    tail = {k: word for k, word in tail.items() if word.casefold() not in labels_above}
    if len({*tail.values()} - {""}) > 1:
        aside |= {k for k, word in tail.items() if word}
    if doubtful := {k: word for k, word in tail.items() if k not in aside}:
        measured = np.array([_last_numbers(cells(lines[k]), len(model)) for k in rows])
        for k, word in doubtful.items():
            if _adds_up(_last_numbers(cells(lines[k]), len(model)), measured, word):
                aside.add(k)
            elif word:
                warn(
                    f"{text.name!r}, line {lines[k].number}: {word!r} is taken for a measurement, since it does "
                    "not follow from the rows above. If it is none, start the line with #."
                )
    return [line for k, line in enumerate(lines) if k not in aside]


def _out_of_pattern(marked: dict[int, dict[int, str]], cells: Any, model: list[str], last: int) -> set[int]:
    """The rows whose word stands where the others have a number, or that leave a cell beside it empty.

    A word that could name a sample, such as "std", counts only alone in its cell, at the end or beside others.
    """
    found = set()
    for k, labels in marked.items():
        row = cells(k)
        gap = len(row) < dialect.filled(model) or any(
            b and not a for a, b in zip(row[:3], model, strict=False)
        )
        in_company = k == last or any(marked.get(near, labels) != labels for near in (k - 1, k + 1))
        for column, label in labels.items():
            bare = _WORD.fullmatch(label.strip(" :=."))
            displaces = (
                is_number(model[column]) if column < min(3, len(model)) else column >= len(model) and bare
            )
            if (displaces or (gap and (bare or column < 3))) and (
                _STRONG.search(label) or (bare and in_company)
            ):
                found.add(k)
    return found


def _last_numbers(row: list[str], width: int) -> list[float]:
    numbers = (with_either_mark(cell) for cell in (row + [""] * width)[:width][-8:])
    return [np.nan if number is None else number for number in numbers]


def _adds_up(row: list[float], above: np.ndarray, word: str) -> bool:
    """Whether the row is that statistic of those above, up to rounding. Without a word: their mean or their sum."""
    functions = next(
        each for words, each in _STATISTICS.items() if re.fullmatch(words, word or "total", re.IGNORECASE)
    )
    with warnings.catch_warnings(action="ignore"):  # of columns without numbers
        results = [function(above, axis=0) for function in functions]
        spread, size = np.nanstd(above, axis=0), min(1, np.nanmax(np.abs(above)))
    if word:
        close = [np.isclose(result, row, rtol=1e-3, atol=5e-3 * size)[np.isfinite(row)] for result in results]
    else:  # far closer than a further measurement would come
        close = [(np.abs(result - row) < 0.05 * spread)[spread > 0] for result in results]
    return any(each.size > 2 and each.mean() > 0.7 for each in close)


def is_numbering(values: Sequence[float | None]) -> bool:
    """Whether a row numbers the columns from 0 or from 1, perhaps but for the first, which then has no number."""
    numbers = list(values[1:] if values and values[0] != values[0] else values)
    return len(numbers) > 3 and any(numbers == list(range(base, base + len(numbers))) for base in (0, 1))
