"""The shape that docs/architecture.md tells."""

import ast
import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "xr_mueller"
LAYERS = [
    "_version", "_errors", "_options", "_gc", "_compat", "_fs", "_engine", "_math", "_core", "_ops", "_io",
    "_instrument", "_pipeline", "_export", "_plot", "_explorer", "_accessor", "_cli",
]  # fmt: skip
FILES = {path.relative_to(PACKAGE).with_suffix("").as_posix(): path for path in PACKAGE.rglob("*.py")}
TREES = {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in FILES.items()}


def imports(part):
    """Every dotted name that the files of a package import, also within functions."""
    for name, tree in TREES.items():
        for node in ast.walk(tree) if f"{name}/".startswith(f"{part}/") else ():
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, name
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


def ours(part):
    return {name.split(".")[1] for name in imports(part) if name.startswith("xr_mueller.")}


def files_with(wanted):
    return {name for name, tree in TREES.items() if any(map(wanted, ast.walk(tree)))}


def test_every_module_has_a_layer():
    assert {path.stem for path in PACKAGE.glob("_[a-z]*")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    assert ours(layer) <= set(LAYERS[: LAYERS.index(layer) + 1])
    libraries = {name.partition(".")[0] for name in imports(layer)}
    assert layer in ("_engine", "_compat") or not libraries & {"numba", "llvmlite"}
    assert layer == "_fs" or "fsspec" not in libraries
    assert layer not in ("_fs", "_engine", "_math") or not libraries & {"xarray", "dask"}


@pytest.mark.parametrize("layer", ["_engine", "_math", "_core", "_ops", "_accessor"])
def test_what_computes_knows_no_storage(layer):
    assert "_fs" not in ours(layer)


def test_a_reader_neither_finds_nor_decodes():
    used = set(imports("_io/formats"))
    assert not {name for name in used if re.match(r"xr_mueller\.(_ops|_core\.layout|_io\.read\b)", name)}
    assert not {name for name in used if re.match(r"xr_mueller\._core\.coding\.[a-z]", name)}


@pytest.mark.parametrize(
    ("call", "home"),
    [
        ("decode_cf", "_core/coding"),
        ("count_nonzero", "_core/counts"),
        ("apply_ufunc", "_core/apply"),
        ("guvectorize", "_engine/loop"),
    ],
)
def test_each_question_is_answered_in_one_place(call, home):
    assert files_with(lambda node: isinstance(node, ast.Attribute) and node.attr == call) == {home}


def is_private(name):
    return bool(re.match(r"_(?!_)", name))


def test_no_private_name_of_another_library_is_used():
    """But for those that namedtuple, fsspec, scipy, os, sys and zarr's Store offer to their users."""
    foreign = [name for layer in LAYERS for name in imports(layer) if not name.startswith("xr_mueller.")]
    assert [name for name in foreign if any(map(is_private, name.split(".")))] == []
    used, defined = set(), set()
    for node in (node for tree in TREES.values() for node in ast.walk(tree)):
        if isinstance(node, ast.Attribute):
            (defined if isinstance(node.ctx, ast.Store) else used).add(node.attr)
        elif isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            defined.add(node.name)
        elif isinstance(node, ast.ClassDef):
            defined.update(each.target.id for each in node.body if isinstance(each, ast.AnnAssign))
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("getattr", "hasattr"):
            used.add(getattr(node.args[1], "value", ""))
    offered = {
        "_asdict",
        "_replace",
        "_strip_protocol",
        "_fieldnames",
        "_getframe",
        "_exit",
        "_check_writable",
    }
    assert {name for name in used - defined if is_private(str(name))} <= offered


def test_only_the_decoder_lists_the_attributes_of_packing():
    assert files_with(lambda node: getattr(node, "value", None) == "add_offset") == {"_core/coding"}
