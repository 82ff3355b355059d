"""Figures fit for a paper: nothing is cut off, and the options of every figure work."""

import io
import re
from itertools import combinations

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.text import Text

import xr_mueller
from tests.plot.looking import texts
from xr_mueller import MuellerError
from xr_mueller._cli import main


def scene(y, x, units="um", step=2.5, **attrs):
    cube = xr_mueller.phantom({"wavelength": 3, "y": y, "x": x}).compute()
    return cube.assign_coords(
        {dim: (dim, step * np.arange(cube.sizes[dim]), {"units": units, **attrs}) for dim in ("y", "x")}
    )


IMAGES = {
    "fast_axis": lambda c, **o: c.sel(wavelength=550).mueller.plot.fast_axis(**o),
    "elements": lambda c, **o: c.sel(wavelength=550).mueller.plot.elements(mark_nonphysical=True, **o),
    "lu_chipman": lambda c, **o: c.sel(wavelength=550).mueller.plot.lu_chipman(**o),
    "one map": lambda c, **o: c.sel(wavelength=550).mueller.plot.lu_chipman("diattenuation_azimuth", **o),
    "five maps": lambda c, **o: c.sel(wavelength=550).mueller.purity().mueller.plot.maps(**o),
    "grid": lambda c, **o: c.mueller.plot.lu_chipman(
        ["diattenuation_azimuth", "retardance"], by="wavelength", **o
    ),
    "status": lambda c, **o: c.mueller.plot.status(**o),
    "one status": lambda c, **o: c.sel(wavelength=550).mueller.plot.status(**o),
    "pauli": lambda c, **o: c.sel(wavelength=550).mueller.plot.pauli(**o),
}
CHARTS = {
    "margin": lambda c, **o: c.mueller.plot.margin(**o),
    "h_alpha": lambda c, **o: c.mueller.plot.h_alpha(**o),
    "strips": lambda c, **o: c.isel(y=3).mueller.plot.status(by="wavelength", **o),
    "element curves": lambda c, **o: c.isel(y=3).mueller.plot.elements(by="wavelength", **o),
    "curves": lambda c, **o: c.isel(y=3).mueller.plot.lu_chipman(by="wavelength", **o),
    "psi_delta": lambda c, **o: c.isel(y=3).mueller.plot.psi_delta(by="wavelength", **o),
}


def assert_whole(figure):
    """All that is drawn lies inside the figure, and no two titles overlap."""
    figure.draw_without_rendering()
    page = figure.bbox.padded(0.5)
    boxes = {"all": figure.get_tightbbox().transformed(figure.dpi_scale_trans)}
    labels = [text for ax in figure.axes for text in (ax.title, ax.xaxis.label, ax.yaxis.label, *ax.texts)]
    labels += [child.yaxis.label for ax in figure.axes for child in ax.child_axes]
    boxes |= {text: text.get_window_extent() for text in labels if text.get_text()}
    for what, box in boxes.items():
        assert page.contains(box.x0, box.y0), what
        assert page.contains(box.x1, box.y1), what
    del boxes["all"]
    for (first, a), (second, b) in combinations(boxes.items(), 2):
        assert not a.padded(-1).overlaps(b.padded(-1)), (first, second)


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize("width", [None, 3.3])
@pytest.mark.parametrize("shape", [(64, 64), (24, 90), (84, 29), (8, 300), (300, 8)])
@pytest.mark.parametrize("name", IMAGES)
@pytest.mark.filterwarnings("error::UserWarning")
def test_no_image_is_cut_off(name, shape, width):
    figure = IMAGES[name](scene(*shape), width=width, letters=True)
    assert_whole(figure)
    assert figure.get_figwidth() == width or (width is None and figure.get_figwidth() <= 7)
    assert figure.get_figheight() < 10


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("width", [None, 3.3])
@pytest.mark.parametrize("name", IMAGES | CHARTS)
@pytest.mark.filterwarnings("error::UserWarning")
def test_long_labels_are_not_cut_off(name, width):
    cube = scene(30, 40, "m", 30, long_name="distance along the projection")
    cube = cube.assign_coords(
        y=cube.y + 5_400_000, x=cube.x + 400_000, sample="left uterine cervix, second section"
    )
    assert_whole((IMAGES | CHARTS)[name](cube, width=width))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fast_axis", "lu_chipman"])
def test_a_figure_that_is_resized_stays_whole(name):
    figure = IMAGES[name](scene(40, 40))
    for size in [(7, 3), (5, 9)]:
        figure.set_size_inches(size)
        assert_whole(figure)


def find_scale_bars(figure):
    """For each panel with a bar: its index, the length of the bar in the units of x, and its label."""
    return [
        (k, bar.size_bar.get_children()[0].get_width(), bar.findobj(Text)[0].get_text())
        for k, ax in enumerate(figure.axes)
        for bar in ax.artists
    ]


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    ("units", "step", "length", "label"),
    [
        ("um", 2.5, 20, "20 µm"),
        ("microns", 100, 1000, "1 mm"),
        ("mm", -0.01, 0.1, "100 µm"),
        ("metre", 200, 2000, "2 km"),
    ],
)
def test_the_scale_bar_has_the_length_that_it_states(units, step, length, label):
    figure = scene(30, 40, units, step).isel(wavelength=0).mueller.plot.lu_chipman(["retardance", "azimuth"])
    assert find_scale_bars(figure) == [(0, pytest.approx(length), label)]
    figure.draw_without_rendering()
    ax = figure.axes[0]
    on_screen = ax.artists[0].size_bar.get_children()[0].get_window_extent().width
    assert on_screen / ax.bbox.width == pytest.approx(length / abs(40 * step))


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("name", IMAGES)
def test_every_image_has_a_scale_bar_and_can_do_without_ticks(name):
    figure = IMAGES[name](scene(20, 20), ticks=False)
    assert [label for _, _, label in find_scale_bars(figure)] == ["10 µm"]
    panels = [ax for ax in figure.axes if ax.images]
    assert not any(len(ax.get_xticks()) or len(ax.get_yticks()) or ax.get_xlabel() for ax in panels)


@pytest.mark.parametrize(("error_pixels", "n_bars"), [(0.2, 1), (0.3, 0)])
def test_a_scale_bar_allows_labels_to_miss_by_a_quarter_of_a_pixel(error_pixels, n_bars):
    image = scene(20, 20).isel(wavelength=0)
    x = image.x.values.astype(float)
    x[10] += error_pixels * (x[1] - x[0])
    figure = image.assign_coords(x=image.x.copy(data=x)).mueller.plot.status()
    assert len(find_scale_bars(figure)) == n_bars


def test_there_is_no_scale_bar_without_a_known_pixel_size():
    image = scene(20, 20).isel(wavelength=0)
    others = [
        image.drop_vars(["y", "x"]),
        image.assign_coords(x=image.x.assign_attrs(units="s")),
        image.assign_coords(x=image.x.copy(data=image.x.values**2)),
        image.assign_coords(y=image.y.copy(data=image.y.values * 50)),  # drawn out of scale
    ]
    assert not any(find_scale_bars(each.mueller.plot.status()) for each in others)
    assert not find_scale_bars(image.mueller.plot.status(scale_bar=False))


def test_letters(image):
    def letters(figure):
        return [[text.get_text() for text in ax.texts] for ax in figure.axes]

    draw = image.mueller.plot.lu_chipman
    assert letters(draw(["retardance", "azimuth"], letters=True)) == [["a"], ["b"]]
    _, axes = pyplot.subplots(1, 2)
    assert letters(draw(["retardance", "azimuth"], letters=["C", "$D$"], ax=axes)) == [["C"], [r"\$D\$"]]
    assert letters(draw("retardance")) == [[]]


def test_the_elements_can_be_named_from_one(image):
    figure = image.isel(y=0).mueller.plot.elements(labels="M11")
    assert figure.axes[14].get_title() == r"$M_{43}\,/\,M_{11}$"
    figure = image.mueller.plot.elements(labels="M11", cmap="PiYG")
    assert [ax.get_title() for ax in figure.axes[:16]] == [f"$M_{{{i}{j}}}$" for i in "1234" for j in "1234"]
    assert not any("m_{" in text for text in texts(figure))
    assert [ax.images[0].get_cmap().name for ax in figure.axes[:2]] == ["gray", "PiYG"]


def font_types(pdf):
    return set(re.findall(rb"/Subtype /(Type3|CIDFontType2)", pdf))


def test_a_pdf_has_truetype_fonts_and_every_pixel(image):
    figure = image.mueller.plot.lu_chipman("retardance")
    file = io.BytesIO()
    figure.savefig(file, format="pdf")
    assert font_types(file.getvalue()) == {b"CIDFontType2"}
    assert re.search(rb"/Width 70\s+/Height 60", file.getvalue())
    assert pyplot.rcParams["pdf.fonttype"] == 3

    # Here the fonts are embedded later, so the text must be written for the type that rcParams have.
    file = io.BytesIO()
    with pyplot.rc_context({"pdf.compression": 0}), PdfPages(file) as pages:
        pages.savefig(figure)
    assert font_types(file.getvalue()) == {b"Type3"}
    assert b"\x00r\x00e" not in file.getvalue()


@pytest.mark.slow
def test_the_quality_page_has_truetype_fonts(image, tmp_path):
    image.to_zarr(tmp_path / "scan.zarr")
    assert main(["check", str(tmp_path / "scan.zarr"), "--plot", str(tmp_path / "page.pdf")]) == 0
    assert font_types((tmp_path / "page.pdf").read_bytes()) == {b"CIDFontType2"}


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"width": 89}, MuellerError, "Give it in inches"),
        ({"width": 4, "ax": []}, MuellerError, "Give figsize"),
        ({"letters": "ab"}, MuellerError, "has 2, and there are 4 panels"),
        ({"scale_bar": "no"}, MuellerError, "scale_bar"),
        ({"cmap": "rainbow unicorn"}, MuellerError, "Give a colormap"),
        ({"cmap": {"polarizance": "magma"}}, MuellerError, "Unknown quantity in cmap"),
        ({"mark_repaired": True}, MuellerError, "needs the variable 'mueller_status'"),
        ({"figsize": (3, 3)}, TypeError, "no option 'figsize'"),
    ],
)
def test_wrong_options_are_refused_and_leave_no_figure(image, options, error, message):
    already_open = pyplot.get_fignums()
    with pytest.raises(error, match=message):
        image.mueller.plot.lu_chipman(**options)
    assert pyplot.get_fignums() == already_open
