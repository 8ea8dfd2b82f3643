"""Rigid registration by mutual information, with no manual start."""

import itertools
from typing import NamedTuple

import numpy as np
import xarray as xr
from nibabel.affines import apply_affine, from_matvec, voxel_sizes
from scipy.spatial.transform import Rotation
from skimage.filters import threshold_otsu

from seeglab._data import provenance
from seeglab._errors import InputError, warn
from seeglab._geometry import Transform, common_frame
from seeglab._progress import track
from seeglab.imaging._information import BINS, information, samples
from seeglab.imaging._pose_search import rough_poses
from seeglab.imaging._pyramid import Image, coarsen, prepare


class Stage(NamedTuple):
    """One run of the optimizer."""

    spacing: float  # mm of resolution
    samples: int
    first_step: float  # mm
    last_step: float  # mm
    rotates: bool = True


COARSE = Stage(4.0, 8_000, 4.0, 0.2)
MEDIUM = Stage(2.0, 40_000, 1.0, 0.05)
FINE = Stage(0.6, 200_000, 0.25, 0.01)
# An eighth of a skull is nearly a cap of a sphere, whose rotation is too loose to test.
CHECK = Stage(MEDIUM.spacing, 10_000, 2.0, 0.15, rotates=False)

STARTS = 6  # rough poses that are refined; they surround the best one on the grid of rotations
RELAXATION = 0.7  # the step shrinks by this whenever it has overshot
MAX_ITERATIONS = 80
HEAD_RADIUS = 70.0  # mm; in this unit, a radian moves the head as far as a unit shift does

PUSH = 6.0  # mm; each part starts this far off, so that one with nothing to match stays off
DRIFT_SCALE = 3.0  # mm of drift that halve the score
CREEP = 2.0  # mm; blur spreads bone inwards, and all parts follow it alike by up to this much
GOOD_SCORE = 0.7  # a drift of 2 mm; right poses drift about 1 mm even on 5 mm slices
USABLE_SCORE = 0.3  # a drift of 4.6 mm; the heads of two people drift further
RIGID_TOLERANCE = 0.01  # of a start's scale; a matrix typed to three decimals is well within it
MIRROR_RATIO = 1.02  # of mutual information; above the sampling noise of a symmetric head


def register(
    moving: xr.DataArray, fixed: xr.DataArray, *, start: Transform | None = None
) -> Transform:
    """The rigid transform from the world of `moving` (a CT) to that of `fixed` (an MRI).

    It maximizes mutual information (Mattes et al. 2003) from the best poses of a global search,
    so the images may lie any distance and up to 45° apart. The same images give the same matrix.
    With a rigid `start` there is no search: it finds the optimum nearest to that transform.

    Each eighth of the head is then registered again by itself. `attrs["drift"]` is the median
    distance they move, in mm, and `attrs["score"]` runs from 1, where all stay put, to 0.
    A poor score warns, and a hopeless one raises an `InputError`. It also warns if the images
    fit better with one of them mirrored.
    """
    given = None if start is None else _rigid(start, moving, fixed)
    fine = [
        coarsen(prepare(volume, role), FINE.spacing)
        for volume, role in ((moving, "moving"), (fixed, "fixed"))
    ]
    medium = [coarsen(image, MEDIUM.spacing) for image in fine]
    coarse = [coarsen(image, COARSE.spacing) for image in medium]
    head = _head_points(coarse[1])
    poses = rough_poses(coarse[0], coarse[1], STARTS) if given is None else [given]
    tries = [_refine(coarse[0], coarse[1], pose, COARSE) for pose in track(poses, "Refining poses")]
    matrix, _ = max(tries, key=lambda found: found[1])
    matrix, shared = _refine(medium[0], medium[1], matrix, MEDIUM)

    drift = float(np.median(_drifts(medium[0], medium[1], matrix, head)))
    score = 1 / (1 + (drift / DRIFT_SCALE) ** 2)
    _judge(score)
    # A head is so nearly symmetric that a mirrored image can score well, with sides swapped.
    mirror = from_matvec(np.diag([-1.0, 1, 1]), [2 * head[:, 0].mean(), 0, 0])
    mirrored, _ = _refine(coarse[0], coarse[1], mirror @ matrix, COARSE)
    _judge_mirror(_refine(medium[0], medium[1], mirrored, MEDIUM)[1] / shared)

    matrix, _ = _refine(fine[0], fine[1], matrix, FINE)
    attrs = provenance(
        "mutual-information", "mm", bins=BINS, spacing=FINE.spacing, starts=len(poses)
    )
    attrs |= {"score": round(score, 3), "drift": round(drift, 2)}
    return Transform(matrix, moving.attrs.get("frame"), fixed.attrs.get("frame"), attrs)


def _rigid(start: Transform, moving: xr.DataArray, fixed: xr.DataArray) -> np.ndarray:
    """The matrix of `start`, rid of rounding, which the refinement would otherwise keep."""
    if not isinstance(start, Transform):
        raise InputError("`start` must be a Transform from the moving image to the fixed one.")
    common_frame(moving=moving.attrs.get("frame"), start=start.source)
    common_frame(fixed=fixed.attrs.get("frame"), start=start.target)
    left, scales, right = np.linalg.svd(start.matrix[:3, :3])
    if np.abs(scales - 1).max() > RIGID_TOLERANCE or np.linalg.det(left @ right) < 0:
        raise InputError("`start` must only turn and shift, but it scales, shears or mirrors.")
    return from_matvec(left @ right, start.matrix[:3, 3])


def _judge(score: float) -> None:
    why = (
        f"its score is {score:.2f}, and a good one is over {GOOD_SCORE}. Check that both images "
        "show the same person's head with its skull and scalp, and that neither is mirrored or "
        "has a wrong orientation in its header."
    )
    if score < USABLE_SCORE:
        raise InputError(f"The registration failed: {why}")
    if score < GOOD_SCORE:
        warn(f"The registration is doubtful, so look at the overlay: {why}")


def _judge_mirror(ratio: float) -> None:
    if ratio > MIRROR_RATIO:
        warn(
            f"Left and right may be swapped: mirrored, the images share {ratio - 1:.0%} more "
            "information. Check the orientation in both headers before trusting any side."
        )


def _refine(
    moving: Image, fixed: Image, start: np.ndarray, stage: Stage
) -> tuple[np.ndarray, float]:
    """The nearest optimum to `start`, and its mutual information summed over the overlap."""
    # About the fixed image's centre, turns and shifts barely interfere.
    centred = from_matvec(np.eye(3), -fixed.centre)
    points, bins = samples(Image(fixed.data, centred @ fixed.affine), stage.samples)
    matrix, step, before = centred @ start, stage.first_step, np.zeros(6)
    for _ in range(MAX_ITERATIONS):
        shared, turn, shift = information(moving, matrix, points, bins)
        uphill = np.concatenate([stage.rotates * turn / HEAD_RADIUS, shift])
        if uphill @ before < 0:
            step *= RELAXATION
        if step < stage.last_step or not uphill.any():
            break
        # The gradient is for moving the points, so the image goes the other way.
        move, before = -step * uphill / np.linalg.norm(uphill), uphill
        rotation = Rotation.from_rotvec(move[:3] / HEAD_RADIUS).as_matrix()
        matrix = from_matvec(rotation, move[3:]) @ matrix
    return np.linalg.inv(centred) @ matrix, shared


def _head_points(image: Image) -> np.ndarray:
    """World points `(n, 3)` that fill the head."""
    return apply_affine(image.affine, np.argwhere(image.data > threshold_otsu(image.data.ravel())))


def _drifts(moving: Image, fixed: Image, matrix: np.ndarray, head: np.ndarray) -> np.ndarray:
    """The mm by which each eighth of the head that both images show moves, registered alone.

    Mutual information itself cannot tell: any two heads share an outline. But only at the right
    pose of one head does every part have its own optimum in the same place.
    """
    in_moving = apply_affine(np.linalg.inv(matrix @ moving.affine), head)
    head = head[((in_moving >= 0) & (in_moving < moving.data.shape)).all(axis=1)]
    shifts = np.full((8, 3), HEAD_RADIUS)  # a part that cannot be registered counts as lost
    if not len(head):
        return np.linalg.norm(shifts, axis=1)
    middle = np.median(apply_affine(np.linalg.inv(fixed.affine), head), axis=0).astype(int)
    sides = np.array(list(itertools.product((-1, 1), repeat=3)))
    outward = sides @ (fixed.affine[:3, :3] / voxel_sizes(fixed.affine)).T / np.sqrt(3)
    for index, upper in enumerate(sides > 0):
        first, end = np.where(upper, middle, 0), np.where(upper, fixed.data.shape, middle)
        if (end <= first).any():
            continue
        part = Image(
            fixed.data[tuple(map(slice, first, end))], fixed.affine @ from_matvec(np.eye(3), first)
        )
        pushed = from_matvec(np.eye(3), PUSH * outward[index]) @ matrix
        alone, shared = _refine(moving, part, pushed, CHECK)
        if shared > 0:
            shifts[index] = (alone - matrix)[:3, 3]
    creep = np.clip(np.median((shifts * outward).sum(axis=1)), -CREEP, CREEP)
    return np.linalg.norm(shifts - creep * outward, axis=1)
