"""What each contact lies in: its tissue, and its FreeSurfer structure."""

import numpy as np
import xarray as xr

from seeglab._data import one_patient
from seeglab._errors import InputError, listed, warn
from seeglab._geometry import common_frame, grid, sample
from seeglab._tissues import LABELS

UNKNOWN = "Unknown"  # FreeSurfer's name for 0, which is all that lies outside the brain


def label_contacts(
    contacts: xr.DataArray, tissues: xr.DataArray | None = None, aseg: xr.DataArray | None = None
) -> xr.DataArray:
    """The contacts with a coord `tissue` from `tissues`, and a coord `label` from `aseg`.

    `aseg` is a FreeSurfer `aseg` or `aparc+aseg`, and labels are FreeSurfer's names. Each contact
    takes the voxel at its centre; one with no position gets "".
    """
    if tissues is not None:
        stated = {int(number): name for number, name in tissues.attrs.get("labels", LABELS).items()}
        names = _look_up(contacts, tissues, stated, "tissues")
        contacts = contacts.assign_coords(tissue=("contact", names))
    if aseg is not None:
        from mne import read_freesurfer_lut  # slow to import, and most runs have no aseg

        known = {int(number): name for name, number in read_freesurfer_lut()[0].items()}
        names = _look_up(contacts, aseg, known, "aseg")
        if np.count_nonzero(names == UNKNOWN) > np.count_nonzero(names != "") / 2:
            warn("Most contacts lie outside the aseg's brain. Are the two in the same world?")
        contacts = contacts.assign_coords(label=("contact", names))
    return contacts


def _look_up(
    contacts: xr.DataArray, volume: xr.DataArray, names: dict[int, str], what: str
) -> np.ndarray:
    common_frame(contacts=contacts.attrs.get("frame"), **{what: volume.attrs.get("frame")})
    data = grid(volume)[0]
    if data.dtype.kind == "f" and (data != np.rint(data)).any():
        raise InputError(f"The {what} volume holds fractions; expected whole-numbered labels.")
    points = one_patient(contacts).transpose("contact", "axis").values
    placed = np.isfinite(points).all(axis=1)
    numbers = sample(volume, points[placed], order=0).astype(int).tolist()
    if strange := sorted(set(numbers) - names.keys()):
        warn(f"These labels of the {what} have no name, and keep their numbers: {listed(strange)}.")
    found = np.full(len(points), "", dtype=object)
    found[placed] = [names.get(number, str(number)) for number in numbers]
    return found.astype(str)
