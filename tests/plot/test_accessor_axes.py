"""The figures go into a user's own."""

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal

from tests.plot.looking import rendered, texts
from xr_mueller import MuellerError

FIGURES = {
    "elements": (16, lambda c, **ax: c[0].mueller.plot.elements(mark_nonphysical=True, **ax)),
    "curves": (16, lambda c, **ax: c[:, 0].mueller.plot.elements(by="wavelength", **ax)),
    "status": (3, lambda c, **ax: c.mueller.plot.status(**ax)),
    "margin": (2, lambda c, **ax: c.mueller.plot.margin(**ax)),
    "lu_chipman": (4, lambda c, **ax: c[0].mueller.plot.lu_chipman(**ax)),
    "maps": (5, lambda c, **ax: c[0].mueller.purity().mueller.plot.maps(**ax)),
    "fast_axis": (1, lambda c, **ax: c[0].mueller.plot.fast_axis(**ax)),
    "h_alpha": (1, lambda c, **ax: c.mueller.plot.h_alpha(**ax)),
    "psi_delta": (2, lambda c, **ax: c[:, 0, 0].mueller.plot.psi_delta(**ax)),
}


def content(ax):
    arrays = [image.get_array() for image in ax.images] + [line.get_xydata() for line in ax.lines]
    return arrays + [patch.get_data().values for patch in ax.patches]


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", FIGURES)
def test_given_axes_get_what_our_own_would(cube, name):
    count, draw = FIGURES[name]
    own = Figure((10, 8), layout="constrained")
    own.suptitle("mine")
    left, right = own.subfigures(1, 2, width_ratios=[1, 5])
    other, axes = left.subplots(), right.subplots(*((4, 4) if count == 16 else (count, 1)))
    of_other_tests = pyplot.get_fignums()
    assert draw(cube.mueller_matrix, ax=axes) is own
    assert pyplot.get_fignums() == of_other_tests
    assert (own.get_suptitle(), own.legends, right.legends, other.has_data()) == ("mine", [], [], False)
    assert len(own.axes) == count + 1
    for given, usual in zip(np.ravel(axes), draw(cube.mueller_matrix).axes, strict=False):
        assert content(given)
        for found, expected in zip(content(given), content(usual), strict=True):
            assert_array_equal(found, expected)
    rendered(own, 30)


@pytest.mark.parametrize("name", [name for name, (count, _) in FIGURES.items() if count > 2])
def test_too_few_axes_are_refused_before_any_is_drawn_in(cube, name):
    count, draw = FIGURES[name]
    axes = Figure().subplots(2)
    with pytest.raises(MuellerError, match=f"has {count} panels, and ax holds 2. Give"):
        draw(cube.mueller_matrix, ax=axes)
    assert not any(ax.has_data() for ax in axes)


def test_what_is_no_axes_is_refused(image):
    with pytest.raises(MuellerError, match="Give matplotlib axes"):
        image.mueller.plot.status(ax=Figure())


def test_one_pair_of_axes_takes_the_histogram_in_the_users_type_size(cube):
    with pyplot.rc_context({"font.size": 14}):
        ax = Figure().subplots()
        cube.mueller.plot.margin(tol=0.01, ax=ax)
    assert (len(ax.patches), ax.get_xscale()) == (2, "symlog")
    assert "tol = 0.01" in texts(ax.figure)
    assert ax.get_xticklabels()[0].get_fontsize() == 14


def test_spare_axes_and_the_map_beneath_the_lines_stay_as_they_are(image):
    axes = Figure().subplot_mosaic("ab")
    image.mueller.plot.status(ax=axes)
    assert not axes["b"].has_data()
    image.mueller_matrix[..., 0, 0].plot.imshow(ax=axes["b"], add_colorbar=False)
    before = axes["b"].axis(), axes["b"].get_title()
    image.mueller.plot.fast_axis(None, ax=axes["b"])
    assert (axes["b"].axis(), axes["b"].get_title()) == before
    assert (len(axes["b"].images), len(axes["b"].collections)) == (1, 1)
