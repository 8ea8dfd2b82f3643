"""Morphology with balls measured in mm."""

import numpy as np
import SimpleITK as sitk
from numpy.typing import ArrayLike
from scipy import ndimage


def distance(mask: np.ndarray, spacing: ArrayLike = 1.0) -> np.ndarray:
    """mm from each voxel's centre to the nearest one in `mask`; 0 inside, infinite if empty."""
    if mask.all() or not mask.any():
        return np.where(mask, 0, np.inf).astype(np.float32)
    image = sitk.GetImageFromArray(mask.astype(np.uint8))
    image.SetSpacing(np.broadcast_to(spacing, 3)[::-1].astype(float).tolist())
    signed = sitk.SignedMaurerDistanceMap(image, squaredDistance=False, useImageSpacing=True)
    return np.maximum(sitk.GetArrayViewFromImage(signed), 0)


def dilated(mask: np.ndarray, radius: float, spacing: ArrayLike = 1.0) -> np.ndarray:
    """All within `radius` of the mask."""
    # Squared distances add up axis by axis. Counted in small integers and only as far as the
    # radius, they take a fraction of the time of a full distance map.
    limit = 30_000
    squared = np.where(mask, np.uint16(0), np.uint16(limit + 1))
    for axis, step in enumerate(np.broadcast_to(spacing, 3)):
        source, target = np.moveaxis(squared.copy(), axis, 0), np.moveaxis(squared, axis, 0)
        for n in range(1, int(radius / step + 1e-4) + 1):
            moved = source + np.uint16(min(limit * (n * step / radius) ** 2 * 0.9998, limit))
            np.minimum(target[n:], moved[:-n], out=target[n:])
            np.minimum(target[:-n], moved[n:], out=target[:-n])
    return squared <= limit


def eroded(mask: np.ndarray, radius: float, spacing: ArrayLike = 1.0) -> np.ndarray:
    """All over `radius` inside the mask; the image's edge wears nothing away."""
    return ~dilated(~mask, radius, spacing)


def closed(mask: np.ndarray, radius: float, spacing: ArrayLike = 1.0) -> np.ndarray:
    """The mask with every gap filled that a ball of `radius` cannot enter."""
    margins = np.broadcast_to(np.ceil(radius / np.asarray(spacing)).astype(int) + 1, 3)
    padded = np.pad(mask, [(m, m) for m in margins])
    result = eroded(dilated(padded, radius, spacing), radius, spacing)
    return result[tuple(slice(m, -m) for m in margins)] | mask


def filled(mask: np.ndarray) -> np.ndarray:
    """The mask with its enclosed holes filled; one labelling, where scipy's fill iterates."""
    pieces, _ = ndimage.label(np.pad(~mask, 1, constant_values=True))
    return pieces[1:-1, 1:-1, 1:-1] != pieces[0, 0, 0]


def largest(mask: np.ndarray) -> np.ndarray:
    """The mask's largest connected piece."""
    pieces, count = ndimage.label(mask)
    return pieces == 1 + np.bincount(pieces.ravel())[1:].argmax() if count else mask


def opened(mask: np.ndarray, radius: float, spacing: ArrayLike = 1.0) -> np.ndarray:
    """The part of the mask that a ball of `radius` can reach from within."""
    return dilated(eroded(mask, radius, spacing), radius, spacing)


def grown(seed: np.ndarray, within: np.ndarray, reach: float, spacing: ArrayLike) -> np.ndarray:
    """`seed` spread through `within` for about `reach` mm, never jumping a gap."""
    sizes = np.broadcast_to(spacing, 3)
    steps = np.maximum(np.rint(reach / sizes), 1).astype(int)
    # An axis of thick slices drops out once it has had its share of the steps.
    cross, done = ndimage.generate_binary_structure(3, 1), 0
    for count in np.unique(steps):
        seed = ndimage.binary_dilation(seed, cross, iterations=int(count - done), mask=within)
        for axis in np.flatnonzero(steps == count):
            np.moveaxis(cross, axis, 0)[[0, 2]] = False
        done = count
    return seed


def smoothed(values: np.ndarray, sigma: float, spacing: ArrayLike) -> np.ndarray:
    """A Gaussian blur of `sigma` mm."""
    return ndimage.gaussian_filter(values, sigma / np.asarray(spacing), output="f4", truncate=3)


def bounds(mask: np.ndarray, margin: float, spacing: np.ndarray) -> tuple[slice, ...]:
    """The box that holds a mask, which is not empty, with `margin` mm to spare."""
    box = ndimage.find_objects(mask.astype(np.uint8))[0]
    spare = np.ceil(margin / spacing).astype(int)
    return tuple(slice(max(s.start - n, 0), s.stop + n) for s, n in zip(box, spare, strict=True))
