"""What every map starts from, and the fit of several dipoles off the grid."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from seeglab.inverse._scan_subspaces import orthonormal, span

NUDGE = 0.05  # mm; the step of a derivative, small beside any source's distance from a contact
MOST_STEPS = 30
SETTLED = 1e-3  # of the error; a step that gains less is the last


@dataclass(frozen=True)
class Problem:
    """Data and lead fields in whitened rows, one for each degree of freedom of a sample."""

    points: np.ndarray  # (point, axis), mm
    spacing: float  # mm
    lead: np.ndarray  # (point, axis, row)
    lead_at: Callable[[np.ndarray], np.ndarray]  # the same, anywhere in the head
    holds: Callable[[np.ndarray], np.ndarray]  # whether a source may lie at each place
    signal: np.ndarray  # (row, time)
    background: np.ndarray | None  # (row, time); noise that the whitening has not seen

    @cached_property
    def bases(self) -> np.ndarray:
        """`lead`, orthonormal at each point."""
        return orthonormal(self.lead)

    @cached_property
    def compact(self) -> np.ndarray:
        """`signal` in as few columns as hold all of it."""
        return np.asarray(np.linalg.qr(self.signal.T, mode="r")).T

    @cached_property
    def tree(self) -> KDTree:
        """Finds the points near a place."""
        return KDTree(self.points)

    def residual(self, lead: np.ndarray) -> np.ndarray:
        """What dipoles with this `lead` leave of `compact`, flat."""
        taken = span(lead)
        return (self.compact - taken.T @ (taken @ self.compact)).ravel()

    def peaks(self, values: np.ndarray, least: float) -> np.ndarray:
        """The points that reach `least` and top their 26 neighbours, highest first."""
        high = np.flatnonzero(values >= least)
        around = self.tree.query_ball_point(self.points[high], 1.8 * self.spacing)
        tops = [p for p, near in zip(high, around, strict=True) if near[values[near].argmax()] == p]
        return np.array(sorted(tops, key=lambda point: -values[point]), dtype=int)


@dataclass(frozen=True)
class Dipoles:
    """A fit: positions `(dipole, axis)`, their lead field and the sum of squares left."""

    positions: np.ndarray
    lead: np.ndarray
    error: float


def refine(problem: Problem, start: list[int] | np.ndarray, kept: Dipoles | None = None) -> Dipoles:
    """Move dipoles at the grid points `start`, and those `kept`, by Levenberg-Marquardt."""
    positions, lead = problem.points[start], problem.lead[start]
    if kept is not None:
        positions, lead = np.vstack([kept.positions, positions]), np.vstack([kept.lead, lead])
    left, damping = problem.residual(lead), 1e-3
    for _ in range(MOST_STEPS):
        slopes = _slopes(problem, positions, lead, left)
        if not slopes.any():
            break
        curvature, before = slopes @ slopes.T, left @ left
        while damping < 1e3:
            ridge = damping * np.mean(np.diag(curvature)) * np.eye(len(slopes))
            moved = positions - np.linalg.solve(curvature + ridge, slopes @ left).reshape(-1, 3)
            # A dipole that would leave the brain stays, so that the others can still move.
            strayed = ~problem.holds(moved) | (problem.tree.query(moved)[0] > problem.spacing)
            moved[strayed] = positions[strayed]
            there = problem.lead_at(moved)
            if np.sum((trial := problem.residual(there)) ** 2) < before:
                positions, lead, left, damping = moved, there, trial, damping / 10
                break
            damping *= 10
        if before - left @ left <= SETTLED * before:
            break
    return Dipoles(positions, lead, float(left @ left))


def _slopes(
    problem: Problem, positions: np.ndarray, lead: np.ndarray, left: np.ndarray
) -> np.ndarray:
    """The residual's derivative by each coordinate of each dipole."""
    places, steps = np.repeat(positions, 3, axis=0), np.tile(np.eye(3), (len(positions), 1))
    sizes = np.where(problem.holds(places + NUDGE * steps), NUDGE, -NUDGE)
    nudged = problem.lead_at(places + sizes[:, None] * steps)
    slopes = []
    for index, one in enumerate(nudged):
        changed = lead.copy()
        changed[index // 3] = one
        slopes.append((problem.residual(changed) - left) / sizes[index])
    return np.array(slopes)
