"""Choose the quantities of an export, and read them a region at a time.

A *quantity* becomes one column of a CSV file, or one channel of a TIFF file. It is a variable of the source, an element
of its matrix, or the real or imaginary part of a complex variable. The *grid* is the dimensions of the quantity that
has the most. Each other quantity lies along some of them, and is repeated along the rest.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from datetime import tzinfo
from math import prod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xr_mueller._core import chunking
from xr_mueller._core.axes import is_pixel_name
from xr_mueller._core.chunking import ChunkShape, Region, Tiling, full_region, region_sizes
from xr_mueller._core.cube import find_free_name
from xr_mueller._core.graphs import TaskIndex
from xr_mueller._core.grid import is_crs_variable
from xr_mueller._core.layout import Layout, find_layout
from xr_mueller._core.names import ELEMENT_NAMES
from xr_mueller._core.order import Dims
from xr_mueller._errors import MuellerError, NoMatrixError, format_names, warn
from xr_mueller._io.lazy import MAX_LABEL_SIZE, chunk_dataset, get_chunk_shape, load_variable
from xr_mueller._ops.conversions import to_elements
from xr_mueller._pipeline import encoding

if TYPE_CHECKING:
    from distributed import Client

MIN_POINT_BYTES = 8  # a point counts as at least this large when the size of a region is chosen


class _QuantitySource(NamedTuple):
    """Where the values of a quantity come from."""

    name: str  # of a variable or of an element
    complex_part: str | None  # "real" or "imag"; None if the variable is not complex


class Quantities:
    """The quantities of one export.

    Parameters
    ----------
    ds, var, dims
        The source, and the arguments of `export`.
    numeric_only
        Whether the target holds only numbers, so that text and times cannot be exported.
    client
        The client that computes the data, if the data lives on a cluster.

    Attributes
    ----------
    ds
        The source in chunks, with numpy dtypes only.
    source_variables
        For the name of each quantity, in the order of the export, the variable of `ds` that holds it.
    coords
        The coordinates that lie on the grid, without the reference system and without the quantities.
    time_zones
        The zone of each variable that had one in the source. Dates are read in UTC.
    sizes, chunks
        The sizes of the grid, and the chunks of the largest variable.
    point_bytes, nbytes
        The bytes that are read for one point of the grid, and for all points.
    """

    def __init__(
        self,
        ds: xr.Dataset,
        var: str | Iterable[str] | None,
        dims: Sequence[str] | None,
        *,
        numeric_only: bool,
        client: "Client | None",
    ) -> None:
        self._scheduler_get = None if client is None else client.get
        self.time_zones = _find_time_zones(ds)
        if not numeric_only:
            ds = _convert_nullable_integers(ds)
        self.ds = chunk_dataset(encoding.to_storable_dataset(ds), {})

        catalog = self._catalog = _NameCatalog(self.ds, dims)
        if var is None:
            names = catalog.select_default(numeric_only=numeric_only)
        else:
            names = catalog.select_named(var, numeric_only=numeric_only)
        self._sources = catalog.split_complex(names)
        self.source_variables = {
            key: catalog.get_variable(source.name) for key, source in self._sources.items()
        }

        grid = catalog.find_grid(names)
        self.sizes = {dim: self.ds.sizes[dim] for dim in grid}
        self.coords = {
            name: coord
            for name, coord in self.ds.coords.variables.items()
            if set(coord.dims) <= set(grid) and not is_crs_variable(name, coord) and name not in names
        }

        # Each variable is read once, also if it holds several quantities.
        self._variables = {catalog.get_variable_name(name): catalog.get_variable(name) for name in names}
        self.chunks = get_chunk_shape(max(self._variables.values(), key=lambda variable: variable.size))
        self._graphs = TaskIndex([*self._variables.values(), *self.coords.values()])
        self.point_bytes = 0
        for variable in self._variables.values():
            values_per_point = prod(size for dim, size in variable.sizes.items() if dim not in grid)
            self.point_bytes += variable.dtype.itemsize * values_per_point
        self.nbytes = self.point_bytes * prod(self.sizes.values())

    def tiles(self) -> Tiling:
        """Return regions of the grid that consist of whole chunks, so that each chunk is read once."""
        return _split_into_tiles(self.sizes, self.chunks, self.point_bytes)

    def region_bytes(self, region: Region) -> int:
        return self.point_bytes * prod(region_sizes(region).values())

    def read(self, region: Region, *, with_coords: bool = False) -> Iterator[tuple[Hashable, np.ndarray]]:
        """Yield the name of each quantity, and its values in a region of the grid.

        Each array has an axis for each dimension of the grid, of length 1 if the quantity lacks that dimension.
        With `with_coords`, the coordinates come first. A dimension without labels is numbered from 0.
        """
        variables = {**self.coords, **self._variables} if with_coords else self._variables
        arrays = self._graphs.read(variables, full_region(self.ds.sizes) | region, self._scheduler_get)
        block = {name: xr.Variable(variables[name].dims, array) for name, array in arrays.items()}

        results: dict[Hashable, xr.Variable] = {}
        if with_coords:
            for dim, span in region.items():
                if dim not in self._sources:
                    results[dim] = xr.Variable((dim,), np.arange(span.start, span.stop))
            results |= {name: block[name] for name in self.coords if name not in self._sources}
        block |= self._catalog.extract_elements(block)
        for key, source in self._sources.items():
            variable = block[source.name]
            results[key] = getattr(variable, source.complex_part) if source.complex_part else variable
        for name, variable in results.items():
            yield name, variable.set_dims(tuple(self.sizes)).values

    def read_flat_pieces(self, variable: xr.Variable) -> Iterator[np.ndarray]:
        """Yield all values of a variable from `source_variables` or `coords`, in flat pieces."""
        for region in _split_into_tiles(
            dict(variable.sizes), get_chunk_shape(variable), variable.dtype.itemsize
        ):
            arrays = self._graphs.read({"values": variable}, region, self._scheduler_get)
            yield np.ravel(arrays["values"])


class _NameCatalog:
    """The names that can be exported from a Dataset: those of its variables, and of the elements of its matrix."""

    def __init__(self, ds: xr.Dataset, dims: Sequence[str] | None) -> None:
        self._ds = ds
        self._layout = _find_matrix_layout(ds, dims)
        # From the exported name of each element to its standard name. They differ if a variable has the standard name.
        self._elements: dict[str, str] = {}
        if self._layout is not None:
            self._elements = {find_free_name(name, ds.variables): name for name in ELEMENT_NAMES}

    def get_variable_name(self, name: str) -> Hashable:
        """Return the name of the matrix for an element, and otherwise the name itself."""
        if self._layout is not None and name in self._elements:
            return self._layout.names[0]
        return name

    def get_variable(self, name: str) -> xr.Variable:
        return self._ds.variables[self.get_variable_name(name)]

    def get_dims(self, name: str) -> Dims:
        """Return the dimensions of a variable or an element. An element lacks the matrix dimensions."""
        if self._layout is not None and name in self._elements:
            return self._layout.pixel_dims
        return self.get_variable(name).dims

    def select_default(self, *, numeric_only: bool) -> list[str]:
        """Return the data variables that lie along the pixels, and warn of any others.

        The pixels are those of the matrix. Without a matrix, they are the dimensions of the largest variable.
        """
        data_vars = self._ds.data_vars.variables
        names = self._expand_matrix(
            name for name, variable in data_vars.items() if not is_crs_variable(name, variable)
        )
        if not names:
            raise MuellerError(
                "The source has no variables. Check the path, or name a coordinate with var=, or --var."
            )

        def priority(name: str) -> tuple[bool, int, int]:
            return name in self._elements, self.get_variable(name).size, len(self.get_dims(name))

        pixel_dims = set(self.get_dims(max(names, key=priority)))
        selected = [name for name in names if set(self.get_dims(name)) <= pixel_dims]
        if numeric_only:
            # A variable that is no image would fill its pages with repeated values.
            min_ndim = min(2, len(pixel_dims))
            selected = [
                name for name in selected if self._is_numeric(name) and len(self.get_dims(name)) >= min_ndim
            ]
        if not selected:
            raise MuellerError("The source has no numbers for an image. Export it to CSV.")
        left_out = [name for name in names if name not in selected]
        if left_out:
            reason = "no images of numbers" if numeric_only else "not along the pixels"
            warn(
                f"These variables are left out, because they are {reason}: {format_names(left_out)}. "
                "To choose the variables, give var=, or --var."
            )
        return selected

    def select_named(self, var: str | Iterable[str], *, numeric_only: bool) -> list[str]:
        """Check the argument `var`, and return its names. A string is one name, or several with commas between."""
        available = [*self._ds.variables, *self._elements]
        if isinstance(var, str):
            var = [var] if var in available else [name.strip() for name in var.split(",")]
        names = self._expand_matrix(var)
        unknown = [name for name in names if name not in available]
        if unknown or not names:
            cause = f"The source has no variable {format_names(unknown)}" if unknown else "var is empty"
            choices = format_names(self._ds.data_vars, "or", max_items=40)
            if self._elements:
                choices += ", or an element from 'm00' to 'm33'"
            raise MuellerError(f"{cause}. Choose {choices}.")
        if numeric_only:
            not_numeric = [name for name in names if not self._is_numeric(name)]
            if not_numeric:
                raise MuellerError(
                    f"An image holds numbers, and {format_names(not_numeric)} has none. Export that to CSV."
                )
        return names

    def split_complex(self, names: Iterable[str]) -> dict[str, _QuantitySource]:
        """Return the quantities by their names. A complex variable gives two, NAME_real and NAME_imag."""
        sources = {}
        for name in names:
            if self.get_variable(name).dtype.kind != "c":
                sources[name] = _QuantitySource(name, None)
                continue
            for part in ("real", "imag"):
                sources[find_free_name(f"{name}_{part}", self._ds.variables)] = _QuantitySource(name, part)
        return sources

    def find_grid(self, names: Sequence[str]) -> Dims:
        """Return the dimensions of the name that has the most. Raise if another name has further dimensions."""
        grid = max(map(self.get_dims, names), key=len)
        off_grid = [name for name in names if not set(self.get_dims(name)) <= set(grid)]
        if off_grid:
            raise MuellerError(
                f"{format_names(off_grid)} cannot share a file with the variables along {format_names(grid)}. "
                "Export it on its own."
            )
        return grid

    def extract_elements(self, block: dict[Hashable, xr.Variable]) -> dict[Hashable, xr.Variable]:
        """Return the sixteen elements by their exported names, if the matrix is among the variables of a block."""
        if self._layout is None or self._layout.names[0] not in block:
            return {}
        matrix_name = self._layout.names[0]
        matrix_dims = self._layout.matrix_dims
        # The attributes and the labels on the matrix dimensions tell the order of the elements.
        matrix = block[matrix_name]
        matrix.attrs = self._ds.variables[matrix_name].attrs
        labels = {
            name: load_variable(coord)
            for name, coord in self._ds.coords.variables.items()
            if coord.size <= MAX_LABEL_SIZE and coord.dims and set(coord.dims) <= set(matrix_dims)
        }
        elements = to_elements(xr.Dataset({matrix_name: matrix}, labels, self._ds.attrs), dims=matrix_dims)
        return {exported: elements.variables[standard] for exported, standard in self._elements.items()}

    def _expand_matrix(self, names: Iterable[Hashable]) -> list[str]:
        """Replace the name of the matrix by the names of its elements, and drop repeated names."""
        matrix_names = () if self._layout is None else self._layout.names
        expanded: list = []
        for name in names:
            if name in matrix_names:
                expanded.extend(self._elements)
            else:
                expanded.append(name)
        return list(dict.fromkeys(expanded))

    def _is_numeric(self, name: str) -> bool:
        return self.get_variable(name).dtype.kind in "biufc"


def _find_matrix_layout(ds: xr.Dataset, dims: Sequence[str] | None) -> Layout | None:
    """Return the layout of a matrix that is held in one variable, or None if there is no such matrix.

    Sixteen variables need no layout, since they are exported as they are. A failure of the search is an error only if
    the user has given `dims`, and something does look like a matrix.
    """
    try:
        layout = find_layout(ds, None, dims)
    except MuellerError as error:
        if dims is not None and not isinstance(error, NoMatrixError):
            raise
        return None
    # An image of 4 × 4 pixels has the shape of a matrix, and is still an image.
    is_image = dims is None and len(layout.matrix_dims) == 2 and all(map(is_pixel_name, layout.matrix_dims))
    return layout if layout.matrix_dims and not is_image else None


def _find_time_zones(ds: xr.Dataset) -> dict[Hashable, tzinfo]:
    return {
        name: variable.dtype.tz
        for name, variable in ds.variables.items()
        if isinstance(variable.dtype, pd.DatetimeTZDtype)
    }


def _convert_nullable_integers(ds: xr.Dataset) -> xr.Dataset:
    """Turn the nullable integers of pandas into objects. As numpy numbers they would be floats, and be rounded."""
    ds = ds.copy()
    for name, variable in dict(ds.variables).items():
        is_nullable_integer = not isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "iu"
        if is_nullable_integer and name not in ds.xindexes:
            ds[name] = xr.Variable(variable.dims, pd.array(variable.data).to_numpy(object), variable.attrs)
    return ds


def _split_into_tiles(sizes: ChunkShape, chunks: ChunkShape, point_bytes: int) -> Tiling:
    """Return regions of a size that is good to read. Small chunks are merged, and only very large ones are split."""
    point_bytes = max(MIN_POINT_BYTES, point_bytes)
    merged = chunking.merge_chunks(sizes, chunks, point_bytes)
    return Tiling(full_region(sizes), chunking.split_chunks(merged, point_bytes))
