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
from matplotlib import pyplot
from matplotlib.figure import Figure
from PIL import Image
from playwright.sync_api import sync_playwright

import xr_mueller
from xr_mueller._cli import main

HERE = Path(__file__).resolve().parent


def picture(figure: Figure, dpi: int = 100) -> Image.Image:
    file = io.BytesIO()
    figure.savefig(file, dpi=dpi)
    return Image.open(file).convert("RGB")


def save(image: Image.Image, name: str, shrink: float = 1) -> None:
    """With a palette, which takes a third of the bytes."""
    image = image.resize((round(image.width / shrink), round(image.height / shrink)), Image.Resampling.BOX)
    palette = image.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=3, dither=Image.Dither.NONE)
    palette.save(HERE / f"{name}.png", optimize=True)


def overview(*figures: Figure) -> Image.Image:
    """The first figure on the left, and the other two above each other on the right."""
    left, upper, lower = (picture(figure, 200) for figure in figures)
    sheet = Image.new("RGB", (left.width + 80 + max(upper.width, lower.width), left.height), "white")
    sheet.paste(left)
    sheet.paste(upper, (left.width + 80, 0))
    sheet.paste(lower, (left.width + 80, (left.height + upper.height - lower.height) // 2))
    return sheet


def examples(page: str) -> list[Figure]:
    """The figures that the code on a page of the manual draws."""
    pyplot.close("all")
    exec("".join(re.findall(r"```python\n(.*?)```", (HERE.parent / page).read_text("utf-8"), re.DOTALL)), {})
    return [pyplot.figure(number) for number in pyplot.get_fignums()]


def explorer(source: str) -> Image.Image:
    """With a glint clicked. It takes chromium."""
    command = [sys.executable, "-m", "xr_mueller", "view", source, "--no-browser"]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server,
        sync_playwright() as playwright,
    ):
        try:
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
            page = browser.new_page(viewport={"width": 1020, "height": 720})
            page.goto(server.stdout.readline())
            page.get_by_label("Quantity").select_option("linear_retardance")
            page.get_by_role("slider").first.press("PageUp")
            page.get_by_text("In view").first.wait_for()
            page.wait_for_timeout(8000)
            page.mouse.click(405, 381)
            page.locator(".repair").wait_for()
            page.mouse.click(800, 15)
            page.wait_for_timeout(5000)
            return Image.open(io.BytesIO(page.screenshot())).convert("RGB")
        finally:
            server.terminate()


def draw() -> None:
    matplotlib.use("agg")
    cube = xr_mueller.phantom().compute()
    image = cube.sel(wavelength=550, drop=True)
    repaired = image.mueller.repair()
    save(picture(image.mueller.plot.elements(mark_nonphysical=True), 200), "elements", 2)
    save(picture(repaired.mueller.plot.lu_chipman()), "lu_chipman")
    save(picture(cube.mueller.plot.status(tol=0.01)), "status")
    save(picture(cube.mueller.plot.margin(tol=0.01)), "margin")
    save(picture(repaired.mueller.plot.fast_axis(), 160), "fast_axis", 2)

    figures = {
        "The Mueller matrix of a synthetic tissue": image.mueller.plot.elements(),
        "Where it is not physical": cube.mueller.plot.status(),
        "Repaired and decomposed": repaired.mueller.plot.lu_chipman(["linear_retardance", "azimuth"]),
    }
    for title, figure in figures.items():
        figure.suptitle(title, size=13)
        figure.set_figheight(figure.get_figheight() + 0.3)
    save(overview(*figures.values()), "overview", 2)

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        cube.to_zarr("scan.zarr", zarr_format=2)
        if status := main(["check", "scan.zarr", "--plot", "quality.png"]):
            raise SystemExit(status)
        with Image.open("quality.png") as page:
            save(page.convert("RGB"), "quality", 1.5)
        for name, figure in zip(("radar", "h_alpha"), examples("radar.md"), strict=True):
            save(picture(figure, 110), name)
        save(picture(*examples("ellipsometry.md")), "ellipsometry")
        xr_mueller.phantom({"wavelength": 21, "y": 600, "x": 700}).to_zarr("tissue.zarr", zarr_format=2)
        save(explorer("tissue.zarr"), "explorer")


if __name__ == "__main__":
    draw()
