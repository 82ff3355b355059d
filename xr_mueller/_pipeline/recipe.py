"""What `filter_store` computes from one block of matrices. This defines format version 1 of its output."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from xr_mueller._core.apply import apply
from xr_mueller._core.operation import DEFAULT_TOL, Tolerance
from xr_mueller._core.order import Dims
from xr_mueller._ops import apply_addable_operation
from xr_mueller._ops.partial import DEFAULT_MAX_MISFIT, complete, misfit_for_tolerance
from xr_mueller._ops.realizability import status
from xr_mueller._ops.repair import screen
from xr_mueller._pipeline.options import ADDITIONS, FilterOptions, Level

FORMAT_VERSION = 1  # the value of the root attribute `coding.FORMAT_ATTR`
STATUS = "mueller_status"
TOLERANCE = "mueller_tolerance"  # written if the tolerance differs from pixel to pixel
STATUS_ATTRS = ("method", "tolerance", "repair", "partial", "complete", "reflection")


@dataclass(frozen=True)
class Recipe:
    """The options, and what the planner has worked out for the source. Every task carries it, so it holds no data."""

    options: FilterOptions
    # None means that each block has its own tolerances, in the variable `TOLERANCE`.
    tol: float | None
    # None if each element is a variable of its own.
    matrix_dims: Dims | None
    # Whether the tolerance comes from a noise level, which then also decides which samples are pure enough to complete.
    complete_at_noise: bool
    # New names for the outputs whose names the source uses already.
    output_names: Mapping[Hashable, str] = field(default_factory=dict)

    def apply(self, block: xr.Dataset) -> dict[Hashable, xr.Variable]:
        """Return the output variables for a block of matrices. They are lazy if the block is."""
        options = self.options
        tol = block[TOLERANCE] if self.tol is None else self.tol
        matrices = block.drop_vars(TOLERANCE, errors="ignore")
        if options.complete:
            matrices = complete(matrices, self._get_max_misfit(tol), dims=self.matrix_dims)
        matrices, flags = self._test(matrices, tol)
        flags.attrs |= self._make_status_attrs()

        results = [] if options.mask_only else [matrices]
        for name in options.add:
            # A repaired matrix lies on the boundary, and rounding can leave it just outside.
            add_tol = np.maximum(tol, DEFAULT_TOL)
            results.append(
                apply_addable_operation(
                    ADDITIONS[name], matrices, add_tol, self.matrix_dims, reflection=options.reflection
                )
            )
        outputs: dict[Hashable, xr.Variable] = {}
        for result in results:
            for key, variable in result.data_vars.variables.items():
                outputs[self.output_names.get(key, key)] = variable
        return outputs | {STATUS: flags}

    def _test(self, matrices: xr.Dataset, tol: Level) -> tuple[xr.Dataset, xr.Variable]:
        """Return the filtered or repaired matrices and their status, from a single test.

        If no output needs the matrices, they are returned unchanged.
        """
        options = self.options
        if options.mask_only and not options.add:
            return matrices, status(
                matrices, options.method, tol, partial=options.partial, dims=self.matrix_dims
            ).variable
        result = apply(
            screen,
            matrices,
            tol,
            dims=self.matrix_dims,
            method=options.method,
            repair=options.repair or "none",
            partial=options.partial,
        )
        return result.drop_vars(STATUS), result.variables[STATUS]

    def _get_max_misfit(self, tol: Level) -> Tolerance:
        return misfit_for_tolerance(tol) if self.complete_at_noise else DEFAULT_MAX_MISFIT

    def _make_status_attrs(self) -> dict[str, object]:
        """Return the attributes with which the status variable records the test."""
        options = self.options
        attrs: dict[str, object] = {
            "method": options.method,
            "tolerance": TOLERANCE if self.tol is None else self.tol,
            "repair": options.repair or "none",
        }
        if options.partial:
            attrs["partial"] = 1
        if options.complete and self.tol is None:
            attrs["complete"] = TOLERANCE if self.complete_at_noise else DEFAULT_MAX_MISFIT
        elif options.complete and self.tol is not None:
            attrs["complete"] = float(self._get_max_misfit(self.tol))
        if options.reflection:
            attrs["reflection"] = 1
        return attrs

    def format_history_entry(self) -> str:
        """Return the words for the `history` attribute, such as "filter method=cholesky tolerance=1e-06 ..."."""
        settings = self._make_status_attrs()
        if self.options.add:
            settings["add"] = ",".join(self.options.add)
        return " ".join(["filter", *(f"{key}={value}" for key, value in settings.items())])
