"""The Pauli composite."""

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from numpy.testing import assert_allclose

import xr_mueller
from tests.io.formats.test_nisar import channels, looks
from xr_mueller import MuellerError


def scene(s):
    return xr_mueller.from_jones(xr.DataArray(s, dims=("y", "x", "i", "j")))


def colours(obj, **options):
    return np.asarray(obj.mueller.plot.pauli(**options).axes[0].images[0].get_array())


def test_the_colours_are_the_pauli_amplitudes():
    (s,) = looks(shape=(30, 40), reciprocal=True)
    s[0, 0], s[0, 1] = np.nan, 0
    hh, hv, _, vv = channels(s).values()
    amplitudes = abs(np.stack([hh - vv, 2 * hv, hh + vv], -1))
    full_scale = np.quantile(amplitudes.max(-1).ravel()[2:], 0.98)
    expected = amplitudes[1:] / amplitudes[1:].max(-1, keepdims=True).clip(full_scale)
    planes = xr.Dataset({name: (("y", "x"), image) for name, image in channels(s).items()})
    for obj in (scene(s), scene(s * 1e-12).transpose("x", ...).chunk(x=7), planes):
        rgba = colours(obj)
        assert_allclose(rgba[1:, :, :3], expected, atol=1e-6)
        assert np.flatnonzero(rgba[..., 3] == 0).tolist() == [0, 1]


def test_a_large_scene_is_multilooked():
    s = np.tile([np.eye(2), np.diag([1, -1])], (3, 1024, 1, 1))
    assert_allclose(colours(scene(s).chunk(x=500)), np.tile([1, 0, 1, 1], (3, 1024, 1)))


def test_north_is_up_also_on_own_axes():
    ds = scene(looks()[0]).assign_coords(
        y=("y", np.arange(9.0), {"standard_name": "projection_y_coordinate"})
    )
    figure, ax = pyplot.subplots()
    assert ds.mueller.plot.pauli(ax=ax) is figure
    assert not ax.yaxis_inverted()
    assert ax.get_legend().texts[0].get_text() == "HH − VV: double bounce"


def test_no_data_and_no_image():
    assert not colours(scene(np.zeros((3, 5, 2, 2)))).any()
    with pytest.raises(MuellerError, match="needs an image"):
        scene(looks()[0])[0].mueller.plot.pauli()
    with pytest.raises(MuellerError, match="Select first"):
        scene(looks()[0]).expand_dims(time=2).mueller.plot.pauli()
