"""What `filter_store` computes from one block of matrices. This defines format version 1 of its output.

The steps are: complete, coarsen, smooth, test, filter or repair, and add.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._core.apply import apply_and_keep_apart
from xr_mueller._core.chunking import Region
from xr_mueller._core.cube import Cube
from xr_mueller._core.operation import DEFAULT_TOL
from xr_mueller._core.order import Dims
from xr_mueller._core.provenance import CALL_ATTR
from xr_mueller._io.selection import format_by_dim
from xr_mueller._ops.partial import complete, misfit_for_tolerance
from xr_mueller._ops.realizability import status
from xr_mueller._ops.repair import screen
from xr_mueller._pipeline.functions import TriedFunction
from xr_mueller._pipeline.options import FilterOptions, Level
from xr_mueller._pipeline.windows import Averaging

FORMAT_VERSION = 1  # the value of the root attribute `coding.FORMAT_ATTR`
STATUS = "mueller_status"
TOLERANCE = "mueller_tolerance"  # written if the tolerance differs from pixel to pixel
# The same for the completion. It lies on the pixels of the source, and is not written.
SOURCE_TOLERANCE = "mueller_source_tolerance"
STATUS_ATTRS = ("method", "tolerance", "repair", "partial", "complete", "reflection")


@dataclass(frozen=True)
class Recipe:
    """The options, and what the planner has worked out for the source. Every task carries it, so it holds no data.

    Its methods take two inputs. `block` lies on the pixels of the source, and has the matrices and perhaps
    `SOURCE_TOLERANCE`. `extras` lie on the pixels of the target: perhaps `TOLERANCE`, and the coordinates for
    functions. `region` is the block's place in the target. Without it, the inputs are whole, and may be lazy.
    """

    options: FilterOptions
    # None means that each block has its own tolerances, in `TOLERANCE`.
    tol: float | None
    # How pure a sample must be for the completion. None means that this follows from `SOURCE_TOLERANCE`.
    max_misfit: float | None
    # None if each element is a variable of its own.
    matrix_dims: Dims | None
    averaging: Averaging
    functions: Sequence[TriedFunction] = ()
    # New names for the added variables and their dimensions, where the source uses a name already.
    new_names: Mapping[Hashable, str] = field(default_factory=dict)

    def apply(
        self, block: xr.Dataset, extras: Mapping[Hashable, xr.Variable], region: Region | None = None
    ) -> dict[Hashable, xr.Variable]:
        """Return the output variables. The user's functions run only on a `region`."""
        matrices, flags = self.test(block, extras, region)
        results = self.apply_operations(matrices, extras)
        if region is not None:
            coords = {name: variable for name, variable in extras.items() if name != TOLERANCE}
            results += [function.apply(matrices, coords, region) for function in self.functions]

        outputs = {} if self.options.mask_only else dict(matrices.data_vars.variables)
        for result in results:
            outputs |= self.rename(result).data_vars.variables
        return outputs | {STATUS: flags}

    def prepare(self, block: xr.Dataset, region: Region | None = None) -> xr.Dataset:
        """Return the matrices that are tested: completed and averaged, if the options ask for that."""
        matrices = block.drop_vars(SOURCE_TOLERANCE) if SOURCE_TOLERANCE in block else block
        if self.options.complete:
            misfit = (
                misfit_for_tolerance(block[SOURCE_TOLERANCE]) if self.max_misfit is None else self.max_misfit
            )
            matrices = complete(matrices, misfit, dims=self.matrix_dims)
        if self.averaging:
            matrices = self.averaging.apply(Cube(matrices, dims=self.matrix_dims), region)
        return matrices

    def test(
        self, block: xr.Dataset, extras: Mapping[Hashable, xr.Variable], region: Region | None = None
    ) -> tuple[xr.Dataset, xr.Variable]:
        """Return the filtered or repaired matrices and their status, from a single test.

        If no output needs the matrices, they are not filtered.
        """
        options = self.options
        matrices = self.prepare(block, region)
        test_options = self.get_test_options(extras)
        if options.mask_only and not options.add:
            flags = status(matrices, dims=self.matrix_dims, **test_options).variable
        else:
            tol, repair = test_options.pop("tol"), options.repair or "none"
            cube = Cube(matrices, dims=self.matrix_dims)
            matrices, others = apply_and_keep_apart(screen, cube, tol, repair=repair, **test_options)
            flags = others.variables[STATUS]
        flags.attrs.pop(CALL_ATTR, None)
        flags.attrs |= self._make_status_attrs()
        return matrices, flags

    def apply_operations(
        self, matrices: xr.Dataset, extras: Mapping[Hashable, xr.Variable]
    ) -> list[xr.Dataset]:
        """Return the results of our own operations in `add`, for the matrices that `test` gives."""
        calls = self.options.operation_calls
        if not calls:
            return []
        # A repaired matrix lies on the boundary, and rounding can leave it just outside.
        tol = np.maximum(self._get_tol(extras), DEFAULT_TOL)
        return [call.apply(matrices, tol, self.matrix_dims, self.options.operation_options) for call in calls]

    def rename(self, result: xr.Dataset) -> xr.Dataset:
        """Give an added result the names that it has in the target."""
        new_names = {
            old: new for old, new in self.new_names.items() if old in result.variables or old in result.dims
        }
        return result.rename(new_names) if new_names else result

    def get_test_options(self, extras: Mapping[Hashable, xr.Variable]) -> dict[str, Any]:
        """Return the keywords with which the accessor's methods make the same test."""
        return {"method": self.options.method, "tol": self._get_tol(extras), "partial": self.options.partial}

    def _get_tol(self, extras: Mapping[Hashable, xr.Variable]) -> Level:
        return xr.DataArray(extras[TOLERANCE]) if self.tol is None else self.tol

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
        if options.complete:
            attrs["complete"] = TOLERANCE if self.max_misfit is None else self.max_misfit
        if options.reflection:
            attrs["reflection"] = 1
        return attrs

    def format_history_entry(self) -> str:
        """Return the words for the `history` attribute, such as "filter method=cholesky tolerance=1e-06 ..."."""
        settings = self._make_status_attrs()
        for name in ("coarsen", "smooth"):
            if getattr(self.options, name):
                settings[name] = format_by_dim(getattr(self.options, name))
        if self.options.add:
            settings["add"] = ",".join(map(str, self.options.add))
        return " ".join(["filter", *(f"{key}={value}" for key, value in settings.items())])
