"""What a file says about its elements decides their order and their meaning, in every container."""

import h5py
import numpy as np
import pytest
import tifffile
import xarray as xr
from numpy.testing import assert_allclose

from tests.io.containers import AS_BANDS, AS_COLUMNS, EVERY, saved
from tests.io.files import BY_COLUMN, NAMES, PLAIN, found, physical, planes_of, put, refusal
from tests.io.test_formats_binary import save_hdf5
from xr_mueller import MuellerError, filter_store, open_mueller

M = physical(5, 6)
PLANES = planes_of(M)
SHUFFLED = np.random.default_rng(0).permutation(16)


def same(path, expected=M, **options):
    assert_allclose(found(path, **options), expected, atol=1e-5)


@pytest.mark.quick_cases(13)
@pytest.mark.parametrize("container", EVERY)
def test_names_give_the_order(tmp_path, container):
    same(saved(tmp_path, container, {NAMES[k]: PLANES[k] for k in SHUFFLED}))


@pytest.mark.parametrize(
    "form", ["{}.tif", "{} (a.u.)", "scan_{}_550nm", "c:{k}/16 - {}", "{}_00{k}.tif", "{}\nnotes"]
)
@pytest.mark.parametrize("container", ["imagej", "netcdf coordinate"])
def test_labels_with_more_than_the_name(tmp_path, container, form):
    same(saved(tmp_path, container, {form.format(NAMES[k], k=k + 70): PLANES[k] for k in BY_COLUMN}))


def test_labels_of_stokes_components(tmp_path):
    same(saved(tmp_path, "npz list", {"IQUV"[k // 4] + "IQUV"[k % 4]: PLANES[k] for k in BY_COLUMN}))


@pytest.mark.parametrize("container", AS_BANDS | AS_COLUMNS | {"npz": None})
def test_ratios_and_signs(tmp_path, container):
    planes = {
        "M11": 7 * PLANES[0],
        "-(M12/M11)" if container == "table" else "-M12/M11": -PLANES[1],
        "-M13": -7 * PLANES[2],
    }
    same(saved(tmp_path, container, planes | {f"{NAMES[k]}/M11": PLANES[k] for k in range(3, 16)}), 7 * M)


def test_a_ratio_beside_its_element_is_left_aside(tmp_path):
    planes = dict(zip(NAMES, 7 * PLANES, strict=True)) | {"M12/M11": PLANES[1]}
    same(saved(tmp_path, "table", planes), 7 * M)


def test_a_group_that_is_named_like_an_element_makes_no_ratio(tmp_path):
    save_hdf5(
        tmp_path / "a.h5", {f"M12/{name}": 7 * plane for name, plane in zip(NAMES, PLANES, strict=True)}
    )
    same(tmp_path / "a.h5", 7 * M)


def test_ratios_in_memory_are_not_taken_for_elements():
    array = xr.DataArray(PLANES, {"e": ["M11", *(f"{name}/M11" for name in NAMES[1:])]}, ("e", "y", "x"))
    with pytest.raises(MuellerError, match=r"'M12/M11'.*is a ratio"):
        array.mueller.physical_mask()


@pytest.mark.parametrize("container", ["table", "npz", "netcdf", "folder"])
@pytest.mark.parametrize("name", ["m00", "M00", "m11"])
def test_an_intensity_beside_m11_to_m44(tmp_path, container, name):
    if container == "folder" and name == "m11":
        name = "m_11"  # where a disk ignores letter case, the two would be one file
    same(saved(tmp_path, container, {name: 812 * PLANES[0]} | dict(zip(NAMES, PLANES, strict=True))))


@pytest.mark.parametrize("container", AS_BANDS | AS_COLUMNS)
@pytest.mark.parametrize(
    "names",
    [
        [f"{x}_{a}" for a in range(45, 85, 5) for x in ("Psi", "Delta")],
        [a + b for a in "HVPR" for b in "HVPR"],
    ],
    ids=["angles", "intensities"],
)
def test_sixteen_of_something_else_are_no_matrix(tmp_path, container, names):
    with pytest.raises(MuellerError):
        found(saved(tmp_path, container, dict(zip(names, PLANES, strict=True))))


def test_psi_is_no_matrix_unless_it_is_chosen(tmp_path):
    np.savez(tmp_path / "a.npz", psi=PLANES)
    assert "Found no Mueller matrix" in refusal(tmp_path / "a.npz")
    same(tmp_path / "a.npz", dims=0)
    np.savetxt(tmp_path / "a.txt", M[0].reshape(-1, 16), header=" ".join(["psi delta"] * 8))
    assert "line 1: the columns are 'psi'" in refusal(tmp_path / "a.txt")


@pytest.mark.parametrize("base", [0, 11])
@pytest.mark.parametrize("head", ["", "# ", "theta ", "0 "])
@pytest.mark.parametrize("form", ["{:02d}", "{}", "{:.1f}", "{:.3e}"])
def test_bare_places(tmp_path, base, head, form):
    header = head + " ".join(form.format(10 * (k // 4) + k % 4 + base) for k in BY_COLUMN)
    rows = [[10.0 * k] * (head in ("theta ", "0 ")) + [*m.T.flat] for k, m in enumerate(M[0])]
    same(PLAIN.write(tmp_path / "a.txt", [header], rows), M[0])


def test_a_matrix_whose_values_are_its_places_is_no_header(tmp_path):
    places = [name[1:] for name in NAMES]
    same(
        put(tmp_path / "a.txt", " ".join(NAMES), *[" ".join(places)] * 2),
        [np.reshape(places, (4, 4)).astype(float)] * 2,
    )


@pytest.mark.parametrize("options", [{}, {"compression": "zlib"}])
def test_labels_of_a_hyperstack(tmp_path, options):
    def write(data, axes, labels):
        metadata = {"axes": axes, "Labels": [NAMES[k] for k in labels]}
        tifffile.imwrite(tmp_path / "a.tif", data.astype("f4"), imagej=True, metadata=metadata, **options)
        return tmp_path / "a.tif"

    same(write(PLANES[BY_COLUMN].reshape(4, 4, 5, 6), "ZCYX", BY_COLUMN))
    frames = np.array([PLANES[BY_COLUMN], 2 * PLANES[BY_COLUMN]])
    same(write(frames, "TCYX", BY_COLUMN * 2), [M, 2 * M])
    same(write(frames.swapaxes(0, 1), "ZCYX", np.repeat(BY_COLUMN, 2)), [M, 2 * M])
    assert "another order in each frame" in refusal(write(frames, "TCYX", [*BY_COLUMN, *range(16)]))


@pytest.mark.parametrize("options", [{}, {"compression": "zlib"}])
def test_the_page_map_of_ome_with_channel_names(tmp_path, options):
    xml = (
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"><Image ID="Image:0">'
        '<Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="double" SizeX="6" SizeY="5" SizeC="16" SizeZ="1" SizeT="1">'
        + "".join(
            f'<Channel ID="Channel:0:{c}" Name="{NAMES[k]}" SamplesPerPixel="1"/>'
            for c, k in enumerate(BY_COLUMN)
        )
        + "".join(f'<TiffData IFD="{page}" FirstC="{c}" PlaneCount="1"/>' for page, c in enumerate(SHUFFLED))
        + "</Pixels></Image></OME>"
    )
    tifffile.imwrite(
        tmp_path / "a.tif", PLANES[BY_COLUMN][SHUFFLED], description=xml, metadata=None, **options
    )
    same(tmp_path / "a.tif")


def linked(folder, link):
    """M11 lies elsewhere, and is 7."""
    save_hdf5(folder / "other.h5", {"intensity": 7 * PLANES[0]})
    save_hdf5(
        folder / "a.h5", {"A/intensity": 7 * PLANES[0]} | dict(zip(NAMES[1:], 7 * PLANES[1:], strict=True))
    )
    with h5py.File(folder / "a.h5", "r+") as file:
        file["M11"] = link or file["A/intensity"]
        file["loop"], file["nowhere"] = h5py.SoftLink("/"), h5py.SoftLink("/gone")
    return folder / "a.h5"


@pytest.mark.parametrize(
    "link", [None, h5py.SoftLink("/A/intensity"), h5py.ExternalLink("other.h5", "intensity")]
)
def test_an_element_behind_a_link(tmp_path, link):
    same(linked(tmp_path, link), 7 * M)


@pytest.mark.parametrize("link", [h5py.SoftLink("/gone"), h5py.ExternalLink("gone.h5", "intensity")])
def test_an_element_behind_a_broken_link_is_not_taken_as_one(tmp_path, link):
    assert "'M11'" in (message := refusal(linked(tmp_path, link)))
    assert "which is missing" in message


def test_a_second_name_for_the_matrix_is_no_rival(tmp_path):
    save_hdf5(tmp_path / "a.h5", {"raw/M": M})
    save_hdf5(tmp_path / "b.h5", {f"raw/{name}": plane for name, plane in zip(NAMES, PLANES, strict=True)})
    for path in (tmp_path / "a.h5", tmp_path / "b.h5"):
        with h5py.File(path, "r+") as file:
            file["latest"] = h5py.SoftLink("/raw")
            for name in file["raw"]:
                file[f"plot/{name}"] = h5py.SoftLink(f"/raw/{name}")
        for group in (None, "latest", "plot"):
            same(path, group=group)


def test_a_group_in_another_file(tmp_path):
    save_hdf5(tmp_path / "other.h5", {"run/M": M, "run/wavelength": np.arange(6.0)})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["scan"] = h5py.ExternalLink("other.h5", "run")
    same(tmp_path / "a.h5")
    assert open_mueller(tmp_path / "a.h5").sizes["wavelength"] == 6


def test_a_filtered_store_has_the_elements_and_not_their_ratios(tmp_path):
    planes = {"M11": 7 * PLANES[0]} | {f"{NAMES[k]}/M11": PLANES[k] for k in range(1, 16)}
    source = saved(tmp_path, "netcdf coordinate", planes)
    assert filter_store(source, tmp_path / "out.zarr", var="data").physical == 30
    same(tmp_path / "out.zarr", 7 * M)
