"""The options that every figure takes. This module does not import matplotlib."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from string import ascii_lowercase
from typing import TYPE_CHECKING, Any, Self, TypedDict

from xr_mueller._errors import MuellerError, check_flag, format_names

if TYPE_CHECKING:
    from xr_mueller._plot.scales import UserAxes

_MIN_WIDTH_IN, _MAX_WIDTH_IN = 3, 30


class FigureKeywords(TypedDict, total=False):
    """The keywords that each method of `Plots` takes, for type checkers. `Plots` describes them."""

    width: float | None
    letters: bool | Sequence[str]
    scale_bar: bool
    ticks: bool


@dataclass(frozen=True)
class FigureOptions:
    """Where a figure is drawn, and what is added to its panels."""

    ax: UserAxes | None = None
    width: float | None = None  # in inches
    letters: bool | Sequence[str] = False
    scale_bar: bool = True
    ticks: bool = True

    @classmethod
    def from_keywords(cls, ax: UserAxes | None, keywords: Mapping[str, Any]) -> Self:
        """Check the user's keywords."""
        known = list(FigureKeywords.__annotations__)
        for name in keywords:
            if name not in known:
                raise TypeError(
                    f"This figure has no option {name!r}. Those of every figure are {format_names(known)}."
                )
        width = keywords.get("width")
        if width is not None and not (
            isinstance(width, Real) and _MIN_WIDTH_IN <= float(width) <= _MAX_WIDTH_IN
        ):
            raise MuellerError(
                f"width is {width!r}. Give it in inches, from {_MIN_WIDTH_IN} to {_MAX_WIDTH_IN}."
            )
        if width is not None and ax is not None:
            raise MuellerError("width cannot change the figure of ax. Give figsize to plt.subplots instead.")
        letters = keywords.get("letters", False)
        return cls(
            ax,
            None if width is None else float(width),
            letters if isinstance(letters, Sequence) else check_flag("letters", letters),
            check_flag("scale_bar", keywords.get("scale_bar", True)),
            check_flag("ticks", keywords.get("ticks", True)),
        )

    def list_letters(self, n_panels: int) -> list[str]:
        """Return a letter for each panel, or none. Raise if the user has given too few.

        >>> FigureOptions(letters=True).list_letters(28)[-3:]
        ['z', 'aa', 'bb']
        """
        if isinstance(self.letters, bool):
            rounds = range(1, math.ceil(n_panels / len(ascii_lowercase)) + 1) if self.letters else ()
            return [letter * times for times in rounds for letter in ascii_lowercase][:n_panels]
        if len(self.letters) < n_panels:
            raise MuellerError(
                f"letters has {len(self.letters)}, and there are {n_panels} panels. Give one for each."
            )
        return [str(letter) for letter in self.letters[:n_panels]]
