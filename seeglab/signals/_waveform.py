"""One periodic waveform, as harmonics that alias at the sampling instants just as it did."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from seeglab.signals._epoch import NoTrain, whiten
from seeglab.signals._pulses import Comb, between_pulses, find_train

BAND = 6.0  # sampling rates; no amplifier passes harmonics above this
MAX_HARMONICS = 250  # bounds the cost for slow trains and fast sampling
FEWEST_PULSES = 8  # fewer do not resolve an aliased waveform
REST_WEIGHT = 0.3  # against 1 for a whitened sample: it rules only where the data say little
RIDGE = 1e-5  # of a harmonic's mean weight in the fit
RATE_STEPS = 8  # Gauss-Newton steps at most; two or three usually suffice
PHASE_PRECISION = 1e-3  # samples of drift over the train at which the rate is settled


def periodic_source(
    trace: np.ndarray, time: np.ndarray, train: slice, comb: Comb, taps: np.ndarray
) -> tuple[Comb, slice, np.ndarray]:
    """The refined comb, the train's true extent, and the pulses that `taps` whiten to `trace`."""
    period = 1 / ((time[1] - time[0]) * comb.rate)
    _check_length(train, period)
    for _ in range(3):
        comb, waveform = _fit_waveform(trace, time, train, comb, taps)
        fitted, train = train, find_train(trace, whiten(waveform, taps), time * comb.rate)
        _check_length(train, period)
        if abs(train.start - fitted.start) + abs(train.stop - fitted.stop) < period:
            break
    source = np.zeros_like(time)
    source[train] = waveform[train]
    return comb, train, source


def _check_length(train: slice, period: float) -> None:
    if train.stop - train.start < FEWEST_PULSES * period:
        raise NoTrain(f"the signal shows no train of {FEWEST_PULSES} pulses or more")


def _fit_waveform(
    trace: np.ndarray, time: np.ndarray, train: slice, comb: Comb, taps: np.ndarray
) -> tuple[Comb, np.ndarray]:
    """The refined comb, and the periodic waveform at every `time` that whitens to `trace`."""
    rate, target = 1 / (time[1] - time[0]), trace[train]
    time = time - time[train].mean()
    pulse_rate, rest_weight = comb.rate, REST_WEIGHT
    count = min(BAND * rate / pulse_rate / comb.step, len(target) / 8, MAX_HARMONICS)
    orders = comb.orders(int(count))
    for _ in range(RATE_STEPS):
        # Whitening only scales and delays a sinusoid, so the basis needs no filtering.
        response = np.polyval(taps[::-1], np.exp(-2j * np.pi * orders * pulse_rate / rate))
        cycles = time[train] * pulse_rate
        waves = _waves(cycles, comb, len(orders))
        # A harmonic that aliases to a few Hz would soak up the baseline and slow brain waves, were
        # the waveform not held near zero while it waits for the next pulse.
        resting = waves[between_pulses(target, cycles)].view(float)
        waves *= response
        design = waves.view(float)
        gram = design.T @ design + rest_weight * (resting.T @ resting)
        # The ridge settles harmonics that alias onto each other or onto zero.
        gram[np.diag_indices_from(gram)] += np.trace(gram) / len(gram) * RIDGE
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
        left = target - design @ weights
        step = slope @ left / (slope @ slope or 1.0)
        # Fast trains and ringing filters leave no wait: the hold then gives way to the data.
        unrest = np.sum((resting[:, :size] @ weights) ** 2) / max(len(resting), 1)
        held, rest_weight = rest_weight, REST_WEIGHT / max(unrest / (left.var() or 1.0), 1)
        fitted, pulse_rate = pulse_rate, pulse_rate + step
        if abs(step) / fitted * len(target) < PHASE_PRECISION and rest_weight > held / 2:
            break
        orders = orders[: size + 4]
    turn = 2j * np.pi * time * fitted
    waveform = np.exp(turn * comb.first) * np.polyval(spectrum[::-1], np.exp(turn * comb.step))
    return replace(comb, rate=float(fitted)), waveform.real


def _waves(cycles: np.ndarray, comb: Comb, count: int) -> np.ndarray:
    """exp(2πi k cycles) for the comb's first `count` orders k, `(time, k)`."""
    waves = np.tile(np.exp(2j * np.pi * cycles * comb.step)[:, None], count)
    waves[:, 0] = np.exp(2j * np.pi * cycles * comb.first)
    return np.cumprod(waves, axis=1, out=waves)


def _harmonics_needed(scores: np.ndarray, target: np.ndarray) -> int:
    """The count that minimizes Schwarz's criterion; `scores` are of the orthogonalized basis."""
    size, power = len(target), target @ target
    left = np.maximum(power - np.cumsum(scores**2)[1::2], 1e-12 * power)
    return int(np.argmin(size * np.log(left) + 2 * np.arange(len(left)) * np.log(size))) + 1
