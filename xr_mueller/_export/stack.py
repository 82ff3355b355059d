"""Arrange the quantities of an export as a stack of images, which become the pages or the bands of a TIFF file."""

import itertools
from collections.abc import Callable, Hashable, Iterator
from math import prod
from typing import NamedTuple

import numpy as np

from xr_mueller._core.axes import choose_image_dims, is_time
from xr_mueller._core.formatting import escape_control_chars, format_scalar_coord
from xr_mueller._core.grid import find_even_axis
from xr_mueller._errors import MuellerError
from xr_mueller._export.variables import Quantities
from xr_mueller._fs import local
from xr_mueller._io import checks
from xr_mueller._io.lazy import load_variable

SOFTWARE = "xr-mueller"  # the value of the tag Software, by which we recognize our own files
SIZE_HINT = "Choose fewer quantities with var=, or --var, or export a part."
_MAX_IMAGES = 100_000
_MAX_CLASSIC_TIFF_BYTES = 2**32 - 2**26  # of the images of a file with 32-bit offsets
_TAG_BYTES_PER_IMAGE = 2048  # an estimate
_STRIP_BYTES = 2**18


class Patch(NamedTuple):
    """A rectangle of one image."""

    image: int  # its number in the stack
    top: int
    left: int
    values: np.ndarray


class ImageStack:
    """How the quantities are arranged as images.

    Attributes
    ----------
    image_dims
        The vertical and the horizontal dimension of an image.
    outer_dims
        The other dimensions of the grid, time first.
    shape, dtype
        Those of all pixel data in the file. The axes are (*outer_dims, quantities, *image_dims).
    changed_quantities
        The names of the quantities that `dtype` has not been able to hold, in the regions written so far.
    """

    def __init__(self, quantities: Quantities) -> None:
        self.quantities = quantities
        sizes = quantities.sizes
        if len(sizes) < 2 or not all(sizes.values()):
            grid = ", ".join(f"{dim}: {size}" for dim, size in sizes.items()) or "one point"
            raise MuellerError(f"The quantities are no images ({grid}). Export them to CSV.")
        self.image_dims = choose_image_dims(quantities.ds, sizes)
        other_dims = [dim for dim in sizes if dim not in self.image_dims]
        self.outer_dims = sorted(other_dims, key=lambda dim: not is_time(quantities.ds, dim))
        outer_shape = [sizes[dim] for dim in self.outer_dims]
        image_shape = [sizes[dim] for dim in self.image_dims]
        self.shape = [*outer_shape, len(quantities.source_variables), *image_shape]
        checks.check_limit("The TIFF", prod(self.shape[:-2]), _MAX_IMAGES, "pages", SIZE_HINT)

        common_dtype = np.result_type(
            np.uint8, *(variable.dtype for variable in quantities.source_variables.values())
        )
        imagej_dtype = common_dtype if common_dtype in (np.uint8, np.uint16) else np.float32
        self.dtype = np.dtype(imagej_dtype).newbyteorder("<")
        self.changed_quantities: set[str] = set()

    @property
    def is_large(self) -> bool:
        """Whether the images are too large for a TIFF file with 32-bit offsets."""
        image_bytes = prod(self.shape[-2:]) * self.dtype.itemsize + _TAG_BYTES_PER_IMAGE
        return prod(self.shape[:-2]) * image_bytes > _MAX_CLASSIC_TIFF_BYTES

    @property
    def rows_per_strip(self) -> int:
        return max(1, _STRIP_BYTES // (self.shape[-1] * self.dtype.itemsize))

    def hyperstack_shape(self) -> list[int]:
        """Return the sizes of ImageJ's only axes: frames, slices, channels, height and width.

        The first outer dimension gives the frames, if it is the time or if there are more. All others give the slices.
        """
        outer_shape = self.shape[:-3]
        starts_with_time = bool(outer_shape) and is_time(self.quantities.ds, self.outer_dims[0])
        n_frames = outer_shape[0] if starts_with_time or len(outer_shape) > 1 else 1
        return [n_frames, prod(outer_shape) // n_frames, *self.shape[-3:]]

    def outer_labels(self) -> list[list[str]]:
        """Return the labels of each outer dimension, such as "wavelength = 550 nm"."""
        coords = {dim: load_variable(self.quantities.ds[dim].variable) for dim in self.outer_dims}
        return [
            [escape_control_chars(format_scalar_coord(dim, label)) for label in coords[dim]] for dim in coords
        ]

    def find_pixel_size(self, dim: Hashable) -> float | None:
        """Return the spacing of a dimension of the image, or None unless its coordinate is evenly spaced."""
        ds = self.quantities.ds
        axis = find_even_axis(ds[dim].values) if dim in ds.coords else None
        return None if axis is None or axis.step is None else abs(axis.step)

    def image_labels(self) -> list[str]:
        """Return a label for each image, such as "m12, wavelength = 550 nm"."""
        return [
            escape_control_chars(", ".join([name, *settings]))
            for *settings, name in itertools.product(*self.outer_labels(), self.quantities.source_variables)
        ]

    def image_units(self) -> list[str]:
        """Return the units of each image, or "" where it has none."""
        variables = self.quantities.source_variables.values()
        units = [escape_control_chars(str(variable.attrs.get("units", ""))) for variable in variables]
        return units * prod(self.shape[:-3])

    def read_patches(self, report_progress: Callable[[int], object]) -> Iterator[Patch]:
        """Read the source a region at a time, and yield all parts of all images.

        `report_progress` is called with the number of bytes of the source that each region had.
        """
        file_dims = (*self.outer_dims, *self.image_dims)
        grid_dims = list(self.quantities.sizes)
        axis_order = [grid_dims.index(dim) for dim in file_dims]
        for region in self.quantities.tiles():
            region_shape = [region[dim].stop - region[dim].start for dim in file_dims]
            *outer_starts, top, left = (region[dim].start for dim in file_dims)
            for channel, (name, values) in enumerate(self.quantities.read(region)):
                patches = np.broadcast_to(self._cast(str(name), values).transpose(axis_order), region_shape)
                for index in np.ndindex(*region_shape[:-2]):
                    outer_index = [start + k for start, k in zip(outer_starts, index, strict=True)]
                    image = int(np.ravel_multi_index([*outer_index, channel], self.shape[:-2]))
                    yield Patch(image, top, left, np.ascontiguousarray(patches[index]))
            report_progress(self.quantities.region_bytes(region))

    def _cast(self, name: str, values: np.ndarray) -> np.ndarray:
        """Convert values to the file's dtype. Add the quantity to `changed_quantities` if that changes them."""
        with np.errstate(over="ignore"):
            converted = values.astype(self.dtype, copy=False)
        if _cast_changed_values(values, converted):
            self.changed_quantities.add(name)
        return converted


def write_images_at(
    path: str, data_offset: int, stack: ImageStack, report_progress: Callable[[int], object]
) -> None:
    """Fill a file that has room for all images from `data_offset` on, uncompressed and one after the other."""
    height, width = stack.shape[-2:]
    with local.retry_while_in_use(lambda: open(path, "r+b"), path) as file:
        for image, top, left, values in stack.read_patches(report_progress):
            contiguous_runs = [values] if values.shape[-1] == width else values
            for k, run in enumerate(contiguous_runs):
                file.seek(data_offset + ((image * height + top + k) * width + left) * stack.dtype.itemsize)
                file.write(run.data)


def _cast_changed_values(original: np.ndarray, converted: np.ndarray) -> bool:
    """Return True if an integer was rounded or a float overflowed. The rounding of a float does not count."""
    if original.dtype.itemsize <= 2 or original.dtype == converted.dtype:
        return False
    if original.dtype.kind in "iu":
        return bool((converted != original).any())
    return bool((np.isinf(converted) != np.isinf(original)).any())
