"""Runs in processes of their own, to which something happens at a chosen moment."""

import asyncio
import itertools
import multiprocessing
import os
import re
import signal
import sys
import tempfile
import time
import warnings
from contextlib import contextmanager
from pathlib import Path

import dask.array  # noqa: F401
import distributed
import netCDF4  # noqa: F401
import numpy as np
import psutil
import pytest
import zarr  # noqa: F401

from tests.pipeline.checks import CHECKPOINT, FRAMES, watch
from tests.systems import IS_WINDOWS
from xr_mueller import MuellerError, filter_store
from xr_mueller._core.apply import apply
from xr_mueller._fs import atomic
from xr_mueller._ops.repair import screen

INTERRUPTED, REFUSED = 130, 2
KILLED = 9 if IS_WINDOWS else -9

# Except on Windows, the processes are forked from a server that has imported this module, and compile nothing.
apply(screen, np.ones((9, 4, 4), "float32"), 1e-6)


def start(source, target, *, at=None, where="", send="SIGKILL", file_limit=None, links=True, **options):
    """Run `filter_store`, and send it a signal just before its change number `at` to a path like `where`."""
    if file_limit and IS_WINDOWS:
        pytest.skip("Windows has no limit on the size of a process's files")
    return _start_process(_run, source, target, at, where, send, file_limit, links, options)


def _start_process(function, *args):
    context = multiprocessing.get_context("spawn" if IS_WINDOWS else "forkserver")
    if not IS_WINDOWS:
        context.set_forkserver_preload([__name__])
    process = context.Process(target=function, args=args)
    process.start()
    return process


@contextmanager
def worker(address):
    """A process that works for a dask scheduler. It starts much sooner than `dask worker`."""
    process = _start_process(_work, address)
    try:
        yield process
    finally:
        process.kill()
        process.join()


def _work(address):
    async def work():
        async with distributed.Worker(
            address, nthreads=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as w:
            await w.finished()

    asyncio.run(work())


def run(*args, **options):
    """The exit code of such a run."""
    process = start(*args, **options)
    process.join(180)
    process.kill()
    return process.exitcode


def killed_after_two_blocks(scan, out, **options):
    assert run(scan, out, at=2, where=CHECKPOINT, **options) == KILLED
    assert len(list(out.parent.glob("*.unfinished/*/c/*_*"))) == 2


def _get_stop_marker(pid):
    return Path(tempfile.gettempdir(), f"xr-mueller-test-{pid}.stopped")


def _stop():
    if IS_WINDOWS:
        _get_stop_marker(os.getpid()).touch()
    psutil.Process().suspend()


def has_stopped(pid):
    """Wine does not report that a process is suspended, so the process leaves a file just before."""
    if not IS_WINDOWS:
        return psutil.Process(pid).status() == psutil.STATUS_STOPPED
    if not _get_stop_marker(pid).exists():
        return False
    time.sleep(1)
    _get_stop_marker(pid).unlink()
    return True


# These also work on Windows, which has neither SIGKILL nor SIGSTOP.
_SEND_TO_SELF = {
    "SIGKILL": lambda: os.kill(os.getpid(), 9),
    "SIGINT": lambda: signal.raise_signal(signal.SIGINT),
    "SIGSTOP": _stop,
}


def signal_at(at, where, send="SIGKILL"):
    changes = itertools.count()

    def watcher(action, path):
        if action != "read" and re.search(where, path) and next(changes) == at:
            _SEND_TO_SELF[send]()

    watch(watcher)


def _run(source, target, at, where, send, file_limit, links, options):
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if not links:
        atomic._try_create_symlink = lambda path, target: False
    if file_limit:
        import resource

        resource.setrlimit(resource.RLIMIT_FSIZE, (file_limit, file_limit))
    signal_at(at, where, send)
    try:
        filter_store(source, target, **{"chunks": FRAMES, "workers": 1} | options)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except MuellerError as error:
        source.with_name("error.txt").write_text(str(error))
        sys.exit(REFUSED)
