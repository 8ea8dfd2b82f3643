"""Propagation coefficients: how strongly each stimulation reaches each contact."""

import numpy as np
import xarray as xr

from seeglab._data import provenance
from seeglab._errors import InputError, listed, warn
from seeglab.signals._contacts import anode_side
from seeglab.signals._cut import label, sampling_rate, with_stimulations
from seeglab.signals._pulse_window import LEADING
from seeglab.signals._pulses import pulse_phase
from seeglab.signals._separate import with_patient

PHASE_GAP = 0.35  # samples; a wider unsampled stretch of the cycle can hide a phase of the pulse
LOOSE_SCALE = 0.03  # relative; about the error of a good head model, so a fit would feel more
POOR_QUALITY = 0.7  # noise and misfit reach 30 % of the pattern

_NEEDED = ("source", "mixing", "mixing_error", "pulse_rate", "train_start", "train_stop", "misfit")


def propagation(parts: xr.Dataset) -> xr.Dataset:
    """`coefficient` and its standard `error` `(patient, stimulation, contact)`, and `quality`.

    A coefficient (Hofmanis 2013, section 5.3.1) is the root of the summed squares of one sampled
    pulse, in V, with the sign of the pulse's leading phase; NaN for contacts set aside. It equals
    the potential times a gain that depends only on the pulse's shape and the amplifier.
    `quality` `(patient, stimulation)` is 1 less the relative error that noise and misfit imply.

    Two coords on `stimulation` say who shares a gain: `rate`, the sampling rate in Hz, and
    `scale_error`, the relative uncertainty of the factor common to a stimulation's coefficients
    (inf if unknown). `error` leaves that factor out.
    """
    if not isinstance(parts, xr.Dataset) or not all(name in parts for name in _NEEDED):
        raise InputError("Expected the parts that `separate` gives.")
    parts = with_stimulations(parts[[*_NEEDED, *({"scale_error"} & set(parts))]]).compute()
    dims = ("stimulation", "contact")
    coefficient, error = np.full((2, *(parts.sizes[dim] for dim in dims)), np.nan)
    quality, doubt = np.zeros(len(coefficient)), np.full(len(coefficient), np.nan)
    for index in np.flatnonzero(parts["mixing"].notnull().any("contact").values):
        one = parts.isel(stimulation=index)
        if one.coords.get("pulses", 0) > 0:
            scale, doubt[index] = 1.0, float(one["scale_error"])
        else:
            scale, doubt[index] = _signed_scale(one)
        coefficient[index] = scale * one["mixing"].values
        error[index] = abs(scale) * one["mixing_error"].values
        noise = np.sqrt(np.nansum(error[index] ** 2) / np.nansum(coefficient[index] ** 2))
        quality[index] = max(1 - np.hypot(noise, float(one["misfit"])), 0)
        if quality[index] < POOR_QUALITY:
            warn(f"{label(one)} has poor coefficients: their quality is {quality[index]:.2f}.")
    _warn_of_scales(parts, doubt)
    measured = xr.Dataset(
        {
            "coefficient": (dims, coefficient, {"units": "V"}),
            "error": (dims, error, {"units": "V"}),
            "quality": ("stimulation", quality),
        },
        coords=parts.drop_dims("time").coords,
        attrs=provenance("pulse energy", "V", separation=parts.attrs.get("method")),
    )
    measured = measured.drop_vars(["lower_limit", "upper_limit"], errors="ignore")
    rate = sampling_rate(parts)
    measured = measured.assign_coords(
        rate=("stimulation", np.full(len(doubt), rate), {"units": "Hz"}),
        scale_error=("stimulation", doubt),
    )
    return with_patient(measured.assign_attrs(rate=rate))


def _warn_of_scales(parts: xr.Dataset, doubt: np.ndarray) -> None:
    numbers = parts["stimulation"].values
    loose = np.isfinite(doubt) & (doubt > LOOSE_SCALE)
    if loose.any():
        sizes = listed(f"{n} (±{d:.0%})" for n, d in zip(numbers[loose], doubt[loose], strict=True))
        warn(
            f"The scale of stimulations {sizes} is in doubt: their pulses are too few, or too "
            "noisy, to show their size. Their patterns over the contacts hold."
        )
    if np.isinf(doubt).any():
        warn(
            f"The scale of stimulations {listed(numbers[np.isinf(doubt)])} is in doubt: a lone "
            "pulse, or a stimulator that keeps step with the sampling, hides the pulse's shape. "
            "Their patterns hold, but their signs may rest on the noted anode."
        )


def _signed_scale(one: xr.Dataset) -> tuple[float, float]:
    """The size of one pulse of `source`, negative if its leading phase is; its relative error."""
    time, side = one["time"].values, anode_side(one["mixing"].values, one)
    train = (time >= float(one["train_start"])) & (time <= float(one["train_stop"]))
    source, pulse_rate = one["source"].values[train].astype(float), float(one["pulse_rate"])
    if not pulse_rate > 0 or not source.any():
        return np.nan, np.nan
    cycles, period = time[train] * pulse_rate, sampling_rate(one) / pulse_rate
    # Folded on the true period, the samples trace the pulse far more finely than the sampling.
    pulse, phase = np.divmod(cycles - pulse_phase(source, cycles) + 0.5, 1)
    order = np.argsort(phase)
    folded, gaps = source[order], np.diff(phase[order]) * period
    unflipped = folded * (-1) ** (pulse - pulse[0])[order]
    alternates = np.sum(np.diff(unflipped) ** 2) < np.sum(np.diff(folded) ** 2)
    folded = unflipped if alternates else folded
    # A spatial method's source keeps some background, which shows while it waits for a pulse.
    waiting = folded[(phase[order] > 0.05) & (phase[order] < 0.3)]
    floor = float(np.var(waiting)) * period if waiting.size else 0.0
    power = folded**2
    leading = np.sign(folded[np.argmax(power >= LEADING**2 * power.max())])
    if gaps.max(initial=0) > PHASE_GAP or not gaps.size:
        return float(np.sqrt(power.mean() * period)) * (side or leading), np.inf
    total = float(gaps @ (power[1:] + power[:-1]) / 2)
    energy = max(total - floor, total / 2)
    # Across each gap the power is only known to lie about between its two ends.
    unseen = np.linalg.norm(gaps * np.diff(power)) / 2
    doubt = np.hypot(np.hypot(unseen, floor / 2) / energy / 2, float(one["misfit"]) ** 2)
    return float(np.sqrt(energy) * ((alternates and side) or leading)), float(doubt)
