"""A run tests each block once, and gives what the separate functions give."""

import numpy as np
import pytest
import xarray as xr

import xr_mueller as xm
from tests import oracle
from tests.core.cubes import LAYOUTS, M
from xr_mueller._core import apply


@pytest.mark.parametrize("options", [{}, {"repair": "clip"}, {"mask_only": True}])
def test_one_kernel_sees_each_block(out, monkeypatch, options):
    seen, run = [], apply.run_kernel

    def counted(job, first, *args, **kwargs):
        seen.append(first[0].size // 16)
        return run(job, first, *args, **kwargs)

    monkeypatch.setattr(apply, "run_kernel", counted)
    xm.filter_store(LAYOUTS["square"](M), out, chunks={"y": 2}, **options)
    assert sorted(seen) == [23, 46, 46]


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("layout", ["square", "flat, shuffled", "sixteen", "fifteen"])
@pytest.mark.parametrize("repair", [None, "nearest", "dominant"])
def test_the_results_are_those_of_the_functions(out, layout, repair):
    m = M.copy()
    m[0, :2] = -np.eye(4), np.zeros((4, 4))  # without a repair, and without data
    ds = xr.merge([LAYOUTS[layout](m)])
    tol = xr.DataArray(np.linspace(0, 0.05, 5), dims="y")
    xm.filter_store(ds, out, method="sylvester", tol=tol, repair=repair)

    expected = xm.repair(ds, repair, tol) if repair else xm.filter(ds, tol=tol)
    whole = xm.to_matrix(ds).values
    has_data = np.isfinite(whole).all((2, 3)) & whole.any((2, 3))
    margin = oracle.margin(np.where(has_data[..., None, None], whole, np.eye(4)))
    status = np.where(has_data, np.where((margin >= -tol.values[:, None]) & (whole[..., 0, 0] > 0), 1, 2), 3)
    status[(status == 2) & np.isfinite(xm.to_matrix(expected).values).all((2, 3))] = 4
    assert {1, 3, 4 if repair else 2} <= set(status.flat)
    result = xr.load_dataset(out, engine="zarr")
    np.testing.assert_array_equal(result.mueller_status, status)
    for name in expected:
        np.testing.assert_array_equal(result[name], expected[name])
