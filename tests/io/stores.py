"""Small cubes whose verdicts come from LAPACK, for the tests of stores and of the pipeline."""

import numpy as np
import xarray as xr

PAULI = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
BASIS = np.array([[np.kron(a, b.T) for b in PAULI] for a in PAULI]) / 4

CHUNKS = {"M": {"chunks": (1, 5, 6, 4, 4)}}
WRITERS = {
    "zarr 3": lambda ds, path: ds.to_zarr(path, encoding=CHUNKS),
    "zarr 3, not consolidated": lambda ds, path: ds.to_zarr(path, consolidated=False),
    "zarr 3, sharded": lambda ds, path: ds.to_zarr(
        path, encoding={"M": {"chunks": (1, 5, 6, 4, 4), "shards": (1, 10, 12, 4, 4)}}
    ),
    "zarr 2": lambda ds, path: ds.to_zarr(path, zarr_format=2, encoding=CHUNKS),
    "zarr 2, not consolidated": lambda ds, path: ds.to_zarr(path, zarr_format=2, consolidated=False),
    "netcdf 3": lambda ds, path: ds.to_netcdf(path, format="NETCDF3_CLASSIC", engine="netcdf4"),
    "netcdf 3, records": lambda ds, path: ds.to_netcdf(
        path, format="NETCDF3_64BIT", engine="netcdf4", unlimited_dims=["t"]
    ),
    "netcdf 4": lambda ds, path: ds.to_netcdf(path),
    "netcdf 4, chunked": lambda ds, path: ds.to_netcdf(
        path, encoding={"M": {"chunksizes": (3, 4, 5, 1, 1), "zlib": True}}
    ),
}


def matrices(shape, seed=0):
    """Depolarizing matrices, of which about one in ten is nonphysical and one in twenty has no data."""
    rng = np.random.default_rng(seed)
    m = np.diag([1, 0.5, 0.4, 0.3]) + rng.normal(0, 0.02, (*shape, 4, 4))
    lot = rng.random(shape)
    m[lot < 0.1, 3, 3] = -0.9
    m[lot > 0.95, 1, 2] = np.nan
    return m.astype("float32")


def cube(t=3, y=10, x=12, seed=0):
    m = matrices((t, y, x), seed)
    return xr.Dataset(
        {"M": (("t", "y", "x", "row", "col"), m, {"units": "1", "long_name": "measured"})},
        coords={"t": np.arange(t), "y": ("y", np.arange(y) * 0.5, {"units": "mm"}), "x": np.arange(x) * 0.5},
        attrs={"title": "a cube"},
    )


def sixteen(ds):
    """The cube as sixteen variables."""
    elements = {f"m{i}{j}": ds.M.isel(row=i, col=j) for i in range(4) for j in range(4)}
    return ds.drop_vars("M").assign(elements)


def verdicts(m, tol=1e-6):
    """1 physical, 2 nonphysical, 3 no data."""
    m = np.asarray(m, "float64")
    data = np.isfinite(m).all((-2, -1)) & m.any((-2, -1))
    h = np.einsum("...ij,ijkl->...kl", np.where(data[..., None, None], m, 0), BASIS)
    physical = np.linalg.eigvalsh(h)[..., 0] >= -tol * m[..., 0, 0]
    return np.where(data, np.where(physical, 1, 2), 3).astype("uint8")
