"""Propagation coefficients: how strongly each stimulation reaches each contact."""

import numpy as np
import xarray as xr
from scipy import ndimage

from seeglab._data import provenance
from seeglab._errors import InputError, listed, warn
from seeglab.signals._contacts import anode_side
from seeglab.signals._cut import label, sampling_rate, with_stimulations
from seeglab.signals._pulse_window import LEADING
from seeglab.signals._pulses import pulse_phase, upright
from seeglab.signals._separate import with_patient

PHASE_GAP = 0.35  # samples; a wider unsampled stretch of the cycle can hide a phase of the pulse
LOOSE_SCALE = 0.03  # relative; about the error of a good head model, so a fit would feel more
POOR_QUALITY = 0.7  # noise and misfit reach 30 % of the pattern

KINK = 8  # the rule's divisor is 24 for a parabola, but a pulse has corners
CORE = 1.0  # samples from a pulse's centre within which a method may have missed all of it
FAINT = 0.1  # of the peak; below it, what a method missed is mostly background
DRIFT = 9.0  # samples over a train, times noise over peak per √pulse; 2 is usual in simulation
SLOW_WAVES = 0.02  # s; the background's mean over this long is no part of a pulse

_NEEDED = {"voltage", "baseline", "source", "mixing", "mixing_error", "misfit", "scale_error"}
_NEEDED |= {"pulse_rate", "train_start", "train_stop"}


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
    parts = with_stimulations(parts[sorted(_NEEDED)])
    dims = ("stimulation", "contact")
    coefficient, error = np.full((2, *(parts.sizes[dim] for dim in dims)), np.nan)
    quality, doubt = np.zeros(len(coefficient)), np.full(len(coefficient), np.nan)
    for index in np.flatnonzero(parts["mixing"].notnull().any("contact").values):
        one = parts.isel(stimulation=index).compute()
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
    rate = sampling_rate(one)
    cycles, period = time[train] * pulse_rate, rate / pulse_rate
    turned = upright(source, cycles)
    # Folded on the true period, the samples trace the pulse far more finely than the sampling.
    phase = (cycles - pulse_phase(source, cycles) + 0.5) % 1 * period
    order = np.argsort(phase)
    phase, folded = phase[order], turned[order]
    leading = np.sign(folded[np.argmax(np.abs(folded) >= LEADING * np.abs(folded).max())])
    # Every method smooths the pulse a little, so what it missed is put back to size it.
    used = np.isfinite(one["mixing"].values)
    mixing = one["mixing"].values[used]
    signals = (one["voltage"] - one["baseline"]).transpose("contact", "time").values[used]
    missed = mixing @ signals[:, train] / (mixing @ mixing) - source
    missed -= ndimage.gaussian_filter1d(missed, SLOW_WAVES * rate)
    missed = (missed * np.where(turned == source, 1, -1))[order]
    near = (np.abs(phase - period / 2) < CORE) | (np.abs(folded) > FAINT * np.abs(folded).max())
    background = float(np.mean(missed[~near] ** 2)) if not near.all() else 0.0
    power = folded * (folded + 2 * missed) + near * (missed**2 - background)
    gaps = np.diff(phase)
    energy = _area(power, phase)
    if gaps.max(initial=0) > PHASE_GAP or energy <= 0:
        return float(np.sqrt(np.mean(source**2) * period)) * (side or leading), np.inf
    # The trapezoid rule errs by the bend of the power across each gap, which its neighbours show.
    beyond = np.interp([phase[:-1] - gaps, phase[1:] + gaps], phase, power).sum(axis=0)
    unseen = np.linalg.norm(gaps * (beyond - power[1:] - power[:-1])) / KINK
    noise = np.linalg.norm(gaps * folded[1:]) * 2 * np.sqrt(background)
    # Where the samples bunch in the cycle, the least error in the rate stretches the bunches.
    drift = DRIFT * np.sqrt(background / np.ptp(cycles)) / np.abs(folded).max()
    slip = drift * (order / len(order) - 0.5)
    stretched = max(abs(_area(power, phase + way * slip) - energy) for way in (-1, 1))
    doubt = np.linalg.norm([unseen, noise, stretched]) / energy / 2
    alternates = not np.array_equal(turned, source)
    sign = side if alternates and side else leading
    return float(np.sqrt(energy) * sign), float(doubt)


def _area(power: np.ndarray, phase: np.ndarray) -> float:
    order = np.argsort(phase)
    return float(np.trapezoid(power[order], phase[order]))
