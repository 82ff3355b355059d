"""What a finished target must hold, and what a run did to the disk."""

import os
import re
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from tests.io.stores import cube, verdicts
from xr_mueller import MuellerError, filter_store
from xr_mueller._pipeline.executors import ExecutorOptions, start_executor

FRAMES = {"t": 1}  # three blocks of the test cube
CHECKPOINT = r"/~\w+/c/(\d+/)?\d+-\d+_\w+$"  # the path of one


def load(path, **options):
    """As a user without this package would."""
    return xr.load_dataset(path, engine="netcdf4" if str(path).endswith(".nc") else "zarr", **options)


def assert_filtered(path, counts=None, source=None, tol=1e-6, **options):
    m = (cube() if source is None else source).M.transpose(..., "row", "col")
    status, result = verdicts(m, tol), load(path, **options)
    np.testing.assert_array_equal(result.mueller_status.transpose(*m.dims[:-2]), status, strict=True)
    expected = np.where((status == 1)[..., None, None], m, np.nan)
    np.testing.assert_array_equal(result.M.transpose(*m.dims), expected, strict=True)
    if counts is not None:
        found = [int(counts[name]) for name in ("total", "physical", "nonphysical", "no_data")]
        assert found == [status.size, *((status == flag).sum() for flag in (1, 2, 3))]


def compute(*collections, progress=False, **where):
    """Compute on the executor that `workers` or `scheduler` choose, as ``check`` does."""
    with start_executor(ExecutorOptions(**where)) as executor:
        return executor.compute(*collections, progress=progress)


def snapshot(folder):
    """The bytes of every file below a folder."""
    return {str(p.relative_to(folder)): p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()}


def frames(paths):
    """The frames of the variable M whose chunks are among these files, each as often as it occurs."""
    return sorted(int(path.split("/M/c/")[1].split("/")[0]) for path in paths if "/M/c/" in path)


def is_checkpoint(path):
    return bool(re.search(CHECKPOINT, path))


_watchers = []


def _audit(event, args):
    for watcher in _watchers:
        if event == "open" and isinstance(args[0], str | os.PathLike):
            watcher("write" if args[2] & (os.O_WRONLY | os.O_RDWR) else "read", Path(args[0]).as_posix())
        elif event in ("os.rename", "os.remove", "os.rmdir"):
            watcher(event[3:], Path(args[event == "os.rename"]).as_posix())


sys.addaudithook(_audit)


def watch(watcher):
    """Have the interpreter call `watcher(action, path)` just before it touches a file."""
    _watchers.append(watcher)


@contextmanager
def watching(watcher):
    watch(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)


@contextmanager
def touched():
    """The files that this process reads and writes meanwhile. What a run reads of its own work is "read back"."""
    seen = {action: [] for action in ("read", "read back", "write", "rename", "remove", "rmdir")}

    def note(action, path):
        seen["read back" if action == "read" and ".unfinished/" in path else action].append(path)

    with watching(note):
        yield seen


def refused(folder, cause, *args, function=filter_store, **options):
    """The call fails, and leaves the folder as it was."""
    before = snapshot(folder), sorted(folder.rglob("*"))
    with pytest.raises(MuellerError, match=cause):
        function(*args, **options)
    assert (snapshot(folder), sorted(folder.rglob("*"))) == before
