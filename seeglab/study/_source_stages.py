"""The stages that average a patient's marked spikes and fit a dipole to each average."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import xarray as xr

import seeglab
from seeglab import _names
from seeglab._errors import TooLittleData, listed, warn
from seeglab.io._catalog import Keywords, Patient
from seeglab.io._corrections import contact_names
from seeglab.study import _inputs, _sources
from seeglab.study._graph import Impossible, Results, Skipped, Stage, collected_warnings


def source_stages(
    patient: Patient,
    settings: dict[str, Keywords],
    model: Callable[[Results], Any],
    head: dict[str, Any],
) -> Iterator[Stage | Impossible]:
    """`spikes`, then `dipoles`. `head` holds the settings that the model rests on."""
    if not patient.recordings:
        for name in ("spikes", "dipoles"):
            yield Impossible(name, "the catalog lists no `recordings`")
        return
    own = contact_names(settings["average_spikes"].get("bad") or [], "average_spikes.bad")
    bad = sorted({*own, *settings["separate"].get("bad", [])})
    keywords = settings["average_spikes"] | {"bad": bad}
    yield Stage(
        "spikes",
        partial(_average, patient, keywords),
        _averaged,
        files=_inputs.files(*patient.recordings),
        parameters={
            "recordings": [source.path.name for source in patient.recordings],
            "sources": [_inputs.options(source, source.events) for source in patient.recordings],
            "average_spikes": keywords,
        },
    )
    stimulated = any(map(_sources.stimulation_of, settings["dipoles"]))
    yield Stage(
        "dipoles",
        partial(_dipoles, settings, model),
        _found,
        parameters=head | {key: settings[key] for key in ("fit_dipole", "dipoles")},
        needs=[*["spikes"] * (not stimulated), "tissues", "contacts", "model"],
        uses=[*["spikes", "propagation"] * stimulated, "fit"],
    )


def _average(patient: Patient, keywords: Keywords, _: Results) -> xr.Dataset:
    from seeglab.signals._spike_epochs import marked

    recordings = []
    with collected_warnings():  # the stages of the stimulations have given them
        for source in patient.recordings:
            recording = _inputs.recording(source)
            if not marked(recording, keywords.get("marks"), keywords.get("pattern")):
                continue
            if not recording.sizes.get("stimulation") and source.events is None:
                recording = seeglab.detect_stimulations(recording)
            recordings.append(recording)
    try:
        return seeglab.average_spikes(recordings, **keywords)
    except TooLittleData as error:
        raise Skipped(str(error)) from None


def _averaged(spikes: xr.Dataset) -> str:
    return listed(
        f"{count} of {int((spikes['name'] == name).sum())} marks averaged as “{name}”"
        for name, count in spikes["count"].to_series().items()
    )


def _dipoles(
    settings: dict[str, Keywords], model: Callable[[Results], Any], results: Results
) -> xr.Dataset:
    if all(map(_names.is_placeholder, results["contacts"]["contact"].values)):
        raise Skipped("no shaft is named, so no recording can be matched to it; give a `plan`")
    spikes, measured = results.get("spikes"), results.get("propagation")
    data = {} if spikes is None else dict.fromkeys(spikes["group"].values.tolist(), spikes.load())
    numbers = [] if measured is None else measured["stimulation"].values.tolist()
    data |= {
        name: measured for name in settings["dipoles"] if _sources.stimulation_of(name) in numbers
    }
    if strays := [name for name in settings["dipoles"] if name not in data]:
        warn(f"`settings.dipoles` names {listed(strays)}, which this patient does not have.")
    conductivity = results["fit"] if "fit" in results else _sources.extra_conductivities(settings)
    models, found, problems = {_sources.OWN: model(results)}, [], []
    for source, own in data.items():
        pick = _sources.pick_of(settings, source)
        if pick.model not in models:
            head = results["tissues"], results["contacts"]
            models[pick.model] = _sources.other_model(*head, pick.model)
        try:
            found.append(_sources.fit_source(source, own, pick, models[pick.model], conductivity))
        except TooLittleData as error:
            problems.append(f"{source}: {error}")
    if not found:
        raise Skipped(" ".join(problems) or "no spike is marked, and no stimulation chosen")
    for message in problems:
        warn(message)
    for one in found:
        if doubts := one["doubts"].item():
            warn(f"{one['source'].item()}: {doubts}")
    dipoles = xr.concat(found, "source", data_vars="all", join="outer")
    picks = {name: _sources.pick_of(settings, name)._asdict() for name in data}
    confidence = dipoles.attrs["parameters"]["confidence"]
    return dipoles.assign_attrs(parameters={"confidence": confidence, "sources": picks})


def _found(dipoles: xr.Dataset) -> str:
    return "; ".join(
        f"{name} {float(one['distance']):.0f} mm from {one['nearest'].item()}, explains "
        f"{float(one['gof']):.0%}, with {one['conductivities'].item()} conductivities"
        for name in dipoles["source"].values
        for one in [dipoles.sel(source=name)]
    )
