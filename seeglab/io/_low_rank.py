"""Signals of low rank as a few of their own rows, and the weights that give the others."""

import numpy as np
from scipy import linalg

ROUNDING = 4 * float(np.finfo(np.float32).eps)  # of a row's peak: a sum of rows, each rounded
NEW_POWER = 1e-13  # of a row's power; rounding to float32 leaves about 1e-15


def packed(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`kept`, which is `values` `(row, time)` with zeros for rows that follow, and `weights`.

    An interpolative decomposition (Cheng et al., 2005), by pivoted Cholesky. Each row that is left
    out is checked sample by sample, so signals of full rank merely save nothing.
    """
    kept, weights = values.copy(), np.zeros((len(values), len(values)))
    peak = np.abs(values).max(axis=1)
    rows = np.flatnonzero(np.isfinite(peak) & (peak > 0))
    if len(rows) < 2:
        return kept, weights
    live = values[rows].astype(float)
    gram = live @ live.T
    norm = np.sqrt(np.diag(gram))
    gram = gram / np.outer(norm, norm)
    factor, order, rank, _ = linalg.lapack.dpstrf(gram, tol=NEW_POWER)
    basis, rest = order[:rank] - 1, order[rank:] - 1
    shares = linalg.solve_triangular(factor[:rank, :rank], factor[:rank, rank:]).T
    # A share that is only rounding would spread one row's samples over another's exact zeros.
    shares[np.abs(shares) < ROUNDING / 16] = 0
    shares *= norm[rest, None] / norm[basis]
    error = np.abs(shares @ live[basis] - live[rest]).max(axis=1)
    follows = error <= ROUNDING * peak[rows[rest]]
    weights[np.ix_(rows[rest[follows]], rows[basis])] = shares[follows]
    kept[rows[rest[follows]]] = 0
    return kept, weights


def unpacked(kept: np.ndarray, weights: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
    """Some `rows` of what was packed."""
    basis = np.flatnonzero(weights.any(axis=0))
    return (kept[rows] + weights[rows][:, basis] @ kept[basis]).astype(kept.dtype)
