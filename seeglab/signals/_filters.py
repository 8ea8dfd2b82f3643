"""Filters that take the pulses out of each contact `(contact, time)`, for GEVD to contrast.

Their lengths are those of Hofmanis (2013), section 2.6.1, which are for sampling at 512 Hz.
At another `rate` they keep their duration.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, signal

from seeglab.signals import _modes

RATE = 512.0  # Hz; what the published lengths were chosen for
SSA_LAGS = 10
SG_HALF, SG_ORDER = 20, 5
FIR_HALF, FIR_CUTOFF = 20, 21.0  # samples; Hz
MEDIAN_LENGTH = 6
EMD_MODES = 2
TREND = 10.0  # times a contact's range; the published ±1.5 mV loses to the strongest artefacts


def scaled(length: int, rate: float, least: int = 2) -> int:
    """A published length in samples, for another sampling rate."""
    return max(round(length * rate / RATE), least)


def ssa(values: np.ndarray, rate: float) -> np.ndarray:
    """The first component of singular spectrum analysis, held to the slow waves by a trend."""
    lags, size = scaled(SSA_LAGS, rate), values.shape[1]
    overlap = signal.convolve(np.ones(size - lags + 1), np.ones(lags))
    smooth = np.empty_like(values)
    for index, trace in enumerate(values):
        trend = TREND * np.ptp(trace) * np.linspace(-1, 1, size)
        trajectory = np.ascontiguousarray(sliding_window_view(trace + trend, lags))
        first = np.linalg.eigh(trajectory.T @ trajectory)[1][:, -1]
        # The filter is linear once chosen, so the trend need not pass through it.
        smooth[index] = signal.convolve(signal.correlate(trace, first, "valid"), first) / overlap
    return smooth


def fir(values: np.ndarray, rate: float) -> np.ndarray:
    """A Hamming-windowed low-pass."""
    taps = signal.firwin(2 * scaled(FIR_HALF, rate) + 1, FIR_CUTOFF, fs=rate)
    return ndimage.convolve1d(values, taps)


def savitzky_golay(values: np.ndarray, rate: float) -> np.ndarray:
    """A sliding polynomial fit."""
    length = 2 * scaled(SG_HALF, rate, least=SG_ORDER) + 1
    return signal.savgol_filter(values, length, SG_ORDER, mode="mirror")


def median(values: np.ndarray, rate: float) -> np.ndarray:
    """A sliding median; of an even count, the mean of the middle two."""
    length = scaled(MEDIAN_LENGTH, rate, least=3)
    ranks = {(length - 1) // 2, length // 2}
    return np.array(
        [np.mean([ndimage.rank_filter(row, k, length) for k in ranks], axis=0) for row in values]
    )


def emd(values: np.ndarray, rate: float) -> np.ndarray:
    """What is left after the two fastest empirical modes."""
    return _modes.emd(values, EMD_MODES)[-1]
