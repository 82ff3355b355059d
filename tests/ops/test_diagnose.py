"""`diagnose`."""

import numpy as np
import pytest
import xarray as xr

import xr_mueller as xm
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
