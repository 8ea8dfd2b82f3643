"""Multiple signal classification (Mosher et al. 1992)."""

from typing import Any

import numpy as np

from seeglab._errors import warn
from seeglab.inverse._scan_problem import Problem

LEAST_CORRELATION = 0.95  # of a peak that counts as a source (Mosher and Leahy 1998)


def music(problem: Problem, dipoles: int, false_alarm: float, model_error: float) -> dict[str, Any]:
    """Each point's correlation with the signal subspace, and as many peaks as it has dimensions."""
    directions, sizes, _ = np.linalg.svd(problem.signal, full_matrices=False)
    # The edge of the noise's singular values, from their median (Gavish and Donoho 2014).
    aspect = min(problem.signal.shape) / max(problem.signal.shape)
    edge = np.polyval([0.56, -0.95, 1.82, 1.43], aspect) * np.median(sizes)
    rank = int(np.clip(np.sum(sizes > max(edge, model_error * sizes[0])), 1, dipoles))
    values = np.linalg.norm(problem.bases @ directions[:, :rank], ord=2, axis=(1, 2))
    if values.max() < LEAST_CORRELATION:
        warn(
            f"No point correlates with the signal by more than {values.max():.2f}: it is noise, "
            "or comes from sources that are synchronous or wide."
        )
    peaks = problem.peaks(values, min(LEAST_CORRELATION, values.max()))[:rank]
    return {
        "map": ("point", values, {"units": "correlation"}),
        "rank": ((), rank),
        "position": (("source", "axis"), problem.points[peaks]),
    }
