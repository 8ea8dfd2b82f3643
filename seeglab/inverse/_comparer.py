"""The model laid over the data at one conductivity after another, as fast as a slider moves."""

from typing import Any

import numpy as np
import xarray as xr

from seeglab import _data
from seeglab.forward._base import HeadModel
from seeglab.inverse._measurements import measurements
from seeglab.inverse._misfit import match


class Comparer:
    """Joins the measurements to the model once. `measured` is V `(stimulation, contact)`."""

    def __init__(self, model: HeadModel, measured: xr.Dataset | xr.DataArray) -> None:
        self._model, self._found = model, measurements(model, measured, fewest_pairs=1)
        self.measured = self._found.volts
        distance = _data.source_distance(self.measured, self._found.sites)
        self._far = distance.sel(contact=self.measured["contact"].values).values > _data.NEAR_SOURCE

    def instant(self, conductivity: Any) -> bool:
        """Whether a reduced basis serves `conductivity`, so that nothing is solved in full."""
        pairs, sigma = self._found.wiring.pairs, self._model._sigma(conductivity)
        return self._model._serving(pairs, sigma) is not None

    def at(self, conductivity: Any) -> tuple[np.ndarray, np.ndarray]:
        """Modelled V shaped as `measured`, with reference, sign and gain fitted; and each RDM."""
        model, data = self._model, self._found.observations
        volts = model._response(self._found.wiring, conductivity, [])(model._sigma(conductivity))[0]
        modelled = np.where(data.weight > 0, data.volts - match(volts, data).residual, np.nan)
        return modelled, _data._rdm(self.measured.values, modelled, self._far)
