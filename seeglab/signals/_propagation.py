"""Propagation coefficients: how strongly each stimulation reaches each contact."""

import numpy as np
import xarray as xr

from seeglab import _names
from seeglab._data import provenance
from seeglab._errors import InputError, warn
from seeglab.signals._cut import sampling_rate
from seeglab.signals._pulses import pulse_phase
from seeglab.signals._separate import label, with_patient, with_stimulations

LEADING = 0.4  # of the peak; above a filter's pre-ringing, below a filtered pulse's first phase
PHASE_GAP = 0.35  # samples; a wider unsampled stretch of the cycle can hide a phase of the pulse
POOR_QUALITY = 0.7  # noise and misfit reach 30 % of the pattern

_NEEDED = ("source", "mixing", "mixing_error", "pulse_rate", "train_start", "train_stop", "misfit")


def propagation(parts: xr.Dataset) -> xr.Dataset:
    """`coefficient` and its standard `error` `(patient, stimulation, contact)`, and `quality`.

    A coefficient (Hofmanis 2013, section 5.3.1) is the root of the summed squares of one sampled
    pulse, in V, with the sign of the pulse's leading phase; NaN for contacts set aside. It equals
    the potential times a gain that depends only on the pulse's shape and the amplifier.
    `quality` `(patient, stimulation)` is 1 less the relative error that noise and misfit imply.
    """
    if not isinstance(parts, xr.Dataset) or not all(name in parts for name in _NEEDED):
        raise InputError("Expected the parts that `separate` gives.")
    parts = with_stimulations(parts[list(_NEEDED)]).compute()
    dims = ("stimulation", "contact")
    coefficient, error = np.full((2, *(parts.sizes[dim] for dim in dims)), np.nan)
    quality = np.zeros(len(coefficient))
    for index in np.flatnonzero(parts["mixing"].notnull().any("contact").values):
        one = parts.isel(stimulation=index)
        scale = _signed_scale(one)
        coefficient[index] = scale * one["mixing"].values
        error[index] = abs(scale) * one["mixing_error"].values
        noise = np.sqrt(np.nansum(error[index] ** 2) / np.nansum(coefficient[index] ** 2))
        quality[index] = max(1 - np.hypot(noise, float(one["misfit"])), 0)
        if quality[index] < POOR_QUALITY:
            warn(f"{label(one)} has poor coefficients: their quality is {quality[index]:.2f}.")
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
    return with_patient(measured.assign_attrs(rate=sampling_rate(parts)))


def _signed_scale(one: xr.Dataset) -> float:
    """The size of one pulse of `source`, negative if its leading phase is."""
    time = one["time"].values
    train = (time >= float(one["train_start"])) & (time <= float(one["train_stop"]))
    source, cycles = one["source"].values[train].astype(float), time[train] * float(one.pulse_rate)
    period = sampling_rate(one) / float(one["pulse_rate"])
    # Folded on the true period, the samples trace the pulse far more finely than the sampling.
    phase = (cycles - pulse_phase(source, cycles) + 0.5) % 1
    order = np.argsort(phase)
    folded = source[order]
    size = float(np.sqrt(np.trapezoid(folded**2, phase[order]) * period))
    leading = np.sign(folded[np.argmax(np.abs(folded) >= LEADING * np.abs(folded).max())])
    if np.diff(phase[order]).max() * period <= PHASE_GAP:
        return size * leading
    warn(
        f"{label(one)} keeps step with the sampling, which hides its pulse's shape. Its pattern "
        "holds, but its scale may differ from the others' and its sign rests on the noted anode."
    )
    return float(np.sqrt(np.mean(source**2) * period)) * (_anode_side(one) or leading)


def _anode_side(one: xr.Dataset) -> float:
    """+1 if `mixing` is higher on the anode's side of the shaft, -1 if lower, 0 if unknown."""
    (shaft, anode), (other, cathode) = (_names.split(one[e].item()) for e in ("anode", "cathode"))
    if shaft != other or anode is None or cathode is None:
        return 0.0
    mixing = one["mixing"].values - np.nanmedian(one["mixing"].values)
    vote = 0.0
    for name, value in zip(one["contact"].values.tolist(), np.nan_to_num(mixing), strict=True):
        on, number = _names.split(name)
        if on == shaft and number is not None:
            vote += value * np.sign(abs(number - cathode) - abs(number - anode))
    return float(np.sign(vote))
