"""Write quantities as an OME-TIFF file, with tifffile. The pages are those of an ImageJ hyperstack."""

from collections.abc import Callable
from typing import Any

from xr_mueller._core.axes import look_up_unit
from xr_mueller._core.formatting import escape_control_chars
from xr_mueller._export.stack import SOFTWARE, ImageStack, write_images_at
from xr_mueller._io.reader import import_optional

OME_SUFFIXES = (".ome.tif", ".ome.tiff")
_OME_UNITS = {"angstrom": "Å", "nm": "nm", "um": "µm", "mm": "mm", "cm": "cm", "m": "m"}


def write_ome_tiff(stack: ImageStack, path: str, report_progress: Callable[[int], object]) -> None:
    tifffile = import_optional("tifffile", "A TIFF file")
    metadata: dict[str, Any] = {
        "axes": "TZCYX",
        "Channel": {"Name": [escape_control_chars(name) for name in stack.quantities.source_variables]},
    }
    if stack.outer_dims:  # OME has no labels for T and Z
        metadata["Description"] = "; ".join(", ".join(labels) for labels in stack.outer_labels())
    for letter, dim in zip("YX", stack.image_dims, strict=True):
        size = stack.find_pixel_size(dim)
        unit = _OME_UNITS.get(look_up_unit(str(stack.quantities.ds[dim].attrs.get("units"))) or "")
        if size and unit:
            metadata |= {f"PhysicalSize{letter}": size, f"PhysicalSize{letter}Unit": unit}
    data_offset, _ = tifffile.imwrite(
        path,
        shape=stack.hyperstack_shape(),
        dtype=stack.dtype,
        byteorder="<",
        ome=True,
        bigtiff=stack.is_large,
        photometric="minisblack",
        rowsperstrip=stack.rows_per_strip,
        metadata=metadata,
        software=SOFTWARE,
        returnoffset=True,
    )
    write_images_at(path, data_offset, stack, report_progress)
