"""Draw the pictures of the README and the manual from the phantom: ``python docs/images/draw.py``."""

import contextlib
import io
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib
import xarray as xr
from matplotlib import pyplot
from matplotlib.figure import Figure
from PIL import Image
from playwright.sync_api import sync_playwright

import xr_mueller
from xr_mueller._cli import main

IMAGES_DIR = Path(__file__).resolve().parent
FIND_ON_SCREEN = """([x, y]) => {
    const view = [...Bokeh.index.all_views()].find(view => view.model.type == "Figure")
    const corner = view.el.getBoundingClientRect()
    return [corner.x + view.frame.x_scale.compute(x), corner.y + view.frame.y_scale.compute(y)]
}"""


def render_figure(figure: Figure, dpi: int = 100) -> Image.Image:
    file = io.BytesIO()
    figure.savefig(file, dpi=dpi)
    return Image.open(file).convert("RGB")


def save_png(image: Image.Image, name: str, *, shrink: float = 1) -> None:
    """Save an image with a palette of 256 colors, which takes a third of the bytes."""
    image = image.resize((round(image.width / shrink), round(image.height / shrink)), Image.Resampling.BOX)
    palette = image.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=3, dither=Image.Dither.NONE)
    palette.save(IMAGES_DIR / f"{name}.png", optimize=True)


def compose_overview(*figures: Figure) -> Image.Image:
    """Put the first figure on the left, and the other two above each other on the right."""
    left, upper, lower = (render_figure(figure, 200) for figure in figures)
    sheet = Image.new("RGB", (left.width + 80 + max(upper.width, lower.width), left.height), "white")
    sheet.paste(left)
    sheet.paste(upper, (left.width + 80, 0))
    sheet.paste(lower, (left.width + 80, (left.height + upper.height - lower.height) // 2))
    return sheet


def run_examples(page: str) -> list[Figure]:
    """Run the Python code on a page of the manual, and return the figures that it draws."""
    pyplot.close("all")
    text = (IMAGES_DIR.parent / page).read_text("utf-8")
    code_blocks = re.findall(r"(?<!<!-- not run -->\n)```python\n(.*?)```", text, re.DOTALL)
    exec("".join(code_blocks), {})
    return [pyplot.figure(number) for number in pyplot.get_fignums()]


def screenshot_explorer(source: str) -> Image.Image:
    """Return a screenshot of ``xr-mueller view``, after a click on a nonphysical glint. This needs chromium."""
    command = [sys.executable, "-m", "xr_mueller", "view", source, "--no-browser"]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server,
        sync_playwright() as playwright,
    ):
        try:
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
            page = browser.new_page(viewport={"width": 1180, "height": 720})
            page.goto(server.stdout.readline())
            page.get_by_label("Quantity").select_option("linear_retardance")
            page.get_by_role("slider").first.press("PageUp")
            page.get_by_text("In view").first.wait_for()
            page.wait_for_timeout(8000)
            page.mouse.click(*page.evaluate(FIND_ON_SCREEN, [497, 372]))  # a glint
            page.locator(".repair").wait_for()
            page.mouse.click(800, 15)  # an empty spot, to take the pointer off the map
            page.wait_for_timeout(5000)
            return Image.open(io.BytesIO(page.screenshot())).convert("RGB")
        finally:
            server.terminate()


def draw_plots(cube: xr.Dataset) -> None:
    """Draw the figures of ``ds.mueller.plot``, and the README's overview of three of them."""
    image = cube.sel(wavelength=550, drop=True)
    repaired = image.mueller.repair()
    save_png(render_figure(image.mueller.plot.elements(mark_nonphysical=True), 200), "elements", shrink=2)
    save_png(render_figure(repaired.mueller.plot.lu_chipman()), "lu_chipman")
    save_png(render_figure(cube.mueller.plot.status(tol=0.01)), "status")
    save_png(render_figure(cube.mueller.plot.margin(tol=0.01)), "margin")
    has_fibres = repaired.mueller.lu_chipman().linear_retardance > 20
    fibres = repaired.mueller.plot.fast_axis("intensity", mask=has_fibres)
    save_png(render_figure(fibres, 160), "fast_axis", shrink=2)

    figures = {
        "The Mueller matrix of a synthetic tissue": image.mueller.plot.elements(),
        "Where it is not physical": cube.mueller.plot.status(),
        "Repaired and decomposed": repaired.mueller.plot.lu_chipman(["linear_retardance", "azimuth"]),
    }
    for title, figure in figures.items():
        figure.suptitle(title, size=13)
        figure.set_figheight(figure.get_figheight() + 0.3)
    save_png(compose_overview(*figures.values()), "overview", shrink=2)


def draw_commands_and_examples(cube: xr.Dataset) -> None:
    """Draw the pictures whose commands or examples write files, in a temporary folder."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        cube.to_zarr("scan.zarr", zarr_format=2)
        exit_status = main(["check", "scan.zarr", "--plot", "quality.png"])
        if exit_status:
            raise SystemExit(exit_status)
        with Image.open("quality.png") as page:
            save_png(page.convert("RGB"), "quality", shrink=1.5)
        xr_mueller.filter_store(cube, "maps.zarr", repair="nearest", add="lu_chipman")
        grid = xr.open_zarr("maps.zarr").mueller.plot.maps(
            quantities=["linear_retardance", "azimuth"], by="wavelength", mark_repaired=True
        )
        save_png(render_figure(grid), "grid")
        for name, figure in zip(("pauli", "radar", "h_alpha"), run_examples("radar.md"), strict=True):
            save_png(render_figure(figure, 110), name)
        save_png(render_figure(*run_examples("ellipsometry.md")), "ellipsometry")
        xr_mueller.phantom({"wavelength": 21, "y": 600, "x": 700}).to_zarr("tissue.zarr", zarr_format=2)
        save_png(screenshot_explorer("tissue.zarr"), "explorer")


if __name__ == "__main__":
    matplotlib.use("agg")
    phantom = xr_mueller.phantom().compute()
    draw_plots(phantom)
    draw_commands_and_examples(phantom)
