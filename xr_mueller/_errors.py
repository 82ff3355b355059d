"""The package's exceptions, warnings and logger, and the argument checks that many functions share.

The text of every error, warning and log record passes through `redact`, so that none shows a password or a token.
"""

import errno
import logging
import re
import sys
import warnings
from collections.abc import Collection, Iterable
from numbers import Integral
from types import FrameType

REDACTED = "***"  # shown in place of a secret

# What stands between "://" and "@" in a URL. A Windows drive ("C:/") and a port ("host:80/") start no password.
_URL_CREDENTIALS = re.compile(
    r"""
      (?<=://) (?!\w:[/\\]) [^/\s:]* : (?! : | \d+ (?:[/\s'"?]|$) ) [^@\n]{0,512} (?:@[^/\s@]*)* (?=@)  # user:password@
    | (?: (?<=http://) | (?<=https://) ) [^/\s?]+ (?=@)                  # token@
    """,
    re.VERBOSE | re.IGNORECASE,
)
# A URL with a query. Group 1 is the part to keep. Outside HTTP, "?" may be a wildcard, so "key=" must follow it.
_URL_WITH_QUERY = re.compile(
    r"""(https?://[^?\n'"]{0,4096}\? | ://[^?\n'"]{0,4096}\?(?=[\w.%-]+=)) (?:(?!::)[^\s'"])+""",
    re.VERBOSE | re.IGNORECASE,
)
# The credentials or the query of a URL that has no "scheme://".
_SECRETS_WITHOUT_SCHEME = re.compile(r"""[^\s'"]+(?=@)|(?<=\?)[\w.%-]+=[^\s'"]*""")

# `warn` skips the frames of these packages to find the user's line. xarray calls us as a backend.
_NON_USER_PACKAGES = {"xr_mueller", "xarray", "dask", *sys.stdlib_module_names}


class MuellerError(ValueError):
    """An error in the input or the arguments. The message names the cause and the remedy.

    Where Python has a fitting type, the error is also of that type: `FileNotFoundError`, `FileExistsError`,
    `PermissionError` or `ImportError`.
    """

    __module__ = "xr_mueller"

    def __init__(self, *args: object) -> None:
        super().__init__(*(redact(arg) if isinstance(arg, str) else arg for arg in args))

    def __reduce__(self) -> tuple[type["MuellerError"], tuple[object, ...], dict[str, object]]:
        # Without this method, dask's workers pickle an error in a way that fails for a class with two built-in bases.
        return type(self), self.args, self.__dict__


class NoMatrixError(MuellerError):
    """Nothing in the data looks like a Mueller matrix."""


class MuellerFileNotFoundError(MuellerError, FileNotFoundError):
    """A file or folder does not exist, or nothing matches a pattern."""

    errno = errno.ENOENT


class MuellerFileExistsError(MuellerError, FileExistsError):
    """A file or folder exists at the path of a target, and may not be replaced."""

    errno = errno.EEXIST


class MuellerPermissionError(MuellerError, PermissionError):
    """The operating system or a remote service denies access."""

    errno = errno.EACCES


class MuellerImportError(MuellerError, ImportError):
    """An optional package is not installed."""


class MuellerWarning(UserWarning):
    """The category of all warnings of xr-mueller. Each warning points at the line that called xr-mueller."""

    __module__ = "xr_mueller"


class SourceFailedWarning(MuellerWarning):
    """One source of a run with ``each=True`` has failed. The command reports it as an error."""

    def __init__(self, source: str, error: str) -> None:
        self.source = redact(source)
        self.error = redact(error)
        super().__init__(self.source, self.error)

    def __str__(self) -> str:
        return f"{quote_path(self.source)} has failed: {self.error}"


class _RedactingFilter(logging.Filter):
    """Removes passwords and tokens from each log record, before any handler gets the record."""

    def filter(self, record: logging.LogRecord) -> bool:
        """Replace the record's arguments and exception by redacted text. No record is dropped."""
        try:
            message = record.getMessage()
        except (TypeError, ValueError):  # a wrong format string must not stop the program
            message = f"{record.msg} {record.args}"
        record.msg = redact(message)
        record.args = ()
        if record.exc_info:
            record.exc_text = redact(logging.Formatter().formatException(record.exc_info))
            record.exc_info = None
        if record.stack_info:
            record.stack_info = redact(record.stack_info)
        return True


# The only logger of the package. Do not make child loggers: their records would not pass through this filter.
logger = logging.getLogger("xr_mueller")
logger.addFilter(_RedactingFilter())


def redact(text: str, *, without_scheme: bool = False) -> str:
    """Return the text with stars in place of the credentials and the query of each URL.

    If `without_scheme` is True, also redact URLs that lack "scheme://", which is how file systems spell their paths.
    That hides harmless text too, such as any word before an "@".

    >>> redact("Cannot open 'zip://a.npy::https://lab:hunter2@example.org:8080/a.zip?token=abc'.")
    "Cannot open 'zip://a.npy::https://***@example.org:8080/a.zip?***'."
    """
    text = _URL_CREDENTIALS.sub(REDACTED, text)
    text = _URL_WITH_QUERY.sub(rf"\1{REDACTED}", text)
    if without_scheme:
        text = _SECRETS_WITHOUT_SCHEME.sub(REDACTED, text)
    return text


def warn(message: str | MuellerWarning) -> None:
    """Issue a `MuellerWarning` that points at the user's line, however deep in the package the call is."""
    frame = sys._getframe()
    stacklevel = 1
    while frame.f_back is not None and get_frame_package(frame) in _NON_USER_PACKAGES:
        frame = frame.f_back
        stacklevel += 1
    warning = MuellerWarning(redact(message)) if isinstance(message, str) else message
    warnings.warn(warning, stacklevel=stacklevel)


def get_frame_module(frame: FrameType) -> str:
    """Return the name of the module whose code runs in a stack frame.

    Some Cython modules leave the globals of their frames empty. For such a frame, return the function's dotted name.
    """
    return str(frame.f_globals.get("__name__") or frame.f_code.co_name)


def get_frame_package(frame: FrameType) -> str:
    """Return the name of the top-level package whose code runs in a stack frame."""
    return get_frame_module(frame).partition(".")[0]


def format_error(error: Exception) -> str:
    """Return the redacted text of an error, for code that reports the error and continues with other work.

    The text of an unexpected error, which is any error but a `MuellerError`, starts with the name of its type.
    """
    if isinstance(error, MuellerError):
        return redact(str(error))
    text = format_os_error(error) if isinstance(error, OSError) else error
    return redact(f"{type(error).__name__}: {text}")


def format_os_error(error: OSError) -> str:
    """Return the reason and the path of an error of the operating system. `str` would double each backslash."""
    if error.strerror is None or error.filename is None:
        return str(error)
    return f"{error.strerror}: {quote_path(error.filename)}"


def quote_path(path: object) -> str:
    r"""Return a path or a name in quotes, for a message. Use this in place of `!r`, which doubles each backslash.

    As with `!r`, control characters are escaped.

    >>> print(quote_path(r"D:\lab\scan.nc"))
    'D:\lab\scan.nc'
    """
    return repr(str(path)).replace("\\\\", "\\")


def format_names(items: Iterable[object], conjunction: str = "and", max_items: int = 16) -> str:
    """Return the items quoted and joined, for a message. Items after the first `max_items` are only counted.

    >>> format_names(["a", "b", "c"], "or")
    "'a', 'b' or 'c'"
    >>> format_names("abcde", "and", 2)
    "'a', 'b' and 3 more"
    """
    names = [quote_path(item) for item in items]
    if len(names) > max_items:
        names = [*names[:max_items], f"{len(names) - max_items} more"]
    if len(names) <= 1:
        return "".join(names)
    return f"{', '.join(names[:-1])} {conjunction} {names[-1]}"


def is_positive_int(value: object) -> bool:
    """Return True for an integer above 0. A bool does not count as an integer."""
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) > 0


def check_choice(what: str, value: object, choices: Collection[str | int]) -> None:
    """Raise if the value is not one of the choices. `what` names the argument in the message."""
    if isinstance(value, str | Integral) and value in choices:
        return
    are_names = isinstance(next(iter(choices)), str)
    choices_text = format_names(choices, "or") if are_names else " or ".join(map(str, choices))
    raise MuellerError(f"Unknown {what} {value!r}. Choose {choices_text}.")


def check_flag(name: str, value: object) -> bool:
    """Return the value of a boolean argument as a bool. None counts as False.

    Raise for any other value, because text such as "no" would count as True.
    """
    is_scalar = getattr(value, "ndim", 0) == 0
    if not is_scalar or value not in (True, False, None):
        raise MuellerError(f"{name} is {value!r:.60}. Give True or False.")
    return bool(value)
