"""An explorer, used through its widgets and figures as a browser would; and the command, as a process."""

import html
import re
import signal
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pandas as pd
import panel as pn
from bokeh import events

from tests import oracle


def counted(matrices, tol=1e-6):
    """Physical, nonphysical and without data, by LAPACK."""
    matrices, tol = np.asarray(matrices, float), np.broadcast_to(tol, np.shape(matrices)[:-2])
    there = np.isfinite(matrices).all((-2, -1)) & np.isfinite(tol)
    good = int((oracle.margin(matrices[there]) >= -tol[there]).sum())
    return [good, int(there.sum()) - good, int((~there).sum())]


def run_counting(snippet, **variables):
    """Run the snippet in a namespace with only the user's variables. Return the counts that it prints."""
    printed = []
    exec(snippet, {**variables, "print": printed.append})
    return [int(printed[0][name]) for name in ("physical", "nonphysical", "no_data")]


class User:
    def __init__(self, explorer):
        self.explorer = explorer

    @property
    def figures(self):
        """The main chart, and then those of the pixel series."""
        models = [pane.object for pane in self.explorer.select(pn.pane.Bokeh)]
        return [model for model in models if getattr(model, "toolbar_location", None)]

    def widget(self, label):
        return next(each for each in self.explorer.select(pn.widgets.Widget) if each.label.startswith(label))

    def set(self, label, value):
        widget = self.widget(label)
        widget.value = str(value) if isinstance(widget, pn.widgets.TextInput) else value

    def snippets(self):
        return [
            html.unescape(code) for code in re.findall("<code>(.*?)</code>", self.html("code"), re.DOTALL)
        ]

    def download(self, index=0):
        return pd.read_csv(self.explorer.select(pn.widgets.FileDownload)[index].callback())

    def html(self, name):
        return next(pane.object for pane in self.explorer.select(pn.pane.HTML) if pane.name == name)

    def text(self, name):
        return html.unescape(re.sub("<[^>]*>", "", re.sub("</(p|h3|code|td|th)>", "\n", self.html(name))))

    def counts(self, row="In view", n=3):
        cells = re.search(f"<th>{row}</th>(.*?)</tr>", self.html("counts"))[1]
        return [int(cell.replace(",", "")) for cell in re.findall("<td>(.*?)</td>", cells)[:n]]

    def table(self, name):
        rows = re.search(f'<table class="numbers {name}">(.*?)</table>', self.html("pixel"))[1]
        return np.array(re.findall("<td>(.*?)</td>", rows), float).reshape(-1, 4).squeeze()

    def data(self, name, figure=0):
        return self.figures[figure].select_one({"name": name}).data

    def image(self, name="values"):
        return self.data(name)["image"][0]

    def click(self, x, y=None, figure=0):
        y = self.figures[figure].y_range.start if y is None else y
        self.figures[figure]._trigger_event(events.Tap(self.figures[figure], x=x, y=y))

    def box(self, x0, x1, y0=0, y1=0):
        shape = {"type": "rect", "x0": x0, "x1": x1, "y0": y0, "y1": y1}
        self.figures[0]._trigger_event(events.SelectionGeometry(self.figures[0], shape, final=True))

    def reset(self):
        self.figures[0]._trigger_event(events.Reset(self.figures[0]))

    def zoom(self, x, y):
        """To those ranges of indices, of an image that has no other coordinates."""
        self.figures[0].x_range.update(start=x.start - 0.5, end=x.stop - 0.5)
        self.figures[0].y_range.update(start=y.stop - 0.5, end=y.start - 0.5)


@contextmanager
def viewing(*words, script=None, **options):
    """The process, with its `address`. It must end on Ctrl-C, without a complaint. A `script` may start it."""
    command = [
        sys.executable,
        *(["-c", script] if script else ["-m", "xr_mueller"]),
        "view",
        *map(str, words),
    ]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    ) as process:
        try:
            process.address = process.stdout.readline().strip()
            assert process.address, process.stderr.read()
            yield process
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=30) == ("", "xr-mueller: Ctrl-C ends it.\n")
            assert process.returncode == 0
        finally:
            process.kill()
