"""An explorer, used through its widgets and figures as a browser would; and the command, as a process."""

import html
import re
import signal
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import panel as pn
from bokeh import events

from tests import oracle


def counted(matrices, tol=1e-6):
    """Physical, nonphysical and without data, by LAPACK."""
    matrices, tol = np.asarray(matrices, float), np.broadcast_to(tol, np.shape(matrices)[:-2])
    there = np.isfinite(matrices).all((-2, -1)) & np.isfinite(tol)
    good = int((oracle.margin(matrices[there]) >= -tol[there]).sum())
    return [good, int(there.sum()) - good, int((~there).sum())]


class User:
    def __init__(self, explorer):
        self.explorer = explorer

    @property
    def figures(self):
        return [pane.object for pane in self.explorer.select(pn.pane.Bokeh)]

    def widget(self, label):
        return next(each for each in self.explorer.select(pn.widgets.Widget) if each.label.startswith(label))

    def set(self, label, value):
        self.widget(label).value = value

    def html(self, name):
        return next(pane.object for pane in self.explorer.select(pn.pane.HTML) if pane.name == name)

    def text(self, name):
        return html.unescape(re.sub("<[^>]*>", "", re.sub("</(p|h3|code|td|th)>", "\n", self.html(name))))

    def counts(self, row="In view"):
        cells = re.search(f"<th>{row}</th>(.*?)</tr>", self.html("counts"))[1]
        return [int(cell.replace(",", "")) for cell in re.findall("<td>(.*?)</td>", cells)[:3]]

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
def viewing(*words, **options):
    """The process, with its `address`. It must end on Ctrl-C, without a complaint."""
    command = [sys.executable, "-m", "xr_mueller", "view", *map(str, words)]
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
