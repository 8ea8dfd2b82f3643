"""Plots as figures for print, drawn with no screen."""

import io
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import holoviews as hv
import matplotlib as mpl
import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.text import Text

from seeglab._errors import choose
from seeglab.plots import _style

WIDTHS = {"single": 89.0, "double": 183.0}  # mm; one column and two, as in Nature's journals
DPI = 300  # the least that journals take
SMALL, LARGE = 6.0, 7.0  # pt; ticks, legends and names, then labels and titles
MARKS = 0.65  # of their size on a screen, for dots and lines beside type this small
INCH = 25.4  # mm
# With these left out, a file holds neither a date nor a library's version.
FORMATS: dict[str, dict[str, None]] = {
    "png": {"Software": None},
    "svg": {"Date": None, "Creator": None},
    "pdf": {"CreationDate": None, "Creator": None, "Producer": None},
}
_PAPER: Any = {
    "font.size": LARGE,
    "font.sans-serif": ["DejaVu Sans", "Arial", "Helvetica"],  # the first comes with matplotlib
    "text.color": _style.INK,
    "text.parse_math": False,  # a name may hold dollar signs
    "axes.edgecolor": _style.MUTED,
    "axes.labelcolor": _style.INK,
    "axes.linewidth": 0.5,
    "lines.solid_capstyle": "butt",  # or a thick range would reach past its ends
    "pdf.fonttype": 42,  # TrueType
    "svg.fonttype": "none",  # text stays text
    "svg.hashsalt": "seeglab",  # ids are otherwise random
}
_DRAWING = threading.Lock()  # matplotlib's settings belong to the whole process


def render(plot: Any, format: str, *, width: str | None = None, note: str = "") -> bytes:
    """A plot as the bytes of a "png", "svg" or "pdf" file, the same from run to run.

    `width` is "single" or "double", in columns; by default the one that suits the plot's shape.
    `note`, such as "Simulated data", is written above it.
    """
    return render_all(plot, [format], width=width, note=note)[format]


def render_all(
    plot: Any, formats: Sequence[str], *, width: str | None = None, note: str = ""
) -> dict[str, bytes]:
    """`render` in several formats, from one layout."""
    metadata = {format: choose(FORMATS, format, "format") for format in formats}
    files = {}
    with _paper():
        figure = _figure(plot, width, note)
        for format in formats:
            file = io.BytesIO()
            figure.savefig(file, format=format, dpi=DPI, metadata=metadata[format])
            files[format] = file.getvalue()
    return files


def png(plot: Any) -> bytes:
    """`render` as PNG."""
    return render(plot, "png")


@contextmanager
def _paper() -> Iterator[None]:
    with _DRAWING, mpl.style.context(["default", _PAPER]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # it shows as a box
        yield


def _figure(plot: Any, width: str | None, note: str) -> Figure:
    panels = _style.panels(plot)
    aspects = [p.opts.get("plot", backend="matplotlib").kwargs.get("aspect", 1) for p in panels]
    shapes = [1.0 if isinstance(aspect, str) else float(aspect) for aspect in aspects]
    inches = choose(WIDTHS, width or ("double" if sum(shapes) >= 2 else "single"), "width") / INCH
    figure = Figure((inches, inches / sum(shapes) + 1.5), dpi=DPI)
    FigureCanvasAgg(figure)
    row = figure.subplots(1, len(panels), squeeze=False, width_ratios=shapes)[0]
    for panel, axes, shape in zip(panels, row, shapes, strict=True):
        _draw(panel, figure, axes)
        axes.set(aspect="auto", box_aspect=1 / shape)
        _for_print(axes)
    figure.set_layout_engine("constrained", w_pad=0.03, h_pad=0.03, wspace=0.03)
    # Twice, since the margins' room is known only once the axes have their width.
    for _ in range(2):
        figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
    figure.set_layout_engine("none")
    _trim(figure, note)
    return figure


def _draw(panel: Any, figure: Figure, axes: Axes) -> None:
    options = hv.Store.lookup_options("matplotlib", panel, "plot").kwargs
    drawing = hv.Store.registry["matplotlib"][type(panel)](panel, fig=figure, axis=axes, **options)
    # HoloViews draws colour bars through pyplot, and at a place that the layout cannot move.
    barred = [part for part in drawing.traverse() if getattr(part, "colorbar", False)]
    for part in barred:
        part.colorbar = False
    drawing.initialize_plot()
    for part in barred:
        bar = figure.colorbar(part.handles["artist"], axes.inset_axes((1.02, 0, 0.025, 1)))
        bar.set_label(part.clabel or "")
        _for_print(bar.ax)


def _for_print(axes: Axes) -> None:
    """Type of journal sizes, and marks to match."""
    axes.tick_params(labelsize=SMALL, length=2, width=0.5, pad=1.5, color=_style.MUTED)
    axes.tick_params(labelcolor=_style.INK)
    for axis in (axes.xaxis, axes.yaxis):
        labels = [label.get_text() for label in axis.get_ticklabels()]
        if labels != (bare := list(map(_style.as_given, labels))):
            axis.set_ticks(axis.get_ticklocs(), bare)
    for text in axes.findobj(Text):
        text.set(fontsize=SMALL, text=_style.as_given(text.get_text()))
    for text in (axes.title, axes.xaxis.label, axes.yaxis.label):
        text.set_fontsize(LARGE)
    for line in axes.lines:
        line.set_linewidth(MARKS * line.get_linewidth())
    for marks in axes.collections:
        marks.set_linewidth(MARKS * marks.get_linewidth())  # type: ignore[operator]
        if isinstance(marks, PathCollection):
            marks.set_sizes(MARKS**2 * marks.get_sizes())
    if (old := axes.get_legend()) is not None:
        labels = [text.get_text() for text in old.get_texts()]
        handles: Any = old.legend_handles
        place: Any = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.1}
        place |= {"ncols": min(len(labels), 5), "columnspacing": 1.2, "handletextpad": 0.4}
        axes.legend(handles, labels, fontsize=SMALL, frameon=False, markerscale=MARKS, **place)


def _trim(figure: Figure, note: str) -> None:
    """Cut the spare height away, and leave the width and all that is drawn as they are."""
    width, height = figure.get_size_inches()
    drawn, margin = figure.get_tightbbox(), 0.03
    trimmed = drawn.height + 2 * margin + (1.5 * SMALL / 72 if note else 0)
    for axes in figure.axes:
        box = axes.get_position()
        bottom = (box.y0 * height - drawn.y0 + margin) / trimmed
        axes.set_position((box.x0, bottom, box.width, box.height * height / trimmed))
    figure.set_size_inches(width, trimmed)
    if note:
        corner = 1 - margin / width, 1 - margin / trimmed
        figure.text(*corner, note, ha="right", va="top", size=SMALL, color=_style.MUTED)
