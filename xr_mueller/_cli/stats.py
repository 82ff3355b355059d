"""``xr-mueller stats``: the statistics of maps as one table."""

import os
from argparse import Namespace
from collections.abc import Hashable, Sequence

import pandas as pd
import xarray as xr

from xr_mueller._cli import report, terminal
from xr_mueller._cli.parser import select_keywords
from xr_mueller._core.cube import find_free_name
from xr_mueller._core.formatting import escape_control_chars
from xr_mueller._core.layout import find_layout
from xr_mueller._core.maps import find_map_dims, list_maps
from xr_mueller._core.names import ELEMENT_NAMES
from xr_mueller._errors import MuellerError, format_error, format_names, quote_path, redact
from xr_mueller._export.api import check_export_target, export
from xr_mueller._fs.glob import expand_paths_keeping_failures
from xr_mueller._io.labels import open_labels
from xr_mueller._ops.conversions import to_elements
from xr_mueller._ops.statistics import STATISTICS, statistics
from xr_mueller._pipeline.executors import Executor, ExecutorOptions, start_executor
from xr_mueller._pipeline.options import FilterOptions
from xr_mueller._pipeline.source import Source, list_source, open_source, resolve_source
from xr_mueller._pipeline.target import parse_target_path

_IMAGE_SUFFIXES = (".png", ".tif", ".tiff", ".npy")
_QUANTITY = "quantity"
_SOURCE = "source"
_UNITS = "units"


def run_stats(arguments: Namespace) -> None:
    """Run ``xr-mueller stats``. With ``--each``, the table has the sources that did not fail."""
    if not arguments.target.lower().endswith(".csv"):
        raise MuellerError(
            f"The last path is the table, and {quote_path(arguments.target)} does not end in '.csv'."
        )
    # Here, `var` chooses the maps, and not the matrix.
    options = FilterOptions.from_keywords(vars(arguments) | {"var": None})
    executor_options = ExecutorOptions(**select_keywords(arguments, ExecutorOptions))
    failed: list[str] = []
    with start_executor(executor_options) as executor:

        def tabulate(sources: Sequence[str]) -> pd.DataFrame:
            source = _resolve(sources, options, arguments)
            return _make_table(source, arguments, executor, executor_options.shows_progress)

        if not arguments.each:
            tables = [tabulate(arguments.source)]
        else:
            tables = []
            names = expand_paths_keeping_failures(arguments.source, arguments.storage_options)
            for name in names:
                try:
                    tables.append(_with_source_column(tabulate([name]), redact(name)))
                except _TargetError:
                    raise
                except Exception as error:
                    terminal.print_source_error(redact(name), format_error(error))
                    failed.append(redact(name))
    if tables:
        n_rows = _write_table(tables, arguments)
        terminal.print_result(escape_control_chars(f"Wrote {arguments.target} with {n_rows:,} rows"))
    report.raise_for_failed_sources(failed, len(failed) + len(tables))


class _TargetError(MuellerError):
    """The table must not be written, so the other sources are not tried."""


def _resolve(sources: Sequence[str], options: FilterOptions, arguments: Namespace) -> Source:
    """Find the files of a source. Raise if the table would replace one of them, or a file that is to be kept."""
    source = resolve_source(
        list_source(sources, options, arguments.storage_options, for_filter=True), options
    )
    try:
        check_export_target(source, parse_target_path(arguments.target, None), overwrite=arguments.overwrite)
    except MuellerError as error:
        raise _TargetError(str(error)) from None
    return source


def _make_table(source: Source, arguments: Namespace, executor: Executor, progress: bool) -> pd.DataFrame:
    """Return the rows for one source."""
    with open_source(source).ds as opened:
        by = _name_images_apart([_open_regions(name, opened, arguments) for name in arguments.by])
        label_names = [name for name in by if isinstance(name, str) and name in opened.data_vars]
        maps = _choose_maps(opened, arguments.var, label_names)
        # Labels from a pattern lie along the samples too, and those must not be pooled.
        has_image = any(isinstance(each, xr.DataArray) for each in by)
        dim = arguments.dim or (find_map_dims(opened) if has_image else None)
        lazy = statistics(maps.assign_coords({name: opened[name] for name in label_names}), by, dim)
        left_out = [name for name in arguments.var or () if name not in lazy]
        if left_out:
            raise MuellerError(
                f"{format_names(left_out)} is no map of numbers along the reduced dimensions. Leave it out."
            )
        values = executor.compute(*(variable.data for variable in lazy.data_vars.values()), progress=progress)
    result = lazy.copy(data=dict(zip(lazy.data_vars, values, strict=True)))
    return pd.concat([_list_rows(name, array) for name, array in result.items()], ignore_index=True)


def _open_regions(name: str, ds: xr.Dataset, arguments: Namespace) -> str | xr.DataArray:
    """Return a name that the source has as it is, and the labels of an image for any other."""
    if name in ds.variables or name in ds.dims:
        return name
    if name.lower().partition("?")[0].endswith(_IMAGE_SUFFIXES) or os.path.isfile(name):
        return open_labels(name, ds, storage_options=arguments.storage_options)
    raise MuellerError(
        f"--by {name!r} is no image of labels, and nothing that the source has. "
        f"Choose among {format_names(ds.variables)}."
    )


def _name_images_apart(by: Sequence[str | xr.DataArray]) -> list[str | xr.DataArray]:
    """Give each image of labels a name of its own, since all are called "region"."""
    taken = {each for each in by if isinstance(each, str)}
    renamed = []
    for each in by:
        if isinstance(each, xr.DataArray):
            name = find_free_name(str(each.name), taken)
            taken.add(name)
            each = each.rename(name)
        renamed.append(each)
    return renamed


def _choose_maps(ds: xr.Dataset, names: Sequence[str] | None, label_names: Sequence[Hashable]) -> xr.Dataset:
    """Return the variables and elements that the user names, or else all maps but the matrices and the labels."""
    try:
        matrix_names = find_layout(ds).names
    except MuellerError:
        matrix_names = ()
    available = [name for name in list_maps(ds) if name not in (*matrix_names, *label_names)]
    if not names:
        if not available:
            raise MuellerError(
                "The source has no maps. Write some with 'xr-mueller filter --add lu_chipman', or choose elements, "
                "as with --var m00."
            )
        return ds[available]
    elements = [name for name in names if name in ELEMENT_NAMES and name not in ds.variables and matrix_names]
    if elements:
        ds = ds.assign(to_elements(ds)[elements].data_vars)
    unknown = [name for name in names if name not in ds.data_vars]
    if unknown:
        choices = format_names(available, "or", max_items=40) or "an element, such as 'm00'"
        raise MuellerError(f"The source has no variable {format_names(unknown)}. Choose {choices}.")
    return ds[list(dict.fromkeys(names))]


def _list_rows(name: Hashable, array: xr.DataArray) -> pd.DataFrame:
    """Return a row for each label of the dimensions before the last, which is that of the statistics."""
    *dims, statistic_dim = array.dims
    columns = {_QUANTITY: xr.Variable((), str(name))}
    labels = dict.fromkeys([*dims, *(key for key in array.coords if key != statistic_dim)])
    for label in labels:
        columns[find_free_name(str(label), {*columns, *STATISTICS, _UNITS, _SOURCE})] = array[label].variable
    columns |= {statistic: array.variable[..., k] for k, statistic in enumerate(STATISTICS)}
    columns[_UNITS] = xr.Variable((), str(array.attrs.get("units", "")))
    sizes = {dim: array.sizes[dim] for dim in dims}
    table = pd.DataFrame({key: column.set_dims(sizes).values.ravel() for key, column in columns.items()})
    # A column that only some quantities have must stay whole numbers.
    integers = [key for key in table if table[key].dtype.kind in "iu"]
    return table.astype(dict.fromkeys(["count", *integers], "Int64"))


def _with_source_column(table: pd.DataFrame, name: str) -> pd.DataFrame:
    table.insert(1, _SOURCE, name)
    return table


def _write_table(tables: Sequence[pd.DataFrame], arguments: Namespace) -> int:
    """Write the rows of all tables, with the labels first. Return their number."""
    table = pd.concat(tables, ignore_index=True)
    numbers = [*STATISTICS, _UNITS]
    ds = xr.Dataset.from_dataframe(table.reset_index(drop=True)).drop_vars("index").swap_dims(index=_QUANTITY)
    ds = ds.set_coords([name for name in ds.data_vars if name not in numbers])
    export(ds, arguments.target, var=numbers, overwrite=arguments.overwrite, progress=False)
    return len(table)
