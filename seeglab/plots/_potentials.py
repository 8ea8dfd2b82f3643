"""Measured against modelled potentials."""

import itertools
from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr

from seeglab import _names
from seeglab._data import one_patient
from seeglab._errors import InputError
from seeglab.plots import _style
from seeglab.plots._select import along_shafts, on_contacts, one_stimulation

GAP = 2  # empty places between two shafts
MAGNIFIED = 10  # times; a miss of a few per cent is smaller than a dot


def potentials(
    measured: xr.DataArray | None,
    modelled: xr.DataArray | None,
    stimulation: int,
    labels: tuple[str, str] = ("Measured", "Modelled"),
    *,
    live: bool = False,
) -> Any:
    """One stimulation's potentials along each shaft: dots measured, lines modelled.

    Both are `(stimulation, contact)` in V, and either may be None. `labels` names the two.
    `live` is for a model that moves: the axis stays put, and the residual is drawn magnified.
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
    places: list[int] = []
    ticks = []
    for shaft, members in itertools.groupby(names, key=lambda name: _names.split(name)[0]):
        start, count = places[-1] + 1 + GAP if places else 0, len(list(members))
        places += range(start, start + count)
        ticks.append((start + (count - 1) / 2, _style.plain(shaft)))
    span = (-GAP, places[-1] + GAP)
    parts = [_style.lines(hv.Path([[(span[0], 0), (span[1], 0)]]), 1, color=_style.FAINT)]
    if live:
        missed = np.full(places[-1] + 1, np.nan)
        missed[places] = scale(MAGNIFIED * (seen_volts - model_volts))
        curve = hv.Curve((np.arange(len(missed)), missed), label=f"Residual × {MAGNIFIED}")
        parts.append(_style.lines(curve, 1.5, color=_style.MUTED, alpha=0.6))
    if model is not None:
        # The places between shafts stay NaN, which lifts the pen.
        line = np.full(places[-1] + 1, np.nan)
        line[places] = scale(model_volts)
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
        ylim=(-1.08 * scale.limit, 1.08 * scale.limit),
    )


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
