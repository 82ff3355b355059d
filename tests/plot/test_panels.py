"""Coordinates of every kind, users' text, and where the figures are shown."""

import io
import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.plot.looking import BAD, dots_of, rendered, uniform
from xr_mueller._plot.scales import VERMILION

UNEVEN = [1, 2, 4, 8, 16, 32, 64, 128]


def written(figure):
    """The text of the figure as it is rendered."""
    file = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(file, format="svg")
    return file.getvalue()


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    ("labels", "tick"),
    [
        (None, "4"),
        (np.arange(80, 0, -10, dtype="uint8"), "40"),
        (UNEVEN, "50"),
        (UNEVEN[::-1], "50"),
        ([3, 1, 4, 1, 5, 9, 2, np.nan], "5"),
        (pd.date_range("2024-05-01", periods=8), "2024-05-03"),
        (pd.to_timedelta(range(8), "h"), "02:00:00"),
        (xr.date_range("2024-05-01", periods=8, calendar="noleap"), "2024-05-03 00:00:00"),
        (list("abcdefgh"), "c"),
    ],
)
def test_any_coordinate_labels_images_and_curves(labels, tick):
    data = uniform(coords=None if labels is None else {"t": labels}, y=9, t=8)
    data[1, 2] = BAD
    (ax,) = data.mueller.plot.status().axes
    np.testing.assert_allclose(dots_of(VERMILION, ax, 40).mean(0), [2.5 / 8, 1.5 / 9], atol=0.02)
    assert tick in [label.get_text() for label in ax.get_xticklabels()]
    (ax,) = data[1].mueller.plot.lu_chipman("depolarization").axes
    assert rendered(ax.figure, 40).std() > 0.02
    assert np.isclose(ax.lines[0].get_ydata(), 0.6).sum() == 7


def test_a_tick_of_an_uneven_coordinate_lies_between_its_neighbours():
    (ax,) = uniform(coords={"t": UNEVEN}, t=8).mueller.plot.status().axes
    values = [float(label.get_text()) for label in ax.get_xticklabels()]
    np.testing.assert_allclose(np.interp(ax.get_xticks(), range(8), UNEVEN), values)


@pytest.mark.parametrize("step", [1, -1])
def test_north_is_up(step):
    data = uniform(coords={"lat": np.arange(10.0), "lon": np.arange(10.0)}, lon=10, lat=10)
    data.loc[{"lat": 9, "lon": 0}] = BAD
    (ax,) = data.isel(lat=slice(None, None, step)).mueller.plot.status().axes
    np.testing.assert_allclose(dots_of(VERMILION, ax).mean(0), [0.05, 0.05], atol=0.02)


def test_users_text_is_no_formula():
    odd = r"$\nope{$"
    data = uniform(
        coords={"_" + odd: [odd, "$5 or $6"], "x": ("x", range(9), {"units": odd})}, **{"_" + odd: 2}, x=9
    )
    data = data.assign_coords(note="a\x1b$b$").assign_attrs(units=odd)
    assert f">_{odd} = $5 or $6<" in written(data.mueller.plot.lu_chipman("azimuth", by="_" + odd))
    page = written(data.mueller.plot.status())
    assert all(f">{text}<" in page for text in (f"x ({odd})", "$5 or $6", r"note = a\x1b$b$"))
    assert data.mueller.plot.elements().axes[16].get_xlabel() == r"$m_{00}$ (\$\nope{\$)"


def test_the_users_settings_stay(image):
    before = dict(matplotlib.rcParams)
    image.mueller.plot.status()
    assert dict(matplotlib.rcParams) == before


@pytest.mark.slow
def test_matplotlib_is_needed_only_for_a_figure():
    script = """
import sys, numpy, xarray, xr_mueller
plot = xarray.DataArray(numpy.eye(4)).mueller.plot
assert "matplotlib" not in sys.modules
sys.modules["matplotlib"] = None
try:
    plot.status()
except xr_mueller.MuellerError as error:
    print(error)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "pip install matplotlib" in result.stdout


@pytest.mark.slow
def test_jupyter_shows_a_figure_once(tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    pytest.importorskip("ipykernel")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    start = "import numpy, xarray, xr_mueller\nplot = xarray.DataArray([numpy.eye(4)] * 3).mueller.plot\n"
    cells = [start + "figure = plot.status()", "plot.status()", "figure"]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in cells])
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    pictures = [sum("image/png" in out.get("data", {}) for out in cell.outputs) for cell in notebook.cells]
    assert pictures == [1, 1, 1]
