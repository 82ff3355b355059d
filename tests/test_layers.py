"""The rules of docs/architecture.md that code can check."""

import ast
import graphlib
import re
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "xr_mueller"
LAYERS = [
    "_version", "_errors", "_options", "_gc", "_compat", "_show_versions", "_fs", "_engine", "_math", "_core",
    "_ops", "_io", "_instrument", "_pipeline", "_export", "_plot", "_explorer", "_accessor", "_cli",
]  # fmt: skip

# The modules of other libraries that the package may import. Their makers document each of them for users or for
# extensions. Before you add one, check that. Any other module is an internal, and only `_compat` may import it.
PUBLIC_MODULES = {
    "adlfs", "azure.storage.blob",
    "bokeh", "bokeh.document", "bokeh.model",
    "bokeh.plotting", "bokeh.server.server", "bokeh.server.tornado",
    "cftime", "cloudpickle", "colorcet",
    "dask", "dask.array", "dask.base", "dask.local", "dask.task_spec", "dask.threaded", "distributed",
    "filelock", "flox",
    "fsspec", "fsspec.asyn", "fsspec.implementations.ftp", "fsspec.implementations.sftp", "fsspec.utils",
    "google_crc32c",
    "h5py",
    "imagecodecs",
    "llvmlite",
    "matplotlib", "matplotlib.artist", "matplotlib.axes", "matplotlib.axis", "matplotlib.backend_bases",
    "matplotlib.colors", "matplotlib.figure", "matplotlib.image", "matplotlib.layout_engine", "matplotlib.lines",
    "matplotlib.patches", "matplotlib.patheffects", "matplotlib.transforms", "matplotlib.typing",
    "matplotlib.font_manager", "matplotlib.text", "mpl_toolkits.axes_grid1.anchored_artists",
    "netCDF4",
    "numba", "numba.extending",
    "numcodecs", "numcodecs.abc",
    "numpy", "numpy.lib", "numpy.typing",
    "pandas",
    "panel", "panel.io.application", "panel.io.resources",
    "param.parameterized", "paramiko", "pint", "platformdirs", "pyproj", "rasterio", "tifffile",
    "tornado", "tornado.httputil",
    "tqdm", "tqdm.auto", "tqdm.dask",
    "typing_extensions",
    "xarray", "xarray.backends",
    "xlrd.sheet",
    "zarr", "zarr.abc.buffer", "zarr.abc.codec", "zarr.abc.store", "zarr.buffer", "zarr.codecs", "zarr.storage",
}  # fmt: skip
INTERNAL_MODULES = {
    "_compat/dask": {"dask.array.utils", "dask.core", "dask.highlevelgraph"},
    "_compat/numba": {"numba.core", "numba.core.compiler_lock", "numba.core.registry", "numba.core.runtime"},
    "_compat/xarray": {"xarray.backends.zarr", "xarray.conventions", "xarray.core"},
    "_compat/zarr": {"zarr.core.group", "zarr.core.sync"},
}

TREES = {
    path.relative_to(PACKAGE).with_suffix("").as_posix(): ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def list_imports(part):
    """The module and the name of each import in a file or a package, also within functions."""
    for file, tree in TREES.items():
        if f"{file}/".startswith(f"{part}/"):
            for node in ast.walk(tree):
                if isinstance(node, ast.Import):
                    yield from ((alias.name, "") for alias in node.names)
                elif isinstance(node, ast.ImportFrom):
                    assert not node.level, file
                    yield from ((node.module, alias.name) for alias in node.names)


def list_imported_files(part):
    files = set()
    for module, name in list_imports(part):
        if module.startswith("xr_mueller."):
            path = module.removeprefix("xr_mueller.").replace(".", "/")
            files.add(next(each for each in (f"{path}/{name}", path, f"{path}/__init__") if each in TREES))
    return files


def list_imported_layers(part):
    return {file.partition("/")[0] for file in list_imported_files(part)}


def list_foreign_modules(part):
    modules = {module for module, _ in list_imports(part)}
    return {
        module
        for module in modules
        if module.partition(".")[0] not in {"xr_mueller", *sys.stdlib_module_names}
    }


def find_files_with(is_wanted):
    return {file for file, tree in TREES.items() if any(map(is_wanted, ast.walk(tree)))}


def test_every_module_has_a_layer():
    assert {path.stem for path in PACKAGE.glob("_[a-z]*")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    assert list_imported_layers(layer) <= set(LAYERS[: LAYERS.index(layer) + 1])
    libraries = {module.partition(".")[0] for module in list_foreign_modules(layer)}
    assert layer in ("_engine", "_compat") or not libraries & {"numba", "llvmlite"}
    assert layer == "_fs" or "fsspec" not in libraries
    assert layer not in ("_fs", "_engine", "_math") or not libraries & {"xarray", "dask"}


def test_no_imports_form_a_cycle():
    """Imports within functions count too."""
    order = graphlib.TopologicalSorter({file: list_imported_files(file) for file in TREES}).static_order()
    assert set(order) == set(TREES)


@pytest.mark.parametrize("layer", ["_engine", "_math", "_core", "_ops", "_accessor"])
def test_what_computes_knows_no_storage(layer):
    assert "_fs" not in list_imported_layers(layer)


def test_a_reader_neither_finds_nor_decodes():
    files = list_imported_files("_io/formats")
    assert not {file for file in files if file.startswith("_ops/") or file in ("_core/layout", "_io/read")}
    from_coding = {
        name for module, name in list_imports("_io/formats") if module == "xr_mueller._core.coding"
    }
    assert not {name for name in from_coding if name[0].islower()}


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
    assert find_files_with(lambda node: isinstance(node, ast.Attribute) and node.attr == call) == {home}


def test_only_the_decoder_lists_the_attributes_of_packing():
    assert find_files_with(lambda node: getattr(node, "value", None) == "add_offset") == {"_core/coding"}


def test_only_compat_imports_the_internals_of_other_libraries():
    internals = {file: list_foreign_modules(file) - PUBLIC_MODULES for file in TREES}
    assert {file: modules for file, modules in internals.items() if modules} == INTERNAL_MODULES


def test_no_attribute_leads_to_an_internal():
    """`zarr.core.group` and `xr.core.indexing` need no import of their own."""

    def is_internal(node):
        return isinstance(node, ast.Attribute) and re.fullmatch(r"[a-z]+\.(array\.)?core", ast.unparse(node))

    libraries = ("xr.", "zarr.", "dask.", "da.", "numba.", "np.", "pd.")
    assert not find_files_with(lambda node: is_internal(node) and ast.unparse(node).startswith(libraries))


def test_no_private_key_of_an_encoding_passes_between_modules():
    """The decoder marks its own results. Readers describe their storage by `Storage`."""

    values = {getattr(node, "value", None) for tree in TREES.values() for node in ast.walk(tree)}
    our_names = {
        value for value in values if isinstance(value, str) and re.fullmatch(r"xr_mueller_\w+", value)
    }
    stored_attrs = {
        "xr_mueller_format",
        "xr_mueller_options",
        "xr_mueller_call",
        "xr_mueller_instrument_format_version",
    }
    temporary_dims = {"xr_mueller_entry", "xr_mueller_row", "xr_mueller_col"}
    assert our_names - stored_attrs - temporary_dims == {"xr_mueller_masked"}
    assert find_files_with(lambda node: getattr(node, "value", None) == "xr_mueller_masked") == {
        "_core/coding"
    }
