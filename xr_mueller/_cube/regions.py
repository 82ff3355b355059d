"""What to count by: dimensions, and labels that put each matrix in a region."""

import math
from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xr_mueller._cube.align import aligned
from xr_mueller._cube.declare import Input
from xr_mueller._cube.kinds import check_runnable, indexable, is_chunked, plain
from xr_mueller._cube.labelled import Cube
from xr_mueller._errors import MuellerError, listing

MOST_REGIONS = 2**18


class Regions(NamedTuple):
    """`codes` are the place of each matrix's label among the sorted `labels`, or −1 if it has none."""

    name: Hashable
    labels: np.ndarray
    attrs: dict[Any, Any]
    codes: xr.Variable


def groupings(by: Any, cube: Cube, dims: tuple[Hashable, ...]) -> list[Any]:
    """One of the `dims` of the verdicts, or Regions, for each thing that `by` lists."""
    found: dict[Hashable, Any] = {}
    grouping: Any
    for each in [] if by is None else by if isinstance(by, list | tuple) else [by]:
        if isinstance(each, xr.DataArray):
            name, grouping = each.name, _given(each, cube)
        elif not isinstance(each, Hashable):
            raise MuellerError(
                "The labels to count by have no dimension names. "
                'Name them: xr.DataArray(labels, dims=("y", "x"), name="region").'
            )
        elif each in dims:
            name = grouping = each
        elif (variable := cube.label(each)) is not None:
            name, grouping = each, regions_of(each, variable.to_base_variable())
        else:
            choices = [*dims, *(key for key in cube.label_names() if key not in dims)]
            cure = f"Choose among {listing(choices)}" if choices else "There is one matrix, so leave it out"
            raise MuellerError(
                f"Cannot count by {listing([each])}: the pixels have no such dimension or labels. {cure}."
            )
        if name in found and isinstance(each, xr.DataArray):
            raise MuellerError(f"Two things to count by are called {name!r}. Rename one: labels.rename(...).")
        found[name] = grouping
    _limit(math.prod(len(each.labels) for each in found.values() if isinstance(each, Regions)), found)
    return list(found.values())


def _given(labels: xr.DataArray, cube: Cube) -> Regions:
    if labels.name is None:
        raise MuellerError('The labels to count by have no name. Give one: labels.rename("region").')
    regions = regions_of(labels.name, labels.variable.to_base_variable())
    codes = xr.DataArray(regions.codes, labels.coords)
    return regions._replace(codes=aligned(codes, Input("by"), cube, may_add_dims=False))


def regions_of(name: Hashable, variable: xr.Variable) -> Regions:
    """Lazy labels are read once here, since their number is the shape of the result."""
    check_runnable(data := plain(variable.data), repr(name))
    if is_chunked(data):
        import dask
        import dask.array as da

        blocks = (data := da.asarray(data)).to_delayed().flat
        found = np.concatenate(dask.compute(*(dask.delayed(_distinct)(block, name) for block in blocks)))
    else:
        found = data = np.asarray(data)
    try:
        labels = np.sort(_distinct(found, name))
    except TypeError:
        raise MuellerError(f"The labels {name!r} are of mixed kinds. Convert them: .astype(str).") from None
    encode = partial(_codes, labels)
    codes = data.map_blocks(encode, meta=np.empty(0, np.intp)) if is_chunked(data) else encode(data)
    attrs = {key: value for key, value in variable.attrs.items() if key != "grid_mapping"}
    return Regions(name, labels, attrs, xr.Variable(variable.dims, codes))


def _distinct(labels: np.ndarray, name: Hashable) -> np.ndarray:
    labels = indexable(labels)
    found = pd.unique(labels.ravel())
    _limit(len(found := np.asarray(found[~pd.isna(found)], labels.dtype)), [name])
    return found


def _codes(known: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return pd.Index(known).get_indexer(pd.Index(indexable(labels).ravel())).reshape(np.shape(labels))


def _limit(count: int, names: Any) -> None:
    if count > MOST_REGIONS:
        raise MuellerError(
            f"Counting by {listing(names)} makes more than {MOST_REGIONS:,} regions. "
            "Put the values in classes first, with np.digitize or round."
        )
