"""The version tells two commits apart, and `show_versions` tells the rest."""

import importlib.metadata
import io
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from packaging.version import Version

import xr_mueller
from xr_mueller._version import hash_source_code

ROOT = Path(__file__).parents[1]
LAST_RELEASE = Version(re.search(r"(?m)^version: (.+)", (ROOT / "CITATION.cff").read_text("utf-8"))[1])


@pytest.fixture
def project(tmp_path):
    """A copy of the project without git."""
    shutil.copytree(
        ROOT / "xr_mueller", tmp_path / "xr_mueller", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    return tmp_path


def run(folder, *words):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
    return subprocess.run(
        words, cwd=folder, env=environment, capture_output=True, text=True, check=True
    ).stdout.strip()


def get_build_version(project):
    pytest.importorskip("hatch_vcs")
    return Version(run(project, sys.executable, "-m", "hatchling", "version").splitlines()[-1])


def commit(project):
    run(project, "git", "add", "-A")
    run(
        project,
        "git",
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.org",
        "commit",
        "--allow-empty",
        "-m",
        "a",
    )


@pytest.mark.slow
def test_a_build_without_git_has_the_last_release_as_its_version(project):
    assert get_build_version(project) == LAST_RELEASE


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_each_commit_has_a_later_version(project):
    run(project, "git", "init")
    versions = []
    for _ in range(2):
        commit(project)
        versions.append(get_build_version(project))
        assert run(project, "git", "rev-parse", "HEAD").startswith(versions[-1].local.removeprefix("g"))
    assert LAST_RELEASE < versions[0] < versions[1]


@pytest.mark.slow
def test_the_digest_follows_the_code_but_not_its_line_ends(project):
    def get_digest():
        return run(
            project,
            sys.executable,
            "-c",
            "import runpy; print(runpy.run_path('xr_mueller/_version.py')['hash_source_code']())",
        )

    module = project / "xr_mueller" / "_pipeline" / "run.py"
    module.write_bytes(module.read_bytes().replace(b"\r\n", b"\n").replace(b"\n", b"\r\n"))
    module.with_name("._run.py").write_bytes(b"left by macOS")
    assert get_digest() == hash_source_code()
    module.write_bytes(module.read_bytes() + b"# an edit")
    assert get_digest() != hash_source_code()


def test_show_versions(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("XR_MUELLER_CACHE", str(tmp_path))
    xr_mueller.show_versions()
    printed = capsys.readouterr().out
    facts = dict(line.split(": ", 1) for line in printed.splitlines())
    assert facts["xr-mueller"].startswith(importlib.metadata.version("xr-mueller"))
    assert (facts["numpy"], facts["kernel cache"]) == (np.__version__, str(tmp_path))
    assert "unknown" not in facts["processor"]
    xr_mueller.show_versions(file := io.StringIO())
    assert file.getvalue() == printed
