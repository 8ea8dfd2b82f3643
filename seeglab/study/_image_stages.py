"""The stages that turn a patient's images into a registration, tissues and named contacts."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

import seeglab
from seeglab._errors import warn
from seeglab._geometry import Transform
from seeglab.imaging._volumetry import tissue_volumes
from seeglab.io._catalog import Keywords, Patient
from seeglab.io._corrections import Corrections
from seeglab.io._label_names import label_table, read_label_names
from seeglab.study import _inputs
from seeglab.study._contact_stages import contact_stages
from seeglab.study._graph import Impossible, Results, Skipped, Stage


def image_stages(
    patient: Patient, settings: dict[str, Keywords], corrections: Corrections
) -> Iterator[Stage | Impossible]:
    """`registration` and `tissues`, then the stages of the contacts."""
    yield _registration(patient, settings["register"], corrections)
    yield _tissues(patient, settings["segment"])
    yield from contact_stages(patient, settings["localize"], corrections)


def _registration(
    patient: Patient, keywords: Keywords, corrections: Corrections
) -> Stage | Impossible:
    ct, mri, anatomy = patient.ct, patient.mri, _inputs.anatomy(patient)
    saved = corrections.as_saved("registration")
    frame = ct.frame if ct and anatomy and ct.frame == anatomy.frame else None
    if ct is None or anatomy is None or not (mri or frame or saved):
        unused = ", so registration.yaml is not applied" if saved else ""
        return Impossible("registration", f"the catalog gives no `{'mri' if ct else 'ct'}`{unused}")

    def register(_: Results) -> Transform:
        if (chosen := corrections.registration) is not None:
            return chosen
        if frame is not None:
            return Transform(np.eye(4), frame, frame, {"method": "stated in the catalog"})
        if mri is None:
            raise Skipped("the catalog gives no `mri`")
        return seeglab.register(_inputs.volume(ct), _inputs.volume(mri), **keywords)

    parameters = {"sources": _inputs.options(ct, anatomy), "register": keywords} | saved
    return Stage("registration", register, _registered, _inputs.files(ct, anatomy), parameters)


def _registered(found: Transform) -> str:
    if "score" in found.attrs:
        return f"CT to MRI, score {found.attrs['score']:.2f}"
    return f"CT to MRI, as {found.attrs['method']}"


def _tissues(patient: Patient, keywords: Keywords) -> Stage | Impossible:
    """From the first that the catalog gives of `tissues`, `aseg` and `mri`."""
    ready, mri, ct = patient.tissues or patient.aseg, patient.mri, patient.ct

    def read(_: Results) -> xr.DataArray:
        from seeglab.imaging._labels import tissues_from_aseg, tissues_from_labels

        assert ready is not None
        volume = _inputs.in_mri_world(patient, ready)
        if patient.tissues:
            return tissues_from_labels(volume.assign_attrs(labels=read_label_names(ready.path)))
        return tissues_from_aseg(volume)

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
        table = label_table(ready.path) if patient.tissues else None
        files = [*_inputs.files(ready, mri), *filter(None, [table])]
        return Stage("tissues", read, _volumes, files, sources)
    if mri is None:
        return Impossible("tissues", "the catalog gives no `mri`, `tissues` or `aseg`")
    parameters = {"sources": _inputs.options(mri, ct), "segment": keywords}
    return Stage(
        "tissues", segment, _volumes, _inputs.files(mri, ct), parameters, uses=["registration"]
    )


def _volumes(tissues: xr.DataArray) -> str:
    return ", ".join(f"{name} {ml:.0f}" for name, ml in tissue_volumes(tissues).items()) + " mL"
