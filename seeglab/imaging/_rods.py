"""Shafts whose contacts are blurred into one rod: traced whole, then divided evenly."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage
from scipy.interpolate import make_interp_spline
from scipy.signal import savgol_filter
from scipy.spatial import KDTree

from seeglab.imaging._chains import FEWEST, MOST, girth
from seeglab.imaging._metal import Metal

STEP = 0.5  # mm along a rod
AIM = 16  # steps that give the direction in which it carries on
EVEN = (0.55, 1.35)  # of a rod's brightness; less is its tip or its lead, more its bolt
SHORTEST = 15.0  # mm; five contacts at the commonest pitch, nearly
MAX_GIRTH = 0.6  # as for chains, but a rod is blurred across as well as along
BOLT_GIRTH = 1.5  # times the girth of a rod in line with it, from which a rod is its bolt
FAINTEST = 0.5  # of the other shafts' brightness; a fainter rod is a lead or a ridge of bone
MAX_SAG = 0.08  # of its length; a loose lead curls more
BESIDE = 2.5  # mm from a rod within which a bead is part of it
HARDWARE = 30.0  # mm beyond a shaft within which a rod in line with it is its sleeve or lead
RIPPLE_PITCH = (2.9, 5.2)  # mm; contacts further apart do not fuse
CLEAR_RIPPLE = 0.5  # share of a rod's unevenness that one period must explain to give the pitch
MIN_RIPPLE = 0.02  # of its brightness; the voxel grid alone makes shallower ones
CONTACT_LENGTH = 2.0  # mm; nearly every maker's


def find_rods(
    metal: Metal, runs: list[np.ndarray], in_tissue: Callable[[np.ndarray], bool]
) -> list[np.ndarray]:
    """The centre lines `(n, 3)` of thin, even, nearly straight metal that no run begins on."""
    rods = []
    tree = KDTree(metal.beads)
    free = np.ones(len(metal.beads), bool)

    def take(points: np.ndarray) -> None:
        for near in tree.query_ball_point(points, BESIDE):
            free[near] = False

    for run in runs:
        take(_with_hardware(run))
    directions = np.random.default_rng(0).standard_normal((300, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    reach = np.array([-4, -2, 2, 4])[:, None, None] * directions
    for index, bead in enumerate(metal.beads):
        if not free[index] or not in_tissue(bead[None]):
            continue
        brightness = metal.at(bead + reach) / metal.at(bead)
        along = np.maximum(brightness[:2].min(axis=0), brightness[2:].min(axis=0))
        if along.max() < EVEN[0]:
            continue
        line = _trace(metal, bead, directions[along.argmax()])
        if _is_rod(metal, line) and in_tissue(line):
            rods.append(line)
            take(line)
        elif len(line) * STEP > SHORTEST:
            take(line)

    def belongs(rod: np.ndarray) -> bool:
        width = np.median(girth(metal, rod))
        thinner = [other for other in rods if np.median(girth(metal, other)) < width / BOLT_GIRTH]
        longer = [other for other in rods if len(other) > len(rod)]
        return any(np.median(KDTree(other).query(rod)[0]) < BESIDE for other in longer) or any(
            np.median(KDTree(_with_hardware(shaft)).query(rod)[0]) < BESIDE
            for shaft in runs + thinner
        )

    levels = [np.median(metal.at(shaft)) for shaft in runs or rods]
    least = FAINTEST * np.median(levels) if levels else 0
    return [rod for rod in rods if np.median(metal.at(rod)) > least and not belongs(rod)]


def _with_hardware(shaft: np.ndarray) -> np.ndarray:
    """A shaft's points, and more where a bolt or lead would carry it on."""
    outwards = shaft[[0, -1]] - shaft[len(shaft) // 2]
    outwards /= np.linalg.norm(outwards, axis=1, keepdims=True)
    beyond = shaft[[0, -1]] + np.arange(HARDWARE)[:, None, None] * outwards
    return np.concatenate([shaft, *beyond])


def divide(metal: Metal, rod: np.ndarray, pitch: float) -> np.ndarray:
    """Contacts on a rod that starts at its tip: by its ripple, or failing that `pitch` apart."""
    along = np.r_[0, np.linalg.norm(np.diff(rod, axis=0), axis=1).cumsum()]
    brightness = metal.at(rod)
    inner = (along > CONTACT_LENGTH) & (along < along[-1] - CONTACT_LENGTH)
    ripple = (brightness - ndimage.gaussian_filter1d(brightness, 1.5 / STEP))[inner]
    ripple -= ripple.mean()
    pitches = np.arange(*RIPPLE_PITCH, 0.01)
    waves = np.exp(2j * np.pi * along[inner] / pitches[:, None]) @ ripple
    best = abs(waves).argmax()
    deep = 2 * abs(waves[best]) / len(ripple) > MIN_RIPPLE * np.median(brightness)
    if deep and 2 * abs(waves[best]) ** 2 > CLEAR_RIPPLE * len(ripple) * (ripple @ ripple):
        pitch = pitches[best]
        first = np.angle(waves[best]) / (2 * np.pi) % 1 * pitch
    else:
        first = max((along[-1] - CONTACT_LENGTH) / pitch + 0.5, 0) // 1 * pitch
        first = np.clip((along[-1] - first) / 2, 0, pitch / 2 + STEP)  # as far from both ends
    places = np.arange(first, along[-1], pitch)
    return make_interp_spline(along, rod, k=1)(places[:MOST])


def _trace(metal: Metal, seed: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Follow the ridge both ways from `seed`, and keep the longest evenly bright stretch."""
    path, floor = [seed], metal.at(seed) / 4
    for _ in range(2):
        while len(path) * STEP < MOST * RIPPLE_PITCH[1] + HARDWARE:
            if len(path) > AIM / 2:
                direction = path[-1] - path[-AIM:][0]
                direction /= np.linalg.norm(direction)
            top, middle = metal.across((path[-1] + STEP * direction)[None], direction)
            if top[0] < floor:
                break
            path.append(middle[0])
        path, direction = path[::-1], -direction
    line = np.array(path)
    if len(line) <= AIM:
        return line
    line = savgol_filter(line, min(2 * AIM, len(line)), 2, axis=0)
    brightness, width = metal.at(line), girth(metal, line)
    thin = width < MAX_GIRTH
    level = np.median(brightness[thin]) if thin.any() else np.inf
    even = (brightness > EVEN[0] * level) & (brightness < EVEN[1] * level)
    even = ndimage.median_filter(even & (width < MAX_GIRTH + 0.1), AIM - 1, mode="nearest")
    stretches = ndimage.label(even)[0]
    return line[stretches == np.bincount(stretches, even).argmax()] if stretches.any() else line[:1]


def _is_rod(metal: Metal, line: np.ndarray) -> bool:
    length = np.linalg.norm(line[-1] - line[0])
    if length < max(SHORTEST, FEWEST * RIPPLE_PITCH[0]):
        return False
    sag = np.linalg.norm(np.cross(line - line[0], line[-1] - line[0]), axis=1).max() / length
    return bool(sag < MAX_SAG * length and np.median(girth(metal, line)) < MAX_GIRTH)
