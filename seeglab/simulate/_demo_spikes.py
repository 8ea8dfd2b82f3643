"""The demo patient's second recording: spikes from a small patch, marked as by a reader."""

import numpy as np
import xarray as xr

from seeglab.forward._base import METRES_PER_MM, HeadModel
from seeglab.simulate import _amplifier
from seeglab.simulate._patch import cortical_patch
from seeglab.simulate._patch_spikes import patch_spikes
from seeglab.simulate._recording import background

CENTRE = (-55.0, -15.0, -8.0)  # mm; left lateral temporal cortex, between shafts A' and B'
AREA = 100.0  # mm²; small enough for one dipole to stand for it
DURATION = 50.0  # s; about three dozen spikes
JITTER = 0.004  # s; the SD of a mark about its spike's peak


def demo_spikes(
    model: HeadModel, tissues: xr.DataArray, conductivity: dict[str, float], seed: int
) -> xr.Dataset:
    """`voltage(contact, time)` in V with background, and `mark(spike)` in s; then the truth.

    That is `peak(spike)` in s, the patch's `area` in mm², its centroid `position(axis)` in mm and
    its net `moment(axis)` in A·m at the mean peak.
    """
    patch = cortical_patch(tissues, CENTRE, AREA)
    spikes = patch_spikes(model, patch, conductivity, duration=DURATION, seed=seed)
    random, voltage, peak = np.random.default_rng(seed), spikes["voltage"], spikes["peak"]
    voltage = voltage + background(len(voltage), voltage["time"].values, random)
    density = spikes["density"].sel(time=peak).mean()
    return xr.Dataset(
        {
            "voltage": voltage.assign_attrs(saturation=_amplifier.SATURATION),
            "mark": (peak + random.normal(0, JITTER, peak.size)).round(3).clip(0, DURATION),
            "peak": peak,
            "area": patch["area"].sum(),
            "position": patch["position"].weighted(patch["area"]).mean("dipole"),
            "moment": density * patch["normal"].dot(patch["area"]) * METRES_PER_MM**2,
        }
    )
