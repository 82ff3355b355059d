"""What is exported: named numbers or words on one grid, which are read a region at a time."""

from collections.abc import Hashable, Iterable, Iterator
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xr_mueller._core import chunking
from xr_mueller._core.axes import is_pixel_name
from xr_mueller._core.chunking import Region, Tiling, full_region, region_sizes
from xr_mueller._core.cube import find_free_name
from xr_mueller._core.graphs import Graphs
from xr_mueller._core.layout import Layout, find_layout
from xr_mueller._core.names import NAMES
from xr_mueller._errors import MuellerError, NoMatrixError, format_names, warn
from xr_mueller._io.geo import is_crs
from xr_mueller._io.lazy import MAX_LABEL_SIZE, chunk_dataset, chunk_shape, load_variable
from xr_mueller._ops.conversions import to_elements
from xr_mueller._pipeline import encoding

_PARTS = ("real", "imag")


class Quantities:
    """`about` has the variable of which each quantity is, or is a part. `sizes` are those of the grid.

    With `numbers`, text and times are not among them. The `client` is that of data that lives on a cluster.
    Dates are read in UTC, and `zones` has the time zone of each variable that had one.
    """

    def __init__(self, ds: xr.Dataset, var: Any, dims: Any, *, numbers: bool, client: Any) -> None:
        self.client = client
        self.zones = {
            name: variable.dtype.tz
            for name, variable in ds.variables.items()
            if isinstance(variable.dtype, pd.DatetimeTZDtype)
        }
        self.ds = ds = chunk_dataset(encoding.plain(ds if numbers else _with_exact_integers(ds)), {})
        self.layout = _layout(ds, dims)
        # By their names here, which step aside for those of other variables.
        self.elements = {find_free_name(name, ds.variables): name for name in NAMES} if self.layout else {}
        names = self._default(numbers) if var is None else self._named(var, numbers)
        self.parts: dict[str, tuple[str, str | None]] = {}
        for name in names:
            if self._variable(name).dtype.kind == "c":
                self.parts |= {
                    find_free_name(f"{name}_{part}", {*ds.variables}): (name, part) for part in _PARTS
                }
            else:
                self.parts[name] = name, None
        self.about = {key: self._variable(name) for key, (name, _) in self.parts.items()}
        grid = max(map(self._dims, names), key=len)
        if odd := [name for name in names if not set(self._dims(name)) <= set(grid)]:
            raise MuellerError(
                f"{format_names(odd)} cannot share a file with what lies along {format_names(grid)}. Export it on its own."
            )
        self.sizes = {dim: ds.sizes[dim] for dim in grid}
        self.coords = {
            name: coord
            for name, coord in ds.coords.variables.items()
            if set(coord.dims) <= set(grid) and not is_crs(name, coord) and name not in names
        }
        self.variables = {self._holder(name): self._variable(name) for name in names}
        self.chunks = chunk_shape(max(self.variables.values(), key=lambda variable: variable.size))
        self.graphs = Graphs([*self.variables.values(), *self.coords.values()])
        self.itemsize = sum(
            v.dtype.itemsize * prod(n for dim, n in v.sizes.items() if dim not in grid)
            for v in self.variables.values()
        )
        self.nbytes = self.itemsize * prod(self.sizes.values())

    def _holder(self, name: str) -> Hashable:
        return self.layout.names[0] if self.layout and name in self.elements else name

    def _variable(self, name: str) -> xr.Variable:
        return self.ds.variables[self._holder(name)]

    def _dims(self, name: str) -> tuple[Hashable, ...]:
        return self.layout.pixel_dims if self.layout and name in self.elements else self._variable(name).dims

    def _spelled_out(self, names: Iterable[Any]) -> list[str]:
        matrix = self.layout.names if self.layout else ()
        return list(
            dict.fromkeys(each for name in names for each in (self.elements if name in matrix else [name]))
        )

    def _default(self, numbers: bool) -> list[str]:
        names = self._spelled_out(
            name for name, v in self.ds.data_vars.variables.items() if not is_crs(name, v)
        )
        if not names:
            raise MuellerError(
                "The source has no variables. Check the path, or name a coordinate with var=, or --var."
            )
        largest = max(
            names, key=lambda name: (name in self.elements, self._variable(name).size, len(self._dims(name)))
        )
        grid = set(self._dims(largest))
        if numbers:  # a page of one value would only be in the way
            fit = [
                n for n in names if _is_number(self._variable(n)) and min(2, len(grid)) <= len(self._dims(n))
            ]
        kept = [name for name in (fit if numbers else names) if set(self._dims(name)) <= grid]
        if not kept:
            raise MuellerError("The source has no numbers for an image. Export it to CSV.")
        if left := [name for name in names if name not in kept]:
            kind = "no images of numbers" if numbers else "not along the pixels"
            warn(f"Left out, as {kind}: {format_names(left)}. To choose, give var=, or --var.")
        return kept

    def _named(self, var: Any, numbers: bool) -> list[str]:
        known = [*self.ds.variables, *self.elements]
        if isinstance(var, str):
            var = [var] if var in known else [name.strip() for name in var.split(",")]
        names = self._spelled_out(var)
        if odd := [name for name in names if name not in known] or ["nothing"] * (not names):
            elements = ", or an element from 'm00' to 'm33'" * bool(self.elements)
            choices = format_names(self.ds.data_vars, "or", most=40)
            raise MuellerError(f"The source has no variable {format_names(odd)}. Choose {choices}{elements}.")
        if numbers and (odd := [name for name in names if not _is_number(self._variable(name))]):
            raise MuellerError(
                f"An image holds numbers, and {format_names(odd)} has none. Export that to CSV."
            )
        return names

    def tiles(self) -> Tiling:
        """Regions of whole chunks, so that each is read once."""
        return _split_into_tiles(self.sizes, self.chunks, self.itemsize)

    def pieces_of(self, variable: xr.Variable) -> Iterator[np.ndarray]:
        """All values of one of the variables or coordinates, in flat pieces."""
        for region in _split_into_tiles(dict(variable.sizes), chunk_shape(variable), variable.dtype.itemsize):
            yield np.ravel(
                self.graphs.read({"values": variable}, region, self.client and self.client.get)["values"]
            )

    def read(self, region: Region, *, coords: bool = False) -> Iterator[tuple[Any, np.ndarray]]:
        """Each quantity in a region, with an axis for each dimension of the grid: of length 1 if it lacks that.

        With `coords`, the coordinates come first. A dimension without any counts from 0.
        """
        variables = {**(self.coords if coords else {}), **self.variables}
        arrays = self.graphs.read(
            variables, full_region(self.ds.sizes) | region, self.client and self.client.get
        )
        block = {name: xr.Variable(variables[name].dims, array) for name, array in arrays.items()}
        found = {}
        if coords:
            found = {
                dim: xr.Variable((dim,), np.arange(span.start, span.stop)) for dim, span in region.items()
            }
            found |= {name: block[name] for name in self.coords}
            found = {name: variable for name, variable in found.items() if name not in self.parts}
        if self.layout and (matrix := self.layout.names[0]) in block:
            block[matrix].attrs = variables[matrix].attrs
            ds = xr.Dataset({matrix: block[matrix]}, self._labels(self.layout), self.ds.attrs)
            elements = to_elements(ds, dims=self.layout.matrix_dims)
            block |= {key: elements.variables[name] for key, name in self.elements.items()}
        for key, (name, part) in self.parts.items():
            found[key] = getattr(block[name], part) if part else block[name]
        for label, variable in found.items():
            yield label, variable.set_dims(tuple(self.sizes)).values

    def _labels(self, layout: Layout) -> dict[Hashable, xr.Variable]:
        coords = self.ds.coords.variables.items()
        return {
            n: load_variable(c)
            for n, c in coords
            if c.size <= MAX_LABEL_SIZE and c.dims and {*c.dims} <= {*layout.matrix_dims}
        }

    def nbytes_of(self, region: Region) -> int:
        return self.itemsize * prod(region_sizes(region).values())


def _with_exact_integers(ds: xr.Dataset) -> xr.Dataset:
    """Turn the integers of pandas that can be missing into objects. As numpy numbers they would be floats."""
    ds = ds.copy()
    for name, variable in dict(ds.variables).items():
        if (
            name not in ds.xindexes
            and not isinstance(variable.dtype, np.dtype)
            and variable.dtype.kind in "iu"
        ):
            ds[name] = xr.Variable(variable.dims, pd.array(variable.data).to_numpy(object), variable.attrs)
    return ds


def _split_into_tiles(sizes: chunking.ChunkShape, chunks: chunking.ChunkShape, itemsize: int) -> Tiling:
    itemsize = max(8, itemsize)
    return Tiling(
        full_region(sizes), chunking.split_chunks(chunking.merge_chunks(sizes, chunks, itemsize), itemsize)
    )


def _layout(ds: xr.Dataset, dims: Any) -> Layout | None:
    """That of a matrix in one variable. Sixteen variables are quantities as they are."""
    try:
        layout = find_layout(ds, None, dims)
    except MuellerError as error:
        if dims is not None and not isinstance(error, NoMatrixError):
            raise
        return None
    # An image of 4 × 4 pixels has the shape of a matrix, and is still an image.
    is_image = dims is None and len(layout.matrix_dims) == 2 and all(map(is_pixel_name, layout.matrix_dims))
    return layout if layout.matrix_dims and not is_image else None


def _is_number(variable: xr.Variable) -> bool:
    return variable.dtype.kind in "biufc"
