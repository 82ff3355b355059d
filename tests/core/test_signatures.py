import numpy as np
import pytest
import xarray as xr

import xr_mueller as xm
from tests.core.cubes import COORDS, FUNCTIONS, SAME_LAYOUT, M, separate, square


@pytest.fixture
def tree():
    nodes = {
        "/": xr.Dataset(coords=COORDS, attrs={"title": "study"}),
        "a": square().to_dataset().chunk(),
        "b/deep": separate(2 * M),
        "log": xr.Dataset({"temperature": ("time", [20.0, 21.0])}),
    }
    return xr.DataTree.from_dict(nodes)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_methods_map_over_the_nodes_with_matrices(tree, name):
    result = getattr(tree.mueller, name)()
    assert result.isomorphic(tree)
    assert result.attrs == tree.attrs
    assert ("temperature" in result["log"]) == (name in SAME_LAYOUT)
    assert result["a"].chunksizes["/a"] or name == "summary"
    for path in ("a", "b/deep"):
        expected = getattr(tree[path].to_dataset().mueller, name)()
        xr.testing.assert_identical(
            result[path].to_dataset(),
            expected.to_dataset() if isinstance(expected, xr.DataArray) else expected,
        )


def test_a_branch_inherits_its_coordinates(tree):
    np.testing.assert_array_equal(tree["b"].mueller.margin()["deep"].y, tree.y)


def test_errors_name_the_node(tree):
    with pytest.raises(xm.MuellerError, match=r"No node of the tree.*temperature"):
        tree["log"].mueller.status()
    tree["b/deep"] = separate().drop_vars("m12")
    with pytest.raises(xm.MuellerError, match=r"In '/b/deep'.*'m12'"):
        tree.mueller.status()
