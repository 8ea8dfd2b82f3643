"""Repeated single pulses, measured one by one as they are averaged.

Each pulse falls differently between the samples and may have either polarity, so it has a waveform
of its own. What the pulses share is the pattern over the contacts.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from seeglab.signals import _contacts
from seeglab.signals._pulse_window import LEADING, Window

EXAMPLES = 24  # pulses from which the pattern is first learnt; bounds the memory
FRONT = 0.2  # of a pulse's steepest step: where it is taken to start
STANDS_OUT = 6.0  # standard deviations of the background's steps
OWN_SHAPE = 0.05  # of a contact's artefact counts as noise, so that no one contact sets the shape
ONE_POLARITY = 0.5  # mean vote; 1 for pulses that all lead the same way, 0 if they alternate
ONE_SHAPE = 0.98  # share of the pulses' energy; above it they all met the samples alike
SMOOTH = 0.85  # correlation of neighbouring samples above which their timing hardly matters

#: Samples `first` to `last` of a recording `(contact, time)`, NaN where it has none.
Reader = Callable[[int, int], np.ndarray]


@dataclass(frozen=True)
class Pulses:
    """What the pulses of one stimulation show. Only `starts` grows with their number."""

    starts: np.ndarray  # the sample at which each pulse that was found starts
    mixing: np.ndarray  # (contact): signed root of one pulse's summed squares, V; NaN if set aside
    mixing_error: np.ndarray  # (contact): its standard error
    saturated: np.ndarray  # (contact)
    misfit: float  # what one pattern misses, as a share of the artefact's amplitude
    scale_error: float  # relative standard error of the scale that all contacts share


def measure_pulses(read: Reader, noted: np.ndarray, one: xr.Dataset, rate: float) -> Pulses | None:
    """Find the pulses near the samples `noted` and fit them; None unless most stand out."""
    window = Window.at(rate)
    lead, trail = window.rest + window.search + window.before, window.search + 2 * window.after

    def around(sample: int) -> np.ndarray:
        return read(sample - lead, sample + trail).astype(float)

    spread = np.random.default_rng(0).permutation(noted)  # every n-th would see one polarity
    recorded = (piece for piece in map(around, spread) if np.isfinite(piece).all(axis=1).any())
    examples = np.array(list(islice(recorded, EXAMPLES)))
    if not examples.size:
        return None
    usable = np.isfinite(examples).all(axis=2).mean(axis=0) > 0.5
    examples = np.nan_to_num(examples, posinf=0, neginf=0)
    joined = np.hstack(list(examples[..., window.rest :]))
    usable &= np.ptp(joined, axis=1) > 0
    clipped = min(_contacts.CLIPPED, len(noted))
    saturated = usable & _contacts.saturated(joined, one, clipped, max(len(examples) // 3, 4))
    usable &= ~saturated & ~_contacts.stimulating(one) & ~_contacts.bad_channels(one)
    if not usable.any():
        return None
    weights, trust = _spatial_filter(np.diff(examples[:, usable]), window)
    places = [_place(weights @ piece[usable], window) for piece in examples]
    delays = [centre - front for centre, front in filter(None, places)]
    if not delays:
        return None

    starts, waveforms, floors = [], [], []
    limits = np.zeros(len(usable), int)
    overlap, variance, power, background = np.zeros((4, usable.sum()))
    for sample in noted:
        whole = around(sample)
        piece = whole[usable]
        trace = weights @ piece
        place = _place(trace, window) if np.isfinite(trace).all() else None
        if place is None:
            continue
        start = round(place[0] - np.median(delays))
        start = min(max(start, window.before + window.flank), len(trace) - 2 * window.after)
        span = window.around(start)
        starts.append(sample - lead + start)
        limits += _contacts.at_limits(whole[:, span], one)
        waveforms.append(window.above_bridge(trace, start))
        floors.append(np.sum(window.above_bridge(trace, window.rest // 2) ** 2))
        # Steps, less their mean, leave out the slow background and the start of the response.
        steps, rest = (
            np.diff(piece[:, span]),
            np.diff(piece[:, : window.rest]),
        )
        steps -= steps.mean(axis=1, keepdims=True)
        model = weights @ steps
        overlap += steps @ model
        power += np.sum(steps**2, axis=1)
        background += rest.var(axis=1) * len(model)
        variance += np.mean((sliding_window_view(rest, len(model), axis=1) @ model) ** 2, axis=1)
    if 2 * len(starts) < len(noted):
        return None

    shapes, energy = np.array(waveforms), weights @ overlap
    size, scale_error = _size(shapes, float(np.mean(floors)))
    mixing, error = np.full((2, len(usable)), np.nan)
    mixing[usable], error[usable] = size * overlap / energy, size * np.sqrt(variance) / energy
    mixing *= _polarity(shapes, _contacts.anode_side(mixing, one))
    saturated |= usable & (limits >= clipped)
    mixing[saturated] = error[saturated] = np.nan
    explained = overlap**2 / energy
    misfit = np.sqrt(max(trust @ (power - explained - background), 0) / (trust @ explained))
    return Pulses(np.array(starts), mixing, error, saturated, float(misfit), scale_error)


def _spatial_filter(steps: np.ndarray, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """Weights that turn contacts into the pulses' waveform, and each one's inverse variance."""
    noise = steps[..., : window.rest - 1].var(axis=(0, 2))
    pulses = np.hstack(list(steps[..., window.rest :]))
    trust = 1 / (noise + OWN_SHAPE**2 * pulses.var(axis=1) + np.finfo(np.float32).tiny)
    scaled = pulses * np.sqrt(trust)[:, None]
    # Less the background's covariance, so that a noisy reference cannot pass for the pulses.
    quiet = np.hstack(list(steps[..., : window.rest - 1])) * np.sqrt(trust)[:, None]
    excess = scaled @ scaled.T / scaled.shape[1] - quiet @ quiet.T / quiet.shape[1]
    return np.linalg.eigh(excess)[1][:, -1] * np.sqrt(trust), trust


def _place(trace: np.ndarray, window: Window) -> tuple[float, int] | None:
    """The centre of a pulse's energy and its first sample, if one stands out of `trace`."""
    steps = np.abs(np.diff(trace, prepend=trace[0]))
    first = window.rest + window.before
    peak = first + int(steps[first : first + 2 * window.search + window.before].argmax())
    if steps[peak] <= STANDS_OUT * np.sqrt(np.mean(steps[: window.rest] ** 2)):
        return None
    near = np.arange(peak - window.before, peak + window.after)
    strong = near[steps[near] >= FRONT * steps[peak]]
    return float(np.average(strong, weights=steps[strong] ** 2)), int(strong[0])


def _size(shapes: np.ndarray, floor: float) -> tuple[float, float]:
    """The root of a pulse's mean energy, and its relative standard error (inf if unknown)."""
    energies = np.sum(shapes**2, axis=1)
    energy = max(energies.mean() - floor, energies.mean() / 2)
    aliased = np.sum(shapes[:, 1:] * shapes[:, :-1]) < SMOOTH * energies.sum()
    # Pulses on the amplifier's own clock agree with each other, yet may all miss the peak.
    alike = np.linalg.norm(shapes, 2) ** 2 > ONE_SHAPE * energies.sum()
    if len(shapes) < 3 or (aliased and alike):
        return float(np.sqrt(energy)), np.inf
    return float(np.sqrt(energy)), float(energies.std(ddof=1) / np.sqrt(len(shapes)) / energy / 2)


def _polarity(shapes: np.ndarray, anode_side: float) -> float:
    """The sign of the leading phase; where it alternates, whichever makes the anode positive."""
    peaks = np.abs(shapes).max(axis=1)
    # The samples can miss the leading phase, but then the pulse looks weak.
    strong = shapes[peaks >= np.median(peaks)]
    leading = np.argmax(np.abs(strong) >= LEADING * np.abs(strong).max(axis=1)[:, None], axis=1)
    votes = np.sign(strong[np.arange(len(strong)), leading])
    if abs(votes.mean()) > ONE_POLARITY and not _mirrored(shapes):
        return float(np.sign(votes.mean()))
    return anode_side or float(votes[0])


def _mirrored(shapes: np.ndarray) -> bool:
    """Whether pulses are on the whole unlike the next one, as when the polarity alternates."""
    return bool(np.sum(shapes[1:] * shapes[:-1]) < 0 and len(shapes) > 3)


def average(
    read: Reader, starts: np.ndarray, others: np.ndarray, lead: int, trail: int, rate: float
) -> np.ndarray:
    """The mean `(contact, time)` from `lead` samples before each of `starts` to `trail` after.

    A pulse counts from halfway since the last of the samples `others` until just before the next.
    Times that fewer than half of the pulses reach are NaN.
    """
    window = Window.at(rate)
    guard = 2 * window.search + window.before
    total = np.zeros((len(read(0, 0)), lead + trail))
    count, offsets, pulses = np.zeros(total.shape, np.int32), *np.zeros((2, len(total), 1))
    for start in starts:
        gaps = others[np.abs(others - start) > guard] - start
        first = int(gaps[gaps < 0].max(initial=-2 * lead) / 2)
        last = int(gaps[gaps > 0].min(initial=trail + guard)) - guard
        piece = read(start + first, start + last).astype(float)
        known = np.isfinite(piece)
        piece[~known] = 0
        # Without its own offset, a pulse that drops out of the mean leaves no step in it.
        level = slice(max(-first - window.rest, 0), max(-first - window.before, 0))
        offset = piece[:, level].sum(axis=1) / np.maximum(known[:, level].sum(axis=1), 1)
        total[:, lead + first : lead + last] += (piece - offset[:, None]) * known
        count[:, lead + first : lead + last] += known
        offsets += offset[:, None]
        pulses += known.any(axis=1, keepdims=True)
    enough = (count > 0) & (2 * count >= pulses)
    return np.where(enough, total / np.maximum(count, 1) + offsets / np.maximum(pulses, 1), np.nan)
