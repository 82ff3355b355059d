"""What code needs that may run on a worker of dask.distributed. Nothing here imports that library."""

import sys
from typing import Any

from xr_mueller._errors import MuellerWarning, redact, warn


def get_from_distributed(function_name: str) -> Any:
    """Return the current client or worker, or None. If distributed is not imported yet, there is none."""
    try:
        return getattr(sys.modules["distributed"], function_name)()
    except (KeyError, ValueError):
        return None


def warn_from_task(message: str) -> None:
    """Like `warn`. On a worker, the clients of the cluster get the warning too, and not only the worker's log."""
    if get_from_distributed("get_worker") is None:
        warn(message)
    else:
        sys.modules["distributed"].warn(redact(message), MuellerWarning)
