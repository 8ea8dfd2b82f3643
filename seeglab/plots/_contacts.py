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
LETTER = 0.036  # of a view's side; the height of a name's letters in print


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
    views = []
    for plane in _planes.PLANES:
        parts = [] if brain is None else [_shadow(brain, plane, bounds)]
        places = _name_places(contacts, plane, bounds)
        rows = [(*at, _style.plain(name), _style.shaft_colour(name)) for name, at in places.items()]
        names = _style.words(hv.Labels(rows, vdims=["shaft", "colour"]), "colour")
        # Seen end on, a shaft would be all white rims.
        dots = _style.styled(_planes.contact_dots(contacts, plane), mpl={"linewidth": 0, "s": 13})
        parts += [dots, names]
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


def _name_places(
    contacts: xr.DataArray, plane: _planes.Plane, bounds: np.ndarray
) -> dict[str, np.ndarray]:
    """Each shaft's name in a plane: by its outer end, and clear of contacts and other names."""
    axes = [plane.across, plane.up]
    letter, dots = LETTER * np.ptp(bounds[:, 0]), contacts.values[:, axes]
    angles = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    taken, places = dots, {}
    for shaft, end in shaft_ends(contacts).items():
        own = contacts.values[contacts["shaft"].values == shaft]
        outer = own[np.linalg.norm(own - end, axis=1).argmin(), axes]
        room = letter * np.array([0.9 + 0.4 * len(shaft), 1.3])  # half the name's box, and a gap
        choices = outer + room * np.vstack([ring, 1.4 * ring, 1.9 * ring])
        clear = np.abs((choices[:, None] - taken) / room).max(axis=2).min(axis=1).clip(max=0.85)
        inside = ((choices - room > bounds[0, axes]) & (choices + room < bounds[1, axes])).all(1)
        away = np.linalg.norm((choices - end[axes]) / room, axis=1)
        places[shaft] = choices[np.argmax(clear + inside - 0.1 * away)]
        corners = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1], [0, 0]]) * (room - 0.9 * letter)
        taken = np.vstack([taken, places[shaft] + corners])
    return places


def _shadow(brain: xr.DataArray, plane: _planes.Plane, bounds: np.ndarray) -> Any:
    depths = np.linspace(bounds[0], bounds[1], LAYERS)[:, plane.through]
    thickness = sample(brain, _planes.pixels(plane, bounds, PIXELS, depths), order=0).mean(axis=0)
    shade = 0.4 * np.sqrt(thickness / (thickness.max() or 1))[..., None]
    return _planes.picture(1 + shade * (np.array(to_rgb(_style.MUTED)) - 1), plane, bounds)
