"""Write reports in the layout of MSTM 4: lines of words and of numbers by turns, and tables of ratios."""

import numpy as np

ANGLES = np.arange(0.0, 181, 30)
SIX = ["11", "12", "22", "33", "34", "44"]
SIXTEEN = [f"{i}{j}" for j in "1234" for i in "1234"]  # column by column
STARS = "*" * 52


def mirror_symmetric(seed=0):
    """A physical matrix for each angle, with a first element that falls from 40 to 0.05."""
    rng = np.random.default_rng(seed)
    s12, s22, s33, s34, s44 = rng.normal([0, 0.7, 0.5, 0, 0.4], 0.01, (len(ANGLES), 5)).T
    zero, one = np.zeros(len(ANGLES)), np.ones(len(ANGLES))
    rows = [[one, s12, zero, zero], [s12, s22, zero, zero], [zero, zero, s33, s34], [zero, zero, -s34, s44]]
    return np.moveaxis(rows * np.geomspace(40, 0.05, len(ANGLES)), -1, 0)


def rows_of(m, places, *, ratios=False, directions=None):
    """The lines of a table with those elements. With `ratios`, all but the first are divided by the first."""
    values = np.stack([m[:, int(place[-2]) - 1, int(place[-1]) - 1] for place in places], axis=1)
    if ratios:
        values[:, 1:] /= values[:, :1]
    starts = directions or [f"{angle:8.2f}" for angle in ANGLES]
    return [start + "".join(f"{x:12.4E}" for x in row) for start, row in zip(starts, values, strict=True)]


def table(m, places=SIX, *, sized=False):
    size = [" number directions, number SM elements:", f"{len(m):6d}{len(places):6d}"] if sized else []
    header = "   theta" + "".join(f"     {place}     " for place in places)
    return [*size, header, *rows_of(m, places, ratios=True)]


def coefficients(last=("22p", "22m")):
    header = "    n" + "".join(f"{name:>14}" for name in ("11", "44", "12", "34", *last))
    rows = [f"{n:5d}" + "".join(f"{0.1 * n - 0.03 * k:14.6E}" for k in range(6)) for n in range(5)]
    return [" orientation averaged scattering matrix expansion coefficients", header, *rows]


def run(number, *results):
    return [
        STARS,
        f" input variables for run {number:5d}",
        " number spheres",
        "      2",
        " length, ref index scale factors",
        "  1.0000000E+00  1.0000000E+00  0.0000000E+00",
        "   sphere    host   layer radius     x       y       z           ref indx",
        "       1       0       0   1.000   0.000   0.000  -1.000  1.5000E+00  1.0000E-02",
        "       2       0       0   1.000   0.000   0.000   1.000  1.5000E+00  1.0000E-02",
        " max_iterations,solution_epsilon, mie_epsilon",
        "     10000  1.0000E-06  1.0000E-06",
        STARS,
        " calculation results for run ",
        f"{number:12d}",
        " total extinction, absorption, scattering efficiencies (unpol, par, perp incidence)",
        "  4.0000E-01  1.0000E-01  3.0000E-01" * 3,
        *results,
    ]


def report(*runs):
    start = [STARS, STARS, " mstm calculation results", " date, time:", "20240131 120000.123"]
    return [*start, *(line for number, results in enumerate(runs, 1) for line in run(number, *results))]
