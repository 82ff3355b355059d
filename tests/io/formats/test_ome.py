"""Microscopy: OME-Zarr, and the size of a pixel in OME-TIFF and ImageJ files."""

import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from numpy.testing import assert_allclose

import xr_mueller
from tests.io.files import physical, planes_of
from xr_mueller import MuellerError, open_mueller

M = physical(6, 8).astype("f4")
BY_COLUMN = [f"M{i}{j}" for j in "1234" for i in "1234"]


def write_pyramid(path, version, labels=BY_COLUMN):
    """Two levels of M, column by column. A pixel of the first has 0.5 µm."""
    data = planes_of(M.swapaxes(-1, -2))[None, :, None]
    group = zarr.open_group(path, mode="w", zarr_format=3 if version == "0.5" else 2)
    names = {"dimension_names": list("tczyx")} if version == "0.5" else {}
    levels = []
    for level, step in enumerate((1, 2)):
        group.create_array(str(level), data=data[..., ::step, ::step], **names)
        scale = {"type": "scale", "scale": [1, 1, 1, step / 2, step / 2]}
        shift = {"type": "translation", "translation": [0, 0, 0, 0, 10]}
        levels.append({"path": str(level), "coordinateTransformations": [scale, shift]})
    axes = [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    multiscale = {"axes": axes, "datasets": levels}
    omero = {"channels": [{"label": label} for label in labels]}
    if version == "0.5":
        group.attrs["ome"] = {"version": version, "multiscales": [multiscale], "omero": omero}
    else:
        group.attrs.update(multiscales=[multiscale | {"version": version}], omero=omero)
    return path


@pytest.mark.parametrize("version", ["0.4", "0.5"])
@pytest.mark.parametrize(("below", "var", "step"), [("", None, 1), ("", "1", 2), ("1", None, 2)])
def test_a_level_has_the_names_of_the_channels_and_its_scale(tmp_path, version, below, var, step):
    ds = open_mueller(write_pyramid(tmp_path / "a.ome.zarr", version) / below, var=var)
    assert_allclose(ds.mueller_matrix.squeeze(), M[::step, ::step])
    assert_allclose(ds.x, 10 + np.arange(0, 8, step) / 2)
    assert ds.x.units == "um"
    assert "assumed_element_order" not in ds.attrs


def test_channels_that_name_no_elements_follow_order(tmp_path):
    path = write_pyramid(tmp_path / "a.ome.zarr", "0.5", [f"channel {k}" for k in range(16)])
    assert open_mueller(path).assumed_element_order == "row"
    assert_allclose(open_mueller(path, order="column").mueller_matrix.squeeze(), M)


def test_an_unknown_level_is_refused_with_the_choices(tmp_path):
    with pytest.raises(MuellerError, match=r"no level '5'\. Choose '0' or '1'"):
        open_mueller(write_pyramid(tmp_path / "a.ome.zarr", "0.5"), var="5")


def test_a_store_that_an_earlier_release_made_from_an_image_opens_whole_and_grows(tmp_path):
    """Those releases read an image with one level as plain Zarr, and copied its attributes."""
    for k in range(2):
        group = zarr.open_group(write_pyramid(tmp_path / f"t{k}.zarr", "0.5"))
        del group["1"]
        metadata = group.attrs["ome"]
        del metadata["multiscales"][0]["datasets"][1]
        group.attrs["ome"] = metadata
    target = tmp_path / "out.zarr"
    as_plain_zarr = xr.open_zarr(tmp_path / "t0.zarr", consolidated=False).expand_dims(night=["t0.zarr"])
    xr_mueller.filter_store(as_plain_zarr, target, append="night")
    with pytest.warns(xr_mueller.MuellerWarning, match="as earlier releases did"):
        xr_mueller.filter_store(tmp_path / "t1.zarr", target, append="night", concat_dim="night")
    ds = open_mueller(target)
    assert ds.mueller_status.sizes["night"] == 2
    assert_allclose(ds.mueller.to_matrix().squeeze(), [M.swapaxes(-1, -2)] * 2)


def write_tiff(path, kind, size=0.65):
    if kind == "ome":
        metadata = {"axes": "CYX", "PhysicalSizeX": size, "PhysicalSizeY": 2 * size}
        tifffile.imwrite(path, planes_of(M), ome=True, metadata=metadata)
    elif kind == "imagej":
        metadata = {"axes": "CYX", "unit": "micron"}
        tifffile.imwrite(
            path, planes_of(M), imagej=True, resolution=(1 / size, 0.5 / size), metadata=metadata
        )
    else:
        tifffile.imwrite(path, planes_of(M), resolution=(72, 72))
    return path


@pytest.mark.parametrize("kind", ["ome", "imagej"])
def test_the_size_of_a_pixel_becomes_coordinates(tmp_path, kind):
    with open_mueller(write_tiff(tmp_path / "a.tif", kind)) as ds:
        assert_allclose(ds.x, 0.65 * np.arange(8))
        assert_allclose(ds.y, 1.3 * np.arange(6))
        assert ds.y.units == "um"


def test_the_resolution_for_a_printer_is_no_size(tmp_path):
    with open_mueller(write_tiff(tmp_path / "a.tif", "plain")) as ds:
        assert "x" not in ds.coords


@pytest.mark.parametrize("kind", ["ome", "imagej"])
def test_a_store_without_positions_accepts_a_file_with_them(tmp_path, kind):
    """Earlier releases read no size, as it is with a plain TIFF."""
    target = tmp_path / "out.zarr"
    xr_mueller.filter_store(
        write_tiff(tmp_path / "t0.tif", "plain"), target, append="time", concat_dim="time"
    )
    xr_mueller.filter_store(write_tiff(tmp_path / "t1.tif", kind), target, append="time", concat_dim="time")
    assert_allclose(open_mueller(target).mueller_matrix, [M, M])


def test_an_append_of_another_pixel_size_is_refused(tmp_path):
    target = tmp_path / "out.zarr"
    xr_mueller.filter_store(write_tiff(tmp_path / "t0.tif", "ome"), target, append="time", concat_dim="time")
    with pytest.raises(MuellerError, match=r"'[xy]'"):
        xr_mueller.filter_store(
            write_tiff(tmp_path / "t1.tif", "ome", 2), target, append="time", concat_dim="time"
        )


def test_export_writes_ome_with_names_and_sizes(tmp_path):
    coords = {dim: (dim, 0.65 * np.arange(n), {"units": "µm"}) for dim, n in (("y", 6), ("x", 8))}
    cube = xr.Dataset({"M": (("time", "y", "x", "row", "col"), [M, M[::-1]])}, coords)
    maps = cube.mueller.lu_chipman()[["azimuth", "depolarization"]].rename(azimuth="a <b> & c")
    xr_mueller.export(maps, tmp_path / "maps.ome.tif")
    with tifffile.TiffFile(tmp_path / "maps.ome.tif") as file:
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        assert_allclose(file.asarray(), maps.to_dataarray().transpose("time", ...))
    assert [channel["Name"] for channel in pixels["Channel"]] == list(maps)
    assert (pixels["PhysicalSizeX"], pixels["PhysicalSizeXUnit"]) == (pytest.approx(0.65), "µm")

    xr_mueller.export(cube.isel(time=0), tmp_path / "matrices.ome.tif")
    with open_mueller(tmp_path / "matrices.ome.tif") as back:
        assert_allclose(back.mueller_matrix, M)
        assert_allclose(back.x, cube.x)
