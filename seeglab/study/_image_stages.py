"""The stages that turn a patient's images into named contacts and tissues."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

import seeglab
from seeglab import _names
from seeglab._errors import warn
from seeglab._geometry import Transform, voxel_size
from seeglab._tissues import AIR
from seeglab.io._catalog import Keywords, Patient
from seeglab.study import _inputs
from seeglab.study._graph import Impossible, Results, Skipped, Stage


def image_stages(patient: Patient, settings: dict[str, Keywords]) -> Iterator[Stage | Impossible]:
    """`registration`, `localization`, `contacts` and `tissues`."""
    yield _registration(patient, settings["register"])
    yield _localization(patient, settings["localize"])
    yield _ready_contacts(patient) if patient.electrodes else _named_contacts(patient)
    yield _tissues(patient, settings["segment"])


def _registration(patient: Patient, keywords: Keywords) -> Stage | Impossible:
    ct, mri = patient.ct, patient.mri
    anatomy = _inputs.anatomy(patient)
    if ct and anatomy and ct.frame is not None and ct.frame == anatomy.frame:
        same = Transform(np.eye(4), ct.frame, ct.frame, {"method": "stated in the catalog"})
        summary = "none needed: the catalog gives both images one frame"
        return Stage("registration", lambda _: same, lambda _: summary, parameters={"to": ct.frame})
    if ct is None or mri is None:
        return Impossible("registration", f"the catalog gives no `{'mri' if ct else 'ct'}`")
    return Stage(
        "registration",
        lambda _: seeglab.register(_inputs.volume(ct), _inputs.volume(mri), **keywords),
        lambda found: f"CT to MRI, score {found.attrs['score']:.2f}",
        files=_inputs.files(ct, mri),
        parameters={"sources": _inputs.options(ct, mri), "register": keywords},
    )


def _localization(patient: Patient, keywords: Keywords) -> Stage | Impossible:
    ct = patient.ct
    if patient.electrodes:
        return Impossible("localization", "the catalog gives ready-made `electrodes`")
    if ct is None:
        return Impossible("localization", "the catalog gives neither `ct` nor `electrodes`")

    def localize(_: Results) -> xr.DataArray:
        contacts = seeglab.localize(_inputs.volume(ct), **keywords)
        if not contacts.sizes["contact"]:
            raise Skipped(f"{ct.path.name} shows no electrode")
        return contacts

    parameters = {"sources": _inputs.options(ct), "localize": keywords}
    return Stage("localization", localize, _counted, _inputs.files(ct), parameters)


def _ready_contacts(patient: Patient) -> Stage:
    assert patient.electrodes is not None
    to_move = patient.electrodes.frame == "ct" and _inputs.anatomy(patient) is not None

    def read(results: Results) -> xr.DataArray:
        contacts = _inputs.electrodes(patient)
        return results["registration"].apply(contacts) if to_move else contacts

    sources = (patient.electrodes, _inputs.electrode_image(patient), patient.aseg)
    return Stage(
        "contacts",
        read,
        lambda contacts: f"{_counted(contacts)}, ready-made",
        files=_inputs.files(*sources),
        parameters={"sources": _inputs.options(*sources)},
        needs=["registration"] if to_move else [],
    )


def _named_contacts(patient: Patient) -> Stage:
    to_move = _inputs.anatomy(patient) is not None
    return Stage(
        "contacts",
        partial(_name, patient),
        lambda contacts: f"{_named(contacts)}, in the {'MRI' if to_move else 'CT'}'s world",
        files=_inputs.files(patient.plan),
        needs=["localization", "registration"] if to_move else ["localization"],
        uses=["channels"],
    )


def _name(patient: Patient, results: Results) -> xr.DataArray:
    contacts, plan = results["localization"], None
    if "registration" in results:
        contacts = results["registration"].apply(contacts)
        plan = seeglab.read_plan(patient.plan.path) if patient.plan else None
    elif patient.plan:
        warn("The plan is in the MRI's world, so it cannot name shafts without an `mri`.")
    channels = results["channels"]["contact"].values.tolist() if "channels" in results else None
    if plan is None and channels is None:
        return contacts
    return seeglab.name_shafts(contacts, plan, channels)


def _tissues(patient: Patient, keywords: Keywords) -> Stage | Impossible:
    ready, mri, ct = patient.tissues or patient.aseg, patient.mri, patient.ct

    def read(_: Results) -> xr.DataArray:
        from seeglab.imaging._labels import tissues_from_aseg, tissues_from_labels

        assert ready is not None
        convert = tissues_from_labels if patient.tissues else tissues_from_aseg
        return convert(_inputs.in_mri_world(patient, ready))

    def segment(results: Results) -> xr.DataArray:
        assert mri is not None
        if ct and "registration" in results:
            bone = _inputs.volume(ct), results["registration"]
            return seeglab.segment(_inputs.volume(mri), *bone, **keywords)
        if ct:
            warn("The CT is not registered, so the skull comes from the MRI alone.")
        return seeglab.segment(_inputs.volume(mri), **keywords)

    if ready:
        sources = {"sources": _inputs.options(patient.tissues, patient.aseg, mri)}
        return Stage("tissues", read, _volumes, _inputs.files(ready, mri), sources)
    if mri is None:
        return Impossible("tissues", "the catalog gives no `mri`, `tissues` or `aseg`")
    parameters = {"sources": _inputs.options(mri, ct), "segment": keywords}
    return Stage(
        "tissues", segment, _volumes, _inputs.files(mri, ct), parameters, uses=["registration"]
    )


def _counted(contacts: xr.DataArray) -> str:
    return f"{contacts.sizes['contact']} contacts on {len(set(contacts['shaft'].values))} shafts"


def _named(contacts: xr.DataArray) -> str:
    named = sum(not _names.is_placeholder(name) for name in contacts["contact"].values)
    return f"{named} of {contacts.sizes['contact']} named"


def _volumes(tissues: xr.DataArray) -> str:
    millilitres = np.bincount(tissues.values.ravel()) * np.prod(voxel_size(tissues)) / 1000
    names = tissues.attrs["labels"]
    found = [f"{names[n]} {ml:.0f}" for n, ml in enumerate(millilitres) if ml and n != AIR]
    return ", ".join(found) + " mL"
