"""Filter, repair and decompositions on one core."""

from collections.abc import Iterator
from functools import partial

import xr_mueller
from benchmarks import cubes
from benchmarks.measure import Row, best_times, in_new_process, speed_up

_FIRST_CALLS = """
import itertools, json, time, numpy, xr_mueller
from xr_mueller._core.operation import MATRIX_AND_TOL_INPUTS, MATRIX_INPUT
from xr_mueller._core.apply import apply
from xr_mueller._ops import operations
times, smaller = [], {"eigenvalues", "sylvester", "charpoly", "clip"}  # than another choice
for op in sorted(operations().values(), key=lambda op: op.name != "lu_chipman"):
    for values in itertools.product(*(choices or (True, False) for choices in op.options.values())):
        options = dict(zip(op.options, values))
        is_largest = not smaller & {*values} and not options.get("normalised")
        if is_largest and op.inputs in ((MATRIX_INPUT,), MATRIX_AND_TOL_INPUTS):
            start, others = time.perf_counter(), [1e-6] * (len(op.inputs) - 1)
            apply(op, numpy.eye(4, dtype="float32"), *others, **options)
            times.append([time.perf_counter() - start, op.name])
print(json.dumps(max(times)))
"""


def _decompositions() -> Iterator[Row]:
    m = cubes.tissue("float64")[4]
    bad, frame = cubes.nonphysical(m), cubes.packed(m).mueller
    for name in ("eigenvalues", "purity"):
        what = f"`{name}`, speed-up on numpy `einsum` + `eigvalsh`"
        yield speed_up(
            what, lambda: cubes.numpy_eigenvalues(m), getattr(frame, name), 30, name == "eigenvalues"
        )
    what = "`repair`, all nonphysical, speed-up on numpy `eigh`"
    yield speed_up(what, lambda: cubes.numpy_repair(bad), cubes.packed(bad).mueller.repair, 20, lead=True)
    what = "`lu_chipman`, speed-up on muellerkit"
    yield speed_up(what, lambda: cubes.muellerkit_lu_chipman(m), frame.lu_chipman, 50, lead=True)

    paired = cubes.packed(m * [1, 1, 0.01, 0.01]).mueller
    usual, t = best_times(frame.eigenvalues, paired.eigenvalues)
    yield Row(
        "`eigenvalues` in two close pairs, against tissue", t / usual, detail="they take Jacobi's rotations"
    )

    for name in ("eigenvalues", "lu_chipman"):
        calls = (getattr(cubes.packed(m.astype(dtype)).mueller, name) for dtype in ("float32", "float64"))
        single, double = best_times(*calls, rounds=20)
        detail = f"{1e3 * single:.1f} ms against {1e3 * double:.1f} ms"
        yield Row(f"`{name}`, float32 against float64", single / double, at_most=0.6, detail=detail)


def _copies(dtype: str) -> Iterator[Row]:
    m = cubes.tissue(dtype)
    cases = {f"{count} frame{'s' * (count > 1)}": cubes.packed(m[:count]) for count in (1, 3, 10)}
    cases |= {f"10 frames, {name}": obj for name, obj in cubes.layouts(m).items() if name != "packed"}
    for name, obj in cases.items():
        count = obj.sizes["wavelength"]
        copy, t = best_times(m[:count].copy, obj.mueller.filter, rounds=10 + 50 // count)
        what, lead = f"`filter`, {dtype}, {name}, against `copy()`", (dtype, name) == ("float64", "10 frames")
        yield Row(what, t / copy, at_most=1.3, detail=f"{1e3 * t:.0f} ms", lead=lead)
    copy, t = best_times(m[0].copy, partial(xr_mueller.filter, m[0]), rounds=60)
    yield Row(
        f"`filter`, {dtype}, 1 frame, against `copy()`, without the accessor", t / copy, detail="on numpy"
    )
    for name, data, limit in (("of tissue", m, 1.3), ("of what is physical", xr_mueller.repair(m), 1.05)):
        cube = cubes.packed(data).mueller
        filtered, repaired = best_times(cube.filter, cube.repair, rounds=25)
        yield Row(f"`repair` {name}, {dtype}, against `filter`", repaired / filtered, at_most=limit)


def _rows() -> Iterator[Row]:
    yield from _decompositions()
    yield from _copies("float64")
    yield from _copies("float32")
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
