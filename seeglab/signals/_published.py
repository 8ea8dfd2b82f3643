"""Separation by the decompositions of Hofmanis (2013), chapter 2.

They know nothing of the train, so its rate and extent, and the scores, are found afterwards.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from seeglab.signals._decompose import DECOMPOSITIONS, SHORTEST, Components, components_of
from seeglab.signals._epoch import SHORTEST_REST, Epoch, NoTrain, Split
from seeglab.signals._pulses import (
    GUESS_TOLERANCE,
    RATE_TOLERANCE,
    RATES,
    Comb,
    find_comb,
    find_train,
    guess_rate,
)

SLOWEST = 5.0  # Hz; slower trains hold too few pulses to fold into one
FEWEST_PULSES = 8
SHORTEST_TRAIN = 2.0  # s; what is trusted to hold pulses where no duration is noted
MIN_PERIODIC = 0.5  # share of the strongest fast pattern's power that a train explains
MIN_CONTRAST = 2.0  # that pattern's power in a train over its power outside
AS_WELL = 0.8  # of the best fold's power; twice the true rate keeps a half
PASSES = 3  # the rate and the train's extent each sharpen the other
DRIFTS = np.linspace(-1, 1, 21)  # samples over a train, by which the comb's rate may be off
PER_BIN, FINEST = 6, 8  # samples that a bin of the folded cycle averages; most bins for a sample


def _split(
    method: str,
    epoch: Epoch,
    *,
    count: int | None = None,
    rho: float | None = None,
    components: Iterable[int] | None = None,
    baseline: Iterable[int] | None = None,
) -> Split:
    """Remove the chosen components from the whole epoch, as published."""
    values = epoch.voltage[epoch.usable]
    if values.shape[1] < SHORTEST * epoch.rate:
        raise NoTrain(f"its epoch is shorter than {SHORTEST} s")
    # Differences flatten the 1/f background, which would otherwise rule every fit below.
    fast = np.diff(values, prepend=values[:, :1])
    train, comb, pulses = _find_pulses(fast, epoch)
    found = components_of(method, values, epoch.rate, count, rho, components, baseline)
    removed = np.zeros((2, *epoch.voltage.shape))
    removed[:, epoch.usable] = found.total(found.artefact), found.total(found.baseline)

    column, trace = _carrier(found, values, pulses, train)
    source = np.zeros_like(epoch.time)
    trace = trace - ndimage.gaussian_filter1d(trace, epoch.rate / comb.rate)
    source[train] = _fold(trace, epoch, comb, train)[train]
    # A column can be biased as well as noisy, so its error includes its distance from a regression.
    model = np.diff(source, prepend=0)[train]
    regressed = fast[:, train] @ model / (model @ model)
    noise = (fast[:, train] - np.outer(regressed, model)).std(axis=1) / np.linalg.norm(model)
    mixing, error = np.zeros((2, len(epoch.voltage)))
    mixing[epoch.usable], error[epoch.usable] = column, np.hypot(noise, column - regressed)

    left = np.diff(values - removed.sum(axis=0)[epoch.usable], prepend=values[:, :1])
    added = [_power(x[:, train]) - _resting(x, train, epoch.rate) for x in (left, fast)]
    misfit = float(np.sqrt(max(added[0], 0) / added[1])) if added[1] > 0 else 1.0
    return Split(removed[0], removed[1], source, mixing, error, train, comb.rate, misfit)


def _find_pulses(fast: np.ndarray, epoch: Epoch) -> tuple[slice, Comb, np.ndarray]:
    """The train, its lines, and its periodic waveform in the strongest pattern of `fast`."""
    stated = epoch.duration if epoch.duration > 0 else SHORTEST_TRAIN
    train = slice(*np.searchsorted(epoch.time, [0, stated]).tolist())
    if epoch.frequency < SLOWEST or train.stop - train.start < 2 * FEWEST_PULSES:
        raise NoTrain(f"this method needs a train of {SLOWEST:g} Hz or more")
    trace = np.linalg.eigh(fast[:, train] @ fast[:, train].T)[1][:, -1] @ fast
    comb = Comb(epoch.frequency) if epoch.frequency > 0 else _guess(trace, epoch, train)
    for _ in range(PASSES):
        comb = find_comb(trace[train], epoch.rate, comb.rate, RATE_TOLERANCE)
        # Aliases that fall close together pull the spectrum's peaks, so take the sharpest fold.
        near = [replace(comb, rate=comb.rate * (1 + d / len(trace[train]))) for d in DRIFTS]
        comb = near[np.argmax([_power(_fold(trace, epoch, one, train)[train]) for one in near])]
        pulses = _fold(trace, epoch, comb, train)
        train = find_train(trace, pulses, epoch.time * comb.rate)
        if (train.stop - train.start) * comb.rate < FEWEST_PULSES * epoch.rate:
            raise NoTrain(f"the signal shows no train of {FEWEST_PULSES} pulses or more")
    power, floor = _power(trace[train]), _resting(trace, train, epoch.rate)
    if _power((trace - pulses)[train]) > (1 - MIN_PERIODIC) * power or power < MIN_CONTRAST * floor:
        raise NoTrain("no train of pulses stands out of the signal near the noted time and rate")
    return train, comb, pulses


def _guess(trace: np.ndarray, epoch: Epoch, train: slice) -> Comb:
    """The fastest rate that folds well, since a half or a third of the true one does too."""
    guess = guess_rate(trace[train], epoch.rate)
    rates = [m * guess for m in (3, 2, 1) if m == 1 or m * guess < RATES[1]]
    combs = [find_comb(trace[train], epoch.rate, rate, GUESS_TOLERANCE) for rate in rates]
    powers = np.array([_power(_fold(trace, epoch, comb, train)[train]) for comb in combs])
    return combs[np.argmax(powers >= AS_WELL * powers.max())]


def _carrier(
    found: Components, values: np.ndarray, pulses: np.ndarray, train: slice
) -> tuple[np.ndarray, np.ndarray]:
    """The mixing column (section 5.3.1) and source of the artefact component with most pulse."""
    among = found.artefact if found.artefact.size else found.suspects
    likeness = np.diff(found.source[among], prepend=0)[:, train] @ pulses[train]
    best = among[np.argmax(np.abs(likeness) * np.linalg.norm(found.mixing[:, among], axis=0))]
    column = found.mixing[:, best]
    if found.modes is None:
        return column, found.source[best]
    # One mode holds a band of the pulse, which would misstate its size and its leading phase.
    column = found.mixing[:, best] / np.linalg.norm(column)
    return column, column @ values


def _fold(trace: np.ndarray, epoch: Epoch, comb: Comb, train: slice) -> np.ndarray:
    """At every sample, the train's mean at that phase; alternating pulses make a cycle of two."""
    period = epoch.rate / (comb.rate * comb.first)
    cycles = np.arange(len(trace)) / period
    count = int(np.clip((train.stop - train.start) / PER_BIN, period, FINEST * period))
    bins = np.rint(cycles * count).astype(int) % count
    total, samples = (np.bincount(bins[train], weight, count) for weight in (trace[train], None))
    # A train nearly in step with the sampling leaves bins empty.
    seen = np.flatnonzero(samples)
    return np.interp(np.arange(count), seen, total[seen] / samples[seen], period=count)[bins]


def _power(values: np.ndarray) -> float:
    return float(np.mean(values**2))


def _resting(values: np.ndarray, train: slice, rate: float) -> float:
    """The power on the quieter side of the train, since the other may hold a seizure."""
    sides = values[..., 1 : train.start], values[..., train.stop :]
    return min(
        (_power(side) for side in sides if side.shape[-1] >= SHORTEST_REST * rate), default=0
    )


METHODS: dict[str, Callable[..., Split]] = {name: partial(_split, name) for name in DECOMPOSITIONS}
