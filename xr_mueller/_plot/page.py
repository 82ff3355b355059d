"""One page that shows the quality of a data set, for ``xr-mueller check --plot``."""

import math
import textwrap
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from xr_mueller._core.formatting import escape_control_chars, literal
from xr_mueller._math.realizability import Method
from xr_mueller._ops.diagnose import evenly
from xr_mueller._plot import figures, panels
from xr_mueller._plot.data import VERDICTS, Scene, histogram, tally, worst
from xr_mueller._plot.figures import tolerance_range
from xr_mueller._plot.panels import WORST, Images, Ruler
from xr_mueller._plot.scales import TYPE, VERDICT_COLOURS, VERMILION, bulk, style

_WIDTH = 8.27  # inches: A4
_FRAMES, _BARS = 4, 64


class Page:
    """The caller computes `lazy`, in one pass with whatever else it needs, and hands that to `draw`."""

    def __init__(self, scene: Scene, method: Method, tol: Any, by: Sequence[Hashable] = ()) -> None:
        self.scene, sizes = scene, scene.ds.sizes
        dims = scene.picture_dims()
        others = [dim for dim in scene.dims if dim not in dims]
        shape = [sizes[dim] for dim in others]
        self.total = math.prod(shape)
        spread = evenly(self.total, _FRAMES)
        self.frames = [dict(zip(others, map(int, np.unravel_index(k, shape)), strict=True)) for k in spread]
        self.dims, self.images = dims, Images(scene, dims)
        candidates = [dim for dim in by if dim in scene.dims] or others or dims
        self.along = max(reversed(candidates), key=sizes.__getitem__, default=None)

        status, margin, steps = scene.status(method, tol), scene.margin(), self.images.steps
        if len(dims) == 1:
            context = margin[{dims[0]: slice(None, None, steps[dims[0]])}]
        else:
            context = scene.matrices(steps, (*others, *dims))[..., 0, 0]
        self.lazy: dict[str, xr.Variable] = {"histogram": histogram(margin, status), "counts": tally(status)}
        self.lazy["tol"] = tolerance_range(tol)
        for k, frame in enumerate(self.frames):
            self.lazy[f"context {k}"] = context.isel(frame).transpose(*dims)
            self.lazy[f"severity {k}"] = worst(status.isel(frame), steps).transpose(*dims)
        if self.along is not None:
            self.lazy["profile"] = tally(status, self.along, min(sizes[self.along], _BARS))

    def draw(self, data: Mapping[str, np.ndarray], title: str, facts: str, advice: Sequence[str]) -> Figure:
        """A figure that pyplot does not know, so that no window system is needed."""
        notes = [
            line
            for text in advice
            for line in (*textwrap.wrap(escape_control_chars(text), 125, break_on_hyphens=False), "")
        ]
        columns = max(2, len(self.frames))
        side = min((_WIDTH - 0.9) / columns - 0.2, 3.2 / self.images.aspect)
        rows = 1 if len(self.frames) == 1 else 2
        maps = 3.3 if len(self.dims) == 1 else rows * (side * self.images.aspect + 0.3) + 0.75
        heights = [0.6, maps, 3.4, 0.05 + 0.15 * len(notes)]
        with style():
            figure = Figure((_WIDTH, sum(heights)), layout=ConstrainedLayoutEngine(w_pad=0.12))
            parts: Any = figure.subfigures(4, 1, height_ratios=heights)
            head, top, bottom, foot = parts
            head.text(0.02, 0.85, literal(title, 80), va="top", size=TYPE + 4, weight="bold")
            if len(self.frames) < self.total:
                facts += f"; {len(self.frames)} of {self.total:,} frames are mapped, and all are counted"
            head.text(0.02, 0.4, literal(facts, 136), va="top")
            self._maps(top, data)
            self._statistics(bottom, data)
            foot.text(0.02, 0.95, "\n".join(literal(line, None) for line in notes), va="top", linespacing=1.3)
        return figure

    def _maps(self, part: Any, data: Mapping[str, np.ndarray]) -> None:
        count, spectra = len(self.frames), len(self.dims) == 1
        beside = count == 1 and not spectra
        if beside:
            axes = part.subplots(1, 2).reshape(2, 1)
        else:
            axes = part.subplots(2, count, squeeze=False, height_ratios=[6, 1] if spectra else None)
        ticks = max(3, 8 // max(count, 1 + beside))
        for k, (frame, upper, lower) in enumerate(zip(self.frames, *axes, strict=True)):
            context = data[f"context {k}"]
            if spectra:
                self._spectrum(upper, context, data["tol"], ticks, first=not k)
            else:
                self.images.values(upper, context, "gray", (0, bulk(context)))
                self.images.frame(upper, ticks, left=not k, bottom=beside)
            self.images.verdicts(lower, data[f"severity {k}"])
            self.images.frame(lower, ticks, left=not k and not beside)
            label = self.scene.label(frame).replace(", ", "\n")
            if spectra:
                lower.set_box_aspect(None)
                upper.set_title(label)
            else:
                upper.set_title(f"{label}\n$m_{{00}}$".lstrip())
                lower.set_title("status")
        panels.legend(part, panels.verdict_key(data["counts"]))

    def _spectrum(self, ax: Any, margin: np.ndarray, tols: np.ndarray, ticks: int, first: bool) -> None:
        """The margin over the same positions as the strip of verdicts beneath it."""
        edges = np.linspace(self.images.extent[0], self.images.extent[1], len(margin) + 1)
        ax.plot((edges[1:] + edges[:-1]) / 2, margin, marker=".", markersize=2, linewidth=0.5, color="0.2")
        ax.set(xlim=edges[[0, -1]], xticks=[], ylabel=f"margin, {figures.MARGIN}" if first else "")
        panels.sized(ax)
        if np.isfinite(margin).any():
            for tol in set(tols):
                ax.axhline(-tol, color=VERMILION, linestyle="--", linewidth=0.8)
        else:
            panels.say(ax, "no data")

    def _statistics(self, part: Any, data: Mapping[str, np.ndarray]) -> None:
        grid = part.add_gridspec(2, 2, height_ratios=[2, 1], width_ratios=[3, 2])
        upper = part.add_subplot(grid[0, 0])
        lower = part.add_subplot(grid[1, 0], sharex=upper)
        upper.tick_params(labelbottom=False)
        key = figures.draw([upper, lower], data["histogram"], data["tol"])
        upper.legend(handles=key[-1:], loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
        if self.along is None:
            return
        ax, ruler, counts = part.add_subplot(grid[:, 1]), Ruler(self.scene.ds, self.along), data["profile"]
        edges = np.linspace(*ruler.ends(), counts.shape[1] + 1)
        shares, width = 100 * counts / counts.sum(0), np.diff(edges) * (0.8 if len(edges) < 20 else 1)
        for level, base in ((WORST, 0), (1, shares[WORST])):
            look = {"color": VERDICT_COLOURS[level], "label": list(VERDICTS.values())[level]}
            ax.bar((edges[1:] + edges[:-1]) / 2, shares[level], width, base, **look)
        top = min(100, 1.1 * shares[1:].sum(0).max()) or 1
        ax.set(
            xlim=sorted(ruler.ends()), ylim=(0, top), xlabel=ruler.label, ylabel="share of the matrices (%)"
        )
        ruler.mark_pixels(ax.xaxis, 5)
        panels.sized(ax)
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, ncols=2)
