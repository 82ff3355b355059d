"""NISAR's products RSLC, GSLC and GCOV, which are HDF5 files.

The images of one frequency band lie in a group such as science/LSAR/RSLC/swaths/frequencyA. RSLC and GSLC have the
complex channels, and GCOV has their products: see `radar_names`. RSLC lies on the radar's own grid, and the other
two lie on a map. The layout follows the product specifications in isce3.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib.util import find_spec
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from xr_mueller._compat.xarray import SliceKey, key_to_ranges
from xr_mueller._core.coding import RawDataset, RawVariable
from xr_mueller._core.grid import Transform, find_even_axis
from xr_mueller._core.radar_names import RadarMatrix, format_plane_name
from xr_mueller._core.radar_planes import find_radar_planes, list_planes
from xr_mueller._errors import MuellerError, NoMatrixError, format_names, quote_path, warn
from xr_mueller._fs.path import FsPath
from xr_mueller._io import checks, geo
from xr_mueller._io.arrays import check_sizes, to_raw_variable
from xr_mueller._io.formats.hdf5 import describe_dataset, open_h5py_file, read_attrs
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.reader import FileSniffer, RawPlanes, Reader

if TYPE_CHECKING:
    import h5py

# The groups that may hold images, the main band first. Older files call an RSLC "SLC".
_BAND_GROUPS = [
    f"science/{radar}/{kind}/frequency{band}"
    for radar, kind, band in product(
        ("LSAR", "SSAR"), ("RSLC/swaths", "SLC/swaths", "GSLC/grids", "GCOV/grids"), "AB"
    )
]
_IMAGE_DIMS = ("y", "x")
# In `mask`, this value marks samples outside the image, and 0 those that are not fully focused.
# Any other value is the number of a subswath.
_OUTSIDE_MASK_VALUE = 255


def is_nisar(sniffer: FileSniffer) -> bool:
    if not sniffer.is_hdf5() or find_spec("h5py") is None:
        return False
    if b"_NCProperties" in sniffer.head and b"science" not in sniffer.head:  # an ordinary NetCDF file
        return False
    with open_h5py_file(sniffer.path) as root:
        return bool(_list_bands(root))


def open_nisar(path: FsPath, options: ReadOptions) -> RawPlanes:
    """Describe the radar matrix of one frequency band, with its coordinates and the mask of its valid samples."""
    with open_h5py_file(path) as root:
        band, matrix, planes = _choose_band(root, path, options)
        group = root[band]
        masks = _describe_masks(group, path, next(iter(planes.values())).variable.shape)
        shapes = {format_plane_name(name): raw.variable.shape for name, raw in planes.items()}
        if masks:
            shapes["mask"] = masks[0].variable.shape
        check_sizes(shapes, f"images of {path.quoted_name}")
        shape = next(iter(shapes.values()))
        if "xCoordinates" in group:
            coords = _read_map_coords(group, shape, path.display_name)
            for raw in planes.values():
                raw.variable.attrs.update(geo.GRID_MAPPING_ATTRS)
        else:
            coords = _read_radar_coords(group, shape, path.display_name)
        _, radar, kind, _, frequency = band.split("/")
        coords |= _read_start_time(root[f"science/{radar}"])
    attrs = {"source": f"NISAR {kind}, {radar} {frequency}"}
    return RawPlanes(matrix, RawDataset.from_variables(planes, coords, attrs, masks))


def _list_bands(root: h5py.File) -> list[str]:
    return [band for band in _BAND_GROUPS if band in root] if "science" in root else []


def _choose_band(
    root: h5py.File, path: FsPath, options: ReadOptions
) -> tuple[str, RadarMatrix, dict[str, RawVariable]]:
    """Return the first band that `options.group` allows and that has a whole matrix, with that and its planes."""
    all_bands = _list_bands(root)
    if not all_bands:
        raise MuellerError(
            f"{path.quoted_name} has no group such as {_BAND_GROUPS[0]!r}, so it is no RSLC, GSLC or GCOV. "
            "Leave out format=, or --format."
        )
    bands = [band for band in all_bands if f"/{options.group_prefix}" in f"/{band}/"]
    if not bands:
        raise MuellerError(
            f"{path.quoted_name} has no images in a group {options.group!r}. Choose {format_names(all_bands, 'or')}."
        )
    complete = {}
    errors = []
    for band in bands:
        try:
            complete[band] = _describe_planes(root[band], path, options.var)
        except NoMatrixError as error:
            errors.append(error)
    if not complete:
        raise errors[0]
    band, *others = complete
    if others:
        warn(
            f"{path.quoted_name} has several bands, of which {band!r} is read. Choose one with group=, or --group, "
            f"such as {band.rpartition('/')[2]!r} or {others[0]!r}."
        )
    return band, *complete[band]


def _describe_planes(
    group: h5py.Group, path: FsPath, var: str | None
) -> tuple[RadarMatrix, dict[str, RawVariable]]:
    """Return the matrix of a band, and its planes. The band's own list of its channels can be wrong."""
    images = {
        name: _describe_image(group, name, path) for name in group if getattr(group[name], "ndim", 0) == 2
    }
    variables = {name: raw.variable for name, raw in images.items()}
    # Without the other images, none of which is a Mueller matrix, whatever its size.
    variables = {plane.array_name: plane.variable for plane in list_planes(variables, {}).values()}
    found = find_radar_planes(variables, {}, var, file=path.display_name)
    if found is None:
        cause = "no complex channels, and no products of them," if var is None else f"no matrix {var!r}"
        raise NoMatrixError(
            f"{path.quoted_name} has {cause} in {group.name!r}. Check the product and the options."
        )
    planes = {name: images[plane.array_name] for name, plane in found.planes.items()}
    for name, raw in planes.items():
        what = quote_path(f"{path.display_name}:{format_plane_name(name)}")
        checks.check_array_size(what, raw.variable.shape, group[found.planes[name].array_name].chunks)
        if found.matrix.kind == "S2":  # the matrix has the square of their units
            raw.variable.attrs.pop("units", None)
    return found.matrix, planes


def _describe_image(group: h5py.Group, name: str, path: FsPath) -> RawVariable:
    (raw,) = describe_dataset(path, f"{group.name.strip('/')}/{name}", group[name], {}).values()
    raw.variable.dims = _IMAGE_DIMS
    raw.variable.attrs.pop("grid_mapping", None)
    if raw.variable.dtype.kind == "c":  # it is NaN, in one of several spellings
        raw.variable.attrs.pop("_FillValue", None)
    return RawVariable(raw.variable, replace(raw.storage, dimension_scales={}))


def _describe_masks(group: h5py.Group, path: FsPath, shape: tuple[int, ...]) -> list[RawVariable]:
    """Return the mask of the fully focused samples, if the product states them."""
    if getattr(group.get("mask"), "ndim", 0) == 2:
        mask = _describe_image(group, "mask", path)
        mask.variable.attrs = {"_FillValue": _OUTSIDE_MASK_VALUE}
        return [mask]
    names = [name for name in group if name.startswith("validSamplesSubSwath")]
    spans = [group[name][()] for name in names if group[name].shape == (shape[0], 2)]
    if not any(span.any() for span in spans):  # some converters leave them unset
        return []
    return [to_raw_variable(_ValidSamples(np.array(spans), shape), dict(enumerate(_IMAGE_DIMS)))]


@dataclass(frozen=True)
class _ValidSamples:
    """A lazy mask. For each subswath and each row, `spans` has the first valid column and the one after the last."""

    spans: np.ndarray
    shape: tuple[int, ...]
    dtype = np.dtype(np.uint8)

    def __getitem__(self, key: SliceKey) -> np.ndarray:
        columns = np.array(key_to_ranges(key, self.shape)[1])
        starts, stops = np.moveaxis(self.spans[:, key[0], :, np.newaxis], 2, 0)
        return ((starts <= columns) & (columns < stops)).any(0).astype(self.dtype)


def _read_axis(group: h5py.Group, name: str, size: int, file: str) -> np.ndarray:
    if name not in group or group[name].shape != (size,):
        raise MuellerError(
            f"{quote_path(file)} lacks {name} for its {size} pixels along that axis. Copy it again, or make the "
            "subset again with its coordinates."
        )
    checks.check_array_size("A coordinate", (size,), None, is_index=True)
    return group[name][()].astype(float)


def _read_map_coords(group: h5py.Group, shape: tuple[int, ...], file: str) -> dict[str, Any]:
    """Return the coordinates of `geo.build_map_coords`. The file has those of the pixels' centres."""
    labels, edges, steps = {}, {}, {}
    for dim, size in zip(_IMAGE_DIMS, shape, strict=True):
        labels[dim] = _read_axis(group, f"{dim}Coordinates", size, file)
        axis = find_even_axis(labels[dim])
        if axis is None:
            raise MuellerError(
                f"The {dim}Coordinates of {quote_path(file)} are not evenly spaced. Copy it again."
            )
        steps[dim] = axis.step or float(group[f"{dim}CoordinateSpacing"][()])
        edges[dim] = axis.first - steps[dim] / 2

    code = 0
    if "projection" in group:
        projection = group["projection"]
        code = int(np.ravel(projection.attrs.get("epsg_code", projection[()]))[0])
    crs = geo.read_crs(lambda pyproj: pyproj.CRS.from_epsg(code) if code else None, file)
    transform = Transform(edges["x"], steps["x"], 0, edges["y"], 0, steps["y"])
    coords = geo.build_map_coords(transform, (shape[0], shape[1]), crs)
    return coords | {dim: (dim, labels[dim], coords[dim][2]) for dim in _IMAGE_DIMS}


def _read_radar_coords(group: h5py.Group, shape: tuple[int, ...], file: str) -> dict[str, Any]:
    """Return the time of each row and the range of each column, as far as the file has them."""
    coords: dict[str, Any] = {}
    if "zeroDopplerTime" in group.parent:
        seconds = _read_axis(group.parent, "zeroDopplerTime", shape[0], file)
        units = str(read_attrs(group.parent["zeroDopplerTime"]).get("units", "s"))
        attrs = {"long_name": "zero Doppler time"}
        try:
            epoch = np.datetime64(units.removeprefix("seconds since ").removesuffix("Z"), "ns")
            coords["zeroDopplerTime"] = ("y", epoch + (seconds * 1e9).round().astype("m8[ns]"), attrs)
        except ValueError:  # without a date in the units, the times stay numbers
            coords["zeroDopplerTime"] = ("y", seconds, attrs | {"units": units})
    if "slantRange" in group:
        ranges = _read_axis(group, "slantRange", shape[1], file)
        coords["slantRange"] = ("x", ranges, {"long_name": "slant range", "units": "m"})
    return coords


def _read_start_time(radar: h5py.Group) -> Mapping[str, Any]:
    """Return the scalar coordinate `time`, along which the products of several passes are joined."""
    with suppress(KeyError, ValueError, TypeError):
        start = np.datetime64(radar["identification/zeroDopplerStartTime"].asstr()[()], "ns")
        if not np.isnat(start):
            return {"time": ((), start, {"long_name": "start of the acquisition"})}
    return {}


NISAR = Reader("nisar", "a product of NISAR", open_nisar, is_nisar, supported_options="var group")
