"""Where the brain lies in a T1, from an affine fit of the ICBM152 template (Fonov et al. 2011)."""

from functools import cache

import numpy as np
import xarray as xr
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage, optimize
from scipy.spatial.transform import Rotation

from seeglab._geometry import make_volume
from seeglab.imaging._masks import dilated, smoothed

RIM = 4.0  # mm around the template's brain that take part, standing for dark CSF and bone
CENTRE = np.array([0.0, -20.0, 10.0])  # mm; the middle of the template's brain
CROWN = 85.0  # mm from the top of the scalp down to the brain's middle
PITCHES = (0.0, -20.0, 20.0, -40.0, 40.0)  # degrees; heads differ most in how far they nod
TYPICAL_SCALE = 0.93  # the template is larger than most heads
STIFFNESS = 0.5  # correlation given up per unit of squared strain; stops a collapse
LEVER = 60.0  # mm; puts the matrix's entries on the scale of the translation


@cache
def template() -> tuple[xr.DataArray, xr.DataArray]:
    """The skull-stripped template at 2 mm, and its mask as 0 or 1."""
    from nilearn.datasets import load_mni152_template  # slow to import, and seldom needed

    image = load_mni152_template(resolution=1)
    values = image.get_fdata(dtype=np.float32, caching="unchanged")
    affine = image.affine @ np.diag([2, 2, 2, 1])
    mask = ndimage.binary_fill_holes(values[::2, ::2, ::2] > 0.2 * values.max())
    values = smoothed(values, 1.0, np.ones(3))[::2, ::2, ::2]
    return make_volume(values, affine), make_volume(mask.astype(np.float32), affine)


def fit_atlas(image: np.ndarray, affine: np.ndarray, head: np.ndarray) -> tuple[np.ndarray, float]:
    """The matrix from the template's world to the image's, and the correlation that it reaches."""
    spacing = voxel_sizes(affine)
    step = np.maximum(np.rint(2 / spacing), 1).astype(int)
    thin = tuple(slice(None, None, n) for n in step)
    image, head = smoothed(image, 1.0, spacing)[thin], head[thin]
    affine, spacing = affine @ np.diag([*step, 1]), spacing * step
    # Flatten the coil's shading, and cap fat, which would otherwise outweigh the brain.
    bright = head & (image > np.median(image[head]))
    weight = smoothed(bright, 30.0, spacing)
    level = (smoothed(image * bright, 30.0, spacing) + 1e-3 * image[bright].mean()) / (
        weight + 1e-3
    )
    image = np.minimum(image / level, 1.2)

    points = apply_affine(affine, np.argwhere(head))
    top = np.percentile(points[:, 2], 99.9)
    middle = [*points[points[:, 2] > top - CROWN, :2].mean(axis=0), top - CROWN]
    turns = Rotation.from_euler("x", np.array(PITCHES)[:, None], degrees=True).as_matrix()
    poses = [np.c_[TYPICAL_SCALE * LEVER * turn, middle].ravel() for turn in turns]
    for blur, stride in (4.0, 4), (1.5, 2):
        misfit = _Misfit(smoothed(image, blur, spacing), affine, blur, stride)
        options = {"maxiter": 60, "ftol": 1e-6}
        fits = [
            optimize.minimize(misfit, pose, jac=True, method="L-BFGS-B", options=options)
            for pose in poses
        ]
        best = min(fits, key=lambda fit: fit.fun)
        poses = [best.x]
    pose = best.x.reshape(3, 4)
    matrix = np.eye(4)
    matrix[:3, :3] = pose[:, :3] / LEVER
    matrix[:3, 3] = pose[:, 3] - matrix[:3, :3] @ CENTRE
    return matrix, -float(best.fun)


class _Misfit:
    """Strain less correlation, and its gradient, as a function of twelve pose parameters."""

    def __init__(self, image: np.ndarray, affine: np.ndarray, blur: float, stride: int) -> None:
        brain, mask = template()
        used = (
            np.argwhere(dilated(mask.values > 0, RIM, 2.0)[::stride, ::stride, ::stride]) * stride
        )
        wanted = smoothed(brain.values, blur, 2.0)[tuple(used.T)].astype(float)
        wanted -= wanted.mean()
        self.wanted = wanted / np.linalg.norm(wanted)
        arms = (apply_affine(brain.attrs["affine"], used) - CENTRE) / LEVER
        self.arms = np.c_[arms, np.ones(len(used))]
        self.fields = [image, *np.gradient(image)]
        self.to_voxels = np.linalg.inv(affine)

    def __call__(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        pose = parameters.reshape(3, 4)
        voxels = apply_affine(self.to_voxels, self.arms @ pose.T).T
        seen, *slopes = (
            ndimage.map_coordinates(field, voxels, float, order=1, mode="nearest")
            for field in self.fields
        )
        seen -= seen.mean()
        norm = np.linalg.norm(seen) + 1e-9
        correlation = seen @ self.wanted / norm
        pull = (self.wanted - correlation * seen / norm) / norm
        gradient = -self.to_voxels[:3, :3].T @ (np.array(slopes) * pull) @ self.arms
        left, scales, right = np.linalg.svd(pose[:, :3] / LEVER)
        strain = scales - TYPICAL_SCALE
        gradient[:, :3] += 2 * STIFFNESS * (left * strain) @ right / LEVER
        return STIFFNESS * strain @ strain - correlation, gradient.ravel()
