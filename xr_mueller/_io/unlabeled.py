"""Make a Dataset from a file's `Arrays`, which share no dimensions.

The Dataset has the array or arrays that hold the matrix. Its dimension names and coordinates come from the
dimension scales of those arrays, and from vectors beside them, such as `wavelength`.
"""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import combinations
from posixpath import basename, dirname
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xr_mueller._core.axes import AXIS_NAMES, is_pixel_name, look_up_unit, make_unit_attrs
from xr_mueller._core.coding import RawDataset, RawVariable, Storage, decode_variable
from xr_mueller._core.cube import find_free_name
from xr_mueller._core.layout import MatrixFinder
from xr_mueller._core.matrix_dims import UnnamedDim
from xr_mueller._core.names import MIN_PREFIXED_ELEMENTS, parse_heading
from xr_mueller._core.order import Dims, as_element_names, labels_to_text
from xr_mueller._core.radar_names import MAX_PLANES, are_plane_names
from xr_mueller._core.radar_planes import Plane, find_band_labels
from xr_mueller._errors import MuellerError, format_names, quote_path, warn
from xr_mueller._io import checks
from xr_mueller._io.arrays import check_data_size, check_sizes
from xr_mueller._io.element_order import (
    ORDER_HINT,
    check_order_applies,
    choose_order_by_diattenuation,
    has_unlabeled_elements,
    label_elements,
    with_dim_of_three_rows,
)
from xr_mueller._io.options import ElementOrder, ReadOptions
from xr_mueller._io.reader import Arrays

_MAX_CHARACTERS_PER_LABEL = 200  # a longer text in an attribute is not a list of labels
_LABEL_IN_TEXT = re.compile(r"""[^\s,;'"\[\]]+""")


class UnlabeledArrays:
    """The numeric arrays in the chosen group of a file, in the form in which the matrix is searched.

    `data` has the arrays, by their paths below the group. `labels` has a coordinate for each axis that the file
    labels with the names of elements or of radar planes.
    """

    def __init__(self, description: Arrays, file: str, options: ReadOptions) -> None:
        self.description = description
        self.file = file
        self.options = options
        arrays = self.arrays = description.arrays
        self.data = self._select_numeric_arrays()
        self._read_vector = cache(lambda path: _read_vector(arrays[path]))

        # The paths of the arrays of text, by their group and their length.
        self._text_paths: dict[tuple[str, int | None], list[str]] = {}
        for path, raw in arrays.items():
            if raw.variable.dtype.kind in "SUT":
                self._text_paths.setdefault((dirname(path), _get_vector_length(raw)), []).append(path)

        self.labels: dict[str, xr.Variable] = {}
        for name, array in self.data.items():
            self._label_axes(name, array)
        self.options = with_dim_of_three_rows(self.data, self.labels, options)

    def select_matrix(self) -> tuple[RawDataset, Dims | None]:
        """Find the matrix, and return its arrays with their decoded coordinates.

        Also return the dimensions that hold the matrix, or None if each element is an array of its own.
        """
        finder = MatrixFinder(
            self.data, self.labels, self.options.var, self.options.dims, self.file, "planned"
        )
        names = finder.choose_arrays()
        check_sizes({f"{self.file}:{name}": self.data[name].shape for name in names})
        self._check_limits(names)
        matrix_dims = finder.find_matrix_dims(names[0]) if len(names) == 1 else ()
        check_order_applies(matrix_dims, self.options, self.file)
        chosen = {name: RawVariable(self.data[name], self._get_storage(name)) for name in names}
        raw, new_matrix_dims = self._build_dataset(chosen, names[0], matrix_dims)
        variable = next(iter(raw.ds.data_vars.variables.values()))
        if has_unlabeled_elements(new_matrix_dims, variable, raw.ds.coords.variables):
            raw = replace(raw, ds=label_elements(raw.ds, new_matrix_dims[0], self._choose_order(names[0])))
        return raw, new_matrix_dims or None

    def _choose_order(self, name: str) -> ElementOrder | None:
        """Return the order of an array's values, which have no labels. None means that nothing states it."""
        given, elements = self.options.order, self.data[name]
        diattenuation = self.data.get(f"{dirname(name)}/totD".lstrip("/"))
        is_horao = basename(name) == "nM" and diattenuation is not None and diattenuation.ndim == 2
        if diattenuation is not None and is_horao and elements.shape == (*diattenuation.shape, 16):
            return choose_order_by_diattenuation(elements, diattenuation, given, self.file)
        if given is None and self.description.flattens_by_column:
            warn(
                f"{quote_path(self.file)} does not say in which order its elements are, so they are taken row by row. "
                f"But MATLAB's reshape gives them column by column. {ORDER_HINT}"
            )
        return given

    def select_kept(self, sizes: Mapping[Hashable, int]) -> dict[str, xr.Variable]:
        """Return the arrays that `options.keep` names, decoded and lazy, on pixels that have these `sizes`."""
        prefix = self.options.group_prefix
        available = [path.removeprefix(prefix) for path in self.arrays if path.startswith(prefix)]
        kept: dict[str, xr.Variable] = {}
        for wanted in self.options.keep or ():
            matches = [name for name in available if f"/{name}".endswith(f"/{wanted.strip('/')}")]
            matches = [wanted] if wanted in available else matches
            if len(matches) != 1:
                cause = f"has {format_names(matches)}" if matches else f"has no array {wanted!r}"
                choices = format_names(matches or available, "or", max_items=40)
                raise MuellerError(f"{quote_path(self.file)} {cause}. Choose {choices} for keep, or --keep.")
            raw = self.arrays[prefix + matches[0]]
            variable = _fit_to_pixels(decode_variable(raw.variable, storage=raw.storage), sizes)
            if variable is None:
                raise MuellerError(
                    f"Cannot keep {wanted!r} of {quote_path(self.file)}: it has the shape {raw.variable.shape}, and "
                    f"the pixels have {tuple(sizes.values())}. Leave it out."
                )
            kept[wanted.strip("/").replace("/", "_")] = variable
        return kept

    def select_planes(self, planes: Mapping[str, Plane]) -> RawDataset:
        """Return the planes of a radar matrix, which were found in `data`, with their decoded coordinates."""
        check_sizes({f"{self.file}:{name}": plane.variable.shape for name, plane in planes.items()})
        array_names = [str(plane.array_name) for plane in planes.values()]
        self._check_limits(dict.fromkeys(array_names))
        chosen = {
            name: RawVariable(plane.variable, self._get_plane_storage(name, plane))
            for name, plane in planes.items()
        }
        raw, _ = self._build_dataset(chosen, array_names[0], ())
        return raw

    def _select_numeric_arrays(self) -> dict[str, xr.Variable]:
        """Return copies of the numeric arrays in the chosen group. Raise if the user chose a group that has none."""
        prefix = self.options.group_prefix
        data = {
            path.removeprefix(prefix): raw.variable.copy(deep=False)
            for path, raw in self.arrays.items()
            if path.startswith(prefix) and raw.variable.dtype.kind in "fiuc"
        }
        if not data and prefix:
            groups = sorted({dirname(path) for path in self.arrays} - {""})
            hint = f"Choose {format_names(groups, 'or')}" if groups else "It has no groups"
            raise MuellerError(
                f"{quote_path(self.file)} has no numbers in a group {self.options.group!r}. {hint}."
            )
        return data

    def _get_storage(self, name: str) -> Storage:
        return self.arrays[self.options.group_prefix + name].storage

    def _get_plane_storage(self, name: str, plane: Plane) -> Storage:
        """Return the storage of a plane. If the plane is a band of an array, that is the storage of this band."""
        array_name = str(plane.array_name)
        storage = self._get_storage(array_name)
        for axis, dim in enumerate(self.data[array_name].dims):
            if dim not in plane.variable.dims:
                labels = find_band_labels(self.data, self.labels)[dim]
                indices = {label: index for index, label in enumerate(labels)}
                return storage.select_band(axis, indices[name])
        return storage

    def _label_axes(self, name: str, array: xr.Variable) -> None:
        """Add to `labels` the names of elements or planes along each axis of an array, if the file has any.

        The finder needs them where the size of an axis does not show that it holds the matrix.
        """
        if array.ndim == 1 and len(self.data) > 1:
            return
        for axis, (dim, size) in enumerate(array.sizes.items()):
            if not MIN_PREFIXED_ELEMENTS <= size <= MAX_PLANES:
                continue
            for labels in self._find_labels(name, axis, include_unattached=dim in find_band_dims(array)):
                words = labels_to_text(labels)
                if as_element_names(words) or are_plane_names(words):
                    number = len(self.labels)
                    # Other arrays have the same placeholder, such as "dim_0", but not these labels.
                    unique_dim = UnnamedDim(f"{dim}_{number}") if isinstance(dim, UnnamedDim) else dim
                    array.dims = (*array.dims[:axis], unique_dim, *array.dims[axis + 1 :])
                    self.labels[f"labels_{number}"] = xr.Variable([unique_dim], labels)
                    break

    def _find_labels(self, name: str, axis: int, *, include_unattached: bool) -> list[np.ndarray]:
        """Return the vectors that may label an axis of an array, starting with its dimension scales.

        With `include_unattached`, add the lists of text that only have the right length: those in the array's
        attributes, and those in its group.
        """
        path = self.options.group_prefix + name
        variable, storage = self.arrays[path].variable, self.arrays[path].storage
        size = variable.shape[axis]
        found = [
            self._read_vector(scale)
            for scale in storage.dimension_scales.get(variable.dims[axis], ())
            if scale in self.arrays and _get_vector_length(self.arrays[scale]) == size
        ]
        if include_unattached:
            found += find_labels_in_attrs(variable.attrs, size)
            found += map(self._read_vector, self._text_paths.get((dirname(path), size), ()))
        return found

    def _check_limits(self, names: Iterable[str]) -> None:
        """Raise if one of these arrays is too large to open, or if together they cannot fit in the file."""
        for name in names:
            chunks = self._get_storage(name).chunks or ()
            is_chunked = max(chunks, default=1) > 1
            what = quote_path(f"{self.file}:{name}" if name else self.file)
            checks.check_array_size(what, self.data[name].shape, chunks if is_chunked else None)
        if self.description.file_bytes is not None:
            stated_bytes = sum(self.data[name].nbytes for name in names)
            check_data_size(self.file, stated_bytes, self.description.file_bytes, compressed=True)

    def _build_dataset(
        self, chosen: Mapping[str, RawVariable], array_name: str, matrix_dims: Dims
    ) -> tuple[RawDataset, Dims]:
        """Give variables of one shape the same dimensions, and coordinates. Also return the renamed `matrix_dims`.

        `array_name` is the array in `data` from which the first variable comes.
        """
        old_dims = next(iter(chosen.values())).variable.dims
        pixel_dims = [dim for dim in old_dims if dim not in matrix_dims]
        new_dims, coords = _name_pixel_dims(self.arrays, self.options.group_prefix + array_name, pixel_dims)
        for name, coord in xr.Coordinates(self.description.coords, indexes={}).variables.items():
            if set(coord.dims) <= set(new_dims.values()):
                coords[str(name)] = coord

        for old_dim in matrix_dims:
            dim = find_free_name(str(old_dim), {*new_dims.values(), *coords})
            new_dims[old_dim] = dim
            axis = self.data[array_name].get_axis_num(old_dim)
            for labels in self._find_labels(array_name, axis, include_unattached=len(matrix_dims) == 1):
                name = find_free_name("labels", {*new_dims.values(), *coords}) if dim in coords else dim
                coords[name] = (dim, labels)

        variables = {}
        for name, raw in chosen.items():
            variable = raw.variable.copy(deep=False)
            variable.dims = tuple(new_dims[dim] for dim in old_dims)
            variables[find_free_name(name, coords)] = RawVariable(variable, raw.storage)
        dataset = RawDataset.from_variables(variables, coords, self.description.attrs, self.description.masks)
        return dataset, tuple(new_dims[dim] for dim in matrix_dims)


def _fit_to_pixels(variable: xr.Variable, sizes: Mapping[Hashable, int]) -> xr.Variable | None:
    """Return an array on the pixels' dimensions: on all, or on the only ones that have its sizes. Else return None."""
    if variable.shape != tuple(sizes.values()):
        variable = variable.squeeze()  # MATLAB has no vectors and no scalars
    fits = [
        dims for dims in combinations(sizes, variable.ndim) if tuple(map(sizes.get, dims)) == variable.shape
    ]
    if len(fits) != 1:
        return None
    variable = variable.copy(deep=False)
    variable.dims = fits[0]
    return variable


def find_band_dims(array: xr.Variable) -> list[Hashable]:
    """Return the dimensions that a list of labels can be matched to by its length alone.

    They are as long as a list of elements or planes can be, and no other dimension has their size. Dimensions
    with the names of pixel axes are left out of both.
    """
    sizes = {
        dim: size
        for dim, size in array.sizes.items()
        if not is_pixel_name(dim) and MIN_PREFIXED_ELEMENTS <= size <= MAX_PLANES
    }
    return [dim for dim, size in sizes.items() if list(sizes.values()).count(size) == 1]


def find_labels_in_attrs(attrs: Mapping[Any, Any], size: int) -> list[np.ndarray]:
    """Return the labels of each attribute that has exactly `size` of them, as a list or in one text."""
    found = []
    for value in attrs.values():
        if isinstance(value, str) and len(value) < _MAX_CHARACTERS_PER_LABEL * size:
            value = _LABEL_IN_TEXT.findall(value)
        words = np.ravel(np.array(value, object)) if isinstance(value, list | tuple | np.ndarray) else ()
        if len(words) == size and all(isinstance(word, str | bytes) for word in words):
            found.append(np.array(labels_to_text(words)))
    return found


class _Coordinate(NamedTuple):
    """A coordinate along a dimension that still has its old name. `dim` is None for a scalar."""

    dim: Hashable | None
    values: np.ndarray
    attrs: dict[str, str]


def _name_pixel_dims(
    arrays: Mapping[str, RawVariable], path: str, pixel_dims: Sequence[Hashable]
) -> tuple[dict[Hashable, str], dict[str, Any]]:
    """Return the new name of each pixel dimension of the array at `path`, and the coordinates.

    A coordinate is a dimension scale, or a vector with the name of a known axis, such as `wavelength`. It must
    fit exactly one dimension, or be a single number.
    """
    matrix = arrays[path].variable
    new_dims = {dim: str(dim) for dim in pixel_dims}
    scale_dims = _find_pixel_scales(arrays, path, pixel_dims)
    found: dict[str, _Coordinate] = {}
    for vector_path in [*scale_dims, *_list_arrays_in_scope(arrays, path)]:
        vector = arrays[vector_path]
        name, unit = parse_heading(basename(vector_path))
        is_candidate = vector_path in scale_dims or name in AXIS_NAMES
        if name in found or vector.variable.dtype.kind not in "fiu" or not is_candidate:
            continue
        stated_unit = vector.variable.attrs.get("units", "")
        attrs = make_unit_attrs(look_up_unit(stated_unit) or stated_unit or unit)
        length = _get_vector_length(vector)

        by_length = [dim for dim in new_dims if matrix.sizes[dim] == length]
        by_name = [
            dim
            for dim in by_length
            if dim == scale_dims.get(vector_path) or parse_heading(new_dims[dim])[0] == name
        ]
        matches = by_name or by_length
        if len(matches) == 1 and (by_name or length != 1):
            (dim,) = matches
            if by_name or new_dims[dim].startswith("dim_"):
                new_dims[dim] = name
            found[name] = _Coordinate(dim, _read_vector(vector), attrs)
        elif length == 1:
            found[name] = _Coordinate(None, _read_vector(vector)[0], attrs)

    if len(set(new_dims.values())) < len(new_dims):  # two dimensions have got the same name
        new_dims = {dim: f"dim_{matrix.get_axis_num(dim)}" for dim in new_dims}
    coords = {name: (new_dims.get(coord.dim, ()), coord.values, coord.attrs) for name, coord in found.items()}
    return new_dims, coords


def _find_pixel_scales(
    arrays: Mapping[str, RawVariable], path: str, pixel_dims: Sequence[Hashable]
) -> dict[str, Hashable]:
    """Return the path of the first dimension scale of each pixel dimension, with that dimension.

    A scale of a dimension that the array lacks is included. NeXus states a single angle of incidence that way.
    """
    matrix = arrays[path]
    return {
        scales[0]: dim
        for dim, scales in matrix.storage.dimension_scales.items()
        if scales[0] in arrays and (dim in pixel_dims or dim not in matrix.variable.dims)
    }


def _list_arrays_in_scope(paths: Iterable[str], path: str) -> list[str]:
    """Return the paths in the group of `path`, and then those in each group above it, up to the root."""
    in_scope = [other for other in paths if path.startswith(f"{dirname(other)}/".lstrip("/"))]
    return sorted(in_scope, key=lambda other: -other.count("/"))


def _get_vector_length(raw: RawVariable) -> int | None:
    """Return the length of a vector, or None for another array. A row or a column counts, as MATLAB has no other."""
    variable = raw.variable
    return variable.size if variable.size == max(variable.shape, default=1) else None


def _read_vector(raw: RawVariable) -> np.ndarray:
    """Read and decode a coordinate. The result has one axis, and the native byte order."""
    checks.check_array_size("A coordinate", raw.variable.shape, None, is_index=True)
    values = decode_variable(raw.variable, storage=raw.storage).values.ravel()
    return values.astype(values.dtype.newbyteorder("=")) if values.dtype.kind in "iuf" else values
