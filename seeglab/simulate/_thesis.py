"""The simulated shaft of Hofmanis (2013), section 2.5.1, on which separations are scored."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy import fft

from seeglab._data import make_stimulations, provenance
from seeglab._errors import InputError, choose
from seeglab.simulate import _amplifier
from seeglab.simulate._recording import BACKGROUND, BASELINE, KNEE, RATE_ERROR

CONTACTS, ANODE = 15, 10  # the chapter stimulates between the 10th and 11th of 15
PITCH = 3.5e-3  # m between contacts
CONDUCTIVITY = 0.33  # S/m
CURRENT = 0.5e-3  # A; saturates the pair and seldom its neighbours, as in the chapter's figures
REST = 5.0  # s before and after the train
EXPONENTS = (1.5, 2.5)  # of the background's 1/f power; usual for depth contacts
STATIONARY = 2.0  # s for which a source keeps one exponent


def _ramp(time: np.ndarray, duration: float) -> np.ndarray:
    """A steady charge, then a discharge in 1.5 s."""
    return np.clip(time / duration, 0, 1) * np.exp(-np.maximum(time - duration, 0) / 1.5)


def _diffusion(time: np.ndarray, duration: float) -> np.ndarray:
    """A Warburg element under a constant current: no exponential describes it."""
    on, off = np.sqrt(np.maximum([time, time - duration], 0) / duration)
    return on - off


def _ringing(time: np.ndarray, duration: float) -> np.ndarray:
    """An underdamped response, at 0.7 Hz, to each switch."""
    since = np.maximum([time, time - duration], 0)
    on, off = np.exp(-since / 0.8) * np.sin(2 * np.pi * 0.7 * since)
    return on - off


BASELINES: dict[str, Callable[[np.ndarray, float], np.ndarray]] = {
    "switching": _amplifier.switching_baseline,
    "ramp": _ramp,
    "diffusion": _diffusion,
    "ringing": _ringing,
    "none": lambda time, _: np.zeros_like(time),
}


def simulate_shaft(
    snr: float = 20.0,
    *,
    sources: int = 15,
    background: np.ndarray | None = None,
    baseline: str = "switching",
    frequency: float = 50.0,
    duration: float = 5.0,
    rate: float = 512.0,
    seed: int = 0,
) -> xr.Dataset:
    """One simulated train on 15 contacts, as `separate` takes it, with the truth beside it.

    `voltage`, `true_brain`, `true_artefact` and `true_baseline` are `(patient, stimulation,
    contact, time)` in V, with `potential` and `clipped` for each contact. White noise lies `snr` dB
    below the brain's mean power. The brain is a random mixture of `sources`, or the first rows and
    samples of `background` `(contact, time)` in V at `rate`.
    """
    form = choose(BASELINES, baseline, "baseline")
    random = np.random.default_rng(seed)
    time = np.arange(round((duration + 2 * REST) * rate)) / rate - REST
    pulse_rate = frequency * (1 + random.choice([-1, 1]) * random.uniform(*RATE_ERROR))
    along = (ANODE + 0.5 - np.arange(1, CONTACTS + 1)) * PITCH
    potential = CURRENT * PITCH * np.sign(along) / (4 * np.pi * CONDUCTIVITY * along**2)
    pulses = _amplifier.pulse_train(time, np.arange(0, duration, 1 / pulse_rate), rate)
    offset = BASELINE * potential * random.normal(1, 0.5, CONTACTS)
    if background is None:
        mixing = random.standard_normal((CONTACTS, sources)) * BACKGROUND / np.sqrt(sources)
        brain = mixing @ _sources(sources, time, rate, random)
    else:
        brain = np.asarray(background, float)[:CONTACTS, : len(time)]
        if brain.shape != (CONTACTS, len(time)):
            raise InputError(f"Expected a background of {CONTACTS} x {len(time)} or more.")
    truth = {
        "true_brain": brain - brain.mean(axis=1, keepdims=True),
        "true_artefact": np.outer(potential, pulses),
        "true_baseline": np.outer(offset, form(time, duration)),
    }
    noise = random.normal(0, truth["true_brain"].std() * 10 ** (-snr / 20), brain.shape)
    limit = np.full(CONTACTS, _amplifier.SATURATION)
    voltage = np.clip(sum(truth.values()) + noise, -limit[0], limit[0])
    train = {"onset": REST, "duration": duration, "frequency": frequency, "current": CURRENT}
    pair = {"anode": f"A{ANODE}", "cathode": f"A{ANODE + 1}"}
    variables = truth | {
        "voltage": voltage,
        "potential": potential,
        "clipped": (np.abs(voltage) >= limit[0]).any(axis=1),
    }
    dims = ("patient", "stimulation", "contact", "time")
    return xr.Dataset(
        {name: (dims[: 2 + values.ndim], values[None, None]) for name, values in variables.items()},
        coords=make_stimulations([train | pair]).coords,
        attrs=provenance("simulated", "V", snr=snr, baseline=baseline, seed=seed)
        | {"rate": rate, "pulse_rate": float(pulse_rate)},
    ).assign_coords(
        patient=["simulated"],
        contact=[f"A{number + 1}" for number in range(CONTACTS)],
        time=time,
        lower_limit=("contact", -limit),
        upper_limit=("contact", limit),
    )


def _sources(count: int, time: np.ndarray, rate: float, random: np.random.Generator) -> np.ndarray:
    """Independent 1/f noises of unit power whose exponent wanders, after Rankine (2007)."""
    frequencies = np.hypot(fft.rfftfreq(len(time), 1 / rate), KNEE)
    sources = np.zeros((count, len(time)))
    for centre in np.arange(time[0], time[-1] + STATIONARY, STATIONARY):
        shape = frequencies ** (-random.uniform(*EXPONENTS, (count, 1)) / 2)
        piece = fft.irfft(shape * fft.rfft(random.standard_normal(sources.shape)), len(time))
        fade = np.cos(np.pi / 2 * np.clip((time - centre) / STATIONARY, -1, 1))
        sources += fade * piece / piece.std(axis=1, keepdims=True)
    return sources
