"""Sheared grids, as a tilted gantry gives, resampled so that their axes are at right angles."""

import itertools
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine, from_matvec, voxel_sizes
from scipy import ndimage

from seeglab.io._limits import within

MAX_SHEAR = 0.005  # cosine between two axes; 0.3°, under a gantry's smallest step of 0.5°
FLAT_SHARE = 0.7  # of neighbouring voxels being equal; noise keeps a scan far below, labels above


def upright(path: Path, data: np.ndarray, affine: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same image in the same world, with no shear. Each slice stays in its own plane.

    Filters, distances and other tools' viewers all assume right angles.
    """
    axes = affine[:3, :3] / voxel_sizes(affine)
    if np.abs(axes.T @ axes - np.eye(3)).max() <= MAX_SHEAR:
        return data, affine
    rotation, triangle = np.linalg.qr(affine[:3, :3])
    square = from_matvec(rotation * np.diag(triangle), affine[:3, 3])
    corners = list(itertools.product(*[(0, n - 1) for n in data.shape]))
    reach = apply_affine(np.linalg.inv(square) @ affine, corners).round(3)
    low, high = np.floor(reach.min(axis=0)), np.ceil(reach.max(axis=0))
    square[:3, 3] = apply_affine(square, low)
    to_old = np.linalg.inv(affine) @ square
    order, background = 0 if _is_labels(data) else 1, data.min()
    within(path, "voxels", np.prod(high - low + 1))
    shape = (high - low + 1).astype(int)
    result = np.empty(shape, np.float32 if order else data.dtype, order="F")
    for k in range(data.shape[2]):
        ndimage.affine_transform(
            data[..., k],
            to_old[:2, :2],
            to_old[:2, 2] * k + to_old[:2, 3],
            output=result[..., k],
            order=order,
            mode="grid-constant",
            cval=background,
        )
    return result, square


def _is_labels(data: np.ndarray) -> bool:
    some = data[:, ::4, ::2]
    if some.min() != 0 or (some % 1).any():
        return False
    filled = some[1:] != 0
    return bool(((some[1:] == some[:-1]) & filled).sum() > FLAT_SHARE * filled.sum())
