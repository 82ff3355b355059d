"""The accessor ``.mueller`` on Dataset, DataArray and DataTree.

Each method calls the free function of the same name, and gets that function's docstring when this module is imported.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Generic, Literal, Self, TypeVar, overload

import xarray as xr

from xr_mueller._core.operation import DEFAULT_TOL, Tolerance
from xr_mueller._core.signatures import DimsOption, VarOption
from xr_mueller._explorer import create_explorer
from xr_mueller._math.realizability import DEFAULT_METHOD, Method
from xr_mueller._ops.conversions import (
    Size,
    coherency,
    normalize,
    to_coherency,
    to_covariance,
    to_elements,
    to_jones,
    to_matrix,
)
from xr_mueller._ops.decompositions import cloude, differential, eigenvalues, h_a_alpha, psi_delta, purity
from xr_mueller._ops.diagnose import diagnose
from xr_mueller._ops.lu_chipman import NegativeSingularValues, lu_chipman
from xr_mueller._ops.mmt import mmt
from xr_mueller._ops.noise import estimate_noise
from xr_mueller._ops.partial import DEFAULT_MAX_MISFIT, complete, from_partial
from xr_mueller._ops.planes import PlanesKind, to_planes
from xr_mueller._ops.realizability import (
    By,
    filter,
    margin,
    passive_mask,
    physical_mask,
    status,
    stokes_mask,
    summary,
)
from xr_mueller._ops.repair import RepairMethod, repair
from xr_mueller._ops.rolling import Boundary, coarsen, local_std, merge_windows, smooth
from xr_mueller._ops.statistics import statistics
from xr_mueller._ops.symmetric import symmetric
from xr_mueller._ops.traps import Advice
from xr_mueller._plot.accessor import Plots

if TYPE_CHECKING:
    from panel import Column

# What a method returns depends on the object: its own type, or a DataArray, or a Dataset. A tree always gives a tree.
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
        var: VarOption = None,
        dims: DimsOption = None,
    ) -> None: ...
    @overload
    def __init__(
        self: MuellerAccessor[xr.DataArray, xr.DataArray, xr.Dataset],
        obj: xr.DataArray,
        var: VarOption = None,
        dims: DimsOption = None,
    ) -> None: ...
    @overload
    def __init__(
        self: MuellerAccessor[xr.DataTree, xr.DataTree, xr.DataTree],
        obj: xr.DataTree,
        var: VarOption = None,
        dims: DimsOption = None,
    ) -> None: ...
    def __init__(self, obj: Any, var: VarOption = None, dims: DimsOption = None) -> None:
        self._obj = obj
        self._var_and_dims: dict[str, Any] = {"var": var, "dims": dims}

    def __call__(self, var: VarOption = None, dims: DimsOption = None) -> Self:
        """Return an accessor that knows where the matrices are.

        `var` names their variable, or is the common prefix of sixteen variables. `dims` names the dimensions of a
        matrix, row first. An argument that is left out keeps its present value.
        """
        if var is None:
            var = self._var_and_dims["var"]
        if dims is None:
            dims = self._var_and_dims["dims"]
        return type(self)(self._obj, var, dims)

    @property
    def plot(self) -> Plots:
        """The figures: ``plot.elements()``, ``plot.status()``, ``plot.maps()`` and others."""
        return Plots(self._obj, **self._var_and_dims)

    def explore(
        self,
        method: Method = DEFAULT_METHOD,
        tol: Tolerance = DEFAULT_TOL,
        *,
        noise: Tolerance | Literal["auto"] | None = None,
        partial: bool = False,
        complete: bool = False,
        over: Hashable | Sequence[Hashable] | None = None,
    ) -> Column:
        """Slide through the cube, zoom, and click a pixel to see why it failed. It needs the extra ``explore``.

        It gives a Panel layout, which a notebook shows. Only what is on the screen is computed. A filtered store
        shows the verdicts that it records, and a Dataset without matrices shows its maps.

        Parameters
        ----------
        method, tol, noise, partial
            As for `physical_mask`: the test that the controls start with. `noise` may also be "auto", as for
            `filter_store`.
        complete
            Start with the last row or column of pure samples filled in, as the method `complete` does it.
        over
            Two dimensions for a map, the vertical one first, or one for a curve. Each other dimension gets a slider.

        Examples
        --------
        >>> import panel, xr_mueller
        >>> explorer = xr_mueller.phantom({"wavelength": 3, "y": 60, "x": 70}).mueller.explore(noise=0.01)
        >>> explorer.select(panel.widgets.IntSlider)[0].label
        'wavelength = 450 nm'
        """
        keywords = {
            "method": method,
            "tol": tol,
            "noise": noise,
            "partial": partial,
            "complete": complete,
            **self._var_and_dims,
        }
        return create_explorer(self._obj, keywords, over)

    def physical_mask(
        self,
        method: Method = DEFAULT_METHOD,
        tol: Tolerance = DEFAULT_TOL,
        *,
        noise: Tolerance | None = None,
        partial: bool = False,
    ) -> ArrayT:
        return physical_mask(self._obj, method, tol, noise=noise, partial=partial, **self._var_and_dims)

    def status(
        self,
        method: Method = DEFAULT_METHOD,
        tol: Tolerance = DEFAULT_TOL,
        *,
        noise: Tolerance | None = None,
        partial: bool = False,
    ) -> ArrayT:
        return status(self._obj, method, tol, noise=noise, partial=partial, **self._var_and_dims)

    def summary(
        self,
        by: By = None,
        method: Method = DEFAULT_METHOD,
        tol: Tolerance = DEFAULT_TOL,
        *,
        noise: Tolerance | None = None,
        partial: bool = False,
    ) -> DatasetT:
        return summary(self._obj, by, method, tol, noise=noise, partial=partial, **self._var_and_dims)

    def filter(
        self,
        method: Method = DEFAULT_METHOD,
        tol: Tolerance = DEFAULT_TOL,
        *,
        noise: Tolerance | None = None,
        partial: bool = False,
    ) -> SameT:
        return filter(self._obj, method, tol, noise=noise, partial=partial, **self._var_and_dims)

    def repair(
        self,
        method: RepairMethod = "nearest",
        tol: Tolerance = DEFAULT_TOL,
        *,
        noise: Tolerance | None = None,
    ) -> SameT:
        return repair(self._obj, method, tol, noise=noise, **self._var_and_dims)

    def margin(self, *, partial: bool = False) -> ArrayT:
        return margin(self._obj, partial=partial, **self._var_and_dims)

    def passive_mask(self, tol: Tolerance = DEFAULT_TOL, *, noise: Tolerance | None = None) -> ArrayT:
        return passive_mask(self._obj, tol, noise=noise, **self._var_and_dims)

    def stokes_mask(self, tol: Tolerance = DEFAULT_TOL, *, noise: Tolerance | None = None) -> ArrayT:
        return stokes_mask(self._obj, tol, noise=noise, **self._var_and_dims)

    def diagnose(
        self, tol: Tolerance = DEFAULT_TOL, *, noise: Tolerance | None = None, partial: bool = False
    ) -> list[Advice]:
        return diagnose(self._obj, tol, noise=noise, partial=partial, **self._var_and_dims)

    def estimate_noise(self, dim: Hashable | None = None) -> ArrayT:
        return estimate_noise(self._obj, dim, **self._var_and_dims)

    def complete(self, tol: Tolerance = DEFAULT_MAX_MISFIT, *, noise: Tolerance | None = None) -> SameT:
        return complete(self._obj, tol, noise=noise, **self._var_and_dims)

    def coarsen(
        self, windows: Mapping[Any, int] | None = None, *, boundary: Boundary = "pad", **named: int
    ) -> SameT:
        windows = merge_windows("coarsen", windows, named)
        return coarsen(self._obj, windows, boundary=boundary, **self._var_and_dims)

    def smooth(self, windows: Mapping[Any, int] | None = None, *, fill: bool = True, **named: int) -> SameT:
        return smooth(self._obj, merge_windows("smooth", windows, named), fill=fill, **self._var_and_dims)

    def local_std(self, windows: Mapping[Any, int] | None = None, **named: int) -> SameT:
        return local_std(self._obj, merge_windows("local_std", windows, named))

    def statistics(self, by: By = None, dim: Hashable | Sequence[Hashable] | None = None) -> SameT:
        return statistics(self._obj, by, dim)

    def eigenvalues(self) -> ArrayT:
        return eigenvalues(self._obj, **self._var_and_dims)

    def coherency(self) -> ArrayT:
        return coherency(self._obj, **self._var_and_dims)

    def cloude(self) -> DatasetT:
        return cloude(self._obj, **self._var_and_dims)

    def purity(self, tol: Tolerance = DEFAULT_TOL, *, noise: Tolerance | None = None) -> DatasetT:
        return purity(self._obj, tol, noise=noise, **self._var_and_dims)

    def lu_chipman(
        self,
        factors: bool = False,
        *,
        reflection: bool = False,
        reverse: bool = False,
        negative: NegativeSingularValues = "all",
    ) -> DatasetT:
        return lu_chipman(
            self._obj,
            factors,
            reflection=reflection,
            reverse=reverse,
            negative=negative,
            **self._var_and_dims,
        )

    def symmetric(self, factors: bool = False) -> DatasetT:
        return symmetric(self._obj, factors, **self._var_and_dims)

    def mmt(self) -> DatasetT:
        return mmt(self._obj, **self._var_and_dims)

    def differential(self, *, reflection: bool = False) -> DatasetT:
        return differential(self._obj, reflection=reflection, **self._var_and_dims)

    def psi_delta(self) -> DatasetT:
        return psi_delta(self._obj, **self._var_and_dims)

    def h_a_alpha(self, tol: Tolerance = DEFAULT_TOL, *, noise: Tolerance | None = None) -> DatasetT:
        return h_a_alpha(self._obj, tol, noise=noise, **self._var_and_dims)

    def normalize(self) -> SameT:
        return normalize(self._obj, **self._var_and_dims)

    def to_matrix(self) -> ArrayT:
        return to_matrix(self._obj, **self._var_and_dims)

    def to_elements(self) -> DatasetT:
        return to_elements(self._obj, **self._var_and_dims)

    def to_jones(self) -> ArrayT:
        return to_jones(self._obj, **self._var_and_dims)

    def to_coherency(self, size: Size = 3) -> ArrayT:
        return to_coherency(self._obj, size, **self._var_and_dims)

    def to_covariance(self, size: Size = 3) -> ArrayT:
        return to_covariance(self._obj, size, **self._var_and_dims)

    def to_planes(self, kind: PlanesKind = "T3") -> DatasetT:
        return to_planes(self._obj, kind, **self._var_and_dims)

    def from_partial(self, dims: DimsOption = None) -> ArrayT:
        return from_partial(self._obj, **self(dims=dims)._var_and_dims)


# Each xarray type has its own subclass. Tab completion in a notebook inspects the object, and so learns from its class
# what each method returns.
@xr.register_dataset_accessor("mueller")
class DatasetAccessor(MuellerAccessor[xr.Dataset, xr.DataArray, xr.Dataset]):
    pass


@xr.register_dataarray_accessor("mueller")
class DataArrayAccessor(MuellerAccessor[xr.DataArray, xr.DataArray, xr.Dataset]):
    pass


@xr.register_datatree_accessor("mueller")
class DataTreeAccessor(MuellerAccessor[xr.DataTree, xr.DataTree, xr.DataTree]):
    pass


def _copy_docstrings() -> None:
    """Give each method the docstring of the imported function of its name, for ``help(ds.mueller.filter)``."""
    for name, method in vars(MuellerAccessor).items():
        if not name.startswith("_") and name in globals():
            method.__doc__ = globals()[name].__doc__


_copy_docstrings()
