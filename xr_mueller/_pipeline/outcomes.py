"""What has come of each of several sources."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xr_mueller._core.counts import FIGURES
from xr_mueller._errors import hidden, told
from xr_mueller._ops.noise import NOISE
from xr_mueller._pipeline.machines import Runner

WRITTEN, UNCHANGED, FAILED = "written", "unchanged", "failed"
Done = TypeVar("Done")


@dataclass
class Outcome:
    """`counts` are the numbers that its run has returned."""

    source: str
    target: str
    result: str
    counts: dict[str, Any] = field(default_factory=dict)
    error: str = ""


def attempts(
    names: Iterable[str], work: Callable[[str, Runner], Done], runner: Runner
) -> Iterator[tuple[str, Done | None, str]]:
    """Each name without its secrets, with what `work` gives for it, or with None and the error."""
    with runner.kept() as runner:
        for name in names:
            try:
                done, error = work(name, runner), ""
            except Exception as cause:
                done, error = None, told(cause)
            yield hidden(name), done, error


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
