"""`mmt`, against the same formulas in numpy and against the values of known optics."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xr_mueller as xm
from tests import oracle

PERIODS = {"mmt_alpha1": 90, "mmt_alpha_d": 180, "mmt_alpha_p": 180, "mmt_alpha_r": 180, "mmt_alpha_q": 180}


def in_numpy(matrices):
    m = np.moveaxis(matrices / matrices[:, :1, :1], 0, -1)
    block = np.moveaxis(m[1:3, 1:3], -1, 0)
    b, t1 = (m[1, 1] + m[2, 2]) / 2, np.hypot(m[1, 1] - m[2, 2], m[1, 2] + m[2, 1]) / 2
    return {
        "mmt_b": b,
        "mmt_beta": (m[1, 2] - m[2, 1]) / 2,
        "mmt_t1": t1,
        "mmt_a": 2 * b * t1 / (b**2 + t1**2),
        "mmt_dl": np.hypot(m[0, 1], m[0, 2]),
        "mmt_pl": np.hypot(m[1, 0], m[2, 0]),
        "mmt_rl": np.hypot(m[1, 3], m[2, 3]),
        "mmt_ql": np.hypot(m[3, 1], m[3, 2]),
        "mmt_cd": m[0, 3] + m[3, 0],
        "mmt_det_b": np.linalg.det(block),
        "mmt_norm_b": np.linalg.norm(block, axis=(1, 2)),
        "mmt_alpha1": np.degrees(np.arctan2(m[1, 2] + m[2, 1], m[1, 1] - m[2, 2])) / 4,
        "mmt_alpha_d": np.degrees(np.arctan2(m[0, 2], m[0, 1])) / 2,
        "mmt_alpha_p": np.degrees(np.arctan2(m[2, 0], m[1, 0])) / 2,
        "mmt_alpha_r": np.degrees(np.arctan2(-m[1, 3], m[2, 3])) / 2,
        "mmt_alpha_q": np.degrees(np.arctan2(m[3, 1], -m[3, 2])) / 2,
        "determinant": np.linalg.det(np.moveaxis(m, -1, 0)),
    }


def assert_same(result, expected, atol):
    assert list(result) == list(expected)
    for name, values in result.items():
        difference = values - expected[name]
        if name in PERIODS:
            period = PERIODS[name]
            assert ((values >= 0) & (values < period)).all()
            difference = ((difference + period / 2) % period - period / 2) / period
        assert abs(difference).max() < atol, name


@pytest.mark.parametrize(("dtype", "atol"), [("float64", 1e-12), ("float32", 1e-6)])
def test_physical_pure_singular_and_nonphysical_matrices(rng, dtype, atol):
    kinds = [*(oracle.of_rank(rng, rank, 200) for rank in (1, 4)), oracle.elliptic_polarizers(rng, 200)]
    m = np.concatenate([*kinds, oracle.mixed(200)])
    m = (m * 10 ** rng.uniform(-25, 25, (len(m), 1, 1))).astype(dtype)
    result = xm.mmt(m)
    assert {values.dtype for values in result.values()} == {np.dtype(dtype)}
    assert_same(result, in_numpy(m.astype(float)), atol)


def test_measured_tissue(tissue_matrices):
    assert_same(xm.mmt(tissue_matrices), in_numpy(tissue_matrices), 1e-12)


def test_a_linear_retarder():
    result = xm.mmt(oracle.retarder(40, 25))
    assert_allclose([result["mmt_b"], result["mmt_t1"]], [0.883022, 0.116978], atol=1e-6)
    assert_allclose([result[f"mmt_alpha{name}"] for name in ("1", "_r", "_q")], 25)
    assert np.isnan([result["mmt_alpha_d"], result["mmt_alpha_p"]]).all()


def test_turning_the_sample_changes_only_the_angles(rng):
    m = oracle.of_rank(rng, 4, 100)
    expected = {name: values + 37 * (name in PERIODS) for name, values in xm.mmt(m).items()}
    assert_same(xm.mmt(oracle.retarder(0, 0, 37) @ m @ oracle.retarder(0, 0, -37)), expected, 1e-12)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("missing", [np.nan, np.inf])
@pytest.mark.parametrize(
    ("part", "lost"),
    [
        (np.s_[:, 3, :], {"mmt_ql", "mmt_alpha_q", "mmt_cd", "determinant"}),
        (np.s_[:, :, 3], {"mmt_rl", "mmt_alpha_r", "mmt_cd", "determinant"}),
    ],
)
def test_a_partial_matrix_gives_what_its_elements_determine(rng, part, lost, missing):
    m = oracle.of_rank(rng, 4, 9)
    whole = xm.mmt(m)
    m[part] = missing
    for name, values in xm.mmt(m).items():
        assert_allclose(values, np.nan if name in lost else whole[name], err_msg=name)


def test_undefined_parameters_are_nan():
    without_data = xm.mmt(np.array([np.zeros((4, 4)), -np.eye(4), np.full((4, 4), np.nan)]))
    assert np.isnan(list(without_data.values())).all()
    depolarizer = xm.mmt(np.diag([1.0, 0, 0, 0]))
    assert {name for name, value in depolarizer.items() if value != 0} == {"mmt_a", *PERIODS}


def test_the_angles_are_averaged_as_angles():
    image = xr.DataArray(oracle.retarder(40, [[1, 89]]), dims=("y", "x", "row", "col"))
    maps = image.mueller.mmt()
    assert {name: maps[name].period for name in maps if "period" in maps[name].attrs} == PERIODS
    mean = maps.mueller.statistics().mmt_alpha1.sel(statistic="mean")
    assert min(mean, 90 - mean) < 1e-9


@pytest.mark.filterwarnings("error::xr_mueller.MuellerWarning")
def test_a_store_of_partial_matrices_gets_the_parameters(tmp_path):
    rows = xm.phantom({"y": 6, "x": 7}).mueller.repair().mueller_matrix
    rows = rows.where(rows.row < 3)
    xm.filter_store(rows.to_dataset(), tmp_path / "maps.zarr", partial=True, add="mmt_t1,mmt_ql")
    stored = xr.open_zarr(tmp_path / "maps.zarr")
    assert_allclose(stored.mmt_t1, rows.mueller.mmt().mmt_t1)
    assert stored.mmt_t1.notnull().any()
    assert stored.mmt_ql.isnull().all()
