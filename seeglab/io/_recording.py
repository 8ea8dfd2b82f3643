"""A recording of any format as contacts, volts and stimulations."""

import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from seeglab import _names
from seeglab._data import STIMULATION_COORDS, make_stimulations, provenance
from seeglab._errors import InputError, listed, warn
from seeglab.io._edf import open_edf
from seeglab.io._events import read_stimulations
from seeglab.io._files import PathLike, existing
from seeglab.io._notes import pair, stimulations_in
from seeglab.io._source import Channel, Source, lazy_voltage

#: File ending to reader.
READERS: dict[str, Callable[[Path], Source]] = {".edf": open_edf}

VOLTS = {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "µv": 1e-6, "μv": 1e-6, "nv": 1e-9}

_OTHER_SIGNAL = re.compile(
    r"(?:E[CKMO]G[A-Z]*|DC|MKR|MARK(?:ER)?|TRIG(?:GER)?|EVENTS?|STIM?|S[AP]O2\w*|RESP\w*|PULSE?"
    r"|PLETH|AUX|REF|GND)[\d_]*"
)


def read_recording(path: PathLike, events: PathLike | xr.Dataset | None = None) -> xr.Dataset:
    """Open a recording: `voltage` `(contact, time)` in V, read lazily, and its stimulations.

    `events`, a BIDS table or its stimulations, overrides the file's own notes. The coords
    `lower_limit` and `upper_limit` `(contact)` give the voltages at which each contact saturates.
    Gaps are NaN. `attrs` holds `rate` in Hz and `other_channels`, those that are not contacts.
    """
    path = existing(path)
    ending = path.suffix.lower()
    if ending not in READERS:
        raise InputError(f"{path}: expected a recording whose name ends in {listed(READERS)}.")
    source = READERS[ending](path)
    contacts = _contacts(source.channels, path)
    channels = [source.channels[index] for index in contacts.values()]
    to_volts = [VOLTS[channel.unit.lower()] for channel in channels]
    limits = np.array([channel.limits for channel in channels]).T * to_volts
    voltage = lazy_voltage(source, list(contacts.values()), to_volts).assign_coords(
        contact=np.array(list(contacts), dtype=str),
        lower_limit=("contact", limits[0]),
        upper_limit=("contact", limits[1]),
    )
    rows = stimulations_in(source.notes, path) if events is None else _rows(events)
    stimulations = make_stimulations(_recorded(rows, list(contacts), source.duration, path))
    others = [channel.label for channel in source.channels if channel not in channels]
    attrs = provenance(ending[1:], "V") | {"rate": float(channels[0].rate)}
    recording = xr.Dataset({"voltage": voltage.assign_attrs(units="V")}, attrs=attrs)
    return recording.assign_coords(stimulations.coords).assign_attrs(other_channels=others)


def _contacts(channels: list[Channel], path: Path) -> dict[str, int]:
    """The name and index of each channel that is a usable contact."""
    names = [_names.canonical(channel.label) for channel in channels]
    found = {
        index: name
        for index, name in enumerate(names)
        if _names.split(name)[1] is not None and not _OTHER_SIGNAL.fullmatch(name)
    }
    rates, copies = Counter(channels[index].rate for index in found), Counter(found.values())
    rate = max(rates, key=lambda rate: (rates[rate], rate), default=0.0)
    faults: dict[str, Callable[[int], bool]] = {
        "whose unit is not a voltage": lambda i: channels[i].unit.lower() not in VOLTS,
        "whose range is empty": lambda i: not channels[i].limits[0] < channels[i].limits[1],
        f"which are not sampled at {rate:g} Hz": lambda i: channels[i].rate != rate,
        "which share one name": lambda i: copies[names[i]] > 1,
    }
    bipolar = [name for name in names if (ends := pair(name)) and not ends[2].strip()]
    reasons = [f"left out {listed(bipolar)}, which are bipolar"] if bipolar else []
    for fault, applies in faults.items():
        if faulty := [found.pop(index) for index in list(found) if applies(index)]:
            reasons.append(f"left out {listed(faulty)}, {fault}")
    if not found:
        labels = listed(channel.label for channel in channels)
        raise InputError(
            f"{path}: no channel is a usable contact ({'; '.join(reasons) or f'found {labels}'}). "
            "Expected referential channels named like A'1."
        )
    for reason in reasons:
        warn(f"{path.name}: {reason}.")
    return {name: index for index, name in found.items()}


def _rows(events: PathLike | xr.Dataset) -> list[dict[str, Any]]:
    table = events if isinstance(events, xr.Dataset) else read_stimulations(events)
    columns = [np.ravel(table[name].values).tolist() for name in STIMULATION_COORDS]
    return [dict(zip(STIMULATION_COORDS, row, strict=True)) for row in zip(*columns, strict=True)]


def _recorded(
    rows: list[dict[str, Any]], contacts: list[str], duration: float, path: Path
) -> list[dict[str, Any]]:
    """The stimulations that this recording holds, by onset, in its spelling of the contacts."""
    known = _names.match([row[end] for row in rows for end in ("anode", "cathode")], contacts)
    kept = []
    for row in sorted(rows, key=lambda row: row["onset"]):
        ends = row["anode"], row["cathode"]
        what = f"{path.name}: left out the stimulation {'-'.join(ends)} at {row['onset']:g} s"
        if unknown := [end for end in ends if end not in known]:
            warn(f"{what}: the recording has no contact {' or '.join(unknown)}.")
        elif not 0 <= row["onset"] < duration:
            warn(f"{what}: the recording lasts from 0 to {duration:g} s.")
        else:
            anode, cathode = (known[end] for end in ends)
            kept.append(row | {"recording": path.name, "anode": anode, "cathode": cathode})
    return kept
