"""Epochs around each stimulation."""

import numpy as np
import xarray as xr

from seeglab._data import one_patient, provenance
from seeglab._errors import InputError
from seeglab._progress import track

LONGEST_TRAIN = 10.0  # s (Hofmanis 2013); assumed where a stimulation states no duration


def cut_stimulations(
    recording: xr.Dataset, before: float = 2.0, after: float = 3.0, patient: str = "patient"
) -> xr.Dataset:
    """`voltage` `(patient, stimulation, contact, time)` in V, `before` and `after` s around trains.

    Time is zero at the sample nearest each onset. Shorter epochs, and whatever lies beyond the
    recording's ends, are NaN. Only these epochs are read from the file.
    """
    if not isinstance(recording, xr.Dataset) or "voltage" not in recording:
        raise InputError("Expected a recording with `voltage`, as `read_recording` gives.")
    if not (0 <= before < np.inf and 0 <= after < np.inf):
        raise InputError(f"before and after must be 0 s or more, not {before} and {after}.")
    recording = one_patient(recording).drop_vars("patient", errors="ignore")
    if not recording.sizes.get("stimulation"):
        raise InputError(
            "The recording holds no stimulation. If its notes name none, give `events` a table."
        )
    voltage, rate = recording["voltage"], sampling_rate(recording)
    onsets, durations = recording["onset"].values, recording["duration"].values
    free = np.array([(onsets[onsets > onset] - onset).min(initial=np.inf) for onset in onsets])
    durations = np.where(durations > 0, durations, np.minimum(free, LONGEST_TRAIN))
    lead, size = round(before * rate), voltage.sizes["time"]
    starts = np.rint((onsets - float(voltage["time"][0])) * rate).astype(int) - lead
    lengths = lead + np.ceil((np.minimum(durations, size / rate) + after) * rate).astype(int)
    epochs = np.full((len(starts), voltage.sizes["contact"], lengths.max()), np.nan, np.float32)
    for index in track(range(len(starts)), "Cutting stimulations"):
        start = starts[index]
        first, last = np.clip([start, start + lengths[index]], 0, size)
        read = voltage.variable.isel(time=slice(first, last)).transpose("contact", "time")
        epochs[index, :, first - start : last - start] = read.values
    time = (np.arange(lengths.max()) - lead) / rate
    return xr.Dataset(
        {"voltage": (("patient", "stimulation", "contact", "time"), epochs[None], {"units": "V"})},
        coords=recording.drop_dims("time").coords,
        attrs=provenance("cut", "V", before=before, after=after) | {"rate": rate},
    ).assign_coords(patient=[patient], time=time)


def sampling_rate(signals: xr.Dataset) -> float:
    """Hz, from the time coord, since attrs outlive a selection."""
    time = signals["time"].variable
    if time.size < 2:
        raise InputError("Expected signals with more than one sample.")
    return round((time.size - 1) / float(time[-1].values - time[0].values), 6)
