"""``ds.mueller.plot``: the public methods that draw figures.

``import xr_mueller`` imports this module. So each method imports its drawing code, and with it matplotlib, only when
it is called.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Literal, Unpack

from xr_mueller._core.operation import DEFAULT_TOL, Tolerance
from xr_mueller._core.signatures import DimsOption, Matrices, VarOption
from xr_mueller._errors import MuellerError, check_flag
from xr_mueller._math.realizability import DEFAULT_METHOD, Method
from xr_mueller._ops.lu_chipman import NegativeSingularValues
from xr_mueller._ops.tolerance import resolve_tolerance
from xr_mueller._plot import require_matplotlib
from xr_mueller._plot.options import FigureKeywords, FigureOptions

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr
    from matplotlib.figure import Figure

    from xr_mueller._plot.data import MatrixData
    from xr_mueller._plot.quantities import Layer, QuantitySource
    from xr_mueller._plot.scales import ColormapOption, UserAxes, UserColormap


class Plots:
    """``ds.mueller.plot``. Each method computes at once, and returns a matplotlib Figure.

    Dimensions of length 1 do not count. Large input is reduced chunk by chunk before it is loaded.

    Parameters
    ----------
    ax
        Every method takes this and the following keywords. Your own Axes, one for each panel. The method then draws
        on those Axes, and returns their figure.
    width
        The width of the figure in inches, such as 3.5 for one column of a journal. The type then has 7 points.
    letters
        True marks the panels with a, b, c and so on. A sequence, such as "CD", gives the marks themselves.
    scale_bar
        False leaves out the bar, which an image gets if its coordinates are lengths.
    ticks
        False leaves out the ticks and the axis labels of images.
    """

    def __init__(self, obj: Matrices, var: VarOption = None, dims: DimsOption = None) -> None:
        self._obj = obj
        self._var = var
        self._dims = dims

    def __call__(self, *args: object, **kwargs: object) -> None:
        raise MuellerError(
            "Choose a figure: plot.elements(), plot.status(), plot.margin(), plot.lu_chipman(), plot.maps(), "
            "plot.fast_axis(), plot.pauli(), plot.h_alpha() or plot.psi_delta()."
        )

    def elements(
        self,
        *,
        diagonal: float | None = None,
        off_diagonal: float | None = None,
        cmap: UserColormap | None = None,
        labels: Literal["m00", "M11"] = "m00",
        mark_nonphysical: bool = False,
        by: Hashable | None = None,
        tol: Tolerance = DEFAULT_TOL,
        noise: Tolerance | None = None,
        partial: bool = False,
        ax: UserAxes | None = None,
        **figure: Unpack[FigureKeywords],
    ) -> Figure:
        """The 4 × 4 grid: m00 in grey, the other elements divided by m00. Images in 2-D, curves in 1-D.

        Parameters
        ----------
        diagonal, off_diagonal
            The scale of these elements runs from minus this limit to plus this limit. In images, the default
            is 1 for the diagonal, and a limit that covers 98 % of the values for the other elements. Each
            curve has its own range by default.
        cmap
            The colormap of the fifteen normalized elements.
        labels
            "M11" names the elements M11 to M44, in place of m00 to m33.
        mark_nonphysical
            Mark the matrices that are nonphysical at `tol`.
        by
            For data with two dimensions: draw a curve for each label of this dimension, in place of images.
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
        data = self._find_matrices(partial=partial)
        tol = resolve_tolerance(tol, noise)
        mark_nonphysical = check_flag("mark_nonphysical", mark_nonphysical)
        with _plot_context(ax, figure) as options:
            from xr_mueller._plot.elements import ElementStyle, plot_elements

            style = ElementStyle(diagonal, off_diagonal, cmap, labels)
            return plot_elements(data, style, options, mark_nonphysical=mark_nonphysical, by=by, tol=tol)

    def status(
        self,
        method: Method = DEFAULT_METHOD,
        tol: Tolerance = DEFAULT_TOL,
        *,
        by: Hashable | None = None,
        noise: Tolerance | None = None,
        partial: bool = False,
        ax: UserAxes | None = None,
        **figure: Unpack[FigureKeywords],
    ) -> Figure:
        """Where the matrices are physical, nonphysical or without data, with their counts in the legend.

        Where several matrices share a dot of the figure, the dot shows the worst verdict, so no failure is hidden.

        Parameters
        ----------
        method, tol, noise, partial
            As for `physical_mask`.
        by
            Draw a panel for each label of this dimension. For data with three dimensions, the default is the
            dimension that is not a side of the image.

        Examples
        --------
        >>> import xr_mueller
        >>> cube = xr_mueller.phantom({"wavelength": 3, "y": 60, "x": 70})
        >>> len(cube.mueller.plot.status().axes)
        3
        """
        data = self._find_matrices(partial=partial)
        tol = resolve_tolerance(tol, noise)
        with _plot_context(ax, figure) as options:
            from xr_mueller._plot.verdicts import plot_status

            return plot_status(data, method, tol, by, options)

    def margin(
        self,
        tol: Tolerance = DEFAULT_TOL,
        *,
        noise: Tolerance | None = None,
        partial: bool = False,
        ax: UserAxes | None = None,
        **figure: Unpack[FigureKeywords],
    ) -> Figure:
        """The histogram of λ_min / m00 with the tolerance marked, and the share that each `tol` would reject.

        It counts every matrix, in any number of dimensions.

        Parameters
        ----------
        tol, noise, partial
            As for `physical_mask`. A tolerance that varies is marked as a band.
        ax
            One Axes for the histogram, or two for the histogram and its running sum.

        Examples
        --------
        >>> import xr_mueller
        >>> figure = xr_mueller.phantom({"y": 60, "x": 70}).mueller.plot.margin(tol=0.01)
        >>> figure.axes[0].get_xscale()
        'symlog'
        """
        data = self._find_matrices(partial=partial)
        tol = resolve_tolerance(tol, noise)
        with _plot_context(ax, figure) as options:
            from xr_mueller._plot.verdicts import plot_margin

            return plot_margin(data, tol, options)

    def lu_chipman(
        self,
        quantities: str | Sequence[str] = ("depolarization", "diattenuation", "retardance", "azimuth"),
        *,
        limits: Mapping[str, tuple[float, float]] | None = None,
        cmap: ColormapOption = None,
        mark_repaired: bool = False,
        by: Hashable | None = None,
        reflection: bool = False,
        reverse: bool = False,
        negative: NegativeSingularValues = "all",
        ax: UserAxes | None = None,
        **figure: Unpack[FigureKeywords],
    ) -> Figure:
        """Maps, or curves for one dimension, of the Lu–Chipman decomposition. Azimuths have cyclic colours.

        Nonphysical matrices are decomposed too: call `filter` or `repair` first to leave them out.

        Parameters
        ----------
        quantities
            Which variables of `lu_chipman` to show. "m00" adds the intensity.
        limits
            The ends of the scale, by quantity. By default a map's scale leaves out up to 2 % of its values at each end.
        cmap
            A colormap or its name, or a dict of them by quantity. A single one does not replace the cyclic colours of
            an angle that stands beside other quantities.
        mark_repaired
            Mark the pixels that were repaired. The Dataset must be one that `filter_store` wrote.
        by
            A dimension. With an image beside it, each quantity gets a row of maps, one for each label. With a single
            dimension beside it, each label gets a curve.
        reflection, reverse, negative
            As for `lu_chipman`.

        Examples
        --------
        >>> import xr_mueller
        >>> image = xr_mueller.phantom({"y": 60, "x": 70})
        >>> figure = image.mueller.plot.lu_chipman(limits={"retardance": (0, 90)})
        >>> figure.axes[2].get_title()
        'Total retardance'
        """
        source = self._find_quantities(
            "lu_chipman", quantities, reflection=reflection, reverse=reverse, negative=negative
        )
        with _plot_context(ax, figure) as options:
            from xr_mueller._plot.maps import parse_map_options, plot_maps

            shown = parse_map_options(
                source.scales, limits or None, cmap, self._find_status(source, mark_repaired)
            )
            return plot_maps(source, "lu_chipman", by, shown, options)

    def maps(
        self,
        results: xr.Dataset | xr.DataArray | xr.DataTree | Mapping[str, np.ndarray] | None = None,
        quantities: str | Sequence[str] | None = None,
        *,
        limits: Mapping[str, tuple[float, float]] | None = None,
        cmap: ColormapOption = None,
        mark_repaired: bool = False,
        by: Hashable | None = None,
        ax: UserAxes | None = None,
        **figure: Unpack[FigureKeywords],
    ) -> Figure:
        """Maps, or curves for one dimension, of derived quantities, each on the scale that suits it.

        Parameters
        ----------
        results
            What a method such as `lu_chipman`, `mmt` or `eigenvalues` gave, or a store with such variables. By
            default, the object itself.
        quantities
            Which variables to show; by default all derived quantities.
        limits, cmap, mark_repaired, by
            As for `plot.lu_chipman`.

        Examples
        --------
        >>> import xr_mueller
        >>> image = xr_mueller.phantom({"y": 60, "x": 70})
        >>> figure = image.mueller.plot.maps(image.mueller.psi_delta(), ["psi", "delta"])
        >>> figure.axes[1].images[0].get_clim()
        (0.0, 360.0)
        """
        with _plot_context(ax, figure) as options:
            from xr_mueller._plot.maps import parse_map_options, plot_maps
            from xr_mueller._plot.quantities import StoredQuantities

            mark_repaired = check_flag("mark_repaired", mark_repaired)
            source = StoredQuantities(self._obj if results is None else results, quantities)
            shown = parse_map_options(source.scales, limits, cmap, self._find_status(source, mark_repaired))
            return plot_maps(source, "maps", by, shown, options)

    def fast_axis(
        self,
        over: Layer | None = "linear_retardance",
        *,
        mask: Layer | None = None,
        every: int | None = None,
        mirror: bool = False,
        limits: Mapping[str, tuple[float, float]] | None = None,
        cmap: ColormapOption = None,
        mark_repaired: bool = False,
        reflection: bool = False,
        reverse: bool = False,
        negative: NegativeSingularValues = "all",
        ax: UserAxes | None = None,
        **figure: Unpack[FigureKeywords],
    ) -> Figure:
        """The fast axis as short lines over a map. It takes matrices, or the results of `lu_chipman`.

        A line is the mean orientation of its cell, so that 1° and 179° give 0°. It is shorter where the pixels
        disagree. Angles run from the x axis towards larger y.

        Parameters
        ----------
        over
            The map: a quantity of `lu_chipman`, or "intensity" for m00 in grey. An array, or the name of another
            variable, is drawn in grey too. With None, the lines go over whatever `ax` holds.
        mask
            An array, or the name of a variable. Lines are hidden where it is False, 0 or NaN.
        every
            The pixels along a side of a cell. By default there are up to 32 cells along the longer side.
        mirror
            For an instrument whose angles run the other way.
        limits, cmap, mark_repaired, reflection, reverse, negative
            As for `plot.lu_chipman`.

        Examples
        --------
        >>> import xr_mueller
        >>> figure = xr_mueller.phantom({"y": 60, "x": 70}).mueller.plot.fast_axis(every=10)
        >>> figure.axes[0].collections[0].N
        42
        """
        with _plot_context(ax, figure) as options:
            from xr_mueller._plot.fast_axis import (
                LineOptions,
                find_background,
                list_needed_quantities,
                plot_fast_axis,
            )
            from xr_mueller._plot.maps import parse_map_options

            names = list_needed_quantities(self._obj, over)
            source = self._find_quantities(
                "lu_chipman", names, reflection=reflection, reverse=reverse, negative=negative
            )
            background = find_background(source, over, names)
            scales = {background.name: background.scale} if background else {}
            shown = parse_map_options(
                {"azimuth": source.scales["azimuth"], **scales},
                limits,
                cmap,
                self._find_status(source, mark_repaired),
            )
            lines = LineOptions(every, check_flag("mirror", mirror), mask)
            return plot_fast_axis(source, background, lines, shown, options)

    def pauli(self, *, ax: UserAxes | None = None, **figure: Unpack[FigureKeywords]) -> Figure:
        """The Pauli composite of a radar scene: double bounce in red, volume in green, and surface in blue.

        The colours are the amplitudes √T22, √T33 and √T11 on one scale, which ends where 2 % of the pixels are
        brighter. A scene of over 1,024 pixels along a side is multilooked to that size.

        Examples
        --------
        >>> import numpy as np, xarray as xr, xr_mueller
        >>> dihedrals = xr.DataArray(np.tile(np.diag([1, -1]), (5, 6, 1, 1)), dims=("y", "x", "i", "j"))
        >>> xr_mueller.from_jones(dihedrals).mueller.plot.pauli().axes[0].images[0].get_array()[0, 0].tolist()
        [1.0, 0.0, 0.0, 1.0]
        """
        data = self._find_matrices(partial=False)
        with _plot_context(ax, figure) as options:
            from xr_mueller._plot.pauli import plot_pauli

            return plot_pauli(data, options)

    def h_alpha(
        self,
        *,
        cmap: UserColormap | None = None,
        ax: UserAxes | None = None,
        **figure: Unpack[FigureKeywords],
    ) -> Figure:
        """Radar's H–α plane, with Cloude and Pottier's nine zones. It takes matrices, or the results of `h_a_alpha`.

        It counts every matrix, in any number of dimensions. A single look has no entropy: `smooth` first.

        Examples
        --------
        >>> import xr_mueller
        >>> xr_mueller.phantom({"y": 60, "x": 70}).mueller.repair().mueller.plot.h_alpha().axes[0].get_title()
        '4,200 of 4,200 matrices'
        """
        source = self._find_quantities("h_a_alpha", ["radar_entropy", "alpha"])
        with _plot_context(ax, figure) as options:
            from xr_mueller._plot.h_alpha import plot_h_alpha

            return plot_h_alpha(source, cmap, options)

    def psi_delta(
        self,
        *,
        by: Hashable | None = None,
        cmap: ColormapOption = None,
        ax: UserAxes | None = None,
        **figure: Unpack[FigureKeywords],
    ) -> Figure:
        """Ψ and Δ against wavelength, or as maps for an image. It takes matrices, or the results of `psi_delta`.

        Parameters
        ----------
        by
            For data with two dimensions: draw a curve for each label of this dimension. The default is the
            dimension that is not the spectrum. For images: draw a map for each label.
        cmap
            For images, as for `plot.lu_chipman`.

        Examples
        --------
        >>> import xr_mueller
        >>> figure = xr_mueller.phantom({"angle": 3, "wavelength": 50}).mueller.plot.psi_delta()
        >>> figure.axes[1].get_ylabel(), len(figure.axes[1].lines)
        ('Δ (°)', 3)
        """
        source = self._find_quantities("psi_delta", ["psi", "delta"])
        with _plot_context(ax, figure) as options:
            from xr_mueller._plot.maps import parse_map_options, plot_psi_delta

            return plot_psi_delta(source, by, parse_map_options(source.scales, None, cmap, None), options)

    def _find_matrices(self, *, partial: bool) -> MatrixData:
        from xr_mueller._plot.data import MatrixData

        return MatrixData(self._obj, self._var, self._dims, partial=partial)

    def _find_quantities(
        self, operation: str, names: str | Sequence[str], **options: object
    ) -> QuantitySource:
        """Return the source of these outputs of an operation with these options."""
        require_matplotlib()
        from xr_mueller._plot.quantities import find_quantities

        return find_quantities(self._obj, self._var, self._dims, operation, names, options)

    def _find_status(self, source: QuantitySource, mark_repaired: bool) -> xr.Variable | None:
        """Return the flags of a filtered store, if they are to be marked."""
        from xr_mueller._plot.quantities import find_status

        return find_status(source, self._obj) if check_flag("mark_repaired", mark_repaired) else None


@contextmanager
def _plot_context(ax: UserAxes | None, keywords: FigureKeywords) -> Iterator[FigureOptions]:
    """Check that matplotlib is installed, and apply our style. The user's own axes keep their font sizes."""
    options = FigureOptions.from_keywords(ax, keywords)
    require_matplotlib()
    from xr_mueller._plot.scales import use_style

    with use_style(set_sizes=ax is None, width=options.width):
        yield options
