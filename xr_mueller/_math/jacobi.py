"""Eigenvalues and eigenvectors of small Hermitian matrices by Jacobi rotations, the same steps in every lane."""

from collections.abc import Callable
from functools import reduce
from itertools import combinations
from operator import or_
from typing import Any

from xr_mueller._engine import Lanes, Mask, iterate, sqrt, where
from xr_mueller._math.algebra import (
    UPPER,
    Complex,
    Hermitian,
    Matrix,
    add,
    flat,
    norm2,
    pair,
    rows,
    scaled,
    split,
)

# The two rotations of each pair are independent. Both are found first, so that their square roots overlap.
# The first pair takes out what is largest near the identity or a mirror.
_SWEEP = [((0, 3), (1, 2)), ((0, 2), (1, 3)), ((0, 1), (2, 3))]
_MOST_SWEEPS = 30
_SORTING_NETWORK = [(0, 1), (2, 3), (0, 2), (1, 3), (1, 2)]
_NEGLIGIBLE = 1e-14


def off_diagonal2(h: Hermitian) -> Lanes:
    """No eigenvalue is further from its diagonal entry than the square root of this."""
    reals = h.reals()
    return 2 * (norm2(reals[4:10]) + norm2(reals[10:]))


def diagonalise(
    h: Hermitian, *, vectors: bool = False, unsettled: Callable[[Hermitian], Mask] | None = None
) -> tuple[Hermitian, list[list[Complex]]]:
    """Rotate a matrix of doubles of order one until it is diagonal, or no longer `unsettled`."""

    def sweep(state: list[Lanes]) -> list[Any]:
        h, u = Hermitian.of_reals(state), _unpacked(state)
        for both in _SWEEP:
            rotations = {(p, q): _rotation(h.diagonal[p], h.diagonal[q], h[p, q].abs2()) for p, q in both}
            for (p, q), rotation in rotations.items():
                _rotate(h, u, p, q, rotation)
        return h.reals() + split(flat(u))

    def unfinished(state: list[Lanes]) -> Mask:
        h = Hermitian.of_reals(state)
        if unsettled:
            return (off_diagonal2(h) > _NEGLIGIBLE**2) & unsettled(h)
        return off_diagonal2(h) > _NEGLIGIBLE**2 if vectors else _moves_an_eigenvalue(h)

    identity = [Complex(int(i == j)) for i in range(4) for j in range(4)] if vectors else []
    state = iterate(sweep, h.reals() + split(identity), unfinished, _MOST_SWEEPS)
    return Hermitian.of_reals(state), _unpacked(state)


def _moves_an_eigenvalue(h: Hermitian) -> Mask:
    """A coupling moves its two eigenvalues by its square over their gap, and by itself at most."""
    gaps = [abs(h.diagonal[p] - h.diagonal[q]) + _NEGLIGIBLE for p, q in UPPER]
    return reduce(or_, [h[index].abs2() > _NEGLIGIBLE * gap for index, gap in zip(UPPER, gaps, strict=True)])


def _unpacked(state: list[Lanes]) -> list[list[Complex]]:
    return [list(vector) for vector in rows(pair(state[16:]), 4)]


def _rotation(first: Lanes, second: Lanes, coupling: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """The smaller of the two that uncouple two diagonal entries, from the square of their `coupling`.

    Gives its cosine, its sine over the coupling, and what the second entry gains from the first.
    """
    half_gap = (second - first) / 2
    radius = sqrt(coupling + half_gap * half_gap)
    # The last term makes this the identity, not 0 / 0, when there is neither a gap nor a coupling.
    adjacent = radius + (abs(half_gap) + 1e-100)
    inverse = 1 / sqrt(coupling + adjacent * adjacent)
    falling = half_gap < 0
    return adjacent * inverse, where(falling, -inverse, inverse), where(falling, -radius, radius) - half_gap


def _rotate(h: Hermitian, u: list[list[Complex]], p: int, q: int, rotation: tuple[Lanes, ...]) -> None:
    """Make h[p, q] zero."""
    cos, ratio, shift = rotation
    sin = h[p, q] * ratio
    h.diagonal[p], h.diagonal[q], h[p, q] = h.diagonal[p] - shift, h.diagonal[q] + shift, Complex(0)

    def turn(a: Complex, b: Complex) -> tuple[Complex, Complex]:
        return (a * cos).plus(Complex(-sin.re, sin.im), b), (b * cos).plus(sin, a)

    for k in range(4):
        if k not in (p, q):
            h[k, p], h[k, q] = turn(h[k, p], h[k, q])
        if u:
            u[p][k], u[q][k] = turn(u[p][k], u[q][k])


def diagonalise_real(a: Matrix, carried: Matrix) -> tuple[list[Lanes], Matrix]:
    """The eigenvalues of a symmetric 2 × 2 or 3 × 3 matrix of order one, and Uᵀ · `carried`, for its vectors U."""
    n, pairs = len(a), list(combinations(range(len(a)), 2))
    start = n + len(pairs)

    def sweep(state: list[Lanes]) -> list[Any]:
        diagonal, u = state[:n], rows(state[start:], len(carried[0]))
        off: dict[Any, Any] = dict(zip(map(frozenset, pairs), state[n:start], strict=True))
        for p, q in pairs:
            coupling = off[pq := frozenset((p, q))]
            cos, ratio, shift = _rotation(diagonal[p], diagonal[q], coupling * coupling)
            diagonal[p], diagonal[q], off[pq] = diagonal[p] - shift, diagonal[q] + shift, 0
            sin = coupling * ratio
            u[p], u[q] = add(scaled(u[p], cos), u[q], -sin), add(scaled(u[q], cos), u[p], sin)
            for k in set(range(n)) - pq:
                kp, kq = frozenset((k, p)), frozenset((k, q))
                off[kp], off[kq] = off[kp] * cos - off[kq] * sin, off[kq] * cos + off[kp] * sin
        return [*diagonal, *off.values(), *flat(u)]

    state = sweep([*(a[k][k] for k in range(n)), *(a[p][q] for p, q in pairs), *flat(carried)])
    if n > 2:
        state = iterate(sweep, state, lambda state: norm2(state[n:start]) > _NEGLIGIBLE**2, _MOST_SWEEPS)
    return state[:n], rows(state[start:], len(carried[0]))


def descending(
    values: list[Lanes], vectors: list[list[Complex]] | None = None
) -> tuple[list[Lanes], list[list[Complex]]]:
    """Sort four eigenvalues, largest first, and their vectors with them."""
    items = [[value, *(split(vectors[k]) if vectors else [])] for k, value in enumerate(values)]
    for i, j in _SORTING_NETWORK:
        swap = items[i][0] < items[j][0]
        items[i], items[j] = where(swap, items[j], items[i]), where(swap, items[i], items[j])
    return [item[0] for item in items], [pair(item[1:]) for item in items]
