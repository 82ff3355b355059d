"""The page in a real browser."""

import io
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from PIL import Image
from playwright.sync_api import expect

import xr_mueller
from tests.explorer.browser import (
    FIRST_FIGURE,
    NEEDS_BROWSER,
    WAIT,
    at,
    enter,
    marks,
    measure_frame,
    numbers,
    shows,
    slide_and_click,
    tick,
    wait_until,
)
from tests.explorer.using import counted, run_counting, viewing
from tests.fs import servers
from tests.plot.looking import BAD, uniform

pytestmark = NEEDS_BROWSER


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


def test_the_map_grows_and_its_settings_survive_a_reload_but_not_the_server(page, cube, tmp_path):
    cube.to_netcdf(tmp_path / "scan.nc")
    m00 = cube.mueller_matrix.values[..., 0, 0]
    with viewing("scan.nc", "--no-browser", cwd=tmp_path) as process:
        page.set_viewport_size({"width": 1280, "height": 720})
        page.goto(process.address)
        shows(page, "counts", "wavelength = 450 nm")
        width, height = measure_frame(page)
        assert page.locator("table.counts").bounding_box()["y"] < 680
        page.set_viewport_size({"width": 1920, "height": 1080})
        wait_until(page, lambda: measure_frame(page)[1] == pytest.approx(height + 360, abs=2))
        for size in ((width, height), measure_frame(page)):
            assert size[1] / size[0] == pytest.approx(60 / 70, rel=0.01)

        page.mouse.move(*at(page, 12.3, 40.8))
        expect(page.locator(".bk-tooltip-row-value")).to_have_text(["41", "12", f"{m00[0, 41, 12]:.5g}"])

        for text, words in (("-1", "from 0 up"), ("0,02", "with a decimal point")):
            enter(page, "of m00", text)
            shows(page, "errors", words)
        enter(page, "of m00", "0.02")
        page.get_by_role("slider").first.press("End")
        page.get_by_role("button", name="Display").click()
        page.get_by_label("Scale", exact=True).select_option("log")
        page.wait_for_url(re.compile("scale=log"))
        enter(page, "From", "0.01")
        page.wait_for_url(re.compile("from=0.01"))
        page.reload()
        shows(page, "counts", "wavelength = 650 nm, tol = 0.02")
        bar = f"{FIRST_FIGURE}.model.right.find(model => model.type == 'ColorBar')"
        assert page.evaluate(f"{bar}.color_mapper.low") == -2
        assert page.evaluate(f"{bar}.formatter.doFormat([-2, -1], {{loc: 0}})") == ["0.01", "0.1"]

        with page.expect_download() as download:
            page.get_by_title("Save").first.click()
        assert Image.open(download.value.path()).width > 900
        page.mouse.click(*at(page, 12, 41))
        with page.expect_download() as download:
            page.get_by_text("Save as CSV").click()
        assert_allclose(pd.read_csv(download.value.path()).m00, m00[:, 41, 12], 1e-6)
        assert page.errors == []
        expect(page.get_by_role("alert")).to_have_count(0)
    expect(page.get_by_role("alert")).to_contain_text("The server has gone", timeout=WAIT)
    expect(page.get_by_role("alert")).to_be_in_viewport()


def test_a_filtered_store_of_a_measured_mirror(page, measured, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    xr_mueller.filter_store(
        measured / "imaging.nc", "a.zarr", noise=0.02, repair=True, add="lu_chipman", reflection=True
    )
    mirror = xr.open_zarr("a.zarr").sel(sample="mirror").load()
    is_repaired = mirror.mueller_status.values == 4
    with viewing("a.zarr", "--no-browser") as process:
        page.goto(process.address)
        page.get_by_role("slider").first.press("End")
        page.get_by_label("Quantity").select_option("retardance")
        shows(page, "counts", "sample = mirror, as stored, tol = 0.0446, repair = nearest")
        counts = numbers(page, "table.counts")
        assert counts == [(~is_repaired).sum(), is_repaired.sum(), 0, is_repaired.sum()]
        assert run_counting(page.locator("code").first.inner_text()) == counts[:3]

        y, x = np.argwhere(is_repaired)[0]
        page.mouse.click(*at(page, mirror.x[x], mirror.y[y]))
        shows(page, "pixel", f"y={y}, x={x})")
        shows(page, "pixel", "repaired: it failed")
        shows(page, "pixel", f"retardance = {float(mirror.retardance[y, x]):.5g}"[:-1])
        page.context.close()


def test_an_empty_spectrum_says_why_and_can_be_completed(page, measured):
    with viewing(measured / "woollam_wvase.dat", "--partial", "--no-browser") as process:
        page.goto(process.address)
        page.get_by_label("Quantity").select_option("psi")
        note = page.locator("div.empty").first.get_by_role("status")
        expect(note).to_contain_text("not measured: m30, m31, m32, m33", timeout=WAIT)
        page.wait_for_timeout(1000)
        assert "from=" not in page.url  # nobody has set a limit
        page.mouse.click(*at(page, 600, 0.5))
        shows(page, "pixel", "psi = NaN")
        tick(page, "Complete")
        expect(note).to_have_count(0, timeout=WAIT)
        with page.expect_download() as download:
            page.get_by_text("Save as CSV").first.click()
        with xr_mueller.open_mueller(measured / "woollam_wvase.dat") as ds:
            expected = ds.isel(angle=0).mueller.complete().mueller.psi_delta().psi.values
        assert_allclose(pd.read_csv(download.value.path()).psi, expected, 1e-6)
        page.context.close()


def test_labels_of_longitude_stay_apart(page, tmp_path):
    x = ("x", -98.1456789 + 1e-5 * np.arange(30), {"units": "degrees_east"})
    y = ("y", 49.7 - 1e-5 * np.arange(85), {"units": "degrees_north"})
    uniform(y=85, x=30).assign_coords(x=x, y=y).to_netcdf(tmp_path / "scene.nc")
    with viewing("scene.nc", "--no-browser", cwd=tmp_path) as process:
        page.goto(process.address)
        shows(page, "counts", "2,550")
        left, bottom = at(page, x[1][0], y[1][-1])
        clip = {"x": left - 40, "y": bottom + 11, "width": measure_frame(page)[0] + 80, "height": 14}
        is_inked = (np.array(Image.open(io.BytesIO(page.screenshot(clip=clip))).convert("L")) < 200).any(0)
        inked = np.flatnonzero(is_inked)
        labels = np.split(inked, np.flatnonzero(np.diff(inked) > 7) + 1)
        assert 30 < max(np.ptp(label) for label in labels) < 70  # the width of one label
        page.context.close()


# Runs the command, and holds up a scan or the start of a session.
_SLOW_SERVER = """
import sys, time
from bokeh.document import Document
from xr_mueller._cli import main
from xr_mueller._explorer import app

def delay(function, before, after, times=99):
    calls = []
    def delayed(*args, **options):
        calls.append(args)
        time.sleep(before * (len(calls) <= times))
        result = function(*args, **options)
        time.sleep(after * (len(calls) <= times))
        return result
    return delayed

{patch}
sys.exit(main(sys.argv[1:]))
"""


def test_a_result_that_comes_while_the_session_starts_is_not_lost(page, tmp_path):
    """The scan ends while Panel holds the document to write the page. It drops the events of that time."""
    patch = "app.scan_view = delay(app.scan_view, 2, 0); Document.hold = delay(Document.hold, 0, 4, times=1)"
    uniform(wavelength=9).to_netcdf(tmp_path / "a.nc")
    with viewing("a.nc", "--no-browser", cwd=tmp_path, script=_SLOW_SERVER.format(patch=patch)) as process:
        page.goto(process.address)
        shows(page, "counts", "In view: wavelength[0:9]")
        page.context.close()


def test_a_slow_click_shows_that_it_is_busy(page, tmp_path):
    uniform(y=9, x=9).to_netcdf(tmp_path / "a.nc")
    script = _SLOW_SERVER.format(patch="app.inspect_pixel = delay(app.inspect_pixel, 3, 0)")
    with viewing("a.nc", "--no-browser", cwd=tmp_path, script=script) as process:
        page.goto(process.address)
        shows(page, "counts", "In view")
        page.mouse.click(*at(page, 4, 5))
        shows(page, "pixel", "Reading…")
        shows(page, "pixel", "y = 5, x = 4")
        expect(page.locator("div.pixel")).not_to_contain_text("Reading…")
        page.context.close()
