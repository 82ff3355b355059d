"""A real browser, JupyterLab, and what a user does and sees there."""

import io
import json
import os
import re
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image
from playwright.sync_api import expect

import xr_mueller
from tests.explorer.using import counted

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
NEEDS_BROWSER = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not CHROMIUM or os.name == "nt",
        reason="there is no browser: put chromium on the PATH, on Linux or macOS",
    ),
]
WAIT = 100_000  # ms: kernels may have to compile
FIRST_FIGURE = '[...Bokeh.index.all_views()].find(view => view.model.type == "Figure")'
_PLACE = """([x, y]) => {
    const view = [...Bokeh.index.all_views()].find(view => view.model.type == "Figure")
    const corner = view.el.getBoundingClientRect()
    return [corner.x + view.frame.x_scale.compute(x), corner.y + view.frame.y_scale.compute(y)]
}"""


def shows(page, name, words):
    expect(page.locator(f"div.{name}")).to_contain_text(words, timeout=WAIT)


def at(page, x, y):
    return page.evaluate(_PLACE, [float(x), float(y)])


def numbers(page, selector):
    return [
        float(cell.replace(",", ""))
        for cell in page.locator(f"{selector} td").all_inner_texts()
        if "%" not in cell
    ]


def marks(page, corner, other):
    """Where the colour of a failure is on the screen, between two points of the chart."""
    (left, top), (right, bottom) = at(page, *corner), at(page, *other)
    clip = {"x": round(left), "y": round(top), "width": round(right - left), "height": round(bottom - top)}
    dots = np.array(Image.open(io.BytesIO(page.screenshot(clip=clip))).convert("RGB"))
    return np.argwhere((dots == (255, 0, 180)).all(-1))[:, ::-1] + np.array([clip["x"], clip["y"]]) + 0.5


def slide_and_click(page, cube):
    m = cube.mueller_matrix.values
    shows(page, "counts", "wavelength = 450 nm")
    assert numbers(page, "table.counts") == counted(m[0])
    page.get_by_role("slider").first.press("ArrowRight")
    shows(page, "counts", "wavelength = 550 nm")
    assert numbers(page, "table.counts") == counted(m[1])

    y, x = np.argwhere(cube.nonphysical.values[1])[0]
    page.mouse.click(*at(page, x, y))
    shows(page, "pixel", f"wavelength = 550 nm, y = {y}, x = {x}")
    shows(page, "pixel", "nonphysical")
    assert_allclose(numbers(page, ".matrix"), m[1, y, x].ravel(), 1e-4)
    assert_allclose(numbers(page, ".eigenvalues"), xr_mueller.eigenvalues(m[1, y, x]), 1e-4)
    assert_allclose(numbers(page, ".repair"), xr_mueller.repair(m[1, y, x]).ravel(), 1e-4)
    expect(page.locator(".bk-Figure").last).to_be_visible(timeout=WAIT)
    series = 'Bokeh.documents.map(d => d.get_model_by_name("pixel series")).find(Boolean)?.data.y'
    assert_allclose(
        page.wait_for_function(f"{series}?.length && [...{series}]").json_value(), m[:, y, x, 0, 0]
    )

    page.get_by_role("button", name="Count in a box").or_(page.get_by_title("Count in a box")).first.click()
    page.mouse.move(*at(page, 9.6, 4.6))
    page.mouse.down()
    page.mouse.move(*at(page, 40.4, 30.4), steps=4)
    page.mouse.up()
    shows(page, "counts", "In the box: y[5:31], x[10:41]")
    assert numbers(page, "table.counts")[3:] == counted(m[1, 5:31, 10:41])


def tick(page, label):
    page.locator(".bk-Checkbox", has_text=label).locator("input").click()


def enter(page, label, text):
    page.get_by_label(label, exact=True).fill(text)
    page.get_by_label(label, exact=True).press("Enter")


def wait_until(page, condition):
    deadline = time.monotonic() + WAIT / 1000
    while not condition():
        assert time.monotonic() < deadline
        page.wait_for_timeout(100)


def measure_frame(page):
    """The width and the height of the main chart, without its axes."""
    return page.evaluate(f"(box => [box.width, box.height])({FIRST_FIGURE}.frame.bbox)")


@contextmanager
def running_in_jupyterlab(page, folder, code, theme="JupyterLab Light"):
    """Open a notebook with one cell, and run it."""
    cell = {
        "cell_type": "code",
        "id": "a",
        "metadata": {},
        "outputs": [],
        "execution_count": None,
        "source": code,
    }
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    (folder / "a.ipynb").write_text(
        json.dumps({"cells": [cell], "metadata": kernel, "nbformat": 4, "nbformat_minor": 5})
    )
    settings = folder / "home/lab/user-settings/@jupyterlab/apputils-extension"
    settings.mkdir(parents=True)
    (settings / "themes.jupyterlab-settings").write_text(json.dumps({"theme": theme}))
    (settings / "notification.jupyterlab-settings").write_text(json.dumps({"fetchNews": "false"}))
    names = ("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR")
    env = os.environ | dict.fromkeys(names, str(folder / "home"))
    command = (
        "-m jupyterlab --no-browser --allow-root --ip 127.0.0.1 --port 0 --LabApp.extension_manager=readonly"
    )
    with (
        open(folder / "log", "w") as log,
        subprocess.Popen([sys.executable, *command.split()], cwd=folder, env=env, stderr=log) as lab,
    ):
        try:
            pattern = re.compile(r"(http://127.0.0.1:\d+/lab)(\?token=\w+)\n")
            while not (found := pattern.search((folder / "log").read_text())):
                assert lab.poll() is None, (folder / "log").read_text()
                time.sleep(0.2)
            page.set_viewport_size({"width": 1600, "height": 1100})
            page.goto(f"{found[1]}/tree/a.ipynb{found[2]}")
            page.get_by_text("| Idle").wait_for()
            page.locator(".jp-Cell .cm-content").first.press("Control+Enter")
            yield
        finally:
            lab.terminate()
