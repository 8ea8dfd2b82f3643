"""The demo's recipe, followed in a small sphere."""

import numpy as np

from seeglab._data import rdm
from seeglab.forward._model import head_model
from seeglab.simulate import _demo
from seeglab.simulate._phantom import sphere_phantom


def test_the_patient_is_seeded_and_its_potentials_are_the_planted_ones(monkeypatch):
    tissues, _ = sphere_phantom(radius=30.0)
    aims = {"A": ((3, 2, 0), (20, 9, 4), 6), "B'": ((-3, -2, 2), (-20, 5, 14), 6)}
    monkeypatch.setattr(_demo, "simulate_head", lambda seed: (tissues, tissues))
    monkeypatch.setattr(_demo, "AIMS", aims)
    monkeypatch.setattr(_demo, "TRAINS", [("A", 4, 1.0, 50)])
    patient, again = _demo.demo_patient(), _demo.demo_patient()
    for name in ("ct", "plan", "contacts", "voltage"):
        assert getattr(patient, name).equals(getattr(again, name))

    default = head_model(tissues, patient.contacts)
    assert patient.potentials.attrs["parameters"]["spacing"] < default.parameters["spacing"]
    planted, literature = (
        default.potentials(patient.stimulations, sigma) for sigma in (patient.conductivity, None)
    )
    assert rdm(patient.potentials, planted, patient.contacts).item() < 0.03
    off = [np.abs(volts - patient.potentials).median() for volts in (planted, literature)]
    assert off[0] < off[1] / 3
