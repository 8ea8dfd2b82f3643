"""What the boundary element methods share: surfaces, and where points lie among them."""

from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from seeglab._errors import InputError, listed, warn
from seeglab.forward._base import HeadModel
from seeglab.forward._conductor import SURFACE_REACH
from seeglab.forward._surfaces import Surfaces, extract, intracranial

VERTICES = (40, 3000)  # a surface; fewer make no head, and more can need over 4 GB
PER_MM = 1e3  # the kernels work in mm, conductivities in S/m
STEP = 1e-3  # mm, of central differences
BATCH = 2000  # points at a time, which bounds memory


class Shells(HeadModel):
    """A head of nested homogeneous compartments, named after grey matter, skull and scalp."""

    def __init__(
        self,
        tissues: xr.DataArray,
        contacts: xr.DataArray,
        vertices: int,
        covered: bool = True,
        **parameters: Any,
    ) -> None:
        least, most = VERTICES
        if not isinstance(vertices, Integral) or not least <= vertices <= most:
            raise InputError(f"Expected `vertices` from {least} to {most}, not {vertices!r}.")
        super().__init__(tissues, contacts, vertices=int(vertices), **parameters)
        positions, names = self.contacts.values, self.contacts["contact"].values
        self._surfaces: Surfaces = extract(self._body, int(vertices), positions, covered)
        self.tissues = list(self._surfaces.names)
        moved = np.linalg.norm(self._place(positions) - positions, axis=1)
        kept = moved <= SURFACE_REACH
        if kept.sum() < 2:
            raise InputError(f"Only {kept.sum()} contacts lie within the model's surfaces.")
        if not kept.all():
            warn(
                f"Contacts over {SURFACE_REACH:g} mm outside the model's surfaces are left out: "
                f"{listed(names[~kept], most=30)}. Finite elements follow the labels more closely."
            )
        self.contacts = self.contacts.isel(contact=kept)
        self._contact_names = names[kept].tolist()

    def _holds(self, points: np.ndarray) -> np.ndarray:
        flat = points.reshape(-1, 3)
        moved = self._surfaces.within(flat, np.zeros(len(flat), int)) - flat
        return np.asarray(abs(moved).max(axis=1) < 1e-9).reshape(points.shape[:-1])

    def _place(self, points: np.ndarray) -> np.ndarray:
        """Points that smoothing left outside the brain or the head, drawn back inside."""
        surface = np.where(intracranial(self._body, points), 0, len(self.tissues) - 1)
        return self._surfaces.within(points, surface)


def free_space(sources: np.ndarray, points: np.ndarray) -> np.ndarray:
    """1 / 4πR `(source, point)` in 1/mm; zero where the two coincide."""
    distance = cdist(sources, points)
    return 1 / (4 * np.pi * np.where(distance > 1e-9, distance, np.inf))


def batches(count: int, size: int = BATCH) -> list[slice]:
    """Slices that cover `count` points."""
    return [slice(start, start + size) for start in range(0, count, size)]
