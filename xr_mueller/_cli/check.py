"""``xr-mueller check``: the counts and the page from one pass over the source, and advice."""

import shutil
import textwrap
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from xr_mueller._cli import report, terminal
from xr_mueller._cli import report as batches
from xr_mueller._cli.parser import RUNNING, chosen
from xr_mueller._cli.reading import filter_options, opened_source
from xr_mueller._core.counts import get_totals
from xr_mueller._core.cube import Cube
from xr_mueller._core.formatting import escape_control_chars, format_source_name
from xr_mueller._core.layout import find_layout
from xr_mueller._core.names import MISSING_ELEMENTS_ATTR
from xr_mueller._errors import MuellerError, format_names
from xr_mueller._fs.glob import expand_paths_keeping_failures
from xr_mueller._ops.diagnose import advise
from xr_mueller._ops.noise import AUTO, resolve_auto_noise
from xr_mueller._ops.partial import complete, misfit_for_tolerance
from xr_mueller._ops.realizability import summary
from xr_mueller._pipeline.batch import attempts
from xr_mueller._pipeline.executors import Runner, compute
from xr_mueller._plot import require_matplotlib
from xr_mueller._plot.data import Scene, loaded

# Not TIFF, so that the page can never take the place of a source of matrices.
_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


class _Checked(NamedTuple):
    result: dict[str, Any]  # as JSON has it
    text: str
    draw: Callable[[], None]


def check(options: Namespace) -> None:
    runner = Runner(**chosen(options, *RUNNING))
    if options.each:
        used = report.settings(options, filter_options(options).tolerance)
        batches.show(_records(options, runner), used, options.json)
        return
    checked = _checked(options, options.source, runner)
    try:
        checked.draw()  # first, since a pipe that is closed early must not cost the page
    finally:
        terminal.show(report.as_json(checked.result) if options.json else checked.text)


def _records(options: Namespace, runner: Runner) -> Iterator[dict[str, Any]]:
    names = expand_paths_keeping_failures(
        options.source, chosen(options, "storage_options")["storage_options"]
    )
    for name, checked, error in attempts(names, lambda name, kept: _checked(options, [name], kept), runner):
        if checked and options.by and not options.json:
            terminal.show(f"{checked.text}\n")
        yield {"source": name, **(checked.result if checked else {"error": error})}


def _checked(options: Namespace, source: list[str], runner: Runner) -> _Checked:
    method, tol = options.method, filter_options(options).tolerance
    picture = None if options.plot is None else _picture_path(options.plot)
    run = partial(compute, workers=runner.workers, scheduler=runner.scheduler, progress=runner.progress)
    quietly, estimate = partial(run, progress=False), None
    with opened_source(options, source, picture) as opened:
        if tol is AUTO:
            tol, estimate = resolve_auto_noise(Cube(opened), quietly)
        ds = opened
        if options.complete:
            ds = complete(opened) if options.noise is None else complete(opened, misfit_for_tolerance(tol))
        counted = summary(ds, options.by, method, tol, partial=options.partial)
        used = report.settings(options, tol, estimate)
        name, facts = format_source_name(source), f"{_shape(ds)}, {report.described_test(used)}"
        lazy = {str(key): variable for key, variable in counted.data_vars.variables.items()}
        if picture:
            from xr_mueller._plot.page import Page

            page = Page(Scene(ds, partial=options.partial), method, tol, options.by)
            lazy |= page.lazy
        data = loaded(lazy, run)
        counted = counted.copy(data={key: data[str(key)] for key in counted.data_vars})

        counts, missing = get_totals(counted), str(opened.attrs.get(MISSING_ELEMENTS_ATTR, ""))
        given = "--tol" if options.tol is not None else "--noise" if options.noise is not None else None
        hints = advise(Cube(ds), counts, tol, given, quietly, options.partial)
    messages = [hint.message for hint in hints]
    result = counts | used | {"missing_elements": missing.split()}
    result |= {"by": report.records(counted)} if options.by else {}
    parts = [f"{name} {facts}\n{report.overview(counts)}", *([report.table(counted)] if options.by else [])]

    def draw() -> None:
        if picture:
            _save(page.draw(data, name, facts, messages), picture)

    result["advice"] = [hint._asdict() for hint in hints]
    return _Checked(result, "\n\n".join([*parts, *map(_paragraph, messages)]), draw)


def _shape(ds: xr.Dataset) -> str:
    sizes = [f"{escape_control_chars(dim)}: {ds.sizes[dim]}" for dim in find_layout(ds).pixel_dims]
    return f"({', '.join(sizes) or 'one matrix'})"


def _paragraph(text: str) -> str:
    """Wrapped, but never between an option and its value, which are there to be pasted."""
    width = min(100, max(40, shutil.get_terminal_size().columns - 1))
    tied = escape_control_chars(text).replace("--noise ", "--noise\0")
    return textwrap.fill(tied, width, break_on_hyphens=False, break_long_words=False).replace("\0", " ")


def _picture_path(name: str) -> Path:
    """Refuse now what would fail after the long pass."""
    path = Path(name).expanduser()
    if path.suffix.lower() not in _PICTURES:
        raise MuellerError(
            f"Cannot tell the kind of picture from {name!r}. End it in {format_names(_PICTURES, 'or')}."
        )
    if path.is_dir() or not path.parent.is_dir():
        cause = "it is a folder" if path.is_dir() else f"there is no folder {str(path.parent)!r}"
        raise MuellerError(f"Cannot write {name!r}: {cause}. Give --plot a file in a folder that exists.")
    require_matplotlib()
    return path


def _save(figure: Any, path: Path) -> None:
    try:
        figure.savefig(path, dpi=150)
    except OSError as error:
        raise MuellerError(
            f"Cannot write {str(path)!r}: {error.strerror}. Give --plot another file."
        ) from error
