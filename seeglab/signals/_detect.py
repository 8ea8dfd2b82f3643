"""Stimulations found in the signal alone: sharp pulses, on several contacts, on a steady clock."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg, signal

from seeglab._data import make_stimulations, one_patient, stimulation_rows
from seeglab._errors import InputError, listed, warn
from seeglab._progress import track
from seeglab.signals._clock import find_clock
from seeglab.signals._cut import sampling_rate
from seeglab.signals._likely_pair import likely_pair

BLOCK = 2**13  # samples read at once
PROBES, PROBE = 60, 0.25  # how many stretches, of how many s, give each contact's quiet level
QUIET = 0.2  # the quantile of those; a session may be mostly stimulation
HEIGHT = 8.0  # quiet levels that a pulse must reach; Gaussian noise never does
WITNESSES = 3  # contacts that must show it; an electrode's pop is on one, or two if bipolar
ORDER = 3  # differences of the slope; each one favours a pulse over the sharpest spike
SAME_PULSE = 0.003  # s; peaks closer than this are one pulse
WEAKEST = 0.03  # of a train's strong pulses; what is weaker is brain, or a pulse's tail
TRAIN_GAP = 0.45  # s; bridges a missed pulse at 5 Hz. Slower pulses are looked at one by one
PULSE_GAP = 8.0  # s; the longest wait between single pulses of one run
PULSE_SPAN = 0.02  # s either side of a single pulse
FEWEST_IN_TRAIN, FEWEST_SINGLE = 8, 4  # pulses
STRAY = 2.5  # periods; a few peaks this far before or after a train are no part of it
SHORTEST, EXAMINED = 0.3, 5.0  # s: the shortest train, and how much of a long one is analysed
FASTEST = 200.0  # Hz; above any clinical train
SHARP = (120.0, 0.2)  # Hz, or sampling rates if less: a pulse's slope is faster, a spike's slower
ALIKE = 0.9  # cosine between the patterns of two pulses at one site
FOCAL = 0.3  # share of a pattern's power that a jolt to the common reference would not explain

Row = dict[str, Any]


@dataclass(frozen=True)
class _Reader:
    voltage: xr.Variable  # (contact, time), perhaps on disk
    rate: float

    def slope(self, start: int, stop: int) -> np.ndarray:
        """Each sample less the one before it; zero in gaps."""
        values = self.voltage[:, max(start - 1, 0) : stop].values
        steps = np.diff(values, prepend=values[:, :1]) if start < 1 else np.diff(values)
        return np.nan_to_num(steps, copy=False, posinf=0, neginf=0)


def detect_stimulations(recording: xr.Dataset) -> xr.Dataset:
    """The recording, with the stimulations that its signal shows added to those already noted.

    Those added are `detected`. Trains get `onset`, `duration` (s), `frequency` (Hz) and `polarity`;
    pulses slower than about 2 Hz get `pulse_onset`. The likely pair's lower contact stands as
    `anode`, and `current` is NaN. `attrs["uncertain_pairs"]` numbers those whose pair is in doubt,
    as does a warning. The file is read block by block.
    """
    if not isinstance(recording, xr.Dataset) or "voltage" not in recording:
        raise InputError("Expected a recording with `voltage`, as `read_recording` gives.")
    recording = one_patient(recording)
    voltage = recording["voltage"]
    if set(voltage.dims) != {"contact", "time"} or voltage.sizes["time"] < 2:
        raise InputError("Expected voltage (contact, time), as `read_recording` gives.")
    if "bad" in voltage.coords:
        voltage = voltage.isel(contact=~voltage["bad"].values)
    if voltage.sizes["contact"] < WITNESSES:
        raise InputError(f"Detecting stimulations takes {WITNESSES} good contacts or more.")
    start, rate = float(voltage["time"].variable[0].values), sampling_rate(recording)
    reader = _Reader(voltage.variable.transpose("contact", "time"), rate)
    rows = stimulation_rows(recording)
    noted = list(rows)
    name = noted[0]["recording"] if noted else recording.attrs.get("recording", "")
    for found in _found(reader):
        found["onset"] += start
        if "pulse_onset" in found:
            found["pulse_onset"] = [time + start for time in found["pulse_onset"]]
        if not any(_overlap(found, row) for row in noted):
            anode, cathode, sure = likely_pair(found["pattern"], voltage["contact"].values.tolist())
            pair = {"anode": anode, "cathode": cathode, "uncertain": not sure}
            rows.append(found | pair | {"detected": True, "recording": name})
    rows.sort(key=lambda row: row["onset"])
    doubtful = {number: row for number, row in enumerate(rows, 1) if row.get("uncertain")}
    if doubtful:
        pairs = (f"{r['anode']}-{r['cathode']} at {r['onset']:.1f} s" for r in doubtful.values())
        warn(f"The pair is uncertain for the detected {listed(pairs)}. Check it in the traces.")
    measured = {round(row.get("frequency", np.nan), 1) for row in rows if "pattern" in row}
    if rates := [f"{f:g} from {rate - f:g} Hz" for f in sorted(measured) if rate - f < FASTEST]:
        warn(f"Sampling at {rate:g} Hz cannot tell trains at {listed(rates)}; took the slower.")
    recording = recording.drop_dims(["stimulation", "pulse"], errors="ignore")
    found_coords = make_stimulations(rows).coords
    return recording.assign_coords(found_coords).assign_attrs(uncertain_pairs=list(doubtful))


def _overlap(found: Row, noted: Row) -> bool:
    """Whether a note lies within, or a moment before, what was found."""
    first = found["onset"]
    last = found["pulse_onset"][-1] if "pulse_onset" in found else first + found["duration"]
    times = np.array(noted.get("pulse_onset", [noted["onset"]]))
    return bool(((times <= last) & (times + np.fmax(noted["duration"], 2.0) >= first)).any())


def _found(reader: _Reader) -> Iterator[Row]:
    """Trains and runs of single pulses, timed from the first sample, each with its `pattern`."""
    run: list[tuple[float, np.ndarray]] = []
    for peaks, heights in _bursts(reader):
        strong = np.sort(heights)[-FEWEST_IN_TRAIN:][0 if len(peaks) >= FEWEST_IN_TRAIN else -1]
        peaks = peaks[heights >= WEAKEST * strong]
        for part in np.split(peaks, np.flatnonzero(np.diff(peaks) > TRAIN_GAP * reader.rate) + 1):
            length = (part[-1] - part[0]) / reader.rate
            if len(part) >= FEWEST_IN_TRAIN and length >= SHORTEST:
                yield from _train(reader, part)
            elif length < 2 * PULSE_SPAN and (pattern := _pulse(reader, part[0])) is not None:
                time = part[0] / reader.rate
                if run and (time - run[-1][0] > PULSE_GAP or abs(pattern @ run[-1][1]) < ALIKE):
                    yield from _single_pulses(run)
                    run = []
                run.append((time, pattern))
    yield from _single_pulses(run)


def _bursts(reader: _Reader) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The samples and heights of each run of sharp peaks that several contacts share."""
    size, span = reader.voltage.shape[1], round(PROBE * reader.rate)
    if size < 2 * span:
        return
    probes = np.unique(np.linspace(0, max(size - span, 0), PROBES).astype(int))
    levels = np.array([np.diff(reader.slope(at, at + span), ORDER).std(axis=1) for at in probes])
    quiet = np.array([np.quantile(c[c > 0], QUIET) if c.any() else np.inf for c in levels.T])
    # A contact that is all but flat would otherwise see a pulse in every step of the converter.
    quiet = np.maximum(quiet, 0.5 * np.quantile(quiet, 0.5, method="lower")).astype(np.float32)
    apart = max(round(SAME_PULSE * reader.rate), 1)
    # Half of what those differences do to the slope of a wave that is just `SHARP`.
    least = (2 * np.sin(np.pi * min(SHARP[0] / reader.rate, SHARP[1]))) ** ORDER / 2
    held: list[tuple[int, float]] = []
    for start in track(range(0, size, BLOCK), "Looking for stimulations"):
        first = max(start - apart - ORDER, 0)
        slope = reader.slope(first, start + BLOCK + apart + ORDER + 1)
        bend = np.abs(np.diff(slope, ORDER)) / quiet[:, None]
        shared = np.partition(bend, -WITNESSES, axis=0)[-WITNESSES]
        for peak in signal.find_peaks(shared, height=HEIGHT, distance=apart)[0]:
            top = np.argsort(bend[:, peak])[-WITNESSES:]
            steepest = np.abs(slope[top, max(peak - 1, 0) : peak + ORDER + 2]).max(axis=1)
            abrupt = np.median(bend[top, peak] * quiet[top] - least * steepest) > 0
            if abrupt and start <= first + peak < start + BLOCK:
                if held and first + peak - held[-1][0] > TRAIN_GAP * reader.rate:
                    yield _columns(held)
                    held = []
                held.append((first + peak, shared[peak]))
    if held:
        yield _columns(held)


def _columns(peaks: list[tuple[int, float]]) -> tuple[np.ndarray, np.ndarray]:
    samples, heights = zip(*peaks, strict=True)
    return np.array(samples), np.array(heights)


def _leading(slope: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray] | None:
    """The strongest pattern and its trace, unless too slow for a pulse or the same everywhere."""
    slope = slope.astype(float)
    last = len(slope) - 1
    pattern = linalg.eigh(slope @ slope.T, subset_by_index=[last, last])[1][:, 0]
    trace = pattern @ slope
    speed = np.linalg.norm(np.diff(trace)) / (2 * np.linalg.norm(trace) or 1)
    sharp = rate / np.pi * np.arcsin(min(speed, 1)) >= min(SHARP[0], SHARP[1] * rate)
    return (pattern, trace) if sharp and pattern.var() * len(pattern) > FOCAL else None


def _train(reader: _Reader, peaks: np.ndarray) -> Iterator[Row]:
    rate, first, last = reader.rate, peaks[0], peaks[-1]
    leading = _leading(reader.slope(first, min(last, first + round(EXAMINED * rate))), rate)
    if leading is None:
        return
    pattern, trace = leading
    clock = find_clock(trace, rate, 1 / TRAIN_GAP, FASTEST)
    if clock is None:
        return
    frequency, alternating = clock
    runs = np.split(peaks, np.flatnonzero(np.diff(peaks) > STRAY * rate / frequency) + 1)
    runs = [run for run in runs if run[-1] - run[0] > STRAY * rate / frequency] or runs
    first, last = runs[0][0], runs[-1][-1]
    yield {
        "onset": first / rate,
        "duration": (last - first) / rate + 1 / frequency,
        "frequency": round(frequency, 3),
        "polarity": "alternating" if alternating else "",
        "pattern": pattern,
    }


def _pulse(reader: _Reader, at: int) -> np.ndarray | None:
    # A window that cut a spike short would make it seem sharper than it is.
    span = max(round(PULSE_SPAN * reader.rate), 3 * ORDER + 1)
    leading = _leading(reader.slope(at - span, at + span), reader.rate)
    if leading is None:
        return None
    # A burst of fast oscillation is as sharp as a pulse, but lasts.
    power = leading[1] ** 2
    brief = np.convolve(power, np.ones(max(span // 2, 4))).max() > 0.8 * power.sum()
    return leading[0] if brief else None


def _single_pulses(run: list[tuple[float, np.ndarray]]) -> Iterator[Row]:
    if len(run) >= FEWEST_SINGLE:
        times, patterns = zip(*run, strict=True)
        pattern = np.sign(np.array(patterns) @ patterns[0]) @ np.array(patterns)
        yield {"onset": times[0], "pulse_onset": list(times), "pattern": pattern}
