"""Where a model misses the measurements: near or far, and on which shaft."""

import numpy as np
import xarray as xr

from seeglab import _names

EDGES = np.array([0, 10, 15, 20, 30, 45, 65, 90, np.inf])  # mm; about even in log distance
FEWEST = 3  # measurements in a group; fewer have no useful median


def residuals(measured: xr.DataArray, modelled: xr.DataArray, contacts: xr.DataArray) -> xr.Dataset:
    """The median residual as a share of the potential, `by_distance` (mm) and `by_shaft`.

    Both potentials are `(stimulation, contact)` and overlay. A residual is set against the typical
    potential of its stimulation at that distance, since a contact on the zero line has none.
    """
    measured, modelled = (v.transpose("stimulation", "contact") for v in (measured, modelled))
    channels = measured["contact"].values.tolist()
    known = contacts["contact"].values.tolist()

    def places(names: list[str]) -> np.ndarray:
        return contacts.reindex(contact=list(map(_names.match(names, known).get, names))).values

    # A bipolar channel goes by its first end.
    found = _names.match(channels, known)
    ends = [name if name in found else name.split("-")[0] for name in channels]
    middle = sum(places(measured[end].values.tolist()) for end in ("anode", "cathode")) / 2
    distance = np.linalg.norm(places(ends) - np.asarray(middle)[:, None], axis=-1)
    size = abs(measured - measured.median("contact")).values
    share = abs(measured.values - modelled.values)
    share[np.isnan(distance)] = np.nan
    band = np.where(np.isfinite(share), np.digitize(distance, EDGES), 0)
    bands = [b for b in np.unique(band) if b and (band == b).sum() >= FEWEST]
    for row in range(len(band)):
        for one in set(band[row]) - {0}:
            inside = band[row] == one
            share[row, inside] /= np.sqrt(np.mean(size[row, inside] ** 2)) or np.nan

    shafts = np.array([_names.split(name)[0] for name in ends])
    seen = np.unique(shafts[np.isfinite(share).any(axis=0)])
    return xr.Dataset(
        {
            "by_distance": ("distance", [np.nanmedian(share[band == b]) for b in bands]),
            "by_shaft": ("shaft", [np.nanmedian(share[:, shafts == name]) for name in seen]),
        },
        {"distance": [np.median(distance[band == b]) for b in bands], "shaft": seen},
    )
