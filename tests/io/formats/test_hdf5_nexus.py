"""NeXus ellipsometry files."""

from numpy.testing import assert_array_equal

from tests.io import files
from tests.io.files import found, matrices, refusal
from xr_mueller import open_mueller

M = matrices(2, 5)


def test_nexus(tmp_path):
    m = matrices(16, 4)  # sizes that could hold the matrix too
    ds = open_mueller(files.write_nexus(tmp_path / "a.nxs", m))
    assert_array_equal(ds.mueller_matrix.transpose("angle", "wavelength", ...), m)
    assert (ds.angle.units, ds.wavelength.units, ds.angle[-1]) == ("degree", "nm", 65)


def test_nexus_with_several_entries(tmp_path):
    path = files.write_nexus(tmp_path / "a.nxs", M, kind="Psi/Delta")
    assert "holds 'Psi/Delta', and no Mueller matrix" in refusal(path)
    assert_array_equal(found(files.write_nexus(path, 2 * M, entry="second", angles=70.0)), 2 * M)
    assert open_mueller(path).angle == 70
    assert "several matrices" in refusal(files.write_nexus(path, 3 * M, entry="third"))
    assert_array_equal(found(path, group="third"), 3 * M)
