"""The manual's recipe for polsartools. `.ci/run polsartools` installs that library, and sets the variable below."""

import os
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
from numpy.testing import assert_allclose

from tests.io.formats.test_nisar import PLACE, looks, products, write_product
from tests.io.formats.test_polsarpro import mueller
from tests.pipeline.checks import load
from tests.test_docs import PAGES
from xr_mueller import open_mueller

PYTHON = os.environ.get("POLSARTOOLS_PYTHON")
needs_polsartools = pytest.mark.skipif(
    not PYTHON, reason="POLSARTOOLS_PYTHON names no Python with polsartools"
)

SECTION = PAGES["radar.md"].read_text(encoding="utf-8").partition("## To polsartools and back")[2]
THERE, IN_POLSARTOOLS, BACK = re.findall(r"^```python\n(.*?)^```", SECTION, re.DOTALL | re.MULTILINE)
LOOKS = looks(6, (40, 50), reciprocal=True)


@pytest.fixture(autouse=True)
def _beside_a_product(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_product("gcov.h5", "GCOV", products(LOOKS, ("HH", "HV", "VV")))


def run_polsartools(code):
    environment = os.environ | {"PROJ_DATA": str(Path(PYTHON).parents[1] / "share" / "proj")}
    subprocess.run([PYTHON, "-c", code], check=True, env=environment)


def test_our_steps_lose_nothing():
    exec(THERE, {})
    os.renames("T3", "rlee_5x5/T3")
    exec(BACK, {})
    assert_allclose(load("filtered.zarr").mueller_matrix, mueller(LOOKS).mean(0), atol=1e-5)


@pytest.mark.slow
@needs_polsartools
def test_there_and_back():
    exec(THERE, {})
    run_polsartools(IN_POLSARTOOLS)
    exec(BACK, {})
    m00 = mueller(LOOKS).mean(0)[..., 0, 0]
    powers = []
    for name in ("odd", "dbl", "vol"):
        with rasterio.open(f"T3/Freeman_3c_{name}.tif") as file:
            assert (file.transform, file.crs) == (PLACE, "EPSG:32611")
            powers.append(file.read(1))
    assert np.nanmedian(sum(powers) / (2 * m00)) == pytest.approx(1, abs=0.01)  # they add up to the span

    filtered = load("filtered.zarr").isel(y=slice(6, -6), x=slice(6, -6))
    assert (filtered.mueller_status == 1).all()
    assert filtered.mueller_matrix[..., 0, 0].mean() == pytest.approx(m00.mean(), rel=0.05)
    assert filtered.mueller_matrix[..., 0, 0].std() < m00.std() / 2
    assert load("filtered.zarr").rio.transform() == PLACE


@pytest.mark.slow
@needs_polsartools
def test_it_multilooks_the_measured_rslc_to_the_same_matrices(measured):
    Path("a.h5").write_bytes((measured / "nisar_rslc.h5").read_bytes())
    run_polsartools("import polsartools; polsartools.import_nisar_rslc('a.h5', mat='T3', azlks=4, rglks=2)")
    ours = open_mueller("a.h5").mueller.coarsen(y=4, x=2).mueller.to_coherency().values
    theirs = open_mueller("a/T3").mueller.to_coherency().values
    assert (abs(theirs - ours) / abs(ours).max((2, 3), keepdims=True)).max() < 1e-5
