"""Each internal of numba does what we rely on, and kernels are right without those that only save time."""

import builtins
import logging
import threading
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from llvmlite import binding
from numba.core import config, event
from numba.core.registry import cpu_target
from numba.extending import intrinsic

import xr_mueller as xm
from tests.engine.test_runner_processes import python
from xr_mueller._compat import numba as compat
from xr_mueller._engine import runner
from xr_mueller._engine.registers import INT64

MATRICES = np.array([np.eye(4), 2 * np.eye(4), np.diag([0.5, 0, 0, 0])])
PASSIVE = [True, False, True]


def hide(monkeypatch, module, name, how):
    """Make ``from module import name`` fail, or give an empty object. numba itself still sees the internal."""
    real_import = builtins.__import__

    def fake_import(wanted, globals=None, locals=None, fromlist=(), level=0):
        if globals is vars(compat) and wanted == module and name in fromlist:
            if how == "moved":
                raise ImportError(f"No module named {module!r}")
            return SimpleNamespace(**{name: SimpleNamespace()})
        return real_import(wanted, globals, locals, fromlist, level)

    monkeypatch.setattr(builtins, "__import__", fake_import)


@pytest.fixture
def first_call(monkeypatch, tmp_path, caplog):
    """A function that checks a small kernel as if on its first use, and says whether numba compiled it."""
    monkeypatch.setenv("XR_MUELLER_CACHE", str(tmp_path / "cache"))
    caplog.set_level(logging.INFO, "xr_mueller")

    def call():
        monkeypatch.setattr(runner, "_compiled", {})
        caplog.clear()
        with event.install_recorder("numba:run_pass") as passes:
            assert xm.passive_mask(MATRICES).tolist() == PASSIVE
        return "compiled" if passes.buffer else "loaded"

    return call


def logged(caplog):
    records = [record for record in caplog.records if record.name == "xr_mueller"]
    assert all(record.levelno == logging.INFO for record in records)
    return " ".join(record.getMessage() for record in records)


def test_the_processor_is_the_one_that_numba_compiles_for(caplog):
    caplog.set_level(logging.INFO, "xr_mueller")
    triple, name, features = compat.processor()
    assert triple == binding.get_process_triple()
    assert name == (config.CPU_NAME or binding.get_host_cpu_name())
    assert all(feature[0] in "+-" for feature in features.split(",") if feature)
    assert not logged(caplog)


@pytest.mark.slow
def test_the_processor_follows_the_environment():
    code = "from xr_mueller._compat.numba import processor; print(processor()[1:])"
    assert python(code, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES=None) == "('generic', '')"


def test_the_toolchain_follows_the_settings(monkeypatch):
    before = compat.describe_toolchain()
    with monkeypatch.context() as patch:
        patch.setenv("NUMBA_OPT", "1")
        assert compat.describe_toolchain() != before
    assert compat.describe_toolchain() == before


def test_the_lock_holds_up_compilation_in_other_threads():
    compiler = threading.Thread(target=numba.njit(lambda: 1))
    held_inside = []
    listener = event.TimingListener()
    listener.on_start = lambda _: held_inside.append(compat.compiler_lock().is_locked())
    listener.on_end = lambda _: None
    with event.install_listener("numba:run_pass", listener):
        with compat.compiler_lock(), compat.compiler_lock():  # it is reentrant
            compiler.start()
            compiler.join(0.1)
            assert not held_inside
        compiler.join()
    assert held_inside
    assert all(held_inside)


def test_numba_caches_beside_the_source_and_the_users_setting_comes_back(monkeypatch, tmp_path):
    config.reload_config()
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path / "shared"))
    source = tmp_path / "source.py"
    source.write_text("def one(): return 1\n")
    namespace = {"__name__": __name__}
    exec(compile(source.read_text(), source, "exec"), namespace)
    with compat.cache_beside_source():
        assert numba.njit(cache=True)(namespace["one"])() == 1
    assert list((tmp_path / "__pycache__").glob("*.nbc"))
    assert not (tmp_path / "shared").exists()
    assert str(tmp_path / "shared") == config.CACHE_DIR


def test_loading_does_not_refresh_the_target_context(first_call, monkeypatch, caplog):
    assert first_call() == "compiled"
    refreshes = []
    context = cpu_target.target_context
    real_refresh = type(context).refresh
    monkeypatch.setattr(type(context), "refresh", lambda self: refreshes.append(self) or real_refresh(self))
    assert first_call() == "loaded"
    assert (refreshes, logged(caplog)) == ([], "")
    assert "refresh" not in vars(context)

    hide(monkeypatch, "numba.core.runtime", "rtsys", "moved")
    assert first_call() == "loaded"
    assert context in refreshes


@pytest.mark.parametrize("how", ["moved", "changed"])
def test_without_the_runtime_kernels_are_still_loaded(first_call, monkeypatch, caplog, how):
    hide(monkeypatch, "numba.core.runtime", "rtsys", how)
    assert [first_call(), first_call()] == ["compiled", "loaded"]
    assert "whole compiler" in logged(caplog)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("how", ["moved", "changed"])
@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("numba.core", "config"),
        ("numba.core.compiler_lock", "global_compiler_lock"),
        ("numba.core.registry", "cpu_target"),
    ],
)
def test_without_an_internal_of_the_cache_kernels_are_compiled(
    first_call, monkeypatch, caplog, tmp_path, module, name, how
):
    hide(monkeypatch, module, name, how)
    assert first_call() == "compiled"
    assert "Compiling without the cache" in logged(caplog)
    assert not list(tmp_path.rglob("*.kernel"))


@pytest.mark.parametrize("how", ["moved", "changed"])
def test_without_the_target_the_processor_is_the_hosts(monkeypatch, caplog, how):
    caplog.set_level(logging.INFO, "xr_mueller")
    hide(monkeypatch, "numba.core.registry", "cpu_target", how)
    assert compat.processor().name == binding.get_host_cpu_name()
    assert "host's processor" in logged(caplog)


def test_a_gufunc_wraps_a_numpy_ufunc():
    @numba.guvectorize(["void(float64[:], float64[:])"], "(n)->()")
    def last(x, out):
        out[0] = x[-1]

    ufunc = compat.unwrap_gufunc(last)
    assert isinstance(ufunc, np.ufunc)
    assert ufunc(np.arange(3.0)) == 2


def test_without_the_ufunc_the_wrapper_is_called(first_call, monkeypatch, caplog):
    real = numba.guvectorize

    def guvectorize(*args, **kwargs):
        return lambda function: real(*args, **kwargs)(function).__call__

    monkeypatch.setattr(numba, "guvectorize", guvectorize)
    first_call()
    assert "numba's wrapper" in logged(caplog)


def test_the_helpers_that_emit_instructions():
    @intrinsic
    def fill(typing_context, tuple_type):
        """Set every other item of the second array to 7 plus the length and the stride of the first."""

        def generate(context, builder, signature, arguments):
            source, target = compat.unpack_arrays(context, builder, tuple_type, arguments[0])
            (length,) = compat.unpack_tuple(builder, source.shape)
            (stride,) = compat.unpack_tuple(builder, source.strides)
            counter = compat.allocate_on_stack(builder, INT64)
            with compat.for_range(builder, length):
                builder.store(builder.add(builder.load(counter), INT64(1)), counter)
            seven = builder.load(compat.define_constant(builder, "constant", INT64(7)))
            compat.define_constant(builder, "constant", INT64(8))  # the name is taken
            value = builder.add(builder.add(seven, stride), builder.load(counter))
            with compat.for_slice(builder, INT64(-2), INT64(3), INT64(2)) as index:
                builder.store(value, builder.gep(target.data, [builder.add(index, INT64(2))]))
            return compat.void_value(context)

        return numba.void(tuple_type), generate

    out = np.zeros(6, np.int64)
    numba.njit(lambda a, b: fill((a, b)))(np.zeros(6)[::2], out)
    assert out.tolist() == [26, 0, 26, 0, 26, 0]
