"""`to_planes`."""

import numpy as np
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose

import xr_mueller
from tests.io.formats.test_polsarpro import SHAPE, UTM, write_scene
from xr_mueller import MuellerError, open_mueller


@pytest.mark.parametrize("kind", ["T3", "C3", "T4", "C4"])
def test_the_planes_are_those_that_were_read(tmp_path, kind):
    ds = open_mueller(write_scene(tmp_path, kind, UTM))
    planes = ds.mueller.to_planes(kind)
    assert set(planes) == {path.stem for path in tmp_path.glob("*.bin")}
    for name, plane in planes.items():
        assert (plane.dtype, plane.chunks is None) == ("f4", False)
        assert_allclose(plane, np.fromfile(tmp_path / f"{name}.bin", "<f4").reshape(SHAPE), atol=1e-5)
    assert_allclose(planes.mueller.to_matrix(), ds.mueller_matrix, atol=1e-5)

    xr_mueller.export(planes, tmp_path / "planes.tif")
    with (
        rasterio.open(tmp_path / "planes.tif") as ours,
        rasterio.open(tmp_path / f"{kind[0]}11.bin") as theirs,
    ):
        assert (ours.descriptions, ours.transform) == (tuple(planes), theirs.transform)
    xr.testing.assert_allclose(open_mueller(tmp_path / "planes.tif"), ds, atol=1e-5)


def test_numpy_and_a_wrong_kind():
    assert xr_mueller.to_planes(np.eye(4), "C3")["C13_real"] == 1
    with pytest.raises(MuellerError, match="'T3', 'C3', 'T4' or 'C4'"):
        xr_mueller.to_planes(np.eye(4), "S2")
