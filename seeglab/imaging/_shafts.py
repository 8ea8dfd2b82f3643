"""Runs of contacts that are one shaft: the groups of a grouped electrode, or a broken chain."""

import itertools

import numpy as np

from seeglab.imaging._chains import MOST, REACH

GROUP = 6  # most contacts in one group of a grouped electrode
MAX_GAP = 20.0  # mm between two runs of one shaft
MAX_BEND = np.radians(10)  # between two runs of one shaft
SAME_PITCH = 0.08  # share by which the pitch measured on a short run can be off


def join_runs(runs: list[np.ndarray]) -> list[list[np.ndarray]]:
    """Shafts, each a list of evenly spaced runs `(n, 3)`. All runs start at their deep end."""
    shafts = [[run] for run in runs]
    while True:
        for a, b in itertools.permutations(range(len(shafts)), 2):
            if joined := _join_shafts(shafts[a], shafts[b]):
                shafts[a] = joined
                del shafts[b]
                break
        else:
            return shafts


def reverse(shaft: list[np.ndarray]) -> list[np.ndarray]:
    """The same shaft from its other end."""
    return [run[::-1] for run in shaft[::-1]]


def _join_shafts(deep: list[np.ndarray], outer: list[np.ndarray]) -> list[np.ndarray]:
    # Runs that point at each other are two shafts, unless one is known to be grouped: a group
    # beyond the midline is then only turned the wrong way.
    ways = [(deep, outer)]
    if len(deep) > 1:
        ways += [(deep, reverse(outer)), (reverse(deep), outer)]
    for first, second in ways:
        middle = _join(first[-1], second[0])
        joined = first[:-1] + middle + second[1:]
        if middle and sum(map(len, joined)) <= MOST:
            return joined
    return []


def _join(deep: np.ndarray, outer: np.ndarray) -> list[np.ndarray]:
    """Two groups, or one run with the contacts that a streak hid put back, or nothing."""
    legs = np.array([deep[-1] - deep[0], outer[0] - deep[-1], outer[-1] - outer[0]])
    lengths = np.linalg.norm(legs, axis=1)
    legs /= lengths[:, None]
    gap, counts = lengths[1], np.array([len(deep), len(outer)]) - 1
    pitch = lengths[::2].sum() / counts.sum()
    alike = np.ptp(lengths[::2] / counts) < SAME_PITCH * pitch
    aside = gap * np.linalg.norm(legs[1] - (legs[0] + legs[2]) / 2)
    in_line = np.linalg.norm(legs[0] - legs[2]) < MAX_BEND and aside < REACH + gap * MAX_BEND / 2
    if not alike or gap > MAX_GAP or not in_line:
        return []
    if len(deep) == len(outer) <= GROUP:
        return [deep, outer]
    steps = round(gap / pitch)
    if steps and abs(gap - steps * pitch) < REACH:
        hidden = np.linspace(deep[-1], outer[0], steps + 1)[1:-1]
        return [np.concatenate([deep, hidden, outer])]
    return []
