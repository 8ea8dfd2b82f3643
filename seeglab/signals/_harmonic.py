"""Pulse-locked harmonic regression.

The artefact is one waveform, periodic in continuous time, times one number for each contact.
Its harmonics, evaluated at the sampling instants, alias exactly as the artefact did.
"""

import numpy as np
from scipy import linalg

from seeglab.signals._baseline import fit_baseline
from seeglab.signals._epoch import SHORTEST_REST, Epoch, NoTrain, Split, whiten, whitener
from seeglab.signals._pulses import RATES, between_pulses, find_rate, find_train

BAND = 6.0  # sampling rates; no amplifier passes harmonics above this
MAX_HARMONICS = 250  # bounds the cost for slow trains and fast sampling
FEWEST_PULSES = 8
SHORTEST_TRAIN = 2.0  # s; what is trusted to hold pulses where no duration is noted
MAINS = (50.0, 60.0)  # Hz
MIN_PERIODIC = 0.5  # share of the strongest component's power that a train explains
MIN_CONTRAST = 2.0  # that component's power in a train over its power outside
REST_WEIGHT = 0.3  # against 1 for a whitened sample: it rules only where the data say little
RATE_STEPS = 6  # Gauss-Newton steps at most; two or three suffice
PHASE_PRECISION = 1e-4  # samples of drift over the train at which the rate is settled


def harmonic(epoch: Epoch) -> Split:
    """Split an epoch by generalized least squares on the harmonics of the estimated pulse rate."""
    time, rate = epoch.time, epoch.rate
    stated = epoch.duration if epoch.duration > 0 else SHORTEST_TRAIN
    train = slice(*np.searchsorted(time, [0, stated]).tolist())
    if epoch.frequency < RATES[0] or stated * RATES[1] < FEWEST_PULSES:
        raise NoTrain(f"single pulses and trains under {RATES[0]:g} Hz cannot be separated")
    voltage = epoch.voltage[epoch.usable]
    voltage = voltage - voltage.mean(axis=1, keepdims=True)
    taps = whitener(voltage[:, _rest(voltage, train, rate)])
    white = whiten(voltage, taps)
    white -= white.mean(axis=1, keepdims=True)
    rest = _rest(white, train, rate)
    noise = white[:, rest].std(axis=1) if rest.stop > rest.start else np.ones(len(white))
    noise = np.maximum(noise, 0.1 * np.median(noise) or 1.0)
    white /= noise[:, None]

    _check_length(train, rate, RATES[1])
    inside = white[:, train]
    strongest = linalg.eigh(inside @ inside.T, subset_by_index=[len(white) - 1] * 2)[1][:, 0]
    trace = strongest @ white
    pulse_rate = find_rate(trace[train], rate, epoch.frequency)
    for _ in range(3):
        _check_length(train, rate, pulse_rate)
        pulse_rate, waveform = _fit_waveform(trace, time, train, pulse_rate, taps)
        fitted, train = train, find_train(trace, whiten(waveform, taps), time * pulse_rate)
        if abs(train.start - fitted.start) + abs(train.stop - fitted.stop) < rate / pulse_rate:
            break
    _check_length(train, rate, pulse_rate)
    source = np.zeros_like(time)
    source[train] = waveform[train]
    model = whiten(source, taps)

    power, left = np.mean(trace[train] ** 2), np.mean((trace - model)[train] ** 2)
    quiet = _rest(trace[None], train, rate)
    floor = np.mean(trace[quiet] ** 2) if quiet.stop > quiet.start else 0.0
    if left > (1 - MIN_PERIODIC) * power or power < MIN_CONTRAST * floor:
        raise NoTrain("no train of pulses stands out of the signal near the noted time and rate")

    amplitude, error, residual = _amplitudes(white[:, train], model[train], time[train])
    background = white[:, quiet].var(axis=1) if floor else 0.0
    missed = max(np.sum(residual - background), 0) / np.sum(amplitude**2)
    mixing, mixing_error = np.zeros((2, len(epoch.voltage)))
    mixing[epoch.usable], mixing_error[epoch.usable] = amplitude * noise, error * noise
    artefact = np.outer(mixing, source)
    switches = _switches(time[train.start], time[train.stop - 1], epoch.duration, 1 / pulse_rate)
    baseline = fit_baseline(epoch.voltage - artefact, epoch.usable, time, switches)
    misfit = float(np.sqrt(missed / np.mean(model[train] ** 2)))
    return Split(artefact, baseline, source, mixing, mixing_error, train, pulse_rate, misfit)


def _check_length(train: slice, rate: float, pulse_rate: float) -> None:
    if (train.stop - train.start) * pulse_rate < FEWEST_PULSES * rate:
        raise NoTrain(f"the signal shows no train of {FEWEST_PULSES} pulses or more")


def _rest(values: np.ndarray, train: slice, rate: float) -> slice:
    """The quieter side of the train, since the other may hold a seizure or another train."""
    sides = slice(0, train.start), slice(train.stop, values.shape[1])
    spans = [side for side in sides if side.stop - side.start >= SHORTEST_REST * rate]
    return min(spans, key=lambda side: np.diff(values[:, side]).var(), default=slice(0, 0))


def _switches(first: float, last: float, duration: float, period: float) -> tuple[float, float]:
    """When the stimulator was switched: as noted where the pulses agree, else by the pulses."""
    on = 0.0 if abs(first) < 2 * period else first + period / 3
    return on, duration if abs(last - duration) < 2 * period else last


def _fit_waveform(
    trace: np.ndarray, time: np.ndarray, train: slice, pulse_rate: float, taps: np.ndarray
) -> tuple[float, np.ndarray]:
    """The refined rate, and the periodic waveform at every `time` that whitens to `trace`."""
    rate, target = 1 / (time[1] - time[0]), trace[train]
    time = time - time[train].mean()
    count = int(min(BAND * rate / pulse_rate, len(target) / 8, MAX_HARMONICS))
    orders = np.arange(1, count + 1)
    for _ in range(RATE_STEPS):
        # Whitening only scales and delays a sinusoid, so the basis needs no filtering.
        response = np.polyval(taps[::-1], np.exp(-2j * np.pi * orders * pulse_rate / rate))
        cycles = time[train] * pulse_rate
        waves = _waves(cycles, len(orders))
        # A harmonic that aliases to a few Hz would soak up the baseline and slow brain waves, were
        # the waveform not held near zero while it waits for the next pulse.
        resting = waves[between_pulses(target, cycles)]
        waves *= response
        design = waves.view(float)
        gram = design.T @ design + REST_WEIGHT * resting.view(float).T @ resting.view(float)
        # The ridge settles harmonics that alias onto each other or onto zero.
        gram[np.diag_indices_from(gram)] += np.trace(gram) / len(gram) * 1e-4
        lower = linalg.cholesky(gram, lower=True)
        scores = linalg.solve_triangular(lower, design.T @ target, lower=True)
        size = 2 * _harmonics_needed(scores, target)
        factor = lower[:size, :size], True
        design = design[:, :size]
        weights = linalg.cho_solve(factor, design.T @ target)
        spectrum = weights.view(complex).conj()
        slope = waves[:, : size // 2] @ (2j * np.pi * orders[: size // 2] * spectrum)
        slope = slope.real * time[train]
        slope -= design @ linalg.cho_solve(factor, design.T @ slope)
        step = slope @ (target - design @ weights) / (slope @ slope or 1.0)
        fitted, pulse_rate = pulse_rate, pulse_rate + step
        if abs(step) / fitted * len(target) < PHASE_PRECISION:
            break
        orders = orders[: size + 4]
    turn = np.exp(2j * np.pi * time * fitted)
    return float(fitted), np.polyval(np.append(spectrum[::-1], 0), turn).real


def _waves(cycles: np.ndarray, count: int) -> np.ndarray:
    """exp(2πi k cycles) for k from 1 to `count`, `(time, k)`."""
    return np.cumprod(np.tile(np.exp(2j * np.pi * cycles)[:, None], count), axis=1)


def _harmonics_needed(scores: np.ndarray, target: np.ndarray) -> int:
    """The count that minimizes Schwarz's criterion; `scores` are of the orthogonalized basis."""
    size, power = len(target), target @ target
    left = np.maximum(power - np.cumsum(scores**2)[1::2], 1e-12 * power)
    return int(np.argmin(size * np.log(left) + 2 * np.arange(len(left)) * np.log(size))) + 1


def _amplitudes(
    white: np.ndarray, model: np.ndarray, time: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each contact's multiple of `model`, its standard error, and the variance that is left.

    The mains and slow drifts are fitted alongside, so a train at the mains frequency is measured
    by its other harmonics.
    """
    mains = np.exp(2j * np.pi * np.outer(time, MAINS)).view(float)
    drifts = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(time)), 4)
    nuisance = linalg.orth(np.hstack([mains, drifts]))
    model = model - nuisance @ (nuisance.T @ model)
    amplitude = white @ model / (model @ model)
    residual = white - (white @ nuisance) @ nuisance.T - np.outer(amplitude, model)
    # One filter cannot whiten every contact, so the error weighs each one's own spectrum by the
    # model's.
    weights = np.abs(np.fft.rfft(model)) ** 2
    spread = np.abs(np.fft.rfft(residual)) ** 2 @ weights / (weights.sum() * len(time))
    return amplitude, np.sqrt(spread / (model @ model)), residual.var(axis=1)
