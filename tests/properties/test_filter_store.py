"""`filter_store` gives what the accessor gives, however the work is split into appends."""

import warnings
from itertools import pairwise

import numpy as np
import xarray as xr
from hypothesis import strategies as st

from tests.pipeline.checks import load, snapshot
from tests.properties.options import accessor_chain, apply_steps, keywords, option_sets
from tests.properties.strategies import DIM, LONGEST, containers, empty_folder, for_all, series
from xr_mueller import MuellerError, MuellerWarning, filter_store


def assert_same_values(found, expected):
    """Exactly: `xr.testing.assert_equal` takes 30 for 30 s, and 2**53 + 1 for the nearest float."""
    assert set(found.variables) == set(expected.variables)
    assert set(found.coords) == set(expected.coords)
    for name, variable in expected.variables.items():
        other = found.variables[name]
        assert set(other.dims) == set(variable.dims), name
        values = other.transpose(*variable.dims).values
        if variable.dtype.kind in "OSTU":
            assert values.tolist() == variable.values.tolist(), name
        elif variable.dtype.kind in "mM":
            assert values.dtype.kind == variable.dtype.kind, name
            np.testing.assert_array_equal(values, variable.values, name)
        else:
            np.testing.assert_array_equal(values, variable.values, name, strict=True)


@for_all(
    8,
    spec=series(),
    container=containers(),
    options=option_sets(),
    name=st.sampled_from(["out.zarr", "out.nc"]),
)
def test_the_pipeline_equals_the_accessor(spec, container, options, name):
    with empty_folder() as folder:
        source = spec.store(spec.dataset(), container, folder / "source")
        ds = load(source) if isinstance(source, str) else source.compute()
        given = keywords(options, ds) | ({"shards": None} if name.endswith(".nc") else {})
        counts = filter_store(source, folder / name, **given)
        expected, summary = accessor_chain(ds, options)
        assert_same_values(load(folder / name).drop_vars("mueller_tolerance", errors="ignore"), expected)
        xr.testing.assert_equal(counts.drop_vars("repaired"), summary)


def sources_of_parts(spec, ds, stops, how, container, folder):
    """Yields, for each append, the source as it then is."""
    for k, (start, stop) in enumerate(pairwise([0, *stops])):
        if how == "the whole series":
            yield spec.store(ds.isel({DIM: slice(stop)}), container, folder / f"whole{k}")
        elif how == "the new part":
            yield spec.store(ds.isel({DIM: slice(start, stop)}), container, folder / f"part{k}")
        elif how == "a file for each part":
            spec.store(ds.isel({DIM: slice(start, stop)}), container, folder / f"part{k}")
            yield str(folder / "part*")
        else:
            for frame in range(start, stop):
                spec.store(ds.isel({DIM: frame}), container, folder / f"part{frame}")
            yield str(folder / "part*")


@st.composite
def splits(draw):
    """A series, where it is split, how the parts are given, and in which container."""
    spec = draw(series(length=st.integers(2, LONGEST)))
    stops = sorted({*draw(st.lists(st.integers(1, spec.length - 1), min_size=1, max_size=2)), spec.length})
    ways = ["the whole series", "a file for each part"]
    if spec.labels != "none":
        ways += ["the new part", "a file for each frame"]
    how = draw(st.sampled_from(ways))
    in_files = st.sampled_from(["netcdf", "zarr2", "zarr3"])
    return spec, stops, how, draw(in_files if "file" in how else containers())


# What the last append may be given by mistake. No set of `option_sets` has any of these.
MISTAKES = [
    {"method": "sylvester"},
    {"tol": 0.3, "noise": None},
    {"compression": "zstd"},
    {"add": "psi_delta"},
    {"isel": {"x": [0, 0]}, "sel": None, "coarsen": None, "smooth": None},
    {"smooth": {DIM: 3}},
]


@for_all(4, split=splits(), options=option_sets(), mistake=st.sampled_from([{}] * 12 + MISTAKES))
def test_appends_equal_one_run_or_are_refused(split, options, mistake):
    spec, stops, how, container = split
    ds = spec.dataset()
    with empty_folder() as folder, warnings.catch_warnings():
        warnings.simplefilter("error", MuellerWarning)
        # These two are about the matrices, and not about the append.
        warnings.filterwarnings("ignore", ".*(single looks|needs all sixteen elements)", MuellerWarning)
        target = folder / "grown.zarr"
        sources = sources_of_parts(spec, ds, stops, how, container, folder)
        for source, stop in zip(sources, stops, strict=True):
            before, given = snapshot(target), keywords(options, ds.isel({DIM: slice(stop)}))
            try:
                filter_store(source, target, append=DIM, **given | (mistake if stop == spec.length else {}))
            except MuellerError:
                assert snapshot(target) == before
                if mistake or spec.labels == "falling":  # time is expected to rise
                    return
                raise
        assert not mistake
        if how == "the new part":
            source = spec.store(ds, container, folder / "whole")
        if "file" in how:
            given["concat_dim"] = DIM
        filter_store(source, folder / "once.zarr", **given)
        grown = load(target)
        assert_same_values(grown, load(folder / "once.zarr"))
        # Where all files have one value of a variable, it lacks the dimension.
        carried = apply_steps(ds, options)[0]
        carried = carried[[*spec.extras, *carried.coords]].drop_vars("element", errors="ignore")
        found = grown[list(carried.variables)]
        for name, variable in carried.variables.items():
            found[name] = found.variables[name].set_dims(variable.sizes)
        assert_same_values(found, carried)
