"""BrainVision files.

MNE reads the samples. It passes over pauses, references and a short file, so those are found here.
"""

import configparser
import math
from collections import Counter
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from seeglab._errors import InputError, warn
from seeglab.io._channels import VOLTS
from seeglab.io._files import existing
from seeglab.io._limits import within
from seeglab.io._raw import raw_source
from seeglab.io._sidecars import brainvision_files, settings
from seeglab.io._source import Channel, Note, Source, with_gaps

SAMPLE_BYTES = {"INT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}
MNE_VOLTS = ("V", "mV", "µV", "uV", "nV")  # the spellings that MNE scales to V
_UNREADABLE = (OSError, ValueError, RuntimeError, LookupError, ArithmeticError, configparser.Error)
SEGMENT = "New Segment"
CLOCK_SLACK = 0.05  # s; segments are stamped by the computer's clock, not the amplifier's


def open_brainvision(path: Path) -> Source:
    """Read a `.vhdr` header with its markers. Only differences between their dates are kept."""
    import mne

    header = settings(path)
    data, markers = brainvision_files(path)
    if header.get("usebigendianorder", "").upper() == "YES":
        raise InputError(f"{path}: big-endian samples are not supported; export it as EDF+.")
    if path.suffix != ".vhdr":
        raise InputError(f"{path}: MNE reads only a header whose name ends in lower-case .vhdr.")
    count = header.get("numberofchannels", "").replace("_", "").lstrip("+")
    within(path, "channels", float(count) if count.isdecimal() else 0)
    # The markers are read here, since MNE decodes them in this machine's own code page.
    files = {"data_fname": str(data.absolute()), "marker_fname": False}
    try:
        raw = mne.io.read_raw_brainvision(path, overrides=files, verbose="error")
    except FileNotFoundError:
        raise InputError(f"{path}: its data file, {data.name}, is not beside it.") from None
    except _UNREADABLE:
        raise InputError(
            f"{path}: this is not a BrainVision header that MNE reads, or its data is cut short."
        ) from None
    size, rate = SAMPLE_BYTES.get(header.get("binaryformat", "")), raw.info["sfreq"]
    stated = header.get("datapoints", "")
    ragged = size and data.stat().st_size % (size * len(raw.ch_names))
    if ragged or not raw.n_times or (stated.isdigit() and int(stated) > raw.n_times):
        raise InputError(
            f"{data}: the file is cut short, after {raw.n_times / rate:g} s. Copy it again."
        )
    marks = _markers(existing(markers)) if markers else []
    if late := sum(mark[2] > raw.n_times for mark in marks):
        warn(
            f"{path.name}: left out {late} markers that lie after its {raw.n_times / rate:g} s "
            "of signal; the file may be cut short."
        )
    marks = [mark for mark in marks if mark[2] <= raw.n_times]
    notes = [
        Note(at / rate, span / rate if span > 1 else math.nan, text or kind)
        for kind, text, at, span, _ in marks
        if kind != SEGMENT or at
    ]
    source = raw_source(raw, short=size == 2)
    channels = _with_references(_with_voltages(source.channels, header), header)
    source = replace(source, channels=channels, notes=notes)
    starts = {at: stamp for kind, _, at, _, stamp in marks if kind == SEGMENT}
    return _paused(source, dict(sorted(({0: ""} | starts).items())), path)


def _with_voltages(channels: list[Channel], header: dict[str, str]) -> list[Channel]:
    """MNE takes a channel for no EEG if its coordinates are 0, as a depth contact's are."""
    lines = (header.get(f"ch{number + 1}", "") + ",,," for number in range(len(channels)))
    units = [line.split(",")[3].strip() or "µV" for line in lines]
    return [
        channel._replace(type="EEG", unit="V" if unit in MNE_VOLTS else unit)
        if channel.type == "MISC" and unit.lower() in VOLTS
        else channel
        for channel, unit in zip(channels, units, strict=True)
    ]


def _with_references(channels: list[Channel], header: dict[str, str]) -> list[Channel]:
    """A channel whose reference is not the one that most share is bipolar."""
    lines = (header.get(f"ch{number + 1}", "") + "," for number in range(len(channels)))
    minus = [line.split(",")[1].strip() for line in lines]
    shared = Counter(minus)
    return [
        channel._replace(label=f"{channel.label}-{end}")
        if end and shared[end] <= len(minus) / 2 and "-" not in channel.label
        else channel
        for channel, end in zip(channels, minus, strict=True)
    ]


def _markers(path: Path) -> list[tuple[str, str, int, int, str]]:
    """Each marker's type, text, first sample from 0, length in samples and time stamp."""
    marks = []
    for key, line in settings(path).items():
        if key.startswith("mk"):
            cells = [cell.replace(r"\1", ",").strip() for cell in line.split(",")] + [""] * 5
            try:
                at, span = max(int(cells[2]) - 1, 0), int(cells[3] or 1)
            except ValueError:
                raise InputError(f"{path}: marker {key[2:]} has no position.") from None
            marks.append((cells[0], cells[1], at, span, cells[5]))
    return marks


def _paused(source: Source, starts: dict[int, str], path: Path) -> Source:
    if len(starts) == 1:
        return source
    rate, stored = source.channels[0].rate, list(starts)
    try:
        clock = [datetime.strptime(stamp, "%Y%m%d%H%M%S%f") for stamp in starts.values()]
        real, shift = [], 0
        for at, time in zip(stored, clock, strict=True):
            late = round((time - clock[0]).total_seconds() * rate) - at
            shift = late if abs(late - shift) > CLOCK_SLACK * rate else shift
            real.append(at + shift)
        return with_gaps(source, stored, real)
    except ValueError:
        warn(
            f"{path.name}: its {len(starts)} segments have no usable time stamps, so they are "
            "joined end to end. Its own markers stay right; a table's onsets must ignore pauses."
        )
        return source
