"""The matrices to be drawn."""

from collections.abc import Hashable
from typing import Any

import xarray as xr

from xr_mueller._core.align import labels_for
from xr_mueller._core.apply import DimsOption, nodes_with_matrices
from xr_mueller._core.cube import without_pint
from xr_mueller._core.layout import find_layout
from xr_mueller._core.numpy_arrays import labelled_array
from xr_mueller._core.order import Dims
from xr_mueller._errors import MuellerError, check_flag, listing
from xr_mueller._math.realizability import Method
from xr_mueller._ops.conversions import to_matrix
from xr_mueller._ops.realizability import margin, status
from xr_mueller._plots.drawn import one_dataset
from xr_mueller._plots.pixels import Pixels
from xr_mueller._plots.reduce import Steps


class Scene(Pixels):
    """`ds` has the matrices alone, and `given` all that came with them. `partial` is that of `physical_mask`."""

    def __init__(
        self, obj: Any, var: Hashable | None = None, dims: DimsOption = None, partial: bool = False
    ) -> None:
        self._partial = check_flag("partial", partial)
        self.given = without_pint(_as_dataset(obj, var, dims), var, dims)
        self.layout = layout = find_layout(self.given, var, dims)
        super().__init__(self.given[list(layout.names)], layout.pixel_dims)
        self.matrix_dims = layout.matrix_dims or None
        self.matrix_attrs = self.ds[layout.names[0]].attrs if layout.order[0] is not None else {}

    def status(self, method: Method, tol: Any) -> xr.Variable:
        labelled = self.ds.assign_coords(labels_for(tol, self.given))
        flags = status(labelled, method, tol, partial=self._partial, dims=self.matrix_dims).variable.squeeze()
        if extra := [dim for dim in flags.dims if dim not in self.dims]:
            raise MuellerError(
                f"tol varies along {listing(extra)}, and the matrices do not. Select one value for a figure."
            )
        return flags

    def margin(self) -> xr.Variable:
        return margin(self.ds, partial=self._partial, dims=self.matrix_dims).variable.squeeze()

    def matrices(self, steps: Steps, order: Dims) -> xr.Variable:
        """Every n-th matrix, as (*order, 4, 4). A mean would be more depolarizing than any of its parts."""
        return to_matrix(self.thinned(steps), dims=self.matrix_dims).variable.transpose(*order, ...)


def _as_dataset(obj: Any, var: Hashable | None, dims: DimsOption) -> xr.Dataset:
    if not isinstance(obj, xr.Dataset | xr.DataArray | xr.DataTree):
        obj = labelled_array(obj, var, dims)
    return one_dataset(obj, "mueller_matrix", "matrices", lambda tree: nodes_with_matrices(tree, var, dims))
