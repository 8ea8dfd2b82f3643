"""A volume in three planes."""

from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr
from matplotlib.colors import to_rgb
from numpy.typing import ArrayLike

from seeglab._data import one_patient
from seeglab._errors import InputError
from seeglab._geometry import Transform, common_frame, grid, sample
from seeglab._tissues import AIR, LABELS
from seeglab.plots import _planes, _style

PIXELS = 320  # a side; under 1 mm each across a head
BONE = 400.0  # HU; above soft tissue and contrast agent, below most of the skull
NEAR = 2.5  # mm; contacts this close to a plane are drawn on it
OFF_MIDLINE = 25.0  # mm; a sagittal slice this far out misses the face's profile
OPACITY = 0.5


def slices(
    volume: xr.DataArray | None,
    *,
    tissues: xr.DataArray | None = None,
    ct: xr.DataArray | None = None,
    ct_to_mri: Transform | None = None,
    contacts: xr.DataArray | None = None,
    centre: ArrayLike | None = None,
) -> Any:
    """Axial, coronal and sagittal slices through `centre` (mm), in the volume's world.

    `tissues` are tinted over the volume, or drawn alone if it is None; the bone of `ct` is tinted
    too, and `contacts` near a plane are marked. By default each plane holds as many contacts as
    it can, and the sagittal one keeps off the midline.
    """
    base = tissues if volume is None else volume
    if base is None:
        raise InputError("Give a volume, tissues, or both.")
    given = {"volume": volume, "tissues": tissues, "contacts": contacts}
    frames = {name: v.attrs.get("frame") for name, v in given.items() if v is not None}
    if ct is not None:
        ct_to_mri = ct_to_mri or Transform(np.eye(4), target=ct.attrs.get("frame"))
        common_frame(ct=ct.attrs.get("frame"), transform=ct_to_mri.source)
        frames["ct"] = ct_to_mri.target
    common_frame(**frames)
    contacts = None if contacts is None else _planes.placed(one_patient(contacts))

    data = grid(base)[0]
    dark, bright = (0, 1) if volume is None else np.nanpercentile(data[::3, ::3, ::3], [1, 99.7])
    head = _planes.box(base, data > dark + 0.15 * (bright - dark))
    bounds = _planes.cube(head, margin=12)
    at = _centre(head, contacts) if centre is None else np.asarray(centre, dtype=float)
    tints = {} if tissues is None else tissues.attrs.get("labels", LABELS)
    tints = {int(label): name for label, name in tints.items() if int(label) != AIR}

    views = []
    for plane in _planes.PLANES:
        points = _planes.pixels(plane, bounds, PIXELS, at[plane.through])
        rgb = np.zeros((PIXELS, PIXELS, 3))
        if volume is not None:
            grey = (sample(volume, points, outside=dark) - dark) / ((bright - dark) or 1)
            rgb += np.nan_to_num(grey).clip(0, 1)[..., None]
        key = {}
        if tissues is not None:
            labels = sample(tissues, points, order=0)
            for label, name in tints.items():
                key[name] = _style.tissue_colour(name)
                _tint(rgb, labels == label, key[name], 1 if volume is None else OPACITY)
        if ct is not None and ct_to_mri is not None:
            key["CT bone"] = _style.BONE
            _tint(rgb, sample(ct, ct_to_mri.inverse().apply(points)) > BONE, _style.BONE, OPACITY)
        parts = [_planes.picture(rgb, plane, bounds)]
        if contacts is not None:
            near = np.abs(contacts.values[:, plane.through] - at[plane.through]) <= NEAR
            parts += [_planes.contact_dots(contacts[near], plane)] if near.any() else []
        if key and plane is _planes.PLANES[0]:
            parts.append(_key(key, bounds))
        title = f"{plane.name}, {'xyz'[plane.through]} = {round(at[plane.through])} mm"
        views.append(_planes.anatomical(parts, plane, bounds, title, "white"))
    return _style.side_by_side(views)


def _centre(head: np.ndarray, contacts: xr.DataArray | None) -> np.ndarray:
    middle = head.mean(axis=0)
    centre = middle + np.array([OFF_MIDLINE, 0, 0.1 * np.ptp(head[:, 2])])
    for axis, along in enumerate([] if contacts is None else contacts.values.T):
        choices = along[np.abs(along - middle[0]) >= OFF_MIDLINE] if axis == 0 else along
        if len(choices):
            centre[axis] = choices[(np.abs(choices[:, None] - along) <= NEAR).sum(axis=1).argmax()]
    return centre


def _tint(rgb: np.ndarray, where: np.ndarray, colour: str, opacity: float) -> None:
    rgb[where] += opacity * (np.array(to_rgb(colour)) - rgb[where])


def _key(colours: dict[str, str], bounds: np.ndarray) -> Any:
    size = bounds[1, 0] - bounds[0, 0]
    rows = [
        (bounds[0, 0] + 0.1 * size, bounds[1, 1] - 0.05 * size * row, _style.plain(name), colour)
        for row, (name, colour) in enumerate(colours.items(), start=1)
    ]
    return _style.words(hv.Labels(rows, vdims=["name", "colour"]), "colour")
