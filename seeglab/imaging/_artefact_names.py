"""What the stimulation artefacts say of the shafts' names, and when they say too little."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from seeglab import _names
from seeglab._errors import listed, warn
from seeglab.imaging._artefacts import FEWEST_CONTACTS, Artefacts
from seeglab.imaging._matching import DECISIVE, Found, Reading, weigh

MIDLINE = 20.0  # mm; the outer ends of shafts on opposite sides are further apart


def infer(data: Artefacts, found: Mapping[str, Found]) -> tuple[list[Reading], dict[str, Any]]:
    """The readings that settle placeholder shafts, with their `margin` and others' `candidates`."""
    unnamed = [shaft for shaft in found if _names.is_placeholder(shaft)]
    found = _shafts(found)
    if not len(data.pairs) or not found:
        warn(
            f"With no plan and no usable stimulation, {len(unnamed)} shafts keep placeholder names."
        )
        return [], {}
    excess = weigh(data, found, _given(data, found), doubt=False)
    settled, margin, candidates = [], {}, {}
    for shaft in unnamed:
        near = [r for r, cost in excess.items() if r.shaft == shaft and cost < DECISIVE]
        if near:
            best = near[0]
            rivals = [r for r in excess if r != best and (r.name == best.name or r.shaft == shaft)]
            lead = excess[rivals[0]] - excess[best]
            if lead >= DECISIVE and _numbers_all(best, found[shaft][0]):
                settled.append(best)
                margin[best.name] = min(lead, np.finfo(float).max)
                continue
        candidates[shaft] = list(dict.fromkeys(reading.name for reading in near))
    if candidates:
        told = "; ".join(
            f"{shaft} may be {' or '.join(names)}" if names else f"{shaft} fits no recorded shaft"
            for shaft, names in candidates.items()
        )
        warn(f"The artefacts leave a name or its numbering open, so placeholders stay: {told}.")
    for reading in settled:
        if reading.step < 0:
            warn(
                f"The numbering of shaft {reading.name} is reversed: the artefacts put contact 1 "
                "at its outer end, and it is numbered so. Check its cable, and its tip on the CT."
            )
        elif reading.offset:
            warn(
                f"The artefacts show that the {-reading.offset} deepest contacts of shaft "
                f"{reading.name} were not found; it is numbered from {1 - reading.offset}."
            )
    _check_sides({r.name: found[r.shaft][1][-1, 0] for r in settled if r.shaft})
    return settled, {"margin": margin, "candidates": candidates}


def verify(data: Artefacts, found: Mapping[str, Found]) -> None:
    """Warn of each named shaft that the artefacts decisively put elsewhere, or the other way."""
    found = _shafts(found)
    given = _given(data, found)
    if not len(data.pairs) or len(given) < 2:
        return
    excess = weigh(data, found, given, doubt=True)
    best = {reading.name: reading for reading in reversed(excess)}
    doubted = [name for name, shaft in given.items() if excess[Reading(name, shaft)] >= DECISIVE]
    told: set[str] = set()
    for name in doubted:
        shaft = best[name].shaft
        other = next((n for n in given if given[n] == shaft), None)
        if name in told:
            continue
        if other == name:
            warn(
                f"The numbering of shaft {shaft} seems reversed: the artefacts put its first "
                "channel at the other end. Check its cable, and its tip on the CT."
            )
        elif other and best[other].shaft == given[name]:
            told.add(other)
            warn(
                f"Shafts {given[name]} and {shaft} seem swapped: the artefacts on each one's "
                "channels fit the other's place. Check their cables and their names."
            )
        else:
            place = f"fit the place of {shaft}, not" if shaft else "do not fit"
            warn(
                f"The artefacts on the channels of shaft {given[name]} {place} its own place. "
                "Check its cable, its name and its position."
            )


def _shafts(found: Mapping[str, Found]) -> dict[str, Found]:
    return {shaft: own for shaft, own in found.items() if len(own[0]) >= FEWEST_CONTACTS}


def _given(data: Artefacts, found: Mapping[str, Found]) -> dict[str, str]:
    """The shaft in the image that bears each recorded name, however it is spelt there."""
    ours, theirs = ({_names.join(s, 1): s for s in shafts} for shafts in (data.shafts, found))
    return {ours[a]: theirs[b] for a, b in _names.match(ours, theirs).items()}


def _numbers_all(reading: Reading, numbers: np.ndarray) -> bool:
    """Whether every contact gets a number of 1 or more."""
    return bool(((numbers - reading.offset) * reading.step).min() >= 1)


def _check_sides(x: Mapping[str, float]) -> None:
    """With no plan, names follow the cables; only the primes can show that two were swapped."""
    primed = [name for name in x if name.endswith("'")]
    crossed = [(a, b) for a in primed for b in x if b not in primed and x[a] > x[b] + MIDLINE]
    if crossed:
        right, left = (listed(dict.fromkeys(side)) for side in zip(*crossed, strict=True))
        warn(
            f"The artefacts put {right} to the right of {left}, though a prime usually marks the "
            "left. Check for swapped cables or a mirrored image, unless that is the custom here."
        )
