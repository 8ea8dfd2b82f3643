"""Coupled neural populations: the model of Jansen and Rit (1995), joined as by Wendling (2000)."""

import numba
import numpy as np

from seeglab._progress import track

EXCITATION = 3.25  # mV; A, the height of an excitatory potential in normal cortex
INHIBITION = 22.0  # mV; B
FAST, SLOW, DELAY = 100.0, 50.0, 33.0  # per s; a, b and a_d
SYNAPSES = 135.0  # C
INPUT, INPUT_SPREAD = 90.0, 30.0  # pulses per s; the mean and SD of the afferent noise

RATE = 512  # Hz; of the Runge-Kutta steps, whatever the rate that is asked for
HOLD = 2  # steps for which one draw of the noise lasts; this sets its power
SETTLE = 2  # s dropped from the start

#: The share of the noise's variance that all populations have in common. Private noise averages
#: out as they grow in number, so with no share a large patch would never spike, or never stop.
SHARED = 0.95


def simulate_populations(
    count: int, seconds: int, excitation: float, coupling: float, seed: int
) -> np.ndarray:
    """The pyramidal cells' potential in mV `(population, time)`, at `RATE`.

    `coupling` is the total that a population receives, K times (`count` - 1). The shared noise
    has its own stream, so that a seed gives nearly the same spikes for any `count`.
    """
    shared, private = np.random.default_rng(seed).spawn(2)
    state, pieces = np.zeros((count, 8)), []
    for _ in track(range(SETTLE + seconds), "Simulating populations"):
        noise = np.sqrt(SHARED) * shared.standard_normal((RATE // HOLD, 1))
        noise = noise + np.sqrt(1 - SHARED) * private.standard_normal((RATE // HOLD, count))
        drive = np.repeat(INPUT + INPUT_SPREAD * noise, HOLD, axis=0)
        pieces.append(integrate(state, drive, float(excitation), float(coupling)))
    return np.concatenate(pieces[SETTLE:]).T


@numba.njit(cache=True)
def integrate(
    state: np.ndarray, drive: np.ndarray, excitation: float, coupling: float
) -> np.ndarray:
    """Advance `state` `(population, 8)` in place by one step for each row of `drive`.

    Returns the potential in mV `(step, population)` at the start of each step.
    """
    step, potential = 1 / RATE, np.empty(drive.shape)
    for n in range(len(drive)):
        potential[n] = state[:, 1] - state[:, 2]
        k1 = _slopes(state, drive[n], excitation, coupling)
        k2 = _slopes(state + step / 2 * k1, drive[n], excitation, coupling)
        k3 = _slopes(state + step / 2 * k2, drive[n], excitation, coupling)
        k4 = _slopes(state + step * k3, drive[n], excitation, coupling)
        state += step / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return potential


@numba.njit(cache=True)
def _slopes(state: np.ndarray, drive: np.ndarray, excitation: float, coupling: float) -> np.ndarray:
    """Columns: the interneurons' input, excitation, inhibition, the output; then their slopes."""
    count, sent = len(state), state[:, 3].sum()
    slopes = np.empty_like(state)
    for i in range(count):
        y = state[i]
        # A lone population stands for a patch in step with itself.
        others = (sent - y[3]) / (count - 1) if count > 1 else sent
        fired = _firing(y[1] - y[2])
        excited = drive[i] + coupling * others + 0.8 * SYNAPSES * _firing(SYNAPSES * y[0])
        inhibited = 0.25 * SYNAPSES * _firing(0.25 * SYNAPSES * y[0])
        inputs = (
            excitation * fired,
            excitation * excited,
            INHIBITION * inhibited,
            excitation * fired,
        )
        for k, speed in enumerate((FAST, FAST, SLOW, DELAY)):
            slopes[i, k] = y[k + 4]
            slopes[i, k + 4] = speed * (inputs[k] - 2 * y[k + 4] - speed * y[k])
    return slopes


@numba.njit(cache=True)
def _firing(potential: float) -> float:
    """Pulses per s at a mean potential in mV."""
    return float(5 / (1 + np.exp(0.56 * (6 - potential))))
