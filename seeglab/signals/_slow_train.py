"""Trains whose pulses are too far apart for harmonics: each is fitted in its own short window.

What lies between the windows, evoked responses included, is not touched.
"""

import numpy as np
from scipy import linalg, ndimage, stats

from seeglab.signals._epoch import NoTrain
from seeglab.signals._pulses import best_run, find_comb, upright

LONG_PERIOD = 100.0  # samples; beyond it an aliased pulse needs over 250 harmonics
SPARSE = (40.0, 64)  # a period in samples, and the pulses it takes to resolve harmonics there
FEWEST_PULSES = 5  # fewer cannot be told from spikes by their rhythm
REACH = (8, 0.008)  # samples or s, whichever is longer, that a pulse rings either side of its peak
CONTRAST = 5.0  # a pulse's power over that of the highest background in as long a stretch
WEAKEST = 0.01  # of the usual pulse's power; the samples can all but miss a narrow pulse
ROUNDS = 40  # of re-estimation; the window's edges have settled by then


def is_slow(period: float, pulses: float) -> bool:
    """Whether a train of so many `pulses`, `period` samples apart, is fitted pulse by pulse."""
    return period > LONG_PERIOD or (period > SPARSE[0] and pulses < SPARSE[1])


def slow_source(
    trace: np.ndarray, train: slice, rate: float, centre: float, tolerance: float, taps: np.ndarray
) -> tuple[float, slice, np.ndarray]:
    """The pulse rate in Hz, the train's true extent, and the pulses that whiten to `trace`."""
    period, peaks = _locate(trace, train, rate, centre, tolerance)
    reach = int(min(max(REACH[0], REACH[1] * rate), period / 3))
    lags = np.arange(-reach, reach + len(taps))
    peaks = peaks[(peaks + lags[0] >= 0) & (peaks + lags[-1] < len(trace))]
    if len(peaks) < FEWEST_PULSES:
        raise NoTrain(f"the signal shows no train of {FEWEST_PULSES} pulses or more")
    windows = peaks[:, None] + lags
    train = slice(int(windows[0, 0]), int(windows[-1, -1]) + 1)
    between = np.ones(len(trace), bool)
    between[windows] = False
    noise = max(trace[train][between[train]].var(), 1e-12 * trace.var())
    source = np.zeros_like(trace)
    source[windows[:, : 2 * reach + 1]] = _unwhiten(trace[windows], taps, noise)
    return rate / _smoothest_period(source[train], period), train, source


def _locate(
    trace: np.ndarray, train: slice, rate: float, centre: float, tolerance: float
) -> tuple[float, np.ndarray]:
    """The period, and the sample nearest each pulse on that regular grid."""
    power = ndimage.gaussian_filter1d(trace**2, max(1.0, 0.0005 * rate))
    size = np.sqrt(power[train])
    period = rate / find_comb(size - size.mean(), rate, centre, tolerance).rate
    phase = (np.arange(train.start, train.stop) % period).astype(int)
    start, slack = float(np.bincount(phase, size).argmax()), round(3 + period / 100)

    def highest(near: np.ndarray) -> np.ndarray:
        around = np.rint(near).astype(int)[:, None] + np.arange(-slack, slack + 1)
        around = around.clip(0, len(power) - 1)
        return around[np.arange(len(around)), power[around].argmax(axis=1)]

    grid = np.arange(start, len(trace), period)
    noted = grid[(grid >= train.start - slack) & (grid < train.stop)]
    if len(noted) < 2:
        raise NoTrain("it is too short for a train")
    usual, floor = (np.quantile(power[highest(noted + s * period)], 0.6) for s in (0, -0.3))
    if usual <= CONTRAST * floor:
        raise NoTrain("no train of pulses stands out near the noted time and rate")
    peaks = highest(grid)
    peaks = peaks[best_run(np.where(power[peaks] > max(WEAKEST * usual, 3 * floor), 1.0, -0.9))]
    if len(peaks) < 2:
        return period, peaks
    period, start = stats.siegelslopes(peaks)
    return period, np.rint(start + period * np.arange(len(peaks))).astype(int)


def _unwhiten(white: np.ndarray, taps: np.ndarray, noise: float) -> np.ndarray:
    """The pulses `(pulse, lag)` behind whitened windows, shrunk at lags where none stands out.

    Each lag's prior variance is learnt from all pulses (sparse Bayesian learning; Tipping 2001).
    """
    design = linalg.convolution_matrix(taps, white.shape[1] - len(taps) + 1)
    gram, overlap = design.T @ design / noise, white @ design / noise
    prior = np.full(len(gram), white.var() * len(gram))
    for _ in range(ROUNDS):
        covariance = np.linalg.inv(gram + np.diag(1 / prior))
        pulses = overlap @ covariance
        known = np.maximum(1 - np.diag(covariance) / prior, 1e-9)
        prior = np.maximum(np.mean(pulses**2, axis=0) / known, 1e-6 * noise)
    return pulses


def _smoothest_period(source: np.ndarray, period: float) -> float:
    """The period, to a fraction of a sample over the train, on which the pulses fold into one."""
    samples = np.arange(len(source))
    source = upright(source, samples / period)
    samples = samples[source != 0]
    middle = samples[np.abs(source[samples]).argmax()] - period / 2

    def roughness(candidate: float) -> float:
        folded = source[samples][np.argsort((samples - middle) % candidate)]
        return float(np.sum(np.diff(folded) ** 2))

    candidates = period * (1 + np.linspace(-1.5, 1.5, 121) / len(source))
    scores = np.array([roughness(candidate) for candidate in candidates])
    return float(np.median(candidates[scores <= scores.min() * 1.001]))
