"""How a cell that holds several tissues conducts: in parallel along layers, in series across.

This is Bruggeman's (1935) effective medium, with the depolarisation factors taken from the way the
boundaries in the cell lie. It is not linear in the tissues' conductivities, but it is homogeneous
of degree one. So its tangent at the literature's values is exact there, errs only to second order
in the log of their ratios elsewhere, and keeps the stiffness a sum Σ σₜKₜ.
"""

import numpy as np
from numba import njit

from seeglab import _tissues
from seeglab.forward._conductor import OUTSIDE
from seeglab.forward._lattice import CORNERS, Lattice

MOST_STEPS = 200  # of the effective medium's iteration; skull beside CSF needs some tens


def mixtures(lattice: Lattice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mixed cells, their principal axes as columns, and `gains` `(cell, tissue, axis)`.

    Along each axis a cell conducts Σ share × gain × σ. A tissue with no literature value cannot be
    ranked against the others, so its cells are left to conduct in parallel.
    """
    sigma = np.array([_tissues.LITERATURE.get(name, np.nan) for name in lattice.body.names])
    shares, unranked = lattice.shares.sum(axis=1), np.isnan(sigma)
    mixed = np.flatnonzero(((shares > 0).sum(axis=1) > 1) & ~shares[:, unranked].any(axis=1))
    sigma[unranked] = 1.0
    low = lattice.origins[mixed] * lattice.voxels
    high = low + lattice.widths[mixed, None] * lattice.voxels
    to_world = np.linalg.inv(lattice.body.affine[:3, :3])
    structure = to_world.T @ _structure(lattice.body.tissue, np.log(sigma), low, high) @ to_world
    # As for an ellipsoid, each axis's factor goes with the boundary that faces along it.
    strengths, axes = np.linalg.eigh(structure)
    strengths = np.abs(strengths)
    total = strengths.sum(axis=1, keepdims=True)
    factors = np.divide(strengths, total, out=np.zeros_like(strengths), where=total > 0)
    return mixed, axes, _gains(shares[mixed].astype(float), sigma, factors)


@njit(cache=True)
def _gains(shares: np.ndarray, sigma: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """∂σ/∂σₜ per share of each tissue; a factor of 0 is parallel, 1 series and ⅓ a blob."""
    gains = np.empty((len(shares), len(sigma), 3))
    for cell in range(len(shares)):
        share = shares[cell]
        for axis in range(3):
            factor, mean = factors[cell, axis], sigma.max()
            for _ in range(MOST_STEPS):
                current = field = 0.0
                for t in range(len(sigma)):
                    part = share[t] / (mean + factor * (sigma[t] - mean))
                    current, field = current + part * sigma[t], field + part
                mean, before = current / field, mean
                if abs(mean - before) < 1e-5 * mean:
                    break
            power = 0.0
            for t in range(len(sigma)):
                gains[cell, t, axis] = 1 / (mean + factor * (sigma[t] - mean)) ** 2
                power += share[t] * sigma[t] * gains[cell, t, axis]
            gains[cell, :, axis] *= mean * share.sum() / power
    return gains


@njit(cache=True)
def _structure(
    tissue: np.ndarray, values: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Σ ggᵀ `(box, 3, 3)` of the gradient g of `values` at the voxel corners in each box."""
    sums, slope = np.zeros((len(low), 3, 3)), np.zeros(3)
    for box in range(len(low)):
        x, y, z = low[box]
        u, v, w = high[box]
        for i in range(max(int(x + 0.5), 1), min(int(u + 0.499) + 1, tissue.shape[0])):
            for j in range(max(int(y + 0.5), 1), min(int(v + 0.499) + 1, tissue.shape[1])):
                for k in range(max(int(z + 0.5), 1), min(int(w + 0.499) + 1, tissue.shape[2])):
                    slope[:] = 0.0
                    for c in range(8):
                        found = tissue[i - CORNERS[c, 0], j - CORNERS[c, 1], k - CORNERS[c, 2]]
                        if found == OUTSIDE:
                            break
                        for a in range(3):
                            slope[a] += values[found] * (0.5 - CORNERS[c, a])
                    else:
                        for a in range(3):
                            for b in range(3):
                                sums[box, a, b] += slope[a] * slope[b]
    return sums
