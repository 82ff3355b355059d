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
from xr_mueller._engine import runner


def start(code, folder=Path(__file__).parents[2], **environment):
    """None removes a variable from the environment."""
    environment = dict.fromkeys(("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")) | environment
    return subprocess.Popen(
        [sys.executable, "-c", textwrap.dedent(code)],
        env={name: str(value) for name, value in (os.environ | environment).items() if value is not None},
        cwd=folder,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    out, errors = process.communicate()
    assert process.returncode == 0, errors
    return out.strip()


def python(code, **environment):
    return finish(start(code, **environment))


@pytest.mark.slow
def test_import_brings_in_nothing_heavy():
    code = """
        import sys, xarray
        sys.modules["sparse"] = None  # another backend may import dask, that sparse, and that numba
        before = set(sys.modules)
        import xr_mueller
        heavy = {"numba", "llvmlite.binding", "dask", "zarr", "matplotlib", "scipy", "h5py", "netCDF4"}
        print(sorted(heavy & set(sys.modules) - before))
        xarray.backends.list_engines()
        print("numba" in sys.modules)
    """
    assert python(code) == "[]\nFalse"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "unwanted"),
    [
        (["--version"], "numba dask.array zarr fsspec xr_mueller._io.api xr_mueller._pipeline.run"),
        (["filter", "--help"], "numba dask.array zarr xr_mueller._io.api xr_mueller._pipeline.run"),
        (
            ["check", "a.nc"],
            "zarr matplotlib tqdm xr_mueller._pipeline.run xr_mueller._io.formats.ellipsometers",
        ),
        (["convert", "a.nc", "b.zarr"], "numba matplotlib tqdm xr_mueller._pipeline.writers.netcdf"),
    ],
)
def test_a_command_imports_only_what_it_needs(tmp_path, words, unwanted):
    xm.phantom({"y": 6, "x": 7}).to_netcdf(tmp_path / "a.nc")
    code = f"""
        import sys
        sys.modules["sparse"] = None  # where it is installed, dask imports it, and it imports numba
        from xr_mueller._cli import main
        print(main({words}), sys.modules.keys() & {unwanted.split()})
    """
    assert python(code, folder=tmp_path).endswith("0 set()")


@pytest.mark.slow
def test_racing_threads_compile_once_and_leave_the_cache_of_numba_alone(tmp_path):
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


@pytest.mark.slow
def test_compiled_for_a_generic_processor():
    code = """
        import numpy as np, xr_mueller
        from tests import oracle
        m = oracle.noisy_pure(np.random.default_rng(0), 1e-6, 1003).astype("float32")
        print([bool((xr_mueller.physical_mask(m, k) == (oracle.margin(m) >= -1e-6)).all()) for k in oracle.METHODS])
    """
    assert python(code, NUMBA_CPU_NAME="generic") == str([True] * 5)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_size_of_the_registers_does_not_matter(dtype):
    """LLVM splits vectors that are too wide, so any processor can run the code that is written for AVX-512."""
    code = f"""
        import numpy as np, xr_mueller
        from tests import oracle
        from xr_mueller._compat import numba as numba_compat
        from xr_mueller._engine import runner
        m, found = oracle.mixed(40_003).astype("{dtype}"), []
        layouts = m, m.swapaxes(1, 2).copy().swapaxes(1, 2), np.asfortranarray(m)
        real = numba_compat.processor()
        for told in (real.features, "" if "+avx512f" in real.features else "+avx512f"):
            numba_compat.processor = lambda: real._replace(features=told)
            runner._compiled.clear()
            found.append([xr_mueller.repair(x).tobytes() for x in layouts])
        print(found[0] == found[1])
    """
    assert python(code) == "True"


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("variable", ["OMP_NUM_THREADS", "NUMBA_NUM_THREADS"])
def test_the_environment_limits_the_threads_unless_the_user_names_a_number(variable):
    code = """
        import threading, numpy as np, xr_mueller
        from xr_mueller._pipeline.executors import ThreadsExecutor
        for threads in (None, 2):
            xr_mueller.set_options(threads=threads)
            xr_mueller.physical_mask(np.ones((100_000, 4, 4)))
            print(threading.active_count(), ThreadsExecutor(None).n_threads)
    """
    assert python(code, **{variable: "1"}).split() == ["1", "1", "2", "2"]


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
        assert runner.available_threads() == 4
        assert dask.delayed(runner.available_threads)().compute(scheduler=scheduler) == 1


def test_an_error_in_another_thread_reaches_the_caller():
    both = threading.Barrier(2, timeout=60)

    def work(_):
        both.wait()
        if threading.current_thread() is not caller:
            raise MemoryError

    caller = threading.current_thread()
    with pytest.raises(MemoryError):
        runner.run_in_threads(work, range(2), 2)
