"""Tell what is absent from what is out of reach, retry what may pass, and explain the rest."""

import errno
import pickle
import random
import re
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from xr_mueller._errors import MuellerError
from xr_mueller._secrets import STARS, hidden

T = TypeVar("T")

ABSENT = (FileNotFoundError, NotADirectoryError)
RESTORE = "The data there is damaged or out of reach. Restore it, and run again."
TRIES = 5
FIRST_PAUSE = 0.2  # seconds; each further pause is twice as long
LONGEST = 20  # seconds after which no third try starts: a file system that takes so long has retried itself

_PASSING_STATUS = (408, 429, 500, 502, 503, 504)
# By name, since these libraries are optional: aiohttp, botocore, azure and fsspec.
_PASSING_TYPES = {
    "TimeoutError", "ConnectionError", "ClientConnectionError", "ClientPayloadError", "HTTPClientError",
    "IncompleteReadError", "ServiceRequestError", "ServiceResponseError", "FSTimeoutError",
}  # fmt: skip
_LOGIN_TYPES = {"NoCredentialsError", "AuthenticationException", "ClientAuthenticationError"}
# How numcodecs, Zarr, HDF5, NetCDF and zipfile say that they lack a way to decompress.
_NO_CODEC = re.compile(
    r"codec not available|unknown ?codec|undefined filter|required filter|filter .{0,40}not (registered|available)"
    r"|can't (open|find) (plugin|directory)|compression method is not supported",
    re.IGNORECASE,
)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _status(error: BaseException) -> Any:
    """The HTTP status, wherever the library keeps it."""
    if isinstance(response := getattr(error, "response", None), dict):
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    codes = (getattr(error, name, None) for name in ("status", "status_code", "code"))
    return next((code for code in codes if isinstance(code, int)), None)


def may_pass(error: BaseException) -> bool:
    """Whether this is a time-out, a lost connection, or a service that is busy."""
    return any(
        _status(cause) in _PASSING_STATUS
        or getattr(cause, "errno", None) == errno.EBUSY
        or any(kind.__name__ in _PASSING_TYPES for kind in type(cause).__mro__)
        for cause in _causes(error)
    )


def _unmasked(function: Callable[[], T]) -> T:
    """fsspec reports every failure of a web server as a file that was not found."""
    try:
        return function()
    except FileNotFoundError as error:
        cause = error.__cause__
        if cause is None or _status(cause) in (404, 410):
            raise
        if not (may_pass(cause) or _status(cause) or type(cause).__module__.startswith("aiohttp")):
            raise
    raise cause


def patiently(function: Callable[[], T]) -> T:
    """Call a function that asks a remote service, a few times if its failure may pass."""
    start = time.monotonic()
    for failures in range(TRIES - 1):
        try:
            return _unmasked(function)
        except Exception as error:
            if not may_pass(error) or (failures and time.monotonic() - start > LONGEST):
                raise
        time.sleep(FIRST_PAUSE * 2**failures * random.SystemRandom().uniform(1, 1.25))
    return _unmasked(function)


def _is_refusal(error: BaseException) -> bool:
    """Whether a service has turned down the login, or wants one."""
    return any(
        _status(cause) in (401, 403, 407) or type(cause).__name__ in _LOGIN_TYPES for cause in _causes(error)
    )


def _true_cure(error: BaseException, cure: str) -> str:
    """The cure for a cause that can strike anywhere, or else the one for what was being done."""
    if _is_refusal(error):
        return (
            "The service refused the login, or wants one. Check the URL, and give valid credentials with "
            "storage_options=, or --storage-options; for a target, with target_options=."
        )
    if any(_NO_CODEC.search(f"{type(cause).__name__} {cause}") for cause in _causes(error)):
        return (
            "A codec that it needs is missing. Install the package that has it, such as hdf5plugin or "
            "imagecodecs, or save the data again with zlib."
        )
    if isinstance(error, PermissionError) and "right" not in cure and "may read" not in cure:
        return "Check that you have the right to do that."
    return cure


@contextmanager
def explained(failure: str, cure: str, unfit: str = "") -> Iterator[None]:
    """Turn a failure of storage into a MuellerError. Each file system and codec has its own errors.

    `unfit` is the cure where it is not the storage that fails, but a library that will not take a value.
    """
    try:
        yield
    except (MuellerError, MemoryError, Warning):
        raise
    except Exception as error:
        first = error
        while isinstance(first, ExceptionGroup):
            first = first.exceptions[0]
        cause = " ".join(str(getattr(first, "strerror", None) or first).split()) or type(first).__name__
        if unfit and isinstance(
            first, ValueError | TypeError | AttributeError | OverflowError | NotImplementedError
        ):
            cause, cure = " ".join([cause, *getattr(first, "__notes__", ())[:1]])[:600], unfit
        cure, secret = _true_cure(first, cure), STARS in failure
        told = MuellerError(f"{failure}: {hidden(cause, bare=secret).rstrip('.')}. {cure}")
        try:
            raise told from error
        finally:
            if secret or not _may_travel(error):
                told.__cause__ = told.__context__ = None


def _may_travel(error: BaseException) -> bool:
    """Whether a cause can come back from a worker, and shows no secret, such as a redirect to a signed URL."""
    try:
        pickle.dumps(list(_causes(error)))
    except Exception:
        return False
    text = "".join(traceback.format_exception(error, limit=0))
    return hidden(text) == text
