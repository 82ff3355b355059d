"""Windows, conversions and products of three float32 frames, against `copy()` of those frames, on one core."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import xarray as xr

import xr_mueller
from benchmarks import cubes
from benchmarks.measure import Row, best_times


def _split_into_planes(t: np.ndarray) -> xr.Dataset:
    planes = {}
    for i, j in zip(*np.triu_indices(3), strict=True):
        name, values = f"T{i + 1}{j + 1}", t[..., i, j]
        planes |= (
            {name: values.real} if i == j else {f"{name}_real": values.real, f"{name}_imag": values.imag}
        )
    return xr.Dataset({name: (cubes.DIMS, plane.copy()) for name, plane in planes.items()})


def rows() -> Iterator[Row]:
    import cv2

    m = cubes.tissue("float32")[:3].copy()

    def measure(what: str, call: Callable[[], object], at_most: float | None = None) -> Row:
        copy, ours = best_times(m.copy, call, rounds=25)
        detail = f"{1e3 * ours:.1f} ms against {1e3 * copy:.1f} ms"
        return Row(f"{what}, against `copy()`", ours / copy, at_most=at_most, detail=detail)

    cv2.setNumThreads(1)
    with xr_mueller.set_options(threads=1):
        layouts = cubes.layouts(m)
        packed = layouts.pop("packed").mueller
        yield measure("`smooth` 5 × 5", partial(packed.smooth, y=5, x=5), 4)
        yield measure("OpenCV's `blur` 5 × 5", lambda: [cv2.blur(f.reshape(600, 700, 16), (5, 5)) for f in m])
        yield measure("`smooth` 101 × 101", partial(packed.smooth, y=101, x=101))
        yield measure("`coarsen` 2 × 2", partial(packed.coarsen, y=2, x=2), 1.5)
        for name, obj in layouts.items():
            yield measure(f"`smooth` 5 × 5, {name}", partial(obj.mueller.smooth, y=5, x=5))
            yield measure(f"`coarsen` 2 × 2, {name}", partial(obj.mueller.coarsen, y=2, x=2))

        jones, t = (
            np.ascontiguousarray(convert(m)) for convert in (xr_mueller.to_jones, xr_mueller.to_coherency)
        )
        yield measure("`from_jones`", partial(xr_mueller.from_jones, jones), 2)
        yield measure("`from_coherency` of T3", partial(xr_mueller.from_coherency, t), 2)
        planes = _split_into_planes(t)
        opened = xr_mueller.open_mueller(planes, chunks=dict.fromkeys(cubes.DIMS, -1)).mueller_matrix
        yield measure(
            "The nine planes of T3 to matrices", partial(opened.persist, scheduler="synchronous"), 2
        )
        yield measure("`product` of two cubes", partial(xr_mueller.product, m, m.copy()), 2.5)
