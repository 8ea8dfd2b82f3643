"""The CT's intensity along a shaft."""

import numpy as np
import xarray as xr
from scipy.interpolate import make_interp_spline

from seeglab._data import one_patient, provenance
from seeglab._errors import InputError, choose
from seeglab._geometry import common_frame, sample

STEP = 0.1  # mm between samples
BEYOND = 10.0  # mm past either end, far enough to show a missed contact at any pitch


def shaft_profile(ct: xr.DataArray, contacts: xr.DataArray, shaft: str) -> xr.DataArray:
    """The CT's values `(distance)` on the line through a shaft's contacts, NaN outside the image.

    `distance` is in mm from the shaft's first contact, and runs 10 mm past both ends.
    `attrs["contacts"]` maps each contact's name to its distance.
    """
    contacts = one_patient(contacts).transpose("contact", "axis").dropna("contact")
    common_frame(ct=ct.attrs.get("frame"), contacts=contacts.attrs.get("frame"))
    own = choose(dict(contacts.groupby("shaft")) if contacts.size else {}, shaft, "shaft")
    along = np.r_[0, np.linalg.norm(np.diff(own.values, axis=0), axis=1).cumsum()]
    knots, distinct = np.unique(along, return_index=True)
    if len(knots) < 2:
        raise InputError(f"Shaft {shaft} needs contacts in two places to have a direction.")
    distance = np.arange(-BEYOND / STEP, (along[-1] + BEYOND) / STEP + 1) * STEP
    line = make_interp_spline(knots, own.values[distinct], k=1)(distance)
    places = dict(zip(own["contact"].values.tolist(), along.tolist(), strict=True))
    return xr.DataArray(
        sample(ct, line, outside=np.nan),
        coords={"distance": ("distance", distance, {"units": "mm"}), "shaft": shaft},
        dims="distance",
        attrs=provenance("trilinear", ct.attrs.get("units", "HU")) | {"contacts": places},
    )
