"""Eigenvalues and eigenvectors of small Hermitian matrices by Jacobi rotations, with the same steps in every lane.

Each rotation makes one off-diagonal entry zero. A "sweep" applies one rotation for each such entry.
"""

from collections.abc import Callable
from functools import reduce
from itertools import combinations
from operator import or_
from typing import NamedTuple

from xr_mueller._engine import Lanes, Mask, iterate, sqrt, where
from xr_mueller._math.algebra import (
    UPPER_INDICES,
    Complex,
    Hermitian,
    Matrix,
    Real,
    add,
    flatten,
    join_complex,
    norm2,
    scale_by,
    split_complex,
    to_rows,
)

# The entries in the order of a sweep. The two rotations of each pair are independent. Both are computed before
# either is applied, so that the processor overlaps their square roots. The first pair removes the entries that are
# largest for a matrix near the identity or a mirror.
_SWEEP_ORDER = [((0, 3), (1, 2)), ((0, 2), (1, 3)), ((0, 1), (2, 3))]
_MAX_SWEEPS = 30
_JACOBI_TOLERANCE = 1e-14
_SORTING_NETWORK = [(0, 1), (2, 3), (0, 2), (1, 3), (1, 2)]

Eigenvectors = list[list[Complex]]


class _Rotation(NamedTuple):
    """A rotation that makes the entry (p, q) zero."""

    cos: Lanes
    sin_over_entry: Lanes  # multiplied by the entry, which may be complex, this gives the sine
    shift: Lanes  # is subtracted from the diagonal entry p, and added to the diagonal entry q


def diagonalise(
    h: Hermitian, *, vectors: bool = False, is_undecided: Callable[[Hermitian], Mask] | None = None
) -> tuple[Hermitian, Eigenvectors]:
    """Rotate a float64 matrix of order one until it is diagonal. Return the rotated matrix and the eigenvectors.

    The list of eigenvectors is empty unless `vectors` is set. With `is_undecided`, a lane stops as soon as that
    function returns False for its matrix.
    """

    # The state of the loop is a flat list: the sixteen numbers of the matrix, and then those of the eigenvectors.
    def unpack_vectors(state: list[Lanes]) -> Eigenvectors:
        return [list(vector) for vector in to_rows(join_complex(state[16:]), 4)]

    def sweep(state: list[Lanes]) -> list[Real]:
        h = Hermitian.from_list(state)
        u = unpack_vectors(state)
        for entries in _SWEEP_ORDER:
            rotations = [_find_rotation(h.diagonal[p], h.diagonal[q], h[p, q].abs2()) for p, q in entries]
            for (p, q), rotation in zip(entries, rotations, strict=True):
                _apply_rotation(h, u, p, q, rotation)
        return h.to_list() + split_complex(flatten(u))

    def is_unfinished(state: list[Lanes]) -> Mask:
        h = Hermitian.from_list(state)
        if is_undecided is not None:
            return (off_diagonal_norm2(h) > _JACOBI_TOLERANCE**2) & is_undecided(h)
        if vectors:
            return off_diagonal_norm2(h) > _JACOBI_TOLERANCE**2
        return _can_move_an_eigenvalue(h)

    identity = [Complex(int(i == j)) for i in range(4) for j in range(4)] if vectors else []
    state = iterate(sweep, h.to_list() + split_complex(identity), is_unfinished, _MAX_SWEEPS)
    return Hermitian.from_list(state), unpack_vectors(state)


def diagonalise_real(a: Matrix, carried: Matrix) -> tuple[list[Lanes], Matrix]:
    """Return the eigenvalues of a real symmetric 2 × 2 or 3 × 3 matrix `a` of order one, and Uᵀ · `carried`.

    The columns of U are the eigenvectors. Pass the identity as `carried` to get them as rows.
    """
    n = len(a)
    pairs = list(combinations(range(n), 2))
    # The state of the loop is a flat list: the diagonal, the entries above it, and the carried matrix.
    carried_start = n + len(pairs)

    def unpack_carried(state: list[Lanes]) -> list[Real]:
        return to_rows(state[carried_start:], len(carried[0]))

    def sweep(state: list[Lanes]) -> list[Real]:
        """Return the state after one rotation for each entry above the diagonal."""
        diagonal = state[:n]
        off: dict[tuple[int, int], Real] = dict(zip(pairs, state[n:carried_start], strict=True))
        u = unpack_carried(state)
        for p, q in pairs:
            entry = off[p, q]
            cos, sin_over_entry, shift = _find_rotation(diagonal[p], diagonal[q], entry * entry)
            diagonal[p], diagonal[q] = diagonal[p] - shift, diagonal[q] + shift
            off[p, q] = 0
            sin = entry * sin_over_entry
            u[p], u[q] = add(scale_by(u[p], cos), u[q], -sin), add(scale_by(u[q], cos), u[p], sin)
            for k in range(n):
                if k not in (p, q):
                    kp, kq = (min(k, p), max(k, p)), (min(k, q), max(k, q))
                    off[kp], off[kq] = off[kp] * cos - off[kq] * sin, off[kq] * cos + off[kp] * sin
        return [*diagonal, *off.values(), *flatten(u)]

    def is_unfinished(state: list[Lanes]) -> Mask:
        return norm2(state[n:carried_start]) > _JACOBI_TOLERANCE**2

    state = sweep([*(a[k][k] for k in range(n)), *(a[p][q] for p, q in pairs), *flatten(carried)])
    if n > 2:  # one rotation diagonalises a 2 × 2 matrix
        state = iterate(sweep, state, is_unfinished, _MAX_SWEEPS)
    return state[:n], unpack_carried(state)


def sort_descending(
    values: list[Lanes], vectors: Eigenvectors | None = None
) -> tuple[list[Lanes], Eigenvectors]:
    """Sort four eigenvalues, largest first, and their vectors with them."""
    items = [[value] for value in values]
    for item, vector in zip(items, vectors or [], strict=False):
        item.extend(split_complex(vector))
    for i, j in _SORTING_NETWORK:
        swap = items[i][0] < items[j][0]
        items[i], items[j] = where(swap, items[j], items[i]), where(swap, items[i], items[j])
    return [item[0] for item in items], [join_complex(item[1:]) for item in items]


def off_diagonal_norm2(h: Hermitian) -> Lanes:
    """Return Σ |h_ij|² over i ≠ j. No eigenvalue is further from its diagonal entry than the square root of this."""
    reals = h.to_list()
    return 2 * (norm2(reals[4:10]) + norm2(reals[10:]))


def _can_move_an_eigenvalue(h: Hermitian) -> Mask:
    """Return where some off-diagonal entry could move an eigenvalue by more than the tolerance.

    An entry moves its two eigenvalues by its square over their gap, and at most by its own magnitude.
    """
    gaps = {(p, q): abs(h.diagonal[p] - h.diagonal[q]) + _JACOBI_TOLERANCE for p, q in UPPER_INDICES}
    return reduce(or_, [h[index].abs2() > _JACOBI_TOLERANCE * gap for index, gap in gaps.items()])


def _find_rotation(h_pp: Lanes, h_qq: Lanes, h_pq_abs2: Lanes) -> _Rotation:
    """Return the smaller of the two rotations that make the entry (p, q) zero."""
    half_gap = (h_qq - h_pp) / 2
    radius = sqrt(h_pq_abs2 + half_gap * half_gap)
    # The tiny term gives the identity, and not 0 / 0, where both the gap and the entry are zero.
    adjacent = radius + (abs(half_gap) + 1e-100)
    inverse_hypotenuse = 1 / sqrt(h_pq_abs2 + adjacent * adjacent)
    is_negative = half_gap < 0
    return _Rotation(
        cos=adjacent * inverse_hypotenuse,
        sin_over_entry=where(is_negative, -inverse_hypotenuse, inverse_hypotenuse),
        shift=where(is_negative, -radius, radius) - half_gap,
    )


def _apply_rotation(h: Hermitian, u: Eigenvectors, p: int, q: int, rotation: _Rotation) -> None:
    """Rotate the matrix `h` and the eigenvectors `u`, if there are any, in place. This makes h[p, q] zero."""
    cos = rotation.cos
    sin = h[p, q] * rotation.sin_over_entry
    h.diagonal[p], h.diagonal[q] = h.diagonal[p] - rotation.shift, h.diagonal[q] + rotation.shift
    h[p, q] = Complex(0)

    def rotate(a: Complex, b: Complex) -> tuple[Complex, Complex]:
        """Return a cos − b conj(sin), and b cos + a sin."""
        return (a * cos).add_product(Complex(-sin.re, sin.im), b), (b * cos).add_product(sin, a)

    for k in range(4):
        if k not in (p, q):
            h[k, p], h[k, q] = rotate(h[k, p], h[k, q])
        if u:
            u[p][k], u[q][k] = rotate(u[p][k], u[q][k])
