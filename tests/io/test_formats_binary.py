"""NumPy, MATLAB, HDF5 and TIFF files."""

import pickle
import struct
import sys
import warnings

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tests.io.files import NAMES, PAIRS, detect_format, matrices, refusal, values
from tests.memory import peak_memory
from xr_mueller import MuellerError, open_mueller

M = matrices(35, 21)
PAGES = np.moveaxis(M.reshape(35, 21, 16), -1, 0)
ELEMENTS = dict(zip(NAMES, PAGES, strict=True))


def save_hdf5(path, arrays, **options):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array, **options)


def save_matlab_73(path, arrays):
    """As MATLAB does: a header in the user block, and every array with its axes in reverse."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=np.atleast_2d(array).T).attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, Platform: GLNXA64".ljust(124) + b"\0\2IM")


def into_file(save):
    def write(path, arrays):
        with open(path, "wb") as file:
            save(file, **arrays)

    return write


CONTAINERS = {
    "npz": into_file(np.savez),
    "npz zipped": into_file(np.savez_compressed),
    "matlab 5": into_file(lambda file, **arrays: scipy.io.savemat(file, arrays)),
    "matlab 7": into_file(lambda file, **arrays: scipy.io.savemat(file, arrays, do_compression=True)),
    "matlab 7.3": save_matlab_73,
    "hdf5": save_hdf5,
}
SINGLES = {
    "npy": lambda path: into_file(np.save)(path, {"arr": M}),
    "npy fortran": lambda path: into_file(np.save)(path, {"arr": np.asfortranarray(M.astype(">f8"))}),
    "hdf5 chunked": lambda path: save_hdf5(path, {"a/b": M}, chunks=(8, 8, 1, 4), compression="gzip"),
    "tiff": lambda path: tifffile.imwrite(path, PAGES, byteorder=">"),
    "tiff strips": lambda path: tifffile.imwrite(path, PAGES, compression="zlib", rowsperstrip=8),
    "tiff tiles": lambda path: tifffile.imwrite(path, PAGES, tile=(16, 16), bigtiff=True),
    "tiff appended": lambda path: [tifffile.imwrite(path, page, append=True) for page in PAGES],
    "tiff 4x4": lambda path: tifffile.imwrite(
        path, PAGES.reshape(4, 4, 35, 21), photometric="minisblack", compression="zlib"
    ),
    "tiff packed": lambda path: tifffile.imwrite(path, M, photometric="rgb"),
    "tiff bands": lambda path: tifffile.imwrite(
        path, M.reshape(35, 21, 16), photometric="minisblack", planarconfig="contig", compression="zlib"
    ),
    **{kind: lambda path, save=save: save(path, {"M": M}) for kind, save in CONTAINERS.items()},
}


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """Without suffixes, so that only the content tells the format."""
    folder = tmp_path_factory.mktemp("arrays")
    for kind, save in SINGLES.items():
        save(folder / kind)
    return folder


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize("kind", SINGLES)
def test_every_format_in_any_piece(samples, kind):
    assert detect_format(samples / kind) == kind.split()[0]
    matrix = open_mueller(samples / kind).mueller_matrix
    assert (matrix.dims[2:], matrix.dtype, matrix.compute().dtype) == (("row", "col"), float, float)
    pieces = open_mueller(samples / kind, chunks={matrix.dims[0]: 20, matrix.dims[1]: 17}).mueller_matrix
    assert_array_equal(pickle.loads(pickle.dumps(pieces)), M)
    lazy = xr.open_dataset(samples / kind, engine="mueller").mueller_matrix
    for key in (np.s_[3:30:7, ::-2], np.s_[-1, 17, 1], np.s_[5:5], np.s_[[1, 20], :, 2:, 0]):
        assert_array_equal(lazy.variable[key], xr.Variable(lazy.dims, M)[key])


@pytest.mark.parametrize("kind", CONTAINERS)
def test_layouts_in_a_container(tmp_path, kind):
    path, save = tmp_path / "a", CONTAINERS[kind]
    for arrays in (ELEMENTS, {"M": M.reshape(35, 21, 16), "gain": 2.0}, {"M": PAGES.reshape(4, 4, 35, 21)}):
        save(path, arrays)
        assert_array_equal(values(path), M)
    spectrum = M[0, :16]
    for arrays in ({"MM": spectrum[:5].transpose(1, 2, 0)}, {k: v[0, :5] for k, v in ELEMENTS.items()}):
        save(path, arrays | {"lambda_nm": np.arange(5.0), "aoi": 70.0})
        ds = open_mueller(path)
        assert_array_equal(ds.mueller_matrix, spectrum[:5])
        assert (ds.mueller_matrix.dims[0], ds.wavelength.units, ds.angle.item()) == ("wavelength", "nm", 70)


@pytest.mark.parametrize("kind", CONTAINERS)
def test_doubt_in_a_container(tmp_path, kind):
    path, save = tmp_path / "a", CONTAINERS[kind]
    save(path, {"raw": 2 * M, "cal": M, **ELEMENTS})
    assert "Choose one with var=" in refusal(path)
    assert_array_equal(values(path, var="raw"), 2 * M)
    assert_array_equal(values(path, var="M"), M)
    assert "no array 'other'" in refusal(path, var="other")
    save(path, {name: page for name, page in ELEMENTS.items() if name != "M32"})
    assert "'M32'" in refusal(path)
    save(path, ELEMENTS | {"M32": PAGES[0, 1:]})
    assert "M32' is 34 × 21" in refusal(path)
    save(path, {"M": np.eye(3)})
    assert "no Mueller matrix" in refusal(path)


def test_axes_are_never_guessed(tmp_path):
    path = tmp_path / "a.npy"
    np.save(path, M[0, :4])
    assert "dims=('dim_1', 'dim_2'), or --dims dim_1,dim_2" in refusal(path)
    for dims in (("dim_1", "dim_2"), (1, 2), "1,2", (-2, -1)):
        assert_array_equal(values(path, dims=dims), M[0, :4])
    assert_array_equal(values(path, dims=(2, 1)), M[0, :4].swapaxes(1, 2))
    for dims in ((1, 1), ("a", "b"), (0,)):
        assert "cannot lie along" in refusal(path, dims=dims)


@pytest.mark.parametrize(("stored", "read"), [("f4", "f4"), ("f2", "f4"), ("u2", "f4"), ("i4", "f8")])
def test_types(tmp_path, stored, read):
    np.save(tmp_path / "a.npy", np.arange(16, dtype=stored).reshape(4, 4))
    assert_array_equal(values(tmp_path / "a.npy"), np.arange(16, dtype=read).reshape(4, 4), strict=True)


def test_what_is_no_matrix(tmp_path):
    for array, words in [(M * 1j, "from_jones"), (M.astype(object), "pickle"), (np.eye(3), "two of size 4")]:
        np.save(tmp_path / "a.npy", array)
        assert words in refusal(tmp_path / "a.npy")
    np.savez(tmp_path / "a.npz", M=M, settings=np.array({"gain": 2}))
    assert_array_equal(values(tmp_path / "a.npz"), M)


def test_labels_give_the_order(tmp_path):
    np.savez(tmp_path / "a.npz", M=PAGES[::-1], names=NAMES[::-1])
    save_hdf5(tmp_path / "a.h5", {"M": PAGES[::-1], "names": NAMES[::-1]})
    tifffile.imwrite(
        tmp_path / "a.tif", PAGES[::-1].astype("f4"), imagej=True, metadata={"Labels": NAMES[::-1]}
    )
    scipy.io.savemat(tmp_path / "a.mat", {"M": PAGES[::-1], "names": np.array(NAMES[::-1], object)})
    for name in ("a.npz", "a.h5", "a.tif", "a.mat"):
        assert_array_equal(values(tmp_path / name).astype("f4"), M.astype("f4"))


def test_matlab_structs_and_cells(tmp_path):
    cells = np.empty((4, 4), object)
    for i, j in PAIRS:
        cells[i, j] = M[..., i, j]
    scipy.io.savemat(tmp_path / "a.mat", {"one": {"M": M, "note": "text"}, "two": {"MM": cells}})
    for options in ({"group": "one"}, {"group": "two"}, {"var": "one/M"}):
        assert_array_equal(values(tmp_path / "a.mat", **options), M)
    save_matlab_73(tmp_path / "b.mat", {f"#refs#/{i}{j}": cells[i, j] for i, j in PAIRS})
    with h5py.File(tmp_path / "b.mat", "r+") as file:
        refs = np.array([[file[f"#refs#/{i}{j}"].ref for i in range(4)] for j in range(4)], h5py.ref_dtype)
        file.create_dataset("MM", data=refs).attrs["MATLAB_class"] = np.bytes_("cell")
    assert_array_equal(values(tmp_path / "b.mat"), M)


def test_matlab_73_is_not_transposed_when_opened_as_hdf5(samples):
    assert_array_equal(values(samples / "matlab 7.3", format="hdf5"), M)


def test_hdf5_groups_scales_and_packing(tmp_path):
    packed = np.arange(64, dtype="i2").reshape(4, 4, 4)
    save_hdf5(tmp_path / "a.h5", {"run/M": packed, "dark/M": packed, "run/band": [1.5, 2, 3, 4]})
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        matrix, band = file["run/M"], file["run/band"]
        band.make_scale()
        band.attrs["units"] = "eV"
        matrix.dims[2].attach_scale(band)
        matrix.dims[0].label, matrix.dims[1].label = "psg", "psa"
        matrix.attrs.update(scale_factor=0.5, _FillValue=7)
    ds = open_mueller(tmp_path / "a.h5", group="run")
    assert_array_equal(ds.mueller_matrix, np.where(packed == 7, np.nan, packed / 2).T)
    assert (ds.band[0], ds.band.units) == (1.5, "eV")
    assert "Choose 'dark' or 'run'" in refusal(tmp_path / "a.h5", group="other")


def test_the_hdf5_of_octave_is_not_transposed(tmp_path):
    save_hdf5(tmp_path / "a.h5", {"M/value": M.T, "M/type": np.bytes_("matrix")})
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["M"].attrs["OCTAVE_NEW_FORMAT"] = 1
    assert_array_equal(values(tmp_path / "a.h5", var="M"), M)


def test_netcdf4_is_told_from_plain_hdf5(tmp_path):
    xr.Dataset({"M": (("y", "x", "i", "j"), M)}).to_netcdf(tmp_path / "a.h5", engine="netcdf4")
    save_hdf5(tmp_path / "a.nc", {"M": M})
    assert (detect_format(tmp_path / "a.h5"), detect_format(tmp_path / "a.nc")) == ("netcdf", "hdf5")


def test_an_imagej_time_lapse(tmp_path):
    stack = np.stack([PAGES, -PAGES]).astype("f4")
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, metadata={"axes": "TCYX"})
    matrix = open_mueller(tmp_path / "a.tif").mueller_matrix
    assert matrix.dims == ("time", "y", "x", "row", "col")
    assert_array_equal(matrix, np.stack([M, -M]).astype("f4"))


def test_tiff_pages_that_do_not_fit(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", PAGES[:15])
    assert "has 15 pages" in refusal(tmp_path / "a.tif")
    tifffile.imwrite(tmp_path / "a.tif", PAGES[0, 1:], append=True)
    assert "page 16' is 34 × 21" in refusal(tmp_path / "a.tif")


@pytest.mark.parametrize("kind", SINGLES)
def test_truncation(samples, tmp_path, kind):
    data = (samples / kind).read_bytes()
    for length in (10, 200, len(data) // 2, len(data) - 300):
        (tmp_path / "cut").write_bytes(data[:length])
        assert "cut" in refusal(tmp_path / "cut", format=kind.split()[0])


@pytest.mark.slow
@settings(max_examples=120)
@given(st.sampled_from(sorted(SINGLES)), st.integers(-300, 400), st.binary(min_size=1, max_size=4))
def test_damaged_headers_give_only_our_errors(samples, kind, at, noise):
    data = bytearray((samples / kind).read_bytes())
    data[at % len(data) : at % len(data) + len(noise)] = noise
    (samples / "damaged").write_bytes(data)
    message = "damaged"
    try:
        with warnings.catch_warnings(action="ignore"):
            assert values(samples / "damaged").shape[-2:] == (4, 4)
    except MuellerError as error:
        message = str(error)
    assert "damaged" in message


def test_a_header_that_claims_too_much_allocates_nothing(samples, tmp_path):
    claims = {
        "npy": (b"(35, 21, 4, 4), }     ", b"(35000, 2100, 4, 4), }"),
        "npz": (b"(35, 21, 4, 4), }     ", b"(35000, 2100, 4, 4), }"),
        "matlab 5": (struct.pack("<4i", *M.shape), struct.pack("<4i", 35000, 2100, 4, 4)),
        "tiff appended": (struct.pack("<HHII", 256, 4, 1, 21), struct.pack("<HHII", 256, 4, 1, 2**22)),
    }
    for kind, (true, false) in claims.items():
        assert true in (samples / kind).read_bytes()
        (tmp_path / kind).write_bytes((samples / kind).read_bytes().replace(true, false))
    with h5py.File(tmp_path / "hdf5", "w") as file:
        file.create_dataset("M", (10**7, 10**6, 4, 4), "f8", chunks=(8, 8, 4, 4))
    with h5py.File(tmp_path / "hdf5 with an axis", "w") as file:
        file.create_dataset("M", (10**9, 4, 4), "f8", chunks=(8, 4, 4))
        file.create_dataset("wavelength", (10**9,), "f8", chunks=(8,))
    for path in tmp_path.iterdir():
        assert peak_memory(lambda path=path: refusal(path)) < 2**23


@pytest.mark.parametrize("fortran", [False, True])
def test_a_large_array_is_read_piece_by_piece(tmp_path, fortran):
    stored = np.lib.format.open_memmap(tmp_path / "a.npy", "w+", "f4", (2000, 1000, 4, 4), fortran)
    stored[1500, 700] = np.eye(4)
    del stored
    chunk = open_mueller(tmp_path / "a.npy").mueller_matrix.data.chunksize
    assert chunk == ((2000, 250, 4, 4) if fortran else (500, 1000, 4, 4))
    lazy = xr.open_dataset(tmp_path / "a.npy", engine="mueller").mueller_matrix
    assert peak_memory(lambda: assert_array_equal(lazy[::500, ::100].sum(), 4)) < 2**23


def test_a_large_npz_is_read_in_place(tmp_path):
    m = matrices(300, 150)
    np.savez(tmp_path / "a.npz", first=[1], M=m)
    lazy = xr.open_dataset(tmp_path / "a.npz", engine="mueller").mueller_matrix
    assert peak_memory(lambda: assert_array_equal(lazy[200], m[200])) < 2**20


@pytest.mark.parametrize(
    ("kind", "library"), [("hdf5", "h5py"), ("tiff", "tifffile"), ("matlab 5", "scipy.io")]
)
def test_a_missing_library_is_named(samples, monkeypatch, kind, library):
    monkeypatch.setitem(sys.modules, library, None)
    assert f"pip install {library.split('.')[0]}" in refusal(samples / kind)
