"""The page in a real browser."""

import io
import json
import os
import re
import shutil
import subprocess
import sys
import time
from importlib.util import find_spec

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image
from playwright.sync_api import expect, sync_playwright

import xr_mueller
from tests.explorer.using import counted, viewing
from tests.fs import servers
from tests.plot.looking import BAD, uniform

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not CHROMIUM or os.name == "nt",
        reason="there is no browser: put chromium on the PATH, on Linux or macOS",
    ),
]
_WAIT = 100_000  # ms: kernels may have to compile
_PLACE = """([x, y]) => {
    const view = [...Bokeh.index.all_views()].find(view => view.model.type == "Figure")
    const corner = view.el.getBoundingClientRect()
    return [corner.x + view.frame.x_scale.compute(x), corner.y + view.frame.y_scale.compute(y)]
}"""


@pytest.fixture
def page():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        page = browser.new_context(viewport={"width": 1366, "height": 768}).new_page()
        page.set_default_timeout(_WAIT)
        page.requests, page.errors = [], []
        page.on("request", lambda request: page.requests.append(request.url))
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        page.on("console", lambda message: message.type == "error" and page.errors.append(message.text))
        yield page
        browser.close()


def shows(page, name, words):
    expect(page.locator(f"div.{name}")).to_contain_text(words, timeout=_WAIT)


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
    expect(page.locator(".bk-Figure").nth(1)).to_be_visible(timeout=_WAIT)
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


def test_slide_click_box_and_tolerance_without_internet_and_with_no_other_page(page, cube, tmp_path):
    cube.chunk(wavelength=1).to_zarr(tmp_path / "scan.zarr", zarr_format=2)
    with viewing("scan.zarr", "--no-browser", cwd=tmp_path) as process:
        page.goto(process.address)
        slide_and_click(page, cube)
        page.get_by_label("of m00").fill("0.02")
        page.get_by_label("of m00").press("Enter")
        shows(page, "counts", "tol = 0.02")
        assert numbers(page, "table.counts")[:3] == counted(cube.mueller_matrix[1], 0.02)
        shows(page, "code", "xr-mueller filter scan.zarr clean.zarr --tol 0.02")
        assert page.evaluate("document.documentElement.scrollWidth") <= 1366
        assert [url for url in page.requests if not url.startswith((process.address, "data:", "blob:"))] == []
        assert page.errors == []

        with servers.web(tmp_path) as server:
            other = page.context.new_page()
            other.goto(f"{server.url}/")
            with other.expect_response(process.address) as response:
                other.evaluate("address => { location = address }", process.address)
            assert response.value.status == 403
        page.context.close()


def test_a_lone_pixel_is_seen_names_are_text_and_a_broken_chunk_is_told(page, tmp_path):
    evil = "<img src=x onerror=window.hit=1> $$x$$ &amp; </title></script>"
    data = uniform(coords={"s": [evil, "b"]}, s=2, y=900, x=1000).rename(s=evil.replace("/", ""))
    data[0, 899, 0] = data[0, 301, 702] = BAD
    ds = data.assign_attrs(long_name=evil).to_dataset(name="M").assign_attrs(title=evil)
    ds["x"] = ("x", np.arange(1000), {"long_name": evil, "units": r"\(a\)"})
    ds.chunk(dict(zip(data.dims, (1, 450), strict=False))).to_zarr(tmp_path / "<b>.zarr", zarr_format=2)
    (tmp_path / "<b>.zarr/M/1.1.0.0.0").write_bytes(b"junk")
    with viewing("<b>.zarr", "--no-browser", cwd=tmp_path) as process:
        page.goto(process.address)
        shows(page, "counts", "899,998")
        shows(page, "heading", f"<b>.zarr {evil} · {evil}")
        assert page.title() == "<b>.zarr · xr-mueller"
        page.wait_for_timeout(500)
        dots = marks(page, (-0.5, -0.5), (999.5, 899.5))
        for pixel in ((0, 899), (702, 301)):
            assert (np.abs(dots - at(page, *pixel)).max(1) < 3).sum() >= 4

        x, y = at(page, 702, 301)
        page.mouse.click(x + 2, y - 2)
        shows(page, "pixel", f" = {evil}, y = 301, x = 702")
        for _ in range(4):
            page.mouse.wheel(0, -450)
        page.wait_for_function('Bokeh.documents[0].get_model_by_name("values").data.dw[0] < 100')
        width, shape = page.evaluate(
            '(data => [data.dw[0], data.image[0].shape])(Bokeh.documents[0].get_model_by_name("values").data)'
        )
        assert shape[1] == width
        page.get_by_title("Reset").first.click()
        page.get_by_role("slider").first.press("End")
        shows(page, "errors", "Cannot read 'M' of '<b>.zarr'")
        shows(page, "counts", "450,000 could not be read")
        assert (page.evaluate("window.hit"), page.locator("img, mjx-container").count(), page.errors) == (
            None,
            0,
            [],
        )
        page.context.close()


@pytest.mark.skipif(not find_spec("jupyterlab"), reason="JupyterLab is not installed; the extra dev has it")
def test_in_jupyterlab(page, cube, tmp_path):
    code = "import xr_mueller; xr_mueller.phantom({'wavelength': 3, 'y': 60, 'x': 70}).mueller.explore()"
    cell = {
        "cell_type": "code",
        "id": "a",
        "metadata": {},
        "outputs": [],
        "execution_count": None,
        "source": code,
    }
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    (tmp_path / "a.ipynb").write_text(
        json.dumps({"cells": [cell], "metadata": kernel, "nbformat": 4, "nbformat_minor": 5})
    )
    folders = ("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR")
    command = (
        "-m jupyterlab --no-browser --allow-root --ip 127.0.0.1 --port 0 --LabApp.extension_manager=readonly"
    )
    env = os.environ | dict.fromkeys(folders, str(tmp_path / "home"))
    with (
        open(tmp_path / "log", "w") as log,
        subprocess.Popen([sys.executable, *command.split()], cwd=tmp_path, env=env, stderr=log) as lab,
    ):
        try:
            while not (
                found := re.search(
                    r"(http://127.0.0.1:\d+/lab)(\?token=\w+)\n", (tmp_path / "log").read_text()
                )
            ):
                assert lab.poll() is None, (tmp_path / "log").read_text()
                time.sleep(0.2)
            page.set_viewport_size({"width": 1366, "height": 1000})
            page.goto(f"{found[1]}/tree/a.ipynb{found[2]}")
            page.get_by_text("| Idle").wait_for()
            page.locator(".jp-Cell .cm-content").first.press("Control+Enter")
            slide_and_click(page, cube)
        finally:
            lab.terminate()
