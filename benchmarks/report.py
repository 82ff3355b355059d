"""Rows as a Markdown table and as a chart."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

from benchmarks.measure import Row

DOCS = Path(__file__).parents[1] / "docs"
_COLOURS = "#0072b2", "#007a5a"


def table(rows: list[Row]) -> str:
    both = any(row.avx2 for row in rows)
    return "\n".join([*_header(both), *(_line(row, both) for row in rows)])


def _header(both: bool) -> list[str]:
    return [f"| | Measured |{' AVX2 alone |' * both} Target | |", f"|---|--:|{'--:|' * both}--:|---|"]


def _line(row: Row, both: bool, link: str = "") -> str:
    limits = dict.fromkeys(
        f"{limit:.3g}" for r in (row, row.avx2 or row) if (limit := r.at_most or r.at_least)
    )
    target = f"{'≤' if row.at_most else '≥'} {'; '.join(limits)}" if limits else ""
    figures = [_figure(row), *[_figure(row.avx2) if row.avx2 else ""] * both]
    return f"| {' | '.join([row.what, *figures, target, f'{row.detail} {link}'.strip()])} |"


def _figure(row: Row) -> str:
    digits = ",.0f" if row.value >= 100 else ".2f" if row.value >= 0.1 else ".2g"
    figure = f"{row.value:{digits}} {row.unit}"
    return figure if row.holds else f"**{figure}, missed**"


def machine() -> str:
    import llvmlite.binding as llvm

    from xr_mueller._compat.numba import processor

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
    old, leading = _around("lead", text)[1].splitlines(), _header(both=True)
    for heading, name in re.findall(r"^## ([^\n]*)\n[^#]*?^<!-- (?!end)(\w+) -->", text, re.MULTILINE):
        link = f"([method](#{re.sub('[^a-z ]', '', heading.lower()).replace(' ', '-')}))"
        if name in sections:
            leading += [_line(row, True, link) for row in sections[name] if row.lead]
            text = _filled(name, text, f"{table([r for r in sections[name] if not r.lead])}\n\n{machine()}")
        else:
            leading += [line for line in old if link in line]
    text = _filled("lead", text, "\n".join(leading))
    page.write_text(text, encoding="utf-8")
    _chart(_rows_of(text))


def _filled(name: str, text: str, content: str) -> str:
    before, _, after = _around(name, text)
    return f"{before}\n\n{content}\n\n{after}"


def _around(name: str, text: str) -> list[str]:
    return re.split(f"(?<=<!-- {name} -->)(.*?)(?=<!-- end -->)", text, maxsplit=1, flags=re.DOTALL)


def _rows_of(text: str) -> list[Row]:
    """The ratios on the page that have a target."""
    ratio = r"\**([\d.]+) ×[^|]*\| "
    found = re.findall(rf"^\| ([^|]*) \| {ratio}(?:{ratio}| \| )?([≤≥]) ([\d.]+) \|", text, re.MULTILINE)
    return [
        Row(
            what,
            float(value),
            avx2=Row(what, float(avx2)) if avx2 else None,
            **{"at_most" if side == "≤" else "at_least": float(limit)},
        )
        for what, value, avx2, side, limit in sorted(found)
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
    figure = Figure(figsize=(9, 8), layout="constrained")
    all_axes = figure.subplots(2, height_ratios=[len(chosen) + 1 for chosen in panels.values()])
    for axes, (title, chosen) in zip(all_axes, panels.items(), strict=True):
        names = [re.sub(r"`|, (against|speed-up on) .*", "", row.what) for row in chosen]
        series = {"measured": chosen}
        if all(row.avx2 for row in chosen):
            series = {"AVX-512": chosen, "AVX2 alone": [row.avx2 for row in chosen]}
        height = 0.8 / len(series)
        for k, (label, each) in enumerate(series.items()):
            places = [place - 0.4 + (k + 0.5) * height for place in range(len(each))]
            axes.barh(places, [row.value for row in each], height, color=_COLOURS[k], label=label)
            for place, row in zip(places, each, strict=True):
                text = f"  {row.value:.{2 if row.value < 10 else 0}f} ×"
                axes.text(0, place, text, color="white", fontsize=9, va="center_baseline")
        axes.set_yticks(range(len(chosen)), names)
        targets = [row.at_most or row.at_least for row in chosen]
        axes.plot(
            targets,
            range(len(chosen)),
            "|",
            color="#e69f00",
            markersize=28,
            markeredgewidth=3,
            label="target",
        )
        axes.set_title(title, loc="left", fontsize=11)
        axes.invert_yaxis()
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(
        *axes.get_legend_handles_labels(), ncols=3, loc="outside lower right", frameon=False, markerscale=0.5
    )
    figure.savefig(DOCS / "images" / "benchmarks.png", dpi=100)
