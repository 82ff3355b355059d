"""Copies within Azure Blob Storage, which go on in the background after adlfs's `cp_file` has returned."""

import errno
import time
from functools import partial
from typing import TYPE_CHECKING

from xr_mueller._places.faults import patiently

if TYPE_CHECKING:
    from adlfs import AzureBlobFileSystem
    from azure.storage.blob import CopyProperties

POLL_S = 0.5
STALL_S = 300.0  # without progress, after which a copy is given up. Azure itself would wait for two weeks


def wait_for_copy(fs: "AzureBlobFileSystem", path: str) -> None:
    """Return when the copy to this blob is complete. Raise if it has failed or stalled."""
    from fsspec.asyn import sync

    progress, deadline = None, time.monotonic() + STALL_S
    while True:
        copy = patiently(partial(sync, fs.loop, _ask_copy_state, fs, path))
        if copy.status in ("success", None):  # None: the blob was not written by a copy
            return
        if copy.status != "pending":
            reason = copy.status_description or "Azure gives no reason"
            raise OSError(errno.EIO, f"the copy to {path!r} has the status {copy.status!r}: {reason}")
        if copy.progress != progress:
            progress, deadline = copy.progress, time.monotonic() + STALL_S
        if time.monotonic() > deadline:
            raise TimeoutError(f"the copy to {path!r} has made no progress for {STALL_S:g} seconds")
        time.sleep(POLL_S)


async def _ask_copy_state(fs: "AzureBlobFileSystem", path: str) -> "CopyProperties":
    """adlfs leaves it out of `info`."""
    container, blob, _version = fs.split_path(path)
    async with fs.service_client.get_blob_client(container, blob) as client:
        return (await client.get_blob_properties()).copy
