"""Plots, the explorer and export know an axis by the same names and CF attributes as the readers."""

import pytest
import tifffile

import xr_mueller as xm
from xr_mueller._explorer.model import ExplorerModel
from xr_mueller._pipeline.options import FilterOptions

SPECTRA = [
    *(
        (name, {})
        for name in ("wl", "WVL", "λ", "Lambda (nm)", "eV", "freq", "pump_wl", "excitation_wavelength")
    ),
    ("band", {"standard_name": "radiation_wavelength"}),
]
TIMES = [("t", {}), ("Timestamp", {}), ("time_s", {}), ("step", {"axis": "T"})]


def cube(sizes, name, attrs):
    ds = xm.phantom({name if dim == "?" else dim: size for dim, size in sizes.items()})
    return ds.assign_coords({name: (name, range(sizes["?"]), attrs)})


@pytest.mark.parametrize(("name", "attrs"), SPECTRA)
def test_a_curve_runs_along_the_spectrum(name, attrs):
    ds = cube({"angle": 12, "?": 10}, name, attrs)
    assert ExplorerModel(ds, FilterOptions()).over == (name,)


def test_psi_and_delta_are_drawn_against_wl():
    figure = cube({"angle": 7, "?": 5}, "wl", {}).mueller.plot.psi_delta()
    assert (figure.axes[1].get_xlabel(), len(figure.axes[1].lines)) == ("wl", 7)


@pytest.mark.parametrize(("name", "attrs"), TIMES)
def test_time_is_a_slider_and_the_frames_of_a_tiff(tmp_path, name, attrs):
    ds = cube({"?": 12, "u": 9, "v": 10}, name, attrs)
    assert ExplorerModel(ds, FilterOptions()).over == ("u", "v")
    xm.export(ds, tmp_path / "a.tif", var="m00")
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert tiff.series[0].axes == "TYX"


@pytest.mark.parametrize(
    ("across", "down"),
    [
        (("X_mm", {}), ("Y_mm", {})),
        (("east", {"axis": "X"}), ("north", {"axis": "Y"})),
        (("u", {"units": "degrees_east"}), ("v", {"standard_name": "latitude"})),
    ],
)
def test_the_image_is_found_and_stands_upright(tmp_path, across, down):
    ds = xm.phantom({across[0]: 3, down[0]: 2, "k": 12})
    ds = ds.assign_coords({dim: (dim, range(ds.sizes[dim]), attrs) for dim, attrs in (across, down)})
    assert ExplorerModel(ds, FilterOptions()).over == (down[0], across[0])
    xm.export(ds, tmp_path / "a.tif", var="m00")
    assert tifffile.imread(tmp_path / "a.tif").shape == (12, 2, 3)
