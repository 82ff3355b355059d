"""Imports point down the layers only."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "xr_mueller"
LAYERS = [
    "_version", "_secrets", "_errors", "_elements", "_options", "_lanes", "_kernels", "_labelled", "_accessor",
    "_stores", "_readers", "_plots", "_pipeline", "_cli",
]  # fmt: skip


def imports(layer):
    for path in [*(PACKAGE / layer).rglob("*.py"), *PACKAGE.glob(f"{layer}.py")]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_every_module_has_a_layer():
    assert {path.stem for path in PACKAGE.glob("_[a-z]*")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    found = list(imports(layer))
    ours = {".".join(name[1:2]) for name in found if name[0] == "xr_mueller"}
    assert ours <= set(LAYERS[: LAYERS.index(layer) + 1])
    libraries = {name[0] for name in found}
    assert layer == "_lanes" or not libraries & {"numba", "llvmlite"}
    assert LAYERS.index(layer) >= LAYERS.index("_labelled") or not libraries & {"xarray", "dask"}
