"""The stages that stand on a patient's head model."""

from collections.abc import Iterator
from typing import Any

import xarray as xr

import seeglab
from seeglab import _names, _tissues
from seeglab._data import make_stimulations
from seeglab._errors import InputError, TooLittleData, listed
from seeglab.io._catalog import Keywords, Patient
from seeglab.study import _inputs
from seeglab.study._check_stages import check_stage
from seeglab.study._graph import Impossible, Results, Skipped, Stage
from seeglab.study._source_stages import source_stages
from seeglab.study._sources import extra_conductivities

HEAD = ("tissues", "contacts")


def model_stages(patient: Patient, settings: dict[str, Keywords]) -> Iterator[Stage | Impossible]:
    """From `model` to `prediction`. They share one head model, built only if one is redone."""
    built: list[Any] = []
    fitting = settings["fit_conductivity"]
    fixed = fitting.get("fixed")
    fixed = fixed if isinstance(fixed, dict) else {}
    extra = extra_conductivities(settings)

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
        return with_basis(built[0], results.get("basis"))

    def named_model(results: Results) -> Any:
        if all(map(_names.is_placeholder, results["contacts"]["contact"].values)):
            raise Skipped("no shaft is named, so no recording can be matched to it; give a `plan`")
        return model(results)

    def model_to_fit(results: Results) -> Any:
        from seeglab.inverse._conductivity import FITTED

        head = named_model(results)
        if len(set(FITTED) & set(head.tissues)) < 2:
            raise Skipped(f"the model has {listed(head.tissues)}; it needs two of {listed(FITTED)}")
        return head

    def prepare(results: Results) -> xr.Dataset:
        head = model_to_fit(results)
        try:
            head.prepare(results["pairs"], extra)
        except InputError as error:  # the fit says what that means for the run
            raise Skipped(str(error)) from None
        if head._basis is None:
            raise Skipped(f"the method {head.method!r} has no reduced basis")
        return head._basis.to_dataset()

    def keywords(head: Any) -> Keywords:
        from seeglab.inverse._conductivity import FITTED, GREY_FIXED

        if not extra:
            return fitting
        # Stating a lesion's value neither frees grey matter nor puts the lesion in a sphere.
        used = {n: value for n, value in fixed.items() if n in head.tissues or n not in extra}
        return fitting | {"fixed": used if fixed.keys() & FITTED else GREY_FIXED | used}

    def fit(results: Results) -> xr.Dataset:
        from seeglab.inverse._lasting import warn_of_numbers

        head, measured = model_to_fit(results), results["propagation"]
        warn_of_numbers(fitting.get("exclude"), measured)
        try:
            return seeglab.fit_conductivity(head, measured, **keywords(head))
        except TooLittleData as error:
            raise Skipped(str(error)) from None

    def predict(results: Results) -> xr.DataArray:
        conductivity = results["fit"] if "fit" in results else extra  # noqa: SIM401
        volts = model(results).potentials(_inputs.stimulations(patient), conductivity)
        return volts.assign_attrs(calibrated="fit" in results)

    head = {"head_model": settings["head_model"]} | ({"conductivity": extra} if extra else {})
    yield Stage(
        "model",
        lambda results: _neighbour_potentials(model(results), extra).assign_attrs(
            head_model=settings["head_model"]
        ),
        lambda volts: (
            f"{volts.attrs['method']} of {', '.join(volts.attrs['tissues'])} "
            f"at {volts.sizes['contact']} contacts"
        ),
        parameters=head,
        needs=HEAD,
    )
    # A stage of its own, so that a change to the signals alone leaves the basis standing.
    yield Stage(
        "pairs",
        lambda results: _pairs(results["propagation"]),
        lambda pairs: f"{pairs.sizes['stimulation']} stimulated",
        needs=["propagation"],
    )
    yield Stage(
        "basis",
        prepare,
        lambda basis: f"{basis.sizes['vector']} fields for {basis.sizes['pair']} pairs",
        parameters=head,
        needs=["pairs", *HEAD, "model"],
    )
    yield Stage(
        "fit",
        fit,
        _fitted,
        parameters=head | {"fit_conductivity": fitting},
        needs=["propagation", *HEAD, "model"],
        uses=["basis"],
    )
    yield from source_stages(patient, settings, model, head)
    yield check_stage(settings, named_model, keywords, head)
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
        uses=["basis", "fit"],
    )


def with_basis(model: Any, stored: xr.Dataset | None) -> Any:
    """The model, prepared by what the `basis` stage stored for it, if anything."""
    from seeglab.forward._basis import Basis

    if stored is not None:
        model._basis = Basis.from_dataset(stored)
    return model


def _neighbour_potentials(model: Any, extra: dict[str, float]) -> xr.DataArray:
    """The potentials of 1 mA between each contact and the next, at literature conductivities."""
    from seeglab.forward._base import ASSUMED_CURRENT
    from seeglab.forward._candidates import neighbours

    try:
        pairs = neighbours(model.contacts)
    except InputError:
        names = model.contacts["contact"].values.tolist()
        ends = {"anode": names[0], "cathode": names[-1], "current": ASSUMED_CURRENT}
        pairs = make_stimulations([ends])
    return model.potentials(pairs, extra).assign_attrs(tissues=list(model.tissues))


def _pairs(measured: xr.Dataset) -> xr.Dataset:
    """Each stimulated pair once, whichever way round it was driven."""
    ends = zip(
        *(measured[end].values.ravel().tolist() for end in ("anode", "cathode")), strict=True
    )
    pairs = sorted({tuple(sorted(pair)) for pair in ends})
    return make_stimulations({"anode": anode, "cathode": cathode} for anode, cathode in pairs)


def _fitted(fit: xr.Dataset) -> str:
    values = [
        f"{tissue} {value:.3g}" + (" (fixed)" if fit["fixed"].sel(tissue=tissue) else "")
        for tissue, value in _tissues._as_mapping(fit).items()
    ]
    return f"{', '.join(values)} S/m; median RDM {float(fit['rdm'].median()):.1%}"
