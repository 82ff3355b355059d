"""The dimensions of what is drawn, and which of them goes where."""

from collections.abc import Hashable, Mapping

import xarray as xr

from xr_mueller._core.axes import is_spectral, named_image
from xr_mueller._core.duck_arrays import in_memory
from xr_mueller._core.formatting import literal, setting
from xr_mueller._core.order import Dims
from xr_mueller._errors import MuellerError, listing
from xr_mueller._io.geo import is_crs
from xr_mueller._io.lazy import chunked
from xr_mueller._plots.reduce import Steps

MOST_LABELS = 24  # panels, or curves in a panel
_NARROW = 8  # a dimension this short is no side of an image, unless its name says so
_SMALL = 2**20  # bytes that are not worth chunks


class Pixels:
    """The variables of `ds` lie along `dims`, and along further ones of length 1, which do not count."""

    def __init__(self, ds: xr.Dataset, dims: Dims) -> None:
        if empty := [dim for dim in dims if not ds.sizes[dim]]:
            raise MuellerError(f"There is nothing to plot: {listing(empty)} has length 0. Select more.")
        self.ds, self.single = on_demand(ds), {dim: 0 for dim in dims if ds.sizes[dim] == 1}
        self.dims = tuple(dim for dim in dims if dim not in self.single)

    def thinned(self, steps: Steps) -> xr.Dataset:
        """Every n-th pixel, along `dims` alone."""
        every = {dim: slice(None, None, step) for dim, step in steps.items() if step > 1}
        return self.ds.isel({**self.single, **every})

    def image_dims(self, among: Dims | None = None) -> Dims:
        """The two dimensions that are most like an image, the vertical one first; or all, if they are fewer."""
        among = self.dims if among is None else among
        if named := named_image(self.ds, among):
            return named
        longest = sorted(among, key=self.ds.sizes.__getitem__)[-2:]
        return tuple(dim for dim in among if dim in longest)

    def picture_dims(self, among: Dims | None = None) -> Dims:
        """The same, but the longer alone where they make no image."""
        dims, sizes = self.image_dims(among), self.ds.sizes
        if len(dims) == 2 and not named_image(self.ds, dims) and min(sizes[dim] for dim in dims) <= _NARROW:
            return (max(dims, key=sizes.__getitem__),)
        return dims

    def spectral(self) -> Dims:
        """The dimensions that run through a spectrum."""
        return tuple(dim for dim in self.dims if is_spectral(self.ds, dim))

    def curve_dim(self) -> Hashable:
        """The longest spectrum, or else the longest dimension."""
        return sorted(self.spectral() or self.dims, key=self.ds.sizes.__getitem__)[-1]

    def split(self, figure: str, by: Hashable | None, most: int) -> Dims:
        """The dimensions beside `by`, of which a panel of that figure can show `most`."""
        if by is not None and by not in (*self.dims, *self.single):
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

    def settings(self, place: Mapping[Hashable, int]) -> list[str]:
        """Such as "wavelength = 550 nm", for these indices."""
        return [setting(dim, self.ds[dim].variable[k]) for dim, k in place.items()]

    def selection(self) -> list[str]:
        """The same for what has been selected."""
        return [
            setting(name, coord.squeeze())
            for name, coord in self.ds.coords.variables.items()
            if {*coord.dims} <= {*self.single} and not is_crs(name, coord)
        ]

    def label(self, place: Mapping[Hashable, int]) -> str:
        """The name of one panel or curve."""
        return ", ".join(map(literal, self.settings(place)))

    def title(self) -> str:
        return literal(", ".join(self.selection()), 80)


def on_demand(ds: xr.Dataset) -> xr.Dataset:
    """A store that was opened without chunks is lazy too, but would be loaded whole."""
    if all(v.chunks or in_memory(v) for v in ds.data_vars.variables.values()):
        return ds
    return chunked(ds, {}, least=_SMALL)


def _keywords(values: Mapping[Hashable, str]) -> str:
    if all(isinstance(dim, str) and dim.isidentifier() for dim in values):
        return ", ".join(f"{dim}={value}" for dim, value in values.items())
    return "{" + ", ".join(f"{dim!r}: {value}" for dim, value in values.items()) + "}"
