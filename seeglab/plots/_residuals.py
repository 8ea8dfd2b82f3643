"""What a conductivity fit leaves unexplained."""

from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

from seeglab.plots import _style
from seeglab.plots._marks import Chosen, bands, own_spelling

MOST_TICKS = 14  # that fit a third of a page


def by_distance(residuals: xr.Dataset) -> Any:
    """The median residual against the distance from the stimulated pair."""
    points = residuals["distance"].values, 100 * residuals["by_distance"].values
    parts = [
        _style.lines(hv.Curve(points), 1.5, color=_style.ACCENT),
        _style.dots(hv.Scatter(points), 7, [("Residual", "@y{0.0} %")], color=_style.ACCENT),
    ]
    span = (0, 1.08 * points[0].max(initial=1))
    return _framed(parts, points[1], xlabel="Distance from the pair (mm)", xlim=span)


def by_shaft(residuals: xr.Dataset, chosen: Chosen | None = None) -> Any:
    """The median residual on each shaft."""
    shafts, share = residuals["shaft"].values.tolist(), 100 * residuals["by_shaft"].values
    places, colours = np.arange(len(shafts)), list(map(_style.shaft_colour, shafts))
    points = hv.Scatter((places, share, shafts, colours), "x", ["y", "shaft", "colour"])
    parts = [
        _style.lines(hv.Segments((places, 0 * share, places, share)), 2, color=_style.FAINT),
        _style.dots(points, 9, [("Shaft", "@shaft"), ("Residual", "@y{0.0} %")], color="colour"),
    ]
    if chosen is not None:
        marked = places[np.isin(shafts, [own_spelling(chosen.shaft, shafts)])]
        parts.insert(0, bands([marked], (0, _top(share))))
    return _framed(
        parts,
        share,
        xlabel="Shaft",
        xlim=(-0.6, len(shafts) - 0.4),
        xticks=list(enumerate(map(_style.plain, shafts))),
        xrotation=90 if sum(map(len, shafts)) > 30 else 0,
    )


def by_stimulation(fit: xr.Dataset) -> Any:
    """Each stimulation's RDM as fitted, at literature values, and when left out of the fit."""
    numbers = fit["stimulation"].values.tolist()
    kinds = [
        ("rdm_literature", "Literature", 8, _style.MUTED, "^"),
        ("rdm_left_out", "Left out", 11, _style.BONE, "d"),
        ("rdm", "Fitted", 6, _style.ACCENT, "o"),
    ]
    parts, shown = [], []
    for name, label, size, colour, marker in kinds:
        if name in fit and fit[name].notnull().any():
            shown.append(100 * fit[name].values)
            columns = np.arange(len(numbers)), shown[-1], numbers
            points = hv.Scatter(columns, "x", ["y", "number"], label=label)
            hover = [("Stimulation", "@number"), (label, "@y{0.0} %")]
            parts.append(_style.dots(points, size, hover, color=colour, marker=marker))
    return _framed(
        parts or [hv.Scatter([])],
        np.ravel(shown),
        legend=True,
        xlabel="Stimulation",
        ylabel="RDM (%)",
        xlim=(-0.6, len(numbers) - 0.4),
        xticks=list(enumerate(map(str, numbers)))[:: -(-len(numbers) // MOST_TICKS)],
    )


def _framed(parts: list[Any], percent: np.ndarray, **options: Any) -> Any:
    options.setdefault("ylabel", "Residual (%)")
    return _style.framed(parts, aspect=1.5, ylim=(0, _top(percent)), **options)


def _top(percent: np.ndarray) -> float:
    return 1.12 * percent[np.isfinite(percent)].max(initial=0.1)
