"""How points meet the lattice. By reciprocity one set of weights both injects and measures."""

import itertools

import numpy as np
from nibabel.affines import apply_affine
from numba import njit
from scipy import sparse

from seeglab.forward._lattice import CORNERS, Lattice
from seeglab.forward._stiffness import METRES_PER_MM

STENCIL = np.array(list(itertools.product(range(-1, 3), repeat=3)))
LAGRANGE = np.linalg.inv(np.vander(np.arange(-1, 3)))  # from powers to the stencil's weights
NUDGE = 1e-3  # units; keeps a point that is on a voxel's face within that voxel's cell


def monopoles(lattice: Lattice, points: np.ndarray) -> sparse.csr_array:
    """The loads `(point, unknown)` of unit currents at points in the head.

    Within one tissue, cubic weights match a point's moments up to the third. Across a boundary
    the field has a kink that a cubic would overshoot, so there the weights are linear.
    """
    positions, own = lattice.to_units(points), _cells(lattice, points)
    # Only the finest cells have nodes one unit apart; in wider ones a cubic would gain nothing.
    fine = np.flatnonzero(lattice.widths[own] == 1)
    nodes = np.floor(positions[fine])[:, None] + STENCIL
    inward = nodes + NUDGE * np.sign(0.5 - STENCIL)
    cells = lattice.locate(inward.reshape(-1, 3)).reshape(-1, len(STENCIL))
    tissues = lattice.body.at(apply_affine(lattice.affine, inward))
    smooth = (cells.min(axis=1) >= 0) & (np.ptp(tissues, axis=1) == 0)
    cubic = fine[smooth]
    powers = (positions[cubic].T[..., None] % 1) ** np.arange(3, -1, -1) @ LAGRANGE
    weights = np.einsum("pi,pj,pk->pijk", *powers).ravel()
    linear = np.setdiff1d(np.arange(len(points)), cubic)
    rows = np.concatenate([linear, np.repeat(cubic, len(STENCIL))])
    entries = np.concatenate([np.ones(len(linear)), weights])
    mix = sparse.csr_array((entries, (rows, np.arange(len(rows)))), (len(points), len(rows)))
    return mix @ lattice.interpolation(
        np.concatenate([positions[linear], nodes[smooth].reshape(-1, 3)]),
        np.concatenate([own[linear], cells[smooth].ravel()]),
    )


def gradients(lattice: Lattice, points: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """The slopes per m `(field, point, axis)` of `fields` `(unknown, field)` at points in the head.

    A difference across one cell's width is of second order. Where it would reach into another
    tissue, the gradient within the point's own cell is taken.
    """
    own = _cells(lattice, points)[:, None, None]
    halves = np.eye(3)[:, None] * [[0.5], [-0.5]]  # (axis, end, 3)
    widths = lattice.widths[own]
    ends = lattice.to_units(points)[:, None, None] + widths[..., None] * halves
    cells = lattice.locate(ends.reshape(-1, 3)).reshape(-1, 3, 2)
    alike = lattice.body.at(points) == lattice.body.at(apply_affine(lattice.affine, ends)).T
    cells = np.where(((cells >= 0) & alike.T).all(axis=-1, keepdims=True), cells, own)
    local = ((ends - lattice.origins[cells]) / lattice.widths[cells, None])[..., None, :]
    weights = np.where(CORNERS, local, 1 - local).prod(axis=-1) * [[1], [-1]] / widths[..., None]
    follow = lattice.follow.indptr, lattice.follow.indices, lattice.follow.data
    slopes = _gather(lattice.cells[cells].reshape(-1, 16), weights.reshape(-1, 16), *follow, fields)
    to_world = lattice.inverse[:3, :3] / METRES_PER_MM
    return (slopes.T.reshape(-1, 3) @ to_world).reshape(-1, len(points), 3)


@njit(cache=True)
def _gather(
    nodes: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    unknowns: np.ndarray,
    shares: np.ndarray,
    fields: np.ndarray,
) -> np.ndarray:
    """Weighted sums `(row, field)` over each row's nodes; a sparse product costs the whole mesh."""
    sums = np.zeros((len(nodes), fields.shape[1]))
    for row in range(len(nodes)):
        for k, node in enumerate(nodes[row]):
            for entry in range(starts[node], starts[node + 1]):
                weight, unknown = weights[row, k] * shares[entry], unknowns[entry]
                for field in range(fields.shape[1]):
                    sums[row, field] += weight * fields[unknown, field]
    return sums


def _cells(lattice: Lattice, points: np.ndarray) -> np.ndarray:
    voxels = np.floor(apply_affine(lattice.body.to_voxels, points) + 0.5)
    centres = apply_affine(lattice.body.affine, voxels)
    return lattice.locate(lattice.to_units(points + NUDGE * (centres - points)))
