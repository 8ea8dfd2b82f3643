"""Depth contacts from a CT alone."""

from functools import partial

import numpy as np
import xarray as xr
from nibabel.affines import apply_affine, voxel_sizes
from scipy.spatial import KDTree

from seeglab import _names
from seeglab._data import make_contacts, provenance
from seeglab._errors import InputError, listed, warn
from seeglab._geometry import grid, make_volume, sample
from seeglab.imaging import _chains
from seeglab.imaging._metal import METAL, SMOOTHING, Metal, find_metal, is_thresholded
from seeglab.imaging._shafts import join_runs, reverse

TISSUE = -500.0  # HU; halfway from air to water
HEAD = 250.0  # mm; no line through a head is longer
HARDWARE = (3.0, 30.0)  # mm beyond a shaft's end where its bolt or lead lies
HARDWARE_LEAD = 4.0  # mm more of it at one end than at the other, to tell the outer one
CLEAR_CONTRAST = 0.2  # a contact that stands out by this share is fully distinct
OFF_CURVE = 0.7  # mm from a shaft's curve to the nearest bead, where confidence falls to 0.6
DOUBTFUL = 0.5  # confidence; a shaft with a contact below this is reported
COARSE = 1.75  # mm; a voxel longer than half the commonest pitch cannot part contacts
MOST_BEADS = 50_000  # an implant with streaks has a few thousand


def localize(
    ct: xr.DataArray, *, method: str = "bead-chains", models: xr.Dataset | None = None
) -> xr.DataArray:
    """Find the depth contacts in a CT that is in HU, or already thresholded to its metal.

    Peaks of the smoothed metal are linked into evenly spaced chains that may bend; bolts and
    leads fail by being thick, faint or unbroken.

    Returns contacts `(contact, axis)` in mm in the CT's world, contact 1 deepest, with placeholder
    shafts for `name_shafts` and a coord `confidence` from 0 to 1. `attrs["score"]` is the mean
    confidence. A CT without electrodes gives no contacts, a score of 0 and a warning.
    """
    data, affine = grid(ct)
    if not np.isfinite(data).all():
        known = np.isfinite(data)
        data = np.where(known, data, data[known].min(initial=0))
    thresholded = is_thresholded(data)
    metal = find_metal(data, affine, thresholded)
    if len(metal.beads) > MOST_BEADS:
        raise InputError(
            f"The image has {len(metal.beads)} spots as bright as metal; expected a CT in HU, or "
            "one thresholded to its metal."
        )
    runs = _chains.find_runs(metal) if len(metal.beads) else []
    head = None if thresholded else make_volume(data, affine)
    centre = apply_affine(affine, (np.array(data.shape) - 1) / 2)
    everything = KDTree(np.concatenate([np.empty((0, 3)), *runs]))
    starts_deep = partial(_starts_deep, metal=metal, head=head, centre=centre, contacts=everything)
    shafts = join_runs([run if starts_deep(run) else run[::-1] for run in runs])
    shafts = [shaft if starts_deep(np.concatenate(shaft)) else reverse(shaft) for shaft in shafts]
    shafts.sort(key=lambda shaft: tuple(shaft[-1][-1]))

    names, positions, confidence, doubtful = [], [], [], []
    for index, shaft in enumerate(shafts):
        name = _names.placeholder(index)
        points = np.concatenate([_chains.smooth(run) for run in shaft])
        sure = np.concatenate([_confidence(metal, run) for run in shaft])
        names += [_names.join(name, number + 1) for number in range(len(points))]
        positions += list(points)
        confidence += list(sure)
        if sure.min() < DOUBTFUL:
            doubtful.append(name)

    if not names:
        warn("No depth electrode was found in the CT. Is it the scan from after the implantation?")
    if doubtful:
        warn(f"Contacts are indistinct or uneven on {listed(doubtful)}; check them on the CT.")
    if (longest := voxel_sizes(affine).max()) > COARSE:
        warn(f"The CT's voxels are {longest:.1f} mm long, so contacts may be missed or misplaced.")
    attrs = provenance(
        "bead-chains", "mm", threshold=None if thresholded else METAL, smoothing=SMOOTHING
    )
    score = float(np.mean(confidence)) if names else 0.0
    contacts = make_contacts(names, positions, ct.attrs.get("frame"), score=score, **attrs)
    return contacts.assign_coords(confidence=("contact", np.array(confidence, dtype=float)))


def _confidence(metal: Metal, run: np.ndarray) -> np.ndarray:
    """How distinct each contact is, times how near a peak lies to its evenly spaced place."""
    distinct = np.clip(_chains.contrast(metal, run).mean(axis=0) / CLEAR_CONTRAST, 0, 1)
    off = KDTree(metal.beads).query(_chains.smooth(run))[0]
    return distinct * np.exp(-0.5 * (off / OFF_CURVE) ** 2)


def _starts_deep(
    points: np.ndarray,
    metal: Metal,
    head: xr.DataArray | None,
    centre: np.ndarray,
    contacts: KDTree,
) -> bool:
    """Whether a row of contacts starts at the end with more head beyond it.

    A thresholded CT shows no head. There the outer end is the one with a bolt or a lead, or
    failing that, the one further from the image's centre.
    """
    ends = points[[0, -1]]
    outwards = ends - points[[3, -4]]
    outwards /= np.linalg.norm(outwards, axis=1, keepdims=True)

    def beyond(start: float, stop: float) -> np.ndarray:
        return ends[:, None] + np.arange(start, stop)[:, None] * outwards[:, None]

    if head is not None:
        depth = (sample(head, beyond(0, HEAD), order=0, outside=TISSUE) > TISSUE).sum(axis=1)
    else:
        rays = beyond(*HARDWARE)
        lit = metal.at(rays) > _chains.FAINTEST / 4 * np.median(metal.at(points))
        # Metal beyond a tip may be the shaft that comes from the other side.
        depth = -(lit & (contacts.query(rays)[0] > HARDWARE[0])).sum(axis=1)
        if np.ptp(depth) < HARDWARE_LEAD:
            depth = -np.linalg.norm(ends - centre, axis=1)
    return bool(depth[0] >= depth[1])
