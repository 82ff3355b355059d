"""``.mueller`` on Dataset, DataArray and DataTree. Each method calls the free function of its name."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import xarray as xr

from xr_mueller import _labelled
from xr_mueller._labelled import DEFAULT_METHOD, DEFAULT_TOL
from xr_mueller._labelled.find import DimsOption
from xr_mueller._labelled.tolerance import Tolerance


@xr.register_datatree_accessor("mueller")
@xr.register_dataset_accessor("mueller")
@xr.register_dataarray_accessor("mueller")
class MuellerAccessor:
    """Mueller matrices in any layout. Where that is ambiguous, choose: ``ds.mueller(var="M", dims=("a", "b"))``."""

    plot: Any
    """Figures. The layer above, which draws them, fills this in."""

    def __init__(self, obj: Any, var: Hashable | None = None, dims: DimsOption = None) -> None:
        self._obj = obj
        self._choice: dict[str, Any] = {"var": var, "dims": dims}

    def __call__(self, var: Hashable | None = None, dims: DimsOption = None) -> MuellerAccessor:
        """An accessor for this variable, or prefix of sixteen, and these matrix dimensions, row first."""
        var = self._choice["var"] if var is None else var
        return type(self)(self._obj, var, self._choice["dims"] if dims is None else dims)

    def physical_mask(self, method: str = DEFAULT_METHOD, tol: Tolerance = DEFAULT_TOL) -> Any:
        return _labelled.physical_mask(self._obj, method, tol, **self._choice)

    def status(self, method: str = DEFAULT_METHOD, tol: Tolerance = DEFAULT_TOL) -> Any:
        return _labelled.status(self._obj, method, tol, **self._choice)

    def summary(
        self,
        by: Hashable | Sequence[Hashable] | None = None,
        method: str = DEFAULT_METHOD,
        tol: Tolerance = DEFAULT_TOL,
    ) -> Any:
        return _labelled.summary(self._obj, by, method, tol, **self._choice)

    def filter(self, method: str = DEFAULT_METHOD, tol: Tolerance = DEFAULT_TOL) -> Any:
        return _labelled.filter(self._obj, method, tol, **self._choice)

    def repair(self, method: str = "nearest", tol: Tolerance = DEFAULT_TOL) -> Any:
        return _labelled.repair(self._obj, method, tol, **self._choice)

    def margin(self) -> Any:
        return _labelled.margin(self._obj, **self._choice)

    def eigenvalues(self) -> Any:
        return _labelled.eigenvalues(self._obj, **self._choice)

    def coherency(self) -> Any:
        return _labelled.coherency(self._obj, **self._choice)

    def cloude(self) -> Any:
        return _labelled.cloude(self._obj, **self._choice)

    def purity(self, tol: Tolerance = DEFAULT_TOL) -> Any:
        return _labelled.purity(self._obj, tol, **self._choice)

    def passive_mask(self, tol: Tolerance = DEFAULT_TOL) -> Any:
        return _labelled.passive_mask(self._obj, tol, **self._choice)

    def lu_chipman(self, factors: bool = False) -> Any:
        return _labelled.lu_chipman(self._obj, factors, **self._choice)

    def normalize(self) -> Any:
        return _labelled.normalize(self._obj, **self._choice)

    def to_matrix(self) -> Any:
        return _labelled.to_matrix(self._obj, **self._choice)

    def to_elements(self) -> Any:
        return _labelled.to_elements(self._obj, **self._choice)


# So that help(ds.mueller.filter) shows the whole text, which is written once.
for _name in set(vars(MuellerAccessor)) & set(_labelled.__all__):
    getattr(MuellerAccessor, _name).__doc__ = getattr(_labelled, _name).__doc__
