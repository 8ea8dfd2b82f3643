"""EDF and EDF+ files (Kemp and Olivan 2003), and BDF, their 24-bit form.

edfio writes them. They are read here, since edfio maps the whole file, takes notes only in UTF-8
and does not say where the gaps of a discontinuous file lie.
"""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import edfio
import numpy as np
import xarray as xr

from seeglab._errors import InputError, listed
from seeglab._progress import track
from seeglab.io._files import PathLike, decode, replacing
from seeglab.io._source import BAD_CONTACT, Channel, Note, Source, read_bytes

HEADER = 256  # bytes for the file, and as many again for each signal
NOTES_LABELS = ("EDF Annotations", "BDF Annotations")
SAMPLE_BYTES = {b"0": 2, b"\xffBIOSEMI": 3}  # by the first field of the header
LABEL_LENGTH = 16
TIME_SLACK = 1e-3  # s; writers round the times of records, so less than this is no gap

_FIELDS = {
    "label": 16, "transducer": 80, "unit": 8, "low": 8, "high": 8, "digital_low": 8,
    "digital_high": 8, "filters": 80, "samples": 8, "reserved": 32,
}  # fmt: skip
_TIMED_TEXT = re.compile(rb"([+-]\d{1,99}+\.?\d*+)(?:\x15(\d{1,99}+\.?\d*+))?\x14([^\x00]*)")
# Nihon Kohden leaves out the zero byte that ends one timed text before the next, and
# converters then keep its time as a note.
_TIME_ALONE = re.compile(rb"\+\d+\.\d{6}")
_UNENDED = re.compile(rb"(?<=\x14)(?=\+\d+\.\d+(?:\x15[\d.]+)?\x14[^\x00])")


def open_edf(path: Path) -> Source:
    """Read an EDF file's header and notes. The patient's name and the date are never parsed."""
    try:
        size, count, length, paused, fields = _header(path)
        samples = np.array(fields["samples"], dtype=int)
        low, high, digital_low, digital_high = (
            np.array([text.replace(",", ".") for text in fields[name]], dtype=float)
            for name in ("low", "high", "digital_low", "digital_high")
        )
        if samples.min() < 1 or not 0 < length < math.inf:
            raise ValueError
    except ValueError:
        raise InputError(
            f"{path}: not an EDF or BDF file with signals, or its header is damaged or cut short."
        ) from None
    offset = HEADER * (len(samples) + 1)
    held = (path.stat().st_size - offset) // (size * int(samples.sum()))
    # A count of -1 is a recording that was never closed: its whole records are good.
    if held < max(count, 1) or (count > 0 and held > count):
        raise InputError(
            f"{path}: the file is {'too long' if held > count > 0 else 'cut short'}: it holds "
            f"{held * length:g} s where its header says {max(count, 0) * length:g} s. "
            "Export or copy it again."
        )
    edges = np.concatenate([[0], np.cumsum(samples)])
    noted = [
        size * edges[i : i + 2] for i, label in enumerate(fields["label"]) if label in NOTES_LABELS
    ]
    notes, runs = _notes_and_runs(path, offset, size * edges[-1], held, length, noted, paused)
    steps = digital_high - digital_low
    gain = (high - low) / np.where(steps > 0, steps, np.nan)
    channels = [
        Channel(label, unit, n / length, (min(a, b), max(a, b)) if step > 0 else (0.0, 0.0))
        for label, unit, n, a, b, step in zip(
            fields["label"], fields["unit"], samples, low, high, steps, strict=True
        )
    ]
    kept = np.flatnonzero([channel.label not in NOTES_LABELS for channel in channels])
    columns = np.column_stack([edges[:-1], edges[1:]])[kept]
    zero = low - gain * digital_low
    records = _Records(
        path.resolve(), offset, size, int(edges[-1]), length, columns, gain[kept], zero[kept], runs
    )
    texts = {note.text for note in notes}
    channels = [channels[i]._replace(bad=BAD_CONTACT + channels[i].label in texts) for i in kept]
    duration = runs[-1].time + runs[-1].records * length
    return Source(channels, duration, notes, records.read, gaps=len(runs) > 1)


def _header(path: Path) -> tuple[int, int, float, bool, dict[str, list[str]]]:
    """Bytes per sample, the count of records, their length in s, if gaps may occur, each field."""
    with path.open("rb") as file:
        head = file.read(HEADER)
        signals = int(head[252:256])
        if head[:8].strip() not in SAMPLE_BYTES or signals < 1:
            raise ValueError
        fields = {
            name: [decode(file.read(size).rstrip(b"\x00")).strip() for _ in range(signals)]
            for name, size in _FIELDS.items()
        }
    paused = head[193:197] == b"DF+D"
    return SAMPLE_BYTES[head[:8].strip()], int(head[236:244]), float(head[244:252]), paused, fields


@dataclass
class _Run:
    """Records with no gap between them, the first at `time` s."""

    time: float
    first: int
    records: int


def _notes_and_runs(
    path: Path,
    offset: int,
    width: int,
    count: int,
    length: float,
    spans: list[np.ndarray],
    paused: bool,
) -> tuple[list[Note], list[_Run]]:
    if not spans:
        if paused:
            raise InputError(f"{path}: the file is discontinuous but does not say where.")
        return [], [_Run(0.0, 0, count)]
    notes: list[Note] = []
    runs: list[_Run] = []
    with path.open("rb", buffering=0) as file:
        for record in track(range(count), "Reading notes"):
            found = []
            for first, last in spans:
                file.seek(offset + record * int(width) + int(first))
                found += _TIMED_TEXT.findall(_UNENDED.sub(b"\x00", file.read(last - first)))
            if not found:
                raise InputError(f"{path}: record {record + 1} has no time; the file is damaged.")
            time = float(found[0][0])
            gap = time - runs[-1].time - runs[-1].records * length if runs else math.inf
            if gap < -TIME_SLACK:
                raise InputError(f"{path}: record {record + 1} starts before the last one ends.")
            if gap > TIME_SLACK:
                runs.append(_Run(time, record, 0))
            runs[-1].records += 1
            notes += [
                Note(round(float(at) - runs[0].time, 9), float(span or "nan"), decode(text))
                for at, span, texts in found
                for text in texts.split(b"\x14")
                if text and not _TIME_ALONE.fullmatch(text)
            ]
    return notes, [_Run(run.time - runs[0].time, run.first, run.records) for run in runs]


@dataclass(frozen=True)
class _Records:
    """Where the samples lie. It holds no open file, so it can be copied between processes."""

    path: Path
    offset: int
    size: int  # bytes in a sample
    width: int  # samples in a record
    length: float  # s
    columns: np.ndarray  # (channel, 2): where in a record each channel starts and stops
    gain: np.ndarray
    zero: np.ndarray
    runs: list[_Run]

    def read(self, channels: Sequence[int], start: int, stop: int) -> np.ndarray:
        each, width = int(np.ptp(self.columns[channels[0]])), self.width
        values = np.full((len(channels), stop - start), np.nan, np.float32)
        for run in self.runs:
            origin = round(run.time / self.length * each)
            first, last = max(start, origin), min(stop, origin + run.records * each)
            if first >= last:
                continue
            skipped, lead = divmod(first - origin, each)
            size = width * math.ceil((lead + last - first) / each)
            at = self.offset + self.size * width * (run.first + skipped)
            raw = read_bytes(self.path, at, size * self.size).reshape(-1, width, self.size)
            for row, channel in zip(values, channels, strict=True):
                own = _integers(raw[:, slice(*self.columns[channel])]).ravel()[
                    lead : lead + last - first
                ]
                row[first - start : last - start] = own * self.gain[channel] + self.zero[channel]
        return values


def _integers(raw: np.ndarray) -> np.ndarray:
    """Signed little-endian numbers from their two or three bytes, which lie on the last axis."""
    low = raw[..., :2].view("<i2")[..., 0]
    if raw.shape[-1] == 2:
        return low
    return raw[..., 2].view(np.int8).astype(np.int32) << 16 | low.view("<u2")


def write_edf(
    path: PathLike, voltage: xr.DataArray, notes: Iterable[tuple[float, float, str]] = ()
) -> None:
    """Write `voltage` `(contact, time)` in V as EDF+, with notes `(onset, duration, text)` in s.

    The file's range is `attrs["saturation"]` in V, or else twice each contact's largest value.
    """
    time = voltage["time"].values
    if len(time) < 2:
        raise InputError(f"{path}: expected at least two samples.")
    rate = round((len(time) - 1) / (time[-1] - time[0]), 6)
    values = voltage.transpose("contact", "time").values
    if rate % 1 or len(time) % rate or not np.isfinite(values).all():
        raise InputError(f"{path}: expected whole seconds at a whole rate in Hz, and no NaN.")
    names = [str(name) for name in voltage["contact"].values]
    if unfit := [name for name in names if len(name) > LABEL_LENGTH or not name.isascii()]:
        raise InputError(
            f"{path}: EDF cannot hold the names {listed(unfit)}; "
            f"expected at most {LABEL_LENGTH} ASCII characters."
        )
    reach = voltage.attrs.get("saturation", 2 * np.abs(values).max(axis=1))
    limits = np.broadcast_to(np.maximum(np.ceil(1e6 * reach - 1e-6), 1.0), len(names)).tolist()
    signals = [
        edfio.EdfSignal(
            np.clip(1e6 * trace.astype(float), -limit, limit),
            rate,
            label=name,
            physical_dimension="uV",
            physical_range=(-limit, limit),
        )
        for name, trace, limit in zip(names, values, limits, strict=True)
    ]
    annotations = [
        edfio.EdfAnnotation(float(onset - time[0]), float(length) if length > 0 else None, text)
        for onset, length, text in notes
    ]
    with replacing(path) as partial:
        edfio.Edf(signals, annotations=annotations).write(partial)
