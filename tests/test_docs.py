"""The examples of the manual and the README run, and what they link to exists."""

import re
import runpy
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import xr_mueller
from xr_mueller._io.options import FORMATS

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def examples(path):
    pattern = r"(?<!<!-- not run -->\n)^```python\n(.*?)^```"
    return re.findall(pattern, path.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.quick_cases(1)
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("page", [name for name, path in PAGES.items() if examples(path)])
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names = {"__name__": "__main__"}
    for number, code in enumerate(examples(PAGES[page]), 1):
        exec(compile(code, f"{page}, example {number}", "exec"), names)
    plt.close("all")
    assert names["xr_mueller"] is xr_mueller


def test_the_readme_links_to_every_page_and_to_nothing_absent():
    links = set(re.findall(r"\]\((?!http)([^)#]+)", PAGES["README.md"].read_text(encoding="utf-8")))
    assert [link for link in links if not (ROOT / link).exists()] == []
    assert {f"docs/{name}" for name in PAGES} - links == {"docs/README.md", "docs/index.md"}


def reference():
    return runpy.run_path(str(ROOT / "docs" / "reference.py"))["completed"](
        PAGES["api.md"].read_text(encoding="utf-8")
    )


def test_the_reference_has_every_public_name():
    documented = re.findall(r"^::: xr_mueller\.([^_]\w+)$", reference(), re.MULTILINE)
    assert sorted(documented) == sorted(set(xr_mueller.__all__) - {"__version__"})


def test_the_reference_lists_what_a_function_gives():
    entry = reference().partition("::: xr_mueller.lu_chipman")[2].partition(":::")[0]
    result = xr_mueller.phantom({"x": 2}).mueller.lu_chipman(factors=True)
    assert re.findall(r"^\| `(\w+)`", entry, re.MULTILINE) == list(result.data_vars)
    assert f"| `azimuth` | {result.azimuth.long_name} | degree |" in entry


def test_the_manual_has_every_format():
    page = PAGES["formats.md"].read_text(encoding="utf-8")
    first_cells = " ".join(re.findall(r"^\| (.*?) \|", page, re.MULTILINE))
    assert [name for name in FORMATS if f"`{name}`" not in first_cells] == []


def test_the_citation_has_the_version_of_the_last_release():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    release = project["tool"]["hatch"]["version"]["fallback-version"]
    assert f"\nversion: {release}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
