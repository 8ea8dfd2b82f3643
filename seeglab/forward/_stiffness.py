"""Each tissue's stiffness matrix Kₜ, such that the head's is K = Σ σₜKₜ."""

import numpy as np
import skfem
from numba import njit
from scipy import sparse
from skfem.models.poisson import laplace

from seeglab.forward._lattice import CORNERS, Lattice

METRES_PER_MM = 1e-3


def stiffness_by_tissue(lattice: Lattice) -> list[sparse.csr_array]:
    """One matrix per tissue, in m: times S/m and V it gives A."""
    octants = _octant_matrices(lattice.affine[:3, :3] * METRES_PER_MM)
    corners = lattice.follow[lattice.cells.ravel()]
    size = corners.shape[1]
    by_corner, by_unknown = (
        (m.indptr.astype(np.int64), m.indices.astype(np.int32), m.data)
        for m in (corners, corners.T.tocsr())
    )
    matrices = []
    for shares in np.moveaxis(lattice.shares, -1, 0):
        weights = (shares * lattice.widths[:, None]).astype(np.float32)
        entries, columns, starts = _assemble(
            by_corner, by_unknown, weights, weights.any(axis=1), octants
        )
        matrices.append(sparse.csr_array((entries, columns, starts), shape=(size, size)))
    return matrices


def _octant_matrices(edges: np.ndarray) -> np.ndarray:
    """∫ ∇φ·∇ψ over each octant of a cell with these edges, `(octant, corner, corner)`.

    Half the weight goes to Gauss points and half to the octant's corner. The two rules err in
    opposite senses along the lattice's axes, so their mean is isotropic to fourth order.
    """
    cube = skfem.MeshHex()
    order = np.argsort(cube.p.T @ [4, 2, 1])
    mesh, element = skfem.MeshHex(edges @ cube.p, cube.t), skfem.ElementHex1()
    gauss = 0.25 + (CORNERS - 0.5) / (2 * np.sqrt(3))
    weights = np.array([*[1 / 128] * 8, 1 / 16])
    to_reference = skfem.Basis(cube, element).mapping.invF
    matrices = []
    for corner in CORNERS:
        points = np.vstack([gauss + corner / 2, corner]).T
        quadrature = to_reference(points[:, None], tind=np.array([0]))[:, 0], weights
        matrix = laplace.assemble(skfem.Basis(mesh, element, quadrature=quadrature)).toarray()
        matrices.append(matrix[np.ix_(order, order)])
    return np.array(matrices)


@njit(cache=True)
def _assemble(
    by_corner: tuple, by_unknown: tuple, weights: np.ndarray, used: np.ndarray, octants: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sum cell matrices row by row, which needs no list of 64 entries for every cell."""
    corner_starts, unknowns, follows = by_corner
    unknown_starts, corners, leads = by_unknown
    size = len(unknown_starts) - 1
    starts, slot = np.zeros(size + 1, np.int32), np.full(size, -1)
    # Nearly always enough; pages that stay untouched cost no memory.
    room = 64 * used.sum()
    columns, entries, count = np.empty(room, np.int32), np.empty(room), 0
    for row in range(size):
        for p in range(unknown_starts[row], unknown_starts[row + 1]):
            cell, a = corners[p] // 8, corners[p] % 8
            if not used[cell]:
                continue
            for b in range(8):
                value = 0.0
                for octant in range(8):
                    value += weights[cell, octant] * octants[octant, a, b]
                for q in range(corner_starts[8 * cell + b], corner_starts[8 * cell + b + 1]):
                    column = unknowns[q]
                    if slot[column] < starts[row]:
                        if count == len(columns):
                            columns = np.concatenate((columns, columns))
                            entries = np.concatenate((entries, entries))
                        slot[column], columns[count], entries[count] = count, column, 0.0
                        count += 1
                    entries[slot[column]] += leads[p] * value * follows[q]
        starts[row + 1] = count
    return entries[:count].copy(), columns[:count].copy(), starts
