"""Figures. matplotlib is imported with the first of them.

`scene` finds the matrices and `results` the derived quantities, `pixels` lays out their dimensions, and `reduce`
shrinks them while they are lazy. `scales`, `rulers`, `panels` and `canvas` know matplotlib; each `_figure` module,
and `page`, is one figure. `explorer` is the interactive one.
"""

from __future__ import annotations

import importlib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from xr_mueller._core.apply import DimsOption
from xr_mueller._core.operation import DEFAULT_TOL, Tolerance
from xr_mueller._errors import MuellerError, MuellerImportError, check_flag
from xr_mueller._math.realizability import DEFAULT_METHOD, Method
from xr_mueller._ops.noise import resolve_tolerance

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from xr_mueller._plot.data import Scene
    from xr_mueller._plot.maps import Results

    Where: TypeAlias = Axes | Iterable[Axes] | Iterable[Iterable[Axes]] | np.ndarray | None


def require_matplotlib() -> None:
    try:
        importlib.import_module("matplotlib.figure")
    except ImportError as error:
        raise MuellerImportError("Plots need matplotlib. Install it: pip install matplotlib") from error


def _draw(figure: str, *arguments: Any, ax: Where) -> Figure:
    require_matplotlib()
    from xr_mueller._plot.scales import style

    with style(sizes=ax is None):
        module = "figures" if figure in ("elements", "status", "margin") else "maps"
        return getattr(importlib.import_module(f"{__name__}.{module}"), f"plot_{figure}")(*arguments, ax)


class Plots:
    """``ds.mueller.plot``. Each method computes at once, and returns a matplotlib Figure.

    Dimensions of length 1 do not count. Large input is reduced chunk by chunk before it is loaded. Each
    method takes `ax`: your own axes, one pair for each panel. It then draws there, and returns their figure.
    """

    def __init__(self, obj: Any, var: Hashable | None = None, dims: DimsOption = None) -> None:
        self._source = obj, var, dims

    def __call__(self, *args: object, **kwargs: object) -> None:
        raise MuellerError(
            "Choose a figure: plot.elements(), plot.status(), plot.margin(), plot.lu_chipman(), plot.maps(), "
            "plot.fast_axis(), plot.h_alpha() or plot.psi_delta()."
        )

    def _scene(self, partial: bool = False) -> Scene:
        from xr_mueller._plot.data import Scene

        return Scene(*self._source, partial)

    def _results(self, operation: str, quantities: str | Sequence[str], **options: bool) -> Results:
        require_matplotlib()
        from xr_mueller._plot.maps import results_of

        obj, var, dims = self._source
        options = {name: check_flag(name, value) for name, value in options.items()}
        return results_of(obj, var, dims, operation, quantities, **options)

    def elements(
        self,
        *,
        diagonal: float | None = None,
        off_diagonal: float | None = None,
        mark_nonphysical: bool = False,
        by: Hashable | None = None,
        tol: Tolerance = DEFAULT_TOL,
        noise: Tolerance | None = None,
        partial: bool = False,
        ax: Where = None,
    ) -> Figure:
        """The 4 × 4 grid: m00 in grey, the others divided by it. Images for two dimensions, curves for one.

        Parameters
        ----------
        diagonal, off_diagonal
            The scale of those elements runs from minus this number to plus it. By default, images have 1 on
            the diagonal and a limit that holds 99 % of the values off it, and each curve has its own range.
        mark_nonphysical
            Mark the matrices that are nonphysical at `tol`.
        by
            Of two dimensions, the one with a curve for each label, in place of images.
        tol, noise, partial
            As for `physical_mask`.

        Examples
        --------
        >>> import xr_mueller
        >>> image = xr_mueller.phantom({"y": 60, "x": 70})
        >>> figure = image.mueller.plot.elements(off_diagonal=0.3, mark_nonphysical=True)
        >>> figure.axes[1].images[0].get_clim()
        (-0.3, 0.3)
        """
        scene, tol = self._scene(partial), resolve_tolerance(tol, noise)
        mark = check_flag("mark_nonphysical", mark_nonphysical)
        return _draw("elements", scene, diagonal, off_diagonal, mark, by, tol, ax=ax)

    def status(
        self,
        method: Method = DEFAULT_METHOD,
        tol: Tolerance = DEFAULT_TOL,
        *,
        by: Hashable | None = None,
        noise: Tolerance | None = None,
        partial: bool = False,
        ax: Where = None,
    ) -> Figure:
        """Where the matrices are physical, nonphysical or without data, with their counts in the legend.

        Where several matrices share a dot of the figure, it shows the worst, so that none is lost.

        Parameters
        ----------
        method, tol, noise, partial
            As for `physical_mask`.
        by
            The dimension with a panel for each label. Of three, it is by default the one that is not the
            image's.

        Examples
        --------
        >>> import xr_mueller
        >>> cube = xr_mueller.phantom({"wavelength": 3, "y": 60, "x": 70})
        >>> len(cube.mueller.plot.status().axes)
        3
        """
        return _draw("status", self._scene(partial), method, resolve_tolerance(tol, noise), by, ax=ax)

    def margin(
        self,
        tol: Tolerance = DEFAULT_TOL,
        *,
        noise: Tolerance | None = None,
        partial: bool = False,
        ax: Where = None,
    ) -> Figure:
        """The histogram of λ_min / m00 with the tolerance marked, and the share that each `tol` would reject.

        It counts every matrix, in any number of dimensions.

        Parameters
        ----------
        tol, noise, partial
            As for `physical_mask`. A tolerance that varies is marked as a band.
        ax
            One pair of axes gets the histogram; a second, its running sum.

        Examples
        --------
        >>> import xr_mueller
        >>> figure = xr_mueller.phantom({"y": 60, "x": 70}).mueller.plot.margin(tol=0.01)
        >>> figure.axes[0].get_xscale()
        'symlog'
        """
        return _draw("margin", self._scene(partial), resolve_tolerance(tol, noise), ax=ax)

    def lu_chipman(
        self,
        quantities: str | Sequence[str] = ("depolarization", "diattenuation", "retardance", "azimuth"),
        *,
        limits: Mapping[str, tuple[float, float]] | None = None,
        by: Hashable | None = None,
        reflection: bool = False,
        reverse: bool = False,
        ax: Where = None,
    ) -> Figure:
        """Maps, or curves for one dimension, of the Lu–Chipman decomposition. Azimuths have cyclic colours.

        Nonphysical matrices are decomposed too: call `filter` or `repair` first to leave them out.

        Parameters
        ----------
        quantities
            Which variables of `lu_chipman` to show.
        limits
            The ends of the scale, by quantity. By default a map's scale holds 99 % of its values.
        by
            As for `elements`.
        reflection, reverse
            As for `lu_chipman`.

        Examples
        --------
        >>> import xr_mueller
        >>> image = xr_mueller.phantom({"y": 60, "x": 70})
        >>> figure = image.mueller.plot.lu_chipman(limits={"retardance": (0, 90)})
        >>> figure.axes[2].get_title()
        'Total retardance'
        """
        results = self._results("lu_chipman", quantities, reflection=reflection, reverse=reverse)
        return _draw("maps", results, "lu_chipman", limits or None, by, ax=ax)

    def maps(
        self,
        results: xr.Dataset | xr.DataArray | xr.DataTree | Mapping[str, np.ndarray] | None = None,
        quantities: str | Sequence[str] | None = None,
        *,
        limits: Mapping[str, tuple[float, float]] | None = None,
        by: Hashable | None = None,
        ax: Where = None,
    ) -> Figure:
        """Maps, or curves for one dimension, of derived quantities, each on the scale that suits it.

        Parameters
        ----------
        results
            What `purity`, `lu_chipman`, `differential`, `psi_delta`, `h_a_alpha`, `cloude`, `eigenvalues` or
            `margin` gave, or a store with such variables. By default, the object itself.
        quantities
            Which variables to show; by default all of those.
        limits, by
            As for `plot.lu_chipman`.

        Examples
        --------
        >>> import xr_mueller
        >>> image = xr_mueller.phantom({"y": 60, "x": 70})
        >>> figure = image.mueller.plot.maps(image.mueller.psi_delta(), ["psi", "delta"])
        >>> figure.axes[1].images[0].get_clim()
        (0.0, 360.0)
        """
        require_matplotlib()
        from xr_mueller._plot.maps import Given

        found = Given(self._source[0] if results is None else results, quantities)
        return _draw("maps", found, "maps", limits, by, ax=ax)

    def fast_axis(
        self,
        over: str | None = "linear_retardance",
        *,
        every: int | None = None,
        mirror: bool = False,
        limits: Mapping[str, tuple[float, float]] | None = None,
        reflection: bool = False,
        reverse: bool = False,
        ax: Where = None,
    ) -> Figure:
        """The fast axis as short lines over a map. It takes matrices, or the results of `lu_chipman`.

        A line is the mean orientation of its cell, so that 1° and 179° give 0°. It is shorter where the pixels
        disagree. Angles run from the x axis towards larger y.

        Parameters
        ----------
        over
            The quantity of the map. With None, the lines go over whatever `ax` holds.
        every
            The pixels along a side of a cell. By default there are 32 cells along the longer side.
        mirror
            For an instrument whose angles run the other way.
        limits, reflection, reverse
            As for `plot.lu_chipman`.

        Examples
        --------
        >>> import xr_mueller
        >>> figure = xr_mueller.phantom({"y": 60, "x": 70}).mueller.plot.fast_axis(every=10)
        >>> figure.axes[0].collections[0].N
        42
        """
        names = ["azimuth"] if over is None else ["azimuth", over]
        results = self._results("lu_chipman", names, reflection=reflection, reverse=reverse)
        return _draw("fast_axis", results, over, every, check_flag("mirror", mirror), limits, ax=ax)

    def h_alpha(self, *, ax: Where = None) -> Figure:
        """Radar's H–α plane, with Cloude and Pottier's nine zones. It takes matrices, or the results of `h_a_alpha`.

        It counts every matrix, in any number of dimensions. A single look has no entropy: `smooth` first.

        Examples
        --------
        >>> import xr_mueller
        >>> xr_mueller.phantom({"y": 60, "x": 70}).mueller.repair().mueller.plot.h_alpha().axes[0].get_title()
        '4,200 of 4,200 matrices'
        """
        return _draw("h_alpha", self._results("h_a_alpha", ["radar_entropy", "alpha"]), ax=ax)

    def psi_delta(self, *, by: Hashable | None = None, ax: Where = None) -> Figure:
        """Ψ and Δ against wavelength, or as maps for an image. It takes matrices, or the results of `psi_delta`.

        Parameters
        ----------
        by
            Of two dimensions, the one with a curve for each label. By default it is the one beside the spectrum.

        Examples
        --------
        >>> import xr_mueller
        >>> figure = xr_mueller.phantom({"angle": 3, "wavelength": 50}).mueller.plot.psi_delta()
        >>> figure.axes[1].get_ylabel(), len(figure.axes[1].lines)
        ('Δ (°)', 3)
        """
        return _draw("psi_delta", self._results("psi_delta", ["psi", "delta"]), by, ax=ax)
