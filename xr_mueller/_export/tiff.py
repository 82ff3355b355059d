"""Write quantities as a TIFF file: OME if its name asks for that, a GeoTIFF for a map, or an ImageJ hyperstack."""

import os
from collections.abc import Callable
from contextlib import suppress

from xr_mueller._errors import format_names, warn
from xr_mueller._export.geotiff import find_georeference, write_geotiff
from xr_mueller._export.imagej import write_hyperstack
from xr_mueller._export.ome import write_ome_tiff
from xr_mueller._export.stack import SOFTWARE, ImageStack
from xr_mueller._export.variables import Quantities
from xr_mueller._fs import local
from xr_mueller._io.formats.geotiff import MASK_SIDECAR, METADATA_SIDECAR
from xr_mueller._io.reader import import_optional

_OVERVIEW_SIDECAR = ".ovr"


def write_tiff(
    quantities: Quantities, path: str, report_progress: Callable[[int], object], *, as_ome: bool = False
) -> None:
    """Write the file. `report_progress` is called with the number of bytes of the source that each region had."""
    import_optional("tifffile", "A TIFF file")
    stack = ImageStack(quantities)
    place = find_georeference(stack)
    if as_ome:
        if place is not None:
            warn("OME-TIFF does not say where a map lies. For a GeoTIFF, end the name in '.tif' alone.")
        write_ome_tiff(stack, path, report_progress)
    elif place is None:
        write_hyperstack(stack, path, report_progress)
    else:
        try:
            write_geotiff(stack, place, path, report_progress)
        except BaseException:
            with suppress(OSError):
                local.remove(path + METADATA_SIDECAR)
            raise
    if stack.changed_quantities:
        warn(
            f"As float32, the widest type of a TIFF export, values of {format_names(sorted(stack.changed_quantities))} "
            "change. CSV keeps them."
        )


def replace_sidecars(new_path: str, target_path: str) -> None:
    """Remove GDAL's files beside the target, and move that of the file that will replace it there.

    A GIS leaves such files behind. They would give the new image the names, the mask and the overviews of the old.
    """
    for suffix in (METADATA_SIDECAR, MASK_SIDECAR, _OVERVIEW_SIDECAR):
        if os.path.isfile(new_path + suffix):
            local.replace(new_path + suffix, target_path + suffix)
        elif os.path.isfile(target_path + suffix):
            local.remove(target_path + suffix)


def is_our_tiff(path: str) -> bool:
    """Return True if `write_tiff` wrote this file."""
    tifffile = import_optional("tifffile", "A TIFF file")
    with suppress(tifffile.TiffFileError), tifffile.TiffFile(path) as tiff:
        return bool(tiff.pages) and tiff.pages.first.software == SOFTWARE
    return False
