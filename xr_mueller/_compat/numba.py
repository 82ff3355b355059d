"""Every use of numba's internals. Importing this module imports numba.

Two kinds of internals are used:

- Those that only save time: the disk cache, and two shortcuts. Each is imported where it is used, so that
  kernels still compile and run if a release of numba moves it. The fallback is logged at INFO.
- The helpers that emit LLVM instructions. numba's guide to extensions uses them, but `numba.extending` does
  not export them. No kernel can be compiled without them.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import NamedTuple, Protocol

import llvmlite
import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils

from xr_mueller._errors import logger

# What is raised when an internal has moved, or takes or returns something else.
_CHANGED_INTERNAL_ERRORS = (ImportError, AttributeError, TypeError)
# The settings in numba's `config` that change the machine code.
_CODE_SETTINGS = ("OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")


class Processor(NamedTuple):
    """A processor, as LLVM describes it."""

    triple: str  # the architecture and the system, such as "x86_64-unknown-linux-gnu"
    name: str  # such as "icelake-server"
    features: str  # separated by commas, such as "+avx2,-avx512f"


class ArrayStruct(Protocol):
    """A numpy array inside compiled code. Reading an attribute emits the instructions that load it."""

    data: ir.Value  # a pointer to the first element
    shape: ir.Value  # a tuple of integers
    strides: ir.Value  # a tuple of integers, in bytes


class TargetContext(Protocol):
    """The methods that we use of the context that numba passes to the code generator of an intrinsic."""

    def make_array(self, array_type: numba.types.Array) -> Callable[..., ArrayStruct]: ...

    def get_dummy_value(self) -> ir.Value: ...


def processor() -> Processor:
    """Return the processor that numba compiles for, or the host's processor if numba does not tell."""
    try:
        return _target_processor()
    except _CHANGED_INTERNAL_ERRORS as error:
        logger.info("Assuming that numba compiles for the host's processor: %r", error)
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list the features on every platform
        features = ""
    return Processor(binding.get_process_triple(), binding.get_host_cpu_name(), features)


def _target_processor() -> Processor:
    """Ask numba's code generator. No public function applies NUMBA_CPU_NAME and NUMBA_CPU_FEATURES."""
    from numba.core.registry import cpu_target

    return Processor(*cpu_target.target_context.codegen().magic_tuple())


def describe_toolchain() -> tuple[object, ...]:
    """Return the versions, the processor and the settings that shape the machine code, for the key of a cache.

    numba has no public way to read its settings. If an internal is missing, this raises and does not guess,
    because an incomplete key could load the wrong code.
    """
    from numba.core import config

    # numba rereads its environment variables when it compiles. That must happen before the settings are read
    # here, and before `cache_beside_source` overrides two of them.
    config.reload_config()
    versions = (numba.__version__, llvmlite.__version__, np.__version__)
    settings = [int(getattr(config, name)) for name in _CODE_SETTINGS]
    return (*versions, *_target_processor(), *settings)


def compiler_lock() -> AbstractContextManager[object]:
    """Return the reentrant lock that numba holds while it compiles. Raise if it is missing.

    `cache_beside_source` and `skip_compiler_setup` change global state of numba. Hold this lock around them, so
    that they do not affect a function that another thread compiles.
    """
    from numba.core.compiler_lock import global_compiler_lock

    return global_compiler_lock


@contextmanager
def cache_beside_source() -> Iterator[None]:
    """Make numba cache a function beside its source file, whatever the user has set. Raise if that cannot be done.

    The folder that a user has chosen for numba's cache may be shared with other users. numba has no public way
    to choose the folder for one function.
    """
    from numba.core import config

    user_settings = {
        "CACHE_DIR": vars(config)["CACHE_DIR"],
        "CACHE_LOCATOR_CLASSES": vars(config).get("CACHE_LOCATOR_CLASSES", ""),  # not in older versions
    }
    vars(config).update(dict.fromkeys(user_settings, ""))
    try:
        yield
    finally:
        vars(config).update(user_settings)


@contextmanager
def skip_compiler_setup() -> Iterator[None]:
    """Let numba load a function from its cache without setting up its compiler. Compile nothing in this block.

    numba refreshes its global target context before it looks in its cache, which takes 0.3 s. Machine code needs
    only numba's runtime, so this starts the runtime and disables `refresh`. If an internal is missing, numba
    loads the function in its usual way.
    """
    context_attributes: dict[str, object] = {}
    try:
        from numba.core.registry import cpu_target
        from numba.core.runtime import rtsys

        rtsys.initialize(cpu_target.target_context)
        context_attributes = vars(cpu_target.target_context)
    except _CHANGED_INTERNAL_ERRORS as error:
        logger.info("Setting up numba's whole compiler to load a kernel: %r", error)
    context_attributes["refresh"] = lambda: None  # an instance attribute, which hides the method
    try:
        yield
    finally:
        del context_attributes["refresh"]


def unwrap_gufunc(gufunc: Callable[..., object]) -> Callable[..., object]:
    """Return the numpy ufunc inside a result of `numba.guvectorize`, or else that result itself.

    numba's wrapper is Python code, which adds to the fixed cost of every call.
    """
    ufunc = getattr(gufunc, "ufunc", None)
    if ufunc is None:
        logger.info("Calling a kernel through numba's wrapper, which has no attribute 'ufunc'.")
        return gufunc
    return ufunc


def unpack_arrays(
    context: TargetContext, builder: ir.IRBuilder, tuple_type: Iterable[numba.types.Array], value: ir.Value
) -> list[ArrayStruct]:
    """Return the arrays in a tuple that was passed to an intrinsic."""
    items = zip(tuple_type, unpack_tuple(builder, value), strict=True)
    return [unpack_array(context, builder, array_type, item) for array_type, item in items]


def unpack_array(
    context: TargetContext, builder: ir.IRBuilder, array_type: numba.types.Array, value: ir.Value
) -> ArrayStruct:
    """Return an array that was passed to an intrinsic. Only the context knows its structure."""
    return context.make_array(array_type)(context, builder, value)


def void_value(context: TargetContext) -> ir.Value:
    """Return the value that stands for None, which an intrinsic without a result must return."""
    return context.get_dummy_value()


def unpack_tuple(builder: ir.IRBuilder, value: ir.Value) -> list[ir.Value]:
    """Emit the instructions that extract each item of a tuple, and return the items."""
    return cgutils.unpack_tuple(builder, value)


def allocate_on_stack(builder: ir.IRBuilder, item_type: ir.Type, count: int | None = None) -> ir.Value:
    """Return a pointer to stack memory for one item, or for `count` items. The first item starts as zero.

    The memory is reserved at the entry of the function, so that the stack does not grow inside a loop.
    """
    return cgutils.alloca_once(builder, item_type, count)


def define_constant(builder: ir.IRBuilder, name: str, value: ir.Constant) -> ir.Value:
    """Return a pointer to a new global constant. A `name` that is taken gets a suffix."""
    return cgutils.global_constant(builder, name, value)


@contextmanager
def for_range(builder: ir.IRBuilder, count: ir.Value) -> Iterator[ir.Value]:
    """Emit ``for index in range(count)`` around the instructions of a ``with`` block, and yield the index."""
    with cgutils.for_range(builder, count) as loop:
        yield loop.index


@contextmanager
def for_slice(builder: ir.IRBuilder, start: ir.Value, stop: ir.Value, step: ir.Value) -> Iterator[ir.Value]:
    """Emit ``for index in range(start, stop, step)`` in the same way. The comparison with `stop` is signed."""
    with cgutils.for_range_slice(builder, start, stop, step) as (index, _):
        yield index
