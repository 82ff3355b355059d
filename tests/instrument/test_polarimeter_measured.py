import numpy as np
import pytest
import xarray as xr

import xr_mueller
from tests import oracle
from tests.instrument.bench import TRUE
from xr_mueller import Polarimeter


def distance(m):
    return np.sqrt(((m / m[:, :1, :1] - np.eye(4)) ** 2).mean((1, 2)))


@pytest.mark.slow
def test_air_spectra(measured):
    ds = xr.load_dataset(measured / "air_spectra.nc")
    theirs = Polarimeter.rotating_retarders(ds.generator_angle, ds.analyzer_angle, **ds[list(TRUE)])
    np.testing.assert_allclose(theirs.reduce(ds.intensity).mueller_matrix, ds.their_matrix, 0, 1e-12)
    ours = Polarimeter.rotating_retarders(ds.generator_angle, ds.analyzer_angle).calibrate_air(ds.intensity)
    near, far = distance(ours.reduce(ds).mueller_matrix.values), distance(ds.their_matrix.values)
    assert np.median(near) <= 1.05 * np.median(far)
    assert near.mean() <= 1.05 * far.mean()


def test_camera_frames(measured):
    frames = xr_mueller.open_frames(measured / "frames" / "{g}_{a}.png")
    assert (frames.dtype, dict(frames.sizes)) == ("uint8", {"g": 8, "a": 8, "y": 120, "x": 160})
    angles = np.arange(8) * 22.5
    instrument = Polarimeter.rotating_retarders(
        *(xr.DataArray(angles, {d: angles}) for d in "ga"), 72.346, 72.297
    )
    ds = instrument.reduce(frames).compute()
    with xr.open_dataset(measured / "imaging.nc") as imaging:
        theirs = imaging.M.sel(sample="smileys", y=slice(120, 239), x=slice(200, 359)).values
    expected = 2 * oracle.IMPOSSIBLE @ theirs @ oracle.IMPOSSIBLE
    np.testing.assert_allclose(ds.mueller_matrix[::2, ::2], expected, atol=1e-4 * abs(expected).max())
    assert ds.mueller.physical_mask(noise=ds.noise).all()


def test_references(measured):
    ds = xr.load_dataset(measured / "references.nc")

    def calibrated(ds):
        return Polarimeter.calibrate_references(
            ds.air, {0: ds.polarizer_0, 90: ds.polarizer_90}, {30: ds.retarder}
        )

    instrument = calibrated(mean := ds.mean(["y", "x"]))
    np.testing.assert_allclose(instrument.parameters.angle, [0, 96.5, 39.3], atol=0.05)
    assert instrument.parameters.retardance[2] == pytest.approx(86.8, abs=0.05)
    np.testing.assert_allclose(instrument.reduce(mean.air).mueller_matrix, np.eye(4), atol=1e-6)
    np.testing.assert_allclose(
        instrument.reduce(mean.retarder).mueller_matrix, oracle.retarder(86.8, 39.3), atol=0.05
    )
    binned = calibrated(ds.coarsen(y=8, x=8).mean())
    np.testing.assert_allclose(binned.parameters.angle.median(["y", "x"]), [0, 96.5, 39.3], atol=1)
