"""The metal in a CT, and the bright beads in it that may be contacts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from nibabel.affines import apply_affine, from_matvec, voxel_sizes
from scipy import ndimage
from scipy.spatial import KDTree

FLOOR = 1500.0  # HU; only what exceeds this counts, which leaves out most bone
METAL = 2000.0  # HU that a bead must reach; the skull's densest bone stays about here
EMPTY_SHARE = 0.97  # of voxels at the lowest value, in a CT already thresholded to its metal
SMOOTHING = 0.7  # mm; gives a 2 mm contact one peak even when clipped, yet parts it from the next
FINE = 1.3  # mm; with voxels up to this, peaks lie well within half a millimetre of contacts
SAME_BEAD = 1.5  # mm; peaks closer than this, half the finest pitch, are one

_SQUARE = np.mgrid[-3:4, -3:4].reshape(2, -1).T
_DISC = 0.4 * _SQUARE[np.hypot(*_SQUARE.T) < 3.2]  # mm; about a slice to every side


@dataclass(frozen=True, eq=False)
class Metal:
    """A CT's smoothed excess over bone, cropped, with its peaks from brightest to faintest."""

    image: np.ndarray
    affine: np.ndarray
    beads: np.ndarray  # (bead, 3), mm

    @cached_property
    def coarseness(self) -> float:
        """How many times further than in a fine scan a peak may lie from its contact."""
        return float(np.clip(voxel_sizes(self.affine).max() / FINE, 1, 1.5))

    def at(self, points: np.ndarray) -> np.ndarray:
        """The brightness at world points `(..., 3)`."""
        voxels = apply_affine(np.linalg.inv(self.affine), points.reshape(-1, 3))
        return ndimage.map_coordinates(self.image, voxels.T, order=1).reshape(points.shape[:-1])

    def across(self, points: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The top brightness on a small disc across `direction` at each point, and its place."""
        discs = points[:, None] + _DISC @ np.linalg.svd([direction])[2][1:]
        brightness = self.at(discs).astype(float)
        top = brightness.max(axis=1)
        weights = np.maximum(brightness - 0.7 * top[:, None], 0) + 1e-12
        return top, np.einsum("nd,ndx->nx", weights, discs) / weights.sum(axis=1)[:, None]


def is_thresholded(data: np.ndarray) -> bool:
    """Whether all but the metal has been blanked, so that the values need not be HU."""
    return bool(np.count_nonzero(data == data.min()) > EMPTY_SHARE * data.size)


def find_metal(data: np.ndarray, affine: np.ndarray, thresholded: bool) -> Metal:
    """Smooth the metal and place each of its peaks to a fraction of a voxel."""
    floor = float(data.min()) if thresholded else FLOOR
    voxels = np.argwhere(data > (floor if thresholded else METAL))
    if not len(voxels):
        return Metal(np.zeros((1, 1, 1), np.float32), affine, np.empty((0, 3)))
    sigma = SMOOTHING / voxel_sizes(affine)
    margin = np.ceil(4 * sigma).astype(int) + 1
    low, high = np.maximum(voxels.min(axis=0) - margin, 0), voxels.max(axis=0) + margin + 1
    image = np.maximum(data[tuple(map(slice, low, high))].astype(np.float32) - floor, 0)
    image = ndimage.gaussian_filter(np.pad(image, 1), sigma, mode="constant", truncate=3)
    voxels, affine = voxels - low + 1, affine @ from_matvec(np.eye(3), low - 1)

    for step in np.ndindex(3, 3, 3):
        voxels = voxels[image[tuple(voxels.T)] >= image[tuple((voxels + step - 1).T)]]
    voxels = voxels[np.argsort(-image[tuple(voxels.T)], kind="stable")]
    beads = apply_affine(affine, voxels + _vertex(image, voxels))
    repeats = KDTree(beads).query_pairs(SAME_BEAD, output_type="ndarray")[:, 1]
    return Metal(image, affine, np.delete(beads, repeats, axis=0))


def _vertex(image: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """From each peak voxel to the top of the quadratic through its neighbours, in voxels."""

    def beside(step: np.ndarray) -> np.ndarray:
        return image[tuple((voxels + step).T)].astype(float)

    steps = np.eye(3, dtype=int)
    slope = np.stack([beside(a) - beside(-a) for a in steps], axis=-1) / 2
    curvature = np.empty((len(voxels), 3, 3))
    for i, j in np.ndindex(3, 3):
        a, b = steps[i], steps[j]
        curvature[:, i, j] = (
            beside(a) + beside(-a) - 2 * beside(0 * a)
            if i == j
            else (beside(a + b) + beside(-a - b) - beside(a - b) - beside(b - a)) / 4
        )
    return np.clip(-np.einsum("nij,nj->ni", np.linalg.pinv(curvature), slope), -1, 1)
