"""What `filter_store` makes of a block of matrices. This is format version 1 of its output."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core.apply import apply
from xr_mueller._core.operation import DEFAULT_TOL
from xr_mueller._math.realizability import Method
from xr_mueller._ops import derive
from xr_mueller._ops.partial import MISFIT, complete, misfit_for_tolerance
from xr_mueller._ops.realizability import status
from xr_mueller._ops.repair import screen
from xr_mueller._pipeline.options import ADDITIONS, FilterOptions

FORMAT_VERSION = 1  # the value of the attribute `decode.FORMAT_ATTR`
STATUS, TOLERANCE = "mueller_status", "mueller_tolerance"
SETTINGS = ("method", "tolerance", "repair", "partial", "complete", "reflection")  # attributes of STATUS


@dataclass(frozen=True)
class Recipe:
    """What the workers need of the options. The plan settles `tol`, `var`, `dims` and `renamed` for the source.

    A `tol` of None is the variable `TOLERANCE`. With `complete_at_noise`, the tolerance comes from a noise level,
    which also decides how pure a sample must be for the completion.
    """

    method: Method
    tol: Any
    repair: str | None
    mask_only: bool
    add: tuple[str, ...]
    var: str | None
    dims: Any
    partial: bool
    complete: bool
    complete_at_noise: bool
    reflection: bool
    renamed: tuple[tuple[Hashable, str], ...] = ()

    @classmethod
    def from_options(cls, options: FilterOptions) -> "Recipe":
        return cls(
            method=options.method,
            tol=options.tolerance,
            repair=str(options.repair) if options.repair else None,
            mask_only=options.mask_only,
            add=tuple(options.add),
            var=options.var,
            dims=options.dims,
            partial=options.partial,
            complete=options.complete,
            complete_at_noise=options.complete and options.noise is not None,
            reflection=options.reflection,
        )

    def apply(self, block: xr.Dataset) -> dict[Hashable, xr.Variable]:
        """The variables that a block of matrices gives: lazy ones, for a lazy block."""
        tol = block[TOLERANCE] if self.tol is None else self.tol
        block = block.drop_vars(TOLERANCE, errors="ignore")
        if self.complete:
            block = complete(block, self._largest_misfit(tol), dims=self.dims)
        if self.mask_only and not self.add:
            flags = status(block, self.method, tol, partial=self.partial, dims=self.dims).variable
        else:
            repair = self.repair or "none"
            block = apply(
                screen, block, tol, dims=self.dims, method=self.method, repair=repair, partial=self.partial
            )
            flags, block = block.variables[STATUS], block.drop_vars(STATUS)
        flags.attrs |= self._settings()

        parts = [] if self.mask_only else [block]
        for op in map(ADDITIONS.__getitem__, self.add):
            # A repair lands on the boundary, and rounding can leave it just outside.
            parts.append(
                derive(op, block, np.maximum(tol, DEFAULT_TOL), self.dims, reflection=self.reflection)
            )
        names = dict(self.renamed)
        results = {names.get(name, name): part.variables[name] for part in parts for name in part.data_vars}
        return results | {STATUS: flags}

    def _largest_misfit(self, tol: Any) -> Any:
        return misfit_for_tolerance(tol) if self.complete_at_noise else MISFIT

    def _settings(self) -> dict[str, Any]:
        """The attributes of the status variable."""
        tolerance = TOLERANCE if self.tol is None else self.tol
        settings = {"method": self.method, "tolerance": tolerance, "repair": self.repair or "none"}
        if self.partial:
            settings["partial"] = 1
        if self.complete:
            varies = self.complete_at_noise and self.tol is None
            settings["complete"] = TOLERANCE if varies else float(self._largest_misfit(self.tol))
        if self.reflection:
            settings["reflection"] = 1
        return settings

    def describe(self) -> str:
        """For the `history` attribute."""
        settings = self._settings() | ({"add": ",".join(self.add)} if self.add else {})
        return " ".join(["filter", *(f"{key}={value}" for key, value in settings.items())])
