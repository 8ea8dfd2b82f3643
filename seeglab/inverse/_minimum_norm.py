"""The standardized minimum norm (sLORETA; Pascual-Marqui 2002)."""

from typing import Any

import numpy as np

from seeglab.inverse._scan_problem import Problem
from seeglab.inverse._scan_subspaces import explained, orthonormal

RIDGE = 1 / 9  # of the mean eigenvalue; the customary amplitude ratio of 3 between signal and noise
LEAST_PEAK = 0.5  # of the highest; a peak under half its power is not listed


def minimum_norm(
    problem: Problem, dipoles: int, false_alarm: float, model_error: float
) -> dict[str, Any]:
    """Each point's estimated power over its own variance, as a share of the highest."""
    # Points weigh alike, or the few that touch a depth contact would set the whole estimate.
    sizes = np.linalg.norm(problem.lead, axis=(1, 2), keepdims=True)
    flat = (problem.lead / np.where(sizes > 0, sizes, 1)).reshape(-1, len(problem.signal))
    powers, directions = np.linalg.eigh(flat.T @ flat)
    root = directions / np.sqrt(powers + RIDGE * powers.mean())
    # Standardizing by a point's 3 x 3 resolution is a projection in the metric of `root`.
    bases = orthonormal((flat @ root).reshape(problem.lead.shape))
    values = explained(bases, root.T @ problem.compact)
    values /= values.max()
    peaks = problem.peaks(values, LEAST_PEAK)[:dipoles]
    return {
        "map": ("point", values, {"units": "relative power"}),
        "position": (("source", "axis"), problem.points[peaks]),
    }
