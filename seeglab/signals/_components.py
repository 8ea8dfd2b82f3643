"""What a separation removed, as components that can be put back or taken out one by one."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from seeglab.signals._decompose import DECOMPOSITIONS, decompose

LISTED = 8  # components; the rest of a decomposition lies far from both pulses and baseline
PARTS = {"pulses": "artefact", "baseline": "baseline"}


def components(parts: xr.Dataset) -> xr.Dataset:
    """`source` (component, time), `share` (component, contact, time) in V, and `removed`.

    For one stimulation of what `separate` gave. A decomposition lists, under the numbers that
    `decompose` gives them, what it removed and the components next to those; any other method
    lists its pulses and its baseline.
    """
    usable, method = parts["usable"] == 1, parts.attrs["method"]
    train = usable.any() and not parts.coords.get("pulses", 0) > 0
    if method in DECOMPOSITIONS and train:
        options = {key: value for key, value in parts.attrs["parameters"].items() if key != "bad"}
        found = decompose(parts["voltage"].where(usable), method, **options)
        removed = (found["artefact"] | found["baseline"]).values
        order = np.arange(len(removed))
        away = np.abs(order[:, None] - order[removed]).min(axis=1, initial=len(order))
        found = found.isel(component=np.sort(np.argsort(away, kind="stable")[:LISTED]))
        names = [str(number) for number in found["component"].values]
        share = found["mode"] if "mode" in found else found["mixing"] * found["source"]
        source, removed = found["source"].values, (found["artefact"] | found["baseline"]).values
    else:
        names, removed = list(PARTS), np.ones(len(PARTS), bool)
        share = parts[list(PARTS.values())].where(usable).to_dataarray("component")
        strongest = share.fillna(0).std("time").argmax("contact")
        source = share.fillna(0).isel(contact=strongest).transpose("component", "time").values
    dims = ("component", "contact", "time")
    variables = {
        "source": (("component", "time"), source),
        "share": (dims, share.fillna(0).transpose(*dims).values.astype(np.float32)),
        "removed": ("component", removed),
    }
    coords = {"component": names, "contact": parts["contact"].values, "time": parts["time"].values}
    return xr.Dataset(variables, coords)


def switched(parts: xr.Dataset, found: xr.Dataset, removed: Mapping[str, bool]) -> xr.Dataset:
    """`parts` with the named components `removed` from `brain` or put back; the sum still holds."""
    named = found.sel(component=list(removed))
    change = np.array(list(removed.values()), int) - named["removed"].values
    moved = (named["share"] * change[:, None, None]).sum("component")
    return parts.assign(brain=parts["brain"] - moved, artefact=parts["artefact"] + moved)
