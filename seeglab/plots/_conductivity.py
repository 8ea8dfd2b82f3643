"""Fitted conductivities beside those of the literature."""

from collections.abc import Mapping
from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

from seeglab._data import one_patient
from seeglab._tissues import LITERATURE
from seeglab.plots import _style

REACH = (1e-4, 1e2)  # S/m; an interval that runs past these is drawn to the axis' end
OFFSET = 0.24  # rows; keeps a reference value clear of the fitted one


def conductivities(fit: xr.Dataset, *, planted: Mapping[str, float] | None = None) -> Any:
    """Each tissue's conductivity and interval, beside the literature's and any planted value."""
    fit = one_patient(fit)
    tissues = fit["tissue"].values.tolist()
    rows = -np.arange(len(tissues), dtype=float)
    value, lower, upper = (
        np.log10(fit[name].values.clip(*REACH)) for name in ("conductivity", "lower", "upper")
    )
    fixed = fit["fixed"].values if "fixed" in fit else np.zeros(len(tissues), dtype=bool)
    colours = [_style.tissue_colour(tissue) for tissue in tissues]
    bars = hv.Segments((lower, rows, upper, rows))
    fitted = hv.Scatter(
        (value, rows, 10**value, colours), "x", ["y", "sigma", "colour"], label="Fit, with interval"
    )
    parts = [
        _style.lines(bars, 2, color=_style.INK),
        _style.dots(fitted, 11, [("S/m", "@sigma{0.000}")], color="colour"),
    ]
    shown = [value, lower, upper]
    references = [
        ("Literature", LITERATURE, -OFFSET, _style.MUTED, "^"),
        ("Planted", planted, OFFSET, _style.PLANTED, "d"),
    ]
    for label, table, offset, colour, marker in references:
        if table:
            shown.append(np.log10([table.get(tissue, np.nan) for tissue in tissues]))
            marks = hv.Scatter((shown[-1], rows + offset), label=label)
            parts.append(_style.dots(marks, 8, color=colour, marker=marker))
    low, high = np.nanmin(shown) - 0.2, np.nanmax(shown) + 0.2
    ticks = np.log10(
        np.outer(10.0 ** np.arange(-4, 3), [1, 2, 5] if high - low < 3 else [1])
    ).ravel()
    return _style.framed(
        parts,
        aspect=2.5,
        legend=True,
        xlabel="Conductivity (S/m, log)",
        ylabel="",
        xlim=(low, high),
        ylim=(rows[-1] - 0.6, 0.6),
        xticks=[(float(tick), f"{10**tick:g}") for tick in ticks if low <= tick <= high],
        yticks=[
            (int(row), _style.plain(tissue) + (" (fixed)" if held else ""))
            for row, tissue, held in zip(rows, tissues, fixed, strict=True)
        ],
    )
