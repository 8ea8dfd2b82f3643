"""The rate of a train of pulses of which nothing is known."""

import numpy as np
from scipy import fft, signal

PADDING = 64  # spectrum bins for each that the train's length resolves
CANDIDATES = 16  # lines of the rectified trace that are tried as the rate
BINS_PER_SAMPLE, SAMPLES_PER_BIN = 4, 4  # how finely a cycle is divided, at most
DRIFT = 0.3  # samples over the whole trace; a rate this close is settled
PULSE = (8, 0.02)  # samples, or s if more, within which a pulse has rung out
PERIODIC = 0.5  # share of the trace's power that must repeat from cycle to cycle
AS_GOOD = 0.85  # of the best such share
ONE_LINE = 0.9  # share of power in one spectral line above which it is hum or a rhythm


def find_clock(
    trace: np.ndarray, rate: float, slowest: float, fastest: float
) -> tuple[float, bool] | None:
    """The pulse rate in Hz and whether the polarity alternates; None if it is no pulse train.

    The rectified trace has a line at the rate, but aliasing adds beats that may be stronger. Only
    at the true rate does the trace, folded onto one cycle, become a single waveform.
    """
    size = fft.next_fast_len(PADDING * len(trace))
    frequencies = fft.rfftfreq(size, 1 / rate)
    power = np.abs(fft.rfft(trace * signal.windows.hann(len(trace)), size)) ** 2
    line = np.abs(frequencies - frequencies[power.argmax()]) < 2 * rate / len(trace) + 1
    if power[line].sum() > ONE_LINE * power.sum():
        return None
    lines = np.abs(fft.rfft(np.abs(trace) - np.abs(trace).mean(), size))
    peaks = signal.find_peaks(lines, distance=4 * PADDING)[0]
    peaks = peaks[(frequencies[peaks] > slowest) & (frequencies[peaks] < fastest)]
    fits = [
        _refined(trace, peak / size, 1 / size)
        for peak in sorted(peaks, key=lambda peak: -lines[peak])[:CANDIDATES]
    ]
    fits = [fit for fit in fits if _brief(trace, fit[1], rate)]
    enough = max(PERIODIC, AS_GOOD * max(fits, default=[0])[0])
    return next(
        ((float(step * rate), flips) for share, step, flips in fits if share >= enough), None
    )


def _brief(trace: np.ndarray, step: float, rate: float) -> bool:
    """Whether the power comes in one short burst a cycle. That of a slow beat is spread out."""
    power = np.bincount((np.arange(len(trace)) % (1 / step)).astype(int), trace**2)
    span = min(max(PULSE[0], round(PULSE[1] * rate)), len(power))
    return bool(np.convolve(np.tile(power, 2), np.ones(span)).max() > AS_GOOD * power.sum())


def _refined(trace: np.ndarray, step: float, spread: float) -> tuple[float, float, bool]:
    """The best share, cycles a sample and alternation near `step`, to a fraction of a sample."""
    while True:
        best = max(
            (_repeating(trace, near, alternating), near, alternating)
            for near in step + spread * np.arange(-2, 3)
            for alternating in (False, True)
        )
        if spread * len(trace) / step < DRIFT:
            return best
        step, spread = best[1], spread / 3


def _repeating(trace: np.ndarray, step: float, alternating: bool) -> float:
    """The share of power that one waveform explains, beyond chance, at `step` cycles a sample."""
    count = max(int(min(BINS_PER_SAMPLE / step, len(trace) / SAMPLES_PER_BIN)), 1)
    cycle, phase = np.divmod((np.arange(len(trace)) * step * count).astype(int), count)
    signed = trace * (1 - 2 * (cycle % 2)) if alternating else trace
    held = np.bincount(phase)
    explained = np.sum(np.bincount(phase, signed) ** 2 / np.maximum(held, 1)) / (trace @ trace)
    chance = np.count_nonzero(held) / len(trace)
    return float((explained - chance) / (1 - chance))
