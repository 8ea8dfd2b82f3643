"""A head model that answers from its stored basis, and assembles itself only when it must."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from seeglab.forward._base import HeadModel, Response
from seeglab.forward._basis import Basis
from seeglab.forward._conductor import merged


class FromBasis(HeadModel):
    """Gives what `full()` gives. It calls that only for what `basis`, made by it, cannot serve."""

    method = "fem"

    def __init__(
        self,
        tissues: xr.DataArray,
        contacts: xr.DataArray,
        compartments: int,
        basis: Basis,
        full: Callable[[], HeadModel],
    ) -> None:
        super().__init__(merged(tissues, compartments), contacts, compartments=compartments)
        self._basis, self._full = basis, full

    def _respond(self, pairs: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        return self._full()._respond(pairs, sigma)

    def _reduce(self, pairs: np.ndarray, sigma: np.ndarray, free: Sequence[int]) -> Response:
        return self._full()._reduce(pairs, sigma, free)

    def _spread(
        self, sources: np.ndarray, currents: np.ndarray, points: np.ndarray, sigma: np.ndarray
    ) -> np.ndarray:
        return self._full()._spread(sources, currents, points, sigma)

    def _lead(self, points: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        return self._full()._lead(points, sigma)
