"""The one exception that errors of use raise, warnings, and the checks that many arguments share."""

import warnings
from collections.abc import Collection, Iterable
from numbers import Integral

from xr_mueller._secrets import hidden


class MuellerError(ValueError):
    """An error of use. The message names the cause and the cure."""

    __module__ = "xr_mueller"

    def __init__(self, *args: object) -> None:
        super().__init__(*(hidden(arg) if isinstance(arg, str) else arg for arg in args))


class NoMatrix(MuellerError):
    """Nothing looks like a Mueller matrix."""


def warn(message: str) -> None:
    warnings.warn(hidden(message), stacklevel=3)


def told(error: Exception) -> str:
    """The text of any error, where one that was not foreseen is no reason to give up the rest of the work."""
    return hidden(str(error) if isinstance(error, MuellerError) else f"{type(error).__name__}: {error}")


def is_count(value: object) -> bool:
    """Whether this is a whole number above 0."""
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) > 0


def listing(items: Iterable[object], conjunction: str = "and", most: int = 16) -> str:
    """Quote names for a message.

    >>> listing(["a", "b", "c"], "or")
    "'a', 'b' or 'c'"
    """
    names = [repr(str(item)) for item in items]
    if len(names) > most:
        names[most:] = [f"{len(names) - most} more"]
    return f"{', '.join(names[:-1])} {conjunction} {names[-1]}" if len(names) > 1 else "".join(names)


def check_choice(what: str, value: object, choices: Collection[str | int]) -> None:
    """Refuse a value that is not one of the choices."""
    if not isinstance(value, str | Integral) or value not in choices:
        shown = (
            listing(choices, "or") if isinstance(next(iter(choices)), str) else " or ".join(map(str, choices))
        )
        raise MuellerError(f"Unknown {what} {value!r}. Choose {shown}.")
