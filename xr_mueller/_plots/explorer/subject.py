"""What is explored: the matrices, how they lie on the screen, and how they are tested."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import xarray as xr

from xr_mueller._core.align import aligned
from xr_mueller._core.apply import DimsOption
from xr_mueller._core.axes import is_time, named_image
from xr_mueller._core.cube import Cube
from xr_mueller._core.operation import DEFAULT_TOL, TOL, numbers_of
from xr_mueller._core.order import Dims
from xr_mueller._errors import MuellerError, check_choice, check_flag, listing
from xr_mueller._math.realizability import CRITERIA, DEFAULT_METHOD, Method
from xr_mueller._ops.noise import AUTO, NOISE, automatic, noise_tolerance, tolerance_or_auto
from xr_mueller._ops.partial import MISFIT, misfit_for_tolerance
from xr_mueller._ops.partial import complete as completion
from xr_mueller._plots.explorer.tiles import Place, Tile, Tiles, Window
from xr_mueller._plots.pixels import on_demand
from xr_mueller._plots.reduce import computed
from xr_mueller._plots.scene import Scene

GIVEN = "as given"


class Judgement(NamedTuple):
    """The tolerance is set `by` "tol" or "noise" at that `level`, by AUTO, or by the array that was GIVEN."""

    by: str
    level: float
    partial: bool
    method: Method


class Subject:
    """The chart lies over the dimensions `over`, and each of the `others` gets a slider."""

    def __init__(
        self,
        obj: Any,
        var: Hashable | None = None,
        dims: DimsOption = None,
        *,
        method: Method = DEFAULT_METHOD,
        tol: Any = DEFAULT_TOL,
        noise: Any = None,
        partial: bool = False,
        complete: bool = False,
        over: Hashable | Sequence[Hashable] | None = None,
    ) -> None:
        check_choice("method", method, CRITERIA)
        partial = check_flag("partial", partial)
        self.scene = scene = Scene(obj, var, dims)
        self._completes = complete
        self._cube = Cube(on_demand(scene.given), layout=scene.layout)
        self.over = _usual_dims(scene) if over is None else _chosen_dims(scene, over)
        self.others = tuple(dim for dim in scene.dims if dim not in self.over)
        self.keyword = "tol" if noise is None else "noise"

        varying: dict[str, xr.Variable] = {}
        tol, noise = _settled(tol), _settled(noise)
        by, level = self.keyword, DEFAULT_TOL
        if (tolerance := tolerance_or_auto(tol, noise)) is AUTO:
            by = AUTO
        elif isinstance(tolerance := aligned(tolerance, TOL, self._cube, False), xr.Variable):
            by, varying[GIVEN] = GIVEN, tolerance
        else:
            level = float(tolerance if noise is None else TOL.check(noise))
        if self._cube.label(NOISE.name) is not None:
            try:
                varying[AUTO] = automatic(self._cube, computed)[0].variable
            except MuellerError:  # told again if it is chosen
                if by == AUTO:
                    raise
        self.first = Judgement(by, level, partial, method)
        self.ways = ["tol", "noise", AUTO, *[GIVEN] * (GIVEN in varying)]
        self.tiles = Tiles(scene, varying)

    def tolerance(self, judgement: Judgement) -> float | str:
        """A number, or the name under which each tile has its own. An estimate of the noise reads a sample."""
        if judgement.by in self.tiles.varying:
            return judgement.by
        if judgement.by == AUTO:
            return self._estimated
        return judgement.level if judgement.by == "tol" else noise_tolerance(judgement.level)

    def read(self, judgement: Judgement, place: Place, window: Window) -> Tile:
        """A tile as it is judged. If it is completed, then at the noise of the judgement, as the pipeline does."""
        tile = self.tiles.read(place, window)
        if not self._completes:
            return tile
        by = self.keyword if judgement.by == GIVEN else judgement.by
        misfit = MISFIT if by == "tol" else misfit_for_tolerance(tile.tol(self.tolerance(judgement)))
        return tile._replace(matrices=completion(tile.matrices, misfit))

    @cached_property
    def _estimated(self) -> float:
        return automatic(self._cube, computed)[0]


def _settled(level: Any) -> Any:
    """One lazy number, such as an estimate of the noise, would be computed anew with each tile."""
    return float(numbers_of(level)) if isinstance(level, xr.DataArray) and not level.ndim else level


def _usual_dims(scene: Scene) -> Dims:
    """An image, if there is one beside the spectrum and the time; or else one dimension, for a curve."""
    spectral = scene.spectral()
    places = tuple(dim for dim in scene.dims if dim not in spectral and not is_time(scene.ds, dim))
    if len(image := named_image(scene.ds, scene.dims) or scene.picture_dims(places)) == 2:
        return image
    return (scene.curve_dim(),) if scene.dims else ()


def _chosen_dims(scene: Scene, over: Any) -> Dims:
    dims = tuple(over) if isinstance(over, list | tuple) else (over,)
    if not all(dim in scene.dims for dim in dims) or not 0 < len(dims) == len(set(dims)) <= 2:
        raise MuellerError(
            f"Cannot draw over {over!r}. Give over=, or --over, one dimension for a curve or two for a map, "
            f"among {listing(scene.dims) or 'those longer than 1'}."
        )
    return dims
