"""`noise=` and `estimate_noise`."""

import dask.array
import numpy as np
import pytest
import xarray as xr

import xr_mueller as xm
from tests import oracle
from tests.core.cubes import refuse, square
from xr_mueller import MuellerError


def scene(noise, shape=(60, 200), stripe=25):
    """Ramps in retardance and brightness, stripes with sharp edges, and a rough texture in m00."""
    rng, (y, x) = np.random.default_rng(0), np.indices(shape)
    m = oracle.retarder(20 + 100 * x / shape[1] + 40 * (x // stripe % 2), 90 * y / shape[0] + 30 * (y > 20))
    m = (m + noise * rng.standard_normal(m.shape)) * ((1 + x) * rng.uniform(0.5, 1.5, shape))[..., None, None]
    return xr.DataArray(m, dims=("y", "x", "row", "col"), name="M")


@pytest.mark.parametrize(
    "name",
    ["physical_mask", "status", "summary", "filter", "repair", "purity", "passive_mask", "stokes_mask"],
)
def test_noise_stands_for_its_tolerance(name):
    method = getattr(square().mueller, name)
    for noise in (0.3, xr.DataArray([0.4, 0, np.nan, 0.02, 0.05], dims="y")):
        xr.testing.assert_equal(method(noise=noise), method(tol=xm.noise_tolerance(noise)))
        assert not method(noise=noise).equals(method())
    for tol in (0.1, float("1e-6")):
        with pytest.raises(MuellerError, match="not both"):
            method(tol=tol, noise=0.01)
    with pytest.raises(MuellerError, match="noise level is -1"):
        method(noise=-1)


def test_in_figures():
    part = square().where(square().row < 3)
    legend = part.mueller.plot.status(noise=0.01, partial=True).legends[0]
    assert legend.get_title().get_text() == "tol = 0.0223"
    physical = int(part.mueller.summary(noise=0.01, partial=True).physical)
    assert legend.get_texts()[0].get_text().lower().startswith(f"physical: {physical}")
    texts = [
        text.get_text() for text in part.mueller.plot.margin(noise=0.01, partial=True).legends[0].get_texts()
    ]
    assert "tol = 0.0223" in texts
    assert any(text.lower().startswith(f"physical: {physical}") for text in texts)


@pytest.mark.parametrize("stripe", [25, 6])
@pytest.mark.parametrize("noise", [1e-4, 0.002, 0.02])
def test_ramps_edges_and_texture_do_not_count(noise, stripe):
    assert scene(noise, stripe=stripe).mueller.estimate_noise() == pytest.approx(noise, rel=0.15)


def test_normalized_partial_and_holed_data():
    data = scene(0.005)
    for obj in (
        data.mueller.normalize(),
        data.where(data.row < 3),
        data.where(data.y % 3 == 0).astype("float32"),
        data.mueller.to_elements(),
        data.values,
    ):
        assert xm.estimate_noise(obj) == pytest.approx(0.005, rel=0.15)
    assert np.isnan(data.where(data.x % 2 == 0).mueller.estimate_noise())
    assert xm.estimate_noise(np.tile(np.eye(4), (9, 1, 1))) == 0


def test_the_dimension_can_be_chosen():
    columns = scene(0.01).isel(y=np.zeros(10, int))
    assert columns.mueller.estimate_noise("y") == xm.estimate_noise(columns.values, 0) == 0
    assert columns.mueller.estimate_noise() == xm.estimate_noise(columns.values, -1) > 0
    for obj, dim, cure in (
        (columns, "z", "Choose 'y' or 'x'"),
        (columns[:2], "y", "three"),
        (columns[0, 0], None, "three"),
    ):
        with pytest.raises(MuellerError, match=cure):
            obj.mueller.estimate_noise(dim)


@pytest.mark.slow
def test_one_lazy_number_whatever_the_chunks():
    data = scene(0.005, (300, 500)).assign_coords(wavelength=550)
    eager = data.mueller.estimate_noise()
    assert (eager.name, eager.dims, eager.wavelength) == ("noise", (), 550)
    for chunks in ({"y": 70}, {"x": 110, "y": 200}):
        with dask.config.set(scheduler=refuse):
            lazy = data.chunk(chunks).mueller.estimate_noise()
        xr.testing.assert_identical(lazy.compute(), eager)
    assert data.mueller.physical_mask(noise=lazy).mean() > 0.995


def test_a_large_cube_is_sampled():
    read = []

    def frame(block, block_id):
        read.append(block_id[0])
        return np.eye(4) + np.random.default_rng(block_id[0]).normal(0, 0.01, block.shape)

    frames = dask.array.empty((1000, 2, 1200, 4, 4), chunks=(1, -1, -1, -1, -1))
    cube = xr.DataArray(
        frames.map_blocks(frame, meta=np.empty((0,) * 5)), dims=("time", "y", "x", "row", "col")
    )
    assert cube.mueller.estimate_noise("time").values == pytest.approx(0.01, rel=0.05)
    assert len(read) == len(set(read)) <= 3 * 64
