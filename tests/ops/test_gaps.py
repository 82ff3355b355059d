"""The decomposition of partial matrices says why it is empty."""

import numpy as np
import pytest
import xarray as xr

import xr_mueller
from tests.oracle import mixed
from xr_mueller import MuellerWarning

MESSAGE = r"needs all sixteen elements, and m30, m31, m32, m33 were not measured.*complete"


@pytest.fixture
def three_rows():
    m = mixed(3, 5)
    m[..., 3, :] = np.nan
    return xr.DataArray(m, dims=("y", "x", "row", "col"), name="M")


@pytest.mark.parametrize("name", ["lu_chipman", "differential", "purity", "symmetric"])
def test_in_memory_the_values_tell(three_rows, name):
    with pytest.warns(MuellerWarning, match=f"{name} {MESSAGE}"):
        getattr(three_rows.mueller, name)()


def test_of_a_lazy_source_the_attribute_tells(three_rows, tmp_path):
    np.save(tmp_path / "a.npy", three_rows.values[..., :3, :])
    with pytest.warns(MuellerWarning, match=MESSAGE):
        assert xr_mueller.open_mueller(tmp_path / "a.npy", dims=(2, 3)).mueller.lu_chipman().chunks


def test_a_run_says_it_once(three_rows, tmp_path):
    with pytest.warns(MuellerWarning, match=MESSAGE) as seen:
        xr_mueller.filter_store(three_rows.chunk(y=1), tmp_path / "out.zarr", partial=True, add="lu_chipman")
    assert len(seen) == 1


def test_whole_and_empty_matrices_give_no_warning(three_rows, recwarn):
    three_rows.fillna(0).mueller.lu_chipman()
    (three_rows * np.nan).mueller.lu_chipman()
    assert not recwarn
