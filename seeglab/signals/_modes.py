"""Signals `(contact, time)` as `count` modes and a remainder, `(count + 1, contact, time)`."""

import numba
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, special, stats

SETTLED = 0.3  # the change between sifts, equation 2.14, below which a mode is done
MOST_SIFTS = 10  # bounds the cost; two or three are usual
IMD_SIFTS = 3  # as in figure 2.7 of Hofmanis (2013)
DIRECTIONS = 32  # at least; multivariate EMD needs more than there are contacts
MSSA_LAGS = 10  # samples, as in figure 2.13
MIRRORED = 2  # extrema reflected about each end, so that the envelopes do not swing there


def emd(values: np.ndarray, count: int) -> np.ndarray:
    """Empirical mode decomposition (Huang 1998) of each contact, fastest mode first."""
    each = [_sift(trace[:, None].copy(), np.ones((1, 1)), count)[..., 0] for trace in values]
    return np.stack(each, axis=1)


def memd(values: np.ndarray, count: int) -> np.ndarray:
    """Multivariate EMD (Rehman and Mandic 2010), along low-discrepancy directions."""
    # Unscrambled, such a sequence bunches up in as many dimensions as an implant has contacts.
    points = stats.qmc.Halton(len(values), seed=0).random(max(DIRECTIONS, len(values) + 1))
    return _sift(values.T.copy(), special.ndtri(points), count).transpose(0, 2, 1)


def imd(values: np.ndarray, count: int) -> np.ndarray:
    """Intrinsic mode decomposition (Lu 2007): straight lines through the median points, 2.28."""
    modes = np.zeros((count + 1, *values.shape))
    modes[-1] = values
    samples = np.arange(values.shape[1])
    for contact, left in enumerate(modes[-1]):
        for mode in modes[:-1, contact]:
            for sift in range(IMD_SIFTS):
                trace = mode if sift else left
                at = np.sort(np.concatenate([_peaks(trace), _peaks(-trace)]))
                if len(at) < 3:
                    break
                peak, share = trace[at], np.diff(at)[:-1] / (at[2:] - at[:-2])
                opposite = peak[:-2] + share * (peak[2:] - peak[:-2])
                mode[:] = trace - np.interp(samples, at[1:-1], (peak[1:-1] + opposite) / 2)
            left -= mode
    return modes


def mssa(values: np.ndarray, count: int) -> np.ndarray:
    """Multichannel singular spectrum analysis, strongest mode first."""
    windows = sliding_window_view(values, MSSA_LAGS, axis=1)
    trajectory = windows.transpose(0, 2, 1).reshape(len(values) * MSSA_LAGS, -1)
    size = len(trajectory)
    strongest = [max(size - count, 1), size - 1]
    patterns = linalg.eigh(trajectory @ trajectory.T, subset_by_index=strongest)[1].T[::-1]
    overlap = np.convolve(np.ones(windows.shape[1]), np.ones(MSSA_LAGS))
    modes = np.empty((len(patterns) + 1, *values.shape))
    for mode, pattern, course in zip(modes, patterns, patterns @ trajectory, strict=False):
        delayed = sliding_window_view(np.pad(course, MSSA_LAGS - 1), MSSA_LAGS)[:, ::-1]
        mode[:] = pattern.reshape(-1, MSSA_LAGS) @ delayed.T.copy() / overlap
    modes[-1] = values - modes[:-1].sum(axis=0)
    return modes


@numba.njit(cache=True)
def _sift(values: np.ndarray, directions: np.ndarray, count: int) -> np.ndarray:
    """Modes of `(time, contact)`, from envelopes through the extrema along each direction."""
    modes = np.zeros((count + 1, *values.shape))
    modes[count] = values
    for index in range(count):
        mode = modes[count].copy()
        for sift in range(MOST_SIFTS):
            mean, envelopes = np.zeros_like(mode), 0
            for trace in directions @ mode.T:
                upper, lower = _peaks(trace), _peaks(-trace)
                if len(upper) + len(lower) >= 3:
                    _add_spline(mean, mode, upper)
                    _add_spline(mean, mode, lower)
                    envelopes += 2
            if not envelopes:
                if not sift:
                    return modes
                break
            mean /= envelopes
            settled = np.sum(mean**2) < SETTLED * np.sum(mode**2)
            mode -= mean
            if settled:
                break
        modes[index] = mode
        modes[count] -= mode
    return modes


@numba.njit(cache=True)
def _peaks(trace: np.ndarray) -> np.ndarray:
    """Local maxima; of a flat top, its last sample."""
    found, count, rising = np.empty(len(trace), np.int64), 0, False
    for at in range(len(trace) - 1):
        if trace[at + 1] != trace[at]:
            found[count] = at
            count += rising and trace[at + 1] < trace[at]
            rising = trace[at + 1] > trace[at]
    return found[:count]


@numba.njit(cache=True, fastmath=True)
def _add_spline(total: np.ndarray, values: np.ndarray, at: np.ndarray) -> None:
    """Add to `total` the natural cubic spline through `values[at]`, mirrored at both ends."""
    size, width = values.shape
    first, last = at[:MIRRORED][::-1], at[-MIRRORED:][::-1]
    knots = np.concatenate((-first, at, 2 * (size - 1) - last))
    heights = values[np.concatenate((first, at, last))]
    steps = np.diff(knots)
    bend, ratio = np.zeros_like(heights), np.zeros(len(knots))
    for k in range(1, len(knots) - 1):
        before, after = 1 / steps[k - 1], 1 / steps[k]
        pivot = 1 / (2 * (steps[k - 1] + steps[k]) - steps[k - 1] * ratio[k - 1])
        ratio[k] = steps[k] * pivot
        for c in range(width):
            turn = (heights[k + 1, c] - heights[k, c]) * after
            turn -= (heights[k, c] - heights[k - 1, c]) * before
            bend[k, c] = (6 * turn - steps[k - 1] * bend[k - 1, c]) * pivot
    for k in range(len(knots) - 2, 0, -1):
        for c in range(width):
            bend[k, c] -= ratio[k] * bend[k + 1, c]
    for k in range(len(steps)):
        for t in range(max(knots[k], 0), min(knots[k + 1], size)):
            b = (t - knots[k]) / steps[k]
            a = 1 - b
            p, q = (a**3 - a) * steps[k] ** 2 / 6, (b**3 - b) * steps[k] ** 2 / 6
            for c in range(width):
                line = a * heights[k, c] + b * heights[k + 1, c]
                total[t, c] += line + p * bend[k, c] + q * bend[k + 1, c]
