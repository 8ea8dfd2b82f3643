"""Keeping the face out of a slice.

The face is all that lies beyond one plane, which slopes from the forehead down and back, under
the frontal and temporal lobes. The idea is that of Quickshear (Schimke and Hale 2011).
"""

import numpy as np
import xarray as xr
from nibabel.affines import apply_affine, voxel_sizes

from seeglab._geometry import grid
from seeglab._tissues import AIR, CSF, GREY, WHITE
from seeglab.plots import _layers, _planes

FACING = np.array([0.0, 1.0, -1.0]) / np.sqrt(2)  # forwards and down, in RAS
CLEARANCE = 3.0  # mm between the brain and the plane
BROW = 85.0  # mm below the top of the head; an adult's eyebrows lie 90 to 110 mm below it
CRANIUM = 200.0  # mm from the back of the head to the forehead, in a long adult head
SOLID = 30.0  # mm from left to right; more than a cable or the post of a stereotactic frame
CELL = 4.0  # mm; the head's outline needs no finer grid
COVER = (0.16, 0.18, 0.21)  # not black, so that it cannot pass for air


def face_cover(volume: xr.DataArray, tissues: xr.DataArray | None = None) -> _layers.Layer:
    """A layer to paint last, which hides the face in all those beneath it."""
    limit = face_limit(volume, tissues)

    def paint(rgb: np.ndarray, points: np.ndarray) -> None:
        rgb[points @ FACING > limit] = COVER

    return _layers.Layer(paint, volume.attrs.get("frame"))


def face_limit(volume: xr.DataArray, tissues: xr.DataArray | None = None) -> float:
    """How far along `FACING` the face begins, in mm, in the world of an image or of labels.

    It is just past the brain if `tissues` in that world show one; otherwise it is judged from the
    head's outline, and may hide the base of the frontal lobes. Labels of a brain alone have none.
    """
    if "labels" in volume.attrs and np.isin(grid(volume)[0], (AIR, CSF, GREY, WHITE)).all():
        return np.inf
    labels = volume if tissues is None and "labels" in volume.attrs else tissues
    if labels is not None and labels.attrs.get("frame") in (None, volume.attrs.get("frame")):
        coarse = _coarse(labels, CELL / 2)
        brain = apply_affine(grid(coarse)[1], np.argwhere(_planes.brain_mask(coarse)))
        if len(brain):
            # A quantile, since a few voxels of an eye may have been taken for brain.
            return float(np.quantile(brain @ FACING, 0.9995)) + CLEARANCE
    y, z = _outline(volume).T
    if not len(y):
        return np.inf
    brow = z.max() - BROW
    forehead = min(y[z >= brow].max(), y[z >= brow].min() + CRANIUM)
    return float(np.array([0, forehead, brow]) @ FACING)


def _outline(volume: xr.DataArray) -> np.ndarray:
    """Positions `(n, 2)` in y and z where the head, seen from the side, is solid."""
    values, affine = grid(_coarse(volume, CELL / 2))
    dark, bright = (0, 1) if "labels" in volume.attrs else _layers.grey_range(volume)
    head = apply_affine(affine, np.argwhere(values > dark + _layers.HEAD * (bright - dark)))
    cells, counts = np.unique(np.round(head[:, 1:] / CELL), axis=0, return_counts=True)
    solid = counts * abs(np.linalg.det(affine)) / CELL**2 >= SOLID
    return CELL * (cells[solid] if solid.any() else cells)


def _coarse(volume: xr.DataArray, spacing: float) -> xr.DataArray:
    steps = np.maximum(1, spacing // voxel_sizes(grid(volume)[1])).astype(int)
    return volume.isel({dim: slice(None, None, n) for dim, n in zip("ijk", steps, strict=True)})
