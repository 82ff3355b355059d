import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Keep compiled kernels from one run to the next, apart from the user's own cache."""
    if not hasattr(config, "workerinput"):
        os.environ.setdefault("XR_MUELLER_CACHE", str(config.rootpath / ".kernel_cache"))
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
