"""The page in JupyterLab."""

import io
from importlib.util import find_spec

import numpy as np
import psutil
import pytest
from PIL import Image
from playwright.sync_api import expect

from tests.explorer.browser import (
    NEEDS_BROWSER,
    WAIT,
    enter,
    marks,
    numbers,
    running_in_jupyterlab,
    shows,
    slide_and_click,
    tick,
    wait_until,
)
from tests.explorer.using import counted, run_counting

pytestmark = [
    *NEEDS_BROWSER,
    pytest.mark.skipif(
        not find_spec("jupyterlab"), reason="JupyterLab is not installed; the extra dev has it"
    ),
]
PHANTOM = "xr_mueller.phantom({'wavelength': 3, 'y': 60, 'x': 70})"
WHOLE_MAP = (-0.5, -0.5), (69.5, 59.5)


def measure_contrast(locator):
    """The difference between the lightest and the darkest dot of an element, from 0 to 255."""
    return np.ptp(np.array(Image.open(io.BytesIO(locator.screenshot())).convert("L")))


def test_the_controls_work_in_the_dark_theme_and_survive_a_reload(page, cube, tmp_path):
    code = f"import xr_mueller\nmy_scan = {PHANTOM}\nmy_scan.mueller.explore()"
    with running_in_jupyterlab(page, tmp_path, code, "JupyterLab Dark"):
        slide_and_click(page, cube)
        for element in (
            page.get_by_text("Mark failures"),
            page.get_by_text("Test by"),
            page.locator(".matrix"),
        ):
            assert measure_contrast(element) > 150

        page.get_by_role("slider").first.press("End")
        cursor = (
            'Bokeh.documents.map(d => d.get_model_by_name("cursor of 1-D chart")).find(Boolean).data.x[0]'
        )
        page.wait_for_function(f"{cursor} == 650")
        assert len(marks(page, *WHOLE_MAP))
        tick(page, "Mark failures")
        wait_until(page, lambda: not len(marks(page, *WHOLE_MAP)))
        enter(page, "of m00", "0.02")
        shows(page, "counts", "wavelength = 650 nm, tol = 0.02")
        expected = counted(cube.mueller_matrix[2], 0.02)
        assert numbers(page, "table.counts")[:3] == expected
        assert run_counting(page.locator("code").first.inner_text(), my_scan=cube) == expected

        page.locator(".jp-Cell .cm-content").first.press("Control+s")
        wait_until(page, lambda: (tmp_path / "a.ipynb").stat().st_size > 10**6)
        page.wait_for_timeout(1000)
        page.reload()
        shows(page, "counts", "wavelength = 650 nm, tol = 0.02")
        expect(page.get_by_label("of m00")).to_have_value("0.02")


def test_a_cluster_reads_and_a_kernel_that_hangs_is_told(page, cube, tmp_path):
    """Panel takes the notebook for one of VS Code, and so connects through jupyter_bokeh."""
    code = f"""
import os, pathlib, distributed, xr_mueller
os.environ["VSCODE_PID"] = "1"
pathlib.Path("kernel.pid").write_text(str(os.getpid()))
client = distributed.Client(n_workers=1, dashboard_address=None)

def note_reader(block):
    pathlib.Path(f"read by {{os.getpid()}}").touch()
    return block

cube = {PHANTOM}.mueller_matrix.chunk(wavelength=1)
cube.copy(data=cube.data.map_blocks(note_reader, meta=cube.data._meta)).mueller.explore()
"""
    with running_in_jupyterlab(page, tmp_path, code):
        slide_and_click(page, cube)
        kernel = psutil.Process(int((tmp_path / "kernel.pid").read_text()))
        readers = {int(path.name.split()[-1]) for path in tmp_path.glob("read by *")}
        assert len(readers) == 1
        assert readers <= {child.pid for child in kernel.children(recursive=True)}

        banner = page.get_by_text("Python does not answer")
        kernel.suspend()
        try:
            page.get_by_role("slider").first.press("End")
            expect(banner).to_be_visible(timeout=WAIT)
        finally:
            kernel.resume()
        shows(page, "counts", "wavelength = 650 nm")
        expect(banner).to_have_count(0, timeout=WAIT)
