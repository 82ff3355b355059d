"""The options `sel` and `isel`: take a part of a source, before any of its chunks is read."""

from collections.abc import Collection, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from numbers import Integral, Real
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xr_mueller._core.axes import find_image_dims
from xr_mueller._core.formatting import format_label
from xr_mueller._core.grid import AxisChange, snap_to_labels, update_transform
from xr_mueller._errors import MuellerError, format_names
from xr_mueller._io.raw import SourceData

# One label or position, a slice of them, or a list of them.
Indexer: TypeAlias = Any

_LABEL_TYPES = (str, bytes, Real, date, timedelta, np.bool_, np.datetime64, np.timedelta64)
_MAX_LISTED_LABELS = 8


@dataclass(frozen=True)
class Selection:
    """What is selected along each dimension. Where a dimension has both, the labels are selected first."""

    labels: Mapping[Hashable, Indexer] = field(default_factory=dict)
    positions: Mapping[Hashable, Indexer] = field(default_factory=dict)

    @property
    def dims(self) -> list[Hashable]:
        return list(dict.fromkeys([*self.labels, *self.positions]))

    def only(self, dims: Collection[Hashable]) -> Self:
        """Return the part of the selection that lies along these dimensions."""
        return type(self)(
            {dim: indexer for dim, indexer in self.labels.items() if dim in dims},
            {dim: indexer for dim, indexer in self.positions.items() if dim in dims},
        )

    def without(self, dims: Collection[Hashable]) -> Self:
        return self.only([dim for dim in self.dims if dim not in dims])

    def apply(self, data: SourceData, *, keep_dims: bool = False) -> SourceData:
        """Return the selected part. Raise if a dimension or a label is unknown, or if nothing is selected.

        As in xarray, a single label takes its dimension away, unless `keep_dims` is set.
        """
        if not self.dims:
            return data
        source = data.ds
        changes = {}
        for dim in self.dims:
            if dim not in data.ds.dims:
                raise MuellerError(
                    f"Cannot select along {dim!r}: the source has no such dimension. "
                    f"Choose among {format_names(data.ds.dims) or 'none'}."
                )
            positions = self._find_positions(data.ds, dim)
            data = data.isel(dim, _to_simplest_indexer(np.atleast_1d(positions) if keep_dims else positions))
            changes[dim] = _describe_change(np.atleast_1d(positions))
        ds = _update_map(source, data.ds, changes).copy()
        ds.set_close(source.close)
        return replace(data, ds=ds)

    def _find_positions(self, ds: xr.Dataset, dim: Hashable) -> np.ndarray:
        positions = np.arange(ds.sizes[dim])
        if dim in self.labels:
            positions = _select_labels(positions, ds, dim, self.labels[dim])
        if dim in self.positions:
            positions = _select_positions(positions, dim, self.positions[dim])
        return positions


def parse_indexers(option: str, indexers: object) -> dict[Hashable, Indexer] | None:
    """Check the value of `sel` or `isel`, and return it with lists in place of arrays. Return None if it is empty."""
    if indexers is None:
        return None
    if not isinstance(indexers, Mapping):
        raise MuellerError(
            f"{option} is {indexers!r:.60}. Give it by dimension, as in {option}={{'y': slice(0, 512)}}."
        )
    is_valid = _is_label if option == "sel" else _is_position
    parsed = {}
    for dim, given in indexers.items():
        indexer = given
        if isinstance(given, xr.DataArray) and given.dims not in ((), (dim,)):
            raise MuellerError(
                f"{option} along {dim!r} lies along {format_names(given.dims)}, which would select single points. "
                "Give its values as a list, or select with xarray and pass the Dataset."
            )
        if isinstance(given, xr.DataArray | np.ndarray | pd.Index | range | tuple):
            values = np.asarray(given)
            indexer = values[()] if values.ndim == 0 else list(values)
        if isinstance(indexer, slice):
            items = [item for item in (indexer.start, indexer.stop) if item is not None]
            has_valid_step = indexer.step is None or (_is_position(indexer.step) and indexer.step != 0)
        else:
            items = indexer if isinstance(indexer, list) else [indexer]
            has_valid_step = True
        is_mask = isinstance(indexer, list) and all(isinstance(item, bool | np.bool_) for item in items)
        if not (has_valid_step and (is_mask or all(map(is_valid, items)))):
            kind = "a label" if option == "sel" else "a whole number"
            text = " ".join(repr(given).split())
            raise MuellerError(
                f"{option} along {dim!r} is {text:.60}. Give {kind}, a list of them, or a slice."
            )
        parsed[dim] = indexer
    return parsed or None


def format_indexer(indexer: Indexer) -> str:
    """Return an indexer as the command line spells it. Equivalent numbers and times have one spelling.

    >>> format_indexer(slice(500.0, None)), format_indexer([1, 2.5]), format_indexer(np.datetime64("2025-03-01"))
    ('500:', '1,2.5', '2025-03-01T00:00:00')
    """
    if isinstance(indexer, slice):
        parts = [indexer.start, indexer.stop]
        if indexer.step not in (None, 1):
            parts.append(indexer.step)
        return ":".join("" if part is None else format_indexer(part) for part in parts)
    if isinstance(indexer, list):
        # A list of one label keeps its dimension, so it must not look like that label.
        return ",".join(map(format_indexer, indexer)) + ("," if len(indexer) == 1 else "")
    if isinstance(indexer, date | np.datetime64):
        return pd.Timestamp(indexer).isoformat()
    if isinstance(indexer, timedelta | np.timedelta64):
        return f"{pd.Timedelta(indexer).total_seconds()}s"
    if isinstance(indexer, float | np.floating) and indexer.is_integer():
        return str(int(indexer))
    return str(indexer)


def format_by_dim(values: Mapping[Any, Indexer]) -> str:
    """Return indexers or sizes as the command line spells them: "y=0:512,x=3"."""
    return ",".join(f"{dim}={format_indexer(value)}" for dim, value in values.items())


def _is_label(value: object) -> bool:
    return isinstance(value, _LABEL_TYPES) or hasattr(value, "calendar")


def _is_position(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool | np.timedelta64)


def _select_labels(positions: np.ndarray, ds: xr.Dataset, dim: Hashable, indexer: Indexer) -> np.ndarray:
    """Return the positions that xarray's `sel` takes. Along a dimension without labels, those are positions too."""
    failure = f"Cannot select {dim}={format_indexer(indexer)}"
    coords = {dim: ds.variables[dim]} if dim in ds.coords else {}
    try:
        lookup = xr.DataArray(positions, coords, [dim])
        if coords:
            indexer = _snap_labels(_convert_labels(indexer, ds[dim].dtype), ds[dim].values)
        selected = lookup.sel({dim: indexer}).values
    except (KeyError, IndexError, TypeError, ValueError, OverflowError) as error:
        raise MuellerError(f"{failure}: the source has no such label. {_describe_labels(ds, dim)}") from error
    if not selected.size:
        raise MuellerError(f"{failure}: no label lies in that range. {_describe_labels(ds, dim)}")
    return selected


def _convert_labels(indexer: Indexer, dtype: np.dtype) -> Indexer:
    """Return the labels as numbers or as text, to suit the coordinate. A command line cannot tell the two apart."""
    if isinstance(indexer, slice):
        return slice(
            _convert_labels(indexer.start, dtype), _convert_labels(indexer.stop, dtype), indexer.step
        )
    if isinstance(indexer, list):
        return [_convert_labels(label, dtype) for label in indexer]
    if dtype.kind in "iuf" and isinstance(indexer, str):
        with suppress(ValueError):
            return int(indexer)
        return float(indexer)
    if dtype.kind in "OTUM" and type(indexer) in (int, float):  # for dates, a number is a year
        return str(indexer)
    return indexer


def _snap_labels(indexer: Indexer, labels: np.ndarray) -> Indexer:
    """Replace each number that differs from a label only by rounding with that label."""
    if isinstance(indexer, slice):
        return slice(_snap_labels(indexer.start, labels), _snap_labels(indexer.stop, labels), indexer.step)
    numbers = np.asarray(indexer)
    if numbers.dtype.kind not in "iuf" or labels.dtype.kind != "f":
        return indexer
    return snap_to_labels(numbers.astype(float), labels).tolist()


def _describe_labels(ds: xr.Dataset, dim: Hashable) -> str:
    """Return the sentence of a message that says what can be selected."""
    if dim not in ds.coords:
        return f"It has {ds.sizes[dim]} positions without labels. Select those with isel=, or --isel."
    labels = ds[dim].values
    if len(labels) <= _MAX_LISTED_LABELS:
        return f"Choose among {format_names(map(format_label, labels)) or 'none'}, in that order."
    first, last = format_label(labels[0]), format_label(labels[-1])
    return f"Its labels run from {first} to {last}. Choose among those, in that order."


def _select_positions(positions: np.ndarray, dim: Hashable, indexer: Indexer) -> np.ndarray:
    with suppress(IndexError, OverflowError):
        selected = np.asarray(positions[indexer])
        if selected.size:
            return selected
    if not positions.ndim:
        raise MuellerError(
            f"sel takes one label of {dim!r}, which leaves nothing for isel. Give one of the two."
        )
    raise MuellerError(
        f"Cannot select the positions {dim}={format_indexer(indexer)}: that dimension has {len(positions)}. "
        f"Choose from 0 to {len(positions) - 1}."
    )


def _describe_change(positions: np.ndarray) -> AxisChange | None:
    """Return the pixels whose centres are at these positions, or None if they are not evenly spaced."""
    steps = set(np.diff(positions).tolist()) or {1}
    step = steps.pop()
    return None if steps or not step else AxisChange(int(positions[0]) + 0.5 - step / 2, step)


def _update_map(
    source: xr.Dataset, part: xr.Dataset, changes: Mapping[Hashable, AxisChange | None]
) -> xr.Dataset:
    """Return the selected part with its own transform, if it is a map."""
    image_dims = find_image_dims(source, part.dims)
    images = [variable for variable in source.variables.values() if set(image_dims) <= set(variable.dims)]
    return update_transform(source, part, images[0], image_dims, changes) if image_dims and images else part


def _to_simplest_indexer(positions: np.ndarray) -> int | slice | np.ndarray:
    """Return evenly spaced positions as a slice, which every reader reads best."""
    if not positions.ndim:
        return int(positions)
    steps = set(np.diff(positions).tolist()) or {1}
    step = steps.pop()
    if steps or step <= 0:
        return positions
    return slice(int(positions[0]), int(positions[-1]) + 1, step)
