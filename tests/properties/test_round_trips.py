"""`convert` and `export` give back the values and the labels that went in."""

import re
import warnings
from contextlib import contextmanager
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import xr_mueller
from tests.command import convert
from tests.properties.strategies import DIM, ELEMENTS, containers, empty_folder, for_all, series

PIXELS = (DIM, "y", "x")
TARGETS = {"zarr2": ("out.zarr", 2), "zarr3": ("out.zarr", 3), "netcdf": ("out.nc", 3)}


def load(source):
    """What xarray alone reads from a source."""
    if isinstance(source, xr.Dataset):
        return source.compute()
    with warnings.catch_warnings(action="ignore"):
        return xr.load_dataset(source, decode_timedelta=True)


def as_elements(ds):
    """With the matrix as sixteen variables, taken apart without the package's help."""
    if "M" not in ds:
        return ds
    if "element" in ds.dims:
        planes = {name: ds.M.sel(element=name, drop=True) for name in ELEMENTS}
    else:
        planes = {name: ds.M.isel(row=k // 4, col=k % 4) for k, name in enumerate(ELEMENTS)}
    return ds.drop_vars(["M", "element"], errors="ignore").assign(planes)


@contextmanager
def pieces_of(cells):
    """Make `export` read and format a few values at a time, as it does with a large source."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("xr_mueller._core.chunking.TARGET_CHUNK_BYTES", 8 * cells)
        patch.setattr("xr_mueller._export.csv._MAX_TEXT_CELLS", cells)
        yield


@for_all(
    8,
    data=series(),
    container=containers(),
    target=st.sampled_from(list(TARGETS)),
    chunk=st.none() | st.integers(1, 3),
    part=st.sampled_from([{}, {"sel": {"x": 0.0}}, {"isel": {DIM: -1}}, {"isel": {"y": 0, DIM: 0}}]),
    chunks_per_shard=st.none() | st.integers(1, 3),
)
def test_convert_keeps_values_labels_and_attributes(data, container, target, chunk, part, chunks_per_shard):
    name, zarr_format = TARGETS[target]
    with empty_folder() as folder:
        source = data.store(data.dataset(), container, folder / "in")
        expected = load(source).sel(part.get("sel", {})).isel(part.get("isel", {}))
        dim = DIM if DIM in expected.dims else "x"
        options = part if chunk is None else part | {"chunks": {dim: chunk}}
        if chunks_per_shard and target == "zarr3":
            options = options | {"shards": {dim: chunks_per_shard * (chunk or 1)}}
        convert(source, folder / name, zarr_format=zarr_format, **options)
        found = load(folder / name)
    assert set(found.variables) == set(expected.variables)
    assert set(found.coords) == set(expected.coords)
    assert found.attrs.items() >= expected.attrs.items()
    for key, variable in expected.variables.items():
        assert found[key].dims == variable.dims, key
        assert_array_equal(found[key].values, variable.values, err_msg=key)
        assert found[key].attrs.items() >= variable.attrs.items(), key
        if variable.dtype.kind in "biuf":
            assert found[key].dtype == variable.dtype, key


def parse_column(cells, dtype):
    """The values of a CSV column that holds that dtype."""
    if dtype.kind == "M":
        # Without a format, pandas takes that of the first cell, and refuses a cell in another.
        return pd.to_datetime(cells.replace("", None)).to_numpy()
    if dtype.kind == "m":
        return np.array([int(Decimal(cell) * 10**9) if cell else "NaT" for cell in cells], "m8[ns]")
    if dtype.kind == "f":
        return cells.replace("", "nan").to_numpy(str).astype(dtype)
    return cells.map(int).to_numpy() if dtype.kind in "biu" else cells.to_numpy(str)


@for_all(8, data=series(), container=containers(), cells=st.sampled_from([20, 100, 10**5]))
def test_a_csv_has_every_value_and_label(data, container, cells):
    with empty_folder() as folder, pieces_of(cells):
        source = data.store(data.dataset(), container, folder / "in")
        xr_mueller.export(source, folder / "out.csv")
        table = pd.read_csv(folder / "out.csv", dtype=str, keep_default_na=False)
        expected = as_elements(load(source))
    assert set(table) == {*PIXELS, *expected.variables}
    sizes = {dim: expected.sizes[dim] for dim in PIXELS}
    for name in table:
        values = expected[name].variable.set_dims(sizes).transpose(*PIXELS).values.ravel()
        found = parse_column(table[name], values.dtype)
        assert_array_equal(found, [*map(str, values)] if values.dtype.kind in "OT" else values, err_msg=name)


def is_label_of(text, label):
    """Whether the label of a page shows that of a coordinate. It may round a float to seven digits."""
    if isinstance(label, np.datetime64):
        return pd.Timestamp(text) == label
    if isinstance(label, np.timedelta64):
        return pd.Timedelta(text) == label
    if isinstance(label, np.floating):
        return np.isclose(float(text), label, rtol=1e-6, atol=0)
    return text == str(label)


@for_all(8, data=series(), container=containers(), cells=st.sampled_from([20, 100, 10**5]))
def test_a_tiff_has_every_image_and_its_labels(data, container, cells):
    with empty_folder() as folder, pieces_of(cells):
        source = data.store(data.dataset(), container, folder / "in")
        expected = as_elements(load(source))
        images = [name for name in expected.data_vars if {"y", "x"} <= set(expected[name].dims)]
        names = xr_mueller.export(source, folder / "out.tif", var=images)
        with tifffile.TiffFile(folder / "out.tif") as tiff:
            pages, metadata = tiff.asarray(), tiff.imagej_metadata
            assert [page.shape for page in tiff.pages] == [data.shape] * (data.length * len(images))
    assert names == images
    stack = expected[images].to_dataarray().transpose(DIM, "variable", "y", "x")
    assert_array_equal(pages.reshape(stack.shape), stack.values.astype("float32"), strict=True)
    assert metadata.get("frames", 1) == data.length
    for page, label in zip(np.ndindex(stack.shape[:2]), metadata["Labels"], strict=True):
        name, time = re.fullmatch(rf"(\w+), {DIM} = (.*)", label).groups()
        assert name == images[page[1]]
        assert is_label_of(time, expected[DIM].values[page[0]]), label
