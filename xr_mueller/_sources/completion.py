"""What the names of the elements leave to be worked out: ratios, signs, and what follows from a symmetry."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from xr_mueller._core.names import NAMES, terms

FILLED = "filled_elements"  # the attribute that names those that were taken from a symmetry

SCATTERING = re.compile(r"(?:.*/)?[sfpz]?")  # the prefixes of scattering codes
_PAIRS = list(combinations(range(4), 2))
_BLOCKS = [(0, 1), (2, 3)]  # the pairs that a mirror-symmetric ensemble does not have zero
_SPHERE_DIAGONAL = ((5, 1, 0), (15, 1, 10))  # spheres have S22 = S11 and S44 = S33


@dataclass(frozen=True)
class Completion:
    """`scaled` are multiplied by the first element. `filled` is a factor times another element, by their places."""

    negated: tuple[int, ...]
    scaled: tuple[int, ...]
    filled: tuple[tuple[int, int, int], ...]

    @classmethod
    def of(cls, spelled: Sequence[str | None], *, symmetric: bool) -> "Completion":
        """For these sixteen names. Unless the format rules it out, a scattering code's elements are `symmetric`."""
        known = terms(spelled)
        found = {k: known[name] for k, name in enumerate(spelled) if name}
        scattering = symmetric and all(SCATTERING.fullmatch(term.element.prefix) for term in found.values())
        filled = (_by_symmetry({0, *found}) or _of_spheres(set(found))) if scattering else []
        return cls(
            tuple(k for k, term in found.items() if term.sign < 0),
            tuple(k for k, term in found.items() if term.relative and 0 in found and not found[0].relative),
            tuple(filled),
        )

    def __bool__(self) -> bool:
        return bool(self.negated or self.scaled or self.filled)

    @property
    def assumes_spheres(self) -> bool:
        return set(_SPHERE_DIAGONAL) <= set(self.filled)

    def attrs(self) -> dict[str, str]:
        return {FILLED: " ".join(NAMES[k] for k, _, _ in sorted(self.filled))} if self.filled else {}

    def __call__(self, matrices: np.ndarray) -> np.ndarray:
        flat = np.array(matrices, order="C").reshape(*matrices.shape[:-2], 16)
        with np.errstate(all="ignore"):
            flat[..., list(self.negated)] *= -1
            flat[..., list(self.scaled)] *= flat[..., :1]
        for place, factor, source in self.filled:
            flat[..., place] = factor * flat[..., source] if factor else 0
        return flat.reshape(matrices.shape)


def _of_spheres(given: set[int]) -> list[tuple[int, int, int]]:
    """Fill the matrix of spheres, if exactly its four independent elements are given: 11, 12, 33 and 34."""
    if len(given) != 4:
        return []
    off_diagonal = _by_symmetry({5, 15, *given})
    return [*_SPHERE_DIAGONAL, *off_diagonal] if off_diagonal else []


def _by_symmetry(given: set[int]) -> list[tuple[int, int, int]]:
    """Reciprocity makes the matrix symmetric, but for the sign of the third row and column."""
    counts = {(i, j): (4 * i + j in given) + (4 * j + i in given) for i, j in _PAIRS}
    once = [pair for pair, count in counts.items() if count == 1]
    if not given >= {0, 5, 10, 15} or 2 in counts.values() or once not in (_PAIRS, _BLOCKS):
        return []
    mirrored = [(4 * a + b, 4 * b + a, 2 in (a, b)) for i, j in _PAIRS for a, b in ((i, j), (j, i))]
    return [
        (place, (-1 if odd else 1) * (other in given), other)
        for place, other, odd in mirrored
        if place not in given
    ]
