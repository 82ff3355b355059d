"""The verdict and the filtered or repaired matrix from one test, for `filter_store`."""

from typing import Any, Literal

from xr_mueller._core.counts import FLAGS, VERDICTS, flag_output
from xr_mueller._core.operation import TESTED, Output, operation
from xr_mueller._engine import Lanes, Loaded, Pace, where
from xr_mueller._math.realizability import DEFAULT_METHOD, REPAIRED, Method, flags, pace_of, physical
from xr_mueller._ops.filter import FILTERED
from xr_mueller._ops.repair import MENDED, Repair, mended, pace_of_repair


def _outputs(repair: str, **_: Any) -> tuple[Output, ...]:
    return (FILTERED, flag_output(VERDICTS)) if repair == "none" else (MENDED, flag_output(list(FLAGS)))


def _pace(method: Method, repair: str, partial: bool, **_: Any) -> Pace:
    pace = pace_of(method, partial)
    return pace if repair == "none" or pace.heavy else pace_of_repair(repair)


@operation(_outputs, TESTED, _pace)
def screen(
    m: Loaded,
    tol: Lanes,
    *,
    method: Method = DEFAULT_METHOD,
    repair: Literal["none", Repair] = "none",
    normalised: bool = False,
    partial: bool = False,
) -> list[Any]:
    passed = physical(m, tol, method, partial)
    status = flags(m, tol, passed, partial)
    if repair == "none":
        return [m.blanked(~passed), status]
    new, replaced = mended(m, tol, passed, repair, normalised)
    return [new, where(replaced, REPAIRED, status)]
