"""Which two neighbouring contacts an artefact's pattern points to."""

from collections.abc import Sequence

import numpy as np

from seeglab import _names

AT_SOURCE = 0.25  # contact spacings; about a contact's radius, where its own potential is taken
GAINS = np.geomspace(0.1, 100, 25)  # from a pair far above its neighbours to a whole shaft clipped
SURE_FIT = 0.5  # share of the pattern's power that the pair must explain
SURE_PEAK = 0.9  # of the largest amplitude, which must lie at or beside the pair
SURE_LEAD = 1.5  # how much more the next best pair must leave unexplained on its shaft


def likely_pair(pattern: np.ndarray, channels: Sequence[str]) -> tuple[str, str, bool]:
    """The lower and the higher contact of the best pair, and whether it is clearly the best.

    Along their shaft, two point sources give the difference of two inverse distances. That shape
    is clipped as an amplifier would, with the pair's own channels either live or switched off.
    """
    ends = [[_names.split(end) for end in name.split("-")[:2]] for name in channels]
    places = {end for both in ends for end in both if end[1] is not None}
    pattern = np.where(pattern == 0, 0, pattern - np.median(pattern))
    pattern = pattern / (np.abs(pattern).max() or 1)
    fits = []
    for shaft in sorted({shaft for shaft, _ in places}):
        # (channel, end): the contact's number, or NaN for the reference and other shafts
        numbers = np.array(
            [[n if s == shaft else None for s, n in [*both, ("", None)][:2]] for both in ends],
            float,
        )
        on_shaft = np.isfinite(numbers).any(axis=1)
        numbers, seen = numbers[on_shaft], pattern[on_shaft]
        for low in range(int(np.nanmin(numbers)), int(np.nanmax(numbers))):
            models = _models(numbers - low)
            explained = (models @ seen) ** 2 / np.maximum((models**2).sum(axis=1), 1e-12)
            beside = (np.abs(numbers - low - 0.5) < 2).any(axis=1)
            peak = np.abs(seen[beside]).max(initial=0)
            fits.append((explained.max(), seen @ seen, peak, shaft, low))
    if not fits:
        return "", "", False
    (best, power, peak, shaft, low), *others = sorted(fits, reverse=True)
    second = others[0][0] if others else 0.0
    sure = best > SURE_FIT * pattern @ pattern and power - second > SURE_LEAD * (power - best)
    return _names.join(shaft, low), _names.join(shaft, low + 1), bool(sure and peak > SURE_PEAK)


def _models(numbers: np.ndarray) -> np.ndarray:
    """`(model, channel)` for a pair at 0 and 1, from the numbers of each channel's two ends."""
    distance = np.abs(numbers[..., None] - [0, 1])
    potential = GAINS[:, None, None] * (np.nan_to_num(1 / distance.clip(AT_SOURCE)) @ [1, -1])
    apart = (distance != 0).all(axis=2)
    # Bipolar channels are formed either by the amplifier or afterwards, from clipped contacts.
    wired, clipped = np.clip(potential @ [1, -1], -1, 1), np.clip(potential, -1, 1)
    formed = [clipped @ [1, -1], (clipped * apart) @ [1, -1]]
    return np.concatenate([wired, wired * apart.all(axis=1), *formed])
