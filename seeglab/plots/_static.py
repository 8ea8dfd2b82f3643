"""Plots as pictures, drawn with no screen."""

import io
from typing import Any

import holoviews as hv
import matplotlib as mpl
from matplotlib import pyplot

from seeglab.plots._style import INK, MUTED

DPI = 130  # sharp at a report's width, and some 100 kB a picture
_PAPER: Any = {"axes.edgecolor": MUTED, "axes.labelcolor": INK, "text.color": INK}
_PAPER["lines.solid_capstyle"] = "butt"  # or a thick range would reach past its ends
_PAPER["text.parse_math"] = False  # a name may hold dollar signs


def png(plot: Any) -> bytes:
    """A plot as a PNG file's bytes, the same from run to run."""
    with mpl.rc_context(_PAPER):
        figure = hv.render(plot, backend="matplotlib")
        try:
            picture = io.BytesIO()
            figure.savefig(
                picture, format="png", dpi=DPI, bbox_inches="tight", metadata={"Software": None}
            )
        finally:
            pyplot.close(figure)
    return picture.getvalue()
