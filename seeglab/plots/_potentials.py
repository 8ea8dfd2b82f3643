"""Measured against modelled potentials."""

import itertools
from collections.abc import Sequence
from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

from seeglab._data import one_patient
from seeglab._errors import InputError
from seeglab.plots import _style
from seeglab.plots._marks import Chosen, bands
from seeglab.plots._select import along_shafts, on_contacts, one_stimulation, shaft_of

GAP = 2  # empty places between two shafts
MAGNIFIED = 10  # times; a miss of a few per cent is smaller than a dot
RESIDUAL = f"Residual × {MAGNIFIED}"


def potentials(
    measured: xr.DataArray | None,
    modelled: xr.DataArray | None,
    stimulation: int,
    labels: tuple[str, str] = ("Measured", "Modelled"),
    *,
    live: bool = False,
    chosen: Chosen | None = None,
) -> Any:
    """One stimulation's potentials along each shaft: dots measured, lines modelled.

    Both are `(stimulation, contact)` in V, and either may be None. `labels` names the two.
    `live` is for a model that moves: the axis stays put, and the residual is drawn magnified.
    What is `chosen` lies on a yellow band.
    """
    seen, model = (
        v if v is None else one_stimulation(v, stimulation) for v in (measured, modelled)
    )
    first = model if seen is None else seen
    if first is None:
        raise InputError("Give measured potentials, modelled ones, or both.")
    names = along_shafts(first["contact"].values.tolist())
    seen_volts, model_volts = on_contacts(seen, names), on_contacts(model, names)
    scale = _style.SignedLog(seen_volts if live else np.concatenate([seen_volts, model_volts]))
    places, ticks = _places(names)
    span, reach = (-GAP, int(places[-1]) + GAP), (-1.08 * scale.limit, 1.08 * scale.limit)
    parts = [_style.lines(hv.Path([[(span[0], 0), (span[1], 0)]]), 1, color=_style.FAINT)]
    if chosen is not None:
        parts.append(
            bands([places[chosen.on_shaft(names)], places[chosen.at_contact(names)]], reach)
        )
    line, missed = _lines(places, scale, seen_volts, model_volts)
    if live:
        curve = hv.Curve((np.arange(len(missed)), missed), label=RESIDUAL)
        parts.append(_style.lines(curve, 1.5, color=_style.MUTED, alpha=0.6))
    if model is not None:
        curve = hv.Curve((np.arange(len(line)), line), label=labels[1])
        parts.append(_style.lines(curve, 1.5, color=_style.INK))
    if seen is not None:
        points = hv.Scatter(
            (places, scale(seen_volts), names, seen_volts * 1e3, _style.contact_colours(names)),
            "x",
            ["y", "contact", "mV", "colour"],
            label=labels[0],
        )
        hover = [("Contact", "@contact"), (labels[0], "@mV{0.000} mV")]
        parts.append(_style.dots(points, 4 if live else 5, hover, color="colour"))
    return _style.framed(
        parts,
        aspect=3,
        legend=True,
        xlabel="Contacts of each shaft, deepest first",
        ylabel="Potential (mV, signed log)",
        xticks=ticks,
        xrotation=90 if sum(len(shaft) for _, shaft in ticks) > 60 else 0,
        yticks=scale.ticks,
        xlim=span,
        ylim=reach,
    )


def live_curves(
    channels: Sequence[str], measured: np.ndarray, modelled: np.ndarray
) -> dict[str, np.ndarray]:
    """The y values, by label, of the curves that a `live` plot of V `(channel)` has."""
    names, index = along_shafts(channels), {name: at for at, name in enumerate(channels)}
    order = [index[name] for name in names]
    lines = _lines(_places(names)[0], _style.SignedLog(measured), measured[order], modelled[order])
    return dict(zip(("Modelled", RESIDUAL), lines, strict=True))


def _places(names: Sequence[str]) -> tuple[np.ndarray, list[tuple[float, str]]]:
    """Each contact's place along x, and a tick for each shaft."""
    places: list[int] = []
    ticks = []
    for shaft, members in itertools.groupby(names, key=shaft_of):
        start, count = places[-1] + 1 + GAP if places else 0, len(list(members))
        places += range(start, start + count)
        ticks.append((start + (count - 1) / 2, _style.plain(shaft)))
    return np.array(places), ticks


def _lines(
    places: np.ndarray, scale: _style.SignedLog, measured: np.ndarray, modelled: np.ndarray
) -> np.ndarray:
    """The model and the residual. The places between shafts stay NaN, which lifts the pen."""
    lines = np.full((2, places[-1] + 1), np.nan)
    lines[:, places] = scale([modelled, MAGNIFIED * (measured - modelled)])
    return lines


def agreement(measured: xr.DataArray, modelled: xr.DataArray) -> Any:
    """Every measured potential against its modelled one; a perfect model lies on the diagonal."""
    measured, modelled = xr.align(one_patient(measured), one_patient(modelled), exclude=["contact"])
    names = measured["contact"].values.tolist()
    y, x = on_contacts(measured, names), on_contacts(modelled, names)
    colours = np.broadcast_to(_style.contact_colours(names), y.shape)
    both = np.isfinite(x) & np.isfinite(y)
    scale = _style.SignedLog(np.concatenate([x[both], y[both]]))
    low, high = -1.05 * scale.limit, 1.05 * scale.limit
    points = hv.Scatter((scale(x[both]), scale(y[both]), colours[both]), "x", ["y", "colour"])
    return _style.framed(
        [
            _style.lines(hv.Path([[(low, low), (high, high)]]), 1, color=_style.MUTED),
            _style.dots(points, 3, color="colour", alpha=0.6),
        ],
        aspect=1,
        xlabel="Modelled (mV, signed log)",
        ylabel="Measured (mV, signed log)",
        xticks=scale.ticks,
        yticks=scale.ticks,
        xlim=(low, high),
        ylim=(low, high),
    )
