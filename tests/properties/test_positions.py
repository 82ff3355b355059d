"""After selecting and binning, each pixel lies where rasterio puts it."""

import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from rasterio import Affine
from rasterio.windows import Window

from tests.io.files import physical, planes_of, write_gdal
from tests.properties.strategies import empty_folder, for_all
from xr_mueller import export, filter_store, open_mueller

pytestmark = pytest.mark.filterwarnings("error::xr_mueller.MuellerWarning")


@st.composite
def scenes(draw):
    """A CRS and a transform, in metres or in degrees, in any orientation."""
    crs, unit, origin = draw(st.sampled_from([(32611, 1, (5e5, 4e6)), (4326, 1e-5, (-98.1456, 49.7552))]))
    sizes = st.floats(0.3, 90).map(lambda size: size * unit)
    scale = [draw(sizes) * draw(st.sampled_from([1, -1])) for _ in "xy"]
    angle = draw(st.sampled_from([0, 0, 0, 90]) | st.floats(1, 359))
    return f"EPSG:{crs}", Affine.translation(*origin) * Affine.rotation(angle) * Affine.scale(*scale)


@st.composite
def axes(draw):
    """The size of an axis, a range along it, and a window that fits into that range."""
    size = draw(st.integers(1, 23))
    start = draw(st.integers(0, size - 1))
    stop = draw(st.integers(start + 1, size))
    return size, slice(start, stop), draw(st.integers(1, stop - start))


def assert_placed(transform, expected, shape):
    """The corners agree within a millionth of a pixel."""
    corners = np.array([[0, 0, shape[1], shape[1]], [0, shape[0], 0, shape[0]]])
    assert_allclose(~expected * (transform * corners), corners, atol=1e-6, rtol=0)


def assert_exported_at(source, folder, expected, shape):
    export(source, folder / "map.tif", var="m00", overwrite=True)
    with rasterio.open(folder / "map.tif") as file:
        assert file.shape == shape
        assert_placed(file.transform, expected, shape)


@for_all(25, scene=scenes(), y=axes(), x=axes(), boundary=st.sampled_from(["pad", "trim"]))
def test_a_binned_scene(scene, y, x, boundary):
    (height, _, rows), (width, _, columns) = y, x
    crs, transform = scene
    with empty_folder() as folder:
        path = write_gdal(folder / "a.tif", planes_of(physical(height, width)), crs=crs, transform=transform)
        binned = open_mueller(path).mueller.coarsen(y=rows, x=columns, boundary=boundary)
        count = np.ceil if boundary == "pad" else np.floor
        shape = int(count(height / rows)), int(count(width / columns))
        expected = transform * Affine.scale(columns, rows)
        if expected.b == expected.d:  # rioxarray overlooks any other rotation
            assert_placed(binned.rio.transform(), expected, shape)
        if "x" in binned.coords:
            assert_placed(binned.rio.transform(recalc=True), expected, shape)
        assert_exported_at(binned, folder, expected, shape)


@for_all(12, scene=scenes(), y=axes(), x=axes(), names=st.sampled_from(["a.zarr b.nc", "a.nc b.zarr"]))
def test_a_window_that_the_pipeline_bins(scene, y, x, names):
    (height, row_span, rows), (width, column_span, columns) = y, x
    crs, transform = scene
    with empty_folder() as folder:
        path = write_gdal(folder / "a.tif", planes_of(physical(height, width)), crs=crs, transform=transform)
        window = Window.from_slices(row_span, column_span)
        expected = rasterio.windows.transform(window, transform) * Affine.scale(columns, rows)
        shape = -(-window.height // rows), -(-window.width // columns)
        store, target = (folder / name for name in names.split())
        filter_store(path, store)
        for source in (path, store):
            steps = {"isel": {"y": row_span, "x": column_span}, "coarsen": {"y": rows, "x": columns}}
            filter_store(source, target, overwrite=True, **steps)
            with xr.open_dataset(target, decode_coords="all") as ds:
                assert_placed(
                    Affine.from_gdal(*map(float, ds.spatial_ref.GeoTransform.split())), expected, shape
                )
            assert_exported_at(target, folder, expected, shape)


@for_all(8, scene=scenes(), steps=st.tuples(*[st.sampled_from([-3, -1, 1, 2, 5])] * 2))
def test_every_nth_pixel_keeps_its_centre(scene, steps):
    crs, transform = scene
    with empty_folder() as folder:
        path = write_gdal(folder / "a.tif", planes_of(physical(11, 13)), crs=crs, transform=transform)
        filter_store(path, folder / "a.zarr", isel={"y": np.s_[:: steps[0]], "x": np.s_[:: steps[1]]})
        export(folder / "a.zarr", folder / "map.tif", var="m00")
        with rasterio.open(folder / "map.tif") as file:
            column, row = ~transform * file.xy(1, 2)
        assert_allclose(
            [row - 0.5, column - 0.5], [range(11)[:: steps[0]][1], range(13)[:: steps[1]][2]], atol=1e-6
        )
