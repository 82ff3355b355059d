"""Results say which call made them."""

import inspect

import numpy as np
import pytest
import xarray as xr

import xr_mueller
from tests.io.stores import cube, sixteen

# For each method that has options: other values for them, and the text that shows those.
OTHER_OPTIONS = {
    "physical_mask": ({"method": "pauli"}, "method='pauli', tol=1e-06"),
    "status": ({"partial": True}, "partial=True"),
    "summary": ({"by": ["t", "y"]}, "by=['t', 'y']"),
    "margin": ({"partial": True}, "partial=True"),
    "passive_mask": ({"tol": np.float32(0.5)}, "tol=0.5"),
    "stokes_mask": ({"noise": 0.01}, "stokes_mask(noise=0.01)"),
    "estimate_noise": ({"dim": "t"}, "dim='t'"),
    "purity": ({"tol": xr.DataArray([0, 0.1, 0.2], dims="t")}, "tol=<array along t>"),
    "lu_chipman": ({"reflection": True}, "factors=False, reflection=True, reverse=False, negative='all'"),
    "symmetric": ({"factors": True}, "factors=True"),
    "differential": ({"reflection": True}, "reflection=True"),
    "to_coherency": ({"size": 4}, "size=4"),
    "to_covariance": ({"size": 4}, "size=4"),
    "to_planes": ({"kind": "C4"}, "kind='C4'"),
    "h_a_alpha": ({"tol": 0.01}, "tol=0.01"),
    "filter": ({"tol": 0.1}, "tol=0.1"),
    "repair": ({"method": "clip"}, "method='clip'"),
    "complete": ({"noise": 0.01}, "complete(noise=0.01)"),
    "coarsen": ({"y": 2, "x": 3}, "coarsen(x=3, y=2)"),
    "smooth": ({"windows": {"y": 3}}, "smooth(y=3)"),
    "local_std": ({"y": 3}, "local_std(y=3)"),
    "statistics": ({"dim": "t"}, "dim='t'"),
}
WITH_HISTORY = ("filter", "repair", "complete", "coarsen", "smooth", "local_std", "statistics")


def test_every_method_with_options_is_listed():
    methods = inspect.getmembers(xr_mueller.MuellerAccessor, inspect.isfunction)
    with_options = {
        name for name, method in methods if set(inspect.signature(method).parameters) - {"self", "dims"}
    }
    assert {name for name in with_options if name[0] != "_"} - set(OTHER_OPTIONS) == {"explore", "diagnose"}


@pytest.mark.parametrize("name", OTHER_OPTIONS)
def test_a_result_records_its_options(name, tmp_path):
    options, text = OTHER_OPTIONS[name]
    ds = cube()
    result = getattr(ds.mueller, name)(**options)
    result = result.to_dataset() if isinstance(result, xr.DataArray) else result
    result.to_netcdf(tmp_path / "result.nc", auto_complex=True)
    stored = xr.load_dataset(tmp_path / "result.nc", auto_complex=True)
    records = [stored.history] if name in WITH_HISTORY else [each.xr_mueller_call for each in stored.values()]
    assert all(f"{name}(" in record and text in record for record in records), records
    xr.testing.assert_identical(ds, cube())


@pytest.mark.parametrize("earlier", ["acquired\n", ["acquired"]])
@pytest.mark.parametrize("make", [cube, lambda: cube().M, lambda: sixteen(cube()).chunk(t=1)])
def test_the_history_grows_and_has_no_time(make, earlier):
    result = make().assign_attrs(history=earlier).mueller.coarsen(y=2).mueller.repair("clip")
    assert result.history.splitlines() == [
        "acquired",
        "xr_mueller.coarsen(y=2)",
        "xr_mueller.repair(method='clip', tol=1e-06)",
    ]


def test_each_node_of_a_tree_has_its_record():
    tree = xr.DataTree.from_dict({"scan": cube(), "notes": xr.Dataset({"n": 1})}).mueller.smooth(y=3)
    assert [node.attrs.get("history") for node in tree.children.values()] == ["xr_mueller.smooth(y=3)", None]


def test_a_grid_mapping_is_left_as_it_is():
    ds = cube().assign(crs=0)
    ds.M.attrs["grid_mapping"] = "crs"
    assert ds.mueller.purity().crs.attrs == ds.crs.attrs == {}
