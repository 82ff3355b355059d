"""Runs in processes of their own, to which something happens at a chosen moment."""

import asyncio
import itertools
import multiprocessing
import os
import re
import signal
import sys
import warnings
from contextlib import contextmanager

import dask.array  # noqa: F401
import distributed
import netCDF4  # noqa: F401
import numpy as np
import zarr  # noqa: F401

from tests.pipeline.checks import CHECKPOINT, FRAMES, watch
from xr_mueller import MuellerError, filter_store
from xr_mueller._core.apply import apply
from xr_mueller._ops.repair import screen

INTERRUPTED, REFUSED, KILLED = 130, 2, -9

# The processes are forked from a server that has imported this module, so they need compile nothing.
apply(screen, np.ones((9, 4, 4), "float32"), 1e-6)


def start(source, target, *, at=None, where="", send="SIGKILL", file_limit=None, **options):
    """Run `filter_store`, and send it a signal just before its change number `at` to a path like `where`."""
    return _forked(_run, source, target, at, where, send, file_limit, options)


def _forked(function, *args):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    process = context.Process(target=function, args=args)
    process.start()
    return process


@contextmanager
def worker(address):
    """A process that works for a dask scheduler. It starts much sooner than `dask worker`."""
    process = _forked(_work, address)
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
    process.join(60)
    process.kill()
    return process.exitcode


def killed_after_two_blocks(scan, out, **options):
    assert run(scan, out, at=2, where=CHECKPOINT, **options) == KILLED
    assert len(list(out.parent.glob("*.unfinished/*/c/*"))) == 2


def signal_at(at, where, send="SIGKILL"):
    changes = itertools.count()

    def watcher(action, path):
        if action != "read" and re.search(where, path) and next(changes) == at:
            os.kill(os.getpid(), getattr(signal, send))

    watch(watcher)


def _run(source, target, at, where, send, file_limit, options):
    import resource

    warnings.simplefilter("ignore")
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if file_limit:
        resource.setrlimit(resource.RLIMIT_FSIZE, (file_limit, file_limit))
    signal_at(at, where, send)
    try:
        filter_store(source, target, **{"chunks": FRAMES, "workers": 1} | options)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except MuellerError as error:
        source.with_name("error.txt").write_text(str(error))
        sys.exit(REFUSED)
