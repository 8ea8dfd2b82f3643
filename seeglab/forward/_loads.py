"""How points meet the lattice. By reciprocity one set of weights both injects and measures."""

import itertools

import numpy as np
from nibabel.affines import apply_affine
from scipy import sparse

from seeglab.forward._lattice import Lattice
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


def dipoles(lattice: Lattice, points: np.ndarray) -> list[sparse.csr_array]:
    """For x, y and z, the loads `(point, unknown)` of dipoles of 1 A·m at points in the head.

    A difference across one cell's width is of second order. Where it would reach into another
    tissue, the gradient within the point's own cell is taken.
    """
    positions, own, tissue = (
        lattice.to_units(points),
        _cells(lattice, points),
        lattice.body.at(points),
    )
    widths = lattice.widths[own]
    slopes = []
    for axis in np.eye(3):
        ends = [positions + sign * axis * widths[:, None] / 2 for sign in (1, -1)]
        cells = [lattice.locate(end) for end in ends]
        smooth = np.ones(len(points), bool)
        for end, cell in zip(ends, cells, strict=True):
            smooth &= (cell >= 0) & (lattice.body.at(apply_affine(lattice.affine, end)) == tissue)
        ahead, behind = (
            lattice.interpolation(end, np.where(smooth, cell, own))
            for end, cell in zip(ends, cells, strict=True)
        )
        slopes.append(sparse.diags_array(1 / widths) @ (ahead - behind))
    to_world = np.linalg.inv(lattice.affine[:3, :3] * METRES_PER_MM).T
    return [x * slopes[0] + y * slopes[1] + z * slopes[2] for x, y, z in to_world]


def _cells(lattice: Lattice, points: np.ndarray) -> np.ndarray:
    to_voxels = np.linalg.inv(lattice.body.affine)
    centres = apply_affine(lattice.body.affine, np.floor(apply_affine(to_voxels, points) + 0.5))
    return lattice.locate(lattice.to_units(points + NUDGE * (centres - points)))
