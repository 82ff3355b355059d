"""`estimate_noise` of images that are mostly background."""

import dask
import numpy as np
import pytest
import xarray as xr

import xr_mueller as xm
from tests.core.cubes import refuse
from tests.memory import peak_memory

NOISE = 0.01
BACKGROUNDS = {"nan": np.nan, "zeros": 0, "identity": np.eye(4)}


@pytest.fixture
def small_sample(monkeypatch):
    """So that a small image is a large one, of which the sample misses the region."""
    monkeypatch.setattr("xr_mueller._ops.noise._MAX_SAMPLE_BOXES", 8)
    monkeypatch.setattr("xr_mueller._ops.noise._MAX_BOX_MATRICES", 64)


def masked(background, shape=(100, 150), region=np.s_[40:44, 50:120]):
    m = np.empty((*shape, 4, 4), "float32")
    m[:] = background
    m[region] = np.diag([1, 0.5, 0.4, 0.3]) + np.random.default_rng(0).normal(0, NOISE, m[region].shape)
    return xr.DataArray(m, dims=("y", "x", "row", "col"), name="M")


@pytest.mark.parametrize("background", BACKGROUNDS)
def test_the_background_does_not_count(background):
    alone = masked(np.nan)[40:44, 50:120].mueller.estimate_noise()
    assert masked(BACKGROUNDS[background]).mueller.estimate_noise() == alone == pytest.approx(NOISE, rel=0.1)


@pytest.mark.slow
@pytest.mark.usefixtures("small_sample")
@pytest.mark.parametrize(
    ("background", "dim"), [("identity", "x"), pytest.param("nan", "y", marks=pytest.mark.slow)]
)
def test_a_region_that_the_sample_misses_is_found_whatever_the_chunks(background, dim):
    image = masked(BACKGROUNDS[background])
    eager = image.mueller.estimate_noise(dim)
    assert eager == pytest.approx(NOISE, rel=0.15)
    for chunks in ({"y": 41}, {"x": 53, "row": 2}):
        with dask.config.set(scheduler=refuse):
            lazy = image.chunk(chunks).mueller.estimate_noise(dim)
        xr.testing.assert_identical(lazy.compute(), eager)


@pytest.mark.usefixtures("small_sample")
def test_three_neighbours_across_the_edge_of_a_box_are_enough():
    assert masked(np.nan, region=np.s_[70, 63:66]).mueller.estimate_noise() > 0
    assert np.isnan(masked(np.nan, region=np.s_[70, 63:65]).mueller.estimate_noise())


@pytest.mark.usefixtures("small_sample")
def test_exact_data_has_no_noise_despite_edges_and_spikes():
    image = masked(np.nan)
    image[40:44, 50:120] = np.eye(4)
    image[40:44, 80:120] = np.diag([1, 0.5, 0.5, 0.5])
    image[41, 60] = image[42, 90] = np.diag([1, 2, 2, 2])
    assert image.mueller.estimate_noise() == 0


@pytest.mark.usefixtures("small_sample")
def test_the_automatic_noise_of_a_pipeline(tmp_path):
    image = masked(np.nan)
    counts = xm.filter_store(image.chunk(y=50), tmp_path / "out.zarr", noise="auto", mask_only=True)
    assert counts.noise == image.mueller.estimate_noise()


@pytest.mark.slow
@pytest.mark.parametrize("chunks", [None, {"y": 100}])
def test_the_search_takes_little_memory(chunks):
    image = masked(np.nan, (2000, 1000), np.s_[1003:1006, 100:400])
    image = image.chunk(chunks) if chunks else image
    with dask.config.set(scheduler="synchronous"):
        assert float(image.mueller.estimate_noise()) == pytest.approx(NOISE, rel=0.1)
        assert peak_memory(lambda: float(image.mueller.estimate_noise())) < image.nbytes / 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Sending large graph")
def test_the_search_runs_on_a_cluster_that_holds_the_data():
    distributed = pytest.importorskip("distributed")
    image = masked(np.nan, (600, 1000), np.s_[303:305, 100:400])
    with distributed.Client(n_workers=1, threads_per_worker=1, dashboard_address=None, host="127.0.0.1"):
        found = image.chunk(y=200).persist().mueller.estimate_noise().compute()
    assert found == image.mueller.estimate_noise() == pytest.approx(NOISE, rel=0.1)
