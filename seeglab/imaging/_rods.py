"""Shafts whose contacts are blurred into one rod: traced whole, then divided evenly."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage
from scipy.interpolate import make_interp_spline
from scipy.signal import savgol_filter
from scipy.spatial import KDTree

from seeglab.imaging._chains import FEWEST, MOST, contrast, girth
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
OVERHANG = (0.3, 2.3)  # mm of rod beyond its end contact's centre: half a contact, and the blur
SAME_PITCH = 0.03  # relative; one model's shafts differ by less, even when bent
GRID_RIPPLE = 0.3  # contrast; the most that a thin rod's crossing of voxel rows can make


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
    clear = 2 * abs(waves[best]) ** 2 > CLEAR_RIPPLE * len(ripple) * (ripple @ ripple)
    first = np.angle(waves[best]) / (2 * np.pi) % 1 * pitches[best]
    places = np.arange(first, along[-1], pitches[best])
    fits = _ends_agree(places[0], along[-1] - places[-1]) or not _stands_alone(metal, rod)
    if not (deep and clear and fits):
        span = max((along[-1] - 2 * np.mean(OVERHANG)) / pitch + 0.5, 0) // 1 * pitch
        first = np.clip((along[-1] - span) / 2, 0, OVERHANG[1])  # as far from both ends
        places = first + np.arange(0, min(span + STEP, along[-1] - first), pitch)
    return make_interp_spline(along, rod, k=1)(places[:MOST])


def grid_ripples(metal: Metal, runs: list[np.ndarray]) -> list[bool]:
    """For each deep-first chain, whether its beads are only a rod's crossings of voxel rows.

    Such waves are shallow, and unlike contacts they do not begin and end where the rod does. A
    chain that begins at the tip, at the sound chains' pitch, merely ends in a sleeve.
    """
    reaches = [_overhangs(metal, run) for run in runs]
    odd = np.array([reach is not None and not _ends_agree(*reach) for reach in reaches], bool)
    pitches = np.array([np.linalg.norm(np.diff(run, axis=0), axis=1).mean() for run in runs])

    def sleeved(tip: float, outer: float, pitch: float) -> bool:
        usual = np.isclose(pitches[~odd], pitch, rtol=SAME_PITCH).any()
        return bool(usual and 0 < tip < pitch and outer > 0)

    return [
        bool(suspect) and reach is not None and not sleeved(*reach, pitch)
        for suspect, reach, pitch in zip(odd, reaches, pitches, strict=True)
    ]


def _overhangs(metal: Metal, run: np.ndarray) -> tuple[float, float] | None:
    """mm of rod before and after a faintly parted chain; None if it lies on no free rod."""
    if np.median(contrast(metal, run).min(axis=0)) > GRID_RIPPLE:
        return None
    way = (run[-1] - run[0]) / np.linalg.norm(run[-1] - run[0])
    rod = _trace(metal, run[len(run) // 2], way)
    if not (_is_rod(metal, rod) and _stands_alone(metal, rod)):
        return None
    start, stop = np.sort(rod[[0, -1]] @ way)
    return run[0] @ way - start, stop - run[-1] @ way


def _ends_agree(first: float, last: float) -> bool:
    """Whether a rod may reach these many mm beyond its first and its last contact."""
    within = all(OVERHANG[0] < reach < OVERHANG[1] for reach in (first, last))
    return within and abs(first - last) < CONTACT_LENGTH / 2


def _stands_alone(metal: Metal, rod: np.ndarray) -> bool:
    """Whether the metal stops at both ends, so that the rod's length is that of its contacts."""
    outwards = rod[[0, -1]] - rod[[AIM, -AIM - 1]]
    outwards /= np.linalg.norm(outwards, axis=1, keepdims=True)
    beyond = metal.at(rod[[0, -1]] + np.arange(STEP, BESIDE, STEP)[:, None, None] * outwards)
    return bool((beyond.min(axis=0) < EVEN[0] / 2 * np.median(metal.at(rod))).all())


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
