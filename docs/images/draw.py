"""Draw the pictures of the README and the manual from the phantom: ``python docs/images/draw.py``."""

import contextlib
import io
import tempfile
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from PIL import Image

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


def draw() -> None:
    matplotlib.use("agg")
    cube = xr_mueller.phantom().compute()
    image = cube.sel(wavelength=550, drop=True)
    repaired = image.mueller.repair()
    save(picture(image.mueller.plot.elements(mark_nonphysical=True), 200), "elements", 2)
    save(picture(repaired.mueller.plot.lu_chipman()), "lu_chipman")
    save(picture(cube.mueller.plot.status(tol=0.01)), "status")
    save(picture(cube.mueller.plot.margin(tol=0.01)), "margin")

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


if __name__ == "__main__":
    draw()
