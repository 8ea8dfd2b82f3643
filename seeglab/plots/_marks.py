"""Marking the chosen contact or shaft in a plot, and finding the one under a click."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import holoviews as hv
import numpy as np

from seeglab import _names
from seeglab.plots import _style
from seeglab.plots._select import shaft_of

COLOUR, OPACITY = "#f5b800", 0.28  # the contact's band lies on its shaft's, and so shows darker


class Chosen(NamedTuple):
    """What is marked; "" is none."""

    shaft: str = ""
    contact: str = ""

    def on_shaft(self, channels: Sequence[str]) -> np.ndarray:
        """Which of `channels` lie on the shaft, though they may spell A' as AP."""
        shafts = [shaft_of(name) for name in channels]
        return np.isin(shafts, [own_spelling(self.shaft, shafts)])

    def at_contact(self, channels: Sequence[str]) -> np.ndarray:
        """Which of `channels` are the contact, or start at it."""
        ends = [name.split("-")[0] for name in channels]
        return np.isin(ends, list(_names.match([self.contact], ends).values()))


def own_spelling(shaft: str, shafts: Sequence[str]) -> str:
    """The one of `shafts` that `shaft` means, or ""."""
    if shaft in shafts or not shaft:
        return shaft
    firsts = {_names.join(one, 1): one for one in shafts}
    return next((firsts[n] for n in _names.match([_names.join(shaft, 1)], firsts).values()), "")


def bands(groups: Sequence[np.ndarray], reach: tuple[float, float], *, rows: bool = False) -> Any:
    """A band over each group of whole places along x, or along y for `rows`.

    An empty group has a band of no width, so that a live plot keeps its shape.
    """
    spans = [(min(one) - 0.5, max(one) + 0.5) if len(one) else (0, 0) for one in groups]
    low, high = reach
    corners = [(low, a, high, b) if rows else (a, low, b, high) for a, b in spans]
    return _style.styled(
        hv.Rectangles(corners),
        bokeh={"color": COLOUR, "line_color": None},
        mpl={"facecolor": COLOUR, "edgecolor": "none"},
        alpha=OPACITY,
    )


def nearest(plot: Any, dimension: str, x: float) -> Any:
    """The `dimension`, such as "contact", of the dot that is nearest along x; None if no dot is."""
    for dots in plot.traverse(specs=[hv.Scatter]):
        if dimension in dots.vdims and len(dots):
            place = np.abs(dots.dimension_values(0) - x).argmin()
            return dots.dimension_values(dimension).tolist()[place]
    return None
