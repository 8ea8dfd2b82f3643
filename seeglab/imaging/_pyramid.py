"""An image made ready for registration, at any resolution."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from nibabel import orientations
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage, sparse

from seeglab._errors import InputError
from seeglab._geometry import grid

AIR_HU = -1000.0  # anything lower is noise, or a scanner's padding outside its field of view
CT_BELOW = -700.0  # an image with much that is darker than this is a CT in HU
DENSE_BONE_HU = 1800.0  # cortical bone ends about here; only enamel and metal are brighter
CLIP_PERCENTILES = (0.5, 99.5)  # an implant fills far less than 0.5 % of a head's image
MIN_EXTENT = 20.0  # mm; a thinner slab cannot fix a rotation
MAX_EXTENT = 700.0  # mm; head and neck fit with room to spare, and the search grows as its cube


class Image(NamedTuple):
    """Values from 0 to 1, and the affine from their indices to the world."""

    data: np.ndarray
    affine: np.ndarray

    @property
    def centre(self) -> np.ndarray:
        """The middle of the grid, in the world."""
        return apply_affine(self.affine, (np.array(self.data.shape) - 1) / 2)


def prepare(volume: xr.DataArray, role: str) -> Image:
    """A volume with its axes in RAS order and its values clipped, so that metal reads as bone."""
    data, affine = grid(volume)
    extent = voxel_sizes(affine) * data.shape
    if extent.min() < MIN_EXTENT or extent.max() > MAX_EXTENT or min(data.shape) < 4:
        raise InputError(
            f"The {role} image spans {' x '.join(f'{mm:.0f}' for mm in extent)} mm; registration "
            f"needs a head, at least 4 voxels and {MIN_EXTENT:g} to {MAX_EXTENT:g} mm each way."
        )
    order = orientations.io_orientation(affine)
    affine = affine @ orientations.inv_ornt_aff(order, data.shape)
    data = np.array(orientations.apply_orientation(data, order), dtype=np.float32, order="C")
    finite = np.isfinite(data)
    data[~finite] = data.min(where=finite, initial=np.finfo(np.float32).max)
    low, high = np.percentile(data[::2, ::2, ::2], CLIP_PERCENTILES).tolist()
    if low < CT_BELOW < high:
        low, high = max(low, AIR_HU), min(high, DENSE_BONE_HU)
    if not high > low:
        raise InputError(
            f"The {role} image is nearly all one value, so it shows no head to register. A CT "
            "thresholded to its metal cannot be registered; use the original."
        )
    np.clip(data, low, high, out=data)
    data -= low
    data /= high - low
    return Image(data, affine)


def coarsen(image: Image, spacing: float) -> Image:
    """`image` blurred to a resolution of `spacing` mm, on voxels up to that size."""
    data, affine = image.data, image.affine.copy()
    for axis, size in enumerate(voxel_sizes(affine)):
        ratio = spacing / size
        if ratio > 1.1:
            step = max(1, min(int(ratio + 0.1), data.shape[axis] // 4))
            identity = np.eye(data.shape[axis], dtype=np.float32)
            blur = ndimage.gaussian_filter1d(identity, np.sqrt(ratio**2 - 1) / 2.355, 0)
            data = _along(sparse.csr_array(blur[::step]), data, axis)
            affine[:, axis] *= step
    return Image(data, affine)


def _along(matrix: sparse.csr_array, data: np.ndarray, axis: int) -> np.ndarray:
    """`matrix` applied along one axis. Unlike a filter, it computes only the slices kept."""
    if axis == 0:
        return (matrix @ data.reshape(len(data), -1)).reshape(-1, *data.shape[1:])
    return np.array([matrix @ plane if axis == 1 else plane @ matrix.T for plane in data])
