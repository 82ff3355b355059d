"""The matrices to be drawn, and which of their dimensions goes where."""

from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr

from xr_mueller._cube.align import labels_for
from xr_mueller._cube.arrays import labelled_array
from xr_mueller._cube.calling import DimsOption, nodes_with_matrices
from xr_mueller._cube.find import find_layout
from xr_mueller._cube.kinds import in_memory
from xr_mueller._cube.labelled import without_pint
from xr_mueller._cube.order import Dims
from xr_mueller._errors import MuellerError, listing
from xr_mueller._math.verdict import Method
from xr_mueller._ops.margin import margin
from xr_mueller._ops.status import status
from xr_mueller._ops.to_matrix import to_matrix
from xr_mueller._plots.reduce import Steps
from xr_mueller._plots.words import literal, setting
from xr_mueller._sources.geocoding import is_crs
from xr_mueller._sources.lazy import chunked

MOST_LABELS = 24  # panels, or curves in a panel
_IMAGES = [("y", "x"), ("lat", "lon"), ("latitude", "longitude"), ("row", "col"), ("height", "width")]
_SMALL = 2**20  # bytes that are not worth chunks


class Scene:
    """`ds` has the matrices alone, without dimensions of length 1; `dims` are those of its pixels.

    `partial` is that of `physical_mask`.
    """

    def __init__(
        self, obj: Any, var: Hashable | None = None, dims: DimsOption = None, partial: bool = False
    ) -> None:
        self._partial = partial
        self._given = without_pint(_as_dataset(obj, var, dims), var, dims)
        layout = find_layout(self._given, var, dims)
        ds = self._given[list(layout.names)]
        if empty := [dim for dim in layout.pixel_dims if not ds.sizes[dim]]:
            raise MuellerError(f"There is nothing to plot: {listing(empty)} has length 0. Select more.")
        # A store that was opened without chunks is lazy too, but would be loaded whole.
        if not all(v.chunks or in_memory(v) for v in ds.data_vars.variables.values()):
            ds = chunked(ds, {}, least=_SMALL)
        self._whole, self._matrix_dims = ds, layout.matrix_dims or None
        self._single = {dim: 0 for dim in layout.pixel_dims if ds.sizes[dim] == 1}
        self.ds = ds.isel(self._single)
        self.dims = tuple(dim for dim in layout.pixel_dims if dim not in self._single)
        self.matrix_attrs = ds[layout.names[0]].attrs if layout.order[0] is not None else {}

    def status(self, method: Method, tol: Any) -> xr.Variable:
        labelled = self._whole.assign_coords(labels_for(tol, self._given))
        flags = status(
            labelled, method, tol, partial=self._partial, dims=self._matrix_dims
        ).variable.squeeze()
        if extra := [dim for dim in flags.dims if dim not in self.dims]:
            raise MuellerError(
                f"tol varies along {listing(extra)}, and the matrices do not. Select one value for a figure."
            )
        return flags

    def margin(self) -> xr.Variable:
        return margin(self._whole, partial=self._partial, dims=self._matrix_dims).variable.squeeze()

    def matrices(self, steps: Steps, order: Dims) -> xr.Variable:
        """Every n-th matrix, as (*order, 4, 4). A mean would be more depolarizing than any of its parts."""
        sample = self.ds.isel({dim: slice(None, None, step) for dim, step in steps.items() if step > 1})
        return to_matrix(sample, dims=self._matrix_dims).variable.transpose(*order, ...)

    def image_dims(self) -> Dims:
        """The two dimensions that are most like an image, the vertical one first; or all, if they are fewer."""
        if named := named_image(self.dims):
            return named
        longest = sorted(self.dims, key=self.ds.sizes.__getitem__)[-2:]
        return tuple(dim for dim in self.dims if dim in longest)

    def split(self, figure: str, by: Hashable | None, most: int) -> Dims:
        """The dimensions beside `by`, of which a panel of that figure can show `most`."""
        if by is not None and by not in (*self.dims, *self._single):
            cure = f"Choose {listing(self.dims, 'or')}" if self.dims else "There is one matrix: leave it out"
            raise MuellerError(f"by is {by!r}, which is no dimension of the pixels. {cure}.")
        image = self.image_dims()
        rest = [dim for dim in (*(d for d in self.dims if d not in image), *image) if dim != by]
        if extra := rest[:-most]:
            sizes = ", ".join(f"{dim}: {self.ds.sizes[dim]}" for dim in self.dims)
            raise MuellerError(
                f"plot.{figure}() cannot show so many dimensions ({sizes}). "
                f"Select first: ds.isel({_keywords(dict.fromkeys(extra, '0'))}).mueller.plot.{figure}()."
            )
        if by is not None and (size := self.ds.sizes.get(by, 1)) > MOST_LABELS:
            fewer = _keywords({by: f"slice(None, None, {-(-size // MOST_LABELS)})"})
            raise MuellerError(
                f"plot.{figure}() shows up to {MOST_LABELS} labels of {by!r}, and there are {size}. "
                f"Select some first: ds.isel({fewer})."
            )
        return tuple(rest)

    def label(self, place: Mapping[Hashable, int]) -> str:
        """The name of one panel or curve."""
        return ", ".join(literal(setting(dim, self.ds[dim].variable[k])) for dim, k in place.items())

    def title(self) -> str:
        """What has been selected."""
        settings = [
            setting(name, coord)
            for name, coord in self.ds.coords.items()
            if not coord.ndim and not is_crs(name, coord)
        ]
        return literal(", ".join(settings), 80)


def named_image(dims: Dims) -> Dims:
    """The pair whose names tell that they span a picture, the vertical one first."""
    folded = {str(dim).casefold(): dim for dim in dims}
    return next(((folded[y], folded[x]) for y, x in _IMAGES if y in folded and x in folded), ())


def _keywords(values: Mapping[Hashable, str]) -> str:
    if all(isinstance(dim, str) and dim.isidentifier() for dim in values):
        return ", ".join(f"{dim}={value}" for dim, value in values.items())
    return "{" + ", ".join(f"{dim!r}: {value}" for dim, value in values.items()) + "}"


def _as_dataset(obj: Any, var: Hashable | None, dims: DimsOption) -> xr.Dataset:
    if isinstance(obj, xr.Dataset):
        return obj
    if isinstance(obj, xr.DataArray):
        return obj.to_dataset(name="mueller_matrix" if obj.name in (None, *obj.coords) else obj.name)
    if not isinstance(obj, xr.DataTree):
        return labelled_array(obj, var, dims).to_dataset()
    nodes = nodes_with_matrices(obj, var, dims)
    if len(nodes) > 1:
        raise MuellerError(
            f"A figure shows one node, and {listing(nodes)} hold matrices. "
            f"Select one: tree[{next(iter(nodes))!r}].to_dataset().mueller.plot."
        )
    return next(iter(nodes.values()))
