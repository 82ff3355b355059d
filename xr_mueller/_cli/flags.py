"""The flags of each command. A flag has the name of the keyword that it sets in the Python API."""

import argparse
from argparse import ArgumentParser
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, get_args

from xr_mueller._cli.values import (
    MergeByDim,
    parse_additions,
    parse_chunks,
    parse_count,
    parse_dark,
    parse_fraction,
    parse_intensity,
    parse_key_values,
    parse_names,
    parse_noise,
    parse_port,
    parse_selection,
    parse_shape,
    parse_shards,
    parse_windows,
)
from xr_mueller._core.operation import DEFAULT_TOL
from xr_mueller._io.options import FORMATS, ElementOrder
from xr_mueller._math.realizability import CRITERIA, DEFAULT_METHOD
from xr_mueller._ops.repair import REPAIR_METHODS
from xr_mueller._pipeline.additions import OPERATIONS
from xr_mueller._pipeline.writers import COMPRESSIONS

DEMO_FOLDER = "xr-mueller-demo"

AddArgument: TypeAlias = Callable[..., argparse.Action]  # the method of a parser, or of a group of its flags


class Command(NamedTuple):
    paths: str  # the positional arguments, for the usage line
    summary: str
    add_flags: Callable[[ArgumentParser], None]


# The commands


def _add_demo_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="DIR", nargs="?", default=DEMO_FOLDER, help=f"default: {DEMO_FOLDER}")
    add("--overwrite", action="store_true", help="also replace stores that no demo has made")
    _add_json_flag(add)


def _add_check_flags(parser: ArgumentParser) -> None:
    _add_source_flags(parser)
    _add_test_flags(parser)
    add = parser.add_argument_group("report").add_argument
    text = "count for each label of this dimension or variable too"
    add("--by", metavar="NAME", type=parse_names, action="extend", default=[], help=text)
    add("--plot", metavar="FILE", help="draw one page on the quality of the data: .png, .pdf, .svg or .jpg")
    parser.add_argument("--each", action="store_true", help="report on every source on its own, in one table")
    _add_json_flag(parser.add_argument)
    _add_work_flags(parser)


def _add_filter_flags(parser: ArgumentParser) -> None:
    _add_source_flags(parser)
    _add_test_flags(parser)
    add = parser.add_argument_group("what is written").add_argument
    text = f"replace nonphysical matrices: {', '.join(REPAIR_METHODS)} (alone: nearest)"
    add("--repair", metavar="METHOD", nargs="?", const="nearest", choices=REPAIR_METHODS, help=text)
    add("--mask-only", action="store_true", help="write the verdicts without the matrices")
    text = (
        f"also write the results of {', '.join(OPERATIONS)}; or single ones, such as linear_retardance; "
        "with options: lu_chipman:reverse=true"
    )
    add("--add", metavar="NAMES", type=parse_additions, action="extend", default=[], help=text)
    add("--reflection", action="store_true", help="take out the mirror first, in the quantities that can")
    add = _add_target_flags(parser)
    text = "add what the target does not yet hold along this dimension; make it if there is none"
    add("--append", metavar="DIM", help=text)
    _add_json_flag(parser.add_argument)
    _add_work_flags(parser)


def _add_convert_flags(parser: ArgumentParser) -> None:
    _add_source_flags(parser)
    _add_target_flags(parser)
    _add_work_flags(parser)


def _add_export_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("source", metavar="SOURCE", help="a store of results, or any other source")
    add("target", metavar="TARGET", help=".csv: a row for each point; .tif: an image for each quantity")
    text = "the variables to write, or elements from m00 to m33 (default: all that lie along the pixels)"
    add("--var", metavar="NAMES", type=parse_names, action="extend", help=text)
    add("--overwrite", action="store_true", help="replace a file, once the new one is complete")
    _add_progress_flag(add)
    _add_read_flags(parser, with_var=False)


def _add_stats_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("source", metavar="SOURCE", nargs="+", help="a store with maps, or a glob or pattern of them")
    add("target", metavar="TABLE", help="the .csv file to write")
    text = "an image of labels, or the name of a variable or coordinate with labels; may be repeated"
    add("--by", metavar="NAME", action="append", default=[], help=text)
    text = "the maps, or elements from m00 to m33 (default: all maps)"
    add("--var", metavar="NAMES", type=parse_names, action="extend", help=text)
    text = "the dimensions to reduce (default: the image, or those of the labels that --by names)"
    add("--dim", metavar="DIMS", type=parse_names, action="extend", help=text)
    add(
        "--each",
        action="store_true",
        help="every source on its own, in one table with a column for the source",
    )
    add("--overwrite", action="store_true", help="replace the table, once the new one is complete")
    _add_read_flags(parser, with_var=False)
    _add_selection_flags(parser)
    _add_work_flags(parser)


def _add_view_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("page").add_argument
    add("--port", metavar="N", type=parse_port, default=0, help="default: any that is free")
    add("--no-browser", dest="browser", action="store_false", help="only print the address")
    text = "two dimensions for a map, the vertical one first, or one for a curve (default: detected)"
    add("--over", metavar="DIMS", type=parse_names, help=text)
    _add_source_flags(parser)
    _add_test_flags(parser)


COMMANDS = {
    "demo": Command("[DIR]", "make a phantom cube, filter it, and print the summary", _add_demo_flags),
    "check": Command("SOURCE...", "count the nonphysical matrices, and give advice", _add_check_flags),
    "filter": Command(
        "SOURCE... TARGET", "write the data with nonphysical matrices as NaN, or repaired", _add_filter_flags
    ),
    "convert": Command(
        "SOURCE... TARGET", "write any source to Zarr or NetCDF, as it is", _add_convert_flags
    ),
    "export": Command(
        "SOURCE TARGET", "write results for other programs: a table, or labelled images", _add_export_flags
    ),
    "stats": Command(
        "SOURCE... TABLE", "write the count, mean, deviation and median of maps, by region", _add_stats_flags
    ),
    "view": Command(
        "SOURCE...", "explore in a browser: slide, zoom, and click a pixel to see its matrix", _add_view_flags
    ),
}


# Flags that several commands share


def _add_source_flags(parser: ArgumentParser) -> None:
    text = "a store, file, folder, URL, glob or pattern; several make one cube"
    parser.add_argument("source", metavar="SOURCE", nargs="+", help=text)
    _add_read_flags(parser, with_var=True)
    _add_selection_flags(parser)

    add = parser.add_argument_group("camera frames").add_argument
    text = "a calibration; the source is then its frames: a pattern such as 'scan/{g}_{a}.png', or a store"
    add("--instrument", metavar="FILE", help=text)
    add(
        "--dark",
        metavar="LEVEL",
        type=parse_dark,
        help="taken off the frames: a number, an image or a pattern",
    )
    add(
        "--saturation",
        metavar="LEVEL",
        type=parse_intensity,
        help="a pixel with a value at or above this has no data",
    )


def _add_selection_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("part of the source").add_argument
    text = "take these labels: a range, one label or a list, such as wavelength=500:650,sample=a"
    add("--sel", metavar="DIM=LABELS,...", type=parse_selection, action=MergeByDim, help=text)
    text = "take these positions, counted from 0, such as y=0:512 or time=::10"
    add("--isel", metavar="DIM=POSITIONS,...", type=parse_selection, action=MergeByDim, help=text)


def _add_read_flags(parser: ArgumentParser, *, with_var: bool) -> None:
    add = parser.add_argument_group("source").add_argument
    add("--format", metavar="NAME", choices=FORMATS, help=f"{', '.join(FORMATS)} (default: detected)")
    if with_var:
        add("--var", metavar="NAME", help="the variable that holds the matrices, or the prefix of sixteen")
    add("--dims", metavar="ROW,COL", type=parse_names, help="the dimensions of the matrix, or one of size 16")
    add(
        "--group",
        metavar="PATH",
        help="a group of a Zarr, NetCDF or HDF5 source, a MATLAB struct, or a sheet",
    )
    add("--concat-dim", metavar="DIM", help="the dimension along which several sources are joined")
    text = "the size of raw binary images that do not state it, such as 736,1024"
    add("--shape", metavar="ROWS,COLUMNS", type=parse_shape, help=text)
    text = "of sixteen or twelve values without labels: row or column (default: row by row)"
    add("--order", metavar="ORDER", choices=get_args(ElementOrder), help=text)
    text = "also open these arrays of a .mat, .npz or HDF5 file"
    add("--keep", metavar="NAMES", type=parse_names, action="extend", help=text)
    add("--encoding", help="encoding of text files, such as cp1251 (default: detected)")
    add("--decimal", help="decimal mark in text files, '.' or ',' (default: detected)")
    text = "what separates the columns of text files: one character, 'tab' or 'space' (default: detected)"
    add("--delimiter", help=text)
    text = "an fsspec option for URLs, such as anon=true; may be repeated"
    add("--storage-options", metavar="KEY=VALUE", type=parse_key_values, action="extend", help=text)


def _add_test_flags(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("test")
    text = f"{', '.join(CRITERIA)}; all give one verdict (default: %(default)s)"
    group.add_argument("--method", metavar="NAME", choices=CRITERIA, default=DEFAULT_METHOD, help=text)
    add_one_of = group.add_mutually_exclusive_group().add_argument
    text = f"how far an eigenvalue may lie below zero, as a fraction of m00 (default: {DEFAULT_TOL})"
    add_one_of("--tol", type=parse_fraction, help=text)
    text = "instead of --tol: the standard deviation of an element, as a fraction of m00; or auto"
    add_one_of("--noise", metavar="SIGMA", type=parse_noise, help=text)
    text = "also judge matrices that lack their last row, last column or both"
    group.add_argument("--partial", action="store_true", help=text)
    text = "first fill in the last row or column, where the sample is pure"
    group.add_argument("--complete", action="store_true", help=text)
    text = "first average the matrices in bins of this size, such as y=4,x=4 (multilooking)"
    group.add_argument("--coarsen", metavar="DIM=N,...", type=parse_windows, action=MergeByDim, help=text)
    text = "then average them in a moving window of this odd size, such as y=5,x=5"
    group.add_argument("--smooth", metavar="DIM=N,...", type=parse_windows, action=MergeByDim, help=text)


def _add_target_flags(parser: ArgumentParser) -> AddArgument:
    """Return the function that adds further flags to their group."""
    parser.add_argument("target", metavar="TARGET", help="NetCDF4 if the name ends in .nc, otherwise Zarr")
    text = "every source on its own: TARGET is then a folder, which gets STEM.zarr for each"
    parser.add_argument("--each", action="store_true", help=text)
    add = parser.add_argument_group("target").add_argument
    add("--overwrite", action="store_true", help="replace an existing store, once the new one is complete")
    text = f"{', '.join(COMPRESSIONS)} (default: lz4 for Zarr, none for NetCDF)"
    add("--compression", metavar="NAME", choices=COMPRESSIONS, help=text)
    text = "put many chunks into each file: the sizes of Zarr 3 shards, such as y=2048,x=2048"
    add("--shards", metavar="DIM=N,...", type=parse_shards, action=MergeByDim, help=text)
    add("--zarr-format", type=int, choices=(2, 3), default=3, help="default: %(default)s")
    text = "like --storage-options, for the target alone"
    add("--target-options", metavar="KEY=VALUE", type=parse_key_values, action="extend", help=text)
    return add


def _add_work_flags(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("work")
    text = "sizes of the blocks, such as y=512,x=-1 (default: to suit the source)"
    group.add_argument("--chunks", metavar="DIM=N,...", type=parse_chunks, help=text)
    add_one_of = group.add_mutually_exclusive_group().add_argument
    text = "local threads (default: one for each core that may be used)"
    add_one_of("--workers", metavar="N", type=parse_count, help=text)
    add_one_of("--scheduler", metavar="ADDRESS", help="run on this dask.distributed cluster")
    _add_progress_flag(group.add_argument)


def _add_progress_flag(add: AddArgument) -> None:
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar (default: on a terminal)",
    )


def _add_json_flag(add: AddArgument) -> None:
    add("--json", action="store_true", help="print the result as one JSON object")
