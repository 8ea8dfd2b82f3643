"""The brain in a T1: its shading removed, its tissues' brightness, and its outline."""

from typing import NamedTuple

import numpy as np
import SimpleITK as sitk
from scipy import ndimage, stats
from skimage.filters import threshold_multiotsu

from seeglab.imaging._masks import dilated, eroded, filled, grown, largest, smoothed

BIAS_SPACING = 4.0  # mm between the samples that the shading is fitted to
BIAS_ITERATIONS = [30, 30]  # per level; finer splines begin to erase the deep grey nuclei
PURE = 0.25  # the share of a tissue, flattest first, taken to be free of partial volume
PURE_CSF = 0.005  # the darkest share of the brain, about 7 mL, lies well within the ventricles
ATLAS_ERROR = 8.0  # mm by which the pia may stray from an affinely fitted template
BRIDGE = 2.5  # mm; half the width of the nerves, vessels and dura that tie brain to scalp
NOISE_REACH = 3.0  # noise deviations; neighbours that differ by more lie across a border


class Levels(NamedTuple):
    """The brightness of each pure tissue."""

    csf: float
    grey: float
    white: float

    @property
    def pia(self) -> float:
        """The brightness of a voxel that is half CSF and half grey."""
        return (self.csf + self.grey) / 2

    @property
    def border(self) -> float:
        """The brightness of a voxel that is half grey and half white."""
        return (self.grey + self.white) / 2


def unbiased(image: np.ndarray, tissue: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """The image divided by the shading that N4 (Tustison et al. 2010) finds within `tissue`."""
    thin = tuple(slice(None, None, max(1, round(BIAS_SPACING / s))) for s in spacing)
    coarse = sitk.GetImageFromArray(np.maximum(image[thin], 1e-3))
    n4 = sitk.N4BiasFieldCorrectionImageFilter()
    n4.SetMaximumNumberOfIterations(BIAS_ITERATIONS)
    n4.SetConvergenceThreshold(0)  # the default stops after a few steps, with most shading left
    n4.Execute(coarse, sitk.GetImageFromArray((tissue & (image > 0))[thin].astype(np.uint8)))
    field = np.exp(sitk.GetArrayFromImage(n4.GetLogBiasFieldAsImage(coarse)))
    for axis, part in enumerate(thin):
        at = np.minimum(np.arange(image.shape[axis]) / part.step, field.shape[axis] - 1)
        share = (at % 1).astype(np.float32).reshape([-1 if a == axis else 1 for a in range(3)])
        below, above = (field.take(f(at).astype(int), axis) for f in (np.floor, np.ceil))
        field = below + share * (above - below)
    return image / field


def pure_levels(image: np.ndarray, inside: np.ndarray, spacing: np.ndarray) -> Levels:
    """Grey's and white's medians where the image is flattest, and CSF's where it is darkest.

    A class's plain mean is pulled towards its neighbours by mixed voxels, most of all for CSF,
    and a border placed half-way between such means is biased.
    """
    blurred = smoothed(image, 0.7, spacing)
    slope = np.sum([g[inside] ** 2 for g in np.gradient(blurred, *spacing)], axis=0)
    values = image[inside]
    cuts = threshold_multiotsu(np.minimum(values, np.percentile(values, 99)), classes=3)
    csf = float(np.quantile(blurred[inside], PURE_CSF))
    for _ in range(8):
        classes = np.digitize(values, cuts)
        grey, white = (
            np.median(values[member][slope[member] <= np.quantile(slope[member], PURE)])
            for member in (classes == 1, classes == 2)
        )
        levels = Levels(csf, float(grey), float(white))
        cuts = [levels.pia, levels.border]
    return levels


def noise_level(image: np.ndarray, white: np.ndarray) -> float:
    """The noise's deviation, from how far white voxels lie from the mean of their neighbours."""
    residual = ndimage.laplace(image)[white] / np.sqrt(6**2 + 6)
    return float(stats.median_abs_deviation(residual, scale="normal")) if residual.size else 0.0


def denoised(image: np.ndarray, noise: float) -> np.ndarray:
    """Each voxel averaged with the neighbours that are alike: a bilateral filter (Tomasi 1998).

    Its strength follows the noise, so a clean image keeps its thin sulci and blades of white.
    """
    if not noise:
        return image
    total, weights = image.copy(), np.ones_like(image)
    for axis in range(3):
        source, sums, shares = (np.moveaxis(a, axis, 0) for a in (image, total, weights))
        alike = np.exp(np.diff(source, axis=0) ** 2 * np.float32(-0.5 / (NOISE_REACH * noise) ** 2))
        for here, there in (np.s_[1:], np.s_[:-1]), (np.s_[:-1], np.s_[1:]):
            sums[here] += alike * source[there]
            shares[here] += alike
    return total / weights


def extract_brain(
    image: np.ndarray, levels: Levels, depth: np.ndarray, spacing: np.ndarray
) -> np.ndarray:
    """Grey and white matter. `depth` is mm inside the template's brain, negative outside it."""
    fat = levels.white + (levels.white - levels.grey)
    blurred = smoothed(image, 0.7, spacing)
    deep = depth > ATLAS_ERROR
    near = depth > -ATLAS_ERROR
    solid = near & (blurred > (levels.pia + levels.grey) / 2) & (blurred < fat)
    core = largest(eroded(solid | deep, BRIDGE, spacing))
    tissue = near & (image > levels.pia) & (blurred < fat)
    brain = grown(dilated(core, BRIDGE, spacing), tissue, BRIDGE, spacing)
    return filled(brain) & (image > levels.pia)
