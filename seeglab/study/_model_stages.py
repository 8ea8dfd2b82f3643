"""The stages that stand on a patient's head model."""

from collections.abc import Iterator
from typing import Any

import xarray as xr

import seeglab
from seeglab import _names, _tissues
from seeglab._data import make_stimulations
from seeglab._errors import InputError, listed
from seeglab.io._catalog import Keywords, Patient
from seeglab.study import _inputs
from seeglab.study._graph import Impossible, Results, Skipped, Stage

HEAD = ("tissues", "contacts")
UNIT_CURRENT = 1e-3  # A


def model_stages(patient: Patient, settings: dict[str, Keywords]) -> Iterator[Stage | Impossible]:
    """`model`, `fit` and `prediction`. They share one head model, built only if one is redone."""
    built: list[Any] = []
    fitting = settings["fit_conductivity"]
    fixed = fitting.get("fixed")
    fixed = fixed if isinstance(fixed, dict) else {}
    extra = {name: value for name, value in fixed.items() if name not in _tissues.LITERATURE}

    def model(results: Results) -> Any:
        if not built:
            tissues, contacts = (results[name] for name in HEAD)
            built.append(seeglab.head_model(tissues, contacts, **settings["head_model"]))
        if unknown := [
            name for name in built[0].tissues if name not in _tissues.LITERATURE | extra
        ]:
            raise InputError(
                f"There is no literature conductivity for {listed(unknown)}. Give it in S/m, like "
                f"`settings: {{fit_conductivity: {{fixed: {{{unknown[0]}: 1.0}}}}}}`."
            )
        return built[0]

    def fit(results: Results) -> xr.Dataset:
        from seeglab.inverse._conductivity import FITTED, GREY_FIXED

        if all(map(_names.is_placeholder, results["contacts"]["contact"].values)):
            raise Skipped("no shaft is named, so no recording can be matched to it; give a `plan`")
        head, keywords = model(results), fitting
        if len(set(FITTED) & set(head.tissues)) < 2:
            raise Skipped(f"the model has {listed(head.tissues)}; it needs two of {listed(FITTED)}")
        if extra:
            # Stating a lesion's value neither frees grey matter nor puts the lesion in a sphere.
            used = {n: value for n, value in fixed.items() if n in head.tissues or n not in extra}
            keywords = fitting | {"fixed": used if fixed.keys() & FITTED else GREY_FIXED | used}
        return seeglab.fit_conductivity(head, results["propagation"], **keywords)

    def predict(results: Results) -> xr.DataArray:
        conductivity = results["fit"] if "fit" in results else extra  # noqa: SIM401
        volts = model(results).potentials(_inputs.stimulations(patient), conductivity)
        return volts.assign_attrs(calibrated="fit" in results)

    head = {"head_model": settings["head_model"]} | ({"conductivity": extra} if extra else {})
    yield Stage(
        "model",
        lambda results: _neighbour_potentials(model(results), extra),
        lambda volts: (
            f"{volts.attrs['method']} of {', '.join(volts.attrs['tissues'])} "
            f"at {volts.sizes['contact']} contacts"
        ),
        parameters=head,
        needs=HEAD,
    )
    parameters = head | {"fit_conductivity": fitting}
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


def _neighbour_potentials(model: Any, extra: dict[str, float]) -> xr.DataArray:
    """The potentials of 1 mA between each contact and the next, at literature conductivities."""
    names = model.contacts["contact"].values.tolist()
    pairs = [
        {"anode": name, "cathode": _names.join(shaft, number + 1), "current": UNIT_CURRENT}
        for name, (shaft, number) in zip(names, map(_names.split, names), strict=True)
        if number is not None and _names.join(shaft, number + 1) in names
    ]
    pairs = pairs or [{"anode": names[0], "cathode": names[-1], "current": UNIT_CURRENT}]
    volts = model.potentials(make_stimulations(pairs), extra)
    return volts.assign_attrs(tissues=list(model.tissues))


def _fitted(fit: xr.Dataset) -> str:
    values = [
        f"{tissue} {value:.3g}" + (" (fixed)" if fixed else "")
        for tissue, value, fixed in zip(
            fit["tissue"].values, fit["conductivity"].values, fit["fixed"].values, strict=True
        )
    ]
    return f"{', '.join(values)} S/m; median RDM {float(fit['rdm'].median()):.1%}"
