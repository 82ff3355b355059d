"""The layout of the explorer's page: the controls on top, the main chart on the left, and one pixel on the right."""

import io
import time
from collections.abc import Callable, Hashable, Mapping

import panel as pn

from xr_mueller._explorer import markup
from xr_mueller._explorer.charts import TOP_BORDER_PX, Chart
from xr_mueller._explorer.connection import create_bokeh_pane
from xr_mueller._explorer.controls import DataControls, DisplayControls
from xr_mueller._explorer.map_chart import MapChart

# The height of a window that the main chart leaves for the controls and the counts, and for Jupyter's own bars.
BROWSER_RESERVE_PX = 200
NOTEBOOK_RESERVE_PX = 330
_MIN_FRAME_PX = 240
_MIN_LEFT_COLUMN_PX = 470  # for the table of counts
_LEFT_COLUMN_PX = 540  # with less room than this, the right column moves below
_RIGHT_COLUMN_PX = 400
# With these connections, as in VS Code, the page fails if it arrives before the browser has loaded Bokeh's scripts.
_WIDGET_COMMS = ("vscode", "ipywidgets")
_SCRIPT_LOADING_S = 2
# The page is light in every theme, as its figures are. Panel's widgets take their colors from these variables.
_LIGHT_THEME = {
    "background": "white",
    "color": "#222",
    "color-scheme": "light",
    "--design-background-color": "white",
    "--design-background-text-color": "#222",
    "--design-surface-color": "#f2f2f2",
    "--design-surface-text-color": "#222",
}


class Explorer(pn.Column):
    """A Panel layout like any other, which needs no call of ``pn.extension()`` before it."""

    def _repr_mimebundle_(self, include: object = None, exclude: object = None) -> object:
        # With its scripts inlined in the notebook, the page needs no internet, and no other cell to be run first.
        # pn.config.set would also undo that Panel has detected VS Code or Colab, which it does only once.
        was_inline = pn.config.inline
        pn.config.inline = True
        try:
            pn.extension()
            if pn.config.comms in _WIDGET_COMMS:
                time.sleep(_SCRIPT_LOADING_S)
            return super()._repr_mimebundle_(include, exclude)
        finally:
            pn.config.inline = was_inline


class ChartPanel:
    """A chart, with the note that says why it is empty. A curve also has a button that saves it."""

    def __init__(
        self, chart: Chart, styles: Mapping[str, str], make_csv: Callable[[Chart], io.BytesIO | None]
    ) -> None:
        self.chart = chart
        self.empty_pane = create_html_pane("empty")
        left, right, _ = chart.borders_px
        over_frame = {
            "position": "absolute",
            "top": "10%",
            "left": f"{left}px",
            "right": f"{right}px",
            "z-index": "5",
        }
        self.empty_pane.param.update(styles=over_frame, sizing_mode=None)
        chart.figure.update(width=None, height=None, width_policy="max", height_policy="max")
        chart.figure.styles = {**styles, "flex": "none"}
        self.layout = pn.Column(
            create_bokeh_pane(chart.figure),
            self.empty_pane,
            sizing_mode="stretch_width",
            styles={"position": "relative"},
        )
        if len(chart.dims) == 1:
            button = pn.widgets.FileDownload(
                callback=lambda: make_csv(chart),
                filename="curve.csv",
                label="Save as CSV",
                height=28,
                margin=(0, 10, 4, left),
            )
            self.layout.append(button)


class Page:
    """The panes of one page. `reserve_px` is the height of the window that the main chart does not take."""

    def __init__(
        self,
        chart: Chart | None,
        series_charts: Mapping[Hashable, Chart],
        make_csv: Callable[[Chart], io.BytesIO | None],
        reserve_px: int,
    ) -> None:
        self._reserve_px = reserve_px
        self.heading, self.errors, self.counts, self.pixel, self.code = map(
            create_html_pane, ("heading", "errors", "counts", "pixel", "code")
        )
        self.main = ChartPanel(chart, self._make_chart_styles(chart), make_csv) if chart else None
        series_styles = {"width": "100%", "height": "190px"}
        self.series = {dim: ChartPanel(each, series_styles, make_csv) for dim, each in series_charts.items()}

    def _format_max_frame_width(self, chart: Chart) -> str:
        """Return, as CSS, the width of the frame at which the chart fills the height of the window."""
        height = f"100vh - {self._reserve_px + TOP_BORDER_PX + chart.borders_px[2]}px"
        return f"max(({height}) / {chart.aspect:.4f}, {_MIN_FRAME_PX / max(1, chart.aspect):.0f}px)"

    def _make_chart_styles(self, chart: Chart) -> dict[str, str]:
        """Return the CSS that makes the chart as large as fits, with its frame in the right shape.

        Bokeh can keep the shape of a whole figure, but not that of its frame.
        """
        left, right, bottom = chart.borders_px
        frame_width = f"min(100cqw - {left + right}px, {self._format_max_frame_width(chart)})"
        return {
            "width": f"calc({frame_width} + {left + right}px)",
            "height": f"calc({frame_width} * {chart.aspect:.4f} + {TOP_BORDER_PX + bottom}px)",
        }

    def create_layout(
        self, controls: DataControls, display: DisplayControls, banner: pn.pane.Bokeh
    ) -> Explorer:
        right = pn.Column(
            self.pixel,
            controls.series_menu,
            *(each.layout for each in self.series.values()),
            width=_RIGHT_COLUMN_PX,
        )
        columns = [right]
        if self.main:
            chart = self.main.chart
            histogram = create_bokeh_pane(chart.histogram.figure) if isinstance(chart, MapChart) else None
            right.insert(0, display.create_card(histogram))
            widest = f"calc({self._format_max_frame_width(chart)} + {sum(chart.borders_px[:2])}px)"
            styles = {
                "container-type": "inline-size",
                "flex": f"1 1 {_LEFT_COLUMN_PX}px",
                "max-width": f"max({_MIN_LEFT_COLUMN_PX}px, {widest})",
            }
            columns.insert(0, pn.Column(self.main.layout, self.counts, styles=styles))
        return Explorer(
            self.heading,
            controls.create_first_line(),
            pn.FlexBox(display.mark_failures, *controls.list_checkboxes()),
            banner,
            self.errors,
            pn.FlexBox(*columns, sizing_mode="stretch_width"),
            self.code,
            sizing_mode="stretch_width",
            styles=_LIGHT_THEME,
        )


def create_html_pane(name: str) -> pn.pane.HTML:
    """Return an empty pane with our stylesheet. Its name is also its CSS class."""
    return pn.pane.HTML(
        "",
        name=name,
        css_classes=[name],
        stylesheets=[markup.STYLESHEET],
        disable_math=True,
        sizing_mode="stretch_width",
        margin=(2, 10),
    )
