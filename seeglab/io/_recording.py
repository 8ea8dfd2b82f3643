"""A recording of any format as contacts, volts, stimulations and marks."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from seeglab import _names
from seeglab._data import make_stimulations, provenance, stimulation_rows
from seeglab._errors import InputError, listed, warn
from seeglab._spike_marks import spike_names
from seeglab.io._brainvision import open_brainvision
from seeglab.io._channels import VOLTS, Contact, described, usable_contacts
from seeglab.io._edf import open_edf
from seeglab.io._events import read_marks, read_stimulations
from seeglab.io._files import PathLike, existing
from seeglab.io._limits import within
from seeglab.io._micromed import open_micromed
from seeglab.io._notes import stimulations_in
from seeglab.io._raw import open_raw
from seeglab.io._sidecars import companion, companions, metadata
from seeglab.io._source import Note, Source, lazy_voltage, without_filling
from seeglab.io._tables import read_table

if TYPE_CHECKING:
    from mne.io import BaseRaw

#: File ending to reader.
READERS: dict[str, Callable[[Path], Source]] = {
    ".edf": open_edf,
    ".bdf": open_edf,
    ".trc": open_micromed,
    ".vhdr": open_brainvision,
}

RATE_SLACK = 1e-3  # relative; BrainVision rounds the interval between samples
LENGTH_SLACK = 1.0  # s; a sidecar's duration is often rounded
DAY = 86_400  # s

_SITE_COLUMN = re.compile(r"site|anode|contacts|pair|electrodes")


def read_recording(
    path: "PathLike | BaseRaw",
    events: PathLike | xr.Dataset | None = None,
    *,
    channels: PathLike | None = None,
    pattern: str | None = None,
    unit: str | None = None,
    rate: float | None = None,
) -> xr.Dataset:
    """Open a recording: `voltage` `(contact, time)` in V, read lazily, and its stimulations.

    `path` is a TRC, EDF, BDF or BrainVision file, or an `mne.io.Raw`. `events`, a BIDS table or
    its stimulations, overrides the file's own notes, and `channels` is a BIDS `channels.tsv`; a
    BIDS-named file finds both itself. `pattern` is a regular expression for the notes; `unit`
    ("A", "mA", "uA") is that of bare currents, and `rate` the pulse rate in Hz where none is given.

    Each contact has the coords `kind`, `bad`, and `lower_limit` and `upper_limit`, the voltages at
    which it saturates (NaN if unknown); a bipolar one has its ends in `plus` and `minus`. Each
    `mark`, a note, trigger or row of `events`, has `mark_onset` and `mark_duration` in s, and
    `mark_text`. Gaps are NaN. `attrs` holds the sampling `rate` in Hz and `other_channels`, those
    that are not contacts.
    """
    source, path, method = _opened(path)
    # A Raw may have been cropped or resampled, so its file's tables need not hold for it.
    if method != "mne":
        _compare_with_sidecar(source, path)
        channels = channels or companion(path, "channels.tsv")
    if channels is not None:
        source = replace(source, channels=described(source.channels, channels))
    contacts = usable_contacts(source.channels, path)
    sampling = float(source.channels[contacts[0].channel].rate)

    table = companion(path, "events.tsv") if events is None and method != "mne" else events
    marks = [] if table is None or isinstance(table, xr.Dataset) else read_marks(table)
    stated: dict[str, Any] = {"unit": unit, "rate": rate}
    # A table of spikes need name no stimulation, and then leaves the file's own notes in force.
    overrides = events is not None and not any(spike_names([mark.text for mark in marks]))
    if isinstance(table, xr.Dataset):
        rows = stimulation_rows(table)
    elif table is not None and (_has_sites(table) or (overrides and pattern is None)):
        rows = stimulation_rows(read_stimulations(table, **stated))
    else:
        rows = stimulations_in(marks, path, pattern=pattern, **stated) if marks else []
        if not rows and not overrides:
            rows = stimulations_in(source.notes, path, pattern=pattern, **stated)

    used = {contact.channel for contact in contacts}
    others = [channel.label for index, channel in enumerate(source.channels) if index not in used]
    recording = xr.Dataset(
        {"voltage": _voltage(without_filling(source, sampling), contacts)},
        attrs=provenance(method, "V")
        | {"rate": sampling, "other_channels": others, "recording": path.name},
    )
    stimulations = make_stimulations(_recorded(rows, contacts, source.duration, path))
    return recording.assign_coords(stimulations.coords).assign_coords(_marks(source.notes + marks))


def _opened(given: Any) -> tuple[Source, Path, str]:
    if not isinstance(given, str) and not hasattr(given, "__fspath__"):
        return *open_raw(given), "mne"
    path = existing(given)
    ending = path.suffix.lower()
    if ending not in READERS:
        header = path.with_suffix(".vhdr")
        hint = f"Give its header, {header.name}" if header.exists() else "Or pass an mne.io.Raw"
        raise InputError(
            f"{path}: expected a recording whose name ends in {listed(READERS)}. {hint}."
        )
    source = READERS[ending](path)
    within(path, "samples a second", max((channel.rate for channel in source.channels), default=0))
    within(path, "days of recording", source.duration / DAY)
    return source, path, ending[1:]


def _compare_with_sidecar(source: Source, path: Path) -> None:
    files = companions(path, "ieeg.json")
    if not files:
        return
    sidecar, stated = files[0], metadata(files)
    rate, length = stated.get("SamplingFrequency"), stated.get("RecordingDuration")
    rates = sorted({channel.rate for channel in source.channels})
    if isinstance(rate, int | float) and not np.isclose(rates, rate, rtol=RATE_SLACK).any():
        warn(f"{sidecar.name} gives a rate of {rate:g} Hz; the recording's own is used instead.")
    if isinstance(length, int | float) and length > source.duration + LENGTH_SLACK:
        warn(
            f"{path.name} may be cut short: it holds {source.duration:g} s where "
            f"{sidecar.name} says {length:g} s."
        )


def _has_sites(table: PathLike) -> bool:
    return any(_SITE_COLUMN.search(column) for column in read_table(table).columns)


def _voltage(source: Source, contacts: list[Contact]) -> xr.DataArray:
    channels = [source.channels[contact.channel] for contact in contacts]
    to_volts = [VOLTS[channel.unit.lower()] for channel in channels]
    limits = np.array([channel.limits for channel in channels]).T * to_volts
    limits[np.isinf(limits)] = np.nan
    voltage = lazy_voltage(source, [contact.channel for contact in contacts], to_volts)
    if any(len(contact.ends) == 2 for contact in contacts):
        plus, minus = np.array([(*contact.ends, "")[:2] for contact in contacts], dtype=str).T
        voltage = voltage.assign_coords(plus=("contact", plus), minus=("contact", minus))
    return voltage.assign_attrs(units="V").assign_coords(
        contact=np.array([contact.name for contact in contacts], dtype=str),
        kind=("contact", np.array([contact.kind for contact in contacts], dtype=str)),
        bad=("contact", [channel.bad for channel in channels]),
        lower_limit=("contact", limits[0]),
        upper_limit=("contact", limits[1]),
    )


def _marks(notes: list[Note]) -> dict[str, Any]:
    # A BIDS table often repeats the file's own notes.
    once = {(round(note.onset, 3), note.text): note for note in notes}
    notes = sorted(once.values(), key=lambda note: note.onset)
    return {
        f"mark_{field}": ("mark", np.array([getattr(note, field) for note in notes], dtype=kind))
        for field, kind in zip(Note._fields, (float, float, str), strict=True)
    }


def _recorded(
    rows: list[dict[str, Any]], contacts: list[Contact], duration: float, path: Path
) -> list[dict[str, Any]]:
    """The stimulations that this recording holds, by onset, in its spelling of the contacts.

    A stimulated contact is often switched off the amplifier, and a model needs only its position.
    So it is enough that its shaft was recorded.
    """
    named = [row[end] for row in rows for end in ("anode", "cathode") if row[end]]
    recorded = {end for contact in contacts for end in contact.ends}
    shafts = {shaft for shaft, number in map(_names.split, recorded) if number is not None}
    numbers = {number for _, number in map(_names.split, named) if number is not None}
    possible = recorded | {_names.join(shaft, number) for shaft in shafts for number in numbers}
    known = _names.match(named, sorted(possible)) | {"": ""}
    kept = []
    for row in sorted(rows, key=lambda row: row["onset"]):
        ends = row["anode"], row["cathode"]
        what = f"{path.name}: left out the stimulation {'-'.join(ends)} at {row['onset']:g} s"
        pulses = [time for time in row.get("pulse_onset", [row["onset"]]) if 0 <= time < duration]
        if unknown := [end for end in ends if end not in known]:
            warn(f"{what}: the recording has no contact {' or '.join(unknown)}, nor that shaft.")
        elif not pulses:
            warn(f"{what}: the recording lasts from 0 to {duration:g} s.")
        else:
            if lost := len(row.get("pulse_onset", pulses)) - len(pulses):
                warn(f"{path.name}: left out {lost} pulses at {'-'.join(ends)}, beyond its ends.")
                row = row | {"onset": pulses[0], "pulse_onset": pulses}
            anode, cathode = (known[end] for end in ends)
            kept.append(row | {"recording": path.name, "anode": anode, "cathode": cathode})
    absent = {row[end] for row in kept for end in ("anode", "cathode")} - recorded - {""}
    # Bipolar channels are often a sparse choice, so there an absence says nothing.
    if absent and all(len(contact.ends) == 1 for contact in contacts):
        warn(
            f"{path.name}: {listed(sorted(absent))} are stimulated but not recorded. Their "
            "stimulations are kept; check the names."
        )
    return kept
