"""Spikes of coupled populations on a patch of cortex, as the contacts see them."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray as xr
from scipy import interpolate, signal, spatial

from seeglab._data import provenance
from seeglab._errors import InputError, warn
from seeglab.forward._base import HeadModel
from seeglab.inverse._patch_search import patch_gain
from seeglab.simulate._populations import RATE, simulate_populations

DENSITY = 525e-6  # A/m, the paper's 525 nA/mm: the moment per area at normal background's extremes
BACKGROUND = 1.0  # mV; those extremes, three SD of a population with normal parameters
SPIKE = 4.5  # mV of the patch's mean; background stays under 3.5, and a population peaks near 11
APART = 0.2  # s; peaks closer than this are one spike
RHYTHMIC = 2.0  # spikes per s; the model's own discharge starts at about this rate

#: Each argument's least and greatest value, and its unit. A spike's band ends near 50 Hz.
_RANGES = {
    "duration": (0.5, 3600, " s"),
    "rate": (100, 20_000, " Hz"),
    "excitation": (1, 10, " mV"),
    "coupling": (0, 2000, ""),
    "populations": (1, 10_000, ""),
    "seed": (0, 2**64, ""),
}
MOST_VALUES = 2e8  # of the result; 1.6 GB


def patch_spikes(
    model: HeadModel,
    patch: xr.Dataset,
    conductivity: Any = None,
    *,
    duration: float = 10.0,
    rate: float = 512.0,
    excitation: float = 3.5,
    coupling: float = 50.0,
    populations: int = 50,
    channels: Sequence[str] | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Simulate `duration` s of a `cortical_patch`'s activity (Cosandier-Rimélé et al. 2007).

    Returns `voltage(contact, time)` in V, with no noise added; each population's potential
    `activity(population, time)` in V; the patch's mean moment per area `density(time)` in A/m;
    the times `peak(spike)` in s; and `topography(contact)`, the mean voltage at those times (NaN,
    with a warning, if there is no spike).

    The patch is shared out among `populations` of Wendling et al. (2000), at most one a dipole.
    `excitation` is their A in mV: 3.25 gives background alone. `coupling` is the total that each
    receives, K times (`populations` - 1), so their number does not set the regime.
    """
    given: dict[str, Any] = {"duration": duration, "rate": rate, "excitation": excitation}
    given = _checked(given | {"coupling": coupling, "populations": populations, "seed": seed})
    gain = patch_gain(model, patch, conductivity, channels)
    owner = _owners(patch["position"].transpose("dipole", "axis").values, populations)
    members = np.equal.outer(owner, np.unique(owner)).astype(float)
    count = members.shape[1]
    if (count + len(gain)) * duration * max(rate, RATE) > MOST_VALUES:
        raise InputError("That is too large; give a shorter `duration` or fewer `populations`.")
    time = np.arange(round(duration * rate)) / rate
    steps = simulate_populations(count, int(duration) + 1, excitation, coupling, seed)
    millivolts = interpolate.make_interp_spline(np.arange(steps.shape[1]) / RATE, steps.T)(time).T
    # An amplifier passes no constant.
    density = DENSITY * (millivolts - np.median(millivolts)) / BACKGROUND
    voltage = gain.values @ members @ density
    share = patch["area"].values @ members / patch["area"].values.sum()
    peaks, _ = signal.find_peaks(
        share @ millivolts, height=SPIKE, prominence=2 * BACKGROUND, distance=APART * rate
    )
    if not len(peaks):
        warn("The patch gave no spike; raise `excitation`, `coupling` or `duration` for some.")
    elif len(peaks) > RHYTHMIC * duration + 2:
        warn(
            f"The patch discharges rhythmically ({len(peaks) / duration:.1f} peaks a second); "
            "lower `excitation` or `coupling` for sporadic spikes."
        )
    topography = voltage[:, peaks].mean(axis=1) if len(peaks) else np.full(len(gain), np.nan)
    given |= {"populations": count, "area": float(patch["area"].sum()), "model": model.method}
    given |= {"conductivity": gain.attrs["parameters"]["conductivity"]}
    return xr.Dataset(
        {
            "voltage": (("contact", "time"), voltage, {"units": "V"}),
            "activity": (("population", "time"), millivolts / 1000, {"units": "V"}),
            "density": ("time", share @ density, {"units": "A/m"}),
            "peak": ("spike", time[peaks], {"units": "s"}),
            "topography": ("contact", topography, {"units": "V"}),
        },
        coords={**gain["contact"].coords, "time": time},
        attrs=provenance("simulated patch", "V", **given),
    )


def _checked(given: dict[str, Any]) -> dict[str, Any]:
    """The same arguments, as plain numbers."""
    plain = {}
    for name, value in given.items():
        (low, high, unit), whole = _RANGES[name], name in ("populations", "seed")
        if not (isinstance(value, Integral if whole else Real) and low <= float(value) <= high):
            kind = "a whole number" if whole else "a number"
            raise InputError(f"`{name}` is {value!r}; expected {kind} from {low} to {high}{unit}.")
        plain[name] = int(given[name]) if whole else float(value)
    return plain


def _owners(positions: np.ndarray, count: int) -> np.ndarray:
    """Each dipole's population: the nearest of `count` places, spread as far apart as can be."""
    chosen, away = [0], np.full(len(positions), np.inf)
    for _ in range(min(count, len(positions)) - 1):
        away = np.minimum(away, np.linalg.norm(positions - positions[chosen[-1]], axis=1))
        chosen.append(int(away.argmax()))
    return np.asarray(spatial.KDTree(positions[chosen]).query(positions)[1])
