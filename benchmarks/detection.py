"""Stimulations found with the notes ignored, and false alarms where there are none.

`planted` is real SEEG with simulated trains; `seeg` is wholly real.
"""

import tracemalloc
import warnings

import numpy as np
from _common import SHARED, table, timed

import seeglab

planted = SHARED / "data/planted"
truth = seeglab.read_stimulations(planted / "truth/events.tsv")
recording = seeglab.read_recording(planted / "stimulations.edf").drop_dims("stimulation")


def scored(kind: str) -> list[object]:
    data = seeglab.montage(recording, kind)
    with warnings.catch_warnings(action="ignore", category=seeglab.SeeglabWarning):
        found, _, cpu = timed(seeglab.detect_stimulations, data)
        tracemalloc.start()
        seeglab.detect_stimulations(data)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    apart = np.abs(found.onset.values[:, None] - truth.onset.values)
    hit = apart.min(axis=1) < 1
    ours = found.isel(stimulation=hit)
    true = truth.isel(stimulation=apart.argmin(axis=1)[hit])
    right = (ours.anode.values == true.anode.values) & (ours.cathode.values == true.cathode.values)
    doubted = np.isin(ours.stimulation, found.attrs["uncertain_pairs"])
    errors = [np.abs(ours[name].values - true[name].values).max() for name in ("onset", "duration")]
    return [
        kind,
        f"{len(set(true.onset.values))} of {truth.sizes['stimulation']}",
        int((~hit).sum()),
        int(right.sum()),
        f"{doubted.sum()} ({(~right & ~doubted).sum()})",
        *(f"{error * 1e3:.0f}" for error in errors),
        f"{ours.frequency.values.min():.2f} to {ours.frequency.values.max():.2f}",
        f"{cpu:.1f}",
        f"{peak / 1e6:.0f}",
    ]


header = ["montage", "found", "false", "right pair", "called uncertain (wrong, yet not)"]
header += ["worst onset, ms", "worst duration, ms", "rate, Hz (nominal 50)", "CPU, s", "peak, MB"]
table(header, map(scored, ["referential", "bipolar"]))

real = seeglab.read_recording(SHARED / "data/seeg/sample_seeg.edf")
table(
    ["real SEEG with no stimulation", "found"],
    (
        [kind, seeglab.detect_stimulations(seeglab.montage(real, kind)).sizes["stimulation"]]
        for kind in ("referential", "bipolar")
    ),
)
