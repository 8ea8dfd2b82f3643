"""The stages that find, name, edit and label a patient's contacts.

The head model stands on `contacts`, which holds names and positions and no score of the naming.
So a change that leaves those as they were, such as another separation, does not rebuild it.
"""

from collections.abc import Iterator
from functools import partial

import xarray as xr
from scipy.spatial import KDTree

import seeglab
from seeglab import _names
from seeglab._errors import warn
from seeglab.io._catalog import Keywords, Patient
from seeglab.io._corrections import Corrections
from seeglab.study import _inputs
from seeglab.study._graph import Impossible, Results, Skipped, Stage, collected_warnings


def contact_stages(
    patient: Patient, keywords: Keywords, corrections: Corrections
) -> Iterator[Stage | Impossible]:
    """`localization`, `naming`, `contacts`, `name check` and `labels`."""
    yield _localization(patient, keywords)
    to_move = corrections.shaft_world == "ct" and _inputs.anatomy(patient) is not None
    registration = ["registration"] if to_move else []
    yield Stage(
        "naming",
        partial(_name, patient),
        _named,
        files=_inputs.files(patient.plan),
        needs=["localization", *registration],
        uses=["channels", "propagation"],
    )
    yield _contacts(patient, corrections, registration)
    yield Stage("name check", _check_names, _checked, needs=["contacts", "propagation"])
    yield Stage(
        "labels",
        partial(_label, patient),
        _labelled,
        files=_inputs.files(patient.aseg),
        parameters={"sources": _inputs.options(patient.aseg)},
        needs=["contacts", "tissues"],
    )


def _localization(patient: Patient, keywords: Keywords) -> Stage | Impossible:
    ct, table = patient.ct, patient.electrode_models
    if patient.electrodes:
        return Impossible("localization", "the catalog gives ready-made `electrodes`")
    if ct is None:
        return Impossible("localization", "the catalog gives neither `ct` nor `electrodes`")

    def localize(_: Results) -> xr.DataArray:
        models: Keywords = {"models": seeglab.read_electrode_models(table.path)} if table else {}
        contacts = seeglab.localize(_inputs.volume(ct), **keywords | models)
        if not contacts.sizes["contact"]:
            raise Skipped(f"{ct.path.name} shows no electrode")
        return contacts

    parameters = {"sources": _inputs.options(ct), "localize": keywords}
    return Stage("localization", localize, _counted, _inputs.files(ct, table), parameters)


def _name(patient: Patient, results: Results) -> xr.DataArray:
    """The localized contacts, still in the CT's world, under the names that can be settled."""
    found = contacts = results["localization"]
    plan, measured = None, results.get("propagation")
    if "registration" in results:
        contacts = results["registration"].apply(found)
        plan = seeglab.read_plan(patient.plan.path) if patient.plan else None
    elif patient.plan:
        warn("The plan is in the MRI's world, so it cannot name shafts without an `mri`.")
    channels = results["channels"]["contact"].values.tolist() if "channels" in results else None
    if plan is None and channels is None:
        return found
    # Where the plan names every shaft, the artefacts are left to `name check`, which sees edits.
    if plan is not None and measured is not None:
        with collected_warnings():
            by_plan = seeglab.name_shafts(contacts, plan, channels)["contact"].values
        measured = measured if any(map(_names.is_placeholder, by_plan)) else None
    named = seeglab.name_shafts(contacts, plan, channels, measured=measured)
    if plan is None:  # an order that follows from the names alone
        pairs = [_names.split(name) for name in named["contact"].values]
        named = named.isel(contact=sorted(range(len(pairs)), key=pairs.__getitem__))
    # The very numbers that were localized; moving them back would round them.
    rows = KDTree(contacts.values).query(named.values)[1]
    names = {"contact": named["contact"].values, "shaft": ("contact", named["shaft"].values)}
    return found.isel(contact=rows).assign_coords(names).assign_attrs(naming=named.attrs["naming"])


def _contacts(patient: Patient, corrections: Corrections, registration: list[str]) -> Stage:
    saved = corrections.as_saved("shafts")

    def place(results: Results) -> xr.DataArray:
        from seeglab.imaging._edit import apply_edits

        contacts = _inputs.electrodes(patient) if patient.electrodes else results["naming"]
        contacts.attrs.pop("naming", None)
        contacts = apply_edits(contacts, corrections.shaft_edits)
        if not contacts.sizes["contact"]:
            raise Skipped("the saved edits delete every shaft")
        return results["registration"].apply(contacts) if registration else contacts

    edited = ", with shafts.yaml" if saved else ""
    if not patient.electrodes:
        world = f"in the {'MRI' if registration else 'CT'}'s world{edited}"
        return Stage(
            "contacts",
            place,
            lambda contacts: f"{_named(contacts)}, {world}",
            files=_inputs.files(patient.ct) if saved else [],
            parameters=saved,
            needs=["naming", *registration],
        )
    sources = (patient.electrodes, _inputs.electrode_image(patient), patient.aseg)
    return Stage(
        "contacts",
        place,
        lambda contacts: f"{_counted(contacts)}, ready-made{edited}",
        files=_inputs.files(*sources),
        parameters={"sources": _inputs.options(*sources)} | saved,
        needs=registration,
    )


def _check_names(results: Results) -> xr.Dataset:
    from seeglab.imaging._naming import check_names

    contacts = results["contacts"]
    if all(map(_names.is_placeholder, contacts["contact"].values)):
        raise Skipped("no shaft is named")
    with collected_warnings() as doubts:
        check_names(contacts, results["propagation"])
    for doubt in doubts:
        warn(doubt)
    return xr.Dataset(attrs={"doubts": doubts})


def _checked(check: xr.Dataset) -> str:
    found = "see the warnings" if check.attrs["doubts"] else "no contradiction found"
    return f"names against the artefacts, {found}"


def labels_volume(patient: Patient) -> xr.DataArray | None:
    """The `aseg`, which shares the anatomy's world even on another grid."""
    if patient.aseg is None:
        return None
    aseg, anatomy = _inputs.volume(patient.aseg), _inputs.anatomy(patient)
    if patient.aseg.frame is None and anatomy is not None and anatomy is not patient.aseg:
        return aseg.assign_attrs(frame=_inputs.volume(anatomy).attrs["frame"])
    return aseg


def _label(patient: Patient, results: Results) -> xr.DataArray:
    return seeglab.label_contacts(results["contacts"], results["tissues"], labels_volume(patient))


def _labelled(contacts: xr.DataArray) -> str:
    tissues = contacts["tissue"].to_series().value_counts()
    counts = ", ".join(f"{count} in {tissue}" for tissue, count in tissues.items() if tissue)
    return counts + (", each with its aseg label" if "label" in contacts.coords else "")


def _counted(contacts: xr.DataArray) -> str:
    return f"{contacts.sizes['contact']} contacts on {len(set(contacts['shaft'].values))} shafts"


def _named(contacts: xr.DataArray) -> str:
    named = sum(not _names.is_placeholder(name) for name in contacts["contact"].values)
    return f"{named} of {contacts.sizes['contact']} named"
