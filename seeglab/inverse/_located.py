"""A stimulation as a source like any other, and where a dipole lies among the contacts."""

from typing import Any

import numpy as np
import xarray as xr

from seeglab.forward._base import HeadModel
from seeglab.inverse._dipole import fit_dipole
from seeglab.inverse._measurements import measurements
from seeglab.inverse._misfit import model_error


def stimulation_pattern(
    model: HeadModel, measured: xr.Dataset, number: int
) -> tuple[xr.DataArray, xr.DataArray, np.ndarray]:
    """A stimulation's V `(contact)`, the error to expect of them, and the pair's midpoint in mm.

    That error is mostly the model's. It is judged by the distance from the strongest channel, so
    that the pair's true place does not help the fit.
    """
    found = measurements(model, measured.sel(stimulation=[number]), fewest_pairs=1)
    volts, places = found.volts[0].reset_coords(drop=True), model.contacts.values
    plus, minus = found.wiring.montage.plus, found.wiring.montage.minus
    centred = volts.values - np.nanmedian(volts.values) * (minus < 0).all()
    away = np.linalg.norm(places[plus] - places[plus[np.nanargmax(np.abs(centred))]], axis=1)
    doubt = model_error(centred[None], away[None])[0]
    middle = places[found.wiring.pairs[0]].mean(axis=0)
    return volts, volts.copy(data=np.hypot(doubt, found.noise[0])), middle


def stimulation_dipole(
    model: HeadModel, measured: xr.Dataset, number: int, conductivity: Any, sensors: str
) -> tuple[xr.Dataset, float]:
    """What `fit_dipole` gives for one stimulation, and its distance in mm from the pair."""
    volts, noise, middle = stimulation_pattern(model, measured, number)
    dipole = fit_dipole(model, volts, conductivity, noise=noise, sensors=sensors)
    return dipole, float(np.linalg.norm(dipole["position"].values - middle))


def nearest_contact(model: HeadModel, dipole: xr.Dataset) -> str:
    """The nearest of the contacts that a dipole was fitted to; `distance` is the way to it."""
    away = np.linalg.norm(model.contacts.values - dipole["position"].values, axis=1)
    return str(model.contacts["contact"].values[np.abs(away - float(dipole["distance"])).argmin()])
