"""The stages that turn a patient's recordings into propagation coefficients."""

from collections.abc import Iterator
from functools import partial

import xarray as xr

import seeglab
from seeglab._data import one_patient
from seeglab.io._catalog import Keywords, Patient, Recording
from seeglab.study import _inputs
from seeglab.study._graph import Impossible, Results, Skipped, Stage
from seeglab.study._join import join_recordings

SEPARATION = "separation"


def signal_stages(patient: Patient, settings: dict[str, Keywords]) -> Iterator[Stage | Impossible]:
    """`channels`, then `separation N` for each recording, then `propagation`."""
    if not patient.recordings:
        for name in ("channels", SEPARATION, "propagation"):
            yield Impossible(name, "the catalog lists no `recordings`")
        return
    yield Stage(
        "channels",
        partial(_channels, patient),
        lambda found: f"{found.sizes['contact']} contacts recorded",
        files=_inputs.files(*patient.recordings),
        parameters={"sources": _inputs.options(*patient.recordings)},
    )
    separations = [f"{SEPARATION} {n + 1}" for n in range(len(patient.recordings))]
    for name, source in zip(separations, patient.recordings, strict=True):
        yield Stage(
            name,
            partial(_separate, source, settings),
            lambda parts: f"{parts.sizes['stimulation']} stimulations by {parts.attrs['method']}",
            files=_inputs.files(source),
            parameters={
                "recording": source.path.name,
                "sources": _inputs.options(source, source.events),
                "cut_stimulations": settings["cut_stimulations"],
                "separate": settings["separate"],
            },
        )
    yield Stage(
        "propagation",
        partial(_propagation, settings["propagation"]),
        lambda measured: (
            f"{int(measured['coefficient'].count())} coefficients, "
            f"median quality {float(measured['quality'].median()):.2f}"
        ),
        parameters=settings["propagation"],
        uses=separations,
    )


def _channels(patient: Patient, _: Results) -> xr.Dataset:
    recordings = map(_inputs.recording, patient.recordings)
    names = dict.fromkeys(name for found in recordings for name in found["contact"].values.tolist())
    return xr.Dataset(coords={"contact": list(names)})


def _separate(source: Recording, settings: dict[str, Keywords], _: Results) -> xr.Dataset:
    recording = _inputs.recording(source)
    if not recording.sizes["stimulation"]:
        raise Skipped(f"{source.path.name} holds no stimulation")
    signals = seeglab.cut_stimulations(recording, **settings["cut_stimulations"])
    parts = seeglab.separate(signals, **settings["separate"])
    return one_patient(parts).drop_vars(["patient", "brain"])


def with_brain(stored: xr.Dataset) -> xr.Dataset:
    """A stored separation, with the part that follows from the others."""
    brain = stored["voltage"] - stored["artefact"] - stored["baseline"]
    return stored.assign(brain=brain.assign_attrs(units="V"))


def _propagation(keywords: Keywords, results: Results) -> xr.Dataset:
    if not results.names:
        raise Skipped("no recording gave a stimulation")
    measured = [seeglab.propagation(results[name], **keywords) for name in results.names]
    return join_recordings([one_patient(m).drop_vars("patient", errors="ignore") for m in measured])
