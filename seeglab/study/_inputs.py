"""A patient's inputs, read as the catalog describes them."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import seeglab
from seeglab._errors import InputError
from seeglab.io._catalog import Image, Patient, Recording, Source

if TYPE_CHECKING:  # a run with nothing to do lists its files, and must load no science
    import xarray as xr


def files(*sources: Source | None) -> list[Path]:
    """Every file whose content can change what is read from `sources`."""
    from seeglab.io._sidecars import sidecars

    named = [path for source in sources if source is not None for path in source.files()]
    return [file for path in named for file in (path, *sidecars(path))]


def options(*sources: Source | None) -> list[object]:
    """All that the catalog says of `sources`, besides where they are."""
    return [None if source is None else source.options for source in sources]


def anatomy(patient: Patient) -> Image | None:
    """The image that defines the MRI's world."""
    return patient.mri or patient.tissues or patient.aseg


def volume(image: Image) -> xr.DataArray:
    return seeglab.read_volume(image.path, **image.options)


def in_mri_world(patient: Patient, image: Image) -> xr.DataArray:
    """A ready-made volume, which shares the MRI's world even on another grid."""
    if image.frame is None and patient.mri is not None:
        frame = volume(patient.mri).attrs["frame"]
        return seeglab.read_volume(image.path, **image.options | {"frame": frame})
    return volume(image)


def recording(source: Recording) -> xr.Dataset:
    events, channels = (table.path if table else None for table in (source.events, source.channels))
    stated = source.options | (source.events.options if source.events else {})
    return seeglab.read_recording(source.path, events, channels=channels, **stated)


def stimulations(patient: Patient) -> xr.Dataset:
    assert patient.events is not None
    return seeglab.read_stimulations(patient.events.path, **patient.events.options)


def electrode_image(patient: Patient) -> Image | None:
    """The image in whose world the ready-made electrodes are given, if the patient has it."""
    assert patient.electrodes is not None
    return patient.ct if patient.electrodes.frame == "ct" else anatomy(patient)


def electrodes(patient: Patient) -> xr.DataArray:
    """The ready-made contacts, once they are seen to lie in the head."""
    from seeglab._placement import check_placement

    source, image = patient.electrodes, electrode_image(patient)
    assert source is not None
    if image is None and source.frame != "mri":
        wanted = "a `ct`" if source.frame == "ct" else "FreeSurfer's `mri` or `aseg`"
        raise InputError(f"{source.path}: `frame: {source.frame}` needs {wanted} in the catalog.")
    world = None if image is None else volume(image)
    if source.frame == "surface_ras":
        # The origin of surface RAS is the centre of FreeSurfer's own grid, which an aseg is on.
        conformed = world if patient.aseg is None else in_mri_world(patient, patient.aseg)
        contacts = seeglab.read_electrodes(source.path, unit=source.unit, surface_ras=conformed)
    else:
        frame = None if world is None else world.attrs["frame"]
        contacts = seeglab.read_electrodes(source.path, unit=source.unit, frame=frame)
    if world is not None:
        if patient.aseg and image is not patient.ct:  # a brain is a sharper test than a head
            world = volume(patient.aseg).assign_attrs(labels={})
        elif image is patient.tissues:
            world = world.assign_attrs(labels={})
        ct = partial(volume, patient.ct) if patient.ct and image is not patient.ct else None
        try:
            check_placement(contacts, world, ct=ct)
        except InputError as error:
            raise InputError(f"{source.path}: {error}") from None
    return contacts


def planted(patient: Patient) -> dict[str, float] | None:
    """The true conductivities of a simulated patient, in S/m."""
    from seeglab.io._tables import read_table

    if patient.planted is None:
        return None
    table = read_table(patient.planted.path)
    tissue, value = table.column("tissue"), table.column("conductivity")
    return {row[tissue].lower(): table.number(row, value) for row in table.rows}
