"""A patient's head model without the wait for its matrices."""

from typing import Any

from seeglab.forward._basis import Basis
from seeglab.forward._from_basis import FromBasis
from seeglab.study._graph import collected_warnings


def quick_model(patient: Any) -> Any:
    """What gives the potentials of `patient.model`, from its stored basis if there is one."""
    basis, stored = patient._read("basis"), patient._read("model")
    if basis is None or stored is None:
        return patient.model
    keywords = stored.attrs.get("head_model", patient.settings["head_model"])
    with collected_warnings():  # the run has given them
        return FromBasis(
            patient.tissues,
            patient._read("contacts"),
            keywords.get("compartments", 5),
            Basis.from_dataset(basis),
            lambda: patient.model,
        )
