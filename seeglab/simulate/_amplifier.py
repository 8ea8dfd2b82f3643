"""The stimulator and the amplifier, after Hofmanis (2013), section 2.4."""

import numpy as np
from scipy import signal

SATURATION = 3.0e-3  # V; the range of that chapter's amplifier
PULSE_WIDTH = 0.5e-3  # s per phase, where a stimulation states none
HIGH_PASS = 0.15  # Hz; the input coupling of a clinical amplifier
LOW_PASS = 0.3  # of the sampling rate; second order, so too gentle to prevent aliasing
SWITCHING_TIME = 0.05  # s; how fast the switching offset builds up and drains
FINE_STEPS = 256  # per sample: the grid that stands for continuous time
RINGING = 12  # samples after which the low-pass filter's response is below a millionth


def pulse_train(
    time: np.ndarray, pulses: np.ndarray, rate: float, pulse_width: float = PULSE_WIDTH
) -> np.ndarray:
    """Unit biphasic pulses starting at `pulses` (s), low-pass filtered, then sampled at `time`.

    The pulses keep their own clock, so their harmonics above half the `rate` alias.
    """
    step = 1 / (rate * FINE_STEPS)
    lag = np.arange(0, 2 * pulse_width + RINGING / rate, step)
    low_pass = signal.butter(2, LOW_PASS * rate, fs=1 / step, output="sos")
    rise = signal.sosfilt(low_pass, np.ones_like(lag))
    edges = [np.interp(lag - n * pulse_width, lag, rise, left=0) for n in range(3)]
    response = edges[0] - 2 * edges[1] + edges[2]
    train = np.zeros(len(time))
    for pulse in pulses:
        near = slice(*np.searchsorted(time, [pulse, pulse + lag[-1]]))
        train[near] += np.interp(time[near] - pulse, lag, response)
    return train


def switching_baseline(time: np.ndarray, duration: float) -> np.ndarray:
    """A unit offset that is switched on from 0 to `duration` s, seen through the high-pass."""
    coupling = 1 / (2 * np.pi * HIGH_PASS)

    def switched(at: float) -> np.ndarray:
        since = np.maximum(time - at, 0)
        return np.exp(-since / coupling) - np.exp(-since / SWITCHING_TIME)

    return switched(0) - switched(duration)
