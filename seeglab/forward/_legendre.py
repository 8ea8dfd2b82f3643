"""The compiled sums behind `_concentric`, which explains the terms."""

import numpy as np
from numba import njit

TOLERANCE = 1e-12  # of the first degree; a series ends when no later term can exceed it
SLOW = 0.6  # the t above which images are subtracted; far below it their closed forms lose digits
BLOCK = 128  # points summed side by side, so that the recurrence is vectorized
SPREAD = 1.25  # largest ratio of radii in a block, whose points share one number of degrees


@njit(cache=True, error_model="numpy")
def sum_terms(
    source_radius: np.ndarray,
    source_direction: np.ndarray,
    radius: np.ndarray,
    direction: np.ndarray,
    order: np.ndarray,
    edges: np.ndarray,
    series: np.ndarray,
    tail: np.ndarray,
    images: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out[source, order]` with 4π times the function and its gradient; `radius` ascends."""
    t, p, cos, chord = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK)
    sums, total = np.empty((3, BLOCK)), np.empty((3, BLOCK))
    for source in range(len(source_radius)):
        s, towards = source_radius[source], source_direction[source]
        start = 0
        while start < len(radius):
            first = radius[start]
            below = first <= s
            limit = min(first * SPREAD, edges[_shell(edges, first) + 1], s if below else np.inf)
            size = 1
            while size < min(BLOCK, len(radius) - start) and radius[start + size] <= limit:
                size += 1
            i, j = _shell(edges, min(first, s)), _shell(edges, max(first, s))
            a, b = edges[i], edges[j + 1]
            for k in range(size):
                chord[k] = 0.0  # squared; keeps the digits that 1 − cos θ loses
                for axis in range(3):
                    chord[k] += (direction[start + k, axis] - towards[axis]) ** 2
                cos[k] = 1 - chord[k] / 2
            total[:] = 0.0
            for term in range(4):
                inner, outer = term % 2 == 1, term >= 2
                if inner and i == 0:
                    continue
                top = 0.0
                for k in range(size):
                    x, y = min(radius[start + k], s), max(radius[start + k], s)
                    over = y / b**2 if outer else 1 / y
                    t[k] = (a * a / x if inner else x) * over
                    p[k] = (a / x if inner else 1.0) / (b if outer else y)
                    top = max(top, t[k])
                slow = int(top > SLOW)
                count = _degrees(tail[slow, i, j, term], top)
                _sum_series(series[slow, i, j, term, :count], t[:size], cos, sums)
                if slow:
                    _add_images(images[i, j, term], t[:size], chord, sums)
                # The powers of the point's radius in p and in t.
                if below:
                    in_p, in_t = (-1, -1) if inner else (0, 1)
                else:
                    in_p, in_t = (0, 1) if outer else (-1, -1)
                for k in range(size):
                    total[0, k] += p[k] * sums[0, k]
                    total[1, k] += p[k] * (in_p * sums[0, k] + in_t * sums[1, k])
                    total[2, k] += p[k] * sums[2, k]
            for k in range(size):
                point, scale = order[start + k], 1 / radius[start + k]
                out[source, point, 0] = total[0, k]
                for axis in range(3):
                    along = direction[start + k, axis]
                    across = towards[axis] - cos[k] * along
                    slope = total[1, k] * along + total[2, k] * across
                    out[source, point, axis + 1] = slope * scale
            start += size


@njit(cache=True)
def _shell(edges: np.ndarray, radius: float) -> int:
    """A point on an interface belongs to the shell inside it."""
    shell = 0
    while radius > edges[shell + 1]:
        shell += 1
    return shell


@njit(cache=True)
def _degrees(tail: np.ndarray, t: float) -> int:
    n, power = 2, t
    while n < len(tail) and tail[n] * n * power > TOLERANCE:
        n, power = n + 1, power * t
    return n


@njit(cache=True, fastmath=True)
def _sum_series(weights: np.ndarray, t: np.ndarray, cos: np.ndarray, sums: np.ndarray) -> None:
    """Set `sums` to F = Σ weightsₙ tⁿ Pₙ, t ∂F/∂t and ∂F/∂cos θ."""
    size = len(t)
    before, now, slope = np.zeros(size), np.ones(size), np.zeros(size)
    value, by_t, by_cos = np.full(size, weights[0]), np.zeros(size), np.zeros(size)
    for n in range(1, len(weights)):
        weight, keep = weights[n], (n - 1) / n
        for k in range(size):
            slope[k] = t[k] * (n * now[k] + cos[k] * slope[k])
            new = t[k] * ((1 + keep) * cos[k] * now[k] - keep * t[k] * before[k])
            before[k], now[k] = now[k], new
        for k in range(size):
            value[k] += weight * now[k]
            by_t[k] += weight * n * now[k]
            by_cos[k] += weight * slope[k]
    for k in range(size):
        sums[0, k], sums[1, k], sums[2, k] = value[k], by_t[k], by_cos[k]


@njit(cache=True, error_model="numpy")
def _add_images(w: np.ndarray, ts: np.ndarray, chord: np.ndarray, sums: np.ndarray) -> None:
    """Add to `sums` the series with weights 1, 1/n, 1/(n+1) and 1/(n+2), in closed form."""
    lines = abs(w[1]) + abs(w[2]) + abs(w[3]) > TOLERANCE * abs(w[0])
    for k in range(len(ts)):
        t, cos = ts[k], 1 - chord[k] / 2
        d = np.sqrt((1 - t) ** 2 + t * chord[k])
        if d < TOLERANCE:  # the point is the source; its own infinite potential is left out
            continue
        near = 1 / d
        sums[0, k] += w[0] * near
        sums[1, k] += w[0] * t * (cos - t) * near**3
        sums[2, k] += w[0] * t * near**3
        if lines:
            gap, over = 1 - t * cos + d, 1 / t
            log = np.log((1 + t + d) / (1 - t + d))
            log_slope = t * t * near / gap
            second, third = log * over, (d - 1 + cos * log) * over**2
            sums[0, k] += w[1] * np.log(2 / gap) + w[2] * second + w[3] * third
            sums[1, k] += w[1] * (near - 1) + w[2] * (near - second) + w[3] * (near - 2 * third)
            sums[2, k] += w[1] * t * (1 + near) / gap + w[2] * log_slope * over
            sums[2, k] += w[3] * (log - t * near + cos * log_slope) * over**2
