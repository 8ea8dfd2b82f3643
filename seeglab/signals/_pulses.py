"""A train's true rate, its extent, and where in its cycle the pulse lies."""

import numpy as np
from scipy import fft, ndimage, signal

from seeglab.signals._epoch import NoTrain

RATE_TOLERANCE = 0.03  # how far a stimulator may be from its noted rate
GUESS_TOLERANCE = 0.12  # the same for a guessed rate: over half a sample in a period of five
RATES = (5.0, 200.0)  # Hz; slower trains hold too few pulses to resolve an aliased waveform
COMB_BAND = 1.5  # sampling rates; the harmonics that the search for the rate adds up
WAITING = (0.1, 0.6)  # cycles before a pulse's centre, where the last pulse may have died away
PHASE_BINS = 24  # a few for each sample of a usual cycle
PADDING = 16  # spectrum bins for each that the train's length resolves


def find_rate(trace: np.ndarray, rate: float, noted: float) -> float:
    """The rate in Hz, near `noted`, whose aliased harmonics hold most of the trace's amplitude."""
    centre, tolerance = (noted, RATE_TOLERANCE) if noted > 0 else (0.0, GUESS_TOLERANCE)
    centre = centre or _guess_rate(trace, rate)
    size = fft.next_fast_len(PADDING * len(trace))
    # Amplitudes, not powers: one strong line, such as the mains, must not outvote the comb.
    spectrum = np.abs(fft.fft(trace, size))
    orders = np.arange(1, np.clip(COMB_BAND * rate / centre, 4, 60) + 1)
    step = 2 * rate / (size * orders[-1])
    candidates = np.arange(centre * (1 - tolerance), centre * (1 + tolerance), step)
    bins = np.rint(np.outer(candidates, orders) * size / rate).astype(int) % size
    best = spectrum[bins].sum(axis=1).argmax()
    # A fraction of the true rate fits as well, but then only every m-th harmonic holds anything.
    power = spectrum[bins[best]] ** 2
    multiples = [
        m for m in range(1, len(orders) // 2) if power[m - 1 :: m].sum() > 0.9 * power.sum()
    ]
    return float(candidates[best] * max(multiples, default=1))


def _guess_rate(trace: np.ndarray, rate: float) -> float:
    """From the first lag at which the trace's power repeats."""
    power = ndimage.gaussian_filter1d(trace**2, 1.0)
    power -= power.mean()
    likeness = signal.correlate(power, power)[len(power) - 1 :][: int(rate / RATES[0]) + 2]
    lags, _ = signal.find_peaks(likeness, height=0)
    if not lags.size:
        raise NoTrain("no rate is noted and the signal shows none")
    return rate / lags[likeness[lags] > 0.6 * likeness[lags].max()][0]


def pulse_phase(waveform: np.ndarray, cycles: np.ndarray) -> float:
    """The centre of the waveform's energy, as a fraction of its cycle."""
    return float(np.angle(np.sum(waveform**2 * np.exp(2j * np.pi * cycles))) / (2 * np.pi))


def between_pulses(trace: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    """A mask of the samples in the quieter half of the wait for each pulse."""
    wait = (pulse_phase(trace, cycles) - cycles) % 1
    waiting = (wait > WAITING[0]) & (wait < WAITING[1])
    bins = (wait * PHASE_BINS).astype(int)
    power = np.bincount(bins, trace**2)[bins] / np.bincount(bins)[bins]
    return waiting & (power <= np.median(power[waiting] if waiting.any() else power))


def find_train(trace: np.ndarray, waveform: np.ndarray, cycles: np.ndarray) -> slice:
    """The run of whole cycles over which taking away `waveform` lowers the trace's power most."""
    # A pulse's tail is longer than its front, so a cycle starts a third before its centre.
    pulse = np.floor(cycles - pulse_phase(waveform, cycles) + 1 / 3).astype(int)
    pulse -= pulse[0]
    gain = np.concatenate([[0], np.bincount(pulse, waveform * (2 * trace - waveform)).cumsum()])
    last = int((gain - np.minimum.accumulate(gain)).argmax())
    first = int(gain[: last + 1].argmin())
    return slice(*np.searchsorted(pulse, [first, last]).tolist())
