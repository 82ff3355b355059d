"""A function's digest changes with what it computes, and with nothing else."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from xr_mueller._pipeline.identity import UnknownIdentityError, hash_function

HEAD = "import dataclasses, functools, logging, re, numba, numpy as np, xarray as xr\n"
# Each defines `f`. A run with 1 in place of VALUE differs from one with 2.
PROGRAMS = {
    "a constant": "def f(x): return x * VALUE",
    "an operator": "f = [None, lambda x: x + x, lambda x: x * x][VALUE]",
    "a default": "def f(x, k=VALUE): return x * k",
    "a keyword default": "def f(x, *, k=VALUE): return x * k",
    "a global": "K = VALUE\ndef f(x): return [x * K for _ in 'ab']",
    "a closure": "def make(k): return lambda x: x * k\nf = make(VALUE)",
    "a partial": "f = functools.partial(lambda x, k: x * k, k=VALUE)",
    "a helper": "def g(x): return f(x) * VALUE\ndef f(x): return g(x)",
    "an array": "A = np.zeros(5000); A[2500] = VALUE\ndef f(x): return x * A",
    "a DataArray": "A = xr.DataArray(np.eye(2), {'a': [0, VALUE]}, ['a', 'b'])\ndef f(x): return x * A",
    "a set": "S = {'liver', 'lung', 'skin', 'b' * VALUE}\ndef f(x): return x in S or x in {'u', 'v', 'w'}",
    "an object": "@dataclasses.dataclass\nclass F:\n k: int\n def __call__(self, x): return x * self.k\nf = F(VALUE)",
    "a method": "class F:\n @staticmethod\n def g(): return VALUE\n def run(self, x): return self.g()\nf = F().run",
    "a property": "class F:\n k = property(lambda self: VALUE)\nc = F()\ndef f(x): return c.k",
    "a cached helper": "@functools.cache\ndef g(): return VALUE\ndef f(x): return g()",
    "a numba helper": "@numba.njit\ndef g(x): return x * VALUE\ndef f(x): return g(x)",
    "a vectorized helper": "g = np.vectorize(lambda x: x * VALUE)\ndef f(x): return g(x)",
    "a decorated function": "@np.errstate(all='ignore')\ndef f(x): return x * VALUE",
    "library objects": "log, p = logging.getLogger('a'), re.compile('a' * VALUE)\ndef f(x): log.info(p, np.sin)",
}


def digest(program, value=1, file="a.py"):
    names = {"__name__": "__main__"}
    exec(compile(HEAD + program.replace("VALUE", str(value)), file, "exec"), names)
    return hash_function(names["f"])


@pytest.mark.parametrize("program", PROGRAMS.values(), ids=PROGRAMS)
def test_a_change_shows(program):
    assert digest(program) == digest(f"\n\n# moved\n{program}", file="cell 7") != digest(program, 2)


def test_comments_and_docstrings_do_not_count():
    assert digest("def f(x): return x * 2") == digest("def f(x):\n  'Double it.'\n  # twice\n  return x * 2")


@pytest.mark.slow
def test_another_process_has_the_same_digests():
    code = "from tests.pipeline.test_identity import *; print(*map(digest, PROGRAMS.values()))"
    for seed in "12":
        environment = os.environ | {"PYTHONHASHSEED": seed}
        printed = subprocess.check_output(
            [sys.executable, "-c", code], cwd=Path(__file__).parents[2], env=environment
        )
        assert printed.decode().split() == [digest(program) for program in PROGRAMS.values()]


@pytest.mark.parametrize(
    "program",
    [
        "import lab_tools\ndef f(x): return lab_tools.gain(x)",
        "from lab_tools import gain as f",
        "def f(x):\n from lab_tools import gain\n return gain(x)",
    ],
)
def test_a_module_of_the_user_counts_as_far_as_it_is_used(tmp_path, monkeypatch, program):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def with_module(gain, other):
        (tmp_path / "lab_tools.py").write_text(f"def gain(x): return {gain} * x\ndef other(): return {other}")
        try:
            return digest(program)
        finally:
            del sys.modules["lab_tools"]

    assert with_module(1, 1) == with_module(1, 2) != with_module(2, 1)


@pytest.mark.parametrize(
    ("value", "words"),
    [
        ("(n for n in 'a')", "type generator"),
        ("xr.DataArray(np.eye(2)).chunk()", "lazy array"),
        ("np.broadcast_to(0.0, 2**28)", "more than 1 GiB"),
    ],
)
def test_what_cannot_be_compared(value, words):
    with pytest.raises(UnknownIdentityError, match=words):
        digest(f"A = {value}\ndef f(x): return A")
