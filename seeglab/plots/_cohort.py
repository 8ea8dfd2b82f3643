"""A cohort's plots. Each has a row for every patient, in the summary's order, from the top."""

from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

from seeglab._tissues import LITERATURE
from seeglab.inverse._pooled import ESTIMATES, VALUES
from seeglab.plots import _style
from seeglab.plots._cohort_tables import labels, scale_words
from seeglab.plots._conductivity import _ticks
from seeglab.plots._marks import bands
from seeglab.plots._self_check import MARKS, TICKS, model_name

LEFT_OUT = "#a3adb8"
FOOT = 2.5  # rows under the patients, for what holds for them all
LONGEST = 24  # letters of a name on an axis
LEGEND = {"label_height": 8, "glyph_height": 10, "glyph_width": 14, "label_standoff": 2}


def forest(summary: xr.Dataset, pooled: xr.Dataset, tissue: str, chosen: str | None = None) -> Any:
    """One tissue's value and interval in each patient, above the pooled one and a new patient's."""
    one, names = pooled.sel(tissue=tissue), np.array(labels(summary))
    own = np.array([one[f"patient_{name}"].values for name in VALUES])
    own[:, summary["verdict"].sel(tissue=tissue).values == "fixed"] = np.nan
    mean, *ends = (float(one[name]) for name in ESTIMATES)
    usual = _literature(pooled, tissue)
    shown = np.array([*own.ravel(), *ends, usual])
    shown = np.log10(shown[(shown > 0) & np.isfinite(shown)])
    low, high = (shown.min() - 0.05, shown.max() + 0.05) if shown.size else (-1.0, 0.0)
    rows, foot = -np.arange(len(names)), -len(names) - np.array([0.5, 1.5])

    def estimates(
        values: Any, at: Any, who: Any, label: str, colour: str, **mark: Any
    ) -> list[Any]:
        # An interval with no limit runs to the axis' end.
        x, start, end = np.log10(np.clip(values, 10**low, 10**high))
        dims = ["y", "patient", "value", "lower", "upper"]
        dots = hv.Scatter((x, at, who, *values), "x", dims, label=label)
        hover = [("", "@patient"), ("S/m", "@value{0.000} (@lower{0.000} to @upper{0.000})")]
        bars = _style.lines(hv.Segments((start, at, end, at)), 1.6, color=colour)
        return [bars, _style.dots(dots, mark.pop("size", 6), hover, color=colour, **mark)]

    parts, used = [], one["left_out"].values == ""
    if np.isfinite(usual):
        line = hv.Curve(([np.log10(usual)] * 2, [foot[1] - 1, 1]), label="Literature")
        dashed = _style.styled(line, bokeh={"line_dash": "dashed"}, mpl={"linestyle": "--"})
        parts.append(_style.lines(dashed, 1, color=_style.MUTED))
    for kept, label, colour in (
        (used, "Patient", _style.ACCENT),
        (~used & np.isfinite(own[0]), "Left out", LEFT_OUT),
    ):
        if kept.any():
            parts += estimates(own[:, kept], rows[kept], names[kept], label, colour)
    below = ["Pooled", "New patient"] if np.isfinite(mean) else []
    if below:
        values = np.array([[mean, mean], ends[::2], ends[1::2]])
        parts += estimates(values, foot, below, "", _style.INK, marker="d", size=10)
    xlabel = _style.plain(f"{tissue} (S/m, log)\n{scale_words(pooled)}")
    return _by_patient(parts, summary, chosen, (low, high), xlabel, _log_ticks(low, high), below)


def misfits(summary: xr.Dataset, chosen: str | None = None) -> Any:
    """Each patient's median RDM, at the fitted conductivities and at the literature's."""
    series = {"Fitted": summary["rdm"], "Literature": summary["rdm_literature"]}
    percent = {label: 100 * rdm.values for label, rdm in series.items()}
    marks = [MARKS[0], MARKS[2]]
    return _errors(summary, percent, marks, chosen, "Median RDM (%, log)\nover the stimulations")


def self_checks(summary: xr.Dataset, chosen: str | None = None) -> Any:
    """Each patient's median localization error in each head model."""
    models = summary["model"].values.tolist()
    series = {model_name(m): summary["self_check"].sel(model=m).values for m in models}
    marks = [MARKS[index % len(MARKS)] for index in range(len(models))]
    return _errors(summary, series, marks, chosen, "Median error (mm, log)\nover the stimulations")


def patient_at(summary: xr.Dataset, y: float) -> str | None:
    """The patient in whose row a click fell."""
    row = round(-y)
    return str(summary["patient"].values[row]) if 0 <= row < summary.sizes["patient"] else None


def _errors(
    summary: xr.Dataset,
    series: dict[str, np.ndarray],
    marks: list[Any],
    chosen: str | None,
    xlabel: str,
) -> Any:
    names, parts, places = labels(summary), [], []
    rows, below = [*-np.arange(len(names)), -len(names) - 0.5], ["Median"] * (len(names) > 1)
    if below and summary["simulated"].any() and not summary["simulated"].all():
        below = ["Median of real"]
    counted = summary["simulated"].values == summary["simulated"].values.all()
    for (label, values), (colour, marker, size) in zip(series.items(), marks, strict=True):
        known = values[np.isfinite(values) & counted]
        values = np.append(values, np.median(known) if below and known.size else np.nan)
        places.append(np.log10(np.maximum(values, TICKS[0])))
        columns = places[-1], rows, [*names, "".join(below)], values
        dots = hv.Scatter(columns, "x", ["y", "patient", "value"], label=label)
        hover = [("", "@patient"), (label, "@value{0.0}")]
        parts.append(_style.dots(dots, size - 1, hover, color=colour, marker=marker))
    low, high = np.nanmin(places) - 0.2, np.nanmax(places) + 0.2
    return _by_patient(parts, summary, chosen, (low, high), xlabel, _log_ticks(low, high), below)


def _by_patient(
    parts: list[Any],
    summary: xr.Dataset,
    chosen: str | None,
    xlim: tuple[float, float],
    xlabel: str,
    xticks: list[tuple[float, str]],
    below: list[str],
) -> Any:
    names = [_style.plain(_short(name)) for name in labels(summary)]
    marked = -np.flatnonzero((summary["patient"].values == chosen) & (len(names) > 1))
    ticks = [(-float(row), name) for row, name in enumerate(names)]
    ticks += [(-len(names) - 0.5 - row, name) for row, name in enumerate(below)]
    plot = _style.framed(
        [bands([marked], xlim, rows=True), *parts],
        aspect=min(1.8, 22 / (len(names) + FOOT)),  # in one column, each row has room for its name
        legend=True,
        xlabel=xlabel,
        ylabel="",
        xlim=xlim,
        ylim=(0.3 - len(names) - FOOT * (len(names) > 1), 0.7),
        xticks=xticks,
        yticks=ticks[::-1],
    )
    return _style.styled(plot, bokeh={"legend_opts": LEGEND | {"spacing": 6}})


def _literature(pooled: xr.Dataset, tissue: str) -> float:
    """The literature's value; against a fixed tissue, its ratio to that one."""
    factors = [value / LITERATURE[name] for name, value in pooled.attrs["fixed"].items()]
    return LITERATURE.get(tissue, np.nan) * float(np.prod(factors))


def _log_ticks(low: float, high: float) -> list[tuple[float, str]]:
    """Round values, however narrow the axis."""
    if len(ticks := _ticks(low, high)) >= 3:
        return ticks[:: -(-len(ticks) // 6)]
    values = {float(f"{value:.2g}") for value in np.logspace(low, high, 6)[1:-1]}
    return [(float(np.log10(value)), f"{value:g}") for value in sorted(values)]


def _short(name: str) -> str:
    """Names often differ only at their ends."""
    return name if len(name) <= LONGEST else f"{name[:7]}…{name[8 - LONGEST :]}"
