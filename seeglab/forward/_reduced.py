"""A head model shrunk to a few unknowns per stimulation, for fitting its conductivities."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Reduced:
    """The Galerkin projection of each pair's problem onto its field and that field's derivatives.

    Values and derivatives are those of the full model at the conductivities where the basis was
    made, and stay close to them nearby.
    """

    stiffness: np.ndarray  # (pair, tissue, basis, basis)
    loads: np.ndarray  # (pair, basis)
    readout: np.ndarray  # (pair, contact, basis)

    def __call__(self, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """V per A `(pair, contact)`, and its derivative by log σ `(pair, contact, tissue)`."""
        parts = self.stiffness * sigma[:, None, None]
        inverse = np.linalg.pinv(parts.sum(axis=1), rcond=1e-10, hermitian=True)
        field = np.einsum("pab,pb->pa", inverse, self.loads)
        change = -inverse @ np.einsum("ptab,pb->pat", parts, field)
        return np.einsum("pca,pa->pc", self.readout, field), self.readout @ change
