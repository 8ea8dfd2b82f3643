"""Mutual information and its gradient, after Mattes et al. (2003).

ITK has the same measure, but a registration spends nearly all its time here, and this loop over
samples in memory order is several times faster.
"""

import numba
import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from seeglab.imaging._pyramid import Image

BINS = 32
SPAN = BINS - 4  # bins that values from 0 to 1 cover; the rest hold the window's tails
MIN_SAMPLES = 2 * BINS  # fewer cannot fill a histogram


def samples(image: Image, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Seeded world points `(n, 3)` in `image`, and the bin of its value at each."""
    rng = np.random.default_rng(1)
    chosen = np.sort(rng.integers(image.data.size, size=min(count, image.data.size)))
    # Points on the grid would favour the poses that align the two grids.
    voxels = np.unravel_index(chosen, image.data.shape) + rng.uniform(-0.5, 0.5, (3, len(chosen)))
    values = ndimage.map_coordinates(image.data, voxels, order=1, mode="nearest")
    bins = (SPAN * values / max(values.max(), 1e-6)).astype(np.int64)
    return np.ascontiguousarray(apply_affine(image.affine, voxels.T)), bins


def information(
    image: Image, matrix: np.ndarray, points: np.ndarray, bins: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The information that `image`, moved by `matrix`, shares with samples, summed over them.

    Also its gradients for a turn of the points about the origin, and for their shift. With too
    little overlap the information is minus infinity.
    """
    to_voxels = np.ascontiguousarray(np.linalg.inv(matrix @ image.affine))
    joint, slopes = _histogram(np.ascontiguousarray(image.data), to_voxels, points, bins)
    if joint.sum() < MIN_SAMPLES:
        return -np.inf, np.zeros(3), np.zeros(3)
    chance = np.outer(joint.sum(axis=1), joint.sum(axis=0)) / joint.sum()
    surprise = np.log(np.divide(joint, chance, out=np.ones_like(joint), where=joint > 1e-12))
    gradient = surprise.ravel() @ slopes.reshape(-1, 6)
    return float((joint * surprise).sum()), gradient[:3], gradient[3:]


@numba.njit(cache=True, fastmath=True)
def _histogram(
    data: np.ndarray, m: np.ndarray, points: np.ndarray, bins: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The joint histogram under a cubic B-spline window, and its slopes by six parameters."""
    joint, slopes = np.zeros((BINS, BINS)), np.zeros((BINS, BINS, 6))
    for n in range(len(points)):
        x, y, z = points[n, 0], points[n, 1], points[n, 2]
        u = m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3]
        v = m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3]
        w = m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3]
        ni, nj, nk = data.shape
        if not (0 <= u < ni - 1 and 0 <= v < nj - 1 and 0 <= w < nk - 1):
            continue
        i, j, k = int(u), int(v), int(w)
        u, v, w = u - i, v - j, w - k
        value = du = dv = dw = 0.0
        for a in range(2):
            for b in range(2):
                along_i, along_j = (u if a else 1 - u), (v if b else 1 - v)
                rise = data[i + a, j + b, k + 1] - data[i + a, j + b, k]
                edge = data[i + a, j + b, k] + w * rise
                value += along_i * along_j * edge
                du += (2 * a - 1) * along_j * edge
                dv += (2 * b - 1) * along_i * edge
                dw += along_i * along_j * rise
        gx = du * m[0, 0] + dv * m[1, 0] + dw * m[2, 0]
        gy = du * m[0, 1] + dv * m[1, 1] + dw * m[2, 1]
        gz = du * m[0, 2] + dv * m[1, 2] + dw * m[2, 2]
        pull = (y * gz - z * gy, z * gx - x * gz, x * gy - y * gx, gx, gy, gz)
        level = SPAN * min(max(value, 0.0), 1.0)
        row, first = bins[n], int(level)
        t = level - first
        s = 1 - t
        window = (s**3 / 6, 2 / 3 - t * t + t**3 / 2, 2 / 3 - s * s + s**3 / 2, t**3 / 6)
        slope = (-s * s / 2, t * (1.5 * t - 2), s * (2 - 1.5 * s), t * t / 2)
        for c in range(4):
            joint[row, first + c] += window[c]
            for p in range(6):
                slopes[row, first + c, p] += SPAN * slope[c] * pull[p]
    return joint, slopes
