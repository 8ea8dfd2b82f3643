"""The stages that stand on a patient's head model."""

from collections.abc import Iterator
from typing import Any

import xarray as xr

import seeglab
from seeglab import _names
from seeglab._data import make_stimulations
from seeglab.io._catalog import Keywords, Patient
from seeglab.study import _inputs
from seeglab.study._graph import Impossible, Results, Skipped, Stage

HEAD = ("tissues", "contacts")
UNIT_CURRENT = 1e-3  # A


def model_stages(patient: Patient, settings: dict[str, Keywords]) -> Iterator[Stage | Impossible]:
    """`model`, `fit` and `prediction`. They share one head model, built only if one is redone."""
    built: list[Any] = []

    def model(results: Results) -> Any:
        if not built:
            tissues, contacts = (results[name] for name in HEAD)
            built.append(seeglab.head_model(tissues, contacts, **settings["head_model"]))
        return built[0]

    def fit(results: Results) -> xr.Dataset:
        if all(map(_names.is_placeholder, results["contacts"]["contact"].values)):
            raise Skipped("no shaft is named, so no recording can be matched to it; give a `plan`")
        measured = results["propagation"]
        return seeglab.fit_conductivity(model(results), measured, **settings["fit_conductivity"])

    def predict(results: Results) -> xr.DataArray:
        volts = model(results).potentials(_inputs.stimulations(patient), results.get("fit"))
        return volts.assign_attrs(calibrated="fit" in results)

    head = {"head_model": settings["head_model"]}
    yield Stage(
        "model",
        lambda results: _neighbour_potentials(model(results)),
        lambda volts: (
            f"{volts.attrs['method']} of {', '.join(volts.attrs['tissues'])} "
            f"at {volts.sizes['contact']} contacts"
        ),
        parameters=head,
        needs=HEAD,
    )
    parameters = head | {"fit_conductivity": settings["fit_conductivity"]}
    yield Stage("fit", fit, _fitted, parameters=parameters, needs=["propagation", *HEAD, "model"])
    if patient.events is None:
        yield Impossible("prediction", "the catalog gives no `events` to predict")
        return
    yield Stage(
        "prediction",
        predict,
        lambda volts: (
            f"{volts.sizes['stimulation']} stimulations, with "
            f"{'fitted' if volts.attrs['calibrated'] else 'literature'} conductivities"
        ),
        files=_inputs.files(patient.events),
        parameters=head | {"sources": _inputs.options(patient.events)},
        needs=[*HEAD, "model"],
        uses=["fit"],
    )


def _neighbour_potentials(model: Any) -> xr.DataArray:
    """The potentials of 1 mA between each contact and the next, at literature conductivities."""
    names = model.contacts["contact"].values.tolist()
    pairs = [
        {"anode": name, "cathode": _names.join(shaft, number + 1), "current": UNIT_CURRENT}
        for name, (shaft, number) in zip(names, map(_names.split, names), strict=True)
        if number is not None and _names.join(shaft, number + 1) in names
    ]
    pairs = pairs or [{"anode": names[0], "cathode": names[-1], "current": UNIT_CURRENT}]
    return model.potentials(make_stimulations(pairs)).assign_attrs(tissues=list(model.tissues))


def _fitted(fit: xr.Dataset) -> str:
    values = [
        f"{tissue} {value:.3g}" + (" (fixed)" if fixed else "")
        for tissue, value, fixed in zip(
            fit["tissue"].values, fit["conductivity"].values, fit["fixed"].values, strict=True
        )
    ]
    return f"{', '.join(values)} S/m; median RDM {float(fit['rdm'].median()):.1%}"
