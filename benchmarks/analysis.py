"""Filter, repair and decompositions on one core."""

from collections.abc import Iterator

import xr_mueller
from benchmarks import cubes
from benchmarks.measure import Row, best_times, in_new_process, speed_up

_FIRST_CALLS = """
import itertools, json, time, numpy, xr_mueller
from xr_mueller._cube.declare import MATRIX
from xr_mueller._cube.calling import apply
from xr_mueller._ops import operations
times = []
for op in sorted(operations().values(), key=lambda op: op.name != "lu_chipman"):
    for values in itertools.product(*(choices or (True, False) for choices in op.options.values())):
        if op.inputs[0] is MATRIX:
            start, others = time.perf_counter(), [1e-6] * (len(op.inputs) - 1)
            apply(op, numpy.eye(4, dtype="float32"), *others, **dict(zip(op.options, values)))
            times.append([time.perf_counter() - start, op.name])
print(json.dumps(max(times)))
"""


def _rows() -> Iterator[Row]:
    m = cubes.tissue("float64")[4]
    bad, frame = cubes.nonphysical(m), cubes.packed(m).mueller
    for name in ("eigenvalues", "purity"):
        what = f"`{name}`, speed-up on numpy `einsum` + `eigvalsh`"
        yield speed_up(what, lambda: cubes.numpy_eigenvalues(m), getattr(frame, name), 30)
    what = "`repair`, all nonphysical, speed-up on numpy `eigh`"
    yield speed_up(what, lambda: cubes.numpy_repair(bad), cubes.packed(bad).mueller.repair, 20)
    yield speed_up(
        "`lu_chipman`, speed-up on muellerkit", lambda: cubes.muellerkit_lu_chipman(m), frame.lu_chipman, 50
    )

    for dtype in ("float64", "float32"):
        m = cubes.tissue(dtype)
        for name, obj in cubes.layouts(m).items():
            copy, t = best_times(m.copy, obj.mueller.filter)
            yield Row(
                f"`filter`, {dtype}, {name}, against `copy()`",
                t / copy,
                at_most=1.3,
                detail=f"{1e3 * t:.0f} ms",
            )
        clean = cubes.packed(xr_mueller.repair(m)).mueller
        filtered, repaired = best_times(clean.filter, clean.repair, rounds=15)
        yield Row(
            f"`repair`, {dtype}, all physical, against `filter`",
            repaired / filtered,
            at_most=1.05,
            detail="1, within the noise of timing",
        )

    seconds, name = in_new_process(_FIRST_CALLS)
    yield Row(
        "The slowest first call, without the cache",
        seconds,
        "s",
        at_most=6,
        detail=f"`{name}`, with the import of numba",
    )


def rows() -> Iterator[Row]:
    with xr_mueller.set_options(threads=1):
        yield from _rows()
