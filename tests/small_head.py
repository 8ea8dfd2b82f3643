"""A simulated patient as raw files, like the demo's but coarse, and with three shafts."""

from seeglab import head_model
from seeglab._geometry import grid, make_volume
from seeglab._tissues import LABELS
from seeglab.simulate._anatomy import simulate_head
from seeglab.simulate._ct import simulate_ct
from seeglab.simulate._demo import AIMS, CONDUCTIVITY, DemoPatient, demo_stimulations
from seeglab.simulate._implant import implant_contacts, simulate_implant, simulate_plan
from seeglab.simulate._recording import simulate_recording
from seeglab.study._demo import _writers

SHAFTS = ("A'", "B'", "C'")  # the demo's first six trains are on these


def write_small_head(folder):
    """Write the files that `seeglab demo` would put in `demo/`."""
    coarse = (volume[::2, ::2, ::2] for volume in simulate_head())
    mri, tissues = (make_volume(*grid(volume)) for volume in coarse)
    tissues.attrs["labels"] = dict(LABELS)
    shafts = simulate_implant(tissues, {name: AIMS[name] for name in SHAFTS})
    contacts = implant_contacts(shafts, tissues.attrs["frame"])
    ct, ct_to_mri = simulate_ct(tissues, shafts, voxel=(1.0, 1.0, 1.2))
    trains = demo_stimulations().isel(stimulation=slice(6))
    volts = head_model(tissues, contacts, spacing=4.0).potentials(trains, CONDUCTIVITY)
    raw = mri, ct, simulate_plan(shafts), simulate_recording(volts), trains
    patient = DemoPatient(*raw, tissues, contacts, ct_to_mri, CONDUCTIVITY, volts)
    for name, write in _writers(patient).items():
        write(folder / name)
    return folder
