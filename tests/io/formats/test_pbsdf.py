"""Mitsuba's polarimetric BRDF files."""

from numpy.testing import assert_allclose

from tests.io import files
from tests.io.files import matrices, refusal
from xr_mueller import open_mueller


def test_pbsdf(tmp_path):
    m = matrices(2, 4, 4, 3)
    ds = open_mueller(path := files.write_pbsdf(tmp_path / "a.pbsdf", m))
    assert_allclose(
        ds.mueller_matrix.transpose("phi_d", "theta_d", "theta_h", "wavelength", ...), m, rtol=1e-6
    )
    assert (ds.wavelength.values.tolist(), ds.theta_d.units, "phi_d" in ds.coords) == (
        [450, 500, 550],
        "rad",
        False,
    )
    data = path.read_bytes()
    for keep in (20, 60, -1):
        path.write_bytes(data[:keep])
        assert "truncated" in refusal(path)
