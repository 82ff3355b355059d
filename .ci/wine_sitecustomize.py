"""Work around faults of Wine 8. `.ci/windows` installs this file, and Python imports it when it starts."""

import _winapi
import asyncio

# Wine aborts in this function, and shutil copies without it if it is missing.
vars(_winapi).pop("CopyFile2", None)

# Wine now and then loses the signal that wakes an event loop, and Zarr would then wait for ever.
# A loop that has a timer also wakes by itself, after this many seconds at most.
asyncio.base_events.MAXIMUM_SELECT_TIMEOUT = 0.1
_YEAR_SECONDS = 365 * 24 * 3600
_init_loop = asyncio.BaseEventLoop.__init__


def _init_loop_with_timer(loop: asyncio.BaseEventLoop) -> None:
    _init_loop(loop)
    loop.call_later(_YEAR_SECONDS, lambda: None)


asyncio.BaseEventLoop.__init__ = _init_loop_with_timer
