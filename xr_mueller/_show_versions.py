"""`show_versions`: the facts that a bug report needs."""

import os
import platform
import sys
from importlib import metadata
from typing import TextIO

from xr_mueller._options import cache_folder, thread_limit
from xr_mueller._version import __version__, hash_source_code

_PACKAGES = (
    "numpy", "pandas", "xarray", "dask", "distributed", "numba", "llvmlite", "zarr", "numcodecs", "netCDF4",
    "fsspec", "s3fs", "filelock", "h5py", "scipy", "tifffile", "imagecodecs", "openpyxl", "pyproj", "rasterio",
    "flox", "pillow",
    "matplotlib", "colorcet", "bokeh", "panel", "tqdm",
)  # fmt: skip
# The processor features that decide how the kernels are compiled.
_VECTOR_FEATURES = ("sse4.2", "avx", "avx2", "fma", "avx512f", "neon", "sve")


def show_versions(file: TextIO | None = None) -> None:
    """Print the versions, the processor's features and the cache folder, for a bug report.

    Parameters
    ----------
    file : text file, optional
        Where to print. The default is standard output.

    Examples
    --------
    >>> import xr_mueller
    >>> xr_mueller.show_versions()  # doctest: +ELLIPSIS
    xr-mueller: ...
    """
    facts = {
        "xr-mueller": f"{__version__} (source {hash_source_code()})",
        "python": f"{platform.python_version()} ({platform.python_implementation()})",
        "system": platform.platform(),
        "processor": _describe_processor(),
        "threads": f"{thread_limit()} of {os.cpu_count()} cores",
        "kernel cache": _describe_cache_folder(),
    }
    facts |= {name: _get_package_version(name) for name in _PACKAGES}
    for name, value in facts.items():
        print(f"{name}: {value}", file=file or sys.stdout)


def _describe_processor() -> str:
    """Return the processor for which numba compiles. A broken numba is reported, since that may be the bug."""
    try:
        from xr_mueller._compat.numba import processor

        _, name, features = processor()
    except Exception as error:
        return f"unknown ({type(error).__name__}: {error})"
    present = [feature for feature in _VECTOR_FEATURES if f"+{feature}" in features.split(",")]
    return f"{platform.machine()}, {name} ({', '.join(present) or 'no vector extensions'})"


def _describe_cache_folder() -> str:
    try:
        return str(cache_folder() or "off")
    except RuntimeError as error:  # the user has no home folder
        return f"none ({error})"


def _get_package_version(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "not installed"
