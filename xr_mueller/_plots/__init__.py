"""Figures. matplotlib is imported with the first of them.

`scene` finds the matrices and `reduce` shrinks them while they are lazy; `rulers`, `panels` and `canvas` know
matplotlib; each `_figure` module, and `page`, is one figure.
"""

from __future__ import annotations

import importlib
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from xr_mueller._cube.calling import DimsOption
from xr_mueller._cube.tolerance import DEFAULT_TOL, Tolerance
from xr_mueller._errors import MuellerError
from xr_mueller._math.verdict import DEFAULT_METHOD, Method
from xr_mueller._ops.noise_tolerance import tolerance_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def require_matplotlib() -> None:
    try:
        importlib.import_module("matplotlib.figure")
    except ImportError as error:
        raise MuellerError("Plots need matplotlib. Install it: pip install matplotlib") from error


class Plots:
    """``ds.mueller.plot``. Each method computes at once, and returns a matplotlib Figure.

    Dimensions of length 1 do not count. Large input is reduced chunk by chunk before it is loaded.
    """

    def __init__(self, obj: Any, var: Hashable | None = None, dims: DimsOption = None) -> None:
        self._source = obj, var, dims

    def __call__(self, *args: object, **kwargs: object) -> None:
        raise MuellerError(
            "Choose a figure: plot.elements(), plot.status(), plot.margin() or plot.lu_chipman()."
        )

    def _draw(self, figure: str, *options: Any, partial: bool = False) -> Figure:
        require_matplotlib()
        from xr_mueller._plots.canvas import style
        from xr_mueller._plots.scene import Scene

        with style():
            return importlib.import_module(f"{__name__}.{figure}_figure").figure(
                Scene(*self._source, partial), *options
            )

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
        return self._draw(
            "elements",
            diagonal,
            off_diagonal,
            mark_nonphysical,
            by,
            tolerance_of(tol, noise),
            partial=partial,
        )

    def status(
        self,
        method: Method = DEFAULT_METHOD,
        tol: Tolerance = DEFAULT_TOL,
        *,
        by: Hashable | None = None,
        noise: Tolerance | None = None,
        partial: bool = False,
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
        return self._draw("status", method, tolerance_of(tol, noise), by, partial=partial)

    def margin(
        self, tol: Tolerance = DEFAULT_TOL, *, noise: Tolerance | None = None, partial: bool = False
    ) -> Figure:
        """The histogram of λ_min / m00 with the tolerance marked, and the share that each `tol` would reject.

        It counts every matrix, in any number of dimensions.

        Parameters
        ----------
        tol, noise, partial
            As for `physical_mask`. A tolerance that varies is marked as a band.

        Examples
        --------
        >>> import xr_mueller
        >>> figure = xr_mueller.phantom({"y": 60, "x": 70}).mueller.plot.margin(tol=0.01)
        >>> figure.axes[0].get_xscale()
        'symlog'
        """
        return self._draw("margin", tolerance_of(tol, noise), partial=partial)

    def lu_chipman(
        self,
        quantities: str | Sequence[str] = ("depolarization", "diattenuation", "retardance", "azimuth"),
        *,
        limits: Mapping[str, tuple[float, float]] | None = None,
        by: Hashable | None = None,
        reflection: bool = False,
        reverse: bool = False,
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
        return self._draw(
            "lu_chipman", quantities, limits or {}, by, {"reflection": reflection, "reverse": reverse}
        )
