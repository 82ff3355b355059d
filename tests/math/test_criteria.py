"""The formulas are plain arithmetic, so they are proved on symbols and checked on fractions."""

from fractions import Fraction

import numpy as np
import pytest
import sympy
from sympy.polys.matrices import DomainMatrix

from tests import oracle
from xr_mueller._math import criteria
from xr_mueller._math.coherency import four_h, mueller_from_h
from xr_mueller._math.eigen_cubic import pfaffian, rotation_generator

RING, *M = sympy.ring([f"m{i}{j}" for i in range(4) for j in range(4)], sympy.QQ_I)
I = RING(sympy.I)  # noqa: E741


@pytest.fixture(scope="module")
def h():
    """H by its definition, as polynomials in the sixteen elements."""

    def entry(a, b):
        weights = oracle.BASIS[:, :, a, b].ravel()
        return sum(m * (int(w.real) + int(w.imag) * I) for m, w in zip(M, weights, strict=True)) / 4

    return DomainMatrix([[entry(a, b) for b in range(4)] for a in range(4)], (4, 4), RING.to_domain())


def coefficients(h):
    return [(-1) ** k * c for k, c in enumerate(h.charpoly())][1:]


def test_coherency_matrix_and_back(h):
    ours = four_h(M)
    assert [[ours[a, b].re + I * ours[a, b].im for b in range(4)] for a in range(4)] == (
        h * RING(4)
    ).to_list()
    assert mueller_from_h(ours) == [4 * m for m in M]


def test_traces(h):
    assert criteria.traces(M) == [sum((h**k).diagonal()) for k in (1, 2, 3, 4)]


def test_pauli(h):
    assert criteria.pauli(M) == coefficients(h)


def test_charpoly(h):
    assert criteria.charpoly(M) == [4**k * e for k, e in enumerate(coefficients(h), 1)]


def test_sylvester(h):
    assert criteria.sylvester(M) == [4**k * coefficients(h[:k, :k])[-1] for k in (1, 2, 3, 4)]


def test_the_rates_give_the_eigenvalues(h):
    """The polynomial with the roots a + b + c, a − b − c, b − a − c and c − a − b is that of 4 H − m00."""
    a = DomainMatrix([[RING(x) for x in row] for row in rotation_generator(M)], (6, 6), RING.to_domain())
    _, squares, _, products, _, determinant = coefficients(a)
    assert pfaffian(M) ** 2 == determinant
    centred = h * RING(4) - DomainMatrix.eye(4, RING.to_domain()).to_dense() * M[0]
    assert coefficients(centred) == [0, -2 * squares, 8 * pfaffian(M), squares**2 - 4 * products]


def test_cholesky_pivots_are_ratios_of_the_minors():
    for m in oracle.mixed(20):
        exact = [Fraction(x) for x in m.ravel()]
        *first, last = criteria.cholesky(exact)
        assert list(np.cumprod([*first, last / first[2]])) == criteria.sylvester(exact)


@pytest.mark.parametrize("formula", [criteria.sylvester, criteria.charpoly, criteria.pauli])
@pytest.mark.parametrize(("kind", "most"), [(np.float64, 1e-9), (np.float32, 0.06)])
def test_error_bounds_hold_and_are_small(formula, kind, most, rng):
    bounds = criteria.error_bounds(formula, 2, float(np.finfo(kind).eps))
    worst = np.zeros(4)
    for others in rng.uniform(-2, 2, (100, 15)):
        rounded, exact = formula([*map(kind, [1, *others])]), formula([*map(Fraction, [1, *others])])
        assert {type(value) for value in rounded} == {kind}
        errors = [float(abs(Fraction(float(a)) - b)) for a, b in zip(rounded, exact, strict=True)]
        worst = np.maximum(worst, errors)
    assert worst[-1] > 0
    assert (worst <= bounds).all()
    assert max(bounds) < most
