"""What `filter_store` makes of a block of matrices. This is format version 1 of its output."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller import _labelled
from xr_mueller._errors import MuellerError, check_choice
from xr_mueller._labelled.variables import NO_DATA, NONPHYSICAL, PHYSICAL, REPAIRED, flag_attrs

ADDITIONS = ("purity", "lu_chipman")
FORMAT_ATTR, FORMAT_VERSION = "xr_mueller_format", 1
STATUS, TOLERANCE = "mueller_status", "mueller_tolerance"
FLAGS = (PHYSICAL, NONPHYSICAL, NO_DATA, REPAIRED)


@dataclass(frozen=True)
class Recipe:
    """The options that decide the values of the output. A `tol` of None is the variable `TOLERANCE`."""

    method: str
    tol: Any
    repair: str | None
    mask_only: bool
    add: tuple[str, ...]
    var: str | None
    dims: Any
    renamed: tuple[tuple[Hashable, str], ...] = ()

    @classmethod
    def of(
        cls,
        method: str,
        tol: Any,
        noise: Any,
        repair: str | bool | None,
        mask_only: bool,
        add: str | Iterable[str] | None,
        var: str | None,
        dims: Sequence[str] | None,
    ) -> Recipe:
        check_choice("method", method, _labelled.METHODS)
        if noise is not None:
            if tol is not None:
                raise MuellerError(
                    "The noise sets the tolerance. Give tol= or noise=, --tol or --noise, not both."
                )
            tol = _labelled.noise_tolerance(noise)
        if isinstance(repair, bool):
            repair = "nearest" if repair else None
        if repair is not None:
            check_choice("repair", repair, _labelled.REPAIRS)
        add = [name.strip() for name in add.split(",")] if isinstance(add, str) else list(add or ())
        for name in add:
            check_choice("addition", name, ADDITIONS)
        if mask_only and repair and not add:
            raise MuellerError(
                "Repaired matrices would not be written. "
                "Give repair= or mask_only=, --repair or --mask-only, not both."
            )
        tol = _labelled.DEFAULT_TOL if tol is None else tol
        return cls(method, tol, repair, bool(mask_only), tuple(a for a in ADDITIONS if a in add), var, dims)

    def apply(self, block: xr.Dataset) -> dict[Hashable, xr.Variable]:
        """The variables that a block of matrices gives: lazy ones, for a lazy block."""
        tol = block[TOLERANCE] if self.tol is None else self.tol
        block = block.drop_vars(TOLERANCE, errors="ignore")
        status = _labelled.status(block, self.method, tol, dims=self.dims).variable
        if self.repair:
            block = _labelled.repair(block, self.repair, tol, dims=self.dims)
            left = _labelled.status(block, dims=self.dims).variable
            status.data = status.where((status != NONPHYSICAL) | (left == NO_DATA), np.uint8(REPAIRED)).data
        elif self.add or not self.mask_only:
            block = _labelled.filter(block, self.method, tol, dims=self.dims)
        status.attrs |= flag_attrs(repaired=bool(self.repair)) | self._settings()
        parts = [] if self.mask_only else [block]
        if "purity" in self.add:
            # A repair lands on the boundary, and rounding can leave it just outside.
            parts.append(_labelled.purity(block, np.maximum(tol, _labelled.DEFAULT_TOL), dims=self.dims))
        if "lu_chipman" in self.add:
            parts.append(_labelled.lu_chipman(block, dims=self.dims))
        names = dict(self.renamed)
        results = {names.get(name, name): part.variables[name] for part in parts for name in part.data_vars}
        return results | {STATUS: status}

    def _settings(self) -> dict[str, Any]:
        tolerance = TOLERANCE if self.tol is None else self.tol
        return {"method": self.method, "tolerance": tolerance, "repair": self.repair or "none"}

    def describe(self) -> str:
        """For the `history` attribute."""
        settings = self._settings() | ({"add": ",".join(self.add)} if self.add else {})
        return " ".join(["filter", *(f"{key}={value}" for key, value in settings.items())])


def count(status: np.ndarray) -> list[int]:
    """How many pixels have each of the `FLAGS`."""
    return [int(np.count_nonzero(status == flag)) for flag in FLAGS]


def as_summary(counts: Sequence[int], form: xr.Dataset) -> xr.Dataset:
    """The counts of the `FLAGS`, with the names and attributes of `form`, which `summary` has made."""
    physical, rejected, no_data, repaired = counts
    nonphysical = rejected + repaired
    values = {"total": sum(counts), "physical": physical, "nonphysical": nonphysical, "no_data": no_data}
    fraction = nonphysical / (physical + nonphysical) if physical + nonphysical else np.nan
    result = form.copy(data=values | {"nonphysical_fraction": fraction})
    about = form["nonphysical"].attrs | {"long_name": "number of nonphysical matrices that were repaired"}
    return result.assign(repaired=((), repaired, about))
