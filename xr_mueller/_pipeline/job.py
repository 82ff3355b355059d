"""All that a user asks for, but the source and the target."""

from dataclasses import dataclass
from typing import Any

import xarray as xr

from xr_mueller._pipeline.known import known_marks
from xr_mueller._pipeline.recipe import Recipe
from xr_mueller._pipeline.run import Run
from xr_mueller._pipeline.source import AnySource, Source
from xr_mueller._pipeline.target import Storage, Target, place_of


@dataclass(frozen=True)
class Job:
    """Without a `recipe`, the source is written as it is. `reading` are the options of `Source`."""

    recipe: Recipe | None
    reading: dict[str, Any]
    storage: Storage
    chunks: Any
    target_options: Any

    def run(self, given: AnySource, path: Any, *, remember: bool = False) -> Run:
        """A run that has checked the source against the target, and has yet to start."""
        dim = self.storage.append

        def options(source: Source) -> Any:
            return source.options_for(path) if self.target_options is None else self.target_options

        def holds(source: Source) -> list[str]:
            return known_marks(place_of(path, options(source)), str(dim))

        # A level that runs along the dimension needs the whole series beside it.
        levels = self.recipe and self.recipe.tol, *self.reading.values()
        skips = dim and not any(isinstance(level, xr.DataArray) and dim in level.dims for level in levels)
        source = Source(
            given, keep_layout=bool(self.recipe), along=dim, holds=holds if skips else None, **self.reading
        )
        target = Target(place_of(path, options(source)), source, self.storage)
        return Run(source, target, self.recipe, self.chunks, remember=remember and not dim)
