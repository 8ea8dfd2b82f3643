"""Cells that the skull's faces cut, as twelve resistors along their edges.

A trilinear field cannot turn sharply within a cell, so such cells let too much current through: at
2 mm, a skull of 5 mm conducts like one of 3. Contacts inside it hardly notice, but the scalp's
potentials come out up to a fifth too large. A resistor holds its own two octants in series. As in
`_mixtures`, its tangent at the literature's values keeps the stiffness a sum Σ σₜKₜ.
"""

import numpy as np

from seeglab import _tissues
from seeglab.forward._lattice import CORNERS, Lattice

ENDS = np.argwhere(np.triu(np.abs(CORNERS[:, None] - CORNERS).sum(axis=-1) == 1))  # (edge, end)
SQUARE = 1e-3  # cosine between a lattice's axes, up to which edges alone can carry a current
LEAST_FILL = 0.01  # of an octant; an empty one would leave a node with no resistor


def resistors(lattice: Lattice, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cut cells, each edge's `weights` `(cell, tissue, edge)`, and its matrix `(edge, 64)`.

    The columns of `edges` are those of a cell one unit wide, in m. A sheared lattice has none.
    """
    names, lengths = lattice.body.names, np.linalg.norm(edges, axis=0)
    sigma = np.array([_tissues.LITERATURE.get(name, np.nan) for name in names])
    present, skull = np.asarray(lattice.shares.any(axis=1)), np.array(names) == "skull"
    cut = present[:, skull].any(axis=1) & present[:, ~skull].any(axis=1)
    square = np.allclose(edges.T @ edges / np.outer(lengths, lengths), np.eye(3), atol=SQUARE)
    cells = np.flatnonzero(cut & square & ~present[:, np.isnan(sigma)].any(axis=1))

    shares = lattice.shares[cells]
    main = np.where(shares.any(axis=-1), shares.argmax(axis=-1), skull.argmax())[:, ENDS]
    fill = np.maximum(shares.sum(axis=-1), LEAST_FILL)[:, ENDS]
    halves = fill * sigma[main]
    # The derivative of 2ab / (a + b) by each half's own conductivity.
    slopes = 2 * fill * (halves[..., ::-1] / halves.sum(axis=-1, keepdims=True)) ** 2
    weights = np.stack([(slopes * (main == t)).sum(axis=-1) for t in range(len(names))], axis=1)

    along = np.abs(CORNERS[ENDS[:, 0]] - CORNERS[ENDS[:, 1]]) @ lengths
    across = np.eye(8)[ENDS[:, 0]] - np.eye(8)[ENDS[:, 1]]
    matrices = np.einsum("e,ea,eb->eab", lengths.prod() / (4 * along**2), across, across)
    return cells, weights, matrices.reshape(-1, 64)
