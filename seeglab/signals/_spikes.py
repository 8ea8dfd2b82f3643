"""The average of marked spikes, and the pattern of its peak."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from seeglab._data import provenance
from seeglab._errors import InputError, TooLittleData, listed, warn
from seeglab.signals._spike_epochs import spike_epochs
from seeglab.signals._spike_group import CORE, FEWEST, QUIET, Group
from seeglab.signals._spike_peak import peak_of

LEAST_BEFORE = 0.2  # s; leaves enough background to measure the noise
FEW = 10  # spikes; Caune (2014) averaged 20, and single ones scattered by 20 mm
CLEAR = 3.0  # times the background; aligning noise alone gives a peak of about 2


def average_spikes(
    recording: xr.Dataset | Sequence[xr.Dataset],
    marks: str | Sequence[str] | Sequence[float] | None = None,
    *,
    pattern: str | None = None,
    before: float = 0.3,
    after: float = 0.3,
    shift: float = 0.05,
    bad: Sequence[str] = (),
) -> xr.Dataset:
    """Average the spikes marked in one or more recordings, each name apart (Caune et al., 2014).

    `marks` is text that a mark holds, several such texts, or times in s; `pattern` is a regular
    expression. By default marks such as "Spike", "spike 2" and "IED B'3" are taken. Only the part
    that matched names a `group`. Marks move by up to `shift` s to match their average (Woody,
    1967), whose peak is time zero. `bad` contacts are NaN.

    The Dataset has, in V, the average `voltage` `(group, contact, time)`; its `topography`
    `(group, contact)` between the half-peak times `start` and `stop`, with that pattern's
    standard error, `noise`; and the aligned spikes, `single` `(spike, contact, time)`. Each group
    has a `count`, its `strongest` contact and an `snr`, the peak over one spike's background.
    Each spike has a `name`, `recording`, `onset`, `moved` (s) and `verdict`: "kept", or why not.
    """
    numbers = all(isinstance(value, int | float) for value in (before, after, shift))
    if not (numbers and LEAST_BEFORE <= before <= 5 and QUIET <= after <= 5 and 0 <= shift <= 0.5):
        raise InputError(
            f"Expected, in s, `before` from {LEAST_BEFORE} to 5, `after` from {QUIET} to 5 and "
            f"`shift` from 0 to 0.5; not {before}, {after} and {shift}."
        )
    recordings: Any = recording if isinstance(recording, list | tuple) else [recording]
    bad = [bad] if isinstance(bad, str) else list(bad or ())
    room = shift + max(shift, CORE) + 0.01  # s; each spike moves, and then their average does
    epochs = spike_epochs(recordings, marks, pattern, (before + room, after + room), bad)
    rate = epochs.attrs["rate"]
    span = np.arange(-round(before * rate), round(after * rate) + 1)
    single = np.full((*epochs["voltage"].shape[:2], len(span)), np.nan, np.float32)
    moved, verdicts = np.full(len(single), np.nan), epochs["verdict"].values.copy()
    names, groups, problems = epochs["name"].values, {}, []
    for name in sorted(set(names.tolist())):
        own = np.flatnonzero(names == name)
        found = Group(epochs.isel(spike=own), round(shift * rate))
        verdicts[own] = found.verdicts
        reasons = Counter(found.verdicts[~found.kept])
        why = listed(f"{count} {reason}" for reason, count in reasons.items())
        if (count := int(found.kept.sum())) < FEWEST:
            left = f"“{name}” has {count} usable marks of {len(own)}" + f" ({why})" * bool(why)
            problems.append(f"{left}, and an average needs {FEWEST}")
            verdicts[own[found.kept]] = "too few"
            continue
        single[own[found.kept]], moved[own[found.kept]] = found.aligned(span), found.moved()
        groups[name] = single[own[found.kept]].mean(axis=0), count, found.strongest, found.snr()
        if 2 * count < len(own) or count < FEW:
            warn(f"“{name}” is the average of only {count} of {len(own)} marks. {why}".strip())
        if found.snr() < CLEAR:
            warn(
                f"“{name}” peaks at {found.snr():.1f} times the background. Realigning noise "
                "alone gives about 2, so this average may be no spike."
            )
    if not groups:
        raise TooLittleData(listed(problems, 3))
    if problems:
        warn(f"Left out: {listed(problems, 3)}.")
    averages, counts, strongest, snr = map(np.array, zip(*groups.values(), strict=True))
    spikes = xr.Dataset(
        {
            "voltage": (("group", "contact", "time"), averages, {"units": "V"}),
            "single": (("spike", "contact", "time"), single, {"units": "V"}),
            "count": ("group", counts),
            "strongest": ("group", epochs["contact"].values[strongest].astype(str)),
            "snr": ("group", snr),
            "moved": ("spike", moved),
            "verdict": ("spike", verdicts.astype(str)),
            "onset": epochs["onset"].variable,
            **{key: ("spike", epochs[key].values.astype(str)) for key in ("name", "recording")},
        },
        {
            "group": list(groups),
            "contact": epochs["contact"].values.astype(str),
            "time": span / rate,
            "spike": np.arange(1, len(single) + 1),
        },
        provenance("peak-average", "V", before=before, after=after, shift=shift, bad=bad)
        | {"rate": rate},
    )
    peaks = xr.concat([peak_of(spikes, name).drop_dims("spike") for name in groups], "group")
    return spikes.assign(
        {key: peaks[key].variable for key in ("topography", "noise", "start", "stop")}
    )
