"""Pulse-locked harmonic regression.

The artefact is one waveform, periodic in continuous time, times one number for each contact.
Its harmonics, evaluated at the sampling instants, alias exactly as the artefact did.
"""

import numpy as np
from scipy import fft, linalg, ndimage, signal

from seeglab.signals._baseline import fit_baseline
from seeglab.signals._drift import follow_drift
from seeglab.signals._epoch import SHORTEST_REST, Epoch, NoTrain, Split, whiten, whitener
from seeglab.signals._pulses import GUESS_TOLERANCE, RATE_TOLERANCE, RATES, find_comb, guess_rate
from seeglab.signals._slow_train import is_slow, slow_source
from seeglab.signals._waveform import periodic_source

SHORTEST_TRAIN = 2.0  # s; what is trusted to hold pulses where no duration is noted
TRUSTED_PULSES = 6  # the same for a slow train
FEWEST_SAMPLES = 32  # in a train; fewer give no spectrum to search
MAINS = (50.0, 60.0)  # Hz
MAINS_ORDERS = 7  # mains harmonics above this are negligible
MAINS_CONTRAST = 4.0  # a mains line's power over that of the 10 Hz around it
MIN_PERIODIC = 0.5  # share of the strongest component's power that a train explains
MIN_CONTRAST = 2.0  # that component's power in a train over its power outside
NOISE_BAND = 6.0  # Hz around each harmonic, from which its noise is judged


def harmonic(epoch: Epoch) -> Split:
    """Split an epoch by generalized least squares on the harmonics of the estimated pulse rate."""
    time, rate, noted = epoch.time, epoch.rate, epoch.frequency
    trusted = max(SHORTEST_TRAIN, TRUSTED_PULSES / noted if noted > 0 else 0)
    stated = epoch.duration if epoch.duration > 0 else trusted
    train = slice(*np.searchsorted(time, [0, stated]).tolist())
    if noted < RATES[0] or train.stop - train.start < FEWEST_SAMPLES:
        raise NoTrain("it is too slow or too short for a train")
    voltage = epoch.voltage[epoch.usable]
    voltage = voltage - voltage.mean(axis=1, keepdims=True)
    taps = whitener(voltage[:, _rest(voltage, train, rate)])
    white = whiten(voltage, taps)
    white -= white.mean(axis=1, keepdims=True)
    rest = _rest(white, train, rate)
    noise = white[:, rest].std(axis=1) if rest.stop > rest.start else np.ones(len(white))
    noise = np.maximum(noise, 0.1 * np.median(noise) or 1.0)
    white /= noise[:, None]

    trace = _strongest(white[:, train], white[:, rest]) @ white
    centre = noted if noted > 0 else guess_rate(trace[train], rate)
    tolerance = RATE_TOLERANCE if noted > 0 else GUESS_TOLERANCE
    if is_slow(rate / centre, stated * centre):
        pulse_rate, train, source = slow_source(trace, train, rate, centre, tolerance, taps)
        lines = np.empty(0)
    else:
        comb = find_comb(trace[train], rate, centre, tolerance)
        comb, train, source = periodic_source(trace, time, train, comb, taps)
        pulse_rate = comb.rate
        lines = pulse_rate * comb.orders(int(2 * rate / pulse_rate / comb.step) + 4)
    model = whiten(source, taps)
    quiet = _rest(trace[None], train, rate)
    if lines.size:
        power, left = np.mean(trace[train] ** 2), np.mean((trace - model)[train] ** 2)
        floor = np.mean(trace[quiet] ** 2) if quiet.stop > quiet.start else 0.0
        if left > (1 - MIN_PERIODIC) * power or power < MIN_CONTRAST * floor:
            raise NoTrain("no train of pulses stands out near the noted time and rate")

    mains = _mains(white[:, quiet], rate)
    amplitude, error, residual = _amplitudes(white[:, train], model[train], time[train], mains)
    mixing, mixing_error = np.zeros((2, len(epoch.voltage)))
    mixing[epoch.usable], mixing_error[epoch.usable] = amplitude * noise, error * noise
    artefact = np.outer(mixing, source)
    drift = follow_drift(residual, amplitude, model[train], lines, rate, taps)
    artefact[epoch.usable, train] += drift * noise[:, None]
    if lines.size:
        background = white[:, quiet].var(axis=1) if quiet.stop > quiet.start else 0.0
    else:
        background = residual[:, model[train] == 0].var(axis=1)
    # A seizure adds power too, but a contact cannot keep more of the artefact than it received.
    received = amplitude**2 * np.mean(model[train] ** 2)
    missed = np.minimum(residual.var(axis=1) - background, received).sum()
    misfit = float(np.sqrt(max(missed, 0) / received.sum()))
    switches = _switches(time[train.start], time[train.stop - 1], epoch.duration, 1 / pulse_rate)
    baseline = fit_baseline(epoch.voltage - artefact, epoch.usable, time, switches, mixing)
    return Split(artefact, baseline, source, mixing, mixing_error, train, pulse_rate, misfit)


def _strongest(inside: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """The spatial filter that passes the train's strongest pattern with the least background."""
    size = len(inside)
    pattern = linalg.eigh(inside @ inside.T, subset_by_index=[size - 1] * 2)[1][:, 0]
    if not rest.size:
        return pattern
    # Loading the diagonal keeps the filter sound where the rest is short for so many contacts.
    covariance = rest @ rest.T / rest.shape[1] + np.eye(size) * (0.05 + size / rest.shape[1])
    weights = linalg.solve(covariance, pattern, assume_a="pos")
    return weights / (weights @ pattern)


def _rest(values: np.ndarray, train: slice, rate: float) -> slice:
    """The quieter side of the train, since the other may hold a seizure or another train."""
    sides = slice(0, train.start), slice(train.stop, values.shape[1])
    spans = [side for side in sides if side.stop - side.start >= SHORTEST_REST * rate]
    return min(spans, key=lambda side: np.diff(values[:, side]).var(), default=slice(0, 0))


def _switches(first: float, last: float, duration: float, period: float) -> tuple[float, float]:
    """When the stimulator was switched: as noted where the pulses agree, else by the pulses."""
    on = 0.0 if abs(first) < 2 * period else first + period / 3
    return on, duration if abs(last - duration) < 2 * period else last


def _mains(rest: np.ndarray, rate: float) -> np.ndarray:
    """The frequencies in Hz of the mains, and of those of its harmonics that show in the `rest`."""
    if not rest.size:
        return np.array(MAINS)
    frequency, power = signal.periodogram(rest[:, : round(4 * rate)], rate, "hann")
    power, lines = power.mean(axis=0), list(MAINS)
    for line in np.unique(np.outer(MAINS, np.arange(2, MAINS_ORDERS + 1))):
        away = np.abs(frequency - line)
        if line < rate / 2 and power[away.argmin()] > MAINS_CONTRAST * np.median(power[away < 5]):
            lines.append(line)
    return np.array(lines)


def _amplitudes(
    white: np.ndarray, model: np.ndarray, time: np.ndarray, mains: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each contact's multiple of `model`, its standard error, and what is left `(contact, time)`.

    The `mains` and slow drifts are fitted alongside, so a train at the mains frequency is measured
    by its other harmonics.
    """
    drifts = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(time)), 4)
    hum = np.exp(2j * np.pi * np.outer(time, mains)).view(float)
    # The ramp lets the mains be a little off its own nominal frequency.
    nuisance = linalg.orth(np.hstack([hum, hum * drifts[:, [1]], drifts]))
    model = model - nuisance @ (nuisance.T @ model)
    amplitude = white @ model / (model @ model)
    residual = white - (white @ nuisance) @ nuisance.T - np.outer(amplitude, model)
    # One filter cannot whiten every contact, so the error weighs each one's own spectrum by the
    # model's. The fit has emptied the harmonics themselves, so their surroundings speak for them.
    size = fft.next_fast_len(len(time), real=True)
    width = max(round(NOISE_BAND * size * (time[1] - time[0])), 1) | 1
    weights = ndimage.uniform_filter1d(np.abs(fft.rfft(model, size)) ** 2, width).clip(0)
    spread = np.abs(fft.rfft(residual, size)) ** 2 @ weights / (weights.sum() * len(time))
    return amplitude, np.sqrt(spread / (model @ model)), residual
