"""Conjugate gradients for many sources at once, preconditioned by algebraic multigrid."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import pyamg
from scipy import sparse

from seeglab._errors import warn
from seeglab._progress import track
from seeglab.forward._kernels import WIDTH, add_product, block, combine, dots, packed, sweep

TOLERANCE = 1e-5  # relative, in the energy norm; less gains nothing against the rounding of float32
MOST_ITERATIONS = 100  # a head needs under twenty
MOST_THREADS = 4  # each holds its own blocks, and more would only share the memory's bandwidth
COARSEST = 200  # unknowns that are solved directly


class Multigrid:
    """Solves `stiffness @ field = load` in an insulated conductor, for loads that sum to zero."""

    def __init__(self, stiffness: sparse.csr_array) -> None:
        # Earthing one node fixes the free constant. No current leaves there: the loads balance.
        stiffness = _conserving(stiffness)
        diagonal = stiffness.diagonal()
        earth = np.zeros_like(diagonal)
        self._earth = diagonal.argmax()
        earth[self._earth] = diagonal.max()
        levels = pyamg.ruge_stuben_solver(
            sparse.csr_array(stiffness + sparse.diags_array(earth)),
            strength=("classical", {"theta": 0.25, "norm": "min"}),
            interpolation="direct",
            max_coarse=COARSEST,
        ).levels
        self._matrix = packed(levels[0].A)
        self._levels = [_Level(level) for level in levels[:-1]]
        self._coarsest = np.linalg.pinv(levels[-1].A.toarray(), hermitian=True)

    def solve(
        self, loads: Any, tolerance: float = TOLERANCE, less: np.ndarray | None = None
    ) -> np.ndarray:
        """Fields `(source, unknown)` in float32, for sparse or dense loads of that shape.

        Given a guess at them as `less`, it is what the guess lacks, to `tolerance` of itself.
        """
        fields = np.empty(loads.shape, np.float32)

        def solve_block(start: int) -> bool:
            part = loads[start : start + WIDTH]
            count = part.shape[0]
            load = block(loads.shape[1])
            load[:, :count] = (part.toarray() if sparse.issparse(part) else part).T
            if less is not None:
                guess = block(len(load))
                guess[:, :count] = less[start : start + count].T
                guess -= guess[self._earth].copy()
                add_product(load, -1.0, self._matrix, guess)
            field, converged = self._conjugate_gradients(load, tolerance)
            fields[start : start + count] = field[:, :count].T
            return converged

        starts = range(0, len(fields), WIDTH)
        cores = vars(numba.config)["NUMBA_NUM_THREADS"]  # a worker's share of the machine
        with ThreadPoolExecutor(min(MOST_THREADS, cores)) as pool:
            converged = list(track(pool.map(solve_block, starts), "Solving fields", len(starts)))
        if not all(converged):
            warn("The head model's solver did not converge; check for extreme conductivities.")
        return fields

    def _conjugate_gradients(
        self, residual: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, bool]:
        field, image = block(len(residual)), block(len(residual))
        direction, ones = block(len(residual)), np.ones(WIDTH, np.float32)
        # Fresh memory for every cycle would cost a page fault for every 64 rows.
        work = [[block(rows) for rows in level.sizes] for level in self._levels]
        direction[:] = self._cycle(residual, work)
        energy = initial = dots(residual, direction)
        for _ in range(MOST_ITERATIONS):
            # A finished column stands still, so no source depends on those solved beside it.
            active = ~(np.abs(energy) <= tolerance**2 * initial)
            if not active.any():
                return field, True
            image[:] = 0
            add_product(image, 1.0, self._matrix, direction)
            step = _ratio(energy, dots(direction, image), active)
            combine(residual, ones, image, -step)
            combine(field, ones, direction, step)
            correction = self._cycle(residual, work)
            energy, previous = dots(residual, correction), energy
            combine(direction, _ratio(energy, previous, active), correction, ones)
        return field, False

    def _cycle(self, load: np.ndarray, work: list[list[np.ndarray]], depth: int = 0) -> np.ndarray:
        """One symmetric V-cycle from zero."""
        if depth == len(self._levels):
            return (self._coarsest @ load).astype(np.float32)
        level = self._levels[depth]
        field, residual, coarse = work[depth]
        residual[:], coarse[:] = 0, 0
        # From zero, a forward sweep meets only the lower triangle and leaves the upper's residual.
        sweep(field, level.lower, level.inverse, load, False)
        add_product(residual, -1.0, level.upper, field)
        add_product(coarse, 1.0, level.restrict, residual)
        add_product(field, 1.0, level.prolong, self._cycle(coarse, work, depth + 1))
        sweep(field, level.off_diagonal, level.inverse, load, True)
        return field


class _Level:
    def __init__(self, level: Any) -> None:
        matrix = sparse.csr_array(level.A, dtype=np.float32)
        side = matrix.indices - np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        self.lower, self.upper, self.off_diagonal = (
            _part(matrix, kept) for kept in (side < 0, side > 0, side != 0)
        )
        self.inverse = 1 / matrix.diagonal()
        self.restrict, self.prolong = packed(level.R), packed(level.P)
        self.sizes = level.P.shape[0], *level.P.shape  # of a cycle's field, residual, coarse load


def _part(matrix: sparse.csr_array, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries that are `kept`, packed; several times quicker than scipy's triangles."""
    places = np.flatnonzero(kept)
    starts = np.searchsorted(places, matrix.indptr).astype(np.int64)
    return starts, matrix.indices[places].astype(np.int32), matrix.data[places]


def _conserving(stiffness: sparse.csr_array) -> sparse.csr_array:
    """The matrix rounded so that its rows still sum to exactly zero in float32.

    Plain rounding errs alike in every row of a uniform lattice: a leak that grows as cells shrink.
    """
    matrix = sparse.csr_array(stiffness, dtype=float, copy=True)
    steps = 2 * np.spacing(matrix.diagonal().astype(np.float32))
    step = np.maximum(np.repeat(steps, np.diff(matrix.indptr)), steps[matrix.indices])
    matrix.data = np.round(matrix.data / step) * step
    return sparse.csr_array(matrix - sparse.diags_array(matrix.sum(axis=1)))


def _ratio(top: np.ndarray, bottom: np.ndarray, active: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros(WIDTH), where=active).astype(np.float32)
