"""Fitted conductivities beside those of the literature."""

from collections.abc import Mapping
from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

from seeglab._data import one_patient
from seeglab._tissues import LITERATURE, PUBLISHED
from seeglab.plots import _style
from seeglab.plots._fit_tables import per_stimulation, what_is_fixed

REACH = (1e-4, 1e2)  # S/m; an interval that runs past these is drawn to the axis' end
BAND = "#cfd6dd"
OFFSET = 0.24  # rows; keeps a reference value clear of the fitted one


def conductivities(fit: xr.Dataset, *, planted: Mapping[str, float] | None = None) -> Any:
    """Each tissue's conductivity and interval, beside published and any planted values.

    A fit per stimulation has a dot for each, and no intervals.
    """
    fit = one_patient(fit)
    tissues = fit["tissue"].values.tolist()
    rows = -np.arange(len(tissues), dtype=float)
    value, lower, upper = (
        np.log10(fit[name].transpose(..., "tissue").values.clip(*REACH))
        for name in ("conductivity", "lower", "upper")
    )
    fixed, several = fit["fixed"].values, per_stimulation(fit)
    colours = [_style.tissue_colour(tissue) for tissue in tissues]
    least, most = np.log10([PUBLISHED.get(tissue, (np.nan, np.nan)) for tissue in tissues]).T
    ranges = hv.Curve(_strokes(least, most, rows - OFFSET), label="Published")
    parts, shown = [_style.lines(ranges, 6, color=BAND)], [value.ravel(), least, most]
    columns = [np.broadcast_to(c, value.shape).ravel() for c in (value, rows, 10**value, colours)]
    fitted = hv.Scatter(tuple(columns), "x", ["y", "sigma", "colour"], label="Fit")
    hover = [("S/m", "@sigma{0.000}")]
    parts.append(_style.dots(fitted, 6 if several else 9, hover, color="colour"))
    if not several and np.isfinite(lower[~fixed]).any():
        # Over the dots, which are wider than a narrow interval.
        bars = hv.Curve(_strokes(lower, upper, rows), label="95 % interval")
        parts.append(_style.lines(bars, 2, color=_style.INK))
        shown += [lower, upper]
    references = [
        ("Literature", LITERATURE, -OFFSET, _style.MUTED, "^"),
        ("Planted", planted, OFFSET, _style.PLANTED, "d"),
    ]
    for label, table, offset, colour, marker in references:
        if table:
            shown.append(np.log10([table.get(tissue, np.nan) for tissue in tissues]))
            marks = hv.Scatter((shown[-1], rows + offset), label=label)
            parts.append(_style.dots(marks, 8, color=colour, marker=marker))
    low, high = np.nanmin(np.hstack(shown)) - 0.2, np.nanmax(np.hstack(shown)) + 0.2
    return _style.framed(
        parts,
        aspect=2.5,
        legend=True,
        xlabel=f"Conductivity (S/m, log)\n{_style.plain(what_is_fixed(fit))}",
        ylabel="",
        xlim=(low, high),
        ylim=(rows[-1] - 0.6, 0.6),
        xticks=_ticks(low, high),
        yticks=[
            (int(row), _style.plain(tissue) + (" (fixed)" if held else ""))
            for row, tissue, held in zip(rows, tissues, fixed, strict=True)
        ],
    )


def misfit_landscape(misfit: xr.DataArray, fit: xr.Dataset) -> Any:
    """The misfit over one or two tissues' conductivities, with the optimizer's path on it."""
    names = [str(name) for name in misfit.dims]
    axes = [np.log10(misfit[name].values) for name in names]
    steps = fit["path"] if "path" in fit else fit["conductivity"]
    path = [np.log10(np.atleast_1d(steps.sel(tissue=name).values)) for name in names]
    heights = np.log10(misfit.values.clip(misfit.values[misfit.values > 0].min(initial=np.inf)))
    options: dict[str, Any] = {"ylabel": "Misfit, over that of the fit"}
    if len(names) == 1:
        ground = _style.lines(hv.Curve((axes[0], misfit.values)), 2, color=_style.ACCENT)
        path.append(np.interp(path[0], axes[0], misfit.values))
    else:
        mesh = hv.QuadMesh((*axes, heights.T))
        ground = _style.styled(mesh, cmap="Blues", color_levels=12)
        options = {"ylabel": f"{_style.plain(names[1])} (S/m, log)", "ylim": _ends(axes[1])}
        options["yticks"] = _ticks(*options["ylim"])
    parts, trail = [ground], np.column_stack(path)
    if "path" in fit:
        parts.append(_style.lines(hv.Curve(trail, label="Path"), 1.5, color=_style.INK))
        parts.append(_style.dots(hv.Scatter(trail), 4, color=_style.INK))
        start = hv.Scatter(trail[:1], label="Start")
        parts.append(_style.dots(start, 10, color=_style.INK, marker="^"))
        trail = trail[-1:]
    parts.append(_style.dots(hv.Scatter(trail, label="Fit"), 9, color=_style.PLANTED))
    return _style.framed(
        parts,
        aspect=1.3,
        legend=True,
        xlabel=_style.plain(f"{names[0]} (S/m, log)\n{what_is_fixed(fit)}"),
        xlim=_ends(axes[0]),
        xticks=_ticks(*_ends(axes[0])),
        **options,
    )


def _ends(axis: np.ndarray) -> tuple[float, float]:
    return float(axis.min()), float(axis.max())


def _strokes(starts: np.ndarray, ends: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """Level strokes as one curve, which gets one legend entry; NaN lifts the pen."""
    lift = np.full(len(rows), np.nan)
    return np.column_stack([starts, ends, lift]).ravel(), np.repeat(rows, 3)


def _ticks(low: float, high: float) -> list[tuple[float, str]]:
    """Round values between two logarithms."""
    steps = [1, 1.5, 2, 3, 5, 7] if high - low < 1 else [1, 2, 5] if high - low < 3 else [1]
    ticks = np.log10(np.outer(10.0 ** np.arange(-4, 3), steps)).ravel()
    return [(float(tick), f"{10**tick:g}") for tick in ticks if low <= tick <= high]
