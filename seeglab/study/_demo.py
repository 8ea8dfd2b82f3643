"""The demo patient, written as the ordinary files that a hospital would hand over."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import xarray as xr

from seeglab._data import AXES
from seeglab._errors import InputError
from seeglab._progress import track
from seeglab.io._edf import write_edf
from seeglab.io._electrode_export import write_electrodes
from seeglab.io._files import PathLike, replacing
from seeglab.io._tables import write_table
from seeglab.io._volumes import write_volume
from seeglab.simulate._demo import DemoPatient, demo_patient


def write_demo(folder: PathLike) -> Path:
    """Write the simulated patient to `folder/demo`, whole or not at all, and return that path.

    An existing `demo` is never replaced.
    """
    target = Path(folder) / "demo"
    _require_free(target)
    try:
        with replacing(target) as unfinished:
            unfinished.mkdir()  # a folder that cannot be written fails before the long work
            for name, write in track(_writers(demo_patient()).items(), "Writing the demo patient"):
                write(unfinished / name)
            _require_free(target)
    except OSError as error:
        raise InputError(f"{target}: cannot be written ({error.strerror or error}).") from error
    return target


def _require_free(target: Path) -> None:
    if os.path.lexists(target):
        raise InputError(f"{target} already exists; move it away to have a new demo written.")


def _writers(patient: DemoPatient) -> dict[str, Callable[[Path], None]]:
    return {
        "T1.nii.gz": partial(write_volume, patient.mri),
        "ct.nii.gz": partial(write_volume, patient.ct),
        "plan.tsv": partial(_write_plan, patient.plan),
        "stimulations.edf": partial(
            write_edf, voltage=patient.voltage, notes=_notes(patient.stimulations)
        ),
        "truth/conductivity.tsv": partial(
            write_table, header=["tissue", "conductivity"], rows=patient.conductivity.items()
        ),
        "truth/electrodes.tsv": partial(write_electrodes, patient.contacts),
        "truth/tissues.nii.gz": partial(write_volume, patient.tissues),
    } | ({} if patient.spikes is None else _spike_writers(patient.spikes))


def _spike_writers(spikes: xr.Dataset) -> dict[str, Callable[[Path], None]]:
    marks = [(mark, 0.0, "Spike") for mark in spikes["mark"].values.tolist()]
    source = [*spikes["position"].values.round(2), spikes["area"].values.round(1)]
    return {
        "spikes.edf": partial(write_edf, voltage=spikes["voltage"], notes=marks),
        "truth/spike_source.tsv": partial(
            write_table,
            header=[*AXES, "area", *(f"moment_{axis}" for axis in AXES)],
            rows=[[float(value) for value in (*source, *spikes["moment"].values)]],
        ),
        "truth/spike_peaks.tsv": partial(
            write_table, header=["onset"], rows=spikes["peak"].values[:, None].tolist()
        ),
    }


def _write_plan(plan: xr.Dataset, path: Path) -> None:
    columns = {name: plan[name].values.tolist() for name in ("shaft", "contacts")}
    for end in ("target", "entry"):
        columns |= {f"{end}_{a}": plan[end].sel(axis=a).values.round(1).tolist() for a in AXES}
    write_table(path, list(columns), zip(*columns.values(), strict=True))


def _notes(stimulations: xr.Dataset) -> list[tuple[float, float, str]]:
    """Each train as a technician would note it."""
    return [
        (
            train.onset,
            train.duration,
            f"Stim {train.anode}-{train.cathode} {1e3 * train.current:g}mA "
            f"{train.frequency:g}Hz {1e6 * train.pulse_width:g}us",
        )
        for train in stimulations.reset_coords().to_dataframe().itertuples()
    ]
