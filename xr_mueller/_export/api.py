"""`export`: check the target, open the source, and call the writer for the target's suffix."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from xr_mueller._errors import MuellerError, MuellerFileExistsError, check_flag, logger
from xr_mueller._export.csv import write_csv
from xr_mueller._export.ome import OME_SUFFIXES
from xr_mueller._export.tiff import is_our_tiff, replace_sidecars, write_tiff
from xr_mueller._export.variables import Quantities
from xr_mueller._fs import atomic
from xr_mueller._fs.nested import is_within
from xr_mueller._fs.path import FsPath
from xr_mueller._io.api import AnySource
from xr_mueller._io.formats import get_reader
from xr_mueller._io.options import READ_OPTION_NAMES, Decimal, ElementOrder, FormatName
from xr_mueller._pipeline.executors import ExecutorOptions, start_executor
from xr_mueller._pipeline.options import FilterOptions
from xr_mueller._pipeline.progress import show_progress
from xr_mueller._pipeline.source import (
    Source,
    fingerprint_source,
    list_source,
    open_source,
    resolve_source,
)
from xr_mueller._pipeline.target import (
    OTHER_TARGET_HINT,
    check_no_overlap,
    may_hold_measurements,
    parse_target_path,
)
from xr_mueller._pipeline.writers import wrap_write_errors

_WRITERS_BY_SUFFIX: dict[str, Callable[..., None]] = {
    ".csv": write_csv,
    ".tif": write_tiff,
    ".tiff": write_tiff,
}


def export(
    source: AnySource,
    target: str | os.PathLike[str],
    *,
    var: str | Iterable[str] | None = None,
    overwrite: bool = False,
    dims: Sequence[str] | None = None,
    group: str | None = None,
    format: FormatName | None = None,
    concat_dim: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    encoding: str | None = None,
    decimal: Decimal | None = None,
    delimiter: str | None = None,
    shape: tuple[int, int] | None = None,
    order: ElementOrder | None = None,
    keep: str | Sequence[str] | None = None,
) -> list[str]:
    """Write results for a spreadsheet, ImageJ or a GIS, a piece at a time.

    Parameters
    ----------
    source : path, URL, glob, list of them, Dataset, DataArray or DataTree
        A store of results, anything else that `open_mueller` reads, or an xarray object.
    target : path
        A name that ends in ``.csv`` gives a row for each point, with its coordinates. One that ends in ``.tif``
        gives a labelled image for each quantity, and for each label of the other dimensions: the bands of a GeoTIFF
        for a map, and otherwise the pages of an ImageJ hyperstack. ``.ome.tif`` gives OME-TIFF.
    var : str or list of str, optional
        The variables to write, in this order; ``"m00"`` to ``"m33"`` are elements of the matrix. By default
        all that lie along the pixels, with the matrix as its sixteen elements.
    overwrite : bool
        Replace a file at `target`, once the new one is complete. A source is never replaced.
    dims, group, format, concat_dim, storage_options, encoding, decimal, delimiter, shape, order, keep : optional
        How the source is read, as in `open_mueller`.
    progress : bool, optional
        As in `filter_store`.

    Returns
    -------
    list of str
        The names of the quantities that were written.

    Examples
    --------
    >>> import tempfile, xr_mueller
    >>> maps = xr_mueller.phantom({"y": 6, "x": 7}).mueller.lu_chipman()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     xr_mueller.export(maps, f"{folder}/maps.csv", var=["depolarization", "linear_retardance"])
    ['depolarization', 'linear_retardance']
    """
    # Here, `var` chooses what is written, and not the matrix.
    read_keywords = {
        name: value for name, value in locals().items() if name in READ_OPTION_NAMES and name != "var"
    }
    overwrite = check_flag("overwrite", overwrite)
    shows_progress = ExecutorOptions(progress=progress).shows_progress
    path = parse_target_path(target, storage_options)
    write = _WRITERS_BY_SUFFIX.get(os.path.splitext(path.basename)[1].lower())
    is_tiff = write is write_tiff
    if path.basename.lower().endswith(OME_SUFFIXES):
        write = partial(write_tiff, as_ome=True)
    if write is None:
        raise MuellerError(
            f"Cannot tell the kind of file from {path.quoted_name}. End it in '.csv' or '.tif'. "
            "For Zarr and NetCDF there is 'xr-mueller convert'."
        )
    options = FilterOptions(**read_keywords)
    resolved = resolve_source(list_source(source, options, storage_options), options)
    check_export_target(resolved, path, overwrite=overwrite)
    fingerprint = fingerprint_source(resolved)

    data = open_source(resolved)
    executor_options = ExecutorOptions(workers=None if resolved.needs_cluster else 1)
    with data.ds as ds, start_executor(executor_options, needs_cluster=resolved.needs_cluster) as executor:
        matrix_dims = dims if data.needs_layout else None  # a reader has applied them already
        quantities = Quantities(ds, var, matrix_dims, numeric_only=is_tiff, client=executor.client)
        logger.info("Writing %d bytes of values to %s", quantities.nbytes, path.display_name)
        with (
            show_progress(shows_progress, total=quantities.nbytes) as advance,
            wrap_write_errors(path.display_name),
        ):
            path.parent.makedirs()
            folder, name = os.path.split(path.path)
            with atomic.atomic_create(folder, name, partial_prefix=f"{name}.") as partial_path:
                write(quantities, partial_path, advance)
                fingerprint.check_unchanged(fingerprint.taken_at_ns)
                atomic.sync_path(partial_path)
                _check_file_replaceable(resolved, path, overwrite=overwrite)
                if is_tiff:
                    replace_sidecars(partial_path, path.path)
    return list(quantities.source_variables)


def check_export_target(source: Source, target: FsPath, *, overwrite: bool) -> None:
    """Raise unless a file may be written at `target`."""
    if not target.is_local:
        raise MuellerError(f"Only Zarr is written by URL. Write {target.quoted_name} to a disk.")
    with wrap_write_errors(target.display_name):
        check_no_overlap(source, target, max_files=0)
        _check_file_replaceable(source, target, overwrite=overwrite)


def _check_file_replaceable(source: Source, target: FsPath, *, overwrite: bool) -> None:
    """Raise unless the target is absent, or is a file that the user wants replaced and that is not read."""
    if not target.exists():
        return
    if not target.is_file():
        raise MuellerFileExistsError(
            f"{target.quoted_name} exists and is no file, so it is never replaced. {OTHER_TARGET_HINT}"
        )
    for path in source.paths:
        if is_within(target, path):
            raise MuellerError(
                f"{target.quoted_name} may be a part of the source {path.quoted_name}. {OTHER_TARGET_HINT}"
            )
    if not overwrite:
        raise MuellerFileExistsError(
            f"{target.quoted_name} exists. To replace it, use overwrite=True, or --overwrite."
        )
    if source.has_unknown_paths and _may_be_measurement(target):
        raise MuellerError(
            f"{target.quoted_name} is not replaced: it may be one of the files behind the xarray object, which "
            "cannot all be told. If it is none of them, delete it first. Or give the source by its path."
        )


def _may_be_measurement(target: FsPath) -> bool:
    """Our TIFF files say who wrote them. A CSV file cannot, so it counts as a measurement only if it holds matrices."""
    if target.basename.lower().endswith(".csv"):
        return may_hold_measurements(target, get_reader("table"))
    return not is_our_tiff(target.path)
