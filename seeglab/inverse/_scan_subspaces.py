"""How much of a signal each combination of dipoles explains. All arrays here are whitened."""

from itertools import combinations

import numba
import numpy as np

FAINT = 1e-9  # of a point's lead field energy; a weaker direction is rounding, or already taken


def orthonormal(lead: np.ndarray, taken: np.ndarray | None = None) -> np.ndarray:
    """For each point of `lead` `(point, axis, row)`, unit rows that span what it adds to `taken`.

    `taken` is orthonormal `(direction, row)`. A direction that adds nothing is zero.
    """
    floor = FAINT * np.einsum("par,par->p", lead, lead)[:, None]
    if taken is not None and len(taken):
        flat = lead.reshape(-1, lead.shape[-1])
        lead = (flat - flat @ taken.T @ taken).reshape(lead.shape)
    return _gram_schmidt(np.array(lead, order="C"), floor[:, 0])


def span(lead: np.ndarray) -> np.ndarray:
    """Orthonormal `(direction, row)` that span a few points' `lead` `(point, axis, row)`."""
    rows = orthonormal(lead).reshape(-1, lead.shape[-1])
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    return directions[sizes**2 > FAINT]


def explained(bases: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """The energy `(point)` of `signal` `(row, time)` within each point's orthonormal basis."""
    parts = (bases.reshape(-1, len(signal)) @ signal).reshape(len(bases), -1)
    return np.einsum("pn,pn->p", parts, parts)


def all_combinations(
    lead: np.ndarray, signal: np.ndarray, order: int, before: float, slope: float, least: float
) -> tuple[float, list[int], np.ndarray]:
    """Try every `order` points: the least error, its points, and each point's summed F.

    A combination that leaves the error E has F = `slope` (`before` - E) / E, and counts towards
    the sums if that reaches `least`.
    """
    sums, best, where = np.zeros(len(lead)), np.inf, list(range(order))
    if order == 1:
        total = np.sum(signal**2)
        errors = np.maximum(total - explained(orthonormal(lead), signal), FAINT * total)
        ratios = slope * (before - errors) / errors
        return errors.min(), [int(errors.argmin())], np.where(ratios >= least, ratios, 0)
    for first in combinations(range(len(lead) - 2), order - 2):
        start = max(first, default=-1) + 1
        taken = span(lead[list(first)]) if first else np.zeros((0, len(signal)))
        rows = orthonormal(lead[start:], taken).reshape(-1, len(signal))
        seen = rows @ signal
        left = np.sum(signal**2) - np.sum((taken @ signal) ** 2)
        error, j, k, some = _pairs(rows @ rows.T, seen @ seen.T, left, before, slope, least)
        sums[start:] += some
        sums[list(first)] += some.sum() / 2
        if error < best:
            best, where = error, [*first, start + j, start + k]
    return best, where, sums


@numba.njit(cache=True, fastmath=True)
def _gram_schmidt(lead: np.ndarray, floor: np.ndarray) -> np.ndarray:
    for p in range(len(lead)):
        for a in range(3):
            for b in range(a + 1):
                dot = 0.0
                for r in range(lead.shape[2]):
                    dot += lead[p, a, r] * lead[p, b, r]
                if b == a:
                    dot = 1 - 1 / np.sqrt(dot) if dot > floor[p] else 1.0
                for r in range(lead.shape[2]):
                    lead[p, a, r] -= dot * lead[p, b, r]
    return lead


@numba.njit(cache=True)
def _pairs(
    overlap: np.ndarray, energy: np.ndarray, total: float, before: float, slope: float, least: float
) -> tuple[float, int, int, np.ndarray]:
    """Every pair, from the products of the points' bases and of the signal within them."""
    count = len(overlap) // 3
    sums, best, first, second = np.zeros(count), np.inf, 0, 1
    gram, rest, mixed = np.empty((3, 3)), np.empty((3, 3)), np.empty((3, 3))
    for j in range(0, 3 * count, 3):
        alone = energy[j, j] + energy[j + 1, j + 1] + energy[j + 2, j + 2]
        for k in range(j + 3, 3 * count, 3):
            # What point k adds to j is trace(gram⁻¹ rest), both with j projected out.
            for a in range(3):
                for b in range(3):
                    value = -energy[j + a, k + b]
                    for c in range(3):
                        value += energy[j + a, j + c] * overlap[j + c, k + b]
                    mixed[a, b] = value
            for a in range(3):
                for b in range(a, 3):
                    product, value = (1.0 + FAINT) * (a == b), energy[k + a, k + b]
                    for c in range(3):
                        product -= overlap[j + c, k + a] * overlap[j + c, k + b]
                        value += overlap[j + c, k + a] * mixed[c, b]
                        value -= energy[j + c, k + a] * overlap[j + c, k + b]
                    gram[a, b], rest[a, b] = product, value
            error = max(total - alone - _solved_trace(gram, rest), FAINT * total)
            ratio = slope * (before - error) / error
            if ratio >= least:
                sums[j // 3] += ratio
                sums[k // 3] += ratio
            if error < best:
                best, first, second = error, j // 3, k // 3
    return best, first, second, sums


@numba.njit(cache=True, inline="always")
def _solved_trace(s: np.ndarray, r: np.ndarray) -> float:
    """trace(s⁻¹ r) from the upper halves of two symmetric 3 x 3 matrices, by elimination."""
    u, v = s[0, 1] / s[0, 0], s[0, 2] / s[0, 0]
    s11, s12, s22 = s[1, 1] - u * s[0, 1], s[1, 2] - u * s[0, 2], s[2, 2] - v * s[0, 2]
    r11 = r[1, 1] - 2 * u * r[0, 1] + u * u * r[0, 0]
    r12 = r[1, 2] - u * r[0, 2] - v * r[0, 1] + u * v * r[0, 0]
    r22 = r[2, 2] - 2 * v * r[0, 2] + v * v * r[0, 0]
    w = s12 / s11
    return r[0, 0] / s[0, 0] + r11 / s11 + (r22 - 2 * w * r12 + w * w * r11) / (s22 - w * s12)
