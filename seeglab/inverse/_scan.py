"""Statistical maps for one to three dipoles (Bénar's fourth study)."""

from math import comb
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from seeglab._errors import warn
from seeglab._progress import track
from seeglab.inverse import _bootstrap
from seeglab.inverse._scan_problem import Dipoles, Problem, refine
from seeglab.inverse._scan_subspaces import FAINT, all_combinations, explained, orthonormal, span

#: Points whose every combination is tried: about 12 and 19 mm apart in an adult's brain.
NODES = {2: 1000, 3: 240}
STARTS = 3  # best points and best peaks that are refined; near a contact the highest can mislead
EXCESS = 1.5  # times what noise should give; beyond the scatter of a window's sum of squares
POOR_FIT = 0.2  # of the signal; the usual least goodness of fit is 80 %
ROWS_PER_DIPOLE = 6  # a position and a moment


def scan(problem: Problem, dipoles: int, false_alarm: float, model_error: float) -> dict[str, Any]:
    """F-tests of each number of dipoles against one fewer, and the maps that go with them."""
    rows, samples = problem.signal.shape
    total = float(np.sum(problem.compact**2))
    most = min(dipoles, (rows - 1) // ROWS_PER_DIPOLE, len(problem.points)) or 1
    if most < dipoles:
        warn(f"{rows} independent channels can test for no more than {most} of {dipoles} dipoles.")
    background = _bootstrap.white(rows) if problem.background is None else problem.background
    nodes = _spread_out(problem.points, max(NODES.values()) if most > 1 else 1)

    def allowed(error: float) -> float:
        """The error to beat: a further dipole gets no credit for mending the head model."""
        return error - model_error**2 * (total - error)

    fits = [Dipoles(np.zeros((0, 3)), problem.lead[:0], total)]
    ratios, thresholds, scores = [], [], []
    for order in track(range(1, most + 1), "Scanning"):
        last, slope = fits[-1], (rows - 3 * order) / 3
        bases, noise = problem.bases, background
        if order > 1:
            taken = span(last.lead)
            bases = orthonormal(problem.lead, taken)
            noise = noise - taken.T @ (taken @ noise)
        least = _bootstrap.threshold(bases, noise, samples, slope, false_alarm)

        some = nodes[: NODES[order]] if order > 1 else np.arange(len(problem.points))
        on_grid = (problem.lead[some], problem.compact)
        before = all_combinations(*on_grid, order - 1, 0, 0, np.inf)[0] if order > 1 else total
        error, best, sums = all_combinations(*on_grid, order, allowed(before), slope, least)
        tried = [Dipoles(problem.points[some[best]], problem.lead[some[best]], error)]
        if order > 1 or sums.any():  # noise alone needs no fit
            tried += [*_added(problem, last, bases), refine(problem, some[best])]
        if order > 1:
            sums = sums[KDTree(problem.points[some]).query(problem.points)[1]]
        fits.append(_reseated(problem, min(tried, key=lambda fit: fit.error)))
        # One dipole is tested on the grid, just as the bootstrap searches its noise.
        error = max(fits[-1].error, FAINT * total) if order > 1 else error
        ratios.append(max(slope * (allowed(last.error) - error) / error, 0))
        thresholds.append(least)
        scores.append(sums / comb(len(some) - 1, order - 1) * (ratios[-1] >= least))
        if ratios[-1] < least:
            break

    count = int(np.sum(np.array(ratios) >= thresholds))
    _judge(problem, fits[count], total, model_error)
    values = np.zeros(len(problem.points))
    if count:
        values = _best_f(problem, fits[count], allowed(fits[count - 1].error))
        # The voxel of a fitted dipole holds it, wherever its centre lies.
        holding = problem.tree.query(fits[count].positions)[1]
        values[holding] = np.maximum(values[holding], ratios[count - 1])
        values[values < thresholds[count - 1]] = 0
    return {
        "map": ("point", values, {"units": "F"}),
        "score": (("dipoles", "point"), scores, {"units": "F"}),
        "f": ("dipoles", ratios),
        "threshold": ("dipoles", thresholds),
        "gof": ("dipoles", [1 - fit.error / total for fit in fits[1:]]),
        "position": (("source", "axis"), fits[count].positions),
    }


def _added(problem: Problem, kept: Dipoles, bases: np.ndarray) -> list[Dipoles]:
    """Fits with one more dipole, started at the peaks of what `bases` add to those `kept`."""
    gains = explained(bases, problem.compact)
    peaks = problem.peaks(gains, np.quantile(gains, 0.95))[:STARTS]
    starts = sorted({*peaks, *np.argsort(-gains)[:STARTS]})
    return [refine(problem, [start], kept) for start in starts]


def _reseated(problem: Problem, fit: Dipoles) -> Dipoles:
    """Seek each dipole anew, given the others; a shaft often parts two minima."""
    for _ in range(len(fit.lead) if len(fit.lead) > 1 else 0):
        others = Dipoles(fit.positions[1:], fit.lead[1:], np.inf)
        turned = Dipoles(np.roll(fit.positions, -1, 0), np.roll(fit.lead, -1, 0), fit.error)
        tried = _added(problem, others, orthonormal(problem.lead, span(others.lead)))
        fit = min([turned, *tried], key=lambda each: each.error)
    return fit


def _judge(problem: Problem, fit: Dipoles, total: float, model_error: float) -> None:
    """Warn where more is left than the noise and the head model's error account for."""
    if not len(fit.lead):
        return
    rows, samples = problem.signal.shape
    if problem.background is not None:
        expected = np.mean(problem.background**2) * (rows - 3 * len(fit.lead)) * samples
        if fit.error > EXCESS * expected + POOR_FIT * total:
            warn(
                f"{len(fit.lead)} dipoles leave {fit.error / total:.0%} of the signal, well over "
                "the noise: there are more sources, or wider ones, or the head model is poor."
            )
    elif fit.error > EXCESS * model_error**2 * total + FAINT * total:
        # Independent noise puts no more than this share in one pattern (Marchenko and Pastur).
        edge = (1 / np.sqrt(rows - 3 * len(fit.lead)) + 1 / np.sqrt(samples)) ** 2
        left = problem.residual(fit.lead).reshape(rows, -1)
        if np.linalg.norm(left, 2) ** 2 > EXCESS * edge * fit.error:
            warn(
                "What the dipoles leave is not independent noise, so the threshold is too low; "
                "give a baseline (contact, time) as `noise`."
            )


def _best_f(problem: Problem, fit: Dipoles, before: float) -> np.ndarray:
    """Each point's highest F when it takes the place of one of the fitted dipoles."""
    order, signal = len(fit.lead), problem.compact
    total, errors = np.sum(signal**2), []
    for index in range(order):
        others = np.delete(fit.lead, index, axis=0)
        taken = span(others) if len(others) else np.zeros((0, len(signal)))
        gains = explained(orthonormal(problem.lead, taken), signal)
        errors.append(total - np.sum((taken @ signal) ** 2) - gains)
    error = np.maximum(np.min(errors, axis=0), FAINT * total)
    return (len(signal) - 3 * order) / 3 * (before - error) / error


def _spread_out(points: np.ndarray, count: int) -> np.ndarray:
    """Indices of points, each the farthest from those before, so that any first few are even."""
    chosen, gaps, squares = [0], np.full(len(points), np.inf), np.sum(points**2, axis=1)
    for _ in range(min(count, len(points)) - 1):
        gaps = np.minimum(gaps, squares - points @ (2 * points[chosen[-1]]) + squares[chosen[-1]])
        chosen.append(int(gaps.argmax()))
    return np.array(chosen)
