"""Each tissue's stiffness matrix Kₜ, such that the head's is K = Σ σₜKₜ."""

import numpy as np
import skfem
from numba import njit
from scipy import sparse

from seeglab.forward._lattice import CORNERS, Lattice
from seeglab.forward._mixtures import mixtures
from seeglab.forward._skull import resistors

METRES_PER_MM = 1e-3
FULL = 1 - 1e-6  # of an octant, within the rounding of float32


def stiffness_by_tissue(
    lattice: Lattice, white: np.ndarray | None = None
) -> list[sparse.csr_array]:
    """One matrix per tissue, in m: times S/m and V it gives A.

    `white` is the square root of white matter's anisotropy, `(cell that holds any, 3, 3)`.
    """
    edges = lattice.affine[:3, :3] * METRES_PER_MM
    octants = _octant_matrices(edges)
    walls = resistors(lattice, edges) if lattice.through_skull else None
    corners = lattice.follow[lattice.cells.ravel()]
    size = corners.shape[1]
    by_corner, by_unknown = (
        (m.indptr.astype(np.int64), m.indices.astype(np.int32), m.data)
        for m in (corners, corners.T.tocsr())
    )
    mixed, axes, gains = mixtures(lattice)
    matrices = []
    for index, name in enumerate(lattice.body.names):
        shares = lattice.shares[..., index]
        used, shaped = np.asarray(shares.any(axis=1)), white is not None and name == "white"
        # Cells full of one isotropic tissue share the table's last matrix.
        odd = np.flatnonzero(used & (shaped | (shares.min(axis=1) < FULL)))
        kinds = np.where(used, len(odd), -1)
        kinds[odd] = np.arange(len(odd))
        tensors = np.tile(np.eye(3), (len(odd) + 1, 1, 1))
        layered = used[mixed] & (kinds[mixed] < len(odd))
        turn = axes[layered]
        tensors[kinds[mixed[layered]]] = turn * gains[layered, index, None] @ turn.swapaxes(1, 2)
        if shaped and white is not None:
            tensors[:-1] = white @ tensors[:-1] @ white
        weights = np.vstack([shares[odd], np.ones(8)])[..., None] * tensors.reshape(-1, 1, 9)
        table = weights.reshape(-1, 72) @ octants.reshape(72, 64)
        if walls:
            cut, links, link_matrices = walls
            linked = links[:, index].any(axis=1)
            kinds[cut] = np.where(linked, len(table) + np.cumsum(linked) - 1, -1)
            table = np.vstack([table, links[linked, index] @ link_matrices])
        entries, columns, starts = _assemble(by_corner, by_unknown, table, kinds, lattice.widths)
        matrices.append(sparse.csr_array((entries, columns, starts), shape=(size, size)))
    return matrices


def _octant_matrices(edges: np.ndarray) -> np.ndarray:
    """∫ ∂ᵢφ ∂ⱼψ over each octant of a cell with these edges, `(octant, i, j, corner, corner)`.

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
        basis = skfem.Basis(mesh, element, quadrature=quadrature)
        functions = np.argsort(basis.element_dofs[:, 0])[order]
        slopes = np.array([basis.basis[n][0].grad[:, 0] for n in functions])
        matrices.append(np.einsum("aiq,bjq,q->ijab", slopes, slopes, basis.dx[0]))
    return np.array(matrices)


@njit(cache=True)
def _assemble(
    by_corner: tuple, by_unknown: tuple, table: np.ndarray, kinds: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sum cell matrices row by row, which needs no list of 64 entries for every cell."""
    corner_starts, unknowns, follows = by_corner
    unknown_starts, corners, leads = by_unknown
    size = len(unknown_starts) - 1
    starts, slot = np.zeros(size + 1, np.int32), np.full(size, -1)
    # Nearly always enough; pages that stay untouched cost no memory.
    room = 64 * (kinds >= 0).sum()
    columns, entries, count = np.empty(room, np.int32), np.empty(room), 0
    for row in range(size):
        for p in range(unknown_starts[row], unknown_starts[row + 1]):
            cell, a = corners[p] // 8, corners[p] % 8
            if kinds[cell] < 0:
                continue
            for b in range(8):
                value = widths[cell] * table[kinds[cell], 8 * a + b]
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
