"""Contacts beyond the end of a chain, whose own peaks a streak or a sleeve has spoilt."""

from collections.abc import Collection

import numpy as np
from scipy.spatial import KDTree

from seeglab.imaging._chains import GAP, MOST, contrast, smooth
from seeglab.imaging._metal import SAME_BEAD, Metal

AIM = 8  # contacts that give the direction in which a shaft carries on
SLACK = 0.5  # mm along the shaft by which a streak may move a peak or a gap
LIT = 0.25  # of the shaft's brightness; a place with less is blank
BOLT = 2.2  # times the shaft's brightness, from which metal is a bolt
# A place's evidence is its ripple over the shaft's usual one, at most 1. Against or beside that:
COST = 0.45  # of any further contact
BLANK_COST = 0.75  # of a blank place, so that no lone bead beyond one is taken
MADE = 0.6  # for arriving at a count that is made; enough for one unparted contact, not two


def carry_on(
    metal: Metal, run: np.ndarray, others: KDTree, counts: Collection[int] = ()
) -> np.ndarray:
    """The run, lengthened at its last end for as long as the metal ripples in step with it.

    `others` holds the other shafts' contacts, and `counts` the numbers in which this one is made.
    One or two unparted contacts beyond such a number are a sleeve, and are dropped.
    """
    parted = contrast(metal, run).min(axis=0)
    for surplus in (1, 2):
        unparted = (parted[-surplus:] < np.median(parted) / 2).all()
        if unparted and len(run) not in counts and len(run) - surplus in counts:
            return run[:-surplus]
    even = smooth(run)
    pitch = np.linalg.norm(np.diff(even, axis=0), axis=1).mean()
    half = min(pitch / 2, GAP)
    slack = SLACK if counts else 0  # with no count to stop at, slack would creep up a sleeve

    def measure(point: np.ndarray, direction: np.ndarray) -> tuple[float, float]:
        along = np.add.outer([-half, 0, half], [-slack, 0, slack]).ravel()
        brightness = metal.across(point + np.outer(along, direction), direction)[0]
        before, here, after = brightness.reshape(3, 3)
        return here.max(), here.max() - (before.min() + after.min()) / 2

    tangents = np.gradient(even, axis=0) / pitch
    level, ripple = np.median([measure(*pair) for pair in zip(even, tangents, strict=True)], axis=0)
    if ripple <= 0:
        return run
    path, total = list(even), 0.0
    best, count = MADE * (len(run) in counts), len(run)
    while len(path) < MOST and total > -2 * BLANK_COST - COST:
        direction = path[-1] - path[-AIM:][0]
        direction /= np.linalg.norm(direction)
        place = path[-1] + pitch * direction
        top, rise = measure(place, direction)
        taken = others.query([place, place + pitch * direction])[0] < SAME_BEAD + SLACK
        if taken.all() or (top > BOLT * level and not taken.any()):
            break
        if taken[0]:  # a crossing shaft, which says nothing of this one
            path.append(place)
            continue
        if top < LIT * level:
            path.append(place)
            total -= BLANK_COST
            continue
        # Streaks pull a contact's middle aside, so the line gives way only by half.
        path.append((place + metal.across(place[None], direction)[1][0]) / 2)
        total += np.clip(rise / ripple, -0.5, 1) - COST
        score = total + MADE * (len(path) in counts and top > level / 2)
        if score > best:
            best, count = score, len(path)
    return np.array([*run, *path[len(run) : count]])
