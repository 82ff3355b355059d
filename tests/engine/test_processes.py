"""Importing, compiling and threads, each in a process of its own."""

import os
import subprocess
import sys
import textwrap
import threading
from pathlib import Path

import dask
import numpy as np
import pytest

import xr_mueller as xm
from tests import oracle
from xr_mueller._engine import threads


def python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        env=os.environ | environment,
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_import_brings_in_nothing_heavy():
    code = """
        import sys, xarray
        before = set(sys.modules)
        import xr_mueller
        heavy = {"numba", "llvmlite.binding", "dask", "zarr", "matplotlib", "scipy", "h5py", "netCDF4"}
        print(sorted(heavy & set(sys.modules) - before))
        xarray.backends.list_engines()
        print("numba" in sys.modules)
    """
    assert python(code) == "[]\nFalse"


def test_racing_threads_compile_once_and_write_no_cache(tmp_path):
    code = """
        from concurrent.futures import ThreadPoolExecutor
        import numba, numpy as np, xr_mueller
        calls, real = [], numba.guvectorize
        numba.guvectorize = lambda *args, **kwargs: calls.append(args) or real(*args, **kwargs)
        with ThreadPoolExecutor(8) as pool:
            print(all(pool.map(xr_mueller.physical_mask, [np.eye(4)] * 8)), len(calls))
    """
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path)) == "True 1"
    assert not list(tmp_path.iterdir())


def test_compiled_for_a_generic_processor():
    code = """
        import numpy as np, xr_mueller
        from tests import oracle
        m = oracle.noisy_pure(np.random.default_rng(0), 1e-6, 1003).astype("float32")
        print([bool((xr_mueller.physical_mask(m, k) == (oracle.margin(m) >= -1e-6)).all()) for k in oracle.METHODS])
    """
    assert python(code, NUMBA_CPU_NAME="generic") == str([True] * 5)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs fork and CPU affinity")
def test_threads_follow_the_affinity_and_survive_a_fork():
    code = """
        import multiprocessing, os, threading, numpy as np, xr_mueller
        m = np.tile(np.eye(4), (100_000, 1, 1))
        def threads_after_a_call():
            assert xr_mueller.physical_mask(m).all()
            return threading.active_count()
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        print(threads_after_a_call())
        xr_mueller.set_options(threads=2)
        print(threads_after_a_call())
        with multiprocessing.get_context("fork").Pool(1) as pool:
            print(pool.apply(threads_after_a_call))
    """
    assert python(code).split() == ["1", "2", "2"]


@pytest.mark.parametrize("shape", [(100_003,), (3, 40_001), (900, 5, 30)])
def test_threads_change_no_result(shape):
    m = oracle.mixed(*shape)[..., 1:, :, :]
    with xm.set_options(threads=1):
        expected = xm.physical_mask(m), xm.repair(m)
    with xm.set_options(threads=5):
        np.testing.assert_equal((xm.physical_mask(m), xm.repair(m)), expected)


@pytest.mark.parametrize("scheduler", ["threads", "synchronous"])
def test_one_thread_inside_a_dask_task(scheduler):
    with xm.set_options(threads=4):
        assert threads.available() == 4
        assert dask.delayed(threads.available)().compute(scheduler=scheduler) == 1


def test_an_error_in_another_thread_reaches_the_caller():
    both = threading.Barrier(2, timeout=60)

    def work(_):
        both.wait()
        if threading.current_thread() is not caller:
            raise MemoryError

    caller = threading.current_thread()
    with pytest.raises(MemoryError):
        threads.share(work, range(2), 2)
