"""A volume in three planes."""

from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from seeglab._data import one_patient
from seeglab._errors import InputError
from seeglab._geometry import Transform, common_frame
from seeglab.plots import _layers, _planes, _style
from seeglab.plots._face import face_cover

PIXELS = 400  # a side; about 0.6 mm each across a head
NEAR = 2.5  # mm; contacts this close to a plane are drawn on it
OFF_MIDLINE = 25.0  # mm; a sagittal slice this far out misses the face's profile
DIMMED = 0.65  # the opacity of tissues drawn alone, so that contacts stand out
MARGIN = 16.0  # mm around the head


def slices(
    volume: xr.DataArray | None,
    *,
    tissues: xr.DataArray | None = None,
    ct: xr.DataArray | None = None,
    ct_to_mri: Transform | None = None,
    contacts: xr.DataArray | None = None,
    centre: ArrayLike | None = None,
    faces: bool = False,
) -> Any:
    """Axial, coronal and sagittal slices through `centre` (mm), in the volume's world.

    `tissues` are tinted over the volume, or drawn alone if it is None; the bone of `ct` is tinted
    too, and `contacts` near a plane are marked. By default each plane holds as many contacts as
    it can, and the sagittal one keeps off the midline. The face is covered unless `faces`.
    """
    base = tissues if volume is None else volume
    if base is None:
        raise InputError("Give a volume, tissues, or both.")
    layers = {}
    if volume is not None:
        layers["volume"] = _layers.greyscale(volume)
    if tissues is not None:
        opacity = _layers.OPACITY if volume is not None else 1 if contacts is None else DIMMED
        present = np.unique(tissues.values)
        shown = [name for label, name in _layers.tissue_names(tissues).items() if label in present]
        layers["tissues"] = _layers.tissue_tints(tissues, opacity, shown)
    if ct is not None:
        layers["ct"] = _layers.bone(ct, ct_to_mri)
    if not faces:
        layers["face"] = face_cover(base, tissues)
    frames = {name: layer.frame for name, layer in layers.items()}
    common_frame(**frames, contacts=None if contacts is None else contacts.attrs.get("frame"))
    contacts = None if contacts is None else _planes.placed(one_patient(contacts))

    head = _layers.head_box(base)
    bounds = _planes.cube(head, MARGIN)
    at = best_centre(head, contacts) if centre is None else np.asarray(centre, dtype=float)
    return layered(list(layers.values()), bounds, at, contacts)


def layered(
    layers: list[_layers.Layer], bounds: np.ndarray, at: np.ndarray, contacts: xr.DataArray | None
) -> Any:
    """Three slices of `layers` through `at`, within `bounds`, with the contacts near each."""
    key = {words: colour for layer in layers for words, colour in layer.key.items()}

    views = []
    for plane in _planes.PLANES:
        points = _planes.pixels(plane, bounds, PIXELS, at[plane.through])
        rgb = _layers.painted(layers, points)
        parts = [_planes.picture(rgb, plane, bounds)]
        if contacts is not None:
            near = np.abs(contacts.values[:, plane.through] - at[plane.through]) <= NEAR
            parts += [_planes.contact_dots(contacts[near], plane)] if near.any() else []
        if key and plane is _planes.PLANES[0]:
            parts.append(_key(key, bounds))
        title = f"{plane.name}, {'xyz'[plane.through]} = {round(at[plane.through])} mm"
        title = title.replace("-", "−")
        views.append(_planes.anatomical(parts, plane, bounds, title, "white"))
    return _style.side_by_side(views)


def best_centre(head: np.ndarray, contacts: xr.DataArray | None) -> np.ndarray:
    """Where each plane holds the most contacts, with the sagittal one off the midline."""
    middle = head.mean(axis=0)
    centre = middle + np.array([OFF_MIDLINE, 0, 0.1 * np.ptp(head[:, 2])])
    for axis, along in enumerate([] if contacts is None else contacts.values.T):
        choices = along[np.abs(along - middle[0]) >= OFF_MIDLINE] if axis == 0 else along
        if len(choices):
            centre[axis] = choices[(np.abs(choices[:, None] - along) <= NEAR).sum(axis=1).argmax()]
    return centre


def _key(colours: dict[str, str], bounds: np.ndarray) -> Any:
    size = bounds[1, 0] - bounds[0, 0]
    rows = [
        (bounds[0, 0] + 0.025 * size, bounds[1, 1] - 0.05 * size * row, _style.plain(name), colour)
        for row, (name, colour) in enumerate(colours.items(), start=1)
    ]
    words = _style.words(hv.Labels(rows, vdims=["name", "colour"]), "colour")
    return _style.styled(words, bokeh={"text_align": "left"}, mpl={"horizontalalignment": "left"})
