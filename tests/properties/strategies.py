"""Small Datasets of every ordinary kind, for the property tests.

A strategy draws a `Series`, which is a short description. So Hypothesis prints a failing example in one line.
"""

import os
import tempfile
import warnings
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xr_mueller

DIM = "time"
START = np.datetime64("2025-03-01T00:00:00")
ELEMENTS = [f"m{i}{j}" for i in range(4) for j in range(4)]
WORDS = ["lung", "liver", "brain 2", "Ödem", "a much longer name", "b", "skin"]
LONGEST = len(WORDS)

# Each gives LONGEST labels. The first are round, so that a store of those cannot hold the later ones.
_SECONDS = np.array([0, 86_400, 86_430, 90_000, 90_000.25, 200_000, 200_001])
_DURATIONS = pd.to_timedelta(_SECONDS, "s").values
LABELS = {
    "integers": lambda: np.array([1, 2, 5, 300, 70_000, 2**33, 2**53 + 1]),
    "small integers": lambda: np.array([0, 1, 2, 100, 127, 128, 255], "uint8"),
    "floats": lambda: np.array([0.0, 1.0, 1.1, 2.5, 1e3 / 3, 1e6, 1e17]),
    "float32": lambda: np.array([0.0, 1.0, 1.1, 2.5, 1e3 / 3, 1e6, 1e17], "float32"),
    "falling": lambda: np.array([700.0, 650, 632.8, 550, 500, 450, 405]),
    "dates": lambda: (START + _DURATIONS).astype("M8[ns]"),
    "dates in seconds": lambda: START + _SECONDS.astype(int).cumsum().astype("m8[s]"),
    "durations": lambda: _DURATIONS.astype("m8[ns]"),
    "durations in seconds": lambda: np.array([0, 30, 60, 1800, 3600, 86_400, 86_401], "m8[s]"),
    "noleap": lambda: (
        xr.date_range("2004-02-27", periods=LONGEST, freq="30h", calendar="noleap", use_cftime=True).values
    ),
    "text": lambda: np.array(WORDS),
    "text objects": lambda: np.array(WORDS, object),
    "none": lambda: None,
}

# Each gives a variable that comes along with the matrices, from the length of the series and the image's shape.
EXTRAS = {
    "temperature": lambda n, shape: (DIM, np.array([20, 20, np.nan, 20.5, 21, 21, 22])[:n], {"units": "K"}),
    "counter": lambda n, shape: (DIM, np.array([0, 0, 1, -7, 2**40, 2**53 + 1, 3])[:n]),
    "note": lambda n, shape: (DIM, np.array(["ok", "ok", "", "déjà vu", "lamp, changed", "ok", "x"])[:n]),
    "shutter": lambda n, shape: (DIM, np.array([True, True, False, True, False, False, True])[:n]),
    "exposure": lambda n, shape: (DIM, np.array([0, 0, 30_000, 1, 3_600_000, 250, 0], "m8[ms]")[:n]),
    "cleaned": lambda n, shape: (DIM, (START + np.array([0, 0, "NaT", 30, 86_400, 61, 5], "m8[s]"))[:n]),
    "brightness": lambda n, shape: (
        (DIM, "y", "x"),
        np.arange(n * shape[0] * shape[1], dtype="uint16").reshape(n, *shape),
    ),
    "region": lambda n, shape: (("y", "x"), np.arange(shape[0] * shape[1], dtype="int8").reshape(shape) % 3),
    "angle": lambda n, shape: ((), 65.0, {"units": "degree"}),
}

LAYOUTS = ["matrix last", "matrix first", "sixteen variables", "sixteen values"]
CONTAINERS = ["memory", "dask", "netcdf", "zarr2", "zarr3"]
_PACKING = {"dtype": "int16", "scale_factor": 1e-4, "_FillValue": -32768}


@dataclass(frozen=True)
class Series:
    """Images of matrices along `DIM`: physical ones, pure ones, impossible ones, and some without data."""

    length: int = 2
    shape: tuple[int, int] = (2, 3)
    labels: str = "integers"
    layout: str = "matrix last"
    dtype: str = "float64"
    extras: tuple[str, ...] = ()
    lacks_last_row: bool = False
    packed: bool = False  # in a file, the matrices are stored as 16-bit integers
    time_in_floats: bool = False  # in a file, dates and durations are stored as seconds in float64
    chunk: int = 1  # along DIM and y, in dask and in Zarr
    seed: int = 0

    def matrices(self):
        """As a numpy array of shape (length, y, x, 4, 4). Its values survive the packing."""
        rng, pixels = np.random.default_rng(self.seed), (self.length, *self.shape)
        pure = xr_mueller.from_jones(rng.normal(size=(*pixels, 2, 2)) + 1j * rng.normal(size=(*pixels, 2, 2)))
        pure /= pure[..., :1, :1]
        kinds = [
            0.6 * pure + np.diag([0.4, 0, 0, 0]),
            pure + rng.normal(0, 0.01, pure.shape),
            pure * [[1], [1], [1], [-1]],
            pure * np.nan,
        ]
        m = np.choose(rng.choice(4, (*pixels, 1, 1), p=[0.4, 0.3, 0.2, 0.1]), kinds)
        if self.lacks_last_row:
            m[..., 3, :] = np.nan
        return m.round(4).astype(self.dtype)

    def dataset(self):
        m, pixels = self.matrices(), (DIM, "y", "x")
        flat = m.reshape(*m.shape[:3], 16)
        if self.layout == "sixteen variables":
            ds = xr.Dataset({name: (pixels, flat[..., k]) for k, name in enumerate(ELEMENTS)})
        elif self.layout == "sixteen values":
            ds = xr.Dataset({"M": ((*pixels, "element"), flat)}, {"element": ELEMENTS})
        else:
            ds = xr.Dataset({"M": ((*pixels, "row", "col"), m)})
            if self.layout == "matrix first":
                ds = ds.transpose("row", "col", ...)
        ds = ds.assign({name: EXTRAS[name](self.length, self.shape) for name in self.extras})
        ds.coords["x"] = "x", np.arange(self.shape[1]) / 2, {"units": "mm"}
        labels = LABELS[self.labels]()
        if labels is not None:
            ds.coords[DIM] = labels[: self.length]
        return ds.assign_attrs(title="generated")

    def store(self, ds, container, stem):
        """The Dataset, or a part of it, as a source: an xarray object, or the path of a new file."""
        chunks = {dim: self.chunk for dim in (DIM, "y") if dim in ds.dims}
        if container == "memory":
            return ds
        if container == "dask":
            return ds.chunk(chunks)
        encoding = {name: self._encoding(name, variable) for name, variable in ds.variables.items()}
        with warnings.catch_warnings(action="ignore"):
            if container == "netcdf":
                ds.to_netcdf(path := f"{stem}.nc", encoding=encoding)
                return path
            for name, array in ds.data_vars.items():
                if array.ndim:
                    encoding[name]["chunks"] = [chunks.get(dim, size) for dim, size in array.sizes.items()]
            ds.to_zarr(path := f"{stem}.zarr", encoding=encoding, zarr_format=int(container[-1]))
            return path

    def _encoding(self, name, variable):
        if self.packed and name in ("M", *ELEMENTS):
            return dict(_PACKING)
        if self.time_in_floats and name == DIM and variable.dtype.kind in "mM":
            return {
                "dtype": "float64",
                "units": "seconds" + " since 2025-01-01" * (variable.dtype.kind == "M"),
            }
        return {}


def series(**fixed):
    """A strategy for `Series`. Keywords replace the strategies of its fields."""
    fields = {
        "length": st.integers(1, LONGEST),
        "shape": st.tuples(st.integers(1, 4), st.integers(1, 4)),
        "labels": st.sampled_from(list(LABELS)),
        "layout": st.sampled_from(LAYOUTS),
        "dtype": st.sampled_from(["float64", "float32"]),
        "extras": st.lists(st.sampled_from(list(EXTRAS)), max_size=3, unique=True).map(tuple),
        "lacks_last_row": st.sampled_from([False, False, False, True]),
        "packed": st.booleans(),
        "time_in_floats": st.booleans(),
        "chunk": st.integers(1, 3),
        "seed": st.integers(0, 9),
    }
    return st.builds(Series, **fields | fixed)


def containers():
    return st.sampled_from(CONTAINERS)


def for_all(quick, **strategies):
    """Make a function a property test: of `quick` examples in the quick run, and ten times as many in the slow one.

    The function takes the keywords of `strategies`. `XR_MUELLER_EXAMPLES` sets the number in the slow run.
    """
    many = int(os.environ.get("XR_MUELLER_EXAMPLES", 10 * quick))
    runs = [pytest.param(quick, id="quick"), pytest.param(many, id="long", marks=pytest.mark.slow)]

    def decorate(function):
        @pytest.mark.timeout(max(240, 5 * many))
        @pytest.mark.parametrize("examples", runs)
        def test(examples):
            settings(max_examples=examples)(given(**strategies)(function))()

        test.__doc__ = function.__doc__
        return test

    return decorate


@contextmanager
def empty_folder():
    """For one example. pytest's `tmp_path` would be shared by all examples of a test."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        yield Path(name)
