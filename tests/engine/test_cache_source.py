"""The key of a cached kernel covers all source that shapes it. Otherwise an upgrade could load stale code."""

import ast
import dis
import importlib
import inspect
from pathlib import Path
from types import CodeType

import pytest

import xr_mueller
from xr_mueller._engine.cache import kernel_source_files
from xr_mueller._ops import operations

PACKAGE = Path(xr_mueller.__file__).parent
COVERED = set(kernel_source_files())


def global_names(code):
    """Those that a function uses, also in the functions and comprehensions within it."""
    names = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    return names.union(*(global_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def modules_of_imported_names(path):
    """For each name that a file imports from the package, the module that it names."""
    imports = (node for node in ast.parse(path.read_text("utf-8")).body if isinstance(node, ast.ImportFrom))
    ours = (node for node in imports if node.module.startswith("xr_mueller"))
    return {alias.asname or alias.name: node.module for node in ours for alias in node.names}


def files_behind(function, seen):
    """The files with the functions and constants that a formula of `_ops` reaches."""
    path = Path(inspect.getfile(function))
    imported, files = modules_of_imported_names(path), {path}
    for name in global_names(function.__code__):
        if name in imported:
            files.add(Path(importlib.import_module(imported[name]).__file__))
        value = function.__globals__.get(name)
        value = getattr(value, "formula", value)
        if inspect.isfunction(value) and value.__module__.startswith("xr_mueller._ops") and value not in seen:
            seen.add(value)
            files |= files_behind(value, seen)
    return files


@pytest.mark.parametrize("name", operations())
def test_a_formula_uses_only_covered_source(name):
    assert files_behind(operations()[name].formula, set()) <= COVERED


def test_the_engine_and_the_mathematics_are_covered_whole():
    """The test of the layers shows that they import nothing else that computes."""
    assert {path for folder in ("_engine", "_math") for path in (PACKAGE / folder).rglob("*.py")} <= COVERED


def test_the_wrappers_of_numba_are_covered():
    """They emit the loops of every kernel."""
    assert PACKAGE / "_compat" / "numba.py" in COVERED
