"""Symmetric boundary elements (Kybic et al. 2005) through OpenMEEG (Gramfort et al. 2010)."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.linalg import lu_factor, lu_solve

from seeglab._errors import InputError
from seeglab._progress import track
from seeglab.forward._layers import Layers
from seeglab.forward._shells import PER_MM, STEP, Shells, batches, free_space


class SymmetricElements(Shells):
    """OpenMEEG's matrices on our surfaces. Other conductivity ratios assemble them anew."""

    method = "openmeeg"

    def __init__(
        self, tissues: xr.DataArray, contacts: xr.DataArray, *, vertices: int = 250
    ) -> None:
        _library()
        super().__init__(tissues, contacts, vertices)
        self._cached: tuple[np.ndarray, Any] | None = None
        self._fields: tuple[tuple[float, ...], Any] | None = None  # of all contacts

    def _spread(
        self, sources: np.ndarray, currents: np.ndarray, points: np.ndarray, sigma: np.ndarray
    ) -> np.ndarray:
        field = self._solve(self._place(sources), currents, sigma / sigma[0])
        return field(self._place(points)) * PER_MM / sigma[0]

    def _lead(self, points: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        if self._fields is None or self._fields[0] != tuple(sigma):
            contacts = self._place(self.contacts.values)
            currents = np.eye(len(contacts)) - 1 / len(contacts)
            self._fields = tuple(sigma), self._solve(contacts, currents, sigma / sigma[0])
        field, points = self._fields[1], self._place(points)
        slopes = [field(points + step) - field(points - step) for step in STEP * np.eye(3)]
        return np.stack(slopes, axis=-1) / (2 * STEP) * PER_MM**2 / sigma[0]

    def _solve(self, sources: np.ndarray, currents: np.ndarray, sigma: np.ndarray) -> Any:
        """A function from points to potentials `(pattern, point)`, with lengths in mm."""
        om, geometry = _library(), self._geometry(sigma)
        if self._cached is None or not np.allclose(self._cached[0], sigma, rtol=1e-13, atol=0):
            self._cached = sigma, lu_factor(_array(om.Matrix(om.HeadMat(geometry))))
        charges = om.Matrix(np.asfortranarray(np.column_stack([sources, np.ones(len(sources))])))
        load, home = (
            _array(om.MonopoleSourceMat(geometry, charges, "")),
            self._surfaces.compartment(sources),
        )
        # In OpenMEEG 2.6 a close pair's rows for the triangles disagree with those of the same
        # dipole, and the scalp comes out a third too weak. So we integrate these rows ourselves.
        vertices, triangles = self._surfaces.vertices, self._surfaces.triangles
        apart = np.arange(triangles.size).reshape(-1, 3)
        for index, surface in enumerate(vertices[:-1]):
            hats = Layers(surface[triangles.ravel()], apart).single(sources)
            side = (1.0 * (home == index + 1) - (home == index)) / sigma[home]
            start = vertices[..., 0].size + index * len(triangles)
            load[start : start + len(triangles)] = hats[:, apart].sum(axis=-1).T * side
        unknowns = lu_solve(self._cached[1], load @ currents.T)

        def field(points: np.ndarray) -> np.ndarray:
            volts = np.empty((len(currents), len(points)))
            compartment = self._surfaces.compartment(points)
            # OpenMEEG sorts its rows by compartment, so it is asked for one at a time.
            for index in np.unique(compartment):
                group = np.flatnonzero(compartment == index)
                for part in track(batches(len(group)), "Potentials"):
                    here = points[group[part]]
                    reading = _array(om.Surf2VolMat(geometry, om.Matrix(np.asfortranarray(here))))
                    direct = (currents * (home == index)) @ free_space(sources, here)
                    volts[:, group[part]] = (reading @ unknowns).T + direct / sigma[index]
            return volts

        return field

    def _geometry(self, sigma: np.ndarray) -> Any:
        om, surfaces, names = _library(), self._surfaces, self.tissues
        inside, outside = (
            om._openmeeg_wrapper.SimpleDomain.Inside,
            om._openmeeg_wrapper.SimpleDomain.Outside,
        )
        triangles = surfaces.triangles[:, ::-1].astype(np.int64, order="C")  # it winds clockwise
        meshes = {n: (each, triangles) for n, each in zip(names, surfaces.vertices, strict=True)}
        domains = {"air": ([(names[-1], outside)], 0.0)}
        for index, name in enumerate(names):
            under = [(names[index - 1], outside)] if index else []
            domains[name] = ([*under, (name, inside)], float(sigma[index]))
        interfaces = {name: [(name, om._openmeeg_wrapper.OrientedMesh.Normal)] for name in names}
        return om.make_geometry(meshes, interfaces, domains)


def _array(matrix: Any) -> np.ndarray:
    return np.array(matrix.array())


def _library() -> Any:
    try:
        import openmeeg
    except ImportError:
        raise InputError(
            "The method 'openmeeg' needs an optional package: run `pip install openmeeg`, "
            "or `uv sync --extra openmeeg` in a checkout. The method 'bem' needs nothing more."
        ) from None
    return openmeeg
