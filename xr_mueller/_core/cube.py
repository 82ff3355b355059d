"""The matrices that were found in an xarray object, and how results inherit its labels."""

import math
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core.axes import FLAT, is_pixel_name, partners, words
from xr_mueller._core.coding import CODING, RANGES, decode_variable, get_unpacked_attrs, is_from_file
from xr_mueller._core.duck_arrays import (
    common_units,
    dequantify,
    is_chunked,
    require_unscaled,
    unwrapped,
    with_units,
)
from xr_mueller._core.layout import Finder, Layout, as_dims, split_variables
from xr_mueller._core.matrix_dims import with_positions
from xr_mueller._core.operation import MATRIX, MUELLER, SIDES, Axis, Input, Output
from xr_mueller._core.order import Dims, Order
from xr_mueller._engine.kernel import BY_COLUMNS, BY_ROWS, working_dtype
from xr_mueller._errors import MuellerError, format_names

# ---
# `xr.map_blocks` learns what a function gives by calling it with every dimension empty, those of the matrix too.


def stand_in(obj: Any, dims: Any, wanted: Input = MATRIX) -> Any:
    """For such a probe, zeros in which the matrix has its size again. Any other object stays as it is."""
    if any((sizes := obj.sizes).values()) or not sizes or not wanted.rank:
        return obj
    data, coords = split_variables(obj)
    core = [size or 1 for size in wanted.shapes[0]]
    grown: dict[Any, int] = {}
    for own in {variable.dims for variable in data.values()}:
        for group in [with_positions(as_dims(dims), own)] if dims is not None else _by_names(own):
            grown |= dict(zip(group, core if len(group) == len(core) else [int(np.prod(core))], strict=False))
    if not grown and len(data) == 1:
        raise MuellerError(
            f"Every dimension is empty, as when map_blocks tries a function, and the names {format_names(sizes)} "
            "do not tell which hold the matrix. Name them with dims=, or give map_blocks a template."
        )

    def filled(name: Any, old: xr.Variable) -> xr.Variable:
        shape = [grown.get(dim, 0) for dim in old.dims]
        values = np.arange(*shape) if old.dims == (name,) else np.zeros_like(old.data, shape=shape)
        return xr.Variable(old.dims, values, old.attrs, old.encoding) if any(shape) else old

    data, coords = ({name: filled(name, old) for name, old in part.items()} for part in (data, coords))
    if isinstance(obj, xr.DataArray):
        return xr.DataArray(data[obj.name], coords, name=obj.name)
    return xr.Dataset(data, coords, obj.attrs)


def _by_names(dims: Dims) -> list[Dims]:
    """Those that say so, or else the one or two that are no dimensions of pixels."""
    named: list[Dims] = [(a, b) for a in dims for b in dims if partners(a, b)]
    named += [
        (dim,) for dim in dims if not FLAT.isdisjoint(words(dim)) and not any(dim in pair for pair in named)
    ]
    others = tuple(dim for dim in dims if not is_pixel_name(dim))
    return named or [others] * (len(others) in (1, 2))


# ---
# The matrices that were found in an xarray object, and how results inherit its labels.


NewDims = dict[Axis, str]
Result = tuple[Dims, Any]
"""The dimensions and the array of a variable to be. Making each variable twice would be felt in a live loop."""
# What an encoding says about one store's chunks and codecs. Left in place, it makes the next write fail.
_STORAGE = {
    "chunks", "preferred_chunks", "shards", "chunksizes", "contiguous", "original_shape", "compressor",
    "compressors", "filters", "serializer", "fill_value", "order", "chunk_key_encoding", "compression",
    "complevel", "zlib", "szip", "zstd", "bzip2", "blosc", "shuffle", "fletcher32",
}  # fmt: skip


def find_free_name(name: str, taken: Collection[Hashable], partner: str = "") -> str:
    """`name`, or ``mueller_name`` if it is taken, or the name that goes with it."""
    prefix = ""
    while prefix + name in taken or (partner and prefix + partner in taken):
        prefix += "mueller_"
    return prefix + name


def free_dims(axes: Iterable[Axis], taken: Collection[Hashable]) -> NewDims:
    return {axis: find_free_name(axis.name, taken, axis.partner) for axis in axes}


@cache
def axis_coordinate(axis: Axis, dim: str) -> tuple[xr.Variable, Any]:
    """Its labels, and their index."""
    coords = xr.Coordinates({dim: (dim, np.arange(axis.size), {"long_name": axis.long_name, "units": "1"})})
    return coords.variables[dim], coords.xindexes[dim]


def matrix_array(result: Result, labels: xr.Dataset, attrs: Mapping[str, Any]) -> xr.DataArray:
    """Matrices in our layout that come from no one cube, with the coordinates of `labels`."""
    sides = {dim: axis_coordinate(axis, str(dim))[0] for axis, dim in zip(SIDES, result[0][-2:], strict=True)}
    return xr.DataArray(xr.Variable(*result, attrs), labels.coords, name=MUELLER.name).assign_coords(sides)


def free_sides(labels: xr.Dataset) -> dict[str, int]:
    """The sizes of their last two dimensions."""
    return dict.fromkeys(free_dims(SIDES, {*labels.dims, *labels.coords}).values(), 4)


def without_pint(ds: xr.Dataset, var: Any, dims: Any) -> xr.Dataset:
    """For stores and figures, which have units as text. Units that the matrix cannot have are refused first."""
    if (plain := dequantify(ds)) is not ds:
        Cube(ds, var, dims)
    return plain


class Cube:
    def __init__(self, obj: Any, var: Any = None, dims: Any = None, layout: Layout | None = None) -> None:
        obj = obj if layout else stand_in(obj, dims)
        data, coords = split_variables(obj)
        self.layout = layout or Finder(data, coords, var, dims).layout()
        if any(not _STORAGE.isdisjoint(v.encoding) for part in (data, coords) for v in part.values()):
            obj = obj.copy(deep=False)
            data, coords = split_variables(obj)
            for variable in (*data.values(), *coords.values()):
                variable.encoding = {k: v for k, v in variable.encoding.items() if k not in _STORAGE}
        self.obj, self._data, self._coords = obj, data, coords
        variables, arrays, units = zip(
            *(unwrapped(data[name], "the matrix") for name in self.layout.names), strict=True
        )
        self.variables = [decode_variable(variable, obj.attrs) for variable in variables]
        self.lazy = any(map(is_chunked, arrays))
        self.units, self.pint_units = self.variables[0].attrs.get("units", "1"), common_units(units)
        if self.layout.order[:1] == (None,):
            require_unscaled(self.pint_units, "an m00 that is not stored is 1")
        self.extra_coords: dict[Hashable, Any] = {}

    def pixel_sizes(self) -> dict[Hashable, int]:
        return {dim: self.obj.sizes[dim] for dim in self.layout.pixel_dims}

    def label(self, name: Hashable) -> Any:
        """The variable of that name, if each matrix has one value of it; or else None."""
        variable = self._coords.get(name, None if name in self.layout.names else self._data.get(name))
        return variable if variable is not None and {*variable.dims} <= {*self.layout.pixel_dims} else None

    def label_names(self) -> list[Hashable]:
        return [name for name in (*self._coords, *self._data) if self.label(name) is not None]

    def described(self, result: Result, output: Output) -> tuple[Dims, Any, dict[str, Any]]:
        """With its attributes."""
        attrs = output.attrs(self.units)
        return result[0], self._quantified(result[1], attrs, output), attrs

    def _quantified(self, array: Any, attrs: dict[Any, Any], output: Output) -> Any:
        """Where the input is pint's, units that follow from its own move from the attributes to the array."""
        if self.pint_units is None or (units := output.pint_units(self.pint_units)) is None:
            return array
        attrs.pop("units", None)
        return with_units(array, units)

    def _taken(self) -> set[Hashable]:
        return {*self.layout.pixel_dims, *self._pixel_coords(self.layout.pixel_dims), *self.extra_coords}

    def new_dims(self, axes: Iterable[Axis]) -> NewDims:
        """The names that these axes of a result get."""
        return free_dims(axes, self._taken()) if (axes := list(axes)) else {}

    def add_labels(self, name: Hashable, labels: Any, attrs: Any, beside: Collection[Hashable]) -> Hashable:
        """A new dimension for a result that keeps those `beside` it. Gives its name."""
        kept = [key for key in self._pixel_coords(beside) if self._coords[key].dims]
        if name in (taken := {*beside, *kept, *self.extra_coords}):
            name = find_free_name(str(name), taken)
        self._coords = {key: coord for key, coord in self._coords.items() if key != name}
        self.layout = self.layout._replace(pixel_dims=tuple(d for d in self.layout.pixel_dims if d != name))
        self.extra_coords[name] = xr.Dataset(coords={name: ((name,), labels, attrs)})[name]
        return name

    def _pixel_coords(self, dims: Iterable[Hashable]) -> list[Hashable]:
        kept = set(dims)
        return [name for name, coord in self._coords.items() if kept.issuperset(coord.dims)]

    def labelled(
        self, results: Mapping[str, Any], new_dims: NewDims, *, dataset: bool, on_grid: bool = True
    ) -> Any:
        """`described` results with those coordinates of the input that still apply, and with its grid mapping."""
        used = {dim for dims, _, _ in results.values() for dim in dims}
        kept = self._pixel_coords(used.intersection(self.layout.pixel_dims))
        coords = {name: self._coords[name] for name in kept}
        all_indexes = self.obj.xindexes
        indexes = {name: all_indexes[name] for name in kept if name in all_indexes}
        added = [axis_coordinate(axis, dim) for axis, dim in new_dims.items()]
        added += [(coord.variable, coord.xindexes.get(name)) for name, coord in self.extra_coords.items()]
        for name, (coord, index) in zip([*new_dims.values(), *self.extra_coords], added, strict=True):
            if used.issuperset(coord.dims):
                coords[name] = coord
                indexes |= {} if index is None else {name: index}

        source, mappings = self.variables[-1], {}
        more: dict[str, dict[str, Any]] = {"attrs": {}, "encoding": {}}
        for place in more if on_grid else ():
            mapping = getattr(source, place).get("grid_mapping")
            if isinstance(mapping, str) and mapping:
                # One that is no coordinate stays none, or a result could not be assigned to its Dataset.
                names = [word.rstrip(":") for word in str(mapping).split()]
                mappings = {name: self._data[name] for name in names if name in self._data}
                more[place] = {"grid_mapping": mapping}
        if more["attrs"] or more["encoding"]:
            results = {
                name: (d, a, attrs | more["attrs"], more["encoding"])
                for name, (d, a, attrs) in results.items()
            }

        taken = self._taken() if any(name in coords or name in used for name in results) else ()
        named = {find_free_name(name, taken): result for name, result in results.items()}
        # The constructors of Dataset and DataArray would align and copy every coordinate, which takes longer
        # than the mask of a small frame.
        variables = named | mappings if dataset else named
        ds = xr.Coordinates(variables | coords, indexes).to_dataset()
        if dataset:
            ds = ds.reset_coords(list(variables))
            ds.attrs = self.obj.attrs if isinstance(self.obj, xr.Dataset) else {}
            return ds
        (name,) = named
        del (array := ds[name]).coords[name]
        return array

    def replaced(self, results: list[Result], output: Output) -> Any:
        """The input with new values in the variables of the matrix. Their old packing does not fit these."""
        obj = self.obj.copy(deep=False)
        targets = obj.variables if isinstance(obj, xr.Dataset) else {obj.name: obj.variable}
        units = output.units
        for name, old, (dims, array) in zip(self.layout.names, self.variables, results, strict=True):
            # A range is in the old units, and a file's would mask the new values that exceed it.
            stale = (*CODING, *RANGES) if units or (is_from_file(old) and not output.copies) else CODING
            attrs = {k: v for k, v in get_unpacked_attrs(old).items() if k not in stale} if old.attrs else {}
            attrs |= {"units": units} if units else {}
            array = self._quantified(array, attrs, output)
            if dims == old.dims:
                targets[name].data = array
            elif len(dims) == old.ndim:
                targets[name].data = xr.Variable(dims, array).transpose(*old.dims).data
            else:  # an element that was the same for many pixels no longer is
                obj[name] = xr.Variable(dims, array).transpose(*self.layout.pixel_dims)
                targets = obj.variables
            target = targets[name]
            target.attrs = attrs
            target.encoding = {k: v for k, v in old.encoding.items() if k == "grid_mapping"}
        return obj


# ---
# The sixteen elements of a cube as separate variables, and back.


def planes(cube: Cube) -> list[xr.Variable]:
    """One variable for each stored element, in the stored order. They are views, or lazy."""
    layout = cube.layout
    if not layout.matrix_dims:
        return bounded(cube.variables) if cube.lazy else cube.variables
    (variable,) = cube.variables
    places = np.ndindex(*(variable.sizes[dim] for dim in layout.matrix_dims))
    return bounded([variable.isel(dict(zip(layout.matrix_dims, place, strict=True))) for place in places])


def in_order(cube: Cube) -> list[xr.Variable]:
    """m00 to m33, all with the same dimensions."""
    stored = planes(cube)
    sizes = {dim: size for plane in stored for dim, size in plane.sizes.items()}
    full = [plane.set_dims({dim: sizes[dim] for dim in cube.layout.pixel_dims}) for plane in stored]
    absent: Any = [xr.ones_like, lambda like: xr.full_like(like, np.nan, working_dtype([like.dtype]))]
    return [absent[k > 0](full[0]) if at is None else full[at] for k, at in enumerate(cube.layout.order)]


def stacked(elements: Sequence[xr.Variable], dims: Dims) -> xr.Variable:
    """Variables of one shape, along one new leading dimension, or row by row along two."""
    data: Any = [element.data for element in elements]
    if len(dims) == 2:
        data = [np.stack(data[k : k + 4]) for k in range(0, 16, 4)]
    return xr.Variable((*dims, *elements[0].dims), np.stack(data))


def row_by_row(stored: list[np.ndarray], order: Order, axes: int, dtype: Any) -> list[Any]:
    """Views of the elements: one of shape (..., 4, 4) if strides can express their order, or else sixteen.

    They are in the last `axes` axes of one array, or in an array each. Without a `dtype`, an absent one is None.
    """
    if axes:
        (array,) = stored
        if order in (BY_ROWS, BY_COLUMNS):
            square = array if axes == 2 else array.reshape(*array.shape[:-1], 4, 4)
            return [square if order == BY_ROWS else square.swapaxes(-1, -2)]
        stored = [array[(..., *place)] for place in np.ndindex(array.shape[-axes:])]
    one, nan = (np.array(1, dtype), np.array(np.nan, dtype)) if dtype is not None else (None, None)
    return [(nan if k else one) if place is None else stored[place] for k, place in enumerate(order)]


def is_split(cube: Cube) -> bool:
    """Whether the elements of one variable's matrices lie in different chunks."""
    variable = cube.variables[0]
    return cube.lazy and any(len(variable.chunksizes[dim]) > 1 for dim in cube.layout.matrix_dims)


def bounded(elements: list[xr.Variable]) -> list[xr.Variable]:
    """Cut lazy planes, if a task that takes one chunk of each would pass dask's limit on a chunk."""
    model = elements[-1]
    if model.chunks is None:
        return elements
    import dask

    limit = dask.utils.parse_bytes(dask.config.get("array.chunk-size"))
    chunks = {dim: max(sizes) for dim, sizes in model.chunksizes.items()}
    cut: dict[Any, int] = {}
    for dim, size in chunks.items():
        parts = math.ceil(len(elements) * model.dtype.itemsize * math.prod((chunks | cut).values()) / limit)
        if parts > 1:
            # Equal parts keep the chunks regular, which Zarr needs, and within the old ones.
            parts = next((n for n in range(parts, 2 * parts) if size % n == 0), parts)
            cut[dim] = max(1, size // parts)
    return [e.chunk({dim: cut[dim] for dim in e.dims if dim in cut}) for e in elements] if cut else elements
