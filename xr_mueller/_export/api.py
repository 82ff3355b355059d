"""`export`."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from xr_mueller._errors import MuellerError, MuellerFileExistsError, check_flag
from xr_mueller._export.csv import write_csv
from xr_mueller._export.tiff import is_our_tiff, write_tiff
from xr_mueller._export.variables import Quantities
from xr_mueller._fs import atomic
from xr_mueller._fs.nested import is_within
from xr_mueller._fs.path import FsPath
from xr_mueller._io.formats import get_reader
from xr_mueller._io.options import Decimal, FormatName
from xr_mueller._pipeline import executors
from xr_mueller._pipeline.executors import Runner
from xr_mueller._pipeline.fingerprint import Stamps
from xr_mueller._pipeline.options import FilterOptions
from xr_mueller._pipeline.source import AnySource, Source
from xr_mueller._pipeline.target import ANOTHER, holds_measurements, place_of, refuse_overlap
from xr_mueller._pipeline.transaction import wrap_write_errors

_WRITERS = {".csv": write_csv, ".tif": write_tiff, ".tiff": write_tiff}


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
) -> list[str]:
    """Write results for a spreadsheet, ImageJ or a GIS, a piece at a time.

    Parameters
    ----------
    source : path, URL, glob, list of them, Dataset, DataArray or DataTree
        A store of results, anything else that `open_mueller` reads, or an xarray object.
    target : path
        A name that ends in ``.csv`` gives a row for each point, with its coordinates. One that ends in ``.tif``
        gives a labelled page for each quantity, and for each label of the dimensions beside the image.
    var : str or list of str, optional
        The variables to write, in this order; ``"m00"`` to ``"m33"`` are elements of the matrix. By default
        all that lie along the pixels, with the matrix as its sixteen elements.
    overwrite : bool
        Replace a file at `target`, once the new one is complete. A source is never replaced.
    dims, group, format, concat_dim, storage_options, encoding, decimal, delimiter : optional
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
    overwrite = check_flag("overwrite", overwrite)
    progress = None if progress is None else check_flag("progress", progress)
    place = place_of(target, storage_options)
    if (write := _WRITERS.get(os.path.splitext(place.basename)[1].lower())) is None:
        raise MuellerError(
            f"Cannot tell the kind of file from {place.name!r}. End it in '.csv' or '.tif'. "
            "For Zarr and NetCDF there is 'xr-mueller convert'."
        )
    if not place.is_local:
        raise MuellerError(f"Only Zarr is written by URL. Write {place.name!r} to a disk.")
    reading: dict[str, Any] = {"dims": dims, "group": group, "format": format, "concat_dim": concat_dim}
    reading |= {"encoding": encoding, "decimal": decimal, "delimiter": delimiter}
    origin = Source(source, FilterOptions(**reading), storage_options)
    with wrap_write_errors(place.name):
        refuse_overlap(origin, place, links=0)
        _refuse_loss(origin, place, overwrite)
    stamps = Stamps(origin)
    runner = Runner(None if origin.needs_cluster else 1, None, progress)
    with origin.open(None) as ds, runner.start(needs_cluster=origin.needs_cluster) as machine:
        dims = None if origin.dataset is None else dims  # or else the reader has applied them
        client = getattr(machine, "client", None)
        quantities = Quantities(ds, var, dims, numbers=write is write_tiff, client=client)
        with (
            executors.progress_bar(runner.progress, "B", quantities.nbytes) as bar,
            wrap_write_errors(place.name),
        ):
            place.parent.mkdir()
            with atomic.atomic_create(*os.path.split(place.path)) as path:
                write(quantities, path, bar.update)
                stamps.outdates(stamps.start)
                atomic.sync_path(path)
                _refuse_loss(origin, place, overwrite)
    return list(quantities.about)


def _refuse_loss(source: Source, target: FsPath, overwrite: bool) -> None:
    if not target.exists():
        return
    if not target.is_file():
        raise MuellerFileExistsError(
            f"{target.name!r} exists and is no file, so it is never replaced. {ANOTHER}"
        )
    if holder := next((place for place in source.places if is_within(target, place)), None):
        raise MuellerError(f"{target.name!r} may be a part of the source {holder.name!r}. {ANOTHER}")
    if not overwrite:
        raise MuellerFileExistsError(
            f"{target.name!r} exists. To replace it, use overwrite=True, or --overwrite."
        )
    if not source.known and _may_be_measurement(target):
        raise MuellerError(
            f"{target.name!r} is not replaced: it may be one of the files behind the xarray object, which cannot "
            "all be told. If it is none of them, delete it first. Or give the source by its path."
        )


def _may_be_measurement(target: FsPath) -> bool:
    """A table of ours has no mark, so a table counts only if it holds matrices."""
    if target.basename.lower().endswith(".csv"):
        return holds_measurements(target, get_reader("table"))
    return not is_our_tiff(target.path)
