"""The Dataset that every reader returns, and the choice of the sixteen elements that go into it."""

import re
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller import _elements
from xr_mueller._errors import MuellerError, listing

MATRIX = "mueller_matrix"
MISSING = "missing_elements"
SEVERAL = 9  # from so many names on, they are meant as a matrix: the smallest instruments measure 3 × 3

_UNCERTAINTY = re.compile(r"err|std|sig|unc|σ|δ|^(d|s|sd|e|u|var)[_ ]?m+$")


def dataset(
    data: Any,
    pixel_dims: Sequence[str],
    coords: Mapping[str, Any] | None = None,
    attrs: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Label an array of shape (..., 4, 4)."""
    coords = dict(coords or {})
    taken = {"row", "col"} & {*pixel_dims, *coords}
    matrix_dims = ("mueller_row", "mueller_col") if taken else ("row", "col")
    matrix = xr.Variable((*pixel_dims, *matrix_dims), data, {"long_name": "Mueller matrix"})
    return xr.Dataset(
        {MATRIX: matrix}, coords | {dim: np.arange(4) for dim in matrix_dims}, dict(attrs or {})
    )


def candidates(names: Iterable[Hashable]) -> dict[str, list[str]]:
    """The sets of names that are meant as a matrix, by prefix. Error bars beside a matrix are none."""
    groups = {key: group for key, group in _elements.families(names).items() if len(group) >= SEVERAL}
    return {key: group for key, group in groups.items() if not _UNCERTAINTY.search(key)} or groups


def choose_family(names: Iterable[str], var: str | None, where: str) -> list[str]:
    """The names of one matrix; the few that there are, if there is no matrix. `var` is their prefix."""
    names = list(names)
    groups = _elements.families(names)
    if var is not None and groups:
        element = _elements.parse(var)
        for prefix in (_elements.fold_prefix(var), element and element.prefix):
            if prefix in groups:
                return groups[prefix]
        raise MuellerError(
            f"No elements of {where} start with {var!r}. Choose {listing(groups, 'or')} with var=, or --var."
        )
    if len(found := candidates(names)) > 1:
        raise MuellerError(
            f"There are several sets of elements in {where}: {listing(found)}. Choose one with var=, or --var."
        )
    return max((found or groups).values(), key=len, default=[])


def missing_attrs(order: Sequence[str | None]) -> dict[str, str]:
    """Record the elements that an instrument did not measure, in the spelling of its file."""
    present = [(place, name) for place, name in enumerate(order) if name]
    place, example = present[0]
    element = _elements.parse(example)
    assert element
    base = element.row - place // 4
    missing = [_elements.spell_like(example, k, base) for k in range(1, 16) if order[k] is None]
    return {MISSING: " ".join("".join(name.split()) for name in missing)} if missing else {}


def warn_unless_normalized(others: Iterable[np.ndarray], where: str) -> None:
    """An absent first element is 1 by convention. Where the others dwarf that, it was more likely lost."""
    finite = [np.abs(values[np.isfinite(values)].astype(float)) for values in map(np.asarray, others)]
    typical = max((float(np.median(values)) for values in finite if values.size), default=0)
    if typical > 2:
        warnings.warn(
            f"The first element is absent from {where} and is taken as 1, but others are around "
            f"{typical:.3g}. Add it, unless the matrices are divided by it.",
            stacklevel=2,
        )
