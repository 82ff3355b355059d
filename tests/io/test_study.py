"""A pattern of folders as one cube, and source by source."""

import shutil
from pathlib import Path

import dask
import numpy as np
import pytest
from numpy.testing import assert_allclose

import xr_mueller
from tests.io.files import physical
from xr_mueller import MuellerError, MuellerWarning, filter_store, open_mueller

PATTERN = "study/{sample}/{wavelength}nm/MM.npz"
SAMPLES, WAVELENGTHS = ["s9", "s10", "s11"], [550, 1050]
M = physical(3, 2, 5, 6)


def write(sample, wavelength, m):
    folder = Path(f"study/{sample}/{wavelength}nm")
    folder.mkdir(parents=True, exist_ok=True)
    np.savez(folder / "MM.npz", nM=m.swapaxes(-1, -2).reshape(*m.shape[:2], 16), M11=m[..., 1, 1])


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for i, j in np.ndindex(3, 2):
        write(SAMPLES[i], WAVELENGTHS[j], M[i, j])


def test_each_name_becomes_a_dimension_of_a_lazy_cube():
    with dask.config.set(scheduler=lambda *args, **options: pytest.fail("computed")):
        ds = open_mueller(PATTERN, order="column", keep="M11")
    assert ds.mueller_matrix.dims == ("sample", "wavelength", "dim_0", "dim_1", "row", "col")
    assert ds.mueller_matrix.data.chunksize[:2] == (1, 1)
    assert (ds["sample"].values.tolist(), ds.wavelength.values.tolist()) == (SAMPLES, WAVELENGTHS)
    assert ds.wavelength.units == "nm"
    assert_allclose(ds.mueller_matrix, M)
    assert_allclose(ds.M11, M[..., 1, 1])


def test_a_word_among_numbered_samples_must_be_asked_for():
    shutil.rmtree("study")
    for sample in [*range(1, 10), "control"]:
        write(sample, 550, M[0, 0])
    with pytest.raises(MuellerError, match=r"control.*write \{sample:s\}"):
        open_mueller(PATTERN)
    ds = open_mueller(PATTERN.replace("{sample}", "{sample:s}"))
    assert ds["sample"].values.tolist() == [*"123456789", "control"]


def test_a_missing_file_is_named():
    Path("study/s10/550nm/MM.npz").unlink()
    with pytest.raises(MuellerError, match=r"s10.*550"):
        open_mueller(PATTERN)


def test_a_sample_without_any_file_is_named():
    for folder in Path("study/s10").iterdir():
        shutil.rmtree(folder)
    with pytest.warns(MuellerWarning, match="s10"):
        assert open_mueller(PATTERN).sizes["sample"] == 2


def test_a_file_of_another_size_is_named_even_if_it_is_the_first():
    write("s9", 550, physical(5, 7))
    with pytest.raises(
        MuellerError, match=r"differ in size: '[^']*s9.550nm.MM.npz' has \(.*dim_1: 7.*--each"
    ):
        open_mueller(PATTERN)


def test_a_part_of_a_study_is_binned_and_decomposed():
    options = {"sel": {"wavelength": 1050}, "coarsen": {"dim_1": 2}, "add": "depolarization"}
    filter_store(PATTERN, "out.zarr", order="column", **options)
    expected = xr_mueller.lu_chipman(M[:, 1].reshape(3, 5, 3, 2, 4, 4).mean(3))["depolarization"]
    assert_allclose(open_mueller("out.zarr").depolarization.squeeze(), expected)


def test_a_new_sample_is_appended():
    filter_store(PATTERN, "out.zarr", order="column", append="sample")
    for j, wavelength in enumerate(WAVELENGTHS):
        write("s12", wavelength, M[0, j])
    filter_store(PATTERN, "out.zarr", order="column", append="sample")
    ds = open_mueller("out.zarr")
    assert ds["sample"].values.tolist() == [*SAMPLES, "s12"]
    assert_allclose(ds.mueller_matrix, M[[0, 1, 2, 0]])


@pytest.mark.parametrize(
    ("glob", "names"),
    [
        ("study/*/550nm/MM.npz", ["s10", "s11", "s9"]),
        ("study/s1?/*/MM.npz", ["s10_1050nm", "s10_550nm", "s11_1050nm", "s11_550nm"]),
    ],
)
def test_each_names_the_targets_by_what_differs(glob, names):
    filter_store(glob, "results", each=True, order="column")
    assert sorted(path.stem for path in Path("results").glob("*.zarr")) == names
    assert_allclose(open_mueller(f"results/{names[1]}.zarr").mueller_matrix, M[2 if "s9" in names else 1, 0])
    assert set(filter_store(glob, "results", each=True, order="column").result.values) == {"unchanged"}
