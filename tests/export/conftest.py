from tests.pipeline.conftest import _quiet_zarr, out, scan

__all__ = ["_quiet_zarr", "out", "scan"]
