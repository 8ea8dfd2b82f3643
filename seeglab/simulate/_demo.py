"""The demo patient: a template brain with a simulated head, implant, CT and recordings."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from seeglab import _names
from seeglab._data import make_stimulations
from seeglab._geometry import Transform
from seeglab._progress import track
from seeglab.forward._model import head_model
from seeglab.simulate._anatomy import simulate_head
from seeglab.simulate._ct import simulate_ct
from seeglab.simulate._demo_spikes import demo_spikes
from seeglab.simulate._implant import Aim, implant_contacts, simulate_implant, simulate_plan
from seeglab.simulate._recording import simulate_recording

#: S/m. Grey keeps its literature value, since a fit holds it there and finds the others' ratios.
CONDUCTIVITY = {"scalp": 0.38, "skull": 0.013, "csf": 1.4, "grey": 0.33, "white": 0.2}

SPACING = 1.5  # mm; finer than the model that is fitted, so the fit does not meet its own errors

#: In the template's coordinates. A prime marks the left side.
AIMS: dict[str, Aim] = {
    "A'": ((-21, -4, -19), (-65, -6, -17), 12),  # amygdala
    "B'": ((-25, -23, -13), (-68, -27, -7), 12),  # hippocampus
    "C'": ((-20, -42, 14), (-66, -48, 20), 13),  # through the ventricle's atrium
    "G'": ((-4, 24, 22), (-52, 30, 28), 13),  # anterior cingulate
    "B": ((25, -19, -15), (68, -20, -12), 12),  # hippocampus
    "I": ((40, 4, -4), (34, 24, 52), 15),  # insula, from above
    "K": ((9, -6, 22), (62, -12, 28), 15),  # from the ventricle's body to the central operculum
    "P": ((4, -54, 32), (52, -62, 42), 13),  # precuneus
}

#: Each train's shaft, its anode (the cathode is the next contact), current in mA and rate in Hz.
TRAINS = [
    ("A'", 2, 1.0, 50),
    ("A'", 8, 1.5, 50),
    ("B'", 2, 1.0, 50),
    ("B'", 10, 2.0, 55),
    ("C'", 2, 1.5, 55),
    ("C'", 7, 1.0, 50),
    ("G'", 1, 1.5, 50),
    ("G'", 7, 1.0, 55),
    ("B", 1, 1.0, 55),
    ("B", 7, 1.5, 50),
    ("I", 2, 1.0, 50),
    ("I", 10, 2.0, 55),
    ("K", 3, 1.0, 50),
    ("K", 12, 1.5, 55),
    ("P", 1, 2.0, 50),
    ("P", 7, 1.0, 55),
]
FIRST_ONSET, INTERVAL, DURATION, PULSE_WIDTH = 4.0, 11.0, 4.0, 0.001  # s


@dataclass(frozen=True, eq=False)
class DemoPatient:
    """What a hospital would hand over, then the truth behind it (in the MRI's world)."""

    mri: xr.DataArray
    ct: xr.DataArray
    plan: xr.Dataset
    voltage: xr.DataArray  # (contact, time), V
    stimulations: xr.Dataset

    tissues: xr.DataArray
    contacts: xr.DataArray
    ct_to_mri: Transform
    conductivity: dict[str, float]
    potentials: xr.DataArray  # (stimulation, contact), V

    spikes: xr.Dataset | None = None  # the second recording, with its own truth


def demo_patient(*, seed: int = 0) -> DemoPatient:
    """Simulate the demo patient in memory. The same seed gives the same patient."""
    fields: dict[str, Any] = {}
    for made in track(_steps(seed), "Simulating the demo patient", total=5):
        fields |= made
    return DemoPatient(**fields)


def _steps(seed: int) -> Iterator[dict[str, Any]]:
    """The patient's fields, one long step at a time."""
    seeds = np.random.SeedSequence(seed).generate_state(6)
    head, bends, misses, scan, trace, firing = map(int, seeds)
    mri, tissues = simulate_head(seed=head)
    shafts = simulate_implant(tissues, AIMS, seed=bends)
    contacts = implant_contacts(shafts, tissues.attrs["frame"])
    plan = simulate_plan(shafts, seed=misses)
    yield {"mri": mri, "tissues": tissues, "contacts": contacts, "plan": plan}

    ct, ct_to_mri = simulate_ct(tissues, shafts, seed=scan)
    yield {"ct": ct, "ct_to_mri": ct_to_mri}

    stimulations = demo_stimulations()
    model = head_model(tissues, contacts, spacing=SPACING)
    volts = model.potentials(stimulations, CONDUCTIVITY)
    yield {"stimulations": stimulations, "potentials": volts, "conductivity": dict(CONDUCTIVITY)}

    yield {"voltage": simulate_recording(volts, seed=trace)}

    yield {"spikes": demo_spikes(model, tissues, CONDUCTIVITY, firing)}


def demo_stimulations() -> xr.Dataset:
    """The demo's trains, one after another."""
    return make_stimulations(
        {
            "onset": FIRST_ONSET + index * INTERVAL,
            "duration": DURATION,
            "frequency": rate,
            "pulse_width": PULSE_WIDTH,
            "current": milliamps / 1000,
            "anode": _names.join(shaft, anode),
            "cathode": _names.join(shaft, anode + 1),
        }
        for index, (shaft, anode, milliamps, rate) in enumerate(TRAINS)
    )
