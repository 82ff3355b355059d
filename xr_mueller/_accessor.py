"""``.mueller`` on Dataset, DataArray and DataTree. Each method calls the free function of its name."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, Generic, Self, TypeVar, overload

import xarray as xr

from xr_mueller._cube.calling import DimsOption, Var
from xr_mueller._cube.tolerance import DEFAULT_TOL, Tolerance
from xr_mueller._math.verdict import DEFAULT_METHOD, Method
from xr_mueller._ops.cloude import cloude
from xr_mueller._ops.coherency import coherency
from xr_mueller._ops.eigenvalues import eigenvalues
from xr_mueller._ops.filter import filter
from xr_mueller._ops.lu_chipman import lu_chipman
from xr_mueller._ops.margin import margin
from xr_mueller._ops.normalize import normalize
from xr_mueller._ops.passive_mask import passive_mask
from xr_mueller._ops.physical_mask import physical_mask
from xr_mueller._ops.purity import purity
from xr_mueller._ops.repair import Repair, repair
from xr_mueller._ops.status import status
from xr_mueller._ops.summary import summary
from xr_mueller._ops.to_elements import to_elements
from xr_mueller._ops.to_matrix import to_matrix
from xr_mueller._plots import Plots

SameT = TypeVar("SameT", bound=xr.Dataset | xr.DataArray | xr.DataTree)
ArrayT = TypeVar("ArrayT", bound=xr.DataArray | xr.DataTree)
DatasetT = TypeVar("DatasetT", bound=xr.Dataset | xr.DataTree)


class MuellerAccessor(Generic[SameT, ArrayT, DatasetT]):
    """Mueller matrices in any layout. Where that is ambiguous, choose: ``ds.mueller(var="M", dims=("a", "b"))``.

    ``MuellerAccessor(ds)`` is ``ds.mueller`` in a form that type checkers can see. It has a method for each
    function that takes Mueller matrices, and the figures in `plot`.

    Examples
    --------
    >>> import xr_mueller
    >>> xr_mueller.MuellerAccessor(xr_mueller.phantom()).physical_mask().dims
    ('wavelength', 'y', 'x')
    """

    @overload
    def __init__(
        self: MuellerAccessor[xr.Dataset, xr.DataArray, xr.Dataset],
        obj: xr.Dataset,
        var: Var = None,
        dims: DimsOption = None,
    ) -> None: ...
    @overload
    def __init__(
        self: MuellerAccessor[xr.DataArray, xr.DataArray, xr.Dataset],
        obj: xr.DataArray,
        var: Var = None,
        dims: DimsOption = None,
    ) -> None: ...
    @overload
    def __init__(
        self: MuellerAccessor[xr.DataTree, xr.DataTree, xr.DataTree],
        obj: xr.DataTree,
        var: Var = None,
        dims: DimsOption = None,
    ) -> None: ...
    def __init__(self, obj: Any, var: Var = None, dims: DimsOption = None) -> None:
        self._obj = obj
        self._choice: dict[str, Any] = {"var": var, "dims": dims}

    def __call__(self, var: Var = None, dims: DimsOption = None) -> Self:
        """An accessor for this variable, or prefix of sixteen, and these matrix dimensions, row first."""
        var = self._choice["var"] if var is None else var
        return type(self)(self._obj, var, self._choice["dims"] if dims is None else dims)

    @property
    def plot(self) -> Plots:
        """The figures: ``plot.elements()``, ``plot.status()``, ``plot.margin()`` and ``plot.lu_chipman()``."""
        return Plots(self._obj, **self._choice)

    def physical_mask(self, method: Method = DEFAULT_METHOD, tol: Tolerance = DEFAULT_TOL) -> ArrayT:
        return physical_mask(self._obj, method, tol, **self._choice)

    def status(self, method: Method = DEFAULT_METHOD, tol: Tolerance = DEFAULT_TOL) -> ArrayT:
        return status(self._obj, method, tol, **self._choice)

    def summary(
        self,
        by: Hashable | Sequence[Hashable] | None = None,
        method: Method = DEFAULT_METHOD,
        tol: Tolerance = DEFAULT_TOL,
    ) -> DatasetT:
        return summary(self._obj, by, method, tol, **self._choice)

    def filter(self, method: Method = DEFAULT_METHOD, tol: Tolerance = DEFAULT_TOL) -> SameT:
        return filter(self._obj, method, tol, **self._choice)

    def repair(self, method: Repair = "nearest", tol: Tolerance = DEFAULT_TOL) -> SameT:
        return repair(self._obj, method, tol, **self._choice)

    def margin(self) -> ArrayT:
        return margin(self._obj, **self._choice)

    def eigenvalues(self) -> ArrayT:
        return eigenvalues(self._obj, **self._choice)

    def coherency(self) -> ArrayT:
        return coherency(self._obj, **self._choice)

    def cloude(self) -> DatasetT:
        return cloude(self._obj, **self._choice)

    def purity(self, tol: Tolerance = DEFAULT_TOL) -> DatasetT:
        return purity(self._obj, tol, **self._choice)

    def passive_mask(self, tol: Tolerance = DEFAULT_TOL) -> ArrayT:
        return passive_mask(self._obj, tol, **self._choice)

    def lu_chipman(self, factors: bool = False) -> DatasetT:
        return lu_chipman(self._obj, factors, **self._choice)

    def normalize(self) -> SameT:
        return normalize(self._obj, **self._choice)

    def to_matrix(self) -> ArrayT:
        return to_matrix(self._obj, **self._choice)

    def to_elements(self) -> DatasetT:
        return to_elements(self._obj, **self._choice)


# A class for each, so that the completion in a notebook, which looks at the object, knows what a method gives.
@xr.register_dataset_accessor("mueller")
class DatasetAccessor(MuellerAccessor[xr.Dataset, xr.DataArray, xr.Dataset]):
    pass


@xr.register_dataarray_accessor("mueller")
class DataArrayAccessor(MuellerAccessor[xr.DataArray, xr.DataArray, xr.Dataset]):
    pass


@xr.register_datatree_accessor("mueller")
class DataTreeAccessor(MuellerAccessor[xr.DataTree, xr.DataTree, xr.DataTree]):
    pass


# So that help(ds.mueller.filter) shows the whole text, which is written once.
for _name in set(vars(MuellerAccessor)) & {name for name in globals() if not name.startswith("_")}:
    getattr(MuellerAccessor, _name).__doc__ = globals()[_name].__doc__
