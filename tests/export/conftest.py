import pytest

from tests.pipeline.conftest import _quiet_zarr, out, scan

__all__ = ["_quiet_zarr", "out", "scan"]


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr("xr_mueller._core.chunking.TARGET_CHUNK_BYTES", 1000)
    monkeypatch.setattr("xr_mueller._export.csv._MAX_TEXT_CELLS", 200)
