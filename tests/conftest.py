import os
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """One empty cache for the run and its processes: each kernel is compiled, and the user's cache is spared."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="xr-mueller-tests-", ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["XR_MUELLER_CACHE"] = folder.name
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle ones spin, on cores that other tests need


@pytest.fixture(scope="session")
def measured():
    """The folder of measured data, which is under other people's licences and no part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the measured data is not beside this checkout")
    return folder


@pytest.fixture
def rng():
    return np.random.default_rng(2024)
