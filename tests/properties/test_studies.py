"""A pattern gives the cube that its files were cut from, and ``stats`` the statistics of that cube."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xr_mueller
from tests import oracle
from tests.properties.strategies import DIM, empty_folder, for_all, series
from xr_mueller._cli import main

SAMPLES, WAVELENGTHS = ["Ödem", "brain 2", "lung"], [550, 1050]


def write_study(folder, data, container, n_samples):
    """Returns the pattern, and the matrices along (sample, wavelength, y, x)."""
    samples, whole, matrices = SAMPLES[:n_samples], data.dataset(), data.matrices()
    expected = []
    for i, j in np.ndindex(n_samples, 2):
        place = folder / str(i) / f"{WAVELENGTHS[j]}nm"
        place.mkdir(parents=True)
        path = data.store(whole.isel({DIM: 2 * i + j}, drop=True), container, place / "MM")
        expected.append(matrices[2 * i + j])
    for i, sample in enumerate(samples):  # on Windows, xarray cannot write NetCDF to every name
        (folder / str(i)).rename(folder / sample)
    coords = {"sample": samples, "wavelength": WAVELENGTHS}
    values = np.reshape(expected, (n_samples, 2, *matrices.shape[1:]))
    pattern = f"{folder}/{{sample}}/{{wavelength}}nm/MM.{path.rpartition('.')[2]}"
    return pattern, xr.DataArray(values, coords, (*coords, "y", "x", "row", "col"))


@for_all(
    5,
    data=series(length=st.just(6), lacks_last_row=st.just(False)),
    container=st.sampled_from(["netcdf", "zarr2", "zarr3"]),
    n_samples=st.integers(1, 3),
    chunk=st.integers(1, 3),
    target=st.sampled_from(["maps.zarr", "maps.nc"]),
)
def test_a_study_reaches_the_table_unchanged(data, container, n_samples, chunk, target):
    with empty_folder() as folder, warnings.catch_warnings(action="ignore"):
        pattern, expected = write_study(folder / "study", data, container, n_samples)
        with xr_mueller.open_mueller(pattern) as ds:
            found = ds.mueller.to_matrix().sel(sample=expected["sample"])
            assert_allclose(found.transpose(*expected.dims), expected, atol=1e-6)

        xr_mueller.filter_store(
            pattern, folder / target, repair="nearest", add="lu_chipman", chunks={"x": chunk}
        )
        regions = np.random.default_rng(data.seed).integers(0, 3, data.shape)
        np.save(folder / "regions.npy", regions)
        words = ["stats", folder / target, folder / "table.csv", "--by", folder / "regions.npy"]
        assert main([*map(str, words), "--var", "depolarization,azimuth"]) == 0
        table = pd.read_csv(folder / "table.csv")
        with xr_mueller.open_mueller(folder / target) as store:
            maps = store[["depolarization", "azimuth"]].compute()

    assert len(table) == 2 * n_samples * 2 * len(np.unique(regions))
    for _, row in table.iterrows():
        image = maps[row.quantity].sel(sample=row["sample"], wavelength=row.wavelength).transpose("y", "x")
        wanted = oracle.statistics(image.values[regions == row.region], image.attrs.get("period"))
        assert_allclose(row[["count", "mean", "std", "median"]].astype(float), wanted, atol=1e-5)
