"""The data of the explorer: the matrices, the variables beside them, and where their verdicts come from.

This module imports neither Panel nor Bokeh.
"""

import threading
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xr_mueller._core.align import align_input
from xr_mueller._core.coding import decode_variable
from xr_mueller._core.cube import Cube
from xr_mueller._core.duck_arrays import dequantify
from xr_mueller._core.maps import to_dataset_of_maps
from xr_mueller._core.operation import DEFAULT_TOL, TOL_INPUT, get_tolerance_values, is_known_result
from xr_mueller._core.order import Dims
from xr_mueller._core.signatures import Matrices
from xr_mueller._errors import MuellerError, NoMatrixError, format_names
from xr_mueller._explorer.quantities import M00_QUANTITY, Quantity, create_menu
from xr_mueller._explorer.stored import Layer, find_map_pixel_dims, list_layers, read_record
from xr_mueller._explorer.tiles import MatrixReader, ResolvedTol, Tile, TileCache, TileReader, Window
from xr_mueller._math.realizability import NO_DATA, NONPHYSICAL, PHYSICAL, REPAIRED, Method
from xr_mueller._ops.noise import NOISE_OUTPUT, resolve_auto_noise
from xr_mueller._ops.partial import DEFAULT_MAX_MISFIT, complete, misfit_for_tolerance
from xr_mueller._ops.realizability import MARGIN_OUTPUT, status
from xr_mueller._ops.tolerance import AUTO_NOISE, noise_tolerance
from xr_mueller._pipeline.options import FilterOptions
from xr_mueller._pipeline.recipe import STATUS
from xr_mueller._plot.data import (
    MatrixData,
    PixelData,
    PixelIndex,
    chunk_if_not_in_memory,
    compute_with_thread_limit,
)

# The modes of the test, beside "tol", "noise" and AUTO_NOISE.
AS_GIVEN = "as given"  # the tolerance is an array that the user gave
AS_STORED = "as stored"  # the verdicts are the flags of a filtered store
NO_TEST = "none"  # there are neither matrices nor flags


class VerdictSettings(NamedTuple):
    """The state of the controls that decide each verdict."""

    mode: str  # where the verdicts come from
    level: float  # the number for the modes "tol" and "noise"
    partial: bool  # as for `physical_mask`
    method: Method  # as for `physical_mask`
    complete: bool  # whether a missing last row or column is filled in first


class ExplorerModel:
    """The data to explore, and the test that the page starts with. All tabs of a browser share one model.

    Attributes
    ----------
    data
        The pixels. It is a `MatrixData` unless there are only maps.
    no_matrix_reason
        Why no matrices were found, if that may surprise the user: the variables are none of our results.
    ds
        All variables.
    record
        How the data was filtered, if it is a filtered store.
    menu
        The quantities, by name.
    over
        The dimensions of the main chart: two for a map, one for a curve, and none for a single matrix.
    slider_dims
        The other dimensions of the pixels.
    given_keyword
        "tol" or "noise": the option with which the user set the tolerance.
    modes
        The values that `VerdictSettings.mode` may take.
    can_complete
        False if the completion has been decided before: by the store, or because it comes before an average.
    """

    def __init__(
        self, obj: Matrices, options: FilterOptions, *, over: Hashable | Sequence[Hashable] | None = None
    ) -> None:
        self.data, self.no_matrix_reason = _find_pixels(obj, options)
        matrices = self.data if isinstance(self.data, MatrixData) else None
        self.has_matrices = matrices is not None
        self.ds = chunk_if_not_in_memory(matrices.full_ds) if matrices else self.data.ds
        self.over = self.data.choose_chart_dims() if over is None else _parse_over(over, self.data.dims)
        self.slider_dims = tuple(dim for dim in self.data.dims if dim not in self.over)
        self.given_keyword = "tol" if options.noise is None else "noise"

        pixel_dims = (*self.data.dims, *self.data.squeezed)
        # Averaged matrices are no longer those that the store has tested.
        self.record = None if options.has_windows else read_record(self.ds, pixel_dims)
        self.can_complete = (
            self.has_matrices and not options.has_windows and not (self.record and self.record.complete)
        )
        layers = list_layers(self.ds, pixel_dims, matrices.layout.names if matrices else ())
        self.menu = create_menu(self.ds, layers, has_matrices=self.has_matrices)

        self.modes = [AS_STORED] if self.record else []
        self.initial_settings = VerdictSettings(
            NO_TEST, DEFAULT_TOL, options.partial, options.method, options.complete
        )
        self._tolerances: dict[str, xr.Variable] = {}  # for the modes in which each pixel has its own
        if matrices:
            self._cube = Cube(self.ds, layout=matrices.layout)
            self._read_tolerance_options(options)
            self.modes += ["tol", "noise", AUTO_NOISE, *([AS_GIVEN] if AS_GIVEN in self._tolerances else [])]
        if self.record:
            self._read_store_settings(has_own_test=_has_test_options(options))

        self._cache = TileCache()
        self._matrix_reader = MatrixReader(matrices, self._cache, self._tolerances) if matrices else None
        self._layer_readers: dict[Hashable, TileReader] = {}
        self._layer_readers_lock = threading.Lock()

    def _read_tolerance_options(self, options: FilterOptions) -> None:
        """Take the mode and the level from the options, and find the tolerances that are arrays."""
        given = getattr(options, self.given_keyword)
        if isinstance(given, xr.DataArray) and given.ndim == 0:
            # A lazy scalar, such as an estimate of the noise, would be computed again for each tile.
            number: dict[str, Any] = {self.given_keyword: float(get_tolerance_values(given))}
            options = replace(options, **number)

        mode, level = AUTO_NOISE, DEFAULT_TOL
        if options.tolerance is not AUTO_NOISE:
            tolerance = align_input(options.tolerance, TOL_INPUT, self._cube, may_add_dims=False)
            if isinstance(tolerance, xr.Variable):
                mode = AS_GIVEN
                self._tolerances[AS_GIVEN] = tolerance
            else:
                mode = self.given_keyword
                level = float(tolerance if options.noise is None else TOL_INPUT.check(options.noise))
        self.initial_settings = self.initial_settings._replace(mode=mode, level=level)

        if self._cube.get_label(NOISE_OUTPUT.name) is not None:
            try:
                self._tolerances[AUTO_NOISE] = resolve_auto_noise(self._cube, compute_with_thread_limit)[
                    0
                ].variable
            except MuellerError:  # the page shows the same error if the user chooses AUTO_NOISE later
                if mode == AUTO_NOISE:
                    raise

    def _read_store_settings(self, *, has_own_test: bool) -> None:
        """Start from the test of the store, unless the user has asked for another."""
        assert self.record
        tol = self.record.tol
        if isinstance(tol, xr.Variable):
            self._tolerances[AS_STORED] = decode_variable(tol, self.ds.attrs)
        if not has_own_test:
            level = tol if isinstance(tol, float) else DEFAULT_TOL
            self.initial_settings = self.initial_settings._replace(
                mode=AS_STORED, level=level, partial=self.record.partial, method=self.record.method
            )

    def choose_first_quantity(self) -> str:
        """Return m00 for an image and the margin for a curve, or else the most telling of the stored maps."""
        if isinstance(self.data, MatrixData):
            return M00_QUANTITY if len(self.over) == 2 and self.data.has_m00 else MARGIN_OUTPUT.name
        favorites = [name for name in ("linear_retardance", "radar_entropy", "psi") if name in self.menu]
        others = [name for name in self.menu if name != STATUS]
        return [*favorites, *others, STATUS][0]

    def resolve_tol(self, settings: VerdictSettings) -> ResolvedTol:
        """Return the tolerance for these settings. The first call with AUTO_NOISE may read a sample of the data."""
        if settings.mode in self._tolerances:
            return settings.mode
        if settings.mode == AUTO_NOISE:
            return self._estimated_tol
        if settings.mode == AS_STORED:
            return self.record.tol if self.record and isinstance(self.record.tol, float) else DEFAULT_TOL
        return noise_tolerance(settings.level) if settings.mode == "noise" else settings.level

    @cached_property
    def _estimated_tol(self) -> float:
        return resolve_auto_noise(self._cube, compute_with_thread_limit)[0]

    def choose_reader(self, settings: VerdictSettings, quantity: Quantity) -> TileReader:
        """Return the reader of the largest array that a scan needs. The scan follows its tiles."""
        if quantity.layer and settings.mode in (AS_STORED, NO_TEST):
            return self._get_layer_reader(quantity.layer)
        assert self._matrix_reader
        return self._matrix_reader

    def read_matrices(self, settings: VerdictSettings, index: PixelIndex, window: Window) -> Tile:
        """Return the matrices to test. With `complete`, they are completed at the present noise, as in a run."""
        assert self._matrix_reader
        tile = self._matrix_reader.read(index, window)
        if not (settings.complete and self.can_complete):
            return tile
        mode = self.given_keyword if settings.mode == AS_GIVEN else settings.mode
        misfit: Any = DEFAULT_MAX_MISFIT
        if mode in ("noise", AUTO_NOISE):
            misfit = misfit_for_tolerance(tile.get_tol(self.resolve_tol(settings)))
        return tile._replace(values=complete(tile.values, misfit))

    def read_layer(self, layer: Layer, index: PixelIndex, window: Window) -> np.ndarray:
        return self._get_layer_reader(layer).read(index, window).values

    def _get_layer_reader(self, layer: Layer) -> TileReader:
        key = layer.name, *layer.indexers.items()
        with self._layer_readers_lock:
            if key not in self._layer_readers:
                ds = dequantify(xr.Dataset({"values": self.ds.variables[layer.name].to_base_variable()}))
                variable = decode_variable(ds.variables["values"], self.ds.attrs).isel(layer.indexers)
                self._layer_readers[key] = TileReader(self.data, {layer.name: variable}, self._cache)
            return self._layer_readers[key]


class TileView:
    """One window at one index of the sliders, for some settings. It reads only what it is asked for, and that once."""

    def __init__(
        self, model: ExplorerModel, settings: VerdictSettings, index: PixelIndex, window: Window
    ) -> None:
        self._model = model
        self._settings = settings
        self._index = index
        self.window = window
        self._tile: Tile | None = None

    def _get_tile(self) -> Tile:
        if self._tile is None:
            self._tile = self._model.read_matrices(self._settings, self._index, self.window)
        return self._tile

    def get_matrices(self) -> np.ndarray:
        return self._get_tile().values

    def get_tol(self) -> float | np.ndarray:
        return self._get_tile().get_tol(self._model.resolve_tol(self._settings))

    def get_flags(self) -> np.ndarray:
        """Return the status flag of each pixel. Without any test, all pixels pass."""
        settings = self._settings
        if settings.mode == NO_TEST:
            return np.full([len(span) for span in self.window.values()], PHYSICAL, np.uint8)
        if settings.mode == AS_STORED:
            stored = self._model.read_layer(Layer(STATUS, {}), self._index, self.window)
            return np.where(np.isin(stored, (PHYSICAL, NONPHYSICAL, REPAIRED)), stored, NO_DATA).astype(
                np.uint8
            )
        return np.asarray(
            status(self.get_matrices(), settings.method, self.get_tol(), partial=settings.partial)
        )

    def get_values(
        self, quantity: Quantity, options: Mapping[str, object], pixels: tuple[Any, ...]
    ) -> np.ndarray:
        """Return a quantity at the `pixels`, which index the window."""
        if quantity.layer:
            return self._model.read_layer(quantity.layer, self._index, self.window)[pixels]
        assert quantity.compute
        tol = self.get_tol()
        if isinstance(tol, np.ndarray) and tol.ndim:
            tol = tol[pixels]
        if self._settings.mode == AS_STORED:  # as in the run, whose repaired matrices lie on the boundary
            tol = np.maximum(tol, DEFAULT_TOL)
        return quantity.compute(self.get_matrices()[pixels], tol, partial=self._settings.partial, **options)


def _find_pixels(obj: Matrices, options: FilterOptions) -> tuple[PixelData, str | None]:
    """Return the matrices of an object, or else its maps and `no_matrix_reason`. Raise if an option needs matrices."""
    try:
        return MatrixData(obj, options.var, options.dims), None
    except NoMatrixError as error:
        needs_matrices = options.var is not None or options.dims is not None or _has_test_options(options)
        if needs_matrices or not isinstance(obj, xr.Dataset | xr.DataArray):
            raise
        ds = to_dataset_of_maps(obj)
        try:
            pixels = PixelData(ds, find_map_pixel_dims(ds))
        except NoMatrixError:
            raise error from None
        has_results = STATUS in ds or any(
            is_known_result(name, each.attrs) for name, each in ds.variables.items()
        )
        return pixels, None if has_results else str(error)


def _has_test_options(options: FilterOptions) -> bool:
    has_tol = options.tol is not None and options.tol is not DEFAULT_TOL
    return has_tol or options.noise is not None or options.partial or options.complete


def _parse_over(over: Hashable | Sequence[Hashable], pixel_dims: Dims) -> Dims:
    """Return the argument `over` as a tuple. Raise unless it names one or two different dimensions."""
    dims = tuple(over) if isinstance(over, list | tuple) else (over,)
    is_valid = all(dim in pixel_dims for dim in dims) and len(dims) in (1, 2) and len(set(dims)) == len(dims)
    if not is_valid:
        raise MuellerError(
            f"Cannot draw over {over!r}. Give over=, or --over, one dimension for a curve or two for a map, "
            f"among {format_names(pixel_dims) or 'those longer than 1'}."
        )
    return dims
