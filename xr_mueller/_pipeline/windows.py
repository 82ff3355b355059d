"""The options `coarsen` and `smooth`: which pixels of the source a block of the target needs, and their average.

A block reads whole bins, and a margin of half a smoothing window on each side. So its values are those of the
accessor's `coarsen` and `smooth` on the whole source, whatever the blocks are.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from math import prod
from typing import Self

import xarray as xr

from xr_mueller._core.chunking import ChunkShape, Region, ceil_divide
from xr_mueller._core.cube import Cube
from xr_mueller._core.maps import get_angle_unit, has_unknown_period
from xr_mueller._core.order import Sizes
from xr_mueller._errors import MuellerError, is_positive_int
from xr_mueller._io.schema import are_variables_equal
from xr_mueller._ops.rolling import check_windows, coarsen_cube, smooth_cube
from xr_mueller._ops.window_means import Windows


@dataclass(frozen=True)
class Averaging:
    """The windows of a run. Without any, the pixels of the target are those of the source."""

    coarsen: Windows = field(default_factory=dict)
    smooth: Windows = field(default_factory=dict)
    source_sizes: Sizes = field(default_factory=dict)  # of the pixel dimensions

    @classmethod
    def for_source(cls, coarsen: Windows | None, smooth: Windows | None, sizes: Sizes) -> Self:
        """Raise if a window does not fit the pixels of a source, which have these sizes."""
        coarsen = check_windows(coarsen, sizes, "coarsen") if coarsen else {}
        binned_sizes = cls(coarsen, {}, sizes).target_sizes
        smooth = check_windows(smooth, binned_sizes, "smooth") if smooth else {}
        return cls(coarsen, smooth, sizes)

    def __bool__(self) -> bool:
        return bool(self.coarsen or self.smooth)

    @property
    def pixels_per_bin(self) -> int:
        return prod(self.coarsen.values())

    @property
    def target_sizes(self) -> ChunkShape:
        return self.to_target_shape(self.source_sizes)

    def to_target_shape(self, shape: Sizes) -> ChunkShape:
        """Return the number of bins that cover pixels of this shape."""
        return {dim: ceil_divide(size, self.coarsen.get(dim, 1)) for dim, size in shape.items()}

    def to_source_shape(self, shape: Sizes) -> ChunkShape:
        """Return the shape of the pixels that are binned into a block of this shape."""
        return {dim: size * self.coarsen.get(dim, 1) for dim, size in shape.items()}

    def get_source_region(self, region: Region) -> Region:
        """Return the region of the source that a region of the target depends on."""
        source_region = dict(region)
        for dim in {*self.coarsen, *self.smooth} & region.keys():
            span, margin, bin_size = region[dim], self.smooth.get(dim, 1) // 2, self.coarsen.get(dim, 1)
            start = max(0, span.start - margin) * bin_size
            source_region[dim] = slice(start, min(self.source_sizes[dim], (span.stop + margin) * bin_size))
        return source_region

    def apply_to_labels(
        self, cube: Cube, existing: Mapping[Hashable, xr.Variable] | None, append_dim: Hashable | None
    ) -> xr.Dataset:
        """Average a whole source for its coordinates and other variables. Its matrices may be placeholders.

        `existing` has the variables of a target that is appended to. An earlier release may have binned by other
        rules, and such a target goes on with the variables and the grid that it has.
        """
        if existing is None or not self.coarsen:
            return self.apply(cube)
        data_vars = cube.obj.data_vars.variables
        new_angles = [
            name
            for name, variable in data_vars.items()
            if name not in (*existing, *cube.layout.names)
            and not self.coarsen.keys().isdisjoint(variable.dims)
            and get_angle_unit(variable)
            and not has_unknown_period(name, variable)
        ]
        ds = coarsen_cube(
            Cube(cube.obj.drop_vars(new_angles), layout=cube.layout), self.coarsen, keep=existing
        )
        assert isinstance(ds, xr.Dataset)
        return _adopt_last_bins(ds, existing, self.coarsen, append_dim)

    def apply(self, cube: Cube, region: Region | None = None) -> xr.Dataset:
        """Average the whole source, or else the part that `get_source_region` gives for `region`."""
        ds = cube.obj
        if self.coarsen:
            ds = coarsen_cube(cube, self.coarsen)
        if self.smooth:
            ds = smooth_cube(Cube(ds, layout=cube.layout), self.smooth)
        if region is None or not self.smooth:
            return ds
        without_margin = {}
        for dim, size in self.smooth.items():
            span = region[dim]
            start = min(span.start, size // 2)
            without_margin[dim] = slice(start, start + span.stop - span.start)
        return ds.isel(without_margin)


def _adopt_last_bins(
    ds: xr.Dataset, existing: Mapping[Hashable, xr.Variable], windows: Windows, append_dim: Hashable | None
) -> xr.Dataset:
    """Take the binned coordinates and their bounds from the target, if all bins but the last have its labels."""
    adopted = {}
    for name, coord in ds.coords.variables.items():
        if name not in existing or windows.keys().isdisjoint(coord.dims) or append_dim in coord.dims:
            continue
        old = existing[name]
        whole_bins = slice(max(1, coord.size - 1))
        is_same_axis = coord.ndim == 1 and old.sizes == coord.sizes
        if is_same_axis and are_variables_equal([coord[whole_bins], old[whole_bins]]):
            adopted[name] = old
            bounds = coord.attrs.get("bounds", coord.encoding.get("bounds"))
            if bounds in existing and bounds in ds.variables:
                adopted[bounds] = existing[bounds]
    replaced = {name: ds.variables[name].copy(data=old.values) for name, old in adopted.items()}
    ds = ds.assign_coords({name: each for name, each in replaced.items() if name in ds.coords})
    return ds.assign({name: each for name, each in replaced.items() if name in ds.data_vars})


def parse_windows(option: str, windows: object) -> dict[Hashable, int] | None:
    """Check the value of `coarsen` or `smooth` as far as that needs no source. Return None if it is empty."""
    if windows is None:
        return None
    if not isinstance(windows, Mapping):
        raise MuellerError(
            f"{option} is {windows!r:.60}. Give each window with its dimension: {option}={{'y': 3, 'x': 3}}."
        )
    for dim, size in windows.items():
        if not is_positive_int(size):
            raise MuellerError(f"The window along {dim!r} is {size!r}. Give a whole number above 0.")
    return {dim: int(size) for dim, size in windows.items()} or None
