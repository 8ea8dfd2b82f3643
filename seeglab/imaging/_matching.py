"""Which shaft in the image each shaft of the recording is, and how much rides on it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from seeglab.imaging._annealing import least_costs
from seeglab.imaging._artefacts import Artefacts, misfits

# Costs read as negative log odds, in the units of `misfits`.
DECISIVE = 4.0  # by which a reading must beat every other; set on simulated implants
PER_MOVE = 2.0  # more, for each shaft that the other moves
TIE = 1e-6
UNRECORDED = 1.0  # outer contacts often have no channel
UNFOUND = 1.5  # and are sometimes lost in the bolt
PER_CONTACT = 0.25  # for each contact by which the counts differ
TIPLESS = 3.0  # the deepest contacts are seldom the ones missed
REVERSED = 5.0
UNPLACED = 2.0  # a recorded shaft that the image does not show
PRIMED_RIGHT = 1.5  # for a whole implant; well under DECISIVE, so that it never settles a side
RENAMED = 2.0  # for each shaft whose given name is doubted
BARRED = 1e4
MOST_MISSED = 3  # contacts at the tip

#: A shaft in the image: its contacts' numbers, ascending, and their positions `(n, 3)` in mm.
Found = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Reading:
    """The recording's contact n on `name` is contact `step` * n + `offset` of `shaft`."""

    name: str
    shaft: str | None  # None: it is no shaft in the image
    step: int = 1
    offset: int = 0


def weigh(
    data: Artefacts, found: Mapping[str, Found], given: Mapping[str, str], *, doubt: bool
) -> dict[Reading, float]:
    """Each reading with its cost over the best assignment's, cheapest first.

    `given` maps recorded names to the shafts that bear them: certain, unless in `doubt`.
    """
    lines = {shaft: make_interp_spline(*found[shaft], k=1) for shaft in found}
    options: dict[Reading, float] = {}
    places = []
    for index, (name, last) in enumerate(data.shafts.items()):
        own = dict(_readings(name, last, found, given, doubt))
        numbers = np.arange(data.pairs[data.pairs[:, 0] == index, 1:].max(initial=last) + 1)
        where = [lines[r.shaft](r.step * numbers + r.offset) for r in own if r.shaft]
        places.append(np.reshape(where, (len(own), len(numbers), 3)))
        unplaced = UNPLACED + (name in given) * (RENAMED if doubt else BARRED)
        options |= own | {Reading(name, None): unplaced}
    names, shafts = list(data.shafts), list(found)
    item = np.array([names.index(reading.name) for reading in options])
    slot = np.array([shafts.index(r.shaft) if r.shaft else -1 for r in options])
    placed = slot >= 0
    pair = np.zeros((len(item), len(item)))
    contacts = np.concatenate([positions for _, positions in found.values()])
    pair[np.ix_(placed, placed)] = misfits(data, places, contacts)
    if not doubt:
        # Only the order from left to right counts, as the world's origin may be anywhere.
        x = np.array([found[r.shaft][1][-1, 0] if r.shaft else np.nan for r in options])
        primed = np.array([name.endswith("'") for name in names])
        crossed = primed[item, None] & ~primed[item] & (x[:, None] > x)
        pair += (crossed | crossed.T) * PRIMED_RIGHT / max(primed.sum() * (~primed).sum(), 1)
    unary = np.array(list(options.values()))
    least = least_costs(unary, pair, item, slot)
    over = least - least.min()
    if not doubt:
        # The model's error adds up over shafts, so a rival that moves many, such as the mirror
        # image, has to lose by more. The handicap also drives the search towards such rivals.
        handicap = PER_MOVE * (over < TIE)
        again = least_costs(unary + handicap, pair, item, slot) - PER_MOVE * len(names)
        over = np.clip(again - least.min(), TIE * np.minimum(over, BARRED), over)
    excess = dict(zip(options, over.tolist(), strict=True))
    return dict(sorted(excess.items(), key=lambda entry: entry[1]))


def _readings(
    name: str, last: int, found: Mapping[str, Found], given: Mapping[str, str], doubt: bool
) -> Iterator[tuple[Reading, float]]:
    """Where a recorded shaft whose highest contact is `last` may lie, with each prior cost."""
    for shaft, (numbers, _) in found.items():
        count = int(numbers[-1])
        if doubt:
            prior = RENAMED * (given.get(name) != shaft)
        elif name in given or shaft in given.values():
            # Barred, not left out: chance is judged over every shaft.
            yield Reading(name, shaft), BARRED * (given.get(name) != shaft)
            continue
        else:
            prior = UNRECORDED * (count > last) + UNFOUND * (count < last)
            prior += PER_CONTACT * abs(count - last)
        yield Reading(name, shaft), prior
        for end in sorted({count, last}):
            yield Reading(name, shaft, -1, end + 1), prior + REVERSED
        for missed in range(1, 0 if doubt else min(last - count, MOST_MISSED) + 1):
            yield Reading(name, shaft, 1, -missed), prior + TIPLESS
