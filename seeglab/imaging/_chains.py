"""Shafts as chains of beads: evenly spaced, alike, and on a gentle curve."""

import heapq
import itertools

import numpy as np
from scipy.signal import savgol_filter
from scipy.spatial import KDTree

from seeglab.imaging._metal import Metal

PITCH = (2.8, 10.8)  # mm; electrodes are made with 3 to 10
FEWEST, MOST = 4, 20  # contacts on one shaft, as made
REACH = 1.1  # mm between a bead and where the chain expects one; about one slice
ALIKE = 3.0  # neighbouring contacts differ in brightness by less than this factor
MIN_CONTRAST = 0.08  # share by which brightness drops between contacts; bolts and leads are even
END_CONTRAST = 0.3  # share of its shaft's contrast that an end contact has on its free side
MAX_GIRTH = 0.5  # brightness `GIRTH_RADIUS` off the axis over that on it; more is bolt or bone
GIRTH_RADIUS = 2.0  # mm
MAX_SCATTER = 0.35  # mm, median, of beads about their curve; chance alignments scatter more
BEYOND_CHANCE = 9  # beads; a shorter chain must be neater in proportion
LONG = 1.7  # times `MAX_SCATTER` that the longest chains may scatter, as streaks make them
OUT_OF_STEP = 0.45  # mm by which an end bead may miss the pitch, however neat the others are
SLEEVE = 1.3  # times its shaft's brightness, from which an end bead may be on the lead's sleeve
FAINTEST = 0.15  # of the typical contact's brightness; fainter chains are ripples on leads
JOINT = 0.5  # mm; the least break in a chain that is taken for two tips meeting
JOINT_RATIO = 2.5  # by which two curves must fit better than one
GAP = 2.5  # mm from a contact's centre that is clear of it, however coarse the pitch
WINDOW = 7  # contacts over which a shaft's bend is taken as constant


def find_runs(metal: Metal) -> list[np.ndarray]:
    """The evenly spaced runs of contacts, each `(n, 3)` in order from either end."""
    chains = _chains(metal)
    if not chains:
        return []
    typical = np.percentile(metal.at(np.concatenate(chains)), 75)
    bright = [chain for chain in chains if np.median(metal.at(chain)) > FAINTEST * typical]
    return [part for chain in bright for part in _part_tips(_fill(metal, chain))]


def smooth(run: np.ndarray) -> np.ndarray:
    """Evenly spaced points on the run's curve: a moving quadratic, so that it follows bends."""
    return savgol_filter(run, min(WINDOW, len(run) - 1 + len(run) % 2), 2, axis=0)


def contrast(metal: Metal, run: np.ndarray) -> np.ndarray:
    """The share by which brightness drops in the gaps before and after each bead, `(2, n)`."""
    half = np.gradient(run, axis=0) / 2
    half *= np.minimum(GAP / np.linalg.norm(half, axis=1, keepdims=True), 1)
    return 1 - metal.at(np.stack([run - half, run + half])) / np.maximum(metal.at(run), 1e-9)


def _chains(metal: Metal) -> list[np.ndarray]:
    """Grow a chain from every three beads in a row; the longest take their beads first."""
    beads, tree, brightness = metal.beads, KDTree(metal.beads), metal.at(metal.beads)
    pairs = tree.query_pairs(PITCH[1], output_type="ndarray")
    first, second = beads[pairs.T]
    seeds = (
        (np.linalg.norm(second - first, axis=1) > PITCH[0] - OUT_OF_STEP)
        & (brightness[pairs].max(axis=1) < ALIKE * brightness[pairs].min(axis=1))
        & (
            np.minimum(*tree.query([2 * second - first, 2 * first - second])[0])
            < REACH * metal.coarseness
        )
        & (metal.at((first + second) / 2) < (1 - MIN_CONTRAST) * brightness[pairs].mean(axis=1))
    )
    free, ticket = np.ones(len(beads), bool), itertools.count()
    queue: list[tuple[float, int, np.ndarray, np.ndarray]] = []

    def offer(a: int, b: int) -> list[int]:
        run = _extend(metal, tree, free, _extend(metal, tree, free, beads[[a, b]])[::-1])
        run = _trim(metal, run)
        if not _is_shaft(metal, run):
            return []
        distance, nearest = tree.query(run)
        members = nearest[distance == 0]
        heapq.heappush(queue, (_scatter(run) - len(members), next(ticket), run, members))
        return members.tolist()

    seen: set[frozenset[int]] = set()
    for a, b in pairs[seeds].tolist():
        if frozenset((a, b)) not in seen:
            seen.update(map(frozenset, itertools.pairwise(offer(a, b))))
    chains = []
    while queue:
        *_, run, members = heapq.heappop(queue)
        if free[members].all():
            free[members] = False
            chains.append(run)
            continue
        left = [pair for pair in itertools.pairwise(members.tolist()) if free[list(pair)].all()]
        if left:
            offer(*left[len(left) // 2])
    return chains


def _extend(metal: Metal, tree: KDTree, free: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Carry a run onwards. A contact fused with a crossing shaft has no bead, and is bridged."""
    run = list(start)
    while len(run) < 3 * MOST:
        recent = np.array(run[-5:])
        step = (recent[-1] - recent[0]) / (len(recent) - 1)
        level = np.median(metal.at(recent))
        for ahead in (1, 2, 3):
            expected = run[-1] + ahead * step
            distance, bead = tree.query(expected)
            found = tree.data[bead]
            if (
                distance < REACH * metal.coarseness
                and free[bead]
                and 1 / ALIKE < metal.at(found) / level < ALIKE
            ):
                run.extend([*np.linspace(run[-1], found, ahead, endpoint=False)[1:], found])
                break
            if len(run) < 3 or metal.at(expected) < level / 2:
                return np.array(run)
        else:
            break
    return np.array(run)


def girth(metal: Metal, run: np.ndarray) -> np.ndarray:
    """Each bead's median brightness on a ring around the axis, over that at its centre."""
    across = np.linalg.svd([run[-1] - run[0]])[2][1:]
    angles = np.linspace(0, 2 * np.pi, 8, endpoint=False)
    ring = GIRTH_RADIUS * np.column_stack([np.cos(angles), np.sin(angles)]) @ across
    return np.median(metal.at(run[:, None] + ring), axis=1) / np.maximum(metal.at(run), 1e-9)


def _trim(metal: Metal, run: np.ndarray) -> np.ndarray:
    """Drop end beads that belong to a bolt or a lead: thick, unbroken or out of step."""
    for _ in range(3):
        if len(run) < FEWEST:
            break
        drop, width = contrast(metal, run), girth(metal, run)
        parted = drop.min(axis=0) > END_CONTRAST * np.percentile(drop.mean(axis=0), 75)
        thin = width < np.percentile(width, 25) + MAX_GIRTH / 4
        slip = np.linalg.norm(np.diff(run, axis=0), axis=1)
        slip = abs(slip - np.median(slip))
        brightness = metal.at(run)
        fits = parted & thin
        for end, inner in ((0, 1), (-1, -2)):
            fits[end] &= slip[end] < max(OUT_OF_STEP, 4 * np.median(slip))
            fits[end] &= parted[inner] or brightness[end] < SLEEVE * np.median(brightness)
        good = np.flatnonzero(fits)
        run = run[good[0] : good[-1] + 1] if len(good) else run[:0]
    return run


def _scatter(run: np.ndarray) -> float:
    return float(
        np.median(
            np.linalg.norm(run - (smooth(run) if len(run) >= WINDOW else _curve(run)), axis=1)
        )
    )


def _curve(run: np.ndarray) -> np.ndarray:
    """One polynomial through a run, with about six beads to each degree."""
    basis = np.vander(np.linspace(-1, 1, len(run)), min(2 + len(run) // 6, 4))
    return basis @ np.linalg.lstsq(basis, run)[0]


def _is_shaft(metal: Metal, run: np.ndarray) -> bool:
    return bool(
        len(run) >= FEWEST
        and np.median(contrast(metal, run).min(axis=0)) > MIN_CONTRAST
        and np.median(girth(metal, run)) < MAX_GIRTH
        and np.linalg.norm(np.diff(run, axis=0), axis=1).mean() > PITCH[0]
        and _scatter(run) < MAX_SCATTER * min(len(run) / BEYOND_CHANCE, LONG) * metal.coarseness
    )


def _fill(metal: Metal, run: np.ndarray) -> np.ndarray:
    """Put back every second contact, where a chain has stepped over them."""
    middles = (run[1:] + run[:-1]) / 2
    coarse = np.linalg.norm(np.diff(run, axis=0), axis=1).mean() > 2 * PITCH[0]
    if coarse and np.median(metal.at(middles)) > np.median(metal.at(run)) / 2:
        return np.insert(run, range(1, len(run)), middles, axis=0)
    return run


def _part_tips(run: np.ndarray) -> list[np.ndarray]:
    """Cut a chain where two shafts meet tip to tip and happen to keep step."""
    cuts = range(FEWEST, len(run) - FEWEST + 1)
    if not cuts:
        return [run]
    fits = {cut: np.concatenate([_curve(run[:cut]), _curve(run[cut:])]) for cut in cuts}
    cut = min(cuts, key=lambda cut: np.linalg.norm(fits[cut] - run))
    fit = fits[cut]
    joint = np.linalg.norm(np.diff(fit[cut - 2 : cut + 2], n=2, axis=0), axis=1).min()
    better = np.linalg.norm(_curve(run) - run) > JOINT_RATIO * np.linalg.norm(fit - run)
    if len(run) > MOST or (joint > JOINT and better):
        return _part_tips(run[:cut]) + _part_tips(run[cut:])
    return [run]
