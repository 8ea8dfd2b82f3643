"""Components that a person switched in one stimulation, saved so that a run does the same."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from seeglab._errors import warn
from seeglab.signals._components import components, switched
from seeglab.study._graph import collected_warnings

Switch = dict[str, Any]  # an entry of `components.yaml`

SAME_ONSET = 1e-3  # s; onsets are saved to the millisecond


def as_saved(one: xr.Dataset, removed: Mapping[str, bool]) -> Switch:
    """The entry for one separated stimulation. Its number is left out, since that can change."""
    return {
        "recording": str(one["recording"].item()),
        "onset": round(float(one["onset"]), 3),
        "separate": _how(one),
        "removed": dict(removed),
    }


def is_about(switch: Switch, one: xr.Dataset) -> bool:
    """Whether an entry names this stimulation."""
    on_time = abs(switch["onset"] - float(one["onset"])) <= SAME_ONSET
    return on_time and switch["recording"] == one["recording"].item()


def saved_for(one: xr.Dataset, switches: Sequence[Switch]) -> dict[str, bool]:
    """What was saved for this stimulation, if it was separated as it is now."""
    own = (s["removed"] for s in switches if is_about(s, one) and s["separate"] == _how(one))
    return dict(next(own, {}))


def with_switches(parts: xr.Dataset, switches: Sequence[Switch]) -> xr.Dataset:
    """One recording's `parts` with its saved switches made; `switched` marks where."""
    if not switches:
        return parts
    parts, made = parts.copy(deep=True), np.zeros(parts.sizes["stimulation"], bool)
    each = [parts.isel(stimulation=index) for index in range(len(made))]
    for switch in switches:
        at = next((index for index, one in enumerate(each) if is_about(switch, one)), None)
        where = f"The components saved for {switch['recording']} at {switch['onset']:g} s"
        if at is None:
            warn(f"{where} are not switched: no stimulation starts there.")
            continue
        one = each[at].dropna("time", how="all", subset=["voltage"])
        with collected_warnings():  # the separation has given them
            found = components(one) if switch["separate"] == _how(one) else None
        if found is None or not set(switch["removed"]) <= set(found["component"].values):
            warn(f"{where} are not switched: it is now separated in another way.")
            continue
        new = switched(one, found, switch["removed"]).reindex(time=parts["time"])
        for name in ("brain", "artefact"):
            parts[name][{"stimulation": at}] = new[name].transpose("contact", "time").values
        made[at] = True
    return parts.assign(switched=("stimulation", made))


def _how(one: xr.Dataset) -> dict[str, Any]:
    """A decomposition numbers its components anew with each method, option and bad contact."""
    return {"method": one.attrs["method"], **one.attrs["parameters"]}
