"""`open_labels`: an image of regions, on the pixels of a cube."""

import os
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core.coding import RawDataset, decode_measurements
from xr_mueller._core.grid import CRS_COORD, are_same_labels, is_crs_variable
from xr_mueller._core.maps import find_map_dims
from xr_mueller._errors import MuellerError
from xr_mueller._fs.glob import check_path
from xr_mueller._fs.path import FsPath
from xr_mueller._fs.patterns import match_pattern
from xr_mueller._io.arrays import wrap_read_errors
from xr_mueller._io.formats import numpy as npy
from xr_mueller._io.formats import tiff
from xr_mueller._io.reader import PNG_MAGIC, FileSniffer, import_optional

REGION = "region"
_CHANNEL_DIM = "channel"


def open_labels(
    path: str | os.PathLike[str],
    like: xr.Dataset | xr.DataArray,
    *,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.DataArray:
    """Open an image of labels or a mask, for `statistics` and `summary`. It is read at once.

    Parameters
    ----------
    path
        A PNG, TIFF or ``.npy`` file with a whole number for each pixel. An image with a palette gives the numbers of
        its colours. A pattern such as ``"study/{sample}/regions.png"`` gives an image for each sample.
    like
        The matrices or the maps on which the regions were drawn.
    storage_options
        Passed to fsspec, for a URL.

    Returns
    -------
    xarray.DataArray
        Named ``region``, with the image dimensions and the coordinates of `like`. Every value is a label, also 0.

    Raises
    ------
    MuellerError
        If the image has another size than `like`, lies elsewhere on the map, or is in colour.

    Examples
    --------
    >>> import tempfile, numpy as np, xr_mueller
    >>> cube = xr_mueller.phantom({"wavelength": 3, "y": 2, "x": 3})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/regions.npy", [[0, 1, 1], [0, 2, 2]])
    ...     regions = xr_mueller.open_labels(f"{folder}/regions.npy", cube)
    >>> cube.mueller.summary(by=regions).total.values
    array([6, 6, 6])
    """
    if not isinstance(like, xr.Dataset | xr.DataArray):
        raise MuellerError(
            f"like is a {type(like).__name__}. Give the Dataset on which the regions were drawn."
        )
    dims = find_map_dims(like)
    if len(dims) != 2:
        raise MuellerError(
            f"An image of labels needs an image, and the data has the sizes {dict(like.sizes)}."
        )
    grid = match_pattern(check_path(path, "Give one image of labels."), storage_options, "image")
    images = [_read_labels(file, like, dims) for file in grid.files]
    shape = (*map(len, grid.labels.values()), *images[0].shape)
    coords = {
        name: coord
        for name, coord in like.coords.variables.items()
        if coord.dims and {*coord.dims} <= {*dims}
    }
    all_coords: dict[Any, Any] = {**coords, **grid.labels}
    return xr.DataArray(
        np.reshape(images, shape), all_coords, (*grid.labels, *dims), REGION, {"long_name": REGION}
    )


def _read_labels(path: FsPath, like: xr.Dataset | xr.DataArray, dims: tuple[Hashable, ...]) -> np.ndarray:
    """Read one image, and raise unless it holds labels on the pixels of `like`."""
    grid = tiff.SharedGrid()
    with wrap_read_errors(path):
        values = _to_grey(_read_image(path, grid), path)
    shape = tuple(like.sizes[dim] for dim in dims)
    if values.shape != shape:
        hint = (
            "Transpose it." if values.shape == shape[::-1] else "Draw the regions on an export of the data."
        )
        raise MuellerError(
            f"{path.quoted_name} has the shape {values.shape}, and the data has {shape} along {dims}. {hint}"
        )
    is_map = any(is_crs_variable(name, coord) for name, coord in like.coords.variables.items())
    if is_map and CRS_COORD in grid.coords:
        for axis, dim in zip("yx", dims, strict=True):
            if (
                axis in grid.coords
                and dim in like.coords
                and not are_same_labels(like[dim].values, grid.coords[axis][1])
            ):
                raise MuellerError(
                    f"{path.quoted_name} lies elsewhere on the map than the data. Resample it, as with "
                    "rio.reproject_match."
                )
    if values.dtype.kind == "f" and np.isfinite(values).all() and (values == values.round()).all():
        return values.astype(np.int64)
    if values.dtype.kind not in "biuf" or (values.dtype.kind == "f" and (values % 1 > 0).any()):
        raise MuellerError(
            f"{path.quoted_name} does not hold whole numbers. Give an image of labels, and resize it only to the "
            "nearest neighbour."
        )
    return values.astype(values.dtype.newbyteorder("="))


def _read_image(path: FsPath, grid: tiff.SharedGrid) -> np.ndarray:
    """Return the values of a file, with any channels last, and with NaN where it has no data."""
    sniffer = FileSniffer(path)
    if sniffer.head.startswith(PNG_MAGIC):
        # Pillow keeps the indices of a palette.
        pillow = import_optional("PIL.Image", f"Reading {path.quoted_name}")
        with path.open() as file, pillow.open(file, formats=["PNG"]) as image:
            return np.array(image)
    if npy.NPY.guess_can_open(sniffer):
        array = npy.open_npy_array(path)
        return np.asarray(array[(slice(None),) * len(array.shape)])
    if not tiff.TIFF.guess_can_open(sniffer):
        raise MuellerError(
            f"{path.quoted_name} is no PNG, TIFF or .npy file. Save the labels as one of those."
        )
    raw, _ = tiff.open_single_image(path, grid, _CHANNEL_DIM)
    variable = decode_measurements(RawDataset.from_variables({REGION: raw})).variables[REGION]
    single = [dim for dim in variable.dims if variable.sizes[dim] == 1 and dim not in ("y", "x")]
    return variable.squeeze(single).transpose(..., _CHANNEL_DIM, missing_dims="ignore").values


def _to_grey(values: np.ndarray, path: FsPath) -> np.ndarray:
    """Return the grey values of an image with up to four channels. Its opacity must be the same everywhere."""
    if values.ndim != 3 or values.shape[2] > 4:
        return values
    n_colours = 3 if values.shape[2] >= 3 else 1
    colours, alpha = values[..., :n_colours], values[..., n_colours:]
    if (colours != values[..., :1]).any() or (alpha != alpha[:1, :1]).any():
        raise MuellerError(
            f"{path.quoted_name} is in colour, or partly transparent. Save the labels as a grey image, or with a "
            "palette: in ImageJ, Image > Type > 8-bit Color."
        )
    return values[..., 0]
