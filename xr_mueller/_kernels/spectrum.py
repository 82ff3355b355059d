"""What follows from the eigenvalues of H: margin, Cloude's decomposition, purity."""

import math
from typing import NamedTuple

from xr_mueller._kernels.algebra import Complex, dot, flat, scaled
from xr_mueller._kernels.coherency import four_h, mixture
from xr_mueller._kernels.elementary import log
from xr_mueller._kernels.jacobi import descending, diagonalise
from xr_mueller._kernels.verdict import SLACK, has_data, physical
from xr_mueller._lanes import Lanes, Loaded, largest_magnitude, maximum, minimum, sqrt, when, where


class Spectrum(NamedTuple):
    """Eigenvalues of H in no order, and m00, both in multiples of `unit`. NaN where there is no data."""

    values: list[Lanes]
    vectors: list[list[Complex]]
    m00: Lanes
    unit: Lanes


def spectrum(m: list[Lanes], *, vectors: bool = False) -> Spectrum:
    largest = largest_magnitude(m).wide()
    unit = where(has_data(largest), largest.binade(), math.nan)
    m = scaled([value.wide() for value in m], 1 / unit)
    h, u = diagonalise(four_h(m), vectors=vectors)
    return Spectrum(scaled(h.diagonal, 1 / 4), u, m[0], unit)


def eigenvalues(m: list[Lanes]) -> list[Lanes]:
    s = spectrum(m)
    return scaled(descending(s.values)[0], s.unit)


def margin(m: list[Lanes]) -> Lanes:
    """Over the magnitude of m00, so that a negative intensity does not come out positive."""
    s = spectrum(m)
    return minimum(*s.values) / abs(s.m00)


def cloude(m: list[Lanes]) -> tuple[list[Lanes], list[Lanes]]:
    """The weights, and the sixty-four elements of the four pure components."""
    s = spectrum(m, vectors=True)
    values, vectors = descending(s.values, s.vectors)
    one = where(abs(s.m00) > 0, s.m00.like(1), math.nan)
    components = [[one, *scaled(mixture([1], [u])[1:], one)] for u in vectors]
    return scaled(values, one / s.m00), flat(components)


def purity(m: Loaded, tol: Lanes) -> list[Lanes]:
    """P1, P2, P3, the depolarization index and the entropy.

    Eigenvalues that are negative within the tolerance count as zero, which keeps all five within [0, 1].
    """
    s = spectrum(m)
    values = descending(s.values)[0]
    inside = values[3] > SLACK * abs(s.m00)
    valid = when(~inside, lambda: physical(m, tol), inside)
    values = [maximum(value, 0) for value in values]
    l0, l1, l2, l3 = shares = scaled(values, where(valid, 1 / sum(values), math.nan))
    p1 = l0 - l1
    p2 = l0 + l1 - 2 * l2
    p3 = l0 + l1 + l2 - 3 * l3
    index = sqrt((2 * p1**2 + 2 / 3 * p2**2 + 1 / 3 * p3**2) / 3)
    entropy = -dot(shares, [log(maximum(share, 1e-300)) for share in shares]) / math.log(4)
    return [minimum(abs(value), 1) for value in (p1, p2, p3, index, entropy)]
