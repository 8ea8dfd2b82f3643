"""A HoloViews plot that redraws in place, in JupyterLab and in Voila alike."""

from collections.abc import Hashable
from typing import Any

import holoviews as hv
import ipywidgets as widgets
from bokeh.resources import Resources
from IPython import get_ipython
from IPython.display import HTML, display
from jupyter_bokeh import BokehModel


def load_bokeh() -> None:
    """Put Bokeh's script in the running cell's output, so that no page asks a CDN for it."""
    if get_ipython() is not None:
        # Only the core: Bokeh's own loader also asks the server for Panel's files, and stalls.
        script = "\n".join(Resources(mode="inline", components=["bokeh"]).js_raw)
        display(HTML(f"<script>{script}</script>"))


class _View(BokehModel):
    def close(self) -> None:
        # A widget closes again when it is collected, and BokehModel raises the second time.
        if self.comm is not None:
            super().close()


class LivePlot(widgets.Box):
    """Shows one plot after another, sending only what changed while their shape stays the same."""

    children: Any

    def __init__(self, height: int) -> None:
        super().__init__(layout={"height": f"{height}px", "overflow": "hidden"})
        self._height = height
        self._shape: Hashable = None
        self._plot: Any = None

    def draw(self, plot: hv.Overlay) -> None:
        """Show `plot`, an overlay from `seeglab.plots`."""
        plot = plot.opts(height=self._height, backend="bokeh")
        shape = tuple(plot.keys())
        if shape == self._shape:
            self._pipe.send(plot)
            return
        renderer = hv.renderer("bokeh")
        renderer.webgl = False  # several times slower than the canvas where there is no GPU
        self._pipe: Any = hv.streams.Pipe(data=plot)
        self._plot = renderer.get_plot(hv.DynamicMap(lambda data: data, streams=[self._pipe]))
        old, view = self.children, _View(self._plot.state)
        view.layout.width = "100%"
        self.children, self._shape = [view], shape
        for widget in old:
            widget.close()
