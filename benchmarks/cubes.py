"""The data that is timed, and what users write today."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import xarray as xr

import xr_mueller

DIMS = ("wavelength", "y", "x")
_SIGMA = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
BASIS = np.array([[np.kron(a, b.T) for b in _SIGMA] for a in _SIGMA])


@cache
def tissue(dtype: str) -> np.ndarray:
    """Ten frames of 600 × 700, packed."""
    return xr_mueller.phantom({"wavelength": 10, "y": 600, "x": 700}, dtype).mueller_matrix.values


def pure(like: np.ndarray, noise: float = 0.0) -> np.ndarray:
    rng = np.random.default_rng(0)
    jones = rng.standard_normal((600, 700, 2, 2)) + 1j * rng.standard_normal((600, 700, 2, 2))
    frame = xr_mueller.normalize(xr_mueller.from_jones(jones)) + noise * rng.standard_normal((600, 700, 4, 4))
    return np.broadcast_to(frame, like.shape).astype(like.dtype, order="C")


def nonphysical(like: np.ndarray) -> np.ndarray:
    """Noisy pure matrices, as an ellipsometer gives them, every one of them outside."""
    m = pure(like, 0.01)
    inside = xr_mueller.physical_mask(m)
    m[inside] = m[~inside][0]
    return m


def packed(m: np.ndarray) -> xr.DataArray:
    return xr.DataArray(m, dims=(*DIMS[5 - m.ndim :], "row", "col"))


def layouts(m: np.ndarray) -> dict[str, xr.DataArray | xr.Dataset]:
    planes = np.moveaxis(m, (-2, -1), (0, 1))
    dims = DIMS[5 - m.ndim :]
    return {
        "packed": packed(m),
        "planar": xr.DataArray(planes.copy(), dims=("row", "col", *dims)),
        "sixteen variables": xr.Dataset(
            {f"m{i}{j}": (dims, planes[i, j].copy()) for i, j in np.ndindex(4, 4)}
        ),
    }


def write_series(path: Path, count: int) -> Path:
    """A time series with a file for each frame, which is tiny, so that nothing hides what a block costs."""
    frame = xr_mueller.phantom({"x": 4}).mueller_matrix.compute().expand_dims("time")
    frame.to_dataset().to_zarr(path, encoding={frame.name: {"chunks": frame.shape}}, consolidated=False)
    array = path / "mueller_matrix"
    metadata, chunk = json.loads((array / "zarr.json").read_text()), (array / "c/0/0/0/0").read_bytes()
    for k in range(1, count):
        (array / f"c/{k}/0/0").mkdir(parents=True)
        (array / f"c/{k}/0/0/0").write_bytes(chunk)
    (array / "zarr.json").write_text(json.dumps(metadata | {"shape": [count, *frame.shape[1:]]}))
    xr.Dataset(coords={"time": np.arange(count)}).to_zarr(path, mode="a")
    return path


def numpy_coherency(m: np.ndarray) -> np.ndarray:
    return np.einsum("...ij,ijab->...ab", m, BASIS / 4, optimize=True)


def numpy_eigenvalues(m: np.ndarray) -> np.ndarray:
    return np.linalg.eigvalsh(numpy_coherency(m))


def numpy_mask(m: np.ndarray) -> np.ndarray:
    return numpy_eigenvalues(m)[..., 0] >= -1e-6 * m[..., 0, 0]


def numpy_repair(m: np.ndarray) -> np.ndarray:
    """The nearest physical matrix with the same m00."""
    values, u = np.linalg.eigh(numpy_coherency(m))
    theta = ((values[..., ::-1].cumsum(-1) - m[..., :1, 0]) / np.arange(1, 5)).max(-1, keepdims=True)
    h = (u * np.maximum(values - theta, 0)[..., None, :]) @ u.conj().swapaxes(-1, -2)
    return np.einsum("...ab,ijba->...ij", h, BASIS, optimize=True).real


def muellerkit_lu_chipman(m: np.ndarray) -> object:
    import muellerkit

    return muellerkit.extract_parameters(*muellerkit.decompose_depolarizer_retarder_diattenuator(m))
