"""What has come of each of several sources."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from xr_mueller._cube.counting import FIGURES
from xr_mueller._ops.estimate_noise import NOISE

WRITTEN, UNCHANGED, FAILED = "written", "unchanged", "failed"


@dataclass
class Outcome:
    """`counts` are the numbers that its run has returned."""

    source: str
    target: str
    result: str
    counts: dict[str, Any] = field(default_factory=dict)
    error: str = ""


def as_dataset(outcomes: Sequence[Outcome]) -> xr.Dataset:
    """The counts along a dimension `source`. One that has failed counts nothing."""
    ds = xr.Dataset(coords={"source": [each.source for each in outcomes]})
    for name in dict.fromkeys([*FIGURES, *(name for each in outcomes for name in each.counts)]):
        blank = np.nan if name in ("nonphysical_fraction", NOISE.name) else 0
        values = [blank if (value := each.counts.get(name)) is None else value for each in outcomes]
        ds[name] = "source", values, {"long_name": FIGURES.get(name, name), "units": "1"}
    return ds.assign(
        {
            name: ("source", [getattr(each, name) for each in outcomes])
            for name in ("target", "result", "error")
        }
    )
