"""`diagnose`."""

import numpy as np
import pytest
import xarray as xr

import xr_mueller as xm
from tests import oracle
from tests.ops.test_noise import scene


def kinds(obj, **options):
    return [advice.kind for advice in xm.diagnose(obj, **options)]


@pytest.mark.parametrize("noise", [0, 3e-4, 0.002])
def test_a_calibration_error_is_systematic(noise):
    wrong = scene(noise) * xr.DataArray([1, 1.03, 1, 0.97], dims="row")
    (advice,) = wrong.mueller.diagnose()
    assert (advice.kind, advice.options) == ("systematic", ())
    assert "calibration" in advice.message
    assert kinds(wrong.chunk(y=9), noise=wrong.mueller.estimate_noise()) == ["systematic"]


@pytest.mark.parametrize("noise", [3e-4, 0.02])
def test_noise_is_noise_and_its_advice_works(noise):
    (advice,) = scene(noise).mueller.diagnose()
    assert (advice.kind, advice.options[0]) == ("noise", "--noise")
    assert kinds(scene(noise), noise=float(advice.options[1])) == []


def test_too_few_neighbours_prove_no_systematic_error():
    assert kinds(np.tile(np.diag([1, 1.03, 1, 1]), (3, 1, 1))) == ["noise"]


def test_partial_is_suggested_only_where_it_helps():
    data = scene(0.001)
    (advice,) = data.where(data.row < 3).mueller.diagnose()
    assert (advice.kind, advice.options) == ("missing_elements", ("--partial",))
    assert kinds(data.where(data.row < 3), partial=True) == ["noise"]
    assert data.where(data.row != 2).mueller.diagnose()[0].options == ()


def test_a_tree_and_an_array():
    tree = xr.DataTree.from_dict(
        {
            "good": xm.phantom({"x": 9}),
            "radar": scene(0).to_dataset() * xr.DataArray([1, 1, 1, -1], dims="row"),
        }
    )
    (advice,) = tree.mueller.diagnose()
    assert (advice.kind, advice.message[:12]) == ("sign", "In '/radar':")
    assert kinds(np.zeros((4, 4))) == ["no_data"]


def test_counts_in_m00_beside_normalized_elements_are_named(rng):
    m = xm.phantom({"y": 20, "x": 30}).mueller.repair().mueller_matrix.values
    m, counts = m / m[..., :1, :1], rng.uniform(2000, 9000, (20, 30))
    assert not xm.diagnose(m * counts[..., None, None])
    m[..., 0, 0] = counts
    assert [advice.kind for advice in xm.diagnose(m)] == ["unnormalized"]


def test_a_mirror_is_named_also_where_nothing_fails():
    sample = oracle.retarder(np.linspace(0, 40, 50), 30) @ np.diag([1, 0.5, 0.4, 0.3])
    assert kinds(sample) == []
    (advice,) = xm.diagnose(oracle.MIRROR @ sample)
    assert (advice.kind, advice.options) == ("mirror", ("--reflection",))
    assert [kinds(xm.retarder(retardance, 0)) for retardance in (134, 136)] == [[], ["mirror"]]
    noisy = oracle.MIRROR + np.random.default_rng(0).normal(0, 0.01, (200, 4, 4))
    assert kinds(noisy) == ["noise", "mirror"]


@pytest.mark.parametrize(
    ("n_negative", "expected"), [(2, []), (3, ["negative_determinant"]), (200, ["negative_determinant"])]
)
def test_negative_determinants_are_named_above_one_percent(n_negative, expected):
    m = np.tile(np.diag([1, 0.2, 0.15, 0.005]), (200, 1, 1))
    m[:n_negative, 3, 3] *= -1
    assert kinds(m @ oracle.retarder(20, 30)) == expected


def test_rounding_and_nonphysical_matrices_give_no_negative_determinants(rng):
    singular = np.diag([1, 0.4, 0.3, 0]) @ oracle.retarder(rng.uniform(0, 40, 100), rng.uniform(0, 180, 100))
    singular = oracle.retarder(20, 10) @ singular @ oracle.diattenuator([0.1, 0.2, 0.1])
    assert kinds(np.concatenate([singular, [oracle.IMPOSSIBLE] * 10]).astype("float32")) == []


def test_the_advice_on_measured_tissue_and_a_measured_mirror(measured, tissue_matrices):
    (advice,) = xm.diagnose(tissue_matrices)
    assert (advice.kind, advice.options) == (
        "negative_determinant",
        ("--add", "lu_chipman:negative=smallest"),
    )
    assert advice.message.startswith("12.2 %")
    with xm.open_mueller(measured / "imaging.nc") as mirror:
        assert kinds(mirror)[:2] == ["noise", "mirror"]
