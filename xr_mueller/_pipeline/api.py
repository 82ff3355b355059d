"""The entry points of the pipeline: `filter_store`, and `convert_store` for the command ``convert``."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from xr_mueller._errors import check_flag
from xr_mueller._io.api import AnySource
from xr_mueller._io.options import Decimal, ElementOrder, FormatName
from xr_mueller._math.realizability import DEFAULT_METHOD, Method
from xr_mueller._ops.repair import RepairMethod
from xr_mueller._pipeline.additions import Addition
from xr_mueller._pipeline.each import run_each
from xr_mueller._pipeline.executors import ExecutorOptions
from xr_mueller._pipeline.options import FilterOptions, PathLike, StorageOptions
from xr_mueller._pipeline.run import Job, execute_run, prepare_run
from xr_mueller._pipeline.writers import Compression

if TYPE_CHECKING:
    from xr_mueller._instrument.polarimeter import Polarimeter


def filter_store(
    source: AnySource,
    target: str | os.PathLike[str],
    *,
    method: Method = DEFAULT_METHOD,
    tol: float | xr.DataArray | None = None,
    noise: float | xr.DataArray | Literal["auto"] | None = None,
    partial: bool = False,
    complete: bool = False,
    repair: RepairMethod | bool | None = None,
    mask_only: bool = False,
    add: Addition | Iterable[Addition] = (),
    reflection: bool = False,
    sel: Mapping[Any, Any] | None = None,
    isel: Mapping[Any, Any] | None = None,
    coarsen: Mapping[Any, int] | None = None,
    smooth: Mapping[Any, int] | None = None,
    instrument: "Polarimeter | str | os.PathLike[str] | None" = None,
    dark: float | xr.DataArray | str | os.PathLike[str] | None = None,
    saturation: float | xr.DataArray | None = None,
    var: str | None = None,
    dims: Sequence[str] | None = None,
    group: str | None = None,
    format: FormatName | None = None,
    concat_dim: str | None = None,
    chunks: Mapping[str, int] | None = None,
    shards: Mapping[Any, int] | None = None,
    compression: Compression | None = None,
    zarr_format: Literal[2, 3] = 3,
    workers: int | None = None,
    scheduler: object = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    target_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    encoding: str | None = None,
    decimal: Decimal | None = None,
    delimiter: str | None = None,
    append: str | None = None,
    each: bool = False,
    shape: tuple[int, int] | None = None,
    order: ElementOrder | None = None,
    keep: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """Test every matrix of a source, and write the filtered data and the verdicts to a new store.

    The steps run in this order: select, reduce frames, complete, coarsen, smooth, test, filter or repair, add.

    The source is read block by block, and never changed. The target appears only when it is complete. After an
    interruption, the same call goes on where it stopped, if the target is Zarr and the source is given by its path,
    or is a store of Icechunk or obstore.

    Parameters
    ----------
    source : path, URL, glob, list of them, Zarr store, Dataset, DataArray or DataTree
        Anything that `open_mueller` reads.
    target : path or URL
        A name that ends in ``.nc`` gives NetCDF4, any other Zarr.
    method : str
        The criterion, as in `physical_mask`.
    tol : float or DataArray, optional
        The tolerance, as in `physical_mask`. The default is 1e-6.
    noise : float, DataArray or "auto", optional
        Instead of `tol`: the noise of an element, relative to m00. See `noise_tolerance`. "auto" takes the
        source's variable `noise`, or else `estimate_noise`.
    partial : bool
        Judge matrices that lack their last row or column, as in `physical_mask`.
    complete : bool
        First fill in such a row or column, as `complete` does, at the `noise` if that is given.
    repair : {"nearest", "clip", "dominant"} or bool, optional
        Repair nonphysical matrices instead of setting them to NaN. True means ``"nearest"``.
    mask_only : bool
        Leave the matrices out of the target.
    add : list of str or functions
        Also write these, for the filtered or repaired matrices: all results of an operation, such as ``"purity"``,
        ``"lu_chipman"``, ``"margin"`` or ``"eigenvalues"``; one of them, such as ``"linear_retardance"``; or what a
        function returns. A function gets a Dataset with the matrices and the coordinates of one block, and returns
        a Dataset or a named DataArray over the same pixels. `functools.partial` gives options to our operations.
    reflection : bool
        For those of our operations in `add` that take it.
    sel, isel : dict, optional
        Take a part of the source, as xarray's methods do: ``sel={"wavelength": slice(500, 650)}``.
    coarsen, smooth : dict, optional
        Average the matrices before the test, as the functions of these names do: ``coarsen={"y": 4, "x": 4}``.
    instrument : Polarimeter, path or URL, optional
        The source is then its frames: a pattern as in `open_frames`, or a store or xarray object that holds them.
    dark, saturation : optional
        As in `Polarimeter.reduce`. `dark` may also be the path of an image, or a pattern.
    var, dims : optional
        The variable and the dimensions that hold the matrix, where that is ambiguous.
    group, format, concat_dim, shape, order, keep, storage_options : optional
        As in `open_mueller`. For a DataTree, `group` names the node.
    chunks : dict, optional
        Chunk sizes of the target by dimension, -1 for all of it. The others are chosen to suit the source.
    shards : dict, optional
        Write Zarr 3 shards of these sizes. Along a dimension that is not named, a shard has one chunk.
    compression : {"lz4", "zstd", "zlib", "none"}, optional
        The default is ``"lz4"`` for Zarr. NetCDF takes ``"none"``, its default, or ``"zlib"``.
    zarr_format : {3, 2}
        The version of a Zarr target.
    workers : int, optional
        Run on this many local threads. The default is the active dask Client, or else all cores;
        in a task of a cluster it is one.
    scheduler : str or Client, optional
        Run on this dask.distributed cluster, whose workers must reach the source and the target.
    overwrite : bool
        Replace a store at `target`, once the new one is complete. A source is never replaced. Neither
        is a file with matrices that xr-mueller did not write, if it may be one of the sources.
    target_options : dict, optional
        fsspec options for a target given by URL. The default is `storage_options`, unless the source is
        a URL of another kind.
    progress : bool, optional
        Show a progress bar. The default is to show it on a terminal and in Jupyter.
    encoding, decimal, delimiter : optional
        For text files, as in `open_mueller`.
    append : str, optional
        A dimension along which a Zarr target gains what it does not yet hold. The target is made if there is none.
    each : bool
        Filter every source on its own. `target` is then a folder, which gets ``STEM.zarr`` for each. Sources
        with one stem are named by the parts of their paths that differ. A source that
        fails gives a warning, and the others go on. What is finished and unchanged is skipped.

    Returns
    -------
    Dataset
        The counts that `summary` gives for the tested matrices, and `repaired`: how many of the nonphysical
        matrices were replaced. If the noise was estimated, also `noise`. With `append` they are those of the
        new part, and `appended` is its length. With `each` they lie along a dimension `source`, beside `target`,
        `result` ("written", "unchanged" or "failed") and `error`.

    Examples
    --------
    >>> import tempfile, xr_mueller
    >>> cube = xr_mueller.phantom({"y": 60, "x": 70})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     counts = xr_mueller.filter_store(cube, f"{folder}/clean.zarr", repair="nearest")
    >>> int(counts.total), int(counts.repaired) == int(cube.nonphysical.sum())
    (4200, True)
    """
    job = Job("filter", FilterOptions.from_keywords(locals()), overwrite, storage_options, target_options)
    return _run_job(job, source, target, ExecutorOptions(workers, scheduler, progress), each=each)


def convert_store(
    source: AnySource,
    target: PathLike,
    *,
    workers: int | None = None,
    scheduler: object = None,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    target_options: StorageOptions = None,
    progress: bool | None = None,
    each: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Write a source to Zarr or NetCDF as it is, with the arguments and the safety of `filter_store`.

    `options` are its keywords for reading, for camera frames and for storage.
    """
    job = Job("convert", FilterOptions(**options), overwrite, storage_options, target_options)
    return _run_job(job, source, target, ExecutorOptions(workers, scheduler, progress), each=each)


def _run_job(
    job: Job, source: AnySource, target: PathLike, executor_options: ExecutorOptions, *, each: bool
) -> xr.Dataset:
    if check_flag("each", each):
        return run_each(job, source, target, executor_options)
    return execute_run(prepare_run(job, source, target), executor_options)
