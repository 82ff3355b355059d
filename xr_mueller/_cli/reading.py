"""The options of a command, and the source of one that writes no store: matrices, or camera frames."""

from argparse import Namespace
from pathlib import Path

import xarray as xr

from xr_mueller._cli.parser import CAMERA, READING, chosen
from xr_mueller._fs.path import FsPath
from xr_mueller._io.api import open_mueller
from xr_mueller._pipeline.options import OPTION_NAMES, FilterOptions


def filter_options(arguments: Namespace) -> FilterOptions:
    """The options among the arguments of a command. Those that the command lacks have their defaults."""
    return FilterOptions(**{name: value for name, value in vars(arguments).items() if name in OPTION_NAMES})


def opened_source(arguments: Namespace, paths: list[str], picture: Path | None = None) -> xr.Dataset:
    if all(value is None for value in chosen(arguments, *CAMERA).values()):
        return open_mueller(paths, chunks=arguments.chunks, **chosen(arguments, *READING))
    from xr_mueller._pipeline.source import Source
    from xr_mueller._pipeline.target import refuse_overlap

    source = Source(paths, filter_options(arguments), **chosen(arguments, "storage_options"))
    if picture:
        refuse_overlap(source, FsPath.from_path(picture))
    return source.open(arguments.chunks)
