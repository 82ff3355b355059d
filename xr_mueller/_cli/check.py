"""``xr-mueller check``: the counts and the quality page from one pass over the source, and advice."""

from __future__ import annotations

import shutil
import textwrap
from argparse import Namespace
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import xarray as xr

from xr_mueller._cli import report, terminal
from xr_mueller._cli.parser import select_keywords
from xr_mueller._core.chunking import check_chunks
from xr_mueller._core.counts import compute_totals
from xr_mueller._core.cube import Cube
from xr_mueller._core.formatting import escape_control_chars, format_source_name
from xr_mueller._core.layout import find_layout
from xr_mueller._core.names import MISSING_ELEMENTS_ATTR
from xr_mueller._core.operation import Tolerance
from xr_mueller._errors import MuellerError, format_error, format_names, logger, quote_path, redact
from xr_mueller._fs.errors import wrap_errors
from xr_mueller._fs.glob import expand_paths_keeping_failures
from xr_mueller._fs.path import FsPath
from xr_mueller._io.api import open_mueller
from xr_mueller._io.element_order import ASSUMED_ORDER_ATTR
from xr_mueller._ops.diagnose import advise, sample_matrices
from xr_mueller._ops.noise import ComputeArrays, resolve_auto_noise
from xr_mueller._ops.partial import complete, misfit_for_tolerance
from xr_mueller._ops.realizability import summary
from xr_mueller._ops.rolling import coarsen, smooth
from xr_mueller._ops.tolerance import AUTO_NOISE
from xr_mueller._pipeline.executors import Executor, ExecutorOptions, start_executor
from xr_mueller._pipeline.options import FilterOptions, StorageOptions
from xr_mueller._plot import require_matplotlib
from xr_mueller._plot.data import MatrixData, compute_variables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# TIFF is not among them, so that the page can never replace a source of matrices.
_PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_ASSUMED_ORDER_NOTE = (
    "The sixteen values have no labels, and are assumed to run row by row. If they run column by column, the matrices "
    "are transposed, which no test can find. Say which it is with --order row or --order column."
)


class _CheckResult(NamedTuple):
    record: report.Record  # for --json
    text: str
    draw_page: Callable[[], Figure] | None  # for --plot


def run_check(arguments: Namespace) -> None:
    """Run ``xr-mueller check``: print the counts and the advice, and save the page for ``--plot``."""
    options = FilterOptions.from_keywords(vars(arguments))
    executor_options = ExecutorOptions(**select_keywords(arguments, ExecutorOptions))
    picture = None if arguments.plot is None else _check_picture_path(arguments.plot)
    with start_executor(executor_options) as executor:
        checker = _Checker(options, arguments, executor, executor_options.shows_progress)
        if arguments.each:
            _check_each(checker)
            return
        result = checker.check(arguments.source, picture)
    try:
        if picture and result.draw_page:  # first, since a pipe that is closed early must not cost the page
            _save_figure(result.draw_page(), picture)
    finally:
        terminal.print_result(report.format_json(result.record) if arguments.json else result.text)


def open_matrices(
    sources: Sequence[str],
    options: FilterOptions,
    storage_options: StorageOptions,
    picture: Path | None = None,
) -> xr.Dataset:
    """Open the source of a command that writes no store. Raise if a `picture` would replace a camera frame."""
    has_frames = options.instrument is not None or options.dark is not None or options.saturation is not None
    if not (has_frames or options.selection.dims or options.coarsen):
        logger.info("Opening %s", format_source_name(sources))
        return open_mueller(
            sources, chunks=options.chunks, storage_options=storage_options, **options.read_keywords
        )

    from xr_mueller._pipeline.source import list_source, open_source, resolve_source
    from xr_mueller._pipeline.target import check_no_overlap

    source = resolve_source(list_source(sources, options, storage_options, for_filter=True), options)
    if picture:
        check_no_overlap(source, FsPath.from_path(picture))
    ds = open_source(source).ds
    check_chunks(options.chunks, ds.sizes)
    return ds


def average_matrices(ds: xr.Dataset, options: FilterOptions, compute: ComputeArrays) -> xr.Dataset:
    """Complete, coarsen and smooth the matrices, as a run with these options does before its test."""
    if options.complete:
        ds = _complete_at_noise(ds, options, _resolve_tolerance(ds, options, compute)[0])
    if options.coarsen:
        ds = coarsen(ds, options.coarsen)
    return smooth(ds, options.smooth) if options.smooth else ds


def _resolve_tolerance(
    ds: xr.Dataset, options: FilterOptions, compute: ComputeArrays
) -> tuple[Any, float | None]:
    """Return the tolerance, and the estimate of the noise if it comes from one."""
    if options.tolerance is AUTO_NOISE:
        return resolve_auto_noise(Cube(ds), compute)
    return options.tolerance, None


def _complete_at_noise(ds: xr.Dataset, options: FilterOptions, tol: Tolerance) -> xr.Dataset:
    return complete(ds) if options.noise is None else complete(ds, misfit_for_tolerance(tol))


class _Checker(NamedTuple):
    """Checks any number of sources with the same options."""

    options: FilterOptions
    arguments: Namespace
    executor: Executor
    shows_progress: bool

    def check(self, sources: Sequence[str], picture: Path | None = None) -> _CheckResult:
        """Test one source, and return what to print. With `picture`, the result can also draw the quality page."""
        options, by = self.options, self.arguments.by
        with open_matrices(sources, options, self.arguments.storage_options, picture) as opened:
            ds = average_matrices(opened, options, self.executor.compute) if options.has_windows else opened
            tol, noise_estimate = _resolve_tolerance(ds, options, self.executor.compute)
            if options.complete and not options.has_windows:
                ds = _complete_at_noise(ds, options, tol)

            # The counts, the page and the sample for the advice are computed together, so that the source is read once.
            counts = summary(ds, by, options.method, tol, partial=options.partial)
            lazy = {str(name): variable for name, variable in counts.data_vars.variables.items()}
            if picture:
                from xr_mueller._plot.page import QualityPage

                page = QualityPage(MatrixData(ds, partial=options.partial), options.method, tol, by)
                lazy |= page.lazy_variables
            sample = {
                f"sample {k}": xr.DataArray(part).variable for k, part in enumerate(sample_matrices(Cube(ds)))
            }
            values = compute_variables(
                lazy | sample, partial(self.executor.compute, progress=self.shows_progress)
            )
            counts = counts.copy(data={name: values[str(name)] for name in counts.data_vars})
            totals = compute_totals(counts)
            advice = advise(
                Cube(ds),
                totals,
                [values[name] for name in sample],
                tol,
                _get_tolerance_flag(options),
                self.executor.compute,
                options.partial,
            )

        settings = report.describe_test(options, noise_estimate)
        record = (
            totals | settings | {"missing_elements": str(opened.attrs.get(MISSING_ELEMENTS_ATTR, "")).split()}
        )
        name = format_source_name(sources)
        facts = f"{_format_pixel_sizes(ds)}, {report.format_test(settings)}"
        paragraphs = [f"{name} {facts}\n{report.format_totals(totals)}"]
        record[ASSUMED_ORDER_ATTR] = opened.attrs.get(ASSUMED_ORDER_ATTR)
        if record[ASSUMED_ORDER_ATTR]:
            paragraphs.append(_wrap_paragraph(_ASSUMED_ORDER_NOTE))
        if by:
            record["by"] = report.list_groups(counts)
            paragraphs.append(report.format_groups(counts))
        record["advice"] = [each._asdict() for each in advice]
        messages = [each.message for each in advice]
        text = "\n\n".join([*paragraphs, *map(_wrap_paragraph, messages)])
        return _CheckResult(
            record, text, partial(page.draw, values, name, facts, messages) if picture else None
        )


def _check_each(checker: _Checker) -> None:
    """Check every source separately. One that fails is reported at once, and the others go on."""
    arguments = checker.arguments
    records: list[report.Record] = []
    for name in expand_paths_keeping_failures(arguments.source, arguments.storage_options):
        try:
            result = checker.check([name])
        except Exception as error:
            terminal.print_source_error(redact(name), format_error(error))
            records.append({"source": redact(name), "error": format_error(error)})
            continue
        if arguments.by and not arguments.json:
            terminal.print_result(f"{result.text}\n")
        records.append({"source": redact(name), **result.record})
    report.print_sources(records, report.describe_test(checker.options), as_json=arguments.json)


def _get_tolerance_flag(options: FilterOptions) -> str | None:
    """Return the flag by which the user has set the tolerance, if any."""
    if options.tol is not None:
        return "--tol"
    return None if options.noise is None else "--noise"


def _format_pixel_sizes(ds: xr.Dataset) -> str:
    sizes = [f"{escape_control_chars(dim)}: {ds.sizes[dim]}" for dim in find_layout(ds).pixel_dims]
    return f"({', '.join(sizes) or 'one matrix'})"


def _wrap_paragraph(text: str) -> str:
    """Wrap to the terminal's width, but never between ``--noise`` and its value, which the user may want to paste."""
    width = min(100, max(40, shutil.get_terminal_size().columns - 1))
    protected = escape_control_chars(text).replace("--noise ", "--noise\0")
    return textwrap.fill(protected, width, break_on_hyphens=False, break_long_words=False).replace("\0", " ")


def _check_picture_path(name: str) -> Path:
    """Return the path of the page. Raise now for what would otherwise fail after the long pass over the source."""
    path = Path(name).expanduser()
    if path.suffix.lower() not in _PICTURE_SUFFIXES:
        raise MuellerError(
            f"Cannot tell the kind of picture from {quote_path(name)}. End it in "
            f"{format_names(_PICTURE_SUFFIXES, 'or')}."
        )
    if path.is_dir() or not path.parent.is_dir():
        cause = "it is a folder" if path.is_dir() else f"there is no folder {quote_path(path.parent)}"
        raise MuellerError(
            f"Cannot write {quote_path(name)}: {cause}. Give --plot a file in a folder that exists."
        )
    require_matplotlib()
    return path


def _save_figure(figure: Figure, path: Path) -> None:
    with wrap_errors(f"Cannot write {quote_path(path)}", "Give --plot another file."):
        figure.savefig(path, dpi=150)
