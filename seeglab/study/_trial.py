"""One stored stimulation, separated again under settings that a person is trying out."""

import time
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

import seeglab
from seeglab._data import one_patient
from seeglab.signals._components import components
from seeglab.signals._contacts import bad_channels
from seeglab.signals._spectra import train_excess
from seeglab.study._graph import collected_warnings
from seeglab.study._signal_stages import among, as_signals


@dataclass
class Trial:
    """What one method made of one stimulation."""

    parts: xr.Dataset  # (contact, time)
    warnings: list[str]
    seconds: float  # of CPU; NaN for a stored result

    @cached_property
    def components(self) -> xr.Dataset:
        with collected_warnings():
            return components(self.parts)

    @cached_property
    def scores(self) -> dict[str, float]:
        """`excess` in dB (see `train_excess`), and the stimulation's `misfit` and `quality`."""
        with collected_warnings():  # they only put these same figures into words
            quality = seeglab.propagation(self.parts)["quality"].item()
        misfit = float(self.parts["misfit"])
        return {"excess": train_excess(self.parts), "misfit": misfit, "quality": quality}


def marked_in_file(stored: xr.Dataset) -> np.ndarray:
    """Which contacts the recording's own files call bad."""
    if "bad" not in stored.coords:
        return np.zeros(stored.sizes["contact"], bool)
    return stored["bad"].values == 1


def try_separation(
    stored: xr.Dataset, method: str, bad: list[str], options: dict[str, Any]
) -> Trial:
    """`stored` itself if it was made this way; else its `voltage`, separated anew."""
    names = stored["contact"].values.tolist()
    bad = among(bad, names)
    aside = stored["contact"].values[bad_channels(stored, bad)].tolist()
    made = stored.attrs["method"], {"bad": []} | stored.attrs["parameters"]
    if made == (method, options | {"bad": aside}) and stored.get("switched", 0) != 1:
        return Trial(stored, [], np.nan)
    start = time.process_time()
    with collected_warnings() as messages:
        parts = seeglab.separate(as_signals(stored), method, bad=bad, **options)
    return Trial(one_patient(parts).squeeze("stimulation"), messages, time.process_time() - start)
