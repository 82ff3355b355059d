import gc
import os
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from tests import systems

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Keep compiled kernels from one run to the next, apart from the user's own cache."""
    if not hasattr(config, "workerinput"):
        os.environ.setdefault("XR_MUELLER_CACHE", str(config.rootpath / ".kernel_cache"))
        os.environ.setdefault("MPLBACKEND", "agg")  # on a desktop, each figure would get a window
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle ones spin, on cores that other tests need


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Leave most cases of a product of parameters, and of a costly list of them, to the slow run."""
    cases_by_test = defaultdict(list)
    for item in items:
        if hasattr(item, "callspec") and not item.get_closest_marker("slow"):
            cases_by_test[item.path, item.originalname].append(item)
    for cases in cases_by_test.values():
        quick = choose_quick_cases(cases)
        for case in cases:
            if case not in quick:
                case.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    gc.freeze()  # each full collection would go through all imported libraries, which takes a tenth of the run


def choose_quick_cases(cases):
    limit = cases[0].get_closest_marker("quick_cases")
    if limit:
        count = min(limit.args[0], len(cases))
        return {cases[k * len(cases) // count] for k in range(count)}
    is_product = len(list(cases[0].iter_markers("parametrize"))) > 1
    return cases_covering_every_value(cases) if is_product else set(cases)


def cases_covering_every_value(cases):
    """Choose, again and again, the case whose values have been used least."""
    values = {case: [(name, id(value)) for name, value in case.callspec.params.items()] for case in cases}
    uses = Counter({value: 0 for case in cases for value in values[case]})
    chosen = set()
    while not all(uses.values()):
        useful = [case for case in cases if not all(uses[value] for value in values[case])]
        best = min(useful, key=lambda case: sum(uses[value] for value in values[case]))
        uses.update(values[best])
        chosen.add(best)
    return chosen


@pytest.fixture(scope="session")
def measured():
    """The folder of measured data, which is under other people's licences and no part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the measured data is not beside this checkout")
    return folder


@pytest.fixture
def windows_rules(monkeypatch):
    with systems.windows_rules(monkeypatch):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(2024)


@pytest.fixture
def tissue_matrices(measured):
    """1,920 matrices of a real scan, as libmpMuelMat has computed them. It stores them column by column."""
    return np.load(measured / "tissue" / "MM.npz")["nM"].reshape(-1, 4, 4).swapaxes(1, 2)
