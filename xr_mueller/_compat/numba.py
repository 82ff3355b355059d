"""Having numba take a kernel from our cache, or put it there."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import config
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from xr_mueller._engine import cache

_LONG_AGO = 10**9
_TUNING = ("OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")


def processor() -> tuple[str, str, str]:
    """The system, the name and the features of the one that numba compiles for."""
    return cpu_target.target_context.codegen().magic_tuple()


def compiled(decorator: Callable[..., Any], code: str, scope: dict[str, Any], facts: object) -> Any:
    """Define a function by the `code` that follows its name, and give it to a decorator of numba's.

    `facts` tell it from all other functions that the package can make. Without them, it is not kept.
    """

    def build(name: str, file: Path | None) -> Any:
        source = f"def {name}{code}\n"
        if file:
            file.write_text(source)
            os.utime(file, (_LONG_AGO, _LONG_AGO))  # some versions of numba know their source by its time
        exec(compile(source, file or "<kernel>", "exec"), names := {**scope, "__name__": __name__})
        return decorator(cache=bool(file))(names[name])

    config.reload_config()
    if facts and (entry := cache.entry_for(facts, _toolchain())):
        try:
            with (
                global_compiler_lock,
                cache.unpacked(entry) as folder,
                _caching_beside_the_source(),
                _only_loading() if any(folder.iterdir()) else nullcontext(),
            ):
                # Named by its key, since LLVM would take two kernels of one name and signature for the same.
                return build(f"mueller_kernel_{entry.stem}", folder / "kernel.py")
        except Exception as error:  # such as a full disk. If it is not the cache's fault, it comes again.
            cache.log.info("Compiling without the cache: %r", error)
    return build("mueller_kernel", None)


def _toolchain() -> tuple[object, ...]:
    versions = numba.__version__, llvmlite.__version__, np.__version__
    return *versions, *processor(), *(int(getattr(config, name)) for name in _TUNING)


@contextmanager
def _caching_beside_the_source() -> Iterator[None]:
    """The place that a user has chosen for numba's cache may be shared with others."""
    chosen = {name: getattr(config, name, "") for name in ("CACHE_DIR", "CACHE_LOCATOR_CLASSES")}
    vars(config).update(dict.fromkeys(chosen, ""))
    try:
        yield
    finally:
        vars(config).update(chosen)


@contextmanager
def _only_loading() -> Iterator[None]:
    """numba sets up its whole compiler before it looks in its cache: 0.3 s. Machine code needs only the runtime."""
    context = cpu_target.target_context
    rtsys.initialize(context)
    vars(context)["refresh"] = lambda: None
    try:
        yield
    finally:
        del vars(context)["refresh"]
