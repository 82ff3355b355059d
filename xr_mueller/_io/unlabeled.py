"""Make a Dataset of loose arrays: the matrix, and the vectors beside it that label its axes."""

import re
from collections.abc import Hashable, Iterable, Mapping
from functools import cache
from posixpath import basename, dirname
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core.axes import AXES, is_pixel_name, known_unit, unit_attrs
from xr_mueller._core.coding import decode_variable
from xr_mueller._core.cube import find_free_name
from xr_mueller._core.layout import Finder
from xr_mueller._core.matrix_dims import Unnamed
from xr_mueller._core.names import FEW, parse_heading
from xr_mueller._core.order import Dims, as_elements, as_text
from xr_mueller._errors import MuellerError, format_names
from xr_mueller._io import checks
from xr_mueller._io.arrays import SCALES, UNIT, check_claim, check_sizes
from xr_mueller._io.options import ReadOptions
from xr_mueller._io.radar import MOST_PLANES, are_planes
from xr_mueller._io.reader import Arrays

Variables = Mapping[str, xr.Variable]


class UnlabeledArrays:
    """The arrays of numbers in the chosen group, as `data`, with `labels` for those axes that names label."""

    def __init__(self, described: Arrays, file: str, options: ReadOptions) -> None:
        self.described, self.file, self.options = described, file, options
        arrays = self.arrays = described.arrays
        folder = options.folder
        self.data = {
            path[len(folder) :]: array.copy(deep=False)
            for path, array in arrays.items()
            if path.startswith(folder) and array.dtype.kind in "fiuc"
        }
        if not self.data and folder:
            groups = sorted({dirname(key) for key in arrays} - {""})
            there = f"Choose {format_names(groups, 'or')}" if groups else "It has no groups"
            raise MuellerError(f"{file!r} has no numbers in a group {options.group!r}. {there}.")
        self.texts: dict[tuple[str, int | None], list[str]] = {}
        for path, array in arrays.items():
            if array.dtype.kind in "SUT":
                self.texts.setdefault((dirname(path), _length(array)), []).append(path)
        self._read = cache(lambda path: _values(arrays[path]))
        self.labels: dict[str, xr.Variable] = {}
        for name, array in self.data.items():
            self._label(name, array)

    def _label(self, name: str, array: xr.Variable) -> None:
        """Let the finder see the names on an axis that its size alone does not give away."""
        for axis, (dim, size) in enumerate(array.sizes.items()):
            if not FEW <= size <= MOST_PLANES or (array.ndim == 1 and len(self.data) > 1):
                continue
            for labels in self._labels(name, axis, unattached=dim in bands_of(array)):
                if as_elements(words := as_text(labels)) or are_planes(words):
                    own = Unnamed(f"{dim}_{len(self.labels)}") if isinstance(dim, Unnamed) else dim
                    array.dims = (*array.dims[:axis], own, *array.dims[axis + 1 :])
                    self.labels[f"labels_{len(self.labels)}"] = xr.Variable([own], labels)
                    break

    def _labels(self, name: str, axis: int, *, unattached: bool) -> list[np.ndarray]:
        """What may label an axis: its scales; then, `unattached` to it, an attribute or a list beside the array."""
        array = self.arrays[path := self.options.folder + name]
        size, paths = array.shape[axis], array.encoding.get(SCALES, {}).get(array.dims[axis], ())
        found = [
            self._read(each) for each in paths if each in self.arrays and _length(self.arrays[each]) == size
        ]
        if unattached:
            found += labels_in(array.attrs, size)
            found += map(self._read, self.texts.get((dirname(path), size), ()))
        return found

    def gathered(self) -> tuple[xr.Dataset, Dims | None]:
        """The Dataset of the matrix, undecoded but for its coordinates, and the dimensions that hold it."""
        finder = Finder(self.data, self.labels, self.options.var, self.options.dims, self.file, "planned")
        names = finder.choose()
        check_sizes({f"{self.file}:{name}": self.data[name].shape for name in names})
        self._check(names)
        sides = finder.layout(names).matrix_dims if len(names) == 1 else ()
        return self._dataset({name: (name, self.data[name]) for name in names}, sides)

    def of_planes(self, planes: Mapping[str, tuple[str, xr.Variable]]) -> xr.Dataset:
        """The same for the planes of a radar matrix, each with the name of the array that it is from."""
        check_sizes({f"{self.file}:{stem}": plane.shape for stem, (_, plane) in planes.items()})
        self._check({name for name, _ in planes.values()})
        return self._dataset(planes, ())[0]

    def _check(self, names: Iterable[str]) -> None:
        for name in names:
            array = self.data[name]
            chunks = array.encoding.get(UNIT, ())
            what = repr(f"{self.file}:{name}" if name else self.file)
            checks.check_array(what, array.shape, chunks if max(chunks, default=1) > 1 else None)
        if (held := self.described.held) is not None:
            check_claim(self.file, sum(self.data[name].nbytes for name in names), held, compressed=True)

    def _dataset(
        self, chosen: Mapping[str, tuple[str, xr.Variable]], sides: Dims
    ) -> tuple[xr.Dataset, Dims | None]:
        name, first = next(iter(chosen.values()))
        path, whole = self.options.folder + name, self.data[name]
        dims, coords = _pixel_axes(self.arrays, path, [dim for dim in first.dims if dim not in sides])
        given = xr.Coordinates(self.described.coords, indexes={}).variables
        coords |= {str(key): coord for key, coord in given.items() if set(coord.dims) <= set(dims.values())}
        for side in sides:
            dims[side] = own = find_free_name(str(side), {*dims.values(), *coords})
            for k, labels in enumerate(
                self._labels(name, whole.get_axis_num(side), unattached=len(sides) == 1)
            ):
                coords[find_free_name("labels", {*dims.values(), *coords}) if k else own] = (own, labels)
        variables = {
            find_free_name(key, coords): variable.copy(deep=False) for key, (_, variable) in chosen.items()
        }
        for variable in variables.values():
            variable.dims = tuple(dims[dim] for dim in first.dims)
        return xr.Dataset(variables, coords), tuple(dims[side] for side in sides) or None


def bands_of(array: xr.Variable) -> list[Hashable]:
    """The dimensions to which a list of their length must belong: no other has it, but for those of pixels."""
    sizes = {
        dim: size
        for dim, size in array.sizes.items()
        if not is_pixel_name(dim) and FEW <= size <= MOST_PLANES
    }
    return [dim for dim, size in sizes.items() if list(sizes.values()).count(size) == 1]


def labels_in(attrs: Mapping[Any, Any], size: int) -> list[np.ndarray]:
    """The attributes that list so many names, as a list or in one text."""
    found = []
    for value in attrs.values():
        if isinstance(value, str) and len(value) < 200 * size:
            value = re.findall(r"""[^\s,;'"\[\]]+""", value)
        words = np.ravel(np.array(value, object)) if isinstance(value, list | tuple | np.ndarray) else ()
        if len(words) == size and all(isinstance(word, str | bytes) for word in words):
            found.append(np.array(as_text(words)))
    return found


def _pixel_axes(arrays: Variables, path: str, pixel_dims: list[Any]) -> tuple[dict[Any, str], dict[str, Any]]:
    """Their names and coordinates: as the file has them, or from a vector such as `wavelength` that fits one."""
    matrix, dims = arrays[path], {dim: str(dim) for dim in pixel_dims}
    coords: dict[str, Any] = {}
    scales = matrix.encoding.get(SCALES, {})
    attached = {
        s[0]: dim for dim, s in scales.items() if s[0] in arrays and (dim in dims or dim not in matrix.dims)
    }
    # From the array's own group up to the root.
    near = [other for other in arrays if path.startswith(f"{dirname(other)}/".lstrip("/"))]
    for other in [*attached, *sorted(near, key=lambda other: -other.count("/"))]:
        vector, (name, unit) = arrays[other], parse_heading(basename(other))
        if name in coords or vector.dtype.kind not in "fiu" or not (other in attached or name in AXES):
            continue
        stated, length = vector.attrs.get("units", ""), _length(vector)
        attrs = unit_attrs(known_unit(stated) or stated or unit)
        fits = [dim for dim in dims if matrix.sizes[dim] == length]
        own = [dim for dim in fits if dim == attached.get(other) or parse_heading(dims[dim])[0] == name]
        if len(fits := own or fits) == 1 and (own or length != 1):
            if own or dims[fits[0]].startswith("dim_"):
                dims[fits[0]] = name
            coords[name] = (fits[0], _values(vector), attrs)
        elif length == 1:
            coords[name] = (None, _values(vector)[0], attrs)
    if len(set(dims.values())) < len(dims):
        dims = {dim: f"dim_{matrix.get_axis_num(dim)}" for dim in dims}
    return dims, {name: (dims.get(dim, ()), *rest) for name, (dim, *rest) in coords.items()}


def _length(array: xr.Variable) -> int | None:
    """The length of a vector. MATLAB has none, only rows and columns."""
    return array.size if array.size == max(array.shape, default=1) else None


def _values(vector: xr.Variable) -> np.ndarray:
    checks.check_array("A coordinate", vector.shape, None, is_axis=True)
    values = decode_variable(vector).values.ravel()
    return values.astype(values.dtype.newbyteorder("=")) if values.dtype.kind in "iuf" else values
