"""The layers around the brain: the head's outline, the cranial cavity, bone and air."""

import numpy as np
from scipy import ndimage
from skimage.filters import threshold_otsu

from seeglab._tissues import AIR, CSF, SCALP, SKULL
from seeglab.imaging._brain import Levels
from seeglab.imaging._masks import closed, dilated, eroded, filled, grown, largest, opened, smoothed

SKIN = 0.5  # of Otsu's threshold, which parts air from the head's mean and not from dim skin
CANAL = 5.0  # mm; half the width of the ear canals and nostrils, which the outline bridges
THINNEST_SCALP = 3.0  # mm
THINNEST_SKULL = 2.0  # mm; about the temporal squama
T1_SKULL = 3.0  # mm of bone assumed where a T1 shows less
THICKEST_SKULL = 12.0  # mm; in a T1, what is dark further out than this is air
MARROW = 4.0  # mm; half the width of the bright layer between the skull's two tables
WIDEST_CSF = 6.0  # mm between the brain's envelope and the bone
CISTERN = 16.0  # mm; half the width of the CSF spaces between the temporal lobes and the pons
DIM_CSF = 0.85  # of pure CSF's brightness; anything darker around the brain is bone
T1_CSF = 3.0  # mm; the same without a CT, where CSF and bone look alike

AIR_HU = -500.0  # half-way between air and soft tissue
BONE_HU = 300.0  # above any soft tissue, enhanced vessels included
MARROW_HU = 150.0  # spongy bone, where it lies between two plates
METAL_HU = 2500.0  # above the densest bone, below the 3071 at which many scanners clip
BLOOM = 2.0  # mm around metal within which a CT's values are not the tissue's


def head_outline(image: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """All within the skin, cavities included."""
    blurred = smoothed(image, 0.7, spacing)
    head = ndimage.binary_opening(blurred > SKIN * threshold_otsu(blurred.ravel()))
    head = closed(head, CANAL, spacing)
    # The neck is cut open by the image's edge, so holes are filled slice by slice.
    for axis in range(3):
        in_plane = ndimage.generate_binary_structure(3, 1)
        np.moveaxis(in_plane, axis, 0)[[0, 2]] = False
        pieces, count = ndimage.label(~head, in_plane)
        enclosed = np.ones(count + 1, bool)
        for other in {0, 1, 2} - {axis}:
            enclosed[pieces.take([0, -1], other)] = False
        head |= enclosed[pieces]
    return largest(head)  # only now: an unbroken skull makes scalp and brain two pieces


def layers_from_t1(
    image: np.ndarray, levels: Levels, head: np.ndarray, envelope: np.ndarray, spacing: np.ndarray
) -> np.ndarray:
    """Air, scalp, skull, and CSF for the whole cavity; bone is the dark layer around the brain."""
    blurred = smoothed(image, 0.7, spacing)
    under_skin = eroded(head, THINNEST_SCALP, spacing)
    fluid = under_skin & (blurred > DIM_CSF * levels.csf) & (blurred < levels.grey)
    cavity = grown(envelope, fluid, T1_CSF, spacing)
    cavity |= grown(envelope, fluid & closed(envelope, CISTERN, spacing), CISTERN, spacing)
    cavity = filled(
        envelope | (smoothed(cavity | dilated(envelope, 1.0, spacing), 2.0, spacing) > 0.5)
    )

    least = dilated(cavity, T1_SKULL, spacing)
    dark = under_skin & (blurred < (levels.csf + levels.pia) / 2)  # muscle is brighter
    bone = least | (dark & dilated(cavity, THICKEST_SKULL, spacing))
    bone = opened(closed(bone, MARROW, spacing), MARROW, spacing) & under_skin
    labels = np.where(head, SCALP, AIR).astype(np.uint8)
    labels[opened(under_skin & (blurred < levels.csf), 2.0, spacing)] = AIR
    labels[bone | (head & least)] = SKULL
    labels[cavity] = CSF
    return labels


def layers_from_ct(
    ct: np.ndarray, from_t1: np.ndarray, head: np.ndarray, envelope: np.ndarray, spacing: np.ndarray
) -> np.ndarray:
    """The same layers from a CT in HU, which is NaN where it did not reach: `from_t1` fills in."""
    dense = ct[head & (ct > BONE_HU) & (ct < METAL_HU)]
    # Blurred, a plate's face lies at half its height.
    threshold = max(BONE_HU, float(np.median(dense)) / 2)
    bone, air = ct > threshold, ct < AIR_HU
    bone |= closed(bone, MARROW, spacing) & (ct > MARROW_HU)
    spoilt = dilated(ct > METAL_HU, BLOOM, spacing)
    if spoilt.any():
        # Each spoilt voxel takes the majority of its sound neighbours.
        sound = smoothed(~spoilt, BLOOM, spacing)
        bone = np.where(spoilt, 2 * smoothed(bone & ~spoilt, BLOOM, spacing) > sound, bone)
        air &= ~spoilt
    unseen = np.isnan(ct)
    bone = (bone & head) | (unseen & (from_t1 == SKULL))
    # Contacts too thin to reach METAL_HU, and calcifications, lie inside or apart from the skull.
    bone &= ~eroded(envelope, THINNEST_SKULL, spacing)
    bone = ndimage.binary_propagation(bone & dilated(envelope, WIDEST_CSF, spacing), mask=bone)

    between = closed(envelope | bone, WIDEST_CSF, spacing) & ~bone & ~air
    between |= (from_t1 == CSF) & ~bone & ~air
    cavity = grown((envelope | (from_t1 == CSF)) & between, between, WIDEST_CSF, spacing)
    cavity = largest(opened(cavity, THINNEST_SKULL, spacing) | (envelope & ~bone))
    cavity = filled(cavity)
    labels = np.where(head & ~air, SCALP, AIR).astype(np.uint8)
    labels[unseen & (from_t1 == AIR)] = AIR
    labels[bone] = SKULL
    labels[cavity] = CSF
    return labels


def close_skull(labels: np.ndarray, opening: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """The layers with bone added wherever the cavity lacks it, except within `opening`."""
    cavity = labels == CSF
    shell = dilated(cavity, THINNEST_SKULL, spacing)
    shell |= ndimage.maximum_filter(cavity, 3)  # thick slices, and corners
    result = labels.copy()
    result[shell & ~cavity & ~opening] = SKULL
    return result
