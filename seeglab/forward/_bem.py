"""Boundary elements by linear collocation (Geselowitz 1967; de Munck 1992).

With W the double layers and Δσ the drop in conductivity across each surface, the potential obeys
σ(x) V(x) = V∞(x) + Σ Δσ W V. The source term V∞ is projected onto the hat functions instead of
being sampled at the vertices, which keeps it right for a source far nearer than a triangle's width.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse import block_diag
from scipy.sparse.linalg import splu

from seeglab._data import NEAR_SOURCE
from seeglab._errors import choose, listed, warn
from seeglab._progress import track
from seeglab.forward._layers import Layers
from seeglab.forward._shells import BATCH, PER_MM, STEP, Shells, batches, free_space

#: Whether a variant has skull and scalp, and whether it solves the insulated brain first.
VARIANTS = {
    "isolated-skull": (True, True),
    "classical": (True, False),
    "one-compartment": (False, False),
}
DISAGREEMENT = 0.025  # of a field from its symmetric part; on spheres the error was 5 times this


@dataclass
class _System:
    """What depends on the conductivities, relative to the brain's."""

    sigma: np.ndarray
    drop: np.ndarray  # per vertex
    factors: Any
    between: tuple[np.ndarray, np.ndarray] | None = None  # contacts: one way, and symmetric
    adjoint: tuple[np.ndarray, Any] | None = None


class BoundaryElements(Shells):
    """Classical, isolated-skull (Hämäläinen and Sarvas 1989) or one-compartment elements.

    Every unit source has its sink in a ball at the centre, and every reading is against the mean
    over that ball, so the response of one point to another is a symmetric function.
    """

    method = "bem"

    def __init__(
        self,
        tissues: xr.DataArray,
        contacts: xr.DataArray,
        *,
        variant: str = "isolated-skull",
        vertices: int = 1000,
    ) -> None:
        covered, isolated = choose(VARIANTS, variant, "variant")
        super().__init__(tissues, contacts, vertices, covered, variant=variant)
        surfaces = self._surfaces
        vertices = len(surfaces.rays)
        self._layers = [Layers(each, surfaces.triangles) for each in surfaces.vertices]
        self._mass = splu(block_diag([each.mass() for each in self._layers], format="csc"))
        self._brain = brain = slice(0, vertices)
        self._angles = self._double(surfaces.vertices.reshape(-1, 3), exact=True)
        for start in range(0, len(self._angles), vertices):
            own = self._angles[start : start + vertices, start : start + vertices]
            np.fill_diagonal(own, 0.5 - own.sum(axis=1))
        self._insulated = None
        if isolated and len(self._layers) > 1:
            matrix = np.eye(vertices) / 2 - self._angles[brain, brain] + 1 / vertices
            self._insulated = lu_factor(matrix)
        self._sink = self._single(surfaces.centre[None])
        self._ground = self._double(surfaces.centre[None], exact=True)
        self._cached: _System | None = None
        self._scored: set[tuple[int, int]] = set()

    def _respond(self, pairs: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        system = self._system(sigma)
        if system.between is None:
            points = self._place(self.contacts.values)
            one_way = self._field(points, np.eye(len(points)), points, system)
            # Of the two ways between a pair of contacts, the one from the brain is the better.
            trust = np.where(self._surfaces.compartment(points) == 0, 1, 1e-9)[:, None]
            system.between = one_way, (trust * one_way + (trust * one_way).T) / (trust + trust.T)
        one_way, mean = system.between
        volts = mean[pairs[:, 0]] - mean[pairs[:, 1]]
        if not self._scored.issuperset(map(tuple, pairs.tolist())):
            self._score(pairs, volts, one_way)
            self._scored.update(map(tuple, pairs.tolist()))
        return volts * PER_MM / sigma[0]

    def _spread(
        self, sources: np.ndarray, currents: np.ndarray, points: np.ndarray, sigma: np.ndarray
    ) -> np.ndarray:
        volts = self._field(
            self._place(sources), currents, self._place(points), self._system(sigma)
        )
        return volts * PER_MM / sigma[0]

    def _lead(self, points: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        system, points = self._system(sigma), self._place(points)
        if system.adjoint is None:
            system.adjoint = self._adjoint(system)
        contacts, variants = system.adjoint
        lead = np.empty((len(contacts), len(points), 3))
        inner = self._isolates(points)
        shifts = np.multiply.outer([STEP, -STEP], np.eye(3))[:, None]
        for chosen, (weights, direct) in zip((inner, ~inner), variants, strict=True):
            group = np.flatnonzero(chosen)
            layers = self._layers[: len(weights) // self._brain.stop]
            parts = batches(len(group), BATCH // 6)
            for part in track(parts, "Lead field") if len(parts) > 1 else parts:
                here = points[group[part]]
                ends = (here[:, None] + shifts).reshape(-1, 3)
                anchors = np.tile(np.repeat(here, 3, axis=0), (2, 1))
                single = np.hstack([each.single(ends, anchors) for each in layers])
                free = free_space(ends, contacts) * direct - self._ball(ends)[:, None]
                half = len(ends) // 2
                rise = (single[:half] - single[half:]) @ weights + free[:half] - free[half:]
                lead[:, group[part]] = rise.T.reshape(len(contacts), -1, 3) / (2 * STEP)
        return lead * PER_MM**2 / sigma[0]

    def _adjoint(self, system: _System) -> tuple[np.ndarray, Any]:
        """The contacts; the weights of the single layers and the direct term, isolated and plain.

        The transposed equations are solved once a contact, however many dipoles there are.
        """
        brain, contacts = self._brain, self._place(self.contacts.values)
        reading, bare, gain = self._reading(contacts, system)
        adjoint = lu_solve(system.factors, reading.T, trans=1)
        plain = isolated = self._mass.solve(adjoint)
        if self._insulated is not None:
            leak = -system.sigma[1] * (self._angles[:, brain].T @ adjoint + adjoint[brain] / 2)
            adjoint = np.zeros_like(adjoint)
            adjoint[brain] = lu_solve(self._insulated, bare.T + leak, trans=1)
            isolated = self._mass.solve(adjoint)[brain]
        return contacts, ((np.ascontiguousarray(isolated), gain[1]), (plain, gain[0]))

    def _field(
        self, sources: np.ndarray, currents: np.ndarray, points: np.ndarray, system: _System
    ) -> np.ndarray:
        """Potentials `(pattern, point)` for a brain of unit conductivity, with lengths in mm."""
        brain, inner = self._brain, self._isolates(sources)
        terms = self._mass.solve((self._single(sources) - self._sink).T)
        shares = currents * ~inner, currents * inner
        load, insulated = terms @ shares[0].T, np.zeros((brain.stop, len(currents)))
        if self._insulated is not None:
            insulated = lu_solve(self._insulated, terms[brain] @ shares[1].T)
            load -= system.sigma[1] * self._angles[:, brain] @ insulated
            load[brain] -= system.sigma[1] * insulated / 2
        surface = lu_solve(system.factors, load)
        volts = np.empty((len(currents), len(points)))
        for part in track(batches(len(points)), "Potentials"):
            reading, bare, gains = self._reading(points[part], system)
            direct = free_space(sources, points[part]) - self._ball(points[part])
            volts[:, part] = (reading @ surface + bare @ insulated).T
            for share, gain in zip(shares, gains, strict=True):
                volts[:, part] += share @ direct * gain
        return volts - (currents @ self._ball(sources))[:, None]

    def _reading(
        self, points: np.ndarray, system: _System
    ) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """Weights of the surface potentials, of the insulated brain's, and of the direct term.

        The last comes twice: for plain sources, and for isolated ones. Outside the brain their
        direct term cancels against the insulated solution, so both are left out there.
        """
        brain, compartment = self._brain, self._surfaces.compartment(points)
        angles = self._double(points)
        # A row must add up exactly, or the skull's low conductivity magnifies what is missing.
        blocks = angles.reshape(len(points), len(self._layers), -1)
        missing = (compartment[:, None] <= np.arange(len(self._layers))) - blocks.sum(axis=-1)
        size = abs(blocks)
        blocks += size * (missing / size.sum(axis=-1))[..., None]
        gain, inside = 1 / system.sigma[compartment], compartment == 0
        reading = (angles * gain[:, None] - self._ground) * system.drop
        share = (inside + system.drop[0] - 1) * gain
        bare = angles[:, brain] * share[:, None] - self._ground[:, brain] * system.drop[0]
        return reading, bare, (gain, 1.0 * inside)

    def _system(self, sigma: np.ndarray) -> _System:
        sigma = sigma / sigma[0]
        if self._cached is None or not np.allclose(self._cached.sigma, sigma, rtol=1e-13, atol=0):
            beyond, count = np.append(sigma[1:], 0), self._brain.stop
            drop = np.repeat(sigma - beyond, count)
            matrix = np.multiply(self._angles, -drop, order="F")
            matrix[np.diag_indices_from(matrix)] += np.repeat(sigma + beyond, count) / 2
            matrix[-count:, -count:] += sigma[-1] / count  # deflation fixes the free constant
            self._cached = _System(sigma, drop, lu_factor(matrix, overwrite_a=True))
        return self._cached

    def _score(self, pairs: np.ndarray, volts: np.ndarray, one_way: np.ndarray) -> None:
        """Warn, once each, of pairs in the brain whose field breaks reciprocity."""
        names, places = self.contacts["contact"].values, self.contacts.values
        inner = self._surfaces.compartment(self._place(places)) == 0
        poor = []
        for (anode, cathode), mean in zip(pairs, volts, strict=True):
            seen = (
                np.linalg.norm(places - places[[anode, cathode]].mean(axis=0), axis=1) > NEAR_SOURCE
            )
            seen[[anode, cathode]] = False
            if (
                (anode, cathode) in self._scored
                or seen.sum() < 3
                or not inner[[anode, cathode]].all()
            ):
                continue
            if (one_way[anode] - one_way[cathode] - mean)[seen].std() > DISAGREEMENT * mean[
                seen
            ].std():
                poor.append(f"{names[anode]}-{names[cathode]}")
        if poor:
            warn(
                f"The field breaks reciprocity by over {DISAGREEMENT:.1%} for {listed(poor)}: "
                "the mesh is too coarse this near a surface. Raise `vertices`, or use 'fem'."
            )

    def _isolates(self, points: np.ndarray) -> np.ndarray:
        return (self._surfaces.compartment(points) == 0) & (self._insulated is not None)

    def _ball(self, points: np.ndarray) -> np.ndarray:
        """The free-space potential of a unit source spread through the central ball."""
        radius = self._surfaces.radii[0].min() / 2
        r = np.linalg.norm(points - self._surfaces.centre, axis=1) / radius
        return np.where(r < 1, (3 - r**2) / 2, 1 / np.maximum(r, 1)) / (4 * np.pi * radius)

    def _single(self, points: np.ndarray) -> np.ndarray:
        return np.hstack([each.single(points) for each in self._layers])

    def _double(self, points: np.ndarray, exact: bool = False) -> np.ndarray:
        return np.hstack([each.double(points, exact) for each in self._layers])
