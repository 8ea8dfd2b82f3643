"""A HoloViews plot that redraws in place, in JupyterLab and in Voila alike."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import anywidget
import holoviews as hv
import numpy as np
import traitlets
from bokeh.core.json_encoder import serialize_json
from bokeh.core.serialization import Serializer
from bokeh.document import Document
from bokeh.document.events import DocumentPatchedEvent
from bokeh.resources import Resources
from IPython import get_ipython
from IPython.display import HTML, display

from seeglab.widgets._base import asset


def load_bokeh() -> None:
    """Put Bokeh's script in the running cell's output, so that no page asks a CDN for it."""
    if get_ipython() is not None:
        # Only the core: Bokeh's own loader also asks the server for Panel's files, and stalls.
        script = "\n".join(Resources(mode="inline", components=["bokeh"]).js_raw)
        display(HTML(f"<script>{script}</script>"))


class LivePlot(anywidget.AnyWidget):
    """Shows one plot after another, sending only what changed while their shape stays the same.

    Changes go one way, to the browser, which sends back only where a click fell: `clicked(x, y)`.
    Both ends editing one document, as in `jupyter_bokeh`, race at every redraw.
    """

    _esm = asset("_live.js")

    clickable = traitlets.Bool(False).tag(sync=True)

    def __init__(self, height: int, clicked: Callable[[float, float], None] | None = None) -> None:
        super().__init__(
            clickable=clicked is not None,
            layout={"height": f"calc({height}px * var(--grow, 1))"},
            _dom_classes=["seeglab-plot"],
        )
        self._clicked, self._watched = clicked, False
        self._shape: Hashable = None
        self._plot: Any = None
        self._whole: Callable[[], Any] = lambda: None
        self.on_msg(self._heard)

    def figure(self) -> Any:
        """The plot on show, or None."""
        return self._whole()

    def draw(self, plot: hv.Overlay) -> None:
        """Show `plot`, an overlay from `seeglab.plots`."""
        self._whole = lambda: plot
        shape, before, self._shape = tuple(plot.keys()), self._shape, None
        if shape == before:
            with self._patching():
                self._pipe.send(plot)
        else:
            renderer = hv.renderer("bokeh")
            renderer.webgl = False  # several times slower than the canvas where there is no GPU
            self._pipe: Any = hv.streams.Pipe(data=plot)
            self._plot = renderer.get_plot(hv.DynamicMap(lambda data: data, streams=[self._pipe]))
            self._document = Document()
            self._document.add_root(self._plot.state)
            self._send_document()
        self._shape = shape  # after a failure, the next plot starts afresh

    def bend(self, heights: Mapping[str, np.ndarray], whole: Callable[[], hv.Overlay]) -> None:
        """Give the curves with these labels new y values, much faster than `draw` could.

        `whole` makes the plot that is then on show; it is called only for a download.
        """
        self._whole = whole
        with self._patching():
            for part in self._plot.subplots.values():
                if (label := part.current_frame.label) in heights:
                    part.handles["source"].data["y"] = heights[label]

    @contextmanager
    def _patching(self) -> Iterator[None]:
        """Send all that changes meanwhile as one message, so that the browser paints once."""
        document, events = self._document, list[Any]()
        document.on_change(note := lambda event: events.append(event))
        try:
            yield
        finally:
            document.remove_on_change(note)
        if self._watched:
            writer = Serializer(references=document.models.synced_references, deferred=False)
            patch = writer.encode([one for one in events if isinstance(one, DocumentPatchedEvent)])
            document.models.flush_synced(lambda model: not writer.has_ref(model))
            self.send({"patch": serialize_json({"events": patch})})

    def _send_document(self) -> None:
        if self._watched and self._plot is not None:
            self.send({"document": serialize_json(self._document.to_json(deferred=False))})

    def _heard(self, _: Any, message: Any, __: Any) -> None:
        # A view asks for the document when it appears, so it never starts from a stale one.
        if message == "show":
            self._watched = True
            self._send_document()
        elif self._clicked is not None and self._plot is not None:
            self._clicked(float(message["x"]), float(message["y"]))
