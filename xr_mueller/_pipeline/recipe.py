"""What `filter_store` makes of a block of matrices. This is format version 1 of its output."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._cube.calling import apply
from xr_mueller._cube.tolerance import DEFAULT_TOL
from xr_mueller._errors import MuellerError, check_choice, listing
from xr_mueller._math.verdict import CRITERIA, Method
from xr_mueller._ops import additions, derive
from xr_mueller._ops.complete import MISFIT, complete
from xr_mueller._ops.repair import REPAIRS
from xr_mueller._ops.screen import screen
from xr_mueller._ops.status import status

ADDITIONS = additions()
REFLECTED = [name for name, op in ADDITIONS.items() if "reflection" in op.options]
FORMAT_VERSION = 1  # the value of the attribute `decode.FORMAT_ATTR`
STATUS, TOLERANCE = "mueller_status", "mueller_tolerance"
SETTINGS = ("method", "tolerance", "repair", "partial", "complete", "reflection")  # attributes of STATUS


@dataclass
class Recipe:
    """The options that decide the values of the output. A `tol` of None is the variable `TOLERANCE`."""

    method: Method
    tol: Any
    repair: str | bool | None
    mask_only: bool
    add: Iterable[str]
    var: str | None
    dims: Any
    partial: bool = False
    complete: bool = False
    reflection: bool = False
    renamed: tuple[tuple[Hashable, str], ...] = ()

    def __post_init__(self) -> None:
        check_choice("method", self.method, CRITERIA)
        if isinstance(self.repair, bool):
            self.repair = "nearest" if self.repair else None
        if self.repair is not None:
            check_choice("repair", self.repair, REPAIRS)
        add = [x.strip() for x in self.add.split(",")] if isinstance(self.add, str) else list(self.add or ())
        for name in add:
            check_choice("addition", name, ADDITIONS)
        self.add = tuple(name for name in ADDITIONS if name in add)
        for name in ("partial", "complete", "reflection"):
            if getattr(self, name) not in (True, False):
                raise MuellerError(f"{name} is {getattr(self, name)!r}. Give True or False.")
        if self.reflection and not set(self.add) & set(REFLECTED):
            raise MuellerError(
                f"Reflection matters to {listing(REFLECTED)} alone. Name one in add=, or --add, or leave it out."
            )
        if self.mask_only and self.repair and not add:
            raise MuellerError(
                "Repaired matrices would not be written. "
                "Give repair= or mask_only=, --repair or --mask-only, not both."
            )

    def apply(self, block: xr.Dataset) -> dict[Hashable, xr.Variable]:
        """The variables that a block of matrices gives: lazy ones, for a lazy block."""
        tol = block[TOLERANCE] if self.tol is None else self.tol
        block = block.drop_vars(TOLERANCE, errors="ignore")
        block = complete(block, dims=self.dims) if self.complete else block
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

    def _settings(self) -> dict[str, Any]:
        tolerance = TOLERANCE if self.tol is None else self.tol
        rare = int(self.partial), MISFIT * self.complete, int(self.reflection)
        values = self.method, tolerance, self.repair or "none", *(value or None for value in rare)
        return {name: value for name, value in zip(SETTINGS, values, strict=True) if value is not None}

    def describe(self) -> str:
        """For the `history` attribute."""
        settings = self._settings() | ({"add": ",".join(self.add)} if self.add else {})
        return " ".join(["filter", *(f"{key}={value}" for key, value in settings.items())])
