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
CLASH = 20.0  # a name over another costs as much as one that many letters from its shaft
LETTER = 0.042  # of a view's side; the height of a name's letters in print


def projections(contacts: xr.DataArray, *, tissues: xr.DataArray | None = None) -> Any:
    """Contacts projected on the three planes, over the brain's shadow if `tissues` are given."""
    contacts = _planes.placed(one_patient(contacts))
    corners, brain = contacts.values, None
    if tissues is not None:
        common_frame(contacts=contacts.attrs.get("frame"), tissues=tissues.attrs.get("frame"))
        mask = _planes.brain_mask(tissues)
        brain = make_volume(mask.astype(np.uint8), grid(tissues)[1])
        corners = np.vstack([corners, _planes.box(tissues, mask)])
    bounds = _planes.cube(np.array([corners.min(axis=0), corners.max(axis=0)]), margin=25)
    views = []
    for plane in _planes.PLANES:
        parts = [] if brain is None else [_shadow(brain, plane, bounds)]
        places = _name_places(contacts, plane, bounds)
        rows = [(*at, _style.plain(_short(s)), _style.shaft_colour(s)) for s, at in places.items()]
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
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    low, high = bounds[:, axes]
    sides = (low + high) / 2 + 0.465 * (high - low) * ring[::6]
    # Boxes to keep clear of: their centres, their half sizes, and what it costs to cover them.
    centres = np.vstack([dots, sides])
    halves = np.full(centres.shape, 0.4 * letter)
    costs = np.repeat([1.0, CLASH], [len(dots), len(sides)])
    places = {}
    for shaft, end in shaft_ends(contacts).items():
        own = contacts.values[contacts["shaft"].values == shaft]
        outer = own[np.linalg.norm(own - end, axis=1).argmin(), axes]
        half = letter * np.array([0.1 + 0.38 * len(_short(shaft)), 0.55])
        choices = outer + np.vstack([(half + gap * letter) * ring for gap in (0.6, 1.2, 2, 3)])
        covers = (np.abs(choices[:, None] - centres) < half + halves).all(axis=2)
        outside = ((choices - half < low) | (choices + half > high)).any(axis=1)
        away = np.linalg.norm(choices - end[axes], axis=1) / letter
        places[shaft] = choices[np.argmin(covers @ costs + CLASH * outside + away)]
        centres, halves = np.vstack([centres, places[shaft]]), np.vstack([halves, half])
        costs = np.append(costs, CLASH)
    return places


def _short(shaft: str) -> str:
    """A placeholder, such as `?A`, in the room of a real name."""
    return shaft.replace(_names.PLACEHOLDER_PREFIX, "?")


def _shadow(brain: xr.DataArray, plane: _planes.Plane, bounds: np.ndarray) -> Any:
    depths = np.linspace(bounds[0], bounds[1], LAYERS)[:, plane.through]
    thickness = sample(brain, _planes.pixels(plane, bounds, PIXELS, depths), order=0).mean(axis=0)
    shade = 0.4 * np.sqrt(thickness / (thickness.max() or 1))[..., None]
    return _planes.picture(1 + shade * (np.array(to_rgb(_style.MUTED)) - 1), plane, bounds)
