"""The head models that a patient could use, each built when first asked for and then kept."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from nibabel.affines import apply_affine

from seeglab import _data, _geometry, _names, _tissues
from seeglab._errors import InputError, SeeglabWarning, choose
from seeglab.forward._base import ASSUMED_CURRENT, HeadModel
from seeglab.forward._model import head_model

REFERENCE = "FEM, five tissues"

#: The keywords of `head_model` for each candidate, the simplest physics first.
CANDIDATES: dict[str, dict[str, Any]] = {
    "Infinite medium": {"method": "infinite"},
    "One sphere": {"method": "sphere"},
    "Local sphere": {"method": "sphere", "fit": "local"},
    "Concentric spheres": {"method": "spheres"},
    "BEM, one compartment": {"method": "bem", "variant": "one-compartment"},
    "FEM, one compartment": {"method": "fem", "compartments": 1},
    "BEM, classical": {"method": "bem", "variant": "classical"},
    "BEM, isolated skull": {"method": "bem", "variant": "isolated-skull"},
    "BEM, symmetric": {"method": "openmeeg"},
    "FEM, three compartments": {"method": "fem", "compartments": 3},
    "FDM, five tissues": {"method": "fdm", "compartments": 5},
    REFERENCE: {"method": "fem", "compartments": 5},
}

DIPOLES = 200  # enough for a median that is good to about a tenth of itself
DIPOLE_CLEARANCE = 5.0  # mm from any contact; nearer, that contact alone would set the pattern


@dataclass(frozen=True)
class Built:
    """A model, its potentials for every stimulation, and the CPU time that both took."""

    model: HeadModel
    volts: xr.DataArray
    seconds: float


class Candidates:
    """One patient's models, by name. `problems` says why a model could not be built."""

    def __init__(
        self,
        tissues: xr.DataArray,
        contacts: xr.DataArray,
        stimulations: xr.Dataset | xr.DataArray | None = None,
        conductivity: Any = None,
        models: Mapping[str, Mapping[str, Any]] = CANDIDATES,
    ) -> None:
        self.tissues, self.contacts = tissues, _data.one_patient(contacts)
        self.conductivity, self.models = conductivity, models
        given = neighbours(self.contacts) if stimulations is None else stimulations
        self.stimulations = _data.one_patient(given)
        self.built: dict[str, Built] = {}
        self.problems: dict[str, str] = {}
        self._leads: dict[str, tuple[xr.DataArray, float]] = {}

    def build(self, name: str) -> Built:
        """The model called `name`, or an `InputError` that says why there is none."""
        keywords = choose(self.models, name, "model")
        if name not in self.built and name not in self.problems:
            start = time.process_time()
            try:
                model = head_model(self.tissues, self.contacts, **keywords)
                volts = model.potentials(self.stimulations, self.conductivity)
                self.built[name] = Built(model, volts, time.process_time() - start)
            except InputError as error:
                self.problems[name] = str(error)
        if name in self.problems:
            raise InputError(f"{name} cannot be built for this patient. {self.problems[name]}")
        return self.built[name]

    def lead_field(self, name: str) -> tuple[xr.DataArray, float]:
        """A model's lead field at `dipoles`, and the CPU time that it took."""
        if name not in self._leads:
            model, points, start = self.build(name).model, self.dipoles, time.process_time()
            with warnings.catch_warnings():
                # Nobody asked for these points; those that a model cannot reach count in its score.
                warnings.simplefilter("ignore", SeeglabWarning)
                lead = model.lead_field(points, self.conductivity)
            self._leads[name] = lead, time.process_time() - start
        return self._leads[name]

    @cached_property
    def dipoles(self) -> np.ndarray:
        """Places `(n, 3)` in mm throughout the grey matter, the same at every call."""
        labels, affine = _geometry.grid(self.tissues)
        grey = labels == _tissues.GREY
        voxels = np.argwhere(grey if grey.any() else labels != _tissues.AIR)
        points = apply_affine(affine, np.random.default_rng(0).choice(voxels, 2 * DIPOLES))
        placed = self.contacts.transpose("contact", "axis").values
        near = np.linalg.norm(points[:, None] - placed, axis=-1) < DIPOLE_CLEARANCE
        return points[~near.any(axis=1)][:DIPOLES]


def neighbours(contacts: xr.DataArray) -> xr.Dataset:
    """Stimulations of 1 mA between each contact and the next on its shaft."""
    names = contacts["contact"].values.tolist()
    pairs = [
        {"anode": name, "cathode": _names.join(shaft, number + 1), "current": ASSUMED_CURRENT}
        for name, (shaft, number) in zip(names, map(_names.split, names), strict=True)
        if number is not None and _names.join(shaft, number + 1) in names
    ]
    if not pairs:
        raise InputError("No two contacts are neighbours on a shaft, so none can be stimulated.")
    return _data.make_stimulations(pairs)
