"""Our exceptions and warnings, and the checks that many arguments share."""

import errno
import logging
import re
import sys
import warnings
from collections.abc import Collection, Iterable
from numbers import Integral
from types import FrameType

# ---
# Keep the passwords and tokens of URLs out of all that is shown or stored.


REDACTED = "***"

_SECRETS = re.compile(
    r"""
      (?<=://) (?!\w:[/\\]) [^/\s:]* : (?! : | \d+ (?:[/\s'"?]|$) ) [^@\n]{0,512} (?:@[^/\s@]*)* (?=@)  # user:password@
    | (?: (?<=http://) | (?<=https://) ) [^/\s?]+ (?=@)                  # token@
    """,
    re.VERBOSE | re.IGNORECASE,
)
# In other URLs than those of the web, "?" may be part of a glob.
_QUERY = re.compile(
    r"""(https?://[^?\n'"]{0,4096}\? | ://[^?\n'"]{0,4096}\?(?=[\w.%-]+=)) (?:(?!::)[^\s'"])+""",
    re.VERBOSE | re.IGNORECASE,
)
_BARE = re.compile(r"""[^\s'"]+(?=@)|(?<=\?)[\w.%-]+=[^\s'"]*""")


def redact(text: str, *, bare: bool = False) -> str:
    """The text, with stars for the credentials and the query of each URL in it.

    With `bare`, also where the scheme is left out, as a file system spells its own paths.

    >>> redact("Cannot open 'zip://a.npy::https://lab:hunter2@example.org:8080/a.zip?token=abc'.")
    "Cannot open 'zip://a.npy::https://***@example.org:8080/a.zip?***'."
    """
    text = _QUERY.sub(rf"\1{REDACTED}", _SECRETS.sub(REDACTED, text))
    return _BARE.sub(REDACTED, text) if bare else text


# ---
# Our exceptions and warnings, and the checks that many arguments share.


# A warning skips the frames of these packages to find the user's line. xarray calls us as a backend.
_NOT_THE_CALLER = {"xr_mueller", "xarray", "dask", *sys.stdlib_module_names}


class MuellerError(ValueError):
    """An error in the input or the arguments. The message names the cause and the remedy.

    Where Python has a fitting type, the error is also of that type: `FileNotFoundError`, `FileExistsError`,
    `PermissionError` or `ImportError`.
    """

    __module__ = "xr_mueller"

    def __init__(self, *args: object) -> None:
        super().__init__(*(redact(arg) if isinstance(arg, str) else arg for arg in args))

    def __reduce__(self) -> tuple[type["MuellerError"], tuple[object, ...], dict[str, object]]:
        # Without this, dask's workers send an error in a form that fails for a class with two built-in bases.
        return type(self), self.args, self.__dict__


class NoMatrixError(MuellerError):
    """Nothing looks like a Mueller matrix."""


class MuellerFileNotFoundError(MuellerError, FileNotFoundError):
    """A file or folder does not exist, or nothing matches a pattern."""

    errno = errno.ENOENT


class MuellerFileExistsError(MuellerError, FileExistsError):
    """Something is in the place of a target, and may not be replaced."""

    errno = errno.EEXIST


class MuellerPermissionError(MuellerError, PermissionError):
    """The system or a service denies access."""

    errno = errno.EACCES


class MuellerImportError(MuellerError, ImportError):
    """An optional package is not installed."""


class MuellerWarning(UserWarning):
    """The category of all warnings of xr-mueller. They point at the line that called it."""

    __module__ = "xr_mueller"


class SourceFailedWarning(MuellerWarning):
    """One source of a run with ``each=True`` has failed. The command reports it as an error."""

    def __init__(self, source: str, error: str) -> None:
        super().__init__(source, error)
        self.source = source
        self.error = error

    def __str__(self) -> str:
        return f"{self.source!r} has failed: {self.error}"


def get_frame_module(frame: FrameType) -> str:
    """The module whose code runs in a frame.

    Some Cython modules leave the globals of their frames empty. For those, this is the function's dotted name.
    """
    return str(frame.f_globals.get("__name__") or frame.f_code.co_name)


def get_frame_package(frame: FrameType) -> str:
    """The top-level package whose code runs in a frame."""
    return get_frame_module(frame).partition(".")[0]


def warn(message: str | MuellerWarning) -> None:
    """Issue a `MuellerWarning` at the user's line, however deep in the package it arises."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and get_frame_package(frame) in _NOT_THE_CALLER:
        frame, level = frame.f_back, level + 1
    warnings.warn(redact(message) if isinstance(message, str) else message, MuellerWarning, stacklevel=level)


def format_error(error: Exception) -> str:
    """The text of any error, where one that was not foreseen is no reason to give up the rest of the work."""
    return redact(str(error) if isinstance(error, MuellerError) else f"{type(error).__name__}: {error}")


def is_positive_int(value: object) -> bool:
    """Whether this is a whole number above 0."""
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) > 0


def format_names(items: Iterable[object], conjunction: str = "and", most: int = 16) -> str:
    """Quote names for a message.

    >>> format_names(["a", "b", "c"], "or")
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
            format_names(choices, "or")
            if isinstance(next(iter(choices)), str)
            else " or ".join(map(str, choices))
        )
        raise MuellerError(f"Unknown {what} {value!r}. Choose {shown}.")


def check_flag(name: str, value: object) -> bool:
    """Return a switch as a bool; None is False. Refuse other values, since text such as "no" would count as True."""
    is_scalar = getattr(value, "ndim", 0) == 0
    if not is_scalar or value not in (True, False, None):
        raise MuellerError(f"{name} is {value!r:.60}. Give True or False.")
    return bool(value)


logger = logging.getLogger("xr_mueller")
