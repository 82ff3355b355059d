"""The frames and calibrations of the HORAO project, and `Polarimeter.from_matrices`."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xr_mueller
from tests.io.files import physical
from xr_mueller import MuellerError, MuellerWarning, Polarimeter, open_frames

TETRAHEDRON = np.array([[3**0.5, 1, 1, 1], [3**0.5, 1, -1, -1], [3**0.5, -1, 1, -1], [3**0.5, -1, -1, 1]]) / 4


def write_cod(path, matrices, header=False):
    """Value k of a pixel is the element (k mod 4, k div 4)."""
    stack = np.stack([matrices[..., k % 4, k // 4] for k in range(16)], -1).astype("<f4")
    path.write_bytes(bytes(560) + stack.swapaxes(0, 1).tobytes() if header else stack.tobytes())
    return path


@pytest.mark.parametrize("header", [False, True])
@pytest.mark.parametrize(("size", "shape"), [((128, 128), None), ((388, 516), None), ((5, 7), (5, 7))])
def test_both_layouts_give_the_frames(tmp_path, rng, header, size, shape):
    values = rng.random((*size, 4, 4), "float32")
    frames = open_frames(write_cod(tmp_path / "a.cod", values, header), shape=shape)
    assert frames.dims == ("a", "g", "y", "x")
    assert_array_equal(frames.transpose("y", "x", ...), values)
    assert_array_equal(frames[1, 2, 1:4, ::2], values[1:4, ::2, 1, 2])


@pytest.mark.parametrize(
    ("cut", "shape", "cause"),
    [(0, None, "no known camera.*shape="), (0, (5, 8), "does not have"), (3, (5, 7), "truncated")],
)
def test_a_size_that_does_not_fit_is_refused(tmp_path, cut, shape, cause):
    path = write_cod(tmp_path / "a.cod", physical(5, 7))
    path.write_bytes(path.read_bytes()[cut:])
    with pytest.raises(MuellerError, match=cause):
        open_frames(path, shape=shape)


def test_a_cod_file_is_not_taken_for_matrices(tmp_path):
    with pytest.raises(MuellerError, match="open_frames"):
        xr_mueller.open_mueller(write_cod(tmp_path / "a.cod", physical(128, 128)))


def test_calibration_files_for_each_pixel_give_the_matrices_back(tmp_path, rng):
    m = physical(128, 128)
    a, w = (each + rng.normal(0, 0.01, m.shape) for each in (TETRAHEDRON, TETRAHEDRON[::-1].T))
    dark = rng.random(m.shape)
    files = {"A": a, "W": w, "dark": dark, "frames": a @ m @ w + dark}
    files = {name: write_cod(tmp_path / f"{name}.cod", values, True) for name, values in files.items()}
    Polarimeter.from_matrices(files["A"], files["W"]).save(tmp_path / "calibration.nc")
    xr_mueller.filter_store(
        files["frames"],
        tmp_path / "out.zarr",
        instrument=tmp_path / "calibration.nc",
        dark=files["dark"],
        tol=1e-3,
    )
    with xr_mueller.open_mueller(tmp_path / "out.zarr") as ds:
        assert_allclose(ds.mueller_matrix, m, atol=1e-4)


def test_a_study_of_cod_files_has_a_dimension_for_its_samples(tmp_path):
    m = physical(2, 5, 7)
    for name, each in zip("pq", m, strict=True):
        write_cod(tmp_path / f"{name}.cod", TETRAHEDRON @ each @ TETRAHEDRON.T)
    frames = open_frames(f"{tmp_path}/{{sample}}.cod", shape=(5, 7))
    ds = Polarimeter.from_matrices(TETRAHEDRON, TETRAHEDRON.T).reduce(frames)
    assert_allclose(ds.mueller_matrix.sel(sample="q"), m[1], atol=1e-5)


@pytest.mark.parametrize("pixels", [(), (3, 5)])
def test_from_matrices_simulates_a_m_w(rng, pixels):
    a, w = rng.uniform(-0.3, 0.3, (*pixels, 6, 4)), rng.uniform(-0.3, 0.3, (*pixels, 4, 5))
    a[..., 0], w[..., 0, :] = 1, 1
    m = physical(3, 5)
    instrument = Polarimeter.from_matrices(a, w)
    assert instrument.dims == ("a", "g")
    frames = instrument.simulate(xr.DataArray(m, dims=("y", "x", "row", "col")))
    assert_allclose(frames.transpose("y", "x", "a", "g"), a @ m @ w, atol=1e-12)
    with pytest.raises(MuellerError, match="four rows"):
        Polarimeter.from_matrices(w, a)


@pytest.mark.parametrize("lazy", [False, True])
def test_clipped_frames_give_a_warning_unless_saturation_is_set(lazy, recwarn):
    instrument = Polarimeter.from_matrices(TETRAHEDRON, TETRAHEDRON.T)
    frames = xr.DataArray(np.full((4, 4, 3, 5), 254, "uint8"), dims=("a", "g", "y", "x"))
    clipped = frames.where(frames.x != 2, 255).astype("uint8")
    if lazy:
        frames, clipped = frames.chunk(), clipped.chunk()
    instrument.reduce(frames).compute()
    instrument.reduce(clipped, saturation=255).compute()
    assert not recwarn
    with pytest.warns(MuellerWarning, match="saturation=255"):
        instrument.reduce(clipped).compute()
