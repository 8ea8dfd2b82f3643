"""Rough poses with no start: every shift at once, for each of a grid of rotations.

With both images cut to a few grey levels, each cell of their joint histogram, as a function of
the shift, is one cross-correlation. So a few FFTs give the mutual information at every shift.
"""

import itertools

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation
from skimage.filters import threshold_multiotsu

from seeglab._errors import InputError
from seeglab._progress import track
from seeglab.imaging._pyramid import Image, coarsen

SPACING = 8.0  # mm; keeps the head's outline and the skull, at 25 voxels across
ANGLE_STEP = 18.0  # degrees; leaves at most 16 to the refinement
MAX_ANGLE = 45.0  # degrees; a head turns less than this between two scanners
LEVELS = 3  # air, soft tissue and bone in a CT; dark, middle and bright in an MRI


def rough_poses(moving: Image, fixed: Image, count: int) -> list[np.ndarray]:
    """The `count` likeliest matrices from the moving world to the fixed one, best first."""
    moving, fixed = coarsen(moving, SPACING), coarsen(fixed, SPACING)
    cuts = _cuts(moving, "moving")
    target, target_origin = _levels(fixed, np.eye(3), _cuts(fixed, "fixed"))
    spectra: dict[tuple[int, ...], np.ndarray] = {}
    found = []
    for rotation in track(_rotations(), "Searching poses"):
        source, origin = _levels(moving, rotation, cuts)
        low, high = -np.array(source.shape[1:]), np.array(target.shape[1:])
        # Shifts that wrap round are those at which the images barely meet, which cannot win.
        sizes = np.maximum(-low, high) + np.minimum(-low, high) * 2 // 3
        shape = tuple(fft.next_fast_len(int(n), real=True) for n in sizes)
        if shape not in spectra:
            spectra[shape] = fft.rfftn(target, shape)
        joint = fft.irfftn(spectra[shape][:, None] * fft.rfftn(source, shape).conj(), shape)
        shared = _shared_information(joint)
        first = (low + high - shape) // 2
        shift = (np.array(np.unravel_index(shared.argmax(), shape)) - first) % shape + first
        found.append(
            (shared.max(), from_matvec(rotation, target_origin + SPACING * shift - origin))
        )
    return [matrix for _, matrix in sorted(found, key=lambda pose: -pose[0])[:count]]


def _rotations() -> np.ndarray:
    reach = int(MAX_ANGLE // ANGLE_STEP)
    vectors = ANGLE_STEP * np.array(list(itertools.product(range(-reach, reach + 1), repeat=3)))
    vectors = vectors[np.linalg.norm(vectors, axis=1) <= MAX_ANGLE]
    return Rotation.from_rotvec(vectors, degrees=True).as_matrix()


def _cuts(image: Image, role: str) -> np.ndarray:
    try:
        return threshold_multiotsu(image.data.ravel(), LEVELS, nbins=64)
    except ValueError:
        raise InputError(f"The {role} image has too little contrast to register.") from None


def _levels(image: Image, rotation: np.ndarray, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A mask per grey level `(level, x, y, z)` of the rotated image, and the grid's origin."""
    affine = from_matvec(rotation) @ image.affine
    corners = apply_affine(affine, list(itertools.product(*[(0, n - 1) for n in image.data.shape])))
    shape = np.ptp(corners, axis=0) // SPACING + 1
    origin = corners.mean(axis=0) - SPACING * (shape - 1) / 2
    to_voxels = np.linalg.inv(affine) @ from_matvec(SPACING * np.eye(3), origin)
    values = ndimage.affine_transform(
        image.data, to_voxels, output_shape=tuple(shape.astype(int)), order=1, cval=-1
    )
    level = np.digitize(values, [-0.5, *cuts])  # 0 is outside the field of view
    # Far from the head there is only air, which would make the FFTs several times larger.
    box = ndimage.find_objects(ndimage.binary_dilation(level > 1, iterations=2).astype(int))
    if box:
        level, origin = level[box[0]], origin + SPACING * np.array([s.start for s in box[0]])
    return np.array([level == n + 1 for n in range(LEVELS)], dtype=np.float32), origin


def _shared_information(joint: np.ndarray) -> np.ndarray:
    """Mutual information times the overlap, from counts `(level, level, ...)`.

    Without that factor, a sliver of overlap that matches by chance would win.
    """

    def n_log_n(counts: np.ndarray) -> np.ndarray:
        return counts * np.log(np.maximum(counts, 1))

    rows, columns = joint.sum(axis=1), joint.sum(axis=0)
    together = n_log_n(joint).sum(axis=(0, 1)) + n_log_n(rows.sum(axis=0))
    return together - n_log_n(rows).sum(axis=0) - n_log_n(columns).sum(axis=0)
