"""The slow offset that switching the stimulator on and off leaves (Hofmanis 2013, 2.4.2)."""

import itertools

import numpy as np
from scipy import optimize

from seeglab.signals._epoch import whiten, whitener

FIT_RATE = 64.0  # Hz; the offset is slow, so it is fitted to block means
DECAY = (0.1, 10.0)  # s; amplifiers' high-pass filters, from 1.6 Hz to 0.016 Hz
RISE = (0.001, 0.09)  # s; from within a sample to just under the fastest decay
EVIDENCE = 12.0  # χ² with 2 degrees of freedom; background passes it once in 400 contacts


def fit_baseline(
    voltage: np.ndarray, usable: np.ndarray, time: np.ndarray, switches: tuple[float, float]
) -> np.ndarray:
    """The baseline `(contact, time)` of signals whose pulses have been removed.

    At each of the two `switches` (s) an offset rises and decays, with time constants that all
    contacts share. A contact's amplitudes shrink to zero unless they stand out of its background.
    """
    block = max(round(1 / (FIT_RATE * (time[1] - time[0]))), 1)

    def means(values: np.ndarray) -> np.ndarray:
        whole = values[:, : len(time) // block * block]
        return whole.reshape(len(values), -1, block).mean(axis=2)

    def shapes(log_times: np.ndarray) -> np.ndarray:
        since = np.maximum(time - np.array(switches)[:, None], 0)
        decay, rise = np.exp(log_times)
        return np.exp(-since / decay) - np.exp(-since / rise)

    slow = means(voltage[usable])
    taps = whitener(slow[:, : np.searchsorted(time, switches[0]) // block], order=3)
    white = _centred(slow, taps)
    power = np.sum(white**2, axis=1)

    def unexplained(log_times: np.ndarray) -> np.ndarray:
        design = _centred(means(shapes(log_times)), taps)
        overlap = white @ design.T
        explained = np.sum(overlap @ np.linalg.pinv(design @ design.T) * overlap, axis=1)
        return np.clip(1 - explained / np.maximum(power, np.finfo(float).tiny), 1e-12, 1)

    def cost(log_times: np.ndarray) -> float:
        return float(np.log(unexplained(log_times)).sum())

    bounds = np.log([DECAY, RISE])
    starts = np.array(list(itertools.product(*(np.linspace(a, b, 5)[1:-1] for a, b in bounds))))
    options = {"xatol": 0.01, "fatol": 0.01}
    best = optimize.minimize(
        cost, min(starts, key=cost), method="Nelder-Mead", bounds=bounds, options=options
    ).x
    amplitudes = white @ np.linalg.pinv(_centred(means(shapes(best)), taps))
    evidence = white.shape[1] * (1 / unexplained(best) - 1)
    amplitudes *= (1 - (EVIDENCE / np.maximum(evidence, EVIDENCE)) ** 2)[:, None]
    baseline = np.zeros_like(voltage)
    baseline[usable] = amplitudes @ shapes(best)
    return baseline


def _centred(values: np.ndarray, taps: np.ndarray) -> np.ndarray:
    white = whiten(values, taps)[:, len(taps) :]
    return white - white.mean(axis=1, keepdims=True)
