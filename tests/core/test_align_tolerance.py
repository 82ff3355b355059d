import dask
import numpy as np
import pytest
import xarray as xr

import xr_mueller as xm
from tests import oracle
from tests.core.cubes import LAYOUTS, M, refuse, square

TOL = xr.DataArray(np.linspace(0, 0.2, 5), coords={"y": np.arange(5.0)})


@pytest.mark.parametrize("layout", ["square", "planar", "flat", "sixteen"])
@pytest.mark.parametrize(
    "tol",
    [TOL, TOL[::-1], TOL.drop_vars("y"), TOL.reindex(y=np.arange(-1.0, 7), fill_value=9), TOL.chunk(y=2)],
)
def test_one_tolerance_for_each_label(layout, tol):
    expected = oracle.margin(np.nan_to_num(M, nan=9)) >= -TOL.values[:, None]
    for obj in (LAYOUTS[layout](M), LAYOUTS[layout](M).chunk(y=3)):
        with dask.config.set(scheduler=refuse):
            mask, kept = obj.mueller.physical_mask(tol=tol), obj.mueller.filter(tol=tol)
        np.testing.assert_array_equal(mask, expected)
        np.testing.assert_array_equal(kept.mueller.to_matrix().notnull().all(["row", "col"]), expected)


def test_a_sweep_of_tolerances_is_a_new_dimension():
    levels = xr.DataArray([0, 0.05, 1], coords={"level": ["a", "b", "c"]})
    counts = square().mueller.summary(tol=levels)
    assert counts.physical.to_series().to_dict() == {
        k: xm.physical_mask(M, tol=t).sum() for k, t in levels.to_series().items()
    }
    assert square().mueller.status(tol=levels).sel(level="b").dims == ("y", "x")


def test_the_published_quantiles():
    factors = [xm.noise_tolerance(1, confidence) for confidence in (0.5, 0.95, 0.99, 0.999)]
    assert factors == pytest.approx([0.94, 1.61, 1.90, 2.22], abs=0.01)


@pytest.mark.parametrize("confidence", [0.3, 0.9, 0.999])
def test_that_share_of_noisy_pure_matrices_passes(rng, confidence):
    count = 40_000
    share = xm.physical_mask(
        oracle.noisy_pure(rng, 0.003, count), tol=xm.noise_tolerance(0.003, confidence)
    ).mean()
    assert share == pytest.approx(confidence, abs=4 * np.sqrt(confidence * (1 - confidence) / count))


def test_noise_by_label():
    tol = xm.noise_tolerance(TOL.assign_attrs(long_name="noise"))
    xr.testing.assert_allclose(tol, TOL * xm.noise_tolerance(1))
    assert "tolerance" in tol.long_name
