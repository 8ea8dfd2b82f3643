"""Epochs around each stimulation."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

from seeglab._data import one_patient, provenance, stimulation_rows
from seeglab._errors import InputError, warn
from seeglab._progress import track
from seeglab.signals._single_pulses import Pulses, average, measure_pulses

LONGEST_TRAIN = 10.0  # s (Hofmanis 2013); assumed where a stimulation states no duration
BEFORE, AFTER = 2.0, 3.0  # s around a train; enough for the background, and the baseline's decay

#: What signals keep of their single pulses: each variable's dims, and its value for a train.
PULSE_FIELDS = {
    "mixing": (("contact",), np.nan),
    "mixing_error": (("contact",), np.nan),
    "saturated": (("contact",), False),
    "misfit": ((), np.nan),
    "scale_error": ((), np.nan),
}


def cut_stimulations(
    recording: xr.Dataset, before: float = BEFORE, after: float = AFTER, patient: str = "patient"
) -> xr.Dataset:
    """`voltage` `(patient, stimulation, contact, time)` in V, `before` and `after` s around trains.

    Time is zero at the sample nearest each onset. Shorter epochs, and whatever lies beyond the
    recording's ends, are NaN. Only these epochs are read from the file.

    The epoch of repeated single pulses is their average, each aligned on its own artefact; the
    coord `pulses` counts them, and is 0 for a train. Averaging blurs or cancels the artefact, so
    each pulse is measured on the way, and further variables hand that on to `separate`.
    """
    return next(cut_in_batches(recording, np.inf, before, after, patient))


def cut_in_batches(
    recording: xr.Dataset,
    most: float,
    before: float = BEFORE,
    after: float = AFTER,
    patient: str = "patient",
) -> Iterator[xr.Dataset]:
    """`cut_stimulations` in batches of at `most` so many samples, or else of one stimulation."""
    if not isinstance(recording, xr.Dataset) or "voltage" not in recording:
        raise InputError("Expected a recording with `voltage`, as `read_recording` gives.")
    if not (0 <= before < np.inf and 0 <= after < np.inf):
        raise InputError(f"before and after must be 0 s or more, not {before} and {after}.")
    recording = one_patient(recording).drop_vars("patient", errors="ignore")
    if not stimulation_rows(recording):
        recording = _detected(recording)
    rate, zero = sampling_rate(recording), float(recording["time"][0])
    rows = stimulation_rows(recording)
    labels = recording.drop_dims(["time", "mark", "pulse"], errors="ignore")
    labels = with_stimulations(xr.Dataset(coords=labels.coords))
    read = partial(read_samples, recording["voltage"].variable)

    def samples(times: list[float] | np.ndarray) -> np.ndarray:
        return np.rint((np.asarray(times) - zero) * rate).astype(int)

    noted = [samples(row.get("pulse_onset", [])) for row in rows]
    trains = np.array([not pulses.size for pulses in noted])
    onsets, durations = labels["onset"].values, labels["duration"].values
    free = np.array([(onsets[onsets > onset] - onset).min(initial=np.inf) for onset in onsets])
    durations = np.where(durations > 0, durations, np.minimum(free, LONGEST_TRAIN)) * trains
    durations = np.minimum(durations, recording.sizes["time"] / rate)
    lead, trails = round(before * rate), np.ceil((durations + after) * rate).astype(int)
    others = np.concatenate([*noted, samples(onsets[trains]), samples(onsets + durations)[trains]])
    shape = labels.sizes["contact"], lead + trails.max()
    size = int(np.clip(most / np.prod(shape), 1, len(rows)))
    attrs = provenance("cut", "V", before=before, after=after) | {"rate": rate}
    for first in range(0, len(rows), size):
        own = range(first, min(first + size, len(rows)))
        epochs = np.full((len(own), *shape), np.nan, np.float32)
        found: dict[int, Pulses] = {}
        counts = np.array([len(noted[index]) for index in own])
        for at, index in enumerate(track(own, "Cutting stimulations")):
            epoch, starts = epochs[at, :, : lead + trails[index]], noted[index]
            if trains[index]:
                start = samples(onsets[index])
                epoch[:] = read(start - lead, start + trails[index])
                continue
            one = labels.isel(stimulation=index)
            if pulses := measure_pulses(read, starts, one, rate):
                found[at], starts, counts[at] = pulses, pulses.starts, len(pulses.starts)
            if lost := len(noted[index]) - len(starts):
                warn(
                    f"{label(one)}: {lost} of {len(noted[index])} pulses do not show in the signal "
                    "near their noted times, and are left out of the average."
                )
            epoch[:] = average(read, starts, others, lead, trails[index], rate)
        signals = labels.isel(stimulation=slice(own.start, own.stop))
        signals["voltage"] = ("stimulation", "contact", "time"), epochs, {"units": "V"}
        signals = signals.assign_coords(
            time=(np.arange(shape[1]) - lead) / rate, pulses=("stimulation", counts)
        )
        if not trains.all():
            signals = _with_pulses(signals, found)
        yield signals.expand_dims(patient=[patient]).assign_attrs(attrs)


def _detected(recording: xr.Dataset) -> xr.Dataset:
    from seeglab.signals._detect import detect_stimulations  # it builds on this module

    recording = detect_stimulations(recording)
    if not recording.sizes.get("stimulation"):
        raise InputError(
            "The recording holds no stimulation: none is noted, and its signal shows no train. "
            "Give `events` a table."
        )
    warn(
        f"No stimulation is noted, so {recording.sizes['stimulation']} were detected in the "
        "signal. Their pairs are only likely, and their currents unknown."
    )
    return recording


def _with_pulses(signals: xr.Dataset, found: dict[int, Pulses]) -> xr.Dataset:
    for name, (own, unset) in PULSE_FIELDS.items():
        dims = ("stimulation", *own)
        values = np.full([signals.sizes[dim] for dim in dims], unset)
        for index, pulses in found.items():
            values[index] = getattr(pulses, name)
        signals[name] = dims, values
    # By this `separate` can tell whether `voltage` is still what was measured.
    check = signals["voltage"].reindex(time=[0.0]).isel(time=0, drop=True)
    return signals.assign(pulse_check=check.copy())


def read_samples(voltage: xr.Variable, first: int, last: int) -> np.ndarray:
    """Samples `first` to `last` `(contact, time)`, NaN beyond the ends."""
    values = np.full((voltage.sizes["contact"], last - first), np.nan, np.float32)
    start, stop = np.clip([first, last], 0, voltage.sizes["time"])
    if stop > start:
        read = voltage.isel(time=slice(start, stop)).transpose("contact", "time")
        values[:, start - first : stop - first] = read.values
    return values


def with_stimulations(data: xr.Dataset) -> xr.Dataset:
    """One patient's data, with a `stimulation` dim even where a single one was selected."""
    data = one_patient(data)
    if "stimulation" in data.dims or "stimulation" not in data.coords:
        return data
    scalars = [name for name, coord in data.coords.items() if not coord.dims]
    own = [name for name in scalars if name not in ("patient", "stimulation")]
    data = data.expand_dims("stimulation")
    return data.assign_coords({name: ("stimulation", data[name].values[None]) for name in own})


def label(one: xr.Dataset) -> str:
    """How a message names a stimulation."""
    return (
        f"Stimulation {one['stimulation'].item()} ({one['anode'].item()}-{one['cathode'].item()})"
    )


def sampling_rate(signals: xr.Dataset) -> float:
    """Hz, from the time coord, since attrs outlive a selection."""
    time = signals["time"].variable
    if time.size < 2:
        raise InputError("Expected signals with more than one sample.")
    return round((time.size - 1) / float(time[-1].values - time[0].values), 6)
