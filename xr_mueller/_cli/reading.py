"""The source of a command that writes no store: matrices, or camera frames that are reduced as they are read."""

from argparse import Namespace
from pathlib import Path

import xarray as xr

from xr_mueller._cli.arguments import CAMERA, READING, chosen
from xr_mueller._places.place import Place
from xr_mueller._sources.opening import open_mueller


def opened_source(options: Namespace, paths: list[str], picture: Path | None = None) -> xr.Dataset:
    reading, camera = chosen(options, *READING), chosen(options, *CAMERA)
    if all(value is None for value in camera.values()):
        return open_mueller(paths, chunks=options.chunks, **reading)
    from xr_mueller._pipeline.guard import refuse_overlap
    from xr_mueller._pipeline.source import Source

    source = Source(paths, **reading, **camera)
    if picture:
        refuse_overlap(source, Place.of(picture))
    return source.open(options.chunks)
