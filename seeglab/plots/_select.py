"""Choosing the part of a result that a plot shows."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import xarray as xr

from seeglab import _names
from seeglab._data import Labelled, one_patient
from seeglab._errors import InputError, listed


def one_stimulation(data: Labelled, stimulation: int) -> Labelled:
    """One patient's one stimulation, by its number."""
    data = one_patient(data)
    known = data["stimulation"].values.tolist()
    if stimulation not in known:
        raise InputError(f"There is no stimulation {stimulation!r}; there are {listed(known)}.")
    return cast(Labelled, data.sel(stimulation=stimulation))


def on_contacts(values: xr.DataArray | None, names: Sequence[str]) -> np.ndarray:
    """`values`, joined by name to `names` along the last axis; NaN where there is none."""
    if values is None:
        return np.full(len(names), np.nan)
    found = _names.match(names, values["contact"].values.tolist())
    known = values.reset_coords(drop=True).astype(float).transpose(..., "contact")
    return known.reindex(contact=[found.get(name, name) for name in names]).values


def along_shafts(names: Sequence[str]) -> list[str]:
    """Contact names by shaft, then from the deepest outwards."""

    def place(name: str) -> tuple[str, int]:
        shaft, number = _names.split(name.split("-")[0])  # a bipolar channel's first end
        return shaft, number or 0

    return sorted(names, key=place)


def shaft_of(channel: str) -> str:
    """A contact's shaft; a bipolar channel goes by its first end."""
    return _names.split(channel.split("-")[0])[0]


def by_shaft(channels: Sequence[str]) -> dict[str, list[str]]:
    """Channels in order along each shaft; those whose names have no number are "Other"."""
    shafts: dict[str, list[str]] = {}
    for name in along_shafts(channels):
        shaft, number = _names.split(name.split("-")[0])
        shafts.setdefault("Other" if number is None else shaft, []).append(name)
    return shafts
