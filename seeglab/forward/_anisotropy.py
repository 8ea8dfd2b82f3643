"""The shape of white matter's conductivity, from a volume of tensors."""

import numpy as np
import xarray as xr
from nibabel.affines import apply_affine

from seeglab import _geometry
from seeglab._errors import InputError, warn
from seeglab.forward._lattice import CORNERS, Lattice

MOST_RATIO = 10.0  # along to across the fibres; Nicholson (1965) measured 9 in a pure tract
MISSING_SHARE = 0.1  # of the white matter; more than a diffusion fit's stray failures
ASYMMETRY = 1e-3  # of a tensor's largest entry; far above the rounding of float32


def white_roots(tensors: xr.DataArray, lattice: Lattice, frame: str | None) -> np.ndarray:
    """The square root of the mean tensor in each cell that holds white matter, `(cell, 3, 3)`.

    Tensors are scaled to a determinant of one (the volume constraint of Wolters et al. 2006), so
    white matter's conductivity is the geometric mean of its principal values.
    """
    values, affine = _checked(tensors, frame)
    if "white" not in lattice.body.names:
        raise InputError("`tensors` shapes the white matter, and this head model has none.")
    shares = lattice.shares[..., lattice.body.names.index("white")]
    cells = np.flatnonzero(shares.any(axis=1))
    to_voxels = np.linalg.inv(affine) @ lattice.affine
    mean, known = np.zeros((len(cells), 3, 3)), np.zeros(len(cells))
    for corner, share in zip(CORNERS, shares[cells].T, strict=True):
        centres = lattice.origins[cells] + lattice.widths[cells, None] * (corner + 0.5) / 2
        voxels = np.floor(apply_affine(to_voxels, centres) + 0.5).astype(int)
        found = values[tuple(np.clip(voxels, 0, np.array(values.shape[:3]) - 1).T)].astype(float)
        found = np.nan_to_num(found, nan=0.0, posinf=0.0, neginf=0.0)
        good = ((voxels >= 0) & (voxels < values.shape[:3])).all(axis=1)
        for size in (1, 2, 3):  # Sylvester's test of positive definiteness
            good &= np.linalg.det(found[:, :size, :size]) > 0
        found = found[good]
        skew = np.abs(found - found.swapaxes(1, 2)).max(axis=(1, 2))
        if (skew > ASYMMETRY * found.max(axis=(1, 2))).any():
            raise InputError("The tensors are not symmetric; are these eigenvectors?")
        mean[good] += found * (share[good] / np.cbrt(np.linalg.det(found)))[:, None, None]
        known += share * good
    missing = 1 - np.average(known / shares[cells].sum(axis=1), weights=lattice.widths[cells] ** 3)
    if not known.any():
        raise InputError("No positive definite tensor lies in the white matter; check the affine.")
    if missing > MISSING_SHARE:
        warn(f"{missing:.0%} of the white matter has no valid tensor and is taken as isotropic.")
    mean[known == 0] = np.eye(3)
    principal, axes = np.linalg.eigh(mean)
    principal = np.maximum(principal, principal[:, -1:] / MOST_RATIO)
    principal /= np.cbrt(principal.prod(axis=1, keepdims=True))
    return axes * np.sqrt(principal)[:, None] @ axes.swapaxes(1, 2)


def _checked(tensors: xr.DataArray, frame: str | None) -> tuple[np.ndarray, np.ndarray]:
    expected = "Expected `tensors` as a volume (i, j, k, 3, 3) in the world's x, y and z"
    if not isinstance(tensors, xr.DataArray):
        raise InputError(f"{expected}: a DataArray with attrs['affine'].")
    if tensors.sizes.get("patient") == 1:
        tensors = tensors.squeeze("patient")
    own = [dim for dim in tensors.dims if dim not in _geometry.VOXEL_DIMS]
    if [tensors.sizes[dim] for dim in own] != [3, 3]:
        raise InputError(f"{expected}, not {dict(tensors.sizes)}.")
    affine = _geometry.grid(tensors.isel(dict.fromkeys(own, 0)))[1]
    _geometry.common_frame(tissues=frame, tensors=tensors.attrs.get("frame"))
    return tensors.transpose(*_geometry.VOXEL_DIMS, *own).values, affine
