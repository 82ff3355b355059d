"""What a call costs before any work is done."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

import xr_mueller
from benchmarks import cubes
from benchmarks.measure import Row, best_times


def rows() -> Iterator[Row]:
    m = cubes.tissue("float32")[0, :2, :8].copy()
    layouts = cubes.layouts(m)
    labels = {"y": np.arange(2), "x": np.arange(8)}
    ours = layouts["packed"].assign_coords(labels).mueller.to_matrix().to_dataset()
    separate = layouts["sixteen variables"].assign_coords(labels)
    maps = {name: (v.dims, v.data, v.attrs) for name, v in ours.mueller.lu_chipman().items()}
    made = best_times(partial(xr.Dataset, maps, labels), rounds=5000)[0]
    yield Row(
        "`xarray.Dataset` of the results of `lu_chipman`", 1e3 * made, "ms", detail="what this machine gives"
    )
    for name in ("physical_mask", "repair", "lu_chipman"):
        function = getattr(xr_mueller, name)
        calls = (
            partial(function, m, out=function(m)),
            getattr(ours.mueller, name),
            getattr(separate.mueller, name),
        )
        plain, labelled, sixteen = (best_times(call, rounds=5000)[0] for call in calls)
        yield Row(f"Fixed cost of `{name}`, numpy with `out=`", 1e6 * plain, "µs", at_most=30)
        yield Row(f"Fixed cost of `{name}`, accessor", 1e3 * labelled, "ms", at_most=0.5)
        yield Row(f"Fixed cost of `{name}`, accessor, sixteen variables", 1e3 * sixteen, "ms", at_most=0.5)
