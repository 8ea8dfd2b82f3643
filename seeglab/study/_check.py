"""Find what is wrong with a patient's inputs and settings, before any long work."""

import inspect
from collections.abc import Callable
from functools import partial
from pathlib import Path

import seeglab
from seeglab._errors import InputError, choose_method, suggestion
from seeglab.io._catalog import Catalog, Keywords
from seeglab.io._corrections import Corrections
from seeglab.io._files import existing
from seeglab.study import _inputs
from seeglab.study._check_stages import check_settings
from seeglab.study._settings import patient_settings
from seeglab.study._sources import check_picks, check_sensors

_CORRECTIONS = ("bad_contacts", "registration", "shaft_edits", "_switches")


def check_files(catalog: Catalog, name: str) -> None:
    """Raise an `InputError` for the first file that is not there."""
    for source in catalog.patients[name].sources():
        for path in source.files():
            existing(path, folder_too=True)


def check_patient(catalog: Catalog, name: str) -> list[str]:
    """Open every input, setting and correction; returns one message for each problem."""
    from seeglab.io._volumes import check_volume

    patient = catalog.patients[name]
    images = (patient.mri, patient.ct, patient.tissues, patient.aseg)
    checks: list[Callable[[], object]] = [
        *(partial(_check_keywords, catalog.path, *item) for item in catalog.settings(name).items()),
        partial(_check_saved_settings, catalog, name),
        lambda: check_settings(catalog.path, patient_settings(catalog, name)),
        *(partial(getattr, Corrections(catalog, name), kind) for kind in _CORRECTIONS),
        *(partial(check_volume, image.path, image.series) for image in images if image),
        *(partial(_inputs.recording, source) for source in patient.recordings),
        partial(_inputs.planted, patient),
    ]
    if patient.plan:
        checks.append(partial(seeglab.read_plan, patient.plan.path))
    if patient.electrodes:
        checks.append(partial(_inputs.electrodes, patient))
    if patient.electrode_models:
        checks.append(partial(seeglab.read_electrode_models, patient.electrode_models.path))
    if patient.events:
        checks.append(partial(_inputs.stimulations, patient))
    problems = []
    for check in checks:
        try:
            check()
        except InputError as error:
            problems.append(str(error))
    return list(dict.fromkeys(problems))


def _check_saved_settings(catalog: Catalog, name: str) -> None:
    corrections = Corrections(catalog, name)
    for function, keywords in corrections.settings.items():
        _check_keywords(corrections.folder / "settings.yaml", function, keywords)
    patient_settings(catalog, name)


def _check_keywords(path: Path, function: str, keywords: Keywords) -> None:
    if not keywords:
        return
    if function == "dipoles":
        return check_picks(path, keywords)
    if function == "fit_dipole":
        check_sensors(path, keywords)
    stage = getattr(seeglab, function)
    parameters = inspect.signature(stage).parameters
    defaults = {name: p.default for name, p in parameters.items() if p.default is not p.empty}
    others = [key for key in keywords if key not in defaults]
    # What a function does not take itself it hands to the method, from its module's table.
    if others and not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        hint = suggestion(others[0], defaults) if defaults else "It has no settings."
        raise InputError(f"{path}: settings.{function}.{others[0]}: unknown key. {hint}")
    methods = getattr(inspect.getmodule(stage), "METHODS", None)
    if methods is not None and "method" in defaults:
        try:
            choose_method(methods, (defaults | keywords)["method"], "method", others)
        except InputError as error:
            raise InputError(f"{path}: settings.{function}: {error}") from None
