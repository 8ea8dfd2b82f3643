"""The implant, seen along each axis."""

from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr
from matplotlib.colors import to_rgb

from seeglab import _names
from seeglab._data import one_patient
from seeglab._geometry import common_frame, grid, make_volume, sample
from seeglab.plots import _planes, _style

PIXELS, LAYERS = 160, 48  # of the brain's shadow: a side, and samples along each ray
LABEL_GAP = 7.0  # mm from a shaft's outermost contact to its name


def projections(contacts: xr.DataArray, *, tissues: xr.DataArray | None = None) -> Any:
    """Contacts projected on the three planes, over the brain's shadow if `tissues` are given."""
    contacts = _planes.placed(one_patient(contacts))
    corners, brain = contacts.values, None
    if tissues is not None:
        common_frame(contacts=contacts.attrs.get("frame"), tissues=tissues.attrs.get("frame"))
        mask = _planes.brain_mask(tissues)
        brain = make_volume(mask.astype(np.uint8), grid(tissues)[1])
        corners = np.vstack([corners, _planes.box(tissues, mask)])
    bounds = _planes.cube(np.array([corners.min(axis=0), corners.max(axis=0)]), margin=20)
    ends = shaft_ends(contacts)
    views = []
    for plane in _planes.PLANES:
        parts = [] if brain is None else [_shadow(brain, plane, bounds)]
        rows = [
            (at[plane.across], at[plane.up], _style.plain(shaft), _style.shaft_colour(shaft))
            for shaft, at in ends.items()
        ]
        names = _style.words(hv.Labels(rows, vdims=["shaft", "colour"]), _style.INK)
        parts += [_planes.contact_dots(contacts, plane), names]
        views.append(_planes.anatomical(parts, plane, bounds, plane.name, _style.MUTED))
    return _style.side_by_side(views)


def shaft_ends(contacts: xr.DataArray) -> dict[str, np.ndarray]:
    """Where to write each shaft's name: just beyond its outermost contact."""
    numbers = np.array([_names.split(name)[1] or 0 for name in contacts["contact"].values.tolist()])
    ends = {}
    for shaft in np.unique(contacts["shaft"].values).tolist():
        own = contacts["shaft"].values == shaft
        inner, outer = contacts.values[own][np.argsort(numbers[own])[[0, -1]]]
        ends[shaft] = outer + LABEL_GAP * (outer - inner) / (np.linalg.norm(outer - inner) or 1)
    return ends


def _shadow(brain: xr.DataArray, plane: _planes.Plane, bounds: np.ndarray) -> Any:
    depths = np.linspace(bounds[0], bounds[1], LAYERS)[:, plane.through]
    thickness = sample(brain, _planes.pixels(plane, bounds, PIXELS, depths), order=0).mean(axis=0)
    shade = 0.4 * np.sqrt(thickness / (thickness.max() or 1))[..., None]
    return _planes.picture(1 + shade * (np.array(to_rgb(_style.MUTED)) - 1), plane, bounds)
