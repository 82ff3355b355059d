"""Rows as a Markdown table and as a chart."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

from benchmarks.measure import Row

DOCS = Path(__file__).parents[1] / "docs"
HEADER = "| | Measured | Target | |\n|---|--:|--:|---|"


def line(row: Row) -> str:
    limit = row.at_least if row.at_most is None else row.at_most
    target = "" if limit is None else f"{'≥' if row.at_most is None else '≤'} {limit:.3g}"
    value = (
        f"{row.value:,.0f}"
        if row.value >= 100
        else f"{row.value:.2f}"
        if row.value >= 0.1
        else f"{row.value:.2g}"
    )
    note = row.detail if row.holds else f"**missed** {row.detail}".strip()
    return f"| {row.what} | {value} {row.unit} | {target} | {note} |"


def machine() -> str:
    import llvmlite.binding as llvm

    from xr_mueller._engine.reuse import processor

    features = processor()[2].split(",")
    vectors = next(
        (name for key, name in (("avx512f", "AVX-512"), ("avx2", "AVX2")) if f"+{key}" in features), "no AVX"
    )
    libraries = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "numba", "xarray", "dask", "zarr", "muellerkit")
    )
    return (
        f"Measured on {os.cpu_count()} cores of {platform.machine()} ({llvm.get_host_cpu_name()}, {vectors}) "
        f"under {platform.system()}, with Python {platform.python_version()}, {libraries}."
    )


def write(sections: dict[str, list[Row]]) -> None:
    """Fill in the page between its markers. The rows that lead go into the first table, with a link to their method."""
    page = DOCS / "benchmarks.md"
    text = page.read_text(encoding="utf-8")
    leading = _around("lead", text)[1].strip().splitlines()[2:]
    for name, rows in sections.items():
        before, _, after = _around(name, text)
        heading = re.findall(r"^## (.*)", before, re.MULTILINE)[-1]
        link = f" [method](#{re.sub('[^a-z ]', '', heading.lower()).replace(' ', '-')}) |"
        leading = [old for old in leading if not old.endswith(link)] + [
            line(row) + link for row in rows if row.lead
        ]
        table = "\n".join([HEADER, *(line(row) for row in rows if not row.lead)])
        text = f"{before}\n\n{table}\n\n{machine()}\n\n{after}"
    anchors = [
        re.sub("[^a-z]", "", heading) for heading in re.findall(r"^## (.*)", text.lower(), re.MULTILINE)
    ]
    leading.sort(key=lambda row: anchors.index(re.sub("[^a-z]", "", row.rpartition("#")[2])))
    before, _, after = _around("lead", text)
    table = "\n".join([HEADER.replace("\n", " |\n") + "---|", *leading])
    page.write_text(f"{before}\n\n{table}\n\n{after}", encoding="utf-8")
    _chart(_rows_of(page.read_text(encoding="utf-8")))


def _around(name: str, text: str) -> list[str]:
    return re.split(f"(?<=<!-- {name} -->)(.*?)(?=<!-- end -->)", text, maxsplit=1, flags=re.DOTALL)


def _rows_of(text: str) -> list[Row]:
    """The ratios on the page that have a target."""
    found = re.findall(r"^\| (.*?) \| ([\d.]+) × \| ([≤≥]) ([\d.]+) \|", text, re.MULTILINE)
    return [
        Row(what, float(value), **{"at_most" if side == "≤" else "at_least": float(limit)})
        for what, value, side, limit in sorted(found)
    ]


def _chart(rows: list[Row]) -> None:
    from matplotlib.figure import Figure

    panels = {
        "Time of the mask, in reads of its input (shorter is better)": [
            row for row in rows if row.what.endswith("`max()`") and row.at_most
        ],
        "Speed-up on today's tools (longer is better)": [
            row for row in rows if "speed-up" in row.what and "frame" not in row.what
        ],
    }
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    all_axes = figure.subplots(2, height_ratios=[len(chosen) + 1 for chosen in panels.values()])
    for axes, (title, chosen) in zip(all_axes, panels.items(), strict=True):
        names = [re.sub(r"`|, (against|speed-up on) .*", "", row.what) for row in chosen]
        bars = axes.barh(
            range(len(chosen)), [row.value for row in chosen], 0.65, color="#0072b2", tick_label=names
        )
        axes.bar_label(
            bars,
            fmt=lambda x: f"{x:.2f} ×" if x < 10 else f"{x:.0f} ×",
            label_type="center",
            color="white",
            fontsize=9,
        )
        targets = [row.at_most or row.at_least for row in chosen]
        axes.plot(
            targets,
            range(len(chosen)),
            "|",
            color="#e69f00",
            markersize=15,
            markeredgewidth=3,
            label="target",
        )
        axes.set_title(title, loc="left", fontsize=11)
        axes.invert_yaxis()
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower right", frameon=False)
    figure.savefig(DOCS / "images" / "benchmarks.png", dpi=100)
