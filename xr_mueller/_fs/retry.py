"""Repeat a request to a remote service if it failed for a transient reason, such as a timeout."""

import errno
import io
import os
import random
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, BinaryIO, TypeVar

from xr_mueller._errors import REDACTED, format_error, logger, quote_path, redact

if TYPE_CHECKING:
    from typing_extensions import Buffer

MAX_ATTEMPTS = 5  # the largest number of attempts at one request, including the first
FIRST_RETRY_DELAY_S = 0.2  # each further delay is twice as long
# After this time, no third or later attempt starts. A file system that takes so long has retried by itself.
RETRY_DEADLINE_S = 20

_TRANSIENT_HTTP_STATUSES = (408, 429, 500, 502, 503, 504)
_NOT_FOUND_HTTP_STATUSES = (404, 410)
# Errors of Python, aiohttp, botocore, azure and fsspec. They are matched by name, because most libraries are optional.
_TRANSIENT_ERROR_NAMES = {
    "TimeoutError", "ConnectionError", "ClientConnectionError", "ClientPayloadError", "HTTPClientError",
    "IncompleteReadError", "ServiceRequestError", "ServiceResponseError", "FSTimeoutError",
}  # fmt: skip

_Response = TypeVar("_Response")


def with_retries(request: Callable[[], _Response], action: str) -> _Response:
    """Call `request` and return its result. After a transient error, wait and call it again, a few times.

    `action` describes the request in the log. It is a verb and a redacted name, such as "read 's3://lab/a.nc'".
    """
    start = time.monotonic()
    for attempt in range(1, MAX_ATTEMPTS):
        try:
            return _call_with_true_error(request)
        except Exception as error:
            is_too_late = attempt > 1 and time.monotonic() - start > RETRY_DEADLINE_S
            if is_too_late or not is_transient(error):
                raise
            # The error may spell the secrets of the URL without a scheme, and the logger's filter would miss those.
            reason = redact(format_error(error), without_scheme=REDACTED in action)
        jitter = random.SystemRandom().uniform(1, 1.25)
        delay = FIRST_RETRY_DELAY_S * 2 ** (attempt - 1) * jitter
        logger.info(
            "Retrying in %.2f s, because attempt %d of %d to %s failed: %s",
            delay,
            attempt,
            MAX_ATTEMPTS,
            action,
            reason,
        )
        time.sleep(delay)
    return _call_with_true_error(request)


def is_transient(error: BaseException) -> bool:
    """Return True if the error, or one of its causes, is a timeout, a lost connection or a busy service."""
    for cause in iter_causes(error):
        if get_http_status(cause) in _TRANSIENT_HTTP_STATUSES or getattr(cause, "errno", None) == errno.EBUSY:
            return True
        if any(base.__name__ in _TRANSIENT_ERROR_NAMES for base in type(cause).__mro__):
            return True
    return False


class RetryingFile(io.RawIOBase):
    """A read-only view of an open remote file, which repeats a read after a transient error.

    `name` is the file's name for the log, without secrets. Closing the view does not close `file`.
    """

    def __init__(self, file: BinaryIO, name: str) -> None:
        self._file = file
        self._read_action = f"read {quote_path(name)}"

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._file.tell()

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._file.seek(offset, whence)
        return self._file.tell()

    def read(self, size: int | None = -1) -> bytes:
        """Return up to `size` bytes. With -1 or None, return the rest of the file."""
        start = self._file.tell()

        def read_from_start() -> bytes:
            if self._file.tell() != start:  # a failed attempt has moved the position
                self._file.seek(start)
            return self._file.read(-1 if size is None else size)

        return with_retries(read_from_start, self._read_action)

    def readinto(self, buffer: "Buffer") -> int:
        """Read into a writable buffer of any item type, and return the number of bytes read."""
        byte_view = memoryview(buffer).cast("B")
        data = self.read(len(byte_view))
        byte_view[: len(data)] = data
        return len(data)


def iter_causes(error: BaseException) -> Iterator[BaseException]:
    """Yield the error, then its `__cause__`, and so on to the root cause."""
    cause: BaseException | None = error
    while cause is not None:
        yield cause
        cause = cause.__cause__


def get_http_status(error: BaseException) -> int | None:
    """Return the HTTP status of an error, or None. Each library keeps the status in another attribute."""
    response = getattr(error, "response", None)
    if isinstance(response, dict):  # botocore
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    for attribute in ("status", "status_code", "code"):
        status = getattr(error, attribute, None)
        if isinstance(status, int):
            return status
    return None


def _call_with_true_error(request: Callable[[], _Response]) -> _Response:
    """Call `request`. If it raises a `FileNotFoundError` that hides another failure, raise that failure instead.

    fsspec reports every failure of a web server as a `FileNotFoundError`, with the true error as the cause.
    """
    try:
        return request()
    except FileNotFoundError as error:
        cause = error.__cause__
        if cause is None or not _is_service_failure(cause):
            raise
    raise cause  # outside the `except` block, so that the false error does not become the context of the true error


def _is_service_failure(error: BaseException) -> bool:
    """Return True for an error of a remote service or of the connection, unless it means "not found"."""
    status = get_http_status(error)
    if status in _NOT_FOUND_HTTP_STATUSES:
        return False
    return is_transient(error) or bool(status) or type(error).__module__.startswith("aiohttp")
