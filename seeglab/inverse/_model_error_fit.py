"""Thousands of dipoles fitted side by side, each to its own topography."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage

from seeglab import _geometry
from seeglab._errors import InputError
from seeglab.forward._conductor import Conductor

INTRACRANIAL = ("csf", "grey", "white")
MARGIN = 3.0  # mm under the skull, as in Bénar; nearer, a mesh's lead field is rough
DEPTH_VOXEL = 2.0  # mm; the inner skull is smooth at this scale
NUDGE = 0.01  # mm; for derivatives by position
LONGEST_STEP = 10.0  # mm
SETTLED = 0.01  # mm; a shorter step ends a search
MOST_STEPS = 60
RIGID = 1e4  # times the misfit's own curvature; holds a step to the boundary

#: From points `(n, 3)` in mm to their lead fields `(n, channel, 3)`.
Lead = Callable[[np.ndarray], np.ndarray]


class Interior:
    """Where a dipole may lie: at least `MARGIN` inside the skull."""

    def __init__(self, body: Conductor) -> None:
        brain = [k for k, name in enumerate(body.names) if name in INTRACRANIAL]
        if not brain:
            raise InputError("The assumed head has no CSF, grey or white matter to hold a dipole.")
        steps = np.maximum(DEPTH_VOXEL // voxel_sizes(body.affine), 1).astype(int)
        inside = np.isin(body.tissue[:: steps[0], :: steps[1], :: steps[2]], brain)
        inside = ndimage.binary_fill_holes(np.pad(inside, 2))
        affine = body.affine @ np.diag([*steps, 1])
        affine[:3, 3] = apply_affine(affine, [-2, -2, -2])
        size = voxel_sizes(affine)
        within, beyond = (ndimage.distance_transform_edt(x, size) for x in (inside, ~inside))
        depth = within - beyond - np.where(inside, 0.5, -0.5) * size.min()
        self._depth: xr.DataArray = _geometry.make_volume(ndimage.gaussian_filter(depth, 1), affine)
        #: The middle of the inside of the skull, in mm.
        self.centre = apply_affine(affine, np.argwhere(inside).mean(axis=0))

    def room(self, points: np.ndarray) -> np.ndarray:
        """mm that points `(..., 3)` could move outwards; negative where they are too far out."""
        return _geometry.sample(self._depth, points, outside=-LONGEST_STEP) - MARGIN

    def inwards(self, points: np.ndarray) -> np.ndarray:
        """Unit vectors `(n, 3)` away from the skull."""
        slope = self.room(points[:, None] + np.eye(3)) - self.room(points[:, None] - np.eye(3))
        return slope / np.maximum(np.linalg.norm(slope, axis=1, keepdims=True), 1e-9)

    def held(self, points: np.ndarray, before: np.ndarray) -> np.ndarray:
        """`points` brought back inside; any that cannot be stay where they were `before`."""
        for _ in range(3):
            points = points - np.minimum(self.room(points), 0)[:, None] * self.inwards(points)
        return np.where(self.room(points)[:, None] > -MARGIN / 6, points, before)


def explain(lead: np.ndarray, volts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best moments `(n, 3)` for topographies `(n, channel)`, and what they leave."""
    across = lead.transpose(0, 2, 1)
    moments = np.linalg.solve(_regular(across @ lead), across @ volts[..., None])
    return moments[..., 0], volts - (lead @ moments)[..., 0]


def refine(
    lead: Lead, interior: Interior, volts: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Positions `(n, 3)` and their squared residuals, by Levenberg-Marquardt from `start`."""
    places = start.copy()
    left = explain(lead(places), volts)[1]
    slopes = np.empty((*left.shape, 3))
    damping = np.full(len(places), 1e-5)
    active = moved = np.arange(len(places))
    for _ in range(MOST_STEPS):
        for axis, nudge in enumerate(NUDGE * np.eye(3) if len(moved) else ()):
            nudged = explain(lead(places[moved] + nudge), volts[moved])[1]
            slopes[moved, :, axis] = (nudged - left[moved]) / NUDGE
        here = places[active]
        step = _step(slopes[active], left[active], damping[active], here, interior)
        trial = interior.held(here + step, here)
        tried = explain(lead(trial), volts[active])[1]
        better = (tried**2).sum(axis=1) < (left[active] ** 2).sum(axis=1)
        places[active[better]], left[active[better]] = trial[better], tried[better]
        damping[active] *= np.where(better, 0.3, 10)
        going = np.linalg.norm(step, axis=1) > SETTLED
        active, moved = active[going], active[going & better]
        if not len(active):
            break
    return places, (left**2).sum(axis=1)


def _step(
    slopes: np.ndarray, left: np.ndarray, damping: np.ndarray, here: np.ndarray, interior: Interior
) -> np.ndarray:
    across = slopes.transpose(0, 2, 1)
    curvature, downhill = across @ slopes, -across @ left[..., None]
    size = np.trace(curvature, axis1=1, axis2=2)[:, None, None]
    curvature = _regular(curvature + damping[:, None, None] * size * np.eye(3))
    inwards = interior.inwards(here)
    leaving = (np.linalg.solve(curvature, downhill)[..., 0] * inwards).sum(axis=1) < 0
    wall = inwards * (leaving & (interior.room(here) < 10 * SETTLED))[:, None]
    step = np.linalg.solve(curvature + RIGID * size * wall[:, None] * wall[..., None], downhill)
    length = np.linalg.norm(step, axis=1)
    return step[..., 0] * LONGEST_STEP / np.maximum(length, LONGEST_STEP)


def _regular(matrices: np.ndarray) -> np.ndarray:
    """Safe to invert, where contacts in a line are blind to one direction."""
    size = np.trace(matrices, axis1=1, axis2=2)[:, None, None]
    return matrices + (1e-12 * size + 1e-30) * np.eye(3)
