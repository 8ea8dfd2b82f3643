"""Whether a segmentation looks like a head."""

import numpy as np

from seeglab._errors import InputError, warn
from seeglab._tissues import CSF, GREY, WHITE
from seeglab.imaging._skull import BONE_HU

NO_FIT = 0.4  # correlation with the template below which an image is no T1 of a head
NO_CONTRAST = 0.15  # the same, deep in the brain alone
SCALP_BAND = (-12.0, -8.0)  # mm of depth in the template's brain; inside any whole head

#: Each check's plausible range, wide enough for a child or an atrophied brain, and the likely
#: cause when it fails. Volumes are in mL; the rest are fractions.
RANGES = {
    "template correlation": (0.55, 1.0, "the image may not be a plain T1"),
    "template overlap": (0.85, 1.0, "the brain's outline may be wrong"),
    "brain volume": (700.0, 1900.0, "the brain's outline or the voxel size may be wrong"),
    "white share of brain": (0.25, 0.55, "grey and white may have too little contrast"),
    "csf share of cavity": (0.04, 0.35, "the brain's outline may be wrong"),
    "brain cut by the image's edge": (0.0, 0.002, "the MRI does not cover the head"),
    "brain covered by the CT": (0.9, 1.0, "the rest of the skull comes from the T1"),
    "brain that is bone in the CT": (0.0, 0.01, "the CT may be badly registered"),
}


def check_fit(correlation: float) -> None:
    """Refuse an image that the template does not match."""
    if not correlation > NO_FIT:
        raise InputError(
            f"The MRI does not look like a T1 of a head: it correlates {correlation:.2f} with the "
            f"template, expected over {NO_FIT}. Is it a T2 or a FLAIR, or is its orientation wrong?"
        )


def check_contrast(image: np.ndarray, template: np.ndarray) -> None:
    """Refuse an image whose values deep in the brain do not rise and fall with the template's.

    The fit alone cannot tell: the outline of any head earns it some correlation.
    """
    if image.size < 2 or not image.std() or np.corrcoef(image, template)[0, 1] < NO_CONTRAST:
        raise InputError(
            "The MRI lacks a T1's contrast of dark ventricles and bright white matter. "
            "Is it a T2 or a FLAIR, or is its orientation wrong?"
        )


def is_stripped(head: np.ndarray, depth: np.ndarray) -> bool:
    """Whether the image has nothing around the brain."""
    band = (depth > SCALP_BAND[0]) & (depth < SCALP_BAND[1])
    return bool(2 * np.count_nonzero(head & band) <= np.count_nonzero(band))


def score_tissues(
    labels: np.ndarray,
    spacing: np.ndarray,
    correlation: float,
    prior: np.ndarray,
    brain: np.ndarray,
    ct: np.ndarray | None,
) -> tuple[float, dict[str, float]]:
    """A score from 0 to 1 and the checks behind it; warns of each check that fails.

    The score is the cavity's Dice overlap with the template's, halved for each failure.
    """
    csf, grey, white = (np.count_nonzero(labels == tissue) for tissue in (CSF, GREY, WHITE))
    if not (csf and grey and white):
        raise InputError("No brain was found in the MRI; expected a whole-head T1.")
    cavity = labels >= CSF
    at_edge = brain.sum() - brain[1:-1, 1:-1, 1:-1].sum()
    checks = {
        "template correlation": correlation,
        "template overlap": 2 * (cavity & prior).sum() / (cavity.sum() + prior.sum()),
        "brain volume": (grey + white) * spacing.prod() / 1000,
        "white share of brain": white / (grey + white),
        "csf share of cavity": csf / (csf + grey + white),
        "brain cut by the image's edge": at_edge / brain.sum(),
    }
    if ct is not None:
        checks["brain covered by the CT"] = np.isfinite(ct[brain]).mean()
        checks["brain that is bone in the CT"] = (ct[brain] > BONE_HU).mean()
    score = float(checks["template overlap"])
    for name, value in checks.items():
        low, high, cause = RANGES[name]
        if not low <= value <= high:
            warn(
                f"Check the tissues: {name} is {value:.3g}, expected {low:g} to {high:g}; {cause}."
            )
            score /= 2
    return round(score, 3), {name: round(float(value), 4) for name, value in checks.items()}
